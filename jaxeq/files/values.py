"""The checks of a sweep's settings. Each takes a key and a value, and returns the value tidied."""

import numbers
import os
import re

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_float, checked_int
from jaxeq.files.dialect import parse_number
from jaxeq.files.notation import (
    names_a_file,
    parse_channel,
    parse_code,
    parse_levels,
    parse_numbers,
    parse_rows,
    with_feedback_first,
)
from jaxeq.link.codes.names import termination_name
from jaxeq.link.constellation import Constellation, modulation_name
from jaxeq.link.interleavers import interleaver_name, is_interleaver_name
from jaxeq.setting import Check, count, listed, names, typed

AUTO = "auto"
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def each_channel(key: str, value: object) -> list[object]:
    items = listed(key, value)
    if all(isinstance(item, numbers.Number) or getattr(item, "ndim", 1) == 0 for item in items):
        return [items]  # one channel's taps
    if all(isinstance(i, str) and "," not in i and parse_number(i) is not None for i in items):
        return [",".join(map(str, items))]  # the same, typed with spaces
    return items


def channels(key: str, value: object) -> tuple[object, ...]:
    items = each_channel(key, value)
    for item in items:
        if isinstance(item, str) and not names_a_file(item):
            parse_channel(item)
    return tuple(items)


def numbers_of(key: str, value: object) -> tuple[complex, ...]:
    return parse_numbers(key, listed(key, value))


def correlation(key: str, value: object) -> object:
    """Check a correlation between antennas: a number, or a matrix as text or as a list of rows."""
    parsed = parse_rows(key, value)
    return parsed[0][0] if np.size(parsed) == 1 else parsed


def ports(key: str, value: object) -> tuple[int, ...]:
    return tuple(checked_int(key, port, 1, 999) for port in numbers_of(key, value))


def code(key: str, value: object) -> object:
    if isinstance(value, str) and not names_a_file(value):
        parse_code(value := with_feedback_first(value))
    if isinstance(value, (list, tuple)) and not all(str(word).isdecimal() for word in value):
        raise InputError(f"{key} must be a name, a file or generators, not {value!r:.60}")
    return value


def interleavers(key: str, value: object) -> tuple[object, ...]:
    """Check a list of interleavers: names, files, and permutations, which become arrays."""

    def one(item: object) -> object:
        if isinstance(item, str) and is_interleaver_name(item):
            return interleaver_name(item)
        if names_a_file(item):
            return item
        if isinstance(item, str) and not item.lstrip("[ ")[:1].isdecimal():
            return interleaver_name(item)  # which refuses it
        return checked_array(key, parse_numbers(key, [item]) if isinstance(item, str) else item)

    return tuple(map(one, each_channel(key, value)))


def modulations(key: str, value: object) -> tuple[object, ...]:
    found = (n if isinstance(n, Constellation) else modulation_name(n) for n in names(key, value))
    return tuple(dict.fromkeys(found))


def known_symbols(key: str, value: object) -> int | tuple:
    """Check known symbols: a count, or the symbols themselves, which a file may write as "1+1j".

    With several streams, they are a list of rows.
    """
    if isinstance(value, numbers.Number):
        return checked_int(key, value, 0, limits.FRAME_BITS)
    if all(isinstance(row, (list, tuple)) or getattr(row, "ndim", 0) for row in listed(key, value)):
        return parse_rows(key, value)
    given = [parse_number(item) if isinstance(item, str) else item for item in listed(key, value)]
    symbols = checked_array(key, given)
    if isinstance(value, str) or symbols.ndim != 1 or not np.isfinite(symbols).all():
        raise InputError(f"{key} must be a count, or a list of symbols, not {value!r:.60}")
    return tuple(symbols.astype(complex).tolist())


def pilots(key: str, value: object) -> tuple[int, int | tuple]:
    run, known = _pair(key, value, "D:P, for P known symbols after every D")
    return checked_int(key, run, 1, limits.FRAME_BITS), known_symbols(key, known)


def cyclic_prefix(key: str, value: object) -> tuple[int, int]:
    size, prefix = _pair(key, value, "N:P, for blocks of N symbols with a prefix of P")
    size = checked_int(key, size, 1, limits.FRAME_BITS)
    return size, checked_int(f"the prefix of a block of {size}", prefix, 0, size)


def _pair(key: str, value: object, form: str) -> list[object]:
    match = re.fullmatch(r"(\d{1,9}):(\d{1,9})", value) if isinstance(value, str) else None
    pair = listed(key, [*map(int, match.groups())] if match else value)
    if len(pair) != 2:
        raise InputError(f"{key} must be {form}, not {value!r:.60}")
    return pair


def precoder(key: str, value: object) -> tuple[int, ...]:
    return tuple(checked_int(key, x, -limits.POINTS, limits.POINTS) for x in numbers_of(key, value))


def levels(key: str, value: object) -> tuple[float, ...] | str:
    items = listed(key, value)
    if any(isinstance(item, str) and item.strip().lower() == AUTO for item in items):
        if len(items) > 1:
            raise InputError(f"{key} is either auto or a list of levels, not both")
        return AUTO
    return parse_levels(key, items)


def duration(key: str, value: object) -> float:
    """Check a time such as 10m or 8h, and return it in seconds."""
    if isinstance(value, str):
        text, part = value.lower().replace(" ", ""), r"(\d+\.?\d*|\.\d+)(s|sec|m|min|h|d)"
        if not re.fullmatch(f"(?:{part})+", text):
            raise InputError(
                f"{key} {value!r:.40}: give a time with its unit, as in 30s, 10m or 8h"
            )
        value = sum(
            float(number) * _SECONDS[unit[0]]
            for number, unit in re.findall(r"([\d.]+)([a-z]+)", text)
        )
    return checked_float(f"{key} in seconds", value, 1e-3, limits.SECONDS)


path = typed(str, os.PathLike, example="the path of a file (a Receiver goes in receivers)")

# The settings of a link that sweep files and waveform files share.
LINK_CHECKS: dict[str, Check] = {
    "code": code,
    "termination": lambda _, value: termination_name(value),
    "puncture": typed(str, example='text such as "101/110"'),
    "info_bits": count(1, limits.FRAME_BITS),
    "pilots": pilots,
    "seed": count(0, 2**32 - 1),
}
