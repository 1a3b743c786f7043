"""Reading the members of PGA's set around each time, a block of times at once; and the reverse."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, PyTree

from jaxeq.numerics.arrays import AnyArray, take_rows
from jaxeq.numerics.windows import Windows
from jaxeq.receiver.messages import Belief, Gaussian
from jaxeq.receiver.s2_smoothers.joint_belief import SetMember, Triangle
from jaxeq.receiver.s3_equalizers.lags import LagSets

_SELECTED_LAGS = 8  # up to so many, a lane's own lag is picked from all of them, not gathered


class PaddedFrame(NamedTuple):
    """A frame's beliefs, padded at both ends with symbols that are coupled to nothing.

    The sum over those is a constant.
    """

    symbols: SetMember
    band: Inexact[Array, "distances time lanes"]


def padded_frame(
    belief: Belief,
    log_prior: Float[Array, "points time lanes"],
    sets: LagSets,
    block: int,
    windows: Windows,
) -> PaddedFrame:
    def pad(x: Array, fill: float = 0) -> Array:
        return windows.with_margins(x, sets.reach, _end_padding(sets, block), fill)

    posterior = Gaussian(pad(belief.posterior.mean), pad(belief.posterior.variance, 1))
    symbols = SetMember(jax.tree.map(pad, belief.extrinsic), posterior, pad(log_prior))
    return PaddedFrame(symbols, pad(belief.covariance.swapaxes(0, 1)))


def _end_padding(sets: LagSets, block: int) -> int:
    """Room for a block beyond the frame's end, which also makes the periods whole."""
    return block * sets.period + -2 * sets.reach % sets.period


def read_members(
    frame: PaddedFrame, sets: LagSets, size: int, start: Int[Array, ""], block: int
) -> tuple[list[SetMember], Triangle]:
    """The first `size` members of the set around each time of a block, and their covariances.

    A block's times are `sets.period` apart, so that they all have the same lags.
    """
    symbols, band = frame

    def at(x: Array, lag: int) -> Array:
        time = start + sets.reach + lag
        return lax.dynamic_slice_in_dim(x, time, block, x.ndim - 2, allow_negative_indices=False)

    def around(lags: tuple[int, ...]) -> tuple[list[SetMember], Triangle]:
        members = [jax.tree.map(functools.partial(at, lag=lag), symbols) for lag in lags]
        covariance = {}
        for (a, first), (b, second) in itertools.combinations(enumerate(lags), 2):
            value = at(band, min(first, second))[sets.distances.index(abs(second - first))]
            covariance[a, b] = value if first < second else value.conj()
        return members, covariance

    if sets.by_lane is None:
        return around(sets.fixed[:size])
    lags = _lags_from(sets, start)[:size]
    if size > 3 or sets.reach > _SELECTED_LAGS or sets.by_pair or sets.period > 1:
        return _gathered(frame, sets, start + sets.reach + sets.period * jnp.arange(block), lags)
    options = [around((0, -k, k)[:size]) for k in range(1, sets.reach + 1)]
    which = jnp.broadcast_to(-1 - lags[1], (block, lags.shape[1]))
    return jax.tree.map(lambda *x: lax.select_n(jnp.broadcast_to(which, x[0].shape), *x), *options)


def _lags_from(sets: LagSets, time: Int[Array, ""]) -> Int[AnyArray, "members #lanes"]:
    """The lags of the set around the symbol at this time."""
    if sets.by_lane is None:
        return np.array(sets.fixed)[:, None]
    return sets.by_lane[:, 0 if sets.period == 1 else time % sets.period]


def _gathered(
    frame: PaddedFrame,
    sets: LagSets,
    times: Int[Array, " block"],
    lags: Int[AnyArray, "size lanes"],
) -> tuple[list[SetMember], Triangle]:
    """Read the members and their covariances at any lags, by gathering one number at a time."""
    symbols, band = frame
    length, lanes = band.shape[1:]

    def at(x: Array, lag: AnyArray) -> Array:
        if x.ndim == 3:
            return jnp.stack([at(plane, lag) for plane in x])
        return take_rows(x.ravel(), (times[:, None] + lag) * lanes + jnp.arange(lanes))

    members = [jax.tree.map(functools.partial(at, lag=lag), symbols) for lag in lags]
    covariance = {}
    for (a, first), (b, second) in itertools.combinations(enumerate(lags), 2):
        if sets.by_pair:
            covariance[a, b] = take_rows(band[sets.plane(a, b)], times)
        else:
            earlier = (abs(second - first) - 1) * length + jnp.minimum(first, second)
            value = at(band.reshape(-1, lanes), earlier)
            covariance[a, b] = jnp.where(first < second, value, value.conj())
    return members, covariance


def add_members(
    frame: PaddedFrame,
    sets: LagSets,
    start: Int[Array, ""],
    members: SetMember,
    covariance: Inexact[Array, "size size block lanes"],
) -> PaddedFrame:
    """The transpose of `read_members`: add the members' values back where they were read from.

    The arrays of `members` have a first axis for the members.
    """
    size = len(covariance)
    lags = _lags_from(sets, start)[:size]
    times = start + sets.reach + lags
    a, b = np.triu_indices(size, 1)
    pairs = take_rows(covariance.reshape(-1, *covariance.shape[2:]), a * size + b)
    planes: AnyArray
    if sets.by_pair:
        planes = np.array([*map(sets.plane, a.tolist(), b.tolist())])[:, None]
        where = jnp.broadcast_to(start + sets.reach, planes.shape)
    else:
        planes = (jnp.abs(lags[a] - lags[b])[..., None] > np.array(sets.distances)).sum(-1)
        pairs = jnp.where(jnp.less(lags[a], lags[b])[:, None], pairs, pairs.conj())
        where = jnp.minimum(times[a], times[b])
    return PaddedFrame(
        _add_blocks(frame.symbols, members, jnp.zeros_like(times), times, sets.period),
        _add_blocks(frame.band, pairs[:, None], planes, where, sets.period),
    )


def _add_blocks(
    totals: PyTree,
    blocks: PyTree,
    planes: Int[AnyArray, "n #lanes"],
    times: Int[Array, "n #lanes"],
    period: int,
) -> PyTree:
    """Add each of n blocks at its time, and its plane if the total has several.

    A block's rows are `period` apart in the total.

    A scatter would keep the loop around this from being one kernel.
    """
    count, groups = times.shape

    def add_block(totals: PyTree, index: tuple[Array, ...]) -> tuple[PyTree, None]:
        which, group, plane, row, column = index

        def add_to(total: Array, block: Array) -> Array:
            shape = (*block.shape[1:-1], block.shape[-1] // groups)
            corner = [which, *[jnp.zeros_like(which)] * (total.ndim - 1), group]
            at = [plane, row, column * block.shape[-1] + group][-total.ndim :]
            valid = {"allow_negative_indices": False}
            more = lax.dynamic_slice(block, corner, (1, *shape), **valid)[0]
            more += lax.dynamic_slice(total, at, shape, **valid)
            return lax.dynamic_update_slice(total, more, at, **valid)

        return jax.tree.map(add_to, totals, blocks), None

    indices = (*np.indices((count, groups)), planes, *jnp.divmod(times, period))
    by_period = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], x.shape[-2] // period, -1), totals)
    sums, _ = lax.scan(add_block, by_period, tuple(jnp.ravel(x).astype(jnp.int32) for x in indices))
    return jax.tree.map(lambda x, like: x.reshape(like.shape), sums, totals)
