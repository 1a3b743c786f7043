"""The smoother that gives all of a frame's symbols one prior variance, and is made of FFTs.

With zeros after it, a frame is a circle, and the channel a circulant matrix. Under one variance the
posterior's covariance is circulant too. The zeros, like the known symbols, count as symbols with
mean 0 and that same variance, so the smoother knows a little less than it could.

Şahin, Cipriano, Poulliat and Boucheret, IEEE Trans. Commun. 66(12), 2018, derive the filter, and EP
on such priors.
"""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxeq.checks import InputError
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.numerics.arrays import add, column_sums, components, floating, shift, summed
from jaxeq.numerics.fourier import FFTGrid
from jaxeq.receiver.messages import Belief, Gaussian, Potential, power, product_of
from jaxeq.receiver.s1_initialization.known_symbols import DataSignal
from jaxeq.receiver.s2_smoothers.markov_chain import (
    VAGUE,
    ChainPrior,
    banded_product,
    stationary_chain,
)
from jaxeq.receiver.s2_smoothers.matched_filter import Matched, least_noise
from jaxeq.receiver.s2_smoothers.missing_tail import TINY, MissingTail
from jaxeq.receiver.s2_smoothers.smoother import Smoother

_GUARD = 64  # zeros that keep a frame's start apart from a tail that was cut off
_LEAST_PRECISION = 0.5  # of a chain's belief at any frequency, relative to that of no samples


