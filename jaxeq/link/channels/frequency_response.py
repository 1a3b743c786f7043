"""From a measured frequency response to the response to one symbol."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, checked_int, warn
from jaxeq.link.channels.pulse_shapes import without_faint_ends

LOST = 1e-5  # the share of a pulse's energy that is cut from its ends
_FINE = 64  # the least samples a symbol, where the peak is sought
_SYMBOLS = 64, 16384  # the shortest and the longest time that is computed
_MOST_TURNS = 16  # of the phase between two frequencies
_MADE_UP = 0.01, 0.1  # shares of the energy beyond the data: for a warning, and for a refusal


class FrequencyResponse(NamedTuple):
    hertz: Float[np.ndarray, " points"]
    """The frequencies, which rise in any steps from 0 or above."""
    values: Complex[np.ndarray, " points"]


def response_at(transfer: FrequencyResponse, hertz: np.ndarray) -> np.ndarray:
    """The frequency response, interpolated or extrapolated to these frequencies.

    Magnitude and phase are interpolated apart, since a delay turns the phase fast.

    Below the data, both go on in a straight line, and the phase ends at 0 or π. Above them, the
    loss in dB and the phase go on in straight lines, and fade out within an octave.
    """
    known, size, phase = transfer.hertz, abs(transfer.values), _unwrapped(transfer)
    if known[0] > 0:
        near = max(2, int(np.searchsorted(known, 2 * known[0], "right")))
        size_at_0, phase_at_0 = (np.polyfit(known[:near], y[:near], 1)[1] for y in (size, phase))
        known = np.append(0, known)
        size = np.append(np.clip(size_at_0, 0, max(1, size[0])), size)
        phase = np.append(np.pi * round(phase_at_0 / np.pi), phase)
    last, inside = known[-1], np.minimum(hertz, known[-1])
    curve = scipy.interpolate.Akima1DInterpolator(
        known, np.stack([size, phase], 1), method="makima"
    )
    sizes, phases = curve(inside).T

    far = min(len(known) - 2, int(np.searchsorted(known, 0.7 * last)))
    logs = np.log(size + 1e-12)
    fall, turn = (np.polyfit(known[far:], y[far:], 1)[0] for y in (logs, phase))
    beyond = hertz - inside
    fade = np.exp(min(fall, 0) * beyond) * np.cos(np.pi / 2 * np.minimum(beyond / last, 1)) ** 2
    return sizes * fade * np.exp(1j * (phases + turn * beyond))


def _unwrapped(transfer: FrequencyResponse) -> Float[np.ndarray, " points"]:
    """The unwrapped phase of a frequency response.

    Each step is expected to have the mean delay so far, so steps may grow beyond a whole turn.
    """
    hertz, phase = transfer.hertz, np.angle(transfer.values)
    if hertz[0] == 0 and abs(transfer.values[0]) < 0.01 * abs(transfer.values[1]):
        phase[0] = np.pi * round(phase[1] / np.pi)  # a blocked DC has no phase of its own
    phase[1] = phase[0] + _first_step(hertz[0] / (hertz[1] - hertz[0]), phase[0], phase[1])
    for i in range(2, len(phase)):
        slope = (phase[i - 1] - phase[0]) / (hertz[i - 1] - hertz[0])
        expected = slope * (hertz[i] - hertz[i - 1])
        phase[i] += 2 * np.pi * round((phase[i - 1] + expected - phase[i]) / (2 * np.pi))
    return phase


def _first_step(steps_from_dc: float, first: float, second: float) -> float:
    """The phase's fall between the first two frequencies, with its whole turns.

    Those matter if the frequencies are no multiples of their step. The right number leads back to a
    real value at DC; a short delay and a positive value are the likelier.
    """
    least = (second - first - 0.2 * np.pi) % (2 * np.pi) - 1.8 * np.pi  # a delay, hardly an advance
    turns = np.arange(_MOST_TURNS + 1 if steps_from_dc < 1 else 1)
    steps = least - 2 * np.pi * turns
    miss = abs(np.angle(np.exp(1j * (first - steps * steps_from_dc))))
    return float(steps[np.argmin(np.minimum(miss, np.pi - miss + 0.2) + 0.02 * turns)])


def pulse_of(transfer: FrequencyResponse, baud: float, sps: int) -> Float[np.ndarray, " taps"]:
    """The response to a rectangle of one symbol, sampled through its peak, without faint ends."""
    baud, sps = checked_float("baud", baud, 1, 1e15), checked_int("sps", sps, 1, limits.SPS)
    lowest, highest, steps = transfer.hertz[0], transfer.hertz[-1], np.diff(transfer.hertz)
    in_band = steps[transfer.hertz[:-1] < baud / 2]
    if lowest > baud / 8 or len(in_band) < 4:
        raise InputError(
            f"it starts at {lowest:g} Hz in steps of {steps[0]:g} Hz, which is too high or too "
            f"coarse for {baud:g} symbols a second: give baud in full, as in 26.5625e9, or a file "
            "with lower frequencies"
        )
    # Steps of Δf tell of a time of 1/Δf.
    symbols = int(np.clip(math.ceil(baud / np.median(in_band) - 1e-6), *_SYMBOLS))
    fine = sps * -(-_FINE // sps)
    cycles = np.arange(symbols * fine // 2 + 1) / symbols  # a symbol
    spectrum = response_at(transfer, cycles * baud) * np.sinc(cycles) * fine
    _warn_of_missing_band(abs(spectrum) ** 2, cycles * baud > highest, highest, baud)

    smooth = np.fft.irfft(spectrum, symbols * fine)
    peak = int(abs(smooth).argmax())
    before, top, after = smooth.take([peak - 1, peak, peak + 1], mode="wrap")
    offset = (before - after) / (2 * (before - 2 * top + after) or 1)
    # Time is a circle, on which the pulse starts an eighth before its peak.
    start = (peak + offset) / fine - symbols // 8
    pulse = np.fft.irfft(spectrum * np.exp(2j * np.pi * cycles * start), symbols * fine)
    pulse = pulse[:: fine // sps]
    if (edge := np.sum(pulse[-len(pulse) // 8 :] ** 2) / np.sum(pulse**2)) > 100 * LOST:
        warn(
            f"the pulse has not died down within the {symbols} symbols that its steps of "
            f"{np.median(in_band):g} Hz can tell, where the last eighth holds {edge:.1e} of its "
            "energy: use finer steps"
        )
    taps = without_faint_ends(pulse, LOST)
    if len(taps) > (most := limits.TAPS * sps):
        energies = np.append(0, np.cumsum(taps**2))
        first = int((held := energies[most:] - energies[:-most]).argmax())
        warn(
            f"the pulse is cut to the limit of {limits.TAPS} symbols, which loses "
            f"{1 - held[first] / energies[-1]:.1e} of its energy"
        )
        taps = taps[first : first + most]
    return taps


def _warn_of_missing_band(
    energies: np.ndarray, is_beyond: np.ndarray, highest: float, baud: float
) -> None:
    share = energies[is_beyond].sum() / energies.sum()
    cause = f"its data end at {highest:g} Hz, where the Nyquist frequency is {baud / 2:g} Hz"
    if highest < baud / 100 or (highest < baud / 4 and share > _MADE_UP[1]):
        raise InputError(
            f"{cause}, and most of the band would be made up: check baud and the unit in its "
            "option line, or give a file with higher frequencies"
        )
    if highest < baud / 2 or share > _MADE_UP[0]:
        warn(f"{cause}. The loss is continued, which makes up {share:.2g} of the pulse's energy")
