import jax
import numpy as np
import oracles
import pytest
import scipy.signal
from helpers import DATA, send

import jaxeq
from jaxeq import ConvolutionalCode, InputError, Link, Receiver

LINK = Link(ConvolutionalCode("5,7", 64))
TAPS = jaxeq.channel_taps("proakis_c")


def dense_receiver(
    link, received, taps, noise_var, lags, conversion, damping, rule="reflect", rounds=0, clip=None
):
    """Each iteration's equalizer LLRs, for real symbols, by dense algebra and enumeration."""
    points, n = np.array(link.constellation.points), link.symbols
    matrix = oracles.channel_matrix(taps, n)
    messages = oracles.all_messages(link.code.k)
    codewords = np.asarray(link.code.encode(messages.T)).T
    prior_llr, mean, variance, history = np.zeros(link.code.n), np.zeros(n), np.ones(n), []

    def project(log_weights):
        mean, variance = oracles.moments(log_weights, points)
        return mean, np.maximum(variance, 1e-6)

    def propagate(log_prior, message=None):
        covariance = np.linalg.inv(matrix.T @ matrix / noise_var + np.diag(1 / variance))
        posterior = covariance @ (matrix.T @ received / noise_var + mean / variance)
        precision = 1 / np.diag(covariance) - 1 / variance
        shift = posterior / np.diag(covariance) - mean / variance
        if message is None:
            message = shift[:, None] * points - precision[:, None] * points**2 / 2
        mu, s = project(log_prior + message)
        signed = 1 / s - precision
        lam = np.maximum(
            np.where(signed > 0, signed, -signed * (0.3 if rule == "refined" else 1)), 1e-3
        )
        gamma = mu / s - shift if rule == "abs" else mu * (lam + precision) - shift
        keep = (signed <= 0) & (rule == "keep")
        return np.where(keep, mean, gamma / lam), np.where(keep, variance, 1 / lam)

    for d in damping:
        log_prior = oracles.log_priors(points, prior_llr)
        for _ in range(rounds):
            m, v = propagate(log_prior)
            if conversion == "ksep":
                lam = (1 - d) / v + d / variance
                mean, variance = ((1 - d) * m / v + d * mean / variance) / lam, 1 / lam
            else:
                mean, variance = (1 - d) * m + d * mean, (1 - d) * v + d * variance
        message = oracles.pga_messages(
            received, matrix, noise_var, points, log_prior, mean, variance, lags
        )
        sent = oracles.to_extrinsic(message + log_prior, points, prior_llr)
        history.append(np.clip(sent[np.argsort(link.interleaver)], clip and -clip, clip))
        prior_llr = oracles.decode_by_enumeration(codewords, messages, history[-1])[0][
            link.interleaver
        ]
        log_prior = oracles.log_priors(points, prior_llr)
        if conversion == "ep":
            m, v = propagate(log_prior, message if rule == "refined" else None)
        else:
            m, v = project(log_prior)
        d = 0 if conversion == "ksep" else d
        mean, variance = (1 - d) * m + d * mean, (1 - d) * v + d * variance
    return np.array(history)


SCHEDULE = [0.5, 0.1, 0.3, 0.0]
PLAIN = {"damping": SCHEDULE, "clip": 100}
PUBLISHED = 1 - np.minimum(np.exp(np.arange(4) / 1.5) / 10, 0.7)


