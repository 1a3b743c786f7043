"""Long columns of numbers in a text file, as oscilloscopes export them.

Each make has its own block of settings above the numbers, and some put it beside them. So the
layout is read off the lines well below the top, and the numbers start where that layout does.
"""

import collections
import contextlib
import csv
import io
import itertools
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, warn
from jaxeq.files.recording import Recording
from jaxeq.files.table import COMMENT, parse_number
from jaxeq.files.text import encoding_of, visible

_TOP = 1000  # lines, among which the numbers must start
_BATCH = 2**15  # lines
_WIDEST = 64  # columns. A longer line is a row of samples
_STRAY = 8  # lines of numbers above a line of text, that may still belong to a header
_UNITS = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_HOLE = re.compile(r"(?i)[-+]?(nan|inf(inity)?|∞|n/a|#[A-Z/0]+[!?]?)")
_MINUS = str.maketrans("\u2212\u2013", "--", '"')


class Columns(NamedTuple):
    recording: Recording
    """With a channel for each column, and no rate."""
    names: list[str]
    """From the header, where it has any."""
    seconds: list[float]
    """What a unit of each column would be, if it were a time."""


class _Form(NamedTuple):
    """Which cells of a line hold numbers."""

    separator: str | None
    numeric: tuple[int, ...]


def is_text(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4096)
    text = start.decode(encoding_of(start), errors="replace")
    is_readable = not re.search(r"[\x00-\x08\x0e-\x19\x1b-\x1f]", text)
    return (
        is_readable
        and sum(map(str.isascii, text)) > 0.9 * len(text)
        and bool(re.search(r"\d", text))
    )


def read_columns(path: Path, stack: contextlib.ExitStack) -> Columns:
    """Parse the file once, into a copy on disk that can be read while `stack` is open."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4))
        file.seek(0)
        blanks: list[int] = []
        lines = _lines(io.TextIOWrapper(file, encoding, errors="replace"), blanks)
        top = list(itertools.islice(lines, _TOP))
        if not top:
            raise InputError("it holds no numbers")
        form = _form_of([line for _, line in top[len(top) // 2 :]])
        first = _first_row(top, form)
        dtype = (
            complex
            if any(re.search(r"[\d.][ij]\b", x) for _, x in top[first:][-_TOP // 2 :])
            else float
        )
        rows, length = itertools.chain(top[first:], lines), 0
        for values in _parsed(rows, form, dtype):
            copy.write(values.tobytes())
            length += len(values)

    blanks = [number for number in blanks if number > top[first][0]]
    if 0 < len(blanks) < _STRAY:  # more would be the file's style
        warn(f"line {blanks[0]} is blank, and is skipped: a value may be missing there")
    width, size = len(form.numeric), np.dtype(dtype).itemsize

    def piece(start: int, stop: int) -> np.ndarray:
        copy.seek(start * width * size)
        return np.frombuffer(copy.read((stop - start) * width * size), dtype)

    headers = _headers([line for _, line in top[:first]], form)
    recording = Recording(0, length, width, dtype is complex, piece)
    return Columns(recording, headers, list(map(_unit, headers)))


def _headers(above: list[str], form: _Form) -> list[str]:
    """Each column's cell in the last line of words; after its name, if that line has the units."""
    rows = (_cells(line.lstrip("#% "), form.separator) for line in above)
    words = [[row[i] for i in form.numeric] for row in rows if len(row) > form.numeric[-1]]
    words = [row for row in words if parse_number(row[0]) is None][-2:]
    if words and not re.fullmatch(r"(?i)[(\[]?(m?V|volts?|m?A|m?W)[)\]]?", words[-1][-1]):
        words = words[-1:]
    return [" ".join(row[i] for row in words).strip() for i in range(len(form.numeric))]


def _lines(file: IO[str], blanks: list[int]) -> Iterator[tuple[int, str]]:
    """The numbered lines that hold something. A row of samples or of bits becomes a column.

    `blanks` gains the numbers of the first blank lines between them.
    """
    last = 0
    for number, line in enumerate(iter(lambda: file.readline(limits.MATRIX_BYTES), ""), 1):
        if len(line) == limits.MATRIX_BYTES:
            raise InputError(f"line {number} is over {len(line) // 2**20} MiB: save a column")
        line = (line if line.isascii() and "\x1a" not in line else visible(line)).rstrip()
        if not line.strip(' \t,;"'):
            continue
        if number > last + 1 and len(blanks) < _TOP:
            blanks.append(number - 1)
        last = number
        if len(line) < 16:
            yield number, line
        elif re.fullmatch("[01]+", line):
            yield from ((number, bit) for bit in line)
        elif len(line) > 2 * _WIDEST and (cells := _row_of_samples(line)):
            yield from ((number, cell) for cell in cells)
        else:
            yield number, line


def _row_of_samples(line: str) -> list[str]:
    line = re.sub(r"^\s*(\w+\s*=\s*)?\[|\]\s*;?$", "", line)
    cells = list(filter(None, _cells(line, _separator_of([line]))))
    return cells if len(cells) > _WIDEST and parse_number(cells[1]) is not None else []


