"""The interface of a channel code."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Shaped
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_int, is_traced, overridden, soft_values
from jaxeq.link.codes.bcjr import Trellis
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.lanes import over_frames
from jaxeq.numerics.primitives import as_operation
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


class CodeFacts(NamedTuple):
    """What receivers and sweeps ask of a code beyond its public contract.

    The defaults hold for any code, and so are those of a user's.
    """

    trusted_llr: float | None = None
    """The bound on the decoder's input within a receiver that has no `clip`."""
    trellis: Trellis | None = None
    """The trellis, if each of its steps gives the next few coded bits."""
    has_windows: bool = False
    """Whether one long frame is decoded as fast as many short ones side by side."""
    is_local: bool = False
    """Whether an information bit changes only a few coded bits."""
    has_time_order: bool = True
    """Whether neighbouring coded bits may depend on each other more than distant ones do."""
    has_one_length: bool = False
    """Whether it is a block code, whose name does not say how to make it in another length."""
    given_rounds: int | None = None
    """The rounds of an iterative decoder, if the user has fixed them."""
    state_revision: int = 0
    """What a decoder that keeps its state adds to the algorithm's number in a results folder."""
    mothers: tuple["Code", ...] = ()
    """The code that it is punctured from, and any that this is punctured from in turn."""
    settings: Mapping[str, object] = {}
    """The settings of a sweep that give this code, where they are more than the object itself."""
    parity_check: Callable[[], Any] | None = None
    """A function for the sparse matrix that gives this code and its decoder again."""
    unrecoverable_bits: Callable[[np.ndarray], int] | None = None
    """From which coded bits are sent, to how many information bits the decoder can never find."""


class Code(eqx.Module):
    """The base class of binary channel codes.

    To add a code, subclass this, give `k` and `n`, and write `encode_lanes` and `decode_lanes` as
    pure JAX functions. Their arrays have one column, or lane, for each frame.

    An iterative decoder may also keep a state from one turbo iteration to the next. For that, write
    `init_decoder_state` and `decode_with_state` too.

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

    def init_decoder_state(self, lanes: int, iterations: int, is_punctured: bool) -> PyTree | None:
        """Make the decoder's state before the first turbo iteration. Writing this is optional.

        Args:
            lanes: the number of frames that are decoded at once.
            iterations: the number of turbo iterations that the receiver has.
            is_punctured: whether the code is inside a `Punctured`, so that some LLRs are always 0.

        Returns:
            An array, or any pytree of arrays, with `lanes` on the last axis of each. None, which is
            the default, has the receiver call `decode_lanes` afresh in every iteration.
        """
        return None

    def decode_with_state(
        self, llr: Float[Array, "n lanes"], state: PyTree
    ) -> tuple[Decoded, PyTree]:
        """Decode each column, going on from the last turbo iteration.

        A receiver calls this in place of `decode_lanes`, if `init_decoder_state` gives a state.

        Args:
            llr: the equalizer's new LLRs of the coded bits, with a column for each frame.
            state: what the last call returned, or at first what `init_decoder_state` did.

        Returns:
            The result, as from `decode_lanes`; and the next state, with the same shapes and types.
        """
        raise InputError(
            f"{type(self).__name__} has an init_decoder_state, and so needs a decode_with_state too"
        )

    def encode(self, bits: ArrayLike) -> Int[Array, "n *batch"]:
        """Encode one frame or several.

        Args:
            bits: the information bits, 0 or 1, shaped `(k, *batch)`. Further axes are frames.

        Returns:
            The coded bits, shaped `(n, *batch)`.
        """
        given = _frames_of("bits", checked_array("bits", bits), self.k)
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

    def code_facts(self) -> CodeFacts:
        """What receivers and sweeps need to know of this code. This is not public."""
        return CodeFacts()

    def decoder_for(self, frames: int) -> "Decoder":
        """The decoder for so many frames, with its order of LLRs. This is not public."""
        return Decoder(self)


@dataclasses.dataclass(frozen=True)
class Decoder:
    """A code's decoder inside a receiver, which takes and gives LLRs in an order of its own.

    The receiver reorders the LLRs anyway, so that order costs nothing. Here it is the code's.
    """

    code: Code

    def fold(self, x: Shaped[Array, "n columns"]) -> Shaped[Array, "folded columns"]:
        """Reorder values of the coded bits from the code's order to the decoder's."""
        return x

    def unfold(self, x: Shaped[Array, "folded columns"]) -> Shaped[Array, "n columns"]:
        """Reorder values of the coded bits from the decoder's order to the code's."""
        return x

    def decode(
        self, llr: Float[Array, "folded frames"], state: PyTree | None
    ) -> tuple[Decoded, PyTree | None]:
        """Decode from a state, or afresh if it is None. The extrinsic LLRs are folded too."""
        owner = type(mother_codes(self.code)[-1]).__name__
        if state is None:
            return self._checked(self.code.decode_lanes(llr), llr, f"{owner}.decode_lanes"), None
        result, name = self.code.decode_with_state(llr, state), f"{owner}.decode_with_state"
        if isinstance(result, Decoded) or len(result) != 2:
            raise InputError(f"{name} must return a pair: a Decoded, and the next state")
        given, returned = (_shapes_and_types(each) for each in (state, result[1]))
        if given != returned:
            raise InputError(
                f"{name} must return a state like the one that it is given, {given!s:.200}, and "
                f"not {returned!s:.200}"
            )
        return self._checked(result[0], llr, name), result[1]

    def _checked(self, decoded: Decoded, llr: Array, name: str) -> Decoded:
        wanted = llr.shape, (self.code.k, llr.shape[1])
        if not isinstance(decoded, Decoded):
            raise InputError(f"{name} must return a jaxeq.Decoded, not {type(decoded).__name__}")
        if (found := tuple(map(jnp.shape, decoded[:2]))) != wanted:
            raise InputError(
                f"{name} must return an extrinsic of shape (n, lanes) = {wanted[0]} and an llr of "
                f"shape (k, lanes) = {wanted[1]}, not {found[0]} and {found[1]}"
            )
        return decoded


def _shapes_and_types(state: PyTree) -> PyTree:
    return jax.tree.map(lambda x: f"{jnp.result_type(x)}{list(jnp.shape(x))}", state)


def first_decoder_state(code: Code, lanes: int, iterations: int) -> PyTree | None:
    """The result of the code's `init_decoder_state`, checked against the contract."""
    state = code.init_decoder_state(lanes, iterations, False)
    for leaf in jax.tree.leaves(state):
        if not eqx.is_array(leaf) or leaf.shape[-1:] != (lanes,):
            found = f"shape {leaf.shape}" if eqx.is_array(leaf) else f"{leaf!r:.40}"
            raise InputError(
                f"{type(mother_codes(code)[-1]).__name__}.init_decoder_state must return arrays "
                f"whose last axis is the lanes, here {lanes}, and not {found}: a sweep starts and "
                "stops each frame by itself"
            )
    return jax.tree.map(jnp.asarray, state)


