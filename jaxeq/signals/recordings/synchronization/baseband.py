"""The ways in which a file could hold the signal, and the matched filter's output for each."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.files.samples.recording import Recording
from jaxeq.files.samples.sample_stream import SampleStream
from jaxeq.signals.recordings.synchronization.band import Band, BandSettings
from jaxeq.signals.recordings.synchronization.interference import LONGEST_CRASH
from jaxeq.signals.recordings.waveforms.waveform import (
    PULSE_SPAN,
    AirInterface,
    Waveform,
    WaveformFamily,
)

_Mixture = tuple[tuple[complex, ...], ...]
_STEREO: dict[str, _Mixture] = {"left": ((1, 0),), "right": ((0, 1),)}


class Baseband(NamedTuple):
    """A band with a choice of sideband: one way to read the signal from a recording."""

    band: Band
    is_inverted: bool = False
    """Whether the spectrum is mirrored about the carrier, as in the other sideband."""

    @property
    def stream(self) -> SampleStream:
        return self.band.stream

    @property
    def is_mirrored(self) -> bool:
        """Whether the file holds the signal's spectrum from right to left."""
        return self.is_inverted != self.band.band_settings.is_swapped

    @property
    def is_half_of_stereo(self) -> bool:
        return self.band.band_settings.name in _STEREO

    @property
    def name(self) -> str:
        name = self.band.band_settings.name
        return name.replace("I/Q", "Q/I") if self.is_mirrored else name

    def inverted(self) -> "Baseband":
        return self._replace(is_inverted=not self.is_inverted)

    def at(
        self, times: Float[np.ndarray, " times"], offset_hz: float
    ) -> Complex[np.ndarray, "times antennas"]:
        """The matched filter's output at rising times in seconds, less a carrier offset."""
        band = self.band
        half = int(PULSE_SPAN * band.per_symbol)
        start = math.floor(times[0] * band.rate) - 2 * half
        stop = math.ceil(times[-1] * band.rate) + 2 * half
        samples = band.read(start, stop).T
        samples = samples.conj() if self.is_inverted else samples
        samples = samples * np.exp(-2j * np.pi * offset_hz / band.rate * np.arange(start, stop))
        pulse = band.air.pulse(np.arange(-half, half + 1) / band.per_symbol)
        filtered = scipy.signal.oaconvolve(samples, pulse[None] / pulse.sum(), "same", axes=1)
        places = [times * band.rate - start]
        return np.stack([scipy.ndimage.map_coordinates(row, places) for row in filtered], 1)


def bands_of(
    stream: SampleStream, family: WaveformFamily, carrier_hz: float | None, combine: bool
) -> list[Band]:
    """A band for each place in the file where the signal could be. The search tells which it is."""
    air, recording = family.air, stream.recording
    real, pairs = _mixtures(recording, combine)
    carriers = dict.fromkeys([air.carrier_hz, 0.0] if carrier_hz is None else [carrier_hz])
    half, candidates = air.bandwidth_hz / 2, []
    for carrier in carriers:
        if abs(carrier) + half > recording.rate / 2 * 1.001:
            continue
        if carrier >= half * 0.999:
            candidates += [BandSettings(name, mixture, carrier) for name, mixture in real.items()]
        # On a carrier of 0, exchanging I and Q is just the other sideband.
        swaps = (False, True) if carrier or recording.tunings else (False,)
        candidates += [
            BandSettings(*pair, carrier, swap) for pair in pairs.items() for swap in swaps
        ]
    if not candidates:
        raise _no_room(air, next(iter(carriers)), recording.rate)

    # Without a scrambler, zeros in the payload are a tone. The clearer preamble then decides.
    tones = (True,) if all(map(_is_scrambled, family.modes)) else (False, True)
    # A very short burst would be taken for a crash.
    crashes = all(mode.block_start(1) > 3 * LONGEST_CRASH for mode in family.modes)
    return [
        band
        for band_settings in candidates
        for removes in tones
        for band in _across_tunings(
            Band(
                stream, air, band_settings._replace(removes_tones=removes, removes_crashes=crashes)
            ),
            0.0,
        )
    ]


def still_to_search(bands: list[Band], proven: Band, time: float) -> list[Band]:
    """The bands for what follows a burst at `time`. Stereo may hold two receivers' audio."""
    if proven.band_settings.name in _STEREO:
        return [band for band in bands if band.band_settings.name in _STEREO]
    return _across_tunings(proven, time)


def _across_tunings(band: Band, time: float) -> list[Band]:
    """The bands for what follows a signal at `time`, in case the receiver is retuned.

    The signal may stay at its radio frequency, or the receiver may have moved to another.
    """
    recording, tuned_hz = band.stream.recording, band.band_settings.tuned_hz
    if not recording.tunings:
        return [band]
    if tuned_hz is None:
        tuned_hz = float(recording.centre_hz(time * recording.rate))
    return [
        Band(band.stream, band.air, band.band_settings._replace(tuned_hz=t))
        for t in (tuned_hz, None)
    ]


def _is_scrambled(mode: Waveform) -> bool:
    layout = mode.block.layout
    return abs(np.asarray(layout.gain)[layout.data].mean()) < 0.5


def _mixtures(recording: Recording, combine: bool) -> tuple[dict[str, _Mixture], ...]:
    """The named ways to make real signals from the file's channels, and those to make I/Q."""
    count = recording.channels
    each = np.eye(count)
    if not combine:
        if count > 2 - recording.is_complex:
            raise InputError(
                f"it has {count} channels: keep the one with the signal, or --combine them"
            )
        if recording.is_complex:
            return {}, {"I/Q": ((1,),)}
        if count == 1:
            return {"audio": ((1,),)}, {}
        return _STEREO, {"I/Q": ((1, 1j),)}
    if not 2 <= count <= limits.RECORDED_ANTENNAS:
        raise InputError(
            f"--combine takes a file with 2 to {limits.RECORDED_ANTENNAS} channels, one for each "
            f"antenna, but this has {count}: `sox -M a.wav b.wav both.wav` joins two files"
        )
    if recording.is_complex:
        return {}, {f"{count} antennas, I/Q": tuple(map(tuple, each))}
    real = {f"{count} antennas, audio": tuple(map(tuple, each))}
    if count < 4 or count % 2:
        return real, {}
    return real, {f"{count // 2} antennas, I/Q": tuple(map(tuple, each[::2] + 1j * each[1::2]))}


def _no_room(air: AirInterface, carrier: float, rate: float) -> InputError:
    half = air.bandwidth_hz / 2
    band, least = f"{carrier - half:g} to {carrier + half:g} Hz", 2 * (abs(carrier) + half)
    if rate >= least:
        return InputError(
            f"one real channel cannot hold a signal from {band}: give I/Q samples, or the "
            "--carrier at which it is in this file"
        )
    return InputError(
        f"a signal from {band} needs a rate of at least {least:g}, not {rate:g}: check the rate "
        "and the carrier"
    )
