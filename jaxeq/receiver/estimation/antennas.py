"""Joining the fits of all branches, with the noise's covariance between the antennas.

An interferer from one direction is noise of rank one, so whitening by that covariance rejects it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq.link.channels.branches import mix_antennas, taps_from_branches
from jaxeq.numerics.arrays import floating
from jaxeq.numerics.matrices import cholesky, inverse
from jaxeq.receiver.messages import power
from jaxeq.receiver.s1_initialization.observation import Samples

LEAST_NOISE = 1e-6  # noise, relative to the received power
_LOADING_ROUNDS = 6


class ChannelFit(NamedTuple):
    """The estimate of one branch's taps and noise; or of all branches, along a first axis."""

    taps: Inexact[Array, "..."]
    noise_var: Float[Array, "..."]
    """The noise variance, including what the error in the taps adds."""
    spare: Float[Array, "..."]
    """The residual degrees of freedom: the samples that show the noise, less the numbers fitted."""
    errors: Inexact[Array, "..."]
    """The residual: what the taps leave unexplained of those samples."""
    uncertainty: tuple[Inexact[Array, "..."], Inexact[Array, "..."]] | None = None
    """G h and h, where hᴴ G h is the energy that the symbols' uncertainty adds to the errors."""


def join_branch_fits(fits: ChannelFit, last: Samples) -> Samples:
    """The next channel estimate, from a fit to each branch of `last.decorrelated()`."""
    channel = last.channel
    taps = floating(taps_from_branches(fits.taps, channel.sps, channel.streams))
    noise_var = fits.noise_var.reshape(channel.antennas, channel.sps, -1).mean(1)
    if last.root is None:
        return Samples(last.received, dataclasses.replace(channel, values=taps), noise_var[0])

    def by_antenna(x: Array) -> Array:
        return x.reshape(channel.antennas, -1, x.shape[-1])

    pairs = [(fits.errors, fits.errors)] + ([fits.uncertainty] if fits.uncertainty else [])
    sums = sum(jnp.einsum("anf,bnf->abf", by_antenna(a), by_antenna(b).conj()) for a, b in pairs)
    sums = floating(sums) if channel.is_complex else floating(sums).real
    count = jnp.maximum(channel.sps * fits.spare.min(0), 1)
    scale, root = jax.vmap(_covariance, -1, -1)(sums, noise_var, count, last.root)
    channel = dataclasses.replace(channel, values=mix_antennas(last.root, taps))
    return Samples(last.received, channel, scale, root)


def _covariance(
    sums: Inexact[Array, "antennas antennas"],
    variances: Float[Array, " antennas"],
    count: Float[Array, ""],
    last_root: Inexact[Array, "antennas antennas"],
) -> tuple[Float[Array, ""], Inexact[Array, "antennas antennas"]]:
    """The noise covariance between the antennas, as its mean variance and a triangular root.

    Few samples make some directions look too quiet, so the diagonal is loaded as if by one more
    sample for each antenna. The level of those is the harmonic mean over all directions, which an
    interferer hardly raises.
    """
    antennas, energies = len(sums), jnp.diagonal(sums).real
    identity, has_signal = jnp.eye(antennas), energies > 0
    units = lax.rsqrt(jnp.where(has_signal, energies, 1))
    correlation = jnp.where(identity, 1, sums * units * units[:, None])
    # A silent antenna has no scale of its own.
    loudest = jnp.where(has_signal, variances, 0).max()
    variances = jnp.where(has_signal | (loudest == 0), variances, loudest)
    weighted = last_root * jnp.sqrt(variances / variances.mean())
    measured = weighted @ correlation @ weighted.conj().T
    level = jnp.trace(measured).real / antennas

    def loaded(level_of_samples: Array) -> Array:
        return measured + (antennas / count * level_of_samples + LEAST_NOISE * level) * identity

    def lower(so_far: Array, _: None) -> tuple[Array, None]:
        harmonic = antennas / jnp.trace(inverse(loaded(so_far))).real
        return harmonic * count / (count + antennas), None

    root = cholesky(loaded(lax.scan(lower, level, length=_LOADING_ROUNDS)[0]))
    scale = power(root).sum() / antennas
    return scale * variances.mean(), root * lax.rsqrt(scale)
