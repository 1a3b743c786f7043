"""JAX's transformations compose on a receiver, in any order, and agree with one another."""

import functools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import mesh, send, sharded, strict
from jax import P

import jaxeq
from jaxeq import ConvolutionalCode, Link, Receiver, steps
from jaxeq.numerics.tracing import enable_x64

LINK = Link(ConvolutionalCode("7,5", 12, recursive=True))
TAPS = np.array([0.8, 0.5, 0.3])
DAMPING, FRAMES = 0.6, 4


def score(damping, received, taps=TAPS):
    """A smooth number for each frame."""
    llr = Receiver(LINK, iterations=2, damping=damping)(received, taps, 0.5).llr
    return jnp.tanh(llr / 3).sum(0)


def frame(damping, key, taps=TAPS):
    return score(damping, LINK.send(key, taps, 0.5)[1], taps)


def keys():
    return jax.random.split(jax.random.key(0), FRAMES)


def columns():
    return jax.vmap(lambda key: LINK.send(key, TAPS, 0.5)[1], out_axes=-1)(keys())


def over_keys(function):
    return jax.vmap(function, (None, 0))


def total(function):
    return lambda *given: function(*given).sum()


def slope(function, *given):
    return jax.jit(jax.grad(total(function)))(DAMPING, *given)


def on_devices(function, spec=P("x")):  # noqa: B008
    return jax.shard_map(function, mesh=mesh("Auto"), in_specs=(P(), spec), out_specs=P("x"))


def in_mesh(function, *given):
    with jax.set_mesh(mesh()):
        return function(*given)


def summed_over_devices(damping, keys):
    return jax.lax.psum(over_keys(frame)(damping, keys).sum(), "x")


def grid(damping, keys, channels):
    return jax.vmap(jax.vmap(frame, (None, 0, None)), (None, 0, 0))(damping, keys, channels)


# Each gives the derivative in the damping of the frames' total score.
WAYS = {
    "grad of nested vmaps": lambda: slope(grid, keys().reshape(2, 2), np.stack([TAPS, TAPS])),
    "grad of shard_map": lambda: slope(on_devices(over_keys(frame)), keys()),
    "grad of vmap over a mesh": lambda: in_mesh(slope, over_keys(frame), sharded(keys(), "x")),
    "grad without jit": lambda: jax.grad(total(score))(DAMPING, columns()),
    "jvp of vmap": lambda: jax.jvp(lambda d: over_keys(frame)(d, keys()).sum(), [DAMPING], [1.0])[
        1
    ],
    "vmap of grad": lambda: jax.jit(over_keys(jax.grad(frame)))(DAMPING, keys()).sum(),
    "vmap of grad over a mesh": lambda: in_mesh(
        jax.jit(total(over_keys(jax.grad(frame)))), DAMPING, sharded(keys(), "x")
    ),
    "vmap over dampings on a mesh": lambda: jax.jit(jax.vmap(jax.grad(total(score)), (0, None)))(
        sharded(np.full(2, DAMPING), "x"), columns()
    ).mean(),
    "grad of vmap over dampings": lambda: jax.jit(jax.grad(total(jax.vmap(score, (0, None)))))(
        np.full(2, DAMPING), columns()
    ).mean(),
    "shard_map of grad": lambda: jax.jit(
        jax.shard_map(
            jax.grad(summed_over_devices), mesh=mesh("Auto"), in_specs=(P(), P("x")), out_specs=P()
        )
    )(DAMPING, keys()),
    "shard_map of columns": lambda: slope(on_devices(score, P(None, "x")), columns()),
    "sharded columns": lambda: slope(score, sharded(columns(), None, "x")),
    "sharded time": lambda: in_mesh(slope, score, sharded(columns(), "x")),
    "sharded by the compiler": lambda: slope(score, sharded(columns(), None, "x", kind="Auto")),
}
MARKS = {
    "grad of nested vmaps": [pytest.mark.quick],
    "grad of shard_map": [pytest.mark.quick, pytest.mark.long],
    "grad of vmap over a mesh": [pytest.mark.quick, pytest.mark.long],
}


@functools.cache
def by_differences():
    value = jax.jit(total(score))
    return (value(DAMPING + 1e-6, columns()) - value(DAMPING - 1e-6, columns())) / 2e-6


@pytest.mark.long
@pytest.mark.parametrize(
    "way", [pytest.param(way, marks=MARKS.get(way, pytest.mark.long)) for way in WAYS]
)
def test_every_way_gives_the_same_derivative(x64, way):
    assert abs(by_differences()) > 1e-3
    assert float(WAYS[way]()) == pytest.approx(float(by_differences()), rel=1e-6)


@pytest.mark.long
def test_a_gradient_through_vmap_runs_in_lanes():
    program = jax.jit(jax.grad(total(over_keys(frame)))).lower(DAMPING, keys()).as_text()
    scans = "".join(re.findall(r"stablehlo.while.*", program))
    assert f"tensor<{LINK.symbols}x{FRAMES}xf32>" in scans
    assert f"{LINK.symbols}x1xf32>" not in scans


