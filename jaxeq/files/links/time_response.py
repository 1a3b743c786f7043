"""The response to one symbol, from a table of an impulse, step or pulse response against time."""

import os
import re

import numpy as np
import scipy
from jaxtyping import Float

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, checked_int, warn
from jaxeq.files.samples.time_axis import seconds_in
from jaxeq.files.spreadsheet import read_cells
from jaxeq.files.table import Table, parse_table
from jaxeq.files.text import split_name
from jaxeq.link.channels.frequency_response import LOST
from jaxeq.link.channels.pulse_shapes import without_faint_ends

_KIND = re.compile(r"(?<![a-z])(?<!time[ _])(impulse|step|pulse)(?![a-z])")
_SETTLED = 0.5  # of its peak: a step ends above that, and a pulse or an impulse far below


def has_times(table: Table) -> bool:
    """Whether a table has two columns, of which the first is a time and not a count of taps."""
    values, name = np.array(table.rows), table.header[0] if table.header else "time"
    if values.shape[1] != 2 or len(values) <= 8 or values.imag.any():
        return False
    steps, has_unit = np.diff(values[:, 0].real), seconds_in(name) is not None
    is_time = has_unit or (re.match(r"(?i)\W*(time|zeit|sec|[tsx]\b)", name) and (steps != 1).any())
    return bool(is_time and (steps > 0).all())


def read_time_response(
    path: str | os.PathLike[str], baud: float, sps: int
) -> tuple[Float[np.ndarray, " taps"], str]:
    """Read a response in time. Returns the pulse, sampled through its peak, and the file's kind.

    The kind is "an impulse", "a step" or "a pulse".
    """
    baud, sps = checked_float("baud", baud, 1, 1e15), checked_int("sps", sps, 1, limits.SPS)
    file, name = split_name(path)
    table = parse_table(read_cells(file, name, limits.MATRIX_BYTES))
    if not has_times(table):
        raise InputError(
            "a response in time has two columns: rising times, and real values. For a Touchstone "
            "file, use a suffix such as .s4p"
        )
    if table.header and re.search(r"(?i)(?<![a-z])db", table.header[1]):
        raise InputError(f"{table.header[1][:40]!r} is in dB, which has no sign: save it in volts")
    times, values = np.array(table.rows).real.T
    seconds = (times - times[0]) * (seconds_in((table.header or [""])[0]) or 1)
    symbols = seconds * baud
    if symbols[-1] > 16 * limits.TAPS or not 1 < symbols[-1] < 1.01 * len(symbols):
        raise InputError(
            f"its {len(times)} times span {symbols[-1]:.3g} symbols at {baud:g} baud: give baud in "
            "full, as in 10e9, and name the time's unit if it is not seconds, as in time (ns)"
        )
    labels = [" ".join(table.header or ()), " ".join(table.preface.values()), name or file.stem]
    kind = _kind(labels, seconds, values)
    return _sampled(symbols, seconds, values, kind, sps), f"a{'n' * (kind == 'impulse')} {kind}"


def _kind(labels: list[str], seconds: np.ndarray, values: np.ndarray) -> str:
    """Tell an impulse, a step and a pulse response apart: by their labels, or else their values."""
    if not (peak := abs(values - values[0]).max()):
        raise InputError("all its values are the same")
    may_be_a_decay = abs(values[0]) >= peak / 2 and abs(values[-1]) < peak / 4
    settles_high = abs(values[-1] - values[0]) > _SETTLED * peak and not may_be_a_decay
    for label in labels:
        if len(named := set(_KIND.findall(label.lower()))) == 1:
            if (kind := named.pop()) != "step" and settles_high:
                raise InputError(
                    f"it is named as the {kind} response, but it does not die down: save more of "
                    "it, or name its column step"
                )
            return kind
    if settles_high:
        return "step"
    if peak > 1e3 and 1e-3 < np.trapezoid(abs(values), seconds) < 1e2:  # it is in volts a second
        return "impulse"
    raise InputError(
        "its values could be an impulse response or a pulse response: name their column impulse, "
        "pulse or step"
    )


def _sampled(
    symbols: np.ndarray, seconds: np.ndarray, values: np.ndarray, kind: str, sps: int
) -> Float[np.ndarray, " taps"]:
    """The response to one symbol, sampled through its peak.

    `symbols` and `seconds` are the times of the values, in those two units.
    """
    if kind == "impulse":
        # Each value holds for one step. Small ones are per sample, and not per second.
        widths = np.gradient(seconds)
        values = np.cumsum(values * (widths if abs(values).max() > 1e3 else widths / widths.mean()))
    first = 0.0 if kind == "impulse" else values[0]
    start, spline = 2 * symbols[0] - symbols[1], scipy.interpolate.Akima1DInterpolator
    if kind == "pulse" and min(abs(first), abs(values[-1] - first)) > 0.1 * abs(values).max():
        first = 0.0  # it starts late, and that is no offset
    curve = spline(np.append(start, symbols), np.append(0, values - first), method="makima")

    def pulse(times: np.ndarray) -> np.ndarray:
        now, before = (curve(np.clip(t, start, symbols[-1])) for t in (times, times - 1))
        return now * (times <= symbols[-1]) if kind == "pulse" else now - before

    peak = symbols[abs(pulse(symbols)).argmax()]
    times = peak + np.arange(-int((peak + 1) * sps), int((symbols[-1] - peak) * sps) + 1) / sps
    whole_pulse = pulse(times)
    if (share := np.sum(whole_pulse[-sps:] ** 2) / np.sum(whole_pulse**2)) > 100 * LOST:
        warn(f"its last symbol holds {share:.1e} of the pulse's energy: save a longer response")
    return without_faint_ends(whole_pulse, LOST)
