"""The names of terminations and of standard codes, which flags are checked against without JAX."""

import re
from typing import NamedTuple

from jaxeq.checks import InputError, one_of

TERMINATIONS = ("zero", "tail-biting", "none")
_SPELLINGS = {"terminated": "zero", "truncated": "none", "unterminated": "none"}

STANDARDS = ("5g", "wifi", "lte")
_WIFI_LENGTHS, _WIFI_RATES = (648, 1296, 1944), ("1/2", "2/3", "3/4", "5/6")
_SET_BASES = (2, 3, 5, 7, 9, 11, 13, 15)  # of TS 38.212's lifting sizes, which double up to 384
_LARGEST_Z = 384
_FEWEST_BITS, _MOST_SENT, _HIGHEST_RATE = 12, 2**15, 0.95
_LTE_SIZES = (
    *range(40, 512, 8),
    *range(512, 1024, 16),
    *range(1024, 2048, 32),
    *range(2048, 6145, 64),
)
_HIGHEST_LTE_RATE = 0.93  # above which the standard lets a receiver give up


def termination_name(spelling: object) -> str:
    name = str(spelling).lower().replace("_", "-").replace("tailbiting", "tail-biting")
    return one_of("termination", _SPELLINGS.get(name, name), TERMINATIONS)


class Lifting(NamedTuple):
    """A standard's base graph, and the sizes with which it is lifted into a code."""

    graph: str
    """The base graph's heading in standard_shifts.txt."""
    set_index: int
    z: int
    k: int
    n: int
    unsent: int
    """The number of information bits at the front that are punctured."""


class TurboSizes(NamedTuple):
    k: int
    n: int | None
    """The bits after rate matching; None for the whole codeword, without it."""


def standard_sizes(name: object) -> Lifting | TurboSizes:
    """The sizes of the standard code of this name. What no standard has is refused."""
    text = name.lower() if isinstance(name, str) else ""
    if match := re.fullmatch(r"lte:(\d{1,9})(?:,(\d{1,9}))?", text):
        return _lte(int(match[1]), int(match[2]) if match[2] else None)
    if match := re.fullmatch(r"5g:(\d{1,9}),(\d{1,9})", text):
        return _new_radio(int(match[1]), int(match[2]))
    match = re.fullmatch(r"wifi:(\d{1,9}),((\d)/(\d))", text)
    if match and (n := int(match[1])) in _WIFI_LENGTHS and match[2] in _WIFI_RATES:
        return Lifting(f"wifi {n} {match[2]}", 0, n // 24, n * int(match[3]) // int(match[4]), n, 0)
    raise InputError(
        f"code {name!r}: write 5g:K,N, as in 5g:512,1024; lte:K or lte:K,N; or wifi:N,RATE, where "
        f"N is 648, 1296 or 1944, and RATE one of {', '.join(_WIFI_RATES)}"
    )


def _lte(k: int, n: int | None) -> TurboSizes:
    if k not in _LTE_SIZES:
        near = sorted(sorted(_LTE_SIZES, key=lambda size: abs(size - k))[:2])
        raise InputError(
            f"LTE has no code block of {k} bits: the nearest sizes are {near[0]} and {near[1]}"
        )
    if n is not None and not k / _HIGHEST_LTE_RATE <= n <= _MOST_SENT:
        raise InputError(
            f"lte:{k},{n} must have a rate of at most {_HIGHEST_LTE_RATE}, and at most "
            f"{_MOST_SENT} bits in all: write lte:K,N"
        )
    return TurboSizes(k, n)


def _new_radio(k: int, n: int) -> Lifting:
    """The lifting of one 5G code block, by sections 7.2.2 and 5.2.2 of TS 38.212."""
    if not (k >= _FEWEST_BITS and k / _HIGHEST_RATE <= n <= _MOST_SENT):
        raise InputError(
            f"5g:{k},{n} must have at least {_FEWEST_BITS} information bits, a rate of at most "
            f"{_HIGHEST_RATE}, and at most {_MOST_SENT} bits in all: write 5g:K,N"
        )
    is_second = k <= 292 or (k <= 3824 and 100 * k <= 67 * n) or 4 * k <= n
    columns = 22
    if is_second:
        columns = 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
    if k > columns * _LARGEST_Z:
        raise InputError(
            f"at this rate a 5G code block holds {columns * _LARGEST_Z} bits, and the standard "
            f"would split {k} into several: give the size of one"
        )
    sizes = ((base << i, index) for index, base in enumerate(_SET_BASES) for i in range(8))
    z, index = min(size for size in sizes if size[0] * columns >= k)
    return Lifting(f"5g base graph {1 + is_second}", index, z, k, n, 2 * z)
