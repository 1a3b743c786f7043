"""Counting each receiver's errors. The LLRs wait on disk, so a capture may have any length."""

import contextlib
import os
import tempfile
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxeq.signals.captures.block_equalizer import CHUNK

_BINS, _SHORTEST_BIN = 200, 64  # runs of symbols that are taken as independent
_BACK = 256  # symbols before a loss, in which tracking was already misled
_LAST_SYMBOLS_EXCUSED = 24  # symbols at the very end that may be wrong without being cut off
_PIECE = 2**18
# The LLRs are counted into bins, evenly spaced in asinh, and then tried at each of these scales.
_EDGE, _STEPS = 12.0, 4801
_SCALES = np.geomspace(0.01, 4, 200)


class ReceiverScore(NamedTuple):
    errors: Int[np.ndarray, " bins"]
    """The bit errors in each of some equal parts of the capture."""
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
    """Stores the sent bits and the receivers' LLRs, and counts up to where they stop agreeing.

    That place is the peak of a running sum, to which a symbol adds the share of its bits that are
    right, less the mean of that share in training and of one half. A burst of errors dents the sum,
    and a lost clock or a signal's end turns it for good.
    """

    def __init__(
        self, width: int, training_ber: float, folder: Path | None, stack: contextlib.ExitStack
    ) -> None:
        self._width, self._folder, self._stack = width, folder, stack
        self._margin = (0.5 - training_ber) / 2
        self._files: dict[str, IO[bytes]] = {}
        self.seen, self._sum, self._peak, self._peak_at = 0, 0.0, 0.0, 0

    def add(self, bits: Int[np.ndarray, " bits"], llr: dict[str, np.ndarray]) -> None:
        for name, values in llr.items():
            if np.isnan(values).any():
                raise FloatingPointError(
                    f"{name} gave NaN near symbol {self.seen}: try again with JAX_ENABLE_X64=1"
                )
            self._file(name).write(values.astype(np.float32).tobytes())
        self._file("bits").write(bits.astype(np.int8).tobytes())
        is_right = ((llr["shortened"] < 0) == bits).reshape(-1, self._width)
        sums = self._sum + np.cumsum(is_right.mean(1) - 0.5 - self._margin)
        if sums.max() > self._peak:
            self._peak, self._peak_at = sums.max(), self.seen + int(sums.argmax()) + 1
        self._sum, self.seen = sums[-1], self.seen + len(sums)

    @property
    def is_lost(self) -> bool:
        return self._peak - self._sum > self._margin * 2 * CHUNK

    @property
    def symbols(self) -> int:
        """The number of symbols on which errors are counted."""
        is_whole = self._peak - self._sum <= self._margin * _LAST_SYMBOLS_EXCUSED
        return self.seen if is_whole else max(self._peak_at - _BACK, 0)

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
        """Write a receiver's LLRs as a .npy file, a piece at a time."""
        shape, kind = (self.symbols * self._width,), self._dtype(name).str
        with path.open("wb") as file:
            header = {"descr": kind, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for start, stop in self.pieces():
                file.write(self.piece(name, start, stop).tobytes())
            file.flush()
            os.fsync(file.fileno())

    def score(self, name: str) -> ReceiverScore:
        total, count = self.symbols * self._width, np.clip(self.symbols // _SHORTEST_BIN, 1, _BINS)
        errors, bits, histogram = np.zeros(count, int), np.zeros(count, int), np.zeros(_STEPS)
        for start, stop in self.pieces():
            llr, sent = self.piece(name, start, stop), self.piece("bits", start, stop)
            bins = np.arange(start, stop) * count // total
            errors += np.bincount(bins[(llr < 0) != sent], minlength=count)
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
