"""The points of one curve that a run is to simulate, whether they are given or to be found."""

import math
from collections.abc import Callable

from jaxeq import limits
from jaxeq.experiment.components import ebn0_of
from jaxeq.frames.decoding import Job
from jaxeq.link.channel import matched_energy
from jaxeq.results.counts import Counts
from jaxeq.results.stop_rule import Point, StopRule
from jaxeq.scheduling.waterfall import Levels, find_waterfall, shannon_limit

# Trials decide where frames go. They are numbered from here, so no point counts them.
FIRST_TRIAL = 2**30
_SCOUTED_FRAMES, _SCOUTED_BITS = 32, 2**16  # the least at each level of the search
_MOST_LEVELS = 60
_PREVIEW = "pilot"  # the word that stored journals have for it


class Work:
    """With no `levels`, scouts find the waterfall, and points are then added one by one.

    Found levels are round numbers on `axis`, "ebn0" or "esn0".
    """

    def __init__(
        self,
        counts: Counts,
        key: str,
        job: Job,
        lanes: int,
        levels: tuple[float, ...],
        rule: StopRule,
        axis: str,
    ) -> None:
        self.series, self.job, self.lanes, self.rule = counts.series[key], job, lanes, rule
        self.points = [counts.ask(key, level) for level in levels]
        self.offset = self.series.esn0_offset if axis == "esn0" else 0.0  # the axis less Eb/N0
        self.scout: Point | None = None
        self.is_found = not levels
        self._counts, self._key = counts, key
        self._previews: dict[float, Point] = {}
        self._levels: Levels | None = None
        self._steps = 0
        if not levels:
            self._search = find_waterfall(
                math.floor(_least_ebn0(job) + self.offset), rule.target_ber or 0
            )
            self.scout = self._scout_at(next(self._search))

    def preview(self, point: Point) -> Point:
        """Other frames at the same level."""
        if (level := point.ebn0_db) not in self._previews:
            self._previews[level] = self._counts.trial(
                self._key, level, _PREVIEW, StopRule(limits.FRAMES)
            )
        return self._previews[level]

    def advance(self, goes_on: Callable[["Work", Point], bool]) -> None:
        """Follow the search, and add levels for as long as the curve `goes_on` after its last."""
        self.follow_search()
        while self._levels and len(self.points) < _MOST_LEVELS:
            first, step, last = self._levels
            level = first + self._steps * step
            if level > last or (self.points and not goes_on(self, self.points[-1])):
                break
            self.points.append(self._counts.ask(self._key, ebn0_of(level, self.offset)))
            self._steps += 1

    def follow_search(self) -> None:
        while self.scout and self.scout.done:
            try:
                self.scout = self._scout_at(self._search.send(self.series.ber(self.scout)))
            except StopIteration as end:
                self.scout, self._levels = None, end.value

    def split_before(self, index: int) -> None:
        """Add a level halfway to the one before, unless they are under half a step apart."""
        low, high = (point.ebn0_db for point in self.points[index - 1 : index + 1])
        if self._levels and high - low > 0.4 * self._levels.step:
            self.points.insert(index, self._counts.ask(self._key, ebn0_of((low + high) / 2, 0)))

    def _scout_at(self, level: float) -> Point:
        frames = max(_SCOUTED_FRAMES, min(_SCOUTED_BITS // self.series.info_bits, 1024))
        return self._counts.trial(self._key, ebn0_of(level, self.offset), "scout", StopRule(frames))


def _least_ebn0(job: Job) -> float:
    link, energy = job.loop.link, matched_energy(job.source.model)
    limit = shannon_limit(link.rate, 1 + link.constellation.is_complex)
    return limit - 10 * math.log10(energy)
