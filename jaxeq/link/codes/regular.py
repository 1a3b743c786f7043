"""A seeded construction of regular LDPC matrices."""

import numpy as np
import scipy.sparse

from jaxeq import limits
from jaxeq.checks import InputError, checked_int
from jaxeq.link.codes.ldpc import check_size


def regular_parity_check(
    n: int, column_weight: int = 3, row_weight: int = 6, *, seed: int = 0
) -> scipy.sparse.csr_array:
    """Draw the parity-check matrix of a regular LDPC code, with no cycle of length 4.

    Args:
        n: the number of coded bits, and so of columns.
        column_weight: the number of ones in each column.
        row_weight: the number of ones in each row. It must divide n × column_weight.
        seed: selects the random matrix.

    Returns:
        The matrix, for `LDPCCode`. It has n × column_weight / row_weight rows.
    """
    n = checked_int("the LDPC length", n, 2, limits.LDPC_BITS)
    column_weight = checked_int("the column weight", column_weight, 2, limits.LDPC_DEGREE - 1)
    row_weight = checked_int("the row weight", row_weight, column_weight + 1, limits.LDPC_DEGREE)
    checks, remainder = divmod(n * column_weight, row_weight)
    if remainder:
        raise InputError(
            f"the row weight {row_weight} must divide length × column weight, {n * column_weight}"
        )
    check_size(checks, n, row_weight, column_weight)
    too_short = InputError(
        f"found no ({column_weight},{row_weight}) matrix of length {n} without 4-cycles: "
        "use a longer code or smaller weights"
    )
    if checks <= row_weight * (column_weight - 1):
        raise too_short

    # Deal the checks out at random, then swap offending edges with random ones. Swaps keep the
    # weights, and each round leaves fewer offenders unless the matrix is too crowded.
    random = np.random.RandomState(checked_int("seed", seed, 0, 2**32 - 1))
    sockets = random.permutation(np.repeat(np.arange(checks), row_weight))
    fewest, stalled = len(sockets), 0
    while len(offenders := _offending_edges(sockets.reshape(n, column_weight), checks)):
        fewest, stalled = (len(offenders), 0) if len(offenders) < fewest else (fewest, stalled + 1)
        if stalled > 1000 or stalled * len(sockets) * column_weight > 2e7:
            raise too_short
        for a, b in zip(offenders, random.randint(len(sockets), size=len(offenders))):
            sockets[a], sockets[b] = sockets[b], sockets[a]
    columns = np.repeat(np.arange(n), column_weight)
    return scipy.sparse.csr_array((np.ones(len(sockets), np.int8), (sockets, columns)), (checks, n))


def _offending_edges(columns: np.ndarray, checks: int) -> np.ndarray:
    """The edges that make a cycle of length 4, or that join one column to one check twice."""
    weight = columns.shape[1]
    first, second = np.triu_indices(weight, 1)
    a, b = columns[:, first], columns[:, second]
    repeated = np.ones(a.size, bool)
    repeated[np.unique(np.minimum(a, b) * checks + np.maximum(a, b), return_index=True)[1]] = False
    column, pair = np.nonzero(repeated.reshape(a.shape) | (a == b))
    return np.unique(column * weight + second[pair])
