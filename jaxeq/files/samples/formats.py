"""Opening a file of samples: sound, SigMF, .npy, or raw numbers."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxeq.checks import InputError, checked_float, one_of, warn
from jaxeq.files.binary import readable
from jaxeq.files.samples.raw_formats import RAW_FORMATS, SUFFIXES, centred
from jaxeq.files.samples.recording import Recording
from jaxeq.files.samples.sigmf_file import is_sigmf, open_sigmf
from jaxeq.files.samples.sound import is_sound, open_sound

_MOST_FAULTS = 0.005  # the share of absurd samples from which a raw file's format is wrong


@contextlib.contextmanager
def open_recording(path: Path, rate: float | None, raw_format: str | None) -> Iterator[Recording]:
    """The recording in a file. `rate` and `raw_format` are for files that do not store them."""
    with contextlib.ExitStack() as stack:
        recording = open_samples(path, raw_format, stack)
        if rate is None and not recording.rate:
            raise InputError("it does not store its sample rate: give it, as in --rate 48000")
        if rate is not None and recording.rate not in (0, rate):
            raise InputError(
                f"it says its rate is {recording.rate:g}, not {rate:g}: leave the rate out"
            )
        yield recording._replace(
            rate=checked_float("the sample rate", rate or recording.rate, 1e-3, 1e12)
        )


def open_samples(path: Path, raw_format: str | None, stack: contextlib.ExitStack) -> Recording:
    """Open a file of any number of channels, and perhaps no rate, while `stack` is open."""
    if not path.is_file():
        raise InputError("there is no such file")
    if not path.stat().st_size:
        raise InputError("it holds no samples")
    with readable(path.suffix.lower() or "sound"):
        recording = _opened(path, raw_format, stack)
    if not recording.length:
        raise InputError("it holds no samples")
    return recording


def _opened(path: Path, raw_format: str | None, stack: contextlib.ExitStack) -> Recording:
    suffix = path.suffix.lower()
    describes_itself = is_sigmf(path) or suffix == ".npy" or is_sound(path)
    if raw_format is not None:
        if describes_itself:
            raise InputError("it says itself what its samples are: leave the format out")
        return _raw(path, one_of("format", raw_format, RAW_FORMATS))
    if is_sigmf(path):
        return open_sigmf(path, stack)
    if suffix == ".npy":
        return _npy(path)
    if suffix in SUFFIXES and not describes_itself:
        return _raw(path, SUFFIXES[suffix])
    return open_sound(path, stack)


def _raw(path: Path, name: str) -> Recording:
    dtype, is_complex = RAW_FORMATS[name]
    numbers, size = 1 + is_complex, np.dtype(dtype).itemsize
    format_hint = f"it was read as {name}, so check --format ({', '.join(RAW_FORMATS)})"
    length, rest = divmod(path.stat().st_size, numbers * size)

    def piece(start: int, stop: int) -> np.ndarray:
        values = np.fromfile(path, dtype, numbers * (stop - start), offset=numbers * size * start)
        return centred(values).view(complex) if is_complex else centred(values)

    # Integers that are read as floats give NaN or huge values, wherever they are not silent.
    with np.errstate(invalid="ignore"):
        starts = np.linspace(0, length, 8, endpoint=False, dtype=int).tolist()
        probes = [abs(piece(start, min(start + 4096, length))) for start in starts]
    sizes = np.concatenate(probes)
    if np.sum(~(sizes < 1e30)) > _MOST_FAULTS * np.count_nonzero(sizes):
        raise InputError(f"it holds NaN or absurd values: {format_hint}")
    if rest:
        warn(f"it ends within a sample of {name}, which is left out")
    return Recording(0, length, 1, is_complex, piece, format_hint=format_hint)


def _npy(path: Path) -> Recording:
    def mapped() -> np.ndarray:  # anew each time, or every page once read would stay in memory
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        return array.T if array.ndim == 2 and len(array) <= 2 < array.shape[1] else array

    array = mapped()
    if array.dtype.kind not in "biufc" or array.ndim not in (1, 2):
        raise InputError(f"it holds {array.dtype} of shape {array.shape}: save a vector of samples")
    shape = len(array), math.prod(array.shape[1:])
    return Recording(0, *shape, array.dtype.kind == "c", lambda a, b: centred(mapped()[a:b]))
