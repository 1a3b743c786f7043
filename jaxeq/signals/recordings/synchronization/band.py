"""The part of a recording's spectrum that may hold the signal: mixed down, and cleaned."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float

from jaxeq.files.samples.sample_stream import SampleStream
from jaxeq.signals.recordings.synchronization.interference import (
    CONTEXT,
    Tone,
    crashes_in,
    without_tones,
)
from jaxeq.signals.recordings.waveforms.waveform import AirInterface

OVERSAMPLING = 4  # enough for a cubic spline
_SEGMENT = 2048  # symbols that are cleaned at once
_KEPT_SEGMENTS = 16
_PIECE = 2**19  # of a recording's samples, in memory at once
_SKIRT, _STOPBAND_DB = 0.25, 80  # of the filter; its skirt in symbol rates


class BandSettings(NamedTuple):
    """Where in a file the signal is taken to be, and which interference may be removed."""

    name: str
    mixture: tuple[tuple[complex, ...], ...]
    """For each antenna, the weight of each of the file's channels."""
    carrier_hz: float
    is_swapped: bool = False
    """Whether I and Q are exchanged, which puts the carrier at −`carrier_hz`."""
    removes_tones: bool = True
    removes_crashes: bool = True
    tuned_hz: float | None = None
    """The centre frequency at which `carrier_hz` holds, if the signal is to be followed when the
    receiver is retuned. With None, it is at `carrier_hz` under every tuning."""


class _Segment(NamedTuple):
    samples: Complex[np.ndarray, "samples antennas"]
    tones: list[Tone]
    crashes: list[tuple[int, int]]
    """The start and the stop of each static crash, in samples."""


