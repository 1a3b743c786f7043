"""The recursions of the smoother in the time domain, and their derivative.

With Gaussian priors the posterior precision Q + diag(1/v) is banded. A forward scan factors it by
eliminating one symbol at a time; a backward scan (Takahashi's recursion) yields the means and a
band of the covariance. A symbol's own prior is kept apart throughout, so its extrinsic message
needs no subtraction of two numbers near 1/v, which float32 could not do once the decoder is sure.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Inexact

from jaxeq.numerics.arrays import add, inner, materialized, shift, unstacked
from jaxeq.numerics.primitives import symmetric_map, with_tangents, with_zeros
from jaxeq.numerics.windows import WHOLE, Windows, derivative_in_windows, in_windows
from jaxeq.receiver.messages import Belief, Gaussian, Potential, product_of
from jaxeq.receiver.s2_smoothers.matched_filter import Matched


def smooth(
    matched: Matched, prior: Gaussian, distances: tuple[int, ...] = (), windows: Windows = WHOLE
) -> Belief:
    """The posterior under independent Gaussian priors. All arrays are folded into `windows`."""
    recursions = functools.partial(_recursions, distances=distances)

    def run(_: tuple[()], series: tuple[Matched, Gaussian]) -> Belief:
        if windows != WHOLE:
            return recursions(windows, series)
        silence = Matched(0, 0), Gaussian(0, 1e-30)  # type: ignore[arg-type]
        return in_windows(recursions, series, silence, overlap_of(matched.gram.shape[1] - 1))

    def tangents(_: tuple[()], series: tuple, belief: Belief, change: tuple) -> Belief:
        moves = not isinstance(change[0].gram, SymbolicZero)
        series, belief, change = jax.tree.map(windows.unfold, (series, belief, with_zeros(change)))
        return jax.tree.map(windows.fold, _tangents(series, belief, change, distances, moves))

    return with_tangents(run, tangents, (), (matched, prior))


def overlap_of(memory: int) -> int:
    """The symbols after which a recursion has forgotten its start, at a waterfall's SNR."""
    return 12 * max(memory, 1)


def _recursions(
    windows: Windows, series: tuple[Matched, Gaussian], distances: tuple[int, ...]
) -> Belief:
    matched, prior = series
    has_memory = matched.gram.shape[1] > 1
    gram = jnp.pad(matched.gram, ((0, 0), (0, not has_memory), (0, 0)))  # never an empty state
    memory, lanes = gram.shape[1] - 1, gram.shape[2]
    width = max([memory, *distances])

    def eliminate(state: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], tuple]:
        # The state is what the eliminated symbols add to Q and y over the next `memory` symbols.
        matrix, vector = state
        q, output, (mean, variance) = inputs
        q = gram[0] if q is None else q
        row = q[1:] + shift(matrix[0], 1)
        left = Potential(output + vector[0], (q[0] + matrix[0, 0]).real)
        filtered = product_of(left, Gaussian(mean, variance))
        matrix = shift(matrix, 1, 1) - (row.conj() * filtered.variance)[:, None] * row
        vector = shift(vector, 1) - row.conj() * filtered.mean
        return (matrix, vector), (row, left)

    def substitute(state: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Belief]:
        # The state is the posterior covariance and mean of the symbols after this one.
        covariance, means = state
        row, left, own = inputs
        filtered = product_of(left, own)
        coupling = inner(row[:, None], covariance)
        spread = inner(row.conj(), coupling[:memory]).real
        pull = inner(row, means)

        gain = 1 + spread * filtered.variance
        posterior = Gaussian(filtered.mean - pull * filtered.variance, filtered.variance * gain)
        share = filtered.variance / own.variance
        extrinsic = Potential(
            (left.shift - pull - spread * share * own.mean) / gain, left.precision - spread / gain
        )

        cross = -coupling * filtered.variance
        top = jnp.concatenate([posterior.variance[None], cross[:-1]])
        rest = jnp.concatenate([cross[: memory - 1, None].conj(), covariance[:-1, :-1]], 1)
        state = (
            jnp.concatenate([top[None], rest]),
            jnp.concatenate([posterior.mean[None], means[:-1]]),
        )
        band = jnp.stack([cross[d - 1] for d in distances]) if distances else cross[:0]
        return state, Belief(extrinsic, posterior, band)

    def zeros(columns: int) -> tuple[Array, Array]:
        matrix = jnp.zeros((memory, columns, lanes), gram.dtype)
        return matrix, jnp.zeros((memory, lanes), matched.output.dtype)

    inputs = gram if len(gram) > 1 else None, matched.output, prior
    factor, left = windows.scan(eliminate, zeros(memory), inputs)
    return windows.scan(substitute, zeros(width), (factor, left, prior), reverse=True)


