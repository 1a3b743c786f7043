"""Lists of settings, curves' names, choosing a figure's curves, and tuning on several channels."""

import dataclasses
import json
import shutil

import numpy as np
import optax
import pytest
from helpers import DATA, SMALL_FLAGS, run, small

import jaxeq
from jaxeq import Experiment, InputError, Link, Receiver, run_sweep
from jaxeq.simulation.experiment.lists import LISTABLE, Several
from jaxeq.simulation.experiment.settings import SETTINGS
from jaxeq.simulation.experiment.varied import grid_of
from jaxeq.simulation.figures.chart import make_chart
from jaxeq.simulation.figures.pgfplots import as_tex

CODE = jaxeq.ConvolutionalCode("5,7", 64)
COUNTED = (
    "ebn0_db",
    "esn0_db",
    "frames",
    "info_bits",
    "bit_errors",
    "frame_errors",
    "ber_low",
    "ber_high",
)


def columns(results, name=None):
    at = slice(None) if name is None else results["curve"] == name
    return [results[key][at].tolist() for key in COUNTED]


def names(kinds=("bp-ep",), **settings):
    curves = grid_of(small(**settings), is_sweep=True).curves(kinds)
    return [curve.labels["curve"] for curve in curves]


def test_every_setting_that_changes_a_count_may_be_a_list():
    grids = "channels antennas streams modulation interleaver receivers ebn0 esn0"
    grids += " damping rho pga_size csi smoother"
    others = "ports params frames min_frame_errors max_frames target_ber time rare runs"
    assert SETTINGS.keys() - LISTABLE.keys() == {*grids.split(), *others.split()}


@pytest.mark.parametrize(
    ("key", "values", "words"),
    [
        ("code", ["5,7", "rsc:7,5"], ["5,7", "rsc:7,5"]),
        ("info_bits", range(32, 65, 32), ["32", "64"]),
        ("puncture", [None, "11/10"], ["none", "11/10"]),
        ("preamble", [0, 31], ["0", "31"]),
        ("pilots", ["16:4", (8, [1, -1])], ["16:4", "8:own 2"]),
        ("cyclic_prefix", [(32, 2), "32:4"], ["32:2", "32:4"]),
        ("precoder", ["none", (1, 1)], ["none", "1,1"]),
        ("noise_correlation", [[1, 0.5], [1, -0.5]], ["1,0.5", "1,-0.5"]),
        ("csi_error", np.array([0, 0.01]), ["0", "0.01"]),
        ("early_stop", [True, False], ["true", "false"]),
        ("inner_iterations", [0, 2], ["0", "2"]),
    ],
)
def test_a_list_gives_a_curve_for_each_value(key, values, words):
    found = [name.replace(", smoother=frequency", "") for name in names(**{key: values})]
    assert found == [f"bp-ep, {key}={word}" for word in words]


@pytest.mark.parametrize(
    "settings",
    [
        {"code": ["5", "7"]},
        {"preamble": [1, 3, 0, 2]},
        {"pilots": (16, 4)},
        {"precoder": [1, 1]},
        {"noise_correlation": [1, 0.5]},
        {"receive_correlation": [[1, 0.5], [0.5, 1]]},
        {"seed": [3, 3]},
    ],
)
def test_a_value_that_is_a_list_stays_one(settings):
    assert not any(isinstance(x, Several) for x in vars(small(**settings)).values())


def test_a_receiver_on_which_a_setting_does_not_act_runs_once():
    assert names(("bp-ga", "bp-ep", "map"), inner_iterations=[0, 2], seed=[0, 1]) == [
        *("bp-ga, seed=0", "bp-ep, seed=0, inner_iterations=0", "map, seed=0"),
        *(
            "bp-ep, seed=0, inner_iterations=2",
            "bp-ga, seed=1",
            "bp-ep, seed=1, inner_iterations=0",
        ),
        *("map, seed=1", "bp-ep, seed=1, inner_iterations=2"),
    ]


