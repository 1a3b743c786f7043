"""Finding the sent symbols in a capture: where they start, their mapping and their carrier."""

import itertools
import logging
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Inexact

from jaxeq.signals.captures.cross_validation import delayed
from jaxeq.signals.captures.front_end import FrontEnd, Track
from jaxeq.signals.captures.prbs import Prbs
from jaxeq.signals.captures.sent import SHORTEST, Pattern, SentSymbols, SymbolMapping

CARRIER = 2e-3  # cycles a symbol, within which every offset is tried
_PROBE, _LONG_PROBE = 2048, 8192  # symbols that are looked for; and those that give a long PRBS
_MOST_PROBES, _MOST_LONG_PROBES = 48, 4
_MOST_IDLE_PROBES = 200
_LONGEST_SEARCHED = 15  # the order of a PRBS whose whole period is correlated
_FFT = 2**15
_CERTAIN = 12.0  # standard deviations of a correlation that ends the search
_WINDOW = 512  # symbols, in the steps back to the signal's start
_LAGS = range(-8, 16)
_IDLE_PERIOD, _IDLE = 64, 0.9  # the longest idle word, and the share of values that then repeat
_log = logging.getLogger("jaxeq")


class Alignment(NamedTuple):
    """Symbol 0 of `sent` has its strongest tap at about `time`, in the capture's samples."""

    sent: SentSymbols
    time: float
    carrier: float
    """The carrier's offset, in cycles per symbol."""


class _Match(NamedTuple):
    pattern: Pattern
    start: int
    """The index of the pattern's value that weighs most in the probe's first symbol."""
    phase: int
    carrier: float


