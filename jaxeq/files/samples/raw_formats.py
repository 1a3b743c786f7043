"""The kinds of samples in a file without a header. All are little-endian, and I precedes Q."""

from typing import NamedTuple

import numpy as np


class RawFormat(NamedTuple):
    dtype: str
    """The NumPy type of one real number."""
    is_complex: bool


RAW_FORMATS = {
    "u8": RawFormat("u1", False),
    "s8": RawFormat("i1", False),
    "s16": RawFormat("<i2", False),
    "f32": RawFormat("<f4", False),
    "f64": RawFormat("<f8", False),
    "cu8": RawFormat("u1", True),
    "cs8": RawFormat("i1", True),
    "cs16": RawFormat("<i2", True),
    "cf32": RawFormat("<f4", True),
}
SUFFIXES = {f".{name}": name for name in RAW_FORMATS} | {
    ".sc8": "cs8",
    ".sc16": "cs16",
    ".fc32": "cf32",
    ".cfile": "cf32",
    ".c64": "cf32",
    # These say only that the samples are raw.
    **dict.fromkeys((".iq", ".raw", ".bin", ".dat", ".pcm"), "cf32"),
}


def centred(values: np.ndarray) -> np.ndarray:
    """Samples as floating point, less the offset of half its range that an unsigned type has."""
    middle = np.iinfo(values.dtype).max / 2 if values.dtype.kind == "u" else 0.0
    return values.astype(np.result_type(values, float)) - middle
