"""All that is learned from the training symbols: the track along them, and the model."""

from typing import NamedTuple

import numpy as np

from jaxeq import limits
from jaxeq.checks import warn
from jaxeq.link.constellation import points_of
from jaxeq.signals.captures.alignment import Alignment, is_idle
from jaxeq.signals.captures.fitting import (
    Features,
    ModelSize,
    TrainingData,
    choose_model,
    fit_model,
)
from jaxeq.signals.captures.front_end import LOG_GAIN, FrontEnd, Track
from jaxeq.signals.captures.model import LinkModel
from jaxeq.signals.captures.tracking import corrected_track, tracking_error

_FIRST = 512  # symbols, over which clock and carrier drift little
_ROUNDS = 8
_OVERFITTED_PERIOD = 2048  # symbols in a period: 16 for each coefficient that a fit may have
_LEAST_NOISE = 1e-6  # of the samples' power
_EMPTY_BAND = 3e-3  # of the noise's power


class TrainedModel(NamedTuple):
    training: TrainingData
    track: Track
    model: LinkModel
    features: Features

    @property
    def gain(self) -> float:
        """The factor from the model's units to the capture's."""
        return float(np.exp(self.track.values[LOG_GAIN].mean()))

    @property
    def white_var(self) -> float:
        """The mean E|n|² behind the whitening filter."""
        _, errors = self.model.errors(self.training.samples, self.training.labels)
        return float(np.mean(abs(errors[self.training.usable]) ** 2))


def train_on(front: FrontEnd, start: Alignment, count: int) -> TrainedModel:
    """Learn the track and the model from the first `count` symbols, and no others."""
    labels, points = start.sent.labels(0, count), points_of(start.sent.mapping.constellation)
    longest = limits.TIME_DOMAIN_TAPS
    if period := _short_period(labels, start.sent.period):
        longest = min(longest, max(period // 4, 1))
        warn(
            f"the pattern repeats every {period} symbols, so the fits could learn it by heart, and "
            "real data may fare worse: send prbs15, or random symbols"
        )

    def settled(track: Track, shape: ModelSize, features: Features, floor: float) -> TrainedModel:
        """Fit the model and move the track in turn."""
        for _ in range(_ROUNDS):
            samples = _dithered(front.samples(track), floor)
            training = TrainingData(samples, labels[: track.length], points, longest)
            found = TrainedModel(training, track, fit_model(training, shape, features), features)
            error = tracking_error(front, track, found.model, samples, training.labels)
            track, gain = corrected_track(track, error)
            if not gain:
                break
        return found

    track = front.levelled(Track.steady(start.time, front.ratio, start.carrier).over(0, count))
    lengths = [_FIRST << i for i in range(10) if _FIRST << i < count]
    for length in [*lengths, count]:
        rough = settled(track.over(0, length), ModelSize(8, 16, 0), Features(), _LEAST_NOISE)
        track = rough.track

    # Interpolating up leaves a band empty, which the whitening filter would spend itself on.
    floor = max(_LEAST_NOISE, _EMPTY_BAND * rough.white_var * (front.ratio < front.sps))
    training = rough.training._replace(samples=_dithered(front.samples(track), floor))
    return settled(track, *choose_model(training), floor)


def _dithered(samples: np.ndarray, variance: float) -> np.ndarray:
    """The samples with a floor of white noise added, so that no fit models what lies under it."""
    noise = np.random.default_rng(0).normal(0, variance**0.5, (len(samples), 2))
    return samples + (noise @ [1, 1j] / 2**0.5 if np.iscomplexobj(samples) else noise[:, 0])


def _short_period(labels: np.ndarray, stated: int) -> int | None:
    """The pattern's period if it is short, and otherwise None. A file may hold many copies."""
    periods = range(1, min(_OVERFITTED_PERIOD, len(labels) - 64))
    repeats = (n for n in periods if np.array_equal(labels[n:], labels[:-n]))
    # Idle words at both ends of the training match each other, whatever lies between them.
    seen = next((n for n in repeats if 2 * n <= len(labels) or not is_idle(labels[n:])), None)
    return seen or (stated if stated < min(_OVERFITTED_PERIOD, len(labels)) else None)
