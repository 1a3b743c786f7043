"""Following a capture's clock, carrier, gain and offset, from symbols known or decided."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeq.signals.captures.front_end import (
    LOG_GAIN,
    OFFSET_I,
    OFFSET_Q,
    PHASE,
    TIME,
    FrontEnd,
    Track,
)
from jaxeq.signals.captures.model import LinkModel

_BIN = 32  # symbols whose evidence is pooled
_SEGMENTS = (0, 1, 4, 16)  # of a correction: 0 is a constant, and 1 a straight line
_FIRST_COST, _KNOT_COST = 10.0, 3.0  # in χ², that a correction and each more knot must explain
# Of a step: in symbols, radians, nepers, and the samples' root mean square.
_LARGEST = np.array([0.25, 0.4, 0.1, 0.1, 0.1])
_WORSE = 1.5  # times the misfit at a track's start
_STIFFNESS = 0.1  # of a correction, relative to the evidence of a good bin
# A central difference, which holds for most of the band.
_DERIVATIVE = np.array([-1 / 280, 4 / 105, -1 / 5, 4 / 5, 0, -4 / 5, 1 / 5, -4 / 105, 1 / 280])


class TrackingError(NamedTuple):
    """The error signal of the tracking loops: the log-likelihood's slope and curvature.

    It has them for each row of a track, and each bin of symbols.
    """

    slope: Float[np.ndarray, "5 bins"]
    curvature: Float[np.ndarray, "5 bins"]
    misfit: Float[np.ndarray, " bins"]
    """The errors' power over that of the noise, and at least 1."""

    @property
    def lost_lock(self) -> bool:
        """Whether the fit gets clearly worse along the track."""
        first, *later = (part.mean() for part in np.array_split(self.misfit, 8))
        return max(later) > _WORSE * first

    def up_to(self, share: float) -> "TrackingError":
        """The error signal from only this first share of the bins."""
        counts = np.arange(len(self.misfit)) < share * len(self.misfit)
        return TrackingError(self.slope * counts, self.curvature * counts, self.misfit)

    @property
    def mean(self) -> Float[np.ndarray, " 5"]:
        """The constant correction of each row of the track that the error signal calls for."""
        return self.slope.sum(1) / (self.curvature.sum(1) + 1e-30)

    def less(self, bias: Float[np.ndarray, " 5"]) -> "TrackingError":
        return self._replace(slope=self.slope - bias[:, None] * self.curvature)


def tracking_error(
    front: FrontEnd, track: Track, model: LinkModel, samples: np.ndarray, labels: np.ndarray
) -> TrackingError:
    """The error signal of a track, given the symbols along it, known or decided."""
    levels, errors = model.errors(samples, labels)
    # What a step does to the samples is taken from the model, so that it is free of their noise.
    expected = model.expected(labels)
    turn = np.exp(-1j * front.by_sample(track)[PHASE])
    shift = model.whitening.sum() * np.exp(model.curve.log_slope(samples).clip(-3).mean())
    effects = np.zeros((5, len(errors)), errors.dtype)
    effects[TIME] = -np.convolve(expected, _DERIVATIVE, "same") * model.sps
    effects[LOG_GAIN], effects[OFFSET_I] = expected, shift
    if np.iscomplexobj(errors):
        effects[PHASE], effects[OFFSET_I], effects[OFFSET_Q] = (
            1j * expected,
            shift * turn,
            1j * shift * turn,
        )

    edge = (model.span + 4) * model.sps + len(model.whitening)
    weights = front.is_inside(track) / model.noise.variance(levels)
    weights[:edge] = weights[-edge:] = 0

    def by_bin(x: np.ndarray) -> np.ndarray:
        return np.add.reduceat(x * weights, range(0, len(errors), _BIN * model.sps), -1)

    # A bin that fits badly has wrong decisions, or a burst of noise.
    misfit = np.maximum(by_bin(abs(errors) ** 2) / (_BIN * model.sps), 1)
    scale = (1 + np.iscomplexobj(errors)) / misfit**2
    slope, curvature = by_bin((errors * effects.conj()).real), by_bin(abs(effects) ** 2)
    return TrackingError(slope * scale, curvature * scale, misfit)


def corrected_track(track: Track, error: TrackingError) -> tuple[Track, float]:
    """The track after the simplest correction that its error calls for; and its χ² per symbol."""
    rows = enumerate(zip(error.slope, error.curvature))
    steps, gains = zip(*(_step(*row, track.length, goes_on=i <= PHASE) for i, row in rows))
    units = np.ones_like(track.values)
    units[TIME], units[OFFSET_I:] = track.rates[TIME], np.exp(track.values[LOG_GAIN])
    values = track.values + units * np.clip(steps, -_LARGEST[:, None], _LARGEST[:, None])
    return Track(track.first, values), sum(gains) / track.length


def _step(
    slope: np.ndarray, curvature: np.ndarray, count: int, goes_on: bool
) -> tuple[np.ndarray, float]:
    """A piecewise linear correction, with as many knots as are significant; and its χ².

    Where there is no evidence it keeps its slope if it `goes_on`, and otherwise its value.
    """
    if not curvature.any():
        return np.zeros(count), 0.0
    best, profit = (np.zeros(count), 0.0), 0.0
    centres = (np.arange(len(slope)) + 0.5) * _BIN
    for segments in _SEGMENTS:
        knots = np.linspace(0, count, segments + 1)
        hats = np.maximum(1 - abs(centres - knots[:, None]) * segments / count, 0)
        bending = np.diff(np.eye(len(knots)), 1 + goes_on, axis=0)
        gram = (hats * curvature) @ hats.T + _STIFFNESS * curvature.max() * bending.T @ bending
        values = np.linalg.lstsq(gram, hats @ slope)[0]
        gain = float(values @ hats @ slope)
        if (net := gain - _FIRST_COST - _KNOT_COST * segments) > profit:
            best, profit = (np.interp(np.arange(count), knots, values), gain), net
    return best
