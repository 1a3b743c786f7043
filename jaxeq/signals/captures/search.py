"""Searching a probe, which is a stretch of a capture, for the symbols of a pattern."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy
from jaxtyping import Float, Inexact

from jaxeq.signals.captures.cross_validation import delayed
from jaxeq.signals.captures.prbs import Prbs
from jaxeq.signals.captures.precoding import precoded
from jaxeq.signals.captures.sent import SHORTEST, Pattern, SentSymbols, SymbolMapping, is_idle

Probe: TypeAlias = Inexact[np.ndarray, "phases signals symbols"]
Reference: TypeAlias = Callable[[int, int], np.ndarray]
_NEAR_CARRIER = 2e-3  # cycles a symbol, within which every offset is tried
_LONGEST_SEARCHED = 15  # the order of a PRBS whose whole period is correlated
_FFT = 2**15
_CERTAIN = 12.0  # standard deviations of a correlation that ends the search
_LAGS = range(-8, 16)
_COHERENT = 129  # symbols, over which a carrier's phase is taken to stay
_POOR = 0.5  # the share of a probe that a match leaves, from which a better one is looked for


class Candidates(NamedTuple):
    """What may have been sent."""

    patterns: list[Pattern]
    """Such as a PRBS and its reverse."""
    mappings: list[SymbolMapping]

    @property
    def is_long(self) -> bool:
        """Whether the pattern is too long to correlate with all of it."""
        return isinstance(self.patterns[0], Prbs) and self.patterns[0].order > _LONGEST_SEARCHED


class Match(NamedTuple):
    """Symbol 0 of `sent` is strongest in the probe's first symbol, at this sampling phase."""

    sent: SentSymbols
    phase: int
    carrier: float = 0.0
    """In cycles per symbol."""
    left: float = 1.0
    """The share of the probe's power that the symbols do not explain."""


def best_match(probe: Probe, sent: Candidates, count: int, is_thorough: bool) -> Match | None:
    """The symbols that explain most of the probe's first `count`; None if none are in it.

    If `is_thorough`, the slower searches for a far carrier and for a precoder are made too.
    """
    best = None
    # Two lanes may carry one pattern, and the first lane's own is meant.
    for signals in range(1, probe.shape[1] + 1):
        if best is None and probe[:, signals - 1].any():
            found = _by_outline(probe[:, signals - 1 : signals], sent)
            best = _best_of(probe[..., :count], list(found))
    for search in (_by_products, _by_precoding) if is_thorough and not sent.is_long else ():
        if best is None or best.left > _POOR:
            found = search(probe, sent)
            best = _best_of(probe[..., :count], [*([best] if best else []), *found])
    return best


