"""Starting without the sent symbols: a linear equalizer opens the eye, and its decisions stand in.

The equalizer is found by the super-exponential method of Shalvi and Weinstein, which ends where the
constant-modulus algorithm does, and then by least squares on its own decisions.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact, Int

from jaxeq.signals.captures.cross_validation import delayed, solve_normal
from jaxeq.signals.captures.front_end import FrontEnd
from jaxeq.signals.captures.scout import Scout, symmetry_of
from jaxeq.signals.captures.search import smoothed
from jaxeq.signals.captures.sent import least_distance, nearest_points
from jaxeq.signals.captures.spectrum import strongest_line
from jaxeq.signals.captures.track import PHASE, TIME, Track

# Of the mean squared error at the slicer, over the square of half the points' distance, in each
# dimension. Values that have nothing to do with the points give a third or more.
LOCKED, UNLOCKED, _WIDE_OPEN = 0.2, 0.28, 0.04
REACH = 16  # of the equalizer to each side, in symbols
_CLOCK = 1.2e-3  # by which the clock may be off
_CLEAR_LINE = 25.0  # times the power around it
_LOADING = 1e-4  # of the samples' power, for the band that they leave empty
_ALIKE = 0.2  # the correlation of two decisions, from which they share a symbol
_ITERATIONS, _ROUNDS = 15, 3


class OpenEye(NamedTuple):
    track: Track
    weights: Inexact[np.ndarray, " taps"]
    """For `windows_of` the samples along the track."""
    labels: Int[np.ndarray, " symbols"]
    closure: float
    """The error at the slicer, on the scale of LOCKED."""


def closure_of(output: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The squared error of each of a slicer's inputs, on the scale of LOCKED."""
    errors = output - points[nearest_points(points, output.ravel())].reshape(output.shape)
    return abs(errors) ** 2 / (1 + np.iscomplexobj(points)) / (least_distance(points) / 2) ** 2


def windows_of(samples: np.ndarray, sps: int) -> np.ndarray:
    """The samples under the equalizer, and a constant, in a row for each symbol."""
    windows = delayed(samples, range(-REACH * sps, REACH * sps + 1))[::sps]
    return np.column_stack([windows, np.ones(len(windows))])


def clocked(front: FrontEnd, time: float, count: int) -> Track:
    """A track on the clock that the line in the samples' power shows, if there is one."""
    track = front.steady(time, count)
    if front.sps == 1:
        return track
    # The line comes from the band's edges, which a difference brings out.
    samples = front.raw(time + np.arange(4 * count + 1) * front.ratio / 4)[:, 0]
    by_symbol = (abs(np.diff(samples)) ** 2).reshape(count, 4) @ np.array([1, -1j, -1, 1j])
    cycles, contrast = strongest_line(by_symbol, -_CLOCK, _CLOCK)
    if contrast < _CLEAR_LINE:
        return track
    ramp = cycles * np.arange(count)
    length = 2 * int(np.clip(count * _CLEAR_LINE / contrast, 256, count / 2)) + 1
    rest = np.unwrap(np.angle(smoothed(by_symbol * np.exp(-2j * np.pi * ramp), length)))
    # The differences are largest between two symbols.
    return track.moved(TIME, (5 / 8 - ramp - rest / (2 * np.pi)) * front.ratio)


def open_eye(front: FrontEnd, track: Track, points: np.ndarray, follows: bool) -> OpenEye | None:
    """The best lock on these points that any start gives; None if there is none.

    Unless it `follows` them, the track's timing and phase are taken as they are.
    """
    best = None
    for weights in _starts(windows_of(front.samples(track), front.sps), front.sps):
        found = _from_decisions(front, track, weights, points, follows)
        if found and (best is None or found.closure < 0.9 * best.closure):
            best = found
        if best and best.closure < _WIDE_OPEN:
            break
    return best


def _is_heard(windows: np.ndarray) -> np.ndarray:
    """Which rows are neither at an end nor silent."""
    power, place = (abs(windows[:, :-1]) ** 2).mean(1), np.arange(len(windows))
    return (
        (power > 0.4 * np.quantile(power, 0.75)) & (place >= REACH) & (place < len(place) - REACH)
    )


