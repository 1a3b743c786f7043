"""One signal from any file that a lab saves: the samples of a capture, or what was sent."""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxeq.checks import InputError, numeric, warn
from jaxeq.files.binary import read_array
from jaxeq.files.columns import Columns, is_text, read_columns
from jaxeq.files.raw_formats import RAW_FORMATS
from jaxeq.files.recording import Recording
from jaxeq.files.samples import open_samples
from jaxeq.files.sigmf_file import is_sigmf
from jaxeq.files.text import split_name

Signal: TypeAlias = str | os.PathLike[str] | ArrayLike
_TEXT = (".csv", ".txt", ".tsv", ".asc")
_PIECE = 2**16
_I, _Q = re.compile(r"(?i)(i|re|real|in-?phase)\b"), re.compile(r"(?i)(q|im|imag\w*|quadrature)\b")


class Opened(NamedTuple):
    recording: Recording
    """Of one channel."""
    words: str
    """Which columns were read, if there was a choice."""


def open_signal(
    given: Signal, raw_format: str | None, may_be_iq: bool, stack: contextlib.ExitStack
) -> Opened:
    """An array, or FILE, or FILE:PART. It can be read for as long as `stack` is open.

    The part is an array's name, a column's name or number, or two columns for I and Q. Two
    unnamed columns are I and Q if `may_be_iq`.
    """
    if not isinstance(given, (str, os.PathLike)):
        return _one_signal(_unnamed(_of_array(np.asarray(numeric("it", given)))), None, may_be_iq)
    path, part = _split(given)
    suffix = path.suffix.lower()
    if suffix in (".mat", ".npz"):
        name, _, part = (part or "").partition(":")
        array = read_array(path, name or None, ())[1]
        columns = _unnamed(_of_array(array if isinstance(array, np.ndarray) else array.toarray()))
    elif suffix in (".xls", ".xlsx", ".xlsm", ".ods", ".wfm", ".trc", ".isf", ".h5"):
        raise InputError(f"{suffix} files are not read: export it as CSV or .mat")
    elif (
        raw_format is None
        and path.is_file()
        and not is_sigmf(path)
        and (suffix in _TEXT or is_text(path))
    ):
        columns = read_columns(path, stack)
    else:
        if raw_format is None and suffix in (".bin", ".dat", ".raw", ".pcm") and path.is_file():
            raise InputError(
                "it does not say what its samples are: save it as .npy, or give the format "
                f"({', '.join(RAW_FORMATS)})"
            )
        columns = _unnamed(open_samples(path, raw_format, stack))
    return _one_signal(columns, part or None, may_be_iq)


def _split(spec: str | os.PathLike[str]) -> tuple[Path, str | None]:
    path, name = split_name(spec)
    file, colon, part = os.fspath(spec).rpartition(":")
    if name is None and colon and not path.exists() and os.path.isfile(file):
        return Path(file), part
    return path, name


def _unnamed(recording: Recording) -> Columns:
    return Columns(recording, [""] * recording.channels, [1.0] * recording.channels)


def _of_array(array: np.ndarray) -> Recording:
    values = np.atleast_1d(np.squeeze(array))
    if values.ndim > 2 or (values.ndim == 2 and min(values.shape) > 8):
        raise InputError(f"the array has shape {array.shape}: give one vector")
    values = values.T if values.ndim == 2 and len(values) < values.shape[1] else values
    channels = values.shape[1] if values.ndim == 2 else 1
    return Recording(0, len(values), channels, np.iscomplexobj(values), lambda a, b: values[a:b])


