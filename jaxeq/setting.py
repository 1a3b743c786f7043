"""What the declaration of a setting holds, and checks that suit many settings.

A check takes the setting's name and a value. It returns the value tidied, or raises `InputError`.
"""

import enum
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from jaxeq.checks import InputError, checked_float, checked_int, one_of

Check: TypeAlias = Callable[[str, Any], Any]
LINK, RECEIVER, STOP = "link", "receiver", "when to stop"  # the groups in a command's help


class Flag(enum.Enum):
    """The form of the values that follow a setting's flag on the command line."""

    TEXT = enum.auto()
    TEXTS = enum.auto()
    NUMBER = enum.auto()
    NUMBERS = enum.auto()  # with spaces or commas between
    LISTS = enum.auto()  # of numbers: commas within a list, and spaces between lists
    SWITCH = enum.auto()  # nothing, and there is a --no- form


class IdentityRole(enum.Enum):
    """A setting's part in what makes two runs the same experiment."""

    NONE = enum.auto()  # it may change between the runs in a folder
    VALUE = enum.auto()
    CONTENT = enum.auto()  # what it stands for, such as a file's taps: see `Grid.identity`
    UNLESS_USUAL = enum.auto()  # for one added since the first release, whose folders must match


class Setting(NamedTuple):
    group: str
    check: Check
    flag: Flag
    metavar: str | None
    help: str
    default: object = None
    usual: object = None
    """What None stands for, unless a params.json says otherwise."""
    role: IdentityRole = IdentityRole.VALUE
    excludes: tuple[str, ...] = ()
    """The settings that cannot be given with this one. It cancels them when it overrides a file."""

    def described(self, default: object = None) -> str:
        """The setting's help with its default, which a command may replace by its own."""
        if default is None and "(default" not in self.help:
            default = self.default if self.usual is None else self.usual
        default = ("off", "on")[default] if isinstance(default, bool) else default
        return self.help if default is None else f"{self.help} (default {default})"


def listed(key: str, value: object) -> list[object]:
    is_list = isinstance(value, (list, tuple, range)) or getattr(value, "ndim", 0) > 0
    items = list(cast(Iterable[object], value)) if is_list else [value]
    if not items:
        raise InputError(f"{key} is an empty list: give at least one value")
    return items


def names(key: str, value: object) -> list[object]:
    """A value as a list of names. A text may hold several, with commas between."""
    nested = (re.split(r"\s*,\s*", v) if isinstance(v, str) else [v] for v in listed(key, value))
    return [name for group in nested for name in group]


def choices(known: Iterable[str]) -> Check:
    return lambda key, value: tuple(dict.fromkeys(one_of(key, n, known) for n in names(key, value)))


def typed(*types: type, example: str) -> Check:
    def check(key: str, value: object) -> object:
        if not isinstance(value, types):
            raise InputError(f"{key} must be {example}, not {value!r:.60}")
        return value

    return check


def count(low: int, high: int) -> Check:
    return lambda key, value: checked_int(key, value, low, high)


def real(low: float, high: float, *, is_open: bool = False) -> Check:
    return lambda key, value: checked_float(key, value, low, high, is_open=is_open)


def choice(known: Iterable[str]) -> Check:
    return lambda key, value: one_of(key, value, known)


def several(check: Check) -> Check:
    return lambda key, value: tuple(check(key, item) for item in listed(key, value))


switch = typed(bool, np.bool_, example="true or false")
