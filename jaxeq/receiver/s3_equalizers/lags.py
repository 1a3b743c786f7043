"""Which interferers PGA treats as discrete: the paper's set K_ρ, and a relaxation of it.

Lags are ranked by |q_k|/q_0 and listed as 0, −k₁, k₁, −k₂, k₂, …, so every set is a prefix. With
several streams, each ranks its own interferers j by |Q_ij| / √(Q_ii Q_jj), one at a time.
"""

import dataclasses
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, is_traced
from jaxeq.link.constellation import Constellation, rail_of
from jaxeq.numerics.arrays import AnyArray
from jaxeq.receiver.s2_smoothers.matched_filter import band_of_blocks, stream_correlation
from jaxeq.receiver.settings import checked_setting

DEFAULT_SIZE = 3
_SILENT = 1e-30  # the energy of a stream that was learned from silence
_PROBES = 64  # times at which changing taps are ranked
# When ρ cannot be applied in advance, every nested set up to this many hypotheses is compiled.
_TRACED_HYPOTHESES = 1024
_RELAXED_HYPOTHESES = 128  # fewer, as the relaxation also runs them all


class LagRule(NamedTuple):
    """How to choose the discrete set. The user gives at most one of `rho`, `size` and `lags`."""

    rho: float | None = None
    size: int | None = None
    lags: tuple[int, ...] | None = None
    temperature: float | None = None


class LagSets(eqx.Module):
    """Nested sets, the first `sizes[j]` lags each, whose messages are mixed by `weights[j]`."""

    fixed: tuple[int, ...] = eqx.field(static=True)
    by_lane: Int[Array, "members streams lanes"] | None
    """The lags, when each stream of each lane has its own and `fixed` is empty."""
    sizes: tuple[int, ...] = eqx.field(static=True)
    distances: tuple[int, ...] = eqx.field(static=True)
    """The distances between any two members, at which PGA needs covariances."""
    by_pair: bool = eqx.field(static=True)
    """Whether the covariance of members a < b is at `plane(a, b)` instead, at the set's time."""
    reach: int = eqx.field(static=True)
    """The largest lag that a set can have."""
    band: int = eqx.field(static=True, default=0)
    """The number of first distances that were asked for, whatever the members."""
    weights: Float[Array, "sets streams lanes"] | None = None
    is_relaxed: bool = eqx.field(static=True, default=False)
    """Whether every set has some weight. Otherwise each lane has one set."""

    def without_interferers(self) -> "LagSets":
        """The set that holds only the symbol itself, with the same band."""
        return LagSets((0,), None, (1,), tuple(range(1, self.band + 1)), False, 0, self.band)

    @property
    def period(self) -> int:
        """The number of symbols after which the lags repeat."""
        return 1 if self.by_lane is None else self.by_lane.shape[1]

    @property
    def paired(self) -> Int[Array, "members streams lanes"] | None:
        """The lags for whose pairs the smoother is to give covariances."""
        return self.by_lane if self.by_pair else None

    def plane(self, a: int, b: int) -> int:
        return len(self.distances) + b * (b - 1) // 2 + a

    @property
    def stride(self) -> int:
        """The least distance between two members."""
        return min(self.distances, default=1)


def lag_rule(
    rho: float | None = None,
    size: int | None = None,
    lags: ArrayLike | None = None,
    temperature: float | None = None,
) -> LagRule:
    """The rule for a discrete set that these settings of a user give, checked."""
    if sum(choice is not None for choice in (rho, size, lags)) > 1:
        raise InputError(
            "choose the discrete set in one way: by rho or by pga_size, or by its lags"
        )
    if temperature is not None and rho is None:
        raise InputError("temperature relaxes rho: give rho too")
    given = {"rho": rho, "pga_size": size, "lags": lags, "temperature": temperature}
    return LagRule(*(checked_setting(key, value) for key, value in given.items()))


