"""The checks of a sweep's settings. Each takes a key and a value, and returns the value tidied."""

import numbers
import os
import re
from collections.abc import Callable, Iterable
from typing import TypeAlias, cast

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, numeric, one_of, scalar, whole
from jaxeq.experiment.notation import (
    names_a_file,
    parse_channel,
    parse_code,
    parse_levels,
    parse_numbers,
)
from jaxeq.files.table import parse_number
from jaxeq.link.constellation import Constellation, modulation_name
from jaxeq.receiver.methods import receiver_name

AUTO = "auto"
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}

Check: TypeAlias = Callable[[str, object], object]


def listed(key: str, value: object) -> list[object]:
    is_list = isinstance(value, (list, tuple, range)) or getattr(value, "ndim", 0) > 0
    items = list(cast(Iterable[object], value)) if is_list else [value]
    if not items:
        raise InputError(f"{key} is an empty list: give at least one value")
    return items


def names(key: str, value: object) -> list[object]:
    """A list, in which a text may hold several names with commas between."""
    nested = (re.split(r"\s*,\s*", v) if isinstance(v, str) else [v] for v in listed(key, value))
    return [name for group in nested for name in group]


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


def ports(key: str, value: object) -> tuple[int, ...]:
    return tuple(whole(key, port, 1, 999) for port in numbers_of(key, value))


def code(key: str, value: object) -> object:
    if isinstance(value, str) and not names_a_file(value):
        parse_code(value)
    return value


def modulations(key: str, value: object) -> tuple[object, ...]:
    found = (n if isinstance(n, Constellation) else modulation_name(n) for n in names(key, value))
    return tuple(dict.fromkeys(found))


def receivers(key: str, value: object) -> tuple[object, ...]:
    """Names, and what looks like an Equalizer or a Receiver, whose classes would import JAX."""
    for item in (items := names(key, value)):
        if isinstance(item, (str, os.PathLike)) and os.fspath(item).endswith(".json"):
            raise InputError(f"{item} is a file, not a receiver's name: give it as params")
    found = (
        item if hasattr(item, "message") or hasattr(item, "loop_on") else receiver_name(item)
        for item in items
    )
    return tuple({item if isinstance(item, str) else id(item): item for item in found}.values())


def known_symbols(key: str, value: object) -> int | tuple[complex, ...]:
    """A count, or the symbols themselves, which a sweep file may write as "1+1j"."""
    if isinstance(value, numbers.Number):
        return whole(key, value, 0, limits.FRAME_BITS)
    given = [parse_number(item) if isinstance(item, str) else item for item in listed(key, value)]
    symbols = numeric(key, given)
    if isinstance(value, str) or symbols.ndim != 1 or not np.isfinite(symbols).all():
        raise InputError(f"{key} must be a count, or a list of symbols, not {value!r:.60}")
    return tuple(symbols.astype(complex).tolist())


def pilots(key: str, value: object) -> tuple[int, int | tuple[complex, ...]]:
    match = re.fullmatch(r"(\d{1,9}):(\d{1,9})", value) if isinstance(value, str) else None
    pair = [int(word) for word in match.groups()] if match else listed(key, value)
    if len(pair) != 2:
        raise InputError(f"{key} must be D:P, for P known symbols after every D, not {value!r:.60}")
    return whole(key, pair[0], 1, limits.FRAME_BITS), known_symbols(key, pair[1])


def choices(known: Iterable[str]) -> Check:
    return lambda key, value: tuple(dict.fromkeys(one_of(key, n, known) for n in names(key, value)))


def levels(key: str, value: object) -> tuple[float, ...] | str:
    items = listed(key, value)
    if any(isinstance(item, str) and item.strip().lower() == AUTO for item in items):
        if len(items) > 1:
            raise InputError(f"{key} is either auto or a list of levels, not both")
        return AUTO
    return parse_levels(key, items)


def duration(key: str, value: object) -> float:
    """In seconds."""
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
    return scalar(f"{key} in seconds", value, 1e-3, limits.SECONDS)


def dampings(key: str, value: object) -> tuple[object, ...]:
    def schedule(item: object) -> object:
        values = [scalar(key, step, 0, 1) for step in listed(key, item)]
        return values[0] if len(values) == 1 else tuple(values)

    return tuple(schedule(item) for item in listed(key, value))


def typed(*types: type, example: str) -> Check:
    def check(key: str, value: object) -> object:
        if not isinstance(value, types):
            raise InputError(f"{key} must be {example}, not {value!r:.60}")
        return value

    return check


def count(low: int, high: int) -> Check:
    return lambda key, value: whole(key, value, low, high)


def real(low: float, high: float) -> Check:
    return lambda key, value: scalar(key, value, low, high)


def choice(known: Iterable[str]) -> Check:
    return lambda key, value: one_of(key, value, known)


def several(check: Check) -> Check:
    return lambda key, value: tuple(check(key, item) for item in listed(key, value))


switch = typed(bool, np.bool_, example="true or false")
path = typed(str, os.PathLike, example="the path of a file (a Receiver goes in receivers)")
