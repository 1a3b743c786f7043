"""The receivers by name. Each is the same iteration, with a choice of parts."""

import re
from typing import NamedTuple

from jaxeq import limits
from jaxeq.checks import InputError, checked_int, one_of


class Method(NamedTuple):
    equalizer: str
    """A key of `EQUALIZERS` in parts.py."""
    conversion: str
    """A key of `CONVERSIONS` in parts.py."""
    is_reference: bool = False
    """Whether it is a baseline, whose settings a sweep leaves alone."""
    algorithm: int = 1
    """Its version. Raise it whenever the counts change by more than rounding, defaults and
    decoders included. A results folder then keeps the new counts apart from the old."""


METHODS = {
    "bp-ga": Method("ga", "direct", algorithm=2),
    "bp-ep": Method("ga", "ep", algorithm=2),
    "bp-pga": Method("pga", "direct", algorithm=2),
    "bp-ep-pga": Method("pga", "ep", algorithm=2),
    "shortened": Method("shortened", "chain", algorithm=3),
    "map": Method("map", "direct", is_reference=True),
    "awgn": Method("none", "direct", is_reference=True),
    "ksep": Method("ga", "published ksep", is_reference=True, algorithm=2),
    "ffe": Method("ffe", "direct", is_reference=True),
    "dfe": Method("dfe", "direct", is_reference=True),
}
# Added to the algorithm of a receiver that follows fading. Raise it when the estimator's counts do.
TRACKING_REVISIONS = 1
# And of one that whitens known coloured noise with one filter for all samples.
WHITENING_REVISIONS = 1
# The conversions that a user's equalizer may name, each with the receiver that shares its parts.
USERS_CONVERSIONS = {"direct": "bp-ga", "ep": "bp-ep", "ksep": "ksep"}
# These take lengths. A user's equalizer may share their names, as it could before they came.
FILTERS = ("ffe", "dfe")
PAPER_RECEIVERS = ("bp-ga", "bp-ep", "bp-pga", "bp-ep-pga", "map", "awgn")


def without_lengths(name: object) -> tuple[object, dict[str, int]]:
    """Split a name such as ffe:31 or dfe:16:8 into the receiver's name and its filters' lengths."""
    if not isinstance(name, str) or ":" not in name or name.split(":")[0] not in FILTERS:
        return name, {}
    if not re.fullmatch(r"(ffe|dfe:\d{1,9}):\d{1,9}", name):
        raise InputError(
            f"receiver {name!r}: write ffe:FORWARD or dfe:FORWARD:FEEDBACK, with the symbols that "
            "each filter spans, as in ffe:31 or dfe:16:8"
        )
    family, *words = name.split(":")
    most = {"forward": limits.FORWARD_SYMBOLS, "feedback": limits.FEEDBACK_SYMBOLS}
    return family, {
        key: checked_int(f"the {key} filter of {name}", int(word), 1, most[key])
        for key, word in zip(most, words)
    }


def method_of(name: object) -> Method:
    """The parts of the built-in receiver of this name. Any other name is refused."""
    return METHODS[one_of("receiver", without_lengths(name)[0], METHODS)]


def receiver_name(name: object) -> str:
    """Return `name` if it is that of a built-in receiver, and refuse it otherwise."""
    method_of(name)
    return str(name)


def is_built_in(receiver: object) -> bool:
    return isinstance(receiver, str) and without_lengths(receiver)[0] in METHODS


def is_reference(receiver: object) -> bool:
    return is_built_in(receiver) and method_of(receiver).is_reference
