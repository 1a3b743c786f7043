"""One or two signals from any file that a lab saves: a capture's samples, or what was sent."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxeq.checks import InputError, checked_array, errors_about
from jaxeq.files.binary import read_array, read_scalars
from jaxeq.files.samples.columns import OVERRANGE, Columns, is_text, read_columns
from jaxeq.files.samples.formats import open_samples
from jaxeq.files.samples.oscilloscopes import is_keysight, read_keysight, read_lecroy
from jaxeq.files.samples.raw_formats import RAW_FORMATS
from jaxeq.files.samples.recording import Recording, in_memory
from jaxeq.files.samples.sigmf_file import is_sigmf
from jaxeq.files.samples.time_axis import evenly_sampled, is_clock, seconds_in, stated_rate, step_of
from jaxeq.files.text import split_name

Signal: TypeAlias = str | os.PathLike[str] | ArrayLike
_TEXT = (".csv", ".txt", ".tsv", ".asc")
_I, _Q = re.compile(r"(?i)(i|re|real|in-?phase)\b"), re.compile(r"(?i)(q|im|imag\w*|quadrature)\b")


class OpenedSignal(NamedTuple):
    recording: Recording
    """The samples, with a channel for each signal."""
    words: str
    """Which columns were read, and how, if there was a choice."""


def are_files(given: Sequence[object]) -> bool:
    return bool(given) and all(isinstance(each, (str, os.PathLike)) for each in given)


def open_signal(
    given: Signal | Sequence[Signal],
    raw_format: str | None,
    may_be_iq: bool,
    stack: contextlib.ExitStack,
    most: int = 1,
) -> OpenedSignal:
    """Open up to `most` signals, which can be read while `stack` is open.

    They come from an array, FILE, FILE:PART, or a list of files. The part is the name of an array,
    or the name or number of a column; or several of them. Two real columns are I and Q if there
    can be only one signal, or if `may_be_iq`. Unless they are picked or named so, it needs both.
    """
    if isinstance(given, (list, tuple)) and are_files(given):
        if len(given) == 1:
            return open_signal(given[0], raw_format, may_be_iq, stack, most)
        return _side_by_side(given, raw_format, may_be_iq, stack, most)
    if not isinstance(given, (str, os.PathLike)):
        columns = _unnamed(_of_array(np.asarray(checked_array("it", given))))
        return _signals(columns, None, may_be_iq, most)
    path, part = _split(given)
    suffix = path.suffix.lower()
    if suffix in (".mat", ".npz"):
        name, _, part = (part or "").partition(":")
        if "," in name and not part:
            names = [f"{path}:{each.strip()}" for each in name.split(",")]
            return _side_by_side(names, raw_format, may_be_iq, stack, most)
        name, array = read_array(path, name or None, ())
        columns = _unnamed(_of_array(array if isinstance(array, np.ndarray) else array.toarray()))
        columns = columns._replace(settings=_settings_beside(name, read_scalars(path)))
    elif suffix == ".trc" or is_keysight(path):
        if raw_format is not None:
            raise InputError("it says itself what its samples are: leave the format out")
        columns = read_lecroy(path) if suffix == ".trc" else read_keysight(path)
    elif suffix in (".xls", ".xlsx", ".xlsm", ".ods", ".wfm", ".isf", ".h5"):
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
    return _signals(columns, part or None, may_be_iq, most)


def _side_by_side(
    files: Sequence[Signal],
    raw_format: str | None,
    may_be_iq: bool,
    stack: contextlib.ExitStack,
    most: int,
) -> OpenedSignal:
    """The signals of several files or arrays, as if they were columns of one."""
    parts = []
    for file in files:
        with errors_about(file):
            parts.append(open_signal(file, raw_format, False, stack).recording)
    first = parts[0]
    for each in parts[1:]:
        if each.length != first.length or not np.isclose(each.rate, first.rate, 1e-6, 0):
            raise InputError(
                f"they have {first.length} and {each.length} samples, at rates of {first.rate:g} "
                f"and {each.rate:g}: give channels that were captured together"
            )
        if each.is_complex != first.is_complex:
            raise InputError("some are real and some complex: give channels of one kind")

    def piece(start: int, stop: int) -> np.ndarray:
        return np.column_stack([each.piece(start, stop) for each in parts])

    joined = _unnamed(first._replace(channels=len(parts), piece=piece))
    return _signals(joined, ",".join(map(str, joined.numbers)), may_be_iq, most)


def _split(spec: str | os.PathLike[str]) -> tuple[Path, str | None]:
    path, name = split_name(spec)
    file, colon, part = os.fspath(spec).rpartition(":")
    if name is None and colon and not path.exists() and os.path.isfile(file):
        return Path(file), part
    return path, name


def _unnamed(recording: Recording) -> Columns:
    count = recording.channels
    return Columns(recording, [""] * count, list(range(1, count + 1)), [], {})


def _settings_beside(array: str, scalars: dict[str, float]) -> list[tuple[str, str]]:
    """The single numbers of a file that stand in an array's own struct, or in one around it."""
    fields = ((*name.rpartition(".")[::2], value) for name, value in scalars.items())
    inside = (each for each in fields if not each[0] or array.startswith(f"{each[0]}."))
    return [(name, repr(value)) for _, name, value in inside]


