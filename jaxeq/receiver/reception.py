"""What a receiver returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxeq.equalizers.observation import Samples
from jaxeq.link.branches import combined
from jaxeq.link.response import Response


class Trace(NamedTuple):
    """The LLRs of every iteration, which a receiver returns with `trace=True`.

    Attributes:
        llr: the information bits' LLRs that the receiver would have returned, had it stopped there.
        equalizer_llr: the coded bits' extrinsic LLRs into the decoder, in the code's order.
        decoder_llr: the coded bits' extrinsic LLRs out of the decoder, in the code's order.
    """

    llr: Float[Array, "iterations k *batch"]
    equalizer_llr: Float[Array, "iterations n *batch"]
    decoder_llr: Float[Array, "iterations n *batch"]


class Reception(NamedTuple):
    """What a receiver returns when it is given the channel.

    Attributes:
        bits: the decided information bits, 0 or 1. A bit whose LLR is NaN is −1; that can come of
            bad input under `jit`, `vmap` or `grad`, where values cannot be checked.
        llr: the information bits' posterior LLRs, log P(0)/P(1).
        trace: the LLRs of every iteration, or None without `trace=True`.
    """

    bits: Int[Array, "k *batch"]
    llr: Float[Array, "k *batch"]
    trace: Trace | None


class Estimated(NamedTuple):
    """What a receiver returns when it estimates the channel.

    Attributes:
        bits: the decided information bits, as in `Reception`.
        llr: their posterior LLRs, log P(0)/P(1).
        trace: the LLRs of every iteration, or None without `trace=True`.
        taps: the L estimated taps, shaped `(L, *batch)`, or `(samples, L, *batch)` with `fading`.
        noise_var: the estimated noise variance. It includes what the error in the taps adds.
    """

    bits: Int[Array, "k *batch"]
    llr: Float[Array, "k *batch"]
    trace: Trace | None
    taps: Inexact[Array, "..."]
    noise_var: Float[Array, "*batch"]


class EstimatedAntennas(NamedTuple):
    """What a receiver returns when it estimates a `Channel` with antennas.

    Attributes:
        bits: the decided information bits, as in `Reception`.
        llr: their posterior LLRs, log P(0)/P(1).
        trace: the LLRs of every iteration, or None without `trace=True`.
        taps: the estimated taps, shaped `(L, antennas, *batch)`, or
            `(samples, L, antennas, *batch)` with `fading`.
        noise_var: the estimated noise variance at each antenna.
        noise_covariance: E[n nᴴ] for the vector n of the antennas' noise, any interferer included.
    """

    bits: Int[Array, "k *batch"]
    llr: Float[Array, "k *batch"]
    trace: Trace | None
    taps: Inexact[Array, "..."]
    noise_var: Float[Array, "antennas *batch"]
    noise_covariance: Inexact[Array, "antennas antennas *batch"]


def with_estimate(
    reception: Reception, estimate: Samples, given: Response, has_antennas: bool
) -> Estimated | EstimatedAntennas:
    """With the taps of the `given` kind of channel, on the axes that a user gives them."""
    received, channel, noise_var, root = estimate
    taps = jnp.moveaxis(given.from_learned(channel.taps), 0, 2)
    taps = jnp.repeat(taps, channel.sps, 0)[: received.shape[1]] if channel.changes else taps[0]
    if not has_antennas:
        return Estimated(*reception, taps[..., 0, :], jnp.asarray(noise_var))
    covariance = jnp.asarray(noise_var)[None, None]
    if root is not None:
        covariance = covariance * combined(root, root.swapaxes(0, 1).conj())
    return EstimatedAntennas(*reception, taps, jnp.diagonal(covariance).T.real, covariance)
