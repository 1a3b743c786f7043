"""Decoding every transmission in a recording."""

import contextlib
import logging
import math
import os
from pathlib import Path
from typing import NamedTuple

from jaxeq.checks import InputError, naming, scalar, warn
from jaxeq.files.samples import open_recording
from jaxeq.recordings.baseband import Baseband, readings
from jaxeq.recordings.burst import Transmission, View, receive_burst
from jaxeq.recordings.description import waveforms_of
from jaxeq.recordings.report import check_free, write_report
from jaxeq.recordings.search import Hit, find_sync, identify
from jaxeq.recordings.waveform import Waveform
from jaxeq.results.folder import locked
from jaxeq.runtime.progress import Progress

_MOST_LISTED = 5
_log = logging.getLogger("jaxeq")


def decode_recording(
    path: str | os.PathLike[str],
    waveform: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    rate: float | None = None,
    format: str | None = None,
    carrier_hz: float | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> list[Transmission]:
    """The transmissions in a file of samples, in their order. It is an error if there is none.

    Args:
        waveform: "mil110a", one of its modes, or a TOML file that describes your own.
        out: a folder for payload.bin, report.json and report.png.
        rate: samples a second, for a file that does not store it.
        format: of raw samples: "u8", "s8", "s16", "f32" or "f64"; or for I/Q "cu8", "cs8",
            "cs16" or "cf32". By default it is the file's suffix, or else "cf32".
        carrier_hz: where the carrier is in this file, if not at the waveform's own or at 0.
    """
    wanted, family = waveforms_of(waveform)
    carrier_hz = None if carrier_hz is None else scalar("carrier_hz", carrier_hz, -1e13, 1e13)
    with contextlib.ExitStack() as stack:
        if out is not None:
            stack.enter_context(locked(Path(out)))
            check_free(Path(out), overwrite)
        with naming(path):
            recording = stack.enter_context(open_recording(Path(path), rate, format))
            signals = readings(recording, family[0], carrier_hz)
            kind = (
                "complex"
                if recording.is_complex
                else ("mono", "two channels")[recording.channels - 1]
            )
            _log.info("%s: %.1f s at %g Hz, %s", path, signals[0].duration, recording.rate, kind)
            view = None if out is None else View()
            found, skipped, signal = _all_bursts(signals, wanted, family, view, progress)
            reasons = _reasons(skipped, wanted)
            if not found:
                name = wanted[0].name if len(wanted) == 1 else waveform
                raise InputError(
                    "; and ".join(reasons)
                    or f"found no transmission of {name}: check the waveform, the sample rate and "
                    "the carrier"
                    + (recording.doubt and f"; {recording.doubt}")
                )
            for reason in reasons:
                warn(reason)
        if out is not None and view:
            write_report(Path(out), Path(path).name, signal, found, view)
    return found


class _Skipped(NamedTuple):
    """A preamble that gave no payload."""

    waveform: Waveform
    time: float

    def __str__(self) -> str:
        return f"{self.waveform.name} at {max(self.time, 0):.1f} s"


def _all_bursts(
    signals: list[Baseband],
    wanted: list[Waveform],
    family: list[Waveform],
    view: View | None,
    shown: bool,
) -> tuple[list[Transmission], list[_Skipped], Baseband]:
    """The transmissions, the preambles that gave none, and the reading that showed them."""
    found: list[Transmission] = []
    skipped: list[_Skipped] = []
    seconds = math.ceil(signals[0].duration)
    # A recording may start right on a preamble, whose pulses begin before their symbols.
    time = -64 / family[0].symbol_rate
    with Progress(seconds, "s", shown=shown) as progress:
        while hit := find_sync(signals, time):
            waveform, first = identify(hit, family)
            transmission = None
            if waveform in wanted:
                hit, transmission, time = _either_way(hit, waveform, first, None if found else view)
            else:
                stop = len(waveform.preamble) - first if hit.is_beyond_doubt else 0
                time = hit.time + max(stop, waveform.sync_length) / waveform.symbol_rate
            if transmission:
                found.append(transmission)
                signals = hit.signal.across_tunings(hit.time)
            elif hit.is_beyond_doubt:
                skipped.append(_Skipped(waveform, hit.time))
            progress.update(min(int(time), seconds), f"{len(found)} found")
        progress.update(seconds, f"{len(found)} found")
    return found, skipped, signals[0]


def _either_way(
    hit: Hit, waveform: Waveform, first: int, view: View | None
) -> tuple[Hit, Transmission | None, float]:
    """`receive_burst`, with I and Q exchanged if only that decodes. Returns the hit that it used.

    On a carrier of 0, known symbols that lie on one line look the same both ways.
    """

    def has_decoded(transmission: Transmission | None) -> bool:
        return transmission is not None and any(block.converged for block in transmission.blocks)

    transmission, time = receive_burst(hit, waveform, first, view)
    if transmission and not has_decoded(transmission) and hit.signal.carrier_hz == 0:
        mirror = hit._replace(signal=hit.signal.mirrored(), offset_hz=-hit.offset_hz)
        other, until = receive_burst(mirror, waveform, first, other_view := view and View())
        if has_decoded(other):
            if view:
                vars(view).update(vars(other_view))
            return mirror, other, until
    return hit, transmission, time


def _reasons(skipped: list[_Skipped], wanted: list[Waveform]) -> list[str]:
    """Why some preambles gave no payload, in a sentence for each reason."""

    def listed(preambles: list[_Skipped]) -> str:
        more = len(preambles) - _MOST_LISTED
        return ", ".join(map(str, preambles[:_MOST_LISTED])) + f" and {more} more" * (more > 0)

    reasons = []
    if cut := [each for each in skipped if each.waveform in wanted]:
        reasons.append(
            f"no whole block follows the preamble of {listed(cut)}: the recording is cut off, or "
            "has another kind of block"
        )
    others = [each for each in skipped if each.waveform not in wanted]
    if unasked := [each for each in others if each.waveform.is_decoded]:
        reasons.append(
            f"it holds {listed(unasked)}, which is not {wanted[0].name}: give that waveform"
        )
    if unknown := [each for each in others if not each.waveform.is_decoded]:
        reasons.append(f"it holds {listed(unknown)}, which jaxeq does not decode")
    return reasons
