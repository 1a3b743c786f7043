"""Captures and patterns as scopes and scripts save them read like the plain array."""

import contextlib
import struct

import numpy as np
import pytest
import scipy.io
import soundfile

from jaxeq import InputError, read_taps
from jaxeq.checks import InputWarning
from jaxeq.files.published import read_published
from jaxeq.files.samples.capture import open_signal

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
# The text, and whether it tells the rate.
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
        "X,CH1,Start,Increment,\nSequence,Volt,-6.0e-06,2.5e-11,\n"
        + rows("{},{:.4e},", range(COUNT), VOLTS),
        True,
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
        True,
    ),
    "tabs and a comment": ("# t\tv\n" + rows("{:.6e}\t{}"), True),
    "spaces": (rows("  {:.7e}  {: .7e}"), True),
    "quotes": ('"t","v"\n' + rows('"{:.6e}","{}"'), True),
    "one column": ("Points: 1500\nData:\n" + rows("{}", VOLTS), False),
    "one column with decimal commas": (rows("{}", VOLTS).replace(".", ","), False),
    "an index alone": (rows("{},{}", range(COUNT), VOLTS), False),
    "a rate with its unit": ("Sampling Rate: 40 GSa/s\n" + rows("{}", VOLTS), True),
    "a unit in the rate's name": ("Sample Rate (GHz),40\nCH1\n" + rows("{}", VOLTS), True),
    "two rates": ("fs,1e9\nXInc,2.5e-11\nCH1\n" + rows("{}", VOLTS), False),
    "whole times": ("Time (ps),V\n" + rows("{},{}", range(0, 25 * COUNT, 25), VOLTS), True),
    "rounded times": (rows("{:.5e},{}", TIMES - 0.99e-6, VOLTS), True),
    "double spacing": (rows("{}\n", VOLTS), False),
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
    assert rate == pytest.approx(4e10 * has_time, rel=3e-4)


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
    path.write_text("t,X,Y\ns,a.u.,-\n" + rows("{},{},{}", TIMES, VOLTS, OTHER))
    np.testing.assert_array_equal(read(f"{path}:Y")[0], OTHER)
    path.write_text("t,X,Y\n-1.8e-08,,0.1\n" + rows("{},{},{}", TIMES, VOLTS, OTHER))
    with pytest.raises(InputError, match=r"line 2, .* lacks a finite number"):
        read(f"{path}:Y")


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
@pytest.mark.parametrize("line", [4, 40, 1200])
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
        ([*timed[:900], "", *timed[900:]], "line 901 is blank"),
        (["v", *plain[:3], "pause", *plain[4:]], "line 5, 'pause', and all above it are skipped"),
    ):
        path.write_text("\n".join(lines))
        with pytest.warns(InputWarning, match=cause):
            read(path)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (lambda x: [*x[:900], "", *x[901:]], "line 901 is blank"),
        (lambda x: [x[i] if i % 100 != 50 else '""' for i in range(COUNT)], "line 51 is blank"),
        (lambda x: ["v", "0.12x", *x], "line 2, '0.12x', lacks"),
        (
            lambda x: ["t,v", "0.0,OL", *(f"{i},{v}" for i, v in enumerate(x, 1))],
            "line 2, .* lacks",
        ),
        (lambda x: [",".join([*x[:900], "", *x[901:]])], "line 1, .* lacks"),
        (lambda x: [*x[:1200], "9.9E+37", *x[1200:]], "line 1201 .* out of the scope's range"),
        (lambda x: [*x, "-9.91e37"], "line 1501 .* out of the scope's range"),
    ],
)
def test_a_sample_that_is_lost_or_out_of_range_is_refused_by_its_line(lines, cause, tmp_path):
    (tmp_path / "a.csv").write_text("\n".join(lines(list(map(str, VOLTS)))))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.csv")


def test_an_overrange_mark_matters_only_in_the_column_that_is_read(tmp_path):
    marked = np.where(np.arange(COUNT) == 7, 9.9e37, OTHER)
    (path := tmp_path / "a.csv").write_text("t,A,B\n" + rows("{},{},{}", TIMES, VOLTS, marked))
    np.testing.assert_array_equal(read(f"{path}:A")[0], VOLTS)
    with pytest.raises(InputError, match="sample 7 is about"):
        read(marked)


