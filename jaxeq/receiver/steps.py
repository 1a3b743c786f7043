"""The steps S1 to S5 of Zhang et al. (2016), as pure functions.

S1 runs once, and S2 to S5 make one turbo iteration. The folders s1_… to s5_… beside this file hold
each step's arithmetic and its variants.

The last two axes of an array are (time, lanes), even for one frame. A lane is a frame, or, for
square QAM on real taps, the I or the Q part of a frame.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeq.checks import InputError, one_of
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import AnyArray
from jaxeq.numerics.tracing import usual_settings
from jaxeq.receiver.messages import Belief, Gaussian, evaluate_at_points
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s3_equalizers.pga import pga
from jaxeq.receiver.s4_decoding.demapper import symbol_prior
from jaxeq.receiver.s4_decoding.exchange import Exchange, demap_and_decode, llr_permutations
from jaxeq.receiver.s5_conversions.projection import (
    expectation_propagation,
    joint_belief,
    project_to_gaussian,
)
from jaxeq.receiver.settings import EP_RULES


@usual_settings
def s1_initialize(observed: Observation) -> tuple[Float[Array, "bits time lanes"], Gaussian]:
    """S1: the priors of the first iteration, in which all symbols are equally likely.

    Args:
        observed: the result of `observe`.

    Returns:
        `prior_llr`, which is 0 for every bit, and the Gaussian `prior`, which has the
        constellation's mean and variance.
    """
    prior_llr = jnp.zeros((observed.alphabet.bits_per_symbol, *observed.shape))
    return prior_llr, s5_direct(observed, prior_llr)


@usual_settings
def s2_smooth(observed: Observation, prior: Gaussian) -> Belief:
    """S2: the linear MMSE estimate of the symbols, given Gaussian priors.

    Args:
        observed: the result of `observe`.
        prior: each symbol's prior mean and variance, from S1 or S5.

    Returns:
        The symbols' Gaussian posterior, with the covariances that S3 needs.
    """
    return observed.smooth(prior)


@usual_settings
def s3_output(
    observed: Observation, belief: Belief, prior_llr: Float[Array, "bits time lanes"]
) -> Float[Array, "points time lanes"]:
    """S3: the equalizer's output, by the partial Gaussian approximation (PGA).

    With a discrete set of one symbol, it is the smoother's Gaussian output.

    Args:
        observed: the result of `observe`.
        belief: the result of S2.
        prior_llr: each bit's prior LLR, from S1 or S4.

    Returns:
        The extrinsic log-likelihood of each constellation point, for each symbol.
    """
    log_prior = symbol_prior(prior_llr, observed.alphabet)
    return pga(belief, log_prior, observed.alphabet, observed.sets)


@usual_settings
def s4_decode(
    observed: Observation,
    message: Float[Array, "points time lanes"],
    prior_llr: Float[Array, "bits time lanes"],
    link: Link,
    *,
    equalizer_scale: float | AnyArray = 1.0,
    decoder_scale: float | AnyArray = 1.0,
    clip: float | None = None,
) -> Exchange:
    """S4: demap, deinterleave, decode, and interleave the decoder's extrinsic LLRs.

    Args:
        observed: the result of `observe`.
        message: the result of S3.
        prior_llr: the prior LLRs that S3 was given.
        link: supplies the code and the interleaver.
        equalizer_scale: a factor on the LLRs into the decoder.
        decoder_scale: a factor on the LLRs out of the decoder.
        clip: the largest magnitude of an LLR into the decoder.

    Returns:
        The decoder's input, its output, and the next `prior_llr`.
    """
    if link.precoding:
        raise InputError("these steps know no precoder: use Receiver.init and Receiver.step")
    permutations, scales = llr_permutations(observed, link), (equalizer_scale, decoder_scale)
    return demap_and_decode(observed, permutations, message, prior_llr, link, scales, clip)[0]


@usual_settings
def s5_direct(observed: Observation, prior_llr: Float[Array, "bits time lanes"]) -> Gaussian:
    """S5 of BP-GA and BP-PGA: Gaussian priors straight from the decoder's LLRs.

    Args:
        observed: the result of `observe`.
        prior_llr: each bit's prior LLR, from S4.

    Returns:
        The next `prior`: each symbol's mean and variance under those LLRs.
    """
    return project_to_gaussian(
        symbol_prior(prior_llr, observed.alphabet), observed.alphabet, observed.tied
    )


@usual_settings
def s5_ep(
    observed: Observation,
    prior_llr: Float[Array, "bits time lanes"],
    belief: Belief,
    previous: Gaussian,
    *,
    rule: str = "reflect",
    message: Float[Array, "points time lanes"] | None = None,
) -> Gaussian:
    """S5 of BP-EP and BP-EP-PGA: Gaussian priors by expectation propagation (EP).

    The decoder's prior of a symbol is multiplied by the cavity, which is the smoother's extrinsic
    message. The Gaussian with that product's mean and variance is then divided by the cavity. Where
    decoder and equalizer contradict each other, the decoder is believed.

    Args:
        observed: the result of `observe`.
        prior_llr: each bit's prior LLR, from S4.
        belief: the result of S2.
        previous: the `prior` that S2 was given.
        rule: what to do where the division gives a negative variance, as `ep_rule` of `Receiver`.
        message: the result of S3. Under the rule "refined" it takes the cavity's place in the
            product, as it is sharper. The other rules ignore it.

    Returns:
        The next `prior`, without damping.
    """
    if one_of("ep_rule", rule, EP_RULES) != "refined" or message is None:
        message = evaluate_at_points(belief.extrinsic, observed.alphabet)
    log_belief = joint_belief(message, symbol_prior(prior_llr, observed.alphabet))
    projection = project_to_gaussian(
        log_belief, observed.alphabet, observed.tied, belief.extrinsic.precision
    )
    inputs = projection, belief.extrinsic, previous, observed.alphabet
    pooled_streams = observed.frame.streams if observed.smoother.is_stationary else 0
    return expectation_propagation(*inputs, rule, pooled_streams)
