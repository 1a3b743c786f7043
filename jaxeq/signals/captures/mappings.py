"""The ways in which a pattern's values could stand for symbols."""

import itertools
import re

import numpy as np

from jaxeq.checks import InputError
from jaxeq.link.constellation import (
    Constellation,
    as_constellation,
    bits_of_labels,
    gray_code,
    labels_of,
    mean_energy,
    modulation_name,
    pam,
    points_of,
)
from jaxeq.signals.captures.sent import ListedPattern, Pattern, SymbolMapping, nearest_points

_REAL = ("bpsk", "4pam", "8pam", "16pam")
_COMPLEX = ("qpsk", "8psk", "16qam", "64qam", "256qam")


def mappings_of(
    pattern: Pattern, modulation: str | Constellation | None, complex_samples: bool
) -> list[SymbolMapping]:
    """All mappings that a pattern's values allow, the plainest first. The samples choose one."""
    names = (*_REAL, *_COMPLEX) if complex_samples else _REAL
    choices = dict(map(named_points, names if modulation is None else [modulation]))
    distinct = pattern.distinct if isinstance(pattern, ListedPattern) else np.arange(2.0)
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
            SymbolMapping(name, points, np.arange(len(distinct)), "labels")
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
    """A modulation's name and points, with unit energy. PAM may be larger here than in a sweep."""
    if isinstance(modulation, Constellation):
        return "custom", Constellation(points_of(modulation) / mean_energy(modulation) ** 0.5)
    if match := re.fullmatch(
        r"(16|32|64)pam|pam(16|32|64)", re.sub("[-_ ]", "", str(modulation).lower())
    ):
        size = int(match[1] or match[2])
        return f"{size}pam", pam(size)
    return modulation_name(modulation), as_constellation(modulation)


def _of_bits(name: str, constellation: Constellation) -> list[SymbolMapping]:
    """The mappings from bits: Gray or natural binary, either bit first, and perhaps inverted."""
    width, points = constellation.bits_per_symbol, points_of(constellation)
    labels = np.arange(len(points))
    if name == "custom":
        return [SymbolMapping(name, constellation, labels, "bits", width)]
    points = -points  # so that a 1 is high
    if width == 1:
        return [SymbolMapping(name, Constellation(points), labels, "bits")]
    gray, rail = gray_code(len(points)), 2 ** (width // 2)
    if name.endswith("qam") or name == "qpsk":
        gray = (gray[:rail, None] * rail + gray[:rail]).ravel()
    codes = {"Gray": points, "inverted Gray": points[::-1], "natural binary": points[gray]}
    backwards = labels_of(bits_of_labels(labels, width).reshape(-1, width)[:, ::-1], width)
    orders = {"most": (labels, 0), "least": (backwards, width - 1)}
    return [
        SymbolMapping(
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


def _of_levels(levels: np.ndarray) -> SymbolMapping:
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
    return SymbolMapping(f"{size}pam" if size > 2 else "bpsk", constellation, labels, "levels")


def _of_points(values: np.ndarray, choices: dict[str, Constellation]) -> SymbolMapping:
    """The mapping onto the smallest constellation with these values, at any scale and rotation."""
    outermost = values[abs(values).argmax()]
    for name, constellation in sorted(choices.items(), key=lambda item: len(item[1].points)):
        points = points_of(constellation)
        factors = points[np.isclose(abs(points), abs(points).max())] / outermost
        for factor in sorted(factors, key=lambda x: abs(np.angle(x))):
            labels = nearest_points(points, factor * values)
            if abs(points[labels] - factor * values).max() < 0.02:
                return SymbolMapping(name, constellation, labels, "symbols")
    raise InputError(
        f"its {len(values)} points are not those of {', '.join(choices)}, so their bits are "
        "unknown: in Python, give your Constellation as the modulation"
    )


def _mirrored(mapping: SymbolMapping) -> SymbolMapping:
    return mapping._replace(
        constellation=Constellation(points_of(mapping.constellation).conj()),
        words=f"{mapping.words}, with the spectrum inverted",
    )
