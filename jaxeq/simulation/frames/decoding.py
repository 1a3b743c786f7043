"""Decoding a run of frames on one device, refilling each lane as soon as its frame is done."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxeq.numerics.arrays import AnyArray, column_sums, floating
from jaxeq.numerics.tracing import compiled, on_cpu, reproducible
from jaxeq.receiver.iteration import LoopSetup, LoopState, TurboLoop, has_converged
from jaxeq.receiver.messages import power
from jaxeq.receiver.s4_decoding.exchange import Exchange
from jaxeq.runtime.devices import within_memory
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.frames.pool import Frames, fill_pool
from jaxeq.simulation.frames.source import FrameFormat, FrameSource, RandomDraws

FRAMES_PER_LANE = 64  # the most in one run, which fixes the size of its results

# From the sent bits and one iteration's results, to the logarithm of a number for each frame.
Score: TypeAlias = Callable[[Array, LoopState, Exchange], Array]


class Segment(NamedTuple):
    """So many frames of a source at one Eb/N0, from number `first` on."""

    source: FrameSource
    ebn0_db: float
    first: int
    frames: int


class _Queue(NamedTuple):
    """The frames of some segments, one by one."""

    source: Int[np.ndarray, " frames"]
    """The index of the first segment that has each frame's source."""
    ebn0_db: Float[np.ndarray, " frames"]
    number: Int[np.ndarray, " frames"]

    @classmethod
    def of(cls, segments: Sequence[Segment]) -> "_Queue":
        sources, levels, _, counts = zip(*segments)
        indices = [list(map(id, sources)).index(id(source)) for source in sources]
        numbers = np.concatenate([each.first + np.arange(each.frames) for each in segments])
        return cls(np.repeat(indices, counts), np.repeat(np.array(levels, float), counts), numbers)

    def part(self, start: int, stop: int | None = None) -> "_Queue":
        return _Queue(*(column[start:stop] for column in self))


class FrameOutcomes(NamedTuple):
    errors: Int[np.ndarray, "frames iterations"]
    """The bit errors after each iteration. A frame that has stopped keeps its count; −1 marks a
    NaN."""
    iterations: Int[np.ndarray, " frames"]
    tap_error: Float[np.ndarray, " frames"]
    """The energy of the last estimate's error, relative to the channel's; 0 with no estimator."""
    score: Float[np.ndarray, " frames"]
    """If a `Score` was given: its sum over the iterations, as a logarithm."""


_Outcome: TypeAlias = tuple[Array, Array, Array, Array]  # the same, on the device


class _Progress(NamedTuple):
    """How far the frame in each lane has come."""

    state: LoopState
    errors: Int[Array, "iterations lanes"]
    done: Bool[Array, " lanes"]
    score: Float[Array, " lanes"] | None


class _Run(NamedTuple):
    """A run of frames, between two pools."""

    issued: Int[Array, ""]
    """The number of frames that have been given to a lane."""
    row: Int[Array, " lanes"]
    """Each lane's row in the outcome, or one past the last row when the lane is idle."""
    frames: Frames
    progress: _Progress
    outcome: _Outcome


def simulate(job: Job, ebn0_db: float, first: int, count: int, lanes: int) -> FrameOutcomes:
    """Decode frames `first` to `first + count − 1` of the job's source."""
    return FrameDecoder(job, lanes).decode([Segment(job.source, ebn0_db, first, count)])


class FrameDecoder:
    """Decodes runs of a job's frames with two programs: one makes frames, and one decodes them."""

    def __init__(self, job: Job, lanes: int, score: Score | None = None) -> None:
        self._job, self._lanes, self._score = job, lanes, score
        self._form, self._program = FrameFormat.of(job.loop), job.program(lanes)
        self._idle: dict[int, _Run] = {}

    def decode(
        self, segments: Sequence[Segment], given: RandomDraws | None = None
    ) -> FrameOutcomes:
        """Decode these segments' frames, which share the lanes; or the same numbers of `given`.

        Their sources must be those of jobs with this one's `mixing_key`.
        """
        sources, queue = [segment.source for segment in segments], _Queue.of(segments)

        def in_runs(lanes: int) -> FrameOutcomes:
            parts, most = [], FRAMES_PER_LANE * lanes
            for at in range(0, max(len(queue.number), 1), most):
                some = queue.part(at, at + most)
                with reproducible():
                    outcome = self._run(sources, some, lanes, given)
                parts.append([np.asarray(array)[: len(some.number)] for array in outcome])
            return FrameOutcomes(*map(np.concatenate, zip(*parts)))

        outcomes = within_memory(in_runs, self._lanes, self._program)
        if (is_nan := (outcomes.errors < 0).any(1)).any():
            _, ebn0_db, number = (column[np.argmax(is_nan)] for column in queue)
            frame = "a sampled frame" if given else f"frame {number}"
            raise FloatingPointError(
                f"the receiver returned NaN on {frame} at {ebn0_db:g} dB, which is not counted: "
                "check any code of your own, or try float64 (JAX_ENABLE_X64=1)"
            )
        return outcomes

    def _run(
        self, sources: Sequence[FrameSource], queue: _Queue, lanes: int, given: RandomDraws | None
    ) -> _Outcome:
        """Fill a pool and decode it, over and over. The lanes keep their frames in between."""
        job, run = self._job, self._idle.get(lanes)
        while True:
            index = next(iter(queue.source), 0)
            count = int(np.argmax(np.append(queue.source, -1) != index))  # of that source in a row
            levels, numbers = (np.resize(column, FRAMES_PER_LANE * lanes) for column in queue[1:])
            wanted = levels, numbers, np.array(count)
            pool = fill_pool(sources[index], self._form, *wanted, lanes, given)
            count = min(count, len(pool.bits))
            queue = queue.part(count)
            if run is None:
                idle = idle_run(job.compiled_loop, pool, lanes, bool(self._score))
                run = self._idle[lanes] = jax.device_put(idle)
            is_last = not len(queue.number)
            run = decode_pool(job, run, pool, np.array(count), np.array(is_last), self._score)
            if is_last:
                return run.outcome


