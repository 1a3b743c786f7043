"""Giving the lanes that a task leaves idle to the frames that other points will want next.

An accelerator takes as long for a batch that is half empty as for a full one. The frames that fill
it may have other SNRs and channels. Their counts are held back until the plan asks for them, so a
sweep counts just what it would have counted without them.
"""

import collections
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from jaxeq.simulation.frames.decoding import Segment
from jaxeq.simulation.frames.tally import Tally
from jaxeq.simulation.results.journal import Pieces
from jaxeq.simulation.results.stop_rule import Point, next_checkpoint
from jaxeq.simulation.scheduling.curve_work import FIRST_TRIAL, CurveWork


class Filler(NamedTuple):
    """Some frames of a point, which ride along with another task."""

    point: Point
    segment: Segment


class SpareLanes:
    def __init__(self, work: Sequence[CurveWork]) -> None:
        self._keys = {item: item.job.mixing_key() for item in work}
        self._alike: dict[Hashable, list[CurveWork]] = collections.defaultdict(list)
        for item, key in self._keys.items():
            self._alike[key].append(item)
        self._held: dict[Point, dict[int, Tally]] = collections.defaultdict(dict)

    def fill(self, work: CurveWork, point: Point, lanes: int, spare: int) -> list[Filler]:
        """Up to `spare` frames to decode beside those of `point`. They are marked as running.

        Each other point gets what it is expected to need, and `point` itself any lanes left over.
        """
        fillers = []
        for item, other in (*self._open_points(work, point), (work, point)):
            first, free = other.gap(self._held[other])
            wanted = spare if other is point else other.expected_frames() - first
            count = min(wanted, spare, item.batches.room(first, free))
            if count < free:  # pieces that end at checkpoints are those that a plan asks for
                count = _last_checkpoint(first, first + count) - first
            if count > 0 and item.batches.at(first) == lanes:
                other.running[first], spare = count, spare - count
                number = first + other.is_trial * FIRST_TRIAL
                fillers.append(
                    Filler(other, Segment(item.job.source, other.ebn0_db, number, count))
                )
            if not spare:
                break
        return fillers

    def hold(self, filler: Filler, pieces: Pieces) -> None:
        """Keep the counts of frames that have been decoded."""
        del filler.point.running[filler.segment.first % FIRST_TRIAL]
        self._held[filler.point].update((at % FIRST_TRIAL, piece) for at, piece in pieces)

    def release(self, point: Point) -> Pieces:
        """The counts of the point's next frames, if they are held."""
        held, first = self._held[point], point.gap()[0]
        return [(first, held.pop(first))] if first in held else []

    def _open_points(self, work: CurveWork, point: Point) -> Iterator[tuple[CurveWork, Point]]:
        """The other points that may want frames, and can share lanes: this curve's own first."""
        for item in sorted(self._alike[self._keys[work]], key=lambda item: item is not work):
            for other in [item.search_point] if item.search_point else item.points:
                is_over = item.series.is_done(other) or item.series.is_skipped(other)
                if other is not point and (other.is_trial or not is_over):
                    yield item, other


def _last_checkpoint(first: int, limit: int) -> int:
    """The last checkpoint after `first` that does not pass `limit`; or else `first`."""
    while next_checkpoint(first) <= limit:
        first = next_checkpoint(first)
    return first
