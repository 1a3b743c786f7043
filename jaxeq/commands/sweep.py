"""Draw BER curves by Monte Carlo simulation.

Work is saved as it completes. Run the same command again to resume it, or add Eb/N0 values,
receivers or frames to extend it. Several channels, modulations, receivers and so on give a curve
for each combination. With no Eb/N0 values and no limits on frames, the sweep takes a quick first
look: 50 failed frames or 3000 frames per point, skipping points that would collect too few errors.

PGA is the partial Gaussian approximation, which treats a symbol's strongest interferers as
discrete. EP is expectation propagation. docs/sweeps.md has more on each flag.
"""

import argparse
import contextlib
import math
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.commands import shell
from jaxeq.commands.flags import (
    BY_SIZE,
    Arguments,
    add_device,
    add_settings,
    checked,
    experiment_from,
)
from jaxeq.setting import LINK, RECEIVER, STOP, count
from jaxeq.simulation.figures.styles import LEVELS

if TYPE_CHECKING:
    from jaxeq.simulation.experiment.grid import Grid
    from jaxeq.simulation.results.tables import Results

EXAMPLES = """
  jaxeq sweep --channels proakis_c
  jaxeq sweep --channels taps.csv --modulation 16qam --code ldpc:4096,3,6 --ebn0 8:14
  jaxeq sweep --channels 0.8,-0.5,0.3 --receivers bp-ep-pga --ebn0 auto --time 1m
  jaxeq sweep --channels rayleigh:4 --antennas 1 2 4 --modulation qpsk --ebn0 0:2:8
  jaxeq sweep --channels rayleigh:2 --antennas 4 --streams 2 4 --modulation qpsk --ebn0 0:2:8
  jaxeq sweep --channels thru.s4p --baud 26.5625e9 --modulation 4pam --ebn0 auto
  jaxeq sweep --info-bits 256 --receivers awgn --ebn0 auto --rare --target-ber 1e-12
  jaxeq sweep sweeps/qam64.toml --ebn0 20:0.5:22
"""
_WHY_SO_WIDE = """
A point without errors has only an upper bound, of about 1.8/frames. It is so wide because errors
come in bursts, so frames are the independent trials, not bits: the next one could fail with half of
its bits wrong. More frames lower it, shorter ones (--info-bits) cost less each, and --rare
estimates the point without counting."""


def add_flags(parser: argparse.ArgumentParser) -> None:
    receivers = "bp-ga, bp-ep, bp-pga, bp-ep-pga, awgn, and map if its trellis fits"
    add_settings(parser, LINK, RECEIVER, STOP, receivers=receivers)
    add = parser.add_argument_group("where to run").add_argument
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the output folder (default results/NAME-HASH, one for each experiment)",
    )
    add(
        "--workers",
        type=checked(count(1, limits.WORKERS)),
        metavar="N",
        help="worker threads (default: one for each accelerator, or else for each core)",
    )
    add(
        "--batch",
        type=checked(count(1, 2**16)),
        metavar="N",
        help="frames that a worker decodes at once (default: from the device and the link)",
    )
    add_device(add, BY_SIZE)
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on, as tcp://HOST:PORT")


def run(arguments: Arguments) -> None:
    experiment = experiment_from(arguments)
    workers, address = arguments.get("workers"), arguments.get("scheduler")
    if address and "device" in arguments:
        raise InputError(
            "Dask's workers use their own devices: leave out --device, and start them with "
            "JAX_PLATFORMS set if need be"
        )

    from jaxeq.commands.summary import print_summary
    from jaxeq.runtime.devices import cpu_if_small, named_device
    from jaxeq.runtime.xla import configure, cores
    from jaxeq.simulation.experiment.varied import grid_of
    from jaxeq.simulation.scheduling.cluster import connect
    from jaxeq.simulation.scheduling.run import most_work, run_grid

    configure(cpu_devices=workers or cores())
    with named_device(arguments.get("device")), contextlib.ExitStack() as stack:
        grid = grid_of(experiment, is_sweep=True)
        curves = grid.curves(grid.experiment.receivers)
        out = arguments.get("out") or grid.default_folder(Path(arguments.get("file", "")).stem)
        stack.enter_context(cpu_if_small(math.inf if address else most_work(grid, curves)))
        print_summary(grid, curves, out, "those of Dask's workers" if address else "")
        client = None if address is None else stack.enter_context(connect(address))
        results = run_grid(grid, curves, out, workers, arguments.get("batch"), client, True)
    _print(results, grid.axis)
    _print_margins(results, grid)
    if (results["ber"] == 0).any() and not experiment.rare:
        print(_WHY_SO_WIDE)
    if "rare" in results["method"]:
        print("\nPoints with runs are estimates: docs/deep-curves.md says what those can miss.")
    if grid.stop_rule().is_thrifty and "skipped" in results["status"]:
        print(
            "\nSkipped points would have had too few errors. Give --time, such as 5m, to go lower."
        )
    _print_points_off_the_figure(results, grid.axis, out)
    print(f"\nwrote {out / 'results.csv'}, ber.png, channel.png, iterations.csv and iterations.png")
    if "untrusted" in results["status"]:
        raise shell.Failure("some points are marked as not to be trusted: see docs/deep-curves.md")


