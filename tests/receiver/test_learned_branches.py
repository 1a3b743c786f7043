"""Learning each branch's taps, and the noise's covariance between antennas."""

import jax
import numpy as np
import oracles
import pytest
from helpers import send

from jaxeq import Channel, ConvolutionalCode, Jakes, Link, Receiver, Uncoded, steps
from jaxeq.link.channels.channel import matched_energies
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.receiver.s1_initialization.observation import Samples

FRAMES = 16


def drawn(shape, seed=0):
    taps = oracles.noise(np.random.default_rng(seed), shape, True)
    return taps / np.linalg.norm(taps)


def interfered(received, power, seed=0):
    """With a white signal from one direction, of this power on each antenna; and its covariance."""
    random, (samples, antennas, frames) = np.random.default_rng(seed), received.shape
    direction = np.sqrt(power) * np.exp(1.1j * np.arange(antennas))
    signal = oracles.noise(random, (samples, 1, frames), True)
    return received + direction[:, None] * signal, np.outer(direction, direction.conj())


@pytest.mark.long
@pytest.mark.parametrize(
    ("csi", "smoother", "sps"),
    [
        ("turbo", "time", 2),
        pytest.param("training", "time", 1),
        pytest.param("turbo", "frequency", 1),
    ],
)
def test_taps_and_covariance_are_as_close_as_the_samples_allow(csi, smoother, sps):
    link, taps = Link(ConvolutionalCode("5,7", 300), "qpsk", preamble=255), drawn((3, 3))
    noise_var = np.array([0.02, 0.05, 0.1])
    bits, received = send(link, Channel(taps, sps=sps), noise_var, FRAMES)
    received, covariance = interfered(received, 3.0)
    receiver = Receiver(link, "bp-ep", iterations=3, csi=csi, smoother=smoother)
    result = receiver(received, Channel(None, antennas=3, sps=sps))
    assert (result.bits == bits).all()

    # Seen through the true whitening, every direction must be right: the quiet ones too.
    whitening = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(noise_var)))
    symbols = link.symbols if csi == "turbo" else 255
    errors = whitening @ (np.asarray(result.taps) - taps[..., None])
    assert np.mean(abs(errors) ** 2) * symbols < 1 + 5 / np.sqrt(errors.size)
    found = whitening @ np.mean(result.noise_covariance, -1) @ whitening.conj().T
    bias = 20 / symbols  # of the taps' own error, and of the loading
    assert abs(found - np.eye(3)).max() < bias + 5 / np.sqrt(symbols * FRAMES)
    np.testing.assert_allclose(result.noise_var.T, np.diagonal(result.noise_covariance).real)


@pytest.mark.long
def test_the_tap_error_of_many_branches_is_that_of_the_matched_filter(x64):
    link = Link(Uncoded(300), "qpsk", pilots=(30, 9))
    _, received = send(link, drawn(3), 0.3, 2)
    loop = Receiver(link, "bp-ep").loop_on(ChannelResponse(3, True), estimate=True)

    @jax.jit
    def noise_vars(received):
        samples = loop.estimator.train(link, Samples(received[None], loop.channel, np.ones(2)))
        observed = loop.observe(samples)
        prior = steps.s1_initialize(observed)[1]
        beliefs = observed, prior, steps.s2_smooth(observed, prior)
        kinds = ChannelResponse(3, True), ChannelResponse(3, True, antennas=2)
        each = (loop.estimator.step_of_em(link, kind, *beliefs) for kind in kinds)
        return [step(received, samples.channel.taps[0]).noise_var for step in each]

    np.testing.assert_allclose(*noise_vars(received), rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(("smoother", "sps"), [("time", 2), ("frequency", 1)])
def test_a_signal_far_below_coloured_noise_is_learned_where_that_is_quiet(smoother, sps):
    link, taps = Link(ConvolutionalCode("5,7", 300), "qpsk", preamble=31), drawn(3)
    features = {"sps": sps, "noise_correlation": [1, 0.95, 0.82]}
    channel = Channel(taps, **features)
    noise_var = matched_energies(channel)[0] / 30
    bits, received = send(link, channel, noise_var, FRAMES)
    result = Receiver(link, iterations=5, smoother=smoother)(received, Channel(None, **features))
    assert noise_var > 2 and (result.bits == bits).all()
    spread = np.std(result.taps, 1) / np.sqrt(FRAMES)
    assert (abs(np.mean(result.taps, 1) - taps) < 5 * spread).all() and spread.max() < 0.05


@pytest.mark.long
@pytest.mark.parametrize("csi", ["training", "turbo"])
def test_fading_is_followed_beside_an_interferer(optimized, csi):
    link = Link(ConvolutionalCode("5,7", 600), "qpsk", preamble=15, pilots=(24, 12))
    count = (link.symbols - 1) * 2 + 3

    def frame(key):
        sending, *fading = jax.random.split(key, 5)
        taps = np.sqrt(1 / 4) * jax.numpy.stack([Jakes(3, 3e-4).draw(k, count) for k in fading], -1)
        return *link.send(sending, Channel(taps, sps=2), 0.02), taps

    keys = jax.random.split(jax.random.key(0), FRAMES)
    bits, received, taps = jax.device_get(jax.jit(jax.vmap(frame, 0, -1))(keys))
    receiver = Receiver(link, "bp-ep", iterations=4, csi=csi, fading=True)
    result = receiver(interfered(received, 2.5)[0], Channel(None, antennas=4, sps=2))
    assert result.taps.shape == taps.shape and (result.bits == bits).all()


@pytest.mark.long
@pytest.mark.parametrize("gain", [1e-8, 1e8])
def test_a_dead_antenna_and_a_copied_one_do_no_harm(gain):
    link = Link(ConvolutionalCode("5,7", 200), "qpsk", preamble=31)
    bits, received = send(link, drawn(3), 0.05, FRAMES)
    three = gain * np.stack([0 * received, received, received], 1)
    result = Receiver(link, iterations=3)(three, Channel(None, antennas=3))
    assert (result.bits == bits).all()
