"""Decode the transmissions in a recording, or live from a pipe.

It finds their timing, carrier, sideband and fading by itself, and takes out tones and static
crashes. The status is 1 if a transmission may have errors, and 2 if nothing was found.
"""

import argparse
import json
import time
from pathlib import Path
from typing import TYPE_CHECKING

from jaxeq.commands import shell
from jaxeq.commands.flags import Arguments, add_device, add_raw_format, add_waveform, checked
from jaxeq.setting import real

if TYPE_CHECKING:
    from jaxeq.signals.recordings.transmission import Transmission

EXAMPLES = """
  jaxeq decode heard.wav --waveform auto --out heard
  jaxeq decode text.wav --waveform mil110a --framing 8N1
  jaxeq decode capture.cf32 --rate 96000 --waveform burst.toml
  SOURCE | jaxeq decode - --rate 12000 --format cs16 --waveform hfdl --json
"""
_HEADER = "start (s)", "mode", "offset (Hz)", "clock (ppm)", "SNR (dB)", "bytes", ""
_WIDTHS = 9, 18, 11, 11, 8, 6, 0
_INDENT = " " * (_WIDTHS[0] + 2)
_SHOWN_BYTES = 256  # of a live payload


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help="WAV or FLAC (mono, stereo or I/Q), SigMF, .npy, or raw samples; - reads a pipe",
    )
    add = parser.add_argument_group("signal").add_argument
    add_waveform(
        add, "auto (the default), mil110a or hfdl, which read the mode from the signal; ", "auto"
    )
    add(
        "--rate",
        type=checked(real(1e-3, 1e12)),
        metavar="HZ",
        help="samples a second, if the file does not say",
    )
    add_raw_format(add, "the file's suffix, or else cf32; a pipe has none")
    add(
        "--carrier",
        type=checked(real(-1e13, 1e13)),
        metavar="HZ",
        help="the carrier's frequency in the file (default: the waveform's own; in I/Q samples, "
        "0 is tried too)",
    )
    add(
        "--framing",
        metavar="8N1",
        help="remove start, parity and stop bits: 5 to 8 data bits, N, E, O, M or S, and 1 or 2",
    )
    add(
        "--combine",
        action="store_true",
        help="the file's channels are antennas or microphones that hear the same bursts",
    )
    add_device(add, "cpu, as one burst is too little work for the others")
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for payload.bin, report.json and report.png (default results/NAME, or "
        "results/live-DATE-TIME)",
    )
    add("--json", action="store_true", help="print only a line of JSON for each transmission")
    add("--overwrite", action="store_true", help="replace a payload that is there")


def run(arguments: Arguments) -> None:
    from jaxeq.runtime.devices import named_device
    from jaxeq.runtime.xla import configure

    configure()
    with named_device(arguments.get("device"), is_small=True):
        _decode(arguments)


def _decode(arguments: Arguments) -> None:
    from jaxeq.commands.summary import print_waveform
    from jaxeq.files.samples.pipe import is_pipe
    from jaxeq.signals.recordings.decode import Request, decode_each

    path, is_json = arguments["recording"], "json" in arguments
    is_live = is_pipe(path)
    name = time.strftime("live-%Y%m%d-%H%M%S") if is_live else path.stem
    out = arguments.get("out") or Path("results", name)
    if not is_json:
        print_waveform(arguments["waveform"], out)
    request = Request(
        path,
        arguments["waveform"],
        out,
        rate=arguments.get("rate"),
        format=arguments.get("format"),
        carrier_hz=arguments.get("carrier"),
        framing=arguments.get("framing"),
        combine="combine" in arguments,
        overwrite="overwrite" in arguments,
        progress=True,
    )
    printer = _Printer(is_json, is_live, out)
    try:
        decode_each(request, printer.take, printer.name_files)
    finally:
        printer.flush()
    if printer.first_failure:
        raise shell.Failure(printer.verdict(printer.first_failure))


class _Printer:
    """Prints each transmission at once; but a file's table waits for the progress bar to end."""

    def __init__(self, is_json: bool, is_live: bool, out: Path) -> None:
        self._is_json, self._is_live, self._out = is_json, is_live, out
        self._waiting: list[str] = []
        self._count = self._failures = 0
        self.first_failure: Transmission | None = None

    def take(self, found: "Transmission") -> None:
        from jaxeq.signals.recordings.report import entry_of

        self._count, self._failures = self._count + 1, self._failures + (not found.good)
        if not found.good and not self.first_failure:
            self.first_failure = found
        if self._is_json:
            print(json.dumps(entry_of(found) | {"payload_hex": found.payload.hex()}), flush=True)
            return
        self._waiting += ["", _aligned(_HEADER)] if self._count == 1 else []
        notes = [condition.text for condition in found.conditions]
        notes += [f"likely cause: {found.cause}"] if found.cause else []
        notes += [_excerpt(found.payload)] if self._is_live and found.good else []
        self._waiting += [_aligned(_row(found)), *(_INDENT + note for note in notes)]
        if self._is_live:
            self.flush()

    def flush(self) -> None:
        lines, self._waiting = self._waiting, []
        print("".join(f"{line}\n" for line in lines), end="", flush=True)

    def name_files(self) -> None:
        if not self._is_json:
            self._waiting += ["", f"wrote {self._out / 'payload.bin'}, report.json and report.png"]

    def verdict(self, first: "Transmission") -> str:
        which = "the transmission"
        if self._count > 1:
            which = f"{self._failures} of {self._count} transmissions may have errors. The first"
        fault = "has wrong start, parity or stop bits"
        if failed := sum(not block.converged for block in first.blocks):
            fault = f"has {failed} of {len(first.blocks)} blocks that did not converge"
        fault = "fails a checksum" if first.checksums else fault
        return f"{which}, at {first.start_s:.1f} s, {fault}: {first.cause}"


def _aligned(cells: tuple[str, ...]) -> str:
    return "  ".join(cell.ljust(width) for cell, width in zip(cells, _WIDTHS)).rstrip()


def _row(found: "Transmission") -> tuple[str, ...]:
    good = sum(block.converged for block in found.blocks)
    verdict = f"{good} of {len(found.blocks)} blocks good"
    if found.checksums:
        passed = sum(checksum.passed for checksum in found.checksums)
        verdict = f"{passed} of {len(found.checksums)} checksums passed"
    return (
        f"{found.start_s:.2f}",
        found.mode,
        f"{found.carrier_offset_hz:+.1f}",
        f"{found.clock_error_ppm:+.0f}",
        f"{found.snr_db:.1f}",
        str(len(found.payload)),
        verdict + ("" if found.complete else ", cut off before its end"),
    )


def _excerpt(payload: bytes) -> str:
    """A payload's start as text, or in hexadecimal. No byte from the air controls the terminal."""
    start, more = payload[:_SHOWN_BYTES], " ..." if len(payload) > _SHOWN_BYTES else ""
    is_text = all(32 <= byte < 127 or byte in b"\t\n\r" for byte in start.rstrip(b"\0"))
    return (repr(start.rstrip(b"\0"))[1:] if is_text else start.hex()) + more
