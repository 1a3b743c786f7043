"""The short texts that name channels, codes and Eb/N0 values in flags and sweep files."""

import math
import numbers
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, checked_int, one_of
from jaxeq.files.dialect import parse_number
from jaxeq.files.text import split_name
from jaxeq.link.channels.taps import PRESETS, single_taps
from jaxeq.link.codes.generators import octal_words
from jaxeq.link.codes.names import STANDARDS, standard_sizes
from jaxeq.setting import listed

_DECAY_DB = 3.0
_REAL = r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)"
_PROFILE = rf"(?::equal|:(exp)|:exp:{_REAL})?"
_FAMILIES = {
    "rayleigh": (
        rf"(\d{{1,9}}){_PROFILE}(?::unit)?",
        "rayleigh:L, rayleigh:L:exp or rayleigh:L:exp:DB, and then perhaps :unit",
    ),
    "jakes": (rf"(\d{{1,9}}):{_REAL}{_PROFILE}", "jakes:L:DOPPLER[:exp[:DB]], as in jakes:4:0.001"),
    "watterson": (rf"{_REAL}:{_REAL}(?::{_REAL})?", "watterson:MS:HZ[:BAUD], as in watterson:2:1"),
    "ftn": (rf"{_REAL}:{_REAL}", "ftn:TAU:ROLLOFF, as in ftn:0.7:0.35"),
}
# Before a file of responses; and before the record of a model that no text can give again.
MEASURED, NO_NOTATION = "measured:", "own:"
# A recursive code as papers write it: 1,5/7 has the feedback 7.
_FRACTIONS = re.compile(r"[(\[]?[\d ,]*\d/\d[\d ,/]*[)\]]?")
# What a stored channel has beyond its taps or its fading, as in 1,0.5;0.3,1|antennas=2|sps=2.
_FEATURE = re.compile(r"\|(antennas|streams|sps|(?:noise|receive|transmit)_correlation)=([^|]+)")


class ParsedSpec(NamedTuple):
    """A family of channels or codes, and its arguments."""

    family: str
    arguments: tuple = ()


def names_a_file(spec: object) -> bool:
    """Whether a channel or code is a path, as opposed to a name or a list of numbers."""
    if not isinstance(spec, str):
        return isinstance(spec, os.PathLike)
    prefixes = tuple(f"{family}:" for family in (*_FAMILIES, *STANDARDS, "rsc", "ldpc"))
    if spec in (*PRESETS, "none") or spec.lower().startswith((*prefixes, MEASURED, NO_NOTATION)):
        return False
    if _FEATURE.search(spec) or (_FRACTIONS.fullmatch(spec) and not os.path.isfile(spec)):
        return False
    if all(not word or parse_number(word) is not None for word in _words(spec.replace(";", ","))):
        return False
    spec = str(split_name(spec)[0]) if ":" in spec else spec
    return bool(re.search(r"[/\\]|\.[A-Za-z]\w*$", spec)) or os.path.isfile(spec)


def relative_to(folder: Path, spec: object) -> object:
    """A channel, code or interleaver of a sweep file, with any path in it taken from `folder`."""
    if not isinstance(spec, str):
        return spec
    if spec.lower().startswith(MEASURED):
        return f"{MEASURED}{folder / spec[len(MEASURED) :]}"
    return folder / spec if names_a_file(spec) or os.path.isfile(folder / spec) else spec


def features_of(text: str) -> dict[str, Any]:
    """The arguments of `Channel` that a channel's text states."""
    found = {key: np.array(parse_rows(key, value)) for key, value in _FEATURE.findall(text)}
    features = {key: x.item() if x.size == 1 else x for key, x in found.items()}
    for key in features.keys() & {"antennas", "streams", "sps"}:
        features[key] = checked_int(key, features[key], 1, limits.FRAME_BITS)
    return features | {key: found[key][0] for key in found.keys() & {"noise_correlation"}}


def with_features(text: str, features: dict[str, Any]) -> str:
    return text + "".join(f"|{key}={numbers_as_text(x)}" for key, x in features.items())


