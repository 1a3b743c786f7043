"""Draw EXIT charts: the transfer curves of equalizer and decoder, and the real trajectory.

There is a row of charts for each Eb/N0. With expectation propagation (EP), an equalizer's output
depends on earlier iterations, so it has no EXIT curve, and only its trajectory is drawn. The
exception is ksep, which forgets its messages between iterations.
"""

import argparse
from pathlib import Path

from jaxeq.checks import InputError
from jaxeq.commands import shell
from jaxeq.commands.flags import (
    BY_SIZE,
    Arguments,
    add_device,
    add_settings,
    checked,
    experiment_from,
    only,
)
from jaxeq.setting import LINK, RECEIVER, count
from jaxeq.simulation.experiment.settings import Experiment

EXAMPLES = """
  jaxeq exit --channels proakis_c
  jaxeq exit --channels proakis_b --ebn0 2 3 --receivers map bp-pga
"""
_LEVELS = "4 5"
_RECEIVERS = ("bp-ga", "bp-ep-pga", "map")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_settings(
        parser,
        LINK,
        RECEIVER,
        ebn0=_LEVELS,
        receivers=f"{' '.join(_RECEIVERS)}; map only if it fits",
    )
    add = parser.add_argument_group("chart").add_argument
    add(
        "--frames",
        dest="chart_frames",
        type=checked(count(1, 10**6)),
        default=64,
        metavar="N",
        help="frames to average over (default 64)",
    )
    add(
        "--points",
        type=checked(count(2, 1000)),
        default=21,
        metavar="N",
        help="points on each curve (default 21)",
    )
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for exit.csv and exit.png (default results/exit-HASH)",
    )
    add_device(add, BY_SIZE)


def run(arguments: Arguments) -> None:
    experiment = experiment_from(arguments, ebn0=_LEVELS)

    from jaxeq.runtime.devices import named_device
    from jaxeq.runtime.xla import configure

    configure()
    with named_device(arguments.get("device")):
        _chart(experiment, arguments)


def _chart(experiment: Experiment, arguments: Arguments) -> None:
    from jaxeq.commands.summary import print_summary
    from jaxeq.runtime.devices import cpu_if_small
    from jaxeq.simulation.analysis.exit_output import chart_into
    from jaxeq.simulation.experiment.varied import grid_of
    from jaxeq.simulation.frames.job import work_of

    grid = grid_of(experiment)
    e = grid.experiment
    only("exit", "channel", grid.channels)
    only("exit", "modulation", e.modulation)
    for key in ("csi_error", "seed"):
        only("exit", key, list({getattr(part.experiment, key) for part in grid.parts}))
    curves = [c for c in grid.curves(e.receivers) if e.receivers or c.receiver.name in _RECEIVERS]
    if not (levels := grid.levels(curves[0])):
        raise InputError("exit needs levels, such as --ebn0 4 5: auto is for sweeps")
    options = {
        "frames": arguments["chart_frames"],
        "points": arguments["points"],
        "csi_error": e.csi_error,
        "seed": e.seed,
    }
    out = arguments.get("out") or grid.default_folder("exit", [levels, e.receivers, options])
    with cpu_if_small(max(work_of(curve.job.loop, options["frames"]) for curve in curves)):
        print_summary(grid, curves, out)
        charts = chart_into(out, grid, curves, options)
    tunnel = {True: "open", False: "closed", None: "no curve"}
    rows = [
        (f"{level:g}", name, tunnel[chart.tunnel_open], f"{chart.trajectory[-1, 1]:.3f}")
        for (level, name), chart in charts.items()
    ]
    print()
    shell.print_table(("Eb/N0", "receiver", "tunnel", "decoder's last output (bits)"), rows)
    print(f"\nwrote {out / 'exit.csv'} and exit.png")
