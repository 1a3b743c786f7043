"""What every channel does: convolve, and add noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray

from jaxeq.arrays import floating
from jaxeq.sharding import on_each_device


def unit_noise(
    key: PRNGKeyArray, shape: tuple[int, ...], is_complex: bool
) -> Inexact[Array, "..."]:
    """White noise with E|n|² = 1. Drawn in single precision, so that float64 sees the same."""
    return floating(jax.random.normal(key, shape, jnp.complex64 if is_complex else jnp.float32))


@on_each_device
def convolve(
    symbols: Inexact[Array, "symbols ..."],
    taps: Inexact[Array, "taps ..."],
    start: Inexact[Array, "samples ..."],
) -> Inexact[Array, "samples ..."]:
    """start[n] + Σ taps[l] symbols[n − l]. Each tap may have a value for each sample and lane.

    A scan over the taps is the form that XLA vectorises.
    """
    padded = jnp.pad(symbols, [(len(taps) - 1,) * 2] + [(0, 0)] * (symbols.ndim - 1))

    def echo(received: Array, path: tuple[Array, Array]) -> tuple[Array, None]:
        tap, first = path
        return received + tap * jax.lax.dynamic_slice_in_dim(padded, first, len(start)), None

    start = start.astype(jnp.result_type(start, symbols, taps))
    return jax.lax.scan(echo, start, (taps, jnp.arange(len(taps))[::-1]))[0]
