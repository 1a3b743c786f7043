"""What was sent: a pattern of values, and the symbols that they stand for."""

import dataclasses
import math
from typing import NamedTuple, Protocol

import numpy as np
import scipy
from jaxtyping import Float, Inexact, Int

from jaxeq.checks import InputError
from jaxeq.files.samples.recording import Recording
from jaxeq.link.constellation import (
    Constellation,
    labels_of,
    points_of,
)

SHORTEST = 100  # symbols in a pattern
NO_DATA = -1  # the label of a frame's zeros and header
_MOST_VALUES = 4096  # distinct ones, of which a header may have many
_IDLE_PERIOD, _IDLE = 64, 0.9  # the longest idle word, and the share of values that then repeat
_SAME = 2e-3  # values that differ by less, relative to their range, were rounded differently


class Pattern(Protocol):
    """Whole numbers that repeat, which a `SymbolMapping` turns into symbols."""

    @property
    def period(self) -> int: ...

    @property
    def outline(self) -> Float[np.ndarray, " distinct"]:
        """A number for each value, which correlates with its symbol however that is mapped."""

    def values(self, start: int, stop: int) -> Int[np.ndarray, " values"]: ...


@dataclasses.dataclass(frozen=True)
class ListedPattern:
    """The pattern in a file or an array, which repeats."""

    recording: Recording
    distinct: Inexact[np.ndarray, " distinct"]

    @property
    def period(self) -> int:
        return self.recording.length

    @property
    def outline(self) -> Float[np.ndarray, " distinct"]:
        centred = self.distinct - self.distinct.mean()
        return centred.real if centred.real.any() else centred.imag

    def values(self, start: int, stop: int) -> Int[np.ndarray, " values"]:
        """The pattern's values from `start` to `stop`, as indices into `distinct`."""
        count, start = stop - start, start % self.period
        first = self.recording.read(start, min(start + count, self.period))
        again = self.recording.read(0, min(count - len(first), start))
        return np.resize(nearest_points(self.distinct, np.concatenate([first, again])[:, 0]), count)


class SymbolMapping(NamedTuple):
    """One way in which a pattern could have become symbols."""

    modulation: str
    constellation: Constellation
    labels: Int[np.ndarray, " groups"]
    """The label of each group of values, where several values are read as a binary number."""
    words: str
    width: int = 1
    """The number of values in a group, which makes one symbol."""
    leading: int = 0
    """The place in a group of the value that weighs most."""
    is_gray: bool = True
    frame: Inexact[np.ndarray, " groups"] | None = None
    """The symbol of each value, if some of them are no data."""

    @property
    def symbols(self) -> Inexact[np.ndarray, " groups"]:
        return points_of(self.constellation)[self.labels] if self.frame is None else self.frame


class SentSymbols(NamedTuple):
    """The sent symbols, numbered from the one that starts at value `start` of the pattern."""

    pattern: Pattern
    mapping: SymbolMapping
    start: int

    @property
    def period(self) -> int:
        return self.pattern.period // math.gcd(self.pattern.period, self.mapping.width)

    def later(self, symbols: int) -> "SentSymbols":
        return self._replace(start=self.start + symbols * self.mapping.width)

    def labels(self, start: int, stop: int) -> Int[np.ndarray, " symbols"]:
        return self.mapping.labels[self.groups(start, stop)]

    def symbols(self, start: int, stop: int) -> Inexact[np.ndarray, " symbols"]:
        return self.mapping.symbols[self.groups(start, stop)]

    def groups(self, start: int, stop: int) -> Int[np.ndarray, " symbols"]:
        values = self.pattern.values(self.later(start).start, self.later(stop).start)
        return labels_of(values, self.mapping.width)


def pattern_in(recording: Recording) -> ListedPattern:
    """The pattern in a recording. All values are read once, to find the distinct ones."""
    if recording.length < SHORTEST:
        raise InputError(
            f"it has only {recording.length} values, and some channel would turn so short a "
            f"pattern into any capture: send one of at least {SHORTEST} symbols"
        )
    distinct = np.zeros(0)
    for piece in recording.pieces():
        distinct = np.union1d(distinct, piece)
        if len(distinct) > _MOST_VALUES:
            raise InputError(
                "it holds thousands of values, like a waveform, in which no symbols were found: "
                "give one value for each symbol or bit that was sent"
            )
    tolerance = _SAME * abs(distinct - distinct[0]).max()
    kept: list[complex] = []
    while len(distinct):
        kept.append(distinct[0])
        distinct = distinct[abs(distinct - distinct[0]) > tolerance]
    if len(kept) == 1:
        raise InputError("it holds only one value: give the symbols or bits that were sent")
    values = np.array(kept)
    return ListedPattern(recording, values if values.imag.any() else values.real)


def is_idle(values: np.ndarray) -> bool:
    """Whether values are idle words: nearly all of them repeat with a short period."""
    periods = range(1, min(_IDLE_PERIOD, len(values) // 2) + 1)
    return any(np.mean(values[period:] == values[:-period]) > _IDLE for period in periods)


def least_distance(points: np.ndarray) -> float:
    return float(np.sort(abs(points - points[:, None]), 1)[:, 1].min())


def nearest_points(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    if not np.iscomplexobj(points) and (np.diff(points) > 0).all():
        return np.searchsorted((points[1:] + points[:-1]) / 2, values.real)
    tree = scipy.spatial.KDTree(np.column_stack([points.real, points.imag]))
    return tree.query(np.column_stack([values.real, values.imag]))[1]
