"""What every channel does: convolve, and add noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.link.channels.branches import each_branch, from_branches, taps_to_branches, to_branches
from jaxeq.link.channels.coloured_noise import colour_noise
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.numerics.arrays import floating
from jaxeq.numerics.fourier import FFTGrid
from jaxeq.numerics.primitives import as_operation
from jaxeq.numerics.sharding import on_each_device


def unit_noise(
    key: PRNGKeyArray, shape: tuple[int, ...], is_complex: bool
) -> Inexact[Array, "..."]:
    """White noise with E|n|² = 1. Drawn in single precision, so that float64 sees the same."""
    return floating(jax.random.normal(key, shape, jnp.complex64 if is_complex else jnp.float32))


def white_noise(
    key: PRNGKeyArray, symbols: int, channel: ChannelResponse, is_complex: bool
) -> Inexact[Array, "samples antennas"]:
    """The white Gaussian noise from which one frame's noise is made, whatever its colour."""
    count = channel.samples_of(symbols)
    if count * channel.antennas > limits.FRAME_SAMPLES:
        raise InputError(
            f"{channel.antennas} antennas of {count} samples are over the limit of "
            f"{limits.FRAME_SAMPLES} samples a frame: use shorter frames"
        )
    return unit_noise(key, (count, channel.antennas), is_complex or channel.is_complex)


def propagate(
    symbols: Inexact[Array, " symbols"],
    channel: ChannelResponse,
    noise: Inexact[Array, "samples antennas"],
    deviation: Float[Array, " #antennas"],
) -> Inexact[Array, "antennas samples"]:
    """The samples that each antenna receives of one frame.

    `deviation` is the square root of the noise's E|n|² at each antenna.
    """
    count, sps = len(noise), channel.sps
    if channel.filters is not None:
        noise = colour_noise(noise, floating(channel.filters))
    branches = each_branch(
        lambda taps, noise: convolve_streams(symbols, taps.T, noise, channel.streams),
        taps_to_branches(channel.taps, sps, channel.streams)[..., 0],
        to_branches((deviation * noise).T, sps),
    )
    return floating(from_branches(branches, sps))[:, :count]


def convolve_streams(
    symbols: Inexact[Array, "symbols ..."],
    taps: Inexact[Array, "taps ..."],
    start: Inexact[Array, "samples ..."],
    streams: int,
) -> Inexact[Array, "samples ..."]:
    """`convolve`, summed over several streams, whose symbols and taps each alternate."""
    if streams == 1:
        return convolve(symbols, taps, start)

    def add_stream(received: Array, stream: list[Array]) -> tuple[Array, None]:
        return convolve(stream[0], stream[1], received), None

    by_stream = [x.reshape(-1, streams, *x.shape[1:]).swapaxes(0, 1) for x in (symbols, taps)]
    start = start.astype(jnp.result_type(start, symbols, taps))
    return jax.lax.scan(add_stream, start, by_stream)[0]


@on_each_device
def convolve(
    symbols: Inexact[Array, "symbols ..."],
    taps: Inexact[Array, "taps ..."],
    start: Inexact[Array, "samples ..."],
) -> Inexact[Array, "samples ..."]:
    """Add the convolution of symbols and taps to `start`: start[n] + Σ taps[l] symbols[n − l].

    Each tap may have a value for each sample and lane.

    A scan over the taps is the form that XLA vectorises. Many taps, which are then constant, go
    through the FFT.
    """
    if len(taps) > limits.TIME_DOMAIN_TAPS:
        return as_operation(_by_fft, (), (symbols, taps.reshape(len(taps), *taps.shape[2:]), start))
    padded = jnp.pad(symbols, [(len(taps) - 1,) * 2] + [(0, 0)] * (symbols.ndim - 1))

    def echo(received: Array, path: tuple[Array, Array]) -> tuple[Array, None]:
        tap, first = path
        return received + tap * jax.lax.dynamic_slice_in_dim(padded, first, len(start)), None

    start = start.astype(jnp.result_type(start, symbols, taps))
    return jax.lax.scan(echo, start, (taps, jnp.arange(len(taps))[::-1]))[0]


def _by_fft(_: tuple[()], inputs: tuple[Array, Array, Array]) -> Array:
    symbols, taps, start = inputs
    symbols, is_complex = symbols[: len(start)], any(map(jnp.iscomplexobj, inputs[:2]))
    circle = FFTGrid.around(max(len(symbols) + len(taps) - 1, len(start)), is_complex)
    return start + circle.signal(circle.spectrum(symbols) * circle.spectrum(taps), len(start))
