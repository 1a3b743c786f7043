"""Channels: named taps, fading, and the convolution with noise."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from jaxeq import limits
from jaxeq.arrays import floating
from jaxeq.checks import InputError, is_traced, numeric, one_of, scalar, whole

PRESETS = {
    "proakis_a": (0.04, -0.05, 0.07, -0.21, -0.5, 0.72, 0.36, 0.0, 0.21, 0.03, 0.07),
    "proakis_b": (0.407, 0.815, 0.407),
    "proakis_c": (0.227, 0.460, 0.688, 0.460, 0.227),
    # As Zhang et al. print it: 0.668 is evidently a misprint of Proakis C's 0.688.
    "zhang2016": (0.227, 0.460, 0.668, 0.460, 0.227),
}


def channel_taps(name: str) -> Float[np.ndarray, " taps"]:
    """The taps of a named channel, scaled to unit energy."""
    return unit_energy(np.array(PRESETS[one_of("channel", name, PRESETS)]))


def unit_energy(taps: Inexact[np.ndarray, " taps"]) -> Inexact[np.ndarray, " taps"]:
    taps = taps / np.abs(taps).max()  # so that squaring cannot overflow
    return taps / np.linalg.norm(taps)


def checked_taps(taps: Any) -> Any:
    """`taps` as an array shaped (taps, *batch)."""
    array = numeric("taps", taps)
    if array.ndim == 0 or not 1 <= len(array) <= limits.TAPS:
        raise InputError(
            f"a channel has 1 to {limits.TAPS} taps along its first axis, not shape {array.shape}"
        )
    if not is_traced(array):
        if not np.isfinite(array).all():
            raise InputError("the taps hold NaN or infinity: give finite numbers")
        if not array.any(0).all():
            raise InputError("the taps are all zero: at least one must carry the signal")
    return array * 1.0


def tidy_taps(taps: object) -> Inexact[np.ndarray, " taps"]:
    """A checked vector, which is real unless a tap has an imaginary part."""
    array = checked_taps(taps).astype(complex)
    if array.ndim != 1:
        raise InputError(f"a channel's taps are one list of numbers, not shape {array.shape}")
    return array if array.imag.any() else array.real


@dataclasses.dataclass(frozen=True)
class Rayleigh:
    """Block fading: `length` complex Gaussian taps of unit mean energy, new for each frame.

    Mean power falls by `decay_db` from each tap to the next.
    """

    length: int
    decay_db: float = 0.0

    def __post_init__(self) -> None:
        length = whole("the number of fading taps", self.length, 1, limits.TAPS)
        object.__setattr__(self, "length", length)
        object.__setattr__(self, "decay_db", scalar("the decay in dB", self.decay_db, 0, 100))

    def draw(self, key: PRNGKeyArray) -> Complex[Array, " taps"]:
        profile = unit_energy(10 ** (-self.decay_db * np.arange(self.length) / 20))
        return floating(profile) * unit_noise(key, (self.length,), is_complex=True)


def unit_noise(
    key: PRNGKeyArray, shape: tuple[int, ...], is_complex: bool
) -> Inexact[Array, "..."]:
    """White noise with E|n|² = 1. Drawn in single precision, so that float64 sees the same."""
    return floating(jax.random.normal(key, shape, jnp.complex64 if is_complex else jnp.float32))


def pass_through(
    symbols: Inexact[Array, " symbols"],
    taps: Inexact[Array, " taps"],
    noise: Inexact[Array, " samples"],
) -> Inexact[Array, " samples"]:
    """convolve(symbols, taps) + noise. A scan over the taps is the form that XLA vectorises."""
    padded = jnp.pad(symbols, len(taps) - 1)

    def echo(received: Array, path: tuple[Array, Array]) -> tuple[Array, None]:
        tap, start = path
        return received + tap * jax.lax.dynamic_slice_in_dim(padded, start, len(noise)), None

    return jax.lax.scan(echo, noise, (taps, jnp.arange(len(taps))[::-1]))[0]
