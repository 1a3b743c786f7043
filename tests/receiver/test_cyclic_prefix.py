"""Blocks with a cyclic prefix, and one circular block."""

import jax
import numpy as np
import oracles
import pytest
import scipy
from helpers import long, points_of, send, small

import jaxeq
from jaxeq import Channel, ConvolutionalCode, InputError, Link, Receiver, Uncoded, equalize
from jaxeq.simulation.experiment.grid import Grid


def drawn(shape, is_complex=True):
    taps = oracles.noise(np.random.default_rng(0), shape, is_complex)
    return taps / np.linalg.norm(taps)


def circulant(taps, size, sps=1):
    """From a block's symbols to its samples at all antennas, for taps (L, antennas, streams)."""
    padded = np.pad(taps, ((0, size * sps - len(taps)), (0, 0), (0, 0)))
    delays = (np.arange(size * sps)[:, None] - sps * np.arange(size)) % (size * sps)
    return padded[delays].swapaxes(1, 2).reshape(-1, size * taps.shape[2])


def test_each_block_follows_a_copy_of_its_end():
    options = {"preamble": [7.0], "pilots": (3, [9.0]), "interleaver": "none"}
    plain, link = (Link(Uncoded(5), **options, cyclic_prefix=x) for x in (None, (4, 2)))
    bits = np.array([0, 1, 1, 0, 1])
    np.testing.assert_array_equal(plain.transmit(bits), [7, 1, -1, -1, 9, 1, -1])
    np.testing.assert_array_equal(link.transmit(bits), [7, -1, 9, 1, -1, -1, 9, 0, 0, 1, -1, 0, 0])
    assert link.rate == plain.rate and link.noise_var(3.0, [1.0]) == plain.noise_var(3.0, [1.0])


@pytest.mark.parametrize(
    ("modulation", "shape", "sps", "is_complex"),
    [
        ("qpsk", (4, 1, 1), 1, True),
        long("bpsk", (4, 1, 1), 1, True),
        long("4pam", (7, 2, 1), 2, False),
        long("8psk", (3, 3, 2), 1, True),
    ],
)
def test_the_receiver_is_dense_algebra_on_each_circle(x64, modulation, shape, sps, is_complex):
    taps, points, (size, prefix, blocks) = (
        drawn(shape, is_complex),
        points_of(modulation),
        (7, 3, 3),
    )
    bits = size * shape[2] * (len(points).bit_length() - 1)
    options = {"interleaver": "none", "streams": shape[2], "cyclic_prefix": (size, prefix)}
    link = Link(Uncoded(blocks * bits), modulation, **options)
    channel = Channel(taps, sps=sps, streams=shape[2])
    received = list(send(link, channel, 0.2, 1))[1][..., 0]
    llr = Receiver(link, "bp-ga", iterations=1)(
        received, channel, 0.2, trace=True
    ).trace.equalizer_llr
    bodies = received[: blocks * (size + prefix) * sps].reshape(blocks, -1, shape[1])[
        :, prefix * sps :
    ]
    for body, found in zip(bodies, llr.reshape(blocks, bits), strict=True):
        given = body.ravel(), circulant(taps, size, sps), 0.2, points, np.zeros(bits)
        np.testing.assert_allclose(found, oracles.pga_on_matrix(*given, [0]), atol=1e-7)
        alone = equalize(body, channel, 0.2, method="ga", constellation=modulation, cyclic=True)
        np.testing.assert_allclose(alone, found, atol=1e-7)


def test_pga_on_a_circular_block_is_dense_algebra_for_equal_variances(x64):
    taps, random, points = drawn(4), np.random.default_rng(1), points_of("qpsk")
    received, prior = oracles.noise(random, 11, True), 1.3 * random.choice([-1, 1], 22)
    given = received, circulant(taps[:, None, None], 11), 0.3, points, prior
    expected = oracles.pga_on_matrix(*given, oracles.strongest_lags(taps, 3))
    found = equalize(received, taps, 0.3, prior, constellation="qpsk", cyclic=True)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.long
def test_iterating_on_a_circular_block_finds_more_symbols(optimized):
    random, taps = np.random.default_rng(0), jaxeq.channel_taps("proakis_b")
    signs = random.choice([-1.0, 1.0], (256, 32))
    received = scipy.linalg.circulant(np.pad(taps, (0, 253))) @ signs + 0.2 * random.normal(
        size=signs.shape
    )
    once, often = (
        (np.sign(equalize(received, taps, 0.04, cyclic=True, iterations=n)) != signs).mean(0)
        for n in (1, 8)
    )
    assert (once - often).mean() > 4 * (once - often).std() / 32**0.5


@pytest.mark.long
def test_a_channel_beyond_the_prefix_leaks_and_only_the_time_smoother_undoes_that(optimized):
    taps = np.zeros(13)
    taps[[0, 12]] = 0.8, 0.6

    def errors(prefix, smoother):
        link = Link(Uncoded(3840), "8pam", cyclic_prefix=(32, prefix))
        bits, received = send(link, taps, 1e-5, 2)
        result = Receiver(link, "bp-ga", iterations=1, smoother=smoother)(received, taps, 1e-5)
        wrong = np.asarray(result.bits != bits)
        return wrong.sum(), np.mean(abs(result.llr)[wrong] > 15) if wrong.any() else 0

    assert errors(12, None)[0] == errors(4, "time")[0] == 0
    count, share_sure = errors(4, None)
    assert count > 500 and share_sure < 0.05  # the leak is counted as noise


@pytest.mark.long
def test_a_channel_is_learned_and_the_gradient_is_right(x64):
    link, taps = (
        Link(ConvolutionalCode("5,7", 200), "qpsk", preamble=31, cyclic_prefix=(64, 4)),
        drawn(5),
    )
    bits, received = send(link, taps, 0.1, 16)
    result = Receiver(link, iterations=6)(received)
    np.testing.assert_array_equal(result.bits, bits)
    assert np.mean(abs(result.taps - taps[:, None]) ** 2) < 2 * 0.1 / 233

    @jax.jit
    def loss(step):
        llr = Receiver(link, iterations=2)(received, taps + step * taps[::-1], 2.0).llr
        return jax.nn.softplus((2 * bits - 1) * llr).mean()

    np.testing.assert_allclose(jax.grad(loss)(0.0), (loss(1e-6) - loss(-1e-6)) / 2e-6, rtol=1e-4)


def test_the_usual_smoother_is_that_of_sc_fde_for_the_receivers_that_can_use_it():
    grid = Grid(small(cyclic_prefix="32:4"))
    labels = [curve.labels for curve in grid.curves(["bp-ep", "ksep", "shortened", "map"])]
    assert [each["smoother"] for each in labels] == ["frequency", "time", "time", "time"]
    assert [each["curve"] for each in labels] == ["bp-ep", "ksep", "shortened", "map"]
    assert grid.identity() != Grid(small()).identity()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Link(Uncoded(9), cyclic_prefix=4), r"must be \(N, P\)"),
        (lambda: small(cyclic_prefix="16:256"), "the prefix of a block of 16"),
        (lambda: small(cyclic_prefix="16"), "must be N:P"),
        (lambda: Grid(small(cyclic_prefix="2:2")).curves(["bp-ep"]), "use longer blocks"),
        (lambda: equalize(np.ones(2), [1, 1, 1], 1, cyclic=True), "use longer blocks"),
        (lambda: equalize(np.ones(9), [1, 1], 1, cyclic=True, method="map"), "has no start"),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
