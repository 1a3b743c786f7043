"""What the decoding of a recording gives."""

from typing import NamedTuple

from jaxeq.signals.recordings.waveforms.checksums import Checksum


class Block(NamedTuple):
    """One interleaver block, or codeword, of a transmission.

    Attributes:
        first_byte: where it starts in the transmission's payload.
        confidence: the decoder's own probability that none of its bits is wrong.
        converged: whether its bytes can be trusted: `confidence` is at least 0.99, or checksums
            that cover it have passed. It is never true in a burst that fails a checksum.
        iterations: how many turbo iterations it took.
    """

    first_byte: int
    confidence: float
    converged: bool
    iterations: int


class Condition(NamedTuple):
    """Something that the receiver met in a transmission.

    Attributes:
        kind: "tone", "crashes", "lower sideband", "dial", "dropped samples", "late start" or
            "framing".
        text: the same in words, with what was measured.
    """

    kind: str
    text: str


class Transmission(NamedTuple):
    """One decoded burst.

    Attributes:
        payload: its bytes, those of failed blocks included.
        mode: its waveform's name, such as "hfdl-300-single".
        start_s: when its preamble starts, in seconds; negative if the recording began within it.
            If it was joined after the preamble, when its first block starts.
        carrier_offset_hz: how far its carrier is from where it should be.
        clock_error_ppm: how much faster its symbols come than they should.
        snr_db: the signal's mean power over that of the noise in the waveform's bandwidth.
        complete: False if it was cut off before its end.
        blocks: a `Block` for each.
        checksums: a `Checksum` for each, if the waveform has any.
        conditions: a `Condition` for each thing that the receiver met.
        good: whether all checksums passed; or without any, whether all blocks converged.
        cause: if it is not good, the likely reason.
    """

    payload: bytes
    mode: str
    start_s: float
    carrier_offset_hz: float
    clock_error_ppm: float
    snr_db: float
    complete: bool
    blocks: list[Block]
    checksums: list[Checksum]
    conditions: list[Condition]
    good: bool
    cause: str | None
