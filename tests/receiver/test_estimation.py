"""Known symbols, and the channel that is learned from them."""

import jax
import numpy as np
import oracles
import pytest
from helpers import csv_rows, points_of, send, small

import jaxeq
from jaxeq import ConvolutionalCode, InputError, Link, Receiver, run_sweep
from jaxeq.receiver.registry import METHODS, TRACKING_REVISIONS
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.decoding import simulate

TAPS = jaxeq.channel_taps("proakis_b")


def test_known_symbols_stand_where_they_should_and_cost_no_eb():
    code = jaxeq.Uncoded(7)
    link = Link(code, interleaver=range(7), preamble=[2, 3], pilots=(3, [4, 5j]))
    assert link.transmit(np.zeros(7)).tolist() == [2, 3, 1, 1, 1, 4, 5j, 1, 1, 1, 4, 5j, 1]
    assert link.noise_var(3.0, [1j]) == Link(code).noise_var(3.0, [1j])
    preamble = np.asarray(Link(code, "16qam", preamble=63).transmit(np.zeros(7))[:63])
    np.testing.assert_allclose(abs(np.fft.fft(preamble))[1:], 8, rtol=1e-5)  # maximal length


@pytest.mark.parametrize("name", ["map", "bp-pga"])
def test_pilots_are_symbols_without_variance(x64, name):
    link = Link(jaxeq.Uncoded(8), interleaver=range(8), preamble=[0.5, -2], pilots=(3, [1.5]))
    data = np.array([2, 3, 4, 6, 7, 8, 10, 11])
    _, received = send(link, TAPS, 0.3, 1)
    matrix, known = oracles.channel_matrix(TAPS, 12), np.array(link.transmit(np.zeros(8)))
    known[data] = 0
    words = 1 - 2 * oracles.all_messages(8)
    rest = received[:, 0] - matrix @ known
    score = np.exp(-((rest - words @ matrix[:, data].T) ** 2).sum(1) / 0.6)
    expected = np.log(score @ (words > 0) / (score @ (words < 0)))
    if name != "map":
        flat = np.zeros((12, 2)), np.zeros(12), np.ones(12)
        matrix *= np.isin(range(12), data)
        message = oracles.pga_messages(rest, matrix, 0.3, points_of("bpsk"), *flat, [-1, 1])[data]
        expected = message[:, 0] - message[:, 1]
    llr = Receiver(link, name, iterations=1)(received, TAPS, 0.3).llr
    np.testing.assert_allclose(llr[:, 0], expected, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(("modulation", "phase"), [("bpsk", 1), ("8psk", 1j)])
def test_an_iteration_is_a_step_of_em_in_dense_algebra(x64, modulation, phase):
    link = Link(ConvolutionalCode("5,7", 16), modulation, preamble=7, pilots=(5, 2))
    _, received = send(link, TAPS * [1, phase, 1], 0.05, 1)
    r, size = received[:, 0], link.symbols
    first, second = (
        Receiver(link, "bp-ga", iterations=1, csi=csi)(r) for csi in ("training", "turbo")
    )

    is_data, noise_var = np.asarray(link.layout.gain) != 0, float(first.noise_var)
    matrix, mean = oracles.channel_matrix(np.asarray(first.taps), size), np.array(link.layout.known)
    part, covariance = matrix[:, is_data], np.zeros((size, size), matrix.dtype)
    block = np.linalg.inv(part.conj().T @ part / noise_var + np.eye(is_data.sum()))
    covariance[np.ix_(is_data, is_data)] = block
    mean[is_data] = block @ part.conj().T @ (r - matrix @ mean) / noise_var
    spread = np.trace(matrix @ covariance @ matrix.conj().T).real
    noise_var = (np.sum(abs(r - matrix @ mean) ** 2) + spread) / len(r)
    delays, moments = (
        [np.eye(len(r), size, -d) for d in range(3)],
        covariance + np.outer(mean, mean.conj()),
    )
    gram = np.array([[np.trace(a.T @ b @ moments) for b in delays] for a in delays]) / noise_var
    error = np.linalg.inv(gram + np.eye(3) / np.mean(abs(r) ** 2))
    taps = error @ np.array([np.vdot(a @ mean, r) for a in delays]) / noise_var
    np.testing.assert_allclose(second.taps, taps, atol=1e-5)
    np.testing.assert_allclose(second.noise_var, noise_var + np.trace(error).real, rtol=1e-5)


def test_training_reaches_the_error_of_least_squares():
    link, frames = Link(jaxeq.Uncoded(8), "qpsk", preamble=63), 400
    _, received = send(link, TAPS + 0j, 0.01, frames)
    result = Receiver(link, "bp-ga", iterations=1, csi="training")(received)
    matrix = oracles.channel_matrix(np.asarray(link.layout.known[:63]), 3)[:63]
    bound = 0.01 * np.trace(np.linalg.inv(matrix.conj().T @ matrix)).real
    error = np.sum(abs(np.asarray(result.taps) - TAPS[:, None]) ** 2, 0)
    assert abs(error.mean() - bound) < 4 * error.std() / np.sqrt(frames)
    noise = np.asarray(result.noise_var)
    assert abs(noise.mean() - 0.01 - bound) < 4 * noise.std() / np.sqrt(frames)


@pytest.mark.long
def test_estimating_works_under_jit_vmap_and_grad(x64):
    link = Link(ConvolutionalCode("5,7", 24), preamble=15)
    bits, received = send(link, TAPS[:2], 0.3, 2)

    def loss(damping, r, bits):
        llr = Receiver(link, "bp-ep", iterations=2, damping=damping)(r).llr
        return jax.nn.softplus((2 * bits - 1) * llr).sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1)), (None, 1, 1)))
    direction = np.random.default_rng(0).normal(size=received.shape)
    _, (by_damping, by_samples) = both(np.array(0.3), received, bits)
    up, down = (both(np.array(0.3 + h), received + h * direction, bits)[0] for h in (1e-6, -1e-6))
    slope = by_damping + (by_samples * direction.T).sum(1)
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"modulation": "16qam", "preamble": 15, "csi_taps": 4, "ebn0": 10, "info_bits": 256},
        {"channels": "jakes:2:0.002", "pilots": "16:3", "ebn0": 5, "info_bits": 256},
    ],
    ids=["rails", "fading"],
)
def test_the_loop_improves_on_training_frame_by_frame(settings):
    grid = Grid(small(csi=["training", "turbo"], early_stop=False, **settings))
    once, turbo = (simulate(c.job, settings["ebn0"], 0, 32, 4) for c in grid.curves(["bp-ep"]))
    gain = np.log(once.tap_error / turbo.tap_error)
    assert gain.mean() > 4 * gain.std() / np.sqrt(32) and turbo.tap_error.mean() < 0.05
    assert turbo.errors[:, -1].sum() < turbo.errors[:, 0].sum()


