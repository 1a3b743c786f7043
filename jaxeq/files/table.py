"""A table of numbers from text, whatever its separators, decimal mark, titles and comments."""

import re
from typing import NamedTuple

from jaxeq.checks import InputError
from jaxeq.files.dialect import COMMENT, MINUS, SPACE, cells_of, parse_number, separator_of
from jaxeq.files.text import UNDECODED

_MISSING = re.compile(r"[+-]?(nan|inf|infinity|na|n/a|null|none|-|\?|#.*)", re.IGNORECASE)
_LITERAL = re.compile(
    r"(?:[\w.]+\s*=\s*)?(?:(?:\w+\.)?array\()?\[([-+.,;\s\w()\[\]*]*)\]\)?(\.?')?\s*;?", re.ASCII
)
_REMARKS = re.compile(r"(note|comment|remark|label)s?", re.IGNORECASE)
_BLANK = ' \t,;"|'
_LABELLED = re.compile(
    r"(?:[hcgw]|taps?|coef\w*?)[ _]?[\[(]?(\d{1,9})[\])]?\s*[=:]\s*(.+)", re.IGNORECASE
)


class Table(NamedTuple):
    header: list[str] | None
    rows: list[list[complex]]
    lines: list[int]
    """The line number of each row."""
    preface: dict[int, str]
    """The titles, headers and comments above the rows, by line."""


def parse_table(text: str) -> Table:
    """Parse a table of numbers. Titles may precede it, and any other text is refused."""
    text = _without_labels(text.translate(MINUS))
    lines, comment = _content_lines(text)
    first = next((i for i, (_, line) in enumerate(lines) if not _is_title(line)), None)
    if first is None:
        raise InputError("found no line of numbers")
    data = lines[first:]
    preface = dict(enumerate(text.split("\n")[: data[0][0]], 1))
    preface[data[0][0]] = "".join(re.findall(r"^\s*[\w.]+\s*=", preface.get(data[0][0], "")))
    preface = {number: line.strip() for number, line in preface.items() if line.strip(_BLANK)}
    above = lines[first - 1][1] if first else comment
    separator = separator_of([line for _, line in data], above if first else None)
    cells = {number: _split(line, separator) for number, line in data}
    header = _split(above, separator)

    if len(cells) > 1 and cells[data[0][0]][:2] == ["", "0"]:  # pandas' default header
        header = cells.pop(data[0][0])
        header = ["index", *(f"column {name}" for name in header[1:])]
    width = max(map(len, cells.values()))
    if separator != SPACE and len(header) == data[-1][1].count(separator) + 1:
        width = max(width, len(header))
    cells = {number: row + [""] * (width - len(row)) for number, row in cells.items()}
    names = header if len(header) == width else [""] * width
    used = [
        i
        for i, name in enumerate(names)
        if (name or len(cells) == 1 or any(row[i] for row in cells.values()))
        and not (width > 1 and _REMARKS.fullmatch(name))
    ]
    _check_decimal_marks([row[i] for row in cells.values() for i in used], separator)
    if not used:
        raise InputError("found no column of numbers")
    rows = [[_cell(row[i], number, i) for i in used] for number, row in cells.items()]

    if not first and len(header) != width:  # a comment that is no header
        return Table(None, rows, list(cells), preface)
    if len(header) == width and any(re.fullmatch(r"-?\d*[.,]\d+", name) for name in header):
        raise InputError(f"{above[:40]!r} is neither a header nor a row of numbers")
    if len(header) == width - 1 and len(rows) > 1 and above.startswith('"'):  # as R writes it
        header = ["", *header]
    names = [header[i] for i in used] if len(header) == width else []
    return Table(names or None, rows, list(cells), preface)


def blank_lines(text: str) -> set[int]:
    return {i for i, line in enumerate(text.split("\n"), 1) if not line.strip(_BLANK)}


