"""Finding where a signal jumps or stops: samples that a sound card dropped, and an early end."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxeq.signals.recordings.synchronization.band import OVERSAMPLING
from jaxeq.signals.recordings.synchronization.mode_detection import MARKED, end_evidence
from jaxeq.signals.recordings.synchronization.synchronizer import (
    LAGS,
    REACH,
    Gap,
    Synchronizer,
    with_unit_power,
)

_LONGEST_DROP = 2048  # symbols
_GROUP, _GROUP_PILOTS = 96, 28  # the fewest symbols and pilots in one correlation
_SIDE, _SPAN = 3, 10  # groups on each side of a jump: that must show it, and that are looked at
_STRONG = 0.25  # the share of the power that the paths must explain there
_CONTRAST = 0.2  # by which the fits must change places, relative to that share
_SUDDEN = 2.5  # the channel's change at a drop, relative to that from group to group
_ALIAS = 0.8  # of the best shift's fit, from which another shift may be the true one
_STEP, _STEP_RATIO = 96, 2.5  # symbols, and the fall of their power, that mark a signal's end


class DroppedSamples(NamedTuple):
    gap: Gap
    is_clear: bool
    """Whether it is surely a loss of samples. If not, a path that fades in could look the same,
    and the decoder decides."""


def find_drop(sync: Synchronizer, start: int, stop: int) -> DroppedSamples | None:
    """Find a place between two symbols at which the known ones jump to another timing."""
    link = sync.waveform.block
    if not sync.waveform.has_pilots or not sync.paths.any():
        return None
    pilot_share = 1 - link.data_symbols / link.symbols
    group = max(_GROUP, math.ceil(_GROUP_PILOTS / pilot_share))
    first = int(max(start - _SIDE * group, sync.first, *(gap.stop for gap in sync.gaps)))
    groups = (stop - first) // group + _SIDE + 1
    if groups < 2 * _SIDE + 1:
        return None
    shifts, fits = _fits(sync, first, groups, group)
    unmoved = fits[:, REACH * OVERSAMPLING]
    # What each shift gains, if it holds from each group on.
    gains = np.cumsum((fits - unmoved[:, None])[::-1], 0)[::-1][2:-_SIDE]
    at = 2 + int(gains.max(1).argmax())
    after = fits[at : at + _SPAN].mean(0)
    column = _likeliest_alias(sync, shifts, after)
    if abs(shifts[column]) > REACH and after[REACH * OVERSAMPLING] >= _ALIAS * after[column]:
        return None  # whole periods of the pilots, which they cannot tell from none
    moved, before = fits[:, column], slice(max(at - _SIDE, 0), at)
    own = min(unmoved[before].mean(), moved[at : at + _SIDE].mean())
    lead = moved - unmoved
    was, now = lead[before].mean(), lead[at : at + _SIDE].mean()
    if own < _STRONG or not was < 0 < now or now - was < _CONTRAST * own:
        return None
    shift = shifts[column] + _vertex(after[max(column - 1, 0) : column + 2]) / OVERSAMPLING
    gap = _located(sync, first + at * group, group, shift)
    return DroppedSamples(gap, _is_sudden(sync, gap, group))


def with_whole_periods(sync: Synchronizer, gap: Gap) -> Gap:
    """A drop's gap, made longer by the periods of the pilots that the next block's end shows."""
    missed = periods_missed(sync.with_gap(gap), math.ceil(gap.stop))
    size = sync.waveform.block.symbols
    if missed and gap.shift + missed > size - REACH:
        missed -= size
    return gap._replace(stop=max(gap.stop + missed, gap.first + 1), shift=gap.shift + missed)


def _is_sudden(sync: Synchronizer, gap: Gap, group: int) -> bool:
    """Whether the timing jumps at one place, where the channel changes more than it does nearby.

    Two paths that fade in turn also move the best timing, but their gains change smoothly.
    """
    if gap.stop - gap.first - abs(gap.shift) > 1.25 * group:
        return False
    middle = round((gap.first + gap.stop - gap.shift) / 2)
    products, energy = _despread(sync, middle - _SIDE * group, 2 * _SIDE * group, 0)
    sums = products.reshape(2 * _SIDE, group, -1).sum(1)
    channels = sums / (energy.reshape(2 * _SIDE, group, 1).sum(1) + 1e-300)
    changes = (abs(np.diff(channels, axis=0)) ** 2).sum(1)
    return bool(changes[_SIDE - 1] > _SUDDEN * np.delete(changes, _SIDE - 1).mean())


def _despread(
    sync: Synchronizer, first: int, count: int, early: float
) -> tuple[Complex[np.ndarray, "count paths"], Float[np.ndarray, " count"]]:
    """Each path's samples times the known symbols, if those come so early; and their energies."""
    samples = sync.samples(
        first - early - REACH, OVERSAMPLING * count + len(LAGS), 1 / OVERSAMPLING
    )
    places = OVERSAMPLING * np.arange(count)[:, None] + np.flatnonzero(sync.paths)
    known = sync.waveform.pattern(first, count)[0]
    return (known.conj()[:, None, None] * samples[places]).reshape(count, -1), abs(known) ** 2


