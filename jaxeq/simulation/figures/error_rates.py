"""Drawing a chart of error rates with Matplotlib."""

import contextlib
import functools
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from jaxeq.files.output.drawing import MOST_ENTRIES, label_decades, legend, short
from jaxeq.simulation.figures.chart import Chart, Paths, make_chart
from jaxeq.simulation.figures.selection import Choice
from jaxeq.simulation.figures.styles import (
    AXES,
    BOUND_KEY,
    ESTIMATE_KEY,
    FAINT_KEY,
    MIN_FAILED,
    RATES,
    UNTRUSTED_KEY,
    LineStyle,
)
from jaxeq.simulation.results.tables import Results

COLUMN_INCHES, AXES_INCHES = 3.5, 2.6  # IEEE's column, and the height without the legend
FAINT = 0.4
_SCREEN: dict[Any, Any] = {
    "text.usetex": False,
    "pdf.fonttype": 42,  # journals refuse Matplotlib's usual Type 3
    "ps.fonttype": 42,
    "lines.linewidth": 1.3,
    "lines.markersize": 5,
}
_PAPER: dict[Any, Any] = _SCREEN | {
    "font.family": ["STIXGeneral", "DejaVu Serif"],  # like Times, and shipped with Matplotlib
    "mathtext.fontset": "stix",
    "font.size": 8,
    "lines.linewidth": 0.9,
    "lines.markersize": 3.8,
    "lines.markeredgewidth": 0.7,
    "axes.linewidth": 0.6,
    "savefig.dpi": 600,
    "savefig.bbox": "standard",
}


class StyledFigure(Figure):
    """A figure that keeps its style when it is saved, which is when Matplotlib reads some of it."""

    style: dict[Any, Any]

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context(self.style):
            super().savefig(*args, **kwargs)