@pytest.mark.parametrize(
    ("name", "options", "oracle"),
    [
        ("bp-ga", {}, ([0], "direct", [0] * 4)),
        ("bp-pga", PLAIN, ([-1, 1], "direct", SCHEDULE)),
        ("bp-ep", PLAIN | {"ep_rule": "abs"}, ([0], "ep", SCHEDULE, "abs")),
        (
            "bp-ep",
            PLAIN | {"ep_rule": "keep", "inner_iterations": 2},
            ([0], "ep", SCHEDULE, "keep", 2),
        ),
        ("bp-ep-pga", PLAIN | {"ep_rule": "reflect"}, ([-1, 1], "ep", SCHEDULE)),
        ("bp-ep-pga", {}, ([-1, 1], "ep", [0.3] * 4, "refined", 0, 5)),
        ("ksep", {}, ([0], "ksep", PUBLISHED, "keep", 3, 3)),
    ],
)
def test_the_loop_matches_a_dense_one(x64, name, options, oracle):
    link, taps = Link(ConvolutionalCode("5,7", 9), "4pam"), jaxeq.channel_taps("proakis_b")
    _, received = send(link, taps, 0.15, 3)
    trace = Receiver(link, name, iterations=4, **options)(received, taps, 0.15, trace=True).trace
    for frame in range(3):
        expected = dense_receiver(link, received[:, frame], taps, 0.15, *oracle)
        np.testing.assert_allclose(trace.equalizer_llr[..., frame], expected, atol=1e-5)


@pytest.mark.long
def test_ksep_on_rails_equals_ksep_on_complex_symbols(x64):
    link = Link(ConvolutionalCode("5,7", 30), "16qam")
    _, received = send(link, TAPS, 0.05, 2)
    receiver = Receiver(link, "ksep", iterations=2)
    rails, whole = (receiver(received, taps, 0.05).llr for taps in (TAPS, TAPS + 0j))
    np.testing.assert_allclose(rails, whole, atol=1e-3)


def test_a_set_of_one_is_bp_ep():
    _, received = send(LINK, TAPS, 0.3, 4)
    expected = Receiver(LINK, "bp-ep", iterations=5)(received, TAPS, 0.3).llr
    for choice in ({"pga_size": 1}, {"rho": 0.9}):
        llr = Receiver(LINK, iterations=5, **choice)(received, TAPS, 0.3).llr
        np.testing.assert_array_equal(llr, expected)


@pytest.mark.long
@pytest.mark.parametrize("name", ["bp-ga", "bp-ep", "bp-pga", "bp-ep-pga", "map", "ksep"])
def test_no_errors_at_high_snr(name):
    link = Link(ConvolutionalCode("5,7", 301), "16qam")
    receiver = Receiver(link, name, iterations=12)
    for db in (40.0, 60.0, 100.0):
        noise_var = link.noise_var(db, TAPS)
        bits, received = send(link, TAPS, noise_var, 4)
        result = receiver(received, TAPS, noise_var)
        assert np.isfinite(result.llr).all()
        np.testing.assert_array_equal(result.bits, bits)


def test_a_wrong_cavity_does_not_outvote_a_decoder_that_is_sure():
    """One sample is far off, so the smoother is sure of a wrong symbol, as it can be by itself."""
    observed = jaxeq.steps.observe(np.array([1.0, -1.0]), [1.0], 1e-3)
    _, flat = jaxeq.steps.s1_initialize(observed)
    belief = jaxeq.steps.s2_smooth(observed, flat)
    for sureness, expected in ((40.0, [1, 1]), (5.0, [1, -1])):
        prior = jaxeq.steps.s5_ep(observed, jax.numpy.full((1, 2, 1), sureness), belief, flat)
        np.testing.assert_allclose(prior.mean[:, 0], expected, atol=0.01)


@pytest.mark.long
@pytest.mark.parametrize("name", ["bp-ep", "bp-ep-pga"])
def test_a_lake_loses_no_frame_at_a_high_snr(optimized, name):
    link = {"channels": DATA / "inputs" / "lake.npy", "modulation": "qpsk"}
    experiment = jaxeq.Experiment(**link, receivers=name, ebn0=[20, 24, 60], frames=64)
    assert not jaxeq.run_sweep(experiment, workers=1)["frame_errors"].any()


