"""HFDL, the HF data link of airliners (ARINC 635), at 300 to 1800 bit/s.

The format's facts are from the decoder szpajder/dumphfdl. A burst is one block.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxeq.link.channels.pulse_shapes import root_raised_cosine
from jaxeq.link.codes.convolutional import ConvolutionalCode
from jaxeq.link.constellation import Constellation
from jaxeq.link.interleavers import matrix_order
from jaxeq.link.layout import Layout
from jaxeq.link.link import Link
from jaxeq.signals.recordings.waveforms.checksums import Checksum, named_crc
from jaxeq.signals.recordings.waveforms.framing import Framing
from jaxeq.signals.recordings.waveforms.names import HFDL, HFDL_MODES
from jaxeq.signals.recordings.waveforms.sequences import phasors, shift_register_bits, signs
from jaxeq.signals.recordings.waveforms.waveform import AirInterface, Waveform, WaveformFamily


class _Rate(NamedTuple):
    phases: tuple[int, ...]
    """The phase of each label, in eighths of a turn."""
    generators: tuple[str, ...]
    shifts: tuple[int, int]
    """The rotation of M that names the mode, for a single slot and for a double one."""


_RATES = {
    "300": _Rate((0, 4), ("133", "133", "171", "171"), (72, 61)),
    "600": _Rate((0, 4), ("133", "171"), (82, 103)),
    "1200": _Rate((0, 2, 6, 4), ("133", "171"), (113, 93)),
    "1800": _Rate((0, 1, 3, 2, 7, 6, 4, 5), ("133", "171"), (123, 9)),
}
_A = (
    "0101101110111100011101000101011100000011110110011000100100111001"
    "111100100000100011010101001101101001010000101100001100101111111"
)
_M = (
    "0111011011110100010110010111110001000000110011011000111001110101"
    "110000100110000010101011010010010100111100100011010100001111111"
)
_T = "000100110101111"
_DATA_RUN = 30  # symbols before each T
_ROWS = 40
_SQUITTER_BYTES = 64


@functools.cache
def hfdl() -> WaveformFamily:
    air = AirInterface(
        symbol_rate=1800,
        carrier_hz=1440,
        pulse=functools.partial(root_raised_cosine, roll_off=0.31),
        bandwidth_hz=1.31 * 1800,
        noise_bandwidth_hz=3000,
        largest_offset_hz=450,
        sync=signs(2 * _A) + 0j,
        lead_in=448,
    )
    return WaveformFamily(HFDL, tuple(_mode(name, air) for name in HFDL_MODES))


def _mode(name: str, air: AirInterface) -> Waveform:
    rate, is_double = _RATES[name.split("-")[1]], name.endswith("double")
    runs, column_step = (168, 23) if is_double else (72, 17)
    shift = rate.shifts[is_double]
    word = _M[shift:] + _M[:shift]
    constellation = Constellation(phasors(rate.phases).round(12))
    bits = runs * _DATA_RUN * constellation.bits_per_symbol
    code = ConvolutionalCode(rate.generators, bits // len(rate.generators), termination="none")
    # Unlike MIL-STD-188-110A's interleaver, this one keeps stepping back from one pass to the next.
    order = matrix_order(bits, _ROWS, 9, column_step, pass_step=1 - _ROWS * column_step)
    link = Link(code, constellation, interleaver=order)
    return Waveform(
        name=name,
        air=air,
        preamble=signs(2 * _A + word + word[:15] + 9 * _T) + 0j,
        block=link.with_layout(_block_layout(runs)),
        framing=Framing(bit_order="little", checks=HfdlPackets()),
    )


def _block_layout(runs: int) -> Layout:
    known = np.tile(np.pad(signs(_T), (_DATA_RUN, 0)), runs)
    data, gain = np.flatnonzero(known == 0), np.zeros(len(known))
    gain[data] = np.resize(signs(shift_register_bits("110100101011001", (0, 14), 120)), len(data))
    return Layout(known, gain, data)


class HfdlPackets:
    """A squitter, or a header and its packets, each with a checksum. What follows them is fill.

    The checksums are part of the payload: the receiver leaves them in, and the sender adds none.
    """

    def room(self, size: int) -> int:
        return size

    def sealed(self, payload: bytes) -> bytes:
        return payload

    def opened(self, received: bytes) -> tuple[bytes, list[Checksum]]:
        crc = named_crc("CRC-16/X-25")
        first, lengths = _header(received)
        checksums = [crc.verdict(received, 0, first)]
        # The lengths in a header that fails mean nothing.
        for length in lengths if checksums[0].passed else ():
            first += crc.size
            checksums.append(crc.verdict(received, first, max(length - crc.size, 0)))
            first += length - crc.size
        return received, checksums


def _header(received: bytes) -> tuple[int, list[int]]:
    """The bytes before the first checksum, and the length of each packet with its own checksum."""
    data = received.ljust(256, b"\0")  # a wrong header may point past the end
    is_squitter, is_downlink = not data[0] & 1, data[0] & 2
    if is_squitter:
        return _SQUITTER_BYTES, []
    if is_downlink:
        size = 6 + (data[0] >> 2 & 15)
        return size, [length + 1 for length in data[6:size]]
    size, lengths = 2, []
    for _aircraft in range(1 + (data[0] >> 4 & 7)):
        packets = data[size + 1] >> 4
        lengths += [length + 1 for length in data[size + 2 : size + 2 + packets]]
        size += 2 + packets
    return size, lengths
