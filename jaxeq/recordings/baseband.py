"""From a recording's samples to the matched filter's output, at any times."""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
from jaxtyping import Complex, Float

from jaxeq.checks import InputError
from jaxeq.files.recording import Recording
from jaxeq.recordings.waveform import PULSE_SPAN, Waveform

OVERSAMPLING = 4  # enough for a cubic spline
_PIECE = 2**19  # of a recording's samples, in memory at once


class Baseband(NamedTuple):
    """One way to read a recording. It holds no samples, so a recording may have any length."""

    name: str
    recording: Recording
    mixture: tuple[complex, ...]
    """The weight of each channel."""
    is_mirrored: bool
    carrier_hz: float
    waveform: Waveform
    tuned_hz: float | None = None
    """The centre frequency at which `carrier_hz` holds, if the signal is to be followed when the
    receiver is retuned. With None, it is at `carrier_hz` under every tuning."""

    @property
    def duration(self) -> float:
        return self.recording.length / self.recording.rate

    def at(
        self, times: Float[np.ndarray, " times"], offset_hz: float
    ) -> Complex[np.ndarray, " times"]:
        """The matched filter's output at rising times, in seconds, with the carrier so far off."""
        pieces = math.ceil((times[-1] - times[0]) * self.recording.rate / _PIECE) or 1
        return np.concatenate(
            [self._piece(part, offset_hz) for part in np.array_split(times, pieces)]
        )

    def _piece(self, times: np.ndarray, offset_hz: float) -> np.ndarray:
        rate = self.recording.rate
        per_symbol = rate / self.waveform.symbol_rate
        up, down = math.ceil(OVERSAMPLING / per_symbol), max(1, int(per_symbol / OVERSAMPLING))
        margin = (PULSE_SPAN + 4) * per_symbol
        start, stop = math.floor(times[0] * rate - margin), math.ceil(times[-1] * rate + margin)
        half = int(PULSE_SPAN * per_symbol * up)
        pulse = self.waveform.pulse(np.arange(-half, half + 1) / (per_symbol * up))
        mixed = self._mixed_down(start, stop, offset_hz)
        # Not resample_poly, which skips its filter when the rate stays the same.
        filtered = scipy.signal.upfirdn(up * pulse / pulse.sum(), mixed, up, down)
        places = ((times * rate - start) * up + half) / down
        return scipy.ndimage.map_coordinates(filtered, [places])

    def _mixed_down(self, start: int, stop: int, offset_hz: float) -> np.ndarray:
        recording, numbers = self.recording, np.arange(start, stop)
        samples = recording.read(start, stop) @ np.array(self.mixture)
        samples = samples.conj() if self.is_mirrored else samples
        carrier: float | np.ndarray = self.carrier_hz
        if self.tuned_hz is not None:
            carrier = carrier + self.tuned_hz - recording.centre_hz(numbers)
            samples = samples * (abs(carrier) < recording.rate / 2)  # or it is out of the band
        return samples * np.exp(-2j * np.pi * (carrier + offset_hz) / recording.rate * numbers)

    def mirrored(self) -> "Baseband":
        """The same I/Q samples, with I and Q exchanged."""
        return self._replace(name=self.name[::-1], is_mirrored=not self.is_mirrored)

    def across_tunings(self, time: float) -> list["Baseband"]:
        """The readings for what follows a signal at `time`, in case the receiver is retuned.

        The signal may stay at its radio frequency, or the receiver may have moved to another.
        """
        if not self.recording.tunings:
            return [self]
        tuned_hz = self.tuned_hz
        if tuned_hz is None:
            tuned_hz = float(self.recording.centre_hz(time * self.recording.rate))
        return [self._replace(tuned_hz=tuned_hz), self._replace(tuned_hz=None)]


def readings(recording: Recording, waveform: Waveform, carrier_hz: float | None) -> list[Baseband]:
    """Each way in which the file could hold the signal. The search tells which is right."""
    real = {"audio": (1,)} if recording.channels == 1 else {"left": (1, 0), "right": (0, 1)}
    pair: tuple[complex, ...] = (1,) if recording.is_complex else (1, 1j)
    carriers = dict.fromkeys([waveform.carrier_hz, 0.0] if carrier_hz is None else [carrier_hz])
    half, nyquist = waveform.bandwidth_hz / 2, recording.rate / 2
    found = []
    for carrier in carriers:
        if abs(carrier) + half > nyquist * 1.001:
            continue
        if not recording.is_complex and carrier >= half * 0.999:
            found += [
                Baseband(name, recording, mix, False, carrier, waveform)
                for name, mix in real.items()
            ]
        if recording.is_complex or recording.channels == 2:
            plain = Baseband("I/Q", recording, pair, False, carrier, waveform)
            found += [plain, plain.mirrored()]
    if not found:
        carrier = next(iter(carriers))
        band, least = f"{carrier - half:g} to {carrier + half:g} Hz", 2 * (abs(carrier) + half)
        if recording.rate >= least:
            raise InputError(
                f"one real channel cannot hold a signal from {band}: give I/Q samples, or the "
                "--carrier at which it is in this file"
            )
        raise InputError(
            f"a signal from {band} needs a rate of at least {least:g}, not {recording.rate:g}: "
            "check the rate and the carrier"
        )
    return [reading for signal in found for reading in signal.across_tunings(0.0)]
