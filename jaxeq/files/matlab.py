"""The numeric arrays in a .mat file, those inside structs and cells too."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse

from jaxeq import limits
from jaxeq.checks import InputError, optional_import, warn

if TYPE_CHECKING:
    import h5py

_HEADER_BYTES = 128
_COMPRESSED = 15
_NUMERIC = ("double", "single", "logical", "int", "uint")
_DEEPEST = 8


class LazyArray(NamedTuple):
    """An array that is loaded only if it is chosen."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray | scipy.sparse.sparray]


def check_unpacked(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise InputError(f"unpacked, it is over the limit of {limits.FILE_BYTES // 2**20} MiB")


def matlab_arrays(data: bytes) -> dict[str, LazyArray]:
    """A .mat file's arrays, by their names in MATLAB, such as channel.h, runs(2).h or taps{3}."""
    if b"\x89HDF" in (data[:4], data[512:516]):
        file = optional_import("h5py", "MATLAB's v7.3 format").File(io.BytesIO(data))
        found = (pair for name in file if name[0] != "#" for pair in _in_hdf5(name, file, name, 0))
        return dict(found)
    if data.startswith(b"# "):
        raise InputError("this is Octave's text format: use save -v7, or rename it to .txt")
    arrays: dict[str, LazyArray] = {}
    for variable in _variables(data):
        with warnings.catch_warnings(action="ignore"):
            loaded = scipy.io.loadmat(io.BytesIO(variable), spmatrix=False)
        for name, value in loaded.items():
            if not name.startswith("__"):  # such as the workspace behind strings and tables
                arrays |= _in_value(name, value, 0)
    return arrays


def _variables(data: bytes) -> Iterator[bytes]:
    """Each variable that fits in memory, as a file of its own."""
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:  # version 4, which has no compression
        yield data
        return
    at, left = _HEADER_BYTES, limits.FILE_BYTES
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        element = data[at : at + 8 + size]
        at += 8 + size
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(element[8:], left + 1)
        if len(element) <= left:
            left -= len(element)
            yield data[:_HEADER_BYTES] + element
        else:
            warn(f"a variable is passed over, as it unpacks to over {left // 2**20} MiB")


def _in_value(
    name: str, value: np.ndarray | scipy.sparse.sparray, depth: int
) -> Iterator[tuple[str, LazyArray]]:
    if scipy.sparse.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biufc"):
        yield name, LazyArray(value.shape, lambda: value)
    elif type(value) is np.ndarray and depth < _DEEPEST:  # its subclasses are MATLAB's objects
        for i, item in enumerate(value.ravel("F"), 1):
            if value.dtype.kind == "O":
                yield from _in_value(f"{name}{{{i}}}", item, depth + 1)
            for field in value.dtype.names or ():
                index = f"({i})" if value.size > 1 else ""
                yield from _in_value(f"{name}{index}.{field}", item[field], depth + 1)


def _in_hdf5(
    name: str, group: "h5py.Group", key: "str | h5py.Reference", depth: int
) -> Iterator[tuple[str, LazyArray]]:
    """The arrays under one entry of a v7.3 file, which is HDF5.

    It holds MATLAB's arrays transposed, and the elements of cells by reference.
    """
    if depth > _DEEPEST or (isinstance(key, str) and hasattr(group.get(key, getlink=True), "path")):
        return  # a link could lead to another file
    node = group[key]
    kind = np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        parts = [node[part] for part in ("data", "ir", "jc") if part in node]
        yield (
            name,
            LazyArray(shape, lambda: scipy.sparse.csc_array(tuple(map(_read, parts)), shape)),
        )
    elif hasattr(node, "keys"):
        for field in node:
            yield from _in_hdf5(f"{name}.{field}", node, field, depth + 1)
    elif node.dtype.kind == "O":
        parent, _, field = name.rpartition(".")
        for i, reference in enumerate(_read(node).ravel("F"), 1):
            inner = f"{name}{{{i}}}" if kind == "cell" else f"{parent}({i}).{field}"
            yield from _in_hdf5(inner, node.file, reference, depth + 1)
    elif kind.startswith(_NUMERIC) and "MATLAB_empty" not in node.attrs:
        yield name, LazyArray(node.shape[::-1], lambda: _read(node))


def _read(dataset: "h5py.Dataset") -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise InputError("its numbers lie in another file: save them in this one")
    check_unpacked(math.prod(dataset.shape) * dataset.dtype.itemsize)
    values = np.asarray(dataset[()]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
