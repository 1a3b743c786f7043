"""An experiment's EXIT charts, as a table and a figure in a folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxeq.checks import InputError
from jaxeq.files.output.drawing import COLOURS, new_figure, plain_text, save, short
from jaxeq.files.output.folder import output_folder
from jaxeq.files.output.tables import write_csv
from jaxeq.runtime.progress import Progress
from jaxeq.simulation.analysis.exit_chart import ExitChart, exit_chart
from jaxeq.simulation.experiment.curves import Curve
from jaxeq.simulation.experiment.grid import Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 24
Charts = dict[tuple[float, str], ExitChart]


def chart_into(out: Path, grid: Grid, curves: list[Curve], options: dict[str, Any]) -> Charts:
    """Write a chart for each Eb/N0 and curve. `options` has keyword arguments of `exit_chart`."""
    e, channel = grid.experiment, grid.channels[0]
    by_level = zip(*map(grid.levels, curves))
    panels = [panel for levels in by_level for panel in zip(levels, curves)]
    if len(panels) > _MOST_PANELS:
        raise InputError(
            f"{len(panels)} charts are over the limit of {_MOST_PANELS}: "
            "give fewer --ebn0 values or receivers"
        )
    charts = {}
    with (
        output_folder(out, "exit", may_replace=True) as output,
        Progress(len(panels), "charts") as progress,
    ):
        for level, curve in panels:
            chart = exit_chart(curve.receiver, channel.model, level, **options)
            charts[level, curve.labels["curve"]] = chart
            progress.update(len(charts))
        _write(output.draft / "exit.csv", charts)
        figure = _plot(charts, len(curves), f"{channel.label}, {e.modulation[0]}")
        save(figure, output.draft / "exit.png")
        output.publish()
    return charts


def _staircase(chart: ExitChart) -> np.ndarray:
    """The trajectory's corners as (into the equalizer, into the decoder), from (0, 0)."""
    equalizer, decoder = np.repeat(np.vstack([[0, 0], chart.trajectory]), 2, 0).T
    return np.stack([decoder[:-1], equalizer[1:]], 1)


def _lines(chart: ExitChart) -> dict[str, np.ndarray]:
    lines = {"decoder": np.stack([chart.decoder, chart.prior], 1), "trajectory": _staircase(chart)}
    if chart.equalizer is not None:
        lines["equalizer"] = np.stack([chart.prior, chart.equalizer], 1)
    return lines


def _write(path: Path, charts: Charts) -> None:
    columns = "ebn0_db", "curve", "line", "into_equalizer", "into_decoder"
    rows = [
        dict(zip(columns, (*key, line, *point)))
        for key, chart in charts.items()
        for line, points in _lines(chart).items()
        for point in points.tolist()
    ]
    write_csv(path, rows, columns)


@plain_text
def _plot(charts: Charts, columns: int, title: str) -> "Figure":
    rows = len(charts) // columns
    figure = new_figure(0.6 + 3.2 * columns, 0.7 + 3 * rows)
    grid = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
    colours = {
        "decoder": COLOURS[5],
        "equalizer": COLOURS[4],
        "trajectory": COLOURS[3],
    }
    for axes, ((level, name), chart) in zip(grid.flat, charts.items()):
        for line, points in _lines(chart).items():
            axes.plot(
                *points.T,
                color=colours[line],
                linewidth=0.9 if line == "trajectory" else 1.5,
                label=line,
            )
        axes.set(
            xlim=(0, 1),
            ylim=(0, 1),
            xlabel="into the equalizer (bits)",
            ylabel="into the decoder (bits)",
        )
        axes.set_title(f"{short(name)}, {level:g} dB", fontsize="medium", parse_math=False)
        axes.label_outer()
        axes.legend(fontsize="small", loc="lower right")
        axes.grid(linewidth=0.4, alpha=0.6)
    figure.suptitle(short(title), parse_math=False)
    return figure
