"""The likely reason why a burst failed, or why none was found, from what can be measured."""

import math

import numpy as np
import scipy.ndimage
import scipy.signal

from jaxeq.codes.code import Uncoded
from jaxeq.files.tape import Tape
from jaxeq.recordings.bitstream import Contents
from jaxeq.recordings.logbook import BlockLog, Logbook
from jaxeq.recordings.synchronizer import Synchronizer
from jaxeq.recordings.waveform import Air, Family, Waveform

_CODED_GAP_DB, _UNCODED_GAP_DB = 5.0, 11.0  # from capacity to the SNR at which blocks come right
_MARGIN_DB = 3.0  # above that SNR, in which echoes can still make noise the cause
_CLIPPED = 0.02  # the share of samples at the largest level
_DISTORTED = 8.0  # the noise within a burst, relative to the power before it
_PIECES, _BINS = 128, 128  # of a file's spectrum, and in a symbol rate
_STANDS_OUT, _FAINT = 2.0, 6.0  # a signal's density, relative to the noise's


def why_failed(sync: Synchronizer, logbook: Logbook, contents: Contents, is_complete: bool) -> str:
    mode, worst = sync.waveform, logbook.worst
    assert worst is not None
    is_whole = is_complete and all(block.iterations for block in contents.blocks)
    if contents.framing_faults and all(block.converged for block in contents.blocks):
        fix = (
            f"try --framing {contents.likely_framing}"
            if contents.likely_framing
            else "leave it out"
        )
        return f"the bits are sure, but {contents.framing_faults} break the framing: {fix}"
    if drops := logbook.drops(sync):
        return f"the sound card lost its place: {drops[0]}"
    if contents.checksums and not is_complete:
        return "it is cut off before its checksum"
    if worst.doubt < 0.01 and not is_whole:
        return "the signal faded out for a whole block"
    if worst.doubt < 0.01 and contents.checksums:
        return "the bits are sure, but fail their checksum: the sender uses another, or none"
    return _why_doubtful(sync, logbook.start_s, worst, mode)


def _why_doubtful(sync: Synchronizer, start_s: float, worst: BlockLog, mode: Waveform) -> str:
    to_snr = mode.air.symbol_rate / mode.air.noise_bandwidth_hz / worst.noise
    snr, faintest = (_decibels(power * to_snr) for power in (worst.signal, worst.faintest))
    needed, where = _needed_snr(mode), f"near {(worst.start_s + worst.stop_s) / 2:.1f} s"
    if (share := _clipped_share(sync.signal.tape, worst)) > _CLIPPED and snr < needed + 10:
        return f"the recording is clipped ({share:.0%} of the samples {where}): lower the level"
    if worst.crashes and snr > needed - _MARGIN_DB:
        return f"static crashes {where} took more bits than {mode.name} can mend"
    if snr < needed + _MARGIN_DB:
        if worst.noise > _DISTORTED * _power_before(sync, start_s):
            return (
                f"the signal is strong but distorted (it equalizes to {snr:.0f} dB {where}): it "
                "fades too fast, has echoes too far apart, or shares the channel"
            )
        return (
            f"the signal is too weak: {snr:.0f} dB {where}, where {mode.name} needs about "
            f"{needed:.0f} dB on a steady channel, and more with echoes or fading"
        )
    if faintest < needed + _MARGIN_DB:
        return f"a fade {where} took the SNR to {faintest:.0f} dB, under what {mode.name} needs"
    if isinstance(mode.block.code, Uncoded):
        return f"noise or echoes {where} left bits in doubt, which without a code stay so"
    return (
        f"the pilots are clear ({snr:.0f} dB), but the data do not fit {mode.name}: the sender may "
        "use another code, interleaver or scrambler"
    )


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio + 1e-30)


def _needed_snr(mode: Waveform) -> float:
    """Roughly, in dB, on a steady channel."""
    gap = _UNCODED_GAP_DB if isinstance(mode.block.code, Uncoded) else _CODED_GAP_DB
    capacity = (2**mode.block.rate - 1) * mode.air.symbol_rate / mode.air.noise_bandwidth_hz
    return _decibels(capacity) + gap


