"""The exact MAP equalizer: BCJR in the log domain, on Ungerboeck's metric."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeq import limits
from jaxeq.arrays import floating, largest, logsumexp
from jaxeq.checks import InputError
from jaxeq.equalizers.matched import Matched
from jaxeq.equalizers.messages import Potential, restrict
from jaxeq.link.constellation import Constellation, points_of


def check_trellis(points: int, taps: int) -> None:
    """Refuse a trellis that is too large, saying what would fit."""

    def fits(length: int) -> bool:
        return points ** (length - 1) <= limits.MAP_STATES and points**length <= limits.MAP_BRANCHES

    if not fits(taps):
        longest = max(filter(fits, range(1, taps)))
        raise InputError(
            f"map needs {points}^{taps - 1} trellis states with {points} branches each, over the "
            f"limit of {limits.MAP_STATES} states and {limits.MAP_BRANCHES} branches: at most "
            f"{longest} taps fit this constellation, or use a PGA receiver"
        )


def map_equalize(
    matched: Matched, log_prior: Float[Array, "points time lanes"], alphabet: Constellation
) -> Float[Array, "points time lanes"]:
    """The exact extrinsic log-likelihood of each symbol value.

    A state is the last L − 1 symbols, newest first, so a branch is (new symbol, state).
    """
    alone = restrict(Potential(matched.output, matched.gram[0].real), alphabet)
    size, memory, lanes = len(alone), len(matched.gram) - 1, alone.shape[-1]
    if memory == 0:
        return alone
    states = size**memory
    points = points_of(alphabet)
    past = floating(points[np.indices((size,) * memory).reshape(memory, states, 1)])
    # cost[t] is the interference term once t symbols have been sent; before them there is silence.
    terms = (past.conj() * matched.gram[1:, None])[:, None] * floating(points)[:, None, None]
    cost = jnp.cumsum(jnp.pad(terms.real, ((1, 0), (0, 0), (0, 0), (0, 0))), 0)

    def forward(alpha: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        filled, own, prior = inputs
        branches = (alpha - cost[filled]).reshape(size, states // size, size, lanes)
        arriving = logsumexp(jnp.moveaxis(branches, 2, 0))
        alpha = (arriving + (own + prior)[:, None]).reshape(states, lanes)
        return alpha - largest(alpha), arriving

    def backward(beta: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        filled, own, prior, arriving = inputs
        beta = beta.reshape(size, states // size, lanes)
        extrinsic = own + logsumexp(jnp.moveaxis(arriving + beta, 1, 0))
        ahead = jnp.repeat(beta + (own + prior)[:, None], size, 1)
        beta = logsumexp(ahead - cost[filled])
        return beta - largest(beta), extrinsic

    filled = jnp.minimum(jnp.arange(alone.shape[1]), memory)
    inputs = filled, alone.swapaxes(0, 1), log_prior.swapaxes(0, 1)
    flat = jnp.zeros((states, lanes), alone.dtype)
    _, arriving = lax.scan(forward, flat, inputs)
    return lax.scan(backward, flat, (*inputs, arriving), reverse=True)[1].swapaxes(0, 1)
