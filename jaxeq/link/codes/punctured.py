"""Puncturing: a code with some of its bits left out."""

import re

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxeq.checks import InputError, warn
from jaxeq.link.codes.code import Code, CodeFacts, Decoded, Decoder, is_plain_or_stateful
from jaxeq.numerics.arrays import take_rows


class Punctured(Code):
    """A code of higher rate, made by leaving out some coded bits of another.

    Args:
        code: the mother code.
        pattern: 1 for a bit that is sent and 0 for one that is not, repeated over the frame. For a
            convolutional code, "101/110" has a row for each generator and a column for each time
            step. A single row, such as "111001", runs along the coded bits of any code.
    """

    k: int = eqx.field(static=True)
    n: int = eqx.field(static=True)
    code: Code
    pattern: str = eqx.field(static=True)
    _kept: Int[np.ndarray, " n"]
    _source: Int[np.ndarray, " mother"]

    def __init__(self, code: Code, pattern: str) -> None:
        lines = pattern.split("/") if isinstance(pattern, str) else [""]
        if not all(re.fullmatch("[01]+", line) and len(line) == len(lines[0]) for line in lines):
            raise InputError(
                f"puncturing pattern {pattern!r} must be text: equal rows of 0 and 1, as in 101/110"
            )
        if not isinstance(code, Code):
            raise InputError(f"Punctured takes a jaxeq.Code first, not {code!r:.60}")
        facts = code.code_facts()
        outputs = len(facts.trellis.generators) if facts.trellis else 1
        if len(lines) not in (1, outputs):
            raise InputError(
                f"puncturing pattern {pattern!r} has {len(lines)} rows; this code needs {outputs}"
            )
        keep = np.resize(np.array([list(line) for line in lines]).T.ravel() == "1", code.n)
        self.code, self.pattern, self.k, self.n = code, pattern, code.k, int(keep.sum())
        if self.n < self.k:
            raise InputError(
                f"puncturing pattern {pattern!r} leaves {self.n} coded bits for {self.k} "
                "information bits: keep more"
            )
        if facts.unrecoverable_bits and (lost := facts.unrecoverable_bits(keep)):
            warn(
                f"with {self.n} bits sent, {lost} of this code's {self.k} information bits stay "
                "unknown to its decoder even without noise, so the BER has a floor: send more bits"
            )
        self._kept = np.flatnonzero(keep).astype(np.int32)
        self._source = np.where(keep, np.cumsum(keep) - 1, self.n).astype(np.int32)

    def encode_lanes(self, bits: Int[Array, "k lanes"]) -> Int[Array, "n lanes"]:
        return take_rows(self.code.encode_lanes(bits), self._kept)

    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        return self._punctured(self.code.decode_lanes(self._depunctured(llr)))

    def init_decoder_state(self, lanes: int, iterations: int, is_punctured: bool) -> PyTree | None:
        if not is_plain_or_stateful(self, Punctured):  # a subclass may have its own decode_lanes
            return None
        return self.code.init_decoder_state(lanes, iterations, True)

    def decode_with_state(
        self, llr: Float[Array, "n lanes"], state: PyTree
    ) -> tuple[Decoded, PyTree]:
        decoded, state = Decoder(self.code).decode(self._depunctured(llr), state)
        return self._punctured(decoded), state

    def _depunctured(self, llr: Float[Array, "n lanes"]) -> Float[Array, "mother lanes"]:
        """The mother code's LLRs, with 0 for each bit that was not sent."""
        return take_rows(jnp.pad(llr, ((0, 1), (0, 0))), self._source)

    def _punctured(self, decoded: Decoded) -> Decoded:
        """The mother code's result, with only the extrinsic LLRs of the bits that were sent."""
        return decoded._replace(extrinsic=take_rows(decoded.extrinsic, self._kept))

    def __str__(self) -> str:
        return f"{super().__str__()}, punctured from {self.code}"

    def working_values(self) -> int:
        return self.code.working_values()

    def code_facts(self) -> CodeFacts:
        mother = self.code.code_facts()
        settings = {"code": self.code, **mother.settings, "puncture": self.pattern}
        has_settings = type(self) is Punctured and "puncture" not in mother.settings
        return mother._replace(
            trellis=None,
            mothers=(self.code, *mother.mothers),
            settings=settings if has_settings else {},
            parity_check=None,
            unrecoverable_bits=None,
        )
