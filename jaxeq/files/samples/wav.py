"""WAV as recorders leave it, in a file or on a pipe, shown to libsndfile as a plain file.

KiwiSDR's recorder writes a `data` chunk for every 512 samples. A recorder that is killed never
fills in the size of its data, and one that passes 4 GiB or writes to a pipe cannot.
"""

import bisect
import io
import itertools
import re
import struct
import sys
from collections.abc import Iterator
from typing import Any, BinaryIO, Protocol

from jaxeq.checks import InputError, warn

WAV_START = re.compile(b"(RIFF|RF64)....WAVE", re.DOTALL)
TO_THE_END = sys.maxsize  # as a number of bytes
_CHUNK = struct.Struct("<4sI")
_UNKNOWN = 2**32 - 1  # in RF64, the size of a chunk whose true size is in `ds64`
_LARGEST_FORMAT, _LARGEST_OTHER = 2**16, 2**26  # bytes of a `fmt ` chunk, and of any but `data`
_FILES = (b"RIFF", b"RF64")
_TAGS = (b"ID3", b"TAG", b"APETAG")  # which programs append to a file, outside its chunks
_SLACK = 256  # bytes after the last chunk that are taken for padding


class ByteStream(Protocol):
    def peek(self, count: int) -> bytes:
        """The next bytes, which stay to be read. There are fewer only at the end."""

    def skip(self, count: int) -> None: ...


class WavParser:
    """Goes through the chunks of a stream that starts as `WAV_START`, and never goes back."""

    def __init__(self, stream: ByteStream) -> None:
        self._stream = stream
        self.description = b""
        """The `fmt ` chunk, once it has been passed."""

    def runs(self) -> Iterator[int]:
        """Yield the size in bytes of each run of samples.

        The caller reads one before it asks again.
        """
        stream, name, true_size = self._stream, b"", _UNKNOWN
        stream.skip(len(b"RIFF....WAVE"))
        padding = 0
        while chunk := self._next_chunk(padding):
            name, size = chunk
            if name == b"data":
                yield (size := true_size if size == _UNKNOWN else size)
            elif name in _FILES:  # another file follows, as after `cat`
                stream.skip(size := len(b"WAVE"))
            else:
                body = stream.peek(min(size, _LARGEST_FORMAT))
                if name == b"fmt ":
                    if self.description[_CHUNK.size :][:16] not in (b"", body[:16]):
                        raise InputError(
                            "a second WAV of another format follows the first: give each by itself"
                        )
                    self.description = _CHUNK.pack(name, len(body)) + body + bytes(len(body) % 2)
                elif name == b"ds64" and len(body) >= 16:
                    true_size = int.from_bytes(body[8:16], "little")
                stream.skip(size)
            padding = size % 2
        rest = stream.peek(padding + _SLACK + 1)[padding:]
        if name == b"data" and len(rest) > _SLACK and not rest.startswith(_TAGS):
            yield TO_THE_END

    def _next_chunk(self, padding: int) -> tuple[bytes, int] | None:
        """The next chunk's name and size, or None.

        Not every writer pads a chunk to an even size.
        """
        for skipped in range(padding + 1):
            header = self._stream.peek(skipped + _CHUNK.size)[skipped:]
            if len(header) == _CHUNK.size:
                name, size = _CHUNK.unpack(header)
                if name in (b"data", *_FILES) or (
                    re.fullmatch(rb"\w[\w ]{3}", name) and size < _LARGEST_OTHER
                ):
                    self._stream.skip(skipped + _CHUNK.size)
                    return name, size
        return None


class _File:
    """A file as a `ByteStream`."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.at = file, 0

    def peek(self, count: int) -> bytes:
        self._file.seek(self.at)
        return self._file.read(count)

    def skip(self, count: int) -> None:
        self.at += count


def as_plain_wav(file: BinaryIO) -> BinaryIO:
    """A view of a WAV file with all its samples in one `data` chunk.

    Any other file is unchanged.
    """
    size, stream, spans = file.seek(0, io.SEEK_END), _File(file), []
    parser, announced = WavParser(stream), 0
    for count in parser.runs() if WAV_START.match(stream.peek(12)) else ():
        spans.append((stream.at, min(count, size - stream.at)))
        stream.skip(spans[-1][1])
        if count == TO_THE_END:
            warn(
                f"its header says {announced} bytes of samples, but {announced + spans[-1][1]} "
                "follow, as when a recorder is killed: all of them are read"
            )
        announced = count
    file.seek(0)
    if not parser.description or len(spans) < 2:
        return file
    header = plain_header(parser.description, sum(length for _, length in spans))
    return io.BufferedReader(_Spliced(header, file, spans))


def plain_header(description: bytes, data_bytes: int) -> bytes:
    """All that precedes the samples: RIFF, or RF64 if its sizes need more than 32 bits."""
    size = len(b"WAVE") + len(description) + _CHUNK.size + data_bytes
    if size < 2**32:
        return _CHUNK.pack(b"RIFF", size) + b"WAVE" + description + _CHUNK.pack(b"data", data_bytes)
    sizes = _CHUNK.pack(b"ds64", 28) + struct.pack("<QQQI", size + 36, data_bytes, 0, 0)
    start, end = (_CHUNK.pack(name, _UNKNOWN) for name in (b"RF64", b"data"))
    return b"".join([start, b"WAVE", sizes, description, end])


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
