"""A capture's sample rate: from its column of times, or from a setting that was saved with it."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import scipy

from jaxeq.checks import warn
from jaxeq.files.dialect import parse_number
from jaxeq.files.samples.recording import Recording

_PIECE, _MARGIN = 2**16, 8  # samples: read at once, and around those that a spline is wanted for
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_MULTIPLES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
# The names of settings, in lower case and with nothing but letters.
_RATE = re.compile(
    r"(sampl(e|ing)(rate|freq(uency)?)|fs|fsamp(le)?|srate)(in)?(?P<unit>[kmgt]?(hz|sa?p?s))?"
)
_STEP = re.compile(
    r"(sampl(e|ing)(interval|period)|(x|time)?inc(rement)?|xincr|xdelta|dt|deltat|tinterval|"
    r"timestep|hresolution|horizinterval)(in)?(?P<unit>[munpf]?s(ec)?)?"
)
_VALUE = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\s*(\D*)")


def seconds_in(label: str) -> float | None:
    """The seconds in the unit of time that a column's name states, if it states one."""
    match = re.search(r"(?:[(\[]|\bin |_|/ ?)([munpfµμ]?)s(?:ec(?:onds?)?)?\b", label)
    return _PREFIXES[match[1]] if match else None


def stated_rate(settings: Iterable[tuple[str, str]]) -> float:
    """The sample rate among an instrument's settings; 0 if none is one, or if several disagree."""
    rates = [rate for name, value in settings if (rate := _rate_in(name, value))]
    return rates[0] if rates and np.allclose(rates, rates[0], 1e-3, 0) else 0.0


def _rate_in(name: str, value: str) -> float | None:
    word, match = re.sub("[^a-z]", "", re.sub("[µμ]", "u", name.lower())), _VALUE.fullmatch(value)
    number = parse_number(match[1]) if match else None
    if not (match and number and 0 < number.real < np.inf):
        return None
    own_unit = re.sub("[^a-z]", "", re.sub("[µμ]", "u", match[2].lower()))
    if found := _RATE.fullmatch(word):
        unit = re.fullmatch(r"(?:([kmgt]?)(?:hz|sa?p?s))?", own_unit or found["unit"] or "")
        return number.real * _MULTIPLES[unit[1] or ""] if unit else None
    if found := _STEP.fullmatch(word):
        unit = re.fullmatch(r"(?:([munpf]?)s(?:ec(?:onds?)?)?)?", own_unit or found["unit"] or "")
        return 1 / (number.real * _PREFIXES[unit[1] or ""]) if unit else None
    return None


def is_clock(values: np.ndarray) -> bool:
    """Whether a column rises like a time, which may be rounded, or start again in each segment."""
    steps = np.diff(values.real)
    return len(steps) > 8 and (steps < 0).mean() < 0.01 and len(np.unique(values)) > 8


def step_of(recording: Recording, clock: int) -> tuple[float, bool]:
    """The step of a column of times, and whether the steps are even. A gap gets a warning."""
    first, last = (recording.read(at, at + 1)[0, clock].real for at in (0, recording.length - 1))
    mean, strays, rounding = (last - first) / (recording.length - 1), 0.0, 0.0
    suspect: tuple[int, float] | None = None
    for start, times in _times(recording, clock):
        steps = np.diff(times)
        usual = float(np.median(steps))
        is_long = steps > 1.5 * usual
        is_rare = 0 < is_long.sum() <= 1 + len(steps) // 1000
        if (steps < 0).any() or (is_rare and np.allclose(steps[~is_long], usual, 0.01, 0)):
            return _after_a_jump(start + int((is_long | (steps < 0)).argmax()), usual)
        if (is_rare and np.allclose(steps[~is_long], usual, 0.5, 0)) or not steps.all():
            suspect = suspect or (start + int(steps.argmax()), usual or mean)
        line = first + mean * (start + np.arange(len(times)))
        strays, rounding = max(strays, abs(times - line).max()), max(rounding, _last_digit(times))
    if strays <= max(rounding, 0.05 * mean):
        return mean, True
    return _after_a_jump(*suspect) if suspect else (mean, False)


def _after_a_jump(sample: int, step: float) -> tuple[float, bool]:
    warn(
        f"its time jumps after sample {sample}: samples are missing, or it holds several segments, "
        "and the symbols may stop fitting there"
    )
    return step, True


def _times(recording: Recording, clock: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield a column of times in pieces that overlap by one, each with its first sample's index."""
    for start in range(0, recording.length - 1, _PIECE):
        yield start, recording.read(start, min(start + _PIECE + 1, recording.length))[:, clock].real


def _last_digit(times: np.ndarray) -> float:
    """What the last digit of the largest times is worth, as they were printed or stored."""
    largest = times[abs(times) >= 10 ** np.floor(np.log10(abs(times).max() + 1e-300))]
    units = 10 ** (np.floor(np.log10(abs(times).max() + 1e-300)) - np.arange(1, 12))
    fits = (u for u in units if np.allclose(largest / u, np.rint(largest / u), 0, 1e-3))
    is_single = (times == times.astype(np.float32)).all()
    return max(next(fits, 0.0), is_single * float(np.spacing(np.float32(abs(times).max()))))


def evenly_sampled(recording: Recording, clock: int) -> Recording:
    """Resample a recording with uneven times to as many even ones, by a cubic spline."""
    marks = np.concatenate([times[:-1:_MARGIN] for _, times in _times(recording, clock)])
    last = recording.read(recording.length - 1, recording.length)[0, clock].real
    step = (last - marks[0]) / (recording.length - 1)

    def piece(start: int, stop: int) -> np.ndarray:
        wanted = marks[0] + step * np.arange(start, stop)
        low, high = _MARGIN * (np.searchsorted(marks, wanted[[0, -1]]) + np.array([-2, 1]))
        rows = recording.read(max(low, 0), min(high, recording.length))
        return scipy.interpolate.CubicSpline(rows[:, clock].real, rows)(wanted)

    return recording._replace(piece=piece)
