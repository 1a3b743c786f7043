"""How many frames a device decodes at once, at each stage of a point."""

import collections
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jaxeq.numerics.tracing import on_cpu
from jaxeq.simulation.frames.job import FIRST_LANES, Job, lanes_for
from jaxeq.simulation.results.stop_rule import StopRule

_BATCHES_BEFORE_FULL = 4  # a point that has come so far is worth a second program


class Batches(NamedTuple):
    """The lanes for a point's frames: `first` of them up to frame `switch`, and then `later`.

    Windows make results depend a little on the batch. So the batch follows from a frame's number
    alone, and never from the workers or their timing.
    """

    first: int
    later: int
    switch: int = 0

    def at(self, frame: int) -> int:
        return self.first if frame < self.switch else self.later

    def room(self, frame: int, count: int) -> int:
        """How many of the `count` frames from this one on run at its batch."""
        return min(count, self.switch - frame) if frame < self.switch else count


def choose_batches(
    jobs: Sequence[Job], points: Sequence[int], rule: StopRule, batch: int | None
) -> list[Batches]:
    """The batches of curves with so many points each; 0 stands for points that are yet to be found.

    An accelerator's full batch is thousands of frames, and many points need only a few dozen.
    """
    full = [job.lanes(batch) for job in jobs]
    if batch is not None or on_cpu():
        return [Batches(lanes, lanes) for lanes in full]
    keys = [job.mixing_key() for job in jobs]
    together: collections.Counter = collections.Counter()
    for key, count in zip(keys, points):
        together[key] += count
    may_stop = rule.min_frame_errors or rule.target_ber or rule.is_open or rule.runs

    def choose(key: Hashable, count: int, most: int) -> Batches:
        if count and not may_stop:
            lanes = lanes_for(together[key] * rule.max_frames, most)
            return Batches(lanes, lanes)
        return Batches(min(FIRST_LANES, most), most, _BATCHES_BEFORE_FULL * most)

    return list(map(choose, keys, points, full))
