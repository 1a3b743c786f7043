"""From the inputs to trained receivers: with the sent symbols, or blind."""

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.link.constellation import Constellation, points_of
from jaxeq.signals.captures.alignment import Alignment, find_alignment, find_beside
from jaxeq.signals.captures.front_end import FrontEnd
from jaxeq.signals.captures.inputs import Inputs
from jaxeq.signals.captures.mappings import decisions_on
from jaxeq.signals.captures.paired_prbs import as_two_streams
from jaxeq.signals.captures.prediction import trained_blind
from jaxeq.signals.captures.receivers import CaptureReceivers
from jaxeq.signals.captures.search import Candidates
from jaxeq.signals.captures.sent import ListedPattern, SentSymbols
from jaxeq.signals.captures.streams import Streams
from jaxeq.signals.captures.training import train_on

FEWEST = 200  # symbols that are worth counting


def trained_receivers(
    inputs: Inputs,
    modulation: str | Constellation | None,
    train: int,
    size: int | None,
    with_map: bool,
) -> tuple[CaptureReceivers, Alignment | None]:
    """The receivers, and where the sent symbols were found; None for a blind start."""
    front = inputs.front
    _check_length(front, 0, train)
    if not inputs.sent:
        assert modulation is not None
        return trained_blind(front, decisions_on(modulation, front.is_complex), train, size), None
    start = aligned(front, inputs.sent[0], train)
    if len(inputs.sent) == 1:  # otherwise the PRBS at another delay is the second transmitter's
        start = as_two_streams(start, inputs.sent[0])
    sent = [start.sent, *(_second(start, each) for each in inputs.sent[1:])]
    steady = start.front.steady(start.time, train, start.carrier)
    trained = train_on(start.front, Streams(tuple(sent), front.signals), steady)
    return CaptureReceivers(trained, size, with_map), start


def aligned(front: FrontEnd, sent: Candidates, train: int) -> Alignment:
    if start := find_alignment(front, sent, train):
        _check_length(front, start.time, train)
        return start
    hint, pattern = "", sent.patterns[0]
    each = front.recording.length / pattern.period
    if isinstance(pattern, ListedPattern) and each > 1.5 * front.ratio:
        hint = f" (it has {each:.4g} samples for each value that was sent)"
    raise InputError(
        "the sent symbols do not fit it at any delay: check that they belong to this capture, and "
        f"that {front.ratio:g} samples a symbol (sps, or the sample rate over baud) is right{hint}"
        + (front.recording.format_hint and f"; {front.recording.format_hint}")
    )


def _second(start: Alignment, sent: Candidates) -> SentSymbols:
    """The second transmitter's symbols. If they are decided too, both need the same points."""
    if not (found := find_beside(start, sent)):
        raise InputError(
            "the first sent symbols fit it, but the second at no delay: check that they belong to "
            "this capture, and have the same clock. An aggressor under −20 dB may be too weak"
        )
    own, other = (points_of(each.mapping.constellation) for each in (start.sent, found))
    if start.front.signals == 1 or (
        own.shape == other.shape and np.allclose(own, other, atol=0.02)
    ):
        return found
    raise InputError(
        f"its two signals must have the same modulation and labels, but the first has "
        f"{start.sent.mapping.modulation} from {start.sent.mapping.words}, and the second "
        f"{found.mapping.modulation} from {found.mapping.words}. Equalize one column at a time: "
        "give its own symbols first, and those of the other column second, as an aggressor"
    )


def _check_length(front: FrontEnd, time: float, train: int) -> None:
    if (symbols := front.symbols_from(time)) < train + 2 * FEWEST:
        least = limits.TRAINING_SYMBOLS[0]
        fix = f"train on {max(symbols // 2, least)}" if symbols > 2 * least else "check sps"
        raise InputError(
            f"it is too short: it holds {symbols} of the symbols, at {front.ratio:g} samples "
            f"each, and training takes {train} and counting {2 * FEWEST} more. Capture more, "
            f"or {fix}"
        )
