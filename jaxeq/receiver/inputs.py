"""Users' samples, checked and flattened to one column a frame."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_int, is_traced, warn
from jaxeq.link.channels.channel import Channel, as_channel, given_taps, whitening_of
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.channels.taps import checked_taps
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import AnyArray
from jaxeq.receiver.s1_initialization.observation import Samples


def checked_samples(
    received: object, taps: ArrayLike | Channel, noise_var: object
) -> tuple[Samples, tuple[int, ...]]:
    """Check samples on a known channel. Returns them with one axis of frames, and the batch shape.

    Values that are not traced stay in NumPy, where the taps can still settle the lag set.
    """
    channel = as_channel(taps)
    paths, has_antennas = given_taps(channel), channel.has_antennas
    values, batch = _checked_received(received, channel)
    antennas, count, _ = values.shape
    changes = paths.ndim == len(batch) + has_antennas + channel.has_streams + 2  # an axis of rows
    if changes and len(paths) not in (1, count):
        fix = "(samples, L, *batch), or jaxeq.Channel(taps) for antennas"
        if paths.ndim == 3:
            fix += f", with streams={paths.shape[2]} if they are (L, antennas, streams)"
        if has_antennas:
            fix = "(samples, L, antennas, *batch), or streams if that is their third axis"
        if channel.has_streams:
            fix = "(samples, L, antennas, streams, *batch)"
        raise InputError(
            f"taps of shape {paths.shape} vary with time, but have no row for each of the "
            f"{count} samples: give {fix}"
        )
    paths = checked_taps(paths, channel.sps, has_antennas, changes, channel.streams)
    _check_antennas(len(paths), (count, antennas, *batch))
    flat = as_lanes("taps", paths.reshape(-1, *paths.shape[3:]), batch)
    check_range("taps", flat, sets_scale=True)
    paths = flat.reshape(*paths.shape[:3], -1)
    noise = _checked_noise(noise_var, antennas if has_antennas else None, batch)
    least = noise.min(0)
    if len(noise) > 1:  # noisier antennas are turned down, until all have the same
        gain = (least / noise)[:, None] ** 0.5
        values, paths = values * gain, paths * gain[:, None]
    response = ChannelResponse.of(
        paths, channel.sps, _filters(channel, batch), channel.streams or 1
    )
    return Samples(values, response, least), batch


def unknown_samples(
    received: object, channel: Channel, link: Link, length: int | None
) -> tuple[Samples, tuple[int, ...]]:
    """Check samples on a channel that is to be learned. Returns them, and the batch shape.

    `length` is the number of taps to learn; by default as many as the samples' tail shows.
    """
    values, batch = _checked_received(received, channel)
    antennas, count, frames = values.shape
    check_range("received", values.reshape(-1, frames), sets_scale=True)
    if length is None and count == link.periods * channel.sps:
        raise InputError("the samples have no tail to tell the channel's length: give csi_taps")
    tail = count - (link.periods - 1) * channel.sps
    length = length or min(max(tail, 1), limits.TAPS * channel.sps)
    is_complex = bool(link.is_complex or jnp.iscomplexobj(values) or channel.is_complex)
    filters = _filters(channel, batch)
    order = 0 if filters is None else len(filters) - 1
    kind = ChannelResponse(
        length,
        is_complex,
        False,
        antennas,
        channel.sps,
        order,
        None,
        filters,
        channel.streams or link.streams,
    )
    return Samples(values, kind, np.ones(frames)), batch


def _checked_received(
    received: object, channel: Channel
) -> tuple[Inexact[AnyArray, "antennas samples frames"], tuple[int, ...]]:
    values = checked_array("received", received)
    if values.ndim == 0 or values.size == 0:
        raise InputError(f"received has shape {values.shape}: give samples along its first axis")
    if not is_traced(values) and not np.isfinite(values).all():
        raise InputError("received holds NaN or infinity: give finite samples")
    if channel.has_antennas:
        _check_antennas(channel.antennas, values.shape)
    values = values.swapaxes(0, 1) if channel.has_antennas else values[None]
    flat = values.reshape(*values.shape[:2], -1) * 1.0  # JAX would cut a 64-bit integer to 32
    check_range("received", flat)
    return flat, values.shape[2:]


def _check_antennas(antennas: int | None, shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or antennas not in (None, shape[1]):
        raise InputError(
            f"received has shape {shape}, but with {antennas or 'several'} antennas it must be "
            f"(samples, {antennas or 'antennas'}, *batch), and the taps (L, antennas), with any "
            "streams after those"
        )


def _checked_noise(
    noise_var: object, antennas: int | None, batch: tuple[int, ...]
) -> Float[AnyArray, "#antennas frames"]:
    noise = checked_array("noise_var", noise_var)
    if noise.dtype.kind in "bc" or not (
        is_traced(noise) or np.all((noise > 0) & np.isfinite(noise))
    ):
        fix = "for no noise, give a small value"
        if antennas and noise.shape[:2] == (antennas, antennas):
            fix = "a covariance between antennas can be learned, but not given"
        raise InputError(f"noise_var must be positive and finite; {fix}")
    if antennas is None or noise.ndim == 0:
        noise = noise[None]
    elif len(noise) not in (1, antennas):
        raise InputError(
            f"noise_var has shape {noise.shape}, but its first axis is that of the {antennas} "
            "antennas: give a number, (antennas, *batch), or (1, *batch) for one value a frame"
        )
    noise = as_lanes("noise_var", noise * 1.0, batch)
    check_range("noise_var", noise)
    return noise


def _filters(
    channel: Channel, batch: tuple[int, ...]
) -> Inexact[AnyArray, "lags lags frames"] | None:
    if (table := whitening_of(channel)) is None:
        return None
    flat = as_lanes("noise_correlation", table.reshape(-1, *table.shape[2:]), batch or (1,))
    return flat.reshape(*table.shape[:2], -1)


def count_symbols(samples: Samples, tail: bool, *, warn_of_axes: bool = True) -> int:
    """The number of symbols in a frame, worked out from its samples where no link tells it."""
    (_, length, frames), channel = samples.received.shape, samples.channel
    beyond, sps = tail * (channel.length - channel.sps), channel.sps
    periods, rest = divmod(length - beyond, sps)
    if periods < 1 or rest:
        expected = f"N + {channel.length - 1}" if sps == 1 else f"{sps}(N − 1) + {channel.length}"
        fix = f"or {sps}N with tail=False" if rest else "time comes first, and frames follow"
        raise InputError(
            f"received has {length} samples along its first axis, but N symbols through "
            f"{channel.length} taps give {expected}: {fix}"
        )
    if warn_of_axes and frames > length:
        warn(
            f"received is read as {frames} frames of {length} samples, since time comes first. "
            "If its rows are the frames, transpose it"
        )
    return checked_int("the number of symbols", periods * channel.streams, 1, limits.FRAME_BITS)


def oversampling_hint(samples: Samples, symbols: int) -> str:
    """Advice to end an error with, if another number of samples per symbol would fit the frame."""
    count, channel = samples.received.shape[1], samples.channel
    periods = symbols // channel.streams
    for sps in range(1, limits.SPS + 1):
        if sps != channel.sps and count in ((periods - 1) * sps + channel.length, periods * sps):
            return f": for {sps} samples a symbol, give jaxeq.Channel(taps, sps={sps})"
    return ""


def check_range(name: str, array: AnyArray, *, sets_scale: bool = False) -> None:
    """Refuse values that are too far from 1.

    Finite values can still overflow or vanish once they are squared in the working precision.

    Only what `sets_scale` must not be tiny: the taps, or the samples that they are learned from.
    """
    if not is_traced(array):
        largest = np.float64(np.finfo(jnp.result_type(float)).max) ** 0.3
        peak = np.abs(array) ** 0.5 if name == "noise_var" else np.abs(array).max(0)
        if (peak > largest).any() or (sets_scale and ((peak > 0) & (peak < 1 / largest)).any()):
            raise InputError(
                f"{name} is too far from unit scale for this precision, which takes amplitudes "
                f"from {1 / largest:.0e} to {largest:.0e}: multiply received and taps by one "
                "factor, and noise_var by its square"
            )


def as_lanes(what: str, array: AnyArray, batch: tuple[int, ...]) -> AnyArray:
    """Broadcast the axes after the first to `batch`, and flatten them."""
    xp = array.__array_namespace__()
    try:
        spread = xp.broadcast_to(xp.moveaxis(array, 0, -1), (*batch, len(array)))
    except (ValueError, TypeError):
        raise InputError(
            f"{what} has batch shape {array.shape[1:]}, but received has {batch}: "
            "time comes first, and frames follow"
        ) from None
    return spread.reshape(math.prod(batch), len(array)).T
