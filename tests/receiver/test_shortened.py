"""The shortened trellis, and the EP that goes with it."""

import jax
import numpy as np
import oracles
import pytest
from helpers import DATA, points_of, send, small

import jaxeq
from jaxeq import ConvolutionalCode, InputError, Link, Receiver, equalize
from jaxeq.commands.summary import print_summary
from jaxeq.receiver.s2_smoothers.markov_chain import loading_to_definite
from jaxeq.receiver.s2_smoothers.matched_filter import Matched
from jaxeq.receiver.s3_equalizers.trellis import run_trellis
from jaxeq.simulation.experiment.grid import Grid

TAPS = jaxeq.channel_taps("proakis_c")


def band_of(matrix, width):
    """(time, width, 1), as a Matched holds it."""
    return np.stack([np.pad(np.diag(matrix, k), (0, k)) for k in range(width)], 1)[..., None]


@pytest.mark.parametrize(("modulation", "size"), [("4pam", 3), ("qpsk", 5)])
def test_a_full_chain_is_map(x64, modulation, size):
    random, points, is_complex = np.random.default_rng(0), points_of(modulation), size > 3
    case = oracles.noise(random, 7, is_complex), oracles.noise(random, 3, is_complex), 0.4
    prior = random.normal(size=10)
    llr = equalize(*case, prior, method="shortened", pga_size=size, constellation=modulation)
    np.testing.assert_allclose(llr, oracles.map_by_enumeration(*case, points, prior), atol=1e-8)


@pytest.mark.parametrize("taps", [[1, 0, 0, 0.8], [0.5, 0, 1j, 0, -0.7]])
def test_evenly_spaced_echoes_get_a_chain_that_is_map(x64, taps):
    random, taps = np.random.default_rng(5), np.array(taps)
    case = oracles.noise(random, 7 + len(taps), np.iscomplexobj(taps)), taps, 0.4
    prior = random.normal(size=8)
    expected = oracles.map_by_enumeration(*case, points_of("bpsk"), prior)
    np.testing.assert_allclose(equalize(*case, prior, method="shortened"), expected, atol=1e-8)


@pytest.mark.long
def test_lags_give_the_spacing_where_the_taps_are_traced(x64):
    link, taps = Link(ConvolutionalCode("5,7", 30)), np.array([0.5, 0, 0.7, 0, 0.5])
    _, received = send(link, taps, 0.5, 2)
    unscaled = {"equalizer_scale": 1 / (0.9 + 0.02 * np.arange(3)), "exact_sums": True}
    ours = Receiver(link, "shortened", iterations=3, lags=(0, 2, 4), **unscaled)
    expected = Receiver(link, "map", iterations=3)(received, taps, 0.5).llr
    np.testing.assert_allclose(jax.jit(ours)(received, taps, 0.5).llr, expected, atol=1e-5)
    with pytest.raises(InputError, match="evenly spaced"):
        Receiver(link, "shortened", lags=(-1, 0, 1))


def test_a_short_chain_matches_dense_algebra(x64):
    random, words = np.random.default_rng(1), 1.0 - 2 * oracles.all_messages(7)
    received, prior = random.normal(size=11), random.normal(size=7)
    matrix, mean, variance = (
        oracles.channel_matrix(TAPS, 7),
        np.tanh(prior / 2),
        np.cosh(prior / 2) ** -2,
    )
    covariance = np.linalg.inv(matrix.T @ matrix / 0.3 + np.diag(1 / variance))
    error = words - covariance @ (matrix.T @ received / 0.3 + mean / variance)

    def energy(window):
        inverse = np.linalg.inv(covariance[window, window])
        return (error[:, window] @ inverse * error[:, window]).sum(1) / 2

    score = sum(energy(slice(t + 1, t + 3)) - energy(slice(t, t + 3)) for t in range(7))
    weights = np.exp(score + ((words - mean) ** 2 / variance / 2).sum(1) + words @ prior / 2)
    expected = np.log(weights @ (words > 0) / (weights @ (words < 0))) - prior
    llr = equalize(received, TAPS, 0.3, prior, method="shortened")
    np.testing.assert_allclose(llr, expected, atol=1e-8)


