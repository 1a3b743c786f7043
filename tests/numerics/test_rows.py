"""The accelerators' layout and blocks of steps change no value, and no derivative."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import on_gpu

from jaxeq.numerics.arrays import shift
from jaxeq.numerics.logsums import logsumexp
from jaxeq.numerics.rows import in_rows
from jaxeq.numerics.scans import scan_lanes
from jaxeq.numerics.windows import Windows


def between_rows(x):
    weights = np.arange(12.0).reshape(3, 4, 1)
    chosen = jnp.where(weights > 4, shift(x, 1, -2, fill=3), x * weights).swapaxes(0, 1)
    first, second = jnp.split(jax.lax.slice_in_dim(chosen.reshape(6, 2, -1), 1, 6, 2), [1])
    parts = jnp.unstack(jnp.concatenate([second, jnp.tile(first, (2, 1, 1))]), axis=1)
    return jnp.stack(parts, 1)[:, None] * x[2, 1], jnp.exp(1j * x[0]).conj(), x[:0]


def along_rows(x):
    lanes = x.shape[-1]
    first = jnp.stack([x[0, 0]] * lanes, -1) + jnp.unstack(x, axis=-1)[0][0, 0]
    turned = jnp.broadcast_to(x[0, 0][:, None], (lanes, lanes)) * first.T
    return shift(x, 0, 0, 1), x.sum(0), x.max(-1), turned, x[..., :1] * np.arange(5.0), x[::-1]


@pytest.mark.quick
@pytest.mark.parametrize("lanes", [1, 4, 7])  # 1 and 4 are also lengths of other axes
@pytest.mark.parametrize("function", [between_rows, along_rows])
def test_rows_give_what_whole_arrays_give(function, lanes):
    x = np.random.default_rng(0).normal(size=(3, 4, lanes))
    found = jax.jit(functools.partial(in_rows, function, row=(lanes,)))(x)
    for a, b in zip(found, jax.jit(function)(x), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-6, strict=True)


@pytest.mark.quick
def test_rows_leave_nothing_to_rearrange_between_the_first_operation_and_the_last():
    rows = functools.partial(in_rows, between_rows, row=(7,))
    program = str(jax.make_jaxpr(rows)(np.ones((3, 4, 7))))
    arithmetic = program[program.index(" mul ") : program.index("optimization_barrier")]
    assert not any(word in arithmetic for word in ("pad[", "concatenate[", "transpose["))


@pytest.mark.quick
def test_rows_keep_a_functions_own_derivatives():
    """At a tie, JAX's own derivative of this sum would be (−1/2, 3/2)."""

    def total(x):
        return in_rows(logsumexp, x, row=(3,)).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(jnp.ones((2, 3))), 0.5)
    x = np.random.default_rng(1).normal(size=(2, 3))
    expected = jax.hessian(lambda x: jax.nn.logsumexp(x, 0).sum())(x)
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(x), expected, atol=1e-5)


def leaky(state, x):
    state = 0.9 * shift(state, 1) + jnp.tanh(x) * state[0] + x
    return state, (state[:2], x * state[-1])


@pytest.mark.quick
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("length", [1, 12, 13])
def test_blocks_of_steps_give_a_plain_scans_values_and_gradient(length, reverse):
    inputs = np.random.default_rng(2).normal(size=(length, 5)) / 2

    def results(scan):
        def loss(inputs):
            found = scan(leaky, jnp.ones((3, 5)), inputs, reverse=reverse)
            return sum(jnp.sin(x).sum() for x in jax.tree.leaves(found)), found

        return jax.tree.leaves(jax.jit(jax.grad(loss, has_aux=True))(inputs))

    expected = results(jax.lax.scan)
    with on_gpu():
        for a, b in zip(results(scan_lanes), expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)


def test_a_frames_windows_do_not_depend_on_the_frames_beside_it():
    """The neighbour forgets so slowly that its windows run again, and the frame's need not."""
    windows, inputs = Windows(4, 8), np.random.default_rng(3).normal(size=(64, 2))

    @jax.jit
    def first_frame(memory):
        def step(state, x):
            return (state := jnp.tile(memory, 4) * state + x), state

        return windows.unfold(windows.scan(step, jnp.zeros(8), windows.fold(inputs), tolerance=0.3))

    inputs = jnp.asarray(inputs + 5)
    with on_gpu():
        alone, beside = (first_frame(np.array([0.6, other]))[:, 0] for other in (0.6, 0.999))
    np.testing.assert_array_equal(alone, beside)
