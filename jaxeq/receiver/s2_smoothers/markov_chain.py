"""Gaussian Markov chains, as banded potentials: the arithmetic of the shortened trellis.

A chain's neighbours are `stride` symbols apart, and so are the columns of its band.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq.numerics.arrays import add, largest, materialized, shift, unstacked
from jaxeq.numerics.windows import Windows, in_windows
from jaxeq.receiver.messages import Belief, Gaussian, Potential, power
from jaxeq.receiver.s2_smoothers.banded import overlap_of
from jaxeq.receiver.s2_smoothers.joint_belief import SetMember, joint_extrinsic
from jaxeq.receiver.s2_smoothers.matched_filter import Matched

VAGUE = 100.0  # the variance of a chain's vague prior, relative to the alphabet's


class ChainPrior(eqx.Module):
    """A Gaussian prior that ties neighbours together: a vague one times a banded potential."""

    vague: Gaussian
    sites: Matched
    centre: Inexact[Array, "time lanes"]
    """The symbols' means that the prior aims at."""
    stride: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The number of neighbouring symbols that it ties together."""
        return self.sites.gram.shape[1]

    def with_sites(self, sites: Matched) -> "ChainPrior":
        return ChainPrior(self.vague, sites, self.centre, self.stride)


def shorten(belief: Belief, size: int, stride: int) -> Matched:
    """The chain of order size − 1 that has the belief's moments, without its diagonal priors."""
    (mean, variance), band = belief.posterior, belief.covariance
    if size == 1:
        return Matched(belief.extrinsic.precision[:, None], belief.extrinsic.shift)
    memory, length = (size - 1) * stride, len(mean)

    # Symbols beyond the ends are coupled to nothing. With them, every shift is a slice.
    def ahead(x: Array, lag: int = 0, fill: float = 0) -> Array:
        padded = jnp.pad(x, ((memory, memory), (0, 0)), constant_values=fill)
        return padded[lag * stride :][: length + memory]

    def behind(x: Array, lag: int = 0) -> Array:
        return x[memory - lag * stride :][:length]

    # Only the first member's potential is used, so the others' own messages do not matter.
    extrinsic = jax.tree.map(ahead, belief.extrinsic)
    members = [
        SetMember(extrinsic, Gaussian(ahead(mean, m), ahead(variance, m, fill=1)), mean[:0])
        for m in range(size)
    ]
    pairs = itertools.combinations(range(size), 2)
    (own, *_), coupling = joint_extrinsic(
        members, {(m, n): ahead(band[:, n - m - 1], m) for m, n in pairs}
    )

    # Symbol t given the next ones has the energy |Σ row[m] (x − mean)[t + m]|² / row[0].
    pivot = own.precision - extrinsic.precision + 1 / members[0].posterior.variance
    row = [pivot, *(coupling[0, m] for m in range(1, size))]
    slopes = {m: row[m].conj() / pivot for m in range(1, size)}
    pull = materialized(add(entry * member.posterior.mean for entry, member in zip(row, members)))
    gram = [
        add([behind(first), *(behind(slopes[m] * row[m + k], m) for m in range(1, size - k))])
        for k, first in enumerate([own.precision, *row[1:]])
    ]
    output = add([behind(own.shift), *(behind(s * pull, m) for m, s in slopes.items())])
    return Matched(jnp.stack(gram, 1), output)


def fitted_chain(
    moments: Gaussian, covariance: Inexact[Array, "time distances lanes"], stride: int
) -> Matched:
    """The chain with these means, variances and band."""
    alone = Potential(moments.mean / moments.variance, 1 / moments.variance)
    return shorten(Belief(alone, moments, covariance), covariance.shape[1] + 1, stride)


def stationary_chain(
    variance: Float[Array, "streams lanes"],
    covariance: Inexact[Array, "distances streams lanes"],
    stride: int,
) -> Inexact[Array, "size streams lanes"]:
    """Each stream's row of the precision matrix of an endless chain that has these moments."""
    memory, (streams, lanes) = len(covariance), variance.shape
    places = np.arange(-memory, memory + 1)[:, None]
    # Each stream gets a short chain of its own, with itself in the middle.
    members = (np.arange(streams) + places * stride) % streams
    variances = variance[members].reshape(len(places), -1)
    band = covariance[:, members].swapaxes(0, 1).reshape(len(places), memory, streams * lanes)
    is_inside = places + np.arange(memory) < memory
    moments = Gaussian(jnp.zeros_like(variances), variances)
    rows = fitted_chain(moments, band * is_inside[..., None], 1).gram[memory]
    return rows.reshape(-1, streams, lanes)


def banded_product(
    gram: Inexact[Array, "#time size lanes"], x: Inexact[Array, "time lanes"], stride: int
) -> Inexact[Array, "time lanes"]:
    """Multiply x by the Hermitian matrix that has this band."""
    diagonal, *others = unstacked(gram.swapaxes(0, 1))
    coupled = (
        entry * shift(x, k * stride) + shift(entry.conj() * x, -k * stride)
        for k, entry in enumerate(others, 1)
    )
    return add([diagonal * x, *coupled])


def times_sites(matched: Matched, prior: ChainPrior) -> Matched:
    sites, stride = prior.sites, prior.stride
    wider = matched.gram.shape[1] - 1 - (sites.gram.shape[1] - 1) * stride
    edges = (0, 0, 0), (0, wider, stride - 1), (0, 0, 0)
    gram = matched.gram + lax.pad(sites.gram, jnp.zeros((), sites.gram.dtype), edges)
    return Matched(gram, matched.output + sites.output)


def loading_to_definite(gram: Inexact[Array, "time taps lanes"]) -> Float[Array, "time lanes"]:
    """The loading of the diagonal that makes a matrix positive definite; 0 if it already is.

    This is the modified Cholesky factorisation of Gill and Murray, whose factor stays bounded.
    """
    gram = lax.stop_gradient(jnp.pad(gram, ((0, 0), (0, gram.shape[1] == 1), (0, 0))))
    memory, bound = gram.shape[1] - 1, largest(jnp.abs(gram[:, 0].real)) + 1e-20

    def recursion(windows: Windows, series: tuple[Array, Array]) -> Array:
        gram, (bound,) = series

        def eliminate(matrix: Array, q: Array) -> tuple[Array, Array]:
            row, pivot = q[1:] + shift(matrix[0], 1), (q[0] + matrix[0, 0]).real
            raised = jnp.maximum(jnp.abs(pivot), largest(power(row)) / bound + 1e-9 * bound)
            return shift(matrix, 1, 1) - (row.conj() / raised)[:, None] * row, raised - pivot

        # A pivot near 0 magnifies any error in the start.
        empty = jnp.zeros((memory, memory, len(bound)), gram.dtype)
        return windows.scan(eliminate, empty, gram, tolerance=1e-6)

    return in_windows(recursion, (gram, bound[None]), (0, 0), overlap_of(memory))
