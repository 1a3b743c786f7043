"""An LDPC decoder that goes on, in each pass of a receiver, from where the last one left it."""

import math

from jaxtyping import Array, Float

from jaxeq.codes.code import Code, Decoded
from jaxeq.codes.ldpc import ROUNDS, Kept, LDPCCode, given_rounds, nothing_kept, resume
from jaxeq.codes.punctured import Punctured

_FEWEST, _IN_ALL = 4, 80  # rounds in a pass, and in all passes together


def _mother(code: Code) -> Code:
    return _mother(code.code) if type(code) is Punctured else code


def rounds_a_pass(code: Code, passes: int) -> int | None:
    """None for a decoder that starts afresh, as a subclass's own does."""
    mother = _mother(code)
    if type(mother) is not LDPCCode or given_rounds(mother) is not None:
        return None
    return min(max(_FEWEST, math.ceil(_IN_ALL / passes)), ROUNDS)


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
    return resume(code, llr, kept, rounds)
