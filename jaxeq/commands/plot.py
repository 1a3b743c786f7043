"""Redraw, overlay and export the curves of earlier sweeps.

The command also prints the Eb/N0 or Es/N0 at which each curve crosses a given error rate.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from jaxeq.checks import InputError
from jaxeq.commands import shell
from jaxeq.commands.flags import Arguments, checked, number
from jaxeq.files.text import printable, write_together
from jaxeq.setting import count, real
from jaxeq.simulation.figures.styles import (
    AXES,
    FORMATS,
    LEVELS,
    MIN_FAILED,
    RATES,
    STYLES,
    THEORY,
)

if TYPE_CHECKING:
    from jaxeq.simulation.figures.chart import Chart

EXAMPLES = """
  jaxeq plot results/a results/b --ber 1e-4 --out figure.pdf
  jaxeq plot results/a --style paper --theory --published theirs.csv --out fig.pdf fig.tex fig.mat
  jaxeq plot results/a --y fer --x esn0
  jaxeq plot results/a --curves map bp-ep --names MAP EP --xlim 2 6 --title "Proakis C"
"""
_OPTIONS = "x", "y", "style", "theory", "published", "bounds", "min_failed"
_CHOICES = "curves", "iterations", "xlim", "ylim", "title"


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders", nargs="+", type=Path, metavar="DIR", help="a sweep's output folder"
    )
    add = parser.add_argument_group("figure").add_argument
    add("--x", choices=AXES, help="the horizontal axis (default ebn0)")
    add("--y", choices=RATES, help="the vertical axis (default ber)")
    add("--style", choices=STYLES, help="paper is one IEEE column wide (default screen)")
    add(
        "--theory",
        nargs="*",
        choices=THEORY,
        metavar="LINE",
        help="draw the theoretical lines that apply, or only those named: uncoded (no code and no "
        "ISI), matched (the matched-filter bound), union (a convolutional code's union bound), "
        "limit (where the channel's information rate equals the link's rate)",
    )
    add(
        "--published",
        nargs="+",
        type=Path,
        metavar="CSV",
        help="points to overlay, in columns such as ebn0_db,ber,label",
    )
    add("--bounds", action="store_true", help="show points without errors, at their upper bound")
    add(
        "--min-failed",
        type=checked(count(1, 10**9)),
        metavar="N",
        help=f"the failed frames that a point needs to join its line (default {MIN_FAILED})",
    )
    add(
        "--curves",
        nargs="+",
        metavar="NAME",
        help="the curves to draw, in order: names in the legend, or parts of them such as bp-ep",
    )
    add("--names", nargs="+", metavar="TEXT", help="a new name for each of --curves")
    add(
        "--iterations",
        nargs="+",
        type=checked(count(1, 10**6)),
        metavar="N",
        help="draw each curve after these numbers of iterations (default: the last)",
    )
    add("--xlim", nargs=2, type=number, metavar="DB", help="the ends of the horizontal axis")
    add("--ylim", nargs=2, type=number, metavar="RATE", help="the ends of the vertical axis")
    add("--title", metavar="TEXT", help="the title (default: what the curves share, on the screen)")
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="images (.png, .pdf, .svg, .eps), pgfplots (.tex) or numbers (.mat); default ber.png, "
        "or fer.png",
    )
    add(
        "--ber",
        type=checked(real(1e-30, 1)),
        help="print where each curve crosses this BER (default 1e-3)",
    )
    add(
        "--fer",
        type=checked(real(1e-30, 1)),
        help="the same for the FER, with --y fer (default 1e-2)",
    )


def run(arguments: Arguments) -> None:
    folders = arguments["folders"]
    options = {key: arguments[key] for key in (*_OPTIONS, *_CHOICES) if key in arguments}
    if "names" in arguments:
        if len(arguments["names"]) != len(options.get("curves", ())):
            raise InputError("--names needs --curves with as many items, each for a single curve")
        options["curves"] = dict(zip(options["curves"], arguments["names"]))
    rate = options.setdefault("y", "fer" if "fer" in arguments else "ber")
    if other := [name for name in RATES if name != rate and name in arguments]:
        raise InputError(f"--{other[0]} is a level for --y {other[0]}, and this figure has {rate}")
    if options.get("theory") == []:
        options["theory"] = True
    paths = arguments.get("out", [Path(f"{rate}.png")])
    for path in paths:
        if path.suffix[1:].lower() not in FORMATS:
            raise InputError(f"--out {path}: end the name in .{', .'.join(FORMATS)}")

    from jaxeq.files.output.folder import OUTPUTS, owner_of
    from jaxeq.runtime.devices import named_device
    from jaxeq.runtime.xla import configure
    from jaxeq.simulation.experiment.loading import load_results
    from jaxeq.simulation.figures.chart import crossing, make_chart

    for path in paths:
        is_redrawn = path.name == "ber.png" and path.parent.resolve() in map(Path.resolve, folders)
        if (owner := owner_of(path)) and not is_redrawn:
            raise InputError(f"{path} is part of {OUTPUTS[owner].words}: give another --out")
    configure(cache=False)
    names = [folder.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = [str(folder) for folder in folders]
    runs = {name: load_results(folder) for name, folder in zip(names, folders)}
    for folder, results in zip(folders, runs.values()):
        e = results.experiment
        link = (
            f"{', '.join(e['channels'])}; {', '.join(map(str, e['modulation']))}; code {e['code']}"
        )
        link += f", k = {e['info_bits']}" + ", and lists of settings" * ("varied" in e)
        print(printable(f"{folder}: {len(results['ber'])} points; {link}"))
    with named_device(None, is_small=True):
        chart = make_chart(runs, **options)
    if not chart.curves:
        raise InputError("these folders hold no points: run the sweep again")
    _print_lines(chart)
    files = {path: _content(chart, path.suffix.lower()) for path in paths}
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
    write_together(files)
    level = arguments.get(rate, 1e-3 if rate == "ber" else 1e-2)
    rows = [(curve.name, crossing(curve, level)) for curve in chart.curves]
    shell.print_table(("curve", f"{LEVELS[chart.x]} at {rate.upper()} {level:g}"), rows)
    print(f"\nwrote {', '.join(map(str, paths))}")


def _print_lines(chart: "Chart") -> None:
    """Print the published points and the theory that were read, so that a misreading shows."""
    for name, _, x, y in chart.published:
        ends = (f"{y[i]:.3g} at {x[i]:.4g} dB" for i in (0, -1) if len(x))
        print(f"published {name}: {len(x)} points, {' to '.join(ends)}")
    for name, _, x, y in chart.theory:
        print(f"theory: {name}" + (f" at {LEVELS[chart.x]} {x[0]:.2f} dB" if not len(y) else ""))
    print()


def _content(chart: "Chart", suffix: str) -> str | bytes:
    from jaxeq.files.output.drawing import rendered
    from jaxeq.simulation.figures.error_rates import draw
    from jaxeq.simulation.figures.matlab import as_mat
    from jaxeq.simulation.figures.pgfplots import as_tex

    if suffix == ".tex":
        return as_tex(chart)
    return as_mat(chart) if suffix == ".mat" else rendered(draw(chart), suffix)
