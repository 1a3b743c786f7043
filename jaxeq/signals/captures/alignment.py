"""Finding the sent symbols in a capture: where they start, their mapping and their carrier."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from jaxeq.signals.captures.front_end import FrontEnd
from jaxeq.signals.captures.search import (
    Candidates,
    Match,
    Probe,
    as_one_signal,
    best_match,
    correlations,
    match_near,
    misfit,
    without,
)
from jaxeq.signals.captures.sent import ListedPattern, SentSymbols, is_idle
from jaxeq.signals.captures.spectrum import band_centre

PROBE, LONG_PROBE = 2048, 8192  # symbols that are looked for; and those that give a long PRBS
_MOST_PROBES, _MOST_LONG_PROBES, _THOROUGH_PROBES = 48, 4, 4
_MOST_IDLE_PROBES = 200
_WINDOW = 512  # symbols, in the steps back to the signal's start
_COHERENT = 128  # symbols, over which a carrier's phase is taken to stay
_FAR_CARRIER = 0.02  # cycles a symbol, from which an offset is mixed down before the filter
_MOST_COPIES = 64
_CLOCK = 1e-3  # by which the clock may be off
_REALIGNED = 2**17  # symbols to each side, within which the pattern is found again after a loss


class Alignment(NamedTuple):
    """Symbol 0 of `sent` has its strongest tap at about `time`, in the capture's samples."""

    front: FrontEnd
    sent: SentSymbols
    time: float
    carrier: float
    """The offset that `front` leaves, in cycles per symbol."""
    onset: tuple[int, float] | None = None
    """If idle words were passed over: the number of the first, which is negative, and its time."""

    def later(self, symbols: int, phases: int = 0) -> Self:
        time = self.time + (symbols + phases / self.front.sps) * self.front.ratio
        return self._replace(sent=self.sent.later(symbols), time=time)

    def probe(self, count: int) -> Probe:
        return _probe(self.front, self.time, count, self.carrier)

    def centred(self) -> Self:
        """The same, with a front end that mixes a far carrier down."""
        if abs(self.carrier) < _FAR_CARRIER:
            return self
        return self._replace(front=self.front.mixed(self.carrier), carrier=0.0)


