"""Decoding every transmission in a recording."""

import contextlib
import logging
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxeq.checks import InputError, checked_float, errors_about, warn
from jaxeq.files.output.folder import output_folder
from jaxeq.files.samples.formats import open_recording
from jaxeq.files.samples.pipe import STDIN, is_pipe, open_pipe
from jaxeq.files.samples.sample_stream import SampleStream
from jaxeq.runtime.devices import cpu_if_small
from jaxeq.runtime.progress import Progress
from jaxeq.runtime.signals import deferred_exit
from jaxeq.signals.recordings.decoding.scan import Scan, Skipped, history_s
from jaxeq.signals.recordings.decoding.spectrum_survey import SpectrumSurvey
from jaxeq.signals.recordings.report import Report
from jaxeq.signals.recordings.synchronization.band import Band
from jaxeq.signals.recordings.synchronization.baseband import bands_of
from jaxeq.signals.recordings.transmission import Transmission
from jaxeq.signals.recordings.waveforms.names import AUTO
from jaxeq.signals.recordings.waveforms.selection import Selection, select_waveforms
from jaxeq.signals.recordings.waveforms.waveform import WaveformFamily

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


@cpu_if_small()
def decode_each(
    request: Request,
    take: Callable[[Transmission], None],
    on_written: Callable[[], None] = lambda: None,
) -> None:
    """Give each transmission to `take` as soon as it has ended, and say when a report is written.

    Ctrl-C ends the recording where the decoder has come to, and is raised once that is written.
    """
    selection = select_waveforms(request.waveform)
    characters = selection.characters(request.framing)
    if request.carrier_hz is not None:
        request = request._replace(
            carrier_hz=checked_float("carrier_hz", request.carrier_hz, -1e13, 1e13)
        )
    name = "standard input" if str(request.path) == STDIN else request.path
    with contextlib.ExitStack() as stack:
        report = None
        if request.out is not None:
            output = output_folder(request.out, "decode", may_replace=request.overwrite)
            report = Report(stack.enter_context(output), Path(name).name, is_pipe(request.path))
        stack.enter_context(errors_about(name))
        stream = _opened(request, selection, stack)
        bands = _bands(stream, selection.families, request)
        _log.info("%s: %s", name, _described(stream))

        count, skipped, seconds = 0, list[Skipped](), math.ceil(stream.duration)
        with deferred_exit(stream.request_end), contextlib.ExitStack() as running:
            bar = Progress(seconds, "s", shown=request.progress and not stream.is_live)
            running.enter_context(bar)

            def show(time: float) -> None:
                bar.update(min(max(int(time), 0), seconds), f"{count} found")

            scan = Scan(stream, bands, selection.wanted, shows_first=bool(report), on_progress=show)
            if not stream.has_ended and stream.duration < _REAL_TIME_S:
                scan.warm_up()
            for item in scan:
                if isinstance(item, Skipped):
                    # A pipe's are said at once, and only a few are kept for the last word.
                    skipped = (
                        [*skipped[-_MOST_LISTED:], item] if stream.is_live else [*skipped, item]
                    )
                    for reason in _reasons([item], selection, False) if stream.is_live else ():
                        warn(reason)
                    continue
                transmission, count = item.transmission(characters), count + 1
                if report:
                    report.add(item, transmission)
                take(transmission)
            show(seconds)
            if report and count:
                report.close(stream.was_ended_early)
                on_written()

        if not count:
            raise InputError(_why_no_transmission(stream, selection, request, skipped))
        for reason in () if stream.is_live else _reasons(skipped, selection, False):
            warn(reason)


def _opened(request: Request, selection: Selection, stack: contextlib.ExitStack) -> SampleStream:
    source = request.path, request.rate, request.format
    if is_pipe(request.path):
        return stack.enter_context(open_pipe(*source, history_s(selection.families)))
    return SampleStream(stack.enter_context(open_recording(*source)))


def _described(stream: SampleStream) -> str:
    recording, length = stream.recording, "live" if stream.is_live else f"{stream.duration:.1f} s"
    kind = "complex" if recording.is_complex else "mono"
    kind = kind if recording.channels == 1 else f"{recording.channels} channels"
    return f"{length} at {recording.rate:g} Hz, {kind}"


def _bands(
    stream: SampleStream, families: list[WaveformFamily], request: Request
) -> dict[WaveformFamily, list[Band]]:
    """The bands to search, for each family that fits in the file. If none fits, it is refused."""
    bands, errors = {}, []
    for family in families:
        try:
            bands[family] = bands_of(stream, family, request.carrier_hz, request.combine)
        except InputError as error:
            errors.append(error)
    if not bands:
        raise errors[-1]
    return bands


def _reasons(skipped: list[Skipped], selection: Selection, is_final: bool) -> list[str]:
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
    if skipped and is_final and not reasons:
        reasons.append(
            f"it holds the pilots of {listed(skipped[:1])}, but no preamble, and no block's end "
            "that tells the mode: record for longer"
        )
    return reasons


def _why_no_transmission(
    stream: SampleStream, selection: Selection, request: Request, skipped: list[Skipped]
) -> str:
    """Why there is no transmission, and what was assumed about the file."""
    reasons = _reasons(skipped, selection, True)
    since = stream.duration - history_s(selection.families) if stream.is_live else 0
    survey = SpectrumSurvey(stream, selection.families[0].air, since, stream.duration)
    message = "; and ".join(reasons) or _nothing_found(stream, selection, request, survey)
    names = {each.name for each in skipped}
    for family in selection.families:
        if names & {family.name, *family.undecoded, *(mode.name for mode in family.modes)}:
            message = survey.just_off(family.air, request.carrier_hz) or message
    hints = [stream.recording.format_hint]
    if request.combine and stream.recording.channels == 2:
        hints.append("if its channels are I and Q, leave out --combine")
    return "; ".join([message, *filter(None, hints)])


def _nothing_found(
    stream: SampleStream, selection: Selection, request: Request, survey: SpectrumSurvey
) -> str:
    message = "found no transmission" + ("" if selection.name == AUTO else f" of {selection.name}")
    others = [
        family for family in select_waveforms(AUTO).families if family not in selection.families
    ]
    if others and not stream.is_live:
        length = min(stream.length, int(_SECOND_LOOK_S * stream.recording.rate))
        start = SampleStream(stream.recording._replace(length=length))
        with contextlib.suppress(InputError):  # there is no room for them
            for item in Scan(start, _bands(start, others, request), []):
                assert isinstance(item, Skipped)
                fix = f"give --waveform {item.name.split('-')[0]}, or {AUTO}"
                return f"{message}, but it holds {item.name} at {max(item.time, 0):.1f} s: {fix}"
    return f"{message}: {survey.why_nothing(selection.families, request.carrier_hz)}"
