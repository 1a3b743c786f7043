"""Start and stop bits, as a serial port sends them: 8N1 and its kin."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, UInt8

from jaxeq.checks import InputError

# Each framing stands before those that it also satisfies.
_COMMON = ("7E1", "7O1", "8E1", "8O1", "8N1", "7N1", "5N1")
_SAMPLE_BITS = 4000  # that a guess looks at
_FEWEST, _FEWEST_DIFFERENT = 24, 4  # characters. Chance frames one in two
_FAULTY_SHARE = 0.01


class Characters(NamedTuple):
    values: UInt8[np.ndarray, " characters"]
    starts: Int[np.ndarray, " characters"]
    """The position of each character's start bit."""
    faults: int
    """The number of characters with a wrong stop or parity bit, and of zeros between characters."""


class StartStop(NamedTuple):
    """A serial framing: a 0, the data with the lowest bit first, any parity, and stop bits of 1.

    More ones may idle between two characters.
    """

    data_bits: int
    parity: str
    """N for none, E even, O odd, M always 1, or S always 0."""
    stop_bits: int

    def __str__(self) -> str:
        return f"{self.data_bits}{self.parity}{self.stop_bits}"

    @property
    def length(self) -> int:
        return 1 + self.data_bits + (self.parity != "N") + self.stop_bits

    def bits_of(self, payload: bytes) -> UInt8[np.ndarray, " bits"]:
        values = np.frombuffer(payload, np.uint8)
        if (too_large := values >= 2**self.data_bits).any():
            raise InputError(
                f"byte {too_large.argmax()} of the payload is {values[too_large][0]}, which does "
                f"not fit the {self.data_bits} bits of {self}: use a framing with 8"
            )
        return self._frames(values).ravel()

    def _frames(self, values: UInt8[np.ndarray, " n"]) -> UInt8[np.ndarray, "n length"]:
        frames = np.ones((len(values), self.length), np.uint8)
        frames[:, 0] = 0
        data = np.unpackbits(values[:, None], axis=1, count=self.data_bits, bitorder="little")
        frames[:, 1 : 1 + self.data_bits] = data
        if self.parity != "N":
            is_odd = data.sum(1) % 2
            parities = {"E": is_odd, "O": 1 - is_odd, "M": 1, "S": 0}
            frames[:, 1 + self.data_bits] = parities[self.parity]
        return frames

    def read(self, bits: UInt8[np.ndarray, " bits"]) -> Characters:
        """The characters that explain the bits with the fewest faults.

        Unlike a serial port, this is back in step as soon as a stretch of wrong bits ends.
        """
        if len(bits) < self.length:
            return Characters(np.zeros(0, np.uint8), np.zeros(0, int), 0)
        windows = np.lib.stride_tricks.sliding_window_view(bits, self.length)
        values = np.packbits(windows[:, 1 : 1 + self.data_bits], axis=1, bitorder="little")[:, 0]
        is_faulty = (windows != self._frames(values)).any(1)
        starts, faults = _cheapest_starts(bits, is_faulty, self.length)
        return Characters(values[starts], starts, faults)


def _cheapest_starts(
    bits: UInt8[np.ndarray, " bits"], is_faulty: Bool[np.ndarray, " places"], length: int
) -> tuple[Int[np.ndarray, " starts"], int]:
    """The characters' starts that give the fewest faults, by dynamic programming from the end.

    A character that either end cuts off is no fault.
    """
    is_zero, faulty = (bits == 0).tolist(), is_faulty.tolist()
    costs, is_start = [0] * (len(bits) + 1), [False] * len(bits)
    for at in reversed(range(len(faulty))):
        costs[at] = costs[at + 1] + is_zero[at]
        if is_zero[at] and costs[at + length] + faulty[at] <= costs[at]:
            costs[at], is_start[at] = costs[at + length] + faulty[at], True
    at = int(np.argmin(costs[:length]))
    starts, faults = [], costs[at]
    while at < len(faulty):
        if is_start[at]:
            starts.append(at)
        at += length if is_start[at] else 1
    return np.array(starts, int), faults


def start_stop(name: object) -> StartStop:
    if not (match := re.fullmatch(r"([5-8])-?([NEOMS])-?([12])", str(name).upper())):
        raise InputError(
            f"unknown framing {name!r:.40}: give the data bits (5 to 8), the parity (N, E, O, M or "
            "S) and the stop bits (1 or 2), as in 8N1 or 7E1"
        )
    return StartStop(int(match[1]), match[2], int(match[3]))


def likely_framing(bits: UInt8[np.ndarray, " bits"]) -> StartStop | None:
    """The common framing that these bits seem to have, if any."""
    for framing in map(start_stop, _COMMON):
        values, _, faults = framing.read(bits[:_SAMPLE_BITS])
        is_enough = len(values) >= _FEWEST and len(set(values)) >= _FEWEST_DIFFERENT
        if is_enough and faults <= _FAULTY_SHARE * len(values):
            return framing
    return None
