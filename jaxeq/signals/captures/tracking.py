"""Following a capture's clock, carrier, gain and offset, from symbols known or decided."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxeq.signals.captures.front_end import FrontEnd
from jaxeq.signals.captures.model import LinkModel
from jaxeq.signals.captures.search import smoothed
from jaxeq.signals.captures.streams import Symbols
from jaxeq.signals.captures.track import (
    GOES_ON,
    LOG_GAIN,
    OFFSET_I,
    OFFSET_Q,
    PHASE,
    QUATERNIONS,
    ROWS,
    TIME,
    TURN,
    Track,
    rotations,
)

BIN = 8  # symbols whose evidence is pooled
# In χ²: what each degree of freedom costs, as in Mallows's Cp; and what any correction costs on
# top of that, unless the symbols are nearly all right.
_FREEDOM_COST, _DOUBT = 2.0, 8.0
# For each row: the largest step, in symbols, radians, nepers, or the samples' root mean square;
# and the shortest time constant of its smoother, in bins.
_LARGEST = np.array([0.25, 0.4, *[0.2] * 4, *[0.1] * 6])
_FASTEST = np.array([4, 0.7, *[8] * 4, *[12] * 6])
_SLOWEST = 100
_WORSE = 1.5  # times the misfit at a track's start
_COHERENT = 49  # symbols, over which the phase is averaged to unwrap it
# A central difference, which holds for most of the band.
_DERIVATIVE = np.array([-1 / 280, 4 / 105, -1 / 5, 4 / 5, 0, -4 / 5, 1 / 5, -4 / 105, 1 / 280])


class TrackingError(NamedTuple):
    """The error signal of the tracking loops: the log-likelihood's slope and curvature.

    It has them for each row of a track, and each bin of symbols.
    """

    slope: Float[np.ndarray, "rows bins"]
    curvature: Float[np.ndarray, "rows bins"]
    misfit: Float[np.ndarray, " bins"]
    """The errors' power over that of the noise, and at least 1."""

    @property
    def lost_lock(self) -> bool:
        """Whether the fit gets clearly worse along the track."""
        first, *later = (part.mean() for part in np.array_split(self.misfit, 8))
        return max(later) > _WORSE * first

    @property
    def mean_log_misfit(self) -> float:
        """How badly the whole track fits, with little weight on a short burst."""
        return float(np.log(self.misfit).mean())

    def up_to(self, share: float) -> "TrackingError":
        """The error signal from only this first share of the bins."""
        counts = np.arange(len(self.misfit)) < share * len(self.misfit)
        return TrackingError(self.slope * counts, self.curvature * counts, self.misfit)

    @property
    def mean(self) -> Float[np.ndarray, " rows"]:
        """The constant correction of each row of the track that the error signal calls for."""
        return self.slope.sum(1) / (self.curvature.sum(1) + 1e-30)

    def less(self, bias: Float[np.ndarray, " rows"]) -> "TrackingError":
        return self._replace(slope=self.slope - bias[:, None] * self.curvature)


def tracking_error(
    front: FrontEnd,
    track: Track,
    models: Sequence[LinkModel],
    samples: np.ndarray,
    symbols: Symbols,
) -> TrackingError:
    """The error signal of a track, given the symbols along it, known or decided."""
    fits = [model.errors(each, symbols) for model, each in zip(models, samples.T)]
    errors, first = np.column_stack([fit[1] for fit in fits]), models[0]
    variances = np.column_stack([x.noise.variance(fit[0]) for x, fit in zip(models, fits)])
    weights = front.is_inside(track)[:, None] / variances
    weights[: (first.span - first.lead + 2) * first.sps + len(first.whitening)] = 0
    weights[-(first.lead + 3) * first.sps :] = 0

    def by_bin(x: np.ndarray) -> np.ndarray:
        return np.add.reduceat((x * weights).sum(1), range(0, len(errors), BIN * first.sps))

    # A stretch that fits badly has wrong decisions, or a burst of noise.
    power = by_bin(abs(errors) ** 2) / (BIN * first.sps * len(models))
    misfit = np.maximum(smoothed(power, 7), 1)
    slope, curvature = np.zeros((2, ROWS, len(misfit)))
    for row, effect in _effects(front, track, models, samples, symbols):
        slope[row], curvature[row] = by_bin((errors * effect.conj()).real), by_bin(abs(effect) ** 2)
    scale = (1 + front.is_complex) / misfit**2
    return TrackingError(slope * scale, curvature * scale, misfit)


def _effects(
    front: FrontEnd,
    track: Track,
    models: Sequence[LinkModel],
    samples: np.ndarray,
    symbols: Symbols,
) -> Iterator[tuple[int | slice, np.ndarray]]:
    """What a step in each row does to the whitened samples.

    That is taken from the model, so that it is free of their noise.
    """
    expected = np.column_stack([model.expected(symbols) for model in models])
    values = front.by_sample(track)
    yield TIME, -np.apply_along_axis(np.convolve, 0, expected, _DERIVATIVE, "same") * front.sps
    if front.is_complex:
        yield PHASE, 1j * expected
    if front.has_polarizations:  # which share a gain, and have steady offsets
        yield LOG_GAIN, expected
        clean = np.column_stack([x.unwhitened(each) for x, each in zip(models, expected.T)])
        unturned = np.einsum("nji,nj->ni", rotations(values[TURN]).conj(), clean)
        for row, matrix in enumerate(QUATERNIONS, TURN.start):
            yield row, -np.column_stack([*map(LinkModel.whitened, models, matrix @ unturned.T)])
        return
    turn = front.turns_of_offset(values)
    for k, (model, own) in enumerate(zip(models, np.eye(len(models)))):
        shift = model.whitening.sum() * np.exp(model.curve.log_slope(samples[:, k]).clip(-3).mean())
        yield LOG_GAIN.start + k, own * expected
        yield OFFSET_I.start + k, own * shift * turn
        if front.is_complex:
            yield OFFSET_Q.start + k, 1j * own * shift * turn