def _of_array(array: np.ndarray) -> Recording:
    values = np.atleast_1d(np.squeeze(array))
    if values.ndim > 2 or (values.ndim == 2 and min(values.shape) > 8):
        raise InputError(f"the array has shape {array.shape}: give one vector")
    return in_memory(values.T if values.ndim == 2 and len(values) < values.shape[1] else values)


def _signals(columns: Columns, part: str | None, may_be_iq: bool, most: int) -> OpenedSignal:
    recording = columns.recording
    if recording.length < 2:
        raise InputError(f"it holds {'only one value' if recording.length else 'no samples'}")
    start = next(recording.pieces())
    clocks = [i for i in range(recording.channels) if is_clock(start[:, i])]
    chosen = _chosen(columns, clocks, part, may_be_iq, most)
    _check_range(columns, [*chosen, *clocks[-1:]])

    # MATLAB and NumPy often leave a real signal in a complex array.
    is_real = not recording.is_complex or (
        start[:, chosen].any() and not start[:, chosen].imag.any()
    )
    is_named_q = len(chosen) == 2 and bool(_Q.match(columns.names[chosen[1]]))
    is_paired = is_real and (len(chosen) > most or (len(chosen) == 2 and (may_be_iq or is_named_q)))
    if len(chosen) > most * (1 + is_paired) or len(chosen) == 3:
        raise InputError(
            f"{len(chosen)} columns are too many for {('one signal', 'two signals')[most > 1]}, as "
            "a signal is one column, or two real ones for I and Q. Pick fewer"
            + "; or for two signals, give what was sent for each"
            * (most == 1)
        )
    labels = [_label(columns, i) for i in chosen]
    if is_paired:
        words = [*map("I and Q in columns {} and {}".format, labels[::2], labels[1::2])]
    else:
        words = [f"column{'s' * (len(labels) > 1)} {' and '.join(labels)}"] * (
            recording.channels > 1
        )
    rate = recording.rate or stated_rate(columns.settings)
    for clock in clocks[-1:]:
        (step, is_even), unit = step_of(recording, clock), seconds_in(columns.names[clock])
        if step and (unit or step != 1):  # which is an index
            rate = 1 / (step * (unit or 1))
        if not is_even:
            recording = evenly_sampled(recording, clock)
            words.append("resampled, as its times are uneven")

    is_complex, count = bool(is_paired or not is_real), len(chosen) // (1 + bool(is_paired))

    def piece(first: int, stop: int) -> np.ndarray:
        values = recording.piece(first, stop).reshape(-1, recording.channels)[:, chosen]
        values = values.real if is_real else values
        return values[:, ::2] + 1j * values[:, 1::2] if is_paired else values

    one = recording._replace(rate=rate, channels=count, is_complex=is_complex, piece=piece)
    if (
        not is_complex
        and count == 1
        and any(name.lower().startswith("iq_") for name, _ in columns.settings)
    ):
        one = _from_turns(one)
        words.append("I and Q by turns, as its IQ_ settings say")
    return OpenedSignal(one, "; ".join(words))


