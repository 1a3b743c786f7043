"""Estimates of rare failures: against known answers, their alarms, and their life in a folder."""

import concurrent.futures
import math
import shutil
import threading

import numpy as np
import pytest
import scipy.io
import scipy.special
import scipy.stats
from helpers import DATA, csv_rows, long, run

import jaxeq
from jaxeq.checks import InputWarning
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.decoding import simulate
from jaxeq.simulation.rare import markov_chains, subset_simulation
from jaxeq.simulation.rare.cross_check import cross_check
from jaxeq.simulation.rare.sampler import FrameSampler
from jaxeq.simulation.rare.subset_simulation import Stage, estimate_stages
from jaxeq.simulation.results.estimates import Runs, mean_of_runs, reason_to_distrust
from jaxeq.simulation.theory.bounds import ber_bounds
from jaxeq.simulation.theory.lines import SweptLink

UNCODED = {"channels": "1", "code": "none", "info_bits": 16, "receivers": "awgn", "iterations": 1}
QUICK = UNCODED | {"rare": True, "runs": 8, "max_frames": 4096, "ebn0": [4, 8, 11]}
FLAGS = ("--channels", "1", "--code", "none", "--info-bits", "16", "--receivers", "awgn")
FLAGS += ("--iterations", "1", "--max-frames", "4096", "--workers", "1")
pytestmark = pytest.mark.usefixtures("optimized")


def job_of(**settings):
    grid = Grid(jaxeq.Experiment(**settings))
    return grid.curves(grid.experiment.receivers)[0].job


def swept(out=None, **settings):
    return jaxeq.run_sweep(jaxeq.Experiment(**QUICK | settings), out, workers=1)


def uncoded_ber(ebn0_db):
    return scipy.special.erfc(10 ** (np.asarray(ebn0_db) / 20)) / 2


def assert_near(values, truth, truth_error=0.0):
    """Within the standard errors that Student's distribution exceeds once in 10,000 times."""
    error = math.hypot(scipy.stats.sem(values), truth_error) / np.mean(values)
    assert error < 0.35
    assert abs(math.log(np.mean(values) / truth)) < scipy.stats.t.isf(5e-5, len(values) - 1) * error


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(DATA / "version3" / "rare", tmp_path / "rare")


def test_subset_simulation_meets_the_closed_form_at_1e_minus_12():
    job, level = job_of(**UNCODED), 13.93
    stages = [estimate_stages(FrameSampler(job, 16, n), 6, [level])[0] for n in range(1, 13)]
    assert_near([stage.ber for stage in stages], uncoded_ber(level))
    assert_near([stage.fer for stage in stages], 16 * uncoded_ber(level))


def test_a_probe_meets_the_closed_form():
    job = job_of(**UNCODED)
    assert_near(
        [cross_check(FrameSampler(job, 16, n), 10, 1e-9) for n in range(24)], uncoded_ber(10)
    )


@pytest.mark.long
def test_deep_fades_are_sampled():
    job = job_of(**UNCODED | {"channels": "rayleigh:1", "receivers": "map"})
    bers = [estimate_stages(FrameSampler(job, 16, n), 14, [60])[0].ber for n in range(1, 17)]
    assert_near(bers, (1 - math.sqrt(1e6 / (1 + 1e6))) / 2)


HARD = {"channels": "proakis_b", "receivers": "bp-ep", "iterations": 3}


@pytest.mark.long
@pytest.mark.parametrize(
    "settings, start, level",
    [
        (HARD | {"code": "ldpc:64,3,6"}, 6, 9),
        (HARD | {"code": "rsc:7,5", "info_bits": 40, "csi_error": 0.003}, 6, 9),
        (HARD | {"code": "5,7", "info_bits": 32, "channels": "jakes:2:0.005"}, 6, 13),
    ],
    ids=["scrambled", "with an error in the taps", "fading within a frame"],
)
def test_subset_simulation_agrees_with_counting(settings, start, level):
    job = job_of(**settings)
    errors = simulate(job, level, 0, 40_000, 16).errors[:, -1] / job.loop.link.code.k
    stages = [estimate_stages(FrameSampler(job, 16, n), start, [level])[0] for n in range(1, 9)]
    for rate, counted in (("ber", errors), ("fer", errors > 0)):
        assert_near([getattr(r, rate) for r in stages], counted.mean(), scipy.stats.sem(counted))


