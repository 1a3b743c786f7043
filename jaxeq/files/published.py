"""A user's table of error rates from elsewhere, such as the points of a paper's figure."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxeq.checks import InputError, errors_about
from jaxeq.files.dialect import SPACE, cells_of, parse_number, separator_of
from jaxeq.files.text import UNDECODED, read_text

_ROLES = {
    "ebn0": r"eb/?n[0o]",
    "esn0": r"es/?n[0o]",
    "ber": r"ber|biterror(rate|ratio|probability)",
    "fer": r"fer|bler|wer|per|(frame|block|word|packet)error(rate|ratio|probability)",
    "label": r"curve|label|name|receiver|series|legend",
}
_MISSING = re.compile(r"|nan|na|n/a|#n/a|null|none|[-–—]", re.IGNORECASE)
_COMMENT, _BLANK = re.compile(r'\s*"?[#%] '), ' \t,;"|'  # a label may hold a # or a %
# A column that holds another quantity, or a rate that is scaled.
_NO_RATE = re.compile(
    r"\b(ser|evm|std|stdev|stderr|sigma)\b|[(\[] ?% ?[)\]]"
    r"|\b[bf]er\b.*(%|percent|1e-?\d|10\^)|log\d*\W*[bf]er\b"
)
_EXAMPLE = "ebn0_db,ber,label"


class PublishedCurve(NamedTuple):
    name: str
    axis: str
    """The kind of its levels: "ebn0" or "esn0"."""
    x: np.ndarray
    y: np.ndarray


def read_published(path: Path, axis: str, rate: str) -> list[PublishedCurve]:
    """The curves of a CSV file with a column of levels, on `axis` if it has both kinds.

    Beside it are a column of the `rate` and perhaps one of labels, or else a column for each curve.
    """
    with errors_about(path):
        (_, header), *rows = _rows(unicodedata.normalize("NFC", read_text(path)))
        roles = [_role(name) for name in header]
        level = next(a for a in (axis, "ebn0", "esn0") if a in roles)
        if twice := [r for r in (level, rate) if roles.count(r) > 1]:
            raise InputError(
                f"it has several columns of {twice[0]}: put the curves below one another, "
                f"as {_EXAMPLE}"
            )
        if rate in roles:
            columns = {roles.index(rate): unicodedata.normalize("NFC", path.stem)}
        else:
            other = _ROLES["fer" if rate == "ber" else "ber"]
            columns = {
                i: name for i, (name, role) in enumerate(zip(header, roles)) if name and not role
            }
            if not columns or any(
                re.search(rf"\b({other})\b", n.lower().replace("_", " ")) for n in header
            ):
                raise InputError(f"it has no column named {rate}, which this figure shows")
            for name in columns.values():
                if _NO_RATE.search(name.lower().replace("_", " ")):
                    raise InputError(
                        f"column {name[:40]!r} is no plain {rate.upper()}: delete it, or write "
                        f"unscaled rates such as 1e-3 in a column named {rate}"
                    )
            if len(set(columns.values())) < len(columns):
                raise InputError("two columns have the same name: give each curve its own")
        labels = [i for i, role in enumerate(roles) if role == "label"]
        labels = [i for i in labels if header[i].lower() == "curve"] or labels

        curves: dict[str, dict[float, float]] = {}
        for line, cells in rows:
            if any(cells[len(header) :]):
                raise InputError(
                    f"line {line} has more cells than the header: quote a label that has a "
                    "comma, and use decimal points"
                )
            cells += [""] * len(header)
            for column, name in columns.items():
                if _MISSING.fullmatch(cells[column]):
                    continue
                x, y = (
                    _number(cells[i], f"line {line}, column {header[i]}")
                    for i in (roles.index(level), column)
                )
                if not 0 <= y <= 1:
                    raise InputError(
                        f"line {line}: {cells[column]} is not a rate between 0 and 1, as in 1e-3"
                    )
                words = [cells[i] for i in labels if cells[i]]
                name = ", ".join(words + [name] * (rate not in roles or not words))
                if UNDECODED in name:
                    raise InputError(
                        f"line {line}: a label is not UTF-8; save the file as CSV UTF-8"
                    )
                if curves.setdefault(name, {}).setdefault(x, y) != y:
                    raise InputError(
                        f"line {line}: {name} has two rates at {x:g} dB; name each curve, "
                        "on every line, in a column called label"
                    )
        if not curves:
            raise InputError("it has a header and no points")
    return [
        PublishedCurve(name, level, *np.array(sorted(points.items())).T)
        for name, points in curves.items()
    ]


def _role(name: str) -> str | None:
    name = unicodedata.normalize("NFKC", name)
    word = re.sub(r"(in)?[(\[]?db[)\]]?$", "", re.sub(r"[\s$\\{}#_]", "", name.lower()))
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, word)), None)


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """The header, which titles may precede, and the rows after it, with their line numbers."""
    lines = list(enumerate(text.split("\n"), 1))
    for start, line in lines:
        if not re.search(r"(?i)e.{0,9}[bs].{0,9}n.{0,9}[0o]", unicodedata.normalize("NFKC", line)):
            continue
        body = [(n, x) for n, x in lines[start:] if x.strip(_BLANK) and not _COMMENT.match(x)]
        separator = separator_of([x for _, x in body] or [line], line)
        header = cells_of(line, separator)
        if len(header) > 1 and {"ebn0", "esn0"} & {*map(_role, header)}:
            yield start, header
            for number, text in body:
                cells = cells_of(text, separator)
                if separator == SPACE and 1 < len(cells) < len(header):
                    raise InputError(
                        f"line {number} has fewer cells than the header, and spaces do not show "
                        "which is missing: write - for it"
                    )
                if cells != header:
                    yield number, cells
            return
    raise InputError(
        f"no line names its columns: start it with {_EXAMPLE}, or with esn0_db or fer in their "
        "place. SNR could be either Eb/N0 or Es/N0"
    )


def _number(cell: str, place: str) -> float:
    value = parse_number(re.sub(r"(?i)\s*db$", "", cell))
    if value is None or value.imag or not np.isfinite(value):
        raise InputError(f"{place}: {cell[:30]!r} is not a number; write it like 4.5 or 1e-3")
    return value.real
