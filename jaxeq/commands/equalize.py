"""Equalize a lab capture, and compare the receivers ffe, dfe, shortened and map on it.

The command finds the delay, polarity, gain, offset, clock, carrier offset and constellation by
itself, fits a channel on the first symbols, and counts errors on the rest. Without --sent it starts
blind, writes the bits, and predicts their error rate. The exit status is 1 if the receiver lost its
lock on the signal somewhere, and 2 if it never locked or the input was refused.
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
  jaxeq equalize coherent.npz:X,Y --sent x.npy --sent y.npy --sps 2
  jaxeq equalize C1.trc --modulation 4pam --baud 26.5625e9
  jaxeq sweep --channels link/channel.json
"""
_TOO_FEW_ERRORS = 0.01  # predicted ones: a BER under that would only show the Gaussian tail
_OPTIONS = (
    "sps",
    "baud",
    "carrier",
    "train",
    "modulation",
    "pga_size",
    "with_map",
    "format",
    "overwrite",
)


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "capture",
        metavar="CAPTURE",
        nargs="+",
        help="an oscilloscope's CSV, Keysight .bin or LeCroy .trc; .mat, .npy, .npz, WAV, SigMF or "
        "raw samples. FILE:NAME picks an array or a column. FILE:NAME,NAME, or two files, give I "
        "and Q; or two signals, with a --sent for each",
    )
    add = parser.add_argument_group("signal").add_argument
    add(
        "--sent",
        action="append",
        metavar="WHAT",
        help="a file with the symbols, levels, bits, frame or waveform that was sent; or prbs7, "
        "prbs9, prbs11, prbs13, prbs15, prbs23, prbs31, prbs13q or prbs31q. A pattern shorter than "
        "the capture repeats. Give it again for a second polarization or lane, in the order of "
        "the columns; or, with one column, for an aggressor whose crosstalk is to be taken off",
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
    add(
        "--carrier",
        type=checked(real(-1e18, 1e18)),
        metavar="FREQUENCY",
        help="the carrier of real samples: in hertz, if the file has a sample rate or you give "
        "--baud; otherwise in multiples of the symbol rate",
    )
    add(
        "--modulation",
        metavar="NAME",
        help="such as 4pam or 16qam (default: detected from --sent). A blind start needs it",
    )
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
        help="the folder for results.csv, report.png, channel.json, llr.npy and bits.npy "
        "(default results/NAME)",
    )
    add("--overwrite", action="store_true", help="replace an earlier report in that folder")


def run(arguments: Arguments) -> None:
    from jaxeq.runtime.devices import named_device
    from jaxeq.runtime.xla import configure
    from jaxeq.signals.captures.equalize import equalize_capture

    configure()
    capture = arguments["capture"]
    out = arguments.get("out") or Path("results", re.sub(r"\W+", "-", Path(capture[0]).name))
    options = {key: arguments[key] for key in _OPTIONS if key in arguments}
    with named_device(arguments.get("device"), is_small=True):
        found = equalize_capture(capture, arguments.get("sent"), out, progress=True, **options)
    columns = found.results | {key: x for key, x in found.lost.items() if key != "samples"}
    rows = [dict(zip(columns, values)) for values in zip(*columns.values())]
    print()
    if "predicted_ber" in columns:
        _print_prediction(rows[0])
    else:
        _print_counts(rows)
    print(f"\nwrote {out / 'results.csv'}, report.png, channel.json, llr.npy and bits.npy")
    print(f"with a code: jaxeq sweep --channels {shlex.quote(str(out / 'channel.json'))}")
    if not found.complete:
        raise shell.Failure("the lock was lost in a part of the capture")


def _print_prediction(row: dict[str, Any]) -> None:
    print(f"shortened ({row['size']}) decided {row['bits']} bits.")
    ber = f"of {row['predicted_ber']:.1e}"
    if row["predicted_ber"] * row["bits"] < _TOO_FEW_ERRORS:
        ber = f"far below {1 / row['bits']:.1e}, which would be one error"
    print(f"Its LLRs predict a BER {ber}. That is a prediction, not a count.")
    print(
        "Without the sent symbols, the bits are known only up to a delay, and a sign or rotation."
    )


def _print_counts(rows: list[dict[str, Any]]) -> None:
    signals = [key for key in ("ber_1", "ber_2") if key in rows[0]]
    header = "receiver", "bits", "errors", "BER", "95% interval", "bits a symbol"
    names = (f"BER of signal {key[-1]}" for key in signals)
    table = [(*_row(row), *(f"{row[key]:.2e}" for key in signals), row["size"]) for row in rows]
    shell.print_table((*header, *names, ""), table)
    if lost := rows[0]["lost_bits"]:
        errors = ", ".join(f"{row['receiver']} {row['lost_bit_errors']}" for row in rows)
        print(f"\nCounted apart, in {lost} bits without a lock: errors of {errors}")


def _row(row: dict[str, Any]) -> tuple[object, ...]:
    return (
        *(row[key] for key in ("receiver", "bits", "bit_errors")),
        *shell.ber_cells(row),
        f"{row['information_rate']:.4f}",
    )