def _likeliest_alias(sync: Synchronizer, shifts: np.ndarray, fit: np.ndarray) -> int:
    """The index of the likeliest shift, where pilots that repeat fit at several.

    A burst of a fixed length tells by where it ends. Otherwise the smallest drop is the likeliest.
    """
    is_alias = (fit == scipy.ndimage.maximum_filter1d(fit, 9)) & (fit >= _ALIAS * fit.max())
    mode, expected = sync.waveform, 0
    if mode.framing.is_one_block:
        expected = _shortfall(sync, mode.block_start(1))
    return int(np.where(is_alias, abs(shifts - expected), np.inf).argmin())


def _shortfall(sync: Synchronizer, stop: int) -> int:
    """The number of symbols by which a burst of one block ends before `stop`."""
    earliest = max(stop - _LONGEST_DROP, sync.waveform.block_start(0))
    return stop - (find_early_end(sync, earliest, stop + REACH) or stop)


def periods_short(sync: Synchronizer, stop: int) -> int:
    """The symbols by which a one-block burst ends early, if that is whole pilot periods; else 0."""
    run_starts = sync.waveform.run_starts
    if len(run_starts) < 2:
        return 0
    period, shortfall = int(run_starts[1] - run_starts[0]), _shortfall(sync, stop)
    shift = period * round(shortfall / period)
    return max(shift, 0) if abs(shortfall - shift) < REACH / 2 else 0


def _vertex(values: np.ndarray) -> float:
    """The offset from the middle of three values at which a parabola through them peaks."""
    if len(values) < 3 or (bend := 2 * values[1] - values[0] - values[2]) <= 0:
        return 0.0
    return float(np.clip((values[2] - values[0]) / (2 * bend), -1, 1))


def _fits(
    sync: Synchronizer, first: int, groups: int, group: int
) -> tuple[Float[np.ndarray, " shifts"], Float[np.ndarray, "groups shifts"]]:
    """The candidate shifts, and the share of each group's power that the paths explain at each."""
    samples = with_unit_power(sync.samples(first, OVERSAMPLING * groups * group, 1 / OVERSAMPLING))
    samples = samples.reshape(groups, group, -1).transpose(0, 2, 1).astype(np.complex64)
    delays = _LONGEST_DROP + 3 * REACH + 1
    known = sync.waveform.pattern(first - 2 * REACH, groups * group + delays)[0]
    known = sliding_window_view(known.astype(np.complex64), group + delays)[::group]
    size = scipy.fft.next_fast_len(group + delays)
    products = scipy.fft.fft(known, size)[:, None] * scipy.fft.fft(samples, size).conj()
    matches = abs(scipy.fft.ifft(products)[..., :delays]) ** 2
    matches = matches.reshape(groups, OVERSAMPLING, -1, delays).sum(2)
    sums = np.cumsum(np.pad(abs(known) ** 2, ((0, 0), (1, 0))), 1)
    energy = (sums[:, group : group + delays] - sums[:, :delays])[:, None] + 1e-6
    power = (abs(samples) ** 2).mean(2).sum(1)[:, None, None] / OVERSAMPLING + 1e-12
    shares = (matches / power - energy) / np.maximum(energy, energy.mean() / 2) ** 2
    # A later sampling phase is a smaller shift.
    shares = shares[:, ::-1].transpose(0, 2, 1).reshape(groups, -1)[:, OVERSAMPLING - 1 :]
    weights = (sync.paths / 2.7).astype(np.float32)  # 2.7 is one pulse's overlap with itself
    fits = scipy.signal.fftconvolve(shares, weights[None], "valid", axes=1)
    return np.arange(fits.shape[1]) / OVERSAMPLING - REACH, fits


