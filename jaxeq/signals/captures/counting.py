"""Comparing the receivers' decisions with what was sent, and telling a lost lock from the link."""

import contextlib
import sys
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeq.runtime.progress import Progress
from jaxeq.signals.captures.block_equalizer import CHUNK
from jaxeq.signals.captures.error_counter import ErrorCounter
from jaxeq.signals.captures.receivers import CaptureReceivers, Chunk, Lock
from jaxeq.signals.captures.relocking import KNOWN, WINDOW, after_loss, after_slip, at_onset
from jaxeq.signals.captures.sent import ListedPattern
from jaxeq.signals.captures.streams import Streams
from jaxeq.signals.captures.track import TIME

_BACK = 256  # symbols before a loss, in which tracking was already misled
_LAST_SYMBOLS_EXCUSED = 24  # at the very end, that may be wrong without being cut off
_LONGEST_BURST = 2 * CHUNK  # symbols
_MOST_CHECKS = 4  # of unusually bad windows in a chunk
_NEAR_THE_END = 400  # symbols of a pattern


class Loss(NamedTuple):
    """A stretch without a lock, in the capture's samples."""

    start: float
    stop: float | None
    """None if it goes on to the capture's end."""
    bits_before: int
    """How many bits were counted before it."""


def count_errors(
    receivers: CaptureReceivers,
    onset: tuple[int, float] | None,
    counter: ErrorCounter,
    progress: Progress,
) -> list[Loss]:
    """Count every receiver's errors after the training. Returns where that failed.

    If the training passed over idle words, those from their `onset` on are counted first.
    """
    trained, losses = receivers.trained, []
    if onset and (lock := at_onset(trained, *onset)):
        losses = _count_from(receivers, lock, 0, counter, progress)
    lock = Lock(trained.track, trained.streams)
    return losses + _count_from(receivers, lock, sys.maxsize, counter, progress)


def _count_from(
    receivers: CaptureReceivers,
    lock: Lock | None,
    stop: int,
    counter: ErrorCounter,
    progress: Progress,
) -> list[Loss]:
    """Count up to symbol `stop` or the capture's end, and lock again whenever that is needed."""
    trained, losses, wait = receivers.trained, list[Loss](), 0
    while lock and lock.track.stop < stop:
        counted, streams = counter.symbols, lock.streams
        if not (found := _count_until_lost(receivers, lock, stop, counter, progress)):
            break
        rest, last, lock = found
        if not lock:
            # Where locks do not last, looking for each would take long.
            wait = 0 if counter.symbols > counted else 2 * wait + CHUNK
            lock = after_loss(trained, last, wait)
        if _ends_near(streams, rest.track.first):  # a gap after the pattern is nobody's fault
            continue
        rest = rest.part(0, lock and lock.track.stop - rest.track.first)
        counter.add_lost(rest, *streams.bits(rest.track.first, rest.track.stop))
        end = lock and lock.track.values[TIME, -1]
        end = end if end and end < trained.front.recording.length else None
        losses.append(Loss(rest.track.values[TIME, 0], end, counter.symbols * streams.width))
    return losses


def _count_until_lost(
    receivers: CaptureReceivers, lock: Lock, stop: int, counter: ErrorCounter, progress: Progress
) -> tuple[Chunk, Lock, Lock | None] | None:
    """Count from a lock on; to the end, and then return None.

    Otherwise it returns what was equalized but not counted, the lock as it last held, and a new one
    if the fault was a mere slip.
    """
    streams, trained = lock.streams, receivers.trained
    usual = receivers.training_ber.mean(1)
    margin = (0.5 - usual) / 2
    held, past, checked = None, lock.track, lock.track.stop

    def count(chunk: Chunk, symbols: int) -> Chunk:
        """Count so many of a chunk's symbols. Returns the rest."""
        nonlocal past
        if (done := chunk.part(0, max(symbols, 0))).track.length:
            counter.add(done, *streams.bits(done.track.first, done.track.stop))
            past = past.then(done.track)
            past = past.over(max(past.first, past.stop - CHUNK), past.stop)
            progress.update(int(done.track.values[TIME, -1] / trained.front.ratio))
        return chunk.part(done.track.length)

    def steady_lock() -> Lock:
        rates = (past if past.length > KNOWN else lock.track).rates
        return Lock(past.going_on(past.stop - 1, rates), streams)

    peak, fall = 0, 0.0
    with contextlib.closing(receivers.chunks(lock)) as chunks:
        for chunk in chunks:
            chunk = chunk.part(0, stop - chunk.track.first)
            held = held.then(chunk) if held else chunk
            first, wrong = held.track.first, _wrong_shares(held, streams)
            suspects = [first + at for at in _unusual(wrong, usual) if first + at >= checked]
            for at in suspects[:_MOST_CHECKS]:
                now = Lock(past.then(held.track), streams)
                if again := after_slip(trained, now, at, steady_lock().track.rates):
                    return count(held, at - first - 2 * WINDOW), steady_lock(), again
            checked = held.track.stop - 2 * WINDOW
            peak, fall = _last_agreement(wrong, margin)
            held = count(held, peak - _BACK)
            if fall > _LONGEST_BURST or chunk.track.stop == stop:
                break
    if not held:
        return None
    if fall > _LAST_SYMBOLS_EXCUSED:
        return held, steady_lock(), None
    count(held, held.track.length)
    return None


def _wrong_shares(chunk: Chunk, streams: Streams) -> Float[np.ndarray, "symbols counted"]:
    """The share of each symbol's bits that `shortened` has wrong; NaN where there is no data."""
    bits, is_data = streams.bits(chunk.track.first, chunk.track.stop)
    return np.where(is_data, ((chunk.llr["shortened"] < 0) != bits).mean(2), np.nan)


def _unusual(wrong: np.ndarray, usual: np.ndarray) -> list[int]:
    """The first symbol of each run of windows with far more errors than the training had."""
    starts = np.arange(0, len(wrong), WINDOW)
    limit = WINDOW * (usual + 0.04) + 5 * np.sqrt(3 * usual * WINDOW)
    is_bad = (np.add.reduceat(np.nan_to_num(wrong), starts) > limit).any(1)
    # A long run is looked at again now and then: a burst of noise may end in a slip.
    is_new = ~np.append(False, is_bad[:-1]) | (np.arange(len(starts)) % 16 == 0)
    return starts[is_bad & is_new].tolist()


def _last_agreement(wrong: np.ndarray, margin: np.ndarray) -> tuple[int, float]:
    """Up to which symbol the decisions agree with what was sent, and for how many they have not.

    That place is the peak of a running sum, to which a symbol adds the share of its bits that are
    right, less the mean of that share in training and of one half. A burst of errors dents the sum,
    and a lost clock or a signal's end turns it for good.
    """
    sums = np.vstack([0 * margin, np.nan_to_num(0.5 - margin - wrong).cumsum(0)])
    peak = len(wrong) - int(sums[::-1].argmax(0).max())
    return peak, float(((sums.max(0) - sums[-1]) / margin).max())


def _ends_near(streams: Streams, symbol: int) -> bool:
    """Whether a file's long pattern ends just after this symbol."""
    sent = streams.sent[0]
    left = -sent.later(symbol).start % sent.pattern.period // sent.mapping.width
    return isinstance(sent.pattern, ListedPattern) and left < _NEAR_THE_END < sent.period // 4
