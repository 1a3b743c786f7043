"""Fitting the model to the training symbols, and choosing its size and its features."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Inexact

from jaxeq import limits
from jaxeq.files.links.captured_link import FEATURES
from jaxeq.signals.captures.cross_validation import (
    Regression,
    Sizes,
    best_sizes,
    delayed,
    folds_of,
    significance,
    solve_normal,
)
from jaxeq.signals.captures.model import LinkModel
from jaxeq.signals.captures.nonlinearity import InverseNonlinearity, NoiseModel
from jaxeq.signals.captures.streams import Symbols

# The symbols of a pulse before and after its strongest tap, and the noise's order in symbols.
LEAD, TAIL = 24, 56
_ORDERS = (0, 1, 2, 3, 4, 6, 8, 12)
_SPAN_COST = 2e-3  # the share of the noise that one more symbol of the pulse must explain
_DEGREES = (1, 3, 7)
_STEPS, _SETTLED = 12, 1e-4


class TrainingData(NamedTuple):
    """One signal's samples, and all that was sent meanwhile."""

    samples: Inexact[np.ndarray, " samples"]
    symbols: Symbols
    points: Inexact[np.ndarray, " points"]
    """The nominal constellation, as the transmitter was meant to send it."""
    longest: int = limits.TIME_DOMAIN_TAPS
    """The largest number of symbols that a pulse may span."""

    @property
    def sps(self) -> int:
        return len(self.samples) // len(self.symbols.labels)

    @property
    def usable(self) -> Bool[np.ndarray, " samples"]:
        """Which samples hold no symbol from before or after the training."""
        symbol = np.arange(len(self.samples)) // self.sps
        return (symbol >= TAIL) & (symbol < len(self.symbols.labels) - LEAD)


class ModelSize(NamedTuple):
    lead: int
    tail: int
    order: int
    """The order of the whitening filter, in samples."""


class Features(NamedTuple):
    curve: int = 0
    """The static curve's degree, as an index into _DEGREES."""
    levels: int = 0
    growth: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, x in zip(FEATURES, self) if x)


def choose_model(signals: list[TrainingData]) -> tuple[ModelSize, Features]:
    """Choose the size and the features that the models of all signals have.

    It starts with every feature, and drops the weakest until each helps on held-out symbols.
    """
    has_levels = len(signals[0].points) > 2 and len(signals) == 1  # which the signals must share
    features = Features(len(_DEGREES) - 1, int(has_levels), 1)
    plain = _best_shape(signals)

    def straightened(training: TrainingData, model: LinkModel) -> TrainingData:
        return training._replace(samples=model.curve(training.samples), points=model.points)

    def shape_with(features: Features, start: ModelSize) -> ModelSize:
        if not any(features[:2]):
            return plain
        return _best_shape([straightened(x, fit_model(x, start, features)) for x in signals])

    fullest, shape = features, shape_with(features, plain)

    @functools.cache
    def score(features: Features) -> np.ndarray:
        return np.mean([_held_out_likelihood(each, shape, features) for each in signals], 0)

    while any(features):
        simpler = [
            features._replace(**{name: less})
            for name, value in features._asdict().items()
            for less in range(value)
        ]
        merits = [significance(score(features) - score(each)) for each in simpler]
        if min(merits) > 1:
            break
        features = simpler[int(np.argmin(merits))]
    return shape if features[:2] == fullest[:2] else shape_with(features, shape), features


def fit_model(
    training: TrainingData, shape: ModelSize, features: Features, rows: np.ndarray | None = None
) -> LinkModel:
    """The likeliest model on these samples; by default, on all that are usable."""
    rows = training.usable if rows is None else rows
    samples, symbols, sps = training.samples, training.symbols, training.sps
    model = LinkModel(
        sps,
        shape.lead,
        np.eye(shape.order + 1, dtype=samples.dtype)[0],
        np.zeros(((shape.lead + shape.tail + 1) * sps, symbols.labels.shape[1]), samples.dtype),
        np.zeros(sps, samples.dtype),
        training.points,
        InverseNonlinearity.identity(samples[rows], _DEGREES[features.curve]),
        NoiseModel(np.zeros(1), 0.0, 0.0),
    )
    # With no taps yet, only the linear part has a gradient. One step solves it.
    for step in range(_STEPS if any(features) else 1):
        model, gain = _improved(model, training, rows, features if step else Features())
        levels, errors = model.errors(samples, symbols)
        noise = NoiseModel.fitted(levels[rows], errors[rows], bool(features.growth))
        model = model._replace(noise=noise)
        if gain < _SETTLED:
            break
    return _with_unit_points(model, np.asarray(symbols.is_data.any(0)))


def _design(linearized: np.ndarray, symbols: np.ndarray, shape: ModelSize) -> np.ndarray:
    """The regressors of each sample: earlier samples, the symbols around it, and its phase."""
    sps = len(linearized) // len(symbols)
    impulses = np.kron(symbols, np.eye(sps)[:, :1])
    return np.column_stack(
        [
            -delayed(linearized, range(1, shape.order + 1)),
            delayed(impulses, range(-shape.lead * sps, (shape.tail + 1) * sps)),
            np.tile(np.eye(sps), (len(symbols), 1)),
        ]
    )


