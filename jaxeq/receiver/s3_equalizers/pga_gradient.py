"""The gradient of PGA's message, written out: JAX's own is many times slower to compile and run.

The message is the log of a sum over hypotheses x, so its gradient is made of their moments, each
hypothesis weighted by its share of the sum and by the cotangent. Here g stands for the gradient
with dL = Re(ḡ dz), which is the conjugate of JAX's.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq.link.constellation import Constellation, points_of, rail_of
from jaxeq.numerics.arrays import (
    UNROLLED,
    add,
    components,
    dot,
    floating,
    greater,
    materialized,
    unstacked,
)
from jaxeq.numerics.elementary import exp
from jaxeq.numerics.logsums import rounded_shares
from jaxeq.receiver.messages import Gaussian, Potential
from jaxeq.receiver.s2_smoothers.joint_belief import SetMember, Triangle, entry, joint_extrinsic


class _Moments(NamedTuple):
    """Weighted sums over the hypotheses."""

    marginal: Float[Array, "members points time lanes"]
    """The sum of the weights of the hypotheses in which a member has a given value."""
    first: Inexact[Array, "members time lanes"]
    """The weighted sum of x[m]."""
    second: Inexact[Array, "members members time lanes"]
    """The weighted sum of x[m] conj(x[n]) for m > n, and otherwise 0."""


def pull_back(
    members: Sequence[SetMember],
    covariance: Triangle,
    cotangent: Float[Array, "points time lanes"],
    alphabet: Constellation,
    exact: bool,
) -> tuple[SetMember, Inexact[Array, "members members time lanes"]]:
    """The cotangents of the members, along a first axis, and of their covariances."""
    points, size = points_of(alphabet), len(members)
    potentials, coupling = joint_extrinsic(members, covariance)
    scores = _scores(potentials, coupling, [member.log_prior for member in members], points)
    weights = _weights(scores, cotangent, size, alphabet, exact)
    marginal, g_shift, second = _moments(weights, points, size)

    # From here on it is joint_extrinsic in reverse, with K the inverse of the covariance C.
    mean, variance = (jnp.stack(x) for x in zip(*(member.posterior for member in members)))
    overlap = jnp.stack([m.extrinsic.precision - p.precision for m, p in zip(members, potentials)])
    k, c = _hermitian(coupling, size), _hermitian(covariance, size)
    diagonal = jnp.asarray(np.eye(size, dtype=bool)[..., None, None])

    g_precision = _weighted_sum(-(np.abs(points) ** 2) / 2, marginal.swapaxes(0, 1))
    g_overlap = materialized((-g_precision - dot(components(g_shift), components(mean))) / variance)
    g_mean = _product(k, g_shift[:, None])[:, 0] - overlap * g_shift
    both = g_overlap[:, None] + g_overlap
    half = g_shift[:, None] * mean.conj() - second
    g_k = materialized(jnp.where(diagonal, 0, half + half.swapaxes(0, 1).conj() + both * c))
    g_k = g_k if jnp.iscomplexobj(c) else g_k.real
    inverse = materialized(jnp.where(diagonal, 1 / variance - overlap, k))
    g_inverse = _product(_product(inverse, g_k), inverse)
    g_variance = -add(jnp.where(diagonal, g_inverse.real, 0)) / 2 - g_overlap * overlap

    is_others = jnp.arange(size)[:, None, None, None] > 0  # the symbol's own prior stays out
    g_members = SetMember(
        Potential(g_shift.conj(), g_precision),
        Gaussian(g_mean.conj(), g_variance),
        jnp.where(is_others, marginal, 0),
    )
    return g_members, materialized(both * k - g_inverse).conj()


def _values(points: np.ndarray, count: int) -> Inexact[np.ndarray, "count hypotheses"]:
    """Each member's value in each hypothesis about so many members. The first changes fastest."""
    return points[np.indices((len(points),) * count).reshape(count, len(points) ** count)[::-1]]


