"""Warnings and refusals for a trained model that is probably not the real link."""

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, warn
from jaxeq.signals.captures.cross_validation import delayed
from jaxeq.signals.captures.findings import crosstalk_db
from jaxeq.signals.captures.sent import is_idle, least_distance
from jaxeq.signals.captures.track import TIME
from jaxeq.signals.captures.training import TrainedModel

_WORST_BER, _LOST_BIT = 0.3, 0.42  # of all bits, and of one place in a symbol
_NEAREST_ECHO = 6  # symbols
_FAINTEST_ECHO = 0.02  # of the noise's power
_WINDOW = 64  # symbols, whose errors are judged together
_JUMP = 5.0  # times the errors' power in the quiet windows. Gaussian noise gives 1.5 to 2
_LOPSIDED = 0.8  # |E n²| / E|n|², which is 0 for circular noise and 1 for real noise


def check_training(trained: TrainedModel, ber: np.ndarray) -> None:
    """Refuse or warn of a poor fit. `ber` is that of each signal and bit, in the training."""
    jump = _jump_in_fit(trained)
    if ber.mean(1).max() > _WORST_BER:
        raise InputError(
            f"the sent symbols were found, but over {_WORST_BER:.0%} of the training's bits come "
            "out wrong: "
            + (
                jump
                or "the link is too noisy, samples were dropped, or the symbols or the clock fit "
                "only in part. Check the symbol rate and the modulation, or train on fewer symbols"
            )
        )
    if jump:
        warn(f"the model, its Es/N0 and its clock may be wrong: {jump}")
    if ber.max() > _LOST_BIT:
        warn(
            f"bit {ber.max(0).argmax() + 1} of each symbol is lost even in training: either the "
            "link is far too noisy for it, or it was not sent as the pattern says"
        )
    _warn_of_merged_levels(trained)
    _warn_of_false_echo(trained)
    _warn_of_second_signal(trained)


def check_counts(rows: dict[str, dict[str, float]]) -> None:
    """Warn if `shortened` is clearly worse than a simpler receiver, in their rows of results."""
    for name in ("ffe", "dfe"):
        if rows["shortened"]["ber_low"] > 1.2 * rows[name]["ber_high"]:
            warn(
                f"shortened makes more errors than {name}, so the fitted model misses something. "
                "That may be a second signal, whose symbols you can give too; a channel that "
                "changes; or a pulse that needs a longer training, or a larger pga_size"
            )
            return


def _jump_in_fit(trained: TrainedModel) -> str:
    """Words for a place in the training at which the fit gets far worse; empty if there is none."""
    data, model = trained.signals[0], trained.models[0]
    errors = model.errors(data.samples, data.symbols)[1]
    starts = np.arange(0, len(errors), _WINDOW * data.sps)
    is_judged = data.usable & data.symbols.is_data[:, 0].repeat(data.sps)
    is_whole = np.add.reduceat(is_judged, starts) == _WINDOW * data.sps
    # Idle words are fitted better than data, which would then seem to be the fault.
    is_whole &= [not is_idle(data.symbols.labels[at:][:_WINDOW, 0]) for at in starts // data.sps]
    power = np.add.reduceat(abs(errors) ** 2, starts)[is_whole]
    if not len(power) or not (is_bad := power > _JUMP * np.quantile(power, 0.1)).any():
        return ""
    symbol = int(starts[is_whole][is_bad.argmax()]) // data.sps
    shorter = (symbol - _WINDOW) // 100 * 100
    fix = f"Train on {shorter} symbols" if shorter >= limits.TRAINING_SYMBOLS[0] else ""
    return (
        f"the fit is far worse near sample {trained.track.values[TIME, symbol]:.0f}, as if samples "
        f"were dropped there, or noise came in a burst. {fix or 'Cut off the samples up to there'}"
    )


def _warn_of_second_signal(trained: TrainedModel) -> None:
    streams, data = trained.streams, trained.signals[0]
    if len(streams.sent) > streams.counted and (ratio := crosstalk_db(trained)[0]) > 0:
        warn(
            f"the aggressor is {ratio:.1f} dB stronger than the signal that is counted. If that is "
            "not meant, swap the two: errors are counted on the first that was sent"
        )
    model = trained.models[0]
    errors = model.unwhitened(model.errors(data.samples, data.symbols)[1] * data.usable)
    is_lopsided = abs(np.mean(errors**2)) > _LOPSIDED * np.mean(abs(errors) ** 2)
    is_pam = not streams.sent[0].mapping.constellation.is_complex
    if trained.front.recording.is_complex and is_pam and is_lopsided:
        warn(
            "the samples were taken as I and Q, but their noise is far stronger along one "
            "axis, which shortened and map do not expect. If they are two lanes, give the "
            "symbols of each, or pick one column"
        )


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