@pytest.mark.long
def test_each_curve_counts_what_its_own_sweep_does_and_resumes(tmp_path):
    usual = {"ebn0": None, "esn0": [-1, 1], "frames": 32, "early_stop": False}
    lists = {"puncture": [None, "10/11"], "info_bits": [32, 64], "iterations": [1, 4]}
    run_sweep(small(**usual | {"frames": 16}, **lists), tmp_path, workers=1)
    together = run_sweep(small(**usual, **lists), tmp_path, workers=1)
    assert len(set(together["curve"])) == 8
    for puncture, bits, passes in ((None, 64, 4), ("10/11", 32, 1), ("10/11", 64, 4)):
        alone = run_sweep(
            small(**usual, puncture=puncture, info_bits=bits, iterations=passes), workers=1
        )
        name = f"bp-ep, puncture={puncture or 'none'}, info_bits={bits}, iterations={passes}"
        # An interval rests on the worst frame of any iteration.
        assert (
            columns(together, name)[: 8 if passes > 1 else 6]
            == columns(alone)[: 8 if passes > 1 else 6]
        )
    (tmp_path / "journal.jsonl").unlink()
    again = run_sweep(small(**usual, **lists), tmp_path, workers=1)
    assert columns(again) == columns(together) == columns(jaxeq.load_results(tmp_path))
    lines = [line.name for line in make_chart(again, theory="union").theory]
    assert len(lines) > 1 and all("puncture=" in name for name in lines)
    assert len(make_chart(again, theory="union", curves="puncture=none,info_bits=32").theory) == 1


@pytest.mark.long
def test_flags_take_lists_and_a_file_may_follow_them(tmp_path):
    (tmp_path / "mine.toml").write_text('version = 1\ncode = ["5,7", "13,15"]\ninfo_bits = 32\n')
    flags = "--receivers", "bp-ga", "--ebn0", 3, "--frames", 8, "--out", "out", "--preamble", "0,3"
    run("sweep", *flags, "--iterations", 1, 2, "mine.toml", cwd=tmp_path)
    results = jaxeq.load_results(tmp_path / "out")
    assert len(results["curve"]) == 8 and results["settings"][-1] == "code=13,15, preamble=3"
    assert "takes one value of each" in run("tune", "--iterations", 2, 3, cwd=tmp_path, status=2)[1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"iterations": [2, 4], "rare": True}, "give one iterations"),
        ({"iterations": [2, 4], "receivers": Receiver(Link(CODE))}, "keeps its own iterations"),
        ({"seed": range(300)}, "over the limit of 256"),
        ({"csi_error": [0, -1]}, "csi_error"),
    ],
)
def test_what_cannot_be_listed_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        names(**settings)


def test_none_takes_away_what_a_receivers_link_has():
    receiver = Receiver(Link(CODE, precoder=(1, 1)), "map")
    for given, expected in ((["none", "1,1"], [False, True]), ("none", [False]), (None, [True])):
        curves = grid_of(small(receivers=receiver, precoder=given)).curves([receiver])
        assert [bool(curve.receiver.link.precoding) for curve in curves] == expected


def test_the_order_of_a_list_makes_no_other_experiment():
    codes, errors = ["5,7", "lte:40"], [0, 0.1]
    one, other = (grid_of(small(code=codes[::i], csi_error=errors[::i])) for i in (1, -1))
    assert one.identity() == other.identity()
    assert [part.code.k for part in one.parts] == [64, 64, 40, 40]


def test_a_receivers_curve_says_what_sets_it_apart():
    made = [
        Receiver(Link(CODE), "bp-ep", iterations=4, smoother="frequency"),
        Receiver(Link(CODE), "bp-ep", iterations=2, damping=[0.1, 0.2], inner_iterations=1),
        Receiver(Link(CODE), "bp-pga", iterations=4, rho=0.5),
    ]
    assert names(made) == [
        "bp-ep, smoother=frequency",
        "bp-ep, iterations=2, damping by iteration, inner_iterations=1",
        "bp-pga, ρ=0.5",
    ]


@pytest.fixture(scope="module")
def results():
    return run_sweep(small(receivers=["bp-ga", "bp-ep"], damping=[0, 0.2], frames=64), workers=1)


def test_a_figure_has_the_chosen_curves_in_order_and_by_their_new_names(results):
    def drawn(**options):
        return [curve.name for curve in make_chart(results, **options).curves]

    assert drawn(curves=["bp-ep, damping=0.2", "bp-ga"]) == [
        "bp-ep, damping=0.2",
        "bp-ga, damping=0",
        "bp-ga, damping=0.2",
    ]
    assert drawn(curves="damping=0", style="paper") == ["BP-GA, damping=0", "BP-EP, damping=0"]
    options = {
        "curves": {"BP-EP, damping=0": "$EP_1"},
        "xlim": (1, 5),
        "ylim": (1, 1e-3),
        "title": "50%",
    }
    (axes,) = jaxeq.plot_ber(results, style="paper", **options).axes
    assert (axes.get_xlim(), axes.get_ylim(), axes.get_title()) == ((1, 5), (1e-3, 1), "50%")
    assert axes.figure.legends[0].get_texts()[0].get_text() == "$EP_1"
    assert r"title={50\%}" in as_tex(make_chart(results, **options))


