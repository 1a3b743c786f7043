"""Several streams on channels that are known: dense algebra, enumeration, and their laws."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy
from accelerator import on_gpu
from combinations import Own
from helpers import long, points_of, send

import jaxeq
from jaxeq import Channel, ConvolutionalCode, InputError, Link, Receiver, Uncoded, equalize, steps
from jaxeq.link.channels.channel import response_of
from jaxeq.numerics.fourier import FFTGrid
from jaxeq.receiver.messages import Gaussian

WHITE, MILD = [1.0], [1, 0.6]


def drawn(shape, is_complex=True, seed=0):
    """Taps in which a stream has unit mean energy."""
    taps = oracles.noise(np.random.default_rng(seed), shape, is_complex)
    return taps / np.sqrt(np.mean(abs(taps) ** 2) * shape[-3] * shape[-2])


def problem(modulation, taps, periods, sps=1, correlation=WHITE, tail=True, noise=0.3):
    """The arguments of `equalize`, and those of an oracle."""
    points, streams = points_of(modulation), taps.shape[-1]
    bits = periods * streams * (len(points).bit_length() - 1)
    link = Link(Uncoded(bits), modulation, streams=streams)
    channel = Channel(taps, sps=sps, noise_correlation=correlation, streams=streams)
    received = list(send(link, channel, noise, 1))[1][..., 0]
    received = received if tail else received[: periods * sps]
    prior = np.random.default_rng(1).normal(size=bits)
    white = oracles.white_streams(received, taps, sps, correlation, noise, periods)
    return (received, channel, noise, prior), (*white, 1.0, points, prior)


@pytest.mark.parametrize("shape", [(3, 2, 3), long((17, 3, 2, 3)), long((200, 1, 2))])
def test_send_deals_the_symbols_out_in_turn(x64, shape):
    taps, streams = drawn(shape), shape[-1]
    link = Link(Uncoded(2 * 8 * streams - 3), "qpsk", streams=streams)
    assert (link.periods, link.symbols) == (
        8,
        8 * streams,
    ) and link.rate == link.code.k / 8 / streams
    bits, received = link.send(jax.random.key(0), Channel(taps, sps=2, streams=streams), 0.0)
    samples, matrix = oracles.white_streams(np.asarray(received), taps, 2, WHITE, 1, 8)
    np.testing.assert_allclose(samples, matrix @ link.transmit(bits), atol=1e-12)


@pytest.mark.parametrize(
    ("modulation", "is_complex", "shape", "periods", "sps", "correlation", "tail"),
    [
        ("qpsk", True, (2, 2, 2), 3, 1, WHITE, True),
        ("bpsk", False, (3, 1, 2), 5, 2, MILD, False),
        long("bpsk", True, (1, 2, 5), 2, 1, WHITE, True),
        long("16qam", True, (1, 3, 3), 1, 1, WHITE, True),
        long("4pam", False, (3, 2, 2), 3, 3, MILD, True),
        long("bpsk", True, (9, 3, 2, 3), 4, 2, MILD, True),  # a row of taps for each sample
    ],
)
def test_map_is_enumeration_and_the_smoother_is_dense_algebra(
    x64, modulation, is_complex, shape, periods, sps, correlation, tail
):
    ours, theirs = problem(modulation, drawn(shape, is_complex), periods, sps, correlation, tail)
    options = {"constellation": modulation, "tail": tail}
    exact, linear = oracles.map_on_matrix(*theirs), oracles.pga_on_matrix(*theirs, [0])
    np.testing.assert_allclose(equalize(*ours, method="map", **options), exact, atol=1e-7)
    np.testing.assert_allclose(equalize(*ours, method="ga", **options), linear, atol=1e-7)


@pytest.mark.parametrize(
    ("modulation", "shape", "rule", "call"),
    [
        ("qpsk", (2, 2, 3), {"pga_size": 3}, "plain"),
        long("qpsk", (3, 3, 2), {"pga_size": 4}, "jit"),
        long("16qam", (1, 4, 4), {"pga_size": 2}, "accelerator"),
        long("8psk", (2, 4, 3), {"rho": 0.33}, "plain"),
        long("qpsk", (2, 4, 3), {"rho": 0.33}, "jit"),
    ],
)
def test_each_stream_has_its_own_strongest_interferers(x64, modulation, shape, rule, call):
    taps = drawn(shape) * np.geomspace(1, 3, shape[-1])
    ours, theirs = problem(modulation, taps, 7)
    sets = oracles.strongest_interferers(taps, rule.get("pga_size"), rule.get("rho"))
    assert len(set(map(tuple, sets))) > 1 and ("rho" not in rule or len(set(map(len, sets))) > 1)

    equalized = functools.partial(equalize, constellation=modulation, **rule)
    with on_gpu() if call == "accelerator" else contextlib.nullcontext():
        llr = (jax.jit(equalized) if call == "jit" else equalized)(*ours)
    np.testing.assert_allclose(llr, oracles.pga_on_matrix(*theirs, sets), atol=1e-7)


@pytest.mark.parametrize(
    ("modulation", "shape", "is_complex"),
    [("qpsk", (3, 2, 3), True), long("4pam", (4, 3, 2), False), long("8psk", (1, 3, 4), False)],
)
def test_pga_on_the_frequency_smoother_is_dense_algebra_on_the_circle(
    x64, modulation, shape, is_complex
):
    taps, periods, (length, _, streams) = drawn(shape, is_complex), 9, shape
    ours, (_, _, _, points, prior_llr) = problem(modulation, taps, periods)
    size = FFTGrid.around(periods + length - 1, True).size
    padded = np.pad(taps, ((0, size - length), (0, 0), (0, 0)))
    circulants = padded[(np.arange(size)[:, None] - np.arange(size)) % size]
    matrix = circulants.swapaxes(1, 2).reshape(-1, size * streams)
    received = np.pad(ours[0], ((0, size - len(ours[0])), (0, 0))).ravel()

    prior, symbols = oracles.log_priors(points, prior_llr), periods * streams
    mean, variance = oracles.moments(prior, points)
    zeros, pooled = size * streams - symbols, np.tile(variance.reshape(-1, streams).mean(0), size)
    priors, sets = (np.pad(prior, ((0, zeros), (0, 0))), np.pad(mean, (0, zeros)), pooled), []
    for n in range(symbols):  # the zeros after the frame stay Gaussian
        lags = oracles.strongest_interferers(taps, 3)[n % streams]
        sets.append([lag for lag in lags if n + lag < symbols])
    messages = oracles.pga_messages(received, matrix, 0.3, points, *priors, sets)[:symbols]
    llr = equalize(*ours, constellation=modulation, smoother="frequency", pga_size=3)
    np.testing.assert_allclose(
        llr, oracles.to_extrinsic(messages + prior, points, prior_llr), atol=1e-7
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "iterations", "correlation", "tail"),
    [("ga", 1, MILD, True), ("pga", 1, WHITE, False), ("shortened", 1, WHITE, True)],
)
def test_the_smoothers_agree_away_from_the_ends_under_equal_priors(
    x64, method, iterations, correlation, tail
):
    ours, _ = problem("qpsk", drawn((2, 2, 3)), 200, 1, correlation, tail, noise=1.0)
    options = {"method": method, "iterations": iterations, "constellation": "qpsk", "tail": tail}
    exact, fast = (equalize(*ours[:3], smoother=x, **options) for x in ("time", "frequency"))
    np.testing.assert_allclose(fast[480:720], exact[480:720], atol=0.01 * abs(exact).mean())


@pytest.mark.parametrize("method", ["shortened", long("pga")])
def test_a_set_that_holds_all_interference_is_map(x64, method):
    ours, theirs = problem("qpsk", drawn((1, 2, 3)), 2)
    llr = equalize(*ours, method=method, constellation="qpsk", pga_size=3)
    np.testing.assert_allclose(llr, oracles.map_on_matrix(*theirs), atol=1e-6)


def test_on_a_flat_channel_the_filters_are_the_mmse_and_decision_feedback_detectors(x64):
    taps, points = drawn((1, 4, 3)), points_of("qpsk")
    ours, theirs = problem("qpsk", taps, 40)
    linear = oracles.pga_on_matrix(*theirs[:-1], 0 * theirs[-1], [0])
    np.testing.assert_allclose(
        equalize(*ours, method="ffe", constellation="qpsk"), linear, atol=1e-7
    )

    left, llr = ours[0].T, []
    for stream, own in enumerate(taps[0].T):  # each cancels the decisions before it
        later = taps[0, :, stream + 1 :]
        output = np.linalg.solve(0.3 * np.eye(4) + later @ later.conj().T, own).conj() @ left
        llr.append(np.stack([output.real, output.imag], 1) * 4 * points[0].real)
        left = left - own[:, None] * (np.sign(output.real) + 1j * np.sign(output.imag)) / 2**0.5
    found = equalize(*ours, method="dfe", constellation="qpsk")
    np.testing.assert_allclose(found, np.stack(llr, 1).ravel(), atol=1e-7)


@pytest.mark.long
def test_with_isi_a_long_ffe_is_the_smoother_and_the_dfe_is_better(x64):
    ours, _ = problem("qpsk", drawn((3, 3, 2)), 200, noise=0.02)
    linear, ffe, dfe, exact = (
        np.asarray(equalize(*ours[:3], method=method, constellation="qpsk"))[200:600]
        for method in ("ga", "ffe:41", "dfe", "map")
    )
    np.testing.assert_allclose(ffe, linear, atol=1e-3 * abs(linear).mean())
    assert (np.sign(dfe) == np.sign(exact)).all() and abs(dfe).mean() > abs(linear).mean()


class Matched(jaxeq.Equalizer):
    """A user's equalizer for one stream, which solves the whole frame from its branches."""

    def message(self, observed, prior, log_prior, belief):
        received, taps = (x[..., 0] for x in observed.branches)
        symbols, (_, samples, length) = len(prior.mean), taps.shape
        matrix = sum(taps[..., [k]] * np.eye(samples, symbols, -k) for k in range(length))
        output = jnp.einsum("bn,bnt->t", received, matrix)
        return observed.points[:, None, None] * output[:, None] / 2 / observed.noise_var


