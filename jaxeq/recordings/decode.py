"""Decoding every transmission in a recording."""

import contextlib
import logging
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxeq.checks import InputError, naming, scalar, warn
from jaxeq.files.pipe import STDIN, is_pipe, open_pipe
from jaxeq.files.samples import open_recording
from jaxeq.files.tape import Tape
from jaxeq.recordings.band import Band
from jaxeq.recordings.baseband import bands_of
from jaxeq.recordings.names import AUTO
from jaxeq.recordings.report import Report
from jaxeq.recordings.scan import Scan, Skipped, history_s
from jaxeq.recordings.selection import Selection, selected
from jaxeq.recordings.survey import Survey
from jaxeq.recordings.transmission import Transmission
from jaxeq.recordings.waveform import Family
from jaxeq.results.folder import locked
from jaxeq.runtime.progress import Progress
from jaxeq.runtime.signals import deferred_exit

_MOST_LISTED = 5
_SECOND_LOOK_S = 60  # of a file without the wanted waveform, that are searched for the others
_REAL_TIME_S = 10  # a pipe that has brought more at once is a file, and leaves no time to spare
_log = logging.getLogger("jaxeq")


class Request(NamedTuple):
    """What to decode, and how. The fields are the arguments of `decode_recording`."""

    path: Path
    waveform: str | os.PathLike[str]
    out: Path | None
    rate: float | None
    format: str | None
    carrier_hz: float | None
    framing: str | None
    combine: bool
    overwrite: bool
    progress: bool


def decode_recording(
    path: str | os.PathLike[str],
    waveform: str | os.PathLike[str] = AUTO,
    out: str | os.PathLike[str] | None = None,
    *,
    rate: float | None = None,
    format: str | None = None,
    carrier_hz: float | None = None,
    framing: str | None = None,
    combine: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Transmission]:
    """Find and decode every transmission in a file of samples.

    It finds the timing, the carrier, the sideband and the fading by itself, and takes out tones
    and static crashes.

    Args:
        path: WAV, FLAC, SigMF, .npy or raw samples, as audio or I/Q. A named pipe, or "-" for
            the standard input, is read to its end.
        waveform: "auto", "hfdl", "mil110a", one of their modes, or a TOML file that describes
            your own.
        out: a folder for payload.bin, report.json and report.png.
        rate: samples a second, for a file that does not store it.
        format: of raw samples: "u8", "s8", "s16", "f32" or "f64"; or for I/Q "cu8", "cs8",
            "cs16" or "cf32". By default it is the file's suffix, or else "cf32".
        carrier_hz: where the carrier is in this file, if not at the waveform's own or at 0.
        framing: the start, parity and stop bits to remove from each byte, such as "8N1".
        combine: take the file's channels as antennas that hear the same bursts.
        overwrite: replace a payload that is in `out`.
        progress: show a progress bar.

    Returns:
        The transmissions, in their order. Check `good` on each: those that failed are there too.

    Raises:
        InputError: if there is none. The message gives the likely cause.
    """
    found: list[Transmission] = []
    folder = None if out is None else Path(out)
    options = rate, format, carrier_hz, framing, combine, overwrite, progress
    decode_each(Request(Path(path), waveform, folder, *options), found.append)
    return found


def decode_each(request: Request, take: Callable[[Transmission], None]) -> None:
    """Give each transmission to `take` as soon as it has ended.

    Ctrl-C ends the recording where the decoder has come to, and is raised once that is written.
    """
    selection = selected(request.waveform)
    characters = selection.characters(request.framing)
    if request.carrier_hz is not None:
        request = request._replace(carrier_hz=scalar("carrier_hz", request.carrier_hz, -1e13, 1e13))
    name = "standard input" if str(request.path) == STDIN else request.path
    with contextlib.ExitStack() as stack:
        report = None
        if request.out is not None:
            stack.enter_context(locked(request.out))
            report = Report(request.out, Path(name).name, request.overwrite)
        stack.enter_context(naming(name))
        tape = _opened(request, selection, stack)
        bands = _bands(tape, selection.families, request)
        _log.info("%s: %s", name, _described(tape))

        count, skipped, seconds = 0, list[Skipped](), math.ceil(tape.duration)
        with deferred_exit(tape.end_soon), contextlib.ExitStack() as running:
            if report:
                running.callback(report.close)
            bar = Progress(seconds, "s", shown=request.progress and not tape.is_live)
            running.enter_context(bar)

            def show(time: float) -> None:
                bar.update(min(max(int(time), 0), seconds), f"{count} found")

            scan = Scan(tape, bands, selection.wanted, shows_first=bool(report), on_progress=show)
            if not tape.has_ended and tape.duration < _REAL_TIME_S:
                scan.warm_up()
            for item in scan:
                if isinstance(item, Skipped):
                    # A pipe's are said at once, and only a few are kept for the last word.
                    skipped = [*skipped[-_MOST_LISTED:], item] if tape.is_live else [*skipped, item]
                    for reason in _reasons([item], selection, False) if tape.is_live else ():
                        warn(reason)
                    continue
                transmission, count = item.transmission(characters), count + 1
                if report:
                    report.add(item, transmission)
                take(transmission)
            show(seconds)

        if not count:
            raise InputError(_last_word(tape, selection, request, skipped))
        for reason in () if tape.is_live else _reasons(skipped, selection, False):
            warn(reason)


