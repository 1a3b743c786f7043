"""Modulate a file's bytes into a WAV recording, clean or with fading and noise."""

import argparse
from pathlib import Path

from jaxeq import limits
from jaxeq.checks import InputError, errors_about
from jaxeq.commands.flags import Arguments, add_waveform, checked
from jaxeq.files.notation import parse_channel
from jaxeq.files.text import read_bytes
from jaxeq.setting import count, real

EXAMPLES = """
  jaxeq encode letter.txt --waveform mil110a-2400-short --out sent.wav
  jaxeq encode letter.txt --waveform mil110a-1200-long --channel watterson:2:1 --snr 12
  jaxeq encode packet.bin --waveform hfdl-300-single --rate 12000
"""
_OPTIONS = ("rate", "framing", "snr_db", "offset_hz", "clock_ppm", "lead_s", "seed", "overwrite")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("payload", type=Path, metavar="FILE", help="the bytes to send")
    add = parser.add_argument_group("signal").add_argument
    add_waveform(add, "the mode to send: ")
    add("--framing", metavar="8N1", help="add start, parity and stop bits to each byte")
    add(
        "--out",
        type=Path,
        metavar="FILE.wav",
        help="where to write (default: FILE's name with .wav)",
    )
    add(
        "--rate",
        type=checked(count(1, 2**30)),
        metavar="HZ",
        help="samples a second (default 48000)",
    )
    add("--overwrite", action="store_true", help="replace a recording that is there")
    add = parser.add_argument_group("impairments").add_argument
    add(
        "--channel",
        metavar="watterson:MS:HZ",
        help="two fading paths: the delay between them, and their Doppler spread",
    )
    add(
        "--snr",
        dest="snr_db",
        type=checked(real(-100, 200)),
        metavar="DB",
        help="add white noise, counted in the waveform's bandwidth (3 kHz for the built-in ones)",
    )
    add(
        "--offset",
        dest="offset_hz",
        type=checked(real(-1e9, 1e9)),
        metavar="HZ",
        help="shift the carrier",
    )
    add(
        "--ppm",
        dest="clock_ppm",
        type=checked(real(-1e4, 1e4)),
        metavar="PPM",
        help="make the symbol clock run fast",
    )
    add(
        "--lead",
        dest="lead_s",
        type=checked(real(0, 1e6)),
        metavar="S",
        help="seconds before the first burst",
    )
    add(
        "--seed",
        type=checked(count(0, 2**32 - 1)),
        metavar="N",
        help="the seed of the fading and the noise (default 0)",
    )


def run(arguments: Arguments) -> None:
    family, values = parse_channel(arguments["channel"]) if "channel" in arguments else (None, ())
    if family not in (None, "watterson"):
        raise InputError("--channel must be watterson:MS:HZ, as in watterson:2:1")
    with errors_about(path := arguments["payload"]):
        payload = read_bytes(path, limits.FILE_BYTES)

    from jaxeq.commands.summary import print_waveform
    from jaxeq.link.channels.fading import Watterson
    from jaxeq.runtime.devices import named_device
    from jaxeq.signals.recordings.encode import encode_recording

    out = arguments.get("out") or Path(path.with_suffix(".wav").name)
    options = {key: arguments[key] for key in _OPTIONS if key in arguments}
    with named_device(None, is_small=True):
        print_waveform(arguments["waveform"], out)
        channel = Watterson(*values) if family else None
        encode_recording(payload, arguments["waveform"], out, channel=channel, **options)
    print(f"\nwrote {len(payload)} bytes as {out}")
