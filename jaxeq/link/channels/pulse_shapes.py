"""Pulse shapes, over time in symbols."""

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError

_FTN_LOST = 3e-4  # of the pulse's energy. Less would be too long for map at the usual roll-offs


def raised_cosine(time: np.ndarray, roll_off: float) -> np.ndarray:
    """The raised-cosine pulse. It is written with sincs, so that it has no 0/0 at any time."""
    skirts = np.sinc(roll_off * time + 0.5) + np.sinc(roll_off * time - 0.5)
    return np.sinc(time) * skirts * np.pi / 4


def root_raised_cosine(time: np.ndarray, roll_off: float) -> np.ndarray:
    """The root-raised-cosine pulse, with unit energy."""
    skirts = sum(
        np.sinc(roll_off * time + side) * np.cos(np.pi * (time + side)) for side in (-0.25, 0.25)
    )
    return (1 - roll_off) * np.sinc((1 - roll_off) * time) + roll_off * skirts


def rectangular(time: np.ndarray) -> np.ndarray:
    return np.heaviside(0.5 - abs(time), 0.5)


def without_faint_ends(taps: np.ndarray, share: float) -> np.ndarray:
    """The shortest run of these taps that leaves out no more than this share of their energy."""
    before = np.concatenate([[0], np.cumsum(abs(taps) ** 2)])
    ends = np.searchsorted(before, before + (1 - share) * before[-1])
    first = int(np.argmin(np.where(ends < len(before), ends - np.arange(len(before)), len(before))))
    return taps[first : ends[first]]


def faster_than_nyquist(tau: float, roll_off: float, sps: int) -> np.ndarray:
    """A root raised cosine whose symbols come 1/tau times too fast, with `sps` samples for each."""
    if not (0.1 <= tau <= 1 and 0 <= roll_off <= 1):
        raise InputError("TAU must be from 0.1 to 1, and ROLLOFF from 0 to 1")
    if sps < tau * (1 + roll_off):
        raise InputError("one sample a symbol would alias this pulse: leave sps out, for 2")
    reach = (limits.TAPS - limits.NOISE_LAGS) * sps // 2 - 1
    pulse = root_raised_cosine(np.arange(-reach, reach + 1) * tau / sps, roll_off)
    return without_faint_ends(pulse * np.sqrt(tau / sps), _FTN_LOST)
