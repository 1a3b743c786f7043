"""The decoded bits of a burst, and the payload that they hold."""

from typing import NamedTuple

import numpy as np

from jaxeq.link.codes.convolutional import RunningCode
from jaxeq.signals.recordings.decoding.blocks import DecodedBlock, error_probabilities
from jaxeq.signals.recordings.transmission import Block
from jaxeq.signals.recordings.waveforms.checksums import Checksum
from jaxeq.signals.recordings.waveforms.framing import Bits
from jaxeq.signals.recordings.waveforms.start_stop import StartStop, likely_framing
from jaxeq.signals.recordings.waveforms.waveform import MARGIN, Waveform

_CONVERGED = 0.99  # the confidence of a block that counts as good
_TAIL_BYTES = 3  # of a block beyond its last checksum's payload: the checksum, and the code's tail


class DecodedPayload(NamedTuple):
    payload: bytes
    blocks: list[Block]
    checksums: list[Checksum]
    framing_faults: int = 0
    """The number of wrong start, stop or parity bits in the blocks that converged."""
    likely_framing: StartStop | None = None


class Bitstream:
    """A burst's decoded bits so far. A running code's block is decoded again with its neighbour."""

    def __init__(self, waveform: Waveform, is_joined: bool) -> None:
        self._code, self._framing = waveform.block.code, waveform.framing
        self._is_joined = is_joined
        self._packed: list[np.ndarray] = []
        self.blocks: list[Block] = []
        self._recent: list[DecodedBlock | None] = []
        self._llrs: list[np.ndarray] = []

    def add(self, block: DecodedBlock | None) -> None:
        """Append a decoded block, or None for one that was lost."""
        self._recent = [*self._recent[-2:], block]
        self._llrs = [*self._llrs[-3:], block.llr if block else np.zeros(self._code.k)]
        self._packed.append(np.zeros(0, np.uint8))
        first_byte = len(self.blocks) * self._code.k // 8
        self.blocks.append(
            Block(first_byte, 0.0, False, len(block.expected_errors) if block else 0)
        )
        is_running = isinstance(self._code, RunningCode)
        for back in (-2, -1) if is_running and len(self.blocks) > 1 else (-1,):
            self._llrs[back] = self._with_neighbours(back) if is_running else self._llrs[back]
            self._packed[back] = np.packbits(self._llrs[back] < 0)
            self._rate(back, self._code.k)

    def _with_neighbours(self, back: int) -> np.ndarray:
        assert isinstance(self._code, RunningCode)
        bits, nothing = min(MARGIN, self._code.k), np.zeros(self._code.n, np.float32)
        margin = bits * len(self._code.generators)
        coded = [
            nothing if self._is_joined else nothing + 100,  # as if zeros had been sent before
            *(nothing if block is None else block.coded_llr for block in self._recent),
            nothing,
        ]
        before, own, after = coded[back - 2 :][:3]
        joined = np.nan_to_num(np.concatenate([before[-margin:], own, after[:margin]]))
        return np.asarray(self._code.with_margins(bits).decode(joined).llr)[bits:-bits]

    def _rate(self, back: int, bits: int) -> None:
        confidence = float(np.prod(1 - error_probabilities(self._llrs[back][:bits])))
        source = self._recent[back] if -back <= len(self._recent) else None
        is_good = confidence >= _CONVERGED and not (source and source.failed_checks)
        self.blocks[back] = self.blocks[back]._replace(confidence=confidence, converged=is_good)

    def recent_bits(self) -> Bits:
        """The bits of the last few blocks."""
        return (np.concatenate([np.zeros(0), *self._llrs]) < 0).astype(np.uint8)

    def contents(self, end: int | None, characters: StartStop | None) -> DecodedPayload:
        """The payload and the verdict on each block.

        `end` is the end mark's place in the recent bits.
        """
        bits, framing, k = self._until(end), self._framing, self._code.k
        blocks = self.blocks
        if end is not None:
            blocks = blocks[: -(-(len(bits) + 8 * len(framing.end_mark)) // k)]
        if framing.checks:
            payload, checksums = framing.checks.opened(framing.bytes_of(bits))
            return DecodedPayload(payload, _judged(blocks, checksums, len(bits) // 8), checksums)
        runs = _converged_runs(bits, blocks, k)
        if characters:
            values, starts, _ = characters.read(bits)
            firsts = np.searchsorted(
                starts + characters.length, k * np.arange(len(blocks)), "right"
            )
            blocks = [b._replace(first_byte=int(first)) for b, first in zip(blocks, firsts)]
            faults = sum(characters.read(run).faults for run in runs)
            likely = likely_framing(max(runs, key=len)) if faults else None
            return DecodedPayload(values.tobytes(), blocks, [], faults, likely)
        if self._is_joined and end is not None and k % 8:  # whole bytes come before the mark
            bits = bits[len(bits) % 8 :]
        likely = likely_framing(max(runs, key=len)) if runs else None
        return DecodedPayload(framing.bytes_of(bits), blocks, [], 0, likely)

    def _until(self, end: int | None) -> Bits:
        k = self._code.k
        bits = np.concatenate([np.unpackbits(block, count=k) for block in self._packed])
        if end is None:
            return bits
        last, used = divmod(end + 8 * len(self._framing.end_mark) - 1, k)
        self._rate(min(last - len(self._llrs), -1), used + 1)  # the fill after the mark is no data
        return bits[: len(bits) - k * len(self._llrs) + end]


def _converged_runs(bits: Bits, blocks: list[Block], k: int) -> list[Bits]:
    """The bits of each run of blocks that converged."""
    edges = np.flatnonzero(np.diff([0, *(block.converged for block in blocks), 0]))
    return [bits[first * k : stop * k] for first, stop in edges.reshape(-1, 2)]


def _judged(blocks: list[Block], checksums: list[Checksum], size: int) -> list[Block]:
    """The blocks, with the checksums overruling the decoder's confidence: for all, if one fails."""
    has_passed = all(checksum.passed for checksum in checksums)
    covered = checksums[-1].first_byte + checksums[-1].bytes + _TAIL_BYTES
    stops = [*(block.first_byte for block in blocks[1:]), size]
    return [
        block._replace(converged=has_passed and (block.converged or stop <= covered))
        for block, stop in zip(blocks, stops)
    ]
