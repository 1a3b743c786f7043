"""A set of measured channels, as a distribution."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, checked_array
from jaxeq.link.channels.fading import Fading
from jaxeq.link.channels.taps import unit_energy
from jaxeq.numerics.arrays import floating


class MeasuredChannels(Fading):
    """Block fading in which each frame gets one of these responses, each as likely as any other.

    Args:
        responses: a row of L taps for each response; or `(responses, L, antennas)`; or
            `(responses, L, antennas, streams)`.
        unit: scale each response to unit norm. Otherwise they keep their ratios, and a sweep scales
            their mean energy to 1, unless `normalize` is off. Either is a mean over any streams.

    Attributes:
        responses: the responses, after any scaling to unit norm.
    """

    gaussians = 1

    def __init__(self, responses: ArrayLike, *, unit: bool = False) -> None:
        given = np.asarray(checked_array("responses", responses))
        if given.ndim not in (2, 3, 4) or not 1 <= given.size <= limits.MEASURED_TAPS:
            raise InputError(
                "give a row of taps for each response, or an array (responses, L, antennas[, "
                f"streams]), with at most {limits.MEASURED_TAPS} taps in all; not shape "
                f"{given.shape}"
            )
        given = given.astype(complex) if given.imag.any() else given.real.astype(float)
        flat = given.reshape(len(given), -1)
        if (is_bad := ~(np.isfinite(flat).all(1) & flat.any(1))).any():
            raise InputError(
                f"response {is_bad.argmax() + 1} of {len(given)} is all zeros, or holds NaN or "
                "infinity: leave it out"
            )
        streams = given.shape[3] if given.ndim == 4 else 1
        self.responses = np.array([*map(unit_energy, given)]) * streams**0.5 if unit else given

    def from_gaussians(self, values: Complex[Array, " 1"]) -> Inexact[Array, "taps *antennas"]:
        count, uniform = len(self.responses), jnp.angle(values[0]) / (2 * np.pi) + 0.5
        return jnp.asarray(floating(self.responses))[(uniform * count).astype(int) % count]

    def __repr__(self) -> str:
        return f"one of {len(self.responses)} measured responses"