_init = compiled(TurboLoop.init)  # traced once, though it is called in three places


@functools.partial(jax.jit, static_argnums=1)
def _first_state(arrays: PyTree, rest: PyTree) -> LoopState:
    """The state that `init` returns. It is never run: the `jit` only remembers its shapes."""
    return _init(*eqx.combine(arrays, rest))[1]


def idle_run(loop: TurboLoop, pool: Frames, lanes: int, has_score: bool) -> _Run:
    """A run whose lanes are all idle.

    NumPy compiles nothing to make it. But an accelerator's is too large to be sent from the host.
    """
    xp: Any = np if on_cpu() else jnp
    rows, whole, real = FRAMES_PER_LANE * lanes, jnp.result_type(int), jnp.result_type(float)
    frames = jax.tree.map(lambda x: xp.ones((*x.shape[1:], lanes), x.dtype), pool)
    state = _first_state.eval_shape(*eqx.partition((loop, frames.samples), eqx.is_array))
    progress: Any = (
        jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), state),
        np.zeros((loop.iterations, lanes), whole),
        np.zeros(lanes, bool),
        np.zeros(lanes, real) if has_score else None,
    )
    counts = np.zeros((rows, loop.iterations), whole), np.zeros(rows, whole)
    outcome: Any = *counts, np.zeros(rows, real), np.zeros(rows, real)
    idle: Any = np.zeros((), whole), np.full(lanes, rows, whole)
    return _Run._make((*idle, frames, _Progress(*progress), outcome))


def decode_pool(
    job: Job,
    run: _Run,
    pool: Frames,
    count: Int[AnyArray, ""],
    is_last: Bool[AnyArray, ""],
    score: Score | None = None,
) -> _Run:
    """Decode until a lane finds no frame among the pool's first `count`; or to the end."""
    # Only an estimate's error depends on the source, so other channels can share the program.
    source = job.source if job.loop.estimator else None
    return _decode(job.compiled_loop, source, job.early_stop, run, pool, count, is_last, score)


