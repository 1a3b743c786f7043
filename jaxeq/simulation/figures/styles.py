"""The choices for a figure of error rates, and the style of each of its lines.

Markers and dashes tell the lines apart without their colours. Nothing here imports Matplotlib, so
the command line can read the choices at once.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jaxeq.files.output.drawing import COLOURS
from jaxeq.receiver.registry import PAPER_RECEIVERS

RATES = {"ber": "Bit error rate", "fer": "Frame error rate"}
LEVELS = {"ebn0": "Eb/N0", "esn0": "Es/N0"}
AXES = {"ebn0": "$E_b/N_0$ (dB)", "esn0": "$E_s/N_0$ (dB)"}
STYLES = ("screen", "paper")
THEORY = ("uncoded", "matched", "union", "limit")
FORMATS = ("png", "pdf", "svg", "eps", "tex", "mat")
MIN_FAILED = 20  # frames, for a point on a line
FAINT_KEY, BOUND_KEY = "Too few failed frames", "No errors: upper bound"
ESTIMATE_KEY, UNTRUSTED_KEY = "Estimated, not counted", "Estimate not to be trusted"

# Matplotlib's markers, and pgfplots' names for them.
MARKERS = {
    "o": "*",
    "s": "square*",
    "^": "triangle*",
    "D": "diamond*",
    "p": "pentagon*",
    "P": "oplus*",
    "X": "otimes*",
}
CROSSES = {"x": "x", "+": "+", "1": "Mercedes star flipped", "2": "Mercedes star"}
_DASHES = (), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (2.5, 2.5)  # in line widths
_USUAL = (*PAPER_RECEIVERS, "shortened")  # which look the same in every figure
_THEORY = {"uncoded": (1, 1.5), "matched": (6, 2, 1, 2), "union": (5, 2.5), "limit": ()}
_GREYS = "#555555", "#000000", "#8C564B", "#999999"


class LineStyle(NamedTuple):
    colour: str
    marker: str = ""
    dashes: tuple[float, ...] = ()
    is_hollow: bool = False


def curve_styles(curves: Sequence[tuple[Hashable, str]], in_grey: bool) -> list[LineStyle]:
    """A style for each (link, receiver).

    A receiver keeps its colour and marker, a link its dashes.
    """
    links, names = (list(dict.fromkeys(curve[i] for curve in curves)) for i in (0, 1))
    size = len(MARKERS)
    if set(names) <= set(_USUAL):
        names = list(_USUAL)
    if 1 < len(links) <= len(_DASHES) and len(links) < len(curves) and len(names) <= size:
        places = [(names.index(name), links.index(link)) for link, name in curves]
    else:
        is_named = len(links) == 1 and len(names) <= size
        order = [names.index(name) if is_named else i for i, (_, name) in enumerate(curves)]
        places = [(i % size, i if in_grey else i // size) for i in order]
    return [
        LineStyle(COLOURS[i], list(MARKERS)[i], _DASHES[group % len(_DASHES)], bool(group % 2))
        for i, group in places
    ]


def published_style(index: int) -> LineStyle:
    return LineStyle(_GREYS[(index + index // 4) % 4], list(CROSSES)[index % 4], (2, 2))


def theory_style(kind: str, index: int) -> LineStyle:
    return LineStyle(_GREYS[index % len(_GREYS)], "", _THEORY[kind])