class FrequencyDomainSmoother(Smoother):
    """A smoother that takes two FFTs, whatever the channel's length, and has no recursion."""

    gram: Float[Array, "lanes bins"]
    """The spectrum of `Matched`'s Q."""
    output: Complex[Array, "lanes bins"]
    """The spectrum of `Matched`'s y."""
    is_data: Float[Array, "time 1"]
    """1 for a data symbol, and 0 for a known one."""
    cut: MissingTail | None
    circle: FFTGrid = eqx.field(static=True)
    is_real: bool = eqx.field(static=True)
    """Whether Q is real, and with it every covariance."""

    name: ClassVar = "frequency"
    is_stationary: ClassVar = True

    @classmethod
    def check(cls, channel: ChannelResponse) -> None:
        if channel.changes:
            raise InputError(
                "taps that change within a frame have no one spectrum: use the time smoother"
            )

    @classmethod
    def of(cls, frame: DataSignal, complex_symbols: bool) -> Self:
        taps, received = frame.taps[:, 0], frame.received
        is_cut = not frame.available.all() or frame.excess is not None
        circle = FFTGrid.around(received.shape[1] + is_cut * _GUARD, complex_symbols)
        dimensions = 2 if jnp.iscomplexobj(received) else 1
        scale = lax.rsqrt(jnp.maximum(frame.noise_var, least_noise(frame.taps) / dimensions))
        # A real symbol reaches the real and the imaginary parts of the samples as two branches.
        pairs = [(taps, received)] if complex_symbols else zip(*map(components, (taps, received)))
        taps, received = (jnp.concatenate(x).swapaxes(0, 1) * scale for x in zip(*pairs))
        transfer = circle.spectrum(taps)
        gram, output = summed(power(transfer)), summed(transfer.conj() * circle.spectrum(received))
        is_data = jnp.ones(frame.symbols) if frame.gain is None else power(frame.gain)
        cut = MissingTail.of(frame, taps, circle) if is_cut else None
        is_real = not (complex_symbols and jnp.iscomplexobj(frame.taps))
        return cls(gram, output, is_data[:, None], cut, circle, is_real)

    @classmethod
    def working_values(cls, channel: ChannelResponse, symbols: int, is_uniform: bool) -> int:
        """Count a dozen spectra, twice that if a tail may be cut off, and more for branches."""
        spectra = (12 if is_uniform and not channel.order else 24) * (3 + channel.branches) // 4
        return -(-spectra * (symbols + channel.span + _GUARD) // symbols)

    def smooth(
        self,
        prior: Gaussian,
        distances: tuple[int, ...] = (),
        spans: Int[Array, "spans lanes"] | None = None,
    ) -> Belief:
        mean, variance = prior.mean * self.is_data, self._mean(prior.variance)
        assumed = self._with_snr_backoff(variance)
        weights = 1 / (1 + variance[:, None] * assumed.gram)
        residual = assumed.residual(self.circle.spectrum(mean))
        filtered = self.circle.signal(weights * residual, len(mean))

        # `filtered` is gain × (symbol − mean), plus an error of variance gain × rest.
        gain, rest = self.circle.mean(weights * assumed.gram) + TINY, self.circle.mean(weights)
        if assumed.cut is None:
            alone, coupled = (
                Potential((filtered + gain * mean) * (1 / rest), gain / rest),
                jnp.ones(()),
            )
        else:
            variances_left = prior.variance * self.is_data
            own, error = assumed.cut.gain_and_error(weights, variances_left, gain, gain * rest)
            alone = Potential(own.conj() * (filtered + own * mean) / error, power(own) / error)
            coupled = jnp.minimum(alone.precision * rest / gain, 1)
        extrinsic = Potential(alone.shift * self.is_data, alone.precision * self.is_data)
        posterior = product_of(extrinsic, Gaussian(mean, jnp.broadcast_to(variance, mean.shape)))
        covariances = self._covariances(variance, assumed.gram)
        return Belief(
            extrinsic, posterior, _band(covariances, coupled * self.is_data, distances, spans)
        )

    def smooth_chain(self, prior: ChainPrior, distances: tuple[int, ...]) -> tuple[Belief, Matched]:
        """Smooth under a chain prior.

        The cavity is a circular chain, in which all but the data are 0.
        """
        vague, stride, centre = prior.vague, prior.stride, prior.centre * self.is_data
        variance, sites = vague.variance[0], self._mean_row(prior.sites.gram, stride)
        # The prior keeps its slope at the centre, and gets its mean curvature.
        slope = prior.sites.output - banded_product(prior.sites.gram, centre, stride)
        slope = (slope + (vague.mean - centre) / variance) * self.is_data
        variance_left = self._conditional_variance(prior)
        assumed = self._with_snr_backoff(variance_left)
        centres, gram = (
            self.circle.spectrum(centre),
            assumed.gram + self._spectrum_of(sites, stride),
        )
        residual, spreads = assumed.residual(centres), 1 / (1 / variance[:, None] + gram)
        steps = spreads * (residual + self.circle.spectrum(slope))

        spread, covariances = self.circle.mean(spreads), self._covariances(variance, gram)
        members = np.arange(prior.size) * stride
        row = stationary_chain(spread, covariances[members[1:] % self.circle.size]) - sites
        row = row.at[0].add(-1 / variance)
        outputs = (
            residual - assumed.gram * steps + self._spectrum_of(row, stride) * (centres + steps)
        )
        step, output = (self.circle.signal(x, len(centre)) for x in (steps, outputs))

        mean, reliability = (centre + step) * self.is_data, self.is_data
        if assumed.cut is not None:  # the cavity fades out around the mean
            reliability = reliability * assumed.cut.reliability(
                spreads / variance_left[:, None], variance_left
            )
            output -= banded_product(row[None], (1 - reliability) * mean, stride)
        rows = jnp.stack(
            [reliability * shift(reliability, d) * q for d, q in zip(members.tolist(), row)], 1
        )
        posterior = Gaussian(mean, jnp.broadcast_to(spread, mean.shape))
        alone = Potential(mean / spread - vague.mean / variance, 1 / spread - 1 / vague.variance)
        belief = Belief(alone, posterior, _band(covariances, self.is_data, distances, None))
        return belief, Matched(rows, reliability * output)

    def chain_of(
        self, moments: Gaussian, covariance: Inexact[Array, "time distances lanes"], stride: int
    ) -> Matched:
        # Pairs that are missing count as 0, which keeps the moments those of a real process.
        band = jnp.concatenate([moments.variance[:, None], covariance], 1)
        row = self._row_sums(band, stride) / self.is_data.sum()
        gram = stationary_chain(row[0].real, row[1:])[None]
        output = banded_product(gram, moments.mean * self.is_data, stride)
        return Matched(jnp.broadcast_to(gram, band.shape), output)

    def diagonal_loading(self, prior: ChainPrior) -> Float[Array, "time lanes"]:
        """The loading that keeps the belief's variance below the symbols' energy in every bin."""
        floor = _LEAST_PRECISION * VAGUE / prior.vague.variance[0]
        lack = lax.stop_gradient(floor - self._with_sites(prior).min(-1))
        return jnp.broadcast_to(jnp.maximum(2 * lack, 0), prior.centre.shape)

    def diagonal(self) -> Float[Array, "#time lanes"]:
        return self.circle.mean(self.gram)[None]

    def with_snr_scaled(self, factor: Float[Array, " lanes"]) -> Self:
        gram, output = factor[:, None] * self.gram, factor[:, None] * self.output
        cut = self.cut and self.cut.with_snr_scaled(factor)
        return dataclasses.replace(self, gram=gram, output=output, cut=cut)

    def covariances(self, prior: Gaussian | ChainPrior) -> Inexact[Array, "circle lanes"]:
        """The posterior's Cov(x[t], x[t + d]) for every d from 0."""
        if isinstance(prior, ChainPrior):
            return self._covariances(prior.vague.variance[0], self._with_sites(prior))
        return self._covariances(self._mean(prior.variance), self.gram)

    def _covariances(
        self, variance: Float[Array, " lanes"], gram: Float[Array, "lanes bins"]
    ) -> Inexact[Array, "circle lanes"]:
        """The posterior covariance at every distance, for one prior variance and a spectrum of Q.

        Under a nearly certain prior, only the small part that the samples take off is transformed.
        """
        snr = variance[:, None] * gram
        weights = 1 / (1 + snr)
        is_sure = self.circle.mean(weights) > 0.5
        shares = self.circle.signal(jnp.where(is_sure[:, None], -snr * weights, weights))
        covariances = variance * shares.at[0].add(floating(is_sure)).conj()
        return covariances.real if self.is_real else covariances

    def residual(self, means: Complex[Array, "lanes bins"]) -> Complex[Array, "lanes bins"]:
        """The matched filter's output for what these means leave of the samples."""
        residual = self.output - self.gram * means
        return residual if self.cut is None else residual + self.cut.imputed(means)

    def _with_snr_backoff(self, variance: Float[Array, " lanes"]) -> Self:
        return self if self.cut is None else self.with_snr_scaled(self.cut.snr_backoff(variance))

    def _conditional_variance(self, prior: ChainPrior) -> Float[Array, " lanes"]:
        """A symbol's variance under the chain, if its neighbours are known."""
        return 1 / (abs(self._mean(prior.sites.gram[:, 0].real)) + 1 / prior.vague.variance[0])

    def _mean(self, x: Float[Array, "time lanes"]) -> Float[Array, " lanes"]:
        return column_sums(x * self.is_data) / self.is_data.sum()

    def _row_sums(
        self, band: Inexact[Array, "time size lanes"], stride: int
    ) -> Inexact[Array, "size lanes"]:
        """Sum each diagonal of a banded matrix, over the entries that join two data symbols."""
        pairs = (self.is_data * shift(self.is_data, k * stride) for k in range(band.shape[1]))
        return jnp.stack([column_sums(band[:, k] * is_pair) for k, is_pair in enumerate(pairs)])

    def _mean_row(
        self, band: Inexact[Array, "time size lanes"], stride: int
    ) -> Inexact[Array, "size lanes"]:
        pairs = self._row_sums(jnp.ones((*band.shape[:2], 1)), stride)
        return self._row_sums(band, stride) / jnp.maximum(pairs, 1)

    def _with_sites(self, prior: ChainPrior) -> Float[Array, "lanes bins"]:
        row = self._mean_row(prior.sites.gram, prior.stride)
        return self._with_snr_backoff(self._conditional_variance(prior)).gram + self._spectrum_of(
            row, prior.stride
        )

    def _spectrum_of(
        self, row: Inexact[Array, "size lanes"], stride: int
    ) -> Float[Array, "lanes bins"]:
        """The spectrum of the circulant Hermitian matrix with this row, from its diagonal on."""
        turns = np.exp(2j * np.pi * stride * np.arange(len(row))[:, None] * self.circle.frequencies)
        turns[1:] *= 2  # each entry stands on both sides of the diagonal
        return add((entry[:, None] * floating(turn)).real for entry, turn in zip(row, turns))


def _band(
    covariances: Inexact[Array, "circle lanes"],
    coupled: Float[Array, "time #lanes"],
    distances: tuple[int, ...],
    spans: Int[Array, "spans lanes"] | None,
) -> Inexact[Array, "time distances lanes"]:
    """The covariances at each time, scaled by how far each of the two symbols is `coupled`."""
    planes = [covariances[d % len(covariances)] * shift(coupled, d) for d in distances]
    for span in () if spans is None else spans[:, None]:
        later = jnp.arange(len(coupled))[:, None] + span
        value = jnp.take_along_axis(covariances, span % len(covariances), 0)
        planes.append(value * jnp.take_along_axis(coupled, later, 0, mode="fill", fill_value=0))
    if not planes:
        return jnp.zeros((len(coupled), 0, covariances.shape[1]), covariances.dtype)
    return coupled[:, None] * jnp.stack(planes, 1)
