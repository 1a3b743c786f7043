"""The correlation of fading between the antennas at one end of a link, in the Kronecker model."""

from typing import TypeAlias

import numpy as np
import scipy
from jaxtyping import Inexact

from jaxeq.checks import InputError, checked_array, is_traced

# The correlation of neighbours, or the rows of a whole matrix. It is hashable, like a fading model.
AntennaCorrelation: TypeAlias = complex | tuple[tuple[complex, ...], ...]

_ROUNDING = 1e-3  # of a matrix that was copied from a table


def checked_antenna_correlation(
    name: str, given: object, count: int, what: str
) -> AntennaCorrelation | None:
    """A user's correlation between `count` of `what`; None if they are independent."""
    if given is None:
        return None
    values = checked_array(name, given)
    if is_traced(values):
        raise InputError(f"{name} is a part of the model: give it outside jit, vmap and grad")
    values = np.asarray(values, complex)
    values = values if values.imag.any() else values.real
    if values.shape not in ((), (count, count)):
        raise InputError(
            f"{name} has shape {values.shape}: give one number, or a {count} × {count} matrix for "
            f"the {count} {what}"
        )
    if not (abs(values) <= 1 + _ROUNDING * values.ndim).all():
        raise InputError(f"{name} must be finite, and at most 1 in magnitude")
    correlation = tuple(map(tuple, values.tolist())) if values.ndim else values.item()
    matrix = correlation_matrix(correlation, count)
    is_hermitian = np.allclose(matrix, matrix.conj().T, 0, _ROUNDING)
    is_unit = np.allclose(matrix.diagonal(), 1, 0, _ROUNDING)
    if not (is_hermitian and is_unit) or np.linalg.eigvalsh(matrix)[0] < -_ROUNDING:
        raise InputError(
            f"no fading has this {name}: it must be Hermitian, with ones on its diagonal and no "
            "negative eigenvalue"
        )
    return None if np.array_equal(matrix, np.eye(count)) else correlation


def correlation_matrix(
    correlation: AntennaCorrelation | None, count: int
) -> Inexact[np.ndarray, "count count"]:
    """E[h_i conj(h_j)] for unit power. A number r stands for r^(i − j), where i ≥ j."""
    if isinstance(correlation, tuple):
        return np.array(correlation)
    return scipy.linalg.toeplitz((correlation or 0.0) ** np.arange(count))


def mixing_matrix(
    correlation: AntennaCorrelation | None, count: int
) -> Inexact[np.ndarray, "count count"]:
    """The matrix that gives independent draws this correlation: its Hermitian square root."""
    powers, directions = np.linalg.eigh(correlation_matrix(correlation, count))
    return directions * np.sqrt(powers.clip(0)) @ directions.conj().T
