"""What drifts along a capture: its clock, carrier phase, polarization, gain and offset."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float

# The rows of a track. The last three kinds have a row for each of two signals.
TIME, PHASE = 0, 1
TURN, LOG_GAIN, OFFSET_I, OFFSET_Q = slice(2, 6), slice(6, 8), slice(8, 10), slice(10, 12)
ROWS = 12
GOES_ON = np.arange(ROWS) < TURN.stop  # these rows keep their rate, and the others their value
# The four rows of TURN weigh these matrices, whose sum then rotates two polarizations.
QUATERNIONS = np.array(
    [[[1, 0], [0, 1]], [[1j, 0], [0, -1j]], [[0, 1], [-1, 0]], [[0, 1j], [1j, 0]]]
)
_RECENT = 1024  # symbols, whose rates a track goes on with


class Track(NamedTuple):
    """For each symbol from `first` on, a column of the rows above.

    Its time counts the capture's samples, and its phase is in radians.
    """

    first: int
    values: Float[np.ndarray, "rows symbols"]

    @classmethod
    def steady(cls, time: float, ratio: float, carrier: float = 0.0) -> Self:
        """A track with a constant clock, and a constant `carrier` offset in cycles per symbol."""
        values = np.zeros((ROWS, 2))
        values[TIME], values[PHASE, 1] = (time, time + ratio), 2 * np.pi * carrier
        values[TURN.start] = 1
        return cls(0, values)

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @property
    def stop(self) -> int:
        return self.first + self.length

    @property
    def rates(self) -> Float[np.ndarray, " rows"]:
        """The mean change of each row per symbol; 0 for those that are expected to stay."""
        return (self.values[:, -1] - self.values[:, 0]) / max(self.length - 1, 1) * GOES_ON

    def over(self, start: int, stop: int) -> Self:
        """The track over these symbols, extrapolated in straight lines beyond its own."""
        first, last = start - self.first, stop - self.first
        before = np.arange(first, min(last, 0))
        after = np.arange(max(first, self.length), last) - (self.length - 1)
        early, late = Track(0, self.values[:, :_RECENT]), Track(0, self.values[:, -_RECENT:])
        values = np.hstack(
            [
                self.values[:, :1] + early.rates[:, None] * before,
                self.values[:, max(first, 0) : max(last, 0)],
                self.values[:, -1:] + late.rates[:, None] * after,
            ]
        )
        values[TURN] /= np.linalg.norm(values[TURN], axis=0)
        return type(self)(start, values)

    def then(self, later: "Track") -> Self:
        """This track up to the start of a later one, and then that one."""
        own = self.values[:, : max(later.first - self.first, 0)]
        return type(self)(min(self.first, later.first), np.hstack([own, later.values]))

    def moved(self, row: int | slice, steps: np.ndarray | float) -> Self:
        values = self.values.copy()
        values[row] += steps
        return type(self)(self.first, values)

    def going_on(self, symbol: int, rates: Float[np.ndarray, " rows"]) -> Self:
        """A straight track that ends with this one's values at a symbol, and has these rates."""
        last = self.values[:, symbol - self.first]
        return type(self)(symbol - 1, np.column_stack([last - rates, last]))


def rotations(turn: Float[np.ndarray, "4 n"]) -> Complex[np.ndarray, "n 2 2"]:
    """The unitary matrices that the rows of TURN stand for."""
    return np.tensordot(turn / np.linalg.norm(turn, axis=0), QUATERNIONS, (0, 0))
