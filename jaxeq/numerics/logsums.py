"""Sums of numbers that are held as logarithms: exact, or as a maximum with a rounded corner."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxeq.numerics.arrays import (
    UNROLLED,
    add,
    greater,
    largest,
    lesser,
    materialized,
    summed,
    unstacked,
)
from jaxeq.numerics.elementary import exp, log

# log(1 + exp(−gap)) ≈ log 2 × (1 − gap/_REACH)^_POWER, with the same value and slope at 0, and an
# error under 0.02. A square would do for PGA, but the shortened trellis needs the tail.
_POWER = 4
_REACH = 2 * _POWER * math.log(2)
_TOP = math.log(2) ** (1 / _POWER)


class LogSum(NamedTuple):
    """The number exp(peak) × scale. Sums in this form need no logarithm until the end."""

    peak: Float[Array, "..."]
    scale: Float[Array, "..."] | None = None  # stands for 1

    def log(self) -> Float[Array, "..."]:
        return self.peak if self.scale is None else self.peak + log(self.scale)


def terms_of(term: Callable[..., PyTree], *axes: PyTree) -> PyTree:
    """`vmap(term)`, written out if it is short: XLA then adds the terms without storing them."""
    leaves, structure = jax.tree.flatten(axes)
    if len(leaves[0]) > UNROLLED:
        return jax.vmap(term)(*axes)
    terms = [term(*jax.tree.unflatten(structure, one)) for one in zip(*map(unstacked, leaves))]
    return jax.tree.map(lambda *each: jnp.stack(each), *terms)


@functools.partial(jax.jit, static_argnames="exact")
def log_add(terms: LogSum, exact: bool = True) -> LogSum:
    """Add numbers in the form of `LogSum` over their first axis. The peaks must be finite."""
    if len(terms.peak) == 1:
        return jax.tree.map(lambda x: x[0], terms)
    return _exact_sum(terms) if exact else LogSum(_rounded_sum(terms.log(), ())[0])


def logsumexp(x: Float[Array, "n ..."], exact: bool = True) -> Float[Array, "..."]:
    """log Σ exp over the first axis, for finite values."""
    return log_add(LogSum(x), exact).log()


def log_mean(
    x: Float[Array, "n ..."], values: Sequence[Float[Array, "n ..."]], exact: bool = True
) -> tuple[Float[Array, "..."], Sequence[Float[Array, "..."]]]:
    """log Σ exp(x) over the first axis, and the means of some values under the weights exp(x)."""
    if not exact:
        return _rounded_sum(x, values)
    weights = materialized(exp(x - (peak := largest(x))))
    scale = summed(weights)
    return peak + log(scale), [summed(weights * value) / scale for value in values]


def rounded_shares(
    x: Float[Array, "n ..."], sizes: Sequence[int], cotangent: Float[Array, "m ..."]
) -> Float[Array, "n ..."]:
    """The cotangent of `x`, after rounded sums that divide its length by each of `sizes` in turn.

    Each sum is over the index that changes slowest.
    """
    if not sizes:
        return cotangent
    size, *later = sizes
    # The pairs that `_rounded_sum` joins first.
    pairs = x.reshape(1 if size > UNROLLED else size // 2, 2, -1, *x.shape[1:]).swapaxes(0, 1)
    is_first = jnp.asarray([1, 0], x.dtype).reshape(2, *[1] * (pairs.ndim - 1))
    joined, (share,) = _rounded_sum(pairs, [is_first])
    remaining = [size // 2, *later] if size > 2 else later
    above = rounded_shares(materialized(joined).reshape(-1, *x.shape[1:]), remaining, cotangent)
    share, above = materialized(share), above.reshape(share.shape)
    both = jnp.where(is_first.swapaxes(0, 1) == 1, share[:, None], 1 - share[:, None])
    return materialized(both * above[:, None]).reshape(x.shape)


@jax.custom_jvp
def _exact_sum(terms: LogSum) -> LogSum:
    if len(terms.peak) == 2:  # the commonest case needs only one exp
        a, b = unstacked(terms.peak)
        peak, ratio = greater(a, b), exp(-abs(a - b))
        if terms.scale is None:
            return LogSum(peak, 1 + ratio)
        first, second = unstacked(terms.scale)
        return LogSum(peak, jnp.where(a > b, first + ratio * second, second + ratio * first))
    peak = largest(terms.peak)
    if len(terms.peak) > UNROLLED:
        weights = exp(terms.peak - peak)
        return LogSum(peak, summed(weights if terms.scale is None else weights * terms.scale))
    scales: Sequence[Array | int] = (
        [1] * len(terms.peak) if terms.scale is None else unstacked(terms.scale)
    )
    return LogSum(peak, add(exp(p - peak) * s for p, s in zip(unstacked(terms.peak), scales)))


@_exact_sum.defjvp
def _exact_sum_jvp(primals: tuple[LogSum], tangents: tuple[LogSum]) -> tuple[LogSum, LogSum]:
    """The derivative of an exact sum of logarithms.

    The peak carries the whole derivative, so a scale that was made here has none.
    """
    (terms,), (change,) = primals, tangents
    out = jax.tree.map(materialized, _exact_sum(terms))
    assert out.scale is not None
    shares = exp(terms.peak - out.peak[None]) * (1 / out.scale)[None]
    if terms.scale is not None:
        shares *= terms.scale
    return out, LogSum(summed(shares * change.peak), jnp.zeros_like(out.scale))


def _rounded_sum(x: Array, values: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
    """Approximate log Σ exp pair by pair, over a number of terms that is a power of two.

    Each pair gives max(a, b) plus a polynomial in their difference.

    Its slope is a's share of the sum, and continuous, so gradients need no rule of their own.
    """

    def join(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        high, low = greater(a[0], b[0]), lesser(b[0], a[0])
        near = greater((low - high) * (_TOP / _REACH) + _TOP, 0.0)
        if not values:
            return [high + near**_POWER]
        share = near ** (_POWER - 1) * (_POWER * _TOP / _REACH)
        share = jnp.where(a[0] > b[0], 1 - share, share)
        return [high + near**_POWER, *(q + (p - q) * share for p, q in zip(a[1:], b[1:]))]

    arrays = [x, *values]
    while len(arrays[0]) > UNROLLED:
        arrays = join(*zip(*(jnp.split(array, 2) for array in arrays)))
    terms: list[Sequence[Array]] = list(zip(*map(unstacked, arrays)))
    while len(terms) > 1:
        terms = list(map(join, terms[::2], terms[1::2]))
    return terms[0][0], terms[0][1:]