def test_a_columns_number_is_its_place_in_the_file_and_spaces_in_its_name_do_not_count(tmp_path):
    text = "stamp,CH 1 (V),CH 2 (V)\n" + rows("10:21:09,{},{}", VOLTS, OTHER)
    (path := tmp_path / "a.csv").write_text(text)
    for part, expected in (("2", VOLTS), ("3", OTHER), ("CH1", VOLTS), ("ch 2", OTHER)):
        np.testing.assert_array_equal(read(f"{path}:{part}")[0], expected)
    with pytest.raises(InputError, match="give one of 2, 3"):
        read(f"{path}:1")


def test_a_time_that_rises_by_one_of_its_unit_is_no_index(tmp_path):
    (tmp_path / "a.csv").write_text("Time (ns),V\n" + rows("{},{}", range(COUNT), VOLTS))
    assert read(tmp_path / "a.csv")[1] == pytest.approx(1e9)


def test_uneven_times_are_resampled(tmp_path):
    times = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.3, COUNT)) * 1e-9
    (tmp_path / "a.csv").write_text("time,V(out)\n" + rows("{},{}", times, np.sin(times * 1e9)))
    samples, rate = read(tmp_path / "a.csv")
    np.testing.assert_allclose(
        samples, np.sin((times[0] + np.arange(COUNT) / rate) * 1e9), atol=1e-3
    )


def test_iq_settings_make_one_column_complex(tmp_path):
    (tmp_path / "a.csv").write_text("IQ_span,1e+06\n\nTIME,CH1\n" + rows("{},{}"))
    samples, rate = read(tmp_path / "a.csv")
    np.testing.assert_array_equal(samples, VOLTS.view(complex))
    assert rate == pytest.approx(2e10)


def test_a_rate_among_the_variables_is_read(tmp_path):
    runs = {"a": {"y": VOLTS, "XInc": 1e-9}, "b": {"y": OTHER, "XInc": 5e-10}}
    scipy.io.savemat(tmp_path / "a.mat", runs)
    np.savez(tmp_path / "a.npz", rx=VOLTS, Fs=4e10, symbol_rate=1e10)
    for name, rate in (("a.mat:a.y", 1e9), ("a.mat:b.y", 2e9), ("a.npz", 4e10)):
        assert read(f"{tmp_path}/{name}")[1] == pytest.approx(rate)


@pytest.mark.parametrize("repeats", [1, 20, 500])
@pytest.mark.parametrize(
    ("lines", "values"),
    [
        ("0,5\n0,25\n0,125\n", [0.5, 0.25, 0.125]),
        ("1,5\n-0,25\n2,0\n", [1.5, -0.25, 2]),
        ('"0,5"\n"1,25"\n"-3,5"\n', [0.5, 1.25, -3.5]),
        ("0,5;\n1,25;\n−3,5;\n", [0.5, 1.25, -3.5]),
    ],
)
def test_taps_and_captures_are_read_in_one_dialect(lines, values, repeats, tmp_path):
    (path := tmp_path / "a.csv").write_text(lines * repeats, "utf-8")
    np.testing.assert_array_equal(read_taps(path), values * repeats)
    np.testing.assert_array_equal(read(path)[0], values * repeats)


@pytest.mark.parametrize("separator", [";", "\t", " ", "|"])
def test_published_points_are_too(separator, tmp_path):
    lines = "ebn0_db~ber~label\n3,5~0,01~a\n4~0,002~a\n".replace("~", separator)
    (path := tmp_path / "a.csv").write_text(lines)
    (curve,) = read_published(path, "ebn0", "ber")
    assert (curve.x.tolist(), curve.y.tolist()) == ([3.5, 4], [0.01, 0.002])


@pytest.mark.parametrize("silence", [980, 1000, 5000])
def test_silence_does_not_decide_how_the_numbers_are_written(silence, tmp_path):
    i, q = np.pad(np.random.default_rng(0).integers(-99, 99, (2, 2000)), ((0, 0), (silence, 0)))
    for lines in (map("{},{}".format, i, q), (f"{z:g}" if z else "0" for z in i + 1j * q)):
        (tmp_path / "a.csv").write_text("\n".join(lines))
        np.testing.assert_array_equal(read(tmp_path / "a.csv", may_be_iq=True)[0], i + 1j * q)


