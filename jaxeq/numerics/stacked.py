"""Arithmetic on many small matrices at once, whose rows and columns are the first two axes.

Each operation works on whole planes, such as all bins of a spectrum, so it needs no LAPACK call for
each matrix. Matrices of one entry stay real, and cost no more than numbers.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq.numerics.arrays import floating, materialized, summed


def gram_of(columns: Inexact[Array, "rows n *stack"]) -> Inexact[Array, "n n *stack"]:
    """HᴴH, for the matrices H with these rows."""
    if columns.shape[1] == 1:
        return summed(columns.real**2 + columns.imag**2)[None]

    def add_row(total: Array, row: Array) -> tuple[Array, None]:
        return total + row.conj()[:, None] * row, None

    return lax.scan(add_row, jnp.zeros_like(columns[0][:, None] * columns[0]), columns)[0]


def times(
    matrix: Inexact[Array, "m n ..."], x: Inexact[Array, "#n ..."]
) -> Inexact[Array, "m ..."]:
    """The product of each matrix and its vector."""
    return summed(matrix.swapaxes(0, 1) * x[:, None])


def adjoint(matrix: Inexact[Array, "m n *stack"]) -> Inexact[Array, "n m *stack"]:
    return matrix.swapaxes(0, 1).conj()


def plus_adjoint(matrix: Inexact[Array, "n n *stack"]) -> Inexact[Array, "n n *stack"]:
    return 2 * matrix.real if len(matrix) == 1 else matrix + adjoint(matrix)


def diagonal_of(matrix: Inexact[Array, "n n *stack"]) -> Float[Array, "n *stack"]:
    """The real part of the diagonal."""
    return jnp.stack([matrix[i, i].real for i in range(len(matrix))])


def diagonal_of_product(
    a: Inexact[Array, "n n *stack"], b: Inexact[Array, "n n *stack"]
) -> Float[Array, "n *stack"]:
    """The real part of the diagonal of a b."""
    return summed((a.swapaxes(0, 1) * b).real)


def as_diagonal(entries: Inexact[Array, "n *stack"]) -> Inexact[Array, "n n *stack"]:
    return identity_like(entries[None]) * entries


def identity_like(matrix: Inexact[Array, "_ n ..."]) -> Float[Array, "n n ..."]:
    """An identity that broadcasts against these matrices."""
    size = matrix.shape[1]
    return floating(np.eye(size).reshape(size, size, *[1] * (matrix.ndim - 2)))


def inverted(matrix: Inexact[Array, "n n *stack"]) -> Inexact[Array, "n n *stack"]:
    """The inverse of positive definite matrices, whose rows or columns may have been scaled.

    Each step of Gauss–Jordan eliminates the first row, and moves it to the end.
    """
    if len(matrix) == 1:
        return 1 / matrix

    def eliminate(matrix: Array, least: Array) -> tuple[Array, None]:
        scale = 1 / jnp.maximum(matrix[:1, :1].real, least)
        row, column = materialized(matrix[:1, 1:] * scale), matrix[1:, :1]
        upper = jnp.concatenate([matrix[1:, 1:] - column * row, -column * scale], 1)
        return jnp.concatenate([upper, jnp.concatenate([row, scale], 1)]), None

    rounding = jnp.finfo(matrix.dtype).eps * lax.stop_gradient(diagonal_of(matrix))
    return lax.scan(eliminate, matrix, rounding)[0]
