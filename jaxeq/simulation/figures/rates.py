"""The figure of information rates."""

import itertools
from typing import TYPE_CHECKING, cast

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from jaxeq.checks import InputError, one_of
from jaxeq.files.output.drawing import MOST_ENTRIES
from jaxeq.simulation.figures.chart import named_curves
from jaxeq.simulation.figures.error_rates import add_legend, line_options, pale, styled_axes
from jaxeq.simulation.figures.styles import AXES, STYLES, LineStyle, curve_styles

if TYPE_CHECKING:
    from jaxeq.simulation.analysis.information_rates import Rates

_OF_THE_CHANNEL = {
    "gaussian": (1, 1.5),
    "symmetric": (),
    "symmetric, at most": (5, 2),
    "symmetric, at least": (2, 2),
}
_GREYS = "#000000", "#777777", "#8C564B"


def plot_rates(rates: "Rates", *, style: str = "screen", title: str | None = None) -> Figure:
    """Draw information rates against Es/N0, with their 95% confidence intervals.

    Args:
        rates: what `information_rates` returns.
        style: "screen", or "paper" for a figure one IEEE column wide.
        title: the figure's title. By default a screen's has what all curves share.

    Returns:
        A Matplotlib figure. Write it with its `savefig`.
    """
    if not isinstance(rates, dict) or "rate" not in rates:
        raise InputError("give what information_rates returned")
    is_paper = one_of("style", style, STYLES) == "paper"
    shared, names, tables = named_curves({"": rates}, is_paper)
    # A receiver keeps its colour, and the kind of feedback sets the dashes.
    receivers = {
        key: key[3].rpartition(", ")[::2] for key in tables if key[3] not in _OF_THE_CHANNEL
    }
    kinds = [((key[:3], kind), receiver) for key, (receiver, kind) in receivers.items()]
    styles = dict(zip(receivers, curve_styles(kinds, is_paper)))
    greys = dict(zip(dict.fromkeys(key[:3] for key in tables), itertools.cycle(_GREYS)))
    with styled_axes(is_paper, title or shared * (not is_paper)) as axes:
        entries: list[tuple[Artist, str]] = []
        for name, (key, table) in zip(names, tables.items()):
            line = styles.get(key) or LineStyle(greys[key[:3]], "", _OF_THE_CHANNEL[key[3]])
            entries.append(
                (axes.plot(table["esn0_db"], table["rate"], **line_options(line))[0], name)
            )
            ends = table["rate_low"], table["rate_high"]
            axes.vlines(table["esn0_db"], *ends, [pale(line.colour)], linewidth=0.8)
        highest = rates["rate"][rates["curve"] != "gaussian"].max()
        axes.set(xlabel=AXES["esn0"], ylabel="Rate (bits a symbol)", ylim=(0, 1.1 * highest or 1))
        axes.margins(x=0.02)
        add_legend(axes, entries[:MOST_ENTRIES], is_paper)
    return cast(Figure, axes.figure)
