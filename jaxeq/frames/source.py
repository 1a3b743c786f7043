"""Random frames, each a function of the seed and its own number alone."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.arrays import AnyArray, add, floating, resized
from jaxeq.checks import scalar, whole
from jaxeq.equalizers.messages import power
from jaxeq.equalizers.observation import Samples
from jaxeq.link.channel import unit_noise
from jaxeq.link.fading import Doppler, Fading, Rayleigh
from jaxeq.link.taps import tidy_taps
from jaxeq.receiver.iteration import Loop
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.samples import check_range
from jaxeq.runtime.xla import key_of


class Stream(enum.IntEnum):
    """Frames of different streams are independent, so nothing is tested on its training data."""

    SWEEP = 0
    TRAINING = 1
    VALIDATION = 2
    ANALYSIS = 3


class Source(eqx.Module):
    """A channel and a seed. With `flat`, the channel is one tap of the same mean energy."""

    channel: np.ndarray | Fading
    csi_error: float = eqx.field(static=True)
    seed: Int[np.ndarray, " 2"]

    def __init__(
        self,
        channel: ArrayLike | Fading,
        seed: int,
        stream: Stream = Stream.SWEEP,
        csi_error: float = 0.0,
        flat: bool = False,
    ) -> None:
        if isinstance(channel, Fading):
            self.channel = np.ones(1, complex) if flat else channel
        else:
            taps = tidy_taps(channel)
            check_range("taps", taps, sets_scale=True)
            self.channel = np.array([np.linalg.norm(taps)], taps.dtype) if flat else taps
        self.csi_error = 0.0 if flat else scalar("csi_error", csi_error, 0, 100)
        self.seed = np.array([whole("seed", seed, 0, 2**32 - 1), stream], np.uint32)

    def template(self) -> Inexact[AnyArray, "rows taps 1"]:
        """Taps with the right values if they are fixed, and with two rows if they change."""
        if not isinstance(self.channel, Fading):
            return self.channel[None, :, None]
        return np.ones((1 + isinstance(self.channel, Doppler), self.channel.length, 1), complex)

    def plan(self, receiver: Receiver) -> Loop:
        """An estimator is told whether the taps are real and whether they change, but no more."""
        taps, estimate = self.template(), receiver.csi not in (None, "known")
        if estimate:
            taps = np.ones((len(taps), receiver.csi_taps or taps.shape[1], 1), taps.dtype)
        known = not isinstance(self.channel, Fading) and not self.csi_error
        return receiver.planned(taps, known=known, estimate=estimate)

    def draw(
        self, loop: Loop, ebn0_db: float | AnyArray, numbers: Int[AnyArray, " frames"]
    ) -> tuple[Int[Array, "k frames"], Samples]:
        """The information bits of these frames, and what the receiver gets."""
        link, root = loop.link, key_of(*self.seed)
        # A receiver that assumes more taps listens for longer.
        length = max(self.template().shape[1], loop.estimator.length if loop.estimator else 0)

        def frame(number: Array, ebn0_db: Array) -> tuple[Array, Samples]:
            sending, fading, estimating = jax.random.split(jax.random.fold_in(root, number), 3)
            taps = resized(self._taps(fading, link.symbols, length).T, length).T
            noise_var = link.noise_var(ebn0_db, taps)
            bits, received = link.send(sending, taps if len(taps) > 1 else taps[0], noise_var)
            if self.csi_error and not loop.estimator:
                error = unit_noise(estimating, (length,), jnp.iscomplexobj(taps))
                taps += jnp.sqrt(self.csi_error * self.energy() / length) * error
            return bits, Samples(received, taps, noise_var)

        levels = jnp.broadcast_to(floating(ebn0_db), numbers.shape)
        return jax.vmap(frame, out_axes=-1)(jnp.asarray(numbers), levels)

    def energy(self) -> Float[Array, ""]:
        """The channel's, on average."""
        is_fading = isinstance(self.channel, Fading)
        return jnp.ones(()) if is_fading else add(power(floating(self.template().ravel())))

    def _taps(self, key: PRNGKeyArray, symbols: int, length: int) -> Inexact[Array, "rows taps"]:
        if isinstance(self.channel, Doppler):
            # Always as many, so that the fading does not depend on how long a receiver listens.
            return self.channel.draw(key, symbols + limits.TAPS)[: symbols + length - 1]
        if isinstance(self.channel, Rayleigh):
            return self.channel.draw(key)[None]
        return floating(self.channel)[None]
