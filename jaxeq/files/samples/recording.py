"""A file of samples that is read a piece at a time, so that it may have any length."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxeq.checks import InputError
from jaxeq.files.binary import readable

_PIECE = 2**16
_LARGEST = 1e100  # whose square is still finite. What is under its inverse counts as silence


class DialSetting(NamedTuple):
    """The receiver's centre frequency, from a sample on."""

    first: int
    hertz: float


class Recording(NamedTuple):
    rate: float
    """Samples per second, or 0 if the file does not say."""
    length: int
    channels: int
    is_complex: bool
    """Whether the samples are known to be I/Q. Two real channels may be I/Q as well."""
    piece: Callable[[int, int], np.ndarray]
    """A function for the samples from a start to a stop, which both lie within the file."""
    tunings: tuple[DialSetting, ...] = ()
    """The changes of the receiver's frequency, if it was retuned while it recorded."""
    format_hint: str = ""
    """What was assumed about the file's format, to be said if it then makes no sense."""

    def read(self, start: int, stop: int) -> Inexact[np.ndarray, "samples channels"]:
        """The samples from `start` to `stop`, with silence outside the file."""
        samples = self.unchecked(start, stop)
        if np.isnan(samples).any():
            at = start + int(np.isnan(samples).any(1).argmax())
            when = f" ({at / self.rate:.3g} s)" if self.rate else ""
            raise InputError(
                f"it holds NaN or absurd values at sample {at}{when}: "
                + (self.format_hint or "check its format")
            )
        return samples

    def unchecked(self, start: int, stop: int) -> Inexact[np.ndarray, "samples channels"]:
        """The samples from `start` to `stop`, with NaN for a value that cannot be computed with."""
        samples = np.zeros((stop - start, self.channels), complex if self.is_complex else float)
        first, last = max(start, 0), min(stop, self.length)
        if first < last:
            with readable("sample"), np.errstate(invalid="ignore"):
                piece = self.piece(first, last).reshape(-1, self.channels)
                samples[first - start :][: len(piece)] = piece
        size = abs(samples)
        return np.where(size < 1 / _LARGEST, 0, np.where(size < _LARGEST, samples, np.nan))

    def pieces(self) -> Iterator[Inexact[np.ndarray, "samples channels"]]:
        """All samples in order, a few at a time."""
        for start in range(0, self.length, _PIECE):
            yield self.read(start, min(start + _PIECE, self.length))

    def centre_hz(self, samples: np.ndarray | float) -> np.ndarray:
        """The receiver's centre frequency at these samples, if it was retuned."""
        firsts, hertz = np.array(self.tunings).T
        return hertz[np.searchsorted(firsts[1:], samples, side="right")]


def in_memory(values: np.ndarray, rate: float = 0) -> Recording:
    """A vector, or a matrix with a column for each channel, as a recording."""
    channels = values.shape[1] if values.ndim == 2 else 1
    return Recording(rate, len(values), channels, np.iscomplexobj(values), lambda a, b: values[a:b])
