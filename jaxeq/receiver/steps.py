"""The paper's schedule, S1 to S5, as pure functions.

S2 to S5 make one iteration. Arrays end in (time, lanes), even for one frame. A lane is a frame,
or one PAM rail of it when square QAM meets real taps.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxeq.checks import one_of
from jaxeq.equalizers.lags import lag_rule
from jaxeq.equalizers.observation import Observation
from jaxeq.equalizers.outputs import PGA
from jaxeq.equalizers.pga import pga
from jaxeq.link.channel import Channel
from jaxeq.link.constellation import Constellation, as_constellation
from jaxeq.link.layout import plain_layout
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import AnyArray
from jaxeq.numerics.tracing import usual_settings
from jaxeq.receiver.demapper import symbol_prior
from jaxeq.receiver.exchange import Exchange, routes_of, through_decoder
from jaxeq.receiver.methods import EP_RULES
from jaxeq.receiver.projection import direct, expectation_propagation, joint_belief
from jaxeq.receiver.samples import checked_samples, count_symbols
from jaxeq.receiver.setup import fitted, prepare
from jaxeq.smoothers.choice import smoother_for
from jaxeq.smoothers.messages import Belief, Gaussian, restrict


@usual_settings
def observe(
    received: ArrayLike,
    taps: ArrayLike | Channel,
    noise_var: ArrayLike,
    *,
    constellation: str | Constellation = "bpsk",
    rho: float | None = None,
    pga_size: int | None = None,
    tail: bool = True,
) -> Observation:
    """What every step is given: the matched filter's output and the discrete set."""
    samples, _ = checked_samples(received, taps, noise_var)
    constellation = as_constellation(constellation)
    equalizer = fitted(PGA(lag_rule(rho, pga_size)), constellation, samples.channel)
    layout = plain_layout(count_symbols(samples, tail))
    return prepare(samples, layout, constellation, smoother_for(None, samples.channel), equalizer)


@usual_settings
def s1_initialize(observed: Observation) -> tuple[Float[Array, "bits time lanes"], Gaussian]:
    """S1: flat discrete messages, and Gaussians with the alphabet's mean and variance."""
    prior_llr = jnp.zeros((observed.alphabet.bits_per_symbol, *observed.shape))
    return prior_llr, s5_direct(observed, prior_llr)


@usual_settings
def s2_smooth(observed: Observation, prior: Gaussian) -> Belief:
    """S2: the Gaussian belief of the symbols, by a forward and a backward recursion."""
    return observed.smoother.smooth(prior, observed.sets.distances, observed.sets.spans)


@usual_settings
def s3_output(
    observed: Observation, belief: Belief, prior_llr: Float[Array, "bits time lanes"]
) -> Float[Array, "points time lanes"]:
    """S3: the log of each symbol's message to the demapper; PGA, or Gaussian for a set of one."""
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
    """S4: demap, deinterleave, decode, and interleave the decoder's extrinsic LLRs."""
    routes, scales = routes_of(observed, link), (equalizer_scale, decoder_scale)
    return through_decoder(observed, routes, message, prior_llr, link, scales, clip)[0]


@usual_settings
def s5_direct(observed: Observation, prior_llr: Float[Array, "bits time lanes"]) -> Gaussian:
    """S5 of BP-GA and BP-PGA: match the moments of the decoder's messages."""
    return direct(symbol_prior(prior_llr, observed.alphabet), observed.alphabet, observed.tied)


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
    """S5 of BP-EP and BP-EP-PGA: match the moments of the belief, then divide by the cavity.

    The belief is the decoder's message times the cavity; under the rule "refined", times S3's
    `message`, which is sharper. Where the two contradict each other, the decoder is believed.
    """
    if one_of("ep_rule", rule, EP_RULES) != "refined" or message is None:
        message = restrict(belief.extrinsic, observed.alphabet)
    log_belief = joint_belief(message, symbol_prior(prior_llr, observed.alphabet))
    projection = direct(log_belief, observed.alphabet, observed.tied, belief.extrinsic.precision)
    inputs = projection, belief.extrinsic, previous, observed.alphabet
    return expectation_propagation(*inputs, rule, pooled=observed.smoother.is_stationary)
