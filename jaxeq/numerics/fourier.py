"""Transforms to and from the frequency domain, in which a circular convolution is a product."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float, Inexact

from jaxeq.numerics.arrays import floating


class FFTGrid(NamedTuple):
    """The size and kind of an FFT. Signals have time first, and their spectra frequency last.

    The spectrum of a real signal has only the frequencies from 0 to a half.
    """

    size: int
    is_complex: bool

    @classmethod
    def around(cls, samples: int, is_complex: bool) -> "FFTGrid":
        """The smallest grid that holds so many samples and has a fast FFT."""
        return cls(scipy.fft.next_fast_len(samples, real=True), is_complex)

    @property
    def frequencies(self) -> Float[np.ndarray, " bins"]:
        return np.arange(self.size if self.is_complex else self.size // 2 + 1) / self.size

    def spectrum(self, x: Inexact[Array, "time *batch"]) -> Complex[Array, "*batch bins"]:
        """The spectrum of `x`, padded with zeros to the grid's size."""
        return (jnp.fft.fft if self.is_complex else jnp.fft.rfft)(jnp.moveaxis(x, 0, -1), self.size)

    def signal(
        self, spectrum: Inexact[Array, "*batch bins"], count: int | None = None
    ) -> Inexact[Array, "time *batch"]:
        """The signal that has this spectrum: its first `count` samples, or all of them."""
        x = (jnp.fft.ifft if self.is_complex else jnp.fft.irfft)(spectrum, self.size)
        return jnp.moveaxis(x[..., :count], -1, 0)

    def mean(self, spectrum: Float[Array, "*batch bins"]) -> Float[Array, "*batch"]:
        """The mean of a spectrum over all frequencies, the negative ones included."""
        if self.is_complex:
            return spectrum.mean(-1)
        has_twin = (self.frequencies > 0) & (self.frequencies < 0.5)
        return (spectrum * floating((1 + has_twin) / self.size)).sum(-1)
