"""Samples that arrive on a pipe, such as one from an SDR. Only the recent ones are kept."""

import contextlib
import functools
import io
import itertools
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, one_of
from jaxeq.files.samples.raw_formats import RAW_FORMATS, SUFFIXES, RawFormat, centred
from jaxeq.files.samples.recording import Recording
from jaxeq.files.samples.sample_stream import SampleStream
from jaxeq.files.samples.wav import WAV_START, WavParser, plain_header

STDIN = "-"
_CHUNK = 2**16  # bytes read at once
# What may queue up while the decoder compiles, before the source has to wait.
_QUEUE_SECONDS, _QUEUE_BYTES = 120, 2**26
_LAST_SECONDS = 10  # of the queue, that are still decoded after Ctrl-C
_STALL_SECONDS = 1.0  # without a sample, after which the decoder makes do with what it has
_POLL_SECONDS = 0.02
# The bytes of a sample, for the kinds of WAV whose samples can each be decoded alone.
_WAV_WIDTHS = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4}
_WAV_WIDTHS |= {"FLOAT": 4, "DOUBLE": 8}


def is_pipe(path: Path) -> bool:
    return str(path) == STDIN or path.is_fifo()


@contextlib.contextmanager
def open_pipe(
    path: Path, rate: float | None, raw_format: str | None, history_s: float
) -> Iterator["Pipe"]:
    """Open raw samples or WAV on a pipe. A read may go `history_s` back from the furthest one."""
    if str(path) == STDIN and os.isatty(0):
        raise InputError("nothing is piped in: use it as in `SOURCE | jaxeq decode - …`")
    source = _Source(os.dup(0) if str(path) == STDIN else os.open(path, os.O_RDONLY))
    stream = _stream_of(source, rate, raw_format, SUFFIXES.get(path.suffix))
    with contextlib.closing(Pipe(stream, history_s)) as pipe:
        yield pipe


class _Source:
    """An unbuffered file, whose first bytes can be looked at."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._peeked = descriptor, b""
        # Not before its thread has let go of it, which may still be waiting in a read.
        weakref.finalize(self, os.close, descriptor)

    def peek(self, count: int) -> bytes:
        while len(self._peeked) < count and (more := os.read(self._descriptor, _CHUNK)):
            self._peeked += more
        return self._peeked[:count]

    def skip(self, count: int) -> None:
        for _ in self.pieces(count):
            pass

    def pieces(self, count: int = sys.maxsize) -> Iterator[bytes]:
        """Yield so many bytes, or all up to the end, in pieces as they arrive."""
        while count and self.peek(1):
            data = self._peeked[: min(count, _CHUNK)]
            self._peeked, count = self._peeked[len(data) :], count - len(data)
            yield data


class _Stream(NamedTuple):
    """The bytes of a pipe's samples, and what they mean."""

    pieces: Iterator[bytes]
    decode: Callable[[bytes], np.ndarray]
    """A function from the bytes of whole samples to a flat array."""
    size: int
    """The bytes of one sample, in all its channels."""
    rate: float
    channels: int = 1
    is_complex: bool = False
    format_hint: str = ""


def _stream_of(
    source: _Source, rate: float | None, raw_format: str | None, by_suffix: str | None
) -> _Stream:
    if not (start := source.peek(12)):
        raise InputError("it ended before its first sample: check the command that feeds it")
    if WAV_START.match(start) or start.startswith((b"fLaC", b"OggS", b"RIFX")):
        stream = _wav_stream(source)
        if raw_format is not None or rate not in (None, stream.rate):
            raise InputError(f"it is WAV at {stream.rate} Hz: leave the rate and the format out")
        return stream
    if rate is None or (name := raw_format or by_suffix) is None:
        raise InputError(
            "raw samples on a pipe need their rate and format, as in --rate 12000 --format cs16"
        )
    kind = RAW_FORMATS[one_of("format", name, RAW_FORMATS)]
    size = np.dtype(kind.dtype).itemsize * (1 + kind.is_complex)
    decode, format_hint = (
        functools.partial(_raw_samples, kind),
        f"check --format ({', '.join(RAW_FORMATS)})",
    )
    return _Stream(source.pieces(), decode, size, rate, 1, kind.is_complex, format_hint)


def _raw_samples(kind: RawFormat, data: bytes) -> np.ndarray:
    samples = centred(np.frombuffer(data, kind.dtype))
    return samples.view(complex) if kind.is_complex else samples


def _wav_stream(source: _Source) -> _Stream:
    parser = WavParser(source)
    runs = parser.runs() if WAV_START.match(source.peek(12)) else iter(())
    first = next(runs, 0)  # which passes the description

    def as_file(data: bytes) -> io.BytesIO:
        return io.BytesIO(plain_header(parser.description, len(data)) + data)

    try:
        about = soundfile.info(as_file(bytes(_CHUNK)))
        size = _WAV_WIDTHS[about.subtype] * about.channels
    except (soundfile.LibsndfileError, KeyError):
        raise InputError(
            "a pipe takes raw samples, or WAV that is little-endian and not compressed: "
            "convert it, as with "
            "`sox FILE -t wav -e signed -`"
        ) from None

    def decode(data: bytes) -> np.ndarray:
        return soundfile.read(as_file(data))[0].ravel() if data else np.zeros(0)

    pieces = itertools.chain.from_iterable(map(source.pieces, itertools.chain([first], runs)))
    return _Stream(pieces, decode, size, about.samplerate, about.channels)


class Pipe(SampleStream):
    """A stream of samples that are still arriving.

    A thread moves the samples into a ring, so that the source need not wait for the decoder.
    """

    is_live = True

    def __init__(self, stream: _Stream, history_s: float) -> None:
        rate = checked_float("the sample rate", stream.rate, 1e-3, 1e12)
        kind = stream.channels, stream.is_complex
        super().__init__(
            Recording(rate, sys.maxsize, *kind, self._piece, format_hint=stream.format_hint)
        )
        self._decode, self._size = stream.decode, stream.size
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
        threading.Thread(target=self._fill, args=[stream.pieces], daemon=True).start()

    @property
    def length(self) -> int:
        return min(self._arrived // self._size, self._limit)

    @property
    def has_ended(self) -> bool:
        return self._is_drained or self.length == self._limit

    def request_end(self) -> None:
        self._limit = min(self.length, self._furthest + int(_LAST_SECONDS * self.recording.rate))

    def close(self) -> None:
        self._is_closed = True

    @property
    def _oldest(self) -> int:
        """The number of the oldest sample that is still kept."""
        return max(min(self._furthest, self.length) - self._history, 0)

    def _fill(self, pieces: Iterator[bytes]) -> None:
        with contextlib.suppress(OSError):  # a source that breaks has ended
            while not self._is_closed:
                if self._arrived + _CHUNK > self._oldest * self._size + len(self._ring):
                    time.sleep(_POLL_SECONDS)
                    self._last_arrival = time.monotonic()  # it is not the source that stalls
                    continue
                if not (data := next(pieces, b"")):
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
        samples = self._decode(np.concatenate([head, self._ring[: count - len(head)]]).tobytes())
        return np.pad(samples, (forgotten * self.recording.channels, 0))
