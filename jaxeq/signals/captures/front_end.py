"""From a capture's samples to one or two a symbol, with its clock, carrier and level removed."""

import functools
import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxeq.files.samples.recording import Recording

# The rows of a track.
TIME, PHASE, LOG_GAIN, OFFSET_I, OFFSET_Q = range(5)
REACH = 12  # of the interpolator to each side, in samples at the lower of its two rates
_PHASES = 1024  # of the interpolator, between two such samples
_PRODUCTS = 2**21  # in memory at once
_RECENT = 1024  # symbols, whose rates a track goes on with
_LARGEST = 8.0  # times the root mean square: a spike beyond it would spoil a whole block


class Track(NamedTuple):
    """For each symbol from `first` on: its time in the capture, and the phase, gain and offset.

    Its time counts the capture's samples, and its phase is in radians.
    """

    first: int
    values: Float[np.ndarray, "5 symbols"]

    @classmethod
    def steady(cls, time: float, ratio: float, carrier: float = 0.0) -> Self:
        """A track with a constant clock, and a constant `carrier` offset in cycles per symbol."""
        values = np.zeros((5, 2))
        values[TIME], values[PHASE, 1] = (time, time + ratio), 2 * np.pi * carrier
        return cls(0, values)

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @property
    def rates(self) -> Float[np.ndarray, " 5"]:
        """The mean change of time and phase per symbol. Gain and offset are expected to stay."""
        steps = (self.values[:, -1] - self.values[:, 0]) / (self.length - 1)
        return steps * (np.arange(5) <= PHASE)

    def over(self, start: int, stop: int) -> Self:
        """The track over these symbols, extrapolated in straight lines beyond its own."""
        wanted = np.arange(start, stop) - self.first
        known = wanted.clip(0, self.length - 1)
        steps = Track(0, self.values[:, -_RECENT:]).rates[:, None] * np.ones(len(wanted))
        steps[:, wanted < 0] = self.rates[:, None]
        return type(self)(start, self.values[:, known] + steps * (wanted - known))

    def then(self, later: "Track") -> Self:
        """This track, followed by a later one."""
        return type(self)(self.first, np.hstack([self.values, later.values]))


class FrontEnd(NamedTuple):
    recording: Recording
    ratio: float
    """The capture's nominal number of samples per symbol."""

    @property
    def sps(self) -> int:
        """The samples per symbol after resampling: 2, or 1 for a ratio under 1.1.

        Two hold any pulse with a roll-off up to 1.
        """
        return 1 if self.ratio < 1.1 else 2

    def by_sample(self, track: Track) -> Float[np.ndarray, "5 samples"]:
        steps = track.rates[:, None, None] * np.arange(self.sps) / self.sps
        return (track.values[:, :, None] + steps).reshape(5, -1)

    def is_inside(self, track: Track) -> Bool[np.ndarray, " samples"]:
        """Which resampled values the interpolator can make without reaching beyond the capture."""
        times, reach = self.by_sample(track)[TIME], REACH * self._stretch
        return (times >= reach) & (times < self.recording.length - reach)

    def raw(self, times: Float[np.ndarray, " times"]) -> Inexact[np.ndarray, " times"]:
        """Interpolate the capture at these times, low-pass filtered at half the new rate."""
        kernels = _kernels(self._stretch)
        phases, width = kernels.shape
        whole, phase = np.divmod(np.rint(times * phases).astype(np.int64), phases)

        def part(whole: np.ndarray, phase: np.ndarray) -> np.ndarray:
            start = int(whole.min()) - width // 2 + 1
            samples = self.recording.read(start, int(whole.max()) + width // 2 + 1)[:, 0]
            windows = np.lib.stride_tricks.sliding_window_view(samples, width)
            return np.einsum("tk,tk->t", windows[whole - whole.min()], kernels[phase])

        parts = math.ceil(len(times) * width / _PRODUCTS)
        return np.concatenate([*map(part, *(np.array_split(x, parts) for x in (whole, phase)))])

    def samples(self, track: Track) -> Inexact[np.ndarray, " samples"]:
        """The samples along a track: `sps` per symbol, of about unit power; 0 beyond its ends."""
        values = self.by_sample(track)
        samples = self.raw(values[TIME]) - values[OFFSET_I]
        if self.recording.is_complex:
            samples = (samples - 1j * values[OFFSET_Q]) * np.exp(-1j * values[PHASE])
        samples = samples * np.exp(-values[LOG_GAIN]) * self.is_inside(track)
        return samples / np.maximum(abs(samples) / _LARGEST, 1)

    def levelled(self, track: Track) -> Track:
        """The track with the gain and the offset that the samples along it have."""
        samples, values = self.raw(self.by_sample(track)[TIME]), track.values.copy()
        samples = samples[self.is_inside(track)]
        deviation = np.quantile(abs(samples - np.median(samples.real)), 0.99)
        usual = samples[abs(samples - np.median(samples.real)) <= 2 * deviation]  # without spikes
        values[LOG_GAIN] = np.log(usual.std() or 1)
        values[OFFSET_I], values[OFFSET_Q] = usual.mean().real, usual.mean().imag
        return Track(track.first, values)

    @property
    def first_time(self) -> int:
        """The earliest time, in samples, at which the interpolator stays within the capture."""
        return math.ceil(REACH * self._stretch)

    @property
    def _stretch(self) -> float:
        return max(self.ratio / self.sps, 1.0)


@functools.lru_cache(2)
def _kernels(stretch: float) -> Float[np.ndarray, "phases taps"]:
    """The interpolator's taps for each phase: a Kaiser-windowed sinc, widened by `stretch`."""
    phases, half = math.ceil(_PHASES / stretch), math.ceil(REACH * stretch)
    distance = np.arange(1 - half, half + 1) - np.arange(phases)[:, None] / phases
    kernels = np.sinc(distance / stretch) * np.i0(6 * np.sqrt(1 - (distance / half) ** 2))
    return kernels / kernels.sum(1, keepdims=True)