def find_alignment(
    front: FrontEnd, patterns: list[Pattern], mappings: list[SymbolMapping], train: int
) -> Alignment | None:
    """Find the sent symbols in a capture, at the place from which to train; None if it has none.

    They are the first that it holds, unless those are idle words. Idle words fit at many delays,
    and show little of a channel.
    """
    is_long = isinstance(patterns[0], Prbs) and patterns[0].order > _LONGEST_SEARCHED
    symbols = int((front.recording.length - 2 * front.first_time) / front.ratio)
    count = min(_PROBE, train, symbols)
    room = symbols - (min(_LONG_PROBE, symbols) if is_long else count)
    # A probe must fall wholly within a pattern that was sent only once.
    step = max(count // 2, min(patterns[0].period, symbols) // 3)
    probes = min(math.ceil(room / step) + 1, _MOST_LONG_PROBES if is_long else _MOST_PROBES)
    firsts, in_idle = np.linspace(0, room, probes, dtype=int).tolist(), None
    while firsts:
        first = firsts.pop(0)
        time = front.first_time + first * front.ratio
        probe = _probe(front, time, 0.0, symbols - room)
        found = [
            each
            for pattern in patterns
            for each in _candidates(front, probe, time, pattern, mappings, is_long)
        ]
        if not (best := _best_mapping(front, found, count)):
            continue
        if not is_idle(best.sent.labels(0, count)):
            return _at_onset(front, best, count, train)
        if not in_idle and _has_data(best.sent):  # which may be short, so look more closely
            closely = min((room - first) // (count // 2) + 1, _MOST_IDLE_PROBES)
            firsts = np.linspace(room, first, closely, endpoint=False, dtype=int)[::-1].tolist()
        elif not in_idle:
            firsts = []
        in_idle = in_idle or best
    return in_idle and _at_onset(front, in_idle, count, train)


def is_idle(values: np.ndarray) -> bool:
    """Whether values are idle words: nearly all of them repeat with a short period."""
    periods = range(1, min(_IDLE_PERIOD, len(values) // 2) + 1)
    return any(np.mean(values[period:] == values[:-period]) > _IDLE for period in periods)


def _data_windows(sent: SentSymbols, count: int) -> Iterator[bool]:
    """For each window of so many symbols, whether it holds more than idle words."""
    return (not is_idle(sent.labels(at, at + _WINDOW)) for at in range(0, count, _WINDOW))


def _has_data(sent: SentSymbols) -> bool:
    return any(_data_windows(sent, min(sent.period, _MOST_IDLE_PROBES * _PROBE)))


def _probe(front: FrontEnd, time: float, carrier: float, count: int) -> Inexact[np.ndarray, "p n"]:
    """The samples of so many symbols from a time on, with a row for each sampling phase."""
    track = front.levelled(Track.steady(time, front.ratio, carrier).over(0, count))
    return front.samples(track).reshape(count, -1).T


def _candidates(
    front: FrontEnd,
    probe: np.ndarray,
    time: float,
    pattern: Pattern,
    mappings: list[SymbolMapping],
    is_long: bool,
) -> Iterator[Alignment]:
    """An alignment for each mapping whose leading values correlate with the probe."""
    if not probe.any():
        return
    carriers = _carriers(probe, with_grid=not is_long)
    turns = np.exp(-2j * np.pi * carriers[:, None] * np.arange(probe.shape[1]))
    versions = probe[:, None] * (turns if np.iscomplexobj(probe) else 1)
    hits: dict[tuple[int, int], _Match | None] = {}
    for mapping in mappings:
        # Every place of a PRBS may start a group, so there the leading value needs no search.
        key = mapping.width, 0 if isinstance(pattern, Prbs) else mapping.leading
        if key not in hits:
            search = _by_state if is_long else _by_correlation
            hits[key] = search(versions, carriers, pattern, *key)
        if hit := hits[key]:
            places = [mapping.leading]
            # The signs of I and of Q are the same PRBS, at two delays. Either may have been found.
            if isinstance(pattern, Prbs) and mapping.constellation.is_complex:
                places.append(abs(mapping.leading - mapping.width // 2))
            for place in places:
                sent = SentSymbols(hit.pattern, mapping, hit.start - place)
                yield Alignment(sent, time + hit.phase * front.ratio / front.sps, hit.carrier)


def _carriers(probe: np.ndarray, with_grid: bool) -> np.ndarray:
    """The carrier offsets to try. A power of the samples that removes the modulation shows one."""
    if not np.iscomplexobj(probe):
        return np.zeros(1)
    size = 8 * probe.shape[1]
    spectra = {power: abs(np.fft.fft(probe**power, size)).max(0) for power in (2, 4, 8)}
    blind = [np.fft.fftfreq(size)[each.argmax()] / power for power, each in spectra.items()]
    steps = int(CARRIER * size / 4) * with_grid
    return np.concatenate([np.arange(-steps, steps + 1) * 4 / size, blind])


def _threshold(trials: int) -> float:
    """The level, in standard deviations, that so many wrong correlations stay under."""
    return math.sqrt(2 * math.log(trials)) + 1.2


def _by_correlation(
    versions: np.ndarray, carriers: np.ndarray, pattern: Pattern, width: int, leading: int
) -> _Match | None:
    period, count = pattern.period // math.gcd(pattern.period, width), versions.shape[2]
    if period < SHORTEST:
        return None
    size = min(_FFT, scipy.fft.next_fast_len(period + count))
    versions = versions / (np.linalg.norm(versions, axis=2, keepdims=True) + 1e-30)
    spectra = scipy.fft.fft(versions.astype(np.complex64), size).conj()
    best, hit = _threshold(period * spectra[..., 0].size), None
    for first in range(0, period, size - count):
        values = pattern.values(first * width, (first + size) * width)[leading::width]
        outline = (pattern.outline / pattern.outline.std())[values].astype(np.float32)
        scores = abs(scipy.fft.ifft(spectra * scipy.fft.fft(outline)))
        scores = scores[..., : min(size - count, period - first)]
        if (peak := scores.max()) > best:
            lag = int(np.argmax(scores.max((0, 1)) > 0.95 * peak))  # the first, if it repeats
            phase, carrier = np.unravel_index(scores[..., lag].argmax(), scores.shape[:2])
            best = peak
            hit = _Match(pattern, (first + lag) * width + leading, int(phase), carriers[carrier])
        # The products of a PRBS are that PRBS too, and idle words may stand in many places.
        is_sure = hit and best > _CERTAIN and not isinstance(pattern, Prbs)
        if hit and is_sure and not is_idle(pattern.values(hit.start, hit.start + count * width)):
            break
    return hit


def _by_state(
    versions: np.ndarray, carriers: np.ndarray, pattern: Pattern, width: int, _: int
) -> _Match | None:
    assert isinstance(pattern, Prbs)
    best, hit = _threshold(pattern.period), None
    for phase, carrier in itertools.product(*map(range, versions.shape[:2])):
        sequence, score = pattern.found_in(versions[phase, carrier], width)
        if score > best:
            best, hit = score, _Match(sequence, 0, phase, carriers[carrier])
    return hit


def _misfit(samples: np.ndarray, symbols: np.ndarray) -> np.ndarray:
    """The error power at each symbol, after fitting a short channel and some distortion.

    Products of a PRBS are that PRBS at other delays, so distortion of two levels would otherwise
    pass for the second bit of four.
    """
    products = [delayed(symbols * np.roll(symbols, apart).conj(), range(-2, 4)) for apart in (1, 2)]
    linear = np.column_stack([delayed(symbols, _LAGS), *products, np.ones(len(symbols))])

    def left(phase: np.ndarray) -> np.ndarray:
        weights = np.linalg.lstsq(linear, phase)[0]
        for _ in range(2):
            level = linear[:, : len(_LAGS)] @ weights[: len(_LAGS)]
            matrix = np.column_stack([linear, abs(level) ** 2, level * abs(level) ** 2])
            weights = np.linalg.lstsq(matrix, phase)[0]
        return abs(phase - matrix @ weights) ** 2

    return np.mean([left(phase) for phase in samples], 0)


def _best_mapping(front: FrontEnd, found: list[Alignment], count: int) -> Alignment | None:
    """The alignment that explains most of the samples; of near equals, the one with fewest bits."""
    best, least = None, np.inf
    for each in sorted(found, key=lambda each: each.sent.mapping.width):
        is_wider = best is not None and each.sent.mapping.width > best.sent.mapping.width
        symbols = each.sent.symbols(0, count)
        each = _with_fine_carrier(front, each, symbols)
        samples = _probe(front, each.time, each.carrier, count)
        left = _misfit(samples, symbols).mean() / np.mean(abs(samples) ** 2)
        # So many taps explain their share of any samples, and more of a short period's.
        if left < min(
            (0.8 if is_wider else 0.98) * least, 1 - 3 * len(_LAGS) / min(each.sent.period, count)
        ):
            best, least = each, left
    return best


def _with_fine_carrier(front: FrontEnd, found: Alignment, symbols: np.ndarray) -> Alignment:
    if not front.recording.is_complex:
        return found
    count = len(symbols)
    products = _probe(front, found.time, found.carrier, count)[0] * symbols.conj()
    offsets = np.linspace(-1, 1, 65) / count
    scores = abs(np.exp(-2j * np.pi * offsets[:, None] * np.arange(count)) @ products)
    return found._replace(carrier=found.carrier + offsets[scores.argmax()])


def _with_most_data(front: FrontEnd, starts: list[Alignment], train: int) -> Alignment:
    """The earliest start whose training has the fewest idle words, and leaves symbols to count."""
    last = front.recording.length - (train + 2 * _WINDOW) * front.ratio
    starts = [start for start in starts if start.time <= last] or starts[:1]
    best = max(starts, key=lambda start: sum(_data_windows(start.sent, train)))
    if skipped := round((best.time - starts[0].time) / front.ratio):
        _log.info("%-11s the first %d symbols, which are mostly idle words", "left out", skipped)
    return best


def _at_onset(front: FrontEnd, found: Alignment, count: int, train: int) -> Alignment:
    """Go back from a probe to the first symbol that fits. Silence or another signal may lead."""

    def moved(start: Alignment, symbols: int, phases: int = 0) -> Alignment:
        time = start.time + (symbols + phases / front.sps) * front.ratio
        return Alignment(start.sent.later(symbols), time, start.carrier)

    def match(start: Alignment) -> float:
        samples = _probe(front, start.time, start.carrier, _WINDOW)[0]
        symbols = start.sent.symbols(0, _WINDOW)
        scale = np.linalg.norm(samples) * np.linalg.norm(symbols)
        return abs(np.vdot(symbols, samples)) / (scale or 1)

    windows = [moved(found, at) for at in range(0, max(count - _WINDOW, 0) + 1, _WINDOW)]
    found = max(windows, key=match)
    enough, passed = match(found) / 2, [found]
    while (room := int((found.time - front.first_time) / front.ratio) - 1) > 0:
        back = min(room, _WINDOW)
        earlier = max((moved(found, -back, phases) for phases in (0, -1, 1, -2, 2)), key=match)
        if match(earlier) < enough:
            break
        passed.append(found := earlier)
    if not all(_data_windows(found.sent, train)):
        found = _with_most_data(front, passed[::-1], train)

    samples = _probe(front, found.time, found.carrier, count)
    explained = (abs(samples) ** 2).mean(0) - _misfit(samples, found.sent.symbols(0, count))
    running = np.cumsum(explained[:_WINDOW] - explained.mean() / 4)
    return moved(found, int(running.argmin()) + 1)