def chain_of(mean, covariance, size):
    """The precision and the shift of the Markov chain that has these moments within its band."""
    precision = np.zeros_like(covariance)
    for t in range(len(mean)):
        for window, sign in ((slice(t, t + size), 1), (slice(t + 1, t + size), -1)):
            precision[window, window] += sign * np.linalg.inv(covariance[window, window])
    return precision, precision @ mean


def test_ep_on_a_chain_shorter_than_the_channel_is_the_manuals_in_dense_algebra(x64):
    """The steps of docs/shortened.md, with enumeration in place of the trellis."""
    code, damping, noise_var = ConvolutionalCode("5,7", 2), 0.6, 0.6
    words, matrix = 1.0 - 2 * oracles.all_messages(8), oracles.channel_matrix(TAPS, 8)
    received = np.random.default_rng(3).normal(size=12)
    gram, vague = matrix.T @ matrix / noise_var, np.eye(8) / 100
    precision, shift, prior_llr, expected = np.eye(8), np.zeros(8), np.zeros(8), []
    for iteration in range(4):
        covariance = np.linalg.inv(gram + precision)
        mean = covariance @ (matrix.T @ received / noise_var + shift)
        cavity = [a - b for a, b in zip(chain_of(mean, covariance, 3), (precision, shift))]
        weights = np.exp(
            words @ (cavity[1] + prior_llr / 2) - (words @ cavity[0] * words).sum(1) / 2
        )
        llr = np.log(weights @ (words > 0) / (weights @ (words < 0))) - prior_llr
        expected.append((0.9 + 0.02 * iteration) * llr)
        prior_llr = np.asarray(code.decode(expected[-1]).extrinsic)

        joint = np.cov(words.T, aweights=weights, ddof=0)
        sure = np.tanh((llr + prior_llr) / 2)
        rescaling, apart = np.sqrt((1 - sure**2) / (joint.diagonal() + 1e-5)), sure - mean
        discrete = joint * np.outer(rescaling, rescaling)
        np.fill_diagonal(discrete, 1 - sure**2)
        mixed = 0.7 * discrete + 0.3 * covariance + 0.21 * np.outer(apart, apart)
        target = chain_of(mean + 0.7 * apart, mixed + np.diag(1e-3 / (1 + gram.diagonal())), 3)
        ratio = discrete.trace() / covariance.trace()
        step = min((1 - damping) * (min(ratio / 0.003, 1) + min(ratio, 1) ** 3), 1)
        precision = precision + step * (target[0] - cavity[0] - precision)
        shift = shift + step * (target[1] - cavity[1] - shift)
        assert np.linalg.eigvalsh(gram + precision - vague)[0] > 0, "no step is halved here"

    options = {"iterations": 4, "pga_size": 3, "exact_sums": True, "damping": damping}
    receiver = Receiver(Link(code, interleaver="none"), "shortened", **options)
    found = receiver(received, TAPS, noise_var, trace=True).trace.equalizer_llr
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert abs(expected[-1] / 0.96 - expected[1] / 0.92).max() > 0.01  # so EP has moved


def test_the_trellis_gives_the_correlations_of_enumeration(x64):
    random, link = np.random.default_rng(2), Link(jaxeq.Uncoded(1), "qpsk")
    matrix = oracles.channel_matrix(oracles.noise(random, 3, True), 5)
    gram, output = matrix.conj().T @ matrix, oracles.noise(random, 5, True)
    words = points_of("qpsk")[oracles.all_messages(10).reshape(-1, 5, 2) @ [2, 1]]
    weights = np.exp((words.conj() * (output - words @ gram.T / 2)).sum(1).real)
    covariance = np.cov(words.T, aweights=weights, ddof=0)
    deviation = np.sqrt(np.diag(covariance).real)
    matched = jax.device_put(Matched(band_of(gram, 3), output[:, None]))
    flat = jax.numpy.zeros((4, 5, 1))
    found = run_trellis(matched, flat, link.constellation, correlate=True).correlation
    expected = band_of(covariance / np.outer(deviation, deviation), 3)[:, 1:]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_only_an_indefinite_matrix_is_lifted(x64):
    matrix = oracles.channel_matrix(TAPS, 30)
    for offset, is_definite in ((0.01, True), (-0.2, False)):
        gram = matrix.T @ matrix + offset * np.eye(30)
        diagonal_loading = np.asarray(loading_to_definite(jax.device_put(band_of(gram, 5))))[:, 0]
        assert (
            diagonal_loading.any() != is_definite
            and np.linalg.eigvalsh(gram + np.diag(diagonal_loading)).min() > 0
        )


