"""The serial-tone waveform of MIL-STD-188-110A, at 150 to 4800 bit/s.

A symbol is written as a number from 0 to 7: its phase, in eighths of a turn.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxeq.link.channels.pulse_shapes import root_raised_cosine
from jaxeq.link.codes.code import Code, Uncoded
from jaxeq.link.codes.convolutional import RunningCode
from jaxeq.link.constellation import Constellation
from jaxeq.link.interleavers import matrix_order
from jaxeq.link.layout import Layout
from jaxeq.link.link import Link
from jaxeq.signals.recordings.waveforms.framing import Framing
from jaxeq.signals.recordings.waveforms.names import MIL110A, MIL110A_MODES
from jaxeq.signals.recordings.waveforms.sequences import phasors
from jaxeq.signals.recordings.waveforms.waveform import AirInterface, Waveform, WaveformFamily


class _Rate(NamedTuple):
    words: tuple[int, int]
    """D1 and D2, which name the mode. The long interleaver lowers D1 by 2."""
    phases: tuple[int, ...]
    """The phase of each label, in eighths of a turn."""
    repeats: int
    """How often each pair of coded bits is sent; 0 for no code."""
    data: int
    probe: int
    """The number of probe symbols after each run of `data` symbols."""


_8PSK, _QPSK, _BPSK = (0, 1, 3, 2, 7, 6, 4, 5), (0, 2, 6, 4), (0, 4)
_RATES = {
    "4800": _Rate((7, 6), _8PSK, 0, 32, 16),
    "2400": _Rate((6, 4), _8PSK, 1, 32, 16),
    "1200": _Rate((6, 5), _QPSK, 1, 20, 20),
    "600": _Rate((6, 6), _BPSK, 1, 20, 20),
    "300": _Rate((6, 7), _BPSK, 2, 20, 20),
    "150": _Rate((7, 4), _BPSK, 4, 20, 20),
}
# 75 bit/s is orthogonal signalling, which needs no equalizer. Two pairs are left to applications.
_UNDECODED = {
    "75-short": (7, 5),
    "75-long": (5, 5),
    "2400-voice": (7, 7),
    "reserved-5-6": (5, 6),
    "reserved-5-7": (5, 7),
}
_SYNC_WORDS = (0, 1, 3, 0, 1, 3, 1, 2, 0)
_WORD_SCRAMBLER = np.array([int(digit) for digit in "74305150221157435026216200505266"])
_SEGMENT, _SCRAMBLER_PERIOD = 480, 160  # symbols
_SHORT, _LONG = 3, 24  # segments of the preamble, which lasts as long as a block


@functools.cache
def mil110a() -> WaveformFamily:
    air = AirInterface(
        symbol_rate=2400,
        carrier_hz=1800,
        pulse=functools.partial(root_raised_cosine, roll_off=0.25),
        bandwidth_hz=3000,
        noise_bandwidth_hz=3000,
        largest_offset_hz=450,
        sync=_spread(_SYNC_WORDS),
        sync_period=_SEGMENT,
    )
    undecoded = {
        f"{MIL110A}-{name}": _preamble(words, _LONG if name.endswith("long") else _SHORT)
        for name, words in _UNDECODED.items()
    }
    return WaveformFamily(MIL110A, tuple(_mode(name, air) for name in MIL110A_MODES), undecoded)


def _mode(name: str, air: AirInterface) -> Waveform:
    """The mode of this name. One without an interleaver has the short one's preamble and probes."""
    rate = _RATES[name.split("-")[1]]
    is_long, is_interleaved = name.endswith("long"), name.endswith(("short", "long"))
    words, segments = (rate.words[0] - 2 * is_long, rate.words[1]), _LONG if is_long else _SHORT
    constellation = Constellation(phasors(rate.phases).round(12))
    layout = _block_layout(rate, words, segments * _SEGMENT)
    bits = len(layout.data) * constellation.bits_per_symbol
    code: Code = Uncoded(bits)
    if rate.repeats:
        code = RunningCode(["133", "171"] * rate.repeats, bits // (2 * rate.repeats))
    order = matrix_order(bits, 40, 9, 17) if is_interleaved else np.arange(bits)
    return Waveform(
        name=name,
        air=air,
        preamble=_preamble(words, segments),
        block=Link(code, constellation, interleaver=order).with_layout(layout),
        framing=Framing(end_mark=bytes.fromhex("4b65a5b2"), bit_order="little", flush=144),
        pilot_period=math.lcm(rate.data + rate.probe, _SCRAMBLER_PERIOD),
        ends_early=not is_interleaved,
    )


def _walsh(word: int, length: int) -> np.ndarray:
    return 4 * (np.bitwise_count(word & np.arange(length) % 8) % 2)


def _spread(words: tuple[int, ...]) -> np.ndarray:
    """The 32 symbols of each word of a preamble."""
    return phasors(np.concatenate([_walsh(word, 32) + _WORD_SCRAMBLER for word in words]))


@functools.cache
def _preamble(words: tuple[int, int], segments: int) -> np.ndarray:
    """A preamble of segments, each of 15 words: the sync, the mode, a countdown, and a zero."""
    sent: list[int] = []
    for left in reversed(range(segments)):
        countdown = (4 + left // 4**place % 4 for place in (2, 1, 0))
        sent += [*_SYNC_WORDS, *words, *countdown, 0]
    return _spread(tuple(sent))


def _block_layout(rate: _Rate, words: tuple[int, int], size: int) -> Layout:
    period, probes = rate.data + rate.probe, np.zeros(size, int)
    for back, word in zip((2, 1), words):  # the last two probes repeat the mode
        start = size - back * period + rate.data
        probes[start : start + 16] = _walsh(word, 16)
    is_data = np.arange(size) % period < rate.data
    rotation = phasors(np.resize(_data_scrambler(), size))
    return Layout(
        rotation * phasors(probes) * ~is_data, rotation * is_data, np.flatnonzero(is_data)
    )


@functools.cache
def _data_scrambler() -> list[int]:
    register, states = 0xBAD, []
    for _ in range(8 * _SCRAMBLER_PERIOD):
        register = register << 1 ^ 0x1053 * (register >> 11)
        states.append(register)
    return [state % 8 for state in states[7::8]]
