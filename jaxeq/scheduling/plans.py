"""Which frames to simulate next, until every point meets its stop rule."""

import statistics
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from jaxeq.results.estimates import Runs
from jaxeq.results.stop_rule import Point
from jaxeq.scheduling.tasks import Task
from jaxeq.scheduling.work import Work

TASK_SECONDS = 5.0  # about the most work that a crash can lose

T = TypeVar("T")


class Order(NamedTuple):
    """About so many of a point's next frames, or else the `task` that is one of some runs."""

    work: Work
    point: Point | Runs
    frames: float
    task: Task | None = None


class Plan(Protocol):
    work: list[Work]
    certainty: str
    """The words in front of the time left."""

    def advance(self) -> bool:
        """Take in what has finished. Whether there may be more to hand out."""

    def order(self, slot: int, slots: int) -> Order | None:
        """Work for a free slot."""

    def seconds_left(self, workers: int) -> float | None:
        """A guess, once there is one."""


class UntilDone:
    """Nothing here affects the counts."""

    def __init__(self, work: list[Work]) -> None:
        self.work = work
        self.certainty = "at least" if any(item.is_found for item in work) else "about"
        self._open: dict[Work, list[Point]] = {}
        self._sizes = {item: item.job.frame_bytes for item in work}
        self._last: dict[int, Work] = {}

    def advance(self) -> bool:
        for item in self.work:
            item.advance(_is_above_target)
        self._open = {item: points for item in self.work if (points := _open_points(item))}
        return bool(self._open)

    def order(self, slot: int, slots: int) -> Order | None:
        """Stay on a curve, or take one that nobody has, since each device compiles each curve.

        The largest go first, so that the workers end together.
        """
        last, taken = self._last.get(slot), set(self._last.values())
        for item in sorted(self._open, key=lambda w: (w is not last, w in taken, -self._sizes[w])):
            # A point waits for those before it, if they may cancel it.
            in_turn = item.rule.target_ber is not None or item.rule.is_thrifty
            ready = self._open[item][: 1 if in_turn else None]
            for point in sorted(ready, key=lambda point: len(point.running)):
                if (wanted := point.expected_frames() - point.gap()[0]) <= 0:
                    continue
                # Long tasks keep the lanes full; short ones waste less at the end of a point.
                if len(self._open) == 1 and len(ready) < slots:
                    wanted = max(wanted // slots, 2 * item.lanes)
                self._last[slot] = item
                affordable = point.pace * TASK_SECONDS if point.pace else 4 * item.lanes
                return Order(item, point, min(wanted, affordable))
        return None

    def seconds_left(self, workers: int) -> float | None:
        """A curve that has not begun is taken to cost what the others do."""
        left, whole = [], []
        for item in self.work:
            if paces := [point.pace for point in item.points if point.pace]:
                points = _likely(item, [p for p in self._open.get(item, ()) if not p.is_trial])
                left.append(sum(_frames_left(item, p) / (p.pace or paces[-1]) for p in points))
                whole.append(left[-1] + sum(point.timed[1] for point in item.points))
        if not whole:
            return None
        waiting = sum(not any(point.pace for point in item.points) for item in self._open)
        return (sum(left) + waiting * statistics.mean(whole)) / workers


def _is_above_target(item: Work, point: Point) -> bool:
    return item.series.is_done(point) and item.series.ber(point) > (item.rule.target_ber or 0)


def _open_points(item: Work) -> list[Point]:
    if item.scout:
        return [item.scout]
    return [p for p in item.points if not (item.series.is_done(p) or item.series.is_skipped(p))]


def _likely(item: Work, points: list[Point]) -> list[Point]:
    """Up to the first that is expected to reach the target."""
    tallies = [point.tally for point in item.points if point.tally.frame_errors]
    if not (tallies and (target := item.rule.target_ber)):
        return points
    wrong = tallies[-1].bit_errors / tallies[-1].frame_errors / item.series.info_bits
    return up_to_first(points, lambda point: item.series.expected_fer(point) * wrong <= target)


def up_to_first(points: list[T], is_last: Callable[[T], bool]) -> list[T]:
    """With that one; or all of them, if there is none."""
    ends = (i for i, point in enumerate(points, 1) if is_last(point))
    return points[: next(ends, None)]


def _frames_left(item: Work, point: Point) -> float:
    if point.tally.frames or point.rule.min_frame_errors is None:
        return point.expected_frames() - point.tally.frames
    return min(point.rule.min_frame_errors / item.series.expected_fer(point), point.rule.max_frames)
