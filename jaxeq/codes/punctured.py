"""Puncturing: a code with some of its bits left out."""

import re

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeq.checks import InputError
from jaxeq.codes.code import Code, Decoded
from jaxeq.codes.convolutional import ConvolutionalCode
from jaxeq.numerics.arrays import rows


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
        outputs = len(code.generators) if isinstance(code, ConvolutionalCode) else 1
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
        self._kept = np.flatnonzero(keep).astype(np.int32)
        self._source = np.where(keep, np.cumsum(keep) - 1, self.n).astype(np.int32)

    def encode_lanes(self, bits: Int[Array, "k lanes"]) -> Int[Array, "n lanes"]:
        return rows(self.code.encode_lanes(bits), self._kept)

    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        return self.punctured(self.code.decode_lanes(self.filled(llr)))

    def filled(self, llr: Float[Array, "n lanes"]) -> Float[Array, "mother lanes"]:
        """With 0 for each bit that was not sent. This is not public."""
        return rows(jnp.pad(llr, ((0, 1), (0, 0))), self._source)

    def punctured(self, decoded: Decoded) -> Decoded:
        """Of the bits that were sent. This is not public."""
        return decoded._replace(extrinsic=rows(decoded.extrinsic, self._kept))

    def __str__(self) -> str:
        return f"{super().__str__()}, punctured from {self.code}"

    def working_values(self) -> int:
        return self.code.working_values()

    def trusted_llr(self) -> float | None:
        return self.code.trusted_llr()
