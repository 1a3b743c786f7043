"""Making a recording of a payload, as sent or as a receiver would hear it."""

import io
import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy
import soundfile

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, checked_int, overridden, warn
from jaxeq.files.notation import names_a_file
from jaxeq.files.text import write_atomically
from jaxeq.link.channels.fading import Watterson
from jaxeq.numerics.tracing import random_key, reproducible
from jaxeq.runtime.devices import cpu_if_small
from jaxeq.signals.recordings.waveforms.hfdl import HfdlPackets
from jaxeq.signals.recordings.waveforms.selection import select_waveforms
from jaxeq.signals.recordings.waveforms.start_stop import StartStop
from jaxeq.signals.recordings.waveforms.waveform import PULSE_SPAN, AirInterface, Waveform

_FINE = 16  # samples a symbol, from which any rate is interpolated
_GAP = 480  # symbols of silence after a burst
_PIECE = 2**17  # samples made at once
_GAINS_PER_CYCLE = 128  # of the Doppler spread


@cpu_if_small()
def encode_recording(
    payload: bytes,
    waveform: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    rate: int = 48000,
    framing: str | None = None,
    snr_db: float | None = None,
    channel: Watterson | None = None,
    offset_hz: float = 0.0,
    clock_ppm: float = 0.0,
    lead_s: float = 0.0,
    seed: int = 0,
    overwrite: bool = False,
) -> None:
    """Write a payload as a 16-bit WAV file: audio, or I/Q if the waveform's carrier is 0.

    Args:
        payload: the bytes to send. Those of "hfdl" must hold their own checksums.
        waveform: one mode, such as "mil110a-2400-long" or "hfdl-300-single"; or a TOML file that
            describes your own, with its mode after a colon if it has several.
        path: the file to write, which ends in .wav.
        rate: samples a second.
        framing: the start, parity and stop bits to add to each byte, such as "8N1".
        snr_db: adds white noise, counted in the waveform's bandwidth.
        channel: adds two fading paths.
        offset_hz: the error of the transmitter's carrier.
        clock_ppm: the error of its symbol clock.
        lead_s: the time before the first burst.
        seed: of the fading and the noise.
        overwrite: replace a file that is there.
    """
    selection = select_waveforms(waveform)
    if len(selection.wanted) > 1:
        example = selection.wanted[0].name
        if names_a_file(waveform):
            example = f"{waveform}:{example[len(selection.name) + 1 :]}"
        raise InputError(f"encoding needs one mode, such as {example}")
    mode, air, path = selection.wanted[0], selection.wanted[0].air, Path(path)
    characters = selection.characters(framing)
    if not isinstance(payload, (bytes, bytearray)):
        raise InputError("the payload must be bytes: use text.encode(), or Path.read_bytes()")
    if path.suffix.lower() != ".wav":
        raise InputError(f"{path}: end the name in .wav")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already: choose another name, or give --overwrite")
    if not isinstance(channel, Watterson | None) or overridden(channel):
        raise InputError(
            "a recording's channel must be a Watterson, as in watterson:2:1, with its own methods: "
            "only its delay and its spread are read"
        )
    rate, seed = checked_int("rate", rate, 1, 2**30), checked_int("seed", seed, 0, 2**32 - 1)
    carrier = air.carrier_hz + checked_float("offset_hz", offset_hz, -rate, rate)
    if abs(carrier) + air.bandwidth_hz / 2 > rate / 2:
        least = 2 * abs(carrier) + air.bandwidth_hz
        raise InputError(f"a rate of {rate} cannot hold this signal: give at least {least:g}")
    speed = air.symbol_rate * (1 + 1e-6 * checked_float("clock_ppm", clock_ppm, -1e4, 1e4))
    lead = checked_float("lead_s", lead_s, 0, 1e6) + PULSE_SPAN / speed
    symbols = _symbols(bytes(payload), mode, characters)
    length = math.ceil((lead + len(symbols) / speed) * rate)
    if length > limits.FILE_BYTES:
        raise InputError(
            f"the recording would have {length} samples, over the limit of {limits.FILE_BYTES}: "
            "use a lower rate, or split the payload"
        )

    paths = _paths(channel, length / rate, seed)
    power = np.mean(abs(symbols[symbols != 0]) ** 2)
    snr = math.inf if snr_db is None else 10 ** (checked_float("snr_db", snr_db, -100, 200) / 10)
    is_iq = air.carrier_hz == 0
    deviation = math.sqrt(rate / air.noise_bandwidth_hz / snr / (2 if is_iq else 4))
    scale = 1 / (math.sqrt(1 + 2 * deviation**2) * (3 if snr_db is None and not channel else 5))
    random, file = np.random.default_rng(seed), io.BytesIO()
    with soundfile.SoundFile(file, "w", rate, 1 + is_iq, "PCM_16", format="WAV") as sound:
        for start in range(0, length, _PIECE):
            times = np.arange(start, min(start + _PIECE, length)) / rate
            signal = sum(
                gain(times) * _shaped(symbols, air, (times - lead - delay) * speed)
                for delay, gain in paths
            )
            signal = signal / math.sqrt(power) * np.exp(2j * np.pi * carrier * times)
            rails = np.stack([signal.real, signal.imag][: 1 + is_iq], 1)
            sound.write((scale * (rails + deviation * random.normal(size=rails.shape))).clip(-1, 1))
    write_atomically(path, file.getvalue())


