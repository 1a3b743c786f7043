"""The matched filter: all that an equalizer needs of the channel and the samples."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxeq.arrays import add
from jaxeq.equalizers.messages import power


class Matched(NamedTuple):
    """log p(r | x) = Re(xᴴy) − xᴴQx/2 + const, where Q is banded, Hermitian and Toeplitz."""

    gram: Inexact[Array, "taps lanes"]
    """Q[i, i + k] for k from 0."""
    output: Inexact[Array, "time lanes"]
    """y."""


def autocorrelation(taps: Inexact[Any, "taps lanes"]) -> Inexact[Any, "taps lanes"]:
    """q_k for k from 0, of a NumPy or a JAX array."""
    length = len(taps)
    padded = taps.__array_namespace__().pad(taps.conj(), ((0, length), (0, 0)))
    return add(padded[lag : lag + length] * taps[lag] for lag in range(length))


def matched_filter(
    received: Inexact[Array, "samples lanes"],
    taps: Inexact[Array, "taps lanes"],
    noise_var: Float[Array, " lanes"],
) -> Matched:
    """The likelihood of the symbols. Complex `received` means circular noise."""
    symbols = len(received) - len(taps) + 1
    # Q must outweigh its own rounding error at a spectral null. So the SNR is capped (at 60 dB in
    # float32), and the diagonal is loaded by a few units in the last place.
    eps = float(jnp.finfo(noise_var.dtype).eps)
    noise_var = jnp.maximum(noise_var, 8 * eps * add(power(taps)))
    scale = (2 if jnp.iscomplexobj(received) else 1) / noise_var
    gram = (autocorrelation(taps) * scale).at[0].multiply(1 + 4 * eps)
    output = add(tap.conj() * received[lag : lag + symbols] for lag, tap in enumerate(taps))
    return Matched(gram, output * scale)
