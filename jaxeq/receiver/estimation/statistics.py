"""The normal equations for a channel's taps, given beliefs about the symbols."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq.link.channels.branches import newest_first
from jaxeq.numerics.arrays import resized, shift
from jaxeq.numerics.matrices import inverse
from jaxeq.numerics.tracing import on_cpu

_PIECE = 16  # samples, which an accelerator adds in one kernel


class NormalEquations(NamedTuple):
    """The normal equations gram × taps = output of each block of samples, in precisions."""

    gram: Inexact[Array, "blocks taps taps lanes"]
    """E[XᴴWX], with X the convolution matrix of the symbols."""
    output: Inexact[Array, "blocks taps lanes"]
    """E[X]ᴴWr."""


class TapEstimate(NamedTuple):
    taps: Inexact[Array, "blocks taps lanes"]
    variance: Float[Array, "taps lanes"]
    """The variance of each tap's error."""
    freedom: Float[Array, " lanes"]
    """The effective number of parameters that were fitted."""


def normal_equations(
    received: Inexact[Array, "samples lanes"],
    weights: Float[Array, "samples #lanes"],
    mean: Inexact[Array, "symbols #lanes"],
    covariance: Inexact[Array, "symbols #taps #lanes"],
    length: int,
    block: int,
    streams: int = 1,
) -> NormalEquations:
    """Sum the normal equations for `length` taps, of all streams, over each block of samples.

    `covariance[t, k]` is that of conj(x[t]) and x[t + k]; `weights` is the noise's precision.
    """
    products = mean.conj()[:, None] * jnp.stack([shift(mean, k) for k in range(length)], 1)
    blocks, lanes = -(-len(received) // block), received.shape[1]
    # A CPU takes the blocks in turn. An accelerator takes short pieces of them, side by side.
    piece = block if on_cpu() or (blocks > 1 and block % _PIECE) else _PIECE
    pieces = blocks * -(-block // piece)
    # Each sample brings a symbol of each stream, which come newest first.
    arriving = (
        x.reshape(-1, streams, *x.shape[1:])[:, ::-1] for x in (mean.conj(), products + covariance)
    )
    inputs = [
        resized(x, pieces * piece).reshape(pieces, piece, *x.shape[1:])
        for x in (weights, weights * received, *arriving)
    ]

    def add_sample(state: tuple, sample: list[Array]) -> tuple[tuple, None]:
        """Add one sample. The windows hold the symbols that reach it, the newest first."""
        (windows, (gram, output)), (weight, weighted, *newest) = state, sample
        means, moments = (jnp.concatenate([x, w[:-streams]]) for x, w in zip(newest, windows))
        return ((means, moments), (gram + weight * moments, output + weighted * means)), None

    def add_piece(windows: tuple, samples: list[Array]) -> tuple[tuple, tuple]:
        gram = jnp.zeros((length, length, lanes), inputs[3].dtype)
        output = jnp.zeros((length, lanes), jnp.result_type(received, mean))
        return lax.scan(add_sample, (windows, (gram, output)), samples, unroll=not on_cpu())[0]

    if on_cpu():
        silence = tuple(jnp.zeros((length, *x.shape[3:]), x.dtype) for x in inputs[2:])
        skewed, output = lax.scan(jax.checkpoint(add_piece), silence, inputs)[1]
    else:
        before = tuple(_symbols_before(x, length) for x in inputs[2:])
        sums = jax.vmap(jax.checkpoint(add_piece))(before, inputs)[1]
        skewed, output = (x.reshape(blocks, -1, *x.shape[1:]).sum(1) for x in sums)
    ages = newest_first(length, streams)
    row, column = np.meshgrid(ages, ages, indexing="ij")  # skewed[i, k] is gram[i, i − k]
    lower = skewed[:, np.maximum(row, column), abs(row - column)]
    return NormalEquations(
        jnp.where((row >= column)[..., None], lower, lower.conj()), output[:, ages]
    )


def _symbols_before(x: Inexact[Array, "pieces piece streams ..."], count: int) -> Array:
    """For each piece, the values of so many symbols from before its start, the newest first."""
    series, ages = x.reshape(-1, *x.shape[2:]), range(1, count // x.shape[2] + 1)
    return jnp.concatenate([shift(series, -age)[:: x.shape[1]] for age in ages], 1)


def solve_constant(known: NormalEquations, tap_power: Float[Array, " lanes"]) -> TapEstimate:
    """Least squares on one block, with just enough of a prior to keep it well posed."""
    gram = jnp.moveaxis(known.gram[0], -1, 0)
    length = gram.shape[-1]
    ridge = 1 / tap_power + 1e-6 * jnp.trace(gram, axis1=1, axis2=2).real / length
    covariance = jax.vmap(inverse)(gram + ridge[:, None, None] * jnp.eye(length))
    taps = (covariance * known.output[0].T[:, None]).sum(2).T
    variance = jnp.diagonal(covariance, axis1=1, axis2=2).real.T
    return TapEstimate(taps[None], variance, length - variance.sum(0) * ridge)
