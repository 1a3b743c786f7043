"""The matched filter: all that an equalizer needs of the channel and the samples."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq import limits
from jaxeq.numerics.arrays import AnyArray, add
from jaxeq.receiver.messages import power


class Matched(NamedTuple):
    """log p(r | x) = Re(xᴴy) − xᴴQx/2 + const, where Q is banded and Hermitian."""

    gram: Inexact[Array, "#time taps lanes"]
    """Q[t, t + k] for k from 0. One row stands for all when Q is Toeplitz."""
    output: Inexact[Array, "time lanes"]
    """The matched filter's output y, over the noise variance."""


def autocorrelation(
    taps: Inexact[AnyArray, "branches rows taps lanes"],
) -> Inexact[AnyArray, "taps rows lanes"]:
    """The taps' autocorrelation q_k for k from 0, summed over the branches, in NumPy or JAX."""
    length, xp = taps.shape[2], taps.__array_namespace__()
    taps = taps.swapaxes(0, 2)
    if length > limits.TIME_DOMAIN_TAPS:
        spectrum = xp.fft.fft(taps, 2 * length, 0)
        q = xp.fft.fft((spectrum * spectrum.conj()).sum(2), axis=0)[:length] / (2 * length)
        return xp.where(abs(q) > 8 * xp.finfo(q.dtype).eps * abs(q[0]), q, 0)  # a zero stays one
    padded = xp.pad(taps.conj(), ((0, length), (0, 0), (0, 0), (0, 0)))
    return add(padded[lag : lag + length] * taps[lag] for lag in range(length)).sum(2)


def least_noise(taps: Inexact[Array, "branches #samples taps lanes"]) -> Float[Array, " lanes"]:
    """The least E|n|² to assume, or rounding would decide at a null: 54 dB down in float32."""
    return 32 * float(jnp.finfo(taps.dtype).eps) * power(taps).sum((0, 2)).max(0)


def matched_filter(
    received: Inexact[Array, "branches samples lanes"],
    taps: Inexact[Array, "branches #samples taps lanes"],
    noise_var: Float[Array, " lanes"],
) -> Matched:
    """The likelihood of the symbols, where each branch has r[n] = Σ taps[n, l] x[n − l] + noise.

    The noise is white, and independent between the branches. Complex `received` makes it circular.
    """
    length = taps.shape[2]
    symbols = received.shape[1] - length + 1
    # Q must outweigh its own rounding error, so its diagonal gets a few units in the last place.
    eps = float(jnp.finfo(noise_var.dtype).eps)
    noise_var = jnp.maximum(noise_var, least_noise(taps))
    scale = (2 if jnp.iscomplexobj(received) else 1) / noise_var

    def add_branch(so_far: Matched, branch: tuple[Array, Array]) -> tuple[Matched, None]:
        return lax.scan(functools.partial(add_path, *branch), so_far, jnp.arange(length))

    def add_path(
        received: Array, taps: Array, so_far: Matched, delay: Array
    ) -> tuple[Matched, None]:
        """Add what sample t + delay tells of each symbol t."""
        then = taps if len(taps) == 1 else lax.dynamic_slice_in_dim(taps, delay, symbols)
        own = then[:, delay].conj()
        later = jnp.pad(then[:, ::-1], ((0, 0), (0, length), (0, 0)))
        later = lax.dynamic_slice_in_dim(later, length - 1 - delay, length, 1)
        sample = lax.dynamic_slice_in_dim(received, delay, symbols)
        return Matched(so_far.gram + own[:, None] * later, so_far.output + own * sample), None

    dtype = jnp.result_type(received, taps)
    empty = Matched(jnp.zeros_like(taps[0, :symbols]), jnp.zeros_like(received[0, :symbols], dtype))
    gram, output = lax.scan(add_branch, empty, (received, taps))[0]
    return Matched((gram * scale).at[:, 0].multiply(1 + 4 * eps), output * scale)
