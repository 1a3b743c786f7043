"""Step S4: from the equalizer's messages through the decoder, and back."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxeq.codes.code import Decoded
from jaxeq.codes.folded import FoldedDecoder
from jaxeq.codes.ldpc import Kept
from jaxeq.codes.resuming import decode_on
from jaxeq.equalizers.observation import Observation, from_lanes, to_lanes
from jaxeq.link.link import Link, deinterleave, interleave
from jaxeq.numerics.arrays import AnyArray, fenced, rows
from jaxeq.numerics.tracing import on_cpu
from jaxeq.receiver.demapper import demap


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


class Resuming(NamedTuple):
    """An LDPC decoder's messages from the last pass, and the rounds that it runs in this one."""

    kept: Kept
    rounds: int


class Routes(NamedTuple):
    """For each of one side's LLRs, its row on the other side; or −1 if it has none there.

    Rails, known symbols, the interleaver and both sides' windows then cost one gather each way.
    """

    to_decoder: Int[Array, " folded"]
    to_equalizer: Int[Array, " places"]
    signs: Float[Array, "n frames"] | None = None
    """−1 for each coded bit that a scrambler has inverted on its way to the channel."""


def routes_of(observed: Observation, link: Link) -> Routes:
    """Found by sending numbers from 1 each way. What fills a gap is 0."""
    frames = len(observed.noise_var) // observed.rails
    decoder, (time, lanes) = FoldedDecoder(link.code, frames), observed.shape
    places = observed.alphabet.bits_per_symbol, time, lanes // frames

    def numbers(count: int) -> Array:
        return jnp.arange(1, count + 1, dtype=jnp.int32)

    sent = from_lanes(numbers(math.prod(places)).reshape(places), observed)
    to_decoder = decoder.fold(deinterleave(link, sent))
    coded = decoder.unfold(numbers(len(to_decoder))[:, None])
    to_equalizer = to_lanes(interleave(link, coded), observed)
    return Routes(to_decoder.ravel() - 1, to_equalizer.ravel() - 1)


def through_decoder(
    observed: Observation,
    routes: Routes,
    message: Float[Array, "points time lanes"],
    prior_llr: Float[Array, "bits time lanes"],
    link: Link,
    scales: tuple[float | AnyArray, float | AnyArray],
    clip: float | None,
    resuming: Resuming | None = None,
) -> tuple[Exchange, Kept | None]:
    """`scales` multiply the LLRs into the decoder and those out of it."""
    frames = len(observed.noise_var) // observed.rails
    decoder = FoldedDecoder(link.code, frames)
    llr = demap(message, prior_llr, observed.alphabet)
    llr = _routed(llr, routes.to_decoder, scales[0], frames)
    signs = 1 if routes.signs is None else decoder.fold(routes.signs)
    llr = llr * signs
    if clip is not None:
        llr = jnp.clip(llr, -clip, clip)
    bound = link.code.trusted_llr() if clip is None else None
    trusted = llr if bound is None else jnp.clip(llr, -bound, bound)
    decoded, kept = (
        decode_on(link.code, trusted, *resuming) if resuming else (decoder.decode(trusted), None)
    )
    feedback = _routed(decoded.extrinsic * signs, routes.to_equalizer, scales[1], frames)
    in_order = decoded._replace(extrinsic=decoder.unfold(decoded.extrinsic))
    return Exchange(decoder.unfold(llr), in_order, feedback.reshape(prior_llr.shape)), kept


def _routed(
    llr: Array, route: Int[Array, " n"], scale: float | AnyArray, frames: int
) -> Float[Array, "n frames"]:
    def gather(given: tuple[Array, Array, Array]) -> Array:
        llr, route, scale = given
        found = rows(llr.reshape(-1, frames), jnp.maximum(route, 0))
        return jnp.where(route[:, None] < 0, 0, scale * found)

    inputs = llr, route, jnp.asarray(scale)
    return fenced(gather, inputs) if on_cpu() else gather(inputs)