@pytest.mark.long
def test_each_device_decodes_only_its_own_frames():
    mapped = jax.jit(over_keys(frame)).lower(DAMPING, sharded(keys(), "x")).compile().as_text()
    assert f"f32[{LINK.symbols},{FRAMES // 2}]" in mapped
    assert f"f32[{LINK.symbols},{FRAMES}]" not in mapped and "all-gather" not in mapped


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "outer"),
    [("bp-ep-pga", jax.jacfwd), ("bp-ep", jax.jacrev), ("shortened", jax.jacfwd)],
    ids=["forward over reverse", "reverse over reverse", "shortened"],
)
def test_second_derivatives_match_differences_of_the_gradient(x64, name, outer):
    link = Link(ConvolutionalCode("5,7", 12))  # its tail's bits are certain
    taps = np.array([0.6, 0.5, 0.4, -0.4])
    _, received = send(link, taps, 0.5, 2)

    def loss(point):
        receiver = Receiver(link, name, iterations=2, damping=point[0])
        return jnp.tanh(receiver(received, taps * point[1], 0.5).llr / 3).sum()

    point, gradient = np.array([0.8, 1.1]), jax.jit(jax.grad(loss))
    expected = [(gradient(point + h) - gradient(point - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert np.abs(expected[1]).min() > 1e-5
    np.testing.assert_allclose(jax.jit(outer(gradient))(point), expected, rtol=1e-4, atol=1e-8)


@pytest.mark.long
def test_a_sure_decoder_has_finite_second_derivatives_in_float32():
    code = ConvolutionalCode("23,35", 20)

    def loss(scale):
        decoded = code.decode(scale * jnp.ones(code.n))
        return jax.nn.softplus(-decoded.llr).sum() + jnp.tanh(decoded.extrinsic / 30).sum()

    for outer in (jax.jacfwd, jax.jacrev):
        curvature = jax.jit(outer(jax.grad(loss)))
        assert np.isfinite([curvature(scale) for scale in (0.1, 3.0, 9.0, 14.9, 100.0)]).all()


def everything(key, ebn0, damping, rho):
    """What a user can call under a transformation, with types as the arguments have them."""
    link = Link(ConvolutionalCode("5,7", 12), "16qam", preamble=15)
    taps = jaxeq.Rayleigh(2).draw(key).astype(jnp.complex64)
    noise_var = link.noise_var(ebn0, taps).astype(ebn0.dtype)
    received = link.send(key, taps, noise_var)[1].astype(jnp.complex64)
    receiver = Receiver(link, iterations=2, damping=damping, rho=rho, temperature=0.1)
    observed = steps.observe(received, taps, noise_var, constellation="qpsk")
    llr, prior = steps.s1_initialize(observed)
    belief = steps.s2_smooth(observed, prior)
    results = [
        receiver(received, taps, noise_var).llr,
        receiver(received).llr,
        jaxeq.equalize(received, taps, noise_var, constellation="qpsk", method="map"),
        link.code.decode(ebn0 * jnp.ones(link.code.n, ebn0.dtype)).llr,
        steps.s3_output(observed, belief, llr),
        steps.s5_ep(observed, llr, belief, prior).variance,
        jaxeq.Jakes(2, 0.01).draw(key, 9).real,
    ]
    return sum(result.sum() for result in results)


@pytest.mark.long
def test_strict_settings_and_float32_under_x64_raise_and_warn_nothing(x64):
    with strict(), warnings.catch_warnings():
        warnings.simplefilter("error")
        given = jax.random.key(0), *np.float32([10, 0.3, 0.5])
        slopes = jax.jit(jax.grad(everything, (1, 2, 3)))(*given)
    assert all(x.dtype == np.float32 and np.isfinite(x) and x != 0 for x in slopes)


@pytest.mark.long
def test_precision_may_be_switched_inside_a_jit():
    def in_float64(received):
        with enable_x64(True):
            return jax.vmap(score, (None, 1))(DAMPING, received.astype(float)).astype(np.float32)

    np.testing.assert_allclose(jax.jit(in_float64)(columns()), score(DAMPING, columns()), rtol=1e-3)


def test_float32_arrays_under_x64_warn_of_nothing(x64):
    received, taps, noise_var = (np.float32(x) for x in (np.ones(9), TAPS, 0.5))
    with warnings.catch_warnings(action="error"):
        llr = jaxeq.equalize(received, taps, noise_var, np.full(7, 2, np.float32), method="ga")
    assert llr.dtype == np.float64


@pytest.mark.long
def test_sweeps_tuning_and_charts_run_under_strict_settings():
    link = Link(ConvolutionalCode("5,7", 24))
    experiment = jaxeq.Experiment(
        channels="jakes:2:0.001", code=link.code, receivers="bp-ep", ebn0=30, frames=2, iterations=2
    )
    try:  # for every thread
        jax.config.update("jax_numpy_rank_promotion", "raise")
        jax.config.update("jax_numpy_dtype_promotion", "strict")
        assert jaxeq.run_sweep(experiment)["bit_errors"].tolist() == [0]
        receiver = Receiver(link, "bp-ga", iterations=2)
        assert len(jaxeq.tune_receiver(receiver, TAPS, 3, steps=2, frames=2).history["loss"]) == 2
        assert jaxeq.exit_chart(receiver, TAPS, 12).tunnel_open
    finally:
        jax.config.update("jax_numpy_rank_promotion", "allow")
        jax.config.update("jax_numpy_dtype_promotion", "standard")


@pytest.mark.long
def test_an_equalizer_may_close_over_a_traced_value_and_have_effects(x64):
    seen = []

    def loss(scale):
        class Scaled(jaxeq.Equalizer):
            def message(self, observed, prior, log_prior, belief):
                jax.debug.callback(lambda: seen.append(1))
                return scale * observed.points[:, None, None] * belief.extrinsic.shift

        receiver = Receiver(LINK, Scaled(), iterations=1)
        return jax.vmap(lambda x: receiver(x, TAPS, 0.5).llr, -1)(columns()).var()

    value, gradient = jax.jit(loss), jax.jit(jax.grad(loss))(0.5)
    np.testing.assert_allclose(gradient, (value(0.5 + 1e-6) - value(0.5 - 1e-6)) / 2e-6, rtol=1e-6)
    assert seen