def _clipped_share(tape: Tape, block: BlockLog) -> float:
    start, stop = (int(time * tape.recording.rate) for time in (block.start_s, block.stop_s))
    samples = tape.read(start, min(stop, start + 2**16)).view(float)
    peaks = abs(samples).max(0)
    return float(np.mean((abs(samples) >= 0.995 * peaks) & (peaks > 0), 0).max())


def _power_before(sync: Synchronizer, start_s: float) -> float:
    """Of the matched filter's output; infinite if the recording starts with the burst."""
    air = sync.waveform.air
    times = start_s + np.arange(-256 - 64, -64) / air.symbol_rate - air.lead_in / air.symbol_rate
    if times[0] < 0:
        return math.inf
    return float(np.mean(abs(sync.signal.at(times, sync.offset_hz)) ** 2))


def why_nothing(tape: Tape, families: list[Family], since_s: float) -> str:
    """What the recording's spectrum shows from this time on, and what to do about it."""
    air = families[0].air
    hertz, density = _spectrum(tape, air, since_s)
    if not density.any():
        return "it is silent: check the input and its level"
    width = max(3, round(air.symbol_rate / 16 / (hertz[1] - hertz[0])))
    smooth = scipy.ndimage.median_filter(density, width)  # without the tones
    is_signal = smooth > max(smooth.max() / 4, _STANDS_OUT * np.quantile(smooth, 0.1))
    if density.max() > 100 * smooth.max():
        return f"its strongest signal is a tone at {hertz[density.argmax()]:.0f} Hz: check the dial"
    if not is_signal.any():
        return (
            "its spectrum is flat, so it holds only noise, or a signal that is too weak or that "
            "fills the whole band: check the dial, the sample rate and the waveform"
        )
    if smooth.max() < _FAINT * np.quantile(smooth, 0.1):
        return (
            f"something near {hertz[smooth.argmax()]:.0f} Hz stands a little above the noise: it "
            "may be too weak, or have faded during its preamble"
        )
    runs, _ = scipy.ndimage.label(scipy.ndimage.binary_closing(is_signal, np.ones(4 * width)))
    low, high = hertz[(runs == runs[smooth.argmax()]) & is_signal][[0, -1]]
    seen = f"its strongest signal lies from {low:.0f} to {high:.0f} Hz"
    for family in families:
        air, middle = family.air, (low + high) / 2
        if not 0.9 < (high - low) / air.symbol_rate < 0.1 + air.bandwidth_hz / air.symbol_rate:
            continue
        if min(abs(abs(middle) - air.carrier_hz), abs(middle)) > air.largest_offset_hz:
            return f"{seen}, as wide as {family.name}: try --carrier {middle:.0f}"
        return (
            f"{seen}, about where {family.name} would, but has neither its preamble nor its "
            "pilots: it may be another waveform, or noise in the receiver's passband, or the "
            "sample rate may be wrong"
        )
    widths = " and ".join(f"{f.name} is {f.air.bandwidth_hz:.0f} Hz wide" for f in families)
    return f"{seen}, where {widths}: check the sample rate and the waveform"


def _spectrum(tape: Tape, air: Air, since_s: float) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and the mean density of pieces from all over the recording."""
    recording = tape.recording
    size = 2 * int(np.clip(_BINS * recording.rate / air.symbol_rate / 2, 32, 2**15))
    first = max(int(since_s * recording.rate), 0)
    starts = np.unique(np.linspace(first, max(tape.length - 8 * size, first), _PIECES, dtype=int))
    density = np.zeros(size)
    for start in starts.tolist():
        samples = tape.read(start, start + 8 * size)
        if not recording.is_complex and recording.channels == 2:  # perhaps I/Q
            samples = samples[:, :1] + 1j * samples[:, 1:]
        _, channels = scipy.signal.welch(samples, nperseg=size, return_onesided=False, axis=0)
        density += channels.sum(1)
    hertz, density = np.fft.fftshift([np.fft.fftfreq(size, 1 / recording.rate), density], 1)
    is_symmetric = np.allclose(density[1:], density[:0:-1], 0.01)
    keep = hertz >= 0 if is_symmetric or not np.iscomplexobj(samples) else np.ones(size, bool)
    return hertz[keep], density[keep]
