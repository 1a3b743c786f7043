"""What is left to equalize of a frame, once its known symbols have been subtracted."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxeq.link.channels.branches import each_branch, to_branches
from jaxeq.link.channels.coloured_noise import edge_noise, whitened
from jaxeq.link.channels.propagation import convolve
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.layout import Layout
from jaxeq.numerics.arrays import floating, resized


class DataSignal(eqx.Module):
    """A frame's samples and taps, once the known symbols have been subtracted.

    received[n] = Σ taps[n, l] gain[n − l] x[n − l] + noise, for each sample that is available.

    That holds on each branch, with white noise that is independent of the others'.
    """

    received: Inexact[Array, "branches samples lanes"]
    """The samples, with 0 where one is not available."""
    taps: Inexact[Array, "branches #samples taps lanes"]
    noise_var: Float[Array, " lanes"]
    """The noise variance in each real dimension."""
    gain: Inexact[Array, " time"] | None
    """The factor on each symbol, which is 0 for a known one. None stands for all ones."""
    available_from: int = eqx.field(static=True)
    available_until: int = eqx.field(static=True)
    excess: Float[Array, "samples lanes"] | None = None
    """The noise that the whitening filter adds at the frame's ends, relative to `noise_var`."""

    @property
    def length(self) -> int:
        return self.taps.shape[2]

    @property
    def symbols(self) -> int:
        return self.received.shape[1] - self.length + 1

    @property
    def available(self) -> Bool[np.ndarray, " samples"]:
        times = np.arange(self.received.shape[1])
        return (times >= self.available_from) & (times < self.available_until)

    def paths(self) -> Inexact[Array, "branches #samples taps lanes"]:
        """The taps, with 0 wherever one carries a known symbol or reaches a missing sample."""
        taps, available = self.taps, self.available
        if not available.all():
            taps = taps * available[:, None, None]
        if self.gain is not None:
            padded, firsts = jnp.pad(self.gain, self.length - 1), jnp.arange(self.length)[::-1]
            delayed = jax.vmap(lambda at: lax.dynamic_slice(padded, [at], [len(available)]))
            taps = taps * lax.optimization_barrier(delayed(firsts).T)[..., None]
        return taps

    def as_rails(self) -> "DataSignal":
        """Split complex samples on real taps into twice as many real lanes: all I, then all Q."""
        return dataclasses.replace(
            self,
            received=jnp.concatenate([self.received.real, self.received.imag], -1),
            taps=jnp.tile(self.taps, 2),
            noise_var=jnp.tile(self.noise_var, 2),
            excess=None if self.excess is None else jnp.tile(self.excess, 2),
        )


def without_known_symbols(
    received: Inexact[Array, "antennas samples frames"],
    channel: ChannelResponse,
    noise_var: Float[Array, " frames"],
    layout: Layout,
    is_stationary: bool,
) -> DataSignal:
    """Make branches, whiten them, subtract the known symbols, and drop those in front.

    `noise_var` is E|n|² a sample. For a smoother that `is_stationary`, constant taps stay so.
    """
    branches, taps, excess = _white_branches(received, channel, len(layout.known), is_stationary)
    available, changes = layout.available(channel.span, branches.shape[1]), taps.shape[1] > 1

    def without_known(received: Array, taps: Array) -> tuple[Array, Array]:
        received = resized(received, len(available))
        taps = resized(taps, len(available)) if changes else taps
        if layout.known_until:
            reach = min(layout.known_until + channel.span - 1, len(received))
            known = -floating(layout.known)[:, None]
            cleaned = convolve(known, taps[:reach].swapaxes(0, 1), received[:reach])
            received = jnp.concatenate([cleaned, received[reach:]])
        received = received if available.all() else received * available[:, None]
        return received[layout.lead :], taps[layout.lead :] if changes else taps

    first = int(available[layout.lead :].argmax())
    branches, taps = each_branch(without_known, branches, taps)
    return DataSignal(
        branches,
        taps,
        noise_var / (2 if jnp.iscomplexobj(branches) else 1),
        None if layout.is_plain else floating(layout.gain)[layout.lead :],
        first,
        first + int(available[layout.lead :].sum()),
        None
        if excess is None
        else (resized(excess, len(available)) * available[:, None])[layout.lead :],
    )


def _white_branches(
    received: Array, channel: ChannelResponse, symbols: int, is_stationary: bool
) -> tuple[Array, Array, Array | None]:
    """The whitened samples and taps of each branch, and any excess noise at the frame's ends.

    Exact whitening makes the taps differ at the frame's ends. One filter for all samples keeps them
    constant, and makes the ends noisier instead.
    """
    sps, count, rows = channel.sps, received.shape[1], symbols + channel.span - 1
    branches, exact = to_branches(received, sps), None if is_stationary else (rows, count)
    taps = floating(channel.white_taps(exact))
    if channel.filters is None:
        return floating(branches), taps, None
    filters, excess = floating(channel.filters), None
    if is_stationary:
        is_cut = branches.shape[1] < symbols + -(-channel.length // sps) - 1
        rows = branches.shape[1] if is_cut else rows
        excess = jnp.maximum(edge_noise(filters, count) - 1, 0)
        excess = to_branches(excess[None], sps).mean(0)
    branches = each_branch(lambda x: resized(x, rows), branches)
    return (
        floating(whitened(branches[:, :, None], filters, sps, (1,), exact)[:, :, 0]),
        taps,
        excess,
    )
