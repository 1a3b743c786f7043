"""What is left to equalize of a frame, once its known symbols have been subtracted."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxeq.link.blocks import Blocks
from jaxeq.link.channels.branches import each_branch, newest_first, to_branches
from jaxeq.link.channels.coloured_noise import edge_noise, whitened
from jaxeq.link.channels.propagation import convolve_streams
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.layout import Layout
from jaxeq.numerics.arrays import floating, resized


class DataSignal(eqx.Module):
    """A frame's samples and taps, once the known symbols have been subtracted.

    received[n] = Σ taps[n, l] gain[n − l] x[n − l] + noise, for each sample that is available.

    That holds on each branch, with white noise that is independent of the others'. With
    several streams, tap l × streams + s carries the symbol of stream s in period n − l.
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
    streams: int = eqx.field(static=True, default=1)
    blocks: Blocks | None = eqx.field(static=True, default=None)
    symbol_energy: float = eqx.field(static=True, default=1.0)

    @property
    def length(self) -> int:
        """The number of taps of each stream."""
        return self.taps.shape[2] // self.streams

    @property
    def periods(self) -> int:
        return self.received.shape[1] - self.length + 1

    @property
    def symbols(self) -> int:
        return self.periods * self.streams

    @property
    def available(self) -> Bool[np.ndarray, " samples"]:
        times = np.arange(self.received.shape[1])
        return (times >= self.available_from) & (times < self.available_until)

    @property
    def constant_taps(self) -> Inexact[Array, "length branches streams lanes"]:
        """Taps that do not change, as a matrix for each delay."""
        return self.taps.reshape(len(self.taps), self.length, self.streams, -1).swapaxes(0, 1)

    def paths(self) -> Inexact[Array, "branches #samples taps lanes"]:
        """The taps, with 0 wherever one carries a known symbol or reaches a missing sample."""
        taps, available = self.taps, self.available
        if not available.all():
            taps = taps * available[:, None, None]
        if self.gain is not None:
            padded = jnp.pad(self.gain[:: self.streams], self.length - 1)
            firsts = np.arange(self.length)[::-1].repeat(self.streams)
            delayed = jax.vmap(lambda at: lax.dynamic_slice(padded, [at], [len(available)]))
            taps = taps * lax.optimization_barrier(delayed(firsts).T)[..., None]
        return taps

    def as_one_stream(
        self,
    ) -> tuple[
        Inexact[Array, "branches samples lanes"], Inexact[Array, "branches #samples taps lanes"]
    ]:
        """The samples and paths of one stream that has the same likelihood.

        It sends all symbols in turn, and is heard only after the last of each period.
        """
        received, paths, streams = self.received, self.paths(), self.streams
        if streams == 1:
            return received, paths

        def spaced(x: Array) -> Array:
            edges = [(streams - 1, 0, streams - 1) if i == 1 else (0, 0, 0) for i in range(x.ndim)]
            x = lax.pad(x, jnp.zeros((), x.dtype), edges)
            return jnp.pad(x, [(0, (streams - 1) * (i == 1)) for i in range(x.ndim)])

        rows = jnp.broadcast_to(paths, (*received.shape[:2], *paths.shape[2:]))
        return spaced(received), spaced(rows[:, :, newest_first(rows.shape[2], streams)])

    def as_rails(self) -> "DataSignal":
        """Split complex samples on real taps into twice as many real lanes: all I, then all Q."""
        return dataclasses.replace(
            self,
            received=jnp.concatenate([self.received.real, self.received.imag], -1),
            taps=jnp.tile(self.taps, 2),
            noise_var=jnp.tile(self.noise_var, 2),
            symbol_energy=self.symbol_energy / 2,
            excess=None if self.excess is None else jnp.tile(self.excess, 2),
        )


def without_known_symbols(
    received: Inexact[Array, "antennas samples frames"],
    channel: ChannelResponse,
    noise_var: Float[Array, " frames"],
    layout: Layout,
    is_stationary: bool,
    symbol_energy: float = 1.0,
) -> DataSignal:
    """Make branches, whiten them, subtract the known symbols, and drop those in front.

    `noise_var` is E|n|² a sample. For a smoother that `is_stationary`, constant taps stay so.
    """
    branches, taps, excess = _white_branches(received, channel, layout.periods, is_stationary)
    lead = layout.lead // layout.streams
    available, changes = layout.available(channel.span, branches.shape[1]), taps.shape[1] > 1

    def without_known(received: Array, taps: Array) -> tuple[Array, Array]:
        received = resized(received, len(available))
        taps = resized(taps, len(available)) if changes else taps
        if layout.known_until:
            reach = min(layout.reach_of_known(channel.span), len(received))
            known = -floating(layout.known)[:, None]
            paths = taps[:reach].swapaxes(0, 1)
            cleaned = convolve_streams(known, paths, received[:reach], layout.streams)
            received = jnp.concatenate([cleaned, received[reach:]])
        received = received if available.all() else received * available[:, None]
        return received[lead:], taps[lead:] if changes else taps

    first = int(available[lead:].argmax())
    branches, taps = each_branch(without_known, branches, taps)
    return DataSignal(
        branches,
        taps,
        noise_var / (2 if jnp.iscomplexobj(branches) else 1),
        None if layout.is_plain else floating(layout.gain)[layout.lead :],
        first,
        first + int(available[lead:].sum()),
        None if excess is None else (resized(excess, len(available)) * available[:, None])[lead:],
        layout.streams,
        layout.blocks,
        symbol_energy,
    )


def _white_branches(
    received: Array, channel: ChannelResponse, periods: int, is_stationary: bool
) -> tuple[Array, Array, Array | None]:
    """The whitened samples and taps of each branch, and any excess noise at the frame's ends.

    Exact whitening makes the taps differ at the frame's ends. One filter for all samples keeps them
    constant, and makes the ends noisier instead.
    """
    sps, count, rows = channel.sps, received.shape[1], periods + channel.span - 1
    branches, exact = to_branches(received, sps), None if is_stationary else (rows, count)
    taps = floating(channel.white_taps(exact))
    if channel.filters is None:
        return floating(branches), taps, None
    filters, excess = floating(channel.filters), None
    if is_stationary:
        is_cut = branches.shape[1] < periods + -(-channel.length // sps) - 1
        rows = branches.shape[1] if is_cut else rows
        excess = jnp.maximum(edge_noise(filters, count) - 1, 0)
        excess = to_branches(excess[None], sps).mean(0)
    branches = each_branch(lambda x: resized(x, rows), branches)
    return (
        floating(whitened(branches[:, :, None], filters, sps, (1,), exact)[:, :, 0]),
        taps,
        excess,
    )