def has_decoder_state(code: Code, iterations: int) -> bool:
    """Whether the code's decoder keeps a state between turbo iterations."""
    mother = mother_codes(code)[-1]
    if (
        "decode_with_state" in overridden(mother)
        and type(mother).init_decoder_state is Code.init_decoder_state
    ):
        raise InputError(
            f"{type(mother).__name__} has a decode_with_state, which would not be used: write an "
            "init_decoder_state too"
        )
    return jax.eval_shape(lambda: first_decoder_state(code, 3, iterations)) is not None


def is_plain_or_stateful(code: Code, built_in: type[Code]) -> bool:
    """Whether a code is of exactly this class, or of a subclass that has opted into a state."""
    methods = {"init_decoder_state", "decode_with_state"}
    return type(code) is built_in or bool(methods & overridden(code))


def mother_codes(code: Code) -> tuple[Code, ...]:
    """The code, and then any that it is punctured from."""
    return code, *code.code_facts().mothers


@compiled
def _encode(code: Code, bits: Shaped[AnyArray, "k lanes"]) -> Int[Array, "n lanes"]:
    """Encode inside an `Operation`, so that any encoder works on sharded frames."""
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
        self.k = self.n = checked_int("info_bits", info_bits, 1, limits.FRAME_BITS)

    def encode_lanes(self, bits: Int[Array, "k lanes"]) -> Int[Array, "n lanes"]:
        return bits

    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        return Decoded(jnp.zeros_like(llr), llr)

    def code_facts(self) -> CodeFacts:
        settings = {"code": "none"} if type(self) is Uncoded else {}
        return CodeFacts(has_windows=True, is_local=True, settings=settings)
