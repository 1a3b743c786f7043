"""Fitting an equalizer to a channel before any message passes."""

import jax.numpy as jnp

from jaxeq import limits
from jaxeq.checks import InputError, warn
from jaxeq.equalizers.discrete import Discrete, rule_of
from jaxeq.equalizers.equalizer import Equalizer
from jaxeq.equalizers.filters import Filters
from jaxeq.equalizers.lags import choose
from jaxeq.equalizers.observation import Observation, Samples
from jaxeq.equalizers.outputs import reads_smoother
from jaxeq.link.constellation import Constellation, alphabet_on
from jaxeq.link.layout import Layout
from jaxeq.link.response import Response
from jaxeq.numerics.arrays import floating
from jaxeq.smoothers.choice import smoother_for
from jaxeq.smoothers.remainder import remainder_of
from jaxeq.smoothers.smoother import Smoother


def alphabet_size(constellation: Constellation, channel: Response) -> int:
    return len(alphabet_on(constellation, channel.is_complex).points)


def fitted(equalizer: Equalizer, constellation: Constellation, channel: Response) -> Equalizer:
    """Check an equalizer against its limits, and settle its lag set as far as the taps allow."""
    alphabet = alphabet_on(constellation, channel.is_complex)
    equalizer.check(len(alphabet.points), channel.span)
    if isinstance(equalizer, Filters) and channel.changes:
        raise InputError(
            "ffe and dfe have fixed filters, which cannot follow taps that change within a frame: "
            "one iteration of bp-ga is the linear MMSE equalizer that does"
        )
    return equalizer.resolved(alphabet, channel) if isinstance(equalizer, Discrete) else equalizer


def smoother_of(equalizer: Equalizer, name: str | None, channel: Response) -> type[Smoother]:
    """The smoother that is asked for. An equalizer that reads none gets the usual one."""
    return smoother_for(name if reads_smoother(equalizer) else None, channel)


def doubt_cut_tail(smoother: type[Smoother], samples: Samples, symbols: int) -> None:
    """Warn where much of a frame would have to be filled in."""
    missing = samples.channel.samples_of(symbols) - samples.received.shape[1]
    if smoother.is_stationary and 2 * missing > symbols * samples.channel.sps:
        warn(
            f"the samples lack {missing} of their tail, on a frame of only {symbols} symbols, and "
            "the frequency smoother may then fail at any SNR: keep the tail, or use longer frames"
        )


def equalizer_values(
    smoother: type[Smoother],
    equalizer: Equalizer,
    constellation: Constellation,
    channel: Response,
    symbols: int,
    is_uniform: bool,
) -> int:
    """About how many numbers S2 and S3 hold for each symbol."""
    values = smoother.working_values(channel, symbols, is_uniform)
    values += 8 * (channel.branches - 1)  # the samples, as they are made and whitened
    values += equalizer.working_values(alphabet_size(constellation, channel), channel.span)
    needs_every_covariance = not (rule_of(equalizer).lags or smoother.is_stationary)
    return values + needs_every_covariance * 2 * channel.span


def symbol_bytes(values: int, constellation: Constellation) -> int:
    """The memory for so many numbers about a symbol, which are complex or on two rails if it is."""
    return values * jnp.result_type(float).itemsize * (2 if constellation.is_complex else 1)


def check_memory(frame_bytes: int, frames: int) -> None:
    if frame_bytes * frames > limits.BATCH_BYTES:
        fit = limits.BATCH_BYTES // frame_bytes
        raise InputError(
            f"{frames} frames at once need about {frame_bytes * frames / 2**30:.1f} GiB, over the "
            f"limit of {limits.BATCH_BYTES // 2**30} GiB: "
            + (f"use a batch of at most {fit}" if fit else "use shorter frames or fewer taps")
        )


def prepare(
    samples: Samples,
    layout: Layout,
    constellation: Constellation,
    smoother: type[Smoother],
    equalizer: Equalizer,
    *,
    tied: bool = False,
    band: int = 0,
) -> Observation:
    """Take out the known symbols, set up the smoother, and choose a fitted equalizer's lags."""
    samples = samples.decorrelated()
    received, channel = floating(samples.received), samples.channel
    if constellation.is_complex or channel.is_complex:
        received = received.astype(complex)
    needs_constant_taps = smoother.is_stationary or isinstance(equalizer, Filters)
    frame = remainder_of(
        received, channel, floating(samples.noise_var), layout, needs_constant_taps
    )
    alphabet = alphabet_on(constellation, channel.is_complex or jnp.iscomplexobj(frame.gain))
    rails = constellation.bits_per_symbol // alphabet.bits_per_symbol
    frame = frame.as_rails() if rails == 2 else frame
    band, taps = max(band, equalizer.band), jnp.tile(floating(channel.white_taps()), rails)
    sets = choose(rule_of(equalizer), taps, band, by_pair=smoother.is_stationary)
    likelihood = smoother.of(frame, alphabet.is_complex)
    return Observation(frame, likelihood, sets, layout, alphabet, rails, tied and rails == 2)