def _without_labels(text: str) -> str:
    """Reduce labelled values, such as h0 = 0.8 and h(2): -0.5, to their numbers."""
    lines, count = text.split("\n"), 0
    start = None
    for i, line in enumerate(lines):
        match = _LABELLED.fullmatch(COMMENT.split(line)[0].strip(_BLANK))
        if match and parse_number(match[2]) is not None:
            start = int(match[1]) - count if start is None else start
            if start not in (0, 1) or int(match[1]) != start + count:
                raise InputError(
                    f"line {i + 1}: the taps must count up from 0 or 1 in steps of 1: "
                    "list every tap, zeros too"
                )
            lines[i] = match[2]
        count += parse_number(lines[i].strip(_BLANK)) is not None
    return "\n".join(lines)


def _content_lines(text: str) -> tuple[list[tuple[int, str]], str]:
    """The numbered lines that hold something, and the last comment above them."""
    lines, comment = [], ""
    for number, line in enumerate(text.split("\n"), 1):
        content, *remark = COMMENT.split(line, maxsplit=1)
        if content.strip(_BLANK) and not re.match('"?sep=', content):
            lines.append((number, content.strip(" ")))
        elif remark and not lines:
            comment = remark[0].strip()
    start = next(
        (i for i, (_, line) in enumerate(lines) if re.match(r"[\w.=( ]*\[[^a-z]*(\d|$)", line)),
        None,
    )
    if start is None or not all(_is_title(line) for _, line in lines[:start]):
        return lines, comment
    source = "\n".join(line for _, line in lines[start:]).replace("...\n", " ").strip()
    literal = _LITERAL.fullmatch(source)
    if not literal:
        raise InputError(
            f"line {lines[start][0]}: give only numbers between [ and ], and no formula"
        )
    if literal[2] == "'" and re.search(r"[\d.][ij]", literal[1]):
        raise InputError("MATLAB's ' would conjugate these taps: write .' or leave it out")
    # In code a comma always separates, and a flat list may wrap.
    body = re.sub(r"\]\s*,?\s*\[", ";", literal[1]).replace("[", "").replace("]", "")
    rows = re.split(r";|(?<!,)\n", body.strip())
    rows = [re.sub(r"\s*,\s*", "\t", row.strip()) for row in rows]
    return [(lines[start][0] + i, row) for i, row in enumerate(rows) if row], ""


def _is_title(line: str) -> bool:
    """Whether a line is words, and not numbers or a mistyped number, which must not be skipped."""
    words = [word for word in re.split(r'[\s,;|"]+', line) if word]
    if _MISSING.fullmatch(words[0]) or (
        re.fullmatch(r".{0,2}[.,]\d+\S*", line.split()[0]) and len(words[0]) > 2
    ):
        return False
    if re.match(rf"[-+.(\d{UNDECODED}]", words[0]):
        return " " in line and any(
            re.fullmatch(r"[^\W\d]{3,}", w) and not _MISSING.fullmatch(w) for w in words
        )
    return sum(parse_number(word) is not None for word in words if "." in word) < 2


def _split(line: str, separator: str) -> list[str]:
    """Split a line into its cells, without the empty ones at its end."""
    cells = cells_of(line, separator)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _check_decimal_marks(cells: list[str], separator: str) -> None:
    commas = [cell for cell in cells if "," in cell]
    if commas and any("." in cell for cell in cells):
        raise InputError(f"{commas[0][:20]!r} has a comma among decimal points: use one mark")
    if (
        commas
        and separator != ";"
        and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", c) for c in commas)
    ):
        raise InputError(f"the comma in {commas[0]!r} could group thousands: use a decimal point")


def _cell(word: str, line: int, column: int) -> complex:
    value = parse_number(word)
    where = f"line {line}, column {column + 1}"
    if not word:
        raise InputError(f"{where}: the cell is empty; write 0 for a tap that is zero")
    if value is None:
        fix = "save the file as UTF-8" if UNDECODED in word else "write it like -0.5 or 0.3+0.1j"
        raise InputError(f"{where}: {word[:30]!r} is not a finite number; {fix}")
    return value
