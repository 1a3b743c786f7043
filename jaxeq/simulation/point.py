"""The progress of one point of a curve.

The result is the tally of frames 0 to n − 1, where n is the first checkpoint that meets the stop
rule. Checkpoints are fixed, so n does not depend on who simulated which frames, or in what order.
"""

from collections.abc import Iterator
from typing import NamedTuple

from jaxeq.simulation.tally import Tally, combine


class StopRule(NamedTuple):
    max_frames: int
    min_frame_errors: int | None = None
    target_ber: float | None = None


def next_checkpoint(frame: int) -> int:
    """Checkpoints are 32 to 512 frames apart, and at most an eighth of the frames beyond 256."""
    spacing = min(max(32, 2 ** frame.bit_length() // 16), 512)
    return (frame // spacing + 1) * spacing


def pieces_of(first: int, count: int) -> Iterator[tuple[int, int]]:
    """Cut a run of frames at the checkpoints, as (start, stop)."""
    end = first + count
    while first < end:
        stop = min(next_checkpoint(first), end)
        yield first, stop
        first = stop


class Point:
    def __init__(self, key: str, ebn0_db: float, rule: StopRule) -> None:
        self.key, self.ebn0_db, self.rule = key, ebn0_db, rule
        self.tally = Tally()
        self.done = False
        self.running: dict[int, int] = {}  # first frame: count
        self._ahead: dict[int, Tally] = {}  # pieces that wait for the frames before them

    def offer(self, first: int, piece: Tally) -> None:
        """Take a piece, unless it repeats frames that are counted or passes the frame cap."""
        if self.done or first < self.tally.frames or first + piece.frames > self.rule.max_frames:
            return
        self._ahead[first] = piece
        while not self.done and self.tally.frames in self._ahead:
            self.tally = combine(self.tally, self._ahead.pop(self.tally.frames))
            frames, wanted = self.tally.frames, self.rule.min_frame_errors
            enough = wanted is not None and self.tally.frame_errors >= wanted
            self.done = frames == self.rule.max_frames or (
                enough and next_checkpoint(frames - 1) == frames
            )

    def gap(self) -> tuple[int, int]:
        """The first run of frames that is neither known nor under way, as (first, count)."""
        taken = {first: piece.frames for first, piece in self._ahead.items()} | self.running
        first = self.tally.frames
        while first in taken:
            first += taken[first]
        return first, min([self.rule.max_frames, *(at for at in taken if at > first)]) - first

    def expected_frames(self) -> int:
        """A guess at where the point will stop. It sizes tasks and never changes the result."""
        frames, errors, wanted = (
            self.tally.frames,
            self.tally.frame_errors,
            self.rule.min_frame_errors,
        )
        if wanted is None:
            return self.rule.max_frames
        guess = frames + (wanted - errors) * (frames + 2) // (errors + 2)
        return min(next_checkpoint(max(guess - 1, frames)), self.rule.max_frames)