def _print(results: "Results", axis: str) -> None:
    from jaxeq.simulation.results.tables import curves_of

    header = (
        LEVELS[axis],
        "frames",
        "failed",
        "BER",
        "95% interval",
        "FER",
        "iterations",
        "taps' MSE",
    )
    for (channel, modulation, name), curve in curves_of(results).items():
        size, damping = curve["pga_size"][0], curve["damping"][0]
        notes = [f"M = {size:g}"] * bool(size > 0) + [
            f"damping {'by iteration' if ' ' in damping else damping}"
        ] * (damping != "0")
        print(f"\n{name} on {channel}, {modulation}" + (f" ({', '.join(notes)})" if notes else ""))
        rows = [_row({k: v[i] for k, v in curve.items()}, axis) for i in range(len(curve["ber"]))]
        shell.print_table(header[: 7 + (curve["csi"][0] != "known")], rows)


def _print_points_off_the_figure(results: "Results", axis: str, out: Path) -> None:
    from jaxeq.simulation.figures.chart import make_chart

    chart = make_chart(results, x=axis)
    if hidden := sum(((c.y > 0) & ~chart.shown(c.x, c.y)).sum() for c in chart.curves):
        print(
            f"\nber.png leaves out {hidden} of the points with errors, as too few of their frames "
            f"failed. To see them:\n  jaxeq plot {shlex.quote(str(out))} --min-failed 1"
        )


def _print_margins(results: "Results", grid: "Grid") -> None:
    """For a captured link, print how much more noise than its own each curve would tolerate."""
    from jaxeq.simulation.results.tables import curves_of

    levels = {each.label: each.capture.esn0_db for each in grid.channels if each.capture}
    target, lines = grid.stop_rule().target_ber or 1e-4, []
    for (channel, modulation, name), curve in curves_of(results).items():
        if channel not in levels:
            continue
        is_counted = curve["frames"] * curve["info_bits"] * target >= 5
        if grid.experiment.rare:
            is_counted = (curve["ber"] > 0) & (curve["status"] != "untrusted")
        level, ber = curve["esn0_db"][is_counted], curve["ber"][is_counted]
        if not (ber <= target).any():
            lines.append(
                f"{name} on {channel}, {modulation}: no margin yet, as it has not been counted "
                f"down to {target:g}. Give more --time, or higher levels"
            )
            continue
        first = int(np.argmax(ber <= target))
        needed, bound = level[first], "at least "
        if first and ber[first]:
            pair = [first, first - 1]
            needed, bound = np.interp(np.log(target), np.log(ber[pair]), level[pair]), ""
        lines.append(
            f"{name} on {channel}, {modulation}: an Es/N0 of {needed:.1f} dB is enough for a BER "
            f"of {target:g}, which leaves a margin of {bound}{levels[channel] - needed:+.1f} dB"
        )
    if lines:
        print("", *lines, sep="\n")


def _row(point: dict[str, np.generic], axis: str) -> tuple[str, ...]:
    level = f"{point[f'{axis}_db']:g}"
    if point["method"] == "rare":
        note = {"done": "", "partial": " (partial)"}.get(str(point["status"]), " (NOT TRUSTED)")
        runs = f"{point['runs']} runs{note}"
        return level, runs, "", *shell.ber_cells(point), f"{point['fer']:.2e}", "", ""
    if not point["frames"]:
        return level, "", "", str(point["status"]), "", "", "", ""
    return (
        level,
        f"{point['frames']}" + (" (partial)" if point["status"] == "partial" else ""),
        f"{point['frame_errors']:.0f}",
        *shell.ber_cells(point),
        f"{point['fer']:.2e}" if point["fer"] else "0",
        f"{point['mean_iterations']:.1f}".replace("nan", ""),
        f"{point['csi_mse']:.1e}".replace("nan", ""),
    )
