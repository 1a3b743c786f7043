"""The partial Gaussian approximation (S3): a discrete sum over the strongest interferers."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq.arrays import add, floating, logsumexp, map_blocks, shift
from jaxeq.equalizers.lags import LagSets
from jaxeq.equalizers.messages import Gaussian, Potential, power, restrict
from jaxeq.equalizers.smoother import Belief
from jaxeq.link.constellation import Constellation, points_of

# The upper triangle of a small Hermitian matrix. Separate entries fuse better than one array.
Triangle = dict[tuple[int, int], Inexact[Array, "time lanes"]]

_CACHED_VALUES = 2**15  # partial sums held at once


class Member(NamedTuple):
    """What is known of the symbol at one lag from each time."""

    extrinsic: Potential
    posterior: Gaussian
    log_prior: Float[Array, "points time lanes"]


def pga(
    belief: Belief, log_prior: Float[Array, "points time lanes"], alphabet: Constellation, sets: LagSets
) -> Float[Array, "points time lanes"]:
    """The log of the PGA message to each symbol: the paper's equation (10)."""

    def message(size: int) -> Array:
        if size == 1:
            return restrict(belief.extrinsic, alphabet)
        lags = list(sets.lags[:size])
        here = Member(belief.extrinsic, belief.posterior, log_prior)
        members = [_member_at(here, lag) for lag in lags]
        pairs = itertools.combinations(range(size), 2)
        covariance = {(a, b): _covariance(belief, sets, lags[a], lags[b]) for a, b in pairs}
        partial_sums = len(alphabet.points) ** (size - 1) * log_prior.shape[-1]
        return map_blocks(
            lambda block: _sum_hypotheses(*block, alphabet),
            (members, covariance),
            max(1, _CACHED_VALUES // partial_sums),
        )

    def weighted(size: int, weight: Array) -> Array:
        unused = (weight == 0).all()
        return lax.cond(unused, lambda: jnp.zeros_like(log_prior), lambda: weight * message(size))

    if sets.weights is None:
        return message(sets.sizes[0])
    return add(weighted(size, weight) for size, weight in zip(sets.sizes, sets.weights))


def _sum_hypotheses(
    members: list[Member], covariance: Triangle, alphabet: Constellation
) -> Float[Array, "points time lanes"]:
    """Sum over all members but the first, as a tree with one `vmap` for each member."""
    potentials, coupling = joint_extrinsic(members, covariance)
    points = floating(points_of(alphabet))

    def scores(m: int, shifts: list[Array]) -> Array:
        """For each value of member m, the log-sum over the later ones; the earlier are fixed."""

        def hypothesis(x: Array, log_prior: Array) -> Array:
            score = log_prior - power(x) / 2 * potentials[m].precision + (x.conj() * shifts[0]).real
            later = [s - coupling[m, n].conj() * x for n, s in enumerate(shifts[1:], m + 1)]
            return score + logsumexp(scores(m + 1, later)) if later else score

        # The symbol's own prior stays out, as the message is extrinsic.
        own = members[m].log_prior if m else jnp.zeros_like(points.real)
        return jax.vmap(hypothesis)(points, own)

    return scores(0, [potential.shift for potential in potentials])


def joint_extrinsic(members: list[Member], covariance: Triangle) -> tuple[list[Potential], Triangle]:
    """The members' joint belief without their Gaussian priors: the paper's equation (9).

    The priors are diagonal, so the couplings are those of the inverse covariance. The rest is each
    member's own extrinsic message plus a correction, and no prior is ever subtracted.
    """
    variances = {(m, m): member.posterior.variance for m, member in enumerate(members)}
    coupling = _invert(covariance | variances, len(members))
    potentials = []
    for m, (extrinsic, posterior, _) in enumerate(members):
        others = [n for n in range(len(members)) if n != m]
        overlap = add((_entry(coupling, m, n) * _entry(covariance, n, m)).real for n in others)
        extra = -overlap / posterior.variance
        pull = add(_entry(coupling, m, n) * members[n].posterior.mean for n in others)
        potentials.append(
            Potential(extrinsic.shift + extra * posterior.mean + pull, extrinsic.precision + extra)
        )
    return potentials, coupling


def _entry(matrix: Triangle, i: int, j: int) -> Array:
    return matrix[i, j] if i <= j else matrix[j, i].conj()


def _invert(matrix: Triangle, size: int) -> Triangle:
    """The inverse of a positive definite matrix, by the sweep operator."""
    eps = float(jnp.finfo(matrix[0, 0].dtype).eps)
    floors = [eps * matrix[k, k] for k in range(size)]
    for k in range(size):
        pivot = 1 / jnp.maximum(matrix[k, k].real, floors[k])
        matrix = {
            (i, j): value * pivot
            if k in (i, j)
            else value - _entry(matrix, i, k) * pivot * _entry(matrix, k, j)
            for (i, j), value in matrix.items()
        } | {(k, k): -pivot}
    return {index: -value for index, value in matrix.items()}


def _member_at(here: Member, lag: Any) -> Member:
    """Outside the frame a member is coupled to nothing, so its sum is a harmless constant."""
    member = jax.tree.map(lambda x: _delayed(x, lag), here)
    variance = _delayed(here.posterior.variance, lag, fill=1)
    return member._replace(posterior=Gaussian(member.posterior.mean, variance))


def _covariance(belief: Belief, sets: LagSets, a: Any, b: Any) -> Inexact[Array, "time lanes"]:
    """Cov(x[t + a], x[t + b])."""
    if isinstance(a, int):
        value = _delayed(belief.covariance[:, sets.distances.index(abs(a - b))], min(a, b))
        return value if a < b else value.conj()
    band = jnp.take_along_axis(belief.covariance, abs(a - b)[None, None] - 1, 1)[:, 0]
    value = _delayed(band, jnp.minimum(a, b))
    return jnp.where(a < b, value, value.conj())


def _delayed(x: Inexact[Array, "... time lanes"], lag: Any, fill: float = 0) -> Array:
    """x at time t + lag, for one lag or a lag for each lane."""
    if isinstance(lag, int):
        return shift(x, *[0] * (x.ndim - 2), lag, fill=fill)
    time = jnp.arange(x.shape[-2])[:, None] + lag
    value = jnp.take_along_axis(x, jnp.broadcast_to(time, x.shape), -2, mode="clip")
    return jnp.where((time >= 0) & (time < x.shape[-2]), value, fill)
