"""Captures and patterns as scopes and scripts save them read like the plain array."""

import contextlib

import numpy as np
import pytest
import scipy.io
import soundfile

from jaxeq import InputError
from jaxeq.checks import InputWarning
from jaxeq.files.capture import open_signal

COUNT = 1500
VOLTS = np.random.default_rng(0).normal(0, 0.2, COUNT).round(4)
OTHER = VOLTS[::-1]
TIMES = (np.arange(COUNT) - 700) * 2.5e-11


def read(spec, may_be_iq=False, raw_format=None):
    with contextlib.ExitStack() as stack:
        recording = open_signal(spec, raw_format, may_be_iq, stack).recording
        return recording.read(0, recording.length)[:, 0], recording.rate


def rows(layout, *columns):
    return "".join(layout.format(*row) + "\n" for row in zip(*(columns or (TIMES, VOLTS))))


BESIDE = ["Record Length,1.5e+03", "Sample Interval,2.5e-11", "Source,CH1", ",", "Probe Atten,1.0"]
BESIDE += [","] * (COUNT - len(BESIDE))
# The text, and whether it has a time.
SCOPES = {
    "settings above": (
        "Model,MSO64\nFirmware Version,1.2\n\nSample Interval,2.5e-11\nRecord Length,1500\n,\n"
        "TIME,CH1\n" + rows("{:.8e},{:g}"),
        True,
    ),
    "settings beside": (rows("{},,{:.12f},{:10.5f},", BESIDE, TIMES, VOLTS), True),
    "units and an empty row": (
        "x-axis,1\nsecond,Volt\n-1.8E-08,\n" + rows("{:+.6E},{:+.5E}"),
        True,
    ),
    "an index": (
        "X,CH1,Start,Increment,\nSequence,Volt,-6.0e-06,1.0e-08,\n"
        + rows("{},{:.4e},", range(COUNT), VOLTS),
        False,
    ),
    "a segment table": (
        "SCOPE8254,61392,Waveform\nSegments,1,SegmentSize,1500\nSegment,TrigTime,TimeSince\n"
        "#1,11-Mar-2026 10:21:09,0\nTime,Ampl\n" + rows("{:.7e},{}"),
        True,
    ),
    "decimal commas": (
        "Zeit;Kanal A\n(ns);(V)\n\n" + rows("{:.4f};{:.5f}", TIMES * 1e9, VOLTS).replace(".", ","),
        True,
    ),
    "an empty first column": (
        '"BlockSize",1500\n"HResolution",2.5e-11\n"VOffset",0.0\n' + rows(",{:.4E},", VOLTS),
        False,
    ),
    "tabs and a comment": ("# t\tv\n" + rows("{:.6e}\t{}"), True),
    "spaces": (rows("  {:.7e}  {: .7e}"), True),
    "quotes": ('"t","v"\n' + rows('"{:.6e}","{}"'), True),
    "one column": ("Points: 1500\nData:\n" + rows("{}", VOLTS), False),
    "one column with decimal commas": (rows("{}", VOLTS).replace(".", ","), False),
    "one row": (",".join(map(str, VOLTS)), False),
    "pandas": (",time,v\n" + rows("{},{},{}", range(COUNT), TIMES, VOLTS), True),
}


@pytest.mark.parametrize("name", SCOPES)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_an_oscilloscopes_export(name, encoding, end, tmp_path):
    text, has_time = SCOPES[name]
    (tmp_path / "a.csv").write_text(text, encoding, newline=end)
    samples, rate = read(tmp_path / "a.csv")
    np.testing.assert_allclose(samples, VOLTS, atol=1e-12)
    assert rate == pytest.approx(4e10 * has_time, rel=1e-4)