def test_a_figure_after_an_iteration_has_that_iterations_counts(results):
    *_, first, last = make_chart(results, curves="damping=0", iterations=[1, 4], y="fer").curves
    alone = run_sweep(small(iterations=1, frames=64), workers=1)
    assert (
        first.name == "bp-ep, damping=0, iterations=1"
        and first.line_style.colour == last.line_style.colour
    )
    np.testing.assert_array_equal(
        [first.y, first.high, first.columns["ber"]], [alone["fer"], alone["fer_high"], alone["ber"]]
    )
    old = jaxeq.load_results(DATA / "version2" / "results")
    assert make_chart(old, iterations=1).curves[0].y[0] == old.by_iteration["ber"][0]
    with pytest.raises(InputError, match="without the FER"):
        make_chart(old, iterations=1, y="fer")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curves": "map"}, "is no curve: choose from bp-ga"),
        ({"curves": {"bp-ga": "LMMSE"}}, "stands for 2 curves"),
        ({"iterations": 5}, "ran 4 iterations"),
        ({"xlim": (3, 3)}, "two ends"),
        ({"ylim": (0, 1)}, "ylim"),
    ],
)
def test_what_cannot_be_drawn_is_refused(results, options, message):
    with pytest.raises(InputError, match=message):
        make_chart(results, **options)


def test_plot_takes_those_choices(tmp_path):
    folder = shutil.copytree(DATA / "version2" / "results", tmp_path / "old")
    name = jaxeq.load_results(folder)["curve"][0]
    key = ", ".join(jaxeq.load_results(folder)[x][0] for x in ("channel", "modulation", "curve"))
    flags = "--curves", key, "--names", "Mine", "--xlim", -1, 9, "--title", name, "--out", "a.tex"
    assert "Mine" in run("plot", folder, *flags, cwd=tmp_path)[0]
    assert "xmin=-1, xmax=9" in (tmp_path / "a.tex").read_text()


@pytest.mark.long
def test_a_step_on_several_channels_is_the_mean_of_the_steps_on_each():
    receiver = Receiver(Link(CODE), "bp-ep", iterations=2, damping=0.3)
    channels, levels = [[0.6, 0.8], jaxeq.Rayleigh(3)], [[1.0, 2.0], [5.0]]

    def stepped(channel, ebn0_db):
        options = {"steps": 1, "frames": 8, "learn": ["equalizer_scale"]}
        return jaxeq.tune_receiver(
            receiver, channel, ebn0_db, optax.sgd(0.1), **options
        ).receiver.equalizer_scale

    each = np.array([stepped(*link) for link in zip(channels, levels)])
    assert abs(each[0] - each[1]).max() > 1e-4
    np.testing.assert_allclose(stepped(channels, levels), each.mean(0), atol=1e-6)


@pytest.mark.long
def test_tune_takes_several_channels_and_a_sweep_any_of_them(optimized, tmp_path):
    flags = (
        *SMALL_FLAGS,
        "--channels",
        "proakis_b",
        "0.6,0.8",
        "--receivers",
        "bp-ep",
        "--ebn0",
        2,
        3,
    )
    out, _ = run("tune", *flags, "--steps", 2, "--frames", 16, "--out", "tuned", cwd=tmp_path)
    tests = json.loads((tmp_path / "tuned" / "params.json").read_text())["report"]["tests"]
    assert [test["channel"] for test in tests] == ["proakis_b"] * 2 + [
        "0.6,0.8"
    ] * 2 and "0.6,0.8" in out
    experiment = Experiment(params=tmp_path / "tuned")
    assert len(grid_of(experiment).channels) == 2
    assert len(grid_of(dataclasses.replace(experiment, channels="proakis_b")).channels) == 1
    with pytest.raises(InputError, match="tuned for channel proakis_b and"):
        grid_of(dataclasses.replace(experiment, channels="dicode"))
