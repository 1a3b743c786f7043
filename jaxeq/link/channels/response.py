"""A channel as a receiver holds it."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from jaxeq.checks import is_traced
from jaxeq.link.channels.branches import to_branches
from jaxeq.link.channels.coloured_noise import colour_noise, whitened
from jaxeq.numerics.arrays import AnyArray, floating, resized


class ChannelResponse(eqx.Module):
    """The taps of some frames; or only their sizes and type, while they are still unknown."""

    length: int = eqx.field(static=True)
    """The number of taps at each antenna. A symbol's period holds `sps` of them."""
    is_complex: bool = eqx.field(static=True)
    changes: bool = eqx.field(static=True, default=False)
    """Whether the taps change within a frame."""
    antennas: int = eqx.field(static=True, default=1)
    sps: int = eqx.field(static=True, default=1)
    order: int = eqx.field(static=True, default=0)
    """The order of the autoregressive noise, which is 0 for white noise."""
    values: Inexact[AnyArray, "antennas #rows taps frames"] | None = None
    """The taps, in one row; or if they change, in a row for each symbol's period."""
    filters: Inexact[AnyArray, "lags lags frames"] | None = None
    """The filters that whiten the noise, if it is coloured."""

    @classmethod
    def of(
        cls,
        taps: Inexact[AnyArray, "antennas #rows taps frames"],
        sps: int = 1,
        filters: Inexact[AnyArray, "lags lags frames"] | None = None,
    ) -> Self:
        antennas, rows, length, _ = taps.shape
        is_complex = any(x is not None and jnp.iscomplexobj(x) for x in (taps, filters))
        order = 0 if filters is None else len(filters) - 1
        return cls(length, is_complex, rows > 1, antennas, sps, order, taps, filters)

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
        """The number of taps that an equalizer sees: those of one branch, after whitening."""
        return -(-(self.length + self.order) // self.sps)

    def samples_of(self, symbols: int) -> int:
        """The number of samples that so many symbols give at each antenna, with the whole tail."""
        return (symbols - 1) * self.sps + self.length

    def white_taps(
        self, exact: tuple[int, int] | None = None
    ) -> Inexact[AnyArray, "branches #rows span frames"]:
        """The taps of each branch after the whitening filter. `exact` is as for `whitened`."""
        assert self.values is not None
        taps = to_branches(self.values, self.sps, axis=2)
        if self.filters is None:
            return taps
        rows = exact[0] if exact and self.changes else taps.shape[1]
        lack = (0, 0), (0, max(0, rows - taps.shape[1])), (0, self.span - taps.shape[2]), (0, 0)
        taps = taps.__array_namespace__().pad(taps[:, :rows], lack)
        return whitened(taps, self.filters, self.sps, (1, 2) if self.changes else (2,), exact)

    def from_learned(
        self, white: Inexact[Array, "antennas rows longer frames"]
    ) -> Inexact[Array, "antennas rows taps frames"]:
        """This channel's taps, recovered from taps that were learned after its whitening filter."""
        taps = resized(jnp.moveaxis(white, 2, 0), self.length)
        if self.filters is not None:
            full_order = jnp.broadcast_to(floating(self.filters)[-1], self.filters.shape)
            taps = colour_noise(taps, full_order[:, :, None, None])
        return jnp.moveaxis(taps, 0, 2)

    @property
    def constant_taps(self) -> Inexact[np.ndarray, "branches span frames"] | None:
        """The whitened taps as a NumPy array; None if they change, are traced, or are unknown."""
        if self.changes or self.values is None or is_traced([self.values, self.filters]):
            return None
        return np.asarray(self.white_taps()[:, 0])
