"""The messages that reach an equalizer and leave it.

Arrays end in (time, lanes). A lane is a frame, or one PAM rail of a frame. Variances and precisions
are per real dimension, which makes every formula the same for real and complex symbols.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxeq.link.constellation import Constellation, points_of
from jaxeq.numerics.arrays import components, copies, dot, floating


class Gaussian(NamedTuple):
    """A Gaussian distribution for each symbol, circularly symmetric if the symbol is complex.

    Attributes:
        mean: each symbol's mean.
        variance: each symbol's variance in one real dimension.
    """

    mean: Inexact[Array, "time lanes"]
    variance: Float[Array, "time lanes"]


class Potential(NamedTuple):
    """A Gaussian message `exp(Re(conj(x) shift) − precision |x|²/2)` about each symbol x.

    Attributes:
        shift: the mean times the precision.
        precision: the inverse of the variance in one real dimension. 0 means no information.
    """

    shift: Inexact[Array, "time lanes"]
    precision: Float[Array, "time lanes"]


class Belief(NamedTuple):
    """The output of the Gaussian smoother, which is a linear MMSE equalizer with priors.

    Attributes:
        extrinsic: each symbol's posterior without its own prior. EP calls this the cavity.
        posterior: each symbol's posterior mean and variance.
        covariance: the posterior covariance of symbols t and t + d, for each distance d that the
            equalizer asked for. It is 0 past the frame's end.
    """

    extrinsic: Potential
    posterior: Gaussian
    covariance: Inexact[Array, "time distances lanes"]


def product_of(potential: Potential, prior: Gaussian) -> Gaussian:
    share = 1 / (1 + potential.precision * prior.variance)
    return Gaussian((prior.mean + potential.shift * prior.variance) * share, prior.variance * share)


def evaluate_at_points(
    potential: Potential, alphabet: Constellation
) -> Float[Array, "points time lanes"]:
    """The log of a Gaussian message at the points of the alphabet: the paper's equation (6)."""
    x = floating(points_of(alphabet))[:, None, None]
    shift, precision = (copies(part, len(x)) for part in potential)
    return dot(components(x), components(shift)) - power(x) / 2 * precision


def power(x: Inexact[Array, "..."]) -> Float[Array, "..."]:
    """|x|², differentiable at 0."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2
