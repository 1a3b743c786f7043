"""Numeric arrays from .npy, .npz and .mat files. Nothing here loads a pickle."""

import contextlib
import errno
import functools
import io
import math
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scipy.sparse

from jaxeq import limits
from jaxeq.checks import InputError, one_of
from jaxeq.files.matlab import LazyArray, check_unpacked, matlab_arrays
from jaxeq.files.text import read_bytes

SUFFIXES = (".npy", ".npz", ".mat")


@contextlib.contextmanager
def readable(suffix: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries raise a dozen types for a damaged file
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:  # while it was unpacked
            raise OSError(error.errno, error.strerror, tempfile.gettempdir()) from None
        raise InputError(f"this is not a readable {suffix} file ({error}): save it again") from None


def read_array(
    path: Path, name: str | None, usual: tuple[str, ...]
) -> tuple[str, np.ndarray | scipy.sparse.sparray]:
    """One dense or sparse array, with its name.

    Without `name` it is the only one with a `usual` name, or else the only one that is no scalar.
    """
    data, suffix = read_bytes(path, limits.FILE_BYTES), path.suffix.lower()
    with readable(suffix):
        arrays = _READERS[suffix](data)
        name = _pick(path, arrays, usual) if name is None else one_of("array", name, arrays)
        array = arrays[name].load()
        if hasattr(array, "check_format"):  # a bad index would crash SciPy's compiled code
            array.check_format(full_check=True)
    return name, array


def read_scalars(path: Path) -> dict[str, float]:
    """The file's single real numbers, by name."""
    data, suffix = read_bytes(path, limits.FILE_BYTES), path.suffix.lower()
    with readable(suffix), warnings.catch_warnings(action="ignore"):  # `read_array` gives those
        arrays = _READERS[suffix](data)
        found = {name: x.load() for name, x in arrays.items() if math.prod(x.shape) == 1}
    values = {name: x for name, x in found.items() if isinstance(x, np.ndarray)}
    return {name: float(x.item()) for name, x in values.items() if x.dtype.kind in "iuf"}


def _npy(data: bytes) -> LazyArray:
    file, npy = io.BytesIO(data), np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded: save numbers")
    if math.prod(shape) * dtype.itemsize > len(data):
        raise InputError(f"it is too short for the array of shape {shape} that it announces")
    return LazyArray(shape, functools.partial(np.load, io.BytesIO(data), allow_pickle=False))


def _npz(data: bytes) -> dict[str, LazyArray]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_unpacked(sum(entry.file_size for entry in archive.infolist()))
        arrays = {
            name.removesuffix(".npy"): _npy(archive.read(name)) for name in archive.namelist()
        }
    if {"format", "shape", "data"} <= arrays.keys():
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        return {"matrix": LazyArray(matrix.shape, lambda: matrix)}
    return arrays


_READERS: dict[str, Callable[[bytes], dict[str, LazyArray]]] = {
    ".npy": lambda data: {"array": _npy(data)},
    ".npz": _npz,
    ".mat": matlab_arrays,
}


def _pick(path: Path, arrays: dict[str, LazyArray], usual: tuple[str, ...]) -> str:
    sizes = {name: math.prod(array.shape) for name, array in arrays.items()}
    candidates = (
        [name for name in sizes if name in usual]
        or [name for name in sizes if name.rpartition(".")[2] in usual and sizes[name] > 1]
        or [name for name in sizes if sizes[name] > 1]
        or [name for name in sizes if sizes[name]]
    )
    if not candidates:
        raise InputError(
            "it holds no numeric array: save one (a MATLAB table needs table2array first)"
        )
    if len(candidates) > 1:
        raise InputError(
            f"it holds {len(candidates)} numeric arrays ({', '.join(candidates[:12])}): "
            f"pick one, as in {path.name}:{candidates[0]}"
        )
    return candidates[0]
