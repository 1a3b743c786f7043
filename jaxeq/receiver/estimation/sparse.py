"""Estimating many constant taps, of which most may be empty, in work that is close to linear.

The normal equations are solved by conjugate gradients, with FFTs for their products. Each tap has
a Gaussian prior, whose power is learned from the same samples.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import mean_energy
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import add, floating, shift
from jaxeq.numerics.fourier import FFTGrid
from jaxeq.numerics.stacked import diagonal_of, gram_of, plus_adjoint, times
from jaxeq.receiver.estimation.antennas import LEAST_NOISE, ChannelFit
from jaxeq.receiver.estimation.estimator import ChannelEstimator
from jaxeq.receiver.estimation.statistics import TapEstimate
from jaxeq.receiver.messages import Belief, Gaussian, power
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s2_smoothers.frequency_domain import FrequencyDomainSmoother
from jaxeq.receiver.s2_smoothers.markov_chain import ChainPrior

_CLASSES = 12  # of taps, by power
_EMPTY = 1 / 64  # the power of the weakest class, against the error of a measured tap
_SORTING_ROUNDS = 5
_GROUP = 8  # taps. Those of a tap's own group and the two beside it say something of its class
_WHOLE = 12  # the whole channel says as much of it as so many neighbours
_TOLERANCE, _STEPS = 1e-3, 30  # of conjugate gradients

Product = Callable[[Inexact[Array, " taps"]], Inexact[Array, " taps"]]


class SparseChannelEstimator(ChannelEstimator):
    """The estimator that goes with the smoother in the frequency domain."""

    def step_of_em(
        self,
        link: Link,
        channel: ChannelResponse,
        observed: Observation,
        prior: Gaussian | ChainPrior,
        belief: Belief,
    ) -> Callable[[Array, Array], ChannelFit]:
        mean = belief.posterior.mean
        covariance = cast(FrequencyDomainSmoother, observed.smoother).covariances(prior)[
            : self.length
        ]
        if observed.rails == 2:
            mean = lax.complex(*jnp.split(mean, 2, -1))
            covariance = add(jnp.split(covariance, 2, -1))
        covariance *= link.data_symbols // self.streams * (2 if observed.alphabet.is_complex else 1)
        if link.layout.blocks:  # the smoother has no belief about the prefixes
            mean = link.layout.spread(link.layout.gather(mean))
        symbols = link.layout.symbols(mean)
        one_frame = functools.partial(self._fit_belief, mean_energy(link.constellation))

        def step(received: Array, taps: Array) -> ChannelFit:
            samples, usable, level = self._frame(link, received)
            each_frame = jax.vmap(one_frame, (-1, None, -1, -1, -1, -1), -1)
            return each_frame(samples, usable[:, 0], symbols, covariance, taps[0], level)

        return step

    def working_values(self) -> int:
        return 16 + 8 * (self.streams - 1)

    def tap_powers(
        self, measured: Inexact[Array, " taps"], error: Float[Array, ""]
    ) -> Float[Array, " taps"]:
        """Each tap's prior power, from a measurement of it that has this error variance.

        Taps come from Gaussian classes of different power. EM finds the classes' shares, in the
        whole channel and around each tap. The power is then the one under which a Gaussian prior
        would shrink the measurement as that mixture does.
        """
        seen = power(measured) / error
        ladder = floating(np.linspace(0, 1, _CLASSES))[:, None]
        classes = _EMPTY * (jnp.sqrt(1 + (seen**2).sum()) / _EMPTY) ** ladder
        half = 1 if self.is_complex else 0.5
        likelihood = jax.nn.softmax(-half * (seen / (1 + classes) + jnp.log1p(classes)), 0)

        def sort(probabilities: Array, _: None) -> tuple[Array, None]:
            groups = jnp.pad(probabilities, ((0, 0), (0, -self.unknowns % _GROUP)))
            groups = groups.reshape(_CLASSES, -1, _GROUP).sum(2)
            near = add(shift(groups, 0, step) for step in (-1, 0, 1))
            near = jnp.repeat(near, _GROUP, 1)[:, : self.unknowns] - probabilities
            shares = jnp.maximum(near, 0) + _WHOLE / self.unknowns * groups.sum(1)[:, None] + 1e-6
            return likelihood * shares / add(likelihood * shares), None

        probabilities = lax.scan(sort, likelihood, length=_SORTING_ROUNDS)[0] / (1 + classes)
        return error * (probabilities * classes).sum(0) / probabilities.sum(0)

    def _solve_known(
        self, inputs: tuple[Array, Array, Array], last: TapEstimate, power: Array, gap: int
    ) -> TapEstimate:
        samples, weights, known = inputs
        return jax.vmap(self._fit_known, (-1, -1, None, -1), -1)(
            samples, weights, known[:, 0], last
        )

    def _fit_known(
        self, samples: Array, weights: Array, known: Array, last: TapEstimate
    ) -> TapEstimate:
        """Estimate one frame's taps from known symbols, in noise that has these precisions."""
        circle = FFTGrid.around(len(samples) + self.length, jnp.iscomplexobj(samples))
        symbols = self._spectra(circle, known)

        def convolved(taps: Array) -> Array:
            return circle.signal(add(symbols * self._spectra(circle, taps)), len(samples))

        def matched(errors: Array) -> Array:
            products = circle.signal(symbols.conj() * circle.spectrum(weights * errors))
            return self._as_taps(products).ravel()

        energies = self._spectra(circle, power(known)).conj() * circle.spectrum(weights)
        diagonal = circle.signal(energies, self.length).real.mean() + 1e-20 * weights.sum()
        # A fit hides a part of the noise, which is the share of the samples that it uses up.
        count = 1 / ((weights / weights.sum()) ** 2).sum()
        precision = diagonal * jnp.maximum(1 - last.freedom / count, 0.2)
        slope = matched(samples - convolved(last.taps[0]))
        return self._improved(last.taps[0], slope, lambda x: matched(convolved(x)), precision)

    def _fit_belief(
        self,
        symbol_energy: float,
        samples: Array,
        usable: Array,
        mean: Array,
        covariance: Array,
        taps: Array,
        level: Array,
    ) -> ChannelFit:
        """Estimate one frame's taps and noise variance. `covariance` is summed over the symbols."""
        circle = FFTGrid.around(len(samples), jnp.iscomplexobj(samples))
        symbols = self._spectra(circle, mean)
        explained = circle.signal(add(symbols * self._spectra(circle, taps)), len(samples))
        errors = usable * (samples - explained)
        uncertainty = self._toeplitz(covariance.conj())(taps)
        energy = power(errors).sum() + jnp.vdot(taps, uncertainty).real.clip(0)
        noise_var = jnp.maximum(energy / usable.sum(), LEAST_NOISE * level)
        slope = self._as_taps(circle.signal(symbols.conj() * circle.spectrum(errors))).ravel()
        moments = (
            circle.signal(gram_of(symbols[None]), self.length) + covariance.conj()
        ) / noise_var
        normal, precision = self._toeplitz(moments), diagonal_of(moments[0]).mean()
        solution = self._improved(taps, (slope - uncertainty) / noise_var, normal, precision)
        noise_var += symbol_energy * solution.variance.sum()
        return ChannelFit(
            solution.taps, noise_var, usable.sum() - solution.freedom, errors, (uncertainty, taps)
        )

    def _improved(
        self, taps: Array, slope: Array, normal: Product, precision: Array
    ) -> TapEstimate:
        """The taps' posterior, from the log-likelihood's slope at `taps` and its `normal` matrix.

        `precision` is that of one tap's measurement.
        """
        powers = self.tap_powers(taps + slope / precision, 1 / precision)
        variance = powers / (1 + powers * precision)
        unit = jnp.sqrt(variance)  # in which the system is close to the identity

        def system(step: Array) -> Array:
            return unit * normal(unit * step) + variance / powers * step

        solve = functools.partial(jax.scipy.sparse.linalg.cg, tol=_TOLERANCE, maxiter=_STEPS)
        step, _ = solve(system, unit * (slope - taps / powers))
        return TapEstimate((taps + unit * step)[None], variance, (variance * precision).sum())

    def _toeplitz(self, column: Inexact[Array, "length streams streams"]) -> Product:
        """The product with the Hermitian block Toeplitz matrix that has this first column."""
        circle, column = FFTGrid.around(2 * self.length, self.is_complex), self._as_taps(column)
        spectrum = plus_adjoint(circle.spectrum(column) - column[0, ..., None] / 2)
        return lambda x: circle.signal(
            times(spectrum, self._spectra(circle, x)), self.length
        ).ravel()

    def _spectra(self, circle: FFTGrid, x: Inexact[Array, " n"]) -> Complex[Array, "streams bins"]:
        """The spectrum of each stream's symbols or taps."""
        return circle.spectrum(x.reshape(-1, self.streams))

    def _as_taps(self, x: Inexact[Array, "n ..."]) -> Inexact[Array, "length ..."]:
        return x[: self.length] if self.is_complex else x[: self.length].real
