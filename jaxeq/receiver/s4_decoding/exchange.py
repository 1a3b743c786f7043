"""Step S4: from the equalizer's messages through the decoder, and back."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxeq.link.codes.code import Decoded
from jaxeq.link.link import Link, deinterleave, interleave
from jaxeq.numerics.arrays import AnyArray, take_rows, unfused
from jaxeq.receiver.s1_initialization.observation import Observation, from_lanes, to_lanes
from jaxeq.receiver.s4_decoding.demapper import demap


class Exchange(NamedTuple):
    """What `s4_decode` returns.

    Attributes:
        equalizer_llr: the LLRs that the decoder was given, in the code's order.
        decoded: the decoder's output.
        prior_llr: the decoder's extrinsic LLRs, scaled and interleaved: the equalizer's next
            priors.
    """

    equalizer_llr: Float[Array, "n frames"]
    decoded: Decoded
    prior_llr: Float[Array, "bits time lanes"]


class LLRPermutations(NamedTuple):
    """The indices that reorder LLRs from the equalizer's layout to the decoder's, and back.

    For each of one side's LLRs they hold its row on the other side, or −1 if it has none there.

    Rails, known symbols, the interleaver and both sides' windows then cost one gather each way.
    """

    to_decoder: Int[Array, " folded"]
    to_equalizer: Int[Array, " places"]
    signs: Float[Array, "n frames"] | None = None
    """−1 for each coded bit that a scrambler has inverted on its way to the channel."""


def llr_permutations(observed: Observation, link: Link) -> LLRPermutations:
    """Find both permutations, by passing the numbers from 1 each way. A gap is filled with 0."""
    frames = len(observed.noise_var) // observed.rails
    decoder, (time, lanes) = link.code.decoder_for(frames), observed.shape
    places = observed.alphabet.bits_per_symbol, time, lanes // frames

    def numbers(count: int) -> Array:
        return jnp.arange(1, count + 1, dtype=jnp.int32)

    sent = from_lanes(numbers(math.prod(places)).reshape(places), observed)
    to_decoder = decoder.fold(deinterleave(link, sent))
    coded = decoder.unfold(numbers(len(to_decoder))[:, None])
    to_equalizer = to_lanes(interleave(link, coded), observed)
    return LLRPermutations(to_decoder.ravel() - 1, to_equalizer.ravel() - 1)


def demap_and_decode(
    observed: Observation,
    permutations: LLRPermutations,
    message: Float[Array, "points time lanes"],
    prior_llr: Float[Array, "bits time lanes"],
    link: Link,
    scales: tuple[float | AnyArray, float | AnyArray],
    clip: float | Float[AnyArray, ""] | None,
    state: PyTree | None = None,
) -> tuple[Exchange, PyTree | None]:
    """Demap the equalizer's messages and decode them. Also returns the decoder's next state.

    `scales` multiply the LLRs into the decoder and those out of it. With no `state`, the decoder
    starts afresh. An infinite `clip` is the same as none.
    """
    frames = len(observed.noise_var) // observed.rails
    decoder = link.code.decoder_for(frames)
    llr = demap(message, prior_llr, observed.alphabet)
    llr = _routed(llr, permutations.to_decoder, scales[0], frames)
    signs = 1 if permutations.signs is None else decoder.fold(permutations.signs)
    llr = llr * signs
    bound: float | Array | None = link.code.code_facts().trusted_llr
    if clip is not None:
        llr = jnp.clip(llr, -clip, clip)
        bound = None if bound is None else jnp.where(clip < math.inf, clip, bound)
    trusted = llr if bound is None else jnp.clip(llr, -bound, bound)
    decoded, state = decoder.decode(trusted, state)
    feedback = _routed(decoded.extrinsic * signs, permutations.to_equalizer, scales[1], frames)
    in_order = decoded._replace(extrinsic=decoder.unfold(decoded.extrinsic))
    return Exchange(decoder.unfold(llr), in_order, feedback.reshape(prior_llr.shape)), state


def _routed(
    llr: Array, route: Int[Array, " n"], scale: float | AnyArray, frames: int
) -> Float[Array, "n frames"]:
    def gather(given: tuple[Array, Array, Array]) -> Array:
        llr, route, scale = given
        found = take_rows(llr.reshape(-1, frames), jnp.maximum(route, 0))
        return jnp.where(route[:, None] < 0, 0, scale * found)

    return unfused(gather, (llr, route, jnp.asarray(scale)))