def _symbols(payload: bytes, waveform: Waveform, characters: StartStop | None) -> np.ndarray:
    link, framing = waveform.block, waveform.framing
    needed = (characters.length if characters else 8) * len(payload) / link.code.k * link.symbols
    if not framing.end_mark:
        around = waveform.air.lead_in + len(waveform.preamble) + _GAP
        needed *= 1 + around / (framing.blocks * link.symbols)
        if framing.checks:
            size = framing.blocks * link.code.k // 8
            needed *= size / framing.checks.room(size)
    if needed > limits.RECORDED_SYMBOLS:
        raise InputError(
            f"the payload takes {needed:.0f} symbols, over the limit of {limits.RECORDED_SYMBOLS}: "
            "split it"
        )
    bursts = framing.bursts(payload, link.code.k, characters)
    if isinstance(framing.checks, HfdlPackets):
        verdicts = (framing.checks.opened(framing.bytes_of(each.ravel()))[1] for each in bursts)
        if failing := sum(not all(checksum.passed for checksum in each) for each in verdicts):
            warn(
                f"{failing} of {len(bursts)} bursts are no HFDL packets with their checksums. They "
                "are sent as they are, and a receiver will give their bytes, but not call them good"
            )
    return np.concatenate([np.pad(waveform.symbols(blocks), (0, _GAP)) for blocks in bursts])


def _shaped(symbols: np.ndarray, air: AirInterface, at: np.ndarray) -> np.ndarray:
    """The pulse train of these symbols at rising times, which are counted in symbols."""
    first, stop = math.floor(at[0]) - PULSE_SPAN - 2, math.ceil(at[-1]) + PULSE_SPAN + 2
    index = np.arange(first, stop)
    near = symbols.take(index, mode="clip") * ((index >= 0) & (index < len(symbols)))
    pulse = air.pulse(np.arange(-PULSE_SPAN * _FINE, PULSE_SPAN * _FINE + 1) / _FINE)
    fine = scipy.signal.resample_poly(near, _FINE, 1, window=pulse / _FINE)
    return scipy.ndimage.map_coordinates(fine, [(at - first) * _FINE])


def _paths(
    channel: Watterson | None, duration: float, seed: int
) -> list[tuple[float, Callable[[np.ndarray], np.ndarray]]]:
    """Each path's delay, and its gain as a function of time."""
    if channel is None:
        return [(0.0, np.ones_like)]
    rate = _GAINS_PER_CYCLE * channel.spread_hz
    knots = np.arange(math.ceil(duration * rate) + 2) / rate
    fading = Watterson(0, channel.spread_hz, rate)
    with reproducible():
        white = fading.spectral_lines(random_key(0, seed), len(knots))
        gains = np.asarray(fading.gains(white, len(knots))) / np.sqrt(2)
    lines = [scipy.interpolate.make_interp_spline(knots, gain, 1) for gain in gains.T]
    return list(zip((0.0, channel.delay_ms / 1000), lines))
