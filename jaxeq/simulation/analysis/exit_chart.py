"""EXIT analysis: how much information the equalizer and the decoder pass each other."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import checked_float, checked_int
from jaxeq.link.channels.channel import Channel
from jaxeq.link.channels.fading import Fading
from jaxeq.link.channels.propagation import unit_noise
from jaxeq.link.link import deinterleave, interleave
from jaxeq.numerics.arrays import AnyArray
from jaxeq.numerics.tracing import compiled, program_key, random_key, reproducible
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.s3_equalizers.part import as_part
from jaxeq.receiver.soft_equalizer import one_pass
from jaxeq.runtime.devices import cpu_if_small, within_memory
from jaxeq.simulation.frames.job import check_batch, choose_lanes, work_of
from jaxeq.simulation.frames.source import FrameSource, RandomStream

# How far a tunnel must reach, in bits: at its very end the two curves always meet.
_OPEN_UNTIL = 0.9


class ExitChart(NamedTuple):
    """What `exit_chart` returns. Its arrays hold mutual information, in bits per coded bit.

    Attributes:
        prior: the information in the Gaussian LLRs that are fed in, from 0 to 1.
        equalizer: the information in the equalizer's extrinsic output, for each value of `prior`.
            None for an equalizer whose output also depends on earlier iterations, as with EP.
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
        return bool((returned > self.prior)[self.prior <= _OPEN_UNTIL + 1e-9].all())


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

    The two curves are measured without damping or LLR scales, and the trajectory with them. An LDPC
    decoder starts afresh in each iteration.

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
    needed = loop.frame_bytes(traces=2)
    fixed = loop, source, np.array(ebn0_db), _spread(prior)

    def in_batches(lanes: int) -> list[np.ndarray]:
        check_batch(needed, lanes)
        sums = [np.zeros(())] * 3
        for first in range(0, frames, lanes):
            with reproducible():
                measured = _measure(*fixed, first + np.arange(lanes))
            parts = (np.asarray(x)[..., : frames - first].sum(-1) for x in measured)
            sums = [total + part for total, part in zip(sums, parts)]
        return sums

    with cpu_if_small(work_of(loop, frames)):
        sums = within_memory(in_batches, min(frames, choose_lanes(needed)), program_key(fixed))
    if any(np.isnan(total).any() for total in sums):
        raise FloatingPointError("the receiver returned NaN: check any code of your own")
    equalizer, decoder, trajectory = (total / frames for total in sums)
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
    trained = loop.train(samples)
    signs = 1.0 - 2 * link.code.encode(bits)
    root = random_key(0, source.seed[0])
    noise = unit_noise(jax.random.fold_in(root, numbers[0]), signs.shape, is_complex=False)

    parts = loop.smoother, loop.equalizer, link.layout, link.constellation

    def information(llr: Array) -> Array:
        """The LLRs' information about the bits: exact for true LLRs, and else a lower bound."""
        return 1 - jax.nn.softplus(-signs * llr).mean(-2) / jnp.log(2)

    def transfer(spread: Array) -> tuple[Array, Array]:
        llr = signs * spread**2 / 2 + spread * noise
        decoded = information(link.code.decode_lanes(llr).extrinsic)
        if loop.remembers:
            return jnp.zeros_like(decoded), decoded
        sent = one_pass(trained, interleave(link, llr), *parts)
        return information(deinterleave(link, sent)), decoded

    trace = loop.run(samples, True)[0].trace
    assert trace is not None
    trajectory = jnp.stack([information(trace.equalizer_llr), information(trace.decoder_llr)], 1)
    equalizer, decoder = jax.lax.map(transfer, spreads)
    return equalizer, decoder, trajectory


def _spread(information: np.ndarray) -> np.ndarray:
    """The σ at which LLRs distributed as N(σ²/2, σ²) carry this information: ten Brink's J⁻¹."""
    nodes, weights = scipy.special.roots_hermitenorm(100)
    sigma = np.linspace(0, 11, 1000)[:, None]
    carried = 1 - np.logaddexp(
        0, -(sigma**2 / 2 + sigma * nodes)
    ) @ weights / weights.sum() / np.log(2)
    return np.interp(information, carried, sigma[:, 0])
