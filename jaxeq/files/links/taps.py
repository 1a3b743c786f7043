"""A channel's taps from a text, CSV, Excel, NumPy or MATLAB file."""

import itertools
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_int, errors_about, warn
from jaxeq.files.binary import SUFFIXES, read_array
from jaxeq.files.links.captured_link import is_captured_link
from jaxeq.files.links.time_response import has_times
from jaxeq.files.links.touchstone import is_touchstone
from jaxeq.files.spreadsheet import read_cells
from jaxeq.files.table import Table, blank_lines, parse_table
from jaxeq.files.text import split_name
from jaxeq.link.channels.taps import single_taps, stream_taps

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
_MANY = 16  # columns, from which their spread in power tells something
_FADING = "give linear, signed taps, or fading with a power profile, as in rayleigh:3:exp:1.5"


def read_taps(
    path: str | os.PathLike[str], *, antennas: int | None = None, streams: int | None = None
) -> Inexact[np.ndarray, "taps *antennas"]:
    """Read a channel's taps from a file. A file that could be read in two ways is refused.

    Args:
        path: a text, CSV, .xlsx, .npy, .npz or .mat file, with `h[0]` first. "FILE:NAME" picks an
            array or a sheet.
        antennas: the number of receiving antennas, if the file has a column for each.
        streams: the number of streams, if a .npy, .npz or .mat file has an array of
            `(L, antennas, streams)`; or if any file has a matrix of `(antennas, streams)`, for a
            flat channel.

    Returns:
        The L real or complex taps, unscaled. With `antennas` they are shaped `(L, antennas)`, and
        with `streams` `(L, antennas, streams)`, to be wrapped in a `Channel`.
    """
    file, name = split_name(path)
    count = 1 if antennas is None else checked_int("antennas", antennas, 1, limits.ANTENNAS)
    senders = 1 if streams is None else checked_int("streams", streams, 1, limits.STREAMS)
    with errors_about(file):
        if file.is_file() and is_captured_link(file):
            raise InputError(
                "this is no list of taps. Give a capture's channel.json to a sweep, or take the "
                "Channel that equalize_capture returns"
            )
        if senders > 1:
            return _of_streams(file, name, count, senders)
        if file.suffix.lower() in SUFFIXES:
            taps = single_taps(_from_array(file, name, count), has_antennas=count > 1)
        else:
            text = "" if is_touchstone(file) else read_cells(file, name, limits.TEXT_BYTES)
            if is_touchstone(file) or _TOUCHSTONE.search(text):
                raise InputError(
                    "this is a Touchstone file, and S-parameters are not taps: use read_pulse, or "
                    "in a sweep give baud, with a suffix such as .s4p"
                )
            table = parse_table(text)
            _check_labels(table)
            if count == 1 and has_times(table) and not _counts(np.array(table.rows)[:, 0]):
                raise InputError(
                    "its first column is a time that does not count the taps. For a response in "
                    "time, give baud, as in --baud 10e9, or use read_pulse; or else list every "
                    "tap, zeros too"
                )
            values = _from_table(table) if count == 1 else _antennas_of(table, count)
            taps = single_taps(values, has_antennas=count > 1)
            _warn_of_layout(table, text, len(taps))
    if streams is not None:
        return taps.reshape(-1, count, 1)
    return taps if antennas is None else taps.reshape(-1, count)


def read_responses(path: str | os.PathLike[str]) -> Inexact[np.ndarray, "responses taps *antennas"]:
    """Read a file that has a row of taps for each of many responses."""
    file, name = split_name(path)
    with errors_about(file):
        if file.suffix.lower() in SUFFIXES:
            name, array = read_array(file, name, ("taps", "h"))
            _check_amplitudes(name.rpartition(".")[2])
            values = array if isinstance(array, np.ndarray) else array.toarray()
        else:
            table = parse_table(read_cells(file, name, limits.MATRIX_BYTES))
            _check_labels(table)
            _check_only_taps(table)
            values, columns = np.array(table.rows), _columns_of(table)
            in_order = _by_number(table, columns.taps)
            values = _paired(table, columns) if columns.imaginary else values[:, in_order]
            if values.shape[1] > 2 and _counts(values[0]):  # the header that pandas writes
                values = values[1:]
        if values.ndim not in (2, 3, 4) or len(values) < 2:
            raise InputError(
                f"it has the shape {values.shape}, where a row for each of several responses is "
                "needed: for one channel, leave out measured:"
            )
        powers = abs(values.reshape(*values.shape[:2], -1)) ** 2
        of_rows, of_columns = (np.log(powers.mean((axis, 2)) + 1e-300).std() for axis in (1, 0))
        # Power changes with the delay. It changes between responses too, but they then have a peak.
        if values.shape[1] >= _MANY and of_rows > max(1, 2 * of_columns):
            warn(
                f"each of its {len(values)} rows is read as a response, but the power falls or "
                "rises down the columns, and not along the rows: should it be transposed?"
            )
    return values


