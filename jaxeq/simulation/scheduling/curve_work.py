"""The points of one curve that a run is to simulate, whether they are given or to be found."""

import math
from collections.abc import Callable, Hashable, Sequence

from jaxeq import limits
from jaxeq.link.channels.channel import matched_energies
from jaxeq.simulation.experiment.links import ebn0_of
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.results.counts import SweepCounts
from jaxeq.simulation.results.stop_rule import Point, StopRule
from jaxeq.simulation.scheduling.batches import Batches
from jaxeq.simulation.scheduling.waterfall import Levels, find_waterfall, shannon_limit

# Trials decide where frames go. They are numbered from here, so no point counts them.
FIRST_TRIAL = 2**30
_SEARCH_FRAMES, _SEARCH_BITS = 32, 2**16  # the least at each level of the search
_MOST_LEVELS = 60
_PREVIEW = "pilot"  # the word that stored journals have for it


class CurveWork:
    """One curve's job and points. With no `levels`, trials find the waterfall, and points follow.

    Found levels are round numbers on `axis`, "ebn0" or "esn0".
    """

    def __init__(
        self,
        counts: SweepCounts,
        key: str,
        job: Job,
        batches: Batches,
        levels: tuple[float, ...],
        rule: StopRule,
        axis: str,
    ) -> None:
        self.series, self.job, self.batches, self.rule = counts.series[key], job, batches, rule
        self.lanes = batches.first
        self.program = job.program(self.lanes)
        self.points = [counts.ask(key, level) for level in levels]
        self.offset = self.series.esn0_offset if axis == "esn0" else 0.0  # the axis less Eb/N0
        self.search_point: Point | None = None
        self.is_found = not levels
        self.has_run = False  # whether a task has come back, so that its program is compiled
        self._counts, self._key = counts, key
        self._previews: dict[float, Point] = {}
        self._levels: Levels | None = None
        self._steps = 0
        if not levels:
            self._search = find_waterfall(
                math.floor(_least_ebn0(job) + self.offset), rule.target_ber or 0
            )
            self.search_point = self._search_point_at(next(self._search))

    @property
    def is_running(self) -> bool:
        """Whether a worker has any of its frames."""
        points = *self.points, *self._previews.values(), self.search_point
        return any(point and point.running for point in points)

    def preview(self, point: Point) -> Point:
        """A trial point at the same level, whose frames guide the plan and are not counted."""
        if (level := point.ebn0_db) not in self._previews:
            self._previews[level] = self._counts.trial(
                self._key, level, _PREVIEW, StopRule(limits.FRAMES)
            )
        return self._previews[level]

    def advance(self, goes_on: Callable[["CurveWork", Point], bool]) -> None:
        """Follow the search, and add levels for as long as the curve `goes_on` after its last."""
        self.follow_waterfall_search()
        while self._levels and len(self.points) < _MOST_LEVELS:
            first, step, last = self._levels
            level = first + self._steps * step
            if level > last or (self.points and not goes_on(self, self.points[-1])):
                break
            self.points.append(self._counts.ask(self._key, ebn0_of(level, self.offset)))
            self._steps += 1

    def follow_waterfall_search(self) -> None:
        while self.search_point and self.search_point.done:
            try:
                self.search_point = self._search_point_at(
                    self._search.send(self.series.ber(self.search_point))
                )
            except StopIteration as end:
                self.search_point, self._levels = None, end.value

    def split_before(self, index: int) -> None:
        """Add a level halfway to the one before, unless they are under half a step apart."""
        low, high = (point.ebn0_db for point in self.points[index - 1 : index + 1])
        if self._levels and high - low > 0.4 * self._levels.step:
            self.points.insert(index, self._counts.ask(self._key, ebn0_of((low + high) / 2, 0)))

    def _search_point_at(self, level: float) -> Point:
        frames = max(_SEARCH_FRAMES, min(_SEARCH_BITS // self.series.info_bits, 1024))
        return self._counts.trial(self._key, ebn0_of(level, self.offset), "scout", StopRule(frames))


def being_compiled(work: Sequence[CurveWork]) -> set[Hashable]:
    """The programs that workers have begun on, and that have returned nothing yet."""
    begun = {item.program for item in work if not item.has_run and item.is_running}
    return begun and begun - {item.program for item in work if item.has_run}


def _least_ebn0(job: Job) -> float:
    link, energy = job.loop.link, matched_energies(job.source.model).mean()
    limit = shannon_limit(link.rate, 1 + link.constellation.is_complex)
    return limit - 10 * math.log10(energy)
