"""Running the recursions of a long frame in windows, side by side as lanes.

A recursion forgets how it started. So each window takes its first state from a run over the end of
the window before, the overlap. That is a guess, and it is checked against the state in which that
window then ends. Where a channel or a code remembers for longer, the windows run again from those
ends, until they agree. At worst, this is the whole recursion.

`in_windows` folds and unfolds around one recursion. A loop that can work on folded arrays
throughout folds them once itself.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree, Shaped

from jaxeq.numerics.arrays import padded, shift, unfused
from jaxeq.numerics.lanes import CPU_LANES
from jaxeq.numerics.primitives import with_tangents, with_zeros
from jaxeq.numerics.scans import LONG_BLOCK, SHORT_BLOCK, Step, scan_lanes
from jaxeq.numerics.sharding import on_each_device
from jaxeq.numerics.tracing import on_cpu

_ACCELERATOR_LANES = 2**13  # with more, repeated runs cost more than the launches saved
_ACCELERATOR_TOLERANCE = 1e-4  # among so many lanes, some window runs again whatever this is
_SHORTEST = 32  # steps in a window
_BLOCK = 32  # rows that are transposed at once


class Windows(NamedTuple):
    """How a frame is cut into windows: their number, and the steps by which they overlap.

    Lane w × lanes + l is window w of lane l.
    """

    number: int = 1
    overlap: int = 0
    least_runs: int = 1
    """How often the windows run, even if they agree sooner."""

    def fold(self, x: Shaped[Array, "time ..."], fill: float = 0) -> Shaped[Array, "steps ..."]:
        """Cut the time axis into windows, which become lanes. `fill` completes the last window."""
        if self.number == 1:
            return x
        if len(x) % self.number:
            x = padded(x, 0, 0, -len(x) % self.number, fill)
        x = jnp.moveaxis(x.reshape(self.number, len(x) // self.number, *x.shape[1:]), 0, -2)
        return x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])

    def unfold(self, x: Shaped[Array, "steps ..."]) -> Shaped[Array, "time ..."]:
        """Join the windows into one time axis again, which includes whatever completed the last."""
        if self.number == 1:
            return x
        lanes = x.shape[-1] // self.number
        by_window = _swapped(x.reshape(math.prod(x.shape[:-1]), self.number, lanes))
        return by_window.reshape(self.number * len(x), *x.shape[1:-1], lanes)

    def with_margins(
        self, x: Shaped[Array, "*planes steps lanes"], margin: int, more: int, fill: float = 0
    ) -> Shaped[Array, "*planes longer lanes"]:
        """Extend each window by `margin` steps of both neighbours, and then `more` steps of `fill`.

        Beyond the frame's ends, the margins are `fill` too.
        """
        whole = padded(x, -2, margin, margin + more, fill)
        if self.number == 1:
            return whole
        *planes, steps, lanes = x.shape
        across = *[0] * len(planes), 0
        before = shift(x[..., steps - margin :, :], *across, -lanes // self.number, fill=fill)
        after = shift(x[..., :margin, :], *across, lanes // self.number, fill=fill)
        whole = lax.dynamic_update_slice_in_dim(whole, before, 0, len(planes))
        return lax.dynamic_update_slice_in_dim(whole, after, margin + steps, len(planes))

    def scan(
        self,
        step: Step,
        first: PyTree,
        inputs: PyTree,
        *,
        reverse: bool = False,
        guess: PyTree | None = None,
        tolerance: float = 1e-5,
        seen_as: Callable[[Array], Array] = jnp.positive,
    ) -> PyTree:
        """Run a recursion in all windows at once, and return the outputs that `lax.scan` would.

        The overlap starts from `guess`, or else from `first`. Two states agree if no part of them,
        `seen_as` given, differs by more than `tolerance` of its largest entry.
        """
        if self.number == 1:
            is_large = jax.tree.leaves(first)[0].shape[-1] >= _ACCELERATOR_LANES // 4
            most = LONG_BLOCK if is_large else SHORT_BLOCK
            return scan_lanes(step, first, inputs, reverse, most)[1]

        if not on_cpu():
            tolerance = min(tolerance, _ACCELERATOR_TOLERANCE)

        def handed_on(ends: Array, first: Array) -> Array:
            lanes = ends.shape[-1] // self.number
            if reverse:
                return jnp.concatenate([ends[..., lanes:], first[..., :lanes]], -1)
            return jnp.concatenate([first[..., :lanes], ends[..., :-lanes]], -1)

        def differ(a: Array, b: Array) -> Bool[Array, " lanes"]:
            a, b = (seen_as(x).reshape(-1, x.shape[-1]) for x in (a, b))
            return abs(a - b).max(0) > tolerance * abs(b).max(0)

        def run(carry: tuple) -> tuple:
            left, starts, outputs = carry
            is_guess = left > self.number
            ends, outputs = _rescan(step, starts, inputs, outputs, is_guess * skipped, reverse)
            better = jax.tree.map(handed_on, ends, first)
            # A frame that agrees keeps its starts, so the frames beside it change none of its bits.
            differs = jnp.array(jax.tree.leaves(jax.tree.map(differ, starts, better))).any(0)
            again = jnp.tile(differs.reshape(self.number, -1).any(0), self.number)
            again |= left > self.number + 1 - self.least_runs
            starts = jax.tree.map(functools.partial(jnp.where, again), better, starts)
            return jnp.where(again.any(), left - 1, 0), starts, outputs

        step, size = jax.jit(step), len(jax.tree.leaves(inputs)[0])
        skipped, start = size - self.overlap, first if guess is None else guess
        like = step.eval_shape(start, jax.tree.map(lambda x: x[0], inputs))[1]
        blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape), x.dtype), like)
        if on_cpu():  # the overlap is the loop's first run, so the step is compiled once
            carry = jnp.array(self.number + 1), start, blank
        else:  # only a fixed number of steps can run without the host
            overlap = slice(self.overlap) if reverse else slice(skipped, None)
            before = lax.stop_gradient(jax.tree.map(lambda x: x[overlap], inputs))
            ends, _ = scan_lanes(step, start, before, reverse)
            carry = jnp.array(self.number), jax.tree.map(handed_on, ends, first), blank
        return lax.while_loop(lambda carry: carry[0] > 0, run, carry)[2]


WHOLE = Windows()  # a frame that is not cut


def _rescan(
    step: Step,
    state: PyTree,
    inputs: PyTree,
    outputs: PyTree,
    skipped: Array,
    reverse: bool,
) -> tuple[PyTree, PyTree]:
    """Run `lax.scan` from step `skipped` on, writing over the outputs of an earlier run.

    On an accelerator, no step is ever skipped.
    """
    if not on_cpu():
        return scan_lanes(step, state, inputs, reverse)
    size = len(jax.tree.leaves(inputs)[0])

    def one(i: Array, carry: tuple) -> tuple:
        at = {"index": size - 1 - i if reverse else i, "axis": 0, "allow_negative_indices": False}
        now = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, keepdims=False, **at), inputs)
        state, new = step(carry[0], now)
        write = functools.partial(lax.dynamic_update_index_in_dim, **at)
        return state, jax.tree.map(write, carry[1], new)

    return lax.fori_loop(skipped, size, one, (state, outputs))


def windows_for(length: int, lanes: int, overlap: int) -> Windows:
    """Choose as many windows as fill the device, so long as each is longer than its overlap."""
    if not on_cpu():
        number = min(length // max(overlap, _SHORTEST), _ACCELERATOR_LANES // lanes)
        # If they can, the windows hold whole blocks of steps.
        fewer = range(number, number * 3 // 4, -1)
        number = next((n for n in fewer if not -(-length // n) % SHORT_BLOCK), number)
        return Windows(number, overlap) if number > 2 else WHOLE
    for width in (CPU_LANES, CPU_LANES // 2):
        number = width // lanes
        if number > 1 and length // number >= 2 * max(overlap, _SHORTEST):
            return Windows(number, overlap)
    return WHOLE


def in_windows(
    recursions: Callable[[Windows, PyTree], PyTree], series: PyTree, beyond: PyTree, overlap: int
) -> PyTree:
    """Call `recursions(windows, series)` in windows. Arrays have time first and lanes last.

    A series with one row holds for all times. `beyond` has a value for each series, which fills the
    last window and must not act on the frame. JAX's own derivative takes the frame whole.
    """
    length, lanes = max((len(x), x.shape[-1]) for x in jax.tree.leaves(series))
    windows = windows_for(length, lanes, overlap)
    whole, number = functools.partial(recursions, WHOLE), windows.number
    if number == 1:
        return on_each_device(whole)(series)

    def fill_up(x: Shaped[Array, "#time ..."], value: float) -> Array:
        return padded(x, 0, 0, -length % number, value) if len(x) > 1 else x

    def fold(x: Array) -> Array:
        return windows.fold(x) if len(x) > 1 else jnp.tile(x, number)

    def side_by_side(series: PyTree) -> PyTree:
        return jax.tree.map(windows.unfold, recursions(windows, jax.tree.map(fold, series)))

    def windowed(_: tuple[()], series: PyTree) -> PyTree:
        outputs = unfused(side_by_side, jax.tree.map(fill_up, series, beyond))
        return jax.tree.map(lambda x: x[:length], outputs)

    def tangents(_: tuple[()], series: PyTree, result: PyTree, change: PyTree) -> PyTree:
        return jax.jvp(whole, [series], [with_zeros(change)])[1]

    return with_tangents(windowed, tangents, (), series)


def derivative_in_windows(
    recursions: Callable[[Windows, PyTree], PyTree], series: PyTree, beyond: PyTree, overlap: int
) -> PyTree:
    """`in_windows`, for the recursions of a derivative that is written out.

    A tangent that started from a guessed state would be far off. So the overlap carries none: it
    starts as 0 in the first run, whose ends start a second.

    A CPU takes the frames whole: it has enough of them to fill its lanes, and compiles less.
    """
    if on_cpu():
        return recursions(WHOLE, series)

    def twice(windows: Windows, series: PyTree) -> PyTree:
        return recursions(windows if windows == WHOLE else windows._replace(least_runs=2), series)

    return in_windows(twice, series, beyond, overlap)


@jax.custom_jvp
def _swapped(x: Shaped[Array, "rows windows lanes"]) -> Shaped[Array, "windows rows lanes"]:
    """Swap the first two axes.

    On a CPU this goes a block at a time, which LLVM vectorises: four times as fast as all at once.
    """
    if not on_cpu() or len(x) < _BLOCK:
        return x.swapaxes(0, 1)

    def move(i: Array, out: Array) -> Array:
        at = jnp.minimum(i * _BLOCK, len(x) - _BLOCK)
        block = lax.dynamic_slice_in_dim(x, at, _BLOCK).swapaxes(0, 1)
        return lax.dynamic_update_slice_in_dim(out, block, at, 1)

    return lax.fori_loop(0, -(-len(x) // _BLOCK), move, jnp.zeros_like(x.swapaxes(0, 1)))


_swapped.defjvps(lambda change, *_: change.swapaxes(0, 1))
