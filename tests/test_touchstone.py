"""Pulses from Touchstone files, on networks whose answer is known."""

import numpy as np
import pytest
from helpers import SMALL_FLAGS, run

import jaxeq
from jaxeq import InputError, read_pulse
from jaxeq.checks import InputWarning

pytestmark = pytest.mark.quick
BAUD, DELAY, POLE = 10e9, 3.07e-9, 2e9
EVEN = np.arange(0, 40e9, 20e6)


def line(hertz):
    """A delay and two equal poles."""
    return np.exp(-2j * np.pi * hertz * DELAY) / (1 + 1j * hertz / POLE) ** 2


def true_pulse(sps=1):
    """From two symbols before its peak."""
    rate = 2 * np.pi * POLE / BAUD

    def step(time):
        return np.where(time > 0, 1 - np.exp(-rate * time) * (1 + rate * time), 0)

    time = 1 / (1 - np.exp(-rate)) + np.arange(-2 * sps, 8 * sps) / sps
    return step(time) - step(time - 1)


def assert_is_true(taps, sps=1, gain=1):
    around = np.pad(taps, 8 * sps)[abs(taps).argmax() + 6 * sps :][: 10 * sps]
    np.testing.assert_allclose(around, gain * true_pulse(sps), atol=0.003)


def written(folder, hertz=EVEN, lines=((0, 1),), form="RI", head=None, suffix=None, through=line):
    """Lines from port to port, with half as much back; and between two lines some crosstalk."""
    ports = 2 * len(lines)
    s = np.full((len(hertz), ports, ports), 0.01, complex)
    for i, (start, end) in enumerate(lines):
        s[:, end, start] = s[:, start, end] = through(hertz) * (0.9 if ports == 4 else 1)
        if ports == 4:
            s[:, lines[1 - i][1], start] = -0.1 * through(hertz)
    if ports == 2:
        s[:, 0, 1] /= 2
        s = s.swapaxes(1, 2)  # the format's one exception
    size, angle = abs(s), np.angle(s, deg=True)
    pairs = {"RI": (s.real, s.imag), "MA": (size, angle), "DB": (20 * np.log10(size), angle)}[form]
    rows = np.stack(pairs, -1).reshape(len(hertz), -1, 8)
    text = "".join(
        f"{f / 1e6:.9g} " + "".join(" ".join(f"{x:.7g}" for x in row) + "\n" for row in block)
        for f, block in zip(hertz, rows)
    )
    path = folder / f"thru{suffix or f'.s{ports}p'}"
    path.write_text(f"! Température\n{f'# MHz S {form} R 50' if head is None else head}\n{text}")
    return path


@pytest.mark.parametrize("sps", [1, 3])
@pytest.mark.parametrize("form", ["RI", "MA", "DB"])
def test_two_ports_give_the_pulse_of_s21_through_its_peak(tmp_path, form, sps):
    assert_is_true(read_pulse(written(tmp_path, form=form), BAUD, sps=sps), sps)


@pytest.mark.parametrize("lines", [((0, 1), (2, 3)), ((0, 2), (1, 3)), ((0, 3), (1, 2))])
def test_four_ports_give_sdd21_in_any_order(tmp_path, lines):
    path, ((a, c), (b, d)) = written(tmp_path, lines=lines), np.add(lines, 1)
    assert_is_true(read_pulse(path, BAUD))
    assert_is_true(read_pulse(path, BAUD, ports=(b, a, c, d)), gain=-1)
    assert_is_true(read_pulse(path, BAUD, ports=(a, c)), gain=0.9)
    with pytest.warns(InputWarning, match="this is crosstalk"):
        assert_is_true(read_pulse(path, BAUD, ports=(a, d)), gain=-0.1)


@pytest.mark.parametrize(
    "hertz",
    [
        EVEN[3:],
        EVEN + 300e3,
        np.arange(20e6, 40e9, 400e6),  # a delay of more than a turn a step
        np.geomspace(1e6, 40e9, 500),  # whose last steps are more than a turn of the phase
        np.concatenate([EVEN[1:100], EVEN[100::9]]),
    ],
    ids=["no DC", "offset", "coarse", "logarithmic", "two steps"],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_missing_dc_point_and_uneven_steps_change_nothing(tmp_path, hertz, sign):
    path = written(tmp_path, hertz, through=lambda f: sign * line(f))
    assert_is_true(read_pulse(path, BAUD), gain=sign)


def test_data_that_end_below_nyquist_are_continued_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="end at 3.98e.09 Hz, where the Nyquist"):
        taps = read_pulse(written(tmp_path, EVEN[:200]), BAUD)
    # The peak is blunt, so its time moves, and the cursors beside it with that.
    for measure in (np.max, np.sum, np.linalg.norm):
        assert measure(taps) == pytest.approx(measure(true_pulse()), rel=0.02)