def plot_ber(
    results: Results | Mapping[str, Results],
    *,
    x: str = "ebn0",
    y: str = "ber",
    style: str = "screen",
    theory: bool | str | Sequence[str] = False,
    published: Paths = (),
    bounds: bool = False,
    min_failed: int = MIN_FAILED,
    curves: Choice = None,
    iterations: int | Sequence[int] | None = None,
    xlim: Sequence[float] | None = None,
    ylim: Sequence[float] | None = None,
    title: str | None = None,
) -> Figure:
    """Draw error rates against Eb/N0 or Es/N0, with their 95% confidence intervals.

    Args:
        results: what `run_sweep` or `load_results` returns, or a dict of several, by name.
        x: the horizontal axis, "ebn0" or "esn0".
        y: the vertical axis, "ber" or "fer".
        style: "screen", or "paper" for a figure one IEEE column wide.
        theory: True for all theoretical lines that apply, or some of "uncoded" (no code and no
            ISI), "matched" (the matched-filter bound), "union" (a convolutional code's union bound)
            and "limit" (where the channel's information rate equals the link's rate).
        published: CSV files of points to overlay, with columns such as ebn0_db, ber and label.
        bounds: show points without errors, at the upper end of their interval.
        min_failed: the failed frames that a point needs to join its line. Others are drawn pale.
        curves: the curves to draw, in this order; or a dict from those to new names. Each is a name
            in the legend, or parts of one, such as "bp-ep", for all curves that have them.
        iterations: draw each curve after these numbers of iterations, in place of the last.
        xlim: the two ends of the horizontal axis, in dB.
        ylim: the two ends of the vertical axis.
        title: the figure's title. By default a screen's has what all curves share.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    options: dict[str, Any] = {"theory": theory, "published": published, "bounds": bounds}
    options |= {
        "curves": curves,
        "iterations": iterations,
        "xlim": xlim,
        "ylim": ylim,
        "title": title,
    }
    return draw(make_chart(results, x=x, y=y, style=style, min_failed=min_failed, **options))


def draw(chart: Chart) -> Figure:
    has_title = chart.has_own_title or not chart.is_paper
    with styled_axes(chart.is_paper, chart.title * has_title) as axes:
        axes.set(yscale="log", xlim=chart.x_range, ylim=chart.y_range)
        axes.set(xlabel=AXES[chart.x], ylabel=RATES[chart.y])
        axes.grid(which="minor", axis="y", linewidth=0.25, color="0.93")
        if not chart.is_paper:
            label_decades(axes)
        add_legend(axes, _lines(axes, chart), chart.is_paper)
    return cast(Figure, axes.figure)


@contextlib.contextmanager
def styled_axes(is_paper: bool, title: str) -> Iterator[Axes]:
    """The axes of a new figure, in whose style everything inside is drawn."""
    style = _PAPER if is_paper else _SCREEN
    with matplotlib.rc_context(style):
        size = (COLUMN_INCHES, AXES_INCHES) if is_paper else (5.8, 4.8)
        figure = StyledFigure(size, dpi=150, layout="constrained")
        figure.style = style
        axes = figure.subplots()
        axes.grid(linewidth=0.4, color="0.82")
        axes.set_axisbelow(True)
        axes.set_title(short(title), parse_math=False, fontsize="medium")
        yield axes


def add_legend(axes: Axes, entries: list[tuple[Artist, str]], is_paper: bool) -> None:
    if entries:
        (_legend_below if is_paper else _legend_beside)(cast(Figure, axes.figure), axes, entries)


def line_options(line_style: LineStyle) -> dict[str, Any]:
    return {
        "color": line_style.colour,
        "marker": line_style.marker,
        "linestyle": (0, line_style.dashes) if line_style.dashes else "-",
        "markerfacecolor": "white" if line_style.is_hollow else line_style.colour,
    }


def pale(colour: str) -> str:
    """A colour mixed with white, in place of transparency, which some printers cannot take."""
    return "#" + bytes(round(255 - FAINT * (255 - x)) for x in bytes.fromhex(colour[1:])).hex()


def _lines(axes: Axes, chart: Chart) -> list[tuple[Artist, str]]:
    thin = 0.7 * matplotlib.rcParams["lines.linewidth"]
    light = functools.partial(axes.plot, linestyle="", markerfacecolor="none", markeredgewidth=thin)
    large = 1.9 * matplotlib.rcParams["lines.markersize"]
    ring = functools.partial(light, marker="o", markersize=large, markeredgewidth=thin / 2)
    question_mark: dict[str, Any] = {"marker": "$?$", "markersize": large}
    entries: list[tuple[Artist, str]] = []
    has_faint = has_bounds = False
    for curve in chart.curves:
        name, line_style, x, y, low, high, firm, _ = curve
        faint, clean = ~firm & ~curve.is_estimate & (y > 0), (y == 0) & chart.has_bounds
        estimated, untrusted = curve.is_estimate & firm, curve.is_untrusted
        entries.append((axes.plot(x[firm], y[firm], **line_options(line_style), zorder=3)[0], name))
        axes.vlines(x[firm], low[firm], high[firm], [pale(line_style.colour)], linewidth=thin)
        light(x[faint], y[faint], marker=line_style.marker, color=pale(line_style.colour))
        light(x[clean], high[clean], marker="v", color=line_style.colour)
        ring(x[estimated], y[estimated], color=line_style.colour)
        if untrusted.any():  # typesetting the mark takes long
            light(x[untrusted], y[untrusted], **question_mark, color=line_style.colour)
        has_faint |= bool(chart.shown(x, y)[faint].any())
        has_bounds |= bool(clean.any())
    for name, line_style, x, y in (*chart.published, *chart.theory):
        options: dict[str, Any] = line_options(line_style) | {"linewidth": thin, "zorder": 2}
        entries.append(
            (
                axes.plot(x, y, **options)[0]
                if len(x) == len(y)
                else axes.axvline(x[0], **options),
                name,
            )
        )

    keys: list[tuple[Artist, str]] = []
    if has_faint:
        keys.append((light([], [], marker="o", color="0.6")[0], FAINT_KEY))
    if has_bounds:
        keys.append((light([], [], marker="v", color="0.3")[0], BOUND_KEY))
    if chart.has_estimates:
        keys.append((ring([], [], color="0.3")[0], ESTIMATE_KEY))
    if chart.has_untrusted:
        keys.append((light([], [], **question_mark, color="0.3")[0], UNTRUSTED_KEY))
    if (room := MOST_ENTRIES - len(keys)) < len(entries):
        entries[room - 1 :] = [(light([], [])[0], f"and {len(entries) - room + 1} more")]
    return entries + keys


def _legend_beside(figure: Figure, axes: Axes, entries: list[tuple[Artist, str]]) -> None:
    options = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False, "handlelength": 3}
    box = legend(axes, entries, ncols=1 + len(entries) // 23, **options)
    figure.set_figwidth(figure.get_figwidth() + _inches(figure, box)[0])


def _legend_below(figure: Figure, axes: Axes, entries: list[tuple[Artist, str]]) -> None:
    """Put the legend below, in as many columns as fit. The figure grows, and not the axes."""
    options = {"handlelength": 2.6, "columnspacing": 1.0, "labelspacing": 0.25, "borderpad": 0}
    entries = [(handle, textwrap.fill(name, 48)) for handle, name in entries]
    for columns in (4, 3, 2, 1):
        box = legend(
            figure,
            entries,
            loc="outside lower center",
            ncols=columns,
            frameon=False,
            fontsize=8,
            **options,
        )
        width, height = _inches(figure, box)
        if width < COLUMN_INCHES - 0.1 or columns == 1:
            break
        box.remove()
    figure.set_figheight(AXES_INCHES + height + 0.1)


def _inches(figure: Figure, box: Legend) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return np.array(box.get_window_extent().size) / figure.dpi