def _from_turns(values: Recording) -> Recording:
    """Complex samples, from real values in which I and Q alternate."""

    def piece(first: int, stop: int) -> np.ndarray:
        return values.piece(2 * first, 2 * stop).reshape(-1, 2) @ np.array([1, 1j])

    rate, length = values.rate / 2, values.length // 2
    return values._replace(rate=rate, length=length, is_complex=True, piece=piece)


def _chosen(
    columns: Columns, clocks: list[int], part: str | None, may_be_iq: bool, most: int
) -> list[int]:
    """Choose the columns of the samples."""
    names = columns.names
    chosen = signals = [i for i in range(len(names)) if i not in clocks]
    if part is not None:
        chosen = [_column(word.strip(), columns) for word in part.split(",")]
    elif len(signals) == 2 and _I.match(names[signals[1]]) and _Q.match(names[signals[0]]):
        chosen = signals[::-1]
    elif len(signals) > 1 and not (
        len(signals) == 2 and (may_be_iq or most > 1 or _Q.match(names[signals[1]]))
    ):
        picks = [name.split()[0] if name else "" for name in names]
        first, second = (
            picks[i] if picks[i] and picks.count(picks[i]) == 1 else columns.numbers[i]
            for i in signals[:2]
        )
        raise InputError(
            f"it has {len(signals)} columns of samples "
            f"({', '.join(_label(columns, i) for i in signals[:8])}): pick one, as in "
            f"FILE:{first}, or two for I and Q, as in FILE:{first},{second}"
        )
    if not chosen or {*chosen} & {*clocks}:
        raise InputError("these values rise evenly, like a time or an index: give the samples")
    if len({*chosen}) < len(chosen):
        raise InputError("a column is picked twice: pick each once")
    return chosen


def _label(columns: Columns, column: int) -> str:
    return repr(columns.names[column]) if columns.names[column] else str(columns.numbers[column])


def _column(word: str, columns: Columns) -> int:
    """Find a column by the start of its name, or else by its number in the file.

    Names come first, since some oscilloscopes name a channel "1".
    """
    pattern = "[ _]?".join(map(re.escape, re.findall(r"\d+|[^\d _]", word)))
    found = [i for i, name in enumerate(columns.names) if re.match(rf"(?i){pattern}(?!\w)", name)]
    if not found and word.isdecimal() and int(word) in columns.numbers:
        return columns.numbers.index(int(word))
    if len(found) != 1:
        known = ", ".join(filter(None, columns.names[:12]))
        raise InputError(
            f"it has no one column {word!r} of numbers: give one of "
            f"{', '.join(map(str, columns.numbers[:12]))}" + (known and f", or of {known}")
        )
    return found[0]


def _check_range(columns: Columns, used: list[int]) -> None:
    """Refuse an oscilloscope's mark for a sample that was out of its range."""
    fix = "which marks a sample that was out of the scope's range: capture again with a wider one"
    if lines := [columns.overrange[i] for i in used if i in columns.overrange]:
        raise InputError(f"line {min(lines)} holds about 9.9E+37, {fix}")
    at = 0
    for piece in columns.recording.pieces():
        is_over = (abs(piece[:, used]) >= OVERRANGE).any(1)
        if 0 < is_over.mean() < 0.5:  # more would be the level of the whole file
            raise InputError(f"sample {at + is_over.argmax()} is about 9.9E+37 or more, {fix}")
        at += len(piece)