def test_the_tail_keeps_a_late_echo_down_to_the_stated_share(tmp_path):
    for energy, is_kept in ((3e-5, True), (3e-6, False)):

        def echoing(hertz, energy=energy):
            return line(hertz) * (1 + energy**0.5 * np.exp(-2j * np.pi * hertz * 200 / BAUD))

        assert (len(read_pulse(written(tmp_path, through=echoing), BAUD)) > 190) == is_kept


def test_files_as_they_are_saved(tmp_path):
    expected = read_pulse(path := written(tmp_path), BAUD)
    text = path.read_text()
    body = text.split("R 50\n")[1]
    keywords = "[Number of Ports] 2\n[Two-Port Data Order] 21_12\n[Network Data]"
    for name, data in {
        "A.S2P": text.replace("\n", "\r\n").encode("cp1252"),
        "b.s2p": text.replace(" ", "\t").encode("utf-16"),
        "c.s2p": f"#ri r 50 MHZ ! in any order\n{body}".encode(),
        "d.ts": f"[Version] 2.0\n# MHz S RI R 50\n{keywords}\n{body}[End]\n".encode(),
    }.items():
        (tmp_path / name).write_bytes(data)
        np.testing.assert_allclose(read_pulse(tmp_path / name, BAUD), expected, rtol=1e-12)


FOUR = {"lines": ((0, 1), (2, 3))}


@pytest.mark.parametrize(
    ("file", "arguments", "message"),
    [
        ({}, {"baud": 10}, "give baud in full"),
        ({}, {"baud": 1e13}, "most of the band would be made up"),
        ({}, {"ports": (1, 3)}, "from 1 to 2"),
        ({}, {"ports": (1, 1)}, "different ones"),
        ({"head": ""}, {}, "no option line"),
        ({"head": "# MHz S RE R 50"}, {}, "not understood"),
        ({"head": "# Hz S RI R 50"}, {}, "the unit in its option line"),
        ({"head": "# MHz Y RI R 50"}, {}, "export S-parameters"),
        ({"head": "# MHz S RI R 50", "form": "DB"}, {}, "correct the format"),
        ({"head": "# MHz S MA R 50", "form": "DB"}, {}, "correct the format"),
        ({"head": "# MHz S DB R 50", "form": "MA"}, {}, "correct the format"),
        ({"hertz": EVEN[::-1]}, {}, "sort them|cut off"),
        ({"hertz": np.append(EVEN, EVEN)}, {}, "sort them"),
        ({"hertz": EVEN[200:]}, {}, "too high or too coarse"),
        ({"through": lambda f: 1e-3 * line(f)}, {}, "crosstalk or an open line"),
        ({"through": lambda f: f * np.nan}, {}, "NaN"),
        (FOUR | {"suffix": ".s2p"}, {}, "suffix"),
        ({"suffix": ".s4p"}, {}, "suffix"),
    ],
)
def test_what_cannot_be_right_is_refused(tmp_path, file, arguments, message):
    with pytest.raises(InputError, match=f"thru.*({message})"):
        read_pulse(written(tmp_path, **file), **{"baud": BAUD} | arguments)


@pytest.mark.long
def test_a_sweep_says_what_it_read_and_needs_the_file_no_more(tmp_path):
    path = written(tmp_path, **FOUR)
    flags = (*SMALL_FLAGS, "--channels", path, "--receivers", "bp-ep", "--ebn0", 4, "--frames", 8)
    assert "give baud" in run("sweep", *flags, cwd=tmp_path, status=2)[1]
    out, _ = run("sweep", *flags, "--baud", "10e9", "--out", "out", cwd=tmp_path)
    loss = -20 * np.log10(abs(line(BAUD / 2)))
    assert f"SDD21 from ports 1,3 to 2,4 (detected); {loss:.1f} dB of loss at Nyquist" in out
    assert (tmp_path / "out" / "channel.png").read_bytes().startswith(b"\x89PNG")
    path.unlink()
    assert jaxeq.load_results(tmp_path / "out")["channel"].tolist() == ["thru.s4p at 10 GBd"]
    run("plot", "out", "--theory", "matched", "--out", "theory.png", cwd=tmp_path)
