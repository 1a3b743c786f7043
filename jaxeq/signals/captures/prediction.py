"""Equalizing a capture whose symbols nobody kept, and predicting its error rate."""

import numpy as np

from jaxeq.checks import InputError
from jaxeq.files.samples.recording import in_memory
from jaxeq.link.constellation import points_of
from jaxeq.runtime.progress import Progress
from jaxeq.signals.captures.blind import UNLOCKED, OpenEye, clocked, closure_of, open_eye
from jaxeq.signals.captures.counting import Loss
from jaxeq.signals.captures.cross_validation import delayed
from jaxeq.signals.captures.error_counter import ErrorCounter
from jaxeq.signals.captures.front_end import FrontEnd
from jaxeq.signals.captures.receivers import OVERLAP, CaptureReceivers, Lock
from jaxeq.signals.captures.sent import ListedPattern, SentSymbols, SymbolMapping, is_idle
from jaxeq.signals.captures.spectrum import band_centre
from jaxeq.signals.captures.streams import Streams
from jaxeq.signals.captures.track import PHASE, TIME
from jaxeq.signals.captures.training import train_on

_PROBE = 8192  # symbols, on which the eye is opened
_PLACES = 6  # along the capture, at which that is tried
_EDGE = 32  # symbols at each end of a probe, whose decisions are poor
_WINDOW = 496  # symbols, over which the lock is judged
_WORTH_RELEARNING = 1e-3  # the share of the decisions that `shortened` changes


def trained_blind(
    front: FrontEnd, mapping: SymbolMapping, train: int, size: int | None
) -> CaptureReceivers:
    """Receivers that are trained on decisions: a linear equalizer's, and then their own."""
    points = points_of(mapping.constellation)
    if front.is_complex and front.sps > 1:
        offset = band_centre(front) - front.carrier
        front = front.mixed(offset) if abs(offset) > 0.1 else front
    eye = _first_open_eye(front, points, max(_PROBE, train + 2 * _EDGE))
    if not eye:
        raise InputError(
            f"it has not locked: no linear equalizer opens an eye of {mapping.modulation}. Check "
            f"the modulation, and that {front.ratio:g} samples a symbol (sps, or the sample rate "
            "over baud) is right to 0.1%; or give the symbols that were sent, which a closed eye "
            "needs"
        )
    labels, first = eye.labels[_EDGE:-_EDGE], _EDGE + _first_data(eye.labels[_EDGE:-_EDGE], train)
    labels = eye.labels[first:][:train].copy()
    track = eye.track.over(first, first + train)
    # The model counts from the strongest tap, which need not be where the equalizer decides.
    lags = range(-8 * front.sps, 8 * front.sps + 1)
    pulse = points[labels].conj() @ delayed(front.samples(track), lags)[:: front.sps]
    time = track.values[TIME, 0] - lags[int(abs(pulse).argmax())] / front.sps * front.ratio
    front = (
        front.mixed(carrier) if abs(carrier := track.rates[PHASE] / (2 * np.pi)) > 0.02 else front
    )
    steady = front.steady(time, train, carrier * (abs(carrier) <= 0.02))

    def trained_on(labels: np.ndarray) -> CaptureReceivers:
        pattern = ListedPattern(in_memory(labels + 0.0), np.arange(len(points), dtype=float))
        streams = Streams((SentSymbols(pattern, mapping, 0),), 1)
        return CaptureReceivers(train_on(front, streams, steady), size, with_map=False)

    receivers = trained_on(labels)
    own, rails = receivers.follower.decisions, receivers.trained.streams.rails
    own = own @ [len(rails.levels), 1] if rails else own[:, 0]
    if np.mean(own != labels[-len(own) :]) < _WORTH_RELEARNING:
        return receivers
    return trained_on(np.append(labels[: -len(own)], own))


def _first_open_eye(front: FrontEnd, points: np.ndarray, count: int) -> OpenEye | None:
    """The first lock on data; or else on the most data among idle words."""
    symbols = front.symbols_from(2 * front.first_time)
    count, eyes = min(count, symbols), []
    for first in np.linspace(0, symbols - count, min(symbols // count + 1, _PLACES)):
        track = clocked(front, front.first_time + first * front.ratio, count)
        if eye := open_eye(front, track, points, follows=True):
            eyes.append(eye)
            if _has_data(eye.labels).all():
                break
    return max(eyes, key=lambda eye: _has_data(eye.labels).sum(), default=None)


def _has_data(labels: np.ndarray) -> np.ndarray:
    """For each window, whether it holds more than idle words or silence."""
    return np.array([not is_idle(labels[at:][:_WINDOW]) for at in range(0, len(labels), _WINDOW)])


def _first_data(labels: np.ndarray, train: int) -> int:
    """The earliest start of a training with the most data."""
    has_data = np.repeat(_has_data(labels), _WINDOW)[: len(labels)]
    sums = np.append(0, has_data.cumsum())
    return int((sums[train:] - sums[: len(sums) - train]).argmax())


def decide_all(
    receivers: CaptureReceivers, counter: ErrorCounter, progress: Progress
) -> list[Loss]:
    """Decide the whole capture. Returns the stretches without a lock, whose LLRs are 0."""
    front, trained, losses = receivers.front, receivers.trained, list[Loss]()
    rate = trained.track.rates[TIME]
    first = int((front.first_time - trained.track.values[TIME, 0]) / rate) + OVERLAP // 2
    start = trained.track.over(first, first + 1).going_on(first, trained.track.rates)
    was_lost, bits = False, 0
    for chunk in receivers.chunks(Lock(start, trained.streams), is_anchored=False):
        llr, times = chunk.llr["shortened"].copy(), chunk.track.values[TIME]
        closure = closure_of(chunk.sliced, receivers.points).mean(1)
        for at in np.array_split(np.arange(len(llr)), max(len(llr) // _WINDOW, 1)):
            if is_lost := closure[at].mean() > UNLOCKED:
                llr[at] = 0
                loss = losses.pop() if was_lost else Loss(times[at[0]], None, bits)
                losses.append(loss._replace(stop=times[at[-1]]))
            was_lost, bits = is_lost, bits + int(np.count_nonzero(llr[at]))
        counter.add(
            chunk._replace(llr={"shortened": llr}), (llr < 0) * 1, np.ones(llr.shape[:2], bool)
        )
        progress.update(int(times[-1] / front.ratio))
    return [*losses[:-1], losses[-1]._replace(stop=None)] if was_lost else losses
