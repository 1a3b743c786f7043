"""The model of one captured signal: a * g(y) = Σ b * x + constant + white noise.

g linearizes the samples y, a whitens their noise, and b is the pulse of a stream x after a. A long
tail of the pulses can go into a too, which keeps b short, and with it the trellis.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Inexact

from jaxeq.signals.captures.nonlinearity import InverseNonlinearity, NoiseModel
from jaxeq.signals.captures.streams import Symbols

_SLOWEST_POLE = 0.995
_RESPONSE = 4096  # samples, in which such a pole dies away
_LOST = 1e-4  # of the whitened pulse's energy, by which a channel's may differ from it
_LEAST_EIGENVALUE = 1e-4  # of the noise's correlation, as a channel needs it


class LinkModel(NamedTuple):
    sps: int
    lead: int
    """The number of symbols by which a pulse starts before its own place."""
    whitening: Inexact[np.ndarray, " order"]
    """The whitening filter a, which starts with 1."""
    taps: Inexact[np.ndarray, "taps streams"]
    """The pulses b, at `sps` samples per symbol."""
    constant: Inexact[np.ndarray, " sps"]
    """The constant offset at each sampling phase."""
    points: Inexact[np.ndarray, " points"]
    """The transmitter's points, in the order of their labels."""
    curve: InverseNonlinearity
    noise: NoiseModel

    @property
    def span(self) -> int:
        return len(self.taps) // self.sps

    def whitened(self, linearized: np.ndarray) -> np.ndarray:
        """Apply the whitening filter a along the first axis."""
        return _convolved(self.whitening, linearized)[: len(linearized)]

    def unwhitened(self, values: np.ndarray) -> np.ndarray:
        """Undo the whitening filter along the first axis."""
        return _divided(values, self._stable_whitening)

    def pulses(self, symbols: Inexact[np.ndarray, "symbols streams *more"]) -> np.ndarray:
        """Convolve each stream with its pulse b and add them, for `sps` samples a symbol."""
        phases = [
            sum(map(_convolved, self.taps[phase :: self.sps].T, symbols.swapaxes(0, 1)))
            for phase in range(self.sps)
        ]
        full = np.stack(phases, 1).reshape(-1, *symbols.shape[2:])
        return full[self.lead * self.sps :][: len(symbols) * self.sps]

    def expected(self, symbols: Symbols) -> Inexact[np.ndarray, " samples"]:
        """The whitened samples without their noise."""
        return self.pulses(symbols.on(self.points)) + np.tile(self.constant, len(symbols.labels))

    def errors(self, samples: np.ndarray, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
        """The level at which each linearized sample was expected, and its error."""
        linearized = self.curve(samples)
        errors = self.whitened(linearized) - self.expected(symbols)
        return linearized - errors, errors

    @property
    def _stable_whitening(self) -> np.ndarray:
        poles = np.roots(self.whitening)
        stable = np.atleast_1d(np.poly(poles / np.maximum(abs(poles) / _SLOWEST_POLE, 1)))
        return stable if np.iscomplexobj(self.whitening) else stable.real

    def in_coloured_noise(self, white_var: float) -> tuple[np.ndarray, np.ndarray]:
        """The pulses b / a, and the autocovariance of the noise that goes with them."""
        stable = self._stable_whitening
        padded = np.pad(self.taps, ((0, _RESPONSE), (0, 0)))
        pulse = _divided(padded, stable)

        def lost(length: int) -> float:
            again = _convolved(stable, pulse[:length])
            return np.sum(abs(again - padded[: len(again)]) ** 2 / np.sum(abs(self.taps) ** 2))

        lengths = range(len(self.taps), _RESPONSE // 2, self.sps)
        length = next((n for n in lengths if lost(n) < _LOST), lengths[-1])

        noise = _divided(np.eye(1, _RESPONSE)[0], stable)
        covariance = np.array(
            [np.vdot(noise[: _RESPONSE - k], noise[k:]) for k in range(len(stable))]
        )
        weakest = np.linalg.eigvalsh(scipy.linalg.toeplitz(covariance))[0]
        covariance[0] += max(_LEAST_EIGENVALUE * covariance[0].real - weakest, 0)
        return pulse[:length], white_var * covariance


# scipy.signal has these two filters, but importing it takes a tenth of the whole command.


def _convolved(taps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The full convolution of `values` with `taps`, along the first axis."""
    if values.ndim == 1:
        return np.convolve(values, taps)
    return np.apply_along_axis(np.convolve, 0, values, taps)


def _divided(values: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The values behind the recursive filter 1 / denominator."""
    if len(denominator) == 1:
        return values
    bands = np.repeat(denominator[:, None], len(values), 1)
    return scipy.linalg.solve_banded((len(denominator) - 1, 0), bands, values)