def keysight(channels, kind=1):
    """A .bin as Keysight's programming guide lays it out, from (label, volts) for each channel."""
    body = b""
    for label, volts in channels:
        head = struct.pack("<5if3d2i", 140, 1, 1, len(volts), 1, 0, 0, 2.5e-11, 0, 2, 1)
        body += (head.ljust(112, b"\0") + label.encode()).ljust(140, b"\0")
        body += struct.pack("<ihhi", 12, kind, 4, 4 * len(volts)) + volts.astype("<f4").tobytes()
    return b"AG10" + struct.pack("<2i", len(body) + 12, len(channels)) + body


def lecroy(volts, order="<", segments=1):
    """A .trc by the template LECROY_2_3, in steps of 0.1 mV from an offset of 0.25 V."""
    head = bytearray(b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3".ljust(330, b"\0"))
    struct.pack_into(f"{order}2hi", head, 32, 1, order == "<", 346)
    struct.pack_into(f"{order}i", head, 60, 2 * len(volts))
    struct.pack_into(f"{order}8i", head, 116, len(volts), 0, 0, len(volts) - 1, 0, 1, 0, segments)
    struct.pack_into(f"{order}2f", head, 156, 1e-4, 0.25)
    struct.pack_into(f"{order}f", head, 176, 2.5e-11)
    data = head + np.rint((volts + 0.25) * 1e4).astype(f"{order}i2").tobytes()
    return b"#9%09d" % len(data) + data


def test_the_binary_files_of_oscilloscopes(tmp_path):
    (tmp_path / "a.bin").write_bytes(keysight([("2", OTHER), ("Channel 3", VOLTS)]))
    (tmp_path / "C1.trc").write_bytes(lecroy(VOLTS))
    (tmp_path / "C2.TRC").write_bytes(lecroy(OTHER, ">"))
    for names, expected in (
        (["a.bin:3"], VOLTS),
        (["a.bin:CH2"], OTHER),
        (["a.bin:3,2"], VOLTS + 1j * OTHER),
        (["C1.trc"], VOLTS),
        (["C1.trc", "C2.TRC"], VOLTS + 1j * OTHER),
    ):
        values, rate = read([f"{tmp_path}/{name}" for name in names])
        np.testing.assert_allclose(values, expected, atol=1e-6)
        assert rate == pytest.approx(4e10)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.bin", keysight([("1", VOLTS), ("2", OTHER)]), "pick one, as in FILE:CH1"),
        ("a.bin", keysight([("1", VOLTS), ("1", OTHER)]), "several segments"),
        ("a.bin", keysight([("1", VOLTS)], kind=2), "not in peak detect"),
        ("a.bin", keysight([("1", VOLTS)])[:-100], "not a readable Keysight"),
        ("a.bin", keysight([("1", np.append(VOLTS, np.nan))]), "NaN"),
        ("a.trc", lecroy(VOLTS, segments=3), "several segments"),
        ("a.trc", lecroy(VOLTS)[:-100], "not a readable LeCroy"),
        ("a.trc", b"1,2,3", "no LeCroy trace"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_binary_file_that_is_no_whole_capture_is_refused(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / name)


def test_columns_become_two_signals_only_if_two_were_sent(tmp_path):
    np.savez(tmp_path / "a.npz", a=VOLTS, b=OTHER, c=-VOLTS, d=2 * OTHER, short=VOLTS[1:])

    def signals(part, may_be_iq, most):
        opened = open_signal(
            f"{tmp_path}/a.npz:{part}", None, may_be_iq, contextlib.ExitStack(), most
        )
        return opened.recording.read(0, COUNT).T

    np.testing.assert_array_equal(signals("a,b", False, 1), [VOLTS + 1j * OTHER])
    np.testing.assert_array_equal(signals("a,b", False, 2), [VOLTS, OTHER])
    np.testing.assert_array_equal(signals("a,b", True, 2), [VOLTS + 1j * OTHER])
    np.testing.assert_array_equal(
        signals("a,b,c,d", True, 2), [VOLTS + 1j * OTHER, 2j * OTHER - VOLTS]
    )
    for part, cause in (("a,b,c", "too many for"), ("a,short", "captured together")):
        with pytest.raises(InputError, match=cause):
            signals(part, True, 2)