class _Change(NamedTuple):
    """A change that each symbol causes in the others' messages, or that they cause in its own."""

    first: Inexact[Array, "time lanes"]
    """The part that acts through the means."""
    second: Float[Array, "time lanes"]
    """The part that acts through the variances."""
    band: Inexact[Array, "time distances lanes"]


def _tangents(
    series: tuple[Matched, Gaussian],
    belief: Belief,
    change: tuple[Matched, Gaussian],
    distances: tuple[int, ...],
    gram_moves: bool,
) -> Belief:
    """The change of the belief, for a change of the matched filter and of the priors.

    With Σ the covariance and P its inverse, dμ = Σ (d shift − dP μ) and dΣ = −Σ dP Σ.

    Both maps are self-adjoint, so a gradient needs no transposed scan. As in the recursions, each
    symbol's own share is kept apart, and the rest is `_respond`.
    """
    matched, prior = series
    extrinsic, (mean, variance), _ = belief
    share = variance / prior.variance
    (d_gram, d_output), d_prior = change
    d_gram = jnp.broadcast_to(d_gram, (len(mean), *d_gram.shape[1:]))
    d_diagonal, *d_rest = unstacked(d_gram.swapaxes(0, 1))
    d_diagonal, d_couplings = (
        d_diagonal.real,
        dict(enumerate(map(materialized, d_rest) if gram_moves else (), 1)),
    )
    coupled = (q * shift(mean, d) + shift(q.conj() * mean, -d) for d, q in d_couplings.items())
    drive = materialized(d_output - add([d_diagonal * mean, *coupled]))

    # How each symbol's mean would rise and its variance fall, were it alone.
    pull = extrinsic.shift - extrinsic.precision * mean
    rise = materialized(variance * drive + share * (d_prior.mean + d_prior.variance * pull))
    fall = materialized(variance**2 * d_diagonal - share**2 * d_prior.variance)
    lags = tuple(sorted({*distances, *d_couplings}))
    nothing = jnp.zeros_like(d_gram[:, 0])
    band = jnp.stack([d_couplings.get(d, nothing) for d in lags], 1) if lags else d_gram[:, :0]
    others = symmetric_map(
        functools.partial(_respond, lags=lags),
        (matched.gram, prior.variance, share),
        _Change(rise, fall, band),
    )

    d_precision = materialized(d_diagonal + others.second)
    d_band = dict(zip(lags, unstacked(others.band.swapaxes(0, 1))))
    return Belief(
        Potential(drive + others.first + mean * d_precision, d_precision),
        Gaussian(rise + variance * others.first, -fall - variance**2 * others.second),
        jnp.stack([d_band[d] for d in distances], 1) / -2 if distances else band[:, :0],
    )


def _respond(fixed: tuple[Array, Array, Array], own: _Change, lags: tuple[int, ...]) -> _Change:
    """The other symbols' response to each symbol's own change.

    It takes one run of the recursions for the means, and that run's tangent for the covariances.
    """
    gram, variance, share = fixed
    width = max([gram.shape[1] - 1, *lags])
    gram = jnp.pad(gram, ((0, 0), (0, width + 1 - gram.shape[1]), (0, 0)))
    series = gram, variance, _Change(own.first / share, -own.second / share**2, own.band)
    silence = 0, 1e-30, _Change(0, 0, 0)  # type: ignore[arg-type]
    recursions = functools.partial(_respond_in, lags=lags)
    return derivative_in_windows(recursions, series, silence, overlap_of(width))


def _respond_in(
    windows: Windows, series: tuple[Array, Array, _Change], lags: tuple[int, ...]
) -> _Change:
    """`_respond`, to the changes of the priors' means and variances and of Q's band."""
    gram, variance, (mean, d_variance, d_band) = series

    def run(variance: Array, band: Array) -> tuple[tuple[Array, Array], Array]:
        added = dict(zip(lags, unstacked(band.swapaxes(0, 1))))
        nothing = jnp.zeros_like(variance, band.dtype)
        rows = gram
        if lags:
            rows += jnp.stack([added.get(d, nothing) for d in range(gram.shape[1])], 1)
        given = Matched(rows, jnp.zeros_like(mean)), Gaussian(mean, variance)
        extrinsic, _, covariance = _recursions(windows, given, lags)
        return (extrinsic.precision, covariance), extrinsic.shift

    point = variance, jnp.zeros_like(d_band)
    _, (second, covariance), first = jax.jvp(run, point, (d_variance, d_band), has_aux=True)
    return _Change(first, second, -2 * covariance)
