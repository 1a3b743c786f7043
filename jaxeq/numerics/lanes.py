"""Running frames side by side, as the lanes of a device, however the caller has arranged them."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jaxeq.numerics.primitives import Operation, as_operation, plain_vmap
from jaxeq.numerics.sharding import is_sharded, split_along
from jaxeq.numerics.tracing import on_cpu

CPU_LANES = 16  # one or two vectors: more outgrow the cache, and LLVM turns fewer into scalar code

Result = TypeVar("Result")


def over_frames(
    function: Callable[[PyTree, PyTree], Result], shared: PyTree, frames: PyTree
) -> Result:
    """Call `function(shared, frames)`, where the last axis of `frames` and the result is frames.

    However many there are, and however they are mapped, they run in as many lanes as suits the
    device. `vmap` by itself would put its axis first, and transpose around every scan.
    """
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def grouped(arrays: PyTree, frames: PyTree) -> Result:
        return _in_groups(functools.partial(function, eqx.combine(arrays, rest)), frames)

    def vmapped(operation: Operation, axes: PyTree, arrays: PyTree, frames: PyTree) -> Result:
        size = len(jax.tree.leaves(frames)[0])
        if jax.tree.leaves(axes) or not size:  # lanes cannot differ in what they share
            return plain_vmap(operation, axes, arrays, frames)

        def fold(x: Array) -> Array:
            return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)

        def unfold(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -2, 0)

        wider = jax.tree.map(
            lambda x: x.update(shape=(*x.shape[:-1], size * x.shape[-1])), operation.types
        )
        folded = Operation(grouped, wider, vmapped)(arrays, jax.tree.map(fold, frames))
        return jax.tree.map(unfold, folded)

    call = functools.partial(as_operation, grouped, vmapped=vmapped)
    if is_sharded((arrays, frames)):
        return split_along(-1, call, arrays, frames)
    return call(arrays, frames)


def _in_groups(function: Callable[[PyTree], Result], frames: PyTree) -> Result:
    count = jax.tree.leaves(frames)[0].shape[-1]
    if count < 2 * CPU_LANES or not on_cpu():
        return function(frames)

    def split(x: Array) -> Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -count % CPU_LANES)], "edge")
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, CPU_LANES), -2, 0)

    def join(x: Array) -> Array:
        return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count]

    return jax.tree.map(join, lax.map(function, jax.tree.map(split, frames)))
