"""Warnings and refusals for a trained model that is probably not the real link."""

import numpy as np

from jaxeq.checks import InputError, warn
from jaxeq.signals.captures.cross_validation import delayed
from jaxeq.signals.captures.sent import least_distance
from jaxeq.signals.captures.training import TrainedModel

_WORST_BER, _LOST_BIT = 0.3, 0.42  # of all bits, and of one place in a symbol
_NEAREST_ECHO = 6  # symbols
_FAINTEST_ECHO = 0.02  # of the noise's power


def check_training(trained: TrainedModel, ber: np.ndarray) -> None:
    """Refuse or warn of a poor fit. `ber` is that of each signal and bit, in the training."""
    if ber.mean(1).max() > _WORST_BER:
        raise InputError(
            "the sent symbols were found, but even those of the training cannot be told from the "
            "samples: the link is too noisy, or the symbols or the clock fit only in part. Check "
            "sps and the modulation, or train on fewer symbols"
        )
    if ber.max() > _LOST_BIT:
        warn(
            f"bit {ber.max(0).argmax() + 1} of each symbol is lost even in training: either the "
            "link is far too noisy for it, or it was not sent as the pattern says"
        )
    _warn_of_merged_levels(trained)
    _warn_of_false_echo(trained)


def _warn_of_merged_levels(trained: TrainedModel) -> None:
    if least_distance(trained.models[0].points) < least_distance(trained.streams.points) / 4:
        warn(
            "two of the fitted levels nearly coincide: the link is driven into saturation, or "
            "fewer levels were sent. If so, give the modulation"
        )


def _warn_of_false_echo(trained: TrainedModel) -> None:
    """Warn of an echo that may be distortion.

    In a PRBS, the product of two neighbouring symbols equals a symbol further off.
    """
    model, symbols = trained.models[0], trained.symbols.nominal[:, 0].real
    lags = np.arange(model.span) - model.lead
    product = symbols * np.roll(symbols, 1)
    likeness = abs(product @ delayed(symbols, lags.tolist())) / np.sum(symbols**2) / symbols.std()
    energy = (abs(model.taps[:, 0].reshape(model.span, -1)) ** 2).sum(1)
    for place in np.flatnonzero((likeness > 0.3) & (abs(lags) >= _NEAREST_ECHO)):
        before = energy[place - np.sign(lags[place]) * np.arange(3, 6)].max()
        if energy[max(place - 1, 0) : place + 2].max() > max(
            4 * before, _FAINTEST_ECHO * trained.white_vars[0]
        ):
            warn(
                f"the fitted pulse has an echo {lags[place]} symbols from its peak, just where "
                "this pattern repeats the product of two neighbours. It is probably distortion, "
                "and real data may then fare worse: send prbs31, or random symbols"
            )
            return
