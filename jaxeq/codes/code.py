"""The interface of a channel code."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, numeric, soft_values, whole
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.lanes import over_frames
from jaxeq.numerics.primitives import as_operation
from jaxeq.numerics.tracers import is_traced
from jaxeq.numerics.tracing import compiled

# The most that a built-in decoder takes from an equalizer, whose LLRs are approximate and grow with
# the SNR. Each check's own message is no larger, so a few of them can correct any one bit.
TRUSTED_LLR = 15.0


class Decoded(NamedTuple):
    """What a decoder returns. LLRs are log P(0)/P(1).

    Attributes:
        extrinsic: the extrinsic LLR of each coded bit: its posterior LLR minus its input LLR.
        llr: the posterior LLR of each information bit.
        failed_checks: how many parity checks the hard decisions break, so 0 for a codeword. None
            for a code that does not count them, such as a convolutional one.
    """

    extrinsic: Float[Array, "n *batch"]
    llr: Float[Array, "k *batch"]
    failed_checks: Int[Array, "*batch"] | None = None


class Code(eqx.Module):
    """The base class of binary channel codes.

    To add a code, subclass this, give `k` and `n`, and write `encode_lanes` and `decode_lanes` as
    pure JAX functions. Their arrays have one column, or lane, for each frame.

    Attributes:
        k: the number of information bits in a frame.
        n: the number of coded bits in a frame.
    """

    k: eqx.AbstractVar[int]
    n: eqx.AbstractVar[int]

    @abc.abstractmethod
    def encode_lanes(self, bits: Int[Array, "k lanes"]) -> Int[Array, "n lanes"]:
        """Encode each column. A subclass writes this; its users call `encode`.

        Args:
            bits: the information bits, 0 or 1, with a column for each frame.

        Returns:
            The codewords, with a column for each frame.
        """

    @abc.abstractmethod
    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        """Decode each column. A subclass writes this; its users call `decode`.

        Args:
            llr: the LLRs of the coded bits, log P(0)/P(1), with a column for each frame.

        Returns:
            The extrinsic and posterior LLRs, which must be finite.
        """

    def encode(self, bits: ArrayLike) -> Int[Array, "n *batch"]:
        """Encode one frame or several.

        Args:
            bits: the information bits, 0 or 1, shaped `(k, *batch)`. Further axes are frames.

        Returns:
            The coded bits, shaped `(n, *batch)`.
        """
        given = _frames_of("bits", numeric("bits", bits), self.k)
        if not is_traced(given) and not np.isin(given, (0, 1)).all():
            raise InputError("bits must be 0 or 1")
        coded = _encode(self, given.reshape(self.k, -1))
        return coded.reshape(self.n, *given.shape[1:])

    def decode(self, llr: ArrayLike) -> Decoded:
        """Decode one frame or several, with soft input and soft output.

        Args:
            llr: the LLRs of the coded bits, log P(0)/P(1), shaped `(n, *batch)`.

        Returns:
            The coded bits' extrinsic LLRs and the information bits' posterior LLRs.
        """
        return _decode(self, _frames_of("llr", soft_values("llr", llr), self.n))

    def __str__(self) -> str:
        return f"k = {self.k}, n = {self.n}, rate {self.k / self.n:.3g}"

    def working_values(self) -> int:
        """Estimate the decoder's memory, from which jaxeq decides how many frames to run at once.

        Returns:
            About how many numbers the decoder holds at once for one frame.
        """
        return 8 * self.n

    def trusted_llr(self) -> float | None:
        """The bound on its input within a receiver that has no `clip`. This is not public."""
        return None


@compiled
def _encode(code: Code, bits: Shaped[AnyArray, "k lanes"]) -> Int[Array, "n lanes"]:
    """As an operation, so that any encoder works on sharded frames."""
    arrays, rest = eqx.partition(code, eqx.is_array)
    return as_operation(
        lambda arrays, bits: eqx.combine(arrays, rest).encode_lanes(bits),
        arrays,
        jnp.asarray(bits, jnp.int8),
    )


@compiled
def _decode(code: Code, llr: Float[AnyArray, "n *batch"]) -> Decoded:
    lanes = floating(llr).reshape(code.n, -1)
    decoded = over_frames(lambda code, llr: code.decode_lanes(llr), code, lanes)
    return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + llr.shape[1:]), decoded)


def _frames_of(what: str, array: AnyArray, length: int) -> AnyArray:
    if array.shape[:1] != (length,):
        raise InputError(f"{what} must have {length} along its first axis, not shape {array.shape}")
    return array


class Uncoded(Code):
    """The absence of a code: the information bits are sent as they are.

    Args:
        info_bits: the number of bits in a frame, which is both `k` and `n`.
    """

    k: int = eqx.field(static=True)
    n: int = eqx.field(static=True)

    def __init__(self, info_bits: int) -> None:
        self.k = self.n = whole("info_bits", info_bits, 1, limits.FRAME_BITS)

    def encode_lanes(self, bits: Int[Array, "k lanes"]) -> Int[Array, "n lanes"]:
        return bits

    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        return Decoded(jnp.zeros_like(llr), llr)
