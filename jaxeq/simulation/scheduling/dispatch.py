"""Handing out a plan's frames to workers, and taking in their counts."""

import concurrent.futures
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxeq.simulation.results.estimates import Runs
from jaxeq.simulation.results.journal import Pieces
from jaxeq.simulation.results.stop_rule import Point, next_checkpoint
from jaxeq.simulation.scheduling.curve_work import FIRST_TRIAL, CurveWork
from jaxeq.simulation.scheduling.plans import Assignment, Plan
from jaxeq.simulation.scheduling.spare_lanes import Filler, SpareLanes
from jaxeq.simulation.scheduling.tasks import Executor, Task, TaskResult


class _Running(NamedTuple):
    slot: int
    work: CurveWork
    point: Point | Runs
    first: int
    fillers: list[Filler]


def dispatch(
    plan: Plan, executor: Executor, spare: SpareLanes | None = None
) -> Iterator[list[tuple[Point | Runs, Pieces]]]:
    """Yield the tasks that have finished, at least once a second even if there are none.

    With `spare`, a task need not fill its lanes, since other points' frames do.
    """
    running: dict[concurrent.futures.Future[Any], _Running] = {}
    finished: list[tuple[Point | Runs, Pieces]] = []
    while True:
        is_open, was_held = plan.advance(), False
        slots = executor.slots() if is_open else 0
        for slot in sorted(set(range(slots)) - {task.slot for task in running.values()}):
            if not (order := plan.order(slot, slots)):
                break
            work, point, _, task = order
            fillers = []
            if spare and isinstance(point, Point) and (pieces := spare.release(point)):
                point.offer(*pieces[0])
                finished.append((point, pieces))
                was_held = True
                break
            task = task or _counting(order, executor.frames_per_lane, is_shared=bool(spare))
            first = task.first % FIRST_TRIAL
            point.running[first] = task.frames
            if spare and isinstance(point, Point) and task.frames < task.lanes:
                fillers = spare.fill(work, point, task.lanes, task.lanes - task.frames)
                task = task._replace(fillers=tuple(filler.segment for filler in fillers))
            future = executor.submit(slot, work.job, task)
            running[future] = _Running(slot, work, point, first, fillers)
        if was_held:  # the plan must see those counts before it orders more
            continue
        yield finished  # only now, so that no worker waits for the disk
        # To drop a slow task that a point still wants would favour the frames that decode quickly.
        counting = [task.point for task in running.values() if isinstance(task.point, Point)]
        if not is_open and all(point.done for point in counting):
            return
        done, _ = concurrent.futures.wait(running, 1, concurrent.futures.FIRST_COMPLETED)
        finished = []
        for future in done:
            ended, result = running.pop(future), executor.result(future)
            finished += _taken_in(ended, result)
            for filler, own in zip(ended.fillers, result.fillers):
                assert spare
                spare.hold(filler, own.pieces)
                _add_time(filler.point, filler.segment.frames, own.seconds)


def _taken_in(task: _Running, result: TaskResult) -> list[tuple[Point | Runs, Pieces]]:
    """Give a finished task's counts, if any, to its point, and return them for the journal."""
    frames = task.point.running.pop(task.first)
    if not (pieces := [(at % FIRST_TRIAL, piece) for at, piece in result.pieces]):
        return []
    task.work.has_run = True
    _add_time(task.point, frames, result.seconds)
    for piece in pieces:
        task.point.offer(*piece)
    return [(task.point, pieces)]


def _add_time(point: Point | Runs, frames: int, seconds: float) -> None:
    point.timed = point.timed[0] + frames, point.timed[1] + seconds


def _counting(order: Assignment, most: int, is_shared: bool) -> Task:
    """A task for a point's next frames: as many as fill the lanes a whole number of times.

    If its lanes are shared, it may have fewer.
    """
    point, batches = order.point, order.work.batches
    assert isinstance(point, Point)
    first, free = point.gap()
    lanes = batches.at(first)
    frames = lanes * min(max(1, round(order.frames / lanes)), most)
    if is_shared and order.frames < lanes:
        frames = min(next_checkpoint(first + max(int(order.frames), 1) - 1) - first, lanes)
    frames = batches.room(first, min(free, frames))
    return Task(point.ebn0_db, first + point.is_trial * FIRST_TRIAL, frames, lanes)
