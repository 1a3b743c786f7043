"""The likely reason why a burst failed, from what can be measured."""

import math

import numpy as np

from jaxeq.files.samples.sample_stream import SampleStream
from jaxeq.link.codes.code import Uncoded
from jaxeq.signals.recordings.decoding.bitstream import DecodedPayload
from jaxeq.signals.recordings.decoding.burst_statistics import BlockStatistics, BurstStatistics
from jaxeq.signals.recordings.decoding.spectrum_survey import SpectrumSurvey
from jaxeq.signals.recordings.synchronization.synchronizer import Synchronizer
from jaxeq.signals.recordings.waveforms.waveform import Waveform

_CODED_GAP_DB, _UNCODED_GAP_DB = 5.0, 11.0  # from capacity to the SNR at which blocks come right
_MARGIN_DB = 3.0  # above that SNR, in which echoes can still make noise the cause
_FADE_DB = 6.0  # under the mean. Data that fit no codeword make the signal seem to dip less
_CLIPPED = 0.02  # the share of samples at the largest level
_DISTORTED = 8.0  # the noise within a burst, relative to the power before it


def why_failed(
    sync: Synchronizer, statistics: BurstStatistics, contents: DecodedPayload, is_complete: bool
) -> str:
    worst = statistics.worst
    assert worst is not None
    is_whole = is_complete and all(block.iterations for block in contents.blocks)
    if contents.framing_faults and all(block.converged for block in contents.blocks):
        fix = (
            f"try --framing {contents.likely_framing}"
            if contents.likely_framing
            else "leave it out"
        )
        return f"the bits are sure, but {contents.framing_faults} break the framing: {fix}"
    has_good_blocks, band = any(block.converged for block in contents.blocks), sync.signal.band
    if not has_good_blocks:
        survey = SpectrumSurvey(band.stream, band.air, worst.start_s, worst.stop_s)
        if stray := survey.just_off(band.air, band.band_settings.carrier_hz):
            return stray
    if drops := statistics.drops(sync):
        return f"the sound card lost its place: {drops[0]}"
    if contents.checksums and not is_complete:
        return "it is cut off before its checksum"
    if worst.expected_bit_errors < 0.01 and not is_whole:
        return "the signal faded out for a whole block"
    if worst.expected_bit_errors < 0.01 and contents.checksums:
        return "the bits are sure, but fail their checksum: the sender uses another, or none"
    return _why_unreliable(sync, statistics.start_s, worst, has_good_blocks)


def _why_unreliable(
    sync: Synchronizer, start_s: float, worst: BlockStatistics, has_others: bool
) -> str:
    """Why a burst's worst block is unreliable. `has_others` says that other blocks converged."""
    mode = sync.waveform
    to_snr = mode.air.symbol_rate / mode.air.noise_bandwidth_hz / worst.noise
    snr, faintest = (_decibels(power * to_snr) for power in (worst.signal, worst.faintest))
    needed, where = _needed_snr(mode), f"near {(worst.start_s + worst.stop_s) / 2:.1f} s"
    if (share := _clipped_share(sync.signal.stream, worst)) > _CLIPPED and snr < needed + 10:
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
    if faintest < needed + _MARGIN_DB and not (worst.is_misfit and faintest > snr - _FADE_DB):
        return f"a fade {where} took the SNR to {faintest:.0f} dB, under what {mode.name} needs"
    if isinstance(mode.block.code, Uncoded):
        return f"noise or echoes {where} left bits in doubt, which without a code stay so"
    if has_others:
        return (
            f"the pilots are clear ({snr:.0f} dB), but the data {where} are damaged: samples may "
            "be missing or blank there, or something short interfered"
        )
    return (
        f"the pilots are clear ({snr:.0f} dB), but the data do not fit {mode.name}: the sender may "
        "use another code, interleaver or scrambler"
    )


def _decibels(ratio: float) -> float:
    return 10 * math.log10(ratio + 1e-30)


def _needed_snr(mode: Waveform) -> float:
    """Roughly the SNR in dB that a mode needs, on a steady channel."""
    gap = _UNCODED_GAP_DB if isinstance(mode.block.code, Uncoded) else _CODED_GAP_DB
    capacity = (2**mode.block.rate - 1) * mode.air.symbol_rate / mode.air.noise_bandwidth_hz
    return _decibels(capacity) + gap


def _clipped_share(stream: SampleStream, block: BlockStatistics) -> float:
    start, stop = (int(time * stream.recording.rate) for time in (block.start_s, block.stop_s))
    samples = stream.read(start, min(stop, start + 2**16)).view(float)
    peaks = abs(samples).max(0)
    return float(np.mean((abs(samples) >= 0.995 * peaks) & (peaks > 0), 0).max())


def _power_before(sync: Synchronizer, start_s: float) -> float:
    """The matched filter's output power before a burst; infinite if nothing precedes it."""
    air = sync.waveform.air
    times = start_s + np.arange(-256 - 64, -64) / air.symbol_rate - air.lead_in / air.symbol_rate
    if times[0] < 0:
        return math.inf
    return float(np.mean(abs(sync.signal.at(times, sync.offset_hz)) ** 2))