def ranked_lags(
    taps: Inexact[AnyArray, "branches rows taps lanes"], streams: int, size: int | None = None
) -> tuple[Int[AnyArray, "lags streams lanes"], Float[AnyArray, "groups streams lanes"]]:
    """The lags of the set of this `size`, or all, strongest first; and the strength of each group.

    A group is what joins a set together: the pair ±k, or with several streams a single lag. Where
    the taps change, these are means over the frame.
    """
    xp = taps.__array_namespace__()
    q = xp.abs(stream_correlation(taps[:, :: 1 + taps.shape[1] // _PROBES], streams)).sum(3)
    if streams == 1:
        candidates, strength = np.arange(1, len(q))[:, None], q[1:, 0] / q[0, 0]
    else:
        candidates, strength = _interferers(q)
    count = (
        len(strength)
        if size is None
        else min(-(-(size - 1) // _group_size(streams)), len(strength))
    )
    if isinstance(strength, np.ndarray):
        order: AnyArray = np.argsort(-strength, axis=0, stable=True)[:count]
    else:
        order = jax.lax.top_k(jax.lax.stop_gradient(strength.T), count)[1].T
    lags = xp.take_along_axis(xp.asarray(candidates[..., None]), order, 0)
    if streams == 1:
        lags = xp.stack([-lags, lags], 1).reshape(2 * count, *order.shape[1:])
    return xp.pad(lags, ((1, 0), (0, 0), (0, 0)))[:size], xp.take_along_axis(strength, order, 0)


def _group_size(streams: int) -> int:
    return 2 if streams == 1 else 1


def _interferers(
    q: Float[AnyArray, "span streams streams lanes"],
) -> tuple[Int[np.ndarray, "others streams"], Float[AnyArray, "others streams lanes"]]:
    """The lags of all symbols that share a sample with a stream's own, and their strengths."""
    xp, (span, streams) = q.__array_namespace__(), q.shape[:2]
    own = np.arange(streams)
    others = np.arange((1 - span) * streams, span * streams - 1)[:, None]
    others = others + (others >= own)  # counted from the start of the own period, and skipping it
    delays, stream = np.divmod(others, streams)
    first, second = np.where(delays < 0, stream, own), np.where(delays < 0, own, stream)
    deviation = xp.sqrt(q[0, own, own] + _SILENT)
    return others - own, q[abs(delays), first, second] / (deviation[own] * deviation[stream])


def most_members(span: int, streams: int) -> int:
    """The number of symbols that share a sample with a symbol, which counts itself."""
    return (2 * span - 1) * streams


def best_stride(
    taps: Inexact[np.ndarray, "branches taps lanes"], streams: int, size: int
) -> tuple[int, bool]:
    """The spacing at which `size` symbols hold the most interference, and whether they hold all.

    Lanes that disagree get neighbours.
    """
    blocks = np.abs(stream_correlation(taps[:, None], streams)[:, :, :, 0]) ** 2
    rows = blocks.swapaxes(0, 1).reshape(1, streams, -1, taps.shape[2])
    energy = band_of_blocks(rows).sum(0)
    held = [energy[::stride][:size].sum(0) for stride in range(1, max(2, len(energy)))]
    shares = np.round(np.array(held) / energy.sum(0), 9)
    best = shares.argmax(0)
    index = int(best[0]) if (best == best[0]).all() else 0
    return index + 1, bool((shares[index] == 1).all())


def largest_size(points: int, hypotheses: int = limits.HYPOTHESES) -> int:
    """The size of the largest set whose sum has no more than `hypotheses` terms."""
    return max(1, (hypotheses.bit_length() - 1) // (points.bit_length() - 1))


def resolve_lag_rule(
    rule: LagRule,
    alphabet: Constellation,
    length: int,
    taps: np.ndarray | None = None,
    *,
    streams: int = 1,
    splits: bool = False,
) -> LagRule:
    """Set `size` to the largest set that can occur, and `lags` too if the taps settle them.

    `taps` is (branches, length × streams, lanes), or None if they are not known yet. Known lags
    compile to slices and a narrow covariance band; lags that follow traced taps need gathers and
    the whole band. If the sum `splits` square QAM's last member into rails, the limit does not
    count it.
    """
    points = len(alphabet.points)
    most = largest_size(points) + (splits and rail_of(alphabet) is not None)
    ranking = None
    if taps is not None:
        ranking, strength = ranked_lags(taps[:, None], streams)
    rho, fits, group = rule.rho, largest_size(points), _group_size(streams)
    if rule.lags is not None:
        size = len(rule.lags)
    elif rho is None:
        size = min(rule.size or min(DEFAULT_SIZE, fits), most_members(length, streams))
    elif rule.temperature is None and ranking is not None and not is_traced(rho):
        counts = 1 + group * (strength > rho).sum(0)
        size = int(counts.max())
        rho = None if counts.min() == size else rho
    else:
        budget = _TRACED_HYPOTHESES if rule.temperature is None else _RELAXED_HYPOTHESES
        fits = min(fits, max(DEFAULT_SIZE, largest_size(points, budget)))
        size = min(rule.size or fits - (fits - 1) % group, most_members(length, streams))
    if size > most:
        raise InputError(
            f"a discrete set of {size} symbols with {points} values each has {points}^{size} "
            f"hypotheses, over the limit of {max(limits.HYPOTHESES, points**most)}: "
            f"use a pga_size of at most {most}, or a larger rho"
        )
    lags = rule.lags or ((0,) if size == 1 else None)
    if lags is None and ranking is not None and (ranking[:size] == ranking[:size, :1, :1]).all():
        lags = tuple(ranking[:size, 0, 0].tolist())
        if rho is None:  # the order no longer matters, and one order means one compilation
            lags = (0, *sorted(lags[1:]))
    return LagRule(rho, size, lags, rule.temperature)


def choose_lag_sets(
    rule: LagRule,
    taps: Inexact[AnyArray, "branches rows taps lanes"],
    streams: int = 1,
    band: int = 0,
    by_pair: bool = False,
) -> LagSets:
    """Apply a resolved rule to each lane's taps. `band` asks for the first covariances too.

    Lags that differ between lanes need the covariances at every distance; or, if the smoother can
    give them `by_pair`, only those between their members.
    """
    assert rule.size is not None
    fixed, by_lane = rule.lags or (), None
    reach = max(map(abs, fixed), default=taps.shape[2] - 1)
    apart = {abs(a - b) for a, b in itertools.combinations(fixed, 2)} | {*range(1, band + 1)}
    if not fixed or rule.rho is not None:
        ranking, strength = ranked_lags(taps, streams, rule.size)
    if not fixed:
        by_lane = jnp.asarray(ranking)
        if not by_pair:
            apart = {*range(1, most_members(taps.shape[2] // streams, streams))}
    distances = tuple(sorted(apart))
    sets = LagSets(fixed, by_lane, (rule.size,), distances, by_pair and not fixed, reach, band)
    if rule.rho is None:
        return sets

    # The probability that each group of lags is in the set, if ρ had logistic noise added.
    margin = strength - rule.rho
    if rule.temperature is None:
        inside = (margin > 0).astype(margin.dtype)
    else:
        inside = jax.nn.sigmoid(margin / rule.temperature)
    always = jnp.ones((1, *inside.shape[1:]))
    weights = -jnp.diff(inside, axis=0, prepend=always, append=0 * always)
    sizes = tuple(range(1, rule.size + 1, _group_size(streams)))
    return dataclasses.replace(
        sets, sizes=sizes, weights=weights, is_relaxed=rule.temperature is not None
    )
