"""Spending a given time where it draws the most points, and then where it narrows them most.

If a point's own errors decided how many frames it gets, its estimate would be biased: a run that
began badly would be cut short. So every choice here rests on preview frames, which are not counted.
"""

import enum
import math
import time
from typing import NamedTuple

from jaxeq.simulation.figures.styles import MIN_FAILED
from jaxeq.simulation.results.stop_rule import Point, extrapolated
from jaxeq.simulation.scheduling.curve_work import CurveWork
from jaxeq.simulation.scheduling.plans import Assignment, task_seconds, up_to_first

_PREVIEW_SHARE = 1 / 8  # of the counted frames
_FEW = 3  # failed frames, under which a point says next to nothing
# The failed frames to expect of a point that a figure will probably join, and surely. The preview's
# few failures give that number only roughly.
_PROBABLY_DRAWN, _SURELY_DRAWN = 1.5 * MIN_FAILED, 2.5 * MIN_FAILED
_PATIENCE = 60.0  # seconds left, above which compiling a curve on one more device pays


class _Rank(enum.IntEnum):
    """The reason why frames are wanted. The highest goes first."""

    OUT_OF_REACH = enum.auto()
    NARROWS = enum.auto()
    DRAWS = enum.auto()
    STARTS_A_CURVE = enum.auto()
    GUIDES = enum.auto()


class _Offer(NamedTuple):
    rank: _Rank
    merit: float
    order: Assignment


class _Forecast(NamedTuple):
    """What the preview frames say of a point."""

    point: Point
    fer: float
    cost: float
    """The seconds that one frame takes; 0 until that has been measured."""

    def seconds_until(self, failed: float) -> float:
        """The seconds of work that are left before so many failed frames can be expected."""
        return (failed / self.fer - self.point.issued) * self.cost * (1 + _PREVIEW_SHARE)


class TimeBudgetPlan:
    """Spends a given time: first on the points that it can make drawable, the cheapest first.

    The rest goes where the sum of the relative variances, about 1/(failed frames) each, falls
    fastest. Unless the workers `share_programs`, each prefers the curves that it has compiled.
    """

    certainty = ""

    def __init__(self, work: list[CurveWork], seconds: float, share_programs: bool = False) -> None:
        self.work, self._end = work, time.monotonic() + seconds
        self._patience = 0 if share_programs else _PATIENCE
        self._slots: dict[CurveWork, set[int]] = {item: set() for item in work}

    def advance(self) -> bool:
        for item in self.work:
            item.advance(_goes_on)
            self._add_level_within_reach(item)
        is_open = any(
            item.search_point or not all(p.done for p in _wanted(item)) for item in self.work
        )
        return is_open and self.seconds_left(1) > 0

    def seconds_left(self, workers: int) -> float:
        return max(self._end - time.monotonic(), 0)

    def order(self, slot: int, slots: int) -> Assignment | None:
        left = self.seconds_left(slots)
        own = [w for w, users in self._slots.items() if slot in users or not users]
        for candidates in (self.work,) if left > self._patience else (own, self.work):
            offers = [offer for item in candidates for offer in self._offers(item, left)]
            if offers:
                order = max(offers, key=lambda offer: (offer.rank, offer.merit)).order
                self._slots[order.work].add(slot)
                return order
        return None

    def _seconds_for(self, item: CurveWork) -> float:
        """The seconds of work that a curve could still get, from the workers that have run it."""
        return self.seconds_left(1) * max(len(self._slots[item]), 1)

    def _is_in_reach(self, item: CurveWork, forecast: _Forecast) -> bool:
        return forecast.seconds_until(_PROBABLY_DRAWN) <= self._seconds_for(item)

    def _add_level_within_reach(self, item: CurveWork) -> None:
        """If the time will not draw a curve's next point, try one halfway there."""
        forecasts = _forecasts(item) if item.is_found else []
        for index, after in enumerate(forecasts):
            if after.seconds_until(_SURELY_DRAWN) <= 0 or after.point.done:
                continue
            if index and not self._is_in_reach(item, after):
                fer = math.sqrt(forecasts[index - 1].fer * after.fer)
                if _SURELY_DRAWN / fer * after.cost < self._seconds_for(item):
                    item.split_before(index)
            return

    def _offers(self, item: CurveWork, left: float) -> list[_Offer]:
        is_new = not self._slots[item]
        guides = _Rank.STARTS_A_CURVE if is_new else _Rank.GUIDES
        if item.search_point:
            free = item.search_point.gap()[1]
            return (
                [_Offer(guides, 0, Assignment(item, item.search_point, free))] if free > 0 else []
            )
        offers, is_next = [], True  # a curve that finds its levels draws them in turn
        for forecast in _forecasts(item):
            (point, fer, cost), preview = forecast, item.preview(forecast.point)
            most = min(task_seconds(), left / 2) / cost if cost else item.lanes
            due = point.issued * _PREVIEW_SHARE - preview.issued
            if due > 0 and not point.done:
                offers.append(_Offer(guides, 0, Assignment(item, preview, min(2 * due, most))))
            elif not point.done and point.gap()[1] > 0:
                order = Assignment(item, point, min(max(point.issued, 2 * item.lanes), most))
                rank, merit = _Rank.NARROWS, fer / (point.issued * fer + _FEW) ** 2 / (cost or 1)
                if is_new or not cost:
                    rank = _Rank.STARTS_A_CURVE
                elif (seconds := forecast.seconds_until(_SURELY_DRAWN)) > 0:
                    if is_next and self._is_in_reach(item, forecast):
                        rank, merit = _Rank.DRAWS, -seconds
                    elif item.is_found:  # a level that was given still gets its share
                        rank = _Rank.OUT_OF_REACH
                    is_next = not item.is_found
                offers.append(_Offer(rank, merit, order))
        return offers


