"""A sweep's tables, in memory and as CSV."""

import csv
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from jaxeq import limits
from jaxeq.checks import InputError, errors_about
from jaxeq.files.output.tables import RHO_SPELLINGS, write_csv
from jaxeq.files.text import UNDECODED, read_text
from jaxeq.simulation.results.labels import ADDED, CURVE, SETTINGS
from jaxeq.simulation.results.manifest import MANIFEST, read_manifest

if TYPE_CHECKING:
    import pandas
    import xarray

_TEXT = (
    *(*CURVE, "receiver", "damping", "ep_rule", "status"),
    *("csi", "sums", "smoother", "method", "interleaver", "settings"),
)
_WHOLE = (
    *("frames", "bit_errors", "frame_errors", "info_bits"),
    *("inner_iterations", "iteration", "algorithm", "runs"),
)
COLUMNS = (
    *("channel", "modulation", "receiver", "ebn0_db", "frames", "bit_errors", "frame_errors"),
    *("ber", "fer", "ber_low", "ber_high", "mean_iterations", "status", "info_bits"),
    *(*SETTINGS, "curve", "algorithm", "csi", "csi_mse", "sums"),
    *("esn0_db", "fer_low", "fer_high", "smoother", "method", "runs", "interleaver", "settings"),
)
ITERATION_COLUMNS = (
    *CURVE,
    "receiver",
    "ebn0_db",
    "iteration",
    "frames",
    "bit_errors",
    "ber",
    "frame_errors",
)
COUNTED = {"method": "count", "runs": 0}  # in a row that is no estimate
TABLES = {"results.csv": COLUMNS, "iterations.csv": ITERATION_COLUMNS}
_ADDED = dict.fromkeys(("csi_mse", "esn0_db", "fer_low", "fer_high"), "") | {
    name: str(value) for name, value in (ADDED | COUNTED).items()
}
Row = dict[str, Any]
Rows = list[Row]


class Results(dict[str, np.ndarray]):
    """A sweep's results: a dict from each column of results.csv to an array.

    Each array has one element for each point, that is, for each curve at each Eb/N0. What was not
    measured is NaN. docs/sweeps.md lists the columns.

    Attributes:
        by_iteration (dict[str, np.ndarray]): the columns of iterations.csv, which has the BER after
            each iteration.
        experiment (dict[str, Any]): the settings that the folder records.
    """

    def __init__(self, points: Rows, by_iteration: Rows, experiment: dict[str, Any]) -> None:
        super().__init__(_columns(points, COLUMNS))
        self.by_iteration = _columns(by_iteration, ITERATION_COLUMNS)
        self.experiment = experiment

    def to_pandas(self) -> "pandas.DataFrame":
        """Convert the results for pandas, which must be installed.

        Returns:
            A table with a row for each point, and the settings in its `attrs`.
        """
        import pandas

        frame = pandas.DataFrame(self)
        frame.attrs.update(self.experiment)
        return frame

    def to_xarray(self) -> "xarray.Dataset":
        """Convert the results for xarray, which must be installed.

        Returns:
            A dataset with the dimensions channel, modulation, curve and ebn0_db.
        """
        dataset = self.to_pandas().set_index([*CURVE, "ebn0_db"]).to_xarray()
        return dataset.assign_attrs(self.experiment)


def read_results(folder: Path) -> Results:
    if not (folder / MANIFEST).is_file():
        raise InputError(f"{folder} is not a sweep's output folder: it has no {MANIFEST}")
    experiment = read_manifest(folder)["experiment"]
    points, by_iteration = (read_csv(folder / name, columns) for name, columns in TABLES.items())
    return Results([row | fer_interval(row) for row in points], by_iteration, experiment)


def fer_interval(row: Row) -> Row:
    """Clopper and Pearson's 95% interval for a counted FER. An estimate has its own."""
    frames, failed = row["frames"], row.get("frame_errors") or 0
    if not frames or row.get("method") == "rare":
        return {}
    low = scipy.special.betaincinv(failed, frames - failed + 1, 0.025) if failed else 0
    high = scipy.special.betaincinv(failed + 1, frames - failed, 0.975) if failed < frames else 1
    return {"fer_low": float(low), "fer_high": float(high)}


def write_tables(folder: Path, points: Rows, by_iteration: Rows) -> None:
    write_csv(folder / "iterations.csv", by_iteration, ITERATION_COLUMNS)
    write_csv(folder / "results.csv", points, COLUMNS)


def curves_of(table: dict[str, np.ndarray]) -> dict[tuple[str, ...], dict[str, np.ndarray]]:
    """The table split by (channel, modulation, curve), in order of appearance."""
    rows: dict[tuple[str, ...], list[int]] = {}
    for row, key in enumerate(zip(*(table[name].tolist() for name in CURVE))):
        rows.setdefault(key, []).append(row)
    return {key: {name: column[at] for name, column in table.items()} for key, at in rows.items()}


def read_csv(path: Path, columns: tuple[str, ...]) -> Rows:
    """Read one of a sweep's tables, even after a spreadsheet has saved it again."""

    def value(name: str, cell: str) -> str | float | None:
        if name in _TEXT:
            if UNDECODED in cell and name not in ("channel", "interleaver"):
                raise ValueError(cell)
            cell = cell.removeprefix("'")
            return cell.replace(*RHO_SPELLINGS[::-1]) if name == "curve" else cell
        number = float(cell.replace(",", ".") if separator != "," else cell) if cell else None
        if name not in (*_WHOLE, "pga_size") or number is None:
            return number
        if not number.is_integer() or (number < 0) or re.search(r"[.,]\d{3}$", cell):
            raise ValueError(cell)  # a count, perhaps with its thousands grouped
        return int(number)

    with errors_about(path):
        text = read_text(path, limits.FILE_BYTES)
        header = re.search(r'^[,;\t]*"?channel"? *([,;\t])', text, re.MULTILINE)
        start, separator = (header.start(), header[1]) if header else (0, ",")
        reader = csv.reader(io.StringIO(text[start:]), delimiter=separator, skipinitialspace=True)
        try:
            names = [name.strip() for name in next(reader)]
            added = _ADDED | ({"frame_errors": ""} if "iteration" in columns else {})
            if set(columns) - {*names, *added}:
                raise KeyError(names)
            table = []
            for cells in filter(any, reader):
                row = added | dict(zip(names, cells + ["?"] * len(names)))
                table.append({name: value(name, row[name]) for name in columns})
                if not _is_whole(table[-1]):
                    raise ValueError(cells)
            return table
        except (KeyError, ValueError, StopIteration, csv.Error):
            line = text.count("\n", 0, start) + reader.line_num
            raise InputError(
                f"line {line} is not as jaxeq wrote it: restore the file, or run the sweep again, "
                "which rewrites the table if the folder has its journal"
            ) from None


def _is_whole(row: Row) -> bool:
    """Whether a row names its point, and has the counts that go with its frames."""
    needed = ["ebn0_db", "frames"]
    if row["frames"]:
        needed += ["bit_errors", "ber", "iteration" if "iteration" in row else "frame_errors"]
    if row.get("method") == "rare":
        needed += [
            "runs",
            *(rate + end for rate in ("ber", "fer") for end in ("", "_low", "_high")),
        ]
    return all(row[name] for name in CURVE) and all(
        row[name] is not None and np.isfinite(row[name]) for name in needed
    )


def _columns(rows: Rows, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    def column(name: str) -> np.ndarray:
        values = [row.get(name) for row in rows]
        whole = name in _WHOLE and None not in values
        return np.array(values, str if name in _TEXT else int if whole else float)

    return {name: column(name) for name in names}
