"""A channel's taps from a text, CSV, Excel, NumPy or MATLAB file."""

import itertools
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxeq import limits
from jaxeq.checks import InputError, naming, warn, whole
from jaxeq.files.binary import SUFFIXES, read_array
from jaxeq.files.captured_link import is_captured_link
from jaxeq.files.spreadsheet import read_cells
from jaxeq.files.table import Table, blank_lines, parse_table
from jaxeq.files.text import split_name
from jaxeq.files.touchstone import is_touchstone
from jaxeq.link.taps import tidy_taps

_INDEX = {"index", "idx", "lag", "delay", "time"}
_REAL = {"real", "re", "realteil", "inphase"}
_IMAGINARY = {"imag", "im", "imaginary", "imaginärteil", "quadrature"}
_NOT_AMPLITUDE = {"power", "powers", "pdp", "phase", "phases", "angle"}
_QUALIFIERS = {"tap", "path", "average", "avg", "mean", "relative", "normalized", "linear", "lin"}
_QUALIFIERS |= {"delay", "profile", "in", "deg", "degrees", "rad", "w", "mw", "h"}
# As a unit, and not in a quantity such as "20 dB".
_DECIBELS = re.compile(r"(?<![A-Za-z\d])(?<!\d )(?i:dB[mWVcr]?|decibels?)(?![A-Za-z])|[a-z]d[bB]\b")
_LOOSE_DECIMAL = re.compile(r"(?<![\w.,])\d*[.,]\d+(?![\d./]| ?[^\W\dij])")  # without a unit
_TOUCHSTONE = re.compile(r"^\s*(#\s*[kmg]?hz\s+[syzhg]\s|\[version\] 2)", re.I | re.MULTILINE)
_FADING = "give linear, signed taps, or fading with a power profile, as in rayleigh:3:exp:1.5"


def read_taps(
    path: str | os.PathLike[str], *, antennas: int | None = None
) -> Inexact[np.ndarray, "taps *antennas"]:
    """Read a channel's taps from a file. A file that could be read in two ways is refused.

    Args:
        path: a text, CSV, .xlsx, .npy, .npz or .mat file, with `h[0]` first. "FILE:NAME" picks an
            array or a sheet.
        antennas: the number of receiving antennas, if the file has a column for each.

    Returns:
        The L real or complex taps, unscaled. With `antennas` they are shaped `(L, antennas)`, to be
        wrapped in a `Channel`.
    """
    file, name = split_name(path)
    count = 1 if antennas is None else whole("antennas", antennas, 1, limits.ANTENNAS)
    with naming(file):
        if file.is_file() and is_captured_link(file):
            raise InputError(
                "this is no list of taps. Give a capture's channel.json to a sweep, or take the "
                "Channel that equalize_capture returns"
            )
        if file.suffix.lower() in SUFFIXES:
            taps = tidy_taps(_from_array(file, name, count), has_antennas=count > 1)
        else:
            text = "" if is_touchstone(file) else read_cells(file, name, limits.TEXT_BYTES)
            if is_touchstone(file) or _TOUCHSTONE.search(text):
                raise InputError(
                    "this is a Touchstone file, and S-parameters are not taps: use read_pulse, or "
                    "in a sweep give baud, with a suffix such as .s4p"
                )
            table = parse_table(text)
            _check_labels(table)
            values = _from_table(table) if count == 1 else _antennas_of(table, count)
            taps = tidy_taps(values, has_antennas=count > 1)
            _doubt_layout(table, text, len(taps))
    return taps if antennas is None else taps.reshape(-1, count)


def _from_array(file: Path, name: str | None, antennas: int) -> np.ndarray:
    name, array = read_array(file, name, ("taps", "h"))
    _check_amplitudes(name.rpartition(".")[2])
    sizes = [size for size in array.shape if size > 1]
    is_shaped = len(sizes) <= 1 if antennas == 1 else len(sizes) <= 2 and antennas in sizes
    if not is_shaped or max(sizes, default=1) > limits.TAPS:
        form = "one real or complex vector" if antennas == 1 else f"{antennas} columns"
        could_be = antennas == 1 and len(sizes) == 2 and min(sizes) <= limits.ANTENNAS
        raise InputError(
            f"the array has shape {array.shape}: save {form} of at most {limits.TAPS} taps"
            + (f", or give antennas as {min(sizes)} if it has one for each" if could_be else "")
        )
    values = (array if isinstance(array, np.ndarray) else array.toarray()).reshape(sizes or [1])
    if antennas == 1:
        return values
    return values.reshape(-1, antennas) if sizes[-1] == antennas else values.T


def _words(label: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub("in[- ]phase", "inphase", label.lower())))


def _check_amplitudes(label: str, is_column: bool = False) -> None:
    said = _words(label)
    if _DECIBELS.search(label) and not said & {"snr", "noise", "eb", "es"}:
        raise InputError(
            f"{label[:40]!r} is in dB, which has no sign or phase, so these are not amplitudes: "
            f"{_FADING}"
        )
    if said & _NOT_AMPLITUDE and (said <= _NOT_AMPLITUDE | _QUALIFIERS or is_column):
        raise InputError(f"{label[:40]!r} does not hold amplitudes: {_FADING}")


