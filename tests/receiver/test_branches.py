"""Antennas, several samples a symbol and coloured noise, on channels that are known."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.signal
from combinations import Own
from helpers import long, points_of, send, small
from scipy.special import comb

import jaxeq
from jaxeq import Channel, ConvolutionalCode, InputError, Link, Receiver, Uncoded, equalize
from jaxeq.checks import InputWarning

WHITE, MILD, TURNING, SEVERE = [1.0], [1, 0.6], [1, 0.5j, -0.1, 0.1 + 0.1j], [1, 0.95, 0.82]


def drawn(shape, is_complex, seed=0):
    taps = oracles.noise(np.random.default_rng(seed), shape, is_complex)
    return taps / np.linalg.norm(taps.reshape(-1, *taps.shape[-2:])[0])


def problem(modulation, is_complex, shape, sps, correlation, symbols, tail=True, noise=0.3):
    """The arguments of `equalize`, and those of an oracle."""
    random, points, taps = np.random.default_rng(1), points_of(modulation), drawn(shape, is_complex)
    link = Link(Uncoded(symbols * (len(points).bit_length() - 1)), modulation)
    noise_var = noise * np.geomspace(1, 3, shape[-1])
    channel = Channel(taps, sps=sps, noise_correlation=correlation)
    received = list(send(link, channel, noise_var, 1))[1][..., 0]
    received = received if tail else received[: symbols * sps]
    prior = random.normal(size=link.code.n)
    white = oracles.white_model(received, taps, sps, correlation, noise_var, symbols)
    return (received, channel, noise_var, prior), (*white, 1.0, points, prior)


@pytest.mark.parametrize(
    ("modulation", "is_complex", "shape", "sps", "correlation", "symbols", "tail"),
    [
        ("qpsk", True, (5, 2), 2, TURNING, 5, True),
        ("bpsk", False, (3, 3), 1, MILD, 8, False),
        long("bpsk", True, (3, 4), 1, WHITE, 8, True),
        long("qpsk", False, (7, 1), 3, WHITE, 5, True),
        long("4pam", False, (2, 2), 3, SEVERE, 5, True),
        long("16qam", False, (4, 2), 2, MILD, 3, False),
        long("bpsk", True, (18, 4, 2), 2, MILD, 8, True),  # a row of taps for each sample
        long("bpsk", False, (20, 32), 16, WHITE, 6, True),
    ],
)
def test_map_is_enumeration_and_pga_is_dense_algebra(
    x64, modulation, is_complex, shape, sps, correlation, symbols, tail
):
    ours, theirs = problem(modulation, is_complex, shape, sps, correlation, symbols, tail)
    options = {"constellation": modulation, "tail": tail}
    exact = oracles.map_on_matrix(*theirs)
    np.testing.assert_allclose(equalize(*ours, method="map", **options), exact, atol=1e-7)
    if modulation not in ("qpsk", "16qam") or is_complex:  # two rails have a variance each
        linear = oracles.pga_on_matrix(*theirs, [0])
        np.testing.assert_allclose(equalize(*ours, method="ga", **options), linear, atol=1e-7)


@pytest.mark.long
def test_pga_takes_the_strongest_lags_of_all_antennas_together(x64):
    """Each antenna's strongest lag is 1, but those cancel."""
    taps = np.array([[1, 1], [0.8, -0.8], [0.3, 0.3]])
    received, prior = (np.random.default_rng(0).normal(size=shape) for shape in ((14, 2), 12))
    white = oracles.white_model(received, taps, 1, WHITE, 0.5, 12)
    expected = oracles.pga_on_matrix(*white, 1.0, points_of("bpsk"), prior, [0, -2, 2])
    for call in (equalize, jax.jit(equalize)):
        np.testing.assert_allclose(call(received, Channel(taps), 0.5, prior), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("sps", "correlation", "is_complex"),
    [(2, MILD, True), long(1, WHITE, False), long(3, TURNING, True), long(1, SEVERE, False)],
)
def test_the_frequency_smoother_is_dense_algebra_away_from_the_ends(
    x64, sps, correlation, is_complex
):
    modulation = "8psk" if is_complex else "bpsk"
    ours, theirs = problem(modulation, is_complex, (5, 2), sps, correlation, 60, noise=1.0)
    expected = oracles.pga_on_matrix(*theirs[:-1], 0 * theirs[-1], [0])  # equal variances
    found = equalize(*ours[:3], method="ga", constellation=modulation, smoother="frequency")
    middle = slice(len(found) * 2 // 5, len(found) * 3 // 5)
    np.testing.assert_allclose(found[middle], expected[middle], atol=0.01 * abs(expected).mean())


@pytest.mark.long
def test_the_frequency_smoother_is_not_too_sure_at_the_ends_of_coloured_noise():
    """E[exp(−LLR / 2)] is least for true LLRs, and blows up for those that are too sure."""
    link = Link(Uncoded(100), interleaver=range(100))
    channel = Channel([0.8, -0.6], noise_correlation=SEVERE)
    bits, received = send(link, channel, 30.0, 2048)
    llr = (1 - 2 * bits) * equalize(
        received, channel, 30.0, np.zeros(100), method="ga", smoother="frequency"
    )
    assert np.exp(-np.asarray(llr) / 2).mean(1).max() < 1


def test_send_is_upfirdn_in_noise_of_the_given_correlation_from_the_first_sample_on():
    link, taps, frames = Link(Uncoded(8), "qpsk"), drawn((5, 2), True), 20_000
    channel = Channel(taps, sps=3, noise_correlation=TURNING)
    bits, received = send(link, channel, np.array([0.5, 2]), frames)
    symbols = np.asarray(link.transmit(bits))
    clean = np.stack([scipy.signal.upfirdn(h, symbols, 3, axis=0) for h in taps.T], 1)
    unit = np.stack(
        [
            oracles.white_model(np.eye(len(clean))[:, [i]], taps, 3, TURNING, 1, 4)[0]
            for i in range(len(clean))
        ],
        1,
    )
    white = np.concatenate(
        [unit @ (received - clean)[:, a] / v**0.5 for a, v in enumerate((0.5, 2))]
    )
    error = white @ white.conj().T / frames - np.eye(len(white))
    assert abs(error).max() < 5 / np.sqrt(frames)


def test_a_channel_without_features_is_its_taps():
    link, taps = Link(ConvolutionalCode("5,7", 30)), jaxeq.channel_taps("proakis_b")
    (_, plain), (_, wrapped) = (send(link, h, 0.5, 2) for h in (taps, Channel(taps[:, None])))
    np.testing.assert_array_equal(wrapped[:, 0], plain)
    expected = equalize(plain, taps, 0.5)
    np.testing.assert_array_equal(equalize(plain, Channel(taps), 0.5), expected)
    np.testing.assert_array_equal(equalize(wrapped, Channel(taps[:, None]), 0.5), expected)


@pytest.mark.long
def test_vmap_and_grad_work_through_a_channel(x64):
    link = Link(ConvolutionalCode("5,7", 20), "qpsk")
    receiver, keys = Receiver(link, iterations=2), jax.random.split(jax.random.key(0), 3)
    taps, ratios = drawn((3, 5, 2), True), np.array([0.1, 0.4, -0.3])

    def make(taps, ratio):
        return Channel(taps, sps=2, noise_correlation=jnp.array([1, ratio]))

    def loss(channel, noise_var, key):
        bits, received = link.send(key, channel, noise_var)
        return jax.nn.softplus((2 * bits - 1) * receiver(received, channel, noise_var).llr).mean()

    noise_var, channels = np.array([0.8, 1.5]), jax.vmap(make)(taps, ratios)
    alone = jax.jit(loss)
    together = jax.jit(jax.vmap(loss, (0, None, 0)))(channels, noise_var, keys)
    each = [alone(make(h, r), noise_var, key) for h, r, key in zip(taps, ratios, keys)]
    np.testing.assert_allclose(together, each, rtol=1e-6)

    slope, by_noise = jax.jit(jax.grad(loss, (0, 1)))(make(taps[0], 0.1), noise_var, keys[0])
    step = taps[1]
    ends = [alone(make(taps[0] + e * step, 0.1 + e), noise_var + e, keys[0]) for e in (1e-6, -1e-6)]
    along = (slope.taps * step).real.sum() + slope.noise_correlation[1] + by_noise.sum()
    np.testing.assert_allclose(along, (ends[0] - ends[1]) / 2e-6, rtol=1e-4)

    # Channels that are stacked on their last axis are frames, and never antennas.
    stacked = jax.vmap(make, out_axes=-1)(taps[:, :, 0], ratios)
    received = jax.vmap(link.send, (0, -1, None), -1)(keys, stacked, 1.0)[1]
    last = receiver(received[:, 2], make(taps[2, :, 0], ratios[2]), 1.0).llr
    np.testing.assert_allclose(receiver(received, stacked, 1.0).llr[:, 2], last, rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("antennas", [2, pytest.param(1), pytest.param(4)])
def test_flat_fading_has_the_error_rate_of_maximal_ratio_combining(antennas):
    experiment = small(
        channels="rayleigh:1", antennas=antennas, code="none", info_bits=16, receivers="map"
    )
    results = jaxeq.run_sweep(
        jaxeq.Experiment(**vars(experiment) | {"ebn0": 4, "frames": 8000, "iterations": 1})
    )
    each = 10**0.4 / antennas
    mu = np.sqrt(each / (1 + each))
    terms = (comb(antennas - 1 + k, k) * ((1 + mu) / 2) ** k for k in range(antennas))
    expected = ((1 - mu) / 2) ** antennas * sum(terms)
    standard_error = (results["ber_high"][0] - results["ber_low"][0]) / 3.92
    assert abs(results["ber"][0] - expected) < 4 * standard_error < 0.2 * expected


class ReadsSamples(Own):
    def message(self, observed, prior, log_prior, belief):
        return observed.points[:, None, None] * observed.received[: log_prior.shape[1]]


class Combines(Own):
    def message(self, observed, prior, log_prior, belief):
        received, taps = observed.branches
        matched = (taps[:, :, 0] * received).sum(0) / observed.noise_var
        return observed.points[:, None, None] * matched


def test_a_users_equalizer_reads_branches_or_is_told_to():
    received, gains, noise_var = drawn((9, 2), False), np.array([[0.6, -0.8]]), np.array([1, 4])
    llr = equalize(received, Channel(gains), noise_var, method=Combines())
    np.testing.assert_allclose(llr, 2 * received @ (gains[0] / noise_var), rtol=1e-5)
    with pytest.raises(InputError, match=r"read observed\.branches"):
        equalize(received, Channel(gains), noise_var, method=ReadsSamples())


TWO, SAMPLES = Channel(np.ones((3, 2))), np.ones((12, 2))
RECEIVER = Receiver(Link(Uncoded(10)), iterations=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Channel(np.ones((2, 40))), "40 antennas"),
        (lambda: Channel([1], sps=17), "sps must be"),
        (lambda: Channel([1, 2], antennas=2), "a column for each"),
        (lambda: Channel([[1, np.nan]]), "NaN"),
        (lambda: Channel([1], noise_correlation=[1, 0.9, 0.1]), "no noise has"),
        (lambda: Channel([1], noise_correlation=[1, 1]), "predict it exactly"),
        (lambda: Channel([1], noise_correlation=[0, 1]), "start with the 1"),
        (lambda: Channel([1], noise_correlation=0.5), "one list"),
        (lambda: RECEIVER(SAMPLES[:, 0], TWO, 1), r"must be \(samples, 2"),
        (lambda: RECEIVER(SAMPLES.T, TWO, 1), r"must be \(samples, 2"),
        (lambda: RECEIVER(np.ones((12, 2, 5)), TWO, np.ones(5)), "that of the 2 antennas"),
        (lambda: RECEIVER(np.ones(21), np.ones(3), 1), r"Channel\(taps, sps=2\)"),
        (lambda: RECEIVER(SAMPLES, Channel(jaxeq.Rayleigh(3)), 1), "draw one frame's taps"),
        (lambda: RECEIVER(SAMPLES, Channel(None), 1), "both taps and noise_var"),
        (lambda: equalize(np.ones(20), Channel(np.ones(3), sps=2), 1), "tail=False"),
        (lambda: equalize(np.ones(21), np.ones(3), 1, np.zeros(10)), "sps=2"),
        (lambda: RECEIVER.link.send(jax.random.key(0), TWO, np.ones(3)), "each of the 2 antennas"),
        (lambda: jaxeq.exit_chart(RECEIVER, np.ones((3, 2)), 3), r"jaxeq\.Channel\(taps\)"),
    ],
)
def test_what_cannot_be_right_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_fading_draw_without_the_axis_of_antennas_gets_a_warning():
    with pytest.warns(InputWarning, match="add the axis of antennas"):
        jax.eval_shape(
            lambda key: RECEIVER.link.send(key, Channel(SAMPLES[1:]), 1), jax.random.key(0)
        )


def test_a_covariance_is_scaled_to_a_correlation_with_a_warning():
    with pytest.warns(InputWarning, match="read as lag 0"):
        assert Channel([1], noise_correlation=[4, 2]).noise_correlation.tolist() == [1, 0.5]
