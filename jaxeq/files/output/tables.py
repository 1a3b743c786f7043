"""Writing a table of results as a CSV file that a spreadsheet opens as it is."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxeq.files.text import write_atomically

# A spreadsheet would run a cell that starts with one of these; an apostrophe keeps it text.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")
# Excel reads UTF-8 only after a byte-order mark, which other readers take for part of the header.
# So the ρ in a curve's name is spelled out.
RHO_SPELLINGS = ", ρ=", ", rho="


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]], columns: Iterable[str]) -> None:
    """Write these columns of the rows, in such a way that a crash leaves no partial file."""

    def cell(column: str, value: object) -> object:
        value = str(value).replace(*RHO_SPELLINGS) if column == "curve" else value
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns), extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: cell(key, value) for key, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue())
