"""Sparse matrices as text: MacKay's alist format, and the shifts of a quasi-cyclic code."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from jaxeq.checks import InputError
from jaxeq.link.codes.ldpc import check_size, quasi_cyclic


def parse_alist(text: str) -> scipy.sparse.csr_array:
    """Parse MacKay's format: sizes, largest weights, weights, and the lists of columns and rows."""
    numbers, line = whole_numbers(text), 1

    def take(what: str, low: int, high: float, padded: bool = False) -> int:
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


def parse_qc(text: str) -> tuple[scipy.sparse.csr_array, str | None]:
    """Parse AFF3CT's format: block columns, block rows and Z; the shifts; perhaps what is sent.

    Returns the matrix, and the puncturing pattern if any block is left out.
    """
    by_line = itertools.groupby(whole_numbers(text), key=lambda pair: pair[0])
    lines = [(line, [value for _, value in pairs]) for line, pairs in by_line]
    if not lines or len(lines[0][1]) != 3 or min(lines[0][1]) < 1:
        raise InputError("a .qc file starts with three numbers: block columns, block rows and Z")
    (_, (columns, rows, size)), *body = lines
    check_size(rows * size, columns * size)
    if len(body) not in (rows, rows + 1):
        raise InputError(
            f"line {lines[-1][0]}: {rows} rows of shifts were announced, but {len(body)} follow"
        )
    for i, (line, values) in enumerate(body):
        low, high = (-1, size - 1) if i < rows else (0, 1)
        if len(values) != columns or min(values) < low or max(values) > high:
            raise InputError(f"line {line}: expected {columns} numbers from {low} to {high}")
    shifts = np.array([values for _, values in body[:rows]])
    used = shifts >= 0
    check_size(rows * size, columns * size, used.sum(1).max(), used.sum(0).max())
    matrix = quasi_cyclic(shifts, size)
    sent = body[rows][1] if len(body) > rows else [1]
    return matrix, None if all(sent) else "".join(str(block) * size for block in sent)


def whole_numbers(text: str) -> Iterator[tuple[int, int]]:
    """Each whole number in a text with its line number, leaving out comments and a title."""
    started = False
    for number, line in enumerate(text.split("\n"), 1):
        content = re.split("[#%]|//", line, maxsplit=1)[0]
        if not started and re.search(r"[^\W\d]{2}", content):
            continue
        for word in re.findall(r'[^\s,;"]+', content):
            if not re.fullmatch("-?[0-9]{1,12}", word):
                raise InputError(f"line {number}: {word[:20]!r} is not a whole number")
            started = True
            yield number, int(word)
