"""What tuning minimises: the decoder's cross-entropy, plus a price on PGA's hypotheses."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeq.equalizers.lags import choose
from jaxeq.link.constellation import alphabet_on
from jaxeq.receiver.turbo import Receiver, receive, schedule_of
from jaxeq.simulation.source import Source

PARAMETERS = ("damping", "equalizer_scale", "decoder_scale", "rho")
Free = dict[str, Float[Array, "..."]]

# Steps are in units of the parameter itself, and are projected back into these bounds.
BOUNDS = {
    "damping": (0.0, 0.95),
    "equalizer_scale": (0.1, 3.0),
    "decoder_scale": (0.1, 3.0),
    "rho": (0.0, 0.999),
}


def with_parameters(receiver: Receiver, free: dict[str, Any], **rule: Any) -> Receiver:
    """`receiver` with these parameters, and these changes to the rule for its discrete set."""
    names = [name for name in free if name != "rho"]
    if "rho" in free:
        rule["rho"] = free["rho"]
    return eqx.tree_at(
        lambda r: [r._rule, *(getattr(r, name) for name in names)],
        receiver,
        [receiver._rule._replace(**rule), *(free[name] for name in names)],
    )


def objective(
    receiver: Receiver, source: Source, ebn0_db: Array, numbers: Array, complexity_weight: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The loss on these frames, and their BER. The receiver's rule must be planned already.

    The cross-entropy is in bits for each information bit. Later iterations weigh more; the earlier
    ones give a gradient even where the last one has long since diverged.
    """
    bits, samples = source.draw(receiver.link, ebn0_db, numbers)
    _, llr, trace = receive(receiver._loop, schedule_of(receiver), receiver._rule, samples, True)
    assert trace is not None
    entropy = jax.nn.softplus((2 * bits - 1) * trace.llr).mean((1, 2)) / jnp.log(2)
    weights = jnp.arange(1, receiver.iterations + 1) ** 2
    loss = jnp.average(entropy, weights=weights)

    sets = choose(receiver._rule, samples.taps)
    if sets.weights is not None:
        points = len(
            alphabet_on(receiver.link.constellation, jnp.iscomplexobj(samples.taps)).points
        )
        hypotheses = jnp.array([float(points) ** size for size in sets.sizes])
        loss += complexity_weight * (hypotheses @ sets.weights).mean()
    return loss, jnp.mean((llr < 0) != (bits == 1))
