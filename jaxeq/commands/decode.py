"""Decode the transmissions in a recording.

It finds their timing, carrier offset and fading by itself. The status is 1 if a block did not
converge, and 2 if nothing was found.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from jaxeq.commands import shell
from jaxeq.commands.flags import Arguments, add_raw_format, add_waveform, checked
from jaxeq.experiment.values import real

if TYPE_CHECKING:
    from jaxeq.recordings.burst import Transmission

EXAMPLES = """
  jaxeq decode heard.wav --waveform mil110a --out heard
  jaxeq decode capture.cf32 --rate 96000 --waveform burst.toml
  jaxeq decode audio.raw --rate 8000 --format s16 --waveform mil110a
"""


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help="WAV or FLAC (mono, stereo or I/Q), SigMF, .npy, or raw samples",
    )
    add = parser.add_argument_group("signal").add_argument
    add_waveform(add, "mil110a, which reads the mode from the preamble; ")
    add(
        "--rate",
        type=checked(real(1e-3, 1e12)),
        metavar="HZ",
        help="of the samples, if the file does not say",
    )
    add_raw_format(add, "the file's suffix, or else cf32")
    add(
        "--carrier",
        type=checked(real(-1e13, 1e13)),
        metavar="HZ",
        help="where the carrier is in the file (default: the waveform's own, or 0)",
    )
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="for payload.bin, report.json and report.png (default results/NAME)",
    )
    add("--overwrite", action="store_true", help="replace a payload that is there")


def run(arguments: Arguments) -> None:
    from jaxeq.commands.summary import print_waveform
    from jaxeq.recordings.decode import decode_recording
    from jaxeq.runtime.xla import configure

    configure()
    path = arguments["recording"]
    out = arguments.get("out") or Path("results", path.stem)
    print_waveform(arguments["waveform"], out)
    found = decode_recording(
        path,
        arguments["waveform"],
        out,
        rate=arguments.get("rate"),
        format=arguments.get("format"),
        carrier_hz=arguments.get("carrier"),
        overwrite="overwrite" in arguments,
        progress=True,
    )
    print()
    header = "start (s)", "mode", "offset (Hz)", "clock (ppm)", "SNR (dB)", "bytes", ""
    shell.print_table(header, list(map(_row, found)))
    print(f"\nwrote {out / 'payload.bin'}, report.json and report.png")
    if failed := sum(not block.converged for each in found for block in each.blocks):
        raise shell.Failure(
            f"{failed} of {sum(len(each.blocks) for each in found)} blocks did not converge, so "
            "the payload probably has errors: report.json says where"
        )


def _row(found: "Transmission") -> tuple[str, ...]:
    failed = sum(not block.converged for block in found.blocks)
    notes = [f"{len(found.blocks) - failed} of {len(found.blocks)} blocks good"]
    notes += ["cut off before its end"] * (not found.complete)
    return (
        f"{found.start_s:.2f}",
        found.mode,
        f"{found.carrier_offset_hz:+.1f}",
        f"{found.clock_error_ppm:+.0f}",
        f"{found.snr_db:.1f}",
        str(len(found.payload)),
        ", ".join(notes),
    )
