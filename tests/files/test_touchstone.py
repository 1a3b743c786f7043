"""Pulses from Touchstone files, on networks whose answer is known."""

import numpy as np
import pytest
import skrf
from helpers import SMALL_FLAGS, run

import jaxeq
from jaxeq import InputError, read_pulse
from jaxeq.checks import InputWarning
from jaxeq.files.links.touchstone import read_touchstone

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


HERTZ = EVEN[::2]


def two_port(through, reflected=0 * HERTZ):
    return np.multiply.outer(through, [[0, 1], [1, 0]]) + np.multiply.outer(reflected, np.eye(2))


def pair(differential, common):
    """Single-ended, from the two modes. The lines join port 1 to 2, and 3 to 4."""
    own, other = two_port(common + differential) / 2, two_port(common - differential) / 2
    return np.block([[own, other], [other, own]])


def delayed(seconds):
    return line(HERTZ) * np.exp(-2j * np.pi * HERTZ * seconds)


def saved(path, s, head="# Hz S RI R 50", tail="", cells=None, first=0):
    rows = s.reshape(len(s), -1) if cells is None else s[:, *np.transpose(cells)]
    table = np.column_stack([HERTZ, np.ascontiguousarray(rows, complex).view(float)])[first:]
    np.savetxt(path, table, header=head, footer=tail, comments="")
    return path


@pytest.mark.parametrize("ports", [2, 4])
@pytest.mark.parametrize("form", ["ri", "ma", "db"])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_what_scikit_rf_writes_is_read(tmp_path, ports, form, version):
    s = np.random.default_rng(0).normal(0, 0.2, (9, ports, ports, 2)) @ [1, 1j]
    network = skrf.Network(f=np.arange(1, 10), f_unit="MHz", s=s)
    text = network.write_touchstone("a", form=form, version=version, return_string=True)
    (path := tmp_path / f"a.s{ports}p").write_text(text)
    found = read_touchstone(path)
    np.testing.assert_allclose(found.s, s, atol=1e-9)
    np.testing.assert_allclose(found.hertz, network.f)


VERSION_2 = "[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 2 ! a note\n{}\n[Network Data]"


@pytest.mark.parametrize(
    "options",
    [
        {"head": VERSION_2.format("[Matrix Format] Lower"), "cells": [(0, 0), (1, 0), (1, 1)]},
        {"head": VERSION_2.format("[Matrix Format] Upper"), "cells": [(0, 0), (0, 1), (1, 1)]},
        {"head": VERSION_2.format("[Begin Information]\n[Layers] 12\n[End Information]")},
        {"head": VERSION_2.format("[Reference]\n50\n50"), "tail": "[Noise Data]\n1 2 3 4 5\n[End]"},
        {"head": "! Port impedance: 50 ohm\n# Hz S RI R 50 50"},
        {"tail": f"{HERTZ[-1]} 1.1 0.3 40 0.2\n{2 * HERTZ[-1]} 1.2 0.3 50 0.2"},
    ],
    ids=["lower", "upper", "information", "references", "comment", "noise"],
)
def test_the_standards_other_forms(tmp_path, options):
    s = two_port(line(HERTZ), 0.05 * delayed(0))
    assert_is_true(read_pulse(saved(tmp_path / "a.s2p", s, **options), BAUD))


@pytest.mark.parametrize("ohms", ["10", "50 75"])
def test_unusual_resistances_are_named(tmp_path, ohms):
    s = two_port(0.8 * line(HERTZ), 0.5 + 0 * HERTZ)
    with pytest.warns(InputWarning, match=f"between {ohms.replace(' ', ' and ')} ohms"):
        read_pulse(saved(tmp_path / "a.s2p", s, f"# Hz S RI R {ohms}"), BAUD)


def near_end():
    return 0.3 * (1 - delayed(0) ** 2) / (1 + 1j * HERTZ / 15e9)


@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize("kind", ["far", "near", "open pairs", "two ports"])
def test_crosstalk_is_not_taken_for_a_thru(tmp_path, kind, first):
    far, near = 1j * HERTZ / 1e10 * line(HERTZ), near_end()
    s = {"far": pair(far, far / 2), "near": pair(near / 3, near / 6), "two ports": two_port(far)}
    within = np.multiply.outer(near, np.kron([[0.6, 1], [1, 0.6]], np.eye(2)))
    s["open pairs"] = within + pair(far, far) / 50
    path = saved(tmp_path / f"a.s{len(s[kind][0])}p", s[kind], first=first)
    with pytest.raises(InputError, match=r"crosstalk or an open line.*--ports"):
        read_pulse(path, BAUD)


