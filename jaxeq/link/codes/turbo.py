"""LTE's turbo code (3GPP TS 36.212): two recursive encoders, an interleaver, and rate matching."""

import importlib.resources
import math
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeq import limits
from jaxeq.checks import checked_int
from jaxeq.link.codes.code import TRUSTED_LLR, Code, CodeFacts, Decoded
from jaxeq.link.codes.convolutional import ConvolutionalCode
from jaxeq.link.codes.names import TurboSizes
from jaxeq.numerics.arrays import summed, take_rows
from jaxeq.numerics.tracing import compiled

ROUNDS = 8  # each through both decoders
_ROUNDS_IN_ALL = 24  # of all turbo iterations together, for the decoder that keeps its messages
_KEPT = 0.75  # the factor on those messages, which came from worse LLRs
_TAIL = 3  # steps of each encoder
_COLUMNS = 32  # of rate matching's interleaver


class TurboMessages(eqx.Module):
    """The state that the decoder carries from one turbo iteration to the next."""

    llr: Float[Array, "k lanes"]
    """The second decoder's extrinsic LLRs of the information bits."""
    rounds: int = eqx.field(static=True)
    """The rounds in each turbo iteration."""


class TurboCode(Code):
    """One code block, decoded by two BCJR decoders in turn. `standard_code` makes it.

    The mother codeword has the systematic bit and both parity bits of each step, and then each
    encoder's tail.
    """

    k: int = eqx.field(static=True)
    n: int = eqx.field(static=True)
    _sizes: TurboSizes = eqx.field(static=True)
    _given_rounds: int | None = eqx.field(static=True)
    _component: ConvolutionalCode
    _interleaver: Int[np.ndarray, " k"]
    _deinterleaver: Int[np.ndarray, " k"]
    _sent: Int[np.ndarray, " n"]
    """Each sent bit's place in the mother codeword."""
    _copies: Int[np.ndarray, "repeats mother"]
    """The places at which each mother bit is sent, filled up with one past the last."""

    def __init__(self, sizes: TurboSizes, *, iterations: int | None = None) -> None:
        if iterations is not None:
            iterations = checked_int("the decoder's iterations", iterations, 1, limits.ITERATIONS)
        self._sizes, self._given_rounds, mother = sizes, iterations, 3 * sizes.k + 4 * _TAIL
        self.k, self.n = sizes.k, sizes.n or mother
        self._component = ConvolutionalCode("13,15", self.k, recursive=True)
        self._interleaver = lte_interleaver(self.k)
        self._deinterleaver = np.argsort(self._interleaver).astype(np.int32)
        order = np.arange(mother) if sizes.n is None else _circular_buffer(mother // 3)
        self._sent = np.resize(order, self.n).astype(np.int32)
        self._copies = np.full((-(-self.n // mother), mother), self.n, np.int32)
        self._copies[np.arange(self.n) // mother, self._sent] = np.arange(self.n)

    @compiled
    def encode_lanes(self, bits: Int[Array, "k lanes"]) -> Int[Array, "n lanes"]:
        first, second = map(
            self._component.encode_lanes, (bits, take_rows(bits, self._interleaver))
        )
        steps = jnp.stack([bits, first[1 : 2 * self.k : 2], second[1 : 2 * self.k : 2]], 1)
        return take_rows(self._joined(steps, first, second), self._sent)

    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        nothing = jnp.zeros_like(llr, shape=(self.k, llr.shape[1]))
        return self.decode_with_state(llr, TurboMessages(nothing, self._given_rounds or ROUNDS))[0]

    def init_decoder_state(
        self, lanes: int, iterations: int, is_punctured: bool
    ) -> TurboMessages | None:
        if self._given_rounds:
            return None
        rounds = min(math.ceil(_ROUNDS_IN_ALL / iterations), ROUNDS)
        return TurboMessages(jnp.zeros((self.k, lanes)), rounds)

    def decode_with_state(
        self, llr: Float[Array, "n lanes"], state: TurboMessages
    ) -> tuple[Decoded, TurboMessages]:
        k, lanes = self.k, llr.shape[1]
        mother = summed(take_rows(jnp.pad(llr, ((0, 1), (0, 0))), self._copies))
        systematic, *parities = jnp.unstack(mother[: 3 * k].reshape(k, 3, lanes), axis=1)
        tails = jnp.split(mother[3 * k :], 2)

        def extrinsic(which: int, of_bits: Array) -> Float[Array, "steps lanes"]:
            steps = jnp.stack([of_bits, parities[which]], 1).reshape(2 * k, lanes)
            return self._component.decode_lanes(jnp.concatenate([steps, tails[which]])).extrinsic

        @jax.checkpoint
        def one_round(last: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            first = extrinsic(0, systematic + last[0])
            second = extrinsic(1, take_rows(systematic + first[: 2 * k : 2], self._interleaver))
            return (take_rows(second[: 2 * k : 2], self._deinterleaver), first, second), None

        blank = jnp.zeros_like(llr, shape=(self._component.n, lanes))
        start: tuple[Array, ...] = _KEPT * state.llr, blank, blank
        (from_second, first, second), _ = lax.scan(one_round, start, length=state.rounds)
        of_bits = first[: 2 * k : 2] + from_second
        steps = jnp.stack([of_bits, first[1 : 2 * k : 2], second[1 : 2 * k : 2]], 1)
        found = take_rows(self._joined(steps, first, second), self._sent)
        if len(self._copies) > 1:  # a repeated bit also hears from its other copies
            found += take_rows(mother, self._sent) - llr
        return Decoded(found, systematic + of_bits), TurboMessages(from_second, state.rounds)

    def _joined(self, steps: Array, first: Array, second: Array) -> Array:
        """The mother codeword's values: those of its steps, and the two components' tails."""
        tails = first[2 * self.k :], second[2 * self.k :]
        return jnp.concatenate([steps.reshape(3 * self.k, -1), *tails])

    def __str__(self) -> str:
        return f"{super().__str__()}, turbo with 8 states"

    def working_values(self) -> int:
        return self._component.working_values() + 6 * max(self.n, 3 * self.k)

    def code_facts(self) -> CodeFacts:
        name = f"lte:{self.k}" + f",{self.n}" * (self._sizes.n is not None)
        return CodeFacts(
            TRUSTED_LLR,
            has_one_length=True,
            given_rounds=self._given_rounds,
            settings={"code": name, "decoder_iterations": self._given_rounds},
        )


def lte_interleaver(k: int) -> Int[np.ndarray, " k"]:
    """For each bit of the second encoder, its place among the information bits."""
    table = importlib.resources.files("jaxeq.link.codes").joinpath("lte_interleavers.txt")
    ((linear, square),) = re.findall(rf"\b{k}:(\d+),(\d+)", table.read_text("utf-8"))
    i = np.arange(k, dtype=np.int64)
    return ((int(linear) * i + int(square) * i**2) % k).astype(np.int32)


def _circular_buffer(steps: int) -> Int[np.ndarray, " mother"]:
    """The mother bits in the order in which redundancy version 0 sends them: section 5.1.4.1."""
    rows = -(-steps // _COLUMNS)
    size = rows * _COLUMNS
    columns = np.array([int(f"{i:05b}"[::-1], 2) for i in range(_COLUMNS)])
    read = (columns[:, None] + _COLUMNS * np.arange(rows)).ravel()
    # Dummy bits fill the first row, and get negative places.
    systematic, first, second = (
        3 * (places - (size - steps)) + i
        for i, places in enumerate((read, read, (read + 1) % size))
    )
    buffer = np.roll(np.concatenate([systematic, np.stack([first, second], 1).ravel()]), -2 * rows)
    return buffer[buffer >= 0]
