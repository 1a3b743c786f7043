import dataclasses
import json
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, ROOT, counts, csv_rows, small

import jaxeq
from jaxeq import InputError, load_results, run_sweep
from jaxeq.figures import crossing
from jaxeq.simulation.curves import Grid
from jaxeq.simulation.folder import locked, read_journal
from jaxeq.simulation.lanes import simulate


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def simulated(folder):
    return sum(piece.frames for _, _, piece in read_journal(folder))


@pytest.mark.parametrize(
    ("receiver", "reference", "error"), [("bp-ga", 0.250, 0.003), ("bp-ep-pga", 0.020, 0.002)]
)
def test_the_headline_link_matches_an_independent_implementation(receiver, reference, error):
    results = run_sweep(
        jaxeq.Experiment(receivers=receiver, ebn0=[4.0, 4.5], frames=400), workers=1
    )
    ours = (results["ber"] - results["ber_low"])[1] / 1.96
    assert abs(results["ber"][1] - reference) < 4 * np.hypot(ours, error)
    first_pass = 0.326 if "pga" in receiver else 0.337
    assert abs(results.by_iteration["ber"][0] - first_pass) < 0.0005 + 4 * 0.025 / np.sqrt(400)


@pytest.mark.parametrize(
    "settings",
    [
        {"modulation": "16qam", "damping": [[0.1, 0.6, 0.0, 0.3]]},
        {"channels": "rayleigh:3:exp", "modulation": "qpsk", "csi_error": 0.01, "code": "rsc:7,5"},
    ],
    ids=["rails", "fading"],
)
def test_refilled_lanes_give_what_the_receiver_gives(x64, settings):
    (curve,) = Grid(small(**settings)).curves(("bp-ep-pga",))
    outcome = simulate(curve.job, 7.0, 5, 50, 8)
    bits, samples = curve.job.source.draw(curve.receiver.link, 7.0, jnp.arange(5, 55))
    errors = ((curve.receiver(*samples, trace=True).trace.llr < 0) != bits).sum(1)
    assert len(set(outcome.iterations)) > 1
    until = np.minimum(np.arange(4)[:, None], outcome.iterations - 1)
    np.testing.assert_array_equal(outcome.errors.T, np.take_along_axis(errors, until, 0))


def test_counts_depend_on_the_seed_and_not_on_workers_or_batch():
    experiment = small(min_frame_errors=60)
    expected = counts(run_sweep(experiment, workers=1))
    assert counts(run_sweep(experiment)) == expected  # on both host devices
    assert counts(run_sweep(experiment, workers=3, batch=40)) == expected
    assert counts(run_sweep(dataclasses.replace(experiment, seed=1))) != expected


def test_all_receivers_see_the_same_frames():
    results = run_sweep(
        small(channels="1", receivers=["bp-ep", "awgn"], ebn0=1, frames=100), workers=1
    )
    assert results["bit_errors"][0] == results["bit_errors"][1] > 0


def test_early_stopping_saves_iterations_and_keeps_the_errors():
    stopped, full = (
        run_sweep(small(iterations=12, ebn0=5, frames=2000, early_stop=s), workers=1)
        for s in (True, False)
    )
    assert stopped["mean_iterations"][0] < 6 and full["mean_iterations"][0] == 12
    assert abs(stopped["ber"] - full["ber"])[0] < (full["ber"] - full["ber_low"])[0] / 1.96


def test_noisy_taps_cost_errors_and_scaling_can_be_turned_off():
    clean = run_sweep(small(ebn0=5, frames=300), workers=1)
    noisy = run_sweep(small(ebn0=5, frames=300, csi_error=0.2), workers=1)
    weak = run_sweep(small(ebn0=5, frames=300, channels="0.2,0.4,0.2", normalize=False), workers=1)
    assert min(noisy["ber_low"], weak["ber_low"]) > clean["ber_high"]


def test_no_errors_gives_an_upper_bound_at_the_frame_cap():
    results = run_sweep(small(ebn0=30, max_frames=70))
    assert (results["frames"], results["ber"], results["ber_low"]) == (70, 0, 0)
    assert 0 < results["ber_high"] < 0.03
    assert "upper bound" in jaxeq.plot_ber(results).axes[0].get_legend().get_texts()[-1].get_text()


def test_a_run_extends_without_repeating_work(tmp_path):
    run_sweep(small(ebn0=2, frames=50), tmp_path)
    larger = small(receivers=["bp-ep", "awgn"], frames=130)
    assert counts(run_sweep(larger, tmp_path)) == counts(run_sweep(larger))
    assert simulated(tmp_path) == 4 * 130
    assert len(run_sweep(small(ebn0=6, frames=10), tmp_path)["ber"]) == 5  # earlier points stay


def test_fewer_frames_are_exact_and_lose_nothing(tmp_path):
    first = counts(run_sweep(small(frames=100), tmp_path))
    assert counts(run_sweep(small(frames=45), tmp_path)) == counts(run_sweep(small(frames=45)))
    before = simulated(tmp_path)
    assert counts(run_sweep(small(frames=100), tmp_path)) == first
    assert simulated(tmp_path) == before