def _located(sync: Synchronizer, near: int, group: int, shift: float) -> Gap:
    """The gap from the last known symbol at the old timing to the first one at the new."""
    whole, first, count = round(shift), near - 2 * group, 4 * group

    def side(symbol: int, early: float, sure: slice) -> tuple[np.ndarray, np.ndarray]:
        """The channel where this timing surely holds, and how well each symbol agrees with it."""
        products, energy = _despread(sync, symbol, count, early)
        channel = products[sure].sum(0) / (energy[sure].sum() + 1e-300)
        agreement = (products @ channel.conj()).real / (np.vdot(channel, channel).real + 1e-300)
        return channel, agreement - energy / 2

    old_channel, old = side(first, 0, slice(0, 3 * group // 2))
    new_channel, new = side(first + whole, shift, slice(5 * group // 2, None))
    last_old = first + int(np.cumsum(old).argmax())
    first_new = first + count - 1 - int(np.cumsum(new[::-1]).argmax())
    start, stop = min(last_old, first_new), max(last_old, first_new) + 1
    turned = np.angle(np.vdot(old_channel, new_channel))
    missed = 2 * np.pi * sync.offset_hz * shift / sync.waveform.air.symbol_rate
    return Gap(start + min(shift, 0), stop + max(shift, 0), shift, float(turned - missed))


def periods_missed(sync: Synchronizer, first: int) -> int:
    """The symbols by which the blocks after `first` come early, though their pilots are in step."""
    mode = sync.waveform
    if not mode.pilot_period:
        return 0
    first = max(first, mode.block_start(0))
    shifts = range(0, mode.block.symbols, mode.pilot_period)
    choices = [(mode, mode.block_start(0) - shift) for shift in shifts]
    evidence = end_evidence(sync, first, mode.block.symbols, choices)
    return shifts[evidence.argmax()] if evidence.max() > max(MARKED, evidence[0] + MARKED) else 0


def end_marks(sync: Synchronizer, end: int) -> float:
    """The evidence that the pilots before this symbol are a block's last ones, and not plain."""
    return float(end_evidence(sync, end, 1, [(sync.waveform, end)])[0])


def find_early_end(sync: Synchronizer, start: int, stop: int) -> int | None:
    """The symbol between these two at which the power falls at once."""
    samples = sync.samples(start - _STEP, stop - start + 2 * _STEP)
    power = (abs(with_unit_power(samples)) ** 2).mean(1)
    sums = np.cumsum(np.pad(power, (1, 0)))
    at = np.arange(_STEP, len(power) - _STEP)
    before, after = (sums[at] - sums[at - _STEP]) / _STEP, (sums[at + _STEP] - sums[at]) / _STEP
    if not (before > _STEP_RATIO * after).any():
        return None
    # The ratio finds the fall whatever the fading, and the difference has the sharper peak.
    near = int(((before - after) / (before + after + 1e-3 * before.max())).argmax())
    return start + int(np.where(abs(at - at[near]) < _STEP, before - after, -np.inf).argmax())
