"""The trellis equalizer: BCJR in the log domain, on Ungerboeck's metric."""

import functools
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import Constellation, mean_energy, points_of
from jaxeq.numerics.arrays import components, dot, floating, largest, materialized, shift, summed
from jaxeq.numerics.elementary import exp
from jaxeq.numerics.logsums import log_mean, logsumexp, terms_of
from jaxeq.numerics.windows import Windows, in_windows
from jaxeq.receiver.messages import Belief, Gaussian, Potential, evaluate_at_points, power
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s2_smoothers.banded import overlap_of
from jaxeq.receiver.s2_smoothers.matched_filter import Matched
from jaxeq.receiver.s3_equalizers.part import EqualizerPart, Message

_TOLERANCE = 1e-3  # of a state's probability, where two windows meet
_CERTAIN = 1e-5  # a variance under which a correlation would be rounding error


class MAPEqualizer(EqualizerPart):
    """The optimal equalizer: BCJR on the trellis of the whole channel."""

    settings: ClassVar = ()
    reads_smoother: ClassVar = False
    is_switchable: ClassVar = True

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Message, belief: Belief
    ) -> Message:
        return run_trellis(observed.matched, log_prior, observed.alphabet)[0]

    def check(self, points: int, taps: int) -> None:
        check_trellis(points, taps)

    def working_values(self, points: int, taps: int) -> int:
        return super().working_values(points, taps) + points ** (taps - 1)


class NoEqualizer(MAPEqualizer):
    """The receiver for a channel without ISI, which is a bound. A sweep gives it a single tap."""

    needs_flat_channel: ClassVar = True

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Message, belief: Belief
    ) -> Message:
        if observed.frame.streams == 1:
            return super().message(observed, prior, log_prior, belief)
        # This is exact for streams that do not interfere, and needs no trellis across them.
        return evaluate_at_points(belief.extrinsic, observed.alphabet)

    def fitted(self, alphabet: Constellation, channel: ChannelResponse) -> Self:
        if channel.span > 1:
            raise InputError(
                "awgn is the receiver for a channel with no ISI: give one tap and white noise, or "
                "use map"
            )
        return self

    def working_values(self, points: int, taps: int) -> int:
        return super().working_values(points, 1)


def trellis_fits(points: int, taps: int) -> bool:
    return points ** (taps - 1) <= limits.MAP_STATES and points**taps <= limits.MAP_BRANCHES


def check_trellis(points: int, taps: int) -> None:
    """Refuse a trellis that is too large, saying what would fit."""
    if not trellis_fits(points, taps):
        longest = next(n for n in range(1, taps) if not trellis_fits(points, n + 1))
        raise InputError(
            f"map needs {points}^{taps - 1} trellis states with {points} branches each, over the "
            f"limit of {limits.MAP_STATES} states and {limits.MAP_BRANCHES} branches: at most "
            f"{longest} taps fit this constellation, counting those of all streams; or use "
            "shortened or a PGA receiver"
        )


def run_trellis(
    matched: Matched,
    log_prior: Float[Array, "points time lanes"],
    alphabet: Constellation,
    *,
    correlate: bool = False,
    exact: bool = True,
) -> tuple[Float[Array, "points time lanes"], Inexact[Array, "time distances lanes"]]:
    """The extrinsic log-likelihood of each symbol value.

    If asked, also the posterior correlation of symbols t and t + d, for d from 1.
    """
    gram = matched.gram
    alone = evaluate_at_points(Potential(matched.output, gram[:, 0].real), alphabet)
    _, length, lanes = alone.shape
    memory, none = gram.shape[1] - 1, jnp.zeros((length, 0, lanes))
    if memory == 0:
        return alone, none

    # columns[t, k − 1] is Q[t − k, t], and 0 in the silence before the frame.
    rows = jnp.broadcast_to(gram, (length, *gram.shape[1:]))
    columns = jnp.stack([shift(rows[:, k], -k) for k in range(1, memory + 1)], 1)
    series = components(columns), alone.swapaxes(0, 1), log_prior.swapaxes(0, 1)
    recursions = functools.partial(_recursions, alphabet=alphabet, correlate=correlate, exact=exact)
    nothing = jax.tree.map(lambda _: 0, series)
    message, moments = in_windows(recursions, series, nothing, overlap_of(memory))
    if not correlate:
        return message.swapaxes(0, 1), none

    scale = lax.rsqrt(moments[:, 0].real + _CERTAIN * mean_energy(alphabet))
    band = [shift(moments[:, d] * scale, d) * scale for d in range(1, memory + 1)]
    correlation = jnp.stack(band, 1)
    if not exact:  # rounded sums do not quite agree from one time to the next
        correlation *= lax.rsqrt(jnp.maximum(1.002 * power(correlation), 1))
    return message.swapaxes(0, 1), correlation