def test_the_receiver_with_a_full_chain_is_map_in_every_iteration(x64):
    link, taps = Link(ConvolutionalCode("5,7", 30)), jaxeq.channel_taps("proakis_b")
    _, received = send(link, taps, 0.5, 2)
    ours, exact = (
        Receiver(link, name, iterations=4)(received, taps, 0.5, trace=True).trace.equalizer_llr
        for name in ("shortened", "map")
    )
    np.testing.assert_allclose(ours, exact, atol=1e-6)


@pytest.mark.long
def test_without_a_code_it_improves_with_iterations_and_with_the_snr():
    link = Link(jaxeq.Uncoded(256))
    receiver = Receiver(link, "shortened", iterations=10)
    for ebn0_db in (10.0, 25.0, 60.0):
        noise_var = link.noise_var(ebn0_db, TAPS)
        bits, received = send(link, TAPS, noise_var, 48)
        trace = receiver(received, TAPS, noise_var, trace=True).trace
        errors = np.asarray((trace.llr < 0) != bits).sum(1)
        gain = errors[0] - errors[-1]
        assert np.isfinite(trace.llr).all()
        assert gain.mean() > 4 * gain.std() / np.sqrt(48) if ebn0_db == 10 else not errors[-1].any()


@pytest.mark.long
def test_equalize_iterates_to_near_map_on_a_measured_fibre():
    """One pass makes several times the errors. The priors of the second half are certain."""
    taps, frames = jaxeq.read_taps(DATA / "inputs" / "fibre.txt"), 16
    bits, received = send(Link(jaxeq.Uncoded(512), interleaver=range(512)), taps, 0.02, frames)
    prior = np.where(np.arange(512)[:, None] < 256, 0, np.where(bits, -np.inf, np.inf))
    one, many = (
        ((equalize(received, taps, 0.02, prior, method="shortened", iterations=n) < 0) != bits)
        for n in (1, 12)
    )
    gain = one.sum(0) - 3 * many.sum(0)
    assert gain.mean() > 3 * gain.std() / np.sqrt(frames) and not many[270:].any()


@pytest.mark.long
def test_complex_symbols_on_real_taps_get_what_they_get_on_complex_ones():
    link = Link(ConvolutionalCode("5,7", 30), "8psk")
    _, received = send(link, TAPS, 0.05, 2)
    receiver = Receiver(link, "shortened", iterations=3, pga_size=2)
    real, whole = (receiver(received, taps, 0.05).llr for taps in (TAPS, TAPS + 0j))
    np.testing.assert_allclose(real, whole, atol=0.01)


@pytest.mark.long
def test_a_step_that_would_leave_the_belief_indefinite_is_shortened():
    """With whole steps at this level, most frames would be lost."""
    link, taps = Link(jaxeq.LDPCCode(jaxeq.regular_parity_check(768)), "64qam"), TAPS
    noise_var = link.noise_var(24.0, taps)
    bits, received = send(link, taps, noise_var, 8)
    result = Receiver(link, "shortened", iterations=4, damping=0.1)(received, taps, noise_var)
    np.testing.assert_array_equal(result.bits, bits)


