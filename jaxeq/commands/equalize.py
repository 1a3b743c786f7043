"""Equalize a lab capture, and compare the receivers ffe, dfe, shortened and map on it.

The command finds the delay, polarity, gain, offset, clock, carrier and constellation by itself,
fits a channel on the first symbols, and counts errors on the rest. The exit status is 2 if the sent
symbols do not match the capture, and 1 if they stop matching part way.
"""

import argparse
import re
import shlex
from pathlib import Path
from typing import Any

from jaxeq import limits
from jaxeq.commands import shell
from jaxeq.commands.flags import Arguments, add_device, add_raw_format, checked
from jaxeq.setting import count, real

EXAMPLES = """
  jaxeq equalize capture.mat:rx --sent capture.mat:tx --out link
  jaxeq equalize scope.csv:CH2 --sent prbs15 --baud 10.3125e9
  jaxeq equalize iq.cf32 --sent symbols.npy --sps 2.5
  jaxeq sweep --channels link/channel.json
"""
_OPTIONS = ("sps", "baud", "train", "modulation", "pga_size", "with_map", "format", "overwrite")


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture",
        metavar="CAPTURE",
        help="an oscilloscope's CSV, .mat, .npy, .npz, WAV, SigMF or raw samples. FILE:NAME picks "
        "an array or a column, and FILE:NAME,NAME two columns for I and Q",
    )
    add = parser.add_argument_group("signal").add_argument
    add(
        "--sent",
        required=True,
        metavar="WHAT",
        help="a file of symbols, levels or bits; or prbs7, prbs9, prbs15, prbs23 or prbs31. A "
        "pattern shorter than the capture repeats",
    )
    add(
        "--sps",
        type=checked(real(1, limits.CAPTURE_SPS)),
        metavar="RATIO",
        help="samples per symbol, which need not be a whole number (default 1)",
    )
    add(
        "--baud",
        type=checked(real(1e-3, 1e15)),
        metavar="RATE",
        help="the symbol rate, in place of --sps, if the file has a time column or a sample rate",
    )
    add("--modulation", metavar="NAME", help="such as 4pam or 16qam (default: detected)")
    add_raw_format(add, "the file's suffix")
    add = parser.add_argument_group("receivers").add_argument
    add(
        "--train",
        type=checked(count(*limits.TRAINING_SYMBOLS)),
        metavar="N",
        help="symbols to fit the channel on; their errors are not counted (default 4000)",
    )
    add(
        "--pga-size",
        type=checked(count(1, limits.TIME_DOMAIN_TAPS)),
        metavar="M",
        help="symbols that the trellis of shortened spans (default 6 for two levels, 4 for four, 3 "
        "for eight, and otherwise 2)",
    )
    add("--no-map", dest="with_map", action="store_false", help="leave out map, which can be slow")
    add_device(add, "cpu, as one capture is too little work for the others")
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for results.csv, report.png, channel.json and llr.npy "
        "(default results/NAME)",
    )
    add("--overwrite", action="store_true", help="replace an earlier report in that folder")


def run(arguments: Arguments) -> None:
    from jaxeq.runtime.devices import named_device
    from jaxeq.runtime.xla import configure
    from jaxeq.signals.captures.equalize import equalize_capture

    configure()
    capture = arguments["capture"]
    out = arguments.get("out") or Path("results", re.sub(r"\W+", "-", Path(capture).name))
    options = {key: arguments[key] for key in _OPTIONS if key in arguments}
    with named_device(arguments.get("device"), is_small=True):
        found = equalize_capture(capture, arguments["sent"], out, progress=True, **options)
    columns = found.results
    rows = [_row(dict(zip(columns, values))) for values in zip(*columns.values())]
    print()
    header = "receiver", "bits", "errors", "BER", "95% interval", "bits a symbol", ""
    shell.print_table(header, rows)
    print(f"\nwrote {out / 'results.csv'}, report.png, channel.json and llr.npy")
    print(f"with a code: jaxeq sweep --channels {shlex.quote(str(out / 'channel.json'))}")
    if not found.complete:
        raise shell.Failure("the sent symbols fit only the first part of the capture")


def _row(row: dict[str, Any]) -> tuple[object, ...]:
    return (
        *(row[key] for key in ("receiver", "bits", "bit_errors")),
        *shell.ber_cells(row),
        f"{row['information_rate']:.4f}",
        row["size"],
    )