def _starts(windows: np.ndarray, sps: int) -> Iterator[np.ndarray]:
    """Equalizers to start from: a plain sampler, and what the method makes of it at two lengths."""
    windows = windows[_is_heard(windows)]
    means = windows.mean(0)
    for reach, phase in itertools.product((4, 0, 12), range(sps)):
        columns = np.arange((REACH - reach) * sps, (REACH + reach) * sps + 1) - phase
        rows, weights = (
            windows[:, columns] - means[columns],
            np.zeros(windows.shape[1], windows.dtype),
        )
        gram = rows.conj().T @ rows
        gram = gram + _LOADING * gram.diagonal().mean() * np.eye(len(gram))
        own = np.eye(len(columns))[reach * sps]
        for _ in range(_ITERATIONS * bool(reach)):
            z = rows @ own / ((rows @ own).std() + 1e-30)
            own = -solve_normal(
                gram, rows.conj().T @ (z * (abs(z) ** 2 - 2) - np.mean(z**2) * z.conj())
            )
        weights[columns] = own / ((rows @ own).std() + 1e-30)
        weights[-1] = -means @ weights
        yield weights


def _from_decisions(
    front: FrontEnd, track: Track, weights: np.ndarray, points: np.ndarray, follows: bool
) -> OpenEye | None:
    samples, is_real = front.samples(track), not np.iscomplexobj(points)
    if front.is_complex:  # the power that removes the modulation shows the carrier
        power, symbols = symmetry_of(points), np.arange(track.length)
        raised = (windows_of(samples, front.sps) @ weights) ** power
        ramp = 2 * np.pi * strongest_line(raised, -0.5, 0.5)[0] * symbols * follows
        phase = np.angle(np.sum(raised * np.exp(-1j * ramp)) * np.mean(points**power).conj())
        track = track.moved(PHASE, (ramp + phase) / power)
        samples = front.samples(track)

    closure = UNLOCKED
    for _ in range(_ROUNDS):
        if follows:
            variance = min(closure, LOCKED) * (2 - is_real) * (least_distance(points) / 2) ** 2
            output = np.convolve(samples[:, 0], weights[:-1], "same")[:, None]
            unknown = np.full((track.length, 1), np.nan)
            track = Scout(points, variance, weights[-1:], track).moved(track, output, unknown, None)
            samples = front.samples(track)
        windows = windows_of(samples, front.sps)
        rows = windows[_is_heard(windows)]
        gram = rows.conj().T @ rows + _LOADING * len(rows) * np.eye(rows.shape[1]) / 100
        for _ in range(_ITERATIONS // 3):
            decided = points[nearest_points(points, rows @ weights)]
            weights = solve_normal(gram, rows.conj().T @ decided)
            weights *= np.vdot(decided, decided) / (np.vdot(decided, rows @ weights) + 1e-30)
        output = (rows @ weights).real if is_real else rows @ weights
        closure = float(closure_of(output, points).mean())

    if closure > LOCKED or not _has_these_points(output, points, closure):
        return None
    return OpenEye(track, weights, nearest_points(points, windows @ weights), closure)


def _has_these_points(output: np.ndarray, points: np.ndarray, closure: float) -> bool:
    """Whether an open eye is that of these points, and not of another constellation."""
    labels = nearest_points(points, output)
    decided, shares = points[labels], np.bincount(labels, minlength=len(points))
    # With too few points, the errors fall into two heaps.
    errors = (output - decided).real
    has_heaps = closure > _WIDE_OPEN and np.mean(errors**4) < 1.7 * np.mean(errors**2) ** 2
    # With too many, some stay empty; or the equalizer makes them out of neighbouring symbols.
    has_gaps = np.mean(shares < shares.mean() / 10) > 0.2
    likeness = abs(decided.conj() @ delayed(decided, range(1, 2 * REACH))).max() / len(decided)
    return not (has_heaps or has_gaps or (len(points) > 2 and likeness > _ALIKE))
