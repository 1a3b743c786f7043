"""The arithmetic of S5: projecting discrete messages onto Gaussians, and damping them."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxeq.link.codes.code import TRUSTED_LLR
from jaxeq.link.constellation import Constellation, mean_energy, points_of
from jaxeq.numerics.arrays import (
    add,
    copies,
    floating,
    largest,
    materialized,
    periodic,
    periodic_sums,
    summed,
    unstacked,
)
from jaxeq.numerics.elementary import exp
from jaxeq.numerics.rows import for_each_symbol
from jaxeq.receiver.messages import Gaussian, Potential, power

# For unit symbol energy. They keep a message neither certain nor flat.
_MIN_VARIANCE = 1e-6
_MIN_PRECISION = 1e-3
_OVER_THE_CAVITY = 1e3  # the precision of a belief that is sure
_SHRINK = 0.3  # anything from 0 to 0.3 does about as well on 64-QAM


def joint_belief(
    message: Float[Array, "points time lanes"], log_prior: Float[Array, "points time lanes"]
) -> Float[Array, "points time lanes"]:
    """The equalizer's message times the decoder's; or the decoder's alone, if they contradict.

    A decoder's LLRs are bounded, and an equalizer's grow with the SNR. So an equalizer that is
    wrong could outvote any decoder, and would then be told for certain that it was right.
    `log_prior` must be 0 at its likeliest point.
    """
    joint = message + log_prior
    return jnp.where(largest(message) - largest(joint) > TRUSTED_LLR, log_prior, joint)


def moments(log_weight: Float[Array, "points time lanes"], alphabet: Constellation) -> Gaussian:
    """The mean and variance of a discrete message."""
    points = floating(points_of(alphabet))[:, None, None]
    if len(points) == 2:  # the commonest case needs only one exp
        (a, b), (first, second) = unstacked(points), unstacked(log_weight)
        lead = materialized(first - second)
        odds = exp(-abs(lead))
        rarer = odds / (1 + odds)
        mean = jnp.where(lead >= 0, a + (b - a) * rarer, b + (a - b) * rarer)
        return Gaussian(mean, rarer * (1 - rarer) * power(a - b) / (1 + alphabet.is_complex))
    log_weight = materialized(log_weight)
    weight = materialized(exp(log_weight - largest(log_weight)))
    scale = 1 / summed(weight)
    mean = summed(weight * points.real) * scale
    if alphabet.is_complex:  # in real arithmetic, which vectorises
        mean = lax.complex(mean, summed(weight * points.imag) * scale)
    variance = (
        summed(weight * power(points - copies(mean, len(points))))
        * scale
        / (2 if alphabet.is_complex else 1)
    )
    return Gaussian(mean, variance)


def project_to_gaussian(
    log_weight: Float[Array, "points time lanes"],
    alphabet: Constellation,
    tied: bool = False,
    cavity_precision: Float[Array, "time lanes"] | None = None,
) -> Gaussian:
    """The Gaussian with a discrete message's mean and variance, and a floor on that variance.

    With `tied`, the lanes are two rails that share a variance, as in a proper complex Gaussian. If
    a cavity is to be divided out, a belief that is sure stays far surer than that. Otherwise, at a
    high SNR, little would remain of it, and EP would diverge from the right answer.
    """
    mean, variance = for_each_symbol(lambda x: moments(x, alphabet), log_weight)
    if tied:
        variance = jnp.tile(add(jnp.split(variance, 2, -1)) / 2, 2)
    least: float | Array = _MIN_VARIANCE * mean_energy(alphabet)
    if cavity_precision is not None:
        least = least / (1 + least * _OVER_THE_CAVITY * abs(cavity_precision))
    return Gaussian(mean, jnp.maximum(variance, least))


def expectation_propagation(
    belief: Gaussian,
    cavity: Potential,
    previous: Gaussian,
    alphabet: Constellation,
    rule: str,
    pooled_streams: int = 0,
) -> Gaussian:
    """Divide the cavity out of a belief's Gaussian projection: the paper's equation (5).

    Where that leaves a negative precision, "reflect" takes its magnitude and keeps the belief's
    mean, "refined" does so with a part of the magnitude, "abs" takes the magnitude and keeps the
    shift, and "keep" keeps the previous message.

    With `pooled_streams`, it matches one variance for each of so many streams, to which each symbol
    counts as much as its cavity is precise. The messages' variances still show which symbols are
    uncertain.
    """
    matched = belief.variance
    if pooled_streams:
        total, weight = (periodic_sums(x * cavity.precision, pooled_streams) for x in (matched, 1))
        matched = periodic(total / weight, len(matched))
    signed = 1 / matched - cavity.precision
    magnitude = jnp.maximum(signed, -signed * (_SHRINK if rule == "refined" else 1))
    precision = jnp.maximum(magnitude, _MIN_PRECISION / mean_energy(alphabet))
    kept = signed if rule == "abs" else precision
    variance = 1 / precision
    message = Gaussian(
        (belief.mean * (kept + cavity.precision) - cavity.shift) * variance, variance
    )
    if pooled_streams:
        message = message._replace(variance=variance * belief.variance / matched)
    if rule == "keep":
        return jax.tree.map(lambda new, old: jnp.where(signed > 0, new, old), message, previous)
    return message


def damp_moments(new: Gaussian, previous: Gaussian, damping: Float[Array, " #lanes"]) -> Gaussian:
    """Mix means and variances; `damping` is the weight of the previous message."""
    return jax.tree.map(lambda a, b: (1 - damping) * a + damping * b, new, previous)


def damp_natural(new: Gaussian, previous: Gaussian, damping: Float[Array, " #lanes"]) -> Gaussian:
    """Mix precisions and shifts, as KSEP does."""
    a, b = (1 - damping) / new.variance, damping / previous.variance
    return Gaussian((a * new.mean + b * previous.mean) / (a + b), 1 / (a + b))