def match_near(probe: Probe, sent: SentSymbols, reach: int) -> Match | None:
    """The place, within so many symbols of `sent`, at which its symbols are in the probe."""
    lags = range(-min(reach, sent.period // 2), min(reach, sent.period // 2) + 1)
    hit = _strongest(probe, sent.symbols, lags)
    if not hit and np.iscomplexobj(probe):
        hit = _strongest(_products(probe), functools.partial(_sent_products, sent), lags)
    return hit and _best_of(probe, [Match(sent.later(hit[0]), hit[1])])


def correlations(
    versions: np.ndarray, reference: Reference, lags: range
) -> Iterator[tuple[int, Float[np.ndarray, "... lags"]]]:
    """The correlations with the reference, in standard deviations, a block of lags at a time."""
    count = versions.shape[-1]
    size = min(max(_FFT, 2 * count), scipy.fft.next_fast_len(len(lags) + count))
    versions = versions / (np.linalg.norm(versions, axis=-1, keepdims=True) + 1e-30)
    spectra = scipy.fft.fft(versions.astype(np.complex64), size).conj()
    for first in lags[:: size - count]:
        values = reference(first, first + size).astype(np.complex64)
        scores = abs(scipy.fft.ifft(spectra * scipy.fft.fft(values)))
        yield first, scores[..., : min(size - count, lags.stop - first)]


def _threshold(trials: int) -> float:
    """The level, in standard deviations, that so many wrong correlations stay under."""
    return math.sqrt(2 * math.log(trials)) + 1.2


def _strongest(
    versions: np.ndarray,
    reference: Reference,
    lags: range,
    is_enough: Callable[[int], bool] = lambda _: False,
) -> tuple[int, int] | None:
    """The lag and the sampling phase of the strongest correlation, if it is beyond chance."""
    best, hit = _threshold(len(lags) * versions[..., 0].size), None
    for first, scores in correlations(versions, reference, lags):
        scores = scores.reshape(len(scores), -1, scores.shape[-1]).max(1)
        if (peak := scores.max()) > best:
            lag = int(np.argmax(scores.max(0) > 0.95 * peak))  # the first, if it repeats
            best, hit = peak, (first + lag, int(scores[:, lag].argmax()))
        if hit and best > _CERTAIN and is_enough(hit[0]):
            break
    return hit


def _on_carriers(probe: Probe, with_grid: bool) -> np.ndarray:
    """The probe at each carrier offset to try. A power that removes the modulation shows one."""
    if not np.iscomplexobj(probe):
        return probe
    size = 8 * probe.shape[-1]
    spectra = {power: abs(np.fft.fft(probe**power, size)).max((0, 1)) for power in (2, 4, 8)}
    blind = [np.fft.fftfreq(size)[each.argmax()] / power for power, each in spectra.items()]
    steps = int(_NEAR_CARRIER * size / 4) * with_grid
    carriers = np.concatenate([np.arange(-steps, steps + 1) * 4 / size, blind])
    turns = np.exp(-2j * np.pi * carriers[:, None] * np.arange(probe.shape[-1]))
    return (probe[:, :, None] * turns).reshape(len(probe), -1, probe.shape[-1])


def _by_outline(probe: Probe, sent: Candidates) -> Iterator[Match]:
    """A match for each mapping whose leading values correlate with the probe."""
    versions = _on_carriers(probe, with_grid=not sent.is_long)
    search = functools.partial(_by_state if sent.is_long else _by_correlation, versions)
    for pattern in sent.patterns:
        hit_of, is_prbs = (
            functools.cache(functools.partial(search, pattern)),
            isinstance(pattern, Prbs),
        )
        for mapping in sent.mappings:
            # Every place of a PRBS may start a group, so there the leading value needs no search.
            if not (hit := hit_of(mapping.width, 0 if is_prbs else mapping.leading)):
                continue
            found, start, phase = hit
            places = [mapping.leading]
            # The signs of I and of Q are the same PRBS, at two delays. Either may have been found.
            if is_prbs and mapping.constellation.is_complex:
                places.append(abs(mapping.leading - mapping.width // 2))
            yield from (Match(SentSymbols(found, mapping, start - at), phase) for at in places)
            # Behind a precoder, a level is odd if the sum of all bits so far is: a PRBS again.
            if isinstance(found, Prbs) and mapping.width == 2 and not mapping.leading:
                source = SentSymbols(found.differenced(), mapping, start - 1)
                yield from (Match(each, phase) for each in precoded(source))


def _by_correlation(
    versions: np.ndarray, pattern: Pattern, width: int, leading: int
) -> tuple[Pattern, int, int] | None:
    """The pattern, the index of its value that weighs most in the first symbol, and the phase."""
    period, count = pattern.period // math.gcd(pattern.period, width), versions.shape[-1]
    if period < SHORTEST:
        return None
    outline = pattern.outline / pattern.outline.std()

    def reference(start: int, stop: int) -> np.ndarray:
        return outline[pattern.values(start * width, stop * width)[leading::width]]

    def is_enough(lag: int) -> bool:
        # The products of a PRBS are that PRBS too, and idle words may stand in many places.
        return not isinstance(pattern, Prbs) and not is_idle(reference(lag, lag + count))

    hit = _strongest(versions, reference, range(period), is_enough)
    return hit and (pattern, hit[0] * width + leading, hit[1])


def _by_state(
    versions: np.ndarray, pattern: Pattern, width: int, _: int
) -> tuple[Pattern, int, int] | None:
    assert isinstance(pattern, Prbs)
    best, hit = _threshold(pattern.period), None
    for phase, version in itertools.product(*map(range, versions.shape[:2])):
        sequence, score = pattern.found_in(versions[phase, version], width)
        if score > best:
            best, hit = score, (sequence, 0, phase)
    return hit


def _products(values: np.ndarray) -> np.ndarray:
    return values[..., 1:] * values[..., :-1].conj()


def _sent_products(sent: SentSymbols, start: int, stop: int) -> np.ndarray:
    return _products(sent.symbols(start, stop + 1))


def _from_the_start(sent: Candidates) -> Iterator[SentSymbols]:
    for pattern, mapping in itertools.product(sent.patterns, sent.mappings):
        if (each := SentSymbols(pattern, mapping, 0)).period >= SHORTEST:
            yield each


def _by_products(probe: Probe, sent: Candidates) -> Iterator[Match]:
    """Matches from the products of neighbours, which any carrier only turns by a constant."""
    for each in _from_the_start(sent) if np.iscomplexobj(probe) else ():
        reference = functools.partial(_sent_products, each)
        if hit := _strongest(_products(probe), reference, range(each.period)):
            yield Match(each.later(hit[0]), hit[1])


def _by_precoding(probe: Probe, sent: Candidates) -> Iterator[Match]:
    """Matches of a file's pattern behind a precoder."""
    for source in () if isinstance(sent.patterns[0], Prbs) else _from_the_start(sent):
        for each in precoded(source):
            if hit := _strongest(probe, each.symbols, range(source.period)):
                yield Match(each.later(hit[0]), hit[1])


def _best_of(probe: Probe, found: list[Match]) -> Match | None:
    """The match that explains most of the samples; of near equals, the one with fewest bits."""
    best, count = None, probe.shape[-1]
    for each in sorted(found, key=lambda each: each.sent.mapping.constellation.bits_per_symbol):
        symbols = each.sent.symbols(0, count)
        carrier = _carrier_of(probe[each.phase], symbols)
        left = share_left(_turned(probe, -carrier), symbols, each.phase)
        # So many taps explain their share of any samples, and more of a short period's.
        if left >= 1 - 3 * len(_LAGS) / min(each.sent.period, count):
            continue
        if best is not None:
            is_wider = len(each.sent.mapping.constellation.points) > len(
                best.sent.mapping.constellation.points
            )
            if left >= (0.8 if is_wider else 0.98) * best.left and 1 - left < 1.15 * (
                1 - best.left
            ):
                continue
        best = each._replace(carrier=carrier, left=left)
    return best


def share_left(probe: Probe, symbols: np.ndarray, phase: int = 0) -> float:
    """The share of a probe's power that is unexplained by symbols that are strongest at a phase."""
    samples = as_one_signal(probe, symbols, phase)
    return float(misfit(samples, symbols).mean() / np.mean(abs(samples) ** 2))


def _turned(probe: Probe, carrier: float) -> Probe:
    return probe * np.exp(2j * np.pi * carrier * np.arange(probe.shape[-1])) if carrier else probe


def _carrier_of(samples: Inexact[np.ndarray, "signals symbols"], symbols: np.ndarray) -> float:
    if not np.iscomplexobj(samples):
        return 0.0
    size = scipy.fft.next_fast_len(32 * len(symbols))
    spectra = scipy.fft.fft((samples * symbols.conj()).astype(np.complex64), size)
    return float(np.fft.fftfreq(size)[(abs(spectra) ** 2).sum(0).argmax()])


def smoothed(values: np.ndarray, length: int) -> np.ndarray:
    """The moving average of a vector, under a Hann window of an odd length."""
    window = np.hanning(length + 2)[1:-1]
    return np.convolve(values, window / window.sum())[length // 2 :][: len(values)]


def _wanted_part(probe: Probe, symbols: np.ndarray, phase: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the signals that bring out these symbols, and what undoes their phase."""
    products = np.array([smoothed(x * symbols.conj(), _COHERENT) for x in probe[phase]])
    weights = np.linalg.eigh(products @ products.conj().T)[1][:, -1].conj()
    is_complex = np.iscomplexobj(probe)
    return weights, np.exp(-1j * np.angle(weights @ products)) if is_complex else np.ones(1)


def as_one_signal(
    probe: Probe, symbols: np.ndarray, phase: int
) -> Inexact[np.ndarray, "phases symbols"]:
    """The sum of the signals in which these symbols are strongest, with a steady phase."""
    weights, turns = _wanted_part(probe, symbols, phase)
    return weights @ probe * turns


def without(probe: Probe, symbols: np.ndarray) -> Probe:
    """What is left of a probe when these symbols, which are strongest at phase 0, are taken off."""
    rows = (probe * _wanted_part(probe, symbols, 0)[1]).reshape(-1, len(symbols)).T
    matrix = delayed(symbols, _LAGS)
    return (rows - matrix @ np.linalg.lstsq(matrix, rows)[0]).T.reshape(probe.shape)


def misfit(samples: Inexact[np.ndarray, "phases symbols"], symbols: np.ndarray) -> np.ndarray:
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
