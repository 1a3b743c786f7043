"""Choosing among fits by their error on training symbols that each has not seen."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy
from jaxtyping import Bool, Float, Inexact

FOLDS = 4
Sizes: TypeAlias = tuple[int, ...]
_BATCHES = 32  # runs of samples that are taken as independent
_SURE = 2.0  # standard errors
_WORTHWHILE = 1e-3  # nats a sample, or about 0.01 dB of noise


def delayed(x: Inexact[np.ndarray, "n *more"], lags: Sequence[int]) -> Inexact[np.ndarray, "n all"]:
    """A matrix with the columns x[n − lag] for each lag, and 0 beyond the ends of x."""
    reach = max(map(abs, lags), default=0)
    padded = np.pad(x.reshape(len(x), -1), ((reach, reach), (0, 0)))
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, 0).swapaxes(1, 2)
    return windows[:, reach - np.array(lags, int)].reshape(len(x), len(lags) * padded.shape[1])


def folds_of(usable: Bool[np.ndarray, " n"]) -> list[Bool[np.ndarray, " n"]]:
    """Split the usable rows into folds of consecutive rows, each to be held out in its turn."""
    place = (np.cumsum(usable) - 1) * FOLDS // usable.sum()
    return [usable & (place == fold) for fold in range(FOLDS)]


def solve_normal(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve the normal equations of least squares. Columns may depend on each other."""
    loading = 1e-9 * gram.diagonal().real + 1e-30
    factor = scipy.linalg.cho_factor(gram + np.diag(loading), check_finite=False)
    return scipy.linalg.cho_solve(factor, right, check_finite=False)


class Regression:
    """Linear fits of a target on any choice of a matrix's columns."""

    def __init__(self, matrix: np.ndarray, target: np.ndarray, usable: np.ndarray) -> None:
        both = np.column_stack([matrix, target])
        self._grams = [both[fold].conj().T @ both[fold] for fold in folds_of(usable)]

    def weights(self, columns: Sequence[int]) -> np.ndarray:
        """The weights of these columns, fitted on all usable rows."""
        gram = sum(self._grams)[np.ix_([*columns, -1], [*columns, -1])]  # type: ignore[index]
        return solve_normal(gram[:-1, :-1], gram[:-1, -1])

    def held_out_error(self, columns: Sequence[int]) -> float:
        """The sum of squared errors of these columns, with each fold predicted from the others."""
        chosen = np.ix_([*columns, -1], [*columns, -1])
        grams = [gram[chosen] for gram in self._grams]
        whole, total = np.sum(grams, 0), 1e-300
        for gram in grams:
            others = whole - gram
            weights = np.append(solve_normal(others[:-1, :-1], others[:-1, -1]), -1)
            total += max((weights.conj() @ gram @ weights).real, 0)
        return total


def held_out_errors(matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The error of a linear fit in each row, with each fold predicted from the others."""
    folds, errors = folds_of(np.ones(len(matrix), bool)), []
    grams = [
        matrix[fold].conj().T @ np.column_stack([matrix[fold], targets[fold]]) for fold in folds
    ]
    for fold, gram in zip(folds, grams):
        others, right = np.split(sum(grams) - gram, [matrix.shape[1]], 1)
        errors.append(targets[fold] - matrix[fold] @ solve_normal(others, right))
    return np.concatenate(errors)


def best_sizes(
    cost: Callable[[Sizes], float], choices: Sequence[Sequence[int]], starts: Sequence[Sizes]
) -> Sizes:
    """The sizes of least cost, found from each start by changing one size at a time."""
    cost = functools.cache(cost)

    def descend(sizes: Sizes) -> Sizes:
        better = sizes
        for i, values in enumerate(choices):
            better = min([better, *((*better[:i], x, *better[i + 1 :]) for x in values)], key=cost)
        return sizes if better == sizes else descend(better)

    return min(map(descend, starts), key=cost)


def significance(gains: Float[np.ndarray, " samples"]) -> float:
    """How surely a feature helps, given its gain in each held-out sample's log-likelihood.

    A result above 1 means that it does.
    """
    means = [batch.mean() for batch in np.array_split(gains, _BATCHES)]
    error = np.std(means, ddof=1) / _BATCHES**0.5
    return float(gains.mean() / max(_SURE * error, _WORTHWHILE))
