"""A sheet of an Excel workbook, as the text that it would export."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from jaxeq import limits
from jaxeq.checks import InputError, one_of, optional_import
from jaxeq.files.binary import readable
from jaxeq.files.dialect import parse_number
from jaxeq.files.matlab import check_unpacked
from jaxeq.files.text import read_bytes, read_text

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

SUFFIXES = (".xlsx", ".xlsm")


def read_cells(path: Path, name: str | None, limit: int) -> str:
    """Read a text file; or a workbook's sheet of this name, as text with tabs between its cells."""
    suffix = path.suffix.lower()
    if suffix in (".xls", ".ods", ".numbers"):
        raise InputError(f"{suffix} workbooks are not read: save it as .xlsx or CSV")
    if suffix not in SUFFIXES:
        if name is not None:
            raise InputError(f"a text file has no part named {name!r}: leave the name out")
        return read_text(path, limit)
    data = io.BytesIO(read_bytes(path, limits.FILE_BYTES))
    with readable(suffix), warnings.catch_warnings(action="ignore"):
        check_unpacked(sum(entry.file_size for entry in zipfile.ZipFile(data).infolist()))
        openpyxl = optional_import("openpyxl", "an Excel workbook")
        values, formulas = (
            openpyxl.load_workbook(data, read_only=True, data_only=only) for only in (True, False)
        )
        names = [sheet.title for sheet in values.worksheets]
        if name is not None:
            names = [one_of("sheet", name, names)]
        texts = {title: _text(values[title], formulas[title], limit) for title in names}
    cells = {title: re.split("[\t\n]", text) for title, text in texts.items()}
    filled = [title for title in cells if any(map(parse_number, cells[title]))] or names[:1]
    if len(filled) > 1:
        raise InputError(
            f"it has numbers on {len(filled)} sheets ({', '.join(filled[:8])}): "
            f"pick one, as in {path.name}:{filled[0]}"
        )
    return texts[filled[0]]


def _text(values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet", limit: int) -> str:
    """A sheet's cells as text. A formula that was never calculated stays as it was typed."""
    lines, size = [], 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly
    for row, typed in zip(values.values, formulas.values):
        cells = [formula if value is None else value for value, formula in zip(row, typed)]
        lines.append("\t".join(" ".join(str("" if c is None else c).split()) for c in cells))
        if (size := size + len(lines[-1]) + 1) > limit:
            raise InputError(f"the sheet is over the limit of {limit // 2**20} MiB for its kind")
    return "\n".join(lines)