def _one_signal(columns: Columns, part: str | None, may_be_iq: bool) -> Opened:
    recording, names, seconds = columns
    if recording.length < 2:
        raise InputError(f"it holds {'only one value' if recording.length else 'no samples'}")
    start = next(recording.pieces())
    clocks = [i for i in range(recording.channels) if _rises_evenly(start[:, i])]
    signals = [i for i in range(recording.channels) if i not in clocks]
    labels = [repr(name) if name else str(i + 1) for i, name in enumerate(names)]
    if part is not None:
        chosen = [_column(word.strip(), names) for word in part.split(",")]
    elif len(signals) == 2 and _I.match(names[signals[1]]) and _Q.match(names[signals[0]]):
        chosen = signals[::-1]
    elif len(signals) == 2 and (may_be_iq or _Q.match(names[signals[1]])):
        chosen = signals
    elif len(signals) > 1:
        picks = [name.split()[0] if name else "" for name in names]
        first, second = (
            picks[i] if picks[i] and picks.count(picks[i]) == 1 else i + 1 for i in signals[:2]
        )
        raise InputError(
            f"it has {len(signals)} columns of samples "
            f"({', '.join(labels[i] for i in signals[:8])}): pick one, as in "
            f"FILE:{first}, or two for I and Q, as in "
            f"FILE:{first},{second}"
        )
    else:
        chosen = signals
    if not chosen or {*chosen} & {*clocks}:
        raise InputError("these values rise evenly, like a time or an index: give the samples")
    if len(chosen) > 2 - recording.is_complex:
        raise InputError("pick one column, or two real ones for I and Q")

    rate = recording.rate
    for clock in clocks[-1:]:
        rate = _rate(recording, clock) / seconds[clock]
    weights = np.array([1, 1j] if len(chosen) == 2 else [1])
    # MATLAB and NumPy often leave a real signal in a complex array.
    is_real = start[:, chosen].any() and not start[:, chosen].imag.any()
    is_complex = len(chosen) == 2 or (recording.is_complex and not is_real)

    def piece(first: int, stop: int) -> np.ndarray:
        values = recording.piece(first, stop).reshape(-1, recording.channels)[:, chosen] @ weights
        return values if is_complex else values.real

    words = f"column {labels[chosen[0]]}" * (recording.channels > 1)
    words = (
        "I and Q in columns {} and {}".format(*(labels[i] for i in chosen)) if chosen[1:] else words
    )
    one = recording._replace(rate=rate, channels=1, is_complex=is_complex, piece=piece)
    return Opened(one, words)


def _column(word: str, names: list[str]) -> int:
    """By the start of its name, or else by its number from 1. Some scopes name a channel 1."""
    found = [i for i, name in enumerate(names) if re.match(rf"(?i){re.escape(word)}(?!\w)", name)]
    if not found and word.isdecimal() and 1 <= int(word) <= len(names):
        return int(word) - 1
    if len(found) != 1:
        known = ", ".join(filter(None, names[:12]))
        raise InputError(
            f"it has no one column {word!r}: give a number from 1 to {len(names)}"
            + (known and f", or one of {known}")
        )
    return found[0]


def _rises_evenly(values: np.ndarray) -> bool:
    """A time may have fewer digits than its steps need, and start again in each segment."""
    steps = np.diff(values.real)
    return len(steps) > 8 and (steps < 0).mean() < 0.01 and len(np.unique(values)) > 8


def _rate(recording: Recording, clock: int) -> float:
    """Samples in a unit of this column; 0 if it is an index. Warns of a gap."""
    ends = [recording.read(at, at + 1)[0, clock].real for at in (0, recording.length - 1)]
    for start in range(0, recording.length - 1, _PIECE):
        steps = np.diff(
            recording.read(start, min(start + _PIECE + 1, recording.length))[:, clock].real
        )
        is_odd = (steps < 0) | (steps > 1.5 * np.median(steps))
        if (steps < 0).any() or 0 < is_odd.sum() <= 1 + len(steps) // 1000:
            warn(
                f"its time jumps after sample {start + is_odd.argmax()}: samples are missing, or "
                "it holds several segments, and the symbols may stop fitting there"
            )
            return 0.0 if np.median(steps) in (0, 1) else float(1 / np.median(steps))
    step = (ends[1] - ends[0]) / (recording.length - 1)
    return 0.0 if step == 1 else 1 / step
