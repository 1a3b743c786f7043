"""The smoother that gives all of a frame's symbols one prior variance, and is made of FFTs.

With zeros after it, a frame is a circle, and the channel a circulant matrix. Under one variance the
posterior's covariance is circulant too. The zeros, like the known symbols, count as symbols with
mean 0 and that same variance, so the smoother knows a little less than it could.

Each of several streams has a variance of its own, and each bin then holds a matrix between them.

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
from jaxeq.numerics.arrays import add, components, floating, periodic, periodic_sums, shift
from jaxeq.numerics.fourier import FFTGrid
from jaxeq.numerics.stacked import (
    adjoint,
    as_diagonal,
    diagonal_of,
    diagonal_of_product,
    gram_of,
    identity_like,
    inverted,
    plus_adjoint,
    times,
)
from jaxeq.receiver.messages import Belief, Gaussian, Potential, power, product_of
from jaxeq.receiver.s1_initialization.known_symbols import DataSignal
from jaxeq.receiver.s2_smoothers.markov_chain import (
    VAGUE,
    ChainPrior,
    banded_product,
    loading_to_definite,
    stationary_chain,
)
from jaxeq.receiver.s2_smoothers.matched_filter import Matched, band_of_blocks, least_noise
from jaxeq.receiver.s2_smoothers.missing_tail import TINY, MissingTail
from jaxeq.receiver.s2_smoothers.smoother import Smoother
from jaxeq.receiver.s2_smoothers.stationary_band import (
    Covariances,
    band_of_covariances,
    covariance_at,
)

_GUARD = 64  # zeros that keep a frame's start apart from a tail that was cut off
_LEAST_PRECISION = 0.5  # of a chain's belief at any frequency, relative to that of no samples


class FrequencyDomainSmoother(Smoother):
    """A smoother that takes two FFTs, whatever the channel's length, and has no recursion."""

    gram: Inexact[Array, "streams streams lanes bins"]
    """The spectrum of `Matched`'s Q."""
    output: Complex[Array, "streams *blocks lanes bins"]
    """The spectrum of `Matched`'s y."""
    is_data: Float[Array, "time 1"]
    """1 for a data symbol, and 0 for a known one."""
    cut: MissingTail | None
    circle: FFTGrid = eqx.field(static=True)
    is_real: bool = eqx.field(static=True)
    """Whether Q is real, and with it every covariance."""

    name: ClassVar = "frequency"
    is_stationary: ClassVar = True
    fills_in_tail: ClassVar = True

    @classmethod
    def check(cls, channel: ChannelResponse) -> None:
        if channel.changes:
            raise InputError(
                "taps that change within a frame have no one spectrum: use the time smoother"
            )

    @classmethod
    def of(cls, frame: DataSignal, complex_symbols: bool) -> Self:
        taps, received = in_unit_noise(frame, frame.noise_var, complex_symbols)
        is_cut = not frame.available.all() or frame.excess is not None
        circle = FFTGrid.around(len(received) + is_cut * _GUARD, complex_symbols)
        transfer = circle.spectrum(taps)
        gram, output = gram_of(transfer), times(adjoint(transfer), circle.spectrum(received))
        is_data = jnp.ones(frame.symbols) if frame.gain is None else power(frame.gain)
        cut = MissingTail.of(frame, taps, circle) if is_cut else None
        is_real = not (complex_symbols and jnp.iscomplexobj(frame.taps))
        return cls(gram, output, is_data[:, None], cut, circle, is_real)

    @classmethod
    def working_values(cls, channel: ChannelResponse, symbols: int, is_uniform: bool) -> int:
        """Count a dozen spectra, twice that if a tail may be cut off, and more for branches."""
        spectra = (12 if is_uniform and not channel.order else 24) * (3 + channel.branches) // 4
        spectra += 8 * (channel.streams - 1)  # the matrices, as they are inverted
        periods = symbols // channel.streams
        return -(-spectra * (periods + channel.span + _GUARD) // periods)

    @property
    def streams(self) -> int:
        return len(self.gram)

    def smooth(
        self,
        prior: Gaussian,
        distances: tuple[int, ...] = (),
        lags: Int[Array, "members streams lanes"] | None = None,
    ) -> Belief:
        mean, variance = prior.mean * self.is_data, self._mean(prior.variance)
        assumed = self._with_snr_backoff(variance)
        weights = _weights(variance, assumed.gram)
        filtered = self._signal(self._times(weights, assumed.residual(self._spectrum(mean))))

        # `filtered` is gain × (symbol − mean), plus an error of variance gain × rest.
        gains = self.circle.mean(diagonal_of_product(weights, assumed.gram)).clip(0) + TINY
        rests = self.circle.mean(diagonal_of(weights))
        gain, rest = self._in_time(gains), self._in_time(rests)
        if assumed.cut is None:
            alone = Potential((filtered + gain * mean) * (1 / rest), gain / rest)
            coupled = jnp.ones(())
        else:
            variances_left = self._by_period(prior.variance * self.is_data)
            found = assumed.cut.gain_and_error(weights, variances_left, gains, gains * rests)
            own, error = (x.reshape(mean.shape) for x in found)
            alone = Potential(own.conj() * (filtered + own * mean) / error, power(own) / error)
            coupled = jnp.minimum(alone.precision * rest / gain, 1)
        extrinsic = Potential(alone.shift * self.is_data, alone.precision * self.is_data)
        variances = jnp.broadcast_to(self._in_time(variance), mean.shape)
        covariances = self._covariances(variance, assumed.gram, weights)
        band = self._band(covariances, coupled * self.is_data, distances, lags)
        return Belief(extrinsic, product_of(extrinsic, Gaussian(mean, variances)), band)

    def smooth_chain(self, prior: ChainPrior, distances: tuple[int, ...]) -> tuple[Belief, Matched]:
        """Smooth under a chain prior.

        The cavity is a circular chain, in which all but the data are 0.
        """
        vague, stride, centre = prior.vague, prior.stride, prior.centre * self.is_data
        variance, sites = self._vague_variance(prior), self._mean_row(prior.sites.gram, stride)
        # The prior keeps its slope at the centre, and gets its mean curvature.
        slope = prior.sites.output - banded_product(prior.sites.gram, centre, stride)
        slope = (slope + (vague.mean - centre) / self._in_time(variance)) * self.is_data
        variance_left = self._conditional_variance(prior)
        assumed = self._with_snr_backoff(variance_left)
        centres, slopes = self._spectrum(centre), self._spectrum(slope)
        tied, loose = self._spectrum_of(sites, stride), as_diagonal(1 / variance[..., None])
        gram = assumed.gram + tied
        spreads = inverted(loose + gram)
        steps = times(spreads, assumed.residual(centres) + slopes)

        spread = self.circle.mean(diagonal_of(spreads))
        covariances = self._covariances(variance, gram, spreads / variance[:, None, :, None])
        members = np.arange(prior.size) * stride
        row = stationary_chain(spread, covariance_at(covariances, members[1:]), stride) - sites
        row = row.at[0].add(-1 / variance)
        # At the mean the likelihood's slope balances the prior's, in which no large terms cancel.
        outputs = times(loose + tied, steps) - slopes
        outputs += times(self._spectrum_of(row, stride), centres + steps)
        step, output = self._signal(steps), self._signal(outputs)

        mean, reliability = (centre + step) * self.is_data, self.is_data
        band = self._in_time(row.swapaxes(0, 1))
        if assumed.cut is not None:  # the cavity fades out around the mean
            weights = spreads / variance_left[:, None, :, None]
            reliability *= assumed.cut.reliability(weights, variance_left).reshape(mean.shape)
            output -= banded_product(band, (1 - reliability) * mean, stride)
        pairs = [reliability * shift(reliability, d) for d in members.tolist()]
        rows = jnp.stack([pair * band[:, k] for k, pair in enumerate(pairs)], 1)
        spread = self._in_time(spread)
        posterior = Gaussian(mean, jnp.broadcast_to(spread, mean.shape))
        alone = Potential(
            mean / spread - vague.mean / vague.variance, 1 / spread - 1 / vague.variance
        )
        belief = Belief(alone, posterior, band_of_covariances(covariances, self.is_data, distances))
        return belief, Matched(rows, reliability * output)

    def chain_of(
        self, moments: Gaussian, covariance: Inexact[Array, "time distances lanes"], stride: int
    ) -> Matched:
        # Pairs that are missing count as 0, which keeps the moments those of a real process.
        band = jnp.concatenate([moments.variance[:, None], covariance], 1)
        row = self._row_sums(band, stride) / self._data_periods
        gram = self._in_time(stationary_chain(row[0].real, row[1:], stride).swapaxes(0, 1))
        output = banded_product(gram, moments.mean * self.is_data, stride)
        return Matched(jnp.broadcast_to(gram, band.shape), output)

    def diagonal_loading(self, prior: ChainPrior) -> Float[Array, "time lanes"]:
        """The loading that keeps the belief's variance below the symbols' energy in every bin."""
        floor = _LEAST_PRECISION * VAGUE / self._vague_variance(prior)
        excess = lax.stop_gradient(self._with_sites(prior) - as_diagonal(floor[..., None]))
        if self.streams == 1:
            loading = jnp.maximum(-2 * excess[0].min(-1), 0)
        else:
            band = band_of_blocks(excess.reshape(1, self.streams, self.streams, -1))
            loading = loading_to_definite(floating(band)).reshape(excess.shape[1:]).max(-1)
        return jnp.broadcast_to(self._in_time(loading), prior.centre.shape)

    def diagonal(self) -> Float[Array, "#time lanes"]:
        return self._in_time(self.circle.mean(diagonal_of(self.gram)))

    def with_snr_scaled(self, factor: Float[Array, " lanes"]) -> Self:
        gram, output = factor[:, None] * self.gram, factor[:, None] * self.output
        cut = self.cut and self.cut.with_snr_scaled(factor)
        return dataclasses.replace(self, gram=gram, output=output, cut=cut)

    def covariances(self, prior: Gaussian | ChainPrior) -> Covariances:
        """The posterior's covariances at every distance."""
        if isinstance(prior, ChainPrior):
            variance, gram = self._vague_variance(prior), self._with_sites(prior)
        else:
            variance, gram = self._mean(prior.variance), self.gram
        return self._covariances(variance, gram, _weights(variance, gram))

    def _covariances(
        self, variance: Float[Array, "streams lanes"], gram: Array, weights: Array
    ) -> Covariances:
        """The posterior covariances, for these prior variances, a spectrum of Q and its `_weights`.

        Under a nearly certain prior, only the small part that the samples take off is transformed.
        """
        is_sure = as_diagonal(floating(self.circle.mean(diagonal_of(weights)) > 0.5))
        taken_off = -variance[..., None] * diagonal_of_product(weights, gram)
        shares = self.circle.signal(jnp.where(is_sure[..., None] > 0, taken_off, weights))
        covariances = variance * shares.at[0].add(is_sure).swapaxes(1, 2).conj()
        return covariances.real if self.is_real else covariances

    def residual(
        self, means: Complex[Array, "streams *blocks lanes bins"]
    ) -> Complex[Array, "streams *blocks lanes bins"]:
        """The matched filter's output for what these means leave of the samples."""
        residual = self.output - self._times(self.gram, means)
        return residual if self.cut is None else residual + self.cut.imputed(means)

    def _times(self, matrix: Array, spectra: Array) -> Complex[Array, "streams ... bins"]:
        return times(matrix, spectra)

    def _band(
        self,
        covariances: Covariances,
        coupled: Float[Array, "time #lanes"],
        distances: tuple[int, ...],
        lags: Int[Array, "members streams lanes"] | None,
    ) -> Inexact[Array, "time planes lanes"]:
        return band_of_covariances(covariances, coupled, distances, lags)

    def _by_period(
        self, x: Inexact[Array, "time lanes"]
    ) -> Inexact[Array, "periods streams lanes"]:
        return x.reshape(-1, self.streams, x.shape[1])

    def _in_time(self, x: Inexact[Array, "streams ..."]) -> Inexact[Array, "#time ..."]:
        """Each stream's value, for each of its symbols."""
        return periodic(x, len(self.is_data))

    def _spectrum(self, x: Inexact[Array, "time lanes"]) -> Complex[Array, "streams lanes bins"]:
        return self.circle.spectrum(self._by_period(x))

    def _signal(
        self, spectrum: Complex[Array, "streams lanes bins"]
    ) -> Inexact[Array, "time lanes"]:
        symbols = len(self.is_data)
        return self.circle.signal(spectrum, symbols // self.streams).reshape(symbols, -1)

    def _with_snr_backoff(self, variance: Float[Array, "streams lanes"]) -> Self:
        return self if self.cut is None else self.with_snr_scaled(self.cut.snr_backoff(variance))

    def _vague_variance(self, prior: ChainPrior) -> Float[Array, "streams lanes"]:
        return prior.vague.variance[: self.streams]

    def _conditional_variance(self, prior: ChainPrior) -> Float[Array, "streams lanes"]:
        """A symbol's variance under the chain, if its neighbours are known."""
        return 1 / (abs(self._mean(prior.sites.gram[:, 0].real)) + 1 / self._vague_variance(prior))

    @property
    def _data_periods(self) -> Float[Array, ""]:
        return self.is_data[:: self.streams].sum()

    def _mean(self, x: Float[Array, "time lanes"]) -> Float[Array, "streams lanes"]:
        return periodic_sums(x * self.is_data, self.streams) / self._data_periods

    def _row_sums(
        self, band: Inexact[Array, "time size lanes"], stride: int
    ) -> Inexact[Array, "size streams lanes"]:
        """Sum each diagonal of a banded matrix, over the entries that join two data symbols."""
        pairs = (self.is_data * shift(self.is_data, k * stride) for k in range(band.shape[1]))
        sums = [periodic_sums(band[:, k] * pair, self.streams) for k, pair in enumerate(pairs)]
        return jnp.stack(sums)

    def _mean_row(
        self, band: Inexact[Array, "time size lanes"], stride: int
    ) -> Inexact[Array, "size streams lanes"]:
        pairs = self._row_sums(jnp.ones((*band.shape[:2], 1)), stride)
        return self._row_sums(band, stride) / jnp.maximum(pairs, 1)

    def _with_sites(self, prior: ChainPrior) -> Inexact[Array, "streams streams lanes bins"]:
        row = self._mean_row(prior.sites.gram, prior.stride)
        assumed = self._with_snr_backoff(self._conditional_variance(prior))
        return assumed.gram + self._spectrum_of(row, prior.stride)

    def _spectrum_of(
        self, row: Inexact[Array, "size streams lanes"], stride: int
    ) -> Inexact[Array, "streams streams lanes bins"]:
        """The spectrum of the circular Hermitian matrix with these rows, from its diagonal on."""
        places = np.arange(self.streams) + stride * np.arange(len(row))[:, None]
        delays, columns = np.divmod(places, self.streams)
        turns = np.exp(2j * np.pi * delays[..., None] * self.circle.frequencies)
        turns[0] /= 2  # the diagonal is its own mirror image
        terms = (
            (entry[..., None] * floating(turn)[:, None])[:, None] * floating(is_column)
            for entry, turn, is_column in zip(
                row, turns, np.eye(self.streams)[columns, :, None, None]
            )
        )
        return plus_adjoint(add(terms))


def in_unit_noise(
    frame: DataSignal, noise_var: Float[Array, " lanes"], complex_symbols: bool
) -> tuple[Inexact[Array, "taps branches streams lanes"], Inexact[Array, "samples branches lanes"]]:
    """A frame's taps and samples, scaled so that this noise has variance 1 in each dimension."""
    taps, received = frame.constant_taps, frame.received.swapaxes(0, 1)
    dimensions = 2 if jnp.iscomplexobj(received) else 1
    scale = lax.rsqrt(jnp.maximum(noise_var, least_noise(frame.taps) / dimensions))
    # A real symbol reaches the real and the imaginary parts of the samples as two branches.
    pairs = [(taps, received)] if complex_symbols else zip(*map(components, (taps, received)))
    taps, received = (jnp.concatenate(x, 1) * scale for x in zip(*pairs))
    return taps, received


def _weights(
    variance: Float[Array, "streams lanes"], gram: Inexact[Array, "streams streams lanes bins"]
) -> Inexact[Array, "streams streams lanes bins"]:
    """(I + Q V)⁻¹, which is the linear MMSE filter after the matched one, over the variances V."""
    return inverted(identity_like(gram) + variance[..., None] * gram)
