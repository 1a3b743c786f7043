"""`lax.scan` over time, in the layout and with the unrolling that suit the device."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxeq.numerics.rows import calls_in_a_kernel, in_rows
from jaxeq.numerics.tracing import on_cpu

Step: TypeAlias = Callable[[Any, Any], tuple[Any, Any]]

# The steps in a kernel, for long work and for short. The time to compile grows as their square.
LONG_BLOCK, SHORT_BLOCK = 9, 4
_MOST_RESULTS = 104  # rows. XLA cuts a kernel at 96 arguments, and a few rows only pass through


def scan_lanes(
    step: Step, first: PyTree, inputs: PyTree, reverse: bool = False, most: int = SHORT_BLOCK
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, for a state and inputs that have lanes on their last axis.

    A CPU compiles the whole loop as one kernel. An accelerator launches several for each trip, so
    there a trip takes a block of up to `most` steps, with each number of the state as its own row.
    """
    if on_cpu():
        return lax.scan(step, first, inputs, reverse=reverse)
    step, length = jax.jit(step), len(jax.tree.leaves(inputs)[0])
    row = (max(x.shape[-1] for x in jax.tree.leaves(first)),)
    if not (size := _block_size(step, first, inputs, row, most)):
        return lax.scan(step, first, inputs, reverse=reverse)

    def steps(state: PyTree, block: PyTree) -> tuple[PyTree, PyTree]:
        outputs = {}
        for i in reversed(range(size)) if reverse else range(size):
            state, outputs[i] = step(state, _part(block, i))
        return state, jax.tree.map(lambda *each: jnp.stack(each), *map(outputs.get, range(size)))

    def in_blocks(state: PyTree, series: PyTree) -> tuple[PyTree, PyTree]:
        blocks = jax.tree.map(lambda x: x.reshape(length // size, size, *x.shape[1:]), series)
        trip = functools.partial(in_rows, steps, row=row)
        state, outputs = lax.scan(trip, state, blocks, reverse=reverse)
        return state, jax.tree.map(lambda x: x.reshape(len(x) * size, *x.shape[2:]), outputs)

    if not (left_over := length % size):
        return in_blocks(first, inputs)
    head, tail = _part(inputs, slice(-left_over)), _part(inputs, slice(-left_over, None))
    if reverse:
        state, late = lax.scan(step, first, tail, reverse=True)
        state, early = in_blocks(state, head)
    else:
        state, early = in_blocks(first, head)
        state, late = lax.scan(step, state, tail)
    return state, jax.tree.map(lambda *parts: jnp.concatenate(parts), early, late)


def _block_size(step: Step, first: PyTree, inputs: PyTree, row: tuple[int], most: int) -> int:
    """The steps that one kernel can take, if possible a divisor of their number; or 0 for none."""
    length, one = len(jax.tree.leaves(inputs)[0]), _part(inputs, 0)
    state, output = (
        sum(x.size for x in jax.tree.leaves(part)) // row[0]
        for part in jax.eval_shape(step, first, one)
    )
    by_operations = calls_in_a_kernel(step, first, one, row=row)
    by_results = max((_MOST_RESULTS - state) // max(output, 1), 1)
    most = min(most, by_operations, by_results, length)
    return next((size for size in range(most, most // 2, -1) if not length % size), most)


def _part(series: PyTree, index: int | slice) -> PyTree:
    return jax.tree.map(lambda x: x[index], series)
