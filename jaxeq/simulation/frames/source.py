"""Random frames, each a function of the seed and its own number alone."""

import dataclasses
import enum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, Num
from numpy.typing import ArrayLike

from jaxeq.checks import checked_float, checked_int, warn
from jaxeq.link.channels.channel import (
    Channel,
    fading_gaussians,
    frame_taps,
    matched_energies,
    response_of,
    single_channel,
)
from jaxeq.link.channels.fading import Fading
from jaxeq.link.channels.propagation import propagate, unit_noise
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.channels.user_fading import UsersFading
from jaxeq.link.link import Link, bits_and_noise
from jaxeq.numerics.arrays import AnyArray, floating, resized
from jaxeq.numerics.tracing import random_key
from jaxeq.receiver.estimation.estimator import ChannelEstimator
from jaxeq.receiver.inputs import check_range
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.receiver.messages import power
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.s1_initialization.observation import Samples
from jaxeq.simulation.frames.subclasses import check_simulable


class RandomStream(enum.IntEnum):
    """Independent streams of frames, so that nothing is tested on the frames it was trained on."""

    SWEEP = 0
    TRAINING = 1
    VALIDATION = 2
    ANALYSIS = 3


class RandomDraws(NamedTuple):
    """All that is random in some frames: bits, and independent Gaussians of unit variance."""

    bits: Int[AnyArray, "frames k"]
    noise: Inexact[AnyArray, "frames samples antennas"]
    fading: Num[AnyArray, "frames draws ..."] | None
    """The Gaussians behind the fading; or random keys, for a user's model that does not show
    them."""
    tap_error: Inexact[AnyArray, "frames antennas 1 taps"] | None
    scrambling: Int[AnyArray, "frames n"] | None = None
    """Bits that are added to the coded ones, and known to the receiver. Only `rare/` uses them."""


class FrameFormat(eqx.Module):
    """All that the frames depend on of a receiver. Receivers that agree in it share a program."""

    link: Link
    assumed_taps: int = eqx.field(static=True)
    estimator: ChannelEstimator | None

    @classmethod
    def of(cls, loop: TurboLoop) -> "FrameFormat":
        return cls(loop.link, loop.channel.length, loop.estimator)


class FrameSource(eqx.Module):
    """The random frames of a channel and a seed.

    With `flat`, the channel is replaced by one tap that gives a matched filter the same SNR. Each
    stream then has an antenna to itself.
    """

    model: Channel
    csi_error: float = eqx.field(static=True)
    seed: Int[np.ndarray, " 2"]

    def __init__(
        self,
        channel: ArrayLike | Channel | Fading,
        seed: int,
        stream: RandomStream = RandomStream.SWEEP,
        csi_error: float = 0.0,
        flat: bool = False,
    ) -> None:
        model = single_channel(channel)
        if isinstance(model.taps, np.ndarray):
            check_range("taps", model.taps.ravel(), sets_scale=True)
        if flat:
            gains = (matched_energies(model) ** 0.5).astype(complex if model.is_complex else float)
            model = (
                Channel(np.diag(gains)[None], streams=len(gains))
                if gains[1:].size
                else Channel(gains)
            )
        self.model = model
        self.csi_error = 0.0 if flat else checked_float("csi_error", csi_error, 0, 100)
        self.seed = np.array([checked_int("seed", seed, 0, 2**32 - 1), stream], np.uint32)

    @property
    def channel(self) -> ChannelResponse:
        """The channel's response, with values for its taps if they are fixed."""
        return response_of(self.model)

    def loop_of(self, receiver: Receiver) -> TurboLoop:
        """A receiver's loop on this channel.

        An estimator is told only its kind and noise colour.
        """
        check_simulable(receiver)
        channel = self.channel
        if receiver.csi in (None, "known"):
            return receiver.loop_on(channel.without_values if self.csi_error else channel)
        if channel.changes and not receiver.fading:
            warn(
                f"the Receiver {receiver.name} estimates constant taps, but these change within a "
                "frame: to follow them, make it with fading=True"
            )
        assumed = dataclasses.replace(
            channel.without_values, length=receiver.csi_taps or channel.length
        )
        return receiver.loop_on(assumed, estimate=True)

    def draw(
        self, loop: TurboLoop, ebn0_db: float | AnyArray, numbers: Int[AnyArray, " frames"]
    ) -> tuple[Int[Array, "k frames"], Samples]:
        """The information bits of these frames, and what the receiver gets."""
        form = FrameFormat.of(loop)
        draws = self.draws(form, numbers)
        return jnp.asarray(draws.bits).T, self.samples(form, ebn0_db, draws)

    def draws(self, form: FrameFormat, numbers: Int[AnyArray, " frames"]) -> RandomDraws:
        link, root = form.link, random_key(*self.seed)

        def frame(number: Array) -> RandomDraws:
            sending, fading, estimating = jax.random.split(jax.random.fold_in(root, number), 3)
            white = fading_gaussians(self.model, fading, link.periods)
            taps, error = self._taps(form, white), None
            if self.csi_error and not form.estimator:
                shape = len(taps), 1, taps.shape[-1]
                error = unit_noise(estimating, shape, jnp.iscomplexobj(taps))
            return RandomDraws(*bits_and_noise(link, sending, self._response(taps)), white, error)

        return jax.vmap(frame)(jnp.asarray(numbers))

    def samples(self, form: FrameFormat, ebn0_db: float | AnyArray, draws: RandomDraws) -> Samples:
        link, kind, count = form.link, self.channel, len(draws.bits)

        def frame(draws: RandomDraws, ebn0_db: Array) -> tuple[Array, Array, AnyArray]:
            taps, noise_var = self._taps(form, draws.fading), link.noise_var(ebn0_db, self.model)
            if draws.scrambling is None:
                symbols = link.transmit(draws.bits)
            else:
                symbols = link.modulate(link.code.encode(draws.bits) ^ draws.scrambling)
            deviation = jnp.sqrt(noise_var)[None]
            received = propagate(symbols, self._response(taps), floating(draws.noise), deviation)
            if (error := draws.tap_error) is not None:
                taps += jnp.sqrt(self.csi_error * self.energy() / error.size) * error
            return received, taps, noise_var

        levels = jnp.broadcast_to(floating(ebn0_db), (count,))
        received, taps, noise_var = jax.vmap(frame, 0, -1)(draws, levels)
        filters = None if kind.filters is None else jnp.tile(floating(kind.filters), count)
        return Samples(
            received, ChannelResponse.of(taps, kind.sps, filters, kind.streams), noise_var
        )

    def _taps(
        self, form: FrameFormat, white: AnyArray | None
    ) -> Inexact[Array, "antennas #rows taps"]:
        # A receiver that assumes more taps listens for longer.
        length = max(self.channel.length, form.assumed_taps)
        rows = form.link.periods + -(-length // self.channel.sps) - 1
        taps = frame_taps(self.model, white, form.link.periods)[:, :rows]
        return resized(taps.T, length * self.channel.streams).T

    def _response(self, taps: Inexact[Array, "antennas #rows taps"]) -> ChannelResponse:
        kind = self.channel
        return ChannelResponse.of(taps[..., None], kind.sps, kind.filters, kind.streams)

    def energy(self) -> Float[Array, ""]:
        """The channel's mean energy, of all its streams together."""
        if isinstance(model := self.model.taps, Fading):
            each = model.energy if isinstance(model, UsersFading) else 1.0
            return floating(each * self.channel.streams)
        return power(self.channel.taps).sum()
