"""Long columns of numbers in a text file, as oscilloscopes export them.

Each make has its own block of settings above the numbers, and some put it beside them. So the
layout is read off the lines well below the top, and the numbers start where that layout does.
"""

import collections
import contextlib
import itertools
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, warn
from jaxeq.files.dialect import COMMENT, MINUS, SPACE, cells_of, parse_number, separator_of
from jaxeq.files.samples.recording import Recording
from jaxeq.files.text import encoding_of, visible

_TOP = 1000  # lines, among which the numbers must start
_BATCH = 2**15  # lines
_BESIDE = 40  # lines, beside which settings may stand
_WIDEST = 64  # columns. A longer line is a row of samples
_STRAY = 8  # lines of numbers above a line of text, that may still belong to a header
_HOLE = re.compile(r"(?i)[-+]?(nan|inf(inity)?|∞|n/a|#[A-Z/0]+[!?]?)")
_MISTYPED = re.compile(r"[-+]?\d*[.,]\d+(?!.*[^\W\d]{2})[^\s:/]*")  # not a date, nor with a unit
_UNIT = re.compile(r"(?i)[(\[]?(m?V|volts?|m?A|m?W|a\.?u\.?|-)[)\]]?")
OVERRANGE = 9e37  # SCPI instruments give 9.9E+37 for a sample that was out of range


class Columns(NamedTuple):
    recording: Recording
    """The values, with a channel for each column of numbers."""
    names: list[str]
    """The columns' names from the header, where it has any."""
    numbers: list[int]
    """Where each column stands in the file, from 1."""
    settings: list[tuple[str, str]]
    """Pairs of cells that could be the name and the value of an instrument's setting."""
    overrange: dict[int, int]
    """For each column that has an overrange mark, the line of the first."""


class _Form(NamedTuple):
    """A file's separator, and which cells of each line hold numbers."""

    separator: str
    numeric: tuple[int, ...]


