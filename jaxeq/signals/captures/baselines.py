"""The FFE and the DFE that a lab would train: least squares on the training symbols."""

from typing import NamedTuple

import jax
import numpy as np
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
_LEAST_SCORE = -600.0  # whose exponential is still a number; it bounds the LLRs
_SYMBOL_COST = 2e-4  # the share of the error that one more symbol of a filter must remove


class Baseline(NamedTuple):
    """A trained FFE or DFE, whose output is the symbol, without bias, plus noise."""

    lags: range
    """The lags of the forward filter, in samples."""
    forward: Inexact[np.ndarray, "streams taps signals"]
    feedback: Inexact[np.ndarray, "streams feedback"]
    """For the symbols of all streams in the order in which they are dealt out, newest first."""
    constant: Inexact[np.ndarray, " streams"]
    points: Inexact[np.ndarray, " points"]
    noise: tuple[NoiseModel, ...]

    def convolved(self, linearized: np.ndarray) -> Inexact[np.ndarray, "samples streams"]:
        """The forward filter's output at every sample. Real symbols are in its real part."""
        outputs = [sum(map(np.convolve, linearized.T, taps.T)) for taps in self.forward]
        return np.column_stack(outputs)[-self.lags.start :][: len(linearized)]

    def filtered(self, linearized: np.ndarray, sps: int) -> Inexact[np.ndarray, "symbols streams"]:
        """The forward filter's output for each symbol."""
        output = self.convolved(linearized)[::sps] + self.constant
        return output if np.iscomplexobj(self.points) else output.real

    def sliced(self, filtered: np.ndarray, past: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slicer's input, with its own decisions fed back; and `past` for the next chunk."""
        found = _decision_feedback(filtered.ravel(), self.feedback, past, self.points)
        sliced, past = jax.device_get(found)
        return sliced.reshape(filtered.shape), past

    def llr(self, sliced: Inexact[np.ndarray, "symbols streams"]) -> Float[np.ndarray, " bits"]:
        each = [
            noise.log_likelihood(self.points, values[:, None] - self.points)
            for noise, values in zip(self.noise, sliced.T)
        ]
        scores = (1 + np.iscomplexobj(self.points)) * np.stack(each, 1).reshape(sliced.size, -1)
        likelihoods = np.exp((scores - scores.max(1, keepdims=True)).clip(_LEAST_SCORE))
        ones = label_bits(Constellation(self.points)).T * 1.0
        return np.log((likelihoods @ (1 - ones)) / (likelihoods @ ones)).ravel()


@compiled
def _decision_feedback(*arrays: np.ndarray) -> tuple[jax.Array, jax.Array]:
    output, feedback, past, points = map(floating, arrays)
    return decision_feedback(output, feedback, past, points, floating(np.ones(len(output))))


def train_baseline(trained: TrainedModel, linearized: np.ndarray, has_feedback: bool) -> Baseline:
    """Train an FFE or a DFE by least squares, on the training's samples as the receivers get them.

    It gets the model's levels too, and its lengths are chosen by cross-validation.
    """
    points, sps, streams = trained.models[0].points, trained.front.sps, trained.streams.decided
    known = trained.symbols
    symbols = points[known.labels[:, :streams]]
    reach = min(FILTER_REACH, trained.signals[0].longest, len(symbols) // (16 * streams))
    windows = delayed(linearized, _lags(reach, reach, sps))[::sps]
    is_split = np.iscomplexobj(windows) and not np.iscomplexobj(symbols)
    if is_split:  # for real symbols, I and Q of a complex sample are columns of their own
        windows = np.stack([windows.real, windows.imag], 2).reshape(len(windows), -1)
    earlier = -delayed(symbols.ravel(), range(1, reach * streams * has_feedback + 1))
    place = np.arange(len(symbols))
    usable = (place >= reach) & (place < len(symbols) - reach) & known.is_data[:, :streams].all(1)
    matrices = [
        np.column_stack([windows, earlier[i::streams], np.ones(len(symbols))])
        for i in range(streams)
    ]
    regressions = [Regression(*each, usable) for each in zip(matrices, symbols.T)]
    each = windows.shape[1] // (2 * reach + 1)  # columns for a symbol's period

    def columns(ahead: int, behind: int, feedback: int) -> list[int]:
        forward = range((reach - ahead) * each, (reach + behind + 1) * each)
        backward = range(windows.shape[1], windows.shape[1] + feedback * streams)
        return [*forward, *backward, matrices[0].shape[1] - 1]

    def cost(sizes: Sizes) -> float:
        errors = [regression.held_out_error(columns(*sizes)) for regression in regressions]
        return np.log(errors).mean() + _SYMBOL_COST * sum(sizes)

    lengths = [n for n in _LENGTHS if n <= reach]
    choices = lengths, lengths, lengths[1:] if has_feedback else [0]
    usual = min(8, reach)
    starts = [(usual, behind, usual * has_feedback) for behind in (min(2, reach), usual)]
    ahead, behind, feedback = sizes = best_sizes(cost, choices, starts)

    # Least squares shrinks the output towards its mean, which would misplace the thresholds.
    unbiased, noises = [], []
    for regression, matrix, sent in zip(regressions, matrices, symbols[usable].T):
        weights = regression.weights(columns(*sizes))
        output = matrix[usable][:, columns(*sizes)] @ weights
        gain, offset = np.polyfit(sent, output, 1)
        weights[-1] -= offset
        unbiased.append(weights / gain)
        noises.append(_noise_model(sent, (output - offset) / gain - sent))
    forward, backward, constant = np.split(np.array(unbiased), [-feedback * streams - 1, -1], 1)
    forward = forward[:, ::2] - 1j * forward[:, 1::2] if is_split else forward
    forward = forward.reshape(streams, -1, linearized.shape[1])
    lags = _lags(ahead, behind, sps)
    return Baseline(lags, forward, backward, constant[:, 0], points, tuple(noises))


def _lags(ahead: int, behind: int, sps: int) -> range:
    return range(1 - (ahead + 1) * sps, behind * sps + 1)


def _noise_model(symbols: np.ndarray, errors: np.ndarray) -> NoiseModel:
    """Fit the noise at the slicer. It depends on the level if that helps on held-out symbols."""

    def held_out(grows: bool) -> np.ndarray:
        folds = folds_of(np.ones(len(symbols), bool))
        laws = (NoiseModel.fitted(symbols[~fold], errors[~fold], grows) for fold in folds)
        return np.concatenate(
            [law.log_likelihood(symbols[f], errors[f]) for law, f in zip(laws, folds)]
        )

    return NoiseModel.fitted(symbols, errors, significance(held_out(True) - held_out(False)) > 1)
