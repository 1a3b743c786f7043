"""Systematic encoding from a parity-check matrix of any rank, on packed bits.

A position holds a parity bit if its column is independent of all those to its right, so a matrix in
standard form keeps its message in front. As in Richardson and Urbanke's encoder, most parity bits
are *peeled*: each follows from one check and the bits before it. Only the *gap* that remains needs
dense elimination. Python integers serve as bit vectors.
"""

import functools
import heapq
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, UInt8, UInt32

from jaxeq.numerics.arrays import AnyArray, take_rows

_WINDOW = 0.92  # a sparse random matrix has about this many independent last columns for each row


class SystematicEncoder(NamedTuple):
    """An encoder that computes the parity bits from masks over packed words.

    Both sets of masks are over the bits that are not peeled, in their order.
    """

    free: Int[AnyArray, " k"]
    """Where the message stands in the codeword."""
    unpeeled: Int[AnyArray, " unpeeled"]
    """Where each bit that is not peeled stands in the message followed by the gap."""
    gap_masks: UInt32[AnyArray, "words gap"]
    peeled_masks: UInt32[AnyArray, "words peeled"]
    order: Int[AnyArray, " n"]
    """Where each bit of the codeword stands in the message, the gap and the peeled bits."""

    def __call__(self, bits: Int[Array, "k lanes"]) -> Int[Array, "n lanes"]:
        no_gap = jnp.pad(bits, ((0, self.gap_masks.shape[1]), (0, 0)))
        known = jnp.concatenate([bits, _parities(self.gap_masks, take_rows(no_gap, self.unpeeled))])
        peeled = _parities(self.peeled_masks, take_rows(known, self.unpeeled))
        return take_rows(jnp.concatenate([known, peeled]), self.order)


