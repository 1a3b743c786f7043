"""Opening a capture and what was sent, and settling the samples a symbol."""

import contextlib
import os
import re
from typing import NamedTuple

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, errors_about
from jaxeq.files.samples.capture import OpenedSignal, Signal, open_signal
from jaxeq.files.samples.recording import Recording
from jaxeq.link.constellation import Constellation
from jaxeq.signals.captures.front_end import FrontEnd
from jaxeq.signals.captures.mappings import mappings_of, named_points
from jaxeq.signals.captures.prbs import PRBS, Prbs
from jaxeq.signals.captures.sent import Pattern, SymbolMapping, pattern_in


class Inputs(NamedTuple):
    name: str
    front: FrontEnd
    patterns: list[Pattern]
    """The patterns that may have been sent, such as a PRBS and its reverse."""
    mappings: list[SymbolMapping]
    lines: dict[str, str]
    """What was read, for the user to check."""


def open_inputs(
    capture: Signal,
    sent: Signal,
    speed: tuple[float | None, float | None],
    modulation: str | Constellation | None,
    raw_format: str | None,
    stack: contextlib.ExitStack,
) -> Inputs:
    """Open the capture and what was sent. `speed` is (sps, baud), of which one may be given."""
    name, sent_name = _name(capture, "the capture"), _name(sent, "sent")
    is_iq = modulation is not None and named_points(modulation)[1].is_complex
    patterns: list[Pattern]
    if isinstance(sent, str) and re.fullmatch(r"(?i)prbs\W?\w*", sent) and not os.path.exists(sent):
        if (key := re.sub("[-_ ]", "", sent.lower())) not in PRBS:
            raise InputError(f"{sent} is not among {', '.join(PRBS)}: give its symbols in a file")
        prbs = Prbs(*PRBS[key])
        patterns, about = [prbs, prbs.reversed()], f"{prbs.period} bits"
    else:
        with errors_about(sent_name):
            opened = open_signal(sent, None, is_iq, stack)
            patterns = [listed := pattern_in(opened.recording)]
        is_iq |= opened.recording.is_complex
        about = _about(opened, f"values, {len(listed.distinct)} distinct")

    with errors_about(name):
        opened = open_signal(capture, raw_format, is_iq, stack)
        recording = opened.recording
        _check_samples(recording)
        ratio = _ratio(recording, *speed)
    with errors_about(sent_name):
        mappings = mappings_of(patterns[0], modulation, recording.is_complex)
    rate = f" at {recording.rate:.6g} a second" * bool(recording.rate)
    samples = f"{('real', 'complex')[recording.is_complex]} samples{rate}, {ratio:.7g} a symbol"
    lines = {"capture": f"{name}: {_about(opened, samples)}", "sent": f"{sent_name}: {about}"}
    return Inputs(name, FrontEnd(recording, ratio), patterns, mappings, lines)


def _name(given: Signal, otherwise: str) -> str:
    return os.fspath(given) if isinstance(given, (str, os.PathLike)) else otherwise


def _about(opened: OpenedSignal, what: str) -> str:
    return f"{opened.recording.length} {what}" + (opened.words and f" ({opened.words})")


def _check_samples(recording: Recording) -> None:
    """Read all samples once, so that a NaN or a constant signal is refused before any work."""
    first, varies = recording.read(0, 1), False
    for piece in recording.pieces():
        varies |= bool((piece != first).any())
    if not varies:
        raise InputError("all its samples are the same: check the channel that was saved")


def _ratio(recording: Recording, sps: float | None, baud: float | None) -> float:
    if baud is None:
        return checked_float("sps", 1 if sps is None else sps, 1, limits.CAPTURE_SPS)
    if sps is not None:
        raise InputError("give either sps or baud, not both")
    if not recording.rate:
        raise InputError(
            "baud needs the sample rate, and it has no time column, nor one setting such as fs or "
            "Sample Interval. Give sps, which is the sample rate over the baud"
        )
    ratio = recording.rate / checked_float("baud", baud, 1e-3, 1e15)
    if not 0.999 <= ratio <= 1.001 * limits.CAPTURE_SPS:
        raise InputError(
            f"{recording.rate:g} samples a second are {ratio:g} a symbol at {baud:g} baud, and "
            f"that must be from 1 to {limits.CAPTURE_SPS}: check baud and the time's unit"
        )
    return ratio