def test_a_users_equalizer_sees_one_stream_with_the_same_likelihood(x64):
    ours, (samples, matrix, *_) = problem("bpsk", drawn((3, 2, 3), False), 5)
    np.testing.assert_allclose(equalize(*ours, method=Matched()), samples @ matrix, atol=1e-9)


RECEIVERS = [
    ("bp-ep-pga", "time"),
    *(long(name, "time") for name in ("bp-ga", "bp-ep", "bp-pga", "ksep", "map", "ffe", "own")),
    *(long(name, "frequency") for name in ("bp-ep", "bp-ep-pga")),
]


def equalizer_llr(link, name, smoother, *given):
    receiver = Receiver(link, Own() if name == "own" else name, iterations=3, smoother=smoother)
    return np.asarray(receiver(*given, trace=True).trace.equalizer_llr)


@pytest.mark.parametrize(
    ("name", "smoother"),
    [*RECEIVERS, long("dfe", "time"), long("shortened", "time"), long("shortened", "frequency")],
)
def test_law_mixing_the_antennas_by_a_unitary_matrix_changes_nothing(x64, name, smoother):
    link, taps = Link(ConvolutionalCode("5,7", 58), "qpsk", streams=2), drawn((2, 3, 2))
    unitary = scipy.stats.unitary_group.rvs(3, random_state=0)
    _, received = send(link, Channel(taps, streams=2), 0.4, 2)
    plain = equalizer_llr(link, name, smoother, received, Channel(taps, streams=2), 0.4)
    mixed = unitary @ received, Channel(unitary @ taps, streams=2), 0.4
    np.testing.assert_allclose(equalizer_llr(link, name, smoother, *mixed), plain, atol=1e-5)


