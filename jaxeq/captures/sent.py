"""What was sent: a pattern of values, and the ways in which they could stand for symbols."""

import dataclasses
import itertools
import math
import re
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.spatial
from jaxtyping import Float, Inexact, Int

from jaxeq import limits
from jaxeq.captures.prbs import Prbs
from jaxeq.checks import InputError
from jaxeq.files.recording import Recording
from jaxeq.link.constellation import (
    MODULATIONS,
    Constellation,
    as_constellation,
    mean_energy,
    pam,
    points_of,
)

SHORTEST = 100  # symbols in a pattern
_PIECE = 2**16
_SAME = 2e-3  # values that differ by less, relative to their range, were rounded differently
_REAL = ("bpsk", "4pam", "8pam", "16pam")
_COMPLEX = ("qpsk", "8psk", "16qam", "64qam", "256qam")


@dataclasses.dataclass(frozen=True)
class Listed:
    """The pattern in a file or an array, which repeats."""

    recording: Recording
    distinct: Inexact[np.ndarray, " distinct"]

    @property
    def period(self) -> int:
        return self.recording.length

    @property
    def outline(self) -> Float[np.ndarray, " distinct"]:
        """A number for each value, which correlates with its symbol however that is mapped."""
        centred = self.distinct - self.distinct.mean()
        return centred.real if centred.real.any() else centred.imag

    def values(self, start: int, stop: int) -> Int[np.ndarray, " values"]:
        """As indices into `distinct`."""
        count, start = stop - start, start % self.period
        first = self.recording.read(start, min(start + count, self.period))
        again = self.recording.read(0, min(count - len(first), start))
        return np.resize(_nearest(self.distinct, np.concatenate([first, again])[:, 0]), count)


Pattern: TypeAlias = Listed | Prbs


class Mapping(NamedTuple):
    """One way in which a pattern could have become symbols."""

    modulation: str
    constellation: Constellation
    labels: Int[np.ndarray, " groups"]
    """For each group of values, read as a binary number if there are several."""
    words: str
    width: int = 1
    """The values in a group."""
    leading: int = 0
    """The place in a group of the value that weighs most."""
    is_gray: bool = True


class Sent(NamedTuple):
    """The symbols, numbered from the one that starts at value `start` of the pattern."""

    pattern: Pattern
    mapping: Mapping
    start: int

    @property
    def period(self) -> int:
        return self.pattern.period // math.gcd(self.pattern.period, self.mapping.width)

    def later(self, symbols: int) -> "Sent":
        return self._replace(start=self.start + symbols * self.mapping.width)

    def labels(self, start: int, stop: int) -> Int[np.ndarray, " symbols"]:
        values = self.pattern.values(self.later(start).start, self.later(stop).start)
        return self.mapping.labels[labels_of(values, self.mapping.width)]

    def symbols(self, start: int, stop: int) -> Inexact[np.ndarray, " symbols"]:
        return points_of(self.mapping.constellation)[self.labels(start, stop)]


def labels_of(bits: np.ndarray, width: int) -> Int[np.ndarray, " symbols"]:
    return bits.reshape(-1, width) @ 2 ** np.arange(width)[::-1]


def bits_of_labels(labels: Int[np.ndarray, " symbols"], width: int) -> Int[np.ndarray, " bits"]:
    return (labels[:, None] >> np.arange(width)[::-1] & 1).ravel()


def listed_pattern(recording: Recording) -> Listed:
    """Goes through all values once, to find the distinct ones."""
    if recording.length < SHORTEST:
        raise InputError(
            f"it has only {recording.length} values, and some channel would turn so short a "
            f"pattern into any capture: send one of at least {SHORTEST} symbols"
        )
    distinct = np.zeros(0)
    for start in range(0, recording.length, _PIECE):
        piece = recording.read(start, min(start + _PIECE, recording.length))
        distinct = np.union1d(distinct, piece)
        if len(distinct) > 16 * limits.POINTS:
            break
    tolerance = _SAME * abs(distinct - distinct[0]).max()
    kept: list[complex] = []
    while len(distinct) and len(kept) <= 256:
        kept.append(distinct[0])
        distinct = distinct[abs(distinct - distinct[0]) > tolerance]
    if not 2 <= len(kept) <= 256:
        what = "only one value" if len(kept) == 1 else "hundreds of values, like a waveform"
        raise InputError(f"it holds {what}: give one value for each symbol or bit that was sent")
    values = np.array(kept)
    return Listed(recording, values if values.imag.any() else values.real)


