import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import counts, small, vectors

import jaxeq
from jaxeq import run_sweep
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.decoding import simulate


@pytest.mark.long
@pytest.mark.parametrize(
    ("receiver", "reference", "error"), [("bp-ga", 0.250, 0.003), ("bp-ep-pga", 0.020, 0.002)]
)
def test_the_headline_link_matches_an_independent_implementation(
    optimized, receiver, reference, error
):
    results = run_sweep(
        jaxeq.Experiment(receivers=receiver, ebn0=[4.0, 4.5], frames=400), workers=1
    )
    ours = (results["ber"] - results["ber_low"])[1] / 1.96
    assert abs(results["ber"][1] - reference) < 4 * np.hypot(ours, error)
    first_pass = 0.326 if "pga" in receiver else 0.337
    assert abs(results.by_iteration["ber"][0] - first_pass) < 0.0005 + 4 * 0.025 / np.sqrt(400)


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"modulation": "16qam", "damping": [[0.1, 0.6, 0.0, 0.3]]},
        pytest.param(
            {
                "channels": "rayleigh:3:exp",
                "modulation": "qpsk",
                "csi_error": 0.01,
                "code": "rsc:7,5",
            }
        ),
    ],
    ids=["rails", "fading"],
)
def test_refilled_lanes_give_what_the_receiver_gives(x64, settings):
    (curve,) = Grid(small(**settings)).curves(("bp-ep-pga",))
    outcome = simulate(curve.job, 7.0, 5, 50, 8)
    bits, (received, channel, noise_var, _) = curve.job.source.draw(
        curve.job.loop, 7.0, jnp.arange(5, 55)
    )
    trace = curve.receiver(received[0], channel.taps[0], noise_var, trace=True).trace
    errors = ((trace.llr < 0) != bits).sum(1)
    assert len(set(outcome.iterations)) > 1
    until = np.minimum(np.arange(4)[:, None], outcome.iterations - 1)
    np.testing.assert_array_equal(outcome.errors.T, np.take_along_axis(errors, until, 0))


def test_counts_depend_on_the_seed_and_not_on_workers_or_batch():
    experiment = small(min_frame_errors=60)
    expected = counts(run_sweep(experiment, workers=1))
    assert counts(run_sweep(experiment)) == expected  # on a thread for each host device
    assert counts(run_sweep(experiment, workers=3, batch=40)) == expected
    assert counts(run_sweep(dataclasses.replace(experiment, seed=1))) != expected


@pytest.mark.long
@pytest.mark.parametrize("case", vectors("algorithms.json"), ids=lambda case: case["name"])
def test_counts_change_only_with_the_algorithm(case):
    """If this fails by design, raise the receiver's algorithm, and store its new counts."""
    results = run_sweep(small(**case["settings"]), workers=1)
    assert results["algorithm"][0] == case["algorithm"]
    np.testing.assert_allclose(results.by_iteration["bit_errors"], case["errors"], rtol=0.01)


def test_a_sweep_file_sets_the_termination(tmp_path):
    (tmp_path / "e.toml").write_text('code = "13,14"\ninfo_bits = 8\ntermination = "tail-biting"')
    grid = Grid(jaxeq.Experiment.from_file(tmp_path / "e.toml"))
    assert "".join(map(str, grid.code.encode([0, 0, 1, 0, 0, 1, 1, 1]))) == "0100010110011000"
    assert grid.identity()["termination"] == "tail-biting"
    assert Grid(small(termination="zero")).identity() == Grid(small()).identity()


def test_all_receivers_see_the_same_frames():
    results = run_sweep(
        small(channels="1", receivers=["bp-ep", "awgn"], ebn0=1, frames=100), workers=1
    )
    assert results["bit_errors"][0] == results["bit_errors"][1] > 0


@pytest.mark.long
def test_early_stopping_saves_iterations_and_keeps_the_errors():
    stopped, full = (
        run_sweep(small(iterations=12, ebn0=5, frames=2000, early_stop=s), workers=1)
        for s in (True, False)
    )
    assert stopped["mean_iterations"][0] < 6 and full["mean_iterations"][0] == 12
    assert abs(stopped["ber"] - full["ber"])[0] < (full["ber"] - full["ber_low"])[0] / 1.96


@pytest.mark.long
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


class Broken(jaxeq.Code):
    k = n = 8

    def encode_lanes(self, bits):
        return bits

    def decode_lanes(self, llr):
        return jaxeq.Decoded(0 * llr, llr * jnp.nan)


def test_a_nan_stops_the_sweep():
    with pytest.raises(FloatingPointError, match="NaN"):
        run_sweep(small(code=Broken(), info_bits=None, frames=4), workers=1)
