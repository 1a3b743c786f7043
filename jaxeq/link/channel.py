"""A channel as its user describes it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, numeric, whole
from jaxeq.link.colour import checked_correlation, filters_of
from jaxeq.link.fading import Doppler, Fading, Rayleigh, white_of
from jaxeq.link.response import Response
from jaxeq.link.taps import checked_taps, tidy_taps
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.tracing import usual_settings


class Channel(eqx.Module):
    """A channel with several antennas, several samples per symbol, or coloured noise.

    Give it wherever an argument takes taps; `jit`, `vmap` and `grad` work through it. Eb/N0 counts
    the energy of all antennas and samples together, so for `Link.noise_var` to be right, the powers
    of all taps should add up to 1.

    Args:
        taps: L taps; or `(L, antennas)`, for samples shaped `(samples, antennas, *batch)`. Taps
            that differ between frames are `(L, antennas, *batch)`, and taps that change within a
            frame `(samples, L, antennas, *batch)`. For a sweep, tuning or an EXIT chart, this may
            be a fading model. None asks a `Receiver` to estimate the taps.
        sps: the samples per symbol of both the taps and the received signal, as in
            `scipy.signal.upfirdn(taps, symbols, sps)`.
        noise_correlation: the autocorrelation `E[n[t + k] conj(n[t])] / E|n|²` of the noise n at
            one antenna, for lags k = 0, 1, … in samples. The noise is the autoregressive process
            with these first lags, and is independent between antennas. By default it is white.
        antennas: the number of receiving antennas, if `taps` is None or a fading model. They fade
            independently.

    Attributes:
        taps: the taps, the fading model, or None.
        sps: the samples per symbol.
        noise_correlation: the noise's autocorrelation, or None for white noise.
    """

    taps: Inexact[AnyArray, "..."] | Fading | None
    noise_correlation: Inexact[AnyArray, "..."] | None
    sps: int = eqx.field(static=True)
    antennas: int | None = eqx.field(static=True)
    """None also where only the samples can tell which axis of the taps is theirs."""
    has_antennas: bool = eqx.field(static=True)
    """Whether taps and samples have an axis for them."""

    @usual_settings
    def __init__(
        self,
        taps: ArrayLike | Fading | None,
        *,
        sps: int = 1,
        noise_correlation: ArrayLike | None = None,
        antennas: int | None = None,
    ) -> None:
        self.sps = whole("sps", sps, 1, limits.SPS)
        self.noise_correlation = checked_correlation(noise_correlation)
        count = None if antennas is None else whole("antennas", antennas, 1, limits.ANTENNAS)
        if taps is None or isinstance(taps, Fading):
            self.taps, self.antennas, self.has_antennas = taps, count, count is not None
            return
        values = numeric("taps", taps)
        if values.ndim <= 2:
            found = checked_taps(values, self.sps, has_antennas=values.ndim == 2).shape[0]
            if count not in (None, found):
                raise InputError(
                    f"taps of shape {values.shape} are not those of {count} antennas: give a "
                    "column for each, or a fading model"
                )
            count = found if values.ndim == 2 else None
        self.taps, self.antennas, self.has_antennas = values * 1.0, count, values.ndim > 1

    @property
    def is_complex(self) -> bool:
        arrays = (x for x in (self.taps, self.noise_correlation) if x is not None)
        return isinstance(self.taps, Fading) or any(map(jnp.iscomplexobj, arrays))


def as_channel(taps: ArrayLike | Channel | Fading) -> Channel:
    """A plain array has no axis for antennas, whatever its shape."""
    if isinstance(taps, (Channel, Fading)):
        return taps if isinstance(taps, Channel) else Channel(taps)
    return eqx.tree_at(lambda channel: channel.taps, Channel([1.0]), numeric("taps", taps))


def given_taps(channel: Channel) -> AnyArray:
    """The taps of a channel that must have its own."""
    if channel.taps is None or isinstance(channel.taps, Fading):
        fix = "draw one frame's taps from it" if channel.taps else "give them"
        raise InputError(f"this needs a channel's taps, and not {channel.taps}: {fix}")
    return numeric("taps", channel.taps)


def single_channel(given: ArrayLike | Channel | Fading) -> Channel:
    """One channel for all frames: a fading model, or constant taps, real if they can be."""
    channel = as_channel(given)
    if isinstance(channel.taps, Fading):
        return channel
    taps = tidy_taps(given_taps(channel), channel.sps, channel.has_antennas)
    colour = channel.noise_correlation
    return Channel(taps, sps=channel.sps, noise_correlation=colour, antennas=channel.antennas)


def whitening_of(channel: Channel) -> Inexact[AnyArray, "lags lags *frames"] | None:
    """The filters that whiten its noise, with at least one axis of frames; None if it is white."""
    if channel.noise_correlation is None:
        return None
    colour = numeric("noise_correlation", channel.noise_correlation)
    return filters_of(colour if colour.ndim > 1 else colour[:, None])


def response_of(channel: Channel) -> Response:
    """Of a single channel, as one frame. If it fades, the taps have no values."""
    model, sps, filters = channel.taps, channel.sps, whitening_of(channel)
    if not isinstance(model, Fading):
        taps = given_taps(channel)
        return Response.of(taps.reshape(len(taps), -1).T[:, None, :, None], sps, filters)
    length = model.length if isinstance(model, Rayleigh) else model.paths(sps).shape[1]
    order = 0 if filters is None else len(filters) - 1
    changes = isinstance(model, Doppler)
    return Response(length, True, changes, channel.antennas or 1, sps, order, None, filters)


def white_fading(
    channel: Channel, key: PRNGKeyArray, symbols: int
) -> Complex[Array, "antennas ..."] | None:
    """The independent Gaussians behind one frame's taps, if those fade."""
    model, count = channel.taps, channel.antennas or 1
    if not isinstance(model, Fading):
        return None
    keys = key[None] if count == 1 else jax.random.split(key, count)
    return jax.vmap(lambda key: white_of(model, key, _faded_rows(symbols)))(keys)