def systematic_encoder(checks: list[list[int]], n: int) -> SystematicEncoder:
    """The encoder of the code whose checks involve these positions."""
    window = set(range(max(0, n - int(_WINDOW * len(checks))), n))
    while True:
        peeled = _peel(checks, window)
        rest = sorted(set(range(n)) - peeled.keys())
        words = -(-len(rest) // 32)
        values = _substitute(checks, peeled, {bit: 1 << i for i, bit in enumerate(rest)})
        spare = set(range(len(checks))) - set(peeled.values())
        equations = sorted((_xor(values[b] for b in checks[c]) for c in spare), key=int.bit_count)
        leads, gap_masks = _eliminate(_packed(equations, words))
        gap = [rest[lead] for lead in leads]
        # Peeling may only choose among columns that are certain to be parity positions.
        if not (loose := window - peeled.keys() - set(gap)):
            break
        seeds = dict.fromkeys(rest, 0) | {bit: 1 << i for i, bit in enumerate(loose)}
        columns = _columns(gap_masks, np.searchsorted(rest, list(loose)))
        seeds |= zip(gap, map(_integer, np.packbits(columns, 1, bitorder="little")))
        window -= _leftmost_basis(_substitute(checks, peeled, seeds), len(loose))

    free = sorted(set(rest) - set(gap))
    return SystematicEncoder(
        np.array(free, np.int32),
        np.argsort([*free, *gap]).astype(np.int32),
        _transposed(gap_masks),
        _transposed(_packed([values[bit] for bit in peeled], words)),
        np.argsort([*free, *gap, *peeled]).astype(np.int32),
    )


def _peel(checks: list[list[int]], window: set[int]) -> dict[int, int]:
    """Find the window's bits that can be solved one at a time, each with its check."""
    unknown = [[bit for bit in check if bit in window] for check in checks]
    checks_of: dict[int, list[int]] = {bit: [] for bit in window}
    for check, bits in enumerate(unknown):
        for bit in bits:
            checks_of[bit].append(check)
    # The check with the fewest unknowns comes first. It solves one; the others join the gap.
    queue = sorted((len(bits), check) for check, bits in enumerate(unknown) if bits)
    peeled = {}
    while queue:
        check = heapq.heappop(queue)[1]
        if unknown[check]:
            peeled[unknown[check][0]] = check
        for bit in unknown[check].copy():
            for other in checks_of[bit]:
                unknown[other].remove(bit)
                if unknown[other]:
                    heapq.heappush(queue, (len(unknown[other]), other))
    return peeled


def _substitute(
    checks: list[list[int]], peeled: dict[int, int], values: dict[int, int]
) -> dict[int, int]:
    """Given a vector for each bit that is not peeled, add those of the peeled bits."""
    for bit, check in peeled.items():
        values[bit] = _xor(values[other] for other in checks[check] if other != bit)
    return values


def _eliminate(
    matrix: UInt8[np.ndarray, "rows bytes"],
) -> tuple[list[int], UInt8[np.ndarray, "rank bytes"]]:
    """The reduced echelon form, with each row's highest bit as its pivot.

    Eight rows go at once, through a table of their sums: the method of the Four Russians.
    """
    leads: list[int] = []
    table = np.zeros((256, matrix.shape[1]), np.uint8)
    for first in range(0, len(matrix), 8):
        block: dict[int, int] = {}
        for row in map(_integer, matrix[first : first + 8]):
            row ^= _xor(other for lead, other in block.items() if row >> lead & 1)
            if row:
                new = row.bit_length() - 1
                block = {lead: x ^ row if x >> new & 1 else x for lead, x in block.items()}
                block[new] = row
        if not block:
            continue
        pivots = _packed(list(block.values()), matrix.shape[1] // 4)
        for i, pivot in enumerate(pivots):
            np.bitwise_xor(table[: 2**i], pivot, out=table[2**i : 2 ** (i + 1)])
        index = np.packbits(_columns(matrix, np.array(list(block))), 1, bitorder="little")[:, 0]
        for at in np.unique(np.flatnonzero(index) // 32) * 32:  # few enough to stay in the cache
            matrix[at : at + 32] ^= table.take(index[at : at + 32], 0)
        matrix[len(leads) : len(leads) + len(block)] = pivots
        leads += block
    return leads, matrix[: len(leads)]


def _leftmost_basis(vectors: dict[int, int], rank: int) -> set[int]:
    """The positions whose vector is independent of those to their left."""
    basis: dict[int, int] = {}
    positions: set[int] = set()
    for position, vector in sorted(vectors.items()):
        while vector.bit_length() in basis:
            vector ^= basis[vector.bit_length()]
        if vector:
            basis[vector.bit_length()] = vector
            positions.add(position)
        if len(basis) == rank:
            break
    return positions


def _xor(vectors: Iterable[int]) -> int:
    return functools.reduce(operator.xor, vectors, 0)


def _integer(packed: UInt8[np.ndarray, " bytes"]) -> int:
    return int.from_bytes(packed.tobytes(), "little")


def _packed(vectors: list[int], words: int) -> UInt8[np.ndarray, "vectors bytes"]:
    data = bytearray().join(vector.to_bytes(4 * words, "little") for vector in vectors)
    return np.frombuffer(data, np.uint8).reshape(len(vectors), 4 * words)


def _columns(
    matrix: UInt8[np.ndarray, "rows bytes"], columns: Int[np.ndarray, " columns"]
) -> UInt8[np.ndarray, "rows columns"]:
    return matrix[:, columns // 8] >> (columns % 8).astype(np.uint8) & 1


def _transposed(matrix: UInt8[np.ndarray, "rows bytes"]) -> UInt32[np.ndarray, "words rows"]:
    words = matrix.view("<u4")
    out = np.empty(words.shape[::-1], np.uint32)
    for at in range(0, len(words), 64):  # all at once, every element would miss the cache
        out[:, at : at + 64] = words[at : at + 64].T
    return out


def _parities(
    masks: UInt32[AnyArray, "words rank"], bits: Int[Array, "k lanes"]
) -> Int[Array, "rank lanes"]:
    padded = jnp.pad(bits.astype(jnp.uint32), ((0, -len(bits) % 32), (0, 0)))
    places = jnp.arange(32, dtype=jnp.uint32)[:, None]
    words = (padded.reshape(len(masks), 32, -1) << places).sum(1, dtype=jnp.uint32)

    def step(folded: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        mask, word = pair
        return folded ^ (word[:, None] & mask), None

    start = jnp.zeros((bits.shape[1], masks.shape[1]), jnp.uint32)
    folded, _ = lax.scan(step, start, (jnp.asarray(masks), words))
    return (lax.population_count(folded) & 1).T.astype(bits.dtype)