def _forecasts(item: CurveWork) -> list[_Forecast]:
    """A forecast for each wanted point. One with no failures yet follows the points before it."""
    forecasts: list[_Forecast] = []
    iterations, seconds = float(item.job.loop.iterations), _iteration_seconds(item)
    for point in _wanted(item):
        preview = item.preview(point).tally
        fer = extrapolated([(f.point.ebn0_db, f.fer) for f in forecasts[-2:]], point.ebn0_db)
        if preview.frames:
            failed, iterations = preview.frame_errors, preview.iterations / preview.frames
            fer = failed / preview.frames if failed else min(fer, 0.5 / preview.frames)
        forecasts.append(_Forecast(point, fer, iterations * seconds))
    return forecasts


def _wanted(item: CurveWork) -> list[Point]:
    """A curve's points up to the first that has reached the target BER."""
    return up_to_first(item.points, lambda point: _is_low_enough(item, point))


def _is_low_enough(item: CurveWork, point: Point) -> bool:
    preview, target = item.preview(point), item.rule.target_ber or 0
    return preview.tally.frame_errors >= _FEW and item.series.ber(preview) <= target


def _goes_on(item: CurveWork, point: Point) -> bool:
    """Whether a curve that ends with this point is to get another: only once this can be drawn."""
    if _is_low_enough(item, point):
        return False
    if point.done:  # by a limit on its frames
        return point.tally.frame_errors > 0
    preview = item.preview(point).tally
    expected = point.issued * preview.frame_errors / max(preview.frames, 1)
    return preview.frame_errors > _FEW and expected >= _SURELY_DRAWN


def _iteration_seconds(item: CurveWork) -> float:
    """The seconds that one iteration of one frame takes; 0 until that has been measured."""
    timed = [
        p
        for point in item.points
        for p in (point, item.preview(point))
        if p.pace and p.tally.frames
    ]
    iterations = sum(p.timed[0] * p.tally.iterations / p.tally.frames for p in timed)
    return sum(p.timed[1] for p in timed) / iterations if timed else 0.0
