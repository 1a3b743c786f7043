"""Handing out a plan's frames to workers, and taking in their counts."""

import concurrent.futures
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxeq.results.estimates import Runs
from jaxeq.results.journal import Pieces
from jaxeq.results.stop_rule import Point
from jaxeq.scheduling.plans import Order, Plan
from jaxeq.scheduling.tasks import Executor, Task
from jaxeq.scheduling.work import FIRST_TRIAL


class _Running(NamedTuple):
    slot: int
    point: Point | Runs
    first: int


def dispatch(plan: Plan, executor: Executor) -> Iterator[list[tuple[Point | Runs, Pieces]]]:
    """Yield the tasks that have finished, at least once a second even if there are none."""
    running: dict[concurrent.futures.Future[Any], _Running] = {}
    finished: list[tuple[Point | Runs, Pieces]] = []
    while True:
        is_open = plan.advance()
        slots = executor.slots() if is_open else 0
        for slot in sorted(set(range(slots)) - {task.slot for task in running.values()}):
            if not (order := plan.order(slot, slots)):
                break
            work, point, _, task = order
            task = task or _counting(order, executor.frames_a_lane)
            first = task.first % FIRST_TRIAL
            point.running[first] = task.frames
            running[executor.submit(slot, work.job, task)] = _Running(slot, point, first)
        yield finished  # only now, so that no worker waits for the disk
        # To drop a slow task that a point still wants would favour the frames that decode quickly.
        counting = [task.point for task in running.values() if isinstance(task.point, Point)]
        if not is_open and all(point.done for point in counting):
            return
        done, _ = concurrent.futures.wait(running, 1, concurrent.futures.FIRST_COMPLETED)
        finished = []
        for future in done:
            _, point, first = running.pop(future)
            frames = point.running.pop(first)
            pieces, seconds = executor.result(future)
            pieces = [(at % FIRST_TRIAL, piece) for at, piece in pieces]
            if pieces:
                point.timed = point.timed[0] + frames, point.timed[1] + seconds
                finished.append((point, pieces))
            for piece in pieces:
                point.offer(*piece)


def _counting(order: Order, most: int) -> Task:
    """A point's next frames, as many as fill the lanes a whole number of times."""
    point, lanes = order.point, order.work.lanes
    assert isinstance(point, Point)
    first, free = point.gap()
    frames = min(free, lanes * min(max(1, round(order.frames / lanes)), most))
    return Task(point.ebn0_db, first + point.is_trial * FIRST_TRIAL, frames, lanes)