@pytest.mark.long
def test_a_frame_that_is_right_stays_right():
    link = Link(jaxeq.Uncoded(256))
    noise_var = link.noise_var(20.0, TAPS)
    bits, received = send(link, TAPS, noise_var, 48)
    trace = Receiver(link, "shortened", iterations=60)(received, TAPS, noise_var, trace=True).trace
    assert not ((trace.llr[15:] < 0) != bits).any()


def test_a_full_chain_is_map_on_changing_taps(x64):
    random = np.random.default_rng(3)
    case, prior = (random.normal(size=9), random.normal(size=(9, 3)), 0.4), random.normal(size=7)
    expected = oracles.map_by_enumeration(*case, points_of("bpsk"), prior)
    np.testing.assert_allclose(equalize(*case, prior, method="shortened"), expected, atol=1e-8)


def test_it_follows_taps_that_change():
    link, random = Link(jaxeq.Uncoded(120)), np.random.default_rng(4)
    taps = TAPS * np.cos(np.arange(124)[:, None] / 40 + np.arange(5))
    bits = random.integers(2, size=120)
    received = oracles.channel_matrix(taps, 120) @ link.transmit(bits) + random.normal(0, 0.02, 124)
    result = Receiver(link, "shortened", iterations=6)(received, taps, 4e-4)
    np.testing.assert_array_equal(result.bits, bits)


@pytest.mark.long
def test_it_learns_the_channel_and_has_a_gradient(x64):
    link = Link(ConvolutionalCode("5,7", 20), preamble=15)
    bits, received = send(link, TAPS[:3], 0.6, 2)

    @jax.jit
    @jax.value_and_grad
    def loss(damping):
        llr = Receiver(link, "shortened", iterations=3, pga_size=2, damping=damping)(received).llr
        return jax.nn.softplus((2 * bits - 1) * llr).mean()

    up, down = (loss(np.array(0.7 + step))[0] for step in (1e-6, -1e-6))
    assert float(loss(np.array(0.7))[1]) == pytest.approx(float(up - down) / 2e-6, rel=1e-4) != 0


def test_its_limits_and_when_it_is_advised(capsys):
    with pytest.raises(InputError, match="at most 4"):
        equalize(np.ones(30), np.ones(9), 0.1, method="shortened", pga_size=5, constellation="8pam")
    with pytest.raises(InputError, match="give pga_size"):
        Receiver(Link(jaxeq.Uncoded(8)), "shortened", rho=0.5)
    assert Receiver(Link(jaxeq.Uncoded(8)), "shortened", iterations=1000).damping.max() < 1
    for code in ("none", "5,7"):
        grid = Grid(small(code=code))
        print_summary(grid, grid.curves(["bp-ep-pga"]), "out")
        assert ("--receivers shortened" in capsys.readouterr().out) == (code == "none")


@pytest.mark.long
def test_passes_invent_no_errors_where_the_tail_is_cut_off(optimized):
    """The last symbols stay in doubt, which must not keep the frame from coming to rest."""
    taps = np.array([0, 0, -0.02, 0.86, -0.4, -0.16, 0.05, 0.22])
    link = jaxeq.Link(jaxeq.Uncoded(640), "4pam", interleaver=range(640))
    bits, received = send(link, taps, 0.006, 256)
    options = {"pga_size": 4, "constellation": "4pam", "tail": False, "iterations": 12}
    llr = jaxeq.equalize(received[:320], taps, 0.006, method="shortened", **options)
    np.testing.assert_array_equal(llr[:560] < 0, bits[:560])


@pytest.mark.long
def test_samples_far_from_the_model_give_no_nan(optimized):
    """As when a capture's clock is lost: loud samples that lie between those of two sequences."""
    link, taps = Link(jaxeq.Uncoded(256)), 40 * np.array([0.1, 1, 1.8, 0.4, -0.4, 0.1, -0.1, 0.05])
    _, received = send(link, taps, 1.0, 32)
    late = (received + np.roll(received, 1, 0)) / 2
    receiver = Receiver(link, "shortened", iterations=6, pga_size=6, exact_sums=True)
    assert np.isfinite(receiver(late, taps, 1.0).llr).all()
