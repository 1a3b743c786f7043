"""A chart's lines of theory, each once however many curves share it."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxeq.checks import warn
from jaxeq.simulation.figures.elements import Columns, DrawnLine, span
from jaxeq.simulation.figures.styles import theory_style
from jaxeq.simulation.results.labels import record_of
from jaxeq.simulation.results.tables import Results
from jaxeq.simulation.theory import lines
from jaxeq.simulation.theory.lines import NoTheory, SweptLink, line_of

_SAMPLES = 100


def theory_lines(
    runs: Mapping[str, Results],
    tables: Mapping[tuple[str, ...], Columns],
    kinds: Sequence[str],
    x: str,
    y: str,
    levels: np.ndarray,
    is_explicit: bool,
) -> tuple[list[DrawnLine], tuple[float, float]]:
    """These curves' lines of theory, and the range of x that takes in `levels` and the limits."""
    links = {}
    for (name, channel, modulation, _), table in tables.items():
        settings, offset = table["settings"][0].item(), table["esn0_db"][0] - table["ebn0_db"][0]
        link = SweptLink(record_of(runs[name].experiment, settings), channel, modulation, offset)
        links[name, channel, modulation, settings] = link
    found: list[tuple[str, tuple[str, ...], lines.Line]] = []
    for kind, (key, link) in itertools.product(kinds, links.items()):
        try:
            found.append((kind, key, line_of(kind, link, y)))
        except NoTheory as reason:
            if is_explicit:
                warn(f"there is no line {kind!r} for {key[1]}, {key[2]}: {reason}")

    def shift(line: lines.Line) -> float:
        return line.offset if x == "ebn0" else 0

    limits = [line.esn0_db - shift(line) for *_, line in found if line.esn0_db is not None]
    x_range = span(np.append(levels, limits))
    grid = np.linspace(*x_range, _SAMPLES)
    drawn: list[tuple[DrawnLine, list[str], list[tuple[str, ...]]]] = []
    for kind, key, line in found:
        if line.rate_at:
            xs, ys = grid, line.rate_at(grid + shift(line))
        else:
            xs, ys = np.array([(line.esn0_db or 0) - shift(line)]), np.zeros(0)
        same = next((each for each in drawn if _coincide(each[0], xs, ys)), None)
        if same is None:
            index = sum(line.name in names for _, names, _ in drawn)
            drawn.append(same := (DrawnLine("", theory_style(kind, index), xs, ys), [], []))
        same[1].append(line.name)
        same[2].append(key)
    return [
        line._replace(name=_name(names, keys, list(links))) for line, names, keys in drawn
    ], x_range


def _coincide(line: DrawnLine, x: np.ndarray, y: np.ndarray) -> bool:
    alike = line.y.shape == y.shape and np.allclose(line.x, x, 0, 1e-3)
    return alike and np.allclose(line.y, y, 1e-3, 1e-30, equal_nan=True)


def _name(names: list[str], keys: list[tuple[str, ...]], every: list[tuple[str, ...]]) -> str:
    """A line's name, with the parts of its links' labels that no other line shares."""
    first, *others = dict.fromkeys(names)

    def shared(links: list[tuple[str, ...]]) -> list[str]:
        parts = [[*link[:3], *link[3].split(", ")] for link in links]
        return [part for part in parts[0] if all(part in other for other in parts)]

    own = [part for part in shared(keys) if part and part not in shared(every)]
    return ", ".join(
        [" = ".join([first, *(n.lower().removesuffix(", uncoded") for n in others)]), *own]
    )
