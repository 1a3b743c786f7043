"""The sequences that waveforms are made of: known symbols and scramblers."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float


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
