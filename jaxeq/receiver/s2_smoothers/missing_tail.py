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
from jaxeq.numerics.stacked import adjoint, times
from jaxeq.receiver.messages import power
from jaxeq.receiver.s1_initialization.known_symbols import DataSignal

TINY = 1e-15  # keeps a channel that was learned from silence from dividing 0 by 0
_RINGING = 1 / 3  # the share of the frame over which the filter may ring


class MissingTail(eqx.Module):
    """The effect of missing samples on the frequency smoother, scaled to noise of variance 1."""

    taps: Inexact[Array, "circle branches streams lanes"]
    transfer: Complex[Array, "branches streams lanes bins"]
    is_missing: Float[Array, "circle 1 1"]
    excess: Float[Array, "circle 1 lanes"] | None
    periods: int = eqx.field(static=True)
    circle: FFTGrid = eqx.field(static=True)

    @classmethod
    def of(
        cls, frame: DataSignal, taps: Inexact[Array, "taps branches streams lanes"], circle: FFTGrid
    ) -> Self:
        is_missing = resized(floating(~frame.available), circle.size)[:, None, None]
        padded = resized(taps, circle.size)
        excess = None if frame.excess is None else resized(frame.excess, circle.size)[:, None]
        return cls(padded, circle.spectrum(taps), is_missing, excess, frame.periods, circle)

    def snr_backoff(self, variance: Float[Array, "streams lanes"]) -> Float[Array, " lanes"]:
        """The factor on the SNR that keeps the filter much shorter than the frame.

        At a null, the filter rings for the channel's delay spread times the root of the SNR. It
        would carry the cut's error that far.
        """
        energies = summed(power(self.taps).swapaxes(0, 1)).reshape(self.circle.size, -1)
        delays = jnp.arange(len(energies))[:, None]
        centre = column_sums(delays * energies) / (column_sums(energies) + TINY)
        moment = column_sums((delays - centre) ** 2 * energies) * self.is_missing.max()
        ringing = (variance * moment.reshape(variance.shape)).mean(0)
        return 1 / (1 + ringing / (_RINGING * self.periods) ** 2)

    def imputed(
        self, means: Complex[Array, "streams lanes bins"]
    ) -> Complex[Array, "streams lanes bins"]:
        """What the matched filter would give for the missing samples, if the means were right."""
        samples = self.is_missing * self.circle.signal(times(self.transfer, means))
        return times(adjoint(self.transfer), self.circle.spectrum(samples))

    def gain_and_error(
        self,
        weights: Inexact[Array, "streams streams lanes bins"],
        variance: Float[Array, "#periods streams lanes"],
        gain: Float[Array, "streams lanes"],
        error: Float[Array, "streams lanes"],
    ) -> tuple[Inexact[Array, "periods streams lanes"], Float[Array, "periods streams lanes"]]:
        """Each symbol's gain through the filter and the variance of its error.

        `variance` is each symbol's prior one. `gain` and `error` are those of a whole frame.
        """
        response = self.circle.signal(self._filters(weights))
        lost = self._over_missing(response.conj() * self.taps, self.is_missing)
        variances = self.circle.spectrum(jnp.broadcast_to(variance, lost.shape))
        left = self.circle.signal(times(self.circle.spectrum(power(self.taps)), variances))
        noise = self.is_missing * (left.real.clip(0) - 1)
        noise += 0 if self.excess is None else self.excess
        added = self._over_missing(power(response), noise).real
        return gain - lost, jnp.maximum(error + added, 1e-3 * error)

    def reliability(
        self,
        weights: Inexact[Array, "streams streams lanes bins"],
        variance: Float[Array, "streams lanes"],
    ) -> Float[Array, "periods streams lanes"]:
        """The square root of the share of its precision that each symbol's message keeps."""
        filters = self._filters(weights)
        gain = self.circle.mean(summed((filters.conj() * self.transfer).real)) + TINY
        error = self.circle.mean(summed(power(filters))) + TINY
        own, raised = self.gain_and_error(weights, variance[None], gain, error)
        return jnp.minimum(jnp.sqrt((power(own / gain) + 1e-12) * error / raised), 1)

    def with_snr_scaled(self, factor: Float[Array, " lanes"]) -> Self:
        root = jnp.sqrt(factor)
        return dataclasses.replace(
            self, taps=root * self.taps, transfer=root[:, None] * self.transfer
        )

    def _filters(self, weights: Array) -> Complex[Array, "branches streams lanes bins"]:
        """The conjugate spectrum of the filter from each branch to each stream."""
        return times(self.transfer[:, :, None], adjoint(weights))

    def _over_missing(
        self, by_delay: Array, by_sample: Array
    ) -> Inexact[Array, "periods streams lanes"]:
        """For each period t, Σ by_delay[n − t] by_sample[n] over the samples n and the branches."""
        spectra = adjoint(self.circle.spectrum(by_delay.conj()))
        return self.circle.signal(times(spectra, self.circle.spectrum(by_sample)), self.periods)
