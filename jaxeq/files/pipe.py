"""Samples that arrive on a pipe, such as one from an SDR. Only the recent ones are kept."""

import contextlib
import os
import sys
import threading
import time
import wave
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, one_of, scalar
from jaxeq.files.raw_formats import RAW_FORMATS, SUFFIXES, RawFormat, centred
from jaxeq.files.recording import Recording
from jaxeq.files.tape import Tape

STDIN = "-"
_CHUNK = 2**16  # bytes read at once
# What may queue up while the decoder compiles, before the source has to wait.
_QUEUE_SECONDS, _QUEUE_BYTES = 120, 2**26
_LAST_SECONDS = 10  # of the queue, that are still decoded after Ctrl-C
_STALL_SECONDS = 1.0  # without a sample, after which the decoder makes do with what it has
_POLL_SECONDS = 0.02
_WAV_TYPES = {1: "u1", 2: "<i2", 4: "<i4"}


def is_pipe(path: Path) -> bool:
    return str(path) == STDIN or path.is_fifo()


@contextlib.contextmanager
def open_pipe(
    path: Path, rate: float | None, raw_format: str | None, history_s: float
) -> Iterator["Pipe"]:
    """Raw samples or a WAV stream. A read may go `history_s` back from the furthest one."""
    if str(path) == STDIN and os.isatty(0):
        raise InputError("nothing is piped in: use it as in `SOURCE | jaxeq decode - …`")
    source = _Source(os.dup(0) if str(path) == STDIN else os.open(path, os.O_RDONLY))
    kind, channels, rate = _described(source, rate, raw_format, SUFFIXES.get(path.suffix))
    rate = scalar("the sample rate", rate, 1e-3, 1e12)
    with contextlib.closing(Pipe(source, kind, channels, rate, history_s)) as pipe:
        yield pipe


class _Source:
    """An unbuffered file, whose first bytes can be looked at."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._peeked = descriptor, b""
        # Not before its thread has let go of it, which may still be waiting in a read.
        weakref.finalize(self, os.close, descriptor)

    def peek(self, count: int) -> bytes:
        self._peeked = self.read(count)
        return self._peeked

    def read(self, count: int) -> bytes:
        data = b""
        while len(data) < count and (more := self.read_some(count - len(data))):
            data += more
        return data

    def read_some(self, most: int) -> bytes:
        data, self._peeked = self._peeked[:most], self._peeked[most:]
        return data or os.read(self._descriptor, most)


def _described(
    source: _Source, rate: float | None, raw_format: str | None, by_suffix: str | None
) -> tuple[RawFormat, int, float]:
    """The kind of samples, their channels and their rate."""
    if not (start := source.peek(4)):
        raise InputError("it ended before its first sample: check the command that feeds it")
    if start not in (b"RIFF", b"fLaC", b"OggS"):
        name = raw_format or by_suffix
        if rate is None or name is None:
            raise InputError(
                "raw samples on a pipe need their rate and format, as in --rate 12000 --format cs16"
            )
        return RAW_FORMATS[one_of("format", name, RAW_FORMATS)], 1, rate
    try:
        with wave.open(cast(IO[bytes], source)) as header:
            channels, width, stated = header.getparams()[:3]
        kind = RawFormat(_WAV_TYPES[width], False)
    except (wave.Error, EOFError, KeyError):
        raise InputError(
            "a pipe takes raw samples, or plain WAV with integers of 8, 16 or 32 bits: convert it, "
            "as with `sox FILE -t s16 -`"
        ) from None
    if raw_format is not None or rate not in (None, stated):
        raise InputError(f"it is WAV at {stated} Hz: leave the rate and the format out")
    return kind, channels, stated


class Pipe(Tape):
    """A thread moves the samples into a ring, so that the source need not wait for the decoder."""

    is_live = True

    def __init__(
        self, source: _Source, kind: RawFormat, channels: int, rate: float, history_s: float
    ) -> None:
        doubt = f"check --format ({', '.join(RAW_FORMATS)})"
        super().__init__(
            Recording(rate, sys.maxsize, channels, kind.is_complex, self._piece, doubt=doubt)
        )
        self._kind = kind
        self._size = np.dtype(kind.dtype).itemsize * channels * (1 + kind.is_complex)
        self._history = int(history_s * rate) + 1
        if (kept := self._history * self._size) > limits.PIPE_BYTES:
            raise InputError(
                f"at a rate of {rate:g}, the last {history_s:.0f} s would take {kept >> 20} MiB, "
                f"over the limit of {limits.PIPE_BYTES >> 20}: lower the rate at the source"
            )
        queue = min(int(_QUEUE_SECONDS * rate) * self._size, _QUEUE_BYTES)
        self._ring = np.empty(kept + queue + 2 * _CHUNK, np.uint8)
        self._arrived, self._last_arrival = 0, time.monotonic()
        self._is_drained = self._is_closed = False
        threading.Thread(target=self._fill, args=[source], daemon=True).start()

    @property
    def length(self) -> int:
        return min(self._arrived // self._size, self._limit)

    @property
    def has_ended(self) -> bool:
        return self._is_drained or self.length == self._limit

    def end_soon(self) -> None:
        self._limit = min(self.length, self._furthest + int(_LAST_SECONDS * self.recording.rate))

    def close(self) -> None:
        self._is_closed = True

    @property
    def _oldest(self) -> int:
        """The first sample that is kept."""
        return max(min(self._furthest, self.length) - self._history, 0)

    def _fill(self, source: _Source) -> None:
        with contextlib.suppress(OSError):  # a source that breaks has ended
            while not self._is_closed:
                if self._arrived + _CHUNK > self._oldest * self._size + len(self._ring):
                    time.sleep(_POLL_SECONDS)
                    self._last_arrival = time.monotonic()  # it is not the source that stalls
                    continue
                if not (data := source.read_some(_CHUNK)):
                    break
                places = self._arrived + np.arange(len(data))
                self._ring[places % len(self._ring)] = np.frombuffer(data, np.uint8)
                self._arrived, self._last_arrival = self._arrived + len(data), time.monotonic()
        self._is_drained = True

    def _wait_for(self, stop: int, is_needed: bool) -> None:
        super()._wait_for(stop, is_needed)
        while self.length < stop and not self.has_ended:
            if not is_needed and time.monotonic() - self._last_arrival > _STALL_SECONDS:
                return
            time.sleep(_POLL_SECONDS)

    def _piece(self, start: int, stop: int) -> np.ndarray:
        forgotten = min(max(self._oldest - start, 0), stop - start)
        first, count = (start + forgotten) * self._size, (stop - start - forgotten) * self._size
        head = self._ring[first % len(self._ring) :][:count]
        values = np.concatenate([head, self._ring[: count - len(head)]]).view(self._kind.dtype)
        samples = centred(values).view(complex) if self._kind.is_complex else centred(values)
        return np.pad(samples, (forgotten * self.recording.channels, 0))
