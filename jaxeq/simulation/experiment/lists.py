"""Lists of values for the settings of which one experiment has only one.

An experiment with such lists stands for one of each combination, which all run together.
"""

import numbers
import re
from collections.abc import Callable
from typing import Any

from jaxeq.setting import Check, listed


class Several(tuple):
    """The values of a setting that has a list of them, as opposed to one value that is a list."""


def _any(items: list[object]) -> bool:
    return True


def _is_sequence(item: object) -> bool:
    return isinstance(item, (list, tuple)) or getattr(item, "ndim", 0) > 0


def _are_codes(items: list[object]) -> bool:
    """Octal words alone are the generators of one code."""
    return not all(isinstance(x, (str, numbers.Number)) and str(x).isdecimal() for x in items)


def _are_counts(items: list[object]) -> bool:
    """Distinct whole numbers from 0, one of them large, are no preamble's own symbols."""
    counts = [x for x in items if isinstance(x, numbers.Integral) and int(x) >= 0]
    return len(set(counts)) == len(items) > 1 and max(map(int, counts)) >= 15


def _are_lists(items: list[object]) -> bool:
    """Whether each item is a whole value that has several parts, or stands for none."""
    return all(
        x is None or _is_sequence(x) or (isinstance(x, str) and re.search(r"[,:]|^none$", x))
        for x in items
    )


def _are_correlations(items: list[object]) -> bool:
    """Rows of numbers are one matrix."""
    return not all(_is_sequence(x) and not any(map(_is_sequence, listed("", x))) for x in items)


# Each tells whether a list's items are several values of the setting.
LISTABLE: dict[str, Callable[[list[object]], bool]] = {
    "code": _are_codes,
    "preamble": _are_counts,
    **dict.fromkeys(("pilots", "cyclic_prefix", "precoder", "noise_correlation"), _are_lists),
    **dict.fromkeys(("receive_correlation", "transmit_correlation"), _are_correlations),
    **dict.fromkeys(("termination", "puncture", "info_bits", "csi_error", "sps", "baud"), _any),
    **dict.fromkeys(("seed", "normalize", "early_stop", "exact_sums", "decoder_iterations"), _any),
    **dict.fromkeys(("iterations", "inner_iterations", "ep_rule", "clip", "csi_taps"), _any),
}
# These take ABSENT, which unlike None leaves no room for a saved receiver's own value.
MAY_BE_ABSENT = ("pilots", "cyclic_prefix", "precoder", "noise_correlation", "puncture")
ABSENT = "none"


def checked_or_several(key: str, value: object, check: Check) -> Any:
    """A setting's checked value; or `Several`, if it has a list of different ones."""

    def checked(item: object) -> Any:
        if key in MAY_BE_ABSENT and (item is None or (isinstance(item, str) and item == ABSENT)):
            return ABSENT
        return None if item is None else check(key, item)

    is_list = key in LISTABLE and (_is_sequence(value) or isinstance(value, range))
    if not (isinstance(value, Several) or (is_list and LISTABLE[key](listed(key, value)))):
        return checked(value)
    found = [*map(checked, listed(key, value))]
    is_plain = str, numbers.Number, tuple
    distinct = {x if isinstance(x, is_plain) else id(x): x for x in found}
    return Several(distinct.values()) if len(distinct) > 1 else found[0]
