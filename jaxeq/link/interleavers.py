"""Interleavers by name. Each is a permutation: coded bit `order[i]` is sent i-th."""

import math
import re

import numpy as np
from jaxtyping import Int

from jaxeq.checks import InputError, checked_int, permutation

RANDOM, NONE = "random", "none"
_NAME = re.compile(r"(random|none)|(s-random|block):(\d{1,9})")
_ATTEMPTS = 100
_TRIED_AT_ONCE = 64  # candidates for an S-random interleaver's next bit


def is_interleaver_name(text: str) -> bool:
    """Whether a text names an interleaver, even if it is misspelt after its first word."""
    return text.lower().partition(":")[0] in (RANDOM, NONE, "s-random", "block")


def interleaver_name(text: str) -> str:
    """An interleaver's name in its usual spelling. An unknown name is refused."""
    if not (match := _NAME.fullmatch(text.lower())):
        raise InputError(
            f"unknown interleaver {text!r:.60}: give random, none, s-random:S, block:ROWS, or a "
            "permutation"
        )
    return match[1] or f"{match[2]}:{int(match[3])}"


def interleaver_of(given: object, bits: int, seed: int) -> Int[np.ndarray, " bits"]:
    """The permutation that a name stands for, or else the user's own, checked."""
    if not isinstance(given, str):
        return permutation("the interleaver", given, bits)
    family, _, size = interleaver_name(given).partition(":")
    # NumPy freezes RandomState's stream, so a seed means one interleaver for good.
    random = np.random.RandomState(checked_int("seed", seed, 0, 2**32 - 1))
    if family == "block":
        order = _block(
            bits, checked_int(f"for {bits} bits, the rows of a block", int(size), 1, bits)
        )
    elif family == "s-random":
        most = math.isqrt(bits // 2)
        order = _s_random(bits, checked_int(f"for {bits} bits, S", int(size), 1, most), random)
    else:
        order = random.permutation(bits) if family == RANDOM else np.arange(bits)
    return order.astype(np.int32)


def _block(bits: int, rows: int) -> Int[np.ndarray, " bits"]:
    """A block interleaver, written by rows and read by columns. Empty cells are skipped."""
    order = np.arange(rows * -(-bits // rows)).reshape(rows, -1).T.ravel()
    return order[order < bits]


def _s_random(bits: int, spread: int, random: np.random.RandomState) -> Int[np.ndarray, " bits"]:
    """Draw an S-random interleaver.

    Bits that are sent up to `spread` places apart lie further apart than that in the code.
    """
    for _ in range(_ATTEMPTS):
        order, left = _spread_greedily(random.permutation(bits), spread)
        for bit in left:  # putting one between two others only moves those further apart
            near = np.append(0, np.cumsum(abs(order - bit) <= spread))
            places = np.arange(len(order) + 1)
            clashes = near[(places + spread).clip(max=len(order))] - near[(places - spread).clip(0)]
            if clashes.all():
                break
            order = np.insert(order, random.choice(places[clashes == 0]), bit)
        else:
            return order
    raise InputError(f"found no s-random interleaver of {bits} bits with S = {spread}: lower S")


def _spread_greedily(pool: np.ndarray, spread: int) -> tuple[np.ndarray, np.ndarray]:
    """Order bits by always taking the first that is far from the last few.

    Also returns the rest.
    """
    blocked = np.zeros(len(pool), np.int32)

    def around(bit: int) -> slice:
        return slice(max(bit - spread, 0), bit + spread + 1)

    for at in range(len(pool)):
        for stop in (at + _TRIED_AT_ONCE, len(pool)):
            if not blocked[pool[chosen := at + int(blocked[pool[at:stop]].argmin())]]:
                break
        else:
            return pool[:at], pool[at:]
        pool[at], pool[chosen] = pool[chosen], pool[at]
        blocked[around(pool[at])] += 1
        if at >= spread:
            blocked[around(pool[at - spread])] -= 1
    return pool, pool[:0]


def separates_neighbours(order: Int[np.ndarray, " bits"]) -> bool:
    """Whether most bits that are sent close together come from different places in the code."""
    return all(np.median(abs(order[lag:] - order[:-lag])) > 2 for lag in range(1, 5))


def matrix_order(
    bits: int, rows: int, row_step: int, column_step: int, pass_step: int = 1
) -> Int[np.ndarray, " bits"]:
    """The order in which a matrix interleaver sends its bits.

    They fill column after column, `row_step` rows apart. They leave in passes down the rows, each
    bit `column_step` columns behind the one before. A pass starts `pass_step` columns further on.
    """
    passes, row = np.divmod(np.arange(bits), rows)
    column = (pass_step * passes - column_step * row) % (bits // rows)
    return column * rows + row * pow(row_step, -1, rows) % rows
