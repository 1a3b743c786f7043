"""IEEE 802.3's precoding of 4-PAM: level P[j] = G[j] − P[j − 1], modulo 4, is sent for G[j]."""

import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from jaxeq.link.constellation import Constellation, label_bits, points_of
from jaxeq.signals.captures.mappings import of_levels
from jaxeq.signals.captures.sent import SentSymbols

_BLOCK = 2**14
_LEVELS = of_levels(np.arange(4.0))


@dataclasses.dataclass(frozen=True)
class Precoded:
    """The pattern of levels, from 0 to 3, that the precoder makes of a source's symbols."""

    source: SentSymbols
    state: int
    """The level before symbol 0."""
    outline: ClassVar = np.arange(4) - 1.5
    _sums: dict[int, int] = dataclasses.field(default_factory=lambda: {0: 0}, repr=False)

    @property
    def period(self) -> int:
        return 4 * self.source.period

    def values(self, start: int, stop: int) -> Int[np.ndarray, " levels"]:
        # P[j] is ±(G[0] − G[1] + … ± G[j] − state), and that sum is kept for each block's start.
        block = start // _BLOCK
        sums = self._sum_before(block) + self._alternating(block * _BLOCK, stop).cumsum()
        return (sums[start % _BLOCK :] - self.state) * _signs(start, stop) % 4

    def decoded(self, llr: Float[np.ndarray, "symbols 2"]) -> Float[np.ndarray, "symbols 2"]:
        """The max-log LLRs of the source's bits, from those of the levels. The first is wrong."""
        costs = llr @ _bits_by_level(_LEVELS.constellation)
        before = np.roll(costs, 1, 0)
        sums = np.column_stack(
            [(costs + before[:, (g - np.arange(4)) % 4]).min(1) for g in range(4)]
        )
        bits = _bits_by_level(self.source.mapping.constellation)
        return np.column_stack([sums[:, ones].min(1) - sums[:, ~ones].min(1) for ones in bits])

    def _alternating(self, start: int, stop: int) -> np.ndarray:
        ranks = points_of(self.source.mapping.constellation).argsort().argsort()
        return ranks[self.source.labels(start, stop)] * _signs(start, stop)

    def _sum_before(self, block: int) -> int:
        while block > (last := max(self._sums)):
            step = self._alternating(last * _BLOCK, (last + 1) * _BLOCK).sum()
            self._sums[last + 1] = self._sums[last] + int(step)
        while block < (first := min(self._sums)):
            step = self._alternating((first - 1) * _BLOCK, first * _BLOCK).sum()
            self._sums[first - 1] = self._sums[first] - int(step)
        return self._sums[block]


def precoded(source: SentSymbols) -> list[SentSymbols]:
    """What a precoder in each of its states makes of 4-PAM; nothing for other symbols."""
    mapping = source.mapping
    if mapping.modulation != "4pam" or not mapping.is_gray or mapping.frame is not None:
        return []
    levels = _LEVELS._replace(words=f"{mapping.words}, precoded as in IEEE 802.3")
    return [SentSymbols(Precoded(source, state), levels, 0) for state in range(4)]


def _signs(start: int, stop: int) -> np.ndarray:
    return 1 - 2 * (np.arange(start, stop) % 2)


def _bits_by_level(constellation: Constellation) -> np.ndarray:
    return np.asarray(label_bits(constellation))[:, points_of(constellation).argsort()]
