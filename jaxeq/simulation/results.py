"""A sweep's tables, in memory and as CSV."""

import csv
import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.files.text import naming, read_text, write_atomically
from jaxeq.simulation.folder import MANIFEST, read_manifest

CURVE = ("channel", "modulation", "curve")  # together they name a curve
_TEXT = (*CURVE, "receiver", "damping", "ep_rule", "status")
_WHOLE = ("frames", "bit_errors", "frame_errors", "info_bits", "inner_iterations", "iteration")
COLUMNS = (
    *("channel", "modulation", "receiver", "ebn0_db", "frames", "bit_errors", "frame_errors"),
    *("ber", "fer", "ber_low", "ber_high", "mean_iterations", "status", "info_bits"),
    *("rho", "pga_size", "damping", "inner_iterations", "ep_rule", "clip", "curve"),
)
ITERATION_COLUMNS = (*CURVE, "receiver", "ebn0_db", "iteration", "frames", "bit_errors", "ber")
# A spreadsheet would run a cell that starts with one of these; an apostrophe keeps it text.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")

Rows = list[dict[str, Any]]


class Results(dict[str, np.ndarray]):
    """The columns of results.csv by name, one element a point. What was not measured is NaN.

    Attributes:
        by_iteration: the columns of iterations.csv.
        experiment: the settings that the folder records.
    """

    def __init__(self, points: Rows, by_iteration: Rows, experiment: dict[str, Any]) -> None:
        super().__init__(_columns(points, COLUMNS))
        self.by_iteration = _columns(by_iteration, ITERATION_COLUMNS)
        self.experiment = experiment

    def to_pandas(self) -> Any:
        """A DataFrame with one row a point. It needs pandas."""
        import pandas

        frame = pandas.DataFrame(self)
        frame.attrs.update(self.experiment)
        return frame

    def to_xarray(self) -> Any:
        """A Dataset over channel, modulation, curve and ebn0_db. It needs xarray."""
        dataset = self.to_pandas().set_index([*CURVE, "ebn0_db"]).to_xarray()
        return dataset.assign_attrs(self.experiment)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """The results in a sweep's output folder, finished or not."""
    folder = Path(folder)
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a sweep's output folder: it has no {MANIFEST}")
    experiment = read_manifest(folder)["experiment"]
    points = _read_csv(folder / "results.csv", COLUMNS)
    return Results(points, _read_csv(folder / "iterations.csv", ITERATION_COLUMNS), experiment)


def write_tables(folder: Path, points: Rows, by_iteration: Rows) -> None:
    write_csv(folder / "iterations.csv", by_iteration, ITERATION_COLUMNS)
    write_csv(folder / "results.csv", points, COLUMNS)


def write_csv(path: Path, rows: Rows, columns: Iterable[str]) -> None:
    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns), extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: cell(value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue())


def curves_of(table: dict[str, np.ndarray]) -> dict[tuple[str, ...], dict[str, np.ndarray]]:
    """The table split by (channel, modulation, curve), in order of appearance."""
    rows: dict[tuple[str, ...], list[int]] = {}
    for row, key in enumerate(zip(*(table[name].tolist() for name in CURVE))):
        rows.setdefault(key, []).append(row)
    return {key: {name: column[at] for name, column in table.items()} for key, at in rows.items()}


def _read_csv(path: Path, columns: tuple[str, ...]) -> Rows:
    def value(name: str, cell: str) -> Any:
        if name in _TEXT:
            return cell.removeprefix("'")
        return float(cell) if cell else None

    with naming(path):
        reader = csv.DictReader(io.StringIO(read_text(path, limits.FILE_BYTES)), restval="?")
        try:
            return [{name: value(name, row[name]) for name in columns} for row in reader]
        except (KeyError, ValueError, csv.Error):
            raise InputError(
                f"line {reader.line_num} is not as jaxeq wrote it: run the sweep again, which "
                "rewrites the table from its journal"
            ) from None


def _columns(rows: Rows, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    def column(name: str) -> np.ndarray:
        values = [row.get(name) for row in rows]
        whole = name in _WHOLE and None not in values
        return np.array(values, str if name in _TEXT else int if whole else float)

    return {name: column(name) for name in names}