@pytest.mark.long
def test_one_frame_batches_and_vmap_agree():
    receiver, noise_vars = Receiver(LINK, iterations=3), np.array([0.2, 0.4])
    channels = np.stack([TAPS, [0.8, 0, 0, 0, 0.6]])
    _, received = send(LINK, TAPS, 0.2, 1)
    r = received[:, 0]
    expected = np.array([[receiver(r, h, v).llr for v in noise_vars] for h in channels])
    over_snr = jax.vmap(jax.jit(receiver), (None, None, 0))
    mapped = jax.vmap(over_snr, (None, 0, None))(r, channels, noise_vars).llr
    batched = receiver(
        np.tile(r[:, None, None], (2, 2)), channels.T[..., None], noise_vars, trace=True
    )
    np.testing.assert_allclose(mapped, expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(np.moveaxis(batched.llr, 0, -1), expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_array_equal(batched.trace.llr[-1], batched.llr)


def test_samples_from_matlabs_filter_decode():
    bits = np.random.default_rng(0).integers(2, size=(64, 4))
    received = scipy.signal.lfilter(TAPS, 1, LINK.transmit(bits), axis=0)
    np.testing.assert_array_equal(Receiver(LINK, iterations=5)(received, TAPS, 0.01).bits, bits)


class Repetition(jaxeq.Code):
    k = 40
    n = 120

    def encode_lanes(self, bits):
        return bits.repeat(3, 0)

    def decode_lanes(self, llr):
        TRACED.append(1)
        posterior = llr.reshape(self.k, 3, -1).sum(1)
        return jaxeq.Decoded(posterior.repeat(3, 0) - llr, posterior)


TRACED = []


def test_a_users_code_works_and_new_values_compile_nothing():
    link = Link(Repetition())
    bits, received = send(link, TAPS, 0.02, 2)
    np.testing.assert_array_equal(Receiver(link, rho=0.6)(received, TAPS, 0.02).bits, bits)
    before = len(TRACED)
    Receiver(link, rho=0.7, damping=0.2)(received, np.array([1, 2, 3, 2, 1]), 0.5)
    assert len(TRACED) == before
    Receiver(link, rho=0.4)(received, TAPS, 0.02)
    assert len(TRACED) > before


def test_a_nan_is_not_a_decision():
    receiver = Receiver(LINK, "bp-ga", iterations=2)
    result = jax.jit(lambda r: receiver(r, TAPS, 0.1))(np.full(LINK.symbols + 4, np.nan))
    assert (result.bits == -1).all()


def test_ldpc_keeps_its_best_pass():
    checks = jaxeq.regular_parity_check(240)
    link = Link(jaxeq.LDPCCode(checks, iterations=20), "8pam")
    noise_var = link.noise_var(18.0, TAPS)
    _, received = send(link, TAPS, noise_var, 8)
    receiver = Receiver(link, "bp-ep", iterations=8, damping=0, ep_rule="abs")
    result = receiver(received, TAPS, noise_var, trace=True)
    passes = link.code.decode(np.moveaxis(result.trace.equalizer_llr, 0, 1))
    best = 7 - np.argmin(passes.failed_checks[::-1], 0)
    assert (best < 7).any()
    np.testing.assert_array_equal(result.bits, passes.llr[:, best, np.arange(8)] < 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Receiver(LINK, "bp-epga"), "did you mean"),
        (lambda: Receiver(LINK, damping=1.0), r"\[0, 1\)"),
        (lambda: Receiver(LINK, damping=[0.1, 0.2]), "each of 30"),
        (lambda: Receiver(LINK, "bp-ga", inner_iterations=1), "no EP"),
        (lambda: Receiver(LINK, temperature=0.1), "give rho"),
        (lambda: Receiver(LINK)(np.ones(100), TAPS, 0.1), "give 136"),
        (lambda: Receiver(LINK)(np.ones((16, 136)), TAPS, 0.1), "transpose"),
        (lambda: Receiver(LINK, "awgn")(np.ones(136), TAPS, 0.1), "no ISI"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
