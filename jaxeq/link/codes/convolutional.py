"""Rate-1/n convolutional codes, feedforward or recursive systematic."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeq import limits
from jaxeq.checks import InputError, checked_int
from jaxeq.link.codes.bcjr import Trellis, bcjr, reach_of
from jaxeq.link.codes.code import TRUSTED_LLR, Code, CodeFacts, Decoded, Decoder
from jaxeq.link.codes.generators import read_generators
from jaxeq.link.codes.names import termination_name
from jaxeq.link.codes.windowed import WindowedDecoder
from jaxeq.numerics.arrays import add, take_rows
from jaxeq.numerics.tracing import compiled
from jaxeq.numerics.windows import WHOLE, windows_for

_EXACT_STEPS = 4096  # tail-biting tries every start state while states × bits is at most this


class ConvolutionalCode(Code):
    """A convolutional code with one input, decoded by the BCJR algorithm.

    Args:
        generators: the generator polynomials as octal text, such as "23,35" or ["23", "35"]. The
            most significant bit of the longest is the current input, as in MATLAB's `poly2trellis`.
        info_bits: the number of information bits in a frame, without the tail.
        recursive: make the code recursive and systematic. The first generator is then the feedback,
            and the first output is the information bit.
        termination: "zero" adds a tail that leads the encoder back to the zero state; "tail-biting"
            starts it in the state in which it will end; "none" starts it at zero and adds no tail.
    """

    k: int = eqx.field(static=True)
    n: int = eqx.field(static=True)
    generators: tuple[int, ...] = eqx.field(static=True)
    _memory: int = eqx.field(static=True)
    _recursive: bool = eqx.field(static=True)
    _termination: str = eqx.field(static=True)

    def __init__(
        self,
        generators: str | Sequence[str],
        info_bits: int,
        *,
        recursive: bool = False,
        termination: str = "zero",
    ) -> None:
        self.generators = read_generators(generators, recursive)
        self._memory = max(self.generators).bit_length() - 1
        self._recursive = recursive
        self._termination = termination_name(termination)
        is_circular = self._termination == "tail-biting"
        self.k = checked_int(
            "info_bits", info_bits, 1 + is_circular * self._memory, limits.FRAME_BITS
        )
        n = (self.k + (self._termination == "zero") * self._memory) * len(self.generators)
        self.n = checked_int("the number of coded bits", n, 1, limits.FRAME_BITS)
        if recursive and is_circular:
            _circulation_states(self.generators[0], self.k)  # refuses a length that has none

    @compiled
    def encode_lanes(self, bits: Int[Array, "k lanes"]) -> Int[Array, "n lanes"]:
        memory, steps = self._memory, self.n // len(self.generators)
        entering = self._feed_back(bits) if self._recursive else bits
        mode = "wrap" if self._termination == "tail-biting" else "constant"
        register = jnp.pad(entering, ((memory, memory), (0, 0)), mode)
        outputs = [
            add(register[bit : bit + steps] for bit in range(memory + 1) if generator >> bit & 1)
            for generator in self.generators
        ]
        return jnp.stack(outputs, 1).reshape(self.n, -1) & 1

    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        steps = llr.reshape(-1, len(self.generators), llr.shape[1])
        length, (first, last, wrap) = len(steps), self.trellis_ends()
        if wrap:
            steps = take_rows(steps, np.arange(-wrap, length + wrap) % length)
        extrinsic, posterior = bcjr(steps, self._trellis(), first, last)
        extrinsic = extrinsic[wrap : wrap + length].reshape(llr.shape)
        return Decoded(extrinsic, posterior[wrap : wrap + self.k])

    def __str__(self) -> str:
        ending = {"zero": "zero-terminated", "none": "unterminated"}.get(self._termination)
        kind = "recursive, " * self._recursive + (ending or self._termination)
        return f"{super().__str__()}, {2**self._memory} states, {kind}"

    def code_facts(self) -> CodeFacts:
        generators = "rsc:" * self._recursive + ",".join(f"{g:o}" for g in self.generators)
        settings = {"code": generators, "termination": self._termination}
        return CodeFacts(
            TRUSTED_LLR,
            self._trellis(),
            has_windows=True,
            is_local=not self._recursive,
            settings=settings if type(self) is ConvolutionalCode else {},
        )

    def decoder_for(self, frames: int) -> Decoder:
        first, last, wrap = self.trellis_ends()
        windows = windows_for(self.n // len(self.generators), frames, reach_of(len(first)))
        is_tail_biting = wrap or first.shape[1] > 1
        # A subclass may have its own decode_lanes, which the windows would pass by.
        if windows == WHOLE or is_tail_biting or type(self) is not ConvolutionalCode:
            return Decoder(self)
        return WindowedDecoder(self, self._trellis(), first, last, windows)

    def _trellis(self) -> Trellis:
        """The code's trellis.

        Feedforward and recursive codes differ only in which parity is the information bit.
        """
        message = self.generators[0] if self._recursive else 1 << self._memory
        return Trellis(self.generators, message)

    def working_values(self) -> int:
        first, _, wrap = self.trellis_ends()
        return first.size * (self.k + 2 * wrap) + 6 * self.n * first.shape[1]

    def trellis_ends(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The allowed first and last states, and the number of steps to add at each end of a frame.

        This is not public.
        """
        states = 2**self._memory
        zero, any_state = np.eye(states, 1), np.ones((states, 1))
        if self._termination != "tail-biting":
            return zero, zero if self._termination == "zero" else any_state, 0
        if states * self.k <= _EXACT_STEPS:
            return np.eye(states), np.eye(states), 0
        return any_state, any_state, reach_of(states)  # it runs round each end

    def _feed_back(self, bits: Int[Array, "k lanes"]) -> Int[Array, "k lanes"]:
        """The bits that enter the register of a recursive encoder."""

        def step(state: Array, bit: Array) -> tuple[Array, Array]:
            entering = (bit + lax.population_count(state & self.generators[0])) & 1
            return (entering << self._memory | state) >> 1, entering.astype(bits.dtype)

        start = jnp.zeros(bits.shape[1], jnp.int32)
        if self._termination == "tail-biting":
            table = jnp.asarray(_circulation_states(self.generators[0], self.k))
            start = table[lax.scan(step, start, bits)[0]]
        return lax.scan(step, start, bits)[1]