def frame_taps(
    channel: Channel, white: Complex[AnyArray, "antennas ..."] | None, symbols: int
) -> Inexact[Array, "antennas #rows taps"]:
    """One frame's taps on a single channel. Those that change go on beyond any tail."""
    model = channel.taps
    if white is None or not isinstance(model, Fading):
        return response_of(channel).taps[..., 0]

    def antenna(white: AnyArray) -> Array:
        if isinstance(model, Rayleigh):
            return (floating(model.profile()) * white)[None]
        return model.taps_by_symbol(jnp.asarray(white), _faded_rows(symbols), channel.sps)

    return jax.vmap(antenna)(white) / len(white) ** 0.5


def _faded_rows(symbols: int) -> int:
    """Always as many, so that the fading does not depend on how long a receiver listens."""
    return symbols + limits.TIME_DOMAIN_TAPS


def paths_of(channel: Channel) -> Inexact[np.ndarray, "paths taps"]:
    """Each antenna's fixed taps, or each fading path at unit gain."""
    if isinstance(channel.taps, Rayleigh):
        return np.diag(channel.taps.profile())
    if isinstance(channel.taps, Doppler):
        return channel.taps.paths(channel.sps)
    return np.atleast_2d(np.transpose(given_taps(channel)))


def white_paths(channel: Channel) -> Inexact[np.ndarray, "paths taps"]:
    """`paths_of`, behind the whitening filter."""
    paths, filters = paths_of(channel), whitening_of(channel)
    if filters is None:
        return paths
    return np.array([np.convolve(path, filters[-1, :, 0]) for path in paths])


def matched_energy(channel: Channel) -> float:
    """The mean of hᴴR⁻¹h, where R is the noise's correlation. In white noise it is the energy."""
    if isinstance(channel.taps, Rayleigh):  # whose taps add up to one, wherever they stand
        channel = Channel(Rayleigh(1), noise_correlation=channel.noise_correlation)
    return float(np.sum(abs(white_paths(channel)) ** 2))
