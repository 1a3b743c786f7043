"""The Eb/N0 at which a receiver converges on an endless frame.

The real equalizer iterates with a model of the decoder, which answers with Gaussian LLRs of the
information that its EXIT curve gives. So this also works where EP leaves the equalizer no curve.
"""

import bisect
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeq.link.channels.fading import Fading
from jaxeq.link.channels.propagation import unit_noise
from jaxeq.link.codes.code import Code, Decoded, Uncoded
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.tracing import compiled, random_key
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.simulation.analysis.measurement import information, measured, spread_of
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.frames.source import FrameSource

CONVERGED = 0.9  # bits out of the decoder. At their very end, the two EXIT curves always meet
_LEVELS = np.arange(-4, 47.2, 0.05).round(2).tolist()
_BITS = 2**17  # of all frames together, and at least 16 of those
_POINTS = np.linspace(0, 1, 81)


class NoThreshold(Exception):
    """Raised with the reason why a link has no threshold."""


def threshold_of(job: Job) -> float:
    """The least Eb/N0 at which the decoder's output passes `CONVERGED` within the iterations."""
    loop, source = dataclasses.replace(job.loop, keeps_decoder_state=False), job.source
    if isinstance(source.model.taps, Fading):
        raise NoThreshold("with fading, each frame has its own")
    if loop.link.code.n == loop.link.code.k:
        raise NoThreshold("that takes a code")
    frames = 16 * -(-_BITS // (16 * loop.link.code.n))
    (curve,) = measured(_decoder_curve, loop, source, frames, spread_of(_POINTS))
    returned = np.maximum.accumulate(curve.mean(1).clip(0, 1))

    def converges(ebn0_db: float) -> bool:
        (last,) = measured(
            _last_output, loop, source, frames, np.array(ebn0_db), spread_of(returned)
        )
        return bool(np.interp(last.mean(), _POINTS, returned) > CONVERGED)

    if (first := bisect.bisect_left(_LEVELS, True, key=converges)) == len(_LEVELS):
        raise NoThreshold(f"it does not converge up to {_LEVELS[-1]:g} dB")
    return _LEVELS[first]


def _signs_and_noise(code: Code, bits: Array, numbers: AnyArray) -> tuple[Array, Array]:
    def noise(number: Array) -> Array:
        return unit_noise(jax.random.fold_in(random_key(2, 0), number), (code.n,), False)

    return 1.0 - 2 * code.encode(bits), jax.vmap(noise, out_axes=1)(jnp.asarray(numbers))


@compiled
def _decoder_curve(
    loop: TurboLoop,
    source: FrameSource,
    spreads: Float[AnyArray, " points"],
    numbers: Int[AnyArray, " lanes"],
) -> tuple[Float[Array, "points lanes"]]:
    code = loop.link.code
    signs, noise = _signs_and_noise(code, source.draw(loop, 0.0, numbers)[0], numbers)

    def returned(spread: Array) -> Array:
        return information(
            code.decode_lanes(signs * spread**2 / 2 + spread * noise).extrinsic, signs
        )

    return (jax.lax.map(returned, floating(spreads)),)


class _ModelledDecoder(Uncoded):
    """Stands in for the decoder of one long frame, which all lanes together make."""

    signs: Float[Array, "n lanes"]
    noise: Float[Array, "n lanes"]
    spreads: Float[Array, " points"]
    """The σ of its output, for each of `_POINTS` of information in its input."""

    def __init__(self, signs: Array, noise: Array, spreads: Array) -> None:
        super().__init__(len(signs))
        self.signs, self.noise, self.spreads = signs, noise, spreads

    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        heard = information(llr, self.signs).mean()
        spread = jnp.interp(heard, floating(_POINTS), self.spreads)
        return Decoded(self.signs * spread**2 / 2 + spread * self.noise, llr)


@compiled
def _last_output(
    loop: TurboLoop,
    source: FrameSource,
    ebn0_db: Float[AnyArray, ""],
    spreads: Float[AnyArray, " points"],
    numbers: Int[AnyArray, " lanes"],
) -> tuple[Float[Array, " lanes"]]:
    """The information that the equalizer gives the decoder in the last iteration."""
    bits, samples = source.draw(loop, ebn0_db, numbers)
    signs, noise = _signs_and_noise(loop.link.code, bits, numbers)
    decoder = _ModelledDecoder(signs, noise, floating(spreads))
    modelled = eqx.tree_at(lambda loop: loop.link.code, loop, decoder)
    return (information(modelled.run(samples, False)[0].llr, signs),)
