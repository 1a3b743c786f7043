"""Opening a capture and what was sent, and settling the samples a symbol and the carrier."""

import contextlib
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, errors_about
from jaxeq.files.samples.capture import OpenedSignal, Signal, are_files, open_signal
from jaxeq.files.samples.recording import Recording, in_memory
from jaxeq.link.constellation import Constellation
from jaxeq.signals.captures.front_end import FrontEnd
from jaxeq.signals.captures.mappings import mappings_of, named_points
from jaxeq.signals.captures.prbs import PRBS, QUATERNARY, Prbs
from jaxeq.signals.captures.search import Candidates
from jaxeq.signals.captures.sent import Pattern, pattern_in
from jaxeq.signals.captures.waveform import LONGEST, held_symbols, shaped_symbols

_SMOOTH = 0.15  # the correlation of neighbouring values, from which they may be a waveform
_FEW_LEVELS = 16
_LOWEST_CARRIER = 0.5  # cycles a symbol, under which a real signal's band would fold over


class Sampling(NamedTuple):
    """What the user said about the samples."""

    sps: float | None = None
    baud: float | None = None
    carrier: float | None = None
    raw_format: str | None = None


class Inputs(NamedTuple):
    name: str
    front: FrontEnd
    sent: list[Candidates]
    """For each transmitter. There is none if the receiver must start blind."""
    lines: dict[str, str]
    """What was read, for the user to check."""


class _Sent(NamedTuple):
    name: str
    patterns: list[Pattern]
    modulation: str | Constellation | None
    is_complex: bool
    words: str


def open_inputs(
    capture: Signal | Sequence[Signal],
    sent: Signal | Sequence[Signal] | None,
    sampling: Sampling,
    modulation: str | Constellation | None,
    stack: contextlib.ExitStack,
) -> Inputs:
    name = _name(capture, "the capture")
    is_iq = modulation is not None and named_points(modulation)[1].is_complex
    if sent is None and modulation is None:
        raise InputError("give what was sent; or, to start blind, the modulation")
    sents = [_open_sent(each, modulation, is_iq, stack) for each in _each_of(sent, is_iq)]
    is_iq = (is_iq or any(each.is_complex for each in sents)) and sampling.carrier is None

    with errors_about(name):
        opened = open_signal(capture, sampling.raw_format, is_iq, stack, max(len(sents), 1))
        recording = opened.recording
        ratio = _ratio(recording, sampling.sps, sampling.baud)
        front = FrontEnd(recording, ratio, _mean(recording), _carrier(recording, ratio, sampling))
    rate = f" at {recording.rate:.6g} a second" * bool(recording.rate)
    samples = f"{('real', 'complex')[recording.is_complex]} samples{rate}, {ratio:.7g} a symbol"
    lines = {
        "capture": f"{name}: {_about(opened, samples + ', in two signals' * (front.signals > 1))}"
    }
    candidates = []
    for each, subject in zip(sents, ("sent", "and")):
        with errors_about(each.name):
            mappings = mappings_of(each.patterns[0], each.modulation, front.is_complex)
        candidates.append(Candidates(each.patterns, mappings))
        lines[subject] = f"{each.name}: {each.words}"
    return Inputs(name, front, candidates, lines)


def _each_of(sent: Signal | Sequence[Signal] | None, is_iq: bool) -> list[Signal]:
    """What each transmitter sent. Under a complex modulation, two real arrays are I and Q."""
    if sent is None:
        return []
    if (
        not isinstance(sent, (list, tuple))
        or not sent
        or (np.isscalar(sent[0]) and not are_files(sent[:1]))
    ):
        return [sent]  # type: ignore[list-item]
    has_files = any(are_files([each]) for each in sent)
    if not has_files and (len(sent) > 2 or (is_iq and not any(map(np.iscomplexobj, sent)))):
        return [sent]  # type: ignore[list-item]
    if len(sent) > 2:
        raise InputError(f"at most two signals are equalized together, not {len(sent)}")
    return list(sent)


def _open_sent(
    sent: Signal, modulation: str | Constellation | None, is_iq: bool, stack: contextlib.ExitStack
) -> _Sent:
    if isinstance(sent, str) and re.fullmatch(r"(?i)prbs\W?\w*", sent) and not os.path.exists(sent):
        return _prbs(sent, modulation)
    with errors_about(name := _name(sent, "sent")):
        opened = open_signal(sent, None, is_iq, stack)
        symbols = _symbols_in_waveform(opened.recording, modulation)
        pattern = pattern_in(opened.recording if symbols is None else in_memory(symbols))
    distinct = f"{len(pattern.distinct)} distinct"
    what = "values, " if symbols is None else f"samples of a waveform with {len(symbols)} symbols, "
    words = _about(opened, what + distinct)
    return _Sent(name, [pattern], modulation, opened.recording.is_complex, words)


