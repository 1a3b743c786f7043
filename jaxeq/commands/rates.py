"""Measure information rates, and a code's thresholds.

The rates are in bits a symbol: of Gaussian symbols, of equally likely symbols (symmetric), and for
each receiver what its LLRs support with no feedback from a decoder and with ideal feedback. With
--code, the command also finds the Eb/N0 at which each receiver converges on a very long frame.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from jaxeq import limits
from jaxeq.commands import shell
from jaxeq.commands.flags import (
    BY_SIZE,
    Arguments,
    add_device,
    add_settings,
    checked,
    experiment_from,
)
from jaxeq.setting import LINK, RECEIVER, count

if TYPE_CHECKING:
    from jaxeq.simulation.analysis.information_rates import Rates

EXAMPLES = """
  jaxeq rates --channels proakis_c --esn0 -4:2:12
  jaxeq rates --channels proakis_b --modulation 16qam --receivers bp-ga bp-ep --code ldpc:4096,3,6
"""


def add_flags(parser: argparse.ArgumentParser) -> None:
    usual = {"esn0": "-5:2.5:15", "ebn0": "none", "code": "none, and so no thresholds"}
    add_settings(
        parser, LINK, RECEIVER, receivers="bp-ga bp-ep-pga map; map only if it fits", **usual
    )
    add = parser.add_argument_group("measurement").add_argument
    add(
        "--frames",
        dest="rate_frames",
        type=checked(count(2, limits.TRAINING_FRAMES)),
        default=32,
        metavar="N",
        help="frames to average over at each level (default 32)",
    )
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for rates.csv, rates.png and thresholds.csv (default results/rates-HASH)",
    )
    add_device(add, BY_SIZE)


def run(arguments: Arguments) -> None:
    experiment, frames = experiment_from(arguments), arguments["rate_frames"]

    from jaxeq.commands.summary import print_summary
    from jaxeq.runtime.devices import cpu_if_small, named_device
    from jaxeq.runtime.xla import configure
    from jaxeq.simulation.analysis.information_rates import rated_curves
    from jaxeq.simulation.analysis.rates_output import rates_into
    from jaxeq.simulation.frames.job import work_of

    configure()
    with named_device(arguments.get("device")):
        grid, curves, has_code = rated_curves(experiment)
        asked = [[curve.labels["curve"], grid.levels(curve)] for curve in curves]
        out = arguments.get("out") or grid.default_folder("rates", asked, frames)
        with cpu_if_small(max(work_of(curve.job.loop, frames) for curve in curves)):
            print_summary(grid, curves, out, has_code=has_code)
            rates = rates_into(out, grid, curves, has_code, frames)
    _print(rates)
    also = ", thresholds.csv" * bool(len(rates.thresholds["curve"]))
    print(f"\nwrote {out / 'rates.csv'}{also} and rates.png")


def _print(rates: "Rates") -> None:
    from jaxeq.simulation.figures.chart import named_curves

    _, names, tables = named_curves({"": rates})
    levels = sorted(set(rates["esn0_db"].tolist()))
    rows = []
    for name, table in zip(names, tables.values()):
        found = dict(zip(table["esn0_db"].tolist(), table["rate"]))
        rows.append([name, *(f"{found[level]:.3f}" if level in found else "" for level in levels)])
    print()
    shell.print_table(("bits a symbol, at Es/N0", *(f"{level:.4g}" for level in levels)), rows)
    _, names, tables = named_curves({"": rates.thresholds})
    rows = [
        [name, *(f"{t[x][0]:.2f}" for x in ("ebn0_db", "esn0_db"))]
        for name, t in zip(names, tables.values())
    ]
    if rows:
        print()
        shell.print_table(("threshold (dB)", "Eb/N0", "Es/N0"), rows)
