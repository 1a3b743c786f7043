"""A channel as its user describes it."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Num, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_int, overridden
from jaxeq.link.channels.antenna_correlation import (
    AntennaCorrelation,
    checked_antenna_correlation,
    mixing_matrix,
)
from jaxeq.link.channels.coloured_noise import checked_correlation, whitening_filters
from jaxeq.link.channels.fading import Doppler, Fading, Rayleigh
from jaxeq.link.channels.propagation import unit_noise
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.channels.taps import checked_taps, single_taps
from jaxeq.link.channels.user_fading import UsersFading, draws_complex_taps, is_users_model
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.tracing import usual_settings


class Channel(eqx.Module):
    """A channel with several antennas or streams, several samples per symbol, or coloured noise.

    Give it wherever an argument takes taps; `jit`, `vmap` and `grad` work through it. Eb/N0 counts
    the energy of all antennas and samples together, so for `Link.noise_var` to be right, the powers
    of all taps should add up to 1; with several streams, those of each stream.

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
        antennas: the number of receiving antennas, if `taps` is None or a fading model. By default
            they fade independently.
        streams: the number of streams that are sent at once, as in the `Link`. Taps then have an
            axis for them after the antennas': `(L, antennas, streams)`.
        receive_correlation: the correlation of a fading model between the receiving antennas: a
            matrix, whose `[i, j]` is `E[h_i conj(h_j)] / E|h|²`; or a number r, for `r^(i − j)`.
        transmit_correlation: the same between the streams.

    Attributes:
        taps: the taps, the fading model, or None.
        sps: the samples per symbol.
        noise_correlation: the noise's autocorrelation, or None for white noise.
        streams: the number of streams, or None if it was not given.
    """

    taps: Inexact[AnyArray, "..."] | Fading | None
    noise_correlation: Inexact[AnyArray, "..."] | None
    sps: int = eqx.field(static=True)
    antennas: int | None = eqx.field(static=True)
    """The number of antennas. None for one without an axis of its own, and also where only the
    samples can tell which axis of the taps holds the antennas."""
    has_antennas: bool = eqx.field(static=True)
    """Whether the taps and the samples have an axis for the antennas."""
    streams: int | None = eqx.field(static=True)
    """The number of streams. None for one without an axis of its own."""
    receive_correlation: AntennaCorrelation | None = eqx.field(static=True)
    transmit_correlation: AntennaCorrelation | None = eqx.field(static=True)

    @usual_settings
    def __init__(
        self,
        taps: ArrayLike | Fading | None,
        *,
        sps: int = 1,
        noise_correlation: ArrayLike | None = None,
        antennas: int | None = None,
        streams: int | None = None,
        receive_correlation: ArrayLike | None = None,
        transmit_correlation: ArrayLike | None = None,
    ) -> None:
        self.sps = checked_int("sps", sps, 1, limits.SPS)
        self.noise_correlation = checked_correlation(noise_correlation)
        count = None if antennas is None else checked_int("antennas", antennas, 1, limits.ANTENNAS)
        streams = None if streams is None else checked_int("streams", streams, 1, limits.STREAMS)
        if receive_correlation is not None or transmit_correlation is not None:
            _check_correlatable(taps)
        self.receive_correlation = checked_antenna_correlation(
            "receive_correlation", receive_correlation, count or 1, "antennas"
        )
        self.transmit_correlation = checked_antenna_correlation(
            "transmit_correlation", transmit_correlation, streams or 1, "streams"
        )
        if taps is None or isinstance(taps, Fading):
            self.taps, self.antennas, self.has_antennas = taps, count, count is not None
            self.streams = streams
            return
        values = checked_array("taps", taps)
        self.streams = None if streams == 1 and values.ndim <= 2 else streams
        if values.ndim <= 2 + self.has_streams:
            has_antennas = values.ndim > 1
            found = len(checked_taps(values, self.sps, has_antennas, streams=self.streams))
            if count not in (None, found):
                raise InputError(
                    f"taps of shape {values.shape} are not those of {count} antennas: give a "
                    "column for each, or a fading model"
                )
            count = found if has_antennas else None
        self.taps, self.antennas, self.has_antennas = values * 1.0, count, values.ndim > 1

    @usual_settings
    def draw(self, key: PRNGKeyArray, periods: int) -> "Channel":
        """Draw one frame's taps from the fading model, for all antennas and streams.

        Args:
            key: a JAX random key.
            periods: the frame's length, `link.periods`. It matters if the taps change within it.

        Returns:
            A channel with those taps, for `Link.send` and a `Receiver`. They always have an axis
            for the antennas.
        """
        with jax.ensure_compile_time_eval():  # a user's model is first tried out
            model = single_channel(self)
        kind, periods = response_of(model), checked_int("periods", periods, 1, limits.FRAME_BITS)
        taps = frame_taps(model, fading_gaussians(model, key, periods), periods)
        taps = jnp.moveaxis(taps.reshape(*taps.shape[:2], -1, kind.streams), 0, 2)
        samples = kind.samples_of(periods * kind.streams)
        taps = jnp.repeat(taps, self.sps, 0)[:samples] if kind.changes else taps[0]
        features: dict[str, Any] = {"sps": self.sps, "noise_correlation": self.noise_correlation}
        return Channel(
            taps if model.has_streams else taps[..., 0], streams=model.streams, **features
        )

    @property
    def has_streams(self) -> bool:
        """Whether the taps have an axis for the streams. This is not public."""
        return self.streams is not None

    @property
    def is_complex(self) -> bool:
        if isinstance(self.taps, Fading):
            return draws_complex_taps(self.taps) or jnp.iscomplexobj(self.noise_correlation)
        return jnp.iscomplexobj(self.taps) or jnp.iscomplexobj(self.noise_correlation)


def _check_correlatable(taps: object) -> None:
    """Refuse a correlation between antennas, unless mixing Gaussian draws can give it."""
    if not isinstance(taps, Fading) or is_users_model(taps) or getattr(taps, "unit", False):
        raise InputError(
            "a correlation between antennas needs Gaussian fading: Rayleigh without unit, Jakes or "
            "Watterson. Leave it out; your own Fading can draw (L, antennas, streams) as it likes"
        )


def as_channel(taps: ArrayLike | Channel | Fading) -> Channel:
    """Any argument that may stand for a channel, as a `Channel`.

    A plain array has no axis for antennas, whatever its shape.
    """
    if isinstance(taps, (Channel, Fading)):
        return taps if isinstance(taps, Channel) else Channel(taps)
    return eqx.tree_at(lambda channel: channel.taps, Channel([1.0]), checked_array("taps", taps))


def given_taps(channel: Channel) -> AnyArray:
    """The taps of a channel. One that has only a fading model, or no taps at all, is refused."""
    if channel.taps is None or isinstance(channel.taps, Fading):
        fix = "draw one frame's taps from it, with Channel.draw" if channel.taps else "give them"
        raise InputError(f"this needs a channel's taps, and not {channel.taps}: {fix}")
    return checked_array("taps", channel.taps)


def check_plain(channel: Channel) -> None:
    """Refuse a subclass of `Channel` with methods of its own, which a simulation would not call."""
    if methods := overridden(channel):
        raise InputError(
            f"{type(channel).__name__} has its own {min(methods)}, which would not be used: only a "
            "Channel's values are read. For random taps of your own, subclass jaxeq.Fading"
        )


def single_channel(given: ArrayLike | Channel | Fading) -> Channel:
    """The one channel that all frames share: a fading model, or constant taps, real if possible."""
    channel = as_channel(given)
    check_plain(channel)
    taps, features = channel.taps, features_of_channel(channel)
    if not isinstance(taps, Fading):
        taps = single_taps(given_taps(channel), channel.sps, channel.has_antennas, channel.streams)
        taps = taps[..., 0] if channel.streams == 1 else taps
    elif is_users_model(taps):
        taps = taps if isinstance(taps, UsersFading) else UsersFading(taps, channel.sps)
        for key in ("antennas", "streams"):
            drawn, given = getattr(taps, key), getattr(channel, key)
            if drawn and given not in (None, drawn):
                raise InputError(
                    f"{type(taps.model).__name__} draws taps for {drawn} {key}, not {given}: leave "
                    f"{key} out"
                )
            features[key] = drawn or features.get(key)
    return Channel(taps, **features)


def features_of_channel(channel: Channel) -> dict[str, Any]:
    """The keyword arguments that give a channel again, without those that are as by default."""
    features = {
        "antennas": channel.antennas,
        "sps": channel.sps if channel.sps > 1 else None,
        "noise_correlation": channel.noise_correlation,
        "streams": channel.streams if channel.streams != 1 else None,
        "receive_correlation": channel.receive_correlation,
        "transmit_correlation": channel.transmit_correlation,
    }
    return {key: value for key, value in features.items() if value is not None}


def whitening_of(channel: Channel) -> Inexact[AnyArray, "lags lags *frames"] | None:
    """The filters that whiten a channel's noise, with an axis of frames; None if it is white."""
    if channel.noise_correlation is None:
        return None
    colour = checked_array("noise_correlation", channel.noise_correlation)
    return whitening_filters(colour if colour.ndim > 1 else colour[:, None])


