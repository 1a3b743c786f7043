"""The smoother in the frequency domain, and channels of more than 64 taps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.linalg
from helpers import SMALL_FLAGS, csv_rows, long, points_of, run, send, small, whole_sweep

import jaxeq
from jaxeq import ConvolutionalCode, InputError, Link, Receiver, Uncoded, equalize
from jaxeq.commands.summary import print_summary
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.layout import plain_layout
from jaxeq.numerics.fourier import FFTGrid
from jaxeq.receiver.estimation.sparse import SparseChannelEstimator
from jaxeq.receiver.messages import Gaussian
from jaxeq.receiver.s1_initialization.known_symbols import without_known_symbols
from jaxeq.receiver.s2_smoothers.frequency_domain import FrequencyDomainSmoother
from jaxeq.receiver.s2_smoothers.matched_filter import autocorrelation
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.pool import fill_pool
from jaxeq.simulation.frames.source import FrameFormat

PROAKIS_C = jaxeq.channel_taps("proakis_c")


def random_taps(length, is_complex=True, seed=0):
    taps = oracles.noise(np.random.default_rng(seed), length, is_complex)
    return taps / np.linalg.norm(taps)


def echoes(length, delays):
    taps = np.zeros(length, complex)
    taps[list(delays)] = random_taps(len(delays))
    return taps


def belief_of(received, taps, noise_var, prior, distances=()):
    """With a lane for each column of `received`."""

    @jax.jit
    def belief(received, prior):
        lanes, layout = received.shape[1], plain_layout(len(prior.mean))
        channel = ChannelResponse.of(jnp.tile(taps[None, None, :, None], lanes))
        frame = without_known_symbols(
            received[None], channel, jnp.full(lanes, noise_var), layout, True
        )
        return FrequencyDomainSmoother.of(frame, jnp.iscomplexobj(prior.mean)).smooth(
            prior, distances
        )

    return jax.device_get(belief(received, prior))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("complex_symbols", "complex_taps"),
    [(True, True), (False, True), long(False, False), long(True, False)],
)
def test_away_from_the_ends_it_is_dense_algebra_with_equal_variances(
    x64, complex_symbols, complex_taps
):
    random, size, taps = np.random.default_rng(0), 400, random_taps(9, complex_taps)
    is_complex = complex_symbols or complex_taps
    received = oracles.noise(random, (size + 8, 1), is_complex)
    mean = oracles.noise(random, (size, 1), complex_symbols)
    variance = random.uniform(0.2, 0.8, (size, 1))
    belief = belief_of(received, taps, 0.4, Gaussian(mean, variance), (1, 5))

    matrix, each = oracles.channel_matrix(taps, size), variance.mean()
    scale = (2 if is_complex else 1) / 0.4
    gram, output = (scale * matrix.conj().T @ x for x in (matrix, received))
    gram, output = (gram, output) if complex_symbols else (gram.real, output.real)
    covariance = np.linalg.inv(gram + np.eye(size) / each)
    centre, spread = covariance @ (output + mean / each), np.diag(covariance).real[:, None]
    band = np.stack([np.diag(covariance, d)[:-1][: size - 6] for d in (1, 5)], 1)[..., None]
    expected = (centre / spread - mean / each, 1 / spread - 1 / each), (centre, spread), band
    for ours, dense in zip(jax.tree.leaves(belief), jax.tree.leaves(expected)):
        np.testing.assert_allclose(ours[150:250], dense[150:250], atol=1e-7)


@pytest.mark.parametrize(
    ("modulation", "complex_taps"),
    [("qpsk", True), long("8psk", False), long("4pam", False), long("16qam", True)],
)
def test_pga_on_it_is_dense_algebra_on_the_circle_to_the_very_ends(x64, modulation, complex_taps):
    random, points, taps = (
        np.random.default_rng(1),
        points_of(modulation),
        random_taps(5, complex_taps),
    )
    size = FFTGrid.around(11 + 4, True).size
    received = oracles.noise(random, 11 + 4, np.iscomplexobj(points))
    prior_llr = random.normal(size=11 * (len(points).bit_length() - 1))
    llr = equalize(received, taps, 0.3, prior_llr, constellation=modulation, smoother="frequency")

    prior = oracles.log_priors(points, prior_llr)
    mean, variance = oracles.moments(prior, points)
    circulant = scipy.linalg.circulant(np.pad(taps, (0, size - 5)))
    padded, means = np.pad(received, (0, size - 15)), np.pad(mean, (0, size - 11))
    priors, variances = np.pad(prior, ((0, size - 11), (0, 0))), np.full(size, variance.mean())
    messages = []
    for t in range(11):  # the zeros after the frame stay Gaussian
        lags = [lag for lag in oracles.strongest_lags(taps, 3) if t + lag < 11]
        inputs = padded, circulant, 0.3, points, priors, means, variances, lags
        messages.append(oracles.pga_messages(*inputs)[t])
    np.testing.assert_allclose(
        llr, oracles.to_extrinsic(messages + prior, points, prior_llr), atol=1e-8
    )


def errors_of(taps, noise_var, size, available):
    """Each symbol's claimed error variance, its true one, and that of the exact smoother.

    The estimate is linear in the samples, so unit samples give its whole filter.
    """
    prior = Gaussian(np.zeros((size, available)), np.ones((size, available)))
    shift, precision = belief_of(np.eye(available), taps, noise_var, prior).extrinsic
    filters, matrix = shift / precision, oracles.channel_matrix(taps, size)[:available]
    response = filters @ matrix
    np.testing.assert_allclose(np.diag(response), 1, atol=1e-6)  # so no prior leaks into it
    true = ((response - np.eye(size)) ** 2).sum(1) + noise_var * (filters**2).sum(1)
    exact = 1 / (1 / np.diag(np.linalg.inv(matrix.T @ matrix / noise_var + np.eye(size))) - 1)
    return 1 / precision[:, 0], true, exact


@pytest.mark.parametrize("taps", [PROAKIS_C, random_taps(70, False)], ids=["nulls", "long"])
@pytest.mark.parametrize("noise_var", [long(0.3), 0.003])
def test_a_symbol_at_an_end_is_no_worse_than_one_in_the_middle(x64, taps, noise_var):
    """The ends lose only what the silence around the frame would have told."""
    claimed, true, exact = errors_of(taps, noise_var, 600, 599 + len(taps))
    assert np.ptp(claimed) < 1e-9 * claimed[0]
    assert (exact <= true * 1.000001).all() and (true <= claimed * 1.000001).all()
    assert exact[0] < 0.9 * claimed[0] and exact[300] > 0.8 * claimed[0]


@pytest.mark.parametrize("taps", [PROAKIS_C, random_taps(70, False)], ids=["nulls", "long"])
@pytest.mark.parametrize("noise_var", [long(0.3), 0.003])
def test_without_the_tail_the_last_symbols_are_not_taken_for_sure(x64, taps, noise_var):
    claimed, true, exact = errors_of(taps, noise_var, 600, 600)
    assert (true < 1.5 * claimed).all()
    assert claimed[-1] > 2 * claimed[300] and exact[300] > claimed[300] / 4


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "modulation"), [("bp-ga", "64qam"), ("bp-ep", "64qam"), ("shortened", "qpsk")]
)
def test_without_the_tail_a_high_snr_loses_no_frame(x64, name, modulation):
    link = Link(ConvolutionalCode("23,35", 500 if name == "shortened" else 2000), modulation)
    taps = echoes(200, (0, 22, 66, 100, 199)) if name == "shortened" else random_taps(65)
    for ebn0_db in (30, 60):
        bits, received = send(link, taps, noise_var := link.noise_var(ebn0_db, taps), 2)
        result = Receiver(link, name, iterations=20)(received[: link.symbols], taps, noise_var)
        np.testing.assert_array_equal(result.bits, bits)


@pytest.mark.long
@pytest.mark.parametrize("taps", [[0.8, 0.5j, -0.3], [0.8, 0, 0, 0, 0.5, 0, 0, 0, 0.3j]])
def test_a_chain_that_holds_the_whole_channel_is_as_exact_among_pilots_as_in_time(x64, taps):
    link, taps = Link(ConvolutionalCode("5,7", 40), "qpsk", pilots=(9, 2)), np.array(taps)
    _, received = send(link, taps, 0.5, 2)
    ours, exact = (
        Receiver(link, "shortened", iterations=3, smoother=name)(received, taps, 0.5).llr
        for name in ("frequency", "time")
    )
    np.testing.assert_allclose(ours, exact, atol=0.02)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"rho": 0.2}], ids=["size", "rho"])
def test_each_frames_own_lags_give_what_fixed_ones_do_and_the_same_slope(x64, options):
    link = Link(ConvolutionalCode("5,7", 120), "qpsk", pilots=(20, 3))
    taps = np.stack([echoes(90, (0, 31, 89)), echoes(90, (5, 7, 60))], 1)
    received = np.hstack([tuple(send(link, h, 0.5, 1))[1] for h in taps.T])
    receiver = Receiver(link, iterations=2, **options)

    def value_and_slope(received, taps):
        return jax.value_and_grad(lambda r: jnp.tanh(receiver(r, taps, 0.5).llr / 9).sum())(
            received
        )

    total, slopes = value_and_slope(received, taps)
    alone = [value_and_slope(r, h) for r, h in zip(received.T, taps.T)]
    np.testing.assert_allclose(total, sum(value for value, _ in alone))
    np.testing.assert_allclose(slopes.T, [slope for _, slope in alone], atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(("name", "tail"), [("bp-ep-pga", False), ("shortened", True)])
def test_its_gradient_matches_finite_differences(x64, name, tail):
    link, taps = Link(ConvolutionalCode("5,7", 140), "qpsk"), echoes(70, (0, 1, 40, 69))
    bits, received = send(link, taps, 0.6, 2)
    received = received if tail else received[: link.symbols]

    @jax.jit
    @jax.value_and_grad
    def loss(step):
        receiver = Receiver(link, name, iterations=3, damping=0.3 + step, lags=(0, 1))
        llr = receiver(received * (1 + step), taps + step * random_taps(70), 0.6 - step).llr
        return jax.nn.softplus((2 * bits - 1) * llr).mean()

    np.testing.assert_allclose(loss(0.0)[1], (loss(1e-7)[0] - loss(-1e-7)[0]) / 2e-7, rtol=1e-4)


def test_a_tail_that_is_cut_off_a_short_frame_gets_a_warning():
    link, taps = Link(Uncoded(100)), random_taps(70)
    with pytest.warns(UserWarning, match="lack 69 of their tail, on a frame of only 100"):
        jax.eval_shape(lambda r: Receiver(link, iterations=1)(r, taps, 0.1), np.ones(100))
    with pytest.warns(UserWarning, match="keep the tail"):
        jax.eval_shape(lambda r: equalize(r, taps, 0.1, tail=False), np.ones(100))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "missing"), [("bp-ep-pga", 0), ("bp-ep-pga", 2), ("shortened", 2)]
)
def test_silence_teaches_it_nothing_and_gives_no_nan(name, missing):
    link = Link(ConvolutionalCode("5,7", 40), preamble=15)
    receiver = Receiver(link, name, iterations=2, csi_taps=3, smoother="frequency")
    result = receiver(np.zeros(link.symbols + 2 - missing))
    np.testing.assert_allclose(result.llr, 0, atol=1e-3)
    np.testing.assert_array_equal(result.taps, 0)


def test_many_taps_are_convolved_and_correlated_as_numpy_does():
    link, taps = Link(Uncoded(50)), random_taps(300)
    bits, received = link.send(jax.random.key(0), taps, 0.0)
    np.testing.assert_allclose(received, np.convolve(link.transmit(bits), taps), atol=1e-5)
    expected = np.correlate(taps, taps, "full")[299:].conj()
    np.testing.assert_allclose(
        autocorrelation(taps[None, None, :, None]).ravel(), expected, atol=1e-12
    )
    assert np.flatnonzero(autocorrelation(echoes(99, (0, 70))[None, None, :, None])).tolist() == [
        0,
        70,
    ]


@pytest.mark.long
@pytest.mark.parametrize("receiver", ["bp-ep-pga", "shortened"])
def test_neither_a_sweeps_program_nor_its_memory_grows_as_the_square_of_the_taps(receiver):
    def sizes(length):
        known = {"preamble": length, "pilots": "64:16", "csi": "turbo"}
        grid = Grid(small(channels=f"rayleigh:{length}", info_bits=length, **known))
        ((_, _, job),) = grid.curves([receiver])
        program = jax.jit(whole_sweep(job, 2)).lower(0)
        form = FrameFormat.of(job.loop)
        pool = eqx.filter_eval_shape(
            fill_pool, job.source, form, *map(np.array, ([3.0] * 2, [0, 1], 2)), 2
        )
        pool_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(pool))
        assert pool_bytes <= 2**22
        return (
            len(program.as_text().splitlines()),
            program.compile().memory_analysis().temp_size_in_bytes - pool_bytes,
            job.frame_bytes,
        )

    (lines, *memory), (more_lines, *more_memory) = sizes(512), sizes(4096)
    assert more_lines < 1.1 * lines
    assert (np.divide(more_memory, memory) < 10).all() and more_memory[0] < 2 * more_memory[1]


def test_a_step_of_the_estimator_solves_the_normal_equations_under_its_powers(x64):
    class Given(SparseChannelEstimator):
        def tap_powers(self, measured, error):
            return jnp.asarray(powers)

    random, powers, taps = np.random.default_rng(3), np.geomspace(1, 1e-4, 12), random_taps(12)
    mean, samples = oracles.noise(random, 60, True), oracles.noise(random, 71, True)
    root = random_taps(3, seed=1)
    covariance = np.pad(np.correlate(root, root, "full")[2:], (0, 9)) * 20
    inputs = samples, np.ones(71), mean, covariance[:, None, None], taps, np.ones(())
    solution = jax.jit(lambda *x: Given(12, True, True, False)._fit_belief(0.0, *x))(*inputs)
    noise_var = solution.noise_var

    matrix, uncertainty = oracles.channel_matrix(mean, 12), scipy.linalg.toeplitz(covariance.conj())
    energy = np.sum(abs(samples - matrix @ taps) ** 2) + np.vdot(taps, uncertainty @ taps).real
    np.testing.assert_allclose(noise_var, energy / 71)
    gram = matrix.conj().T @ matrix + uncertainty + np.diag(noise_var / powers)
    expected = np.linalg.solve(gram, matrix.conj().T @ samples)
    np.testing.assert_allclose(solution.taps[0], expected, atol=0.01)


@pytest.mark.long
@pytest.mark.parametrize("csi", ["turbo", "training"])
def test_a_sparse_channel_is_learned_better_than_least_squares_could(csi):
    link, taps = Link(ConvolutionalCode("5,7", 200), "qpsk", preamble=255), echoes(100, (3, 50, 99))
    bits, received = send(link, taps, 0.1, 8)
    result = Receiver(link, "bp-ep", iterations=4, csi=csi)(received)
    error = np.sum(abs(np.asarray(result.taps) - taps[:, None]) ** 2, 0)
    with_every_symbol_known = 0.1 * len(taps) / link.symbols
    assert error.mean() + 4 * error.std() / np.sqrt(8) < with_every_symbol_known / 2
    assert (result.bits == bits).all()


@pytest.mark.long
def test_the_command_reads_sweeps_and_draws_4096_taps(tmp_path):
    taps = echoes(4096, (0, 1000, 4095))
    np.savetxt(
        tmp_path / "h.csv",
        np.c_[taps.real, taps.imag],
        delimiter=",",
        header="real,imag",
        comments="",
    )
    flags = (
        *SMALL_FLAGS[2:],
        "--receivers",
        "bp-ep-pga",
        "--ebn0",
        "9",
        "--frames",
        "4",
        "--out",
        "o",
    )
    out, _ = run("sweep", "--channels", "h.csv", "rayleigh:4096", *flags, cwd=tmp_path)
    assert "frequency, for the 4096 taps of h.csv" in out and len(out) < 2000
    rows = csv_rows(tmp_path / "o" / "results.csv")
    assert [(row["smoother"], row["bit_errors"]) for row in rows] == [("frequency", "0")] * 2
    run("plot", "o", "--theory", "matched", "--out", "figure.png", cwd=tmp_path)
    assert (tmp_path / "figure.png").stat().st_size


def test_a_list_of_smoothers_is_a_grid_in_which_the_references_stay_as_they_are():
    def curves(**settings):
        grid = Grid(small(**settings))
        return [
            (c.labels["curve"], c.labels["smoother"])
            for c in grid.curves(grid.experiment.receivers)
        ]

    assert curves(receivers=["bp-ep", "map", "ksep"], smoother=["time", "frequency"]) == [
        ("bp-ep", "time"),
        ("bp-ep, smoother=frequency", "frequency"),
        ("map", "time"),
        ("ksep", "time"),
    ]
    assert curves(channels="rayleigh:64") == [("bp-ep", "time")]
    assert curves(channels="rayleigh:65") == [("bp-ep", "frequency")]
    (channel,) = Grid(small(channels=[random_taps(500)])).channels
    assert channel.label.startswith("500 taps ") and len(channel.label) < 20


def test_the_command_advises_it_on_many_taps_unless_a_smoother_was_chosen(capsys, tmp_path):
    def advises(**settings):
        grid = Grid(small(**settings))
        print_summary(grid, grid.curves(["bp-ep"]), tmp_path)
        return "--smoother frequency is much faster" in capsys.readouterr().out

    assert advises(channels="rayleigh:40")
    assert not advises(channels="rayleigh:40", smoother="time")
    assert not any(advises(channels=c) for c in ("rayleigh:5", "rayleigh:99", "jakes:40:0.001"))


def test_the_command_tells_of_zeros_that_rule_out_the_exact_smoother(capsys, tmp_path):
    grid = Grid(small(channels=[np.pad(PROAKIS_C, 40)]))
    print_summary(grid, grid.curves(["bp-ep"]), tmp_path)
    assert "without the zeros at its ends it has 5" in capsys.readouterr().out


def test_saved_parameters_keep_their_smoother(tmp_path):
    receiver = Receiver(
        Link(ConvolutionalCode("5,7", 64)), "bp-ep", iterations=4, smoother="frequency"
    )
    jaxeq.save_receiver(receiver, tmp_path)
    (curve,) = Grid(small(params=tmp_path)).curves(["bp-ep"])
    assert curve.labels["smoother"] == "frequency"
    with pytest.raises(InputError, match="tuned for smoother frequency, but this sweep has time"):
        Grid(small(params=tmp_path, smoother="time"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: equalize(np.ones(99), np.ones(65), 0.1, smoother="time"), "takes 64 and not 65"),
        (lambda: equalize(np.ones(99), np.ones(3), 0.1, smoother="fft"), "unknown smoother"),
        (lambda: equalize(np.ones(99), np.ones(65), 0.1, method="map"), "at most 13 taps fit"),
        (
            lambda: equalize(np.ones(99), np.ones((99, 65)), 0.1),
            "65 taps that change.* one spectrum",
        ),
        (lambda: jaxeq.Jakes(65, 1e-3), "65 taps that change"),
        (
            lambda: Receiver(Link(Uncoded(9), preamble=99), fading=True)(np.ones(180)),
            "73 taps that change",
        ),
        (lambda: Receiver(Link(Uncoded(9)), "ksep")(np.ones(73), np.ones(65), 0.1), "use bp-ep"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