@pytest.mark.long
def test_a_scrambling_that_is_a_codeword_sends_the_sum_of_the_two():
    job = job_of(**HARD | {"code": "ldpc:64,3,6"})
    sampler, code = FrameSampler(job, 16, 1), job.loop.link.code
    frames, other = sampler.fresh(64), sampler.fresh(64).bits
    scrambled = frames._replace(scrambling=np.asarray(code.encode(other.T)).T)
    plain = frames._replace(bits=frames.bits ^ other, scrambling=0 * frames.scrambling)
    first, second = (sampler.decoded(each, 5).errors for each in (scrambled, plain))
    assert 5 < (first > 0).sum() < 59
    assert (first != second).sum() <= 3  # rounding can move a frame that does not converge


def test_nudges_keep_the_distribution_and_make_a_step_of_their_size():
    sampler = FrameSampler(
        job_of(**UNCODED | {"channels": "rayleigh:2", "receivers": "map"}), 16, 1
    )
    first, sizes = sampler.fresh(4000), np.full(4000, 0.6)
    for part in ("noise", "fading"):
        old, new = getattr(first, part), getattr(sampler.perturbed(first, part, sizes), part)
        error = 4 / math.sqrt(old.size)
        assert abs(np.mean(abs(new) ** 2) - 1) < error and abs(np.mean(new**2)) < 2 * error
        assert abs(np.mean(new * old.conj()) - 0.8) < error
    assert (sampler.perturbed(first, "bits", 0 * sizes).bits != first.bits).sum(1).tolist() == [
        1
    ] * 4000


def test_a_stopped_sampler_gives_up():
    (stop := threading.Event()).set()
    with pytest.raises(concurrent.futures.CancelledError):
        estimate_stages(FrameSampler(job_of(**UNCODED), 16, 1, stop), 6, [10])


@pytest.mark.parametrize("runs", [8, 16])
@pytest.mark.parametrize("spread", [0.3, 0.7, 1.2])
def test_intervals_cover_the_mean_of_skewed_runs(runs, spread):
    values = np.random.default_rng(0).lognormal(-(spread**2) / 2, spread, (1000, runs))
    _, low, high = np.transpose([mean_of_runs(list(each)) for each in values])
    assert np.mean((low < 1) & (high > 1)) > 0.92 - 4 * math.sqrt(0.92 * 0.08 / 1000)


def test_a_sweep_counts_what_it_can_and_resumes_to_the_same_table(tmp_path):
    results = swept(tmp_path, ebn0=[4, 11, 40])
    first, check, deep, last = csv_rows(tmp_path / "results.csv")
    assert [row["method"] for row in (first, check, deep)] == ["count", "count", "rare"]
    assert 4 < float(check["ebn0_db"]) < 9 and int(check["frame_errors"]) >= 30
    assert (deep["frames"], deep["bit_errors"], deep["runs"]) == ("0", "", "8")
    assert (deep["status"], last["status"]) == ("done", "skipped")
    reach = (results["ber_high"][2] / results["ber_low"][2]) ** 1.5  # about Student's 1e-4
    assert 1 / reach < results["ber"][2] / uncoded_ber(11) < reach
    assert results["fer_low"][2] < results["fer"][2] < results["fer_high"][2]
    assert 11 not in results.by_iteration["ebn0_db"]

    table, journal = (tmp_path / "results.csv").read_text(), tmp_path / "journal.jsonl"
    lines = journal.read_text().split("\n")
    assert sum("#runs" in line for line in lines[-3:]) == 3
    journal.write_text("\n".join(lines[:-3]))
    (tmp_path / "results.csv").unlink()
    swept(tmp_path, ebn0=[4, 11, 40])
    assert (tmp_path / "results.csv").read_text() == table
    assert len(journal.read_text().split("\n")) == len(lines)


