"""Telling a burst's mode, and where in it a detection lies: from its preamble, or its pilots."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Complex, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxeq.signals.recordings.synchronization.correlator import Detection
from jaxeq.signals.recordings.synchronization.synchronizer import (
    REACH,
    Synchronizer,
    with_unit_power,
)
from jaxeq.signals.recordings.waveforms.waveform import WORD, Waveform, WaveformFamily

_Key = TypeVar("_Key")
_LAGS = 32  # half-symbols on each side, in which other paths are looked for
_CLOSE = 6.0  # evidence within which a choice is a rival of the best, for the decoder to settle
_MOST_RIVALS = 4
_AROUND = 128  # symbols on each side of a block's end marks, whose pilots give the channel
MARKED = 16.0  # the evidence above which a block's end has been seen
_JOINED_BLOCK = 8  # the number given to the block that is joined, with room to go back from it


class ModeHypothesis(NamedTuple):
    mode: Waveform
    first: int
    """The symbol of the burst at which the detection lies."""


def modes_by_preamble(
    detection: Detection, family: WaveformFamily
) -> tuple[str, int, list[ModeHypothesis]]:
    """The likeliest mode's name and the symbols left of its preamble; and the modes worth trying.

    The list is empty if that mode is not decoded.
    """
    modes = {mode.name: mode for mode in family.modes}
    preambles = {name: mode.preamble for name, mode in modes.items()} | dict(family.undecoded)
    period = family.air.sync_period
    starts = {name: range(0, len(p), period or len(p)) for name, p in preambles.items()}
    # So many symbols after a sync cannot be the next burst's: a last segment, and a block.
    horizon = max(map(len, preambles.values()))
    horizon = period + min(mode.block.symbols for mode in family.modes) if period else horizon
    words = _words_after(detection, horizon)
    scores = {
        name: max(_preamble_evidence(words, preamble[start:]) for start in starts[name])
        for name, preamble in preambles.items()
    }
    names = _best_and_rivals(scores)
    if period:  # the countdown tells the place
        words = _words_after(detection, len(preambles[names[0]]))
    firsts = {
        name: max(starts[name], key=lambda s: _preamble_evidence(words, preambles[name][s:]))
        for name in names
    }
    rivals = [ModeHypothesis(modes[name], firsts[name]) for name in names if name in modes]
    left = len(preambles[names[0]]) - firsts[names[0]]
    return names[0], left, rivals if names[0] in modes else []


def _best_and_rivals(scores: dict[_Key, float]) -> list[_Key]:
    ranked = sorted(scores, key=lambda key: -scores[key])
    return [key for key in ranked[:_MOST_RIVALS] if scores[key] >= scores[ranked[0]] - _CLOSE]


def _words_after(
    detection: Detection, symbols: int
) -> Complex[np.ndarray, "antennas words word lags"]:
    count = math.ceil(symbols / WORD) * WORD
    halves = np.arange(-_LAGS, 2 * count + _LAGS)
    times = detection.time + halves / 2 / detection.signal.band.air.symbol_rate
    samples = with_unit_power(detection.signal.at(times, detection.offset_hz)).T
    windows = sliding_window_view(samples, 2 * _LAGS + 1, axis=1)[:, ::2][:, :count]
    windows = windows.reshape(len(samples), -1, WORD, 2 * _LAGS + 1)
    # Each word counts alike, whatever the fading. Digital silence stays silent.
    norms = np.linalg.norm(windows, axis=2, keepdims=True)
    return (windows / (norms + 1e-6 * norms.max() + 1e-300)).astype(np.complex64)


def _preamble_evidence(words: np.ndarray, expected: Complex[np.ndarray, " symbols"]) -> float:
    expected = expected[: words.shape[1] * WORD]
    expected = np.pad(expected, (0, -len(expected) % WORD)).reshape(-1, 1, WORD)
    expected = expected / np.sqrt(np.mean(abs(expected[expected != 0]) ** 2))
    matches = abs(expected.conj().astype(np.complex64) @ words[:, : len(expected)])[:, :, 0] ** 2
    # Noise alone scores 1 a word, so words that are not there count against a choice.
    excess = matches - 1.5 * np.mean(abs(expected) ** 2, 2)
    return float(np.sort(excess.sum(1))[:, -4:].sum())


def modes_by_pilots(detection: Detection, family: WaveformFamily) -> list[ModeHypothesis]:
    """The modes and places worth trying, for a detection of pilots; none without a block's end."""
    modes = [mode for mode in family.modes if mode.pilot_period]
    step = math.gcd(*(mode.pilot_period or 0 for mode in modes))
    choices = [
        ModeHypothesis(mode, mode.block_start(_JOINED_BLOCK) + place)
        for mode in modes
        for place in range(0, mode.block.symbols, step)
    ]
    ends = [(mode, mode.block_start(0) - first) for mode, first in choices]
    sync = Synchronizer(detection, modes[0], 0)
    for size in sorted({mode.block.symbols for mode in modes}):  # a short block need not wait
        evidence = end_evidence(sync, 0, size, ends)
        if evidence.max() > MARKED:
            return _best_and_rivals(dict(zip(choices, evidence)))
    return []


def end_evidence(
    sync: Synchronizer, first: int, count: int, choices: Sequence[tuple[Waveform, int]]
) -> Float[np.ndarray, " choices"]:
    """How strongly the pilots say that a mode's blocks end at a symbol, and whole blocks from it.

    It is about the log-likelihood ratio against plain pilots, summed over the ends that lie in
    `count` symbols from `first`.
    """
    before = 4 * _AROUND
    samples = sync.samples(first - before - REACH, 2 * (before + count + _AROUND + 2 * REACH), 0.5)
    windows = sliding_window_view(with_unit_power(samples), 4 * REACH + 1, axis=0)[::2]
    evidence, marks = np.zeros(len(choices)), {mode: _end_marks(mode) for mode, _ in choices}
    for i, (mode, end) in enumerate(choices):
        size, (places, known, is_mark) = mode.block.symbols, marks[mode]
        for at in range(before + (end - first) % size, before + count, size):
            evidence[i] += _mark_evidence(windows[at + places], known, is_mark)
    return evidence


def _end_marks(mode: Waveform) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places of the pilots around a block's end, their symbols, and which are unusual."""
    assert mode.pilot_period
    known = np.asarray(mode.block.layout.known)
    is_mark = ~np.isclose(known, np.resize(known[: mode.pilot_period], len(known)))
    places = np.arange(max(is_mark.argmax() - len(known), -3 * _AROUND) - _AROUND, _AROUND)
    places = places[known[places] != 0]
    return places, known[places], is_mark[places]


def _mark_evidence(
    windows: Complex[np.ndarray, "pilots antennas lags"], known: np.ndarray, is_mark: np.ndarray
) -> float:
    plain = known.conj() * ~is_mark / np.count_nonzero(~is_mark)
    channel, marks = np.tensordot(np.stack([plain, known.conj() * is_mark]), windows, 1)
    power = abs(channel) ** 2
    is_path = power > 6 * np.median(power, 1, keepdims=True)
    noise = np.mean(abs(windows) ** 2, (0, 2))[:, None] + 1e-300
    # The lags are half a symbol apart, and so count each path twice.
    return float(2 * ((channel.conj() * marks).real / noise)[is_path].sum())