@pytest.mark.parametrize(("name", "smoother"), RECEIVERS)
def test_law_permuting_the_streams_changes_nothing(x64, name, smoother):
    code, taps, order = ConvolutionalCode("5,7", 58), drawn((2, 2, 3)), [2, 0, 1]
    link = Link(code, "qpsk", streams=3)
    dealt = link.interleaver.reshape(-1, 3, 2)[:, order].ravel()
    other = Link(code, "qpsk", streams=3, interleaver=dealt)
    _, received = send(link, Channel(taps, streams=3), 0.2, 2)
    plain = equalizer_llr(link, name, smoother, received, Channel(taps, streams=3), 0.2)
    permuted = received, Channel(taps[..., order], streams=3), 0.2
    np.testing.assert_allclose(equalizer_llr(other, name, smoother, *permuted), plain, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "smoother", "iterations"),
    [
        ("pga", "time", 1),
        *(long(method, "time", 1) for method in ("map", "shortened", "ffe:121")),
        *(long(method, where, 3) for method in ("ga", "pga") for where in ("time", "frequency")),
    ],
)
def test_law_streams_that_do_not_interfere_are_separate_links(x64, method, smoother, iterations):
    apart = drawn((3, 1, 2))[:, 0] * [1, 2]
    (received, channel, noise, prior), _ = problem("qpsk", apart[:, None] * np.eye(2), 30)
    options = {"method": method, "smoother": smoother, "iterations": iterations}
    options |= {"constellation": "qpsk"}
    together = equalize(received, channel, noise, prior, **options).reshape(30, 2, 2)
    for s in range(2):
        own = prior.reshape(30, 2, 2)[:, s].ravel()
        alone = equalize(received[:, s], apart[:, s], noise, own, **options)
        np.testing.assert_allclose(together[:, s].ravel(), alone, atol=1e-4 * abs(alone).mean())


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "smoother"),
    [("bp-ep-pga", "time"), ("bp-ep-pga", "frequency"), ("shortened", "frequency"), ("dfe", None)],
)
def test_the_gradient_is_that_of_finite_differences(x64, name, smoother):
    link, taps = Link(ConvolutionalCode("5,7", 28), "qpsk", streams=3), drawn((2, 3, 3))
    receiver = Receiver(link, name, iterations=2, smoother=smoother, exact_sums=True)
    bits, received = send(link, Channel(taps, streams=3), 0.5, 2)
    turn, push = (
        drawn(taps.shape, seed=1),
        oracles.noise(np.random.default_rng(2), received.shape, True),
    )

    @jax.jit
    def loss(step):
        channel = Channel(taps + step * turn, streams=3)
        llr = receiver(received + step * push, channel, 0.5 + step).llr
        return jax.nn.softplus((2 * bits - 1) * llr).mean()

    np.testing.assert_allclose(jax.grad(loss)(0.0), (loss(1e-6) - loss(-1e-6)) / 2e-6, rtol=1e-4)


