"""From a capture's samples to one or two a symbol, with its clock, carrier and level removed."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxeq.files.samples.recording import Recording
from jaxeq.signals.captures.track import (
    LOG_GAIN,
    OFFSET_I,
    OFFSET_Q,
    PHASE,
    ROWS,
    TIME,
    TURN,
    Track,
    rotations,
)

REACH = 12  # of the interpolator to each side, in samples at the lower of its two rates
_PHASES = 1024  # of the interpolator, between two such samples
_PRODUCTS = 2**21  # in memory at once
_LARGEST = 8.0  # times the root mean square: a spike beyond it would spoil a whole block


class IqCorrection(NamedTuple):
    """The signal is I(t) + weight × Q(t + skew). Without a fault, the weight is j."""

    skew: float
    """In symbols."""
    weight: complex


class FrontEnd(NamedTuple):
    recording: Recording
    """The capture, with a channel for each of its one or two signals."""
    ratio: float
    """The capture's nominal number of samples per symbol."""
    mean: Inexact[np.ndarray, " signals"]
    """The whole capture's mean, which is taken off if the front end is complex.

    The mean of a part would include the carrier that leaks at the transmitter, and turns.
    """
    carrier: float = 0.0
    """The frequency that is mixed down to 0 before the low-pass filter, in cycles per symbol."""
    iq: tuple[IqCorrection, ...] = ()
    """A correction for each signal, or none."""

    @property
    def sps(self) -> int:
        """The samples per symbol after resampling: 2, or 1 for a ratio under 1.1.

        Two hold any pulse with a roll-off up to 1.
        """
        return 1 if self.ratio < 1.1 else 2

    @property
    def signals(self) -> int:
        return self.recording.channels

    @property
    def is_complex(self) -> bool:
        return self.recording.is_complex or bool(self.carrier)

    @property
    def has_polarizations(self) -> bool:
        return self.is_complex and self.signals == 2

    def mixed(self, carrier: float) -> Self:
        """This front end, with so many more cycles per symbol mixed down."""
        return self._replace(carrier=self.carrier + carrier)

    def symbols_from(self, time: float) -> int:
        """The number of symbols from a time, in samples, to the capture's end."""
        return max(int((self.recording.length - time) / self.ratio), 0)

    def by_sample(self, track: Track) -> Float[np.ndarray, "rows samples"]:
        steps = track.rates[:, None, None] * np.arange(self.sps) / self.sps
        return (track.values[:, :, None] + steps).reshape(ROWS, -1)

    def is_inside(self, track: Track) -> Bool[np.ndarray, " samples"]:
        """Which resampled values the interpolator can make without reaching beyond the capture."""
        times = self.by_sample(track)[TIME]
        reach = REACH * self._stretch + self.ratio * max((abs(x.skew) for x in self.iq), default=0)
        return (times >= reach) & (times < self.recording.length - reach)

    def raw(self, times: Float[np.ndarray, " times"]) -> Inexact[np.ndarray, "times signals"]:
        """The capture at these times: corrected, mixed down, and filtered for the new rate."""
        if not self.iq:
            return self._interpolated(times, np.asarray)
        each = (x.weight * self.quadrature(times, x.skew)[:, k] for k, x in enumerate(self.iq))
        return self.in_phase(times) + np.column_stack([*each])

    def in_phase(self, times: np.ndarray) -> Inexact[np.ndarray, "times signals"]:
        """The share of I in `raw`."""
        return self._interpolated(times, np.real)

    def quadrature(self, times: np.ndarray, skew: float) -> Inexact[np.ndarray, "times signals"]:
        """The share of Q in `raw`, for a weight of 1."""
        late = self._interpolated(times + skew * self.ratio, np.imag)
        return late * np.exp(2j * np.pi * self.carrier * skew)

    def samples(self, track: Track) -> Inexact[np.ndarray, "samples signals"]:
        """The samples along a track: `sps` per symbol, of about unit power; 0 beyond its ends."""
        values = self.by_sample(track)
        log_gain, offset_i, offset_q = (
            values[rows][: self.signals].T for rows in (LOG_GAIN, OFFSET_I, OFFSET_Q)
        )
        samples = self.raw(values[TIME])
        if self.is_complex:
            turns = np.exp(-1j * values[PHASE, :, None])
            samples = samples * turns - (offset_i + 1j * offset_q) * self.turns_of_offset(values)
        else:
            samples = samples - offset_i
        samples = samples * np.exp(-log_gain) * self.is_inside(track)[:, None]
        if self.has_polarizations:
            samples = np.einsum("nij,nj->ni", rotations(values[TURN]), samples)
        return samples / np.maximum(abs(samples) / _LARGEST, 1)

    def turns_of_offset(self, values: np.ndarray) -> np.ndarray:
        """How the phase turns an offset: it is the receiver's, unless that was mixed away."""
        is_turned = self.is_complex and not self.carrier
        return np.exp(-1j * values[PHASE, :, None]) if is_turned else np.ones((values.shape[1], 1))

    def levelled(self, track: Track) -> Track:
        """The track with the gain that the samples along it have; and if real, their offset."""
        signals, values = self.raw(self.by_sample(track)[TIME]), track.values.copy()
        is_inside = self.is_inside(track)
        for k, samples in enumerate(signals[is_inside].T if is_inside.any() else ()):
            distance = abs(samples - np.median(samples.real))
            usual = samples[distance <= 2 * np.quantile(distance, 0.99)]  # without spikes
            values[LOG_GAIN][k] = np.log(usual.std() or 1)
            values[OFFSET_I][k], values[OFFSET_Q][k] = usual.mean().real * (not self.is_complex), 0
        return Track(track.first, values)

    def steady(self, time: float, count: int, carrier: float = 0.0) -> Track:
        """A levelled track of so many symbols from a time on, at the nominal clock."""
        return self.levelled(Track.steady(time, self.ratio, carrier).over(0, count))

    @property
    def first_time(self) -> int:
        """The earliest time, in samples, at which the interpolator stays within the capture."""
        return math.ceil(REACH * self._stretch)

    @property
    def _stretch(self) -> float:
        return max(self.ratio / self.sps, 1.0)

    def _interpolated(
        self, times: np.ndarray, part_of: Callable[[np.ndarray], np.ndarray]
    ) -> Inexact[np.ndarray, "times signals"]:
        kernels = _kernels(self._stretch)
        phases, width = kernels.shape
        whole, phase = np.divmod(np.rint(times * phases).astype(np.int64), phases)

        def piece(whole: np.ndarray, phase: np.ndarray) -> np.ndarray:
            start, stop = int(whole.min()) - width // 2 + 1, int(whole.max()) + width // 2 + 1
            samples = part_of(self.recording.read(start, stop) - self.mean * self.is_complex)
            if self.carrier:
                cycles = self.carrier / self.ratio * np.arange(start, stop)[:, None]
                samples = samples * np.exp(-2j * np.pi * cycles)
            windows = np.lib.stride_tricks.sliding_window_view(samples, width, 0)
            return np.einsum("tsk,tk->ts", windows[whole - whole.min()], kernels[phase])

        pieces = math.ceil(len(times) * width / _PRODUCTS)
        return np.concatenate([*map(piece, *(np.array_split(x, pieces) for x in (whole, phase)))])


@functools.lru_cache(2)
def _kernels(stretch: float) -> Float[np.ndarray, "phases taps"]:
    """The interpolator's taps for each phase: a Kaiser-windowed sinc, widened by `stretch`."""
    phases, half = math.ceil(_PHASES / stretch), math.ceil(REACH * stretch)
    distance = np.arange(1 - half, half + 1) - np.arange(phases)[:, None] / phases
    kernels = np.sinc(distance / stretch) * np.i0(6 * np.sqrt(1 - (distance / half) ** 2))
    return kernels / kernels.sum(1, keepdims=True)
