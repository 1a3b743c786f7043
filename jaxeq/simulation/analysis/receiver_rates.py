"""The rates that a receiver's LLRs support: their generalized mutual information with the bits.

With ideal feedback a decoder reveals the bits bit by bit, so the rate is the mean over all shares
of bits that are known. That is the area under the EXIT curve for erasures, and for an optimal
equalizer it is the channel's information rate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.tracing import compiled, random_key
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.receiver.soft_equalizer import on_fixed_priors
from jaxeq.simulation.analysis.measurement import information, measured, unscaled
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.frames.source import FrameSource

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_KNOWN_SHARES = np.append(0, (_NODES + 1) / 2)
_KNOWN = 30.0  # the LLR of a bit that the decoder has revealed
_SCALES = 2.0 ** np.array([0.5, 0, -0.33, -0.67, -1, -1.5, -2.5, -4])  # for LLRs that are too sure
_MOST_PASSES = 8


class Estimate(NamedTuple):
    mean: float
    standard_error: float


def receiver_rates(job: Job, ebn0_db: float, frames: int) -> tuple[Estimate, Estimate]:
    """The bits a symbol that a receiver supports without feedback, and with ideal feedback.

    A receiver that remembers, as EP does, may run several passes on the same priors.
    """
    passes = min(job.loop.iterations, _MOST_PASSES) if job.loop.remembers else 1
    loop = unscaled(job.loop, slice(passes))
    (found,) = measured(_informations, loop, job.source, frames, np.array(ebn0_db))
    choices = found.reshape(len(found), -1, frames)  # of a pass and a scale
    best = choices[np.arange(len(found)), choices.mean(2).argmax(1)]
    by_frame = loop.link.constellation.bits_per_symbol * np.stack(
        [best[0], _WEIGHTS / 2 @ best[1:]]
    )
    alone, fed = (Estimate(max(x.mean(), 0.0), x.std(ddof=1) / frames**0.5) for x in by_frame)
    return alone, fed


@compiled
def _informations(
    loop: TurboLoop,
    source: FrameSource,
    ebn0_db: Float[AnyArray, ""],
    numbers: Int[AnyArray, " lanes"],
) -> tuple[Float[Array, "shares passes scales lanes"]]:
    bits, samples = source.draw(loop, ebn0_db, numbers)
    signs = 1.0 - 2 * loop.link.code.encode(bits)

    def turns(number: Array) -> Array:
        """When each of a frame's bits becomes known."""
        key = jax.random.fold_in(random_key(1, source.seed[0]), number)
        return jax.random.uniform(key, (len(signs),), jnp.float32)

    order = jax.vmap(turns, out_axes=1)(jnp.asarray(numbers))

    def at_share(share: Array) -> Array:
        llr = on_fixed_priors(loop, samples, jnp.where(order < share, _KNOWN * signs, 0))
        return jax.lax.map(
            lambda scale: information(scale * llr, signs), floating(_SCALES)
        ).swapaxes(0, 1)

    return (jax.lax.map(at_share, floating(_KNOWN_SHARES)),)
