"""Estimates of the memory that a receiver needs, and the refusal of work that would not fit."""

import jax.numpy as jnp

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import Constellation, alphabet_on
from jaxeq.receiver.s2_smoothers.smoother import Smoother
from jaxeq.receiver.s3_equalizers.part import EqualizerPart


def alphabet_size(constellation: Constellation, channel: ChannelResponse) -> int:
    return len(alphabet_on(constellation, channel.is_complex).points)


def equalizer_values(
    smoother: type[Smoother],
    equalizer: EqualizerPart,
    constellation: Constellation,
    channel: ChannelResponse,
    symbols: int,
    is_uniform: bool,
) -> int:
    """About how many numbers S2 and S3 hold for each symbol."""
    values = smoother.working_values(channel, symbols, is_uniform)
    values += (
        8 * (channel.branches - 1) // channel.streams
    )  # the samples, as they are made and whitened
    values += equalizer.working_values(alphabet_size(constellation, channel), channel.symbol_span)
    needs_every_covariance = not (equalizer.lag_rule().lags or smoother.is_stationary)
    return values + needs_every_covariance * 2 * channel.symbol_span


def symbol_bytes(values: int, constellation: Constellation) -> int:
    """The memory for so many numbers about one symbol, doubled if the symbol is complex."""
    return values * jnp.result_type(float).itemsize * (2 if constellation.is_complex else 1)


def check_memory(frame_bytes: int, frames: int) -> None:
    if frame_bytes * frames > limits.BATCH_BYTES:
        fit = limits.BATCH_BYTES // frame_bytes
        raise InputError(
            f"{frames} frames at once need about {frame_bytes * frames / 2**30:.1f} GiB, over the "
            f"limit of {limits.BATCH_BYTES // 2**30} GiB: "
            + (f"use a batch of at most {fit}" if fit else "use shorter frames or fewer taps")
        )
