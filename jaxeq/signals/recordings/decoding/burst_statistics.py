"""What the receiver measured and met in a burst."""

import math
from typing import NamedTuple

import numpy as np

from jaxeq.signals.recordings.decoding.blocks import DecodedBlock
from jaxeq.signals.recordings.synchronization.synchronizer import Synchronizer
from jaxeq.signals.recordings.transmission import Condition
from jaxeq.signals.recordings.waveforms.start_stop import StartStop

_WORTH_NAMING = 0.01  # a tone's power, relative to the signal's
_SAME_TONE = 1 / 256  # of the symbol rate
_MOST_NAMED = 8  # tones, and drops
_USUAL_OFFSET = 1 / 32  # of the symbol rate


class BlockStatistics(NamedTuple):
    """What was measured on one block. Its powers are in the symbol rate's bandwidth."""

    start_s: float
    stop_s: float
    signal: float
    faintest: float
    """The power that the signal falls under for a tenth of the time."""
    noise: float
    crashes: int
    expected_bit_errors: float
    """The expected number of bit errors."""
    is_misfit: bool


class BurstStatistics:
    def __init__(self, start_s: float) -> None:
        self.signal = self.noise = self.expected_errors = 0.0
        """The signal's power, summed over the blocks, as are the noise and the expected errors."""
        self.start_s = self._until_s = start_s
        self.worst: BlockStatistics | None = None
        self._tones: dict[float, float] = {}  # the power at each frequency from the carrier
        self._crashes = self._blocks = 0
        self._until = 0  # the symbol at which the last block ended

    def add(self, block: DecodedBlock, sync: Synchronizer, start: int, stop: int) -> None:
        band, stop_s = sync.signal.band, float(sync.time(stop))
        crashes = band.crashes(self._until_s, stop_s)
        for cycles, power in band.tones(self._until_s, stop_s):
            hertz, near = cycles * band.rate, _SAME_TONE * band.air.symbol_rate
            hertz = next((known for known in self._tones if abs(known - hertz) < near), hertz)
            self._tones[hertz] = max(self._tones.get(hertz, 0), power)
        self._until, self._until_s = stop, stop_s
        self._blocks, self._crashes = self._blocks + 1, self._crashes + len(crashes)
        noise = block.pilot_noise if block.is_misfit else block.noise
        self.signal, self.noise = self.signal + block.signal, self.noise + noise
        self.expected_errors += block.expected_errors[-1]
        if self.worst is None or block.expected_errors[-1] > self.worst.expected_bit_errors:
            faintest = float(np.quantile(block.power[: stop - start].sum(1), 0.1))
            powers = block.signal, faintest, noise
            times = float(sync.time(start)), stop_s
            self.worst = BlockStatistics(
                *times, *powers, len(crashes), block.expected_errors[-1], block.is_misfit
            )

    def conditions(
        self, sync: Synchronizer, is_joined: bool, may_be_shifted: bool, framing: StartStop | None
    ) -> list[Condition]:
        """The conditions that the receiver met, for the report.

        `may_be_shifted` says that nothing has shown where the payload's bytes begin.
        """
        air, met = sync.waveform.air, []
        if is_joined:
            text = "joined without its preamble, so its start may be missing"
            if may_be_shifted and sync.waveform.block.code.k % 8:
                text += "; without its end either, its bytes may be shifted by some bits"
            met.append(Condition("late start", text))
        if sync.signal.is_mirrored:
            is_iq = "Q/I" in sync.signal.name
            text = "lower sideband" + (", or I and Q exchanged" if is_iq else "")
            met.append(Condition("lower sideband", text))
        if abs(offset := offset_in_file(sync)) > _USUAL_OFFSET * air.symbol_rate:
            met.append(Condition("dial", f"the dial is off: the carrier is {offset:+.0f} Hz away"))
        met += self._named_tones(sync)
        if self._crashes:
            text = f"{self._crashes} static crash{'es' if self._crashes > 1 else ''}, blanked"
            met.append(Condition("crashes", text))
        met += [Condition("dropped samples", text) for text in self.drops(sync)[:_MOST_NAMED]]
        if framing:
            text = f"the payload seems to have start and stop bits: give --framing {framing}"
            met.append(Condition("framing", text))
        return met

    def _named_tones(self, sync: Synchronizer) -> list[Condition]:
        air, band_settings = sync.waveform.air, sync.signal.band.band_settings
        centre = -sync.offset_hz if sync.signal.is_inverted else sync.offset_hz
        named = []
        for hertz, power in sorted(self._tones.items(), key=lambda tone: -tone[1]):
            ratio = power * self._blocks / (self.signal + 1e-300)
            if ratio > _WORTH_NAMING and abs(hertz - centre) < air.bandwidth_hz / 2:
                place = round(
                    (band_settings.carrier_hz + hertz) * (-1 if band_settings.is_swapped else 1)
                )
                level = round(10 * math.log10(ratio))
                text = f"a tone at {place} Hz, {level:+d} dB against the signal, removed"
                named.append(Condition("tone", text))
        return named[:_MOST_NAMED]

    def drops(self, sync: Synchronizer) -> list[str]:
        """Each loss of samples, in words. Its size is known only up to a period of the pilots."""
        per_symbol = sync.signal.stream.recording.rate / sync.waveform.air.symbol_rate
        return [
            f"{abs(gap.shift) * per_symbol:.0f} samples or more "
            f"{'dropped' if gap.shift > 0 else 'added'} near "
            f"{sync.time((gap.first + gap.stop) / 2):.1f} s"
            for gap in sync.gaps
            if gap.shift and gap.first < self._until
        ]


def offset_in_file(sync: Synchronizer) -> float:
    """The carrier's offset in hertz, as the file has it once I and Q are in their order."""
    is_flipped = sync.signal.is_inverted and sync.signal.band.band_settings.carrier_hz != 0
    return -sync.offset_hz if is_flipped else sync.offset_hz