def find_alignment(front: FrontEnd, sent: Candidates, train: int) -> Alignment | None:
    """Find the sent symbols in a capture, at the place from which to train; None if it has none.

    They are the first that it holds, unless those are idle words. Idle words fit at many delays,
    and show little of a channel.
    """
    symbols = front.symbols_from(2 * front.first_time)
    count = min(PROBE, train, symbols)
    room = symbols - (min(LONG_PROBE, symbols) if sent.is_long else count)
    # A probe must fall wholly within a pattern that was sent only once.
    step = max(count // 2, min(sent.patterns[0].period, symbols) // 3)
    probes = min(math.ceil(room / step) + 1, _MOST_LONG_PROBES if sent.is_long else _MOST_PROBES)
    firsts, in_idle = np.linspace(0, room, probes, dtype=int).tolist(), None
    thorough, fronts = set(firsts[:: math.ceil(probes / _THOROUGH_PROBES)]), _tuned(front)

    def found_at(first: int) -> Alignment | None:
        time = front.first_time + first * front.ratio
        for each in fronts:
            probe = _probe(each, time, symbols - room)
            if match := best_match(probe, sent, count, first in thorough):
                return _aligned(each, time, match).centred()
        return None

    while firsts:
        if not (best := found_at(first := firsts.pop(0))):
            continue
        if not is_idle(best.sent.labels(0, count)):
            return _at_onset(_in_right_copy(best, count), count, train)
        if not in_idle and _has_data(best.sent):  # which may be short, so look more closely
            closely = min((room - first) // (count // 2) + 1, _MOST_IDLE_PROBES)
            firsts = np.linspace(room, first, closely, endpoint=False, dtype=int)[::-1].tolist()
        elif not in_idle:
            firsts = []
        in_idle = in_idle or best
    return in_idle and _at_onset(in_idle, count, train)


def find_beside(start: Alignment, sent: Candidates) -> SentSymbols | None:
    """Find the symbols of a second transmitter, which has the clock and carrier of the first."""
    symbols = start.front.symbols_from(start.time + start.front.first_time)
    count = min(LONG_PROBE if sent.is_long else PROBE, symbols)
    rest = without(start.probe(count), start.sent.symbols(0, count))
    match = best_match(rest, sent, min(PROBE, count), is_thorough=True)
    return match and _in_right_copy(start._replace(sent=match.sent), min(PROBE, count)).sent


def realigned(expected: Alignment, count: int) -> Alignment | None:
    """Find the symbols again in so many, near the place where they are expected."""
    if not (match := match_near(expected.probe(count), expected.sent, _REALIGNED)):
        return None
    match = match._replace(carrier=expected.carrier + match.carrier)
    return _in_right_copy(_aligned(expected.front, expected.time, match), count)


def _tuned(front: FrontEnd) -> list[FrontEnd]:
    """The front ends to try: as it was given, and tuned to the band that the spectrum shows."""
    if not front.is_complex or front.sps == 1:
        return [front]
    offset = band_centre(front) - front.carrier
    if abs(offset) < 0.1:
        return [front]
    return [front, front.mixed(offset)] if abs(offset) < 0.4 else [front.mixed(offset), front]


def _probe(front: FrontEnd, time: float, count: int, carrier: float = 0.0) -> Probe:
    samples = front.samples(front.steady(time, count, carrier))
    return samples.reshape(count, front.sps, -1).transpose(1, 2, 0)


def _aligned(front: FrontEnd, time: float, match: Match) -> Alignment:
    return Alignment(front, match.sent, time, match.carrier).later(0, match.phase)


def _data_windows(sent: SentSymbols, count: int) -> Iterator[bool]:
    """For each window of so many symbols, whether it holds more than idle words."""
    return (not is_idle(sent.labels(at, at + _WINDOW)) for at in range(0, count, _WINDOW))


def _has_data(sent: SentSymbols) -> bool:
    return any(_data_windows(sent, min(sent.period, _MOST_IDLE_PROBES * PROBE)))


def _in_right_copy(found: Alignment, count: int) -> Alignment:
    """Of the places where a pattern repeats a probe's symbols, the one that the capture follows."""
    sent, symbols = found.sent, found.sent.symbols(0, count)
    if not isinstance(sent.pattern, ListedPattern) or is_idle(symbols):
        return found
    blocks = correlations(symbols, sent.symbols, range(1, sent.period))
    half = np.linalg.norm(symbols) / 2
    lags = [first + int(at) for first, scores in blocks for at in np.flatnonzero(scores > half)]
    horizon = min(found.front.symbols_from(found.time) - _WINDOW, sent.period)
    best, periods = found, list[int]()
    for lag in lags[:_MOST_COPIES]:
        if any(lag % period == 0 for period in periods):
            continue
        other = found._replace(sent=sent.later(lag))
        if (at := _first_difference(best.sent, other.sent, horizon)) is None:
            periods += [lag] * (best is found and horizon == sent.period)
        else:
            best = other if _strength(other, at) > _strength(best, at) else best
    return best


def _first_difference(one: SentSymbols, other: SentSymbols, horizon: int) -> int | None:
    """The start of the first window in which many symbols differ, or else of that with most."""
    size, block, most, place = _WINDOW // 2, 2**15, 8, None
    for first in range(0, horizon, block):
        differs = one.groups(first, first + block) != other.groups(first, first + block)
        counts = differs.reshape(-1, size).sum(1)[: -(-(horizon - first) // size)]
        if counts.max() > size // 3:
            return first + size * int(np.argmax(counts > size // 3))
        if counts.max() > most:
            most, place = counts.max(), first + size * int(counts.argmax())
    return place


def _strength(found: Alignment, at: int) -> float:
    """The correlation of a window of later symbols, wherever the clock's drift has taken them."""
    slack, size = 2 + int(_CLOCK * at), _WINDOW // 2
    probe = found.later(at - slack).probe(size + 2 * slack)
    symbols = found.sent.symbols(at, at + size)
    scores = [abs(np.correlate(row, symbols)).max() for row in probe.reshape(-1, probe.shape[2])]
    return max(scores) / (np.linalg.norm(symbols) + 1)


def _with_most_data(starts: list[Alignment], train: int) -> Alignment:
    """The earliest start whose training has the fewest idle words, and leaves symbols to count."""
    front = starts[0].front
    last = front.recording.length - (train + 2 * _WINDOW) * front.ratio
    starts = [start for start in starts if start.time <= last] or starts[:1]
    return max(starts, key=lambda start: sum(_data_windows(start.sent, train)))


def _likeness(start: Alignment) -> float:
    """The correlation coefficient of a window's samples with its symbols, at any slow phase."""
    samples, symbols = start.probe(_WINDOW)[0], start.sent.symbols(0, _WINDOW)
    sums = (samples * symbols.conj()).reshape(-1, _COHERENT).sum(1)
    scale = np.sum(abs(samples) ** 2) * np.sum(abs(symbols) ** 2) * _COHERENT / _WINDOW
    return max(np.sum(abs(sums) ** 2) / (scale or 1) - 1 / _COHERENT, 0) ** 0.5


def _at_onset(found: Alignment, count: int, train: int) -> Alignment:
    """Go back from a probe to the first symbol that fits. Silence or another signal may lead."""
    front = found.front
    windows = [found.later(at) for at in range(0, max(count - _WINDOW, 0) + 1, _WINDOW)]
    found = max(windows, key=_likeness)
    enough, passed = _likeness(found) / 2, [found]
    while (room := int((found.time - front.first_time) / front.ratio) - 1) > 0:
        back = min(room, _WINDOW)
        earlier = max((found.later(-back, phases) for phases in (0, -1, 1, -2, 2)), key=_likeness)
        if _likeness(earlier) < enough:
            break
        passed.append(found := earlier)
    if not all(_data_windows(found.sent, train)):
        found = _with_most_data(passed[::-1], train)

    symbols = found.sent.symbols(0, count)
    samples = as_one_signal(found.probe(count), symbols, 0)
    explained = (abs(samples) ** 2).mean(0) - misfit(samples, symbols)
    running = np.cumsum(explained[:_WINDOW] - explained.mean() / 4)
    found, first = found.later(int(running.argmin()) + 1), passed[-1]
    onset = (first.sent.start - found.sent.start) // found.sent.mapping.width
    return found._replace(onset=(onset, first.time)) if onset < -2 * _WINDOW else found
