"""Array helpers, each in the form that XLA compiles well on a CPU (docs/performance.md)."""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Integer, PyTree, Shaped

from jaxeq.numerics.primitives import identity_lowered_as, linear_map
from jaxeq.numerics.tracing import on_cpu

AnyArray: TypeAlias = Array | np.ndarray  # values that are not traced stay in NumPy
Components: TypeAlias = tuple[Array, ...]  # a real part, and the imaginary if there is one
UNROLLED = 16  # the most terms that are written out one by one


def floating(x: ArrayLike) -> Inexact[Array, "..."]:
    """`x` in JAX's default precision, real or complex as it came."""
    return jnp.asarray(x, complex if jnp.iscomplexobj(x) else float)


def unstacked(x: Iterable[Array]) -> list[Array]:
    """The slices along the first axis. The gradient of this is one concatenation, not many pads."""
    return list(jnp.unstack(x) if isinstance(x, jax.Array) else x)


def materialized(x: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """Make XLA compute `x` once and store it, and its cotangent too.

    Otherwise XLA computes a sum again wherever it is read.
    """
    if jnp.iscomplexobj(x):
        return lax.complex(materialized(x.real), materialized(x.imag))
    return _stored(x) if on_cpu() else x


@identity_lowered_as
def _stored(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Divide by 1, since XLA stores a quotient.

    XLA cannot tell that it is 1; LLVM can, and drops it.
    """
    return lax.div(x, lax.select(lax.gt(x, x), x, lax.full_like(x, 1)))


def unfused(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """Call `function(inputs)` inside a branch, across which XLA fuses nothing.

    Whatever fuses with a transposition, or with a gather of single numbers, becomes scalar code.
    """
    if not on_cpu():  # where a branch would wait for the host
        return function(inputs)
    function = jax.jit(function)  # traced once
    like = function.eval_shape(inputs)
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, function, lambda _: jax.tree.map(jnp.zeros_like, like), inputs)


def add(terms: Iterable[Array]) -> Array:
    """Sum term by term. This fuses with what makes the terms; a reduction often does not."""
    return functools.reduce(operator.add, unstacked(terms))


def product(factors: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, unstacked(factors))


@jax.jit
def inner(a: Inexact[Array, "n ..."], b: Inexact[Array, "n ..."]) -> Inexact[Array, "..."]:
    """Σ a b over the first axis, inside a scan.

    XLA hands a large reduction to a library, and the scan then stops being one kernel.
    """
    if len(a) <= UNROLLED:
        return materialized(add(p * q for p, q in zip(unstacked(a), unstacked(b))))
    return (a * b).sum(0) if b.size < 4096 else summed(a * b)


def _fold(combine: Callable[[Array, Array], Array], x: Shaped[Array, "n ..."]) -> Array:
    """Reduce the first axis. XLA's own reduction would walk down one lane at a time."""
    if len(x) <= UNROLLED:
        return functools.reduce(combine, unstacked(x))
    if not on_cpu():
        return x.max(0) if combine is greater else x.sum(0, x.dtype)
    chunks = x.reshape(-1, math.gcd(len(x), UNROLLED), *x.shape[1:])

    def step(so_far: Array, chunk: Array) -> tuple[Array, None]:
        return combine(so_far, _fold(combine, chunk)), None

    return lax.scan(step, x[0] if combine is greater else jnp.zeros_like(x[0]), chunks)[0]


def greater(a: Float[Array, "..."], b: Float[Array, "..."] | float) -> Float[Array, "..."]:
    """The maximum of two arrays, in one instruction.

    `jnp.maximum` takes four, to pass on a NaN in `a` too.
    """
    return _select(a > b, a, b)


def lesser(a: Float[Array, "..."], b: Float[Array, "..."] | float) -> Float[Array, "..."]:
    return _select(a < b, a, b)


def _select(first: Array, a: Array, b: Array | float) -> Array:
    if isinstance(b, (int, float)):
        b = lax.full_like(a, b)
    return lax.select(first, a, b) if a.shape == b.shape else jnp.where(first, a, b)


@jax.jit
def largest(x: Float[Array, "n ..."]) -> Float[Array, "..."]:
    """The maximum over the first axis, as a constant to normalise by."""
    peak = _fold(greater, lax.stop_gradient(x))
    return materialized(peak) if len(x) > 2 else peak


@jax.custom_jvp
@jax.jit
def summed(x: Shaped[Array, "n ..."]) -> Shaped[Array, "..."]:
    """Sum over a first axis that may be too long to unroll."""
    return _fold(jnp.add, x)


@summed.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    total, count = summed(*primals), len(primals[0])
    return total, linear_map(
        lambda _, x: summed(x), lambda _, x: copies(materialized(x), count), (), tangents[0], total
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def copies(x: Inexact[Array, "..."], count: int) -> Inexact[Array, "count ..."]:
    """Stack so many copies of `x` along a new first axis.

    The gradient adds slices, which vectorises where XLA's reduction does not.
    """
    return jnp.broadcast_to(x, (count, *x.shape))


@copies.defjvp
def _(count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    spread = copies(primals[0], count)
    return spread, linear_map(
        lambda _, x: copies(x, count), lambda _, x: materialized(summed(x)), (), tangents[0], spread
    )


def shift(x: Shaped[Array, "..."], *steps: int, fill: float = 0) -> Shaped[Array, "..."]:
    """out[i, j, …] = x[i + steps[0], j + steps[1], …], and `fill` outside `x`."""
    steps = tuple(max(-size, min(step, size)) for step, size in zip(steps, x.shape))
    edges = [(-step, step, 0) for step in steps] + [(0, 0, 0)] * (x.ndim - len(steps))
    return lax.pad(x, jnp.asarray(fill, x.dtype), edges)


def padded(
    x: Shaped[Array, "..."], axis: int, before: int, after: int, fill: float = 0
) -> Shaped[Array, "..."]:
    """Pad one axis of `x` with `fill`.

    XLA's pad tests every row. With few lanes, a copy into a filled array is faster.
    """
    if x.shape[-1] >= 8 or not on_cpu():
        widths = [(before, after) if i == axis % x.ndim else (0, 0) for i in range(x.ndim)]
        return jnp.pad(x, widths, constant_values=fill)
    shape = list(x.shape)
    shape[axis] += before + after
    blank = lax.optimization_barrier(jnp.full(shape, fill, x.dtype))
    return lax.dynamic_update_slice_in_dim(blank, x, before, axis % x.ndim)


def resized(x: Inexact[Array, "n ..."], length: int) -> Inexact[Array, "length ..."]:
    """Cut the first axis to this length, or fill it up with zeros."""
    return jnp.pad(x[:length], [(0, max(0, length - len(x)))] + [(0, 0)] * (x.ndim - 1))


def periodic(x: Shaped[Array, "period ..."], length: int) -> Shaped[Array, "#length ..."]:
    """Repeat the rows of `x` until there are `length`. A single row stays one, and broadcasts."""
    return x if len(x) == 1 else jnp.tile(x, (length // len(x), *[1] * (x.ndim - 1)))


def interpolate(knots: Inexact[Array, "knots ..."], step: int) -> Inexact[Array, "samples ..."]:
    """Interpolate linearly between knots that are `step` samples apart.

    The last knot is left out.
    """
    share = floating(np.arange(step) / step).reshape(step, *[1] * (knots.ndim - 1))
    lines = knots[:-1, None] + share * jnp.diff(knots, axis=0)[:, None]
    return lines.reshape(-1, *knots.shape[1:])


def take_rows(x: Shaped[Array, "n ..."], index: Integer[AnyArray, "..."]) -> Shaped[Array, "..."]:
    """x[index], for indices known to be valid: no wrapping and no bounds check."""
    return x.at[jnp.asarray(index, jnp.uint32)].get(mode="promise_in_bounds")


def components(x: Inexact[Array, "..."]) -> Components:
    """The real part of `x`, and the imaginary part if it has one.

    Complex arithmetic does not vectorise, so the hot paths work on these.
    """
    return (x.real, x.imag) if jnp.iscomplexobj(x) else (x,)


def dot(a: Iterable[Array], b: Iterable[Array]) -> Float[Array, "..."]:
    """Re(conj(a) b), from the real and imaginary parts of each."""
    return add(p * q for p, q in zip(a, b))


@jax.jit
def column_sums(x: Shaped[Array, "n lanes"]) -> Shaped[Array, " lanes"]:
    lanes = x.shape[1]
    across = max(1, 64 // lanes)  # rows side by side, so that few lanes still fill a vector
    x = jnp.pad(x, ((0, -len(x) % (across * UNROLLED)), (0, 0)))
    return summed(x.reshape(-1, across * lanes)).reshape(across, lanes).sum(0)


def periodic_sums(x: Shaped[Array, "n lanes"], period: int) -> Shaped[Array, "period lanes"]:
    """For each i below `period`, the sum of the rows i, i + period, i + 2 period, …"""
    return column_sums(x.reshape(len(x) // period, -1)).reshape(period, -1)


def count_rows(flags: Bool[Array, "n lanes"]) -> Integer[Array, " lanes"]:
    """How many flags are set in each lane."""
    return column_sums(flags.astype(int))
