"""The symbols in a generator's waveform, which holds or shapes each of them over many samples."""

import numpy as np

from jaxeq.files.samples.recording import in_memory
from jaxeq.link.constellation import Constellation, points_of
from jaxeq.signals.captures.blind import REACH, closure_of, open_eye
from jaxeq.signals.captures.front_end import FrontEnd
from jaxeq.signals.captures.mappings import named_points
from jaxeq.signals.captures.sent import SHORTEST, nearest_points
from jaxeq.signals.captures.spectrum import occupied_band, strongest_line, upsampled
from jaxeq.signals.captures.track import Track

LONGEST = 2**23  # samples of a waveform
_REAL = ("bpsk", "4pam", "8pam", "16pam")
_COMPLEX = ("qpsk", "8psk", "16qam", "32qam", "64qam", "128qam", "256qam")
_PROBE = 8192  # symbols
_CLEAN = 0.03  # the closure of a waveform's eye, which has no noise
_ON_A_POINT = 0.25  # the same, of one symbol


def held_symbols(values: np.ndarray) -> np.ndarray | None:
    """The symbols, if each is held for two samples or more, or has only zeros after it."""
    nonzero = np.flatnonzero(values)
    if len(nonzero) > SHORTEST and (step := np.gcd.reduce(np.diff(nonzero))) > 1:
        return values[nonzero[0] % step :: step]
    edges = np.flatnonzero(np.diff(values)) + 1
    runs = np.diff(edges)
    if len(runs) < SHORTEST or runs.min() < 2:
        return None
    # A symbol need not be a whole number of samples long.
    ratio = runs[runs <= runs.min() + (runs.min() > 2 or np.gcd.reduce(runs) == 1)].mean()
    for _ in range(2):
        symbols = np.append(0, np.rint(runs / ratio).cumsum())
        ratio, start = np.polyfit(symbols, edges, 1)
    if abs(edges - start - ratio * symbols).max() > 0.75:
        return None
    middles = np.arange((start + ratio / 2 - 0.5) % ratio, len(values) - 0.5, ratio)
    return values[np.rint(middles).astype(int)]


def shaped_symbols(values: np.ndarray, modulation: str | Constellation | None) -> np.ndarray | None:
    """The symbols under pulses of any shape that a linear equalizer undoes; None if it finds none.

    The waveform is taken to repeat. Its zeros and its header keep their values.
    """
    finer = upsampled(values - values.mean(), 2)
    band = occupied_band(finer)
    cycles, _ = strongest_line(abs(finer) ** 2, band / 2.2, min(1.3 * band, 0.45))
    if cycles <= 0 or (count := round(len(finer) * cycles)) < 4 * SHORTEST or cycles > 0.45:
        return None
    if abs(len(finer) * cycles - count) < 0.05:  # as in a waveform that repeats without a seam
        cycles = count / len(finer)
    line = np.sum(abs(finer) ** 2 * np.exp(-2j * np.pi * cycles * np.arange(len(finer))))
    margin = int(4 * REACH / cycles)
    recording = in_memory(np.pad(finer, margin, "wrap"))
    front = FrontEnd(recording, 1 / cycles, np.zeros(1))
    time = margin + (-np.angle(line) / (2 * np.pi) + 0.25) % 1 / cycles - 0.25 / cycles

    names = _COMPLEX if front.is_complex else _REAL
    for name in names if modulation is None else [modulation]:
        points = points_of(named_points(name)[1])
        for first in dict.fromkeys((max(count - _PROBE, 0) // 2, max(count - _PROBE, 0), 0)):
            track = front.steady(time + first / cycles, min(count, _PROBE))
            eye = open_eye(front, track, points, follows=False)
            if eye and eye.closure < _CLEAN:
                whole = eye.track.going_on(0, track.rates).over(
                    -first - REACH, count - first + REACH
                )
                return _sliced(front, whole, eye.weights, points)
    return None


def _sliced(front: FrontEnd, track: Track, weights: np.ndarray, points: np.ndarray) -> np.ndarray:
    pieces = range(track.first, track.stop, _PROBE)
    samples = np.concatenate([front.samples(track.over(at, at + _PROBE))[:, 0] for at in pieces])
    output = np.convolve(samples, weights[:-1], "same")[:: front.sps] + weights[-1]
    output = output[REACH : track.length - REACH]
    decided = points[nearest_points(points, output)]
    is_near = closure_of(output, points) < _ON_A_POINT
    return np.where(is_near, decided, (output * 50).round() / 50)