def mappings_of(
    pattern: Pattern, modulation: str | Constellation | None, complex_samples: bool
) -> list[Mapping]:
    """All that the pattern's values allow, the plainest first. The samples choose among them."""
    names = (*_REAL, *_COMPLEX) if complex_samples else _REAL
    choices = dict(map(named_points, names if modulation is None else [modulation]))
    distinct = pattern.distinct if isinstance(pattern, Listed) else np.arange(2.0)
    is_counting = np.allclose(np.diff(distinct), 1)
    if is_counting and len(distinct) == 2:
        found = [each for choice in choices.items() for each in _of_bits(*choice)]
    elif np.iscomplexobj(distinct):
        found = [
            _of_points(
                distinct, choices | ({} if modulation else dict(map(named_points, _COMPLEX)))
            )
        ]
    else:
        found = [_of_levels(distinct)] if modulation is None or _is_pam(modulation) else []
        found += [
            Mapping(name, points, np.arange(len(distinct)), "labels")
            for name, points in choices.items()
            if is_counting and len(points.points) == len(distinct)
        ]
        found = [each for each in found if modulation is None or each.modulation in choices]
        if not found and isinstance(modulation, Constellation):
            found = [_of_points(distinct, choices)]
    if not found:
        raise InputError(
            f"its {len(distinct)} values are neither bits nor the levels or labels of "
            f"{next(iter(choices))}: leave the modulation out"
        )
    if not complex_samples and all(each.constellation.is_complex for each in found):
        raise InputError(
            "the symbols are complex, but the samples are real: give I and Q at baseband, as "
            "complex numbers or as two columns, FILE:I,Q"
        )
    return found + [_mirrored(each) for each in found if each.constellation.is_complex]


def _is_pam(modulation: str | Constellation) -> bool:
    name, points = named_points(modulation)
    return name != "custom" and not points.is_complex


def named_points(modulation: str | Constellation) -> tuple[str, Constellation]:
    """With unit energy. A capture may have larger PAM than a sweep has names for."""
    if isinstance(modulation, Constellation):
        return "custom", Constellation(points_of(modulation) / mean_energy(modulation) ** 0.5)
    if match := re.fullmatch(
        r"(16|32|64)pam|pam(16|32|64)", re.sub("[-_ ]", "", str(modulation).lower())
    ):
        size = int(match[1] or match[2])
        return f"{size}pam", pam(size)
    constellation = as_constellation(modulation)
    return next(n for n in MODULATIONS if as_constellation(n) == constellation), constellation


def _of_bits(name: str, constellation: Constellation) -> list[Mapping]:
    """Gray or natural binary, either bit first, and inverted as some generators send them."""
    width, points = constellation.bits_per_symbol, points_of(constellation)
    labels = np.arange(len(points))
    if name == "custom":
        return [Mapping(name, constellation, labels, "bits", width)]
    points = -points  # so that a 1 is high
    if width == 1:
        return [Mapping(name, Constellation(points), labels, "bits")]
    gray, rail = labels ^ labels >> 1, 2 ** (width // 2)
    if name.endswith("qam") or name == "qpsk":
        gray = (gray[:rail, None] * rail + gray[:rail]).ravel()
    codes = {"Gray": points, "inverted Gray": points[::-1], "natural binary": points[gray]}
    backwards = labels_of(bits_of_labels(labels, width).reshape(-1, width)[:, ::-1], width)
    orders = {"most": (labels, 0), "least": (backwards, width - 1)}
    return [
        Mapping(
            name,
            Constellation(table[order]),
            labels,
            f"bits in {code} code, the {first} significant first",
            width,
            leading,
            "Gray" in code,
        )
        for (code, table), (first, (order, leading)) in itertools.product(
            codes.items(), orders.items()
        )
    ]


def _of_levels(levels: np.ndarray) -> Mapping:
    size = len(levels)
    if size & (size - 1) or size > 64:
        shown = ", ".join(f"{x:.4g}" for x in levels[:6]) + ", …" * (size > 6)
        raise InputError(
            f"it has {size} levels ({shown}), but bits need 2, 4, 8, 16, 32 or 64: remove any "
            "padding or header that is no symbol"
        )
    labels = np.argsort(points_of(pam(size)))
    centred = levels - levels.mean()
    constellation = Constellation(centred / centred.std(), labels)
    return Mapping(f"{size}pam" if size > 2 else "bpsk", constellation, labels, "levels")


def _of_points(values: np.ndarray, choices: dict[str, Constellation]) -> Mapping:
    """The smallest constellation that has these values, at some scale and rotation."""
    outermost = values[abs(values).argmax()]
    for name, constellation in sorted(choices.items(), key=lambda item: len(item[1].points)):
        points = points_of(constellation)
        factors = points[np.isclose(abs(points), abs(points).max())] / outermost
        for factor in sorted(factors, key=lambda x: abs(np.angle(x))):
            labels = _nearest(points, factor * values)
            if abs(points[labels] - factor * values).max() < 0.02:
                return Mapping(name, constellation, labels, "symbols")
    raise InputError(
        f"its {len(values)} points are not those of {', '.join(choices)}, so their bits are "
        "unknown: in Python, give your Constellation as the modulation"
    )


def _mirrored(mapping: Mapping) -> Mapping:
    return mapping._replace(
        constellation=Constellation(points_of(mapping.constellation).conj()),
        words=f"{mapping.words}, with the spectrum inverted",
    )


def _nearest(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    if not np.iscomplexobj(points) and (np.diff(points) > 0).all():
        return np.searchsorted((points[1:] + points[:-1]) / 2, values.real)
    tree = scipy.spatial.KDTree(np.column_stack([points.real, points.imag]))
    return tree.query(np.column_stack([values.real, values.imag]))[1]
