"""What is not linear in a link: a static curve, and noise that depends on the level."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial import legendre, polynomial

_OUTSIDE = 5e-4  # the share of the training samples beyond each end of a curve's range
_FLATTEST = 0.05


def _amplitude(level: np.ndarray) -> np.ndarray:
    return abs(level) if np.iscomplexobj(level) else level


class InverseNonlinearity(NamedTuple):
    """A rising curve that undoes the receiver's distortion, and is straight outside its range.

    A real sample y becomes y + Σ c[j] P(j + 2, t), with Legendre's polynomials over the range. A
    complex one becomes y (1 + Σ c[j] t^(2j + 2)), where t is its size over the range's upper end.
    """

    coefficients: Inexact[np.ndarray, " terms"]
    low: float
    high: float

    @classmethod
    def identity(cls, samples: Inexact[np.ndarray, " n"], degree: int) -> Self:
        """The identity, with room for a curve of this odd degree."""
        terms = (degree - 1) // (2 if np.iscomplexobj(samples) else 1)
        low, high = np.quantile(_amplitude(samples), [_OUTSIDE, 1 - _OUTSIDE]).tolist()
        return cls(np.zeros(terms, samples.dtype), low, high)

    def __call__(self, samples: Inexact[np.ndarray, " n"]) -> Inexact[np.ndarray, " n"]:
        if not self.coefficients.any():  # as in most of the models that are tried
            return samples
        return samples + self.terms(samples) @ self.coefficients

    def terms(self, samples: Inexact[np.ndarray, " n"]) -> Inexact[np.ndarray, "n terms"]:
        """The basis functions that the coefficients multiply, at these samples."""
        count = len(self.coefficients)
        if np.iscomplexobj(samples):
            size = np.minimum(abs(samples) / self.high, 1)
            return samples[:, None] * polynomial.polyvander(size**2, count)[:, 1:]
        place = self._place(samples)
        inside = place.clip(-1, 1)
        values = legendre.legvander(inside, count + 1)[:, 2:]
        is_outside = place != inside  # there the curve goes on as a straight line
        values[is_outside] += self._slopes(inside[is_outside]) * (place - inside)[is_outside, None]
        return values

    def log_slope(self, samples: Inexact[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """The log of the curve's slope in each real dimension; −inf where it would fold back."""
        if np.iscomplexobj(samples):
            size = np.minimum(abs(samples) / self.high, 1) ** 2
            series = np.append(1, self.coefficients)
            gain = polynomial.polyval(size, series)
            change = polynomial.polyval(size, series * np.arange(len(series))) * (size < 1)
            square = (gain.conj() * (gain + 2 * change)).real
        else:
            slopes = self._slopes(self._place(samples).clip(-1, 1)) @ self.coefficients
            square = (1 + slopes * 2 / (self.high - self.low)).clip(0) ** 2
        return np.where(square > _FLATTEST**2, np.log(square.clip(1e-30)) / 2, -np.inf)

    def _place(self, samples: np.ndarray) -> np.ndarray:
        return (2 * samples - self.low - self.high) / (self.high - self.low)

    def _slopes(self, place: np.ndarray) -> np.ndarray:
        count = len(self.coefficients)
        return legendre.legvander(place, count) @ legendre.legder(np.eye(count + 2))[:, 2:]


class NoiseModel(NamedTuple):
    """The noise power E|n|², whose log is a polynomial in the level, or its size if complex."""

    coefficients: Float[np.ndarray, " terms"]
    low: float
    high: float

    @classmethod
    def fitted(cls, levels: np.ndarray, errors: np.ndarray, grows: bool) -> Self:
        """Fit the noise by maximum likelihood, with Fisher scoring.

        It is constant unless it `grows`.
        """
        squares, levels = abs(errors) ** 2 + 1e-30, _amplitude(levels)
        low, high = np.quantile(levels, [0.01, 0.99]).tolist()
        powers = polynomial.polyvander(levels.clip(low, high), 2 * grows)
        coefficients = np.log(squares.mean()) * np.eye(powers.shape[1])[0]
        solver = np.linalg.pinv(powers, 1e-3)
        for _ in range(10 * grows):
            step = solver @ (squares * np.exp(-powers @ coefficients) - 1)
            coefficients += step / max(abs(powers @ step).max(), 1)
        return cls(coefficients, low, high)

    @property
    def grows(self) -> bool:
        return len(self.coefficients) > 1

    def variance(self, levels: Inexact[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.exp(
            polynomial.polyval(_amplitude(levels).clip(self.low, self.high), self.coefficients)
        )

    def log_likelihood(self, levels: np.ndarray, errors: np.ndarray) -> Float[np.ndarray, "..."]:
        """The log-likelihood of these errors in each real dimension, up to a constant."""
        variance = self.variance(levels)
        return -(abs(errors) ** 2 / variance + np.log(variance)) / 2