def response_of(channel: Channel) -> ChannelResponse:
    """The response of a single channel, as one frame. If it fades, the taps have no values."""
    model, sps, filters = channel.taps, channel.sps, whitening_of(channel)
    streams = channel.streams or 1
    if not isinstance(model, Fading):
        taps = given_taps(channel)
        by_antenna = taps.reshape(len(taps), -1, streams).swapaxes(0, 1)
        values = by_antenna.reshape(len(by_antenna), 1, -1, 1)
        return ChannelResponse.of(values, sps, filters, streams)
    if isinstance(model, Doppler):
        length, changes = model.paths(sps).shape[1], True
    else:
        assert isinstance(model, (Rayleigh, UsersFading))
        length, changes = model.length, isinstance(model, UsersFading) and model.changes
    order, antennas = 0 if filters is None else len(filters) - 1, channel.antennas or 1
    return ChannelResponse(
        length, channel.is_complex, changes, antennas, sps, order, None, filters, streams
    )


def fading_gaussians(
    channel: Channel, key: PRNGKeyArray, periods: int
) -> Num[Array, "draws ..."] | None:
    """The random numbers behind one frame's fading; None if the taps are fixed.

    Each pair of a stream and an antenna gets a draw of its own, unless the model draws them all.
    """
    model = channel.taps
    if not isinstance(model, Fading):
        return None

    def numbers(key: PRNGKeyArray) -> Array:
        if isinstance(model, UsersFading):
            return model.random_part(key)
        if isinstance(model, Doppler):
            return model.spectral_lines(key, _faded_rows(periods))
        return unit_noise(key, (model.gaussians,), is_complex=True)

    count = math.prod(_draws_of(channel))
    return jax.vmap(numbers)(key[None] if count == 1 else jax.random.split(key, count))


