"""The checksums in a burst's bytes."""

import dataclasses
import functools
from typing import NamedTuple, Protocol

import crccheck.crc

from jaxeq.checks import InputError


class Checksum(NamedTuple):
    """The verdict of one checksum.

    Attributes:
        first_byte: where the bytes that it covers start, in the transmission's payload.
        bytes: how many it covers, without itself.
        passed: whether it matches them.
    """

    first_byte: int
    bytes: int
    passed: bool


class ChecksumLayout(Protocol):
    """Where a burst's checksums stand among its bytes."""

    def room(self, size: int) -> int:
        """The number of bytes of payload that a burst of `size` bytes has room for."""

    def sealed(self, payload: bytes) -> bytes:
        """The bytes that are sent for a burst's payload, with any checksum added."""

    def opened(self, received: bytes) -> tuple[bytes, list[Checksum]]:
        """A received burst's payload, and the verdict of each checksum."""


@dataclasses.dataclass(frozen=True)
class Crc:
    """A cyclic redundancy check, by the usual parameters. A reflected one goes low byte first."""

    width: int
    polynomial: int
    initial: int = 0
    reflected: bool = False
    final_xor: int = 0

    @property
    def size(self) -> int:
        return self.width // 8

    def of(self, data: bytes) -> bytes:
        parameters = self.polynomial, self.initial, self.reflected, self.reflected, self.final_xor
        value = crccheck.crc.Crc(self.width, *parameters).process(data).final()
        return value.to_bytes(self.size, "little" if self.reflected else "big")

    def verdict(self, data: bytes, first: int, count: int) -> Checksum:
        """Check `count` bytes from `first` against the CRC after them.

        A CRC that is cut off fails.
        """
        stop = first + count
        return Checksum(first, count, self.of(data[first:stop]) == data[stop : stop + self.size])


@functools.cache
def _catalogue() -> dict[str, Crc]:
    return {
        name.lower(): Crc(c.width(), c.poly(), c.initvalue(), c.reflect_input(), c.xor_output())
        for c in crccheck.crc.ALLCRCCLASSES
        if c.width() % 8 == 0
        for name in c._names  # noqa: SLF001 (the library has no accessor for them)
    }


def named_crc(name: str) -> Crc:
    if name.lower() not in _catalogue():
        raise InputError(
            f"unknown crc {name!r:.40}: give a name from the CRC RevEng catalogue, of a width in "
            'whole bytes, such as "CRC-16/X-25", "CRC-16/XMODEM" or "CRC-32"; or its parameters'
        )
    return _catalogue()[name.lower()]


@dataclasses.dataclass(frozen=True)
class AppendedCrc:
    """One CRC after a burst's payload. The sender adds it, and the receiver takes it off."""

    crc: Crc
    payload_bytes: int | None = None
    """The payload's size, if it and the CRC do not fill the burst."""

    def room(self, size: int) -> int:
        return self.payload_bytes or size - self.crc.size

    def sealed(self, payload: bytes) -> bytes:
        return payload + self.crc.of(payload)

    def opened(self, received: bytes) -> tuple[bytes, list[Checksum]]:
        count = max(self.room(len(received)), 0)
        return received[:count], [self.crc.verdict(received, 0, count)]
