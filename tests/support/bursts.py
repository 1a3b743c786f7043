"""Signals and payloads for the tests of recordings."""

import numpy as np
import soundfile

from jaxeq import encode_recording
from jaxeq.signals.recordings.waveforms.checksums import named_crc
from jaxeq.signals.recordings.waveforms.selection import select_waveforms

BAUD, BAND, ROLL_OFF = 2400, 3000, 0.25
MODE = "mil110a-2400-short"
BLOCK_BYTES = 180  # of that mode
FOX = b"THE QUICK BROWN FOX JUMPS OVER THE LAZY DOG 1234567890"


def squitter(seed=0):
    """The shortest HFDL burst, with its checksum."""
    body = b"\0" + np.random.default_rng(seed).bytes(63)
    return body + named_crc("CRC-16/X-25").of(body)


def made(tmp_path, payload, waveform=MODE, **options):
    path = tmp_path / "made.wav"
    encode_recording(payload, waveform, path, overwrite=True, **{"rate": 8000} | options)
    return path


def saved(tmp_path, samples, rate=8000):
    soundfile.write(tmp_path / "saved.wav", samples, rate)
    return tmp_path / "saved.wav"


def symbols_of(mode, payload):
    (waveform,) = select_waveforms(mode).wanted
    (blocks,) = waveform.framing.bursts(payload, waveform.block.code.k)
    return waveform.symbols(blocks)


def sampled(symbols, rate, snr_db, *, carrier=1800, is_iq=False, lead_s=0.1, seed=0):
    """A whole number of seconds with a MIL-STD-188-110A burst in them, of about unit power.

    It is made as a spectrum, and so without any resampler. The noise is white. Within the signal's
    band, it is the same at every rate and carrier.
    """
    seconds = int(lead_s + len(symbols) / BAUD + 1.05)
    lines = np.arange(-BAND * seconds // 2, BAND * seconds // 2)
    slope = np.clip((abs(lines) / seconds / BAUD - (1 - ROLL_OFF) / 2) / ROLL_OFF, 0, 1)
    pulse = np.cos(np.pi / 2 * slope) * np.exp(-2j * np.pi * lines / seconds * lead_s)
    burst = np.fft.fft(symbols, BAUD * seconds, norm="forward")[lines] * pulse

    random, size = np.random.default_rng(seed), rate * seconds
    deviation = np.sqrt(10 ** (-snr_db / 10) / len(lines) / 2)
    inside, spectrum = (
        deviation * random.normal(size=(n, 2)) @ [1, 1j] for n in (len(lines), size)
    )
    spectrum[lines + round(carrier * seconds)] = burst + inside
    if is_iq:
        return np.fft.ifft(spectrum, norm="forward")
    return np.fft.irfft(spectrum[: size // 2 + 1], size, norm="forward") / np.sqrt(2)
