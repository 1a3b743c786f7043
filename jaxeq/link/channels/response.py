"""A channel as a receiver holds it."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxeq.checks import is_traced
from jaxeq.link.channels.branches import taps_to_branches
from jaxeq.link.channels.coloured_noise import colour_noise, whitened
from jaxeq.numerics.arrays import AnyArray, floating, resized


class ChannelResponse(eqx.Module):
    """The taps of some frames; or only their sizes and type, while they are still unknown."""

    length: int = eqx.field(static=True)
    """The number of taps from each stream to each antenna. A period holds `sps` of them."""
    is_complex: bool = eqx.field(static=True)
    changes: bool = eqx.field(static=True, default=False)
    """Whether the taps change within a frame."""
    antennas: int = eqx.field(static=True, default=1)
    sps: int = eqx.field(static=True, default=1)
    order: int = eqx.field(static=True, default=0)
    """The order of the autoregressive noise, which is 0 for white noise."""
    values: Inexact[AnyArray, "antennas #rows taps frames"] | None = None
    """The taps, in one row; or if they change, in a row for each symbol's period. Tap
    l × streams + s is that of stream s at delay l."""
    filters: Inexact[AnyArray, "lags lags frames"] | None = None
    """The filters that whiten the noise, if it is coloured."""
    streams: int = eqx.field(static=True, default=1)

    @classmethod
    def of(
        cls,
        taps: Inexact[AnyArray, "antennas #rows taps frames"],
        sps: int = 1,
        filters: Inexact[AnyArray, "lags lags frames"] | None = None,
        streams: int = 1,
    ) -> Self:
        antennas, rows, count, _ = taps.shape
        is_complex = any(x is not None and jnp.iscomplexobj(x) for x in (taps, filters))
        order = 0 if filters is None else len(filters) - 1
        return cls(
            count // streams, is_complex, rows > 1, antennas, sps, order, taps, filters, streams
        )

    @property
    def taps(self) -> Inexact[Array, "antennas #rows taps frames"]:
        assert self.values is not None, "only the channel's kind is known"
        return floating(self.values)

    @property
    def without_values(self) -> Self:
        """The same kind of channel, without values for its taps and its whitening filters."""
        return dataclasses.replace(self, values=None, filters=None)

    @property
    def branches(self) -> int:
        return self.antennas * self.sps

    @property
    def span(self) -> int:
        """The number of taps from one stream to one branch, after whitening."""
        return -(-(self.length + self.order) // self.sps)

    @property
    def symbol_span(self) -> int:
        """The number of taps that an equalizer sees: the symbols that reach one sample."""
        return self.span * self.streams

    @property
    def described_span(self) -> str:
        """`symbol_span` in words, for an error message."""
        parts = f" ({self.span} for each of {self.streams} streams)" * (self.streams > 1)
        return f"{self.symbol_span}{parts}"

    def samples_of(self, symbols: int) -> int:
        """The number of samples that so many symbols give at each antenna, with the whole tail."""
        return (symbols // self.streams - 1) * self.sps + self.length

    def white_taps(
        self, exact: tuple[int, int] | None = None
    ) -> Inexact[AnyArray, "branches #rows span frames"]:
        """The taps of each branch after the whitening filter. `exact` is as for `whitened`."""
        assert self.values is not None
        taps = taps_to_branches(self.values, self.sps, self.streams)
        if self.filters is None:
            return taps
        rows = exact[0] if exact and self.changes else taps.shape[1]
        lack = (
            (0, 0),
            (0, max(0, rows - taps.shape[1])),
            (0, self.symbol_span - taps.shape[2]),
            (0, 0),
        )
        taps = taps.__array_namespace__().pad(taps[:, :rows], lack)
        along = (1, 2) if self.changes else (2,)
        return whitened(taps, self.filters, self.sps, along, exact, self.streams)

    def from_learned(
        self, white: Inexact[Array, "antennas rows longer frames"]
    ) -> Inexact[Array, "antennas rows taps frames"]:
        """This channel's taps, recovered from taps that were learned after its whitening filter."""
        taps = resized(jnp.moveaxis(white, 2, 0), self.length * self.streams)
        if self.filters is not None:
            full_order = jnp.broadcast_to(floating(self.filters)[-1], self.filters.shape)
            by_delay = taps.reshape(self.length, self.streams, *taps.shape[1:])
            taps = colour_noise(by_delay, full_order[:, :, None, None, None]).reshape(taps.shape)
        return jnp.moveaxis(taps, 0, 2)

    @property
    def constant_taps(self) -> Inexact[np.ndarray, "branches span frames"] | None:
        """The whitened taps as a NumPy array; None if they change, are traced, or are unknown."""
        if self.changes or self.values is None or is_traced([self.values, self.filters]):
            return None
        return np.asarray(self.white_taps()[:, 0])
