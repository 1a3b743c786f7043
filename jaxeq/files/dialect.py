"""How a table's text is written: its separator, its decimal mark and its comments.

Every reader of tables guesses these here, so that one file cannot be read in two ways.
"""

import csv
import re

import numpy as np

from jaxeq.checks import InputError

COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|NV\b)|(?<![0-9])%|//")  # but not Excel's #DIV/0!
MINUS = str.maketrans(dict.fromkeys("\u2212\u2013\u2010\u2011", "-"))
SPACE = " "  # as a separator, it stands for any white space
_REAL = r"(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[ed][+-]?[0-9]+)?"
_NUMBER = re.compile(rf"\(?([+-]?{_REAL}(?:[+-]{_REAL}\*?[ij]|\*?[ij])?)\)?", re.IGNORECASE)
_LONGEST_CELL = 100
_MANY = 40  # lines, among which decimal commas would give themselves away


def parse_number(word: str) -> complex | None:
    """A real or complex number as Python, NumPy or MATLAB write it; a comma is a decimal mark."""
    word = re.sub(r"\s*([+-])\s*", r"\1", word.strip().translate(MINUS)).replace("+-", "-")
    match = _NUMBER.fullmatch(word) if len(word) < _LONGEST_CELL else None
    if match and match[1] != word and match[1][-1] not in "ijIJ":
        return None  # NumPy brackets complex numbers; a spreadsheet brackets negative ones
    return complex(match[1].lower().translate(str.maketrans(",di", ".ej", "*"))) if match else None


def separator_of(lines: list[str], header: str | None = None) -> str:
    """Guess the separator of these rows: one of ; tab | , or SPACE.

    A comma that does not separate cells marks decimals.
    """
    lines = [re.sub('"[^"]*"', '""', line.translate(MINUS)) for line in lines]
    text = "\n".join(lines)
    has_comma_header = header is not None and "," in re.sub('"[^"]*"', "", header).strip(",")
    for mark in ";\t|":
        without = [line for line in lines if mark not in line]
        # It may also stand in a label or a note of a file that commas separate.
        is_stray = "." in text and 2 * sum("," in line for line in without) > len(lines)
        is_stray |= "." in text and has_comma_header and mark not in (header or "")
        if mark in text and not (is_stray and "," in text) and not re.search(r",\t|\t,", text):
            return mark
    if "," not in text:
        return SPACE
    if header and not has_comma_header:
        width = len(cells_of(header, SPACE))
        if width > 1 and all(len(line.split()) == width and ", " not in line for line in lines):
            return SPACE
    has_bare_comma = re.search(r",\s*[-+,]|^,|,$|\s,", text, re.MULTILINE)
    if "." not in text and not has_bare_comma and None not in map(parse_number, text.split()):
        return "," if _are_two_numbers(lines, header, has_comma_header) else SPACE
    if "." not in text and re.search(r"(^|,)\s*-0,\d|\d,\d+, +-?\d+,\d", text, re.MULTILINE):
        raise InputError("commas both separate and mark decimals: use decimal points, or ; between")
    return ","


def _are_two_numbers(lines: list[str], header: str | None, has_comma_header: bool) -> bool:
    """Whether lines such as 0,8 hold two whole numbers, or else one with a decimal comma."""
    words = " ".join(lines).split()
    if len(words) > len(lines):
        return False
    if has_comma_header or (len(words) == 1 and not words[0].startswith("0,")):
        return True
    is_fraction = all(re.match("-?0(,|$)", word) for word in words)
    is_fraction |= any(re.match(r"-0,|.*,0\d", word) for word in words)
    if len(words) >= _MANY:
        pairs = [re.fullmatch(r"([-+]?\d+),(\d+)", word) for word in words]
        firsts = [int(pair[1]) for pair in pairs if pair]
        if len(firsts) == len(words) and (np.diff(firsts) == 1).all():
            return True  # the first is an index
        if is_fraction or not all(pairs):
            return False
        if len({pair[2] for pair in pairs if pair}) != 10:  # which could be tenths
            return True
    if len(words) > 1 and (is_fraction or (header is not None and len(header.split()) == 1)):
        return False
    raise InputError(f"{words[0]!r} could be one number or two: use decimal points, or ; between")


def cells_of(line: str, separator: str) -> list[str]:
    """The cells of a line, without their quotes and the spaces around them."""
    if "i" in line or "j" in line:
        spaced = rf"(?<=[\d.]) +([+-]) +(?={_REAL}[ij])|(?<=\d\.) +([+-])(?={_REAL}[ij])"
        line = re.sub(spaced, r"\1\2", line)
        if separator == SPACE and re.search(rf"\d +[+-]{_REAL}[ij]\b", line):
            raise InputError(
                f"in {line[:40]!r} a space may split a complex number: separate with commas"
            )
    if '"' not in line:
        return line.split() if separator == SPACE else [x.strip() for x in line.split(separator)]
    line = " ".join(line.split()) if separator == SPACE else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"a line cannot be split into cells: {error}") from None
    return [cell.strip() for cell in cells]
