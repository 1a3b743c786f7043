"""Array helpers, each in the form that XLA compiles well on a CPU (docs/performance.md)."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Integer, PyTree, Shaped


def floating(x: Any) -> Inexact[Array, "..."]:
    """`x` in JAX's default precision, real or complex as it came."""
    return jnp.asarray(x, complex if jnp.iscomplexobj(x) else float)


def add(terms: Iterable[Any]) -> Any:
    """Sum term by term. This fuses with what makes the terms; a reduction often does not."""
    return functools.reduce(operator.add, terms)


def total(x: Inexact[Array, "n ..."]) -> Inexact[Array, "..."]:
    """Sum over the first axis, inside a scan.

    XLA hands a large reduction to a library, and the scan then stops being one kernel.
    """
    return x.sum(0) if x.size < 4096 else add(x)


def logsumexp(x: Iterable[Float[Array, "..."]]) -> Float[Array, "..."]:
    """log Σ exp over the first axis, for finite values."""
    terms = list(x)
    if len(terms) == 1:
        return terms[0]
    peak = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    return peak + jnp.log(add(jnp.exp(term - peak) for term in terms))


@jax.custom_jvp
def log_ratio(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """log(a/b), with a derivative that does not square a tiny b."""
    return jnp.log(a / b)


log_ratio.defjvps(lambda da, _, a, b: da / a, lambda db, _, a, b: -db / b)


def shift(x: Shaped[Array, "..."], *steps: int, fill: float = 0) -> Shaped[Array, "..."]:
    """out[i, j, …] = x[i + steps[0], j + steps[1], …], and `fill` outside `x`."""
    steps = tuple(max(-size, min(step, size)) for step, size in zip(steps, x.shape))
    edges = [(-step, step, 0) for step in steps] + [(0, 0, 0)] * (x.ndim - len(steps))
    return lax.pad(x, jnp.asarray(fill, x.dtype), edges)


def rows(x: Shaped[Array, "n ..."], index: Integer[Any, "..."]) -> Shaped[Array, "..."]:
    """x[index], for indices known to be valid: no wrapping and no bounds check."""
    return x.at[jnp.asarray(index, jnp.uint32)].get(mode="promise_in_bounds")


def map_blocks(f: Callable[[PyTree], Array], xs: PyTree, size: int) -> Array:
    """Apply `f` to arrays shaped (…, time, lanes), `size` times at once, to bound its memory."""
    length = jax.tree.leaves(xs)[0].shape[-2]
    if size >= length:
        return f(xs)

    def block(start: Array) -> Array:
        return f(jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size, -2), xs))

    def step(out: Array, start: Array) -> tuple[Array, None]:
        return lax.dynamic_update_slice_in_dim(out, jax.checkpoint(block)(start), start, -2), None

    # The last block is moved back to fit, and so recomputes a few times.
    starts = jnp.minimum(jnp.arange(0, length, size), length - size)
    like = jax.eval_shape(block, starts[0])
    return lax.scan(step, jnp.zeros((*like.shape[:-2], length, like.shape[-1]), like.dtype), starts)[0]
