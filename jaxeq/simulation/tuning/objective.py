"""What tuning minimises: the decoder's cross-entropy, plus a price on PGA's hypotheses."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeq.numerics.arrays import AnyArray
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.receiver.memory import alphabet_size
from jaxeq.receiver.s3_equalizers.lags import choose_lag_sets
from jaxeq.simulation.frames.source import FrameSource


def objective(
    loop: TurboLoop,
    source: FrameSource,
    ebn0_db: AnyArray,
    numbers: AnyArray,
    complexity_weight: AnyArray,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The loss of tuning on these frames, and their BER.

    The cross-entropy is in bits for each information bit. Later iterations weigh more; the earlier
    ones give a gradient even where the last one has long since diverged.
    """
    bits, samples = source.draw(loop, ebn0_db, numbers)
    (_, llr, trace), samples = loop.run(samples, True)
    assert trace is not None
    entropy = jax.nn.softplus((2 * bits - 1) * trace.llr).mean((1, 2)) / jnp.log(2)
    weights = jnp.arange(1, loop.iterations + 1) ** 2
    loss = jnp.average(entropy, weights=weights)

    taps = samples.decorrelated().channel.white_taps()
    sets = choose_lag_sets(loop.equalizer.lag_rule(), taps, samples.channel.streams, by_pair=True)
    if sets.weights is not None:
        points = alphabet_size(loop.link.constellation, samples.channel)
        hypotheses = jnp.array([float(points) ** size for size in sets.sizes])
        loss += complexity_weight * jnp.tensordot(hypotheses, sets.weights, 1).mean()
    return loss, jnp.mean((llr < 0) != (bits == 1))