@pytest.mark.filterwarnings("ignore:.*has not died down")
def test_a_thru_may_have_a_blocking_capacitor(tmp_path):
    blocked = line(HERTZ) * (HERTZ > 0)
    path = saved(tmp_path / "a.s4p", pair(blocked, blocked))
    assert read_pulse(path, BAUD).max() == pytest.approx(true_pulse().max(), rel=0.02)


def test_strongly_coupled_lines_are_read_or_refused_but_never_misread(tmp_path):
    s = pair(line(HERTZ), delayed(500e-12))  # whose lines have swapped their power at 1 GHz
    assert_is_true(read_pulse(saved(tmp_path / "a.s4p", s), BAUD))
    from_high = read_pulse(saved(tmp_path / "a.s4p", s, first=24), BAUD)
    expected = read_pulse(saved(tmp_path / "a.s2p", two_port(line(HERTZ)), first=24), BAUD)
    np.testing.assert_allclose(abs(from_high), abs(expected), atol=1e-6)
    around = s[:, [0, 1, 3, 2]][:, :, [0, 1, 3, 2]]  # numbered round the board
    with pytest.raises(InputError, match=r"--ports 1,3,2,4 or 1,4,2,3"):
        read_pulse(path := saved(tmp_path / "a.s4p", around), BAUD)
    assert_is_true(read_pulse(path, BAUD, ports=(1, 4, 2, 3)))


def test_mixed_mode_is_read_where_it_is_declared_and_else_refused_with_the_cure(tmp_path):
    s = np.zeros((len(HERTZ), 4, 4), complex)
    s[:, :2, :2], s[:, 2:, 2:] = two_port(line(HERTZ)), two_port(delayed(60e-12))
    ports = [(mode, port) for mode in "DC" for port in "12"]
    names = [f"S{a}{b}{i}{j}" for a, i in ports for b, j in ports]
    legend = "".join(f"! S{n // 4 + 1}{n % 4 + 1} = {name}\n" for n, name in enumerate(names))
    keyword = "[Number of Ports] 4\n[Mixed-Mode Order] D1,3 D2,4\nC1,3 C2,4\n[Network Data]"
    for head in (legend, "! " + " ".join(f"re{x} im{x}" for x in names), keyword):
        assert_is_true(read_pulse(saved(tmp_path / "a.s4p", s, f"# Hz S RI\n{head}"), BAUD))
    with pytest.raises(InputError, match=r"lines differ.*--ports 1,2 for SDD21"):
        read_pulse(path := saved(tmp_path / "a.s4p", s), BAUD)
    assert_is_true(read_pulse(path, BAUD, ports=(1, 2)))


RATE, TIMES = 2 * np.pi * POLE, np.arange(-128, 2560) / 128 / BAUD
STEP = np.where(TIMES > 0, 1 - np.exp(-RATE * TIMES) * (1 + RATE * TIMES), 0)
RESPONSES = {
    "time,volts": STEP + 0.2,
    "time (ns),V/s": np.gradient(STEP, TIMES),
    "t,impulse": np.gradient(STEP),
    "time,pulse response": STEP - np.append(np.zeros(128), STEP[:-128]),
}


@pytest.mark.parametrize("header", RESPONSES)
def test_a_response_in_time_gives_the_pulse(tmp_path, header):
    table = np.column_stack([TIMES * (1e9 if "(ns)" in header else 1), RESPONSES[header]])
    np.savetxt(path := tmp_path / "a.csv", table, delimiter=",", header=header, comments="")
    assert_is_true(read_pulse(path, BAUD, sps=2), sps=2)
    with pytest.raises(InputError, match="give baud"):
        jaxeq.read_taps(path)


def test_a_response_that_could_be_of_either_kind_is_refused(tmp_path):
    np.savetxt(path := tmp_path / "a.txt", np.column_stack([TIMES, np.gradient(STEP)]))
    with pytest.raises(InputError, match="name their column"):
        read_pulse(path, BAUD)


@pytest.mark.parametrize("header", ["time,v", "time,pulse"])
def test_a_response_may_stand_on_the_low_level_of_nrz(tmp_path, header):
    pulse = STEP - np.interp(TIMES - 1 / BAUD, TIMES, STEP)
    table = np.column_stack([TIMES, (pulse if "pulse" in header else STEP) - STEP[-1] / 2])
    np.savetxt(path := tmp_path / "a.csv", table, delimiter=",", header=header, comments="")
    assert_is_true(read_pulse(path, BAUD, sps=2), sps=2)


def test_a_response_in_decibels_is_refused(tmp_path):
    table = np.column_stack([TIMES, STEP])
    np.savetxt(path := tmp_path / "a.csv", table, delimiter=",", header="time,step (dB)")
    with pytest.raises(InputError, match="is in dB"):
        read_pulse(path, BAUD)
