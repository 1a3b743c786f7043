"""The model of a captured link: a * g(y) = b * x + constant + white noise.

g straightens the samples y, a whitens their noise, and b is the pulse behind a. A long tail of the
pulse can go into a too, which keeps b short, and with it the trellis.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal
from jaxtyping import Inexact, Int

from jaxeq.captures.bends import NoiseLaw, Straightener
from jaxeq.link.channel import Channel

_SLOWEST_POLE = 0.995
_RESPONSE = 4096  # samples, in which such a pole dies away
_LOST = 1e-4  # of the whitened pulse's energy, by which a channel's may differ from it
_LEAST_EIGENVALUE = 1e-4  # of the noise's correlation, as a channel needs it


class Model(NamedTuple):
    sps: int
    lead: int
    """The symbols by which a pulse starts before its own place."""
    whitening: Inexact[np.ndarray, " order"]
    """a, which starts with 1."""
    taps: Inexact[np.ndarray, " taps"]
    """b, at `sps` a symbol."""
    constant: Inexact[np.ndarray, " sps"]
    """For each phase."""
    points: Inexact[np.ndarray, " points"]
    """In the order of their labels."""
    curve: Straightener
    noise: NoiseLaw

    @property
    def span(self) -> int:
        return len(self.taps) // self.sps

    def whitened(self, straight: np.ndarray) -> np.ndarray:
        """a * x, along the first axis."""
        return scipy.signal.lfilter(self.whitening, [1.0], straight, axis=0)

    def pulses(self, symbols: np.ndarray) -> np.ndarray:
        """b * x, along the first axis: `sps` samples for each symbol."""
        full = scipy.signal.upfirdn(self.taps, symbols, self.sps, axis=0)
        return full[self.lead * self.sps :][: len(symbols) * self.sps]

    def expected(self, labels: Int[np.ndarray, " symbols"]) -> Inexact[np.ndarray, " samples"]:
        """The whitened samples without their noise."""
        return self.pulses(self.points[labels]) + np.tile(self.constant, len(labels))

    def errors(self, samples: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level that each straightened sample was expected at, and its error."""
        straight = self.curve(samples)
        errors = self.whitened(straight) - self.expected(labels)
        return straight - errors, errors

    def channel(self, white_var: float) -> tuple[Channel, float]:
        """The pulse b / a, in the noise that a turns white; and that noise's E|n|² a sample."""
        poles = np.roots(self.whitening)
        stable = np.atleast_1d(np.poly(poles / np.maximum(abs(poles) / _SLOWEST_POLE, 1)))
        stable = stable if np.iscomplexobj(self.whitening) else stable.real
        padded = np.pad(self.taps, (0, _RESPONSE))
        pulse = scipy.signal.lfilter([1.0], stable, padded)

        def lost(length: int) -> float:
            again = np.convolve(stable, pulse[:length])
            return np.sum(abs(again - padded[: len(again)]) ** 2 / np.sum(abs(self.taps) ** 2))

        lengths = range(len(self.taps), _RESPONSE // 2, self.sps)
        length = next((n for n in lengths if lost(n) < _LOST), lengths[-1])

        noise = scipy.signal.lfilter([1.0], stable, scipy.signal.unit_impulse(_RESPONSE))
        covariance = np.array(
            [np.vdot(noise[: _RESPONSE - k], noise[k:]) for k in range(len(stable))]
        )
        weakest = np.linalg.eigvalsh(scipy.linalg.toeplitz(covariance))[0]
        covariance[0] += max(_LEAST_EIGENVALUE * covariance[0].real - weakest, 0)
        power = covariance[0].real
        channel = Channel(pulse[:length], sps=self.sps, noise_correlation=covariance / power)
        return channel, float(white_var * power)
