"""What a figure of error rates shows, apart from how it is drawn or exported."""

import itertools
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, checked_int, one_of
from jaxeq.files.published import read_published
from jaxeq.files.text import printable
from jaxeq.receiver.registry import is_built_in
from jaxeq.setting import listed
from jaxeq.simulation.figures.elements import Columns, DrawnCurve, DrawnLine, span
from jaxeq.simulation.figures.selection import Choice, after_iterations, chosen
from jaxeq.simulation.figures.styles import (
    AXES,
    MIN_FAILED,
    RATES,
    STYLES,
    THEORY,
    LineStyle,
    curve_styles,
    published_style,
)
from jaxeq.simulation.results.tables import Results, curves_of

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class Chart(NamedTuple):
    title: str
    x: str
    y: str
    is_paper: bool
    curves: list[DrawnCurve]
    published: list[DrawnLine]
    theory: list[DrawnLine]
    has_bounds: bool
    x_range: tuple[float, float]
    y_range: tuple[float, float]
    has_own_title: bool = False
    """Whether the user gave the title. Otherwise a figure for a paper has none."""

    @property
    def has_estimates(self) -> bool:
        return any((curve.is_estimate & curve.is_firm).any() for curve in self.curves)

    @property
    def has_untrusted(self) -> bool:
        return any(curve.is_untrusted.any() for curve in self.curves)

    def shown(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        (left, right), (bottom, _) = self.x_range, self.y_range
        return (x >= left) & (x <= right) & (y >= bottom)


def make_chart(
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
) -> Chart:
    x, y, is_paper = (
        one_of("x", x, AXES),
        one_of("y", y, RATES),
        one_of("style", style, STYLES) == "paper",
    )
    min_failed = checked_int("min_failed", min_failed, 1, 10**9)
    kinds = (
        THEORY * theory
        if isinstance(theory, bool)
        else [theory]
        if isinstance(theory, str)
        else theory
    )
    kinds = [one_of("theory", kind, THEORY) for kind in kinds]
    runs = {"": results} if isinstance(results, Results) else results
    if not isinstance(runs, Mapping) or not all(isinstance(run, Results) for run in runs.values()):
        raise InputError("give what run_sweep or load_results returned, or a dict of those by name")
    shown = {
        name: run if iterations is None else after_iterations(run, iterations)
        for name, run in runs.items()
    }
    _, names, tables = named_curves(shown)
    new_names = chosen(list(tables), names, curves)
    tables = {key: tables[key] for key in new_names}
    shared, names = _names_apart(list(tables), is_paper)
    names = [new or name for new, name in zip(new_names.values(), names)]
    line_styles = curve_styles([_style_key(key) for key in tables], is_paper)
    drawn = [_curve(*each, x, y, min_failed) for each in zip(names, line_styles, tables.values())]
    others = _published(published, x, y, runs)

    # Points with few errors never set the axes, unless there is nothing else to see.
    spots = [(c.x[c.is_firm], c.y[c.is_firm]) for c in drawn] + [(p.x, p.y) for p in others]
    if not any(len(xs) for xs, _ in spots):
        spots = [(c.x[c.y > 0], c.y[c.y > 0]) for c in drawn]
    bounds = bounds or not any(len(xs) for xs, _ in spots)
    spots += [(c.x[c.is_untrusted], c.y[c.is_untrusted]) for c in drawn]
    spots += [(c.x[c.y == 0], c.high[c.y == 0]) for c in drawn if bounds]
    xs, ys = (np.concatenate([[], *each]) for each in (zip(*spots) if spots else ((), ())))
    x_range = span(xs) if xlim is None else _limits("xlim", xlim, -limits.EBN0_DB * 2)
    lines: list[DrawnLine] = []
    if kinds:
        from jaxeq.simulation.figures.theory import theory_lines  # which needs JAX

        levels = xs if xlim is None else np.array(x_range)
        lines, wide = theory_lines(
            {str(k): run for k, run in runs.items()},
            tables,
            kinds,
            x,
            y,
            levels,
            is_explicit=theory is not True,
        )
        x_range = wide if xlim is None else x_range
    y_range = 10 ** np.floor(np.log10(ys.min(initial=0.2) * 0.9)), 1.0 if y == "ber" else 1.3
    y_range = y_range if ylim is None else _limits("ylim", ylim, 1e-300)
    heading = shared if title is None else printable(str(title))
    chart = Chart(heading, x, y, is_paper, drawn, others, lines, bounds, x_range, y_range)
    return chart._replace(has_own_title=title is not None)


def _limits(name: str, given: Sequence[float], least: float) -> tuple[float, float]:
    ends = sorted(checked_float(name, end, least, 1000) for end in listed(name, given))
    if len(set(ends)) != 2 or len(ends) != 2:
        raise InputError(f"{name} must be the two ends of the axis, not {given!r:.60}")
    return ends[0], ends[1]


def _style_key(key: tuple[str, ...]) -> tuple[Hashable, str]:
    """A curve as (link, receiver). Numbers of iterations count with the link, and so set dashes."""
    receiver, _, iterations = key[3].partition(", iterations=")
    return (*key[:3], iterations), receiver


def named_curves(
    runs: Mapping[str, Columns], is_paper: bool = False
) -> tuple[str, list[str], dict[tuple[str, ...], Columns]]:
    """A title for what all curves share, and for each curve a name for what sets it apart."""
    tables = {
        (str(run), *key): c for run, table in runs.items() for key, c in curves_of(table).items()
    }
    return *_names_apart(list(tables), is_paper), tables


def _names_apart(keys: Sequence[tuple[str, ...]], is_paper: bool) -> tuple[str, list[str]]:
    keys = [(*key[:2], re.sub(r"^custom-", "own constellation ", key[2]), key[3]) for key in keys]
    varies = [len({key[i] for key in keys}) > 1 for i in range(3)] + [True]
    shared = (part for key in keys[:1] for part, v in zip(key[1:], varies[1:]) if not v)

    def name(key: tuple[str, ...]) -> str:
        if is_paper:
            receiver, comma, rest = key[3].partition(",")
            modulation = re.sub(r"^(\d+)(?=[A-Z])", r"\1-", key[2].upper())
            if is_built_in(receiver):
                receiver = receiver.title() if receiver == "shortened" else receiver.upper()
            key = *key[:2], key[2] if " " in key[2] else modulation, receiver + comma + rest
        return printable(", ".join(itertools.compress(key, varies)))

    return ", ".join(shared), list(map(name, keys))


def _curve(
    name: str, line_style: LineStyle, table: Columns, x: str, y: str, min_failed: int
) -> DrawnCurve:
    is_measured = (table["frames"] > 0) | (table["method"] == "rare")
    table = {key: column[is_measured] for key, column in table.items()}
    if np.isnan(table[f"{x}_db"]).any():
        raise InputError(f"the code's rate is not recorded for {name}: plot it against ebn0")
    if np.isnan(table[y]).any():
        raise InputError(
            f"an older jaxeq counted {name}, without the FER of each iteration: plot ber"
        )
    levels, rates, low, high = (table[key] for key in (f"{x}_db", y, f"{y}_low", f"{y}_high"))
    # Where most failed frames have a stray error or two, a few bursts decide the BER, and only the
    # interval shows that. Such a point needs twice as many.
    is_narrow = high <= rates * (1 + 8 / min_failed**0.5)
    is_firm = table["frame_errors"] >= min_failed * (2 - is_narrow)
    is_firm = np.where(table["method"] == "rare", table["status"] != "untrusted", is_firm)
    return DrawnCurve(name, line_style, levels, rates, low, high, is_firm, table)


def _published(paths: Paths, x: str, y: str, runs: Mapping[str, Results]) -> list[DrawnLine]:
    offsets = {v for run in runs.values() for v in np.round(run["esn0_db"] - run["ebn0_db"], 4)}
    lines: list[DrawnLine] = []
    for path in [paths] if isinstance(paths, (str, os.PathLike)) else paths:
        for name, axis, levels, rates in read_published(Path(path), x, y):
            if axis != x:
                if len(offsets) != 1 or np.isnan(offset := min(offsets)):
                    raise InputError(
                        f"{path} has {axis}, and the curves share no rate to convert it with: "
                        f"plot against {axis}"
                    )
                levels = levels + (offset if x == "esn0" else -offset)
            lines.append(
                DrawnLine(
                    printable(name),
                    published_style(len(lines)),
                    levels[rates > 0],
                    rates[rates > 0],
                )
            )
    return lines


def crossing(curve: DrawnCurve, rate: float) -> str:
    """Where a curve first falls to `rate`, interpolating its logarithm between the points."""
    x, y = curve.x, curve.y
    below = np.flatnonzero(np.where(y > 0, y, curve.high) <= rate)
    if not len(below):
        return "too few frames to tell" if (y == 0).any() else "not reached"
    after = below[0]
    above = np.flatnonzero(y[:after] > rate)
    if not len(above):
        return f"at or below {x[after]:.2f} dB"
    pair = [after, above[-1]]
    if curve.is_untrusted[pair].any():
        return "not known: the estimates there are not to be trusted"
    if y[after] == 0:
        return f"between {x[above[-1]]:.2f} and {x[after]:.2f} dB"
    caveat = "" if curve.is_firm[pair].all() else ", from few failed frames"
    if curve.is_estimate[pair].any():
        caveat = ", estimated"
    return f"{np.interp(np.log(rate), np.log(y[pair]), x[pair]):.2f} dB{caveat}"
