"""The sequences that waveforms are made of: known symbols, scramblers and interleavers."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float, Int


def phasors(eighths: Sequence[int] | np.ndarray) -> Complex[np.ndarray, " symbols"]:
    """Symbols on the unit circle, from their phases in eighths of a turn."""
    return np.exp(2j * np.pi * np.asarray(eighths) / 8)


def signs(bits: str) -> Float[np.ndarray, " symbols"]:
    """The symbol +1 for each "0", and −1 for each "1"."""
    return 1.0 - 2 * np.array([int(bit) for bit in bits])


def shift_register_bits(state: str, taps: Sequence[int], count: int) -> str:
    """The output of a register s₀s₁…, which at each step shifts in the parity of its `taps`."""
    output = []
    for _ in range(count):
        output.append(str(sum(int(state[tap]) for tap in taps) % 2))
        state = output[-1] + state[:-1]
    return "".join(output)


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