@dataclasses.dataclass(eq=False)
class Band:
    """A signal's band at 4 to 8 samples per symbol. Only recent samples are kept in memory."""

    stream: SampleStream
    air: AirInterface
    band_settings: BandSettings

    def __post_init__(self) -> None:
        rate, air = self.stream.recording.rate, self.air
        per_symbol = rate / air.symbol_rate
        self._up = math.ceil(OVERSAMPLING / per_symbol)
        self._down = max(1, int(per_symbol / OVERSAMPLING))
        self.rate = rate * self._up / self._down
        self.per_symbol = self.rate / air.symbol_rate
        self._segment_size = int(_SEGMENT * self.per_symbol)
        self._segments: dict[int, _Segment] = {}
        fine_rate, skirt = rate * self._up, _SKIRT * air.symbol_rate
        count, beta = scipy.signal.kaiserord(_STOPBAND_DB, 2 * skirt / fine_rate)
        edge = air.bandwidth_hz / 2 + air.largest_offset_hz + skirt / 2
        lowpass = scipy.signal.firwin(count | 1, edge, window=("kaiser", beta), fs=fine_rate)
        self._filter = self._up * lowpass[:, None]

    def read(self, start: int, stop: int) -> Complex[np.ndarray, "samples antennas"]:
        indices = self._indices(start, stop)
        joined = np.concatenate([self._segment(index).samples for index in indices])
        return joined[start - indices[0] * self._segment_size :][: stop - start]

    def tones(self, start_s: float, stop_s: float) -> list[Tone]:
        """The tones that were removed between these times, once for each segment."""
        return [tone for segment in self._between(start_s, stop_s) for tone in segment.tones]

    def crashes(self, start_s: float, stop_s: float) -> Float[np.ndarray, "crashes 2"]:
        """The start and end, in seconds, of each blanked crash that began between these times."""
        spans = [span for segment in self._between(start_s, stop_s) for span in segment.crashes]
        times = np.reshape(spans, (-1, 2)) / self.rate
        return times[(start_s <= times[:, 0]) & (times[:, 0] < stop_s)]

    def _between(self, start_s: float, stop_s: float) -> list[_Segment]:
        indices = self._indices(int(start_s * self.rate), int(stop_s * self.rate) + 1)
        return [self._segment(index) for index in indices]

    def _indices(self, start: int, stop: int) -> range:
        return range(start // self._segment_size, -(-stop // self._segment_size))

    def _segment(self, index: int) -> _Segment:
        segment = self._segments.pop(index, None)
        if segment is None:
            margin, first = int(CONTEXT * self.per_symbol), index * self._segment_size
            start, stop = first - margin, first + self._segment_size + margin
            is_final = self.stream.is_settled(stop / self.rate)
            segment = self._cleaned(start, stop, margin)
            if not is_final:
                return segment
        self._segments[index] = segment  # as the most recent
        if len(self._segments) > _KEPT_SEGMENTS:
            del self._segments[next(iter(self._segments))]
        return segment

    def _cleaned(self, start: int, stop: int, margin: int) -> _Segment:
        step = max(1, _PIECE * self._up // self._down)
        pieces = [self._mixed_down(at, min(at + step, stop)) for at in range(start, stop, step)]
        mixed, is_faulty = map(np.concatenate, zip(*pieces))
        numbers = np.arange(start, stop)
        is_recorded = (numbers >= 0) & (numbers <= self.stream.duration * self.rate)
        antennas, all_tones, is_hit = [], [], is_faulty
        for samples in mixed.T:
            # A crash would disturb a tone's estimate, and a tone can hide a crash.
            is_loud = self._crashes_in(samples)
            samples = samples * ~is_loud
            if self.band_settings.removes_tones:
                samples, tones = without_tones(samples, is_recorded & ~is_loud, self.per_symbol)
                all_tones += tones
                if tones:
                    is_loud |= self._crashes_in(samples)
            antennas.append(samples * ~is_loud)
            is_hit |= is_loud
        spans = start + np.flatnonzero(np.diff(is_hit, prepend=False, append=False)).reshape(-1, 2)
        crashes = [(a, b) for a, b in spans.tolist() if start + margin <= a < stop - margin]
        return _Segment(np.stack(antennas, 1)[margin:-margin], all_tones, crashes)

    def _crashes_in(self, samples: np.ndarray) -> np.ndarray:
        if not self.band_settings.removes_crashes:
            return np.zeros(len(samples), bool)
        return crashes_in(samples, self.per_symbol)

    def _mixed_down(
        self, start: int, stop: int
    ) -> tuple[Complex[np.ndarray, "samples antennas"], Bool[np.ndarray, " samples"]]:
        """Mix down and filter a run of samples.

        Also returns which were NaN or absurd, and blanked.
        """
        recording, band_settings, half = (
            self.stream.recording,
            self.band_settings,
            len(self._filter) // 2,
        )
        first = (start * self._down - half) // self._up
        numbers = np.arange(first, (stop * self._down + half) // self._up + 1)
        samples, is_faulty = self.stream.read_with_faults(first, first + len(numbers))
        samples = samples @ np.array(band_settings.mixture).T
        samples = samples.conj() if band_settings.is_swapped else samples
        carrier: float | np.ndarray = band_settings.carrier_hz
        if band_settings.tuned_hz is not None:
            carrier = carrier + band_settings.tuned_hz - recording.centre_hz(numbers)
            samples = samples * (abs(carrier) < recording.rate / 2)[:, None]  # or it is out of band
        oscillator = np.exp(-2j * np.pi * carrier / recording.rate * numbers)
        stuffed = np.zeros((len(samples) * self._up, samples.shape[1]), complex)
        stuffed[:: self._up] = samples * oscillator[:, None]
        filtered = scipy.signal.oaconvolve(stuffed, self._filter, axes=0)
        mixed = filtered[start * self._down - first * self._up + half :: self._down][: stop - start]
        faults = np.add.outer(numbers[is_faulty] * self._up, np.arange(self._up)) // self._down
        return mixed, np.isin(np.arange(start, stop), faults)
