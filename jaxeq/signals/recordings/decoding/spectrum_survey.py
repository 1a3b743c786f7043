"""What a recording's spectrum tells of a signal that was not found, or not decoded."""

import numpy as np
import scipy

from jaxeq.files.samples.sample_stream import SampleStream
from jaxeq.signals.recordings.waveforms.waveform import AirInterface, WaveformFamily

_PIECES, _BINS = 128, 128  # of the recording, and in a symbol rate
_STANDS_OUT, _FAINT = 2.0, 6.0  # a signal's density, relative to the noise's


class SpectrumSurvey:
    """A recording's spectrum between two times.

    A `carrier_hz` of None means that none was given.
    """

    def __init__(
        self, stream: SampleStream, air: AirInterface, since_s: float, until_s: float
    ) -> None:
        self._hertz, self._density = _measured(stream, air, since_s, until_s)
        self._width = max(3, round(air.symbol_rate / 16 / (self._hertz[1] - self._hertz[0])))
        self._smooth = scipy.ndimage.median_filter(self._density, self._width)  # without the tones
        self._floor = np.quantile(self._smooth, 0.1)

    def why_nothing(self, families: list[WaveformFamily], carrier_hz: float | None) -> str:
        """Say what the spectrum shows where no burst was found, and what to do about that."""
        hertz, density, smooth = self._hertz, self._density, self._smooth
        if not density.any():
            return "it is silent: check the input and its level"
        if density.max() > 100 * smooth.max():
            tone = hertz[density.argmax()]
            return f"its strongest signal is a tone at {tone:.0f} Hz: check the dial"
        if smooth.max() <= _STANDS_OUT * self._floor:
            return (
                "its spectrum is flat, so it holds only noise, or a signal that is too weak or "
                "that fills the whole band: check the dial, the sample rate and the waveform"
            )
        if smooth.max() <= _FAINT * self._floor:
            return (
                f"something near {hertz[smooth.argmax()]:.0f} Hz stands a little above the noise: "
                "it may be too weak, or have faded during its preamble"
            )
        for family in families:
            if (offset := self._offset(family.air, carrier_hz)) is None:
                continue
            if offset > family.air.largest_offset_hz:
                return self._beyond_the_search(family.air)
            return (
                f"{self._seen()}, about where {family.name} would, but shows no preamble: the "
                "recording may start after it, hold another waveform or just the receiver's noise, "
                "or have the wrong sample rate"
            )
        widths = " and ".join(f"{f.name} is {f.air.bandwidth_hz:.0f} Hz wide" for f in families)
        return f"{self._seen()}, where {widths}: check the sample rate and the waveform"

    def just_off(self, air: AirInterface, carrier_hz: float | None) -> str | None:
        """Say where the signal is, if it lies beyond the search, yet near enough to be half found.

        Parts of a preamble also match at other frequencies.
        """
        offset = self._offset(air, carrier_hz)
        is_near = offset is not None and air.largest_offset_hz < offset < air.bandwidth_hz / 2
        return self._beyond_the_search(air) if is_near else None

    def _edges(self) -> tuple[float, float]:
        """The lowest and the highest frequency of the strongest signal."""
        is_signal = self._smooth > max(self._smooth.max() / 4, _STANDS_OUT * self._floor)
        closed = scipy.ndimage.binary_closing(is_signal, np.ones(4 * self._width))
        runs, _ = scipy.ndimage.label(closed | is_signal)
        low, high = self._hertz[runs == runs[self._smooth.argmax()]][[0, -1]]
        return float(low), float(high)

    def _offset(self, air: AirInterface, carrier_hz: float | None) -> float | None:
        """How far the strongest signal is from its carrier; None if it cannot be this waveform."""
        if self._smooth.max() <= _FAINT * self._floor:
            return None
        low, high = self._edges()
        if not 0.9 * air.symbol_rate < high - low < air.bandwidth_hz + 0.1 * air.symbol_rate:
            return None
        carriers = (air.carrier_hz, 0) if carrier_hz is None else (carrier_hz,)
        return min(abs(abs(low + high) / 2 - abs(carrier)) for carrier in carriers)

    def _seen(self) -> str:
        low, high = self._edges()
        return f"its strongest signal lies from {low:.0f} to {high:.0f} Hz"

    def _beyond_the_search(self, air: AirInterface) -> str:
        return (
            f"{self._seen()}, further off than the {air.largest_offset_hz:.0f} Hz that are "
            f"searched: try --carrier {sum(self._edges()) / 2:.0f}"
        )


def _measured(
    stream: SampleStream, air: AirInterface, since: float, until: float
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and the mean density of pieces from all over these seconds."""
    recording = stream.recording
    size = 2 * int(np.clip(_BINS * recording.rate / air.symbol_rate / 2, 32, 2**15))
    first = max(int(since * recording.rate), 0)
    last = max(int(until * recording.rate) - 8 * size, first)
    starts = np.linspace(first, last, min(1 + (last - first) // (4 * size), _PIECES), dtype=int)
    density = np.zeros(size)
    for start in starts.tolist():
        samples = stream.read(start, start + 8 * size)
        if not recording.is_complex and recording.channels == 2:  # perhaps I/Q
            samples = samples[:, :1] + 1j * samples[:, 1:]
        _, channels = scipy.signal.welch(samples, nperseg=size, return_onesided=False, axis=0)
        density += channels.sum(1)
    hertz, density = np.fft.fftshift([np.fft.fftfreq(size, 1 / recording.rate), density], 1)
    is_symmetric = np.allclose(density[1:], density[:0:-1], 0.01)
    keep = hertz >= 0 if is_symmetric or not np.iscomplexobj(samples) else np.ones(size, bool)
    return hertz[keep], density[keep]
