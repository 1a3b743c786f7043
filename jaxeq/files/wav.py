"""WAV files as recorders leave them, shown to libsndfile as the plain file that it expects.

KiwiSDR's recorder writes a `data` chunk for every 512 samples. A recorder that is killed never
fills in the size of its data, and one that passes 4 GiB cannot.
"""

import bisect
import io
import itertools
import re
import struct
from typing import Any, BinaryIO

from jaxeq.checks import warn

_CHUNK = struct.Struct("<4sI")
_LARGEST_FORMAT = 2**16  # bytes of a `fmt ` chunk
_TAGS = (b"ID3", b"TAG", b"APETAG")  # which programs append to a file, outside its chunks
_SLACK = 256  # bytes after the last chunk that are taken for padding


def mended(file: BinaryIO) -> BinaryIO:
    """`file` itself, unless it is a WAV whose samples are not just those of one `data` chunk."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    if not re.fullmatch(b"RIFF....WAVE", file.read(12), re.DOTALL):
        file.seek(0)
        return file

    description, spans, at, last = b"", [], 12, b""
    while chunk := _chunk_at(file, at, size):
        last, length = chunk
        if last == b"fmt " and length < _LARGEST_FORMAT:
            description = _CHUNK.pack(last, length) + file.read(length + length % 2)
        elif last == b"data":
            spans.append((at + _CHUNK.size, min(length, size - at - _CHUNK.size)))
        at += _CHUNK.size + length
        if length % 2 and not _chunk_at(file, at, size):  # not every writer pads to an even size
            at += 1

    file.seek(min(at, size))
    goes_on = last == b"data" and size - at > _SLACK and not file.read(6).startswith(_TAGS)
    file.seek(0)
    if not description or not (goes_on or len(spans) > 1):
        return file
    if goes_on:
        start, length = spans.pop()
        spans.append((start, size - start))
        warn(
            f"its header says {length} bytes of samples, but {size - start} follow, as when a "
            "recorder is killed: all of them are read"
        )
    header = _header(description, sum(length for _, length in spans))
    return io.BufferedReader(_Spliced(header, file, spans))


def _chunk_at(file: BinaryIO, at: int, size: int) -> tuple[bytes, int] | None:
    """The name and length of the chunk there. Only samples may be cut off by the file's end."""
    if at + _CHUNK.size > size:
        return None
    file.seek(at)
    name, length = _CHUNK.unpack(file.read(_CHUNK.size))
    fits = name == b"data" or at + _CHUNK.size + length <= size
    return (name, length) if fits and re.fullmatch(rb"\w[\w ]{3}", name) else None


def _header(description: bytes, data_bytes: int) -> bytes:
    """All that precedes the samples: RIFF, or RF64 if its sizes need more than 32 bits."""
    size = len(b"WAVE") + len(description) + _CHUNK.size + data_bytes
    if size < 2**32:
        return _CHUNK.pack(b"RIFF", size) + b"WAVE" + description + _CHUNK.pack(b"data", data_bytes)
    sizes = _CHUNK.pack(b"ds64", 28) + struct.pack("<QQQI", size + 36, data_bytes, 0, 0)
    unknown = 2**32 - 1
    return b"".join(
        [_CHUNK.pack(b"RF64", unknown), b"WAVE", sizes, description, _CHUNK.pack(b"data", unknown)]
    )


class _Spliced(io.RawIOBase):
    """A header and then spans (start, length) of a file, to be read as one file."""

    def __init__(self, header: bytes, file: BinaryIO, spans: list[tuple[int, int]]) -> None:
        self._header, self._file, self._at = header, file, 0
        self._starts = [start for start, _ in spans]
        self._edges = list(itertools.accumulate((n for _, n in spans), initial=len(header)))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._edges[-1])[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        span = bisect.bisect_right(self._edges, self._at) - 1
        if span < 0:
            data = self._header[self._at :][: len(buffer)]
        elif span < len(self._starts):
            self._file.seek(self._starts[span] + self._at - self._edges[span])
            data = self._file.read(min(len(buffer), self._edges[span + 1] - self._at))
        else:
            data = b""
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)
