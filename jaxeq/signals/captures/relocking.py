"""Locking again after a slip, on a few known symbols whose errors are not counted."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxeq.signals.captures.alignment import Alignment, realigned
from jaxeq.signals.captures.receivers import Lock
from jaxeq.signals.captures.track import PHASE, QUATERNIONS, TIME, TURN, Track, rotations
from jaxeq.signals.captures.tracking import BIN, corrected_track, tracking_error, unwound
from jaxeq.signals.captures.training import TrainedModel

WINDOW = 64  # symbols, whose misfit is judged together
KNOWN = 7 * WINDOW  # on which a lock is taken
_SLIP = 8  # symbols to each side, within which a slip is found at once
_PROBE = 1024
_ROUNDS = 8
_FITS, _STILL_FITS = 2.5, 8.0  # times the training's noise


def after_slip(trained: TrainedModel, lock: Lock, at: int, rates: np.ndarray) -> Lock | None:
    """A new lock, if the errors in the window from a symbol on are the track's fault.

    They are if the sent symbols fit the samples well, and far better than on the track.
    """
    old = lock.track.over(at - WINDOW, at - WINDOW + KNOWN)
    track = _acquired(trained, lock._replace(track=old), rates)
    before, after = (_misfits(trained, lock._replace(track=each)) for each in (old, track))
    is_known = old.first + WINDOW * np.arange(1, len(before) + 1) <= lock.track.stop
    is_better = (before > _FITS * after) & (after < _FITS) & is_known
    if not is_better.any() or after[-2] > _FITS:
        return None
    return Lock(track.going_on(track.stop - WINDOW, rates), lock.streams)


def after_loss(trained: TrainedModel, lock: Lock, wait: int) -> Lock | None:
    """A new lock at the first place where the pattern is found, so many symbols after the old."""
    front, rates = trained.front, lock.track.rates
    for first in _places(lock.track.stop + wait):
        guess = lock.track.over(first, first + _PROBE)
        time, streams = guess.values[TIME, 0], lock.streams.later(first)
        if front.symbols_from(time + front.first_time) < _PROBE + KNOWN:
            break
        expected = Alignment(front, streams.sent[0], time, rates[PHASE] / (2 * np.pi))
        if not (found := realigned(expected, _PROBE)):
            continue
        shift = (found.sent.start - expected.sent.start) // found.sent.mapping.width
        guess = guess.over(guess.stop - KNOWN, guess.stop)
        again = Lock(front.levelled(guess), lock.streams.later(shift))
        again = again._replace(track=_acquired(trained, again, rates))
        if _misfits(trained, again)[1:-1].max() < _STILL_FITS:
            return again._replace(track=again.track.going_on(guess.stop - WINDOW, rates))
    return None


def at_onset(trained: TrainedModel, symbol: int, time: float) -> Lock | None:
    """A lock before the training, near a symbol that was found at about this time."""
    rates = trained.track.rates
    guess = trained.track.going_on(0, rates).over(0, KNOWN)
    guess = Track(symbol, guess.moved(TIME, time - guess.values[TIME, 0]).values)
    lock = Lock(_acquired(trained, Lock(guess, trained.streams), rates), trained.streams)
    if _misfits(trained, lock)[1:-1].max() > _STILL_FITS:
        return None
    return lock._replace(track=lock.track.going_on(guess.stop - WINDOW, rates))


def _places(first: int) -> Iterator[int]:
    """Where to look: closely at first, and then ever more sparsely."""
    passed = 0
    while True:
        yield first + passed
        passed += max(_PROBE // 2, passed // 8)


def _misfits(trained: TrainedModel, lock: Lock) -> Float[np.ndarray, " windows"]:
    front, track = trained.front, lock.track
    symbols = lock.streams.symbols(track.first, track.stop)
    error = tracking_error(front, track, trained.models, front.samples(track), symbols)
    return error.misfit.reshape(-1, WINDOW // BIN).mean(1)


def _acquired(trained: TrainedModel, guess: Lock, rates: np.ndarray) -> Track:
    """The track that the known symbols give, from one whose time is within a few symbols."""
    front, models, (first, stop) = (
        trained.front,
        trained.models,
        (guess.track.first, guess.track.stop),
    )
    symbols = guess.streams.symbols(first, stop)
    clean = np.column_stack([x.unwhitened(x.pulses(symbols.on(x.points))) for x in models])
    steady = guess.track.going_on(first, rates).over(first, stop)

    # The second half decides, since the slip lies in the first.
    wider, half = front.samples(steady.over(first - _SLIP, stop + _SLIP)), len(clean) // 2

    def products(shift: int) -> np.ndarray:
        return wider[shift:][half : len(clean)].T @ clean[half:].conj()

    def likeness(shift: int) -> float:
        size = np.linalg.norm(products(shift)) if front.is_complex else products(shift).trace()
        return size * (1 - 0.002 * abs(shift / front.sps - _SLIP))  # idle words fit at many shifts

    shift = max(range(2 * _SLIP * front.sps + 1), key=likeness)
    steady = steady.moved(TIME, (shift / front.sps - _SLIP) * rates[TIME])
    if front.has_polarizations:
        left, _, right = np.linalg.svd(products(shift))
        turn = (left @ right).conj().T @ rotations(steady.values[TURN, :1])[0]
        weights = (QUATERNIONS.conj() * turn / np.linalg.det(turn) ** 0.5).sum((1, 2)).real / 2
        steady = steady.moved(TURN, weights[:, None] - steady.values[TURN])

    track = unwound(steady, models, front.samples(steady), symbols)
    for _ in range(_ROUNDS):
        error = tracking_error(front, track, models, front.samples(track), symbols)
        # The symbols are right, so a bad fit is no reason to trust them less.
        error = error._replace(
            slope=error.slope * error.misfit, curvature=error.curvature * error.misfit
        )
        track, _ = corrected_track(track, steady, error)
    return track
