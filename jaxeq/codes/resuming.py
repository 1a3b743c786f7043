"""An LDPC decoder that goes on, in each pass of a receiver, from where the last one left it."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeq.codes.code import Code, Decoded
from jaxeq.codes.ldpc import ROUNDS, Kept, LDPCCode, given_rounds, nothing_kept, resume
from jaxeq.codes.punctured import Punctured

# Rounds in a pass, and in all passes together. Bits that were not sent take rounds to fill.
_FEWEST, _FEWEST_IF_PUNCTURED, _IN_ALL = 3, 8, 80


def _mother(code: Code) -> Code:
    return _mother(code.code) if type(code) is Punctured else code


def rounds_a_pass(code: Code, passes: int) -> int | None:
    """None for a decoder that starts afresh, as a subclass's own does."""
    mother = _mother(code)
    if type(mother) is not LDPCCode or given_rounds(mother) is not None:
        return None
    fewest = _FEWEST if mother is code else _FEWEST_IF_PUNCTURED
    return min(max(fewest, math.ceil(_IN_ALL / passes)), ROUNDS)


def first_kept(code: Code, lanes: int) -> Kept:
    mother = _mother(code)
    assert isinstance(mother, LDPCCode)
    return nothing_kept(mother, lanes)


def decode_on(
    code: Code, llr: Float[Array, "n lanes"], kept: Kept, rounds: int
) -> tuple[Decoded, Kept]:
    if isinstance(code, Punctured):
        decoded, kept = decode_on(code.code, code.filled(llr), kept, rounds)
        return code.punctured(decoded), kept
    assert isinstance(code, LDPCCode)
    # The old messages came from worse LLRs, and at full strength would hold on to their mistakes.
    root = jnp.sqrt(kept.messages)
    return resume(code, llr, Kept(root * jnp.sqrt(root), 0.75 * kept.llr), rounds)