@pytest.mark.long
def test_a_curve_finds_its_levels_down_to_the_target_and_time_buys_runs(tmp_path):
    results = swept(tmp_path, ebn0="auto", target_ber=1e-7)
    assert results["ber"][-1] <= 1e-7 < results["ber"][-3] and set(results["status"]) == {"done"}
    more = swept(tmp_path, ebn0="auto", target_ber=1e-7, runs=None, time=8)
    assert more["runs"][-1] > results["runs"][-1] == 8
    assert more["frames"].tolist() == results["frames"].tolist()


def test_stored_estimates_outlive_a_plain_sweep_and_their_journal(folder):
    stored = jaxeq.load_results(folder)
    assert stored["method"].tolist()[-1] == "rare"
    for _ in range(2):
        again = swept(folder, rare=False, runs=None, ebn0=4)
        for name in ("ber", "ber_high", "fer_low", "runs", "method", "status"):
            np.testing.assert_array_equal(again[name], stored[name])
        (folder / "journal.jsonl").unlink(missing_ok=True)


def test_older_folders_gain_the_method():
    for version in ("version1", "version2", "version3"):
        for manifest in (DATA / version).glob("results*/experiment.json"):
            results = jaxeq.load_results(manifest.parent)
            assert set(results["method"]) == {"count"} and not results["runs"].any()


@pytest.mark.parametrize("status", ["done", long("untrusted")])
def test_figures_and_exports_mark_estimates(folder, status):
    table = folder / "results.csv"
    *rows, last = table.read_text().splitlines()
    table.write_text("\n".join([*rows, last.replace("done", status)]))
    out, _ = run("plot", ".", "--ber", "1e-6", "--out", "a.tex", "a.mat", cwd=folder)
    key = "Estimated, not counted" if status == "done" else "Estimate not to be trusted"
    assert "estimate" in out and ("not known" in out) == (status != "done")
    assert key in (folder / "a.tex").read_text()
    (axes,) = jaxeq.plot_ber(jaxeq.load_results(folder)).axes
    assert key in [text.get_text() for text in axes.get_legend().get_texts()]
    curve = scipy.io.loadmat(folder / "a.mat", simplify_cells=True)["curves"]
    assert curve["estimated"][[0, -1]].tolist() == [0, 1]
    assert curve["untrusted"][-1] == (status != "done") != curve["joined"][-1]


def test_the_alarm_rings_for_a_poor_score(monkeypatch):
    """This one sees only frames with two errors or more, as one that sees only bursts would."""
    decoded = FrameSampler.decoded

    def bursts_only(*arguments):
        verdict = decoded(*arguments)
        return verdict._replace(errors=verdict.errors * (verdict.errors > 1))

    monkeypatch.setattr(FrameSampler, "decoded", bursts_only)
    with pytest.warns(InputWarning, match="not to be trusted: at .* counted as"):
        results = swept(ebn0=[4, 5, 8])
    assert (results["method"][-1], results["status"][-1]) == ("rare", "untrusted")


@pytest.mark.long
def test_the_alarm_rings_for_chains_that_are_stuck(monkeypatch, tmp_path):
    monkeypatch.setattr(markov_chains, "_LEAST_NOISE_STEP", 1.0)
    monkeypatch.setattr(subset_simulation, "cross_check", lambda *_: 0.0)
    out, err = run("sweep", *FLAGS, "--rare", "--runs", 8, "--ebn0", 8.5, cwd=tmp_path, status=1)
    assert "the chains had stopped mixing" in err and "NOT TRUSTED" in out


@pytest.mark.long
def test_a_probe_finds_a_floor_that_has_no_forerunner():
    """Counting gives a BER of 1.7e-6 at 12 dB, and subset simulation a twentieth of that."""
    job = job_of(channels="proakis_b", code="ldpc:256,3,6", receivers="bp-ep", iterations=8)
    cross_checked = [cross_check(FrameSampler(job, 16, n), 12, 1e-8) for n in range(12)]
    assert (
        1.7e-6 / 8 < np.median(cross_checked) < 1.7e-6 * 8
    )  # a probe's own spread is a factor of 2.5