def _of_streams(file: Path, name: str | None, antennas: int, streams: int) -> np.ndarray:
    if file.suffix.lower() in SUFFIXES:
        try:
            name, array = read_array(file, name, ("taps", "h", "H"))
        except InputError as error:
            stack = "; or if each is one path, stack them as (L, antennas, streams)"
            raise InputError(f"{error}{stack * ('pick one' in str(error))}") from None
        _check_amplitudes(name.rpartition(".")[2])
        if math.prod(array.shape) > limits.TAPS * limits.SPS * antennas * streams:
            raise InputError(
                f"the array has shape {array.shape}, which is too many taps: save fewer"
            )
        values = checked_array("taps", array if isinstance(array, np.ndarray) else array.toarray())
    else:
        table = parse_table(read_cells(file, name, limits.TEXT_BYTES))
        _check_labels(table)
        values = _antennas_of(table, streams, "stream")
    return single_taps(
        stream_taps(np.asarray(values), antennas, streams), limits.SPS, True, streams
    )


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
            + ", or give antennas and streams if it is (L, antennas, streams)" * (array.ndim == 3)
            + ". To draw a row for each frame, give measured:FILE" * (len(sizes) > 1)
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
    """Refuse a table whose header says that it holds no amplitudes, and warn if a title does."""
    for name in table.header or ():
        _check_amplitudes(name, is_column=len(_words(name)) <= 3 and len(table.rows[0]) > 1)
    for number, line in table.preface.items():
        if re.search(r"(?i)radix\s*=\s*(?!10\b)\w", line):
            raise InputError(f"line {number} sets a radix other than 10: save the taps as decimals")
        try:
            _check_amplitudes(line)
        except InputError as error:
            if number == max(table.preface):
                raise
            warn(f"line {number}: if this describes the numbers, {error}")


def _warn_of_layout(table: Table, text: str, count: int) -> None:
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
    """The roles of a table's columns, as lists of their indices."""

    taps: list[int]
    """All columns but one that counts the rows."""
    real: list[int]
    imaginary: list[int]
    indices: list[int]
    """The columns among `taps` that are named like an index."""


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


def _is_paired(table: Table, columns: _Columns) -> bool:
    """Whether the header makes each column of taps a real or an imaginary part."""
    taps, real, imaginary, _ = columns
    is_named = len(real) == len(imaginary) and sorted(real + imaginary) == taps
    return is_named and not np.array(table.rows).imag.any()


def _check_only_taps(table: Table) -> None:
    """Refuse a column such as snr beside h0, h1, …, which would become one more tap."""
    parts = _REAL | _IMAGINARY | {"i", "q"}
    stems = {
        name: (frozenset(_words(name) - parts), bool(re.search(r"\d", name)))
        for name in (table.header or [])[_counts(np.array(table.rows)[:, 0]) :]
    }
    numbered = [stem for stem in stems.values() if stem[1]]
    usual = max(numbered, key=numbered.count, default=(frozenset(), True))
    if numbered.count(usual) > 1 and (odd := [name for name in stems if stems[name] != usual]):
        raise InputError(
            f"column {odd[0][:40]!r} is not named like the taps: delete it, or if it is a tap, "
            "name all alike, as in h0,h1,h2"
        )


def _by_number(table: Table, columns: Sequence[int]) -> list[int]:
    """Columns that are named like h0, h1, … in that order, and any others in the file's."""
    names = [re.split(r"(\d+)", name) for name in table.header or ()]
    chosen = [names[column] for column in columns if column < len(names)]
    words = {tuple(name[::2]) for name in chosen}
    if len(chosen) < len(columns) or [*map(len, words)] != [2]:
        return list(columns)
    return sorted(columns, key=lambda column: int(names[column][1]))


def _paired(table: Table, columns: _Columns) -> np.ndarray:
    """Join columns of real and imaginary parts, in the order of the numbers in their names."""
    if not _is_paired(table, columns):
        raise InputError("its header must pair all columns, as in re1,im1,re2,im2, or none")
    values = np.array(table.rows)
    numbers = [[*map(int, re.findall(r"\d+", name))] for name in table.header or ()]
    real, imaginary = (sorted(each, key=numbers.__getitem__) for each in columns[1:3])
    return values[:, real] + 1j * values[:, imaginary]


def _antennas_of(table: Table, antennas: int, what: str = "antenna") -> np.ndarray:
    """A table that has a column, or a pair of them, for each of so many of `what`."""
    values, found = np.array(table.rows), _columns_of(table)
    columns, _, imaginary, indices = found
    if len(imaginary) == antennas and _is_paired(table, found):
        return _paired(table, found)
    if len(columns) == antennas and not imaginary and not indices:
        steps = np.diff(values[:, columns[0]])
        if len(steps) > 1 and steps[0].real > 0 and np.allclose(steps, steps[0].real, 1e-3, 0):
            warn(f"the first column rises evenly like a time, but is read as one {what}'s taps")
        return values[:, columns]
    paired = f", which its header pairs to {len(imaginary)} complex," * bool(imaginary)
    raise InputError(
        f"its {len(columns)} columns of taps{paired} are not those of {antennas} {what}s: give "
        "one column for each, or two under a header such as re1,im1,re2,im2"
    )


def _from_table(table: Table) -> np.ndarray:
    values, found = np.array(table.rows), _columns_of(table)
    columns, _, imaginary, indices = found
    if len(imaginary) == 1 and _is_paired(table, found):
        return _paired(table, found)[:, 0]
    if not imaginary and not (indices and len(columns) > 1):
        if len(columns) == 1 or len(values) == 1:
            return values[:, columns].ravel()
        if len(values) == 2 and len(columns) > 2 and _counts(values[0]):
            return values[1]
    raise InputError(
        f"{len(columns)} columns of {len(values)} rows are ambiguous: they could be real and "
        "imaginary parts, or several channels. Name them in a header line real,imag; give "
        "antennas if they have a column each; give measured:FILE to draw a row for each frame; or "
        "keep one"
    )


def _counts(column: np.ndarray) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())
