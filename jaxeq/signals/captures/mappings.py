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
from jaxeq.signals.captures.sent import (
    NO_DATA,
    ListedPattern,
    Pattern,
    SymbolMapping,
    nearest_points,
)

INVERTED = ", with the spectrum inverted"
_REAL = ("bpsk", "4pam", "8pam", "16pam")
_COMPLEX = ("qpsk", "8psk", "16qam", "64qam", "256qam")
_CROSSES = ("32qam", "128qam")  # which are tried on bits only if they are named
_RARE = 1 / 3  # of the commonest value's count: a rarer one is no data
_SCATTERED = 0.07  # the share of a frame's values that may be pilots, each among data
_RUN = 8  # values in a row, from which they are a header or a gap


def mappings_of(
    pattern: Pattern, modulation: str | Constellation | None, complex_samples: bool
) -> list[SymbolMapping]:
    """All mappings that a pattern's values allow, the plainest first. The samples choose one."""
    if not isinstance(pattern, ListedPattern):
        return _of_values(np.arange(2.0), modulation, complex_samples)
    if (is_data := _data_values(pattern)).all():
        return _of_values(pattern.distinct, modulation, complex_samples)
    data = pattern.distinct[is_data]
    found = _of_values(data if data.imag.any() else data.real, modulation, complex_samples)
    return [_in_frame(each, pattern.distinct, is_data) for each in found if each.width == 1]


def decisions_on(modulation: str | Constellation, complex_samples: bool) -> SymbolMapping:
    """The mapping for a receiver's own decisions: Gray labels, with all zeros the lowest level."""
    bits = _of_values(np.arange(2.0), modulation, complex_samples)[0]
    return bits._replace(words="its own decisions, after a blind start", width=1)


def _data_values(pattern: ListedPattern) -> np.ndarray:
    """Which of a pattern's distinct values are data, and not a frame's zeros, header or pilots.

    Data are the common values, if they are 2, 4, 8, … and all others come in runs or are few.
    """
    values = pattern.values(0, min(pattern.period, 2**22))
    counts = np.bincount(values, minlength=len(pattern.distinct))
    is_zero = abs(pattern.distinct) < 1e-3 * abs(pattern.distinct).max()
    # Zeros may outnumber the data. Among levels that count from 0, they are data.
    for candidates in (counts * ~is_zero, counts):
        is_data = candidates > _RARE * candidates.max()
        size, data = int(is_data.sum()), pattern.distinct[is_data]
        edges = np.flatnonzero(np.diff(is_data[values], prepend=True, append=True))
        runs = edges[1::2] - edges[::2]
        is_centred = abs(data.mean()) < 0.1 * data.std() or is_data[is_zero].all()
        has_size = size > 1 and not size & (size - 1)
        if has_size and is_centred and runs[runs < _RUN].sum() <= _SCATTERED * len(values):
            return is_data
    return np.ones(len(counts), bool)


def _in_frame(mapping: SymbolMapping, distinct: np.ndarray, is_data: np.ndarray) -> SymbolMapping:
    """A mapping of the data, extended to all values of their frame."""
    labels = np.full(len(distinct), NO_DATA)
    labels[is_data] = mapping.labels
    terms = np.column_stack([distinct.real, distinct.imag, np.ones(len(distinct))])
    frame = terms @ np.linalg.lstsq(terms[is_data], mapping.symbols)[0]
    frame[is_data] = mapping.symbols
    words = f"{mapping.words}, in a frame whose other values are not counted"
    return mapping._replace(labels=labels, frame=frame, words=words)


def _of_values(
    distinct: np.ndarray, modulation: str | Constellation | None, complex_samples: bool
) -> list[SymbolMapping]:
    names = (*_REAL, *_COMPLEX) if complex_samples else _REAL
    choices = dict(map(named_points, names if modulation is None else [modulation]))
    is_counting = np.allclose(np.diff(distinct), 1)
    if is_counting and len(distinct) == 2:
        found = [each for choice in choices.items() for each in of_bits(*choice)]
    elif np.iscomplexobj(distinct):
        others = {} if modulation else dict(map(named_points, _COMPLEX + _CROSSES))
        found = [_of_points(distinct, choices | others)]
    else:
        found = [of_levels(distinct)] if modulation is None or _is_pam(modulation) else []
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
            "the symbols are complex, but the samples are real: give their carrier, or "
            "I and Q at baseband, as complex numbers or as two columns, FILE:I,Q"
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


def of_bits(name: str, constellation: Constellation) -> list[SymbolMapping]:
    """The mappings from bits: Gray or natural binary, either bit first, and perhaps inverted."""
    width, points = constellation.bits_per_symbol, points_of(constellation)
    labels = np.arange(len(points))
    if name == "custom":
        return [SymbolMapping(name, constellation, labels, "bits", width)]
    points = -points  # so that a 1 is high
    if width == 1:
        return [SymbolMapping(name, Constellation(points), labels, "bits")]
    if name in _CROSSES:  # which have no Gray code, and so no variants of it
        return [SymbolMapping(name, Constellation(points), labels, "bits", width)]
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


def of_levels(levels: np.ndarray) -> SymbolMapping:
    size = len(levels)
    if size & (size - 1) or size > 64:
        shown = ", ".join(f"{x:.4g}" for x in levels[:6]) + ", …" * (size > 6)
        raise InputError(
            f"it has {size} levels ({shown}), but bits need 2, 4, 8, 16, 32 or 64, and it is "
            "neither a frame of such data nor a waveform whose symbols could be found"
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
        words=mapping.words + INVERTED,
    )
