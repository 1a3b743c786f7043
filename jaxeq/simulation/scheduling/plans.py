"""Which frames to simulate next, until every point meets its stop rule."""

import statistics
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from jaxeq.numerics.tracing import on_cpu
from jaxeq.simulation.results.estimates import Runs
from jaxeq.simulation.results.stop_rule import Point
from jaxeq.simulation.scheduling.curve_work import CurveWork, being_compiled
from jaxeq.simulation.scheduling.tasks import Task

T = TypeVar("T")


def task_seconds() -> float:
    """The time to aim a task at, which is about the most work that a crash can lose.

    An accelerator's many lanes take seconds to run empty at the end of each.
    """
    return 5.0 if on_cpu() else 20.0


class Assignment(NamedTuple):
    """Work for one slot: about so many of a point's next frames, or else one run's `task`."""

    work: CurveWork
    point: Point | Runs
    frames: float
    task: Task | None = None


class Plan(Protocol):
    work: list[CurveWork]
    certainty: str
    """The words in front of the time that is left, such as "about"."""

    def advance(self) -> bool:
        """Take in what has finished, and return whether there may be more to hand out."""

    def order(self, slot: int, slots: int) -> Assignment | None:
        """The next work for a free slot, if there is any."""

    def seconds_left(self, workers: int) -> float | None:
        """A guess at the time that is left, once there is one."""


class StopRulePlan:
    """Hands out frames until every point meets its stop rule.

    Its choices never affect the counts.
    """

    def __init__(self, work: list[CurveWork]) -> None:
        self.work = work
        self.certainty = "at least" if any(item.is_found for item in work) else "about"
        self._open: dict[CurveWork, list[Point]] = {}
        self._sizes = {item: item.job.frame_bytes for item in work}
        self._last: dict[int, CurveWork] = {}

    def advance(self) -> bool:
        for item in self.work:
            item.advance(_is_above_target)
        self._open = {item: points for item in self.work if (points := _open_points(item))}
        return bool(self._open)

    def order(self, slot: int, slots: int) -> Assignment | None:
        """Stay on a curve, or take one that nobody has; best one whose program nobody compiles.

        The largest go first, so that the workers end together.
        """
        last, taken = self._last.get(slot), set(self._last.values())
        compiling = being_compiled(self.work)

        def rank(item: CurveWork) -> tuple[bool, bool, bool, int]:
            return item.program in compiling, item is not last, item in taken, -self._sizes[item]

        for item in sorted(self._open, key=rank):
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
                affordable = point.pace * task_seconds() if point.pace else 4 * item.lanes
                return Assignment(item, point, min(wanted, affordable))
        return None

    def seconds_left(self, workers: int) -> float | None:
        """A guess at the time left. A curve that has not begun is taken to cost what others do."""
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


def _is_above_target(item: CurveWork, point: Point) -> bool:
    return item.series.is_done(point) and item.series.ber(point) > (item.rule.target_ber or 0)


def _open_points(item: CurveWork) -> list[Point]:
    if item.search_point:
        return [item.search_point]
    return [p for p in item.points if not (item.series.is_done(p) or item.series.is_skipped(p))]


def _likely(item: CurveWork, points: list[Point]) -> list[Point]:
    """The points up to the first that is expected to reach the target BER."""
    tallies = [point.tally for point in item.points if point.tally.frame_errors]
    if not (tallies and (target := item.rule.target_ber)):
        return points
    wrong = tallies[-1].bit_errors / tallies[-1].frame_errors / item.series.info_bits
    return up_to_first(points, lambda point: item.series.expected_fer(point) * wrong <= target)


def up_to_first(points: list[T], is_last: Callable[[T], bool]) -> list[T]:
    """The points up to and including the first that `is_last`; or all of them, if none is."""
    ends = (i for i, point in enumerate(points, 1) if is_last(point))
    return points[: next(ends, None)]


def _frames_left(item: CurveWork, point: Point) -> float:
    if point.tally.frames or point.rule.min_frame_errors is None:
        return point.expected_frames() - point.tally.frames
    return min(point.rule.min_frame_errors / item.series.expected_fer(point), point.rule.max_frames)
