"""What a receiver returns."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxeq.link.channels.branches import mix_antennas
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.receiver.s1_initialization.observation import Samples

T = TypeVar("T")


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


class StepInfo(NamedTuple):
    """What `Receiver.step` returns about its iteration, beside the next state.

    Attributes:
        llr: the information bits' LLRs that the receiver would return, if it stopped here.
        equalizer_llr: the coded bits' extrinsic LLRs into the decoder, in the code's order.
        decoder_llr: the coded bits' extrinsic LLRs out of the decoder, in the code's order.
        settled: for each frame, whether a sweep's early stopping would end it here.
    """

    llr: Float[Array, "k *batch"]
    equalizer_llr: Float[Array, "n *batch"]
    decoder_llr: Float[Array, "n *batch"]
    settled: Bool[Array, "*batch"]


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
            Several streams add the axes `(1, streams)` after L.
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
            `(samples, L, antennas, *batch)` with `fading`. Several streams add an axis after the
            antennas'.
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
    reception: Reception, estimate: Samples, given: ChannelResponse, has_antennas: bool
) -> Reception | Estimated | EstimatedAntennas:
    """The reception, with the estimate on the user's axes if the `given` channel had no taps."""
    if given.values is not None:
        return reception
    received, channel, noise_var, root = estimate
    taps = jnp.moveaxis(given.from_learned(channel.taps), 0, 2)
    taps = jnp.repeat(taps, channel.sps, 0)[: received.shape[1]] if channel.changes else taps[0]
    if (streams := channel.streams) > 1:  # which have an axis of antennas in any case
        taps = taps.reshape(*taps.shape[:-3], -1, streams, *taps.shape[-2:]).swapaxes(-2, -3)
    if not has_antennas:
        return Estimated(
            *reception, taps if streams > 1 else taps[..., 0, :], jnp.asarray(noise_var)
        )
    covariance = jnp.asarray(noise_var)[None, None]
    if root is not None:
        covariance = covariance * mix_antennas(root, root.swapaxes(0, 1).conj())
    return EstimatedAntennas(*reception, taps, jnp.diagonal(covariance).T.real, covariance)


def decisions(llr: Float[Array, "k *batch"]) -> Int[Array, "k *batch"]:
    """The likelier value of each bit, and −1 where its LLR is NaN."""
    return jnp.where(jnp.isnan(llr), -1, llr < 0).astype(jnp.int8)


def in_batch_shape(result: T, batch: tuple[int, ...]) -> T:
    """A result whose last axis is the frames, with that axis shaped as the user's batch was."""
    return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + batch), result)
