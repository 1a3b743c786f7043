"""What a signal's spectrum tells without its symbols: where its band lies, and its symbol rate."""

import numpy as np
import scipy
from jaxtyping import Float, Inexact

from jaxeq.signals.captures.front_end import FrontEnd

_BINS = 64  # in the symbol rate
_SEGMENTS = 128


def band_centre(front: FrontEnd) -> float:
    """The middle of the signal's band in cycles per symbol, from its edges more than its peak."""
    recording = front.recording
    size = min(scipy.fft.next_fast_len(int(_BINS * front.ratio)), recording.length)
    starts = np.linspace(0, recording.length - size, _SEGMENTS, dtype=int).tolist()
    window, power = np.hanning(size)[:, None], np.zeros(size)
    for start in starts:
        piece = (recording.read(start, start + size) - front.mean) * window
        power += (abs(scipy.fft.fft(piece, axis=0)) ** 2).sum(1)
    # A median leaves out tones.
    decibels = 10 * np.log10(np.median([np.roll(power, i) for i in range(-4, 5)], 0) + 1e-300)
    cycles = np.fft.fftfreq(size, 1 / front.ratio)
    top, floor = decibels.max(), np.quantile(decibels, 0.1)
    low, high = max(top - 20, floor), max(top - 8, (top + floor) / 2)
    is_in_band = (decibels.clip(low, high) - low) * (recording.is_complex | (cycles > 0))
    triangle = np.maximum(1 - abs(cycles) / min(1, front.ratio / 2), 0)
    return float(
        cycles[scipy.fft.ifft(scipy.fft.fft(is_in_band) * scipy.fft.fft(triangle)).real.argmax()]
    )


def strongest_line(values: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """The frequency of the strongest line in a range, and its power over that of its surroundings.

    Frequencies are in cycles per value.
    """
    count = len(values)
    size = scipy.fft.next_fast_len(4 * count)
    power = np.fft.fftshift(abs(scipy.fft.fft(values.astype(np.complex64), size)) ** 2)
    cycles = np.fft.fftshift(np.fft.fftfreq(size))
    blocks = np.array_split(np.arange(size), max(size // 512, 1))
    centres, medians = np.array([(each.mean(), np.median(power[each])) for each in blocks]).T
    contrast = power / (np.interp(np.arange(size), centres, medians) + 1e-9 * power.mean() + 1e-30)
    peak = int((contrast * (cycles >= low) * (cycles <= high)).argmax())
    before, at, after = np.sqrt(power.take([peak - 1, peak, peak + 1], mode="wrap"))
    shift = np.clip((after - before) / (2 * (2 * at - before - after) + 1e-30), -1, 1)
    return float(cycles[peak] + shift / size), float(contrast[peak])


def upsampled(values: np.ndarray, factor: int) -> np.ndarray:
    """Interpolate along the first axis, as if the values repeated."""
    count = len(values)
    spectrum = np.zeros((count * factor, *values.shape[1:]), np.complex64)
    spectrum[np.fft.fftfreq(count, 1 / count).round().astype(int)] = scipy.fft.fft(values, axis=0)
    finer = factor * scipy.fft.ifft(spectrum, axis=0)
    return finer if np.iscomplexobj(values) else finer.real


def occupied_band(values: Inexact[np.ndarray, " values"]) -> float:
    """The width about 0 that holds 95% of the power, in cycles per value."""
    cycles: Float[np.ndarray, " values"] = abs(np.fft.fftfreq(len(values)))
    order = cycles.argsort()
    shares = np.cumsum(abs(scipy.fft.fft(values - values.mean())[order]) ** 2)
    return 2 * float(cycles[order][np.searchsorted(shares, 0.95 * shares[-1])])
