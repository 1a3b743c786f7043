"""Blocks with a cyclic prefix, as in SC-FDE."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from jaxeq import limits
from jaxeq.checks import InputError, checked_int


class Blocks(NamedTuple):
    """How a frame is cut into blocks, each after a copy of its own end. Lengths are in periods."""

    size: int
    prefix: int
    start: int
    """The length of the preamble, which stands before the first block."""
    number: int
    filler: int
    """The silence that completes the last block."""

    @classmethod
    def of(cls, cyclic_prefix: object, start: int, periods: int) -> "Blocks":
        """The blocks for a user's (size, prefix), and so many periods after the preamble."""
        if not isinstance(cyclic_prefix, (tuple, list)) or len(cyclic_prefix) != 2:
            raise InputError(
                "cyclic_prefix must be (N, P): blocks of N symbols, each with a prefix of P; not "
                f"{cyclic_prefix!r:.60}"
            )
        size = checked_int("the symbols in a block", cyclic_prefix[0], 1, limits.FRAME_BITS)
        prefix = checked_int(f"the prefix of a block of {size}", cyclic_prefix[1], 0, size)
        return cls(size, prefix, start, -(-periods // size), -periods % size)

    @property
    def originals(self) -> Int[np.ndarray, " sent"]:
        """For each period after the preamble, its place among the blocks without their prefixes."""
        within = np.arange(-self.prefix, self.size) % self.size
        return (self.size * np.arange(self.number)[:, None] + within).ravel()

    @property
    def is_body(self) -> np.ndarray:
        """For each period after the preamble, whether it is not part of a prefix."""
        return np.tile(np.arange(-self.prefix, self.size) >= 0, self.number)

    def bodies(self, x: Shaped[Array, "periods ..."]) -> Shaped[Array, "size number ..."]:
        """Each block's values, without the prefixes and whatever follows the last block."""
        sent = self.prefix + self.size
        by_block = x[: self.number * sent].reshape(self.number, sent, *x.shape[1:])
        return by_block[:, self.prefix :].swapaxes(0, 1)

    def joined(self, x: Shaped[Array, "size number ..."]) -> Shaped[Array, "periods ..."]:
        """The inverse of `bodies`, in which each prefix is a copy."""
        sent = jnp.concatenate([x[self.size - self.prefix :], x])
        return sent.swapaxes(0, 1).reshape(-1, *x.shape[2:])
