"""Choosing a figure's curves: some of them, under other names, or after earlier iterations."""

import re
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxeq.checks import InputError, checked_int
from jaxeq.files.text import printable
from jaxeq.setting import listed
from jaxeq.simulation.figures.elements import Columns
from jaxeq.simulation.results.labels import CURVE
from jaxeq.simulation.results.tables import Results, fer_interval

Choice: TypeAlias = str | Sequence[str] | Mapping[str, str] | None
Key: TypeAlias = tuple[str, ...]


def chosen(keys: Sequence[Key], names: Sequence[str], choice: Choice) -> dict[Key, str | None]:
    """The curves to draw, in order, each with any new name.

    A word is a curve's name in the legend, or else stands for all curves that have its parts.
    """
    if choice is None:
        return dict.fromkeys(keys)
    found: dict[Key, str | None] = {}
    for word in listed("curves", list(choice) if isinstance(choice, Mapping) else choice):
        wanted = _parts(str(word))
        matches = [key for key, name in zip(keys, names) if _parts(name) == wanted]
        matches = matches or [key for key in keys if wanted <= _parts(", ".join(key))]
        new_name = printable(str(choice[str(word)])) if isinstance(choice, Mapping) else None
        if not matches:
            raise InputError(f"{word!r:.60} is no curve: choose from {'; '.join(names)[:600]}")
        if new_name is not None and matches[1:]:
            alike = "; ".join(name for key, name in zip(keys, names) if key in matches)
            raise InputError(
                f"{word!r:.60} stands for {len(matches)} curves. To rename them, list each by "
                f"itself: {alike[:600]}"
            )
        for key in matches:
            found.setdefault(key, new_name)
    return found


def _parts(name: str) -> set[str]:
    """A name's parts. A comma between numbers, as in code=5,7, separates none."""
    return set(re.split(r", |,(?=[a-z])", printable(name).lower().replace("ρ=", "rho=")))


def after_iterations(results: Results, iterations: object) -> Columns:
    """A table like that of the results, with a curve for each of these numbers of iterations.

    Its BERs have no interval. Old folders lack the failed frames, so theirs are the last pass's.
    """
    counts = [checked_int("iterations", x, 1, 10**6) for x in listed("iterations", iterations)]
    table = results.by_iteration
    if (most := int(table["iteration"].max(initial=0))) < max(counts):
        raise InputError(
            f"this sweep ran {most} iterations, and not {max(counts)}: choose earlier ones"
        )
    place = (*CURVE, "ebn0_db")
    point_of = {key: i for i, key in enumerate(zip(*(results[name].tolist() for name in place)))}
    rows = np.concatenate(
        [np.flatnonzero(table["iteration"] == count) for count in dict.fromkeys(counts)]
    )
    points = [point_of[key] for key in zip(*(table[name][rows].tolist() for name in place))]
    curve_of = {key[:3]: None for key in point_of}
    order = np.argsort(
        [list(curve_of).index(tuple(results[name][i] for name in CURVE)) for i in points],
        stable=True,
    )
    rows, found = rows[order], {name: column[points][order] for name, column in results.items()}
    failed = table["frame_errors"][rows]
    is_known = ~np.isnan(failed)
    found |= {name: table[name][rows] for name in ("frames", "bit_errors", "ber")}
    found["frame_errors"] = np.where(is_known, failed, found["frame_errors"]).astype(int)
    found["fer"] = np.where(is_known, failed / found["frames"], np.nan)
    found["ber_low"], found["ber_high"] = (
        found["ber"],
        np.where(found["ber"] > 0, found["ber"], found["ber_high"]),
    )
    intervals = [
        fer_interval({"frames": n, "frame_errors": x})
        for n, x in zip(found["frames"], found["frame_errors"])
    ]
    found |= {end: np.array([each[end] for each in intervals]) for end in ("fer_low", "fer_high")}
    found["method"] = np.full(len(rows), "count")
    names = (re.sub(r", iterations=\d+", "", name) for name in found["curve"])
    found["curve"] = np.array(
        [f"{name}, iterations={i}" for name, i in zip(names, table["iteration"][rows])]
    )
    return found
