"""A task, and running it on this machine's devices."""

import concurrent.futures
import functools
import threading
import time
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

from jaxeq.runtime.devices import DevicePool, device_of
from jaxeq.simulation.frames.decoding import FRAMES_PER_LANE, FrameDecoder, Segment, simulate
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.frames.tally import tally_of
from jaxeq.simulation.rare.sampler import FrameSampler
from jaxeq.simulation.rare.subset_simulation import cross_checked, estimate_stages, survey
from jaxeq.simulation.results.journal import Pieces
from jaxeq.simulation.results.stop_rule import pieces_of


class Task(NamedTuple):
    """Some frames at one point; or, with `levels`, one run of the sampler of rare failures.

    That starts at `ebn0_db`, and `first` is its number. Number 0 is a survey, down to `least_ber`.
    """

    ebn0_db: float
    first: int
    frames: int
    lanes: int
    levels: tuple[float, ...] = ()
    least_ber: float = 0.0
    highest_db: float | None = None
    """The curve's last level, if this run is to cross-check its estimates."""
    fillers: tuple[Segment, ...] = ()
    """Other frames, for the lanes that the task's own leave idle."""


class TaskResult(NamedTuple):
    pieces: Pieces
    """The counts, each with its first frame. There are none if the task was lost, and must be
    handed out again."""
    seconds: float
    fillers: tuple["TaskResult", ...] = ()


def _compile(job: Job, task: Task) -> None:
    if task.levels:
        FrameSampler(job, task.lanes, 0).compile()
    else:
        simulate(job, task.ebn0_db, 0, 0, task.lanes)


def run_task(job: Job, task: Task) -> TaskResult:
    _compile(job, task)  # so that it is not timed
    return _timed(job, task, None)


def _timed(job: Job, task: Task, stop: threading.Event | None) -> TaskResult:
    if not task.levels:
        return _counted(job, task)
    started = time.perf_counter()
    return TaskResult(_sampled(job, task, stop), time.perf_counter() - started)


def _sampled(job: Job, task: Task, stop: threading.Event | None) -> Pieces:
    sampler = FrameSampler(job, task.lanes, task.first, stop)
    if not task.first:
        return [(0, tuple(survey(sampler, task.ebn0_db, task.levels[-1], task.least_ber)))]
    stages = estimate_stages(sampler, task.ebn0_db, task.levels)
    if task.highest_db is not None:
        stages = cross_checked(sampler, stages, task.highest_db, task.least_ber)
    return [(task.first, tuple(stages))]


def _counted(job: Job, task: Task) -> TaskResult:
    """Count the task's frames and its fillers. They share its time as they do its iterations."""
    started = time.perf_counter()
    segments = Segment(job.source, task.ebn0_db, task.first, task.frames), *task.fillers
    outcome = FrameDecoder(job, task.lanes).decode(segments)
    pace = (time.perf_counter() - started) / outcome.iterations.sum()
    results, row = [], 0
    for segment in segments:
        pieces: Pieces = []
        seconds = float(pace * outcome.iterations[row : row + segment.frames].sum())
        for start, stop in pieces_of(segment.first, segment.frames):
            cut, row = slice(row, row + stop - start), row + stop - start
            pieces.append((start, tally_of(*(column[cut] for column in outcome[:3]))))
        results.append(TaskResult(pieces, seconds))
    return results[0]._replace(fillers=tuple(results[1:]))


class Executor(Protocol):
    frames_per_lane: int
    """The largest number of frames for each lane in one task."""
    workers: int

    def slots(self) -> int:
        """How many tasks should be under way at once."""

    def submit(self, slot: int, job: Job, task: Task) -> concurrent.futures.Future[Any]:
        """Start `run_task(job, task)`."""

    def result(self, future: concurrent.futures.Future[Any]) -> TaskResult:
        """What a finished task returned."""


class LocalExecutor:
    frames_per_lane = FRAMES_PER_LANE

    def __init__(self, pool: DevicePool) -> None:
        self._pool, self.workers = pool, pool.workers
        # Compiling takes up to 500 MiB, and more than one core.
        self._compilers = threading.Semaphore(max(2, pool.workers // 2))
        self._programs: dict[Hashable, threading.Lock] = {}
        self._compiled: set[Hashable] = set()

    def slots(self) -> int:
        return self._pool.workers

    def submit(self, slot: int, job: Job, task: Task) -> concurrent.futures.Future[TaskResult]:
        return self._pool.submit(slot, functools.partial(self._run, slot, job, task))

    def _run(self, slot: int, job: Job, task: Task) -> TaskResult:
        program = device_of(slot), job.program(task.lanes), bool(task.levels)
        with self._programs.setdefault(program, threading.Lock()):
            if program not in self._compiled:
                with self._compilers:
                    _compile(job, task)
                self._compiled.add(program)
        return _timed(job, task, self._pool.closed)

    def result(self, future: concurrent.futures.Future[TaskResult]) -> TaskResult:
        return future.result()
