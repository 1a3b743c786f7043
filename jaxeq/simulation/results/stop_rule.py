"""The progress of one point of a curve.

The result is the tally of frames 0 to n − 1, where n is the first checkpoint that meets the stop
rule. Checkpoints are fixed, so n does not depend on who simulated which frames, or in what order.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxeq.simulation.frames.tally import Tally, add_tallies


class StopRule(NamedTuple):
    max_frames: int
    min_frame_errors: int | None = None
    target_ber: float | None = None
    is_thrifty: bool = False
    """Whether to skip a point that is not expected to collect errors."""
    is_open: bool = False
    """Whether time is the only limit, so that any number of frames is a result."""
    runs: int = 0
    """The runs of the rare-failure sampler, which estimates what `max_frames` cannot count."""

    def is_met(self, frames: int, frame_errors: int) -> bool:
        wanted = self.min_frame_errors
        return frames >= self.max_frames or (wanted is not None and frame_errors >= wanted)


def extrapolated(known: list[tuple[float, float]], level: float) -> float:
    """Extrapolate a rate to `level`, from the last two (level, rate), straight on a log scale.

    Waterfalls steepen, so this errs on the high side.
    """
    if len(known) < 2:
        return known[0][1] if known else 1.0
    (a, first), (b, second) = known[-2:]
    return max(second * min(second / first, 1) ** ((level - b) / (b - a)), 1e-300)


def next_checkpoint(frame: int) -> int:
    """The first checkpoint after a frame.

    Checkpoints are 32 to 512 frames apart, and at most an eighth of the frames beyond 256.
    """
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
    """One Eb/N0 of a curve, with its counts so far. `rule` says when it is done.

    Frames that were counted under `earlier` rules stay counted.
    """

    def __init__(self, key: str, ebn0_db: float, rule: StopRule, *earlier: StopRule) -> None:
        self.key, self.ebn0_db, self.rule = key, ebn0_db, rule
        self.tally = Tally()
        self.running: dict[int, int] = {}  # first frame: count
        self.timed = 0, 0.0  # the frames of this run, and their seconds
        self._unmet = {rule, *earlier}
        self._ahead: dict[int, Tally] = {}  # pieces that wait for the frames before them

    @property
    def done(self) -> bool:
        return self.rule not in self._unmet

    @property
    def is_trial(self) -> bool:
        return "#" in self.key

    @property
    def pace(self) -> float | None:
        """The frames that one worker decodes per second, once that has been measured."""
        return self.timed[0] / self.timed[1] if self.timed[1] else None

    @property
    def issued(self) -> int:
        """The number of frames that are counted, waiting or under way."""
        waiting = sum(piece.frames for piece in self._ahead.values())
        return self.tally.frames + waiting + sum(self.running.values())

    def offer(self, first: int, piece: Tally) -> None:
        """Take in the counts of some frames, unless they are counted already or pass the limit."""
        if first >= self.tally.frames and self._fits(first + piece.frames):
            self._ahead[first] = piece
        while (next_piece := self._ahead.pop(self.tally.frames, None)) and self._fits(
            frames := self.tally.frames + next_piece.frames
        ):
            self.tally = add_tallies(self.tally, next_piece)
            errors = self.tally.frame_errors if next_checkpoint(frames - 1) == frames else 0
            self._unmet = {rule for rule in self._unmet if not rule.is_met(frames, errors)}

    def _fits(self, frames: int) -> bool:
        return any(frames <= rule.max_frames for rule in self._unmet)

    def forget_earlier_rules(self) -> None:
        """Let only the latest stop rule ask for more frames."""
        self._unmet &= {self.rule}

    def gap(self, held: Mapping[int, Tally] = {}) -> tuple[int, int]:
        """The first run of frames that is not known, under way or `held`, as (first, count)."""
        taken = {first: piece.frames for first, piece in (self._ahead | dict(held)).items()}
        taken |= self.running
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
