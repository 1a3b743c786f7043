"""Parity-check matrices from alist, .mat, .npz and .npy files."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.codes.ldpc import check_size, checked_matrix
from jaxeq.files.binary import SUFFIXES, read_array
from jaxeq.files.text import naming, read_text


def read_parity_check(path: str | os.PathLike[str]) -> scipy.sparse.csr_array:
    """The matrix in a .mat, .npz or .npy file, or in an alist file of any other name."""
    path = Path(path)
    with naming(path):
        if path.suffix.lower() in SUFFIXES:
            matrix = read_array(path, ("H",))
        else:
            matrix = parse_alist(read_text(path, limits.ALIST_BYTES))
        return checked_matrix(matrix).astype(np.int8)


def parse_alist(text: str) -> scipy.sparse.csr_array:
    """MacKay's format: sizes, largest weights, weights, the columns' lists, the rows' lists."""
    numbers, line = _numbers(text), 1

    def take(what: str, low: int, high: Any, padded: bool = False) -> int:
        nonlocal line
        for line, value in numbers:
            if padded and value == 0:
                continue
            if not low <= value <= high:
                raise InputError(f"line {line}: {what} is {value}, outside {low} to {high}")
            return value
        raise InputError(f"line {line}: the file ends before {what}; it looks truncated")

    def ones(side: str, weights: list[int], bound: int) -> dict[tuple[int, int], int]:
        found = {}
        for owner, weight in enumerate(weights, 1):
            for _ in range(weight):
                entry = owner, take(f"an index of {side} {owner}", 1, bound, padded=True)
                if entry in found:
                    raise InputError(f"line {line}: {side} {owner} lists index {entry[1]} twice")
                found[entry] = line
        return found

    n, m = (take(f"the number of {side}s", 1, np.inf) for side in ("column", "row"))
    heaviest = take("the largest column weight", 1, m), take("the largest row weight", 1, n)
    check_size(m, n, heaviest[1], heaviest[0])
    column_weights = [take(f"the weight of column {i + 1}", 0, heaviest[0]) for i in range(n)]
    row_weights = [take(f"the weight of row {i + 1}", 0, heaviest[1]) for i in range(m)]
    by_column = ones("column", column_weights, m)
    by_row = {entry[::-1]: at for entry, at in ones("row", row_weights, n).items()}
    if disputed := by_column.keys() ^ by_row.keys():
        lines = by_column | by_row
        column, row = min(disputed, key=lambda entry: lines[entry])
        others = sorted({lines[entry] for entry in disputed} - {lines[column, row]})
        raise InputError(
            f"line {lines[column, row]}: the row and column lists disagree on row {row}, column "
            f"{column}" + (f"; see also line {others[-1]}" if others else "")
        )
    for line, value in numbers:
        if value:
            raise InputError(f"line {line}: more numbers follow the last row; check the weights")
    columns, rows = np.array(list(by_column), int).reshape(-1, 2).T - 1
    return scipy.sparse.csr_array((np.ones(len(rows), np.int8), (rows, columns)), (m, n))


def _numbers(text: str) -> Iterator[tuple[int, int]]:
    """Each number with its line, without comments or a title."""
    started = False
    for number, line in enumerate(text.split("\n"), 1):
        content = re.split("[#%]|//", line, maxsplit=1)[0]
        if not started and re.search(r"[^\W\d]{2}", content):
            continue
        for word in re.findall(r'[^\s,;"]+', content):
            if not re.fullmatch("-?[0-9]{1,12}", word):
                raise InputError(
                    f"line {number}: {word[:20]!r} is not a whole number, as alist needs"
                )
            started = True
            yield number, int(word)
