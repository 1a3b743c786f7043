"""An interleaver from a text, CSV, Excel, NumPy or MATLAB file."""

import os

import numpy as np
from jaxtyping import Int

from jaxeq import limits
from jaxeq.checks import InputError, errors_about
from jaxeq.files.binary import SUFFIXES, read_array
from jaxeq.files.spreadsheet import read_cells
from jaxeq.files.table import parse_table
from jaxeq.files.text import split_name


def read_permutation(path: str | os.PathLike[str]) -> Int[np.ndarray, " bits"]:
    """Read a permutation from one row or column, counted from 0 or 1. The result counts from 0."""
    file, name = split_name(path)
    with errors_about(file):
        if file.suffix.lower() in SUFFIXES:
            array = read_array(file, name, ("interleaver", "permutation"))[1]
            values = np.squeeze(array if isinstance(array, np.ndarray) else array.toarray())
        else:
            text = read_cells(file, name, limits.MATRIX_BYTES)
            values = np.squeeze(np.array(parse_table(text).rows))
        if values.ndim == 2 and values.shape[1] == 2 and (np.diff(values[:, 0]) == 1).all():
            values = values[:, 1]  # the first column counts the rows
        if values.ndim != 1:
            raise InputError(f"it has the shape {values.shape}: save one row or one column")
        first = int(0 not in values)
        if len(missing := np.setdiff1d(np.arange(len(values)) + first, values)):
            raise InputError(
                f"its {len(values)} numbers are no permutation, as {missing[0]} is not among them: "
                "list each coded bit once, counting from 0 or 1"
            )
    return values.real.astype(np.int32) - first
