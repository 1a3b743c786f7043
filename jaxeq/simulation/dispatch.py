"""Handing out frames to workers until every point is done. Nothing here affects the counts."""

import concurrent.futures
import time
from collections.abc import Iterator
from typing import NamedTuple

from jaxeq.simulation.executors import Executor, Pieces
from jaxeq.simulation.lanes import FRAMES_A_LANE
from jaxeq.simulation.ledger import Series
from jaxeq.simulation.point import Point

_TASK_SECONDS = 5.0  # about the most work that a crash can lose


class Work(NamedTuple):
    """The points of one curve that this run must finish."""

    series: Series
    points: list[Point]
    lanes: int

    def open_points(self) -> list[Point]:
        return [p for p in self.points if not p.done and not self.series.is_skipped(p)]

    def ready_points(self) -> list[Point]:
        """With a target BER, a point waits for those before it, which may cancel it."""
        points = self.open_points()
        return points[:1] if points and points[0].rule.target_ber is not None else points


class _Task(NamedTuple):
    slot: int
    point: Point
    first: int
    started: float


def dispatch(work: list[Work], executor: Executor) -> Iterator[list[tuple[Point, Pieces]]]:
    """Yield the tasks that have finished, at least once a second even if there are none."""
    running: dict[concurrent.futures.Future[Pieces], _Task] = {}
    last: dict[int, Work] = {}
    pace: dict[str, float] = {}  # frames a second
    finished: list[tuple[Point, Pieces]] = []
    while True:
        work = [item for item in work if item.open_points()]
        slots = executor.slots() if work else 0
        for slot in sorted(set(range(slots)) - {task.slot for task in running.values()}):
            if not (choice := _choose(work, last, slot)):
                break
            last[slot], point = choice
            item = last[slot]
            sharing = slots if len(work) == 1 and len(item.ready_points()) < slots else 1
            first, count = _size(point, item.lanes, pace.get(point.key), sharing)
            point.running[first] = count
            task = point.ebn0_db, first, count, item.lanes
            future = executor.submit(slot, item.series.curve.job, *task)
            running[future] = _Task(slot, point, first, time.monotonic())
        yield finished  # only now, so that no worker waits for the disk
        if not work:
            return
        done, _ = concurrent.futures.wait(running, 1, concurrent.futures.FIRST_COMPLETED)
        finished = []
        for future in done:
            _, point, first, started = running.pop(future)
            pieces = executor.result(future)
            pace[point.key] = point.running.pop(first) / (time.monotonic() - started + 1e-6)
            finished.append((point, pieces))
            for piece in pieces:
                point.offer(*piece)


def _choose(work: list[Work], last: dict[int, Work], slot: int) -> tuple[Work, Point] | None:
    """Stay on a curve, or take one that nobody has, since each device compiles each curve."""
    taken = {id(item) for item in last.values()}
    for item in sorted(work, key=lambda item: (item is not last.get(slot), id(item) in taken)):
        for point in sorted(item.ready_points(), key=lambda point: len(point.running)):
            if point.gap()[0] < point.expected_frames():
                return item, point
    return None


def _size(point: Point, lanes: int, pace: float | None, sharing: int) -> tuple[int, int]:
    """Long tasks keep the lanes full; short ones waste less at the end of a point."""
    first, free = point.gap()
    wanted = (point.expected_frames() - first) / sharing
    affordable = pace * _TASK_SECONDS if pace else 4 * lanes
    rounds = min(max(wanted / lanes, 1 if sharing == 1 else 2), affordable / lanes, FRAMES_A_LANE)
    return first, min(free, lanes * max(1, round(rounds)))
