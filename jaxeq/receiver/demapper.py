"""Between bit LLRs and messages on symbol values."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxeq.arrays import add, logsumexp
from jaxeq.link.constellation import Constellation, label_bits


def symbol_prior(
    llr: Float[Array, "bits time lanes"], alphabet: Constellation
) -> Float[Array, "points time lanes"]:
    """The log prior of each point, up to a constant."""
    return add(_bit_terms(llr, alphabet))


def demap(
    log_likelihood: Float[Array, "points time lanes"],
    prior_llr: Float[Array, "bits time lanes"],
    alphabet: Constellation,
) -> Float[Array, "bits time lanes"]:
    """Each bit's extrinsic LLR, given the priors of the other bits of its symbol."""
    terms = list(_bit_terms(prior_llr, alphabet))

    def extrinsic(bit: int, is_one: np.ndarray) -> Array:
        score = add([log_likelihood, *terms[:bit], *terms[bit + 1 :]])
        zero, one = (np.flatnonzero(is_one == value).tolist() for value in (False, True))
        return logsumexp(score[i] for i in zero) - logsumexp(score[i] for i in one)

    return jnp.stack([extrinsic(bit, is_one) for bit, is_one in enumerate(label_bits(alphabet))])


def _bit_terms(llr: Array, alphabet: Constellation) -> Iterable[Array]:
    # The likelier value scores 0, so a huge LLR cannot round the likelihood away.
    signs = jnp.asarray(1 - 2 * label_bits(alphabet), llr.dtype)[:, :, None, None]
    return (jnp.minimum(sign * bit, 0) for sign, bit in zip(signs, llr))