def numbers_as_text(values: object) -> str:
    """Numbers as text, with every digit. A semicolon follows each row of a matrix, as in MATLAB.

    The axes after the first make one row.
    """
    array = np.asarray(values)
    array = array.reshape(len(array), -1) if array.ndim > 2 else array
    rows = [",".join(str(x).strip("()") for x in row) for row in np.atleast_2d(array).tolist()]
    return ";".join(rows) + ";" * (array.ndim == 2 and len(rows) == 1)


def parse_numbers(key: str, items: Iterable[object]) -> tuple[complex, ...]:
    """Parse numbers, and lists of them with commas, into one list. Each is real if it can be."""
    words = [word for item in items for word in (_words(item) if isinstance(item, str) else [item])]
    # [()] takes the number out of a NumPy or JAX array without axes.
    parsed = [parse_number(x) if isinstance(x, str) else np.asarray(x)[()] for x in words]
    if not all(isinstance(x, numbers.Number) and not isinstance(x, bool) for x in parsed):
        raise InputError(f"{key} must be a list of numbers, not {words!r:.60}")
    return tuple(x if x.imag else x.real for x in map(complex, cast(list[complex], parsed)))


def parse_rows(key: str, value: object) -> tuple[tuple[complex, ...], ...]:
    """Parse a matrix: a list of rows, or a text with semicolons between them."""
    rows = value.strip("[] ;").split(";") if isinstance(value, str) else listed(key, value)
    parsed = tuple(parse_numbers(key, listed(key, row)) for row in rows)
    if len(set(map(len, parsed))) > 1:
        raise InputError(f"the rows of {key} must be equally long")
    return parsed


def parse_channel(text: str) -> ParsedSpec:
    """Parse a channel's text into its family and arguments, apart from antennas, sps and noise."""
    features, text = features_of(text), _FEATURE.sub("", text)
    if text.lower().startswith(MEASURED):
        if not (file := text[len(MEASURED) :].removesuffix(":unit")):
            raise InputError("write measured:FILE, or measured:FILE:unit")
        return ParsedSpec("measured", (file, text.endswith(":unit")))
    if text.startswith(NO_NOTATION):
        raise InputError(
            f"the channel {text[len(NO_NOTATION) :]!r:.60} is a model that is not stored: give it "
            "again, in channels"
        )
    for family, (pattern, usage) in _FAMILIES.items():
        if text.startswith(family):
            if not (match := re.fullmatch(f"{family}:{pattern}", text)):
                raise InputError(f"channel {text!r}: write {usage}")
            words = (_DECAY_DB if word == "exp" else word for word in match.groups() if word)
            return ParsedSpec(family, tuple(map(float, words)))
    if {*text} & {*",;"} or parse_number(_words(text)[0]) is not None or text in ("nan", "inf"):
        lists = [
            [_tap(word, text) for word in _words(each)] for each in text.strip("[] ;").split(";")
        ]
        if len(set(map(len, lists))) > 1:
            raise InputError(f"the rows in {text[:40]!r} must be equally long: fill in zeros")
        is_matrix, paths = ";" in text, (features.get("antennas", 1), features.get("streams"))
        if paths[1] and len(lists[0]) == paths[0] * paths[1]:
            by_path = np.reshape(lists, (len(lists), int(paths[0]), -1))
            return ParsedSpec("taps", (single_taps(by_path, limits.SPS, True, by_path.shape[2]),))
        return ParsedSpec(
            "taps", (single_taps(lists if is_matrix else lists[0], limits.SPS, is_matrix),)
        )
    one_of(
        "channel",
        text,
        [
            *PRESETS,
            "rayleigh:L",
            "jakes:L:D",
            "watterson:MS:HZ",
            "ftn:TAU:ROLLOFF",
            "measured:FILE",
            "TAP,TAP,…",
            "FILE",
        ],
    )
    return ParsedSpec("taps", (np.array(PRESETS[one_of("channel", text, PRESETS)]),))