def unwound(
    track: Track, models: Sequence[LinkModel], samples: np.ndarray, symbols: Symbols
) -> Track:
    """The track with the phase that known symbols show, if that is too far off for small steps."""
    if not np.iscomplexobj(samples):
        return track
    products = sum(x.whitened(y) * x.expected(symbols).conj() for x, y in zip(models, samples.T))
    by_symbol = smoothed(np.reshape(products, (track.length, -1)).sum(1), _COHERENT)
    # Where there is no signal, as in a frame's zeros, the phase goes on.
    at = np.flatnonzero(abs(by_symbol) >= 0.3 * np.quantile(abs(by_symbol), 0.75))
    phase = np.interp(np.arange(track.length), at, np.unwrap(np.angle(by_symbol[at])))
    return track.moved(PHASE, phase) if abs(phase).max() > _LARGEST[PHASE] else track


def corrected_track(
    track: Track, steady: Track, error: TrackingError, is_trusted: bool = False
) -> tuple[Track, float]:
    """The smoothest track that the error signal allows; and the χ² per symbol of the step to it.

    `steady` is the track that is expected. Each row leaves it only as far as the data justify;
    more readily if the error `is_trusted`, as behind an open eye.
    """
    units = np.ones_like(track.values)
    units[TIME] = steady.rates[TIME]
    units[OFFSET_I] = units[OFFSET_Q] = np.exp(steady.values[LOG_GAIN])
    away, starts = (track.values - steady.values) / units, np.arange(0, track.length, BIN)
    sizes = np.diff(starts, append=track.length)
    centres, values, gain = starts + (sizes - 1) / 2, track.values.copy(), 0.0
    for row in np.flatnonzero(error.curvature.any(1)).tolist():
        now, curvature = np.add.reduceat(away[row], starts) / sizes, error.curvature[row]
        path = _smoothest(now, error.slope[row], curvature, row, _DOUBT * (not is_trusted))
        path = now + (path - now).clip(-_LARGEST[row], _LARGEST[row])
        values[row] = steady.values[row] + units[row] * _by_symbol(path, centres, track.length)
        gain += float(curvature @ (path - now) ** 2)
    values[TURN] /= np.linalg.norm(values[TURN], axis=0)
    return Track(track.first, values), gain / track.length


def _by_symbol(path: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
    """A path in straight lines through the bins' centres, and on to the ends."""
    ends = [2 * x[end] - x[inner] for x in (centres, path) for end, inner in ((0, 1), (-1, -2))]
    return np.interp(np.arange(count), [ends[0], *centres, ends[1]], np.r_[ends[2], path, ends[3]])


def _smoothest(
    now: np.ndarray, slope: np.ndarray, curvature: np.ndarray, row: int, doubt: float
) -> np.ndarray:
    """The path of one row, by bins, whose χ² is least once its degrees of freedom are paid for.

    Beside no change, a constant and a line, it tries Whittaker's smoother at many time constants.
    Where there is no evidence, that keeps the slope of a row that goes on, and else the value.
    """
    count, order = len(now), 1 + int(GOES_ON[row])
    right, usual = curvature * now + slope, curvature.sum() / np.count_nonzero(curvature)
    share, paths = np.count_nonzero(curvature) / count, [(np.zeros(count), 0.0)]
    for terms in (1, 2):
        basis = np.vander(np.linspace(-1, 1, count), terms)
        weights = np.linalg.lstsq(basis.T * curvature @ basis, right @ basis)[0]
        paths.append((basis @ weights, (doubt if terms == 1 else _DOUBT) + _FREEDOM_COST * terms))
    bands, eigenvalues = _roughness(count, order)
    time_constant = _FASTEST[row]
    while time_constant < min(_SLOWEST, count / 4):
        stiffness = time_constant ** (2 * order)
        system = usual * stiffness * bands
        system[0] += curvature + 1e-9 * usual
        path = scipy.linalg.solveh_banded(system, right, lower=True, check_finite=False)
        freedom = 2 + share * np.sum(1 / (1 + stiffness * eigenvalues))
        paths.append((path, _DOUBT + _FREEDOM_COST * (1 + freedom)))
        time_constant *= 2
    return min(paths, key=lambda each: each[1] + each[0] @ (curvature * each[0] - 2 * right))[0]


@functools.lru_cache(8)
def _roughness(count: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower bands of DᵀD, for differences D of this order; and nearly its eigenvalues."""
    weights, bands = np.diff(np.eye(order + 1), order)[:, 0], np.zeros((order + 1, count))
    for band in range(order + 1):
        products = weights[band:] * weights[: order + 1 - band]
        bands[band, : count - band] = np.convolve(np.ones(count - order), products)
    return bands, (2 * np.sin(np.pi * np.arange(count) / (2 * count))) ** (2 * order)