@pytest.mark.long
def test_fading_is_followed_on_short_frames(optimized):
    short = {"info_bits": 512, "csi": "turbo", "receivers": "bp-ep", "iterations": 10, "frames": 32}
    jakes, watterson = (
        run_sweep(jaxeq.Experiment(**short, **link, ebn0=[25, 60]), workers=1)
        for link in (
            {"channels": "jakes:3:0.001", "modulation": "16qam", "pilots": "32:8"},
            {"channels": "watterson:2:1", "modulation": "qpsk", "pilots": "32:16"},
        )
    )
    assert not jakes["frame_errors"].any() and not watterson["frame_errors"].any()
    assert 10 * watterson["csi_mse"][1] < watterson["csi_mse"][0] < 10 ** (-25 / 10)
    assert set(jakes["algorithm"]) == {METHODS["bp-ep"].algorithm + TRACKING_REVISIONS}


@pytest.mark.long
def test_a_sweep_records_the_estimates_error_and_resumes_it(tmp_path):
    def sweep(frames, out):
        settings = {"receivers": "bp-ga", "preamble": 31, "ebn0": 10, "iterations": 1}
        return run_sweep(
            small(csi=["known", "training"], frames=frames, **settings), out, workers=1
        )

    sweep(40, tmp_path)
    results = sweep(200, tmp_path)
    assert results["curve"].tolist() == ["bp-ga", "bp-ga, csi=training"]
    assert csv_rows(tmp_path / "results.csv")[0]["csi_mse"] == ""
    assert results["csi_mse"][1] == pytest.approx(sweep(200, None)["csi_mse"][1], rel=1e-5)
    expected = 3 / 31 * Link(ConvolutionalCode("5,7", 64)).noise_var(10, TAPS)
    assert results["csi_mse"][1] == pytest.approx(expected, rel=4 * np.sqrt(2 / 3 / 200) + 3 / 31)


@pytest.mark.parametrize(
    ("link", "options", "arguments", "message"),
    [
        ({}, {}, (np.ones(12),), "preamble or pilots"),
        ({"preamble": 5}, {}, (np.ones(15),), "give csi_taps"),
        ({"preamble": 5}, {}, (np.ones(17), TAPS), "both taps and noise_var"),
        ({"preamble": 5}, {"csi": "turbo"}, (np.ones(17), TAPS, 0.1), "neither"),
        ({"pilots": 4}, {}, (), r"\(D, P\)"),
        ({"preamble": [1, np.nan]}, {}, (), "finite"),
    ],
)
def test_bad_input(link, options, arguments, message):
    with pytest.raises(InputError, match=message):
        Receiver(Link(jaxeq.Uncoded(10), **link), **options)(*arguments)