def with_feedback_first(text: str) -> str:
    """Rewrite a recursive code such as 1,5/7 as rsc:7,5. Any other code's text stays as it is."""
    if not _FRACTIONS.fullmatch(text):
        return text
    systematic, *fractions = (word.split("/") for word in _words(text.strip("()")))
    feedbacks = {tuple(fraction[1:]) for fraction in fractions}
    if systematic != ["1"] or [*map(len, feedbacks)] != [1]:
        raise InputError(
            f"code {text!r}: a recursive code is 1 and then fractions with one denominator, as in "
            "1,5/7, which is rsc:7,5"
        )
    return f"rsc:{fractions[0][1]},{','.join(fraction[0] for fraction in fractions)}"


def parse_code(text: str) -> ParsedSpec:
    if text == "none":
        return ParsedSpec("none")
    if text.lower().startswith(STANDARDS):
        standard_sizes(text)  # refuses what no standard has
        return ParsedSpec("standard", (text,))
    if text.startswith("ldpc"):
        match = re.fullmatch(r"ldpc:(\d{1,9}),(\d{1,9}),(\d{1,9})(?:,(\d{1,10}))?", text)
        if not match:
            raise InputError(f"code {text!r}: write ldpc:LENGTH,COLUMN,ROW, as in ldpc:4096,3,6")
        return ParsedSpec("ldpc", tuple(int(group or 0) for group in match.groups()))
    if re.match(r"rsc:|\d", text):
        words = octal_words(text.removeprefix("rsc:"))
        return ParsedSpec("convolutional", (words, text.startswith("rsc:")))
    raise InputError(
        f"unknown code {text!r}: use 23,35 or rsc:23,33, ldpc:4096,3,6, 5g:512,1024, "
        "wifi:648,1/2, lte:1024, none or a file"
    )


def _words(text: str) -> list[str]:
    text = text.strip("[] ")
    return re.split(r"\s*,\s*" if "," in text else r"\s+", text)


def _tap(word: str, spec: str) -> complex:
    value = parse_number(word)
    if value is None:
        raise InputError(
            f"tap {word!r} in {spec[:40]!r} is not a finite number (NaN is not allowed): "
            "write taps like 0.8,-0.5,0.3+0.1j"
        )
    return value


def parse_levels(key: str, items: Iterable[object]) -> tuple[float, ...]:
    """Parse numbers, lists with commas and MATLAB ranges into sorted, distinct levels in dB."""
    values: list[object] = []
    for item in items:
        for word in _words(item) if isinstance(item, str) else [item]:
            values += _range(key, word) if isinstance(word, str) else [word]
    bound = limits.EBN0_DB
    return tuple(sorted({round(checked_float(key, v, -bound, bound), 9) + 0.0 for v in values}))


def _range(key: str, text: str) -> list[float]:
    words = text.split(":")
    parts = [part.real for part in map(parse_number, words) if part is not None and not part.imag]
    if len(parts) != len(words) or len(parts) > 3 or not all(map(math.isfinite, parts)):
        raise InputError(f"{key} {text!r}: give numbers, start:step:stop as in 3:0.5:7, or auto")
    if len(parts) == 1:
        return parts
    start, step, stop = parts if len(parts) == 3 else (parts[0], 1, parts[1])
    steps = (stop - start) / step + 1e-9 if step else -1
    python_order = len(parts) == 3 and stop != 0 and (step - start) / stop >= 1
    if steps < 1 and python_order:
        raise InputError(
            f"{key} {text!r} is in Python's order; ranges are start:step:stop, as in MATLAB: "
            f"write {words[0]}:{words[2]}:{words[1]}"
        )
    if not 0 <= steps < limits.GRID_POINTS:
        raise InputError(
            f"{key} {text!r} must hold 1 to {limits.GRID_POINTS} values: "
            "write start:step:stop, as in 3:0.5:7"
        )
    return [start + step * i for i in range(int(steps) + 1)]
