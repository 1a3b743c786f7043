"""Interleavers by name, from files, and in sweeps."""

import numpy as np
import pytest
import scipy.io
from helpers import DATA, SMALL_FLAGS, run, small

import jaxeq
from jaxeq import InputError, Link, Receiver, Uncoded
from jaxeq.simulation.experiment.grid import Grid

CODE = jaxeq.ConvolutionalCode("5,7", 64)
ORDER = np.random.default_rng(1).permutation(CODE.n)


def links(**settings):
    grid = Grid(small(**settings))
    return {c.labels["curve"]: c.receiver.link for c in grid.curves(grid.experiment.receivers)}


def test_a_block_is_written_by_rows_and_read_by_columns():
    assert Link(Uncoded(6), interleaver="block:2").interleaver.tolist() == [0, 3, 1, 4, 2, 5]
    assert Link(Uncoded(7), interleaver="block:3").interleaver.tolist() == [0, 3, 6, 1, 4, 2, 5]


@pytest.mark.parametrize(("bits", "spread"), [(20, 2), (132, 8), (4104, 45)])
def test_s_random_spreads_up_to_its_limit(bits, spread):
    orders = [
        Link(Uncoded(bits), interleaver=f"s-random:{spread}", seed=s).interleaver for s in (0, 1)
    ]
    assert (orders[0] != orders[1]).any()
    for order in orders:
        assert sorted(order) == list(range(bits))
        assert min(abs(order[lag:] - order[:-lag]).min() for lag in range(1, spread + 1)) > spread


def test_files_count_from_0_or_1(tmp_path):
    np.savetxt(tmp_path / "column.txt", ORDER, "%d")
    np.savetxt(tmp_path / "row.csv", [ORDER + 1], "%d", ",")
    np.savetxt(tmp_path / "pandas.csv", [*enumerate(ORDER)], "%d", ",", header=",0", comments="")
    scipy.io.savemat(tmp_path / "matlab.mat", {"p": ORDER + 1.0})
    for path in [*tmp_path.iterdir()]:
        (tmp_path / "e.toml").write_text(f'interleaver = "{path.name}"')
        given = jaxeq.Experiment.from_file(tmp_path / "e.toml").interleaver
        (link,) = links(interleaver=given).values()
        np.testing.assert_array_equal(link.interleaver, ORDER)


def test_a_list_gives_a_curve_for_each():
    found = links(interleaver=["random", "None", "block:4", ORDER])
    assert [name.split(" ")[1] for name in found] == [
        f"interleaver={name}" for name in ("random", "none", "block:4", "own")
    ]
    assert [link.interleaver[1] for link in found.values()] == [
        *(Link(CODE).interleaver[1], 1, 33, ORDER[1])
    ]


def test_a_receiver_keeps_its_interleaver_and_lends_it(caplog):
    mine = Receiver(Link(CODE, interleaver=ORDER), "map", iterations=4)
    assert all((x.interleaver == ORDER).all() for x in links(receivers=["bp-ep", mine]).values())
    named, own = links(receivers=["bp-ep", mine], interleaver="none").values()
    assert (np.diff(named.interleaver) == 1).all() and (own.interleaver == ORDER).all()
    assert "keeps its own interleaver" in caplog.text


def test_a_saved_receiver_brings_its_interleaver(tmp_path):
    jaxeq.save_receiver(Receiver(Link(CODE, interleaver=ORDER), "bp-ep", iterations=4), tmp_path)
    for params in (tmp_path, DATA / "version4"):
        (link,) = links(params=params).values()
        np.testing.assert_array_equal(link.interleaver, ORDER)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("block", "block:ROWS"),
        ("srandom:3", "unknown interleaver"),
        ("s-random:9", "from 1 to 8"),
        ("block:0", "from 1 to 132"),
        ([2, 0, 1], "3 places, but the code has 132"),
        (ORDER + 1, "subtract 1"),
        (ORDER // 2, "each of 0 to 131 once"),
        ("missing.txt", "no such file"),
    ],
)
def test_bad_interleavers(given, message):
    with pytest.raises(InputError, match=message):
        links(interleaver=given)


@pytest.mark.long
def test_tuning_on_measured_responses_records_its_link(tmp_path):
    responses = np.random.default_rng(0).normal(size=(20, 3)) * [3, 2, 1]
    np.savetxt(tmp_path / "many.txt", responses)
    link = "--channels", "measured:many.txt", "--ebn0", 4, "--frames", 8
    flags = *SMALL_FLAGS, *link, "--interleaver", "block:6", "--receivers", "bp-ep"
    out, _ = run("tune", *flags, "--steps", 1, "--batch", 8, "--out", "tuned", cwd=tmp_path)
    assert "3 taps, new for each frame: one of 20 measured responses" in out
    assert "measured:FILE" in run("sweep", "--params", "tuned", cwd=tmp_path, status=2)[1]
    run("sweep", "--params", "tuned", *link, "--out", "out", cwd=tmp_path)
    assert jaxeq.load_results(tmp_path / "out")["interleaver"].tolist() == ["block:6"]


def test_loading_onto_a_random_interleaver_warns_that_the_saved_one_is_not_used(tmp_path):
    code = jaxeq.Uncoded(8)
    jaxeq.save_receiver(jaxeq.Receiver(jaxeq.Link(code, interleaver="none")), tmp_path)
    with pytest.warns(UserWarning, match="saved with the interleaver none"):
        jaxeq.load_receiver(tmp_path, jaxeq.Link(code))
