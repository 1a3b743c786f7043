"""Opening a capture and what was sent, and settling the samples a symbol."""

import contextlib
import os
import re
from typing import NamedTuple

from jaxeq import limits
from jaxeq.captures.front_end import FrontEnd
from jaxeq.captures.mappings import mappings_of, named_points
from jaxeq.captures.prbs import PRBS, Prbs
from jaxeq.captures.sent import Mapping, Pattern, listed_pattern
from jaxeq.checks import InputError, naming, scalar
from jaxeq.files.capture import Opened, Signal, open_signal
from jaxeq.files.recording import Recording
from jaxeq.link.constellation import Constellation


class Inputs(NamedTuple):
    name: str
    front: FrontEnd
    patterns: list[Pattern]
    """What was sent is one of them."""
    mappings: list[Mapping]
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
    """`speed` is the samples a symbol and the symbols a second, of which one may be given."""
    name, sent_name = _name(capture, "the capture"), _name(sent, "sent")
    is_iq = modulation is not None and named_points(modulation)[1].is_complex
    patterns: list[Pattern]
    if isinstance(sent, str) and re.fullmatch(r"(?i)prbs\W?\w*", sent) and not os.path.exists(sent):
        if (key := re.sub("[-_ ]", "", sent.lower())) not in PRBS:
            raise InputError(f"{sent} is not among {', '.join(PRBS)}: give its symbols in a file")
        prbs = Prbs(*PRBS[key])
        patterns, about = [prbs, prbs.reversed()], f"{prbs.period} bits"
    else:
        with naming(sent_name):
            opened = open_signal(sent, None, is_iq, stack)
            patterns = [listed := listed_pattern(opened.recording)]
        is_iq |= opened.recording.is_complex
        about = _about(opened, f"values, {len(listed.distinct)} distinct")

    with naming(name):
        opened = open_signal(capture, raw_format, is_iq, stack)
        recording = opened.recording
        _check_samples(recording)
        ratio = _ratio(recording, *speed)
    with naming(sent_name):
        mappings = mappings_of(patterns[0], modulation, recording.is_complex)
    rate = f" at {recording.rate:.6g} a second" * bool(recording.rate)
    samples = f"{('real', 'complex')[recording.is_complex]} samples{rate}, {ratio:.7g} a symbol"
    lines = {"capture": f"{name}: {_about(opened, samples)}", "sent": f"{sent_name}: {about}"}
    return Inputs(name, FrontEnd(recording, ratio), patterns, mappings, lines)


def _name(given: Signal, otherwise: str) -> str:
    return os.fspath(given) if isinstance(given, (str, os.PathLike)) else otherwise


def _about(opened: Opened, what: str) -> str:
    return f"{opened.recording.length} {what}" + (opened.words and f" ({opened.words})")


def _check_samples(recording: Recording) -> None:
    """Reads all once, so that a NaN is refused before any work."""
    first, varies = recording.read(0, 1), False
    for piece in recording.pieces():
        varies |= bool((piece != first).any())
    if not varies:
        raise InputError("all its samples are the same: check the channel that was saved")


def _ratio(recording: Recording, sps: float | None, baud: float | None) -> float:
    if baud is None:
        return scalar("sps", 1 if sps is None else sps, 1, limits.CAPTURE_SPS)
    if sps is not None:
        raise InputError("give either sps or baud, not both")
    if not recording.rate:
        raise InputError(
            "baud needs a time column, or the rate in a WAV or SigMF header, and it has "
            "no time column. Give sps, which is the sample rate over the baud"
        )
    ratio = recording.rate / scalar("baud", baud, 1e-3, 1e15)
    if not 0.999 <= ratio < limits.CAPTURE_SPS:
        raise InputError(
            f"{recording.rate:g} samples a second are {ratio:g} a symbol at {baud:g} baud, and "
            f"that must be from 1 to {limits.CAPTURE_SPS}: check baud and the time's unit"
        )
    return ratio
