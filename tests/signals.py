"""MIL-STD-188-110A signals at any sample rate, made as spectra and so without any resampler."""

import numpy as np

from jaxeq.recordings.description import waveforms_of

BAUD, BAND, ROLL_OFF = 2400, 3000, 0.25


def symbols_of(mode, payload):
    (waveform,), _ = waveforms_of(mode)
    (blocks,) = waveform.framing.bursts(payload, waveform.block.code.k)
    return waveform.symbols(blocks)


def sampled(symbols, rate, snr_db, *, carrier=1800, is_iq=False, lead_s=0.1, seed=0):
    """A whole number of seconds with a burst in them, of about unit power.

    The noise is white. Within the signal's band, it is the same at every rate and carrier.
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
