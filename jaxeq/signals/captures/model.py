"""The model of a captured link: a * g(y) = b * x + constant + white noise.

g linearizes the samples y, a whitens their noise, and b is the pulse after a. A long tail of the
pulse can go into a too, which keeps b short, and with it the trellis.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Inexact, Int

from jaxeq.link.channels.channel import Channel
from jaxeq.signals.captures.nonlinearity import InverseNonlinearity, NoiseModel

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
    taps: Inexact[np.ndarray, " taps"]
    """The pulse b, at `sps` samples per symbol."""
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

    def pulses(self, symbols: np.ndarray) -> np.ndarray:
        """Convolve symbols with the pulse b along the first axis, for `sps` samples each."""
        phases = [_convolved(self.taps[phase :: self.sps], symbols) for phase in range(self.sps)]
        full = np.stack(phases, 1).reshape(-1, *symbols.shape[1:])
        return full[self.lead * self.sps :][: len(symbols) * self.sps]

    def expected(self, labels: Int[np.ndarray, " symbols"]) -> Inexact[np.ndarray, " samples"]:
        """The whitened samples without their noise."""
        return self.pulses(self.points[labels]) + np.tile(self.constant, len(labels))

    def errors(self, samples: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level at which each linearized sample was expected, and its error."""
        linearized = self.curve(samples)
        errors = self.whitened(linearized) - self.expected(labels)
        return linearized - errors, errors

    def channel(self, white_var: float) -> tuple[Channel, float]:
        """The model as a `Channel` with pulse b / a in coloured noise; and the noise's E|n|²."""
        poles = np.roots(self.whitening)
        stable = np.atleast_1d(np.poly(poles / np.maximum(abs(poles) / _SLOWEST_POLE, 1)))
        stable = stable if np.iscomplexobj(self.whitening) else stable.real
        padded = np.pad(self.taps, (0, _RESPONSE))
        pulse = _divided(padded, stable)

        def lost(length: int) -> float:
            again = np.convolve(stable, pulse[:length])
            return np.sum(abs(again - padded[: len(again)]) ** 2 / np.sum(abs(self.taps) ** 2))

        lengths = range(len(self.taps), _RESPONSE // 2, self.sps)
        length = next((n for n in lengths if lost(n) < _LOST), lengths[-1])

        noise = _divided(np.eye(1, _RESPONSE)[0], stable)
        covariance = np.array(
            [np.vdot(noise[: _RESPONSE - k], noise[k:]) for k in range(len(stable))]
        )
        weakest = np.linalg.eigvalsh(scipy.linalg.toeplitz(covariance))[0]
        covariance[0] += max(_LEAST_EIGENVALUE * covariance[0].real - weakest, 0)
        power = covariance[0].real
        channel = Channel(pulse[:length], sps=self.sps, noise_correlation=covariance / power)
        return channel, float(white_var * power)


# scipy.signal has these two filters, but importing it takes a tenth of the whole command.


def _convolved(taps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The full convolution of `values` with `taps`, along the first axis."""
    return np.apply_along_axis(np.convolve, 0, values, taps)


def _divided(values: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The values behind the recursive filter 1 / denominator."""
    bands = np.repeat(denominator[:, None], len(values), 1)
    return scipy.linalg.solve_banded((len(denominator) - 1, 0), bands, values)
