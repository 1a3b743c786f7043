"""What the smoother in the frequency domain loses when a frame's last samples are missing.

It fills them in from the prior's means. The symbols that should have reached them then arrive
more faintly, and the interference that they should have cancelled remains. Whitening
likewise adds noise at the frame's ends.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from jaxeq.numerics.arrays import column_sums, floating, resized, summed
from jaxeq.numerics.fourier import FFTGrid
from jaxeq.receiver.messages import power
from jaxeq.receiver.s1_initialization.known_symbols import DataSignal

TINY = 1e-15  # keeps a channel that was learned from silence from dividing 0 by 0
_RINGING = 1 / 3  # the share of the frame over which the filter may ring


class MissingTail(eqx.Module):
    """The effect of missing samples on the frequency smoother, scaled to noise of variance 1."""

    taps: Inexact[Array, "circle branches lanes"]
    transfer: Complex[Array, "branches lanes bins"]
    is_missing: Float[Array, "circle 1 1"]
    excess: Float[Array, "circle 1 lanes"] | None
    symbols: int = eqx.field(static=True)
    circle: FFTGrid = eqx.field(static=True)

    @classmethod
    def of(
        cls, frame: DataSignal, taps: Inexact[Array, "taps branches lanes"], circle: FFTGrid
    ) -> Self:
        is_missing = resized(floating(~frame.available), circle.size)[:, None, None]
        padded = resized(taps, circle.size)
        excess = None if frame.excess is None else resized(frame.excess, circle.size)[:, None]
        return cls(padded, circle.spectrum(taps), is_missing, excess, frame.symbols, circle)

    def snr_backoff(self, variance: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
        """The factor on the SNR that keeps the filter much shorter than the frame.

        At a null, the filter rings for the channel's delay spread times the root of the SNR. It
        would carry the cut's error that far.
        """
        energies = summed(power(self.taps).swapaxes(0, 1))
        delays = jnp.arange(len(energies))[:, None]
        centre = column_sums(delays * energies) / (column_sums(energies) + TINY)
        moment = column_sums((delays - centre) ** 2 * energies) * self.is_missing.max()
        return 1 / (1 + variance * moment / (_RINGING * self.symbols) ** 2)

    def imputed(self, means: Complex[Array, "lanes bins"]) -> Complex[Array, "lanes bins"]:
        """What the matched filter would give for the missing samples, if the means were right."""
        samples = self.is_missing * self.circle.signal(self.transfer * means)
        return summed(self.transfer.conj() * self.circle.spectrum(samples))

    def gain_and_error(
        self, weights: Float[Array, "lanes bins"], variance: Array, gain: Array, error: Array
    ) -> tuple[Inexact[Array, "time lanes"], Float[Array, "time lanes"]]:
        """Each symbol's gain through the filter and the variance of its error.

        `variance` is each symbol's prior one. `gain` and `error` are those of a whole frame.
        """
        response = self.circle.signal(weights * self.transfer)
        lost = self._over_missing(response.conj() * self.taps, self.is_missing)
        variances = self.circle.spectrum(jnp.broadcast_to(variance, lost.shape))
        variance_left = self.circle.signal(
            self.circle.spectrum(power(self.taps)) * variances
        ).real.clip(0)
        noise = self.is_missing * (variance_left - 1) + (0 if self.excess is None else self.excess)
        added = self._over_missing(power(response), noise).real
        return gain - lost, jnp.maximum(error + added, 1e-3 * error)

    def reliability(
        self, weights: Float[Array, "lanes bins"], variance: Array
    ) -> Float[Array, "time lanes"]:
        """The square root of the share of its precision that each symbol's message keeps."""
        gain = self.circle.mean(weights * summed(power(self.transfer))) + TINY
        error = self.circle.mean(weights**2 * summed(power(self.transfer))) + TINY
        own, raised = self.gain_and_error(weights, variance, gain, error)
        return jnp.minimum(jnp.sqrt((power(own / gain) + 1e-12) * error / raised), 1)

    def with_snr_scaled(self, factor: Float[Array, " lanes"]) -> Self:
        root = jnp.sqrt(factor)
        return dataclasses.replace(
            self, taps=root * self.taps, transfer=root[:, None] * self.transfer
        )

    def _over_missing(self, by_delay: Array, by_sample: Array) -> Inexact[Array, "time lanes"]:
        """For each symbol t, Σ by_delay[n − t] by_sample[n] over the samples n and the branches."""
        spectra = self.circle.spectrum(by_delay.conj()).conj() * self.circle.spectrum(by_sample)
        return self.circle.signal(summed(spectra), self.symbols)