class _Line(NamedTuple):
    number: int
    text: str
    is_alone: bool = True
    """False for one value of a long row, which stands for a line of a column."""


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
    with path.open(encoding=encoding, errors="replace") as text:
        lines = _lines(text)
        top = list(itertools.islice(lines, _TOP))
        if not top:
            raise InputError("it holds no numbers")
        later = _after_silence(path, encoding, top)
        form = _form_of([line.text for line in later or top])
        first = _first_row(top, form)
        shown = (later or top[first:])[-_TOP // 2 :]
        is_complex = any(re.search(r"[\d.][ij]\b", line.text) for line in shown)
        dtype = complex if is_complex else float
        gaps: dict[int, int] = {}
        overrange: dict[int, int] = {}
        rows, length, last = _noting_gaps(itertools.chain(top[first:], lines), gaps), 0, 0
        for numbers, values in _parsed(rows, form, dtype):
            for column in np.flatnonzero((is_over := abs(values) >= OVERRANGE).any(0)).tolist():
                overrange.setdefault(column, numbers[is_over[:, column].argmax()])
            copy.write(values.tobytes())
            length, last = length + len(values), max(numbers, default=last)

    _check_gaps(gaps, last, is_one_column=len(form.numeric) == 1 and top[-1].is_alone)
    width, size = len(form.numeric), np.dtype(dtype).itemsize

    def piece(start: int, stop: int) -> np.ndarray:
        copy.seek(start * width * size)
        return np.frombuffer(copy.read((stop - start) * width * size), dtype)

    above = [line.text for line in top[:first]]
    beside = [line.text for line in top[first:][:_BESIDE] if form.numeric[0]]
    recording = Recording(0, length, width, is_complex, piece)
    places = [i + 1 for i in form.numeric]
    return Columns(
        recording, _headers(above, form), places, _settings(above, beside, form), overrange
    )


def _after_silence(path: Path, encoding: str, top: list[_Line]) -> list[_Line]:
    """Lines that show the layout, if the top ends in copies of one line, such as 0,0; else none."""
    ends = [line.text for line in top[_TOP // 2 :]]
    if len(top) < _TOP or ends.count(ends[0]) < len(ends) - _BESIDE:
        return []
    with path.open(encoding=encoding, errors="replace") as text:
        others = (x for x in itertools.islice(_lines(text), _TOP // 2, None) if x.text != ends[0])
        later = list(itertools.islice(others, _TOP))
    return later if len(later) > _TOP // 2 else []


def _noting_gaps(lines: Iterable[_Line], gaps: dict[int, int]) -> Iterator[_Line]:
    """Pass the lines on, and record in `gaps` each number of blank lines between two rows.

    Each number is recorded with the line at which it first occurs.
    """
    last = None
    for line in lines:
        if last is not None and line.number > last:
            gaps.setdefault(line.number - last - 1, last + 1)
        last = line.number
        yield line


def _check_gaps(gaps: dict[int, int], last: int, is_one_column: bool) -> None:
    """Refuse blank lines that may stand for samples. If all rows are spaced alike, they do not."""
    odd = [line for size, line in gaps.items() if size > min(gaps) and line < last]
    if odd and is_one_column:
        raise InputError(
            f"line {min(odd)} is blank, and so lacks a finite number among the samples: fill it "
            "in, or delete it if no sample is missing"
        )
    if odd:
        warn(f"line {min(odd)} is blank, and is skipped: a sample may be missing there")


def _settings(above: list[str], beside: list[str], form: _Form) -> list[tuple[str, str]]:
    """Pair each header cell with the next in its line, and with the one below it."""
    rows = [cells_of(line.lstrip("#%; "), form.separator) for line in above]
    pairs = [pair for upper, lower in itertools.pairwise(rows) for pair in zip(upper, lower)]
    pairs = [
        (name, value) for name, value in pairs if not any(name == row[0] for row in rows if row)
    ]
    rows += [cells_of(line, form.separator)[: form.numeric[0]] for line in beside]
    for row in map(list, (filter(None, row) for row in rows)):
        pairs += zip(row, (" ".join(row[i : i + 2]) for i in range(1, len(row))))
        pairs += itertools.pairwise(row)
    typed = (re.split(r"\s*[:=\t,;]+\s*", line.strip("#%; "), maxsplit=1) for line in above)
    return pairs + [(pair[0], pair[1].strip(',;" ')) for pair in typed if len(pair) == 2]


def _headers(above: list[str], form: _Form) -> list[str]:
    """Each column's name from the last line of words, or the last two if the last has units."""
    rows = (cells_of(line.lstrip("#% "), form.separator) for line in above)
    words = [[row[i] for i in form.numeric] for row in rows if len(row) > form.numeric[-1]]
    words = [row for row in words if parse_number(row[0]) is None][-2:]
    if words and not _UNIT.fullmatch(words[-1][-1]):
        words = words[-1:]
    return [" ".join(row[i] for row in words).strip() for i in range(len(form.numeric))]


def _lines(file: IO[str]) -> Iterator[_Line]:
    """The lines that are not blank. One long row of samples or of bits becomes a column."""
    for number, line in enumerate(iter(lambda: file.readline(limits.MATRIX_BYTES), ""), 1):
        if len(line) == limits.MATRIX_BYTES:
            raise InputError(f"line {number} is over {len(line) // 2**20} MiB: save a column")
        line = (line if line.isascii() and "\x1a" not in line else visible(line)).rstrip()
        if not line.strip(' \t,;"'):
            continue
        if len(line) < 16:
            yield _Line(number, line)
        elif re.fullmatch("[01]+", line):
            yield from (_Line(number, bit, False) for bit in line)
        elif len(line) > 2 * _WIDEST and (cells := _row_of_samples(line)):
            yield from (_Line(number, cell, False) for cell in cells)
        else:
            yield _Line(number, line)


def _row_of_samples(line: str) -> list[str]:
    """A line's cells, if it is one long row of samples.

    An empty cell becomes NaN, to be refused.
    """
    line = re.sub(r"^\s*(\w+\s*=\s*)?\[|\]\s*;?$", "", line).strip(" \t,;")
    if len(re.findall(r"[\s,;|]+", line[: 2**16])) < _WIDEST:
        return []
    cells = [cell or "NaN" for cell in cells_of(line, separator_of([line]))]
    return cells if len(cells) > _WIDEST and parse_number(cells[1]) is not None else []


def _numeric(line: str, separator: str) -> tuple[int, ...]:
    cells = cells_of(COMMENT.split(line)[0], separator)
    return tuple(i for i, cell in enumerate(cells) if parse_number(cell) is not None)


def _form_of(top: list[str]) -> _Form:
    lines = top[len(top) // 2 :]
    # A title, a note, a hole or a last line that is cut off must not decide the dialect.
    some = lines[:-1] if len(top) > _BESIDE else [x for x in top if not re.search("[a-z]{2}", x)]
    rows = [row for line in some if re.search(r"\d", row := COMMENT.split(line)[0].strip())]
    separator = separator_of(rows or lines)
    ((numeric, _),) = collections.Counter(_numeric(x, separator) for x in lines).most_common(1)
    if not numeric:
        text = next(line for line in lines if not _numeric(line, separator))
        raise InputError(
            f"it has no columns of numbers: a line reads {text[:40]!r}. Export plain numbers, "
            "without units"
        )
    return _Form(separator, numeric)


def _first_row(top: list[_Line], form: _Form) -> int:
    """The index of the line at which the samples start. Some settings above them look alike."""

    def is_row(line: str) -> bool:
        numeric = _numeric(line, form.separator)
        if form.numeric[0] >= 3:  # the settings may stand in the first columns
            return {*form.numeric} <= {*numeric}
        filled = sum(map(bool, cells_of(COMMENT.split(line)[0], form.separator)))
        return numeric == form.numeric and filled <= usually_filled

    usually_filled = sum(map(bool, cells_of(top[len(top) * 3 // 4].text, form.separator)))
    flags = [is_row(line.text) for line in top]
    needed = min(_STRAY, max(len(top) // 2, 1))
    first = next((i for i in range(len(top)) if all(flags[i : i + needed])), int(np.argmax(flags)))
    if first:
        above, follows_rows = top[first - 1], any(flags[max(first - needed, 0) : first])
        if _is_broken_row(above.text, form, follows_rows):
            raise _lacks_a_number(above)
        if follows_rows:
            warn(
                f"line {above.number}, {above.text[:40]!r}, and all above it are skipped as titles"
            )
    return first


def _is_broken_row(line: str, form: _Form, follows_rows: bool) -> bool:
    """Whether the line above the samples is a damaged row of them, as with empty cells."""
    cells = cells_of(COMMENT.split(line)[0], form.separator) + [""] * (form.numeric[-1] + 1)
    cells = [cells[i] for i in form.numeric]
    faults = [cell for cell in cells if parse_number(cell) is None]
    if any(_HOLE.fullmatch(cell) or _MISTYPED.fullmatch(cell) for cell in faults):
        return True
    starts_as_a_row = parse_number(cells[0]) is not None and re.search(r"[.,eE]|^0$", cells[0])
    has_samples = len(cells) - len(faults) > 1
    return bool(starts_as_a_row and faults and (any(faults) or follows_rows or has_samples))


def _lacks_a_number(line: _Line) -> InputError:
    return InputError(
        f"line {line.number}, {line.text[:40]!r}, lacks a finite number among the samples: if it "
        "was out of the scope's range, capture again; else mend the file"
    )


def _parsed(
    rows: Iterable[_Line], form: _Form, dtype: type
) -> Iterator[tuple[list[int], np.ndarray]]:
    """Parse the rows into batches of finite numbers, with their lines.

    Text may follow the last row, or a line that was cut off.
    """
    rows, stray = iter(rows), None
    while batch := list(itertools.islice(rows, _BATCH)):
        if not stray and (values := _at_once([x.text for x in batch], form, dtype)) is not None:
            yield [line.number for line in batch], values
            continue
        numbers, found = [], []
        for line in batch:
            if not (content := COMMENT.split(line.text)[0]).strip():
                continue
            cells = cells_of(content, form.separator)
            row = [parse_number(cells[i]) if i < len(cells) else None for i in form.numeric]
            if None in row or not np.isfinite(row).all():  # type: ignore[arg-type]
                stray = stray or line
            elif stray:
                raise _lacks_a_number(stray)
            else:
                numbers.append(line.number)
                found.append(row)
        values = np.array(found, complex).reshape(-1, len(form.numeric))
        yield numbers, values if dtype is complex else np.ascontiguousarray(values.real)
    if stray:
        warn(
            f"its numbers end before line {stray.number}, {stray.text[:40]!r}, and the rest is "
            "left out"
        )


def _at_once(lines: list[str], form: _Form, dtype: type) -> np.ndarray | None:
    """Parse lines with NumPy, which is a hundred times faster. None if any line is irregular."""
    text = "\n".join(lines).translate(MINUS)
    if form.separator == "," and '"' in text:
        return None
    text = text if form.separator == "," else text.replace('"', "").replace(",", ".")
    text = re.sub("[()]", "", text).replace("i", "j") if dtype is complex else text
    separator = None if form.separator == SPACE else form.separator
    try:
        values: np.ndarray = np.loadtxt(
            text.split("\n"), dtype, None, separator, usecols=form.numeric, ndmin=2
        )
    except ValueError:
        return None
    return values if len(values) == len(lines) and np.isfinite(values).all() else None
