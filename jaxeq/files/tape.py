"""A recording as a decoder reads it: from its start onwards, and perhaps while it is being made."""

import sys

import numpy as np
from jaxtyping import Inexact

from jaxeq.files.recording import Recording


class Tape:
    """A file, all of whose samples are there. `Pipe` is the kind that has to wait for them."""

    is_live = False

    def __init__(self, recording: Recording) -> None:
        self.recording = recording
        self._furthest = 0  # of the samples that were asked for
        self._limit = sys.maxsize

    @property
    def length(self) -> int:
        """The samples that are there so far."""
        return min(self.recording.length, self._limit)

    @property
    def duration(self) -> float:
        return self.length / self.recording.rate

    @property
    def has_ended(self) -> bool:
        """Whether `length` is final."""
        return True

    def reaches(self, time: float) -> bool:
        """Whether the recording lasts so many seconds. It waits for as long as that is open."""
        self._wait_for(int(time * self.recording.rate) + 1, is_needed=True)
        return time <= self.duration

    def is_settled(self, time: float) -> bool:
        """Whether all samples up to this time are there, or never will be. It waits briefly."""
        self._wait_for(int(time * self.recording.rate) + 1, is_needed=False)
        return self.has_ended or time <= self.duration

    def read(self, start: int, stop: int) -> Inexact[np.ndarray, "samples channels"]:
        """The samples from `start` to `stop`, with silence for those that are not there."""
        self._wait_for(stop, is_needed=False)
        return self.recording._replace(length=self.length).read(start, stop)

    def end_soon(self) -> None:
        """End the recording where the decoder has come to. A signal handler may call this."""
        self._limit = min(self._limit, self._furthest)

    def _wait_for(self, stop: int, is_needed: bool) -> None:
        self._furthest = max(self._furthest, min(stop, self._limit))
