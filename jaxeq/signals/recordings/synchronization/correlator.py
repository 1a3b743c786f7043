"""Finding known symbols at an unknown time and carrier offset."""

import functools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxeq.signals.recordings.synchronization.baseband import Baseband
from jaxeq.signals.recordings.waveforms.waveform import AirInterface

_FALSE_ALARM = 1e-9  # of one time and frequency; what passes is checked again on the pilots
_CERTAIN_FALSE_ALARM = 1e-20  # the same, for a hit that needs no such check
_SILENCE = 1e-10  # of the strongest sample's power, above the FFT's rounding
_UNUSUAL = 0.9  # the weight of a reading that only counts if it is clearly better


class Detection(NamedTuple):
    time: float
    offset_hz: float
    signal: Baseband
    score: float
    """The share of the power that the known symbols explain."""
    is_certain: bool

    def inverted(self) -> "Detection":
        return self._replace(signal=self.signal.inverted(), offset_hz=-self.offset_hz)


def is_own_mirror(symbols: Complex[np.ndarray, " symbols"]) -> bool:
    """Whether these symbols lie on one line, and so look the same in both sidebands."""
    return bool(abs((symbols**2).sum()) > 0.99 * (abs(symbols) ** 2).sum())


class Correlator:
    """Correlates with a template, in which 0 stands for an unknown symbol, at every half symbol."""

    def __init__(
        self, template: Complex[np.ndarray, " symbols"], air: AirInterface, size: int
    ) -> None:
        """Prepare to correlate `size` half-symbols at once, at every carrier offset."""
        self._length, self._known = len(template), np.count_nonzero(template)
        self._size, self._half = size, 0.5 / air.symbol_rate
        self.places = size - 2 * self._length
        self.seconds = size * self._half
        step = air.symbol_rate / self._length / 2
        steps = np.ceil(air.largest_offset_hz / step)
        self._offsets = np.arange(-steps, steps + 1) * step
        turns = self._offsets[:, None] * np.arange(self._length) / air.symbol_rate
        templates = np.zeros((len(self._offsets), size), np.complex64)
        templates[:, : 2 * self._length : 2] = template * np.exp(2j * np.pi * turns)
        self._spectra = scipy.fft.fft(templates / np.linalg.norm(templates[0])).conj()

    def first_detection(
        self, signals: list[Baseband], start: float, ahead: int
    ) -> Detection | None:
        """The first match after `start`, in whichever of these signals shows it best.

        Its true peak lies within `ahead` half-symbols of where the score first passes the
        threshold. So that place is looked for in the first `places` − `ahead`.
        """
        # Only the best offset of each place is kept, as the whole tables are large.
        best = [self._best_scores(signal, start) for signal in signals]
        scores, bins = np.array([each[0] for each in best]), [each[1] for each in best]
        passes = scores.max(0)[: self.places - ahead] > self._threshold(_FALSE_ALARM)
        if not passes.any():
            return None
        first = int(passes.argmax())
        near = scores[:, first : first + ahead] * np.array(list(map(_weight, signals)))[:, None]
        reading, lag = map(int, np.unravel_index(near.argmax(), near.shape))
        place = first + lag
        time = start + self._half * place
        if signals[reading].is_half_of_stereo:
            reading = self._iq_if_it_adds(signals, near[:, lag], reading, time)
        score, offset = float(scores[reading, place]), float(self._offsets[bins[reading][place]])
        is_sure = score > self._threshold(_CERTAIN_FALSE_ALARM)
        return Detection(time, offset, signals[reading], score, is_sure)

    def _iq_if_it_adds(
        self, signals: list[Baseband], scores: Float[np.ndarray, " signals"], one: int, time: float
    ) -> int:
        """The reading as I/Q, if that is what the file holds; or else `one` of its two channels.

        I alone has twice the noise, but at a high SNR it may score as well by chance. The power
        tells them apart: true I/Q has four times that of I, and a copy in both channels twice.
        """

        def power(index: int) -> float:
            times = time + self._half * np.arange(2 * self._length)
            return float(np.mean(abs(signals[index].at(times, 0)) ** 2))

        both = int(np.argmax(scores * [not signal.is_half_of_stereo for signal in signals]))
        is_iq = scores[both] > _UNUSUAL * scores[one] and power(both) > 3 * power(one)
        return both if is_iq else one

    def _threshold(self, chance: float) -> float:
        """The score that noise passes with this probability: its scores are Beta(1, known − 1)."""
        return 1 - chance ** (1 / (self._known - 1))

    def _best_scores(self, signal: Baseband, start: float) -> tuple[np.ndarray, np.ndarray]:
        """For each place, the best score of any antenna and offset, and that offset's index."""
        antennas = signal.at(start + self._half * np.arange(self._size), 0).T
        scores = functools.reduce(np.maximum, map(self._scores, antennas))
        best, bins = scores.max(0), np.zeros(self.places, int)
        passes = best > self._threshold(_FALSE_ALARM) * _UNUSUAL**3
        bins[passes] = scores[:, passes].argmax(0)
        return best, bins

    def _scores(self, samples: Complex[np.ndarray, " size"]) -> Float[np.ndarray, "offsets places"]:
        """The share of the power at the template's known symbols that it explains."""
        samples = (samples / (abs(samples).max() + 1e-300)).astype(np.complex64)
        sums = np.cumsum(np.pad(abs(samples) ** 2, (1, 0)), dtype=float)
        # The floor keeps the edge of digital silence from counting as a match.
        power = (sums[2 * self._length : -1] - sums[: self.places]) / (2 * self._length) + _SILENCE
        products = scipy.fft.fft(samples) * self._spectra
        scores = np.abs(scipy.fft.ifft(products, overwrite_x=True)[:, : self.places])
        scores *= scores
        scores /= (power * self._known).astype(np.float32)
        return scores


def _weight(signal: Baseband) -> float:
    """A weight that breaks ties in favour of the plainest way to read a file.

    I/Q can tie with one of its own channels, for example.
    """
    band_settings = signal.band.band_settings
    return _UNUSUAL ** (signal.is_inverted + band_settings.is_swapped + band_settings.removes_tones)