def _recursions(
    windows: Windows, series: tuple, alphabet: Constellation, correlate: bool, exact: bool
) -> tuple[Array, Array | None]:
    """Run the forward and backward recursions.

    A state is the last L − 1 symbols, newest first, so a branch is (new, middle, oldest).
    """
    (columns, *_), alone, _ = series
    size, (_, memory, lanes) = len(alphabet.points), columns.shape
    points, middle = points_of(alphabet), size ** (memory - 1)
    past = points[np.indices((size,) * memory).reshape(memory, size, middle, 1)]

    def products(later: np.ndarray, earlier: np.ndarray) -> tuple[Array, ...]:
        """The products of two symbols' values, which their entry of Q multiplies in the metric."""
        return components(floating(later.conj() * earlier))

    farthest = products(points[:, None, None], points[:, None])  # (new, oldest, 1)

    def near(column: tuple[Array, ...]) -> Array | float:
        """The new symbol's interference with the others of its branch, except the oldest."""
        pairs = (products(past[0], past[k]) for k in range(1, memory))
        return sum(dot(pair, (c[k] for c in column)) for k, pair in enumerate(pairs))

    def forward(alpha: Array, inputs: tuple) -> tuple[Array, tuple]:
        column, own, prior = inputs
        far = [c[-1] for c in column]
        branches = terms_of(
            lambda before, pair: before - dot(pair, far)[:, None],
            alpha.reshape(middle, size, lanes).swapaxes(0, 1),
            tuple(x.swapaxes(0, 1) for x in farthest),
        )
        if correlate:  # the mean of the symbol that leaves the state
            values = components(floating(points)[:, None, None, None])
            arriving, oldest = log_mean(branches, values, exact)
        else:
            arriving, oldest = logsumexp(branches, exact), []
        arriving = materialized(arriving)
        return _normalised(arriving - near(column) + (own + prior)[:, None]), (arriving, oldest)

    def backward(beta: Array, inputs: tuple) -> tuple[Array, tuple]:
        column, own, prior, (arriving, oldest) = inputs
        far = [c[-1] for c in column]
        beta = materialized(beta.reshape(size, middle, lanes) - near(column))
        extrinsic = own + logsumexp((arriving + beta).swapaxes(0, 1), exact)
        ahead = beta + (own + prior)[:, None]
        moments = _moments(arriving + ahead, floating(past), oldest) if correlate else None
        branches = terms_of(lambda after, pair: after[:, None] - dot(pair, far), ahead, farthest)
        return _normalised(materialized(logsumexp(branches, exact))), (extrinsic, moments)

    flat = jnp.zeros((size * middle, lanes), alone.dtype)
    scan = functools.partial(windows.scan, tolerance=_TOLERANCE, seen_as=jnp.exp)
    return scan(backward, flat, (*series, scan(forward, flat, series)), reverse=True)


def _peak(metric: Float[Array, "a b lanes"]) -> Float[Array, " lanes"]:
    return largest(largest(metric))


def _normalised(metric: Float[Array, "a b lanes"]) -> Float[Array, "states lanes"]:
    return (metric - _peak(metric)).reshape(-1, metric.shape[-1])


def _moments(
    log_posterior: Array, past: Array, oldest: Sequence[Array]
) -> Inexact[Array, "lags lanes"]:
    """The covariance of each symbol of a branch with its newest."""
    weights = materialized(exp(log_posterior - _peak(log_posterior)))
    last = lax.complex(*oldest) if oldest[1:] else oldest[0]

    def given_newest(x: Array) -> Array:
        return summed(x.swapaxes(0, 1))

    mass, newest = materialized(given_newest(weights)), past[0, :, 0]
    scale = 1 / summed(mass)
    error = materialized(newest - summed(mass * newest) * scale)
    means = [mass * error, *(given_newest(weights * x) for x in (*past[1:], last))]
    return summed(materialized(jnp.stack(means, 1) * (error.conj() * scale)[:, None]))
