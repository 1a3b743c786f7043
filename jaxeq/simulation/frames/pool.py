"""Making frames ahead of the receiver, in a program that all curves of a link share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.tracing import compiled
from jaxeq.receiver.s1_initialization.observation import Samples
from jaxeq.simulation.frames.source import FrameFormat, FrameSource, RandomDraws

_POOL_BYTES = 2**22  # enough that a call's overhead does not count
_FEWEST_GROUPS, _MOST_GROUPS = 2, 64


class Frames(NamedTuple):
    """Frames that are ready to decode. In a pool the frames' axis is first, and in lanes last."""

    bits: Int[Array, "..."]
    samples: Samples
    """The samples, with the first estimate of their channel if the receiver makes one."""
    truth: Inexact[Array, "..."] | None
    """The true taps, if the receiver estimates them."""
    energy: Float[Array, "..."] | None
    """The mean energy of their channel, in that case."""
    signs: Float[Array, "..."] | None
    """−1 for each coded bit that is scrambled, if the frames have any scrambling."""


@compiled
def fill_pool(
    source: FrameSource,
    form: FrameFormat,
    ebn0_db: Float[AnyArray, " most"],
    numbers: Int[AnyArray, " most"],
    count: Int[AnyArray, ""],
    lanes: int,
    given: RandomDraws | None = None,
) -> Frames:
    """Make the frames with the first `count` numbers, of the source or else of `given`.

    Each has its own Eb/N0. They stand at the front of a pool of a few megabytes, or of two batches.
    Those that do not fit are not made.
    """

    @jax.jit  # traced once, for its shapes and for the loop
    def group(start: Array) -> Frames:
        levels, own = (lax.dynamic_slice_in_dim(x, start, lanes) for x in (ebn0_db, numbers))
        if given is None:
            draws = source.draws(form, own)
        else:
            draws = jax.tree.map(lambda x: jnp.take(x, own, 0, mode="clip"), given)
        samples, truth, energy = source.samples(form, levels, draws), None, None
        if form.estimator:
            samples, truth = form.estimator.train(form.link, samples), samples.channel.taps
            energy = jnp.full(lanes, source.energy())
        samples, truth = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (samples, truth))
        signs = None if draws.scrambling is None else floating(1 - 2 * draws.scrambling)
        return Frames(jnp.asarray(draws.bits), samples, truth, energy, signs)

    def add_group(carry: tuple[Array, Frames]) -> tuple[Array, Frames]:
        start, pool = carry
        return start + lanes, jax.tree.map(
            lambda rows, new: lax.dynamic_update_slice_in_dim(
                rows, new, start, 0, allow_negative_indices=False
            ),
            pool,
            group(start),
        )

    start = jnp.zeros((), int)
    like = group.eval_shape(start)
    group_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(like))
    size = lanes * min(max(_POOL_BYTES // group_bytes, _FEWEST_GROUPS), _MOST_GROUPS)
    size = min(size, len(numbers))
    if given is not None:
        size = min(size, lanes * -(-len(given.bits) // lanes))
    empty = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), like)
    stop = jnp.minimum(count, size)
    return lax.while_loop(lambda carry: carry[0] < stop, add_group, (start, empty))[1]
