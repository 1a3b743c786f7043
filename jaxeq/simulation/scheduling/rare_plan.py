"""A sweep with `rare`: a survey of each curve, then counts where they reach, then the runs."""

import itertools
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from jaxeq import limits
from jaxeq.simulation.experiment.links import ebn0_of
from jaxeq.simulation.rare.subset_simulation import Stage
from jaxeq.simulation.results.estimates import FEWEST_RUNS, Runs
from jaxeq.simulation.results.stop_rule import Point, extrapolated
from jaxeq.simulation.scheduling.curve_work import CurveWork
from jaxeq.simulation.scheduling.plans import Assignment, StopRulePlan, up_to_first
from jaxeq.simulation.scheduling.tasks import Task

_COUNTABLE, _CHECKING = 30, 100  # failed frames to expect: of any count, and of an added one
_MARGIN = 3  # on the target, as one survey is that rough
_NEGLIGIBLE = 1e-4  # of the target: a level that far below is skipped
_CROSS_CHECKED_RUNS = 12  # more would only raise more false alarms
_MOST_FOUND = 16  # levels beyond counting, for a curve that finds its own


class RareWork(CurveWork):
    """A curve with `rare`. Its survey decides which levels are counted, and which estimated."""

    survey: Runs | None = None
    deep_levels: tuple[float, ...] = ()
    """The levels that the runs estimate: all beyond their start, whether counted or not."""
    _spare: tuple[float, ...] = ()

    def advance(self, goes_on: Callable[[CurveWork, Point], bool]) -> None:
        self.follow_waterfall_search()
        if self.search_point:
            return
        if self.survey is None:
            self._given = sorted(point.ebn0_db for point in self.points) or self._candidates()
            name = f"survey {self._given[0]} {self._given[-1]} {self.rule.target_ber}"
            self.survey, self.points = self._counts.runs_of(self._key, name), []
        if self.survey.finished and not self.points:
            self._lay_out(self.survey.finished[0])
        # The survey may have been low by more than its margin.
        while self._spare and self.runs_left <= 0 and self.ends_above_target:
            self._counts.ask(self._key, self._spare[0])
            self.deep_levels, self._spare = (*self.deep_levels, self._spare[0]), self._spare[1:]

    @property
    def is_running(self) -> bool:
        is_surveying = bool(self.survey and self.survey.running)
        return super().is_running or is_surveying or bool(self.series.runs.running)

    @property
    def runs_left(self) -> int:
        done = (len(self.series.runs.at(level)) for level in self.deep_levels)
        return self.rule.runs - min(done, default=self.rule.runs)

    @property
    def runs_issued(self) -> int:
        return self.rule.runs - self.runs_left + len(self.series.runs.running)

    @property
    def ends_above_target(self) -> bool:
        last = self.series.runs.estimate(self.deep_levels[-1]) if self.deep_levels else {}
        return last.get("ber", 0) > self._target and not self.series.distrust()

    def survey_order(self) -> Assignment | None:
        if self.survey is None or self.survey.finished or self.survey.running:
            return None
        levels = self._given[0], self._given[-1]
        task = Task(levels[0], 0, 1, self.lanes, levels[1:], self._target / _MARGIN)
        return Assignment(self, self.survey, 1, task)

    def run_order(self) -> Assignment:
        assert self.survey
        runs, start = self.series.runs, self.survey.finished[0][0].ebn0_db
        number = next(n for n in itertools.count(1) if n not in runs.finished | runs.running)
        # A curve that finds its levels claims nothing beyond its last.
        highest = (
            self.deep_levels[-1] if self.is_found else max(self._given[-1], self.deep_levels[-1])
        )
        probes = highest if self.runs_issued < _CROSS_CHECKED_RUNS else None
        task = Task(start, number, 1, self.lanes, self.deep_levels, self._target, probes)
        return Assignment(self, runs, 1, task)

    @property
    def run_seconds(self) -> float:
        """The seconds that one run takes; 0 until one has been timed."""
        timed = (r.timed for r in (self.series.runs, self.survey) if r and r.timed[0])
        return next((seconds / count for count, seconds in timed), 0.0)

    @property
    def _target(self) -> float:
        return self.rule.target_ber or 0.0

    def _candidates(self) -> list[float]:
        assert self._levels
        first, step, last = self._levels
        steps = range(math.floor((last - first) / step) + 1)
        return [ebn0_of(first + i * step, self.offset) for i in steps]

    def _lay_out(self, stages: Sequence[Stage]) -> None:
        start, most = stages[0].ebn0_db, self.rule.max_frames

        def is_countable(level: float) -> bool:
            return level <= start or _forecast(stages, "fer", level) * most >= _COUNTABLE

        counted = [level for level in self._given if is_countable(level)]
        beyond = [
            level
            for level in self._given
            if level not in counted
            and _forecast(stages, "ber", level) >= self._target * _NEGLIGIBLE
        ]

        def is_low(level: float) -> bool:
            return _forecast(stages, "ber", level) <= self._target / _MARGIN

        if self.is_found:
            stride = max(1, math.ceil(len(up_to_first(beyond, is_low)) / _MOST_FOUND))
            beyond = beyond[stride - 1 :: stride]
        possible = sorted(counted + beyond)
        levels = up_to_first(possible, is_low)
        counted = [level for level in counted if level in levels]
        if len(counted) < len(self._given):
            counted = sorted({*counted, *self._check_level(stages, counted, levels)})
        self.points = [self._counts.ask(self._key, level) for level in counted]
        self.deep_levels = tuple(level for level in sorted({*counted, *levels}) if level > start)
        self._spare = tuple(possible[len(levels) :])
        for level in self.deep_levels:
            self._counts.ask(self._key, level)

    def _check_level(
        self, stages: Sequence[Stage], counted: list[float], levels: list[float]
    ) -> list[float]:
        """A round level near the limit of counting, to check the estimates at; none if needless."""
        wanted = min(_CHECKING / self.rule.max_frames, stages[0].fer / 2)
        deepest = _forecast(stages, "fer", counted[-1]) if counted else 1.0
        is_near = bool(counted) and counted[-1] > stages[0].ebn0_db and deepest < 5 * wanted
        if is_near or (counted and counted == levels):
            return []
        for level, point in self.series.points.items():  # one that an earlier run added
            is_counted = level > stages[0].ebn0_db and point.tally.frame_errors >= _COUNTABLE
            if is_counted and _forecast(stages, "fer", level) < 5 * wanted:
                return [level]
        fine = np.linspace(stages[0].ebn0_db, stages[-1].ebn0_db, 2000) + self.offset
        for digits in (1, 2, 3):
            rounded = [
                ebn0_of(level, self.offset) for level in np.unique(fine.round(digits)).tolist()
            ]
            above = [db for db in rounded if _forecast(stages, "fer", db) >= wanted]
            if above and above[-1] > stages[0].ebn0_db:
                return above[-1:]
        return [stages[0].ebn0_db]


