"""Branches: each antenna at each phase of a symbol is a channel of one sample a symbol.

Arrays start with the antennas or the branches. Branch a × sps + p is phase p of antenna a.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Inexact, Int, PyTree

from jaxeq.numerics.arrays import AnyArray, add, unstacked

T = TypeVar("T")


def to_branches(
    x: Inexact[AnyArray, "antennas ..."], sps: int, axis: int = 1
) -> Inexact[AnyArray, "branches ..."]:
    """Split the samples or taps along `axis` into their sampling phases.

    Zeros complete the last symbol.
    """
    if sps == 1:
        return x
    xp = x.__array_namespace__()
    x = xp.pad(x, [(0, -size % sps * (i == axis)) for i, size in enumerate(x.shape)])
    x = xp.moveaxis(x.reshape(*x.shape[:axis], -1, sps, *x.shape[axis + 1 :]), axis + 1, 1)
    return x.reshape(-1, *x.shape[2:])


def from_branches(
    x: Inexact[AnyArray, "branches ..."], sps: int, axis: int = 1
) -> Inexact[AnyArray, "antennas ..."]:
    """The inverse of `to_branches`."""
    by_phase = x.__array_namespace__().moveaxis(x.reshape(-1, sps, *x.shape[1:]), 1, axis + 1)
    return by_phase.reshape(len(by_phase), *x.shape[1:axis], -1, *x.shape[axis + 1 :])


def taps_to_branches(
    taps: Inexact[AnyArray, "antennas rows taps frames"], sps: int, streams: int
) -> Inexact[AnyArray, "branches rows fewer frames"]:
    """`to_branches` for taps, of which number l × streams + s is that of stream s at delay l."""
    antennas, rows, _, frames = taps.shape
    split = to_branches(taps.reshape(antennas, rows, -1, streams * frames), sps, axis=2)
    return split.reshape(len(split), rows, -1, frames)


def taps_from_branches(
    taps: Inexact[AnyArray, "branches rows fewer frames"], sps: int, streams: int
) -> Inexact[AnyArray, "antennas rows taps frames"]:
    """The inverse of `taps_to_branches`."""
    branches, rows, _, frames = taps.shape
    joined = from_branches(taps.reshape(branches, rows, -1, streams * frames), sps, axis=2)
    return joined.reshape(len(joined), rows, -1, frames)


def newest_first(taps: int, streams: int) -> Int[np.ndarray, " taps"]:
    """The order of a branch's taps by the age of their symbols. It is its own inverse."""
    return np.arange(taps).reshape(-1, streams)[:, ::-1].ravel()


def each_branch(function: Callable[..., T], *inputs: PyTree) -> T:
    """`vmap` over the first axis. A single branch does without, which compiles better."""
    if len(jax.tree.leaves(inputs)[0]) > 1:
        return jax.vmap(function)(*inputs)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], inputs)))


def mix_antennas(
    matrix: Inexact[Array, "antennas antennas frames"], x: Inexact[Array, "antennas *axes frames"]
) -> Inexact[Array, "antennas *axes frames"]:
    """Multiply the vector of each frame's antennas by that frame's matrix."""
    columns = matrix.swapaxes(0, 1).reshape(*matrix.shape[:2], *[1] * (x.ndim - 2), -1)
    return add(column * antenna for column, antenna in zip(unstacked(columns), unstacked(x)))
