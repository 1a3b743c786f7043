"""A recording as a decoder reads it: from its start onwards, and perhaps while it is being made."""

import sys

import numpy as np
from jaxtyping import Bool, Inexact

from jaxeq.checks import warn
from jaxeq.files.samples.recording import Recording

# A sample so many times the usual one, and so large, would swamp its neighbours in any FFT.
_ABSURD = 1e8


class SampleStream:
    """A recording as a decoder reads it. All its samples are there; a `Pipe` waits for them."""

    is_live = False

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._furthest = 0  # of the samples that were asked for
        self._limit, self._has_warned = sys.maxsize, False

    @property
    def length(self) -> int:
        """The number of samples that have arrived so far."""
        return min(self.recording.length, self._limit)

    @property
    def duration(self) -> float:
        return self.length / self.recording.rate

    @property
    def has_ended(self) -> bool:
        """Whether `length` is final."""
        return True

    def reaches(self, time: float) -> bool:
        """Whether the recording lasts so many seconds. This waits until that is known."""
        self._wait_for(int(time * self.recording.rate) + 1, is_needed=True)
        return time <= self.duration

    def is_settled(self, time: float) -> bool:
        """Whether all samples up to this time are there, or never will be. It waits briefly."""
        self._wait_for(int(time * self.recording.rate) + 1, is_needed=False)
        return self.has_ended or time <= self.duration

    def read(self, start: int, stop: int) -> Inexact[np.ndarray, "samples channels"]:
        """The samples from `start` to `stop`, with silence for those that are not there."""
        return self.read_with_faults(start, stop)[0]

    def read_with_faults(
        self, start: int, stop: int
    ) -> tuple[Inexact[np.ndarray, "samples channels"], Bool[np.ndarray, " samples"]]:
        """The samples, and which of them were NaN, infinite or absurdly large and are now zero."""
        self._wait_for(stop, is_needed=False)
        samples = self.recording._replace(length=self.length).unchecked(start, stop)
        size = abs(samples).max(1)
        usual = np.median(size[size > 0]) if (size > _ABSURD).any() else 1
        is_faulty = ~(size <= _ABSURD * max(usual, 1))
        if is_faulty.any() and not self._has_warned:
            self._has_warned, at = True, start + int(is_faulty.argmax())
            warn(
                f"sample {at} ({at / self.recording.rate:.3g} s) is NaN, infinite or absurdly "
                "large. It and any like it are blanked, as static crashes are"
                + (
                    self.recording.format_hint
                    and f"; if there are many, {self.recording.format_hint}"
                )
            )
        return np.where(is_faulty[:, None], 0, samples), is_faulty

    @property
    def was_ended_early(self) -> bool:
        """Whether `request_end` has ended it before its last sample."""
        return self._limit < self.recording.length

    def request_end(self) -> None:
        """End the recording where the decoder has come to. A signal handler may call this."""
        self._limit = min(self._limit, self._furthest)

    def _wait_for(self, stop: int, is_needed: bool) -> None:
        self._furthest = max(self._furthest, min(stop, self._limit))