def _best_shape(signals: list[TrainingData]) -> ModelSize:
    sps, longest = signals[0].sps, signals[0].longest
    orders = sorted({order * each for order in _ORDERS for each in (1, sps)})
    widest = ModelSize(min(LEAD, longest - 1), min(TAIL, longest - 1), orders[-1])
    regressions = [
        Regression(_design(x.samples, x.symbols.on(x.points), widest), x.samples, x.usable)
        for x in signals
    ]
    each = sps * signals[0].symbols.labels.shape[1]  # columns for a symbol's period
    centre = widest.order + widest.lead * each
    constants = np.arange(sps) + centre + (widest.tail + 1) * each

    def cost(sizes: Sizes) -> float:
        lead, tail, order = sizes
        if lead + tail >= longest:
            return np.inf
        taps = range(centre - lead * each, centre + (tail + 1) * each)
        errors = [x.held_out_error([*range(order), *taps, *constants]) for x in regressions]
        return np.log(errors).mean() + _SPAN_COST * (lead + tail + order / sps / 2)

    choices = range(LEAD + 1), range(TAIL + 1), orders
    lead, tail = (4, 8) if longest > 12 else (0, 0)
    return ModelSize(*best_sizes(cost, choices, [(lead, tail, order * sps) for order in (0, 2, 8)]))


def _improved(
    model: LinkModel, training: TrainingData, rows: np.ndarray, features: Features
) -> tuple[LinkModel, float]:
    """Take a Gauss–Newton step. Returns the model, and the fall in the logarithm of the cost.

    The cost is the squared error over the curve's mean slope, as in a Box–Cox fit: that makes it
    the likelihood of the samples as they came, so that flattening them gains nothing.
    """
    samples, symbols, curve = training.samples, training.symbols, model.curve
    levels, errors = model.errors(samples, symbols)
    weights = rows / np.sqrt(model.noise.variance(levels))
    shape = ModelSize(model.lead, model.span - model.lead - 1, len(model.whitening) - 1)

    # Each column is what a unit of one parameter takes off the errors.
    columns = [_design(curve(samples), symbols.on(model.points), shape)]
    terms, free = (
        len(curve.coefficients) * bool(features.curve),
        len(model.points) * features.levels,
    )
    columns += [-model.whitened(curve.terms(samples))] if terms else []
    columns += (
        [model.pulses(np.eye(free)[symbols.labels] * symbols.is_data[..., None])] if free else []
    )
    matrix = (np.column_stack([*columns, errors]) * weights[:, None])[rows]
    gram, count = matrix.conj().T @ matrix, matrix.shape[1] - 1

    def moved(step: np.ndarray) -> LinkModel:
        ends = np.cumsum([shape.order, model.taps.size, model.sps, terms])
        whitening, taps, constant, curve_step, shifts = np.split(step, ends)
        shifts = shifts if np.iscomplexobj(model.points) else shifts.real
        return model._replace(
            whitening=model.whitening + np.append(0, whitening),
            taps=model.taps + taps.reshape(model.taps.shape),
            constant=model.constant + constant,
            curve=curve._replace(coefficients=curve.coefficients + curve_step) if terms else curve,
            points=model.points + shifts if free else model.points,
        )

    def mean_log_slope(model: LinkModel) -> float:
        """The mean log slope of the static curve, which must rise at held-out samples too."""
        slopes = model.curve.log_slope(samples)
        return slopes[rows].mean() if np.isfinite(slopes).all() else -np.inf

    def cost(model: LinkModel) -> float:
        squares = abs(model.errors(samples, symbols)[1] * weights) ** 2
        return np.log(squares.sum() + 1e-300) - 2 * mean_log_slope(model)

    # The slope is no analytic function, so real and imaginary parts are parameters of their own.
    directions = np.eye(count)
    if np.iscomplexobj(samples):
        imaginary = count - free * (not np.iscomplexobj(model.points))
        directions = np.column_stack([directions, 1j * directions[:, :imaginary]])
    is_curve_term = directions[count - free - terms : count - free].any(0)
    slope = np.zeros(directions.shape[1])
    for i in np.flatnonzero(is_curve_term):
        slope[i] = (mean_log_slope(moved(1e-6 * directions[:, i])) - mean_log_slope(model)) / 1e-6
    mixing = np.vstack([directions, np.nan_to_num(slope, neginf=0)])
    projected = mixing.conj().T @ gram
    step = directions @ solve_normal((projected @ mixing).real, projected[:, -1].real)

    before = cost(model)
    for share in 0.5 ** np.arange(8):
        if (after := cost(better := moved(share * step))) < before:
            return better, before - after
    return model, 0.0


def _with_unit_points(model: LinkModel, has_points: Bool[np.ndarray, " streams"]) -> LinkModel:
    """The same model, with points of no mean and unit energy."""
    mean, deviation = model.points.mean(), model.points.std()
    constant = model.constant + mean * (model.taps @ has_points).reshape(-1, model.sps).sum(0)
    points, taps = (model.points - mean) / deviation, model.taps * deviation**has_points
    return model._replace(points=points, taps=taps, constant=constant)


def _held_out_likelihood(
    training: TrainingData, shape: ModelSize, features: Features
) -> np.ndarray:
    """The log-likelihood of each usable sample, under the model of the other folds."""
    found = []
    for fold in folds_of(training.usable):
        model = fit_model(training, shape, features, training.usable & ~fold)
        levels, errors = model.errors(training.samples, training.symbols)
        score = model.noise.log_likelihood(levels, errors) + model.curve.log_slope(training.samples)
        found.append(score[fold])
    return np.concatenate(found)
