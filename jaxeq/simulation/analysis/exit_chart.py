"""EXIT analysis: how much information the equalizer and the decoder pass each other."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import checked_float, checked_int
from jaxeq.link.channels.channel import Channel
from jaxeq.link.channels.fading import Fading
from jaxeq.link.channels.propagation import unit_noise
from jaxeq.numerics.arrays import AnyArray
from jaxeq.numerics.tracing import compiled, random_key
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.s3_equalizers.part import as_part
from jaxeq.receiver.soft_equalizer import on_fixed_priors
from jaxeq.simulation.analysis.measurement import information, measured, spread_of, unscaled
from jaxeq.simulation.analysis.threshold import CONVERGED
from jaxeq.simulation.frames.source import FrameSource, RandomStream


class ExitChart(NamedTuple):
    """What `exit_chart` returns. Its arrays hold mutual information, in bits per coded bit.

    Attributes:
        prior: the information in the Gaussian LLRs that are fed in, from 0 to 1.
        equalizer: the information in the equalizer's extrinsic output, for each value of `prior`.
            None for an equalizer whose output also depends on earlier iterations, as with EP
            unless its rounds start afresh.
        decoder: the information in the decoder's extrinsic output, for each value of `prior`.
        trajectory: the information out of the equalizer and out of the decoder, in each iteration
            of the real receiver.
        tunnel_open: whether the two curves lead the decoder's output past 0.9 bits. None if the
            equalizer has no curve.
    """

    prior: Float[np.ndarray, " points"]
    equalizer: Float[np.ndarray, " points"] | None
    decoder: Float[np.ndarray, " points"]
    trajectory: Float[np.ndarray, "iterations 2"]

    @property
    def tunnel_open(self) -> bool | None:
        """Whether the curves promise that the decoder's output will pass 0.9 bits."""
        if self.equalizer is None:
            return None
        returned = np.interp(self.equalizer, self.prior, self.decoder)
        return bool((returned > self.prior)[self.prior <= CONVERGED + 1e-9].all())


def exit_chart(
    receiver: Receiver,
    channel: ArrayLike | Channel | Fading,
    ebn0_db: float,
    *,
    frames: int = 64,
    points: int = 21,
    csi_error: float = 0.0,
    seed: int = 0,
) -> ExitChart:
    """Measure the EXIT (extrinsic information transfer) chart of a receiver.

    The two curves are measured without damping or LLR scales, and the trajectory with them. Only
    the inner rounds of "ksep" keep their last damping. An LDPC or turbo decoder starts afresh in
    each iteration.

    Args:
        receiver: the receiver to analyse, with its link.
        channel: taps, which are used unscaled; a fading model; or a `Channel`.
        ebn0_db: Eb/N0 in dB, for a channel of unit energy.
        frames: the number of random frames to average over.
        points: the number of points on each curve.
        csi_error: the energy of a random error in the receiver's taps, relative to the channel's.
        seed: selects the frames.

    Returns:
        The curves of equalizer and decoder, and the receiver's trajectory.
    """
    ebn0_db = checked_float("ebn0_db", ebn0_db, -limits.EBN0_DB, limits.EBN0_DB)
    frames = checked_int("frames", frames, 1, 10**6)
    prior = np.linspace(0, 1, checked_int("points", points, 2, 1000))
    source = FrameSource(
        channel,
        seed,
        RandomStream.ANALYSIS,
        csi_error,
        as_part(receiver.equalizer).needs_flat_channel,
    )
    # The decoder's curve is that of a fresh start, and the trajectory must follow it.
    loop = dataclasses.replace(source.loop_of(receiver), keeps_decoder_state=False)
    found = measured(_measure, loop, source, frames, np.array(ebn0_db), spread_of(prior))
    equalizer, decoder, trajectory = (each.mean(-1) for each in found)
    return ExitChart(prior, None if loop.remembers else equalizer, decoder, trajectory)


@compiled
def _measure(
    loop: TurboLoop,
    source: FrameSource,
    ebn0_db: Float[AnyArray, ""],
    spreads: Float[AnyArray, " points"],
    numbers: Int[AnyArray, " lanes"],
) -> tuple[Array, Array, Array]:
    link = loop.link
    bits, samples = source.draw(loop, ebn0_db, numbers)
    signs = 1.0 - 2 * link.code.encode(bits)
    root = random_key(0, source.seed[0])
    noise = unit_noise(jax.random.fold_in(root, numbers[0]), signs.shape, is_complex=False)

    def transfer(spread: Array) -> tuple[Array, Array]:
        llr = signs * spread**2 / 2 + spread * noise
        decoded = information(link.code.decode_lanes(llr).extrinsic, signs)
        if loop.remembers:
            return jnp.zeros_like(decoded), decoded
        (equalized,) = on_fixed_priors(unscaled(loop, slice(-1, None)), samples, llr)
        return information(equalized, signs), decoded

    trace = loop.run(samples, True)[0].trace
    assert trace is not None
    trajectory = information(jnp.stack([trace.equalizer_llr, trace.decoder_llr], 1), signs)
    equalizer, decoder = jax.lax.map(transfer, spreads)
    return equalizer, decoder, trajectory
