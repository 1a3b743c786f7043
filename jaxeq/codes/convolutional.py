"""Rate-1/n convolutional codes, feedforward or recursive systematic."""

import re
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxeq import limits
from jaxeq.arrays import add, shift
from jaxeq.checks import InputError, whole
from jaxeq.codes.bcjr import bcjr
from jaxeq.codes.code import Code, Decoded


class ConvolutionalCode(Code):
    """A zero-terminated code from octal generators, such as "23,35", decoded by BCJR.

    The most significant bit of the longest generator is the current input. With `recursive`, the
    first generator is the feedback, and the first output is the information bit.
    """

    k: int = eqx.field(static=True)
    n: int = eqx.field(static=True)
    _generators: tuple[int, ...] = eqx.field(static=True)
    _memory: int = eqx.field(static=True)
    _recursive: bool = eqx.field(static=True)

    def __init__(
        self, generators: str | Sequence[str], info_bits: int, *, recursive: bool = False
    ) -> None:
        self._generators = _read_octal(generators)
        longest = max(self._generators).bit_length()
        self._memory = max(longest - 1, 0)
        self._recursive = recursive
        if 2**self._memory > limits.CODE_STATES:
            raise InputError(
                f"the code has 2^{self._memory} trellis states, over the limit of "
                f"{limits.CODE_STATES}: use generators up to {2 * limits.CODE_STATES - 1:o}"
            )
        if recursive and self._generators[0].bit_length() < longest:
            raise InputError("the feedback comes first, and must be as long as any other generator")
        self.k = whole("info_bits", info_bits, 1, limits.FRAME_BITS)
        n = (self.k + self._memory) * len(self._generators)
        self.n = whole("the number of coded bits", n, 1, limits.FRAME_BITS)

    def encode_lanes(self, bits: Int[Array, "k lanes"]) -> Int[Array, "n lanes"]:
        entering = self._feed_back(bits) if self._recursive else bits
        entering = jnp.pad(entering, ((0, self._memory), (0, 0)))
        delays = range(self._memory + 1)
        outputs = [
            add(shift(entering, -d) for d in delays if generator >> (self._memory - d) & 1) & 1
            for generator in self._generators
        ]
        return jnp.stack(outputs, 1).reshape(self.n, -1)

    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        # Both kinds share a trellis. They differ in which parity of the register is the message.
        message = self._generators[0] if self._recursive else 1 << self._memory
        steps = llr.reshape(-1, len(self._generators), llr.shape[1])
        extrinsic, posterior = bcjr(steps, self._generators, message, self._memory)
        return Decoded(extrinsic.reshape(llr.shape), posterior[: self.k])

    def _working_values(self) -> int:
        return 2**self._memory * self.k + 6 * self.n

    def _feed_back(self, bits: Int[Array, "k lanes"]) -> Int[Array, "k lanes"]:
        """The bits that enter the register of a recursive encoder."""

        def step(state: Array, bit: Array) -> tuple[Array, Array]:
            entering = (bit + lax.population_count(state & self._generators[0])) & 1
            return (entering << self._memory | state) >> 1, entering.astype(bits.dtype)

        return lax.scan(step, jnp.zeros(bits.shape[1], jnp.int32), bits)[1]


def _read_octal(generators: str | Sequence[str]) -> tuple[int, ...]:
    words = (
        re.split(r"\s*,\s*|\s+", generators.strip()) if isinstance(generators, str) else generators
    )
    if not isinstance(words, Sequence) or not all(isinstance(word, str) for word in words):
        raise InputError(
            'give the generators as octal text, such as "23,35": an integer could mean either base'
        )
    if not 1 <= len(words) <= limits.GENERATORS:
        raise InputError(f"a code has 1 to {limits.GENERATORS} generators, not {len(words)}")
    for word in words:
        if not re.fullmatch(r"0*[1-7][0-7]*", word):
            raise InputError(f"generator {word!r} is not a nonzero octal number: use digits 0 to 7")
    return tuple(int(word, 8) for word in words)
