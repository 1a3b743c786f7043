"""BCJR on the trellis of a shift register, in probabilities.

Branch r is the register's content, newest bit highest. It leaves state r % states and enters state
r >> 1, so both recursions are butterflies that need a reshape and no gather.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxeq.arrays import add, log_ratio, parts, product


def bcjr(
    llr: Float[Array, "time outputs lanes"], generators: tuple[int, ...], message: int, memory: int
) -> tuple[Float[Array, "time outputs lanes"], Float[Array, "time lanes"]]:
    """The outputs' extrinsic LLRs, and the posterior of the register's parity under `message`."""
    states, lanes = 2**memory, llr.shape[-1]
    branches = np.arange(2 * states)
    bits = np.bitwise_count(branches & np.array([*generators, message])[:, None]) % 2
    patterns, pattern_of = np.unique(bits.T, axis=0, return_inverse=True)

    # The floor revives paths that a confident wrong input has killed. Its square is representable,
    # and the clip keeps one step's odds well above it.
    floor = 10 * float(np.sqrt(np.finfo(llr.dtype).tiny))
    clip = round(-np.log(floor) / 2.75)
    odds = jnp.exp(-jnp.clip(llr, -clip, clip))

    def probabilities(odds: Array) -> list[tuple[Array, Array]]:
        return [(1 / (1 + x), x / (1 + x)) for x in parts(odds)]

    def weigh(odds: Array, metric: Array) -> Array:
        """Branch probabilities, scaled so that `metric` is normalised on the way."""
        factors = (jnp.where(b[:, None], p[1], p[0]) for b, p in zip(bits, probabilities(odds)))
        return product(factors) * (1 / add(metric))

    @jax.checkpoint
    def forward(alpha: Array, odds: Array) -> tuple[Array, Array]:
        gamma = weigh(odds, alpha).reshape(2, states, lanes)
        pairs = (gamma * alpha).reshape(states, 2, lanes)
        return pairs[:, 0] + pairs[:, 1] + floor, alpha

    @jax.checkpoint
    def backward(beta: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        odds, alpha = inputs
        gamma = weigh(odds, beta).reshape(states, 2, lanes)
        pairs = (gamma * beta[:, None]).reshape(2, states, lanes)
        p, before, after = probabilities(odds), parts(alpha), parts(beta)
        mass = [
            add(
                before[r % states] * after[r >> 1]
                for r in branches[pattern_of.ravel() == i].tolist()
            )
            for i in range(len(patterns))
        ]

        def output(j: int) -> Array:
            others = [i for i in range(len(generators)) if i != j]
            sums = [floor**2, floor**2]
            for pattern, weight in zip(patterns, mass):
                sums[pattern[j]] += product([weight, *(p[i][pattern[i]] for i in others)])
            return log_ratio(*sums)

        extrinsic = jnp.stack([output(j) for j in range(len(generators))])
        return pairs[0] + pairs[1] + floor, (extrinsic, output(len(generators)))

    zero_state = jnp.zeros((states, lanes), llr.dtype).at[0].set(1)
    _, alphas = lax.scan(forward, zero_state, odds)
    return lax.scan(backward, zero_state, (odds, alphas), reverse=True)[1]
