"""The Gaussian belief of a few symbols together, without their priors."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxeq.numerics.arrays import add, components, dot, greater, materialized
from jaxeq.receiver.messages import Gaussian, Potential

# The upper triangle of a small Hermitian matrix. Separate entries fuse better than one array.
Triangle = dict[tuple[int, int], Inexact[Array, "time lanes"]]


class SetMember(NamedTuple):
    """The beliefs about one member of a discrete set, for the set around each time."""

    extrinsic: Potential
    posterior: Gaussian
    log_prior: Float[Array, "points time lanes"]


def joint_extrinsic(
    members: Sequence[SetMember], covariance: Triangle
) -> tuple[list[Potential], Triangle]:
    """The members' joint belief without their Gaussian priors: the paper's equation (9).

    The priors are diagonal, so the couplings are those of the inverse covariance. The rest is each
    member's own extrinsic message plus a correction, and no prior is ever subtracted.
    """
    variances = {(m, m): member.posterior.variance for m, member in enumerate(members)}
    inverse = _invert(covariance | variances, len(members))
    coupling = {pair: materialized(inverse[pair]) for pair in covariance}
    potentials = []
    for m, (extrinsic, (mean, variance), _) in enumerate(members):
        row = {n: entry(coupling, m, n) for n in range(len(members)) if n != m}
        overlap = add(
            dot(components(c), components(entry(covariance, m, n))) for n, c in row.items()
        )
        overlap /= variance
        pull = add(c * members[n].posterior.mean for n, c in row.items())
        shift = materialized(extrinsic.shift - overlap * mean + pull)
        potentials.append(Potential(shift, extrinsic.precision - overlap))
    return potentials, coupling


def entry(matrix: Triangle, i: int, j: int) -> Array:
    return matrix[i, j] if i <= j else matrix[j, i].conj()


def _invert(matrix: Triangle, size: int) -> Triangle:
    """The inverse of a positive definite matrix, by the sweep operator."""
    eps = float(jnp.finfo(matrix[0, 0].dtype).eps)
    floors = [eps * matrix[k, k] for k in range(size)]
    for k in range(size):
        if size > 3 and k:  # XLA would repeat much of a large inverse for each of its entries
            matrix |= {index: materialized(value) for index, value in matrix.items() if k in index}
        pivot = 1 / greater(floors[k], matrix[k, k].real)
        matrix = {
            (i, j): value * pivot
            if k in (i, j)
            else value - entry(matrix, i, k) * pivot * entry(matrix, k, j)
            for (i, j), value in matrix.items()
        } | {(k, k): -pivot}
    return {index: -value for index, value in matrix.items()}
