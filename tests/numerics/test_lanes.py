"""However a receiver is called, mapped or cut into windows, it gives the same answer."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from accelerator import on_gpu
from combinations import FRONT_ENDS
from helpers import send, small, whole_sweep
from jax import export

import jaxeq
from jaxeq import ConvolutionalCode, Link, Receiver, equalize
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.numerics import windows
from jaxeq.receiver.estimation.statistics import normal_equations
from jaxeq.receiver.messages import Gaussian
from jaxeq.receiver.s1_initialization.observation import Samples
from jaxeq.receiver.s2_smoothers.banded import smooth
from jaxeq.receiver.s2_smoothers.matched_filter import matched_filter
from jaxeq.simulation.experiment.grid import Grid

LINK = Link(ConvolutionalCode("5,7", 12))
TAPS = np.array([[0.8, 0.5, 0.3], [0.7, 0.1, -0.7]])  # their strongest lags differ


@pytest.fixture
def accelerator():
    """Programs are traced as for a GPU or TPU, and run here."""
    with on_gpu():
        yield


@pytest.mark.quick
def test_a_nested_grid_runs_as_lanes_and_equals_single_frames():
    receiver, noise = Receiver(LINK, iterations=2), np.array([0.3, 0.6, 1.0])
    received = np.random.default_rng(0).normal(size=(2, 3, 7, LINK.symbols + 2))
    frames = jax.vmap(lambda *given: receiver(*given).llr, (0, None, None))
    grid = jax.jit(jax.vmap(jax.vmap(frames, (0, None, 0)), (0, 0, None)))
    traced = grid.trace(received, TAPS, noise)
    assert re.search(rf"tensor<{LINK.symbols}x16xf32>", traced.lower().as_text())
    llr, one = grid(received, TAPS, noise), jax.jit(lambda *given: receiver(*given).llr)
    for c, s, f in np.ndindex(2, 3, 7):
        np.testing.assert_allclose(
            llr[c, s, f], one(received[c, s, f], TAPS[c], noise[s]), atol=1e-3
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("taps", "snrs_db"),
    [([1, 1], (5, 30, 60)), ([1, 2, 3, 2, 1], (5, 50)), (np.hanning(14)[1:-1], (10, 40))],
    ids=["null", "double nulls", "long"],
)
def test_windows_give_the_whole_frames_belief_at_any_snr(x64, taps, snrs_db):
    """At a spectral null, the smoother remembers for far longer than the first overlap."""
    taps, random, length = taps / np.linalg.norm(taps), np.random.default_rng(2), 2203
    assert windows.windows_for(length, 1, 12 * (len(taps) - 1)).number >= 8
    matrix, prior = oracles.channel_matrix(taps, length), Gaussian(*np.ones((2, length, 1)))

    @jax.jit
    def posterior(received, noise_var):
        matched = matched_filter(received[None], jnp.asarray(taps)[None, None, :, None], noise_var)
        return smooth(matched, jax.device_put(prior)).posterior

    for noise_var in 10 ** (-np.array(snrs_db) / 10):
        received = matrix @ random.choice([1, -1], length)
        received += np.sqrt(noise_var) * random.normal(size=len(received))
        covariance = np.linalg.inv(matrix.T @ matrix / noise_var + np.eye(length))
        mean, variance = posterior(received[:, None], np.array([noise_var]))
        error = mean[:, 0] - covariance @ (matrix.T @ received / noise_var + 1)
        assert (abs(error) < 0.05 * np.sqrt(np.diag(covariance))).all()
        np.testing.assert_allclose(variance[:, 0], np.diag(covariance), rtol=0.02)


@pytest.mark.parametrize("termination", ["zero", "none", "tail-biting"])
def test_windows_give_the_whole_frames_decoding(termination):
    code = jaxeq.Punctured(ConvolutionalCode("5,7", 1201, termination=termination), "1001/1110")
    random = np.random.default_rng(3)
    signs = 1.0 - 2 * code.encode(random.integers(2, size=code.k))
    llr = np.tile((2 * signs + 2 * random.normal(size=code.n))[:, None], 16)
    assert windows.windows_for(1201, 1, 36).number == 16 > windows.windows_for(1201, 16, 36).number
    whole, cut = code.decode(llr), code.decode(llr[:, 0])
    np.testing.assert_allclose(cut.llr, whole.llr[:, 0], atol=0.1)
    np.testing.assert_allclose(
        np.tanh(cut.extrinsic / 2), np.tanh(whole.extrinsic[:, 0] / 2), atol=0.05
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("modulation", "known", "options"),
    [
        ("bpsk", {}, {}),
        ("16qam", {"preamble": 5, "pilots": (30, 3)}, {"rho": 0.1, "inner_iterations": 1}),
        ("8psk", {}, {"name": "bp-ga"}),
    ],
    ids=["plain", "rails, pilots and traced lags", "padded"],
)
def test_a_frame_that_stays_in_windows_gives_the_whole_frames_llrs_and_slope(
    x64, modulation, known, options
):
    link = Link(ConvolutionalCode("5,7", 2501), modulation, **known)
    receiver, (_, received) = Receiver(link, iterations=2, **options), send(link, TAPS[0], 0.6, 1)
    samples = Samples(received[None], ChannelResponse.of(TAPS[None, :1, :, None]), np.ones(1))
    observed = jax.eval_shape(lambda: receiver.loop_on(samples.channel).observe(samples))
    assert observed.windows.number > 4 and observed.frame.symbols % observed.windows.number

    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1), has_aux=True)
    def slopes(received, taps):
        trace = receiver(received, taps, 0.6, trace=True).trace
        return jnp.tanh(trace.llr[..., 0] / 4).sum(), trace

    whole, cut = slopes(np.tile(received, 16), TAPS[0]), slopes(received, TAPS[0])
    for a, b in zip(jax.tree.leaves(whole), jax.tree.leaves(cut)):
        first = a[..., : b.shape[-1]]
        np.testing.assert_allclose(b, first, atol=0.01 * abs(first).max())


@pytest.mark.long
def test_a_windowed_trellis_and_its_gradient_are_the_whole_frames():
    random = np.random.default_rng(4)
    received = np.tile(random.normal(size=(1103, 1)), 16)
    soft = functools.partial(equalize, taps=TAPS[0], noise_var=0.2, method="map")
    np.testing.assert_allclose(soft(received[:, 0]), soft(received)[:, 0], atol=0.01)
    value, slope = jax.jvp(soft, [received[:, 0]], [np.ones(1103)])
    np.testing.assert_allclose((soft(received[:, 0] + 1e-3) - value) / 1e-3, slope, atol=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "modulation", "code"),
    [
        ("bp-ep-pga", "bpsk", {}),
        ("bp-ep-pga", "8psk", {"termination": "none"}),
        ("map", "bpsk", {"recursive": True}),
    ],
)
def test_the_accelerators_path_gives_the_cpus_llrs_and_slopes(name, modulation, code):
    """The CPU takes its 16 frames whole, and the accelerator cuts them into windows."""
    link = Link(ConvolutionalCode("7,5", 401, **code), modulation)
    _, received = send(link, TAPS[0], 0.5, 16)
    receiver = Receiver(link, name, iterations=2)

    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1), has_aux=True)
    def slopes(received, taps):
        llr = receiver(received, taps, 0.5).llr
        return jnp.tanh(llr / 4).sum(), llr

    expected = slopes(received, TAPS[0])
    with on_gpu():
        assert windows.windows_for(link.symbols, 16, 24).number >= 8
        found = slopes(received, TAPS[0])
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected)):
        np.testing.assert_allclose(a, b, atol=0.01 * abs(b).max())


@pytest.mark.parametrize(("length", "block"), [(3, 16), (20, 16), (4, 77)])
def test_an_accelerator_sums_the_same_normal_equations(length, block):
    random = np.random.default_rng(5)
    received, mean = (random.normal(size=(n, 2, 2)) @ [1, 1j] for n in (77, 78 - length))
    inputs = received, random.random((77, 1)), mean, random.normal(size=(len(mean), length, 2))
    sums = jax.jit(lambda *given: normal_equations(*given, length, block))
    expected = sums(*inputs)
    with on_gpu():
        for a, b in zip(sums(*inputs), expected):
            np.testing.assert_allclose(a, b, atol=1e-4, strict=True)


@pytest.mark.long
@pytest.mark.quick
@pytest.mark.parametrize(
    "settings",
    [
        {"receivers": "bp-ep-pga", "info_bits": 256},
        pytest.param(
            {
                "receivers": "shortened",
                "modulation": "16qam",
                "code": "ldpc:96,3,6",
                "info_bits": None,
            }
        ),
        pytest.param({"channels": "jakes:2:0.001", "pilots": "8:4", "csi": "turbo"}),
        pytest.param({"channels": "rayleigh:100", "receivers": "bp-ep-pga"}),
        pytest.param(
            {"channels": "rayleigh:3", "preamble": 15, "csi": "turbo"} | FRONT_ENDS["all"]
        ),
    ],
    ids=["headline", "dense", "fading", "frequency", "antennas"],
)
def test_it_lowers_for_gpu_and_tpu_in_full_single_precision(accelerator, settings):
    grid = Grid(small(**settings))
    ((_, receiver, job),) = grid.curves(grid.experiment.receivers)
    _, (received, drawn, noise_var, _) = jax.eval_shape(
        lambda: job.source.draw(job.loop, 3.0, np.arange(2))
    )
    if job.loop.estimator:
        receiver, channel = Receiver(receiver.link, "bp-ep", iterations=2, fading=True), ()
    else:
        channel = drawn.values, noise_var

    def decode(received, taps=None, noise_var=None):
        features = {"sps": drawn.sps, "noise_correlation": settings.get("noise_correlation")}
        taps = taps if taps is None else jnp.moveaxis(taps, 0, 2)
        channel = jaxeq.Channel(taps, antennas=drawn.antennas, **features)
        noise_var = noise_var if noise_var is None else noise_var[None]
        return receiver(received.swapaxes(0, 1), channel, noise_var).llr.sum()

    for function, inputs in (
        (decode, (received, *channel)),
        (jax.grad(decode), (received, *channel)),
        (whole_sweep(job, 4), (np.int32(0),)),
    ):
        text = export.export(jax.jit(function), platforms=["cuda", "tpu"])(*inputs).mlir_module()
        assert "callback" not in text and not re.search(r"[<x]f64>", text)
        products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
        assert products or not job.loop.estimator
