"""Array helpers, each in the form that XLA compiles well on a CPU (docs/performance.md)."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Integer, Shaped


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


class LogSum(NamedTuple):
    """The number exp(peak) × scale. Sums in this form need no logarithm until the end."""

    peak: Float[Array, "..."]
    scale: Float[Array, "..."] | None = None  # stands for 1

    def log(self) -> Float[Array, "..."]:
        return self.peak if self.scale is None else self.peak + jnp.log(self.scale)


def log_add(peaks: Iterable[Array], scales: Iterable[Array] | None = None) -> LogSum:
    """Σ exp(peak) × scale over the first axis, for finite peaks."""
    terms = list(peaks)
    if len(terms) == 2 and scales is None:  # the commonest case needs only one exp
        peak = jnp.maximum(*terms)
        return LogSum(peak, 1 + jnp.exp(jnp.minimum(*terms) - peak))
    peak = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    weights = [jnp.exp(term - peak) for term in terms]
    return LogSum(peak, add(weights if scales is None else map(operator.mul, weights, scales)))


def logsumexp(x: Iterable[Float[Array, "..."]]) -> Float[Array, "..."]:
    """log Σ exp over the first axis, for finite values."""
    terms = list(x)
    return terms[0] if len(terms) == 1 else log_add(terms).log()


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


def map_blocks(
    f: Callable[[Integer[Array, " block"]], Float[Array, "points block lanes"]],
    length: int,
    size: int,
) -> Float[Array, "points time lanes"]:
    """`f(arange(length))`, computed `size` times at once so that its temporaries stay in cache."""
    if size >= length:
        return f(jnp.arange(length))

    def step(out: Array, start: Array) -> tuple[Array, None]:
        block = jax.checkpoint(f)(start + jnp.arange(size))
        return lax.dynamic_update_slice_in_dim(out, block, start, 1), None

    # The last block is moved back to fit, and so recomputes a few times.
    starts = jnp.minimum(jnp.arange(0, length, size), length - size)
    like = jax.eval_shape(f, jnp.arange(size))
    return lax.scan(step, jnp.zeros((like.shape[0], length, like.shape[2]), like.dtype), starts)[0]


def count_rows(flags: Bool[Array, "n lanes"]) -> Integer[Array, " lanes"]:
    """How many flags are set in each lane. XLA's own sum would walk down one lane at a time."""
    start = jnp.zeros(flags.shape[1], int)
    return lax.scan(lambda count, row: (count + row, None), start, flags.astype(int))[0]