@pytest.mark.long
@pytest.mark.parametrize("code", ["none", "5,7"])
def test_levels_on_a_floor_do_not_pass_for_too_low_to_estimate(code):
    """A tap's error that turns its sign has no forerunner. The floor is Q(1/√0.05) = 3.9e-6."""
    with pytest.warns(InputWarning, match="a second method found .* at 30 dB"):
        results = swept(code=code, runs=12, receivers="bp-ga", csi_error=0.05, ebn0=[20, 30])
    assert results["status"].tolist()[-2:] == ["untrusted"] * 2


COUNT = {"ebn0_db": 5.0, "frame_errors": 100}
COUNT |= {rate + end: x for rate in ("ber", "fer") for end, x in [("", 1e-3), ("_low", 8e-4)]}
COUNT |= {"ber_high": 1.2e-3, "fer_high": 1.2e-3}


@pytest.mark.parametrize(
    "changes, bounds, counts, level, reason",
    [
        ({}, (0, 1), [COUNT], None, ""),
        ({0: {"cross_check_ber": 1e-7}}, (0, 1), [COUNT], None, ""),
        (
            {0: {"cross_check_ber": 1e-7}, 1: {"cross_check_ber": 1e-8}},
            (0, 1),
            [COUNT],
            -math.inf,
            "second",
        ),
        (
            {n: {"cross_check_ber": 1e-12, "cross_check_db": 20} for n in (0, 1)},
            (0, 1),
            [COUNT],
            -math.inf,
            "20",
        ),
        ({}, (1e-8, 1), [COUNT], 9, "below the bound"),
        ({}, (0, 1e-10), [COUNT], 9, "above the bound"),
        ({0: {"ber": 1e-7}}, (0, 1), [COUNT], 9, "one run"),
        ({n: {"ber": 0, "fer": 0} for n in range(4)}, (0, 1), [COUNT], 9, "no failing frame"),
        ({}, (0, 1), [COUNT | {"frame_errors": 3}], -math.inf, "both counted and estimated"),
        ({}, (0, 1), [COUNT | {"ber_low": 2e-3}], -math.inf, "the BER was counted"),
    ],
)
def test_each_reason_for_distrust_and_where_it_begins(changes, bounds, counts, level, reason):
    runs = Runs("")
    for n, factor in enumerate(np.linspace(0.8, 1.2, 8)):
        deep = Stage(9.0, 1e-9 * factor, 1e-9 * factor, 0.3)._replace(**changes.get(n, {}))
        runs.offer(n, (Stage(5.0, 1e-3 * factor, 1e-3 * factor, 0.3), deep))
    distrust = reason_to_distrust(runs, counts, lambda db: bounds if db == 9 else (0, 1))
    assert (
        distrust is None
        if level is None
        else distrust.ebn0_db == level and reason in distrust.reason
    )


@pytest.mark.parametrize(
    "settings, level, truth, has_top",
    [
        (UNCODED, 13.93, uncoded_ber(13.93), True),
        ({"info_bits": 256, "receivers": "awgn"}, 8, 9.7e-11, True),
        ({"info_bits": 256, "receivers": "bp-ep"}, 8, 9.7e-11, False),
    ],
)
def test_the_bounds_are_near_the_link_without_isi(settings, level, truth, has_top):
    grid = Grid(jaxeq.Experiment(**settings))
    labels = {"channel": grid.channels[0].label, "modulation": "bpsk"}
    link = SweptLink(grid.identity(), *labels.values(), grid.esn0_offset(labels))
    least, most = ber_bounds(link, settings["receivers"], level)
    assert truth / 3.1 < least < truth < most and (most < 1.6 * truth) == has_top


def test_what_rare_cannot_do_is_refused(tmp_path):
    with pytest.raises(jaxeq.InputError, match="give that too"):
        swept(tmp_path / "out", rare=False)
    with pytest.raises(jaxeq.InputError, match="use shorter frames"):
        swept(tmp_path / "out", info_bits=2**20)
    assert not (tmp_path / "out").exists()