def _opened(request: Request, selection: Selection, stack: contextlib.ExitStack) -> Tape:
    source = request.path, request.rate, request.format
    if is_pipe(request.path):
        return stack.enter_context(open_pipe(*source, history_s(selection.families)))
    return Tape(stack.enter_context(open_recording(*source)))


def _described(tape: Tape) -> str:
    recording, length = tape.recording, "live" if tape.is_live else f"{tape.duration:.1f} s"
    kind = "complex" if recording.is_complex else "mono"
    kind = kind if recording.channels == 1 else f"{recording.channels} channels"
    return f"{length} at {recording.rate:g} Hz, {kind}"


def _bands(tape: Tape, families: list[Family], request: Request) -> dict[Family, list[Band]]:
    """Of the families for which the file has room. If it has for none, that is an error."""
    bands, errors = {}, []
    for family in families:
        try:
            bands[family] = bands_of(tape, family, request.carrier_hz, request.combine)
        except InputError as error:
            errors.append(error)
    if not bands:
        raise errors[-1]
    return bands


def _reasons(skipped: list[Skipped], selection: Selection, is_last_word: bool) -> list[str]:
    """Why some preambles gave no payload, in a sentence for each reason."""

    def listed(items: list[Skipped]) -> str:
        named = ", ".join(f"{name} at {max(time, 0):.1f} s" for name, time in items[:_MOST_LISTED])
        return named + (f" and {more} more" if (more := len(items) - _MOST_LISTED) > 0 else "")

    wanted = {mode.name for mode in selection.wanted}
    decoded = {mode.name for family in selection.families for mode in family.modes}
    undecoded = {name for family in selection.families for name in family.undecoded}
    reasons = []
    if cut := [each for each in skipped if each.name in wanted]:
        reasons.append(
            f"no whole block follows the start of {listed(cut)}: the recording is cut off, the "
            "signal fades out, or it is in a mode that this waveform lacks"
        )
    if unasked := [each for each in skipped if each.name in decoded - wanted]:
        reasons.append(
            f"it holds {listed(unasked)}, which is not {selection.name}: give that waveform"
        )
    if unknown := [each for each in skipped if each.name in undecoded]:
        reasons.append(f"it holds {listed(unknown)}, which jaxeq does not decode")
    # Pilots alone are often the rest of something that has been named.
    if skipped and is_last_word and not reasons:
        reasons.append(
            f"it holds the pilots of {listed(skipped[:1])}, but no preamble, and no block's end "
            "that tells the mode: record for longer"
        )
    return reasons


def _last_word(tape: Tape, selection: Selection, request: Request, skipped: list[Skipped]) -> str:
    """Why there is no transmission, and what was assumed about the file."""
    reasons = _reasons(skipped, selection, True)
    since = tape.duration - history_s(selection.families) if tape.is_live else 0
    survey = Survey(tape, selection.families[0].air, since, tape.duration)
    message = "; and ".join(reasons) or _nothing_found(tape, selection, request, survey)
    names = {each.name for each in skipped}
    for family in selection.families:
        if names & {family.name, *family.undecoded, *(mode.name for mode in family.modes)}:
            message = survey.just_off(family.air, request.carrier_hz) or message
    doubts = [tape.recording.doubt]
    if request.combine and tape.recording.channels == 2:
        doubts.append("if its channels are I and Q, leave out --combine")
    return "; ".join([message, *filter(None, doubts)])


def _nothing_found(tape: Tape, selection: Selection, request: Request, survey: Survey) -> str:
    message = "found no transmission" + ("" if selection.name == AUTO else f" of {selection.name}")
    others = [family for family in selected(AUTO).families if family not in selection.families]
    if others and not tape.is_live:
        length = min(tape.length, int(_SECOND_LOOK_S * tape.recording.rate))
        start = Tape(tape.recording._replace(length=length))
        with contextlib.suppress(InputError):  # there is no room for them
            for item in Scan(start, _bands(start, others, request), []):
                assert isinstance(item, Skipped)
                fix = f"give --waveform {item.name.split('-')[0]}, or {AUTO}"
                return f"{message}, but it holds {item.name} at {max(item.time, 0):.1f} s: {fix}"
    return f"{message}: {survey.why_nothing(selection.families, request.carrier_hz)}"