def _check_labels(table: Table) -> None:
    """The line above the numbers says what they are. A title further up only might."""
    for name in table.header or ():
        _check_amplitudes(name, is_column=len(_words(name)) <= 3 and len(table.rows[0]) > 1)
    for number, line in table.preface.items():
        try:
            _check_amplitudes(line)
        except InputError as error:
            if number == max(table.preface):
                raise
            warn(f"line {number}: if this describes the numbers, {error}")


def _doubt_layout(table: Table, text: str, count: int) -> None:
    """Warn where one of the `count` taps may have been gained, or another lost."""
    values = np.array(table.rows)
    first = re.findall(r"[^\s,;\"]+", text.split("\n")[table.lines[0] - 1])
    is_bare = first == [*map(str, range(values.shape[1]))] and not table.preface
    if is_bare and count == len(values) and (values.real % 1).any():
        warn(
            f"line {table.lines[0]}: the bare {','.join(first[:3])} is read as taps, but it may "
            "be the header that pandas writes. Save with header=False, or write 0.0 if it is a tap"
        )
    if len(values) == 1 or (values.shape[1] > 1 and _counts(values[:, 0])):
        return  # one row, or an index that vouches for each
    above, label = max(table.preface.items(), default=(0, ""))
    if _LOOSE_DECIMAL.search(label) and not label.startswith(("#", "%", "//")):
        warn(f"line {above}, {label[:40]!r}, is skipped as a title: does it hold a tap?")
    if values.shape[1] == 1 and len(values) > 2 and _counts(values[:, 0]):
        warn("the only column counts up like an index, but is read as the taps")

    is_heading = table.header and re.fullmatch(r"\w\S*", label) and len(label) < 16
    lines = [above, *table.lines] if is_heading else table.lines
    blanks = blank_lines(text)
    gaps = [sorted(blanks.intersection(range(a, b))) for a, b in itertools.pairwise(lines)]
    usual = min(map(len, gaps)) if len(gaps) > 1 else 0
    if lone := [gap[0] for gap in gaps if len(gap) > usual]:
        warn(
            f"line {lone[0]} is blank, and is skipped. If a tap belongs there, fill it in; "
            "write 0 for one that is zero"
        )


class _Columns(NamedTuple):
    """Indices of a table's columns."""

    taps: list[int]
    """All but one that counts the rows."""
    real: list[int]
    imaginary: list[int]
    indices: list[int]
    """Those among `taps` that are named like an index."""


def _columns_of(table: Table) -> _Columns:
    values = np.array(table.rows)
    header = table.header or [""] * values.shape[1]
    words = [_words(name) for name in header]
    real = [i for i, said in enumerate(words) if said & _REAL]
    imaginary = [i for i, said in enumerate(words) if said & _IMAGINARY]
    if {"i"} in words and {"q"} in words:
        real, imaginary = ([i for i, said in enumerate(words) if said == {x}] for x in "iq")

    columns = list(range(values.shape[1]))
    named = bool(words[0] & _INDEX) and len(words[0]) <= 2
    if len(columns) > 1 and 0 not in real + imaginary:
        if _counts(values[:, 0]) and (
            named or len(values) > 2 or (table.header and len(values) > 1)
        ):
            columns.pop(0)
        elif named:
            raise InputError(
                f"column {header[0]!r} must count up from 0 or 1 in steps of 1: list every tap, "
                "zeros too"
            )
    elif named and _counts(values[:, 0]):
        raise InputError(f"the only column, {header[0]!r}, is an index: add a column of taps")
    return _Columns(columns, real, imaginary, [i for i in columns if words[i] & _INDEX])


def _antennas_of(table: Table, antennas: int) -> np.ndarray:
    values, (columns, real, imaginary, indices) = np.array(table.rows), _columns_of(table)
    is_paired = len(real) == len(imaginary) == antennas and sorted(real + imaginary) == columns
    if is_paired and not values.imag.any():
        numbers = [[*map(int, re.findall(r"\d+", name))] for name in table.header or ()]
        real, imaginary = (sorted(each, key=numbers.__getitem__) for each in (real, imaginary))
        return values[:, real] + 1j * values[:, imaginary]
    if len(columns) == antennas and not imaginary and not indices:
        steps = np.diff(values[:, columns[0]])
        if len(steps) > 1 and steps[0].real > 0 and np.allclose(steps, steps[0].real, 1e-3, 0):
            warn("the first column rises evenly like a time, but is read as an antenna's taps")
        return values[:, columns]
    paired = f", which its header pairs to {len(imaginary)} complex," * bool(imaginary)
    raise InputError(
        f"its {len(columns)} columns of taps{paired} are not those of {antennas} antennas: give "
        "one column for each, or two under a header such as re1,im1,re2,im2"
    )


def _from_table(table: Table) -> np.ndarray:
    values, (columns, real, imaginary, indices) = np.array(table.rows), _columns_of(table)
    if (
        len(real) == len(imaginary) == 1
        and sorted(real + imaginary) == columns
        and not values.imag.any()
    ):
        return values[:, real[0]] + 1j * values[:, imaginary[0]]
    if not imaginary and not (indices and len(columns) > 1):
        if len(columns) == 1 or len(values) == 1:
            return values[:, columns].ravel()
        if len(values) == 2 and len(columns) > 2 and _counts(values[0]):
            return values[1]
    raise InputError(
        f"{len(columns)} columns of {len(values)} rows are ambiguous: they could be real and "
        "imaginary parts, or several channels. Name them in a header line real,imag; give "
        "antennas if they have a column each; or keep one"
    )


def _counts(column: np.ndarray) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())
