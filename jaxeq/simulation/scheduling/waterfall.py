"""Finding where a curve falls, from a few frames at each of a few levels."""

import math
from collections.abc import Generator
from typing import NamedTuple

_STEPS = 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 5  # dB
_SPAN = 64  # dB above the start, beyond which no level is tried
_FINEST = 1 / 16  # dB
_FOOT = 1e-3  # about the least BER that a few frames show


class Levels(NamedTuple):
    """A curve's levels: the multiples of `step`, from `first` to at most `last`."""

    first: float
    step: float
    last: float


def find_waterfall(start: float, target_ber: float) -> Generator[float, float, Levels]:
    """Search for a waterfall: yield levels, be sent their BER, and return the curve's levels."""
    seen: dict[float, float] = {}

    def ber_at(level: float) -> Generator[float, float, float]:
        if level not in seen:
            seen[level] = yield level
        return seen[level]

    def crossing(ber: float) -> Generator[float, float, float]:
        low = high = start
        while (yield from ber_at(high)) > ber:
            if high >= start + _SPAN:
                return high
            low, high = high, start + max(1, 2 * (high - start))
        while high - low > max(_FINEST, (high - start) / 64):
            middle = (low + high) / 2
            low, high = (middle, high) if (yield from ber_at(middle)) > ber else (low, middle)
        return high

    lowest = start - _SPAN / 2
    while (yield from ber_at(start)) < 0.1 and start > lowest:
        start -= 2
    shoulder = yield from crossing(seen[start] * 2 / 3)
    foot = yield from crossing(min(max(_FOOT, target_ber), seen[start] / 10))
    if shoulder >= start + _SPAN:  # it never falls, and a few points will show that
        return Levels(start, _SPAN / 8, start + _SPAN)
    step = max((step for step in _STEPS if step <= (foot - shoulder) / 4), default=_STEPS[0])
    return Levels(round((math.floor(shoulder / step) - 1) * step, 9), step, start + _SPAN)


def shannon_limit(rate: float, dimensions: int) -> float:
    """The least Eb/N0, in dB, for so many bits a symbol on a channel without ISI."""
    efficiency = 2 * rate / dimensions
    return 10 * math.log10((2**efficiency - 1) / efficiency)
