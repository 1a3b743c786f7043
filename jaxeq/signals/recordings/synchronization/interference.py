"""Taking steady tones and static crashes out of a stretch of baseband samples."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex
from numpy.lib.stride_tricks import sliding_window_view

CONTEXT = 1024  # symbols on each side that a sample's cleaning depends on

_MOST_TONES = 10  # a tone that drifts or fades takes several
# Probes and idle data are periodic, so a signal has spectral lines of its own, many and alike.
_RIVAL_LINE, _STANDS_OUT = 12, 8.0  # a tone is so many times as strong as the line of this rank
_STEADY = 4  # spectra. A burst's lead-in of plain carrier shows in three at most
_FAINTEST_TONE = 0.005  # of the power. Removing one also takes about 0.001 of the signal

_CELL, _SIDE = 4, 41  # symbols in which the power is measured, and cells that give its usual level
_CRASH, _SKIRT = 8.0, 3.0  # times that level: at a crash's peak, and where it ends
LONGEST_CRASH = _CELL * _SIDE  # symbols


class Tone(NamedTuple):
    cycles: float
    """The tone's frequency, in cycles per sample."""
    power: float


def without_tones(
    samples: Complex[np.ndarray, " n"], is_heard: Bool[np.ndarray, " n"], per_symbol: float
) -> tuple[Complex[np.ndarray, " n"], list[Tone]]:
    """Subtract each steady tone, the strongest first. Samples that are blanked or missing stay 0.

    A tone's amplitude is the local mean of the samples at its frequency. Unlike a notch filter,
    this does not ring at a gap or at the recording's ends.
    """
    tones: list[Tone] = []
    size = int(CONTEXT * per_symbol)
    while len(tones) < _MOST_TONES and (tone := _strongest_tone(samples, is_heard, size)):
        phasor = np.exp(2j * np.pi * tone.cycles * np.arange(len(samples)))
        window = np.hanning(2 * size - 1)
        weights = scipy.signal.fftconvolve(is_heard * 1.0, window, "same")
        sums = scipy.signal.fftconvolve(samples * phasor.conj(), window, "same")
        samples = samples - is_heard * phasor * sums / np.maximum(weights, 1)
        tones.append(tone)
    return samples, tones


def _strongest_tone(samples: np.ndarray, is_heard: np.ndarray, size: int) -> Tone | None:
    """The strongest tone that shows in several overlapping spectra of `size` samples, if any."""
    is_full = sliding_window_view(is_heard, size)[:: size // 2].mean(1) > 0.6
    if not is_full.any():
        return None
    taper, bins = np.hanning(size), scipy.fft.next_fast_len(2 * size)
    frames = sliding_window_view(samples, size)[:: size // 2][is_full] * taper / taper.sum()
    spectra = np.sort(abs(scipy.fft.fft(frames, bins)) ** 2, axis=0)
    spectrum = spectra[-_STEADY:][0]
    lines = np.sort(spectrum[spectrum >= scipy.ndimage.maximum_filter1d(spectrum, 5, mode="wrap")])
    mean_power = np.mean(abs(samples[is_heard]) ** 2)
    if lines[-1] <= max(_STANDS_OUT * lines[-_RIVAL_LINE:][0], _FAINTEST_TONE * mean_power):
        return None
    around = (spectrum.argmax() + np.array([-1, 1])) / bins
    tapered = samples * np.hanning(len(samples))
    fine = abs(scipy.signal.zoom_fft(tapered, around, 513, fs=1, endpoint=True))
    cycles = np.linspace(around[0], around[1], len(fine))[fine.argmax()]
    return Tone(float((cycles + 0.5) % 1 - 0.5), float(lines[-1]))


def crashes_in(samples: Complex[np.ndarray, " n"], per_symbol: float) -> Bool[np.ndarray, " n"]:
    """Which samples belong to short peaks that stand far above the level on both of their sides."""
    cell = round(_CELL * per_symbol)
    power = np.pad(abs(samples) ** 2, (0, -len(samples) % cell)).reshape(-1, cell).mean(1)
    before, after = (
        scipy.ndimage.median_filter(power, _SIDE, origin=origin)
        for origin in (_SIDE // 2, -(_SIDE // 2))
    )
    # Beside digital silence there is only rounding.
    level = np.maximum(before, after) + 1e-12 * power.max()
    is_hit = scipy.ndimage.binary_propagation(power > _CRASH * level, mask=power > _SKIRT * level)
    return np.repeat(is_hit, cell)[: len(samples)]