class RunningCode(ConvolutionalCode):
    """A stretch of a feedforward code that began before it and goes on after it."""

    def __init__(self, generators: Sequence[str], info_bits: int) -> None:
        super().__init__(generators, info_bits, termination="none")

    def with_margins(self, bits: int) -> "RunningCode":
        return RunningCode([f"{g:o}" for g in self.generators], self.k + 2 * bits)

    def trellis_ends(self) -> tuple[np.ndarray, np.ndarray, int]:
        _, any_state, wrap = super().trellis_ends()
        return any_state, any_state, wrap


def _circulation_states(feedback: int, length: int) -> Int[np.ndarray, " states"]:
    """The start state for tail-biting, for each state in which a message ends when started at 0."""
    memory = feedback.bit_length() - 1
    states = np.arange(2**memory, dtype=np.int32)
    step = ((np.bitwise_count(states & feedback) & 1).astype(np.int32) << memory | states) >> 1
    unforced = states
    for place in range(length.bit_length()):  # `length` steps without input, by squaring
        unforced = step[unforced] if length >> place & 1 else unforced
        step = step[step]
    if len(set((states ^ unforced).tolist())) < len(states):
        raise InputError(
            f"the feedback {feedback:o} cannot bite its tail after {length} bits: "
            "change info_bits by one or two, or use another termination"
        )
    return np.argsort(states ^ unforced).astype(np.int32)
