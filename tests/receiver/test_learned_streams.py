"""Learning all paths of several streams."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy
from accelerator import on_gpu
from helpers import long, send

import jaxeq
from jaxeq import Channel, ConvolutionalCode, InputError, Link, Receiver, Uncoded
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.receiver.estimation.sparse import SparseChannelEstimator
from jaxeq.receiver.estimation.statistics import normal_equations

RANDOM = np.random.default_rng(0)


def regressors(symbols, streams, length):
    """Column l × streams + s has the symbols of stream s, delayed by l."""
    each = [oracles.channel_matrix(symbols[s::streams], length) for s in range(streams)]
    return np.stack(each, -1).reshape(len(each[0]), -1)


@pytest.mark.parametrize("streams", [2, 3, 32])
def test_the_usual_known_symbols_are_orthogonal_between_the_streams(streams):
    link = Link(Uncoded(64 * streams), "qpsk", streams=streams, preamble=32, pilots=(8, 16))
    sent = np.asarray(link.transmit(np.zeros(link.code.k, int))).reshape(link.periods, streams)
    pilots = sent[32:].reshape(4, 24, streams)[:, 8:].reshape(-1, streams)
    for known in (sent[:32], pilots):
        np.testing.assert_allclose(known.conj().T @ known / len(known), np.eye(streams), atol=1e-5)


@pytest.mark.parametrize("streams", [2, 3, 4, 8, long(16)])
def test_twice_as_many_usual_symbols_as_taps_lose_little_against_orthogonal_ones(streams):
    for length in (1, 2, 3, 4):
        for count in (2 * length * streams + extra for extra in (0, 1, 7)):
            link = Link(Uncoded(streams), streams=streams, preamble=count)
            matrix = regressors(link.layout.known, streams, length)[:count]
            assert np.linalg.inv(matrix.T @ matrix / count).diagonal().mean() < 3


def test_known_symbols_that_are_much_alike_get_a_warning():
    link = Link(Uncoded(20), streams=2, preamble=RANDOM.normal(size=(64, 2)) @ [[1, 1], [0, 0.1]])
    with pytest.warns(UserWarning, match="hardly tell the streams apart"):
        Receiver(link).loop_on(ChannelResponse(3, False, streams=2), estimate=True)


def test_known_symbols_of_ones_own_have_a_column_for_each_stream():
    preamble, pilots = np.array([[1, 2], [3, 4], [5, 6.0]]), np.array([[7, 8.0]])
    link = Link(Uncoded(8), streams=2, preamble=preamble, pilots=(2, pilots))
    expected = [1, 2, 3, 4, 5, 6, 1, 1, 1, 1, 7, 8, 1, 1, 1, 1, 7, 8]
    np.testing.assert_array_equal(link.transmit(np.zeros(8, int)), expected)


@pytest.mark.parametrize("device", [jax.default_matmul_precision, long(lambda _: on_gpu())])
def test_the_normal_equations_are_dense_algebra(x64, device):
    mean, weights = oracles.noise(RANDOM, 3 * 30, True), RANDOM.uniform(size=31)
    received, variance = oracles.noise(RANDOM, 31, True), RANDOM.uniform(size=90)
    band = np.pad(variance[:, None], ((0, 0), (0, 5)))
    given = (x[..., None] for x in (received, weights, mean, band))
    with device("highest"):
        gram, output = jax.jit(lambda *x: normal_equations(*x, 6, 31, 3))(*given)
    matrix = regressors(mean, 3, 2)
    expected = matrix.conj().T * weights @ matrix + np.diag(weights @ regressors(variance, 3, 2))
    np.testing.assert_allclose(gram[0, ..., 0], expected, atol=1e-9)
    np.testing.assert_allclose(output[0, :, 0], matrix.conj().T @ (weights * received), atol=1e-9)


def test_the_sparse_estimator_solves_them_under_its_powers(x64):
    class Given(SparseChannelEstimator):
        def tap_powers(self, measured, error):
            return jnp.full(10, 0.1)

    mean, samples = oracles.noise(RANDOM, 2 * 60, True), oracles.noise(RANDOM, 64, True)
    covariance = np.zeros((5, 2, 2), complex)
    covariance[0], covariance[1, 0, 1] = [[30, 9j], [-9j, 20]], 5 + 4j
    inputs = samples, np.ones(64), mean, covariance, np.zeros(10, complex), np.ones(())
    fit = jax.jit(lambda *x: Given(5, True, True, False, 0, 2)._fit_belief(0.0, *x))(*inputs)
    later = np.kron(np.eye(5, k=-1), covariance[1].conj())
    uncertainty = np.kron(np.eye(5), covariance[0].conj()) + later + later.conj().T
    matrix = regressors(mean, 2, 5)
    gram = matrix.conj().T @ matrix + uncertainty + fit.noise_var / 0.1 * np.eye(10)
    np.testing.assert_allclose(
        fit.taps[0], np.linalg.solve(gram, matrix.conj().T @ samples), atol=1e-3
    )


@pytest.mark.parametrize(
    ("csi", "smoother", "features"),
    [
        ("turbo", "time", {}),
        long("training", "time", {}),
        long("training", "frequency", {}),
        long("turbo", "frequency", {}),
        long("turbo", "time", {"sps": 2, "noise_correlation": [1, 0.3]}),
    ],
)
def test_the_error_of_the_taps_is_that_of_least_squares(fast_if_long, csi, smoother, features):
    link = Link(ConvolutionalCode("5,7", 400), "qpsk", streams=2, preamble=63)
    taps = oracles.noise(np.random.default_rng(1), (4, 3, 2), True)
    taps *= 2**0.5 / np.linalg.norm(taps)
    bits, received = send(link, Channel(taps, streams=2, **features), 0.05, 16)
    receiver = Receiver(link, "bp-ep", iterations=6, csi=csi, smoother=smoother)
    result = receiver(received, Channel(None, antennas=3, **features))
    np.testing.assert_array_equal(result.bits, bits)
    error = np.mean(abs(result.taps - taps[..., None]) ** 2)
    least = 0.05 / (link.periods if csi == "turbo" else 63)
    # 384 squares have a standard error of 5%. Unknown data and the filter's tail add some more.
    assert 0.75 * least < error < 1.5 * least
    np.testing.assert_allclose(result.noise_var.mean(), 0.05, rtol=0.25)


@pytest.mark.long
def test_two_streams_are_learned_on_one_antenna_and_the_estimate_is_a_channel(optimized):
    link = Link(ConvolutionalCode("23,35", 300), streams=2, preamble=40)
    taps = np.array([[0.8, 0.3], [0.5, -0.6], [0.3, 0.7]])[:, None]
    bits, received = send(link, Channel(taps, streams=2), 0.02, 2)
    result = Receiver(link, iterations=10)(received[:, 0])
    np.testing.assert_array_equal(result.bits, bits)
    np.testing.assert_allclose(result.taps, np.stack([taps] * 2, -1), atol=0.04)
    again = Receiver(link, iterations=10)(received, Channel(result.taps, streams=2), 0.02)
    np.testing.assert_array_equal(again.bits, bits)


@pytest.mark.long
@pytest.mark.parametrize("csi", ["training", "turbo"])
def test_fading_is_followed_on_every_path(optimized, csi):
    link = Link(ConvolutionalCode("23,35", 2000), "qpsk", streams=2, preamble=16, pilots=(24, 12))
    rows, keys = link.periods + 1, jax.random.split(jax.random.key(0), 6)
    taps = jax.vmap(lambda key: jaxeq.Jakes(2, 1e-3).draw(key, rows), 0, -1)(keys) / 3**0.5
    taps = taps.reshape(rows, 2, 3, 2)
    bits, received = link.send(jax.random.key(1), Channel(taps, streams=2), 0.01)
    result = Receiver(link, iterations=5, csi=csi, fading=True)(received, Channel(None, antennas=3))
    np.testing.assert_array_equal(result.bits, bits)
    error, change = (np.mean(abs(x - taps) ** 2, 0) for x in (result.taps, taps.mean(0)))
    assert (error < change / 10).all()


@pytest.mark.parametrize(
    ("preamble", "message"),
    [
        (6, r"estimating 6 \(3 for each of 2 streams\) taps takes more .* 6 a stream"),
        (np.outer(np.arange(1, 9), [1, -1]), "cannot tell the streams apart"),
        (scipy.linalg.toeplitz(RANDOM.normal(size=20), [0, 0]), "cannot tell the streams apart"),
    ],
)
def test_known_symbols_that_cannot_teach_are_refused(preamble, message):
    link = Link(Uncoded(20), streams=2, preamble=preamble)
    with pytest.raises(InputError, match=message):
        Receiver(link)(np.ones(link.periods + 2))
