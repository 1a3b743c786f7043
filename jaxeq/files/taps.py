"""A channel's taps from a text, CSV, NumPy or MATLAB file."""

import os
import re
from pathlib import Path

import numpy as np
import scipy.sparse
from jaxtyping import Inexact

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.files.binary import SUFFIXES, read_array
from jaxeq.files.table import Table, parse_table
from jaxeq.files.text import naming, read_text
from jaxeq.link.channel import tidy_taps

_INDEX = {"index", "idx", "lag", "delay", "time"}
_REAL = {"real", "re", "realteil", "inphase"}
_IMAGINARY = {"imag", "im", "imaginary", "imaginärteil", "quadrature"}
_NOT_AMPLITUDE = {"db", "dbm", "power", "phase", "angle"}


def read_taps(path: str | os.PathLike[str]) -> Inexact[np.ndarray, " taps"]:
    """The real or complex taps in a file, unscaled. What could be read two ways is refused."""
    path = Path(path)
    with naming(path):
        if path.suffix.lower() not in SUFFIXES:
            return tidy_taps(_from_table(parse_table(read_text(path))))
        array = read_array(path, ("taps", "h"))
        if sum(size > 1 for size in array.shape) > 1 or max(array.shape, default=1) > limits.TAPS:
            raise InputError(
                f"the array has shape {array.shape}: save one real or complex vector of at most "
                f"{limits.TAPS} taps"
            )
        return tidy_taps((array.toarray() if scipy.sparse.issparse(array) else array).ravel())


def _from_table(table: Table) -> np.ndarray:
    values = np.array(table.rows)
    header = table.header or [""] * values.shape[1]
    words = [set(re.findall(r"[^\W\d_]+", name.lower())) for name in header]
    for name, said in zip(header, words):
        if said & _NOT_AMPLITUDE and len(said) <= 3:
            raise InputError(f"column {name!r} does not hold amplitudes: give linear, signed taps")
    real = [i for i, said in enumerate(words) if said & _REAL]
    imaginary = [i for i, said in enumerate(words) if said & _IMAGINARY]
    if {"i"} in words and {"q"} in words:
        real, imaginary = [words.index({"i"})], [words.index({"q"})]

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

    if (
        len(real) == len(imaginary) == 1
        and sorted(real + imaginary) == columns
        and not values.imag.any()
    ):
        return values[:, real[0]] + 1j * values[:, imaginary[0]]
    if not imaginary and not any(words[i] & _INDEX and len(columns) > 1 for i in columns):
        if len(columns) == 1 or len(values) == 1:
            return values[:, columns].ravel()
        if len(values) == 2 and len(columns) > 2 and _counts(values[0]):
            return values[1]
    raise InputError(
        f"{len(columns)} columns of {len(values)} rows are ambiguous: they could be real and "
        "imaginary parts, or several channels. Name them in a header line real,imag, or keep one"
    )


def _counts(column: np.ndarray) -> bool:
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())
