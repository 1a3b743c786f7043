"""The FFE and the DFE that a lab would train: least squares on the training symbols."""

from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float, Inexact

from jaxeq.link.constellation import Constellation, label_bits
from jaxeq.numerics.arrays import floating
from jaxeq.numerics.tracing import compiled
from jaxeq.receiver.s3_equalizers.ffe_dfe import decision_feedback
from jaxeq.signals.captures.cross_validation import (
    Regression,
    Sizes,
    best_sizes,
    delayed,
    folds_of,
    significance,
)
from jaxeq.signals.captures.nonlinearity import NoiseModel
from jaxeq.signals.captures.training import TrainedModel

FILTER_REACH = 48  # symbols of the forward filter to each side, and of the feedback filter
_LENGTHS = (*range(8), 8, 10, 12, 14, 16, 20, 24, 32, 40, FILTER_REACH)
_SYMBOL_COST = 2e-4  # the share of the error that one more symbol of a filter must remove


class Baseline(NamedTuple):
    """A trained FFE or DFE, whose output is the symbol, without bias, plus noise."""

    lags: range
    """The lags of the forward filter, in samples."""
    forward: Inexact[np.ndarray, " taps"]
    feedback: Inexact[np.ndarray, " feedback"]
    constant: complex
    points: Inexact[np.ndarray, " points"]
    noise: NoiseModel

    def filtered(self, linearized: np.ndarray, sps: int) -> np.ndarray:
        """The forward filter's output for each symbol."""
        return _windows(linearized, self.lags, sps, self.points) @ self.forward + self.constant

    def sliced(self, filtered: np.ndarray, past: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slicer's input, with its own decisions fed back; and `past` for the next chunk."""
        return jax.device_get(_decision_feedback(filtered, self.feedback, past, self.points))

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
def _decision_feedback(*arrays: np.ndarray) -> tuple[jax.Array, jax.Array]:
    output, feedback, past, points = map(floating, arrays)
    return decision_feedback(output, feedback[None], past, points, floating(np.ones(len(output))))


def train_baseline(trained: TrainedModel, has_feedback: bool) -> Baseline:
    """Train an FFE or a DFE by least squares, on the samples after the model's static curve.

    It gets the model's levels too, and its lengths are chosen by cross-validation.
    """
    training, model, sps = trained.training, trained.model, trained.model.sps
    linearized, symbols = model.curve(training.samples), model.points[training.labels]
    reach = min(FILTER_REACH, training.longest, len(symbols) // 16)
    windows = _windows(linearized, _lags(reach, reach, sps), sps, symbols)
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
    usual = min(8, reach)
    starts = [(usual, behind, usual * has_feedback) for behind in (min(2, reach), usual)]
    ahead, behind, feedback = sizes = best_sizes(cost, choices, starts)
    weights = regression.weights(columns(*sizes))

    # Least squares shrinks the output towards its mean, which would misplace the thresholds.
    output, symbols = matrix[usable][:, columns(*sizes)] @ weights, symbols[usable]
    gain, offset = np.polyfit(symbols, output, 1)
    weights[-1] -= offset
    forward, backward, (constant,) = np.split(weights / gain, [len(weights) - feedback - 1, -1])
    noise = _noise_model(symbols, (output - offset) / gain - symbols)
    return Baseline(_lags(ahead, behind, sps), forward, backward, constant, model.points, noise)


def _lags(ahead: int, behind: int, sps: int) -> range:
    return range(1 - (ahead + 1) * sps, behind * sps + 1)


def _windows(linearized: np.ndarray, lags: range, sps: int, symbols: np.ndarray) -> np.ndarray:
    """The samples under the forward filter, in a row for each symbol.

    For real symbols, I and Q of a complex sample are columns of their own.
    """
    windows = delayed(linearized, lags)[::sps]
    if np.iscomplexobj(windows) and not np.iscomplexobj(symbols):
        return np.stack([windows.real, windows.imag], 2).reshape(len(windows), -1)
    return windows


def _noise_model(symbols: np.ndarray, errors: np.ndarray) -> NoiseModel:
    """Fit the noise at the slicer. It depends on the level if that helps on held-out symbols."""

    def held_out(grows: bool) -> np.ndarray:
        folds = folds_of(np.ones(len(symbols), bool))
        laws = (NoiseModel.fitted(symbols[~fold], errors[~fold], grows) for fold in folds)
        return np.concatenate(
            [law.log_likelihood(symbols[f], errors[f]) for law, f in zip(laws, folds)]
        )

    return NoiseModel.fitted(symbols, errors, significance(held_out(True) - held_out(False)) > 1)
