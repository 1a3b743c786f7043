"""Following a burst's clock, carrier and paths, by correlating with its known symbols."""

import copy
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxeq.signals.recordings.synchronization.band import OVERSAMPLING
from jaxeq.signals.recordings.synchronization.correlator import Detection
from jaxeq.signals.recordings.synchronization.interference import LONGEST_CRASH
from jaxeq.signals.recordings.waveforms.waveform import WORD, Waveform

REACH = 24  # symbols on each side of the path that the search found
LAGS = np.arange(-REACH * OVERSAMPLING, REACH * OVERSAMPLING + 1) / OVERSAMPLING
_WORDS = 3  # correlations that add up coherently
_STRETCH = 1440  # the most symbols between two measurements of the clock and the carrier
_PRESENT = 1.0  # how far the known symbols must stand above the floor, in units of it
_MEMORY = 0.9  # of the profile and the spectrum, from one stretch to the next
_CLOCK_PRIOR = 1e-4  # the deviation of the clock error
_WEAKEST = 0.125  # path that widens the taps, relative to the strongest
_NEW_PATH = 0.6  # the same, in the last stretch alone
_GUARD = 2.5  # taps on each side of the paths
_LENGTHS = (12, 16, 24, 32, 56)  # few, as each is compiled anew


class Gap(NamedTuple):
    """Symbols that were not recorded, or cannot be placed."""

    first: float
    stop: float
    shift: float = 0.0
    """The number of symbols by which those after the gap come early."""
    phase: float = 0.0
    """The angle in radians by which they are turned, beyond what the carrier's offset does."""


class _Correlations(NamedTuple):
    words: Complex[np.ndarray, "words antennas lags"]
    """The correlation of each word at each lag, in standard deviations of the noise floor."""
    middles: Float[np.ndarray, " words"]
    middle: float
    profile: Float[np.ndarray, " lags"]
    strength: float


