"""The figure of the error rate after each iteration."""

import textwrap

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from jaxeq.files.output.drawing import label_decades, legend, new_figure, plain_text, short
from jaxeq.simulation.figures.chart import named_curves
from jaxeq.simulation.results.tables import Results

_MOST_PANELS = 12


@plain_text
def plot_iterations(results: Results) -> Figure:
    """BER against the iteration: a panel for each of the first curves, a line for each Eb/N0."""
    title, names, curves = named_curves({"": results.by_iteration})
    shown = list(zip(names, curves.values()))[:_MOST_PANELS]
    columns = max(1, min(3, len(shown)))
    rows = max(1, -(-len(shown) // columns))
    figure = new_figure(1.8 + 3 * columns, 0.6 + 2.6 * rows)
    levels = np.unique(results.by_iteration["ebn0_db"])
    colours = dict(zip(levels, colormaps["viridis"](np.linspace(0, 0.9, len(levels)))))
    rates = results.by_iteration["ber"]
    lines = {}
    for panel, (name, curve) in enumerate(shown, 1):
        axes = figure.add_subplot(rows, columns, panel)
        for level in np.unique(curve["ebn0_db"]):
            at = (curve["ebn0_db"] == level) & (curve["ber"] > 0)
            (lines[level],) = axes.plot(
                curve["iteration"][at], curve["ber"][at], ".-", color=colours[level], markersize=3
            )
        axes.set(ylim=(np.min(rates[rates > 0], initial=0.1) / 2, 1), xlabel="iteration")
        axes.locator_params(axis="x", integer=True)
        axes.set(yscale="log", ylabel="bit error rate")
        label_decades(axes)
        axes.minorticks_off()  # they would take most of the time to draw
        axes.set_title(textwrap.fill(short(name), 36), parse_math=False, fontsize="medium")
        axes.grid(linewidth=0.4, alpha=0.6)
    if not shown:
        figure.add_subplot(title="No frames were counted").set_axis_off()
    if lines:
        entries: list[tuple[Artist, str]] = [
            (lines[level], f"{level:g} dB") for level in sorted(lines)
        ]
        legend(
            figure, entries[:: 1 + len(entries) // 15], loc="outside right center", frameon=False
        )
    figure.suptitle(short(title), parse_math=False)
    return figure