def _draws_of(channel: Channel) -> tuple[int, int]:
    """The number of draws of a fading model, along the streams and along the antennas."""
    streams, antennas = channel.streams or 1, channel.antennas or 1
    if isinstance(model := channel.taps, UsersFading):
        return streams // (model.streams or 1), antennas // (model.antennas or 1)
    return streams, antennas


def frame_taps(
    channel: Channel, white: Num[AnyArray, "draws ..."] | None, periods: int
) -> Inexact[Array, "antennas #rows taps"]:
    """One frame's taps, from its random numbers. Taps that change have rows beyond any tail."""
    model = channel.taps
    if white is None or not isinstance(model, Fading):
        return response_of(channel).taps[..., 0]

    def drawn(white: Array) -> Array:
        if isinstance(model, UsersFading):
            return model.frame_taps(white, periods, channel.sps)
        if isinstance(model, Doppler):
            return model.taps_by_symbol(white, _faded_rows(periods), channel.sps)[None]
        return model.from_gaussians(white)[None, None]

    streams, antennas = _draws_of(channel)
    taps = jax.vmap(drawn)(jnp.asarray(white)) / antennas**0.5
    taps = taps.reshape(streams, -1, *taps.shape[2:])
    for axis, correlation in enumerate((channel.transmit_correlation, channel.receive_correlation)):
        if correlation is not None:
            mixing = floating(mixing_matrix(correlation, taps.shape[axis]))
            taps = jnp.moveaxis(jnp.tensordot(mixing, taps, (1, axis)), 0, axis)
    return jnp.moveaxis(taps, 0, -1).reshape(*taps.shape[1:3], -1)


def _faded_rows(periods: int) -> int:
    """The number of rows of changing taps that are drawn for a frame of so many periods.

    It does not depend on the receiver, so that all receivers see the same fading.
    """
    return periods + limits.TIME_DOMAIN_TAPS


def paths_of(channel: Channel, stream: int = 0) -> Inexact[np.ndarray, "paths taps"]:
    """A stream's fixed taps at each antenna, or else those of each fading path at unit gain."""
    if isinstance(channel.taps, Rayleigh):
        return np.diag(channel.taps.profile())
    if isinstance(channel.taps, Doppler):
        return channel.taps.paths(channel.sps)
    if isinstance(channel.taps, UsersFading):
        return channel.taps.paths[stream % len(channel.taps.paths)]
    taps = np.asarray(given_taps(channel))
    return taps.reshape(len(taps), -1, channel.streams or 1)[..., stream].T


def white_paths(channel: Channel, stream: int = 0) -> Inexact[np.ndarray, "paths taps"]:
    """The taps of `paths_of`, after the filter that whitens the noise."""
    paths, filters = paths_of(channel, stream), whitening_of(channel)
    if filters is None:
        return paths
    return np.array([np.convolve(path, filters[-1, :, 0]) for path in paths])


def matched_energies(channel: Channel) -> Float[np.ndarray, " streams"]:
    """Each stream's mean of hᴴR⁻¹h, where R is the noise's correlation.

    In white noise it is the stream's energy.
    """
    streams = range(channel.streams or 1)
    if isinstance(channel.taps, Rayleigh):  # whose taps add up to one, wherever they stand
        channel = Channel(Rayleigh(1), noise_correlation=channel.noise_correlation)
    return np.array([np.sum(abs(white_paths(channel, stream)) ** 2) for stream in streams], float)