def _prbs(name: str, modulation: str | Constellation | None) -> _Sent:
    if (key := re.sub("[-_ ]", "", name.lower())) not in (*PRBS, *QUATERNARY):
        known = ", ".join([*PRBS, *QUATERNARY])
        raise InputError(f"{name} is not among {known}: give its symbols in a file")
    if key in QUATERNARY:
        if modulation is not None and named_points(modulation)[0] != "4pam":
            raise InputError(f"{name} is a pattern of 4-PAM: leave the modulation out")
        modulation = "4pam"
    prbs = Prbs(*PRBS[key.removesuffix("q")])
    unit = "symbols" if key in QUATERNARY else "bits"
    return _Sent(name, [prbs, prbs.reversed()], modulation, False, f"{prbs.period} {unit}")


def _symbols_in_waveform(
    recording: Recording, modulation: str | Constellation | None
) -> np.ndarray | None:
    """The symbols, if what was sent is a generator's waveform; otherwise None."""
    if recording.length > LONGEST:
        return None
    start = next(recording.pieces())[:, 0]
    centred = start - start.mean()
    is_smooth = abs(np.vdot(centred[1:], centred[:-1])) >= _SMOOTH * np.vdot(centred, centred).real
    if not is_smooth and np.mean(start == 0) < 0.5:
        return None
    values = recording.read(0, recording.length)[:, 0]
    if (held := held_symbols(values)) is not None or not is_smooth:
        return held
    with contextlib.suppress(InputError):
        pattern = pattern_in(recording)
        mapping, *_ = mappings_of(pattern, modulation, complex_samples=True)
        if len(pattern.distinct) <= _FEW_LEVELS and mapping.frame is None:
            return None
    return shaped_symbols(values, modulation)


def _name(given: Signal | Sequence[Signal], otherwise: str) -> str:
    names = given if isinstance(given, (list, tuple)) else [given]
    return " and ".join(map(os.fspath, names)) if are_files(names) else otherwise  # type: ignore[arg-type]


def _about(opened: OpenedSignal, what: str) -> str:
    return f"{opened.recording.length} {what}" + (opened.words and f" ({opened.words})")


def _mean(recording: Recording) -> np.ndarray:
    """Each signal's mean, without spikes. All samples are read, so a NaN is refused at once."""
    first, varies, total = recording.read(0, 1), np.zeros(recording.channels, bool), 0
    for piece in recording.pieces():
        centre = np.median(piece[::16].real, 0)
        is_spike = abs(piece - centre) > 8 * np.quantile(abs(piece[::16] - centre), 0.99, 0)
        varies, total = (
            varies | (piece != first).any(0),
            total + np.where(is_spike, centre, piece).sum(0),
        )
    if not varies.all():
        raise InputError("all its samples are the same: check the channel that was saved")
    return np.asarray(total) / recording.length


def _carrier(recording: Recording, ratio: float, sampling: Sampling) -> float:
    """The carrier in cycles per symbol. It is given in hertz, if any rate in hertz is known."""
    if sampling.carrier is None:
        return 0.0
    baud = sampling.baud or recording.rate / ratio
    cycles = checked_float("carrier", sampling.carrier, -1e18, 1e18) / (baud or 1)
    low, high = -ratio / 2, ratio / 2
    if not recording.is_complex:
        low, high = _LOWEST_CARRIER, high - _LOWEST_CARRIER
    if low > high:
        raise InputError(f"real samples on a carrier need two or more a symbol, not {ratio:g}")
    if not low <= cycles <= high:
        unit = "Hz" if baud else "times the symbol rate (give the baud too, and it is in hertz)"
        raise InputError(
            f"at {ratio:g} samples a symbol, the carrier must be from {low * (baud or 1):g} to "
            f"{high * (baud or 1):g} {unit}, not {sampling.carrier:g}"
        )
    return cycles


def _ratio(recording: Recording, sps: float | None, baud: float | None) -> float:
    if baud is None:
        return checked_float("sps", 1 if sps is None else sps, 1, limits.CAPTURE_SPS)
    if sps is not None:
        if recording.rate:
            raise InputError("it tells its sample rate, so give either sps or baud, not both")
        checked_float("baud", baud, 1e-3, 1e15)
        return _ratio(recording, sps, None)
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
