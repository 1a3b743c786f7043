"""The FFE and the DFE that a lab would train: least squares on the training symbols."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Float, Inexact

from jaxeq.captures.bends import NoiseLaw
from jaxeq.captures.held_out import Regression, Sizes, best_sizes, delayed, folds_of, merit
from jaxeq.captures.training import Trained
from jaxeq.equalizers.filters import fed_back
from jaxeq.link.constellation import Constellation, label_bits
from jaxeq.numerics.arrays import floating
from jaxeq.numerics.tracing import compiled

FILTER_REACH = 48  # symbols of the forward filter to each side, and of the feedback filter
_LENGTHS = (*range(8), 8, 10, 12, 14, 16, 20, 24, 32, 40, FILTER_REACH)
_SYMBOL_COST = 2e-4  # the share of the error that one more symbol of a filter must remove


class Baseline(NamedTuple):
    """Filters whose output is the symbol, without bias, plus noise."""

    lags: range
    """Of the forward filter, in samples."""
    forward: Inexact[np.ndarray, " taps"]
    feedback: Inexact[np.ndarray, " feedback"]
    constant: complex
    points: Inexact[np.ndarray, " points"]
    noise: NoiseLaw

    def filtered(self, straight: np.ndarray, sps: int) -> np.ndarray:
        """The forward filter's output for each symbol."""
        return _windows(straight, self.lags, sps, self.points) @ self.forward + self.constant

    def sliced(self, filtered: np.ndarray, past: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the slicer sees, with its own decisions fed back; and the next `past`."""
        return jax.device_get(_fed_back(filtered, self.feedback, past, self.points))

    def llr(self, sliced: Inexact[np.ndarray, " symbols"]) -> Float[np.ndarray, " bits"]:
        dimensions = 1 + np.iscomplexobj(self.points)
        scores = dimensions * self.noise.log_likelihood(self.points, sliced[:, None] - self.points)
        by_bit = [
            scipy.special.logsumexp(scores[:, ~ones], 1)
            - scipy.special.logsumexp(scores[:, ones], 1)
            for ones in label_bits(Constellation(self.points))
        ]
        return np.column_stack(by_bit).ravel()


@compiled
def _fed_back(*arrays: np.ndarray) -> tuple[jax.Array, jax.Array]:
    output, feedback, past, points = map(floating, arrays)
    return fed_back(output, feedback, past, points, floating(np.ones(len(output))))


def train_baseline(trained: Trained, has_feedback: bool) -> Baseline:
    """It gets the model's curve and levels, and its lengths are chosen as the model's are."""
    training, model, sps = trained.training, trained.model, trained.model.sps
    straight, symbols = model.curve(training.samples), model.points[training.labels]
    reach = min(FILTER_REACH, training.longest, len(symbols) // 16)
    windows = _windows(straight, _lags(reach, reach, sps), sps, symbols)
    matrix = np.column_stack(
        [windows, -delayed(symbols, range(1, reach + 1)), np.ones(len(symbols))]
    )
    place = np.arange(len(symbols))
    usable = (place >= reach) & (place < len(symbols) - reach)
    regression = Regression(matrix, symbols, usable)
    each = windows.shape[1] // (2 * reach + 1)  # columns for a symbol's period

    def columns(ahead: int, behind: int, feedback: int) -> list[int]:
        forward = range((reach - ahead) * each, (reach + behind + 1) * each)
        return [
            *forward,
            *range(windows.shape[1], windows.shape[1] + feedback),
            matrix.shape[1] - 1,
        ]

    def cost(sizes: Sizes) -> float:
        return np.log(regression.held_out_error(columns(*sizes))) + _SYMBOL_COST * sum(sizes)

    lengths = [n for n in _LENGTHS if n <= reach]
    choices = lengths, lengths, lengths[1:] if has_feedback else [0]
    starts = [(8, behind, 8 * has_feedback) for behind in (2, 8)]
    ahead, behind, feedback = sizes = best_sizes(cost, choices, starts)
    weights = regression.weights(columns(*sizes))

    # Least squares shrinks the output towards its mean, which would misplace the thresholds.
    output, symbols = matrix[usable][:, columns(*sizes)] @ weights, symbols[usable]
    gain, offset = np.polyfit(symbols, output, 1)
    weights[-1] -= offset
    forward, backward, (constant,) = np.split(weights / gain, [len(weights) - feedback - 1, -1])
    noise = _noise_law(symbols, (output - offset) / gain - symbols)
    return Baseline(_lags(ahead, behind, sps), forward, backward, constant, model.points, noise)


def _lags(ahead: int, behind: int, sps: int) -> range:
    return range(1 - (ahead + 1) * sps, behind * sps + 1)


def _windows(straight: np.ndarray, lags: range, sps: int, symbols: np.ndarray) -> np.ndarray:
    """A row for each symbol. Real symbols weigh a complex sample's two parts freely."""
    windows = delayed(straight, lags)[::sps]
    if np.iscomplexobj(windows) and not np.iscomplexobj(symbols):
        return np.stack([windows.real, windows.imag], 2).reshape(len(windows), -1)
    return windows


def _noise_law(symbols: np.ndarray, errors: np.ndarray) -> NoiseLaw:
    """It depends on the level if that helps on held-out symbols."""

    def held_out(grows: bool) -> np.ndarray:
        folds = folds_of(np.ones(len(symbols), bool))
        laws = (NoiseLaw.fitted(symbols[~fold], errors[~fold], grows) for fold in folds)
        return np.concatenate(
            [law.log_likelihood(symbols[f], errors[f]) for law, f in zip(laws, folds)]
        )

    return NoiseLaw.fitted(symbols, errors, merit(held_out(True) - held_out(False)) > 1)