def _forecast(stages: Sequence[Stage], rate: str, level: float) -> float:
    """A survey's "ber" or "fer" at any level. Before its start, it is that of the start."""
    known = [(stage.ebn0_db, max(getattr(stage, rate), 1e-300)) for stage in stages]
    if level > known[-1][0]:
        return extrapolated([known[max(len(known) - 4, 0)], known[-1]][: len(known)], level)
    levels, rates = zip(*known)
    return math.exp(np.interp(level, levels, np.log(rates)))


class RarePlan(StopRulePlan):
    """Hands out surveys, counts and runs. It ends after any `seconds`.

    If `is_open`, it spends the time that is left on further runs.
    """

    def __init__(self, work: list[RareWork], seconds: float | None, is_open: bool) -> None:
        super().__init__(list(work))
        self._curves, self._is_open = work, is_open
        self._end = math.inf if seconds is None else time.monotonic() + seconds
        self.certainty = "about" if seconds is None else "at most"

    def advance(self) -> bool:
        is_counting = super().advance()
        is_sampling = any(
            not (item.survey and item.survey.finished)
            or item.series.runs.running
            or self._wants(item)
            for item in self._curves
        )
        return (is_counting or is_sampling) and time.monotonic() < self._end

    def order(self, slot: int, slots: int) -> Assignment | None:
        """The next work. Counts precede runs, so that a short time gives the top of each curve."""
        last = self._last.get(slot)
        own_first = sorted(self._curves, key=lambda item: item is not last)
        surveys = (order for item in own_first if (order := item.survey_order()))
        if not (order := next(surveys, None) or super().order(slot, slots)):
            if not (wanting := [item for item in own_first if self._wants(item)]):
                return None
            order = min(wanting, key=self._turn).run_order()
        self._last[slot] = order.work
        return order

    def seconds_left(self, workers: int) -> float | None:
        if math.isfinite(self._end):
            return max(self._end - time.monotonic(), 0)
        if not all(item.points for item in self._curves):
            return None
        runs = sum(item.run_seconds * max(item.runs_left, 0) for item in self._curves)
        return runs / workers + (super().seconds_left(workers) or 0)

    def _wants(self, item: RareWork) -> bool:
        runs, fits = item.series.runs, time.monotonic() + item.run_seconds < self._end
        if self._is_open and item.deep_levels:
            return fits and len(runs.finished) + len(runs.running) < limits.RUNS[1]
        return fits and item.runs_left > len(runs.running)

    def _turn(self, item: RareWork) -> int:
        """A curve's place in the queue: against a time limit, all first get a few runs."""
        return item.runs_issued // (FEWEST_RUNS // 2) if math.isfinite(self._end) else 0
