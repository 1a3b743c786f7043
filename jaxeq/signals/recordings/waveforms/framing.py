"""How a payload's bytes fill blocks of bits, and how its end is found again."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import UInt8

from jaxeq.checks import InputError
from jaxeq.signals.recordings.waveforms.checksums import ChecksumLayout
from jaxeq.signals.recordings.waveforms.start_stop import StartStop

Bits = UInt8[np.ndarray, " _"]
_UNPROTECTED = 16  # a block's last bits, which a running code has not protected yet
_MARK_ERRORS = 0.1  # the share of wrong bits in a mark and its zeros, once the signal is gone


class Framing(NamedTuple):
    """How a burst ends: with a mark and zeros, or else after a fixed number of blocks."""

    end_mark: bytes = b""
    blocks: int = 1
    bit_order: Literal["big", "little"] = "big"
    """The order of the bits in the payload's bytes. A mark is always sent highest bit first."""
    flush: int = 0
    """The least number of zeros that are sent after a mark."""
    checks: ChecksumLayout | None = None

    @property
    def is_one_block(self) -> bool:
        return not self.end_mark and self.blocks == 1

    def bursts(
        self, payload: bytes, block_bits: int, characters: StartStop | None = None
    ) -> list[UInt8[np.ndarray, "_ bits"]]:
        """The blocks of each burst that it takes to send `payload`."""
        if self.end_mark:
            return [self._marked(self._bits(payload, characters), block_bits)]
        size = self.blocks * block_bits
        room = size // characters.length if characters else size // 8
        room = self.checks.room(room) if self.checks else room
        if not room:
            raise InputError(f"a burst of {size} bits cannot hold a character of {characters}")
        bursts = []
        for first in range(0, max(len(payload), 1), room):
            part = payload[first : first + room]
            bits = self._bits(part if characters else part.ljust(room, b"\0"), characters)
            # A serial line idles on ones.
            filled = np.pad(bits, (0, size - len(bits)), constant_values=bool(characters))
            bursts.append(filled.reshape(self.blocks, block_bits))
        return bursts

    def _bits(self, payload: bytes, characters: StartStop | None) -> Bits:
        if characters:
            return characters.bits_of(payload)
        sent = self.checks.sealed(payload) if self.checks else payload
        return np.unpackbits(np.frombuffer(sent, np.uint8), bitorder=self.bit_order)

    def _marked(self, bits: Bits, block_bits: int) -> UInt8[np.ndarray, "_ bits"]:
        marked = np.concatenate([bits, self._mark(), np.zeros(self.flush, np.uint8)])
        marked = np.pad(marked, (0, -len(marked) % block_bits))
        for stop in range(block_bits, len(bits) + 1, block_bits):
            if self.certain_end(marked[max(0, stop - 2 * block_bits) : stop]) is not None:
                raise InputError(
                    f"the payload holds the end mark {self.end_mark.hex()} and then zeros, before "
                    f"byte {stop // 8}, where a receiver would stop: compress it first"
                )
        return marked.reshape(-1, block_bits)

    def bytes_of(self, bits: Bits) -> bytes:
        return np.packbits(bits[: len(bits) // 8 * 8], bitorder=self.bit_order).tobytes()

    def flushed_after(self, bits: Bits) -> int:
        """How many of a burst's bits must be sent: those up to its mark, and the flush."""
        start = self.certain_end(bits)
        assert start is not None
        return start + len(self._mark()) + self.flush

    def certain_end(self, bits: Bits) -> int | None:
        """Where the mark starts, if only zeros follow it, and at least as many as it has bits."""
        mark, ones = self._mark(), np.flatnonzero(bits[:-_UNPROTECTED])
        if not self.end_mark or not len(ones):
            return None
        start = int(ones[-1] - np.flatnonzero(mark)[-1])
        is_there = start >= 0 and np.array_equal(bits[start : start + len(mark)], mark)
        return start if is_there and len(bits) - _UNPROTECTED - start >= 2 * len(mark) else None

    def likely_end(self, bits: Bits) -> int | None:
        """Where the mark most likely starts, allowing for errors and for other fill."""
        mark = self._mark()
        pattern = np.pad(mark, (0, 2 * len(mark)))
        if not self.end_mark or len(bits) < len(mark):
            return None
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(bits, (0, 2 * len(mark))), len(pattern)
        )
        wrong = windows != pattern
        share = np.maximum(wrong[:, : len(mark)].mean(1), wrong.mean(1))
        best = len(share) - 1 - int(np.argmin(share[::-1]))
        return best if share[best] <= _MARK_ERRORS else None

    def _mark(self) -> Bits:
        return np.unpackbits(np.frombuffer(self.end_mark, np.uint8))
