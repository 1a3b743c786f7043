"""Fixed taps: the named channels, and the checks on a user's own."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Inexact

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, is_traced, one_of

if TYPE_CHECKING:
    from jaxeq.numerics.arrays import AnyArray

PRESETS = {
    "proakis_a": (0.04, -0.05, 0.07, -0.21, -0.5, 0.72, 0.36, 0.0, 0.21, 0.03, 0.07),
    "proakis_b": (0.407, 0.815, 0.407),
    "proakis_c": (0.227, 0.460, 0.688, 0.460, 0.227),
    # As Zhang et al. print it: 0.668 is evidently a misprint of Proakis C's 0.688.
    "zhang2016": (0.227, 0.460, 0.668, 0.460, 0.227),
    "dicode": (1.0, -1.0),
    "duobinary": (1.0, 1.0),
    "pr4": (1.0, 0.0, -1.0),
    "epr4": (1.0, 1.0, -1.0, -1.0),
    "e2pr4": (1.0, 2.0, 0.0, -2.0, -1.0),
}


def channel_taps(name: str) -> Float[np.ndarray, " taps"]:
    """Look up a channel from the literature by its name.

    Args:
        name: "proakis_a", "proakis_b", "proakis_c", "zhang2016", "dicode", "duobinary", "pr4",
            "epr4" or "e2pr4".

    Returns:
        Its taps, `h[0]` first, scaled to unit energy.
    """
    return unit_energy(np.array(PRESETS[one_of("channel", name, PRESETS)]))


def unit_energy(taps: Inexact[np.ndarray, "*taps"]) -> Inexact[np.ndarray, "*taps"]:
    taps = taps / np.abs(taps).max()  # so that squaring cannot overflow
    return taps / np.linalg.norm(taps)


def checked_taps(
    taps: object,
    sps: int = 1,
    has_antennas: bool = False,
    changes: bool = False,
    streams: int | None = None,
) -> "AnyArray":
    """Check a user's taps, and give them the axes of a `ChannelResponse`.

    They come as ([samples], L, [antennas], [streams], *batch), and the batch stays last.
    """
    array, most = checked_array("taps", taps), limits.TAPS * sps
    if array.ndim < 1 + changes + has_antennas or not 1 <= array.shape[int(changes)] <= most:
        raise InputError(
            f"a channel has 1 to {most} taps along its first axis, not shape {array.shape}"
        )
    xp, given = array.__array_namespace__(), array.shape
    if streams and given[2 + changes :][:1] != (streams,):
        raise InputError(
            f"taps of shape {given} are not those of {streams} stream{'s' * (streams > 1)}: give "
            f"(L, antennas, {streams}), with the taps first; a flat channel H is H[None]"
        )
    array = array if changes else array[None]
    array = xp.moveaxis(array, 2, 0) if has_antennas else array[None]
    antennas, rows, length = array.shape[:3]
    if not 1 <= antennas <= limits.ANTENNAS:
        raise InputError(
            f"taps of shape {given} have {antennas} antennas, but a channel has 1 to "
            f"{limits.ANTENNAS}: give (L, antennas), with the taps first"
        )
    if not is_traced(array):
        if not np.isfinite(array).all():
            raise InputError("the taps hold NaN or infinity: give finite numbers")
        if not (is_heard := array.any((0, 1, 2))).all():
            whose = f" of stream {np.argwhere(~is_heard)[0, 0]} (from 0)" if streams else ""
            raise InputError(f"the taps{whose} are all zero: at least one must carry the signal")
    if rows > 1:
        check_changing(-(-length // sps) * (streams or 1), "use fewer, or constant taps")
    if rows > 1 and sps > 1:  # a tap acts in only one of a period's samples
        delays = np.arange(length)
        acting = np.arange(0, rows, sps)[:, None] + delays % sps
        array = array[:, np.minimum(acting, rows - 1), delays]
    if streams:
        array = array.reshape(*array.shape[:2], length * streams, *array.shape[4:])
    return array * 1.0


def check_changing(length: int, fix: str) -> None:
    """Refuse too many taps that change within a frame."""
    if length > limits.TIME_DOMAIN_TAPS:
        raise InputError(
            f"{length} taps that change within a frame are over the limit of "
            f"{limits.TIME_DOMAIN_TAPS}. They have no one spectrum, and so need the time smoother, "
            f"whose work grows as the square of the taps: {fix}"
        )


def stream_taps(
    taps: Inexact[np.ndarray, "..."], antennas: int, streams: int
) -> Inexact[np.ndarray, "taps antennas streams"]:
    """The taps of several streams, from a file or a text that may have left out an axis of one."""
    if taps.ndim == 2 and antennas == 1 and taps.shape[1] == streams:
        taps = taps.reshape(-1, 1, streams)
    elif taps.shape == (antennas, streams):
        taps = taps[None]
    if taps.shape[1:] != (antennas, streams):
        fix = f"give (L, {antennas}, {streams}), or ({antennas}, {streams}) for a flat channel"
        if taps.ndim == 3 and taps.shape[:2] == (antennas, streams):
            fix = "put the taps first, with permute(H, [3 1 2]) or np.moveaxis(H, 2, 0)"
        elif taps.ndim == 3 and taps.shape[2] == streams:
            fix = f"if it is (L, antennas, streams), give antennas as {taps.shape[1]}"
        elif taps.ndim == 1:
            fix += ", or a fading model such as rayleigh:4"
        raise InputError(
            f"taps of shape {taps.shape} are not those of {antennas} antenna{'s' * (antennas > 1)} "
            f"and {streams} streams: {fix}"
        )
    return taps


def single_taps(
    taps: object, sps: int = 1, has_antennas: bool = False, streams: int | None = None
) -> Inexact[np.ndarray, "taps *antennas"]:
    """The checked taps of one constant channel, which are real unless one has an imaginary part."""
    checked_taps(taps, sps, has_antennas, streams=streams)
    array = np.asarray(taps, complex)
    if array.ndim != 1 + has_antennas + bool(streams):
        form = (
            f"(L, antennas{', streams' * bool(streams)})" if has_antennas else "one list of numbers"
        )
        hint = ": for antennas, give jaxeq.Channel(taps)" * (array.ndim == 2)
        if array.ndim == 3:
            hint = f": for several streams, give jaxeq.Channel(taps, streams={array.shape[2]})"
        raise InputError(f"a channel's taps are {form}, not shape {array.shape}{hint}")
    return array if array.imag.any() else array.real
