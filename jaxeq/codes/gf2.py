"""Systematic encoding from a parity-check matrix of any rank, on packed bits."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, UInt32


def solve_checks(
    checks: list[list[int]], n: int
) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, " rank"], UInt32[np.ndarray, "words rank"]]:
    """The free positions, the parity positions, and each parity bit as a mask over the free ones.

    Pivots are taken from the right, so a matrix in standard form keeps its message in front.
    """
    pivots: dict[int, int] = {}  # Python integers are bit vectors with a fast XOR
    for check in checks:
        row = sum(1 << column for column in check)
        while row and (lead := row.bit_length() - 1) in pivots:
            row ^= pivots[lead]
        if row:
            pivots[lead] = row

    parity = sorted(pivots)
    free = np.setdiff1d(np.arange(n), parity)
    masks = np.zeros((len(parity), -(-len(free) // 32) * 4), np.uint8)
    solved = 0
    for i, lead in enumerate(parity):
        row = pivots[lead]
        while pending := row & solved:
            row ^= pivots[pending.bit_length() - 1]
        pivots[lead] = row
        solved |= 1 << lead
        packed = np.frombuffer(row.to_bytes(-(-n // 8), "little"), np.uint8)
        mask = np.packbits(np.unpackbits(packed, bitorder="little")[free], bitorder="little")
        masks[i, : len(mask)] = mask
    return free, np.array(parity, int), np.ascontiguousarray(masks.view("<u4").T)


def parity_bits(
    masks: UInt32[Array, "words rank"], bits: Int[Array, "k lanes"]
) -> Int[Array, "rank lanes"]:
    padded = jnp.pad(bits.astype(jnp.uint32), ((0, -len(bits) % 32), (0, 0)))
    places = jnp.arange(32, dtype=jnp.uint32)[:, None]
    words = (padded.reshape(len(masks), 32, -1) << places).sum(1, dtype=jnp.uint32)

    def step(folded: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        mask, word = pair
        return folded ^ (word[:, None] & mask), None

    start = jnp.zeros((bits.shape[1], masks.shape[1]), jnp.uint32)
    folded, _ = lax.scan(step, start, (masks, words))
    return (lax.population_count(folded) & 1).T.astype(bits.dtype)