def _separator_of(lines: list[str]) -> str | None:
    """None stands for white space. A comma that does not separate is a decimal mark."""
    for mark in ";\t|":
        if all(mark in line.strip() for line in lines[len(lines) // 4 : -1] or lines):
            return mark
    text = "\n".join(lines[:-1] or lines)
    if "," not in text or re.search(r"\d,\d\S* +[-+\d]", text):
        return None
    pairs = [re.fullmatch(r'\s*"?([-+]?\d+),(\d+)([eE][-+]?\d+)?"?;?', x) for x in text.split("\n")]
    if all(pair or "," not in x for pair, x in zip(pairs, lines)):
        wholes = [int(pair[1]) for pair in pairs if pair]
        is_index = len(wholes) > 1 and (np.diff(wholes) == 1).all()
        is_fraction = any(not x or x[3] or x[1] == "-0" or re.match(r"0\d", x[2]) for x in pairs)
        return ";" if is_fraction and not is_index else ","
    return ","


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator))]


def _numeric(line: str, separator: str | None) -> tuple[int, ...]:
    cells = _cells(COMMENT.split(line)[0], separator)
    return tuple(i for i, cell in enumerate(cells) if parse_number(cell) is not None)


def _form_of(lines: list[str]) -> _Form:
    separator = _separator_of(lines)
    ((numeric, _),) = collections.Counter(_numeric(x, separator) for x in lines).most_common(1)
    if not numeric:
        text = next(line for line in lines if not _numeric(line, separator))
        raise InputError(
            f"it has no columns of numbers: a line reads {text[:40]!r}. Export plain numbers, "
            "without units"
        )
    return _Form(separator, numeric)


def _first_row(top: list[tuple[int, str]], form: _Form) -> int:
    """The place of the first line from which on the numbers run. Some settings look like them."""

    def is_row(line: str) -> bool:
        numeric = _numeric(line, form.separator)
        if form.numeric[0] >= 3:  # the settings may stand in the first columns
            return {*form.numeric} <= {*numeric}
        filled = sum(map(bool, _cells(COMMENT.split(line)[0], form.separator)))
        return numeric == form.numeric and filled <= usually_filled

    usually_filled = sum(map(bool, _cells(top[len(top) * 3 // 4][1], form.separator)))
    flags = [is_row(line) for _, line in top]
    needed = min(_STRAY, max(len(top) // 2, 1))
    first = next((i for i in range(len(top)) if all(flags[i : i + needed])), int(np.argmax(flags)))
    if first:
        number, line = top[first - 1]
        is_hole = any(map(_HOLE.fullmatch, _cells(line, form.separator)))
        if is_hole or any(flags[max(first - needed, 0) : first]):
            warn(f"line {number}, {line[:40]!r}, and all above it are skipped as a header")
    return first


def _parsed(rows: Iterable[tuple[int, str]], form: _Form, dtype: type) -> Iterator[np.ndarray]:
    """Batches of finite numbers. Text may follow the last of them, or a line that is cut off."""
    rows, stray = iter(rows), None
    while batch := list(itertools.islice(rows, _BATCH)):
        if not stray and (values := _at_once([line for _, line in batch], form, dtype)) is not None:
            yield values
            continue
        found = []
        for number, line in batch:
            if not (content := COMMENT.split(line)[0]).strip():
                continue
            cells = _cells(content, form.separator)
            row = [parse_number(cells[i]) if i < len(cells) else None for i in form.numeric]
            if None in row or not np.isfinite(row).all():  # type: ignore[arg-type]
                stray = stray or (number, line)
            elif stray:
                raise InputError(
                    f"line {stray[0]}, {stray[1][:40]!r}, lacks a finite number among the "
                    "samples: if it was out of the scope's range, capture again; else mend the file"
                )
            else:
                found.append(row)
        values = np.array(found, complex).reshape(-1, len(form.numeric))
        yield values if dtype is complex else np.ascontiguousarray(values.real)
    if stray:
        warn(f"its numbers end before line {stray[0]}, {stray[1][:40]!r}, and the rest is left out")


def _at_once(lines: list[str], form: _Form, dtype: type) -> np.ndarray | None:
    """NumPy's parser is a hundred times faster than ours. None if it is not sure of a line."""
    text = "\n".join(lines)
    if form.separator == "," and '"' in text:
        return None
    text = (
        text.translate(_MINUS)
        if form.separator == ","
        else text.translate(_MINUS).replace(",", ".")
    )
    text = re.sub("[()]", "", text).replace("i", "j") if dtype is complex else text
    try:
        values: np.ndarray = np.loadtxt(
            text.split("\n"), dtype, None, form.separator, usecols=form.numeric, ndmin=2
        )
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _unit(header: str) -> float:
    match = re.search(r"(?:[(\[]|\bin |_|/ ?)([munpµμ]?)s(?:ec)?\b", header)
    return _UNITS[match[1]] if match else 1.0