def test_the_steps_take_streams(x64):
    (received, channel, noise, _), (_, matrix, *_) = problem("bpsk", drawn((2, 2, 2), False), 6)
    observed, variance = steps.observe(received, channel, noise), np.linspace(0.2, 1, 12)
    belief = steps.s2_smooth(observed, Gaussian(np.zeros((12, 1)), variance[:, None]))
    expected = np.linalg.inv(matrix.T @ matrix + np.diag(1 / variance)).diagonal()
    np.testing.assert_allclose(belief.posterior.variance[:, 0], expected, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(("length", "smoother"), [(1, "time"), (2, "time"), (3, "frequency")])
def test_the_most_streams_decode(optimized, length, smoother):
    link, taps = Link(ConvolutionalCode("5,7", 500), "qpsk", streams=32), drawn((length, 32, 32))
    bits, received = send(link, channel := Channel(taps, streams=32), 0.03, 2)
    receiver = Receiver(link, iterations=4)
    assert receiver.loop_on(response_of(channel)).smoother.name == smoother
    np.testing.assert_array_equal(receiver(received, channel, 0.03).bits, bits)


@pytest.mark.long
@pytest.mark.parametrize("smoother", ["time", "frequency"])
@pytest.mark.parametrize("name", ["shortened", "bp-ep-pga"])
def test_more_streams_than_antennas_decode_at_any_high_snr(optimized, name, smoother):
    """Their matched filter is singular, so rounding matters most."""
    link = Link(ConvolutionalCode("23,35", 400), "qpsk", streams=4)
    channel, receiver = (
        Channel(drawn((3, 2, 4)), streams=4),
        Receiver(link, name, iterations=8, smoother=smoother),
    )
    for noise_var in link.noise_var([20, 40, 50, 60], channel):
        bits, received = send(link, channel, noise_var, 16)
        np.testing.assert_array_equal(receiver(received, channel, noise_var).bits, bits)


TWO, TAPS = Link(Uncoded(20), streams=2), drawn((3, 2, 2), False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Link(Uncoded(20), streams=33), "streams must be"),
        (lambda: Link(Uncoded(20), streams=2, preamble=[1, -1]), "a column for each of 2 streams"),
        (lambda: Channel(TAPS, streams=3), r"not those of 3 streams"),
        (lambda: Channel(TAPS[0], streams=2), r"a flat channel H is H\[None\]"),
        (lambda: Channel(TAPS * [1, 0], streams=2), "stream 1 .* all zero"),
        (lambda: TWO.send(jax.random.key(0), Channel(TAPS), 1), "the channel has 1"),
        (lambda: Receiver(TWO)(np.ones(12), [1, 1, 1], 1), "the channel has 1"),
        (
            lambda: Receiver(Link(Uncoded(20)))(np.ones((12, 2)), Channel(TAPS, streams=2), 1),
            "has 2",
        ),
        (
            lambda: Receiver(TWO)(np.ones((22, 2)), Channel(TAPS, streams=2), 1),
            "10 symbols a stream",
        ),
        (lambda: equalize(np.ones((12, 2)), Channel(TAPS), 1), "or streams if that is their third"),
        (
            lambda: equalize(
                np.ones((40, 1)), Channel(np.ones((33, 1, 2)), streams=2), 1, smoother="time"
            ),
            r"not 66 \(33 for each of 2 streams\)",
        ),
        (
            lambda: equalize(
                np.ones((40, 1)), Channel(np.ones((2, 1, 32)), streams=32), 1, method="ffe"
            ),
            "give shorter ones",
        ),
    ],
)
def test_what_does_not_fit_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