class Synchronizer:
    """Tracks one burst's clock, carrier and paths. Symbols are counted from the preamble's start.

    Its arrays are replaced and never changed, so a shallow copy is a state to go back to.
    """

    def __init__(self, detection: Detection, waveform: Waveform, first: int) -> None:
        """Start from a detection, which lies at the burst's symbol `first`."""
        self.signal, self.waveform, self._detection, self.first = (
            detection.signal,
            waveform,
            detection,
            first,
        )
        self.offset_hz = detection.offset_hz
        self.gaps: tuple[Gap, ...] = ()
        self.measured_until = first
        self.silent_from = math.inf
        """The symbol at which the transmitter stops."""
        self.unmarked_end = 0
        """The end of a block whose last pilots are like all others, as a last block's may be."""
        # A symbol's delay is a straight line, fitted by weighted least squares.
        self._normal, self._moment = np.diag([1e-6, _CLOCK_PRIOR**-2]), np.zeros(2)
        self._line: np.ndarray = np.zeros(2)
        self._profile = self._latest = np.zeros(len(LAGS))
        period = waveform.block.layout.longest_gap + WORD // 2
        span = max(len(waveform.air.sync), 2 * period if waveform.has_pilots else 0)
        self._offsets = (
            detection.offset_hz + np.linspace(-1, 1, 161) * waveform.air.symbol_rate / span
        )
        self._spectrum = np.zeros(len(self._offsets))

    @property
    def clock_error_ppm(self) -> float:
        """The clock's error in ppm, which is positive if the symbols come faster than nominal."""
        return -1e6 * float(self._line[1])

    @property
    def paths(self) -> Float[np.ndarray, " lags"]:
        """The power at each of `LAGS`, relative to the strongest; 0 where it is faint."""
        relative = self._profile / (self._profile.max() + 1e-300)
        return np.where(relative >= _WEAKEST, relative, 0)

    def with_gap(self, gap: Gap) -> "Synchronizer":
        other = copy.copy(self)
        other.gaps = (*self.gaps, gap)
        return other

    def time(self, symbol: float | np.ndarray) -> np.ndarray:
        since = np.asarray(symbol) - self.first
        for gap in self.gaps:
            since = since - gap.shift * np.interp(symbol, (gap.first, gap.stop), (0, 1))
        delay = self._line[0] + self._line[1] * since
        return self._detection.time + (since + delay) / self.waveform.air.symbol_rate

    def samples(
        self, first: float, count: int, step: float = 1.0
    ) -> Complex[np.ndarray, "count antennas"]:
        """The matched filter's output, which is 0 within a gap."""
        at = first + step * np.arange(count)
        phases = np.zeros(count)
        for gap in self.gaps:
            missed = 2 * np.pi * self.offset_hz * gap.shift / self.waveform.air.symbol_rate
            phases += (gap.phase + missed) * (at >= gap.stop)
        factors = np.exp(-1j * phases) * ~self._is_in_gap(at)
        return self.signal.at(self.time(at), self.offset_hz) * factors[:, None]

    def pattern(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The waveform's known symbols and gains, with 0 for symbols that were not recorded."""
        at = first + np.arange(count)
        times, slack = self.time(at), 4 / self.waveform.air.symbol_rate
        is_held = (-slack < times) & (times < self.signal.stream.duration + slack)
        is_held &= (at < self.silent_from) & ~self._is_in_gap(at)
        known, gain = self.waveform.pattern(first, count)
        if self.unmarked_end and (period := self.waveform.pilot_period):
            plain = np.asarray(self.waveform.block.layout.known)[(at - self.unmarked_end) % period]
            known = np.where(
                (self.unmarked_end - period <= at) & (at < self.unmarked_end), plain, known
            )
        return known * is_held, gain * is_held

    def _is_in_gap(self, at: np.ndarray) -> Bool[np.ndarray, " symbols"]:
        """Which symbols lie in a gap, or in a blanked crash, which the pulse widens."""
        inside, times = np.zeros(len(at), bool), self.time(at)
        for gap in self.gaps:
            inside |= (gap.first <= at) & (at < gap.stop)
        symbol_s = 1 / self.waveform.air.symbol_rate
        for start, stop in self.signal.band.crashes(times[0] - LONGEST_CRASH * symbol_s, times[-1]):
            inside |= (start - symbol_s / 2 < times) & (times < stop + symbol_s / 2)
        return inside

    def hears(self, first: int, count: int) -> bool:
        """Whether the known symbols of this stretch are present. It changes nothing."""
        found = self._correlate(first, count)
        return found is not None and found.strength > _PRESENT

    def advance(self, stop: int) -> bool:
        """Take in the symbols up to `stop`, and tell whether their known ones were there."""
        edges = [self.measured_until, *stretch_ends(self.measured_until, stop)]
        self.measured_until = stop
        strengths = []
        for first, last in itertools.pairwise(edges):
            if found := self._correlate(first, last - first):
                strengths.append(found.strength)
                if found.strength > _PRESENT:
                    self._follow_clock(first + found.middle, found.profile, found.strength)
                    self._follow_carrier(found.words, found.middles)
        return bool(strengths and np.mean(strengths) > _PRESENT)

    def window(self) -> tuple[float, int]:
        """The lag of the first tap, in symbols, and how many taps hold all the paths."""
        # A path that has just come up is still faint in the profile.
        is_new = self._latest > max(_NEW_PATH * self._latest.max(), 2 * _PRESENT)
        paths = LAGS[(self.paths > 0) | is_new] if self._profile.any() else np.zeros(1)
        length = next(n for n in _LENGTHS if n - 1 >= paths[-1] - paths[0] + 2 * _GUARD)
        centred = (paths[0] + paths[-1] - length + 1) / 2
        starts = centred + np.arange(-2, 2) / OVERSAMPLING
        caught = [np.interp(s + np.arange(length), LAGS, self._profile).sum() for s in starts]
        return float(starts[np.argmax(caught)]), length

    def _correlate(self, first: int, count: int) -> _Correlations | None:
        """Correlate a stretch with its known symbols; None if it has too few to tell anything."""
        size = -(-count // (WORD * _WORDS)) * WORD * _WORDS
        samples = self.samples(first - REACH, OVERSAMPLING * size + len(LAGS), 1 / OVERSAMPLING)
        known = np.pad(self.pattern(first, count)[0], (0, size - count)).reshape(-1, WORD)
        if np.count_nonzero(known) < WORD // 2:
            return None
        windows = sliding_window_view(with_unit_power(samples), len(LAGS), axis=0)[::OVERSAMPLING][
            :size
        ]
        words = known.conj()[:, None] @ windows.reshape(len(known), WORD, -1)
        words = words.reshape(len(known), -1, len(LAGS))
        power = (abs(words.reshape(-1, _WORDS, *words.shape[1:]).sum(1)) ** 2).sum((0, 1))
        floor = np.median(power) + 1e-300
        profile = _without_sidelobes(np.maximum(power / floor - 1, 0), known.ravel())

        paths = self._profile if self._profile.any() else profile
        weights = np.where(paths >= _WEAKEST * paths.max(), paths, 0) ** 2
        strength = float(weights @ profile / (weights.sum() + 1e-300))
        energy = abs(known) ** 2
        middles = (energy * np.arange(size).reshape(-1, WORD)).sum(1) / (energy.sum(1) + 1e-300)
        middle = float(middles @ energy.sum(1) / energy.sum())
        return _Correlations(words / np.sqrt(floor), middles, middle, profile, strength)

    def _follow_clock(self, middle: float, profile: np.ndarray, strength: float) -> None:
        shifts = np.linspace(-0.6, 0.6, 121)
        moved = np.array([np.interp(LAGS + shift, LAGS, profile) for shift in shifts])
        fit = scipy.ndimage.gaussian_filter1d(moved @ self._profile, 10, mode="nearest")
        best = int(np.argmax(fit)) if self._profile.any() else len(shifts) // 2
        self._profile, self._latest = _MEMORY * self._profile + moved[best], moved[best]
        row, weight = np.array([1, middle - self.first]), 1 / (0.02**2 + 0.01 / strength)
        self._normal = self._normal + weight * np.outer(row, row)
        self._moment = self._moment + weight * row * (row @ self._line + shifts[best])
        self._line = np.linalg.solve(self._normal, self._moment)

    def _follow_carrier(self, words: np.ndarray, middles: np.ndarray) -> None:
        """Update the carrier's offset, as the middle of the paths' Doppler spectrum."""
        turns = np.outer(self._offsets - self.offset_hz, middles / self.waveform.air.symbol_rate)
        paths = words[..., self.paths >= 0.3].reshape(len(words), -1)
        lines = (abs(np.exp(-2j * np.pi * turns) @ paths) ** 2).mean(1)
        self._spectrum = _MEMORY * self._spectrum + lines
        weights = np.maximum(self._spectrum - 0.25 * self._spectrum.max(), 0)
        self.offset_hz = float(weights @ self._offsets / weights.sum())


def _without_sidelobes(
    profile: Float[np.ndarray, " lags"], known: Complex[np.ndarray, " symbols"]
) -> Float[np.ndarray, " lags"]:
    """The delay profile less the sidelobes of repetitive pilots, which would look like paths."""
    matches = abs(scipy.signal.correlate(np.pad(known, REACH), known, "valid")) ** 2
    sidelobes = np.zeros(len(LAGS))
    sidelobes[::OVERSAMPLING] = matches / matches[REACH] * (np.arange(len(matches)) != REACH)
    strong = np.where(profile > 2 * _WEAKEST * profile.max(), profile, 0)
    return np.maximum(profile - np.convolve(strong, sidelobes, "same"), 0)


def stretch_ends(start: int, stop: int) -> list[int]:
    """The symbols between these two at which the clock and the carrier are measured."""
    return np.linspace(start, stop, -(-(stop - start) // _STRETCH) + 1).astype(int).tolist()[1:]


def with_unit_power(
    samples: Complex[np.ndarray, "count antennas"],
) -> Complex[np.ndarray, "count antennas"]:
    """The samples with unit power at each antenna, so that none counts more for its gain."""
    return samples / (np.sqrt(np.mean(abs(samples) ** 2, 0)) + 1e-300)