@compiled
def _decode(
    loop: TurboLoop,
    source: FrameSource | None,
    early_stop: bool,
    run: _Run,
    pool: Frames,
    count: Int[AnyArray, ""],
    is_last: Bool[AnyArray, ""],
    score: Score | None,
) -> _Run:
    idle, lanes, before = len(run.outcome[0]), len(run.row), run.issued
    permutations = _init(loop, run.frames.samples)[0].permutations  # the same for all frames
    refill = _refill_in_turn if on_cpu() else _refill_at_once

    def cycle(carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
        """Refill the idle lanes, and iterate until some frame is done."""
        _, (issued, row, frames, now, outcome) = carry
        fresh = row == idle
        issued, row, frames = refill(_Feed(issued, row, frames), pool, before, count, idle)
        setup, state = _init(loop, frames.samples)
        setup = setup._replace(permutations=permutations._replace(signs=frames.signs))
        # The first iteration writes all of a frame's errors.
        now = _Progress(
            jax.tree.map(lambda a, b: _where_frames(fresh, a, b), state, now.state),
            now.errors,
            jnp.zeros(lanes, bool),
            None if now.score is None else jnp.where(fresh, -jnp.inf, now.score),
        )
        # Idle lanes wait for the next pool, if there is one.
        goes_on = jnp.where(is_last, row.min(), row.max()) < idle
        now = lax.while_loop(
            lambda now: goes_on & ~now.done.any(),
            lambda now: _advance(loop, early_stop, setup, frames.bits, row < idle, now, score),
            now,
        )
        tap_error = source and _tap_error(loop, source, frames, now.state)
        results = now.errors.T, now.state.iteration, tap_error, now.score
        # A frame writes its row in every cycle, and the last time is when it is done.
        errors, iterations, tap_errors, scores = (
            rows if new is None else rows.at[row].set(new, mode="drop", wrap_negative_indices=False)
            for rows, new in zip(outcome, results)
        )
        outcome = errors, iterations, tap_errors, scores
        return goes_on, _Run(issued, jnp.where(now.done, idle, row), frames, now, outcome)

    return lax.while_loop(lambda carry: carry[0], cycle, (jnp.array(True), run))[1]


class _Feed(NamedTuple):
    """The fields of a `_Run` that say which frames its lanes hold."""

    issued: Int[Array, ""]
    row: Int[Array, " lanes"]
    frames: Frames


def _refill_in_turn(feed: _Feed, pool: Frames, before: Array, count: AnyArray, idle: int) -> _Feed:
    """Give the idle lanes the next of a pool's `count` frames, which follow `before` others.

    On a CPU few lanes are idle at once, so it pays to copy only their frames.
    """

    def can_refill(feed: _Feed) -> Bool[Array, ""]:
        return (feed.issued < before + count) & (feed.row.max() == idle)

    def refill(feed: _Feed) -> _Feed:
        issued, row, frames = feed
        lane, valid = row.argmax(), {"allow_negative_indices": False}

        def place(columns: Array, rows: Array) -> Array:
            frame = lax.dynamic_index_in_dim(rows, issued - before, keepdims=False, **valid)
            return lax.dynamic_update_index_in_dim(columns, frame, lane, columns.ndim - 1, **valid)

        row = lax.dynamic_update_index_in_dim(row, issued, lane, 0, **valid)
        return _Feed(issued + 1, row, jax.tree.map(place, frames, pool))

    return lax.while_loop(can_refill, refill, feed)


def _refill_at_once(feed: _Feed, pool: Frames, before: Array, count: AnyArray, idle: int) -> _Feed:
    """The same with no loop, each trip of which would make an accelerator wait for the host."""
    is_idle = feed.row == idle
    row = feed.issued + jnp.cumsum(is_idle, dtype=feed.row.dtype) - 1
    takes = is_idle & (row < before + count)

    def place(columns: Array, rows: Array) -> Array:
        new = jnp.take(rows, row - before, 0, mode="clip")
        return jnp.where(takes, jnp.moveaxis(new, 0, -1), columns)

    frames = jax.tree.map(place, feed.frames, pool)
    return _Feed(feed.issued + takes.sum(dtype=row.dtype), jnp.where(takes, row, feed.row), frames)


def _advance(
    loop: TurboLoop,
    early_stop: bool,
    setup: LoopSetup,
    bits: Array,
    busy: Array,
    now: _Progress,
    score: Score | None,
) -> _Progress:
    """Run one iteration on every lane, each at its own place in the schedule, and count errors."""
    iterations = len(now.errors)
    state, exchange = loop.step(setup, now.state)
    done = now.state.iteration + 1 >= iterations
    if early_stop:
        done |= has_converged(now.state, state, exchange)

    # One sum counts the errors and finds any NaN. float32 holds every count exactly.
    is_wrong = floating((state.llr < 0) != (bits == 1))
    wrong = column_sums(jnp.where(jnp.isnan(exchange.decoded.llr), jnp.nan, is_wrong))
    wrong = jnp.where(jnp.isnan(wrong), -1, wrong).astype(int)
    errors = jnp.where(jnp.arange(iterations)[:, None] >= now.state.iteration, wrong, now.errors)
    total = now.score
    if score and total is not None:  # a frame that stops counts as if it stayed as it is
        passes = floating(jnp.where(done, iterations - now.state.iteration, 1))
        total = jnp.logaddexp(total, score(bits, state, exchange) + jnp.log(jnp.maximum(passes, 1)))
    return _Progress(state, errors, done & busy, total)


def _tap_error(
    loop: TurboLoop, source: FrameSource, frames: Frames, state: LoopState
) -> Float[Array, " lanes"]:
    truth = frames.truth
    assert truth is not None and frames.energy is not None
    assumed = dataclasses.replace(source.channel, length=loop.channel.length)
    taps = assumed.from_learned((state.estimate or frames.samples).channel.taps)
    estimate = jnp.pad(taps, ((0, 0), (0, 0), (0, truth.shape[2] - taps.shape[2]), (0, 0)))
    # A constant estimate has one row, which stands against each of the truth's.
    rows = truth.shape[1] if taps.shape[1] == 1 else min(taps.shape[1], truth.shape[1])
    errors = power(estimate[:, :rows] - truth[:, :rows])
    return errors.sum((0, 2)).mean(0) / frames.energy


def _where_frames(mask: Bool[Array, " frames"], a: Array, b: Array) -> Array:
    return jnp.where(jnp.tile(mask, a.shape[-1] // len(mask)), a, b)  # both rails, if two