def test_columns_are_picked_by_name_or_number_and_two_are_never_guessed(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("TIME,CH1,CH2\n" + rows("{},{},{}", TIMES, VOLTS, OTHER))
    with pytest.raises(InputError, match=r"2 columns of samples \('CH1', 'CH2'\): pick one"):
        read(path)
    for part, expected in (("ch2", OTHER), ("2", VOLTS), ("CH2,CH1", OTHER + 1j * VOLTS)):
        np.testing.assert_array_equal(read(f"{path}:{part}")[0], expected)
    np.testing.assert_array_equal(read(path, may_be_iq=True)[0], VOLTS + 1j * OTHER)
    for part, cause in (("CH3", "no one column 'CH3'"), ("TIME", "like a time")):
        with pytest.raises(InputError, match=cause):
            read(f"{path}:{part}")
    path.write_text("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{},{},{}", TIMES, VOLTS, OTHER))
    np.testing.assert_array_equal(read(f"{path}:2")[0], OTHER)


def test_patterns_as_text(tmp_path):
    bits, path = (VOLTS > 0).astype(int), tmp_path / "sent.txt"
    symbols = np.sign(VOLTS + 1e-9) + 1j * np.sign(OTHER + 1e-9)
    for text, expected in (
        ("".join(map(str, bits)), bits),
        (" ".join(map(str, bits)), bits),
        ("bit\n" + rows("{}", bits), bits),
        (rows("{0.real:g}{0.imag:+g}i", symbols), symbols),
        (rows(" ({0.real:.3e}{0.imag:+.3e}j)", symbols), symbols),
        ("Q,I\n" + rows("{:.0f},{:.0f}", symbols.imag, symbols.real), symbols),
    ):
        path.write_text(text)
        np.testing.assert_array_equal(read(path)[0], expected)


def test_binary_files(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"rx": VOLTS, "tx": OTHER, "both": [TIMES, VOLTS]})
    np.savez(tmp_path / "a.npz", rx=VOLTS[:, None], rate=4e10)
    np.save(tmp_path / "a.npy", np.column_stack([TIMES, VOLTS]))
    soundfile.write(tmp_path / "a.wav", np.column_stack([OTHER, VOLTS]), 48000, "DOUBLE")
    VOLTS.tofile(tmp_path / "a.bin")
    for name in ("a.mat:rx", "a.mat:both", "a.npz", "a.npy", "a.wav:2"):
        np.testing.assert_array_equal(read(f"{tmp_path}/{name}")[0], VOLTS)
    np.testing.assert_array_equal(read(tmp_path / "a.bin", raw_format="f64")[0], VOLTS)
    for name, cause in (("a.bin", "give the format"), ("a.mat", "pick one"), ("b.csv", "no such")):
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)


@pytest.mark.parametrize("cell", ["", "NaN", "∞", "#VALUE!", "9.9E+37x"])
@pytest.mark.parametrize("line", [40, 1200])
def test_a_hole_among_the_samples_is_refused_by_its_line(cell, line, tmp_path):
    lines = ("t,v\n" + rows("{},{}")).split("\n")
    lines[line - 1] = f"{TIMES[line - 2]},{cell}"
    (tmp_path / "a.csv").write_text("\n".join(lines), "utf-8")
    with pytest.raises(InputError, match=f"line {line}, .* lacks a finite number"):
        read(tmp_path / "a.csv")


def test_what_may_have_lost_samples_gets_a_warning(tmp_path):
    path, timed, plain = (
        tmp_path / "a.csv",
        rows("{},{}").split("\n"),
        rows("{}", VOLTS).split("\n"),
    )
    for lines, cause in (
        (timed[:900] + timed[903:], "jumps after sample 899"),
        (timed[:900] + timed[:900], "jumps after sample 899"),
        ([*timed[:-1], "End of data"], "numbers end before line 1501"),
        ([*plain[:900], "", *plain[901:]], "line 901 is blank"),
        (["v", *plain[:3], "NaN", *plain[4:]], "line 5, 'NaN', and all above it are skipped"),
    ):
        path.write_text("\n".join(lines))
        with pytest.warns(InputWarning, match=cause):
            read(path)
