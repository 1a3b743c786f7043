"""Numeric arrays from .npy, .npz and .mat files. Nothing here loads a pickle."""

import io
import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.files.text import read_bytes

SUFFIXES = (".npy", ".npz", ".mat")
_NOT_NUMERIC = ("char", "cell", "struct", "object", "function", "opaque", "unknown")


def read_array(path: Path, names: tuple[str, ...]) -> Any:
    """The file's one array, dense or sparse; of several, the one with one of these names."""
    data = read_bytes(path, limits.FILE_BYTES)
    suffix = path.suffix.lower()
    try:
        array = (
            _npy(data) if suffix == ".npy" else (_npz if suffix == ".npz" else _mat)(data, names)
        )
        if hasattr(array, "check_format"):  # a bad index would crash SciPy's compiled code
            array.check_format(full_check=True)
    except InputError:
        raise
    except Exception as error:  # these libraries raise a dozen types for a damaged file
        raise InputError(f"this is not a readable {suffix} file ({error}): save it again") from None
    return array


def _npy(data: bytes) -> np.ndarray:
    file, npy = io.BytesIO(data), np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded: save numbers")
    if math.prod(shape) * dtype.itemsize > len(data):
        raise InputError(f"it is too short for the array of shape {shape} that it announces")
    return np.load(io.BytesIO(data), allow_pickle=False)


def _npz(data: bytes, names: tuple[str, ...]) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_unpacked(sum(entry.file_size for entry in archive.infolist()))
        arrays = {
            name.removesuffix(".npy"): _npy(archive.read(name)) for name in archive.namelist()
        }
    if {"format", "shape", "data"} <= arrays.keys():
        return scipy.sparse.load_npz(io.BytesIO(data))
    return arrays[_pick({name: array.shape for name, array in arrays.items()}, names)]


def _mat(data: bytes, names: tuple[str, ...]) -> Any:
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's v7.3 format is not read: use save(…, '-v7')")
    if data.startswith(b"# "):
        raise InputError("this is Octave's text format: use save -v7, or rename it to .txt")
    listed = [entry for entry in scipy.io.whosmat(io.BytesIO(data)) if entry[2] not in _NOT_NUMERIC]
    name = _pick({name: shape for name, shape, _ in listed}, names)
    shape, kind = next(entry[1:] for entry in listed if entry[0] == name)
    # A sparse logical matrix is listed as logical, so only its sides can be checked.
    _check_unpacked(max(shape) * 8 if kind in ("sparse", "logical") else math.prod(shape))
    return scipy.io.loadmat(io.BytesIO(data), variable_names=[name], spmatrix=False)[name]


def _pick(shapes: dict[str, tuple[int, ...]], names: tuple[str, ...]) -> str:
    named = [name for name in names if name in shapes]
    arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
    if len(named or arrays) != 1:
        raise InputError(
            f"it holds {len(arrays)} numeric arrays ({', '.join(arrays[:8])}): "
            f"save just one, or name the right one {names[0]}"
        )
    return (named or arrays)[0]


def _check_unpacked(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise InputError(f"unpacked, it is over the limit of {limits.FILE_BYTES // 2**20} MiB")
