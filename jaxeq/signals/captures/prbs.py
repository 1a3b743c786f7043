"""The pseudo-random bit sequences of pattern generators, and finding one's state in samples."""

import dataclasses
import itertools
from typing import ClassVar, Self

import numpy as np
import scipy
from jaxtyping import Inexact, Int

# For the polynomial x^order + Σ x^tap + 1, bit m is the sum of bit m − order and each bit m − tap.
PRBS = {
    "prbs7": (7, (6,)),
    "prbs9": (9, (5,)),
    "prbs11": (11, (9,)),
    "prbs13": (13, (12, 2, 1)),
    "prbs15": (15, (14,)),
    "prbs23": (23, (18,)),
    "prbs31": (31, (28,)),
}
QUATERNARY = "prbs13q", "prbs31q"  # IEEE 802.3 sends pairs of their bits as 4-PAM
_PAIRED_BITS = 11  # of the state, which cancel in a pair of samples
_FAR = 10**9 + 7  # a place at which the powers of x have long been dense
_GUESSES = 4


@dataclasses.dataclass(frozen=True)
class Prbs:
    """A maximal-length sequence. Bit i of `state` is its bit i."""

    order: int
    taps: tuple[int, ...]
    state: int = 1
    outline: ClassVar = np.array([-1.0, 1.0])

    @property
    def period(self) -> int:
        return 2**self.order - 1

    def reversed(self) -> Self:
        """The sequence in reverse, as generators send it that number their stages the other way."""
        return dataclasses.replace(self, taps=tuple(self.order - tap for tap in self.taps))

    def differenced(self) -> Self:
        """The sequence whose bit m is the sum of bits m and m − 1 of this one."""
        bits = self.values(-1, self.order)
        return self._starting_with(bits[1:] ^ bits[:-1])

    def values(self, start: int, stop: int) -> Int[np.ndarray, " bits"]:
        first = _parity(self._masks(start, self.order) & self.state)
        taps = list(self.reversed().taps)
        return scipy.signal.max_len_seq(self.order, first, stop - start, taps)[0].astype(int)

    def found_in(self, samples: Inexact[np.ndarray, " symbols"], step: int) -> tuple[Self, float]:
        """The sequence whose bits 0, step, 2 step, … best match the samples' signs, at any phase.

        Also returns the correlation, in standard deviations of that of a wrong sequence.

        A bit is the parity of the state under a mask, so a Walsh–Hadamard transform correlates
        with all states at once. To make that small, the product of two samples whose masks share
        their high bits stands for a bit that depends on the state's low bits alone.
        """
        low_bits = self.order - _PAIRED_BITS
        masks = self._masks(_FAR, step * len(samples))[::step]
        high, low = np.divmod(masks, 2**low_bits)
        order = np.argsort(high)
        sums = np.zeros(2**low_bits, np.float32)
        for apart in itertools.count(1):
            is_pair = high[order[apart:]] == high[order[:-apart]]
            if not is_pair.any():
                break
            a, b = order[apart:][is_pair], order[:-apart][is_pair]
            np.add.at(sums, low[a] ^ low[b], (samples[a] * samples[b].conj()).real)

        found = []
        for guess in np.argpartition(_walsh_hadamard(sums), -_GUESSES)[-_GUESSES:].tolist():
            by_high = np.zeros(2**_PAIRED_BITS, samples.dtype)
            np.add.at(by_high, high, samples * (1 - 2 * _parity(low & guess)))
            scores = abs(_walsh_hadamard(by_high)) / np.linalg.norm(samples)
            found.append((float(scores.max()), int(scores.argmax()) << low_bits | guess))
        score, state = max(found)
        bits = dataclasses.replace(self, state=state).values(_FAR, _FAR + self.order)
        return self._starting_with(bits), score

    def _starting_with(self, bits: Int[np.ndarray, " order"]) -> Self:
        return dataclasses.replace(self, state=int(bits @ 2 ** np.arange(self.order)))

    def _masks(self, start: int, count: int) -> Int[np.ndarray, " count"]:
        """For each bit m from `start`, the state's bits that add up to it: x^m, as a polynomial."""
        mask = 1
        for digit in f"{start % self.period:b}":
            square = int("0".join(f"{mask:b}"), 2)
            mask = self._reduced(square << int(digit))
        masks = itertools.accumulate(
            range(count - 1), lambda last, _: self._reduced(last << 1), initial=mask
        )
        return np.fromiter(masks, np.int64)

    def _reduced(self, polynomial: int) -> int:
        modulus = sum(1 << (self.order - tap) for tap in (0, *self.taps, self.order))
        while (excess := polynomial.bit_length() - self.order - 1) >= 0:
            polynomial ^= modulus << excess
        return polynomial


def _parity(words: np.ndarray) -> np.ndarray:
    return np.bitwise_count(words).astype(int) % 2


def _walsh_hadamard(x: np.ndarray) -> np.ndarray:
    for _ in range(len(x).bit_length() - 1):
        x = np.concatenate([x[::2] + x[1::2], x[::2] - x[1::2]])
    return x
