"""A task, and running it on this machine's devices."""

import concurrent.futures
import functools
import threading
import time
from typing import Any, NamedTuple, Protocol

from jaxeq.frames.decoding import FRAMES_A_LANE, Job, simulate
from jaxeq.frames.tally import tally_of
from jaxeq.rare.descent import descend, probed, survey
from jaxeq.rare.sampler import Sampler
from jaxeq.results.journal import Pieces
from jaxeq.results.stop_rule import pieces_of
from jaxeq.runtime.devices import DevicePool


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
    """The curve's last level, if this run is to seek second opinions."""


class Done(NamedTuple):
    pieces: Pieces
    """Each with its first frame. None at all if the task was lost, and must be handed out again."""
    seconds: float


def _compile(job: Job, task: Task) -> None:
    if task.levels:
        Sampler(job, task.lanes, 0).compile()
    else:
        simulate(job, task.ebn0_db, 0, 0, task.lanes)


def run_task(job: Job, task: Task, stop: threading.Event | None = None) -> Done:
    _compile(job, task)  # so that it is not timed
    started = time.perf_counter()
    pieces = _sampled(job, task, stop) if task.levels else _counted(job, task)
    return Done(pieces, time.perf_counter() - started)


def _sampled(job: Job, task: Task, stop: threading.Event | None) -> Pieces:
    sampler = Sampler(job, task.lanes, task.first, stop)
    if not task.first:
        return [(0, tuple(survey(sampler, task.ebn0_db, task.levels[-1], task.least_ber)))]
    rungs = descend(sampler, task.ebn0_db, task.levels)
    if task.highest_db is not None:
        rungs = probed(sampler, rungs, task.highest_db, task.least_ber)
    return [(task.first, tuple(rungs))]


def _counted(job: Job, task: Task) -> Pieces:
    outcome = simulate(job, task.ebn0_db, task.first, task.frames, task.lanes)
    pieces: Pieces = []
    for start, stop in pieces_of(task.first, task.frames):
        cut = slice(start - task.first, stop - task.first)
        pieces.append((start, tally_of(*(column[cut] for column in outcome[:3]))))
    return pieces


class Executor(Protocol):
    frames_a_lane: int
    """The most in one task."""
    workers: int

    def slots(self) -> int:
        """How many tasks should be under way at once."""

    def submit(self, slot: int, job: Job, task: Task) -> concurrent.futures.Future[Any]:
        """Start `run_task(job, task)`."""

    def result(self, future: concurrent.futures.Future[Any]) -> Done:
        """What a finished task returned."""


class Local:
    frames_a_lane = FRAMES_A_LANE

    def __init__(self, pool: DevicePool) -> None:
        self._pool, self.workers = pool, pool.workers
        # Each device compiles for itself, which takes up to 500 MiB and more than one core.
        self._compilers = threading.Semaphore(-(-pool.workers // 2))
        self._compiled: set[tuple[int, int, bool]] = set()

    def slots(self) -> int:
        return self._pool.workers

    def submit(self, slot: int, job: Job, task: Task) -> concurrent.futures.Future[Done]:
        return self._pool.submit(slot, functools.partial(self._run, slot, job, task))

    def _run(self, slot: int, job: Job, task: Task) -> Done:
        if (program := (slot, id(job), bool(task.levels))) not in self._compiled:
            with self._compilers:
                _compile(job, task)
            self._compiled.add(program)
        return run_task(job, task, self._pool.closed)

    def result(self, future: concurrent.futures.Future[Done]) -> Done:
        return future.result()
