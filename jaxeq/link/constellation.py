"""Symbol alphabets and their bit labels."""

import dataclasses
import functools
import re

import numpy as np
from jaxtyping import Bool, Inexact, Int
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, one_of, permutation

MODULATIONS = (
    "bpsk",
    "qpsk",
    "8psk",
    "4pam",
    "8pam",
    "16qam",
    "32qam",
    "64qam",
    "128qam",
    "256qam",
)


@dataclasses.dataclass(frozen=True, init=False)
class Constellation:
    """A symbol alphabet of your own, with the bits that each point carries.

    Args:
        points: 2^b distinct real or complex points, for b bits per symbol. They are not scaled.
        labels: the integer, or the row of b bits, that each point carries, with the first bit the
            most significant. By default `points[i]` carries i.

    Attributes:
        points: the points in the order of their labels.
        bits_per_symbol: b, the bits that a symbol carries.
        is_complex: whether any point has an imaginary part.
    """

    points: tuple[complex, ...]

    def __init__(self, points: ArrayLike, labels: ArrayLike | None = None) -> None:
        values = checked_array("points", points)
        size = values.size
        if values.ndim != 1 or not 2 <= size <= limits.POINTS or size & (size - 1):
            raise InputError(
                f"a constellation needs a list of 2, 4, 8, … {limits.POINTS} points, "
                f"not an array of shape {values.shape}"
            )
        if not np.isfinite(values).all() or len(set(values.tolist())) < size:
            raise InputError("a constellation's points must be finite and distinct")
        order = np.arange(size) if labels is None else checked_array("labels", labels)
        if order.ndim == 2:
            order = labels_of(np.asarray(order), order.shape[1])
        order = permutation("labels", order, size)
        values = values.astype(complex) if values.imag.any() else values.real.astype(float)
        object.__setattr__(self, "points", tuple(values[np.argsort(order)].tolist()))

    @property
    def bits_per_symbol(self) -> int:
        return len(self.points).bit_length() - 1

    @property
    def is_complex(self) -> bool:
        return isinstance(self.points[0], complex)


def points_of(constellation: Constellation) -> Inexact[np.ndarray, " points"]:
    return np.array(constellation.points)


def bits_per_dimension(constellation: Constellation) -> float:
    return constellation.bits_per_symbol / (1 + constellation.is_complex)


def mean_energy(constellation: Constellation) -> float:
    return float(np.mean(np.abs(points_of(constellation)) ** 2))


def label_bits(constellation: Constellation) -> Bool[np.ndarray, "bits points"]:
    labels, width = np.arange(len(constellation.points)), constellation.bits_per_symbol
    return bits_of_labels(labels, width).reshape(-1, width).T == 1


@functools.cache
def rail_of(constellation: Constellation) -> Constellation | None:
    """The PAM constellation on each axis of square QAM; None for any other constellation.

    The first half of a label's bits must choose I.
    """
    if not constellation.is_complex or constellation.bits_per_symbol % 2:
        return None
    grid = points_of(constellation).reshape(2 ** (constellation.bits_per_symbol // 2), -1)
    rail = grid[:, 0].real
    is_square = np.allclose(grid, rail[:, None] + 1j * rail, rtol=1e-9, atol=0)
    return Constellation(rail) if is_square else None


def alphabet_on(constellation: Constellation, complex_taps: bool) -> Constellation:
    """What the equalizer enumerates: one PAM rail for square QAM on real taps, else all points."""
    return constellation if complex_taps else rail_of(constellation) or constellation


def modulation_name(spelling: object) -> str:
    """Our name for a modulation, however it is spelled: QAM16, 16-QAM and 16qam are one."""
    name = re.sub(r"[-_ ]", "", str(spelling).lower())
    name = re.sub(r"^(pam|qam|psk)(\d+)$", r"\2\1", name)
    name = {"2pam": "bpsk", "2psk": "bpsk", "4psk": "qpsk", "4qam": "qpsk"}.get(name, name)
    return name if name in MODULATIONS else one_of("modulation", spelling, MODULATIONS)


def as_constellation(modulation: str | Constellation) -> Constellation:
    """A named constellation: Gray labelled as far as its shape allows, with unit mean energy."""
    if isinstance(modulation, Constellation):
        return modulation
    name = modulation_name(modulation)
    size = {"bpsk": 2, "qpsk": 4}.get(name) or int(name[:-3])
    if name == "8psk":
        return Constellation(np.exp(2j * np.pi * np.arange(size) / size), gray_code(size))
    if name == "bpsk" or name.endswith("pam"):
        return pam(size)
    if name in ("32qam", "128qam"):
        return _cross(size)
    rail = points_of(pam(round(size**0.5))) / np.sqrt(2)
    return Constellation((rail[:, None] + 1j * rail).ravel())


def _cross(size: int) -> Constellation:
    """Cross QAM, labelled as by J. G. Smith, IEEE Trans. Commun. 23(3), 1975.

    The outer columns of a Gray rectangle move to its top and bottom.
    """
    height = round((size / 2) ** 0.5)
    columns, rows = (
        np.arange(n - 1, -n, -2)[np.argsort(gray_code(n))] for n in (2 * height, height)
    )
    i, q = np.meshgrid(columns, rows, indexing="ij")
    moved = np.where(
        abs(q) > height / 2,
        (abs(i) - height, 2 * height - abs(q)),
        (2 * height - abs(i), abs(q) + height),
    )
    i, q = np.sign([i, q]) * np.where(abs(i) > 1.5 * height, moved, np.abs([i, q]))
    points = (i + 1j * q).ravel()
    return Constellation(points / np.sqrt(np.mean(abs(points) ** 2)))


def gray_code(size: int) -> np.ndarray:
    return np.arange(size) ^ (np.arange(size) >> 1)


def pam(size: int) -> Constellation:
    """The PAM constellation of this size, Gray labelled, with unit mean energy."""
    levels = np.arange(size - 1, -size, -2)
    return Constellation(levels / np.sqrt(np.mean(levels**2)), gray_code(size))


def labels_of(bits: np.ndarray, width: int) -> Int[np.ndarray, " symbols"]:
    return bits.reshape(-1, width) @ 2 ** np.arange(width)[::-1]


def bits_of_labels(labels: Int[np.ndarray, " symbols"], width: int) -> Int[np.ndarray, " bits"]:
    return (labels[:, None] >> np.arange(width)[::-1] & 1).ravel()
