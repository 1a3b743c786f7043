"""Random frames, each a function of the seed and its own number alone."""

import dataclasses
import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike

from jaxeq.checks import scalar, whole
from jaxeq.equalizers.observation import Samples
from jaxeq.link.channel import (
    Channel,
    frame_taps,
    matched_energy,
    response_of,
    single_channel,
    white_fading,
)
from jaxeq.link.fading import Fading
from jaxeq.link.link import bits_and_noise
from jaxeq.link.propagation import propagate, unit_noise
from jaxeq.link.response import Response
from jaxeq.numerics.arrays import AnyArray, floating, resized
from jaxeq.numerics.tracing import key_of
from jaxeq.receiver.iteration import Loop
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.samples import check_range
from jaxeq.smoothers.messages import power


class Stream(enum.IntEnum):
    """Frames of different streams are independent, so nothing is tested on its training data."""

    SWEEP = 0
    TRAINING = 1
    VALIDATION = 2
    ANALYSIS = 3


class Chance(NamedTuple):
    """All that is random in some frames: bits, and independent Gaussians of unit variance."""

    bits: Int[AnyArray, "frames k"]
    noise: Inexact[AnyArray, "frames samples antennas"]
    fading: Complex[AnyArray, "frames antennas ..."] | None
    tap_error: Inexact[AnyArray, "frames antennas 1 taps"] | None
    scrambling: Int[AnyArray, "frames n"] | None = None
    """Added to the coded bits, and known to the receiver. Only `rare/` has a use for it."""


class Source(eqx.Module):
    """A channel and a seed. With `flat`, it is one tap that gives a matched filter as much."""

    model: Channel
    csi_error: float = eqx.field(static=True)
    seed: Int[np.ndarray, " 2"]

    def __init__(
        self,
        channel: ArrayLike | Channel | Fading,
        seed: int,
        stream: Stream = Stream.SWEEP,
        csi_error: float = 0.0,
        flat: bool = False,
    ) -> None:
        model = single_channel(channel)
        if isinstance(model.taps, np.ndarray):
            check_range("taps", model.taps.ravel(), sets_scale=True)
        if flat:
            model = Channel(
                np.array([matched_energy(model) ** 0.5], complex if model.is_complex else float)
            )
        self.model = model
        self.csi_error = 0.0 if flat else scalar("csi_error", csi_error, 0, 100)
        self.seed = np.array([whole("seed", seed, 0, 2**32 - 1), stream], np.uint32)

    @property
    def channel(self) -> Response:
        """With its taps if they are fixed."""
        return response_of(self.model)

    def loop_of(self, receiver: Receiver) -> Loop:
        """An estimator is told the channel's kind and the noise's colour, but no more."""
        channel = self.channel
        if receiver.csi in (None, "known"):
            return receiver.loop_on(channel.kind if self.csi_error else channel)
        assumed = dataclasses.replace(channel.kind, length=receiver.csi_taps or channel.length)
        return receiver.loop_on(assumed, estimate=True)

    def draw(
        self, loop: Loop, ebn0_db: float | AnyArray, numbers: Int[AnyArray, " frames"]
    ) -> tuple[Int[Array, "k frames"], Samples]:
        """The information bits of these frames, and what the receiver gets."""
        chance = self.chance(loop, numbers)
        return jnp.asarray(chance.bits).T, self.samples(loop, ebn0_db, chance)

    def chance(self, loop: Loop, numbers: Int[AnyArray, " frames"]) -> Chance:
        link, root = loop.link, key_of(*self.seed)

        def frame(number: Array) -> Chance:
            sending, fading, estimating = jax.random.split(jax.random.fold_in(root, number), 3)
            white = white_fading(self.model, fading, link.symbols)
            taps, error = self._taps(loop, white), None
            if self.csi_error and not loop.estimator:
                shape = len(taps), 1, taps.shape[-1]
                error = unit_noise(estimating, shape, jnp.iscomplexobj(taps))
            return Chance(*bits_and_noise(link, sending, self._response(taps)), white, error)

        return jax.vmap(frame)(jnp.asarray(numbers))

    def samples(self, loop: Loop, ebn0_db: float | AnyArray, chance: Chance) -> Samples:
        link, kind, count = loop.link, self.channel, len(chance.bits)

        def frame(chance: Chance, ebn0_db: Array) -> tuple[Array, Array, AnyArray]:
            taps, noise_var = self._taps(loop, chance.fading), link.noise_var(ebn0_db, self.model)
            coded = link.code.encode(chance.bits)
            coded = coded if chance.scrambling is None else coded ^ chance.scrambling
            symbols, deviation = link.modulate(coded), jnp.sqrt(noise_var)[None]
            received = propagate(symbols, self._response(taps), floating(chance.noise), deviation)
            if (error := chance.tap_error) is not None:
                taps += jnp.sqrt(self.csi_error * self.energy() / error.size) * error
            return received, taps, noise_var

        levels = jnp.broadcast_to(floating(ebn0_db), (count,))
        received, taps, noise_var = jax.vmap(frame, 0, -1)(chance, levels)
        filters = None if kind.filters is None else jnp.tile(floating(kind.filters), count)
        return Samples(received, Response.of(taps, kind.sps, filters), noise_var)

    def _taps(self, loop: Loop, white: AnyArray | None) -> Inexact[Array, "antennas #rows taps"]:
        # A receiver that assumes more taps listens for longer.
        length = max(self.channel.length, loop.channel.length)
        rows = loop.link.symbols + -(-length // self.channel.sps) - 1
        return resized(frame_taps(self.model, white, loop.link.symbols)[:, :rows].T, length).T

    def _response(self, taps: Inexact[Array, "antennas #rows taps"]) -> Response:
        return Response.of(taps[..., None], self.channel.sps, self.channel.filters)

    def energy(self) -> Float[Array, ""]:
        """The channel's, on average."""
        is_fading = isinstance(self.model.taps, Fading)
        return jnp.ones(()) if is_fading else power(self.channel.taps).sum()
