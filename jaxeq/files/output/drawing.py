"""What all figures share. They use no global Matplotlib state, and show users' text literally."""

import functools
import io
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from jaxeq.files.text import printable, write_atomically

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ("#E69F00", "#56B4E9", "#009E73", "#D55E00", "#0072B2", "#000000", "#CC79A7")
MOST_ENTRIES = 40  # in a legend

P = ParamSpec("P")
T = TypeVar("T")


def plain_text(draw: Callable[P, T]) -> Callable[P, T]:
    """Make a drawing function ignore the user's `text.usetex`.

    LaTeX would have to be installed, and would misread labels.
    """

    @functools.wraps(draw)
    def drawn(*args: P.args, **kwargs: P.kwargs) -> T:
        import matplotlib

        with matplotlib.rc_context({"text.usetex": False}):
            return draw(*args, **kwargs)

    return drawn


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # slow to import, and many runs draw nothing

    return Figure(figsize=(width, height), dpi=150, layout="constrained")


def label_decades(axes: "Axes") -> None:
    """Label a logarithmic y axis in plain text, which takes far less time than typeset math."""
    raised = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
    axes.yaxis.set_major_formatter(
        lambda value, _: (
            "10" + str(round(math.log10(value))).translate(raised) if value > 0 else "0"
        )
    )


def save(figure: "Figure", path: Path) -> None:
    write_atomically(path, rendered(figure, path.suffix))


@plain_text
def rendered(figure: "Figure", suffix: str) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        engine = figure.get_layout_engine()
        if engine and suffix.lower() == ".png":  # savefig would draw all twice to find the layout
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(image, format=suffix[1:].lower())
        figure.set_layout_engine(engine)
    return image.getvalue()


def legend(axes: "Axes | Figure", entries: list[tuple["Artist", str]], **options: Any) -> "Legend":
    """A legend in which $ and a leading _ are ordinary characters."""
    handles, labels = zip(*entries[:MOST_ENTRIES])
    options.setdefault("fontsize", "small")
    box = axes.legend(handles, ["label"] * len(labels), **options)
    for text, label in zip(box.get_texts(), labels):
        text.set(text=short(label), parse_math=False)
    return box


def short(text: str) -> str:
    text = printable(text)
    return text if len(text) <= 60 else f"{text[:34]}…{text[-25:]}"
