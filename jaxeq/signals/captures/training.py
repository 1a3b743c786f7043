"""All that is learned from the training symbols: the track along them, and the model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from jaxeq import limits
from jaxeq.checks import InputError, warn
from jaxeq.signals.captures.fitting import (
    Features,
    ModelSize,
    TrainingData,
    choose_model,
    fit_model,
)
from jaxeq.signals.captures.front_end import FrontEnd
from jaxeq.signals.captures.iq import with_iq
from jaxeq.signals.captures.model import LinkModel
from jaxeq.signals.captures.sent import NO_DATA, is_idle
from jaxeq.signals.captures.streams import Streams, Symbols
from jaxeq.signals.captures.track import LOG_GAIN, Track
from jaxeq.signals.captures.tracking import corrected_track, tracking_error, unwound

_FIRST = 512  # symbols, over which clock and carrier drift little
_ROUGH = ModelSize(8, 16, 0)
_ROUNDS, _SETTLED = 8, 1e-3  # the χ² a symbol of a step that is not worth another
_FEWEST_DATA, _LAST = 250, 4096  # among so many symbols at the end of the training
_OVERFITTED_PERIOD = 2048  # symbols in a period: 16 for each coefficient that a fit may have
_LEAST_NOISE = 1e-6  # of the samples' power
_EMPTY_BAND = 3e-3  # of the noise's power


class TrainedModel(NamedTuple):
    front: FrontEnd
    streams: Streams
    track: Track
    signals: list[TrainingData]
    models: tuple[LinkModel, ...]
    """One for each signal. All have the same size, features and points."""
    features: Features

    @property
    def symbols(self) -> Symbols:
        return self.signals[0].symbols

    @property
    def gains(self) -> np.ndarray:
        """For each signal, the factor from the model's units to the capture's."""
        return np.exp(self.track.values[LOG_GAIN].mean(1))[: len(self.models)]

    @property
    def white_vars(self) -> np.ndarray:
        """For each signal, the mean E|n|² behind the whitening filter."""
        return np.array([np.mean(abs(errors) ** 2) for _, errors in self._errors()])

    @property
    def decorrelation(self) -> Inexact[np.ndarray, "signals signals"]:
        """The matrix that makes the signals' noises independent, once each has unit variance."""
        scaled = [
            e / x.noise.variance(at) ** 0.5 for x, (at, e) in zip(self.models, self._errors())
        ]
        covariance = np.atleast_2d(np.corrcoef(scaled)) + 1e-6 * np.eye(len(scaled))
        return np.linalg.inv(np.linalg.cholesky(covariance))

    def linearized(self, samples: np.ndarray, known: Symbols | None = None) -> np.ndarray:
        """Samples behind the static curve; with the symbols, as if nothing but data had been sent.

        An aggressor is then taken off, and the last point stands in for a header or a zero.
        """
        columns = [model.curve(each) for model, each in zip(self.models, samples.T)]
        if known is not None and not known.is_data.all():
            is_decided = np.arange(known.labels.shape[1]) < self.streams.decided
            stand_in = self.models[0].points[-1] * is_decided
            change = np.where(known.is_data, 0, stand_in - known.nominal)
            columns = [y + x.unwhitened(x.pulses(change)) for x, y in zip(self.models, columns)]
        return np.column_stack(columns)

    def _errors(self) -> list[list[np.ndarray]]:
        return [
            [values[data.usable] for values in model.errors(data.samples, data.symbols)]
            for model, data in zip(self.models, self.signals)
        ]


def train_on(front: FrontEnd, streams: Streams, steady: Track) -> TrainedModel:
    """Learn the track and the model from the symbols along a steady track, and no others."""
    count, labels = steady.length, streams.sent[0].labels(0, steady.length)
    if (data := np.sum(labels[-_LAST:] != NO_DATA)) < _FEWEST_DATA:
        raise InputError(f"only {data} of the training's last symbols are data: train on more")
    longest = limits.TIME_DOMAIN_TAPS
    if period := _short_period(labels, streams.sent[0].period):
        longest = min(longest, max(period // 4, 1))
        warn(
            f"the pattern repeats every {period} symbols, so the fits could learn it by heart, and "
            "real data may fare worse: send prbs15, or random symbols"
        )

    def signals_on(track: Track, floor: float) -> list[TrainingData]:
        symbols = streams.symbols(0, track.length)
        most = min(longest, limits.TIME_DOMAIN_TAPS // streams.decided)
        samples = _dithered(front.samples(track), floor)
        return [TrainingData(each, symbols, streams.points, most) for each in samples.T]

    def settled(track: Track, shape: ModelSize, features: Features, floor: float) -> TrainedModel:
        """Fit the models and move the track in turn."""
        for step in range(_ROUNDS):
            signals = signals_on(track, floor)
            models = tuple(fit_model(each, shape, features) for each in signals)
            found = TrainedModel(front, streams, track, signals, models, features)
            known = models, np.column_stack([each.samples for each in signals]), found.symbols
            if shape is _ROUGH and step < 2 and (turned := unwound(track, *known)) is not track:
                track = turned
                continue
            error = tracking_error(front, track, *known)
            track, gain = corrected_track(track, steady.over(0, track.length), error)
            if gain < _SETTLED:
                break
        return found

    track = steady
    for length in [*(_FIRST << i for i in range(10) if _FIRST << i < count), count]:
        rough = settled(track.over(0, length), _ROUGH, Features(), _LEAST_NOISE)
        track = rough.track
    for _ in range(2):  # the second time, on a track that I and Q no longer mislead
        front, streams = with_iq(front, streams, track)
        if not (front.iq or streams.rails or rough.front.iq or rough.streams.rails):
            break
        steady = front.levelled(steady)
        rough = settled(front.levelled(track), _ROUGH, Features(), _LEAST_NOISE)
        track = rough.track

    # Interpolating up leaves a band empty, which the whitening filter would spend itself on.
    floor = max(_LEAST_NOISE, _EMPTY_BAND * rough.white_vars.min() * (front.ratio < front.sps))
    return settled(track, *choose_model(signals_on(track, floor)), floor)


def _dithered(samples: np.ndarray, variance: float) -> np.ndarray:
    """The samples with a floor of white noise added, so that no fit models what lies under it."""
    noise = np.random.default_rng(0).normal(0, variance**0.5, (*samples.shape, 2))
    return samples + (noise @ [1, 1j] / 2**0.5 if np.iscomplexobj(samples) else noise[..., 0])


def _short_period(labels: np.ndarray, stated: int) -> int | None:
    """The pattern's period if it is short, and otherwise None. A file may hold many copies."""
    periods = range(1, min(_OVERFITTED_PERIOD, len(labels) - 64))
    repeats = (n for n in periods if np.array_equal(labels[n:], labels[:-n]))
    # Idle words at both ends of the training match each other, whatever lies between them.
    seen = next((n for n in repeats if 2 * n <= len(labels) or not is_idle(labels[n:])), None)
    return seen or (stated if stated < min(_OVERFITTED_PERIOD, len(labels)) else None)
