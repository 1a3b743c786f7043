"""Counting each receiver's errors. The LLRs wait on disk, so a capture may have any length."""

import collections
import contextlib
import os
import tempfile
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int, Num

from jaxeq.signals.captures.receivers import Chunk

_BINS, _SHORTEST_BIN = 200, 64  # runs of symbols that are taken as independent
_SHOWN = 2**14  # symbols, which the figure gets
_PIECE = 2**18
# The LLRs are counted into bins, evenly spaced in asinh, and then tried at each of these scales.
_EDGE, _STEPS = 12.0, 4801
_SCALES = np.geomspace(0.01, 4, 200)


class ReceiverScore(NamedTuple):
    errors: Num[np.ndarray, " bins"]
    """The bit errors, counted or predicted, in each of some equal parts of the capture."""
    bits: Int[np.ndarray, " bins"]
    information_rate: float
    """The rate that the LLRs support, in bits per symbol."""

    def row(self) -> dict[str, float]:
        errors, bits = int(self.errors.sum()), int(self.bits.sum())
        low, high = burst_interval(self.errors, self.bits)
        counts = {"bits": bits, "bit_errors": errors, "ber": errors / bits}
        return counts | {
            "ber_low": low,
            "ber_high": high,
            "information_rate": self.information_rate,
        }


class ErrorCounter:
    """Stores the sent bits and the receivers' LLRs, for symbols of `width` bits."""

    def __init__(self, width: int, folder: Path | None, stack: contextlib.ExitStack) -> None:
        self._width, self._folder, self._stack = width, folder, stack
        self._files: dict[str, IO[bytes]] = {}
        self.symbols, self.lost_bits = 0, 0
        self.lost_errors: collections.Counter[str] = collections.Counter()
        self.by_signal: dict[str, np.ndarray] = {}
        """The number of "bits" of each signal, and each receiver's errors in them."""
        self.shown: Chunk | None = None
        """The first symbols, for the figure."""

    def add(
        self,
        chunk: Chunk,
        bits: Int[np.ndarray, "symbols counted width"],
        is_data: Bool[np.ndarray, "symbols counted"],
    ) -> None:
        counts = {"bits": self._width * is_data.sum(0)}
        for name, llr in chunk.llr.items():
            if np.isnan(llr).any():
                raise FloatingPointError(
                    f"{name} gave NaN near symbol {self.symbols}: try again with JAX_ENABLE_X64=1"
                )
            self._file(name).write(llr[is_data].astype(np.float32).tobytes())
            counts[name] = (((llr < 0) != bits).sum(2) * is_data).sum(0)
        self._file("bits").write(bits[is_data].astype(np.int8).tobytes())
        self.by_signal = {name: x + self.by_signal.get(name, 0) for name, x in counts.items()}
        if (
            self.symbols < _SHOWN
            and (shown := chunk.only(np.flatnonzero(is_data.all(1)))).track.length
        ):
            self.shown = self.shown.then(shown) if self.shown else shown
        self.symbols += int(is_data.sum())

    def add_lost(self, chunk: Chunk, bits: np.ndarray, is_data: np.ndarray) -> None:
        """Count, apart from the rest, the errors that were made without a lock."""
        self.lost_bits += bits[is_data].size
        for name, llr in chunk.llr.items():
            self.lost_errors[name] += int(((llr < 0) != bits)[is_data].sum())

    def array(self, name: str) -> np.ndarray:
        """A receiver's LLRs, or the sent "bits", mapped from a file that ends with the array."""
        self._files[name].flush()
        return np.memmap(
            self._files[name], self._dtype(name), "r", shape=self.symbols * self._width
        )

    def piece(self, name: str, start: int, stop: int) -> np.ndarray:
        dtype = self._dtype(name)
        self._files[name].seek(start * dtype.itemsize)
        return np.frombuffer(self._files[name].read((stop - start) * dtype.itemsize), dtype)

    def pieces(self) -> list[tuple[int, int]]:
        total = self.symbols * self._width
        return [(start, min(start + _PIECE, total)) for start in range(0, total, _PIECE)]

    def save(self, name: str, path: Path) -> None:
        """Write a receiver's LLRs, or the "bits", as a .npy file, a piece at a time."""
        shape, kind = (self.symbols * self._width,), self._dtype(name).str
        with path.open("wb") as file:
            header = {"descr": kind, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for start, stop in self.pieces():
                file.write(self.piece(name, start, stop).tobytes())
            file.flush()
            os.fsync(file.fileno())

    def score(self, name: str, is_predicted: bool = False) -> ReceiverScore:
        """The errors that were counted; or those that the LLRs predict, leaving out any of 0."""
        total, count = self.symbols * self._width, np.clip(self.symbols // _SHORTEST_BIN, 1, _BINS)
        errors, bits, histogram = np.zeros(count), np.zeros(count, int), np.zeros(_STEPS)
        for start, stop in self.pieces():
            llr, sent = self.piece(name, start, stop), self.piece("bits", start, stop)
            bins = np.arange(start, stop) * count // total
            if is_predicted:
                bins, llr, sent = (each[llr != 0] for each in (bins, llr, sent))
            wrong = scipy.special.expit(-abs(llr)) if is_predicted else (llr < 0) != sent
            errors += np.bincount(bins, wrong, count)
            bits += np.bincount(bins, minlength=count)
            place = np.arcsinh(llr * (1 - 2 * sent)).clip(-_EDGE, _EDGE) / _EDGE
            histogram += np.bincount(
                np.rint((place + 1) * (_STEPS // 2)).astype(int), minlength=_STEPS
            )
        return ReceiverScore(errors, bits, self._width * _information(histogram / total))

    def _file(self, name: str) -> IO[bytes]:
        if name not in self._files:
            self._files[name] = self._stack.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
        return self._files[name]

    @staticmethod
    def _dtype(name: str) -> np.dtype:
        return np.dtype(np.int8 if name == "bits" else np.float32)


def _information(shares: Float[np.ndarray, " steps"]) -> float:
    """A bit's generalized mutual information, from the histogram of its LLR times its sign."""
    right = np.sinh(np.linspace(-_EDGE, _EDGE, _STEPS))
    losses = np.logaddexp(0, -_SCALES[:, None] * right) @ shares / np.log(2)
    return max(1 - float(losses.min()), 0.0)


def burst_interval(errors: np.ndarray, bits: np.ndarray) -> tuple[float, float]:
    """A 95% interval for the BER, from the errors in runs of bits that are independent.

    Errors come in bursts, so the count is taken for a Poisson number of them, whose size follows
    from its variance. The upper end adds one burst, of at least two bits, for those not yet seen
    (Fay and Feuer's gamma interval).
    """
    total, count = errors.sum(), bits.sum()
    spread = np.sum((errors - bits * total / count) ** 2) * len(bits) / max(len(bits) - 1, 1)
    variance = max(spread, total * (1 - total / count))
    burst = max(variance / max(total, 1), 2)

    def quantile(mean: float, variance: float, level: float) -> float:
        return float(scipy.special.gammaincinv(mean**2 / variance, level) * variance / mean / count)

    low = quantile(total, variance, 0.025) if total else 0.0
    return low, min(quantile(total + burst, variance + burst**2, 0.975), 1.0)
