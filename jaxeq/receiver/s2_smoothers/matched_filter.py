"""The matched filter: all that an equalizer needs of the channel and the samples."""

import functools
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq import limits
from jaxeq.numerics.arrays import AnyArray, add, periodic
from jaxeq.numerics.stacked import gram_of
from jaxeq.receiver.messages import power

Sums: TypeAlias = tuple[Array, Array]  # towards Q and y, with an axis for the streams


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


def stream_correlation(
    taps: Inexact[AnyArray, "branches rows taps lanes"], streams: int
) -> Inexact[AnyArray, "span streams streams rows lanes"]:
    """The correlation of the streams' taps, summed over the branches, in NumPy or JAX.

    Entry [d, s, u] is Q's between stream s in any period and stream u, d periods later.
    """
    if streams == 1:
        return autocorrelation(taps)[:, None, None]
    (branches, rows, _, lanes), xp = taps.shape, taps.__array_namespace__()
    taps = taps.reshape(branches, rows, -1, streams, lanes).transpose(0, 3, 1, 4, 2)
    span = taps.shape[-1]
    spectrum = xp.fft.fft(taps, size := scipy.fft.next_fast_len(2 * span - 1))
    if isinstance(spectrum, np.ndarray):
        gram = np.einsum("bs...,bu...->su...", spectrum.conj(), spectrum)
    else:
        gram = gram_of(spectrum)
    q = xp.moveaxis(xp.fft.fft(gram)[..., :span], -1, 0) / size
    rounding = 8 * xp.finfo(q.dtype).eps * abs(q[0]).max((0, 1))
    return xp.where(abs(q) > rounding, q, 0)  # a zero stays one


def band_of_blocks(
    blocks: Inexact[AnyArray, "rows streams taps lanes"],
) -> Inexact[AnyArray, "symbols taps lanes"]:
    """Q's band, from its rows for each period, which all start at that period's first symbol."""
    (rows, streams, taps, lanes), xp = blocks.shape, blocks.__array_namespace__()
    if streams > 1:  # in rows that are one longer, each starts one entry later
        flat = xp.pad(blocks, ((0, 0), (0, 1), (0, streams), (0, 0))).reshape(rows, -1, lanes)
        blocks = flat[:, : streams * (taps + streams + 1)].reshape(rows, streams, -1, lanes)
    return blocks[:, :, :taps].reshape(rows * streams, taps, lanes)


def least_noise(taps: Inexact[Array, "branches #samples taps lanes"]) -> Float[Array, " lanes"]:
    """The least E|n|² to assume, or rounding would decide at a null: 54 dB down in float32."""
    return 32 * float(jnp.finfo(taps.dtype).eps) * power(taps).sum((0, 2)).max(0)


def matched_filter(
    received: Inexact[Array, "branches samples lanes"],
    taps: Inexact[Array, "branches #samples taps lanes"],
    noise_var: Float[Array, " lanes"],
    streams: int = 1,
) -> Matched:
    """The likelihood of the symbols, where each branch has r[n] = Σ taps[n, l] x[n − l] + noise.

    The noise is white, and independent between the branches. Complex `received` makes it circular.
    Several streams alternate, among the symbols as among the taps.
    """
    length, lanes = taps.shape[2] // streams, taps.shape[3]
    periods = received.shape[1] - length + 1
    # Q must outweigh its own rounding error, so its diagonal gets a few units in the last place.
    eps = float(jnp.finfo(noise_var.dtype).eps)
    noise_var = jnp.maximum(noise_var, least_noise(taps))
    scale = (2 if jnp.iscomplexobj(received) else 1) / noise_var

    def add_branch(so_far: Sums, branch: tuple[Array, Array]) -> tuple[Sums, None]:
        return lax.scan(functools.partial(add_path, *branch), so_far, jnp.arange(length))

    def add_path(received: Array, taps: Array, so_far: Sums, delay: Array) -> tuple[Sums, None]:
        """Add what sample t + delay tells of the symbols of each period t."""
        then = taps if len(taps) == 1 else lax.dynamic_slice_in_dim(taps, delay, periods)
        then = then.reshape(len(then), length, streams, lanes)
        own = then[:, delay].conj()
        later = jnp.pad(then[:, ::-1], ((0, 0), (0, length), (0, 0), (0, 0)))
        later = lax.dynamic_slice_in_dim(later, length - 1 - delay, length, 1)
        gram = so_far[0] + own[:, :, None] * later.reshape(len(then), 1, -1, lanes)
        sample = lax.dynamic_slice_in_dim(received, delay, periods)
        return (gram, so_far[1] + own * sample[:, None]), None

    rows, dtype = min(taps.shape[1], periods), jnp.result_type(received, taps)
    empty = (
        jnp.zeros_like(taps, shape=(rows, streams, *taps.shape[2:])),
        jnp.zeros_like(received, dtype, (periods, streams, received.shape[2])),
    )
    blocks, output = lax.scan(add_branch, empty, (received, taps))[0]
    gram = (scale * band_of_blocks(blocks)).at[:, 0].multiply(1 + 4 * eps)
    return Matched(periodic(gram, periods * streams), output.reshape(periods * streams, -1) * scale)
