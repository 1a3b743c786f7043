"""A precoder: its symbols, the joint trellis against enumeration, and an outside curve."""

import itertools

import jax
import numpy as np
import oracles
import pytest
from accelerator import on_gpu
from helpers import long, points_of, send, small
from scipy.special import logsumexp

import jaxeq
from jaxeq import ConvolutionalCode, InputError, Link, Receiver, Uncoded, steps
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.decoding import simulate


def precoded(data, coefficients, levels):
    sent = [0] * len(coefficients)
    for level in data:
        sent.append((level - np.dot(coefficients[1:], sent[: -len(coefficients) : -1])) % levels)
    return np.array(sent[len(coefficients) :])


def symbols_of(labels, modulation, coefficients):
    points = points_of(modulation)
    falling = np.sort(points)[::-1]
    data = [list(falling).index(points[label]) for label in labels]
    return falling[precoded(data, coefficients, len(points))]


@pytest.mark.parametrize(
    ("modulation", "coefficients"), [("bpsk", (1, 0, 1)), ("4pam", (1, 1)), ("8pam", (1, -2, 3))]
)
def test_the_symbols_follow_the_recursion(modulation, coefficients):
    width = len(points_of(modulation)).bit_length() - 1
    link = Link(
        Uncoded(20 * width), modulation, interleaver="none", precoder=coefficients, preamble=[3.0]
    )
    bits = np.random.default_rng(0).integers(2, size=(20, width))
    expected = symbols_of(bits @ 2 ** np.arange(width)[::-1], modulation, coefficients)
    np.testing.assert_allclose(link.transmit(bits.ravel()), [3, *expected], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "modulation", "coefficients", "taps"),
    [
        ("map", "4pam", (1, 1), [0.8, 0.6]),
        ("shortened", "bpsk", (1, 1), [0.4, 0.8, 0.4]),
        ("bp-ga", "bpsk", (1, 1, 1), [1.0]),
        long("map", "bpsk", (1, 0, 1), [0.2, 0.5, 0.7, -0.3, 0.2]),
        long("awgn", "4pam", (1, -1), [1.0]),
        long("dfe", "bpsk", (1, 1), [1.0]),
    ],
)
def test_where_nothing_is_approximate_it_is_enumeration(x64, name, modulation, coefficients, taps):
    points, random = points_of(modulation), np.random.default_rng(0)
    width = len(points).bit_length() - 1
    count = 10 // width
    link = Link(Uncoded(10), modulation, interleaver="none", precoder=coefficients)
    received, prior_llr = list(send(link, taps, 0.2, 1))[1][:, 0], random.normal(size=10)
    receiver = Receiver(link, name, iterations=1)
    state = receiver.init(received, taps, 0.2)
    _, info = receiver.step(state.replace(prior_llr=prior_llr.reshape(count, width).T[..., None]))

    words = np.array(list(itertools.product(range(len(points)), repeat=count)))
    clean = np.array(
        [np.convolve(symbols_of(word, modulation, coefficients), taps) for word in words]
    )
    score = -((received - clean) ** 2).sum(1) / 0.4
    score += oracles.log_priors(points, prior_llr)[np.arange(count), words].sum(1)
    posterior = [[logsumexp(score[column == v]) for v in range(len(points))] for column in words.T]
    expected = oracles.to_extrinsic(np.array(posterior), points, prior_llr)
    np.testing.assert_allclose(info.equalizer_llr, expected, atol=1e-5)


@pytest.mark.long
def test_windows_start_from_the_precoders_first_state():
    link, taps = Link(Uncoded(2000), precoder=(1, 1)), [0.8, 0.6]
    received = list(send(link, taps, 0.3, 16))[1]
    receiver = Receiver(link, "map", iterations=1)
    whole = receiver(received, taps, 0.3).llr[:, 0]
    np.testing.assert_allclose(receiver(received[:, 0], taps, 0.3).llr, whole, atol=0.02)
    with on_gpu():
        np.testing.assert_allclose(receiver(received[:, 0], taps, 0.3).llr, whole, atol=0.02)


@pytest.mark.long
def test_map_has_the_ber_of_itpp(optimized):
    """IT++ 4.3.1, on the joint trellis, has 0.022 with a standard error of 0.003."""
    link = {"precoder": "1,1", "info_bits": 1024, "iterations": 12, "early_stop": False}
    (curve,) = Grid(small(**link)).curves(["map"])
    rates = simulate(curve.job, 2.75, 0, 1024, 16).errors[:, -1] / 1024
    assert abs(rates.mean() - 0.022) < 3.5 * np.hypot(0.003, rates.std() / 32)


@pytest.mark.long
@pytest.mark.parametrize("name", ["map", "shortened", "bp-ep-pga"])
def test_a_channel_is_learned_and_the_gradient_is_right(x64, name):
    link = Link(ConvolutionalCode("5,7", 100), precoder=(1, 1), preamble=20)
    taps = np.array([0.7, 0.5, -0.4, 0.3])
    bits, received = send(link, taps, 0.1, 16)
    result = Receiver(link, name, iterations=12)(received)
    np.testing.assert_array_equal(result.bits, bits)
    # The chain of shortened comes to rest once it is sure, and adds little to the preamble.
    symbols = 2 * 20 if name == "shortened" else link.symbols
    assert np.mean((result.taps - taps[:, None]) ** 2) < 2 * 0.1 / symbols

    @jax.jit
    def loss(step):
        llr = Receiver(link, name, iterations=2, exact_sums=True)(received, taps + step, 1.0).llr
        return jax.nn.softplus((2 * bits - 1) * llr).mean()

    np.testing.assert_allclose(jax.grad(loss)(0.0), (loss(1e-6) - loss(-1e-6)) / 2e-6, rtol=1e-3)


@pytest.mark.long
def test_only_with_a_precoder_does_the_exit_curve_reach_one():
    def last(precoder):
        receiver = Receiver(
            Link(ConvolutionalCode("5,7", 500), precoder=precoder), "map", iterations=1
        )
        return jaxeq.exit_chart(receiver, [0.8, 0.6], 2.0, frames=16, points=3).equalizer[-1]

    assert last(None) < 0.8 and last((1, 1)) > 0.98


PRECODED = Link(Uncoded(8), precoder=(1, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Link(Uncoded(8), precoder=(0, 1)), "from a first 1"),
        (lambda: Link(Uncoded(8), precoder=(1, 0.5)), "coefficient"),
        (lambda: Link(Uncoded(8), precoder=(1, 1, 0)), "must not be 0"),
        (lambda: Link(Uncoded(8), "8pam", precoder=(1, 1, 1, 1, 1)), "use a shorter one"),
        (lambda: Link(Uncoded(8), precoder=(1, 1), cyclic_prefix=(4, 0)), "ties neighbouring"),
        (lambda: Grid(small(precoder="1,1", rare=True)).curves(["map"]), "one bit changes all"),
        (
            lambda: Receiver(PRECODED, "shortened", lags=(0, 2))(np.ones(10), [1, 0, 1], 1),
            "neighbours",
        ),
        (
            lambda: steps.s4_decode(
                steps.observe(np.ones(8), [1.0], 1),
                *map(jax.numpy.ones, ((2, 8, 1), (1, 8, 1))),
                PRECODED,
            ),
            "know no precoder",
        ),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
