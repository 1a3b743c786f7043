"""Converting between the LLRs of bits and log-likelihoods of constellation points."""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeq.link.constellation import Constellation, label_bits
from jaxeq.numerics.arrays import add, copies, materialized, unstacked
from jaxeq.numerics.logsums import logsumexp
from jaxeq.numerics.rows import for_each_symbol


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
    if alphabet.bits_per_symbol == 1:
        return jnp.subtract(*unstacked(log_likelihood))[None]
    return for_each_symbol(functools.partial(_demap, alphabet=alphabet), log_likelihood, prior_llr)


def _demap(log_likelihood: Array, prior_llr: Array, alphabet: Constellation) -> Array:
    terms = list(_bit_terms(prior_llr, alphabet))

    def extrinsic(bit: int) -> Array:
        score = add([log_likelihood, *terms[:bit], *terms[bit + 1 :]])
        # The points are in the order of their labels, so a reshape separates this bit's values.
        split = materialized(score).reshape(2**bit, 2, -1, *score.shape[1:])
        zero, one = (x.reshape(-1, *score.shape[1:]) for x in jnp.unstack(split, axis=1))
        return materialized(logsumexp(zero) - logsumexp(one))

    return jnp.stack([extrinsic(bit) for bit in range(len(terms))])


def _bit_terms(llr: Array, alphabet: Constellation) -> Iterable[Array]:
    # The likelier value scores 0, so a huge LLR cannot round the likelihood away.
    signs = jnp.asarray(1 - 2 * label_bits(alphabet), llr.dtype)[:, :, None, None]
    return (
        jnp.minimum(sign * copies(bit, len(sign)), 0) for sign, bit in zip(signs, unstacked(llr))
    )
