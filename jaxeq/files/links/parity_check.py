"""LDPC codes from files: alist, .qc, tables of zeros and ones, .mat, .npz and .npy."""

import os
import re
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxeq import limits
from jaxeq.checks import InputError, errors_about, warn
from jaxeq.files.binary import SUFFIXES, read_array
from jaxeq.files.dialect import COMMENT
from jaxeq.files.links.alist import parse_alist, parse_qc
from jaxeq.files.spreadsheet import read_cells
from jaxeq.files.text import split_name
from jaxeq.link.codes.code import Code
from jaxeq.link.codes.ldpc import LDPCCode, check_size, checked_matrix
from jaxeq.link.codes.punctured import Punctured

_DENSE = 0.2  # the share of ones in a generator's parity part is about a half


class CodeFile(NamedTuple):
    matrix: scipy.sparse.csr_array
    pattern: str | None = None
    """The puncturing pattern, if not all bits are sent."""

    def code(self, iterations: int | None) -> Code:
        code = LDPCCode(self.matrix, iterations=iterations)
        return code if self.pattern is None else Punctured(code, self.pattern)


def read_code(path: str | os.PathLike[str], *, iterations: int | None = None) -> Code:
    """Read an LDPC code from a file that holds its parity-check matrix.

    Args:
        path: a file that `read_parity_check` can read.
        iterations: the decoder's rounds, as for `LDPCCode`.

    Returns:
        An `LDPCCode`, or a `Punctured` one if the file says that some bits are not sent.
    """
    return read_code_file(path).code(iterations)


def read_parity_check(path: str | os.PathLike[str]) -> scipy.sparse.csr_array:
    """Read a parity-check matrix from a file.

    Args:
        path: an alist, .qc, .mat, .npz or .npy file, or zeros and ones as text or in a workbook.
            "FILE:NAME" picks an array or a sheet.

    Returns:
        The matrix, with a row for each check and a column for each coded bit.
    """
    matrix, pattern = read_code_file(path)
    if pattern:
        warn(
            f"{path}: it also says that {pattern.count('0')} bits are not sent, which a matrix "
            "cannot: use read_code for the punctured code"
        )
    return matrix


def read_code_file(path: str | os.PathLike[str]) -> CodeFile:
    file, name = split_name(path)
    suffix, pattern = file.suffix.lower(), None
    with errors_about(file):
        if suffix in SUFFIXES:
            _, matrix = read_array(file, name, ("H",))
        else:
            text = read_cells(file, name, limits.MATRIX_BYTES)
            if (matrix := _parse_dense(text)) is None:
                matrix, pattern = parse_qc(text) if suffix == ".qc" else (parse_alist(text), None)
        matrix = checked_matrix(matrix).astype(np.int8)
        _warn_of_generator_matrix(matrix)
    return CodeFile(matrix, pattern)


def _parse_dense(text: str) -> np.ndarray | None:
    """Parse a row of zeros and ones from each line; None if the text does not begin like that."""
    text = re.sub(r"(?<![\d.])([01])(\.0*)?(e[+-]0+)?(?![\d.])", r"\1", text, flags=re.IGNORECASE)
    text = re.sub(r"(?<![\d,])([01]),0+(?![\d,])(?=.*;|\s*$)", r"\1", text) if ";" in text else text
    rows: list[str] = []
    is_indexed = False
    for number, line in enumerate(text.split("\n"), 1):
        line = COMMENT.split(line, maxsplit=1)[0]
        if "[" in line or "]" in line or re.fullmatch(r"[01 ]{3,};.*", line):  # MATLAB or Python
            pieces = re.split(r";|\]", re.sub(r"^[^\[]*\[", "", line))
        else:
            pieces = [line]
        for piece in pieces:
            cells = re.findall(r'[^\s,;"|\[()]+', piece)
            is_bits = len(cells) > 1 and 2 * sum(map(cells.count, "01")) > len(cells)
            if not cells or (not rows and not is_bits and re.search(r"[^\W\d]", piece)):
                continue
            if not rows and len(cells) > 2 and cells == [str(i) for i in range(len(cells))]:
                is_indexed = not piece.lstrip('"').startswith("0")  # pandas' header
                continue
            row = "".join(cells[is_indexed:])
            has_gap = re.search(r"\d([,;\t]) *\1+ *\d", piece)
            width = len(rows[0] if rows else row)
            if set(row) - set("01") or len(row) != width or 1 < len(cells) < width or has_gap:
                is_first = not rows or (len(rows) == 1 and width < 6 and len(cells) == 1)
                if is_first and not is_bits:
                    return None  # such as an alist's sizes
                raise InputError(f"line {number}: expected a full row of values, each 0 or 1")
            rows.append(row)
            check_size(len(rows), width)
    if not rows:
        return None
    return np.frombuffer("".join(rows).encode(), np.uint8).reshape(len(rows), -1) - 48


def _warn_of_generator_matrix(matrix: scipy.sparse.csr_array) -> None:
    rows, columns = matrix.shape
    if not 1 < rows < columns:
        return
    identity = scipy.sparse.eye_array(rows, dtype=np.int8)
    is_systematic = not (matrix[:, :rows] != identity).nnz
    if is_systematic and matrix.nnz - rows > _DENSE * rows * (columns - rows):
        warn(
            "an identity block followed by dense columns looks like a generator matrix. It is read "
            "as a parity-check matrix, which would then give the dual code: give H, not G"
        )
