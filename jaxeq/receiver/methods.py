"""The receivers by name. Each is the same iteration, with a choice of parts."""

import re
from typing import NamedTuple

from jaxeq import limits
from jaxeq.checks import InputError, one_of, whole

CSI = ("known", "training", "turbo")
SMOOTHERS = ("time", "frequency")
EP_RULES = ("reflect", "abs", "keep", "refined")


class Method(NamedTuple):
    equalizer: str
    """A key of `outputs.EQUALIZERS`."""
    conversion: str
    """A key of `conversions.CONVERSIONS`."""
    is_reference: bool = False
    """A sweep leaves its settings alone."""
    algorithm: int = 1
    """Raise it whenever the counts change by more than rounding, defaults and decoders included.
    A results folder then keeps the new counts apart from the old."""


METHODS = {
    "bp-ga": Method("ga", "direct", algorithm=2),
    "bp-ep": Method("ga", "ep", algorithm=2),
    "bp-pga": Method("pga", "direct", algorithm=2),
    "bp-ep-pga": Method("pga", "ep", algorithm=2),
    "shortened": Method("shortened", "chain", algorithm=3),
    "map": Method("map", "direct", is_reference=True),
    "awgn": Method("none", "direct", is_reference=True),
    "ksep": Method("ga", "ksep", is_reference=True, algorithm=2),
    "ffe": Method("ffe", "direct", is_reference=True),
    "dfe": Method("dfe", "direct", is_reference=True),
}
# Added to the algorithm of a receiver that follows fading. Raise it when the estimator's counts do.
TRACKING_REVISIONS = 1
# And of one whose LDPC decoder keeps its messages. Raise it by 100 when that changes its counts.
RESUMING_REVISION = 100
# These take lengths. A user's equalizer may share their names, as it could before they came.
FILTERS = ("ffe", "dfe")
PAPER_RECEIVERS = ("bp-ga", "bp-ep", "bp-pga", "bp-ep-pga", "map", "awgn")


def without_lengths(name: object) -> tuple[object, dict[str, int]]:
    """The name in ffe:31 or dfe:16:8, and the lengths of its filters. Any other has none."""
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
        key: whole(f"the {key} filter of {name}", int(word), 1, most[key])
        for key, word in zip(most, words)
    }


def method_of(name: object) -> Method:
    """Refuses a name that is not built in."""
    return METHODS[one_of("receiver", without_lengths(name)[0], METHODS)]


def receiver_name(name: object) -> str:
    """`name`, if it is built in."""
    method_of(name)
    return str(name)


def is_built_in(receiver: object) -> bool:
    return isinstance(receiver, str) and without_lengths(receiver)[0] in METHODS


def is_reference(receiver: object) -> bool:
    return is_built_in(receiver) and method_of(receiver).is_reference