def _scores(
    potentials: Sequence[Potential],
    coupling: Triangle,
    log_priors: Sequence[Array],
    points: np.ndarray,
) -> Float[Array, "hypotheses time lanes"]:
    """The log weight of every hypothesis, built up one member at a time."""
    x = floating(points)[:, None, None, None]
    scores = jnp.zeros((), potentials[0].precision.dtype)
    for m, (shift, precision) in enumerate(potentials):
        before = floating(_values(points, m))[..., None, None]
        shift = add([shift[None], *(-coupling[n, m].conj() * before[n] for n in range(m))])
        own = (log_priors[m][:, None] if m else 0.0) - abs(x) ** 2 / 2 * precision
        scores += own + dot(components(x), map(materialized, components(shift)))
        scores = materialized(scores).reshape(-1, *precision.shape)
    return scores


def _weights(
    scores: Array, cotangent: Array, size: int, alphabet: Constellation, exact: bool
) -> Float[Array, "hypotheses time lanes"]:
    """Each hypothesis's share of the sum for its first member's value, times the cotangent."""
    if not exact:  # the shares then depend on the order of the sums, which must be the message's
        points, rail = len(alphabet.points), rail_of(alphabet)
        last = [points] if rail is None else [len(rail.points)] * 2
        return rounded_shares(scores, last + [points] * (size - 2), cotangent)
    by_first = scores.reshape(-1, *cotangent.shape)
    odds = materialized(exp(by_first - _reduce(greater, lax.stop_gradient(by_first))))
    return (odds * (cotangent / _reduce(jnp.add, odds))).reshape(scores.shape)


def _moments(weights: Array, points: np.ndarray, size: int) -> _Moments:
    """Sum out the last member, then the one before, and so on."""
    moments = []
    for m in reversed(range(size)):
        weights = weights.reshape(len(points), -1, *weights.shape[1:])
        marginal, mean = _reduce(jnp.add, weights, axis=1), _weighted_sum(points, weights)
        factors = np.concatenate([np.ones((1, len(mean))), _values(points, m).conj()])
        sums = jnp.pad(_weighted_sum(factors.T, mean), ((0, size - m), (0, 0), (0, 0)))
        moments.append((marginal, sums[0], sums[1:]))
        weights = _reduce(jnp.add, weights)
    return _Moments(*(materialized(jnp.stack(x)) for x in zip(*moments[::-1])))


def _weighted_sum(factors: Inexact[np.ndarray, "n ..."], x: Inexact[Array, "n ..."]) -> Array:
    """The sum of the outer products of factors[i] and x[i]. n is a power of two."""
    if np.iscomplexobj(factors):
        return _weighted_sum(factors.real, x) + 1j * _weighted_sum(factors.imag, x)
    if jnp.iscomplexobj(x):
        return lax.complex(_weighted_sum(factors, x.real), _weighted_sum(factors, x.imag))
    terms = min(len(x), UNROLLED)
    a = floating(factors).reshape(terms, -1, *factors.shape[1:], *[1] * (x.ndim - 1))
    x = x.reshape(terms, -1, *[1] * (factors.ndim - 1), *x.shape[1:])
    return _reduce(jnp.add, materialized(dot(unstacked(a), unstacked(x))))


def _reduce(combine: Callable[[Array, Array], Array], x: Array, axis: int = 0) -> Array:
    """Reduce an axis whose length is a power of two, in steps that are each written out."""
    while x.shape[axis] > 1:
        steps = x.reshape(*x.shape[:axis], min(x.shape[axis], UNROLLED), -1, *x.shape[axis + 1 :])
        x = materialized(functools.reduce(combine, jnp.unstack(steps, axis=axis)))
    return x.squeeze(axis)


def _hermitian(matrix: Triangle, size: int) -> Inexact[Array, "size size time lanes"]:
    """The full Hermitian matrix with this upper triangle, and zeros on its diagonal."""
    zero = jnp.zeros_like(matrix[0, 1])
    entries = [zero if i == j else entry(matrix, i, j) for i, j in np.ndindex(size, size)]
    return materialized(jnp.stack(entries)).reshape(size, size, *zero.shape)


def _product(a: Array, b: Array) -> Array:
    return materialized(add(a[:, i, None] * b[i] for i in range(len(b))))
