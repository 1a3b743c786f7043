"""The trellis equalizer: BCJR in the log domain, on Ungerboeck's metric."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import Constellation, mean_energy, points_of
from jaxeq.link.precoder import Precoder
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
_NEVER = -1e12  # the log probability of a state that cannot be
_CERTAIN = 1e-5  # a variance under which a correlation would be rounding error


class TrellisOutput(NamedTuple):
    message: Float[Array, "points time lanes"]
    """The extrinsic log-likelihood of each value of the symbol; with a precoder, of the data."""
    correlation: Inexact[Array, "time distances lanes"]
    """If it was asked for, the posterior correlation of symbols t and t + d, for d from 1."""
    sent_belief: Float[Array, "points time lanes"]
    """With a precoder, the log posterior of each sent symbol."""
    sent_prior: Float[Array, "points time lanes"]
    """With a precoder, that without the symbol's own likelihood."""


class MAPEqualizer(EqualizerPart):
    """The optimal equalizer: BCJR on the trellis of the whole channel, and of any precoder."""

    precoder: Precoder | None = eqx.field(static=True, default=None)
    settings: ClassVar = ()
    reads_smoother: ClassVar = False
    is_optimal: ClassVar = True
    is_switchable: ClassVar = True

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Message, belief: Belief
    ) -> Message:
        return run_trellis(
            observed.matched, log_prior, observed.alphabet, precoder=self.precoder
        ).message

    def with_precoder(self, precoder: Precoder) -> Self:
        return dataclasses.replace(self, precoder=precoder)

    def check(self, points: int, taps: int) -> None:
        check_trellis(points, taps)

    def working_values(self, points: int, taps: int) -> int:
        return super().working_values(points, taps) + points ** memory_of(taps, self.precoder)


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


def memory_of(taps: int, precoder: Precoder | None) -> int:
    """The number of symbols in a state, which must also hold all that make a precoder's data."""
    return max(taps - 1, precoder.length if precoder else 0)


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
    precoder: Precoder | None = None,
) -> TrellisOutput:
    """Run BCJR on a likelihood. With a precoder, `log_prior` is that of its data."""
    gram = matched.gram
    alone = evaluate_at_points(Potential(matched.output, gram[:, 0].real), alphabet)
    return _run(alone, gram, log_prior, alphabet, correlate, exact, precoder)


def precoder_trellis(
    message: Float[Array, "points time lanes"],
    log_prior: Float[Array, "points time lanes"],
    alphabet: Constellation,
    precoder: Precoder,
) -> TrellisOutput:
    """Run BCJR on a precoder alone, given a message about each sent symbol."""
    uncoupled = jnp.zeros((1, 1, message.shape[2]))
    return _run(message - largest(message), uncoupled, log_prior, alphabet, False, True, precoder)


def _run(
    alone: Float[Array, "points time lanes"],
    gram: Inexact[Array, "#time taps lanes"],
    log_prior: Float[Array, "points time lanes"],
    alphabet: Constellation,
    correlate: bool,
    exact: bool,
    precoder: Precoder | None,
) -> TrellisOutput:
    """BCJR on each symbol's own log-likelihood, and on the couplings off the diagonal of `gram`."""
    (_, length, lanes), coupled = alone.shape, gram.shape[1] - 1
    memory, none = memory_of(gram.shape[1], precoder), jnp.zeros((length, 0, lanes))
    if memory == 0:
        return TrellisOutput(alone, none, alone, alone)

    # columns[t, k − 1] is Q[t − k, t], and 0 in the silence before the frame.
    rows = jnp.pad(gram, ((0, 0), (0, memory - coupled), (0, 0))) if precoder else gram
    rows = jnp.broadcast_to(rows, (length, *rows.shape[1:]))
    columns = jnp.stack([shift(rows[:, k], -k) for k in range(1, memory + 1)], 1)
    series = components(columns), alone.swapaxes(0, 1), log_prior.swapaxes(0, 1)
    options: dict[str, Any] = {
        "alphabet": alphabet,
        "correlate": correlate,
        "exact": exact,
        "precoder": precoder,
    }
    recursions = functools.partial(_recursions, **options)
    nothing = jax.tree.map(lambda _: 0, series)
    message, moments, others = in_windows(recursions, series, nothing, overlap_of(memory))
    others = message if others is None else others
    found = TrellisOutput(
        message.swapaxes(0, 1), none, alone + others.swapaxes(0, 1), others.swapaxes(0, 1)
    )
    if not (correlate and coupled):
        return found

    scale = lax.rsqrt(moments[:, 0].real + _CERTAIN * mean_energy(alphabet))
    band = [shift(moments[:, d] * scale, d) * scale for d in range(1, coupled + 1)]
    correlation = jnp.stack(band, 1)
    if not exact:  # rounded sums do not quite agree from one time to the next
        correlation *= lax.rsqrt(jnp.maximum(1.002 * power(correlation), 1))
    return found._replace(correlation=correlation)


def _recursions(
    windows: Windows,
    series: tuple,
    alphabet: Constellation,
    correlate: bool,
    exact: bool,
    precoder: Precoder | None,
) -> tuple[Array, Array | None, Array | None]:
    """Run the forward and backward recursions.

    A state is the last L − 1 symbols, newest first, so a branch is (new, middle, oldest).
    """
    (columns, *_), alone, _ = series
    size, (_, memory, lanes) = len(alphabet.points), columns.shape
    points, middle = points_of(alphabet), size ** (memory - 1)
    labels = np.indices((size,) * memory).reshape(memory, size, middle)
    past, data = points[labels[..., None]], precoder.data_labels(labels) if precoder else None

    def entering(own: Array, prior: Array) -> Array:
        """The metric of the new symbol alone, and of the data that it carries."""
        return (own + prior)[:, None] if data is None else own[:, None] + prior[data]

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
        return _normalised(arriving - near(column) + entering(own, prior)), (arriving, oldest)

    def backward(beta: Array, inputs: tuple) -> tuple[Array, tuple]:
        column, own, prior, (arriving, oldest) = inputs
        far = [c[-1] for c in column]
        beta = materialized(beta.reshape(size, middle, lanes) - near(column))
        if data is None:
            extrinsic, others = own + logsumexp((arriving + beta).swapaxes(0, 1), exact), None
        else:  # after any past, each value of the data sends a symbol of its own
            by_data = (arriving + beta + own[:, None])[
                data.argsort(0).T, np.arange(middle)[:, None]
            ]
            extrinsic = logsumexp(by_data, exact)
            others = logsumexp((arriving + beta + prior[data]).swapaxes(0, 1), exact)
        ahead = beta + entering(own, prior)
        moments = _moments(arriving + ahead, floating(past), oldest) if correlate else None
        branches = terms_of(lambda after, pair: after[:, None] - dot(pair, far), ahead, farthest)
        return _normalised(materialized(logsumexp(branches, exact))), (extrinsic, moments, others)

    flat = jnp.zeros((size * middle, lanes), alone.dtype)
    scan = functools.partial(windows.scan, tolerance=_TOLERANCE, seen_as=jnp.exp)
    first = flat
    if precoder:  # which starts from its highest level
        first += floating(_NEVER * (labels != precoder.labels[0]).any(0).reshape(-1, 1))
    return scan(backward, flat, (*series, scan(forward, first, series, guess=flat)), reverse=True)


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
