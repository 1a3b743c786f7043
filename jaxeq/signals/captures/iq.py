"""Skew, imbalance and quadrature error between I and Q, at the receiver or at the transmitter.

The receiver's are three numbers in the front end, since the carrier may turn behind them. The
transmitter's turn with the carrier: I and Q are then two real streams, each with its own pulse.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxeq.signals.captures.cross_validation import delayed, held_out_errors, significance
from jaxeq.signals.captures.front_end import FrontEnd, IqCorrection
from jaxeq.signals.captures.model import LinkModel
from jaxeq.signals.captures.streams import Rails, Streams, rails_of
from jaxeq.signals.captures.track import PHASE, TIME, Track

MOST_SKEW = 4.5  # symbols
_LAGS = range(-10, 17)
_REACH = 12  # of the equalizer that judges a correction, in symbols to each side
_SEARCHED, _JUDGED = 1500, 4000  # symbols
_WORTHWHILE = 0.01  # of that equalizer's error
_MOST_OF_IT = 0.8  # of the gain in dB


class IqFault(NamedTuple):
    skew: float
    """The symbols by which Q lags I."""
    imbalance_db: float
    """By which Q is stronger."""
    quadrature_deg: float
    """By which the angle between the two differs from a right one."""

    @classmethod
    def of(cls, skew: float, ratio: complex) -> "IqFault":
        """From the ratio of Q's gain to what it should be. An inverted Q is no fault."""
        degrees = (np.angle(ratio, True) + 90) % 180 - 90
        return cls(round(skew, 3), round(20 * np.log10(abs(ratio)), 2), round(float(degrees), 1))


def at_receiver(correction: IqCorrection) -> IqFault:
    return IqFault.of(correction.skew, 1 / np.conj(correction.weight / 1j))


def at_transmitter(models: tuple[LinkModel, ...], rails: Rails, signal: int) -> IqFault:
    return IqFault.of(*q_against_i(models, rails, signal))


def q_against_i(models: tuple[LinkModel, ...], rails: Rails, signal: int) -> tuple[float, complex]:
    """The delay and the factor that best turn the pulse of one signal's I into that of its Q."""
    order = np.argsort(abs(rails.axes.imag))
    pulses = np.stack([model.taps[:, 2 * signal + order] for model in models]) / rails.axes[order]
    i, q = np.fft.fft(pulses, 256, 1).transpose(2, 0, 1)
    skews, cycles = np.arange(-MOST_SKEW, MOST_SKEW, 0.005), np.fft.fftfreq(256, 1 / models[0].sps)
    likeness = np.exp(2j * np.pi * skews[:, None] * cycles) @ (q * i.conj()).sum(0)
    best = abs(likeness).argmax()
    size = np.linalg.norm(q) / np.linalg.norm(i)
    return float(skews[best]), size * np.exp(-1j * np.angle(likeness[best]))


def with_iq(front: FrontEnd, streams: Streams, track: Track) -> tuple[FrontEnd, Streams]:
    """The front end and the streams, with those corrections that help on held-out symbols."""
    plain, whole = front._replace(iq=()), streams._replace(rails=None)
    if not front.is_complex or not np.iscomplexobj(whole.points):
        return front, streams
    track, rails = track.over(0, min(track.length, _JUDGED)), rails_of(whole.points)
    split = whole._replace(rails=rails)
    best, least = (plain, whole), (first := _errors(plain, whole, track))
    corrected = plain
    if front.recording.is_complex:
        corrected = plain._replace(iq=_corrections(plain, whole, track))
        if _helps(errors := _errors(corrected, whole, track), first):
            best, least = (corrected, whole), errors
    if not rails:
        return best

    alone = _errors(plain, split, track)
    does_most = np.log(first.sum() / least.sum()) > _MOST_OF_IT * np.log(first.sum() / alone.sum())
    if best[0].iq and does_most:
        options = [(corrected, _errors(corrected, split, track))]
    else:
        options = [(plain, alone)]
    if front.recording.is_complex and _helps(alone, first):  # which misled the receiver's estimate
        both = plain._replace(iq=_corrections(plain, split, track))
        options.append((both, _errors(both, split, track)))
    for each, errors in options:
        if _helps(errors, least):
            best, least = (each, split), errors
    return best


def _helps(errors: np.ndarray, before: np.ndarray) -> bool:
    gains = (before - errors) / before.mean()
    return gains.mean() > _WORTHWHILE and significance(gains) > 1


def _errors(front: FrontEnd, streams: Streams, track: Track) -> np.ndarray:
    """The squared errors of a linear equalizer on held-out symbols."""
    samples = front.samples(front.levelled(track))
    samples = np.column_stack([samples.real, samples.imag]) if streams.rails else samples
    windows = delayed(samples, range(-_REACH * front.sps, _REACH * front.sps + 1))[:: front.sps]
    symbols = streams.symbols(0, track.length).nominal[:, : streams.decided]
    matrix, inside = np.column_stack([windows, np.ones(len(windows))]), slice(_REACH, -_REACH)
    errors = held_out_errors(matrix[inside], (symbols.real if streams.rails else symbols)[inside])
    return (abs(errors) ** 2).mean(1)


def _corrections(front: FrontEnd, streams: Streams, track: Track) -> tuple[IqCorrection, ...]:
    """For each signal, the sum of I and a delayed Q that the symbols explain best."""
    count = min(track.length, _SEARCHED)
    values = front.by_sample(track.over(0, count))
    turns, inside = np.exp(-1j * values[PHASE, :, None]), slice(_LAGS.stop, _LAGS.start)
    known = np.column_stack([delayed(streams.symbols(0, count).nominal, _LAGS), np.ones(count)])
    basis = np.linalg.qr(known[inside])[0]

    def parts(rail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A rail's samples, and what the symbols leave of them."""
        rows = (rail * turns).reshape(count, -1)[inside]
        rows = rows - rows.mean(0)
        left = rows - basis @ (basis.conj().T @ rows)
        return rows.reshape(-1, front.signals), left.reshape(-1, front.signals)

    in_phase = parts(front.in_phase(values[TIME]))

    def fitted(skew: float, signal: int) -> tuple[float, complex]:
        """The least share of the power that can be left, and Q's weight for it."""
        rails = zip(in_phase, parts(front.quadrature(values[TIME], skew)))
        whole, left = (np.column_stack([i[:, signal], q[:, signal]]) for i, q in rails)
        power = whole.conj().T @ whole
        shares, sums = scipy.linalg.eigh(
            left.conj().T @ left, power + 1e-9 * power.trace() * np.eye(2)
        )
        return shares[0], complex(sums[1, 0] / (sums[0, 0] + 1e-30))

    def correction(signal: int) -> IqCorrection:
        skews = np.arange(-MOST_SKEW, MOST_SKEW + 0.1, 0.5)
        skew = min(skews, key=lambda skew: fitted(skew, signal)[0])
        for step in (0.25, 0.06, 0.015):  # the vertex of a parabola, ever closer
            before, at, after = (fitted(skew + i * step, signal)[0] for i in (-1, 0, 1))
            skew += step * np.clip(
                (before - after) / (2 * abs(before + after - 2 * at) + 1e-30), -1, 1
            )
        return IqCorrection(float(skew), fitted(skew, signal)[1])

    return tuple(map(correction, range(front.signals)))
