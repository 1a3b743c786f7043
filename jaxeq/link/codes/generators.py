"""Generator polynomials: reading them from octal text, and noticing another tool's spelling."""

import functools
import re
from collections.abc import Iterable, Sequence

from jaxeq import limits
from jaxeq.checks import InputError, warn


def octal_words(generators: object) -> Sequence[str]:
    words = (
        re.split(r"\s*,\s*|\s+", generators.strip()) if isinstance(generators, str) else generators
    )
    if not isinstance(words, Sequence) or not all(isinstance(word, str) for word in words):
        raise InputError(
            'give the generators as octal text, such as "23,35": an integer could mean either base'
        )
    if not 1 <= len(words) <= limits.GENERATORS:
        raise InputError(f"a code has 1 to {limits.GENERATORS} generators, not {len(words)}")
    for word in words:
        if not re.fullmatch(r"0*[1-7][0-7]*", word):
            raise InputError(f"generator {word!r} is not a nonzero octal number: use digits 0 to 7")
    return words


def read_generators(generators: str | Sequence[str], recursive: bool) -> tuple[int, ...]:
    """The generators as integers, checked against the limits."""
    words = octal_words(generators)
    values = tuple(int(word, 8) for word in words)
    memory = max(values).bit_length() - 1
    other_reading = _other_reading(words, values)
    if 2**memory > limits.CODE_STATES:
        raise InputError(
            f"the code has 2^{memory} trellis states, over the limit of {limits.CODE_STATES}: "
            + (other_reading or f"use generators up to {2 * limits.CODE_STATES - 1:o}")
        )
    if recursive and values[0].bit_length() <= memory:
        raise InputError("the feedback comes first, and must be as long as any other generator")
    if other_reading:
        warn(other_reading)
    elif not recursive and functools.reduce(_common_factor, values).bit_count() > 1:
        warn(
            f"the code {_octal(values)} is catastrophic: its generators share a factor, so a few "
            "wrong coded bits can cause any number of errors. Check them, or make it recursive"
        )
    return values


def _other_reading(words: Sequence[str], values: tuple[int, ...]) -> str | None:
    """A warning if the generators look like another tool's notation, and otherwise None."""
    typed, memory = ",".join(words), max(values).bit_length() - 1
    if memory and set("".join(words)) <= set("01"):
        return (
            f"the generators {typed} are read as octal, which gives {2**memory} states; "
            f"if they are binary, write {_octal(int(word, 2) for word in words)}"
        )
    unused = min((value & -value).bit_length() - 1 for value in values)
    if unused:
        return (
            f"the generators {typed} give a memory of {memory}, but use only {memory - unused}; "
            "if they are left-justified, as in Lin and Costello, "
            f"write {_octal(value >> unused for value in values)}"
        )
    return None


def _common_factor(a: int, b: int) -> int:
    """The greatest common factor of two polynomials over GF(2), by Euclid's algorithm."""
    while b:
        while a.bit_length() >= b.bit_length():
            a ^= b << a.bit_length() - b.bit_length()
        a, b = b, a
    return a


def _octal(values: Iterable[int]) -> str:
    return ",".join(f"{value:o}" for value in values)