def test_a_journal_cut_or_damaged_anywhere_resumes_exactly(tmp_path):
    experiment, journal = small(min_frame_errors=80), tmp_path / "journal.jsonl"
    expected, whole = counts(run_sweep(experiment, tmp_path)), journal.read_bytes()
    for at in np.random.default_rng(0).integers(len(whole), size=6):
        for damaged in (whole[:at], whole[:at] + b"7" + whole[at:]):
            journal.write_bytes(damaged)
            assert counts(run_sweep(experiment, tmp_path)) == expected


def test_other_experiments_and_processes_overwrite_nothing(tmp_path):
    (tmp_path / "h.txt").write_text("0.4 0.8 0.4")
    out, experiment = tmp_path / "out", small(channels=tmp_path / "h.txt", frames=20)
    run_sweep(experiment, out)
    before = contents(out)
    for change in ({"seed": 1}, {"code": "7,5"}, {"damping": 0.1}, {"early_stop": False}):
        with pytest.raises(InputError, match=f"different experiment .{next(iter(change))}"):
            run_sweep(dataclasses.replace(experiment, **change), out)
    with locked(out), pytest.raises(InputError, match="another process"):
        run_sweep(experiment, out)
    (tmp_path / "h.txt").write_text("0.4 0.7 0.4")
    with pytest.raises(InputError, match="different experiment"):
        run_sweep(experiment, out)
    assert contents(out) == before
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="choose another folder"):
        run_sweep(experiment, tmp_path)


def test_a_target_skips_later_points(tmp_path):
    run_sweep(small(ebn0=[0, 8, 9, 10], frames=64, target_ber=0.02), tmp_path)
    rows = csv_rows(tmp_path / "results.csv")
    assert [row["status"] for row in rows] == ["done", "done", "skipped", "skipped"]
    assert rows[3]["ber"] == rows[3]["bit_errors"] == ""
    assert np.isnan(load_results(tmp_path)["ber"][2:]).all()
    assert simulated(tmp_path) == 128


def test_results_load_as_labelled_data_and_users_text_stays_text(tmp_path):
    name = "=_$x^$,a.txt"
    (tmp_path / name).write_text("0.4 0.8 0.4")
    out = tmp_path / "out"
    results = run_sweep(small(channels=[tmp_path / name, "-1,2,1"], frames=40), out)
    assert {row["channel"] for row in csv_rows(out / "results.csv")} == {"'" + name, "'-1,2,1"}
    loaded = load_results(out)
    assert loaded.to_pandas().equals(results.to_pandas())
    assert loaded.to_xarray().ber.sel(channel=name, ebn0_db=4).item() == results["ber"][1]
    np.testing.assert_array_equal(loaded.by_iteration["ber"][3::4], results["ber"])
    figure = jaxeq.plot_ber(loaded)
    figure.savefig(tmp_path / "figure.png")  # would fail if $x^$ were read as mathematics
    assert name in figure.axes[0].get_legend().get_texts()[0].get_text()
    manifest = json.loads((out / "experiment.json").read_text())
    assert manifest["experiment"]["seed"] == 0 and "jax" in manifest["runs"][0]["packages"]
    (out / "experiment.json").write_text(json.dumps(manifest | {"version": 99}))
    with pytest.raises(InputError, match="upgrade"):
        load_results(out)


def test_a_version_1_folder_opens_and_is_complete(tmp_path):
    stored = DATA / "version1" / "results"
    shutil.copytree(stored, tmp_path / "out")
    assert counts(run_sweep(small(frames=70), tmp_path / "out")) == counts(load_results(stored))
    assert simulated(tmp_path / "out") == 140


def test_the_shipped_results_open():
    folders = [path.parent for path in (ROOT / "sweeps").glob("results/*/results.csv")]
    assert folders and all(set(load_results(folder)["status"]) == {"done"} for folder in folders)


class Broken(jaxeq.Code):
    k = n = 8

    def encode_lanes(self, bits):
        return bits

    def decode_lanes(self, llr):
        return jaxeq.Decoded(0 * llr, llr * jnp.nan)


def test_a_nan_stops_the_sweep():
    with pytest.raises(FloatingPointError, match="NaN"):
        run_sweep(small(code=Broken(), info_bits=None, frames=4), workers=1)


@pytest.mark.parametrize(
    ("ber", "said"),
    [
        (1e-2, "1.50 dB"),
        (0.5, "at or below 1.00 dB"),
        (1e-4, "between 2.00 and 3.00 dB"),
        (1e-6, "too few frames to tell"),
    ],
)
def test_crossings(ber, said):
    curve = {
        "ebn0_db": [1, 2, 3, 4],
        "ber": [1e-1, 1e-3, 0, np.nan],
        "ber_high": [1, 1, 1e-5, np.nan],
    }
    assert crossing({name: np.array(column) for name, column in curve.items()}, ber) == said
