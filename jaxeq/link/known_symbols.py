"""The symbols of preambles and pilots, and how well they tell a channel's taps apart."""

import functools

import numpy as np
import scipy
from jaxtyping import Float, Inexact

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_int
from jaxeq.link.constellation import Constellation, mean_energy

_CANDIDATES, _JUDGED_PERIODS = 32, 256  # longer sequences are all about as good
SINGULAR = 1e4  # a noise enhancement that stands for infinity


def known_symbols(
    what: str, given: object, constellation: Constellation, times: int, streams: int
) -> Inexact[np.ndarray, "periods streams"]:
    """The user's symbols, repeated so many `times`; or so many usual ones, at the mean energy."""
    values = np.asarray(checked_array(what, given))
    count = checked_int(
        f"the length of the {what}",
        len(values) if values.ndim else values.item(),
        0,
        limits.FRAME_BITS // times // streams,
    )
    if not count:
        return np.zeros((0, streams))
    if values.ndim:
        is_shaped = values.shape[1:] == (streams,) or (values.ndim == 1 and streams == 1)
        if not is_shaped or not np.isfinite(values).all():
            form = (
                "a flat list of" if streams == 1 else f"a column for each of {streams} streams, of"
            )
            raise InputError(f"the {what} must be a count, or {form} finite symbols")
        values = values * 1.0 if values.imag.any() else values.real * 1.0
        return np.tile(values.reshape(count, streams), (times, 1))
    signs = _maximal_length(count * times) if streams == 1 else _orthogonal(count * times, streams)
    unit = (1 + 1j) / np.sqrt(2) if constellation.is_complex else 1
    return signs * unit * np.sqrt(mean_energy(constellation))


def _maximal_length(count: int) -> Float[np.ndarray, "count 1"]:
    degree = max(2, count.bit_length())
    state = np.random.RandomState(degree).randint(2, size=degree) | (np.arange(degree) == 0)
    return 1.0 - 2 * scipy.signal.max_len_seq(degree, state, count)[0][:, None]


@functools.lru_cache(maxsize=16)
def _orthogonal(count: int, streams: int) -> Float[np.ndarray, "count streams"]:
    """Signs that are orthogonal between the streams, and nearly so between their delays.

    They are Hadamard matrices, one after another, whose rows and signs are shuffled. A short
    sequence is the best of several such.
    """
    size, random = 1 << (streams - 1).bit_length(), np.random.RandomState(streams)
    hadamard, blocks = scipy.linalg.hadamard(size, float), -(-count // size)

    def shuffled() -> np.ndarray:
        rows, columns = (random.rand(blocks, size).argsort(1) for _ in range(2))
        signs = hadamard[rows[..., None], columns[:, None, :streams]]
        for shape in ((blocks, size, 1), (blocks, 1, streams)):
            signs *= 1 - 2 * random.randint(2, size=shape)
        return signs.reshape(-1, streams)[:count]

    def cost(signs: np.ndarray) -> float:
        lengths = {max((count - 1) // streams, 1), max(count // streams // 2, 1), 1}
        return sum(np.log(noise_enhancement(signs, length)) for length in lengths)

    candidates = [shuffled() for _ in range(_CANDIDATES if count <= _JUDGED_PERIODS else 1)]
    return min(candidates, key=cost) if candidates[1:] else candidates[0]


def noise_enhancement(known: Inexact[np.ndarray, "periods streams"], length: int) -> float:
    """The error of least squares for so many taps a stream, over that with orthogonal symbols.

    It counts the samples of these periods alone, and is at least `SINGULAR` if they are too few.
    """
    delayed = [np.pad(known, ((delay, 0), (0, 0)))[: len(known)] for delay in range(length)]
    regressors = np.concatenate(delayed, 1)
    powers = np.linalg.eigvalsh(regressors.conj().T @ regressors)
    return float(
        np.mean(1 / np.maximum(powers / (powers.mean() or 1), 1 / (SINGULAR * len(powers))))
    )
