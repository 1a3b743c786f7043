"""The frequency smoother on blocks with a cyclic prefix: the receiver of SC-FDE.

Without its prefix a block is a true circle, so nothing is approximate but the common variance. Taps
beyond the prefix leak between the blocks, which counts as more noise.
"""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxeq.checks import InputError
from jaxeq.link.blocks import Blocks
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.numerics.arrays import floating
from jaxeq.numerics.fourier import FFTGrid
from jaxeq.numerics.stacked import adjoint, gram_of, times
from jaxeq.receiver.messages import power
from jaxeq.receiver.s1_initialization.known_symbols import DataSignal
from jaxeq.receiver.s2_smoothers.frequency_domain import FrequencyDomainSmoother, in_unit_noise
from jaxeq.receiver.s2_smoothers.stationary_band import Covariances, band_of_covariances


class CyclicBlockSmoother(FrequencyDomainSmoother):
    """One FFT for each block, with the same filter for all. Spectra have an axis for the blocks."""

    blocks: Blocks = eqx.field(static=True)
    fills_in_tail: ClassVar = False

    @classmethod
    def check_blocks(cls, blocks: Blocks, channel: ChannelResponse) -> None:
        if channel.span > blocks.size:
            raise InputError(
                f"a block of {blocks.size} symbols is shorter than the channel's {channel.span} "
                "taps, so its spectrum cannot hold them: use longer blocks"
            )

    @classmethod
    def of(cls, frame: DataSignal, complex_symbols: bool) -> Self:
        blocks = frame.blocks
        assert blocks is not None
        circle, dimensions = (
            FFTGrid(blocks.size, complex_symbols),
            1 + jnp.iscomplexobj(frame.received),
        )
        leak = frame.symbol_energy * _leaked_energy(frame, blocks) / dimensions
        taps, received = in_unit_noise(frame, frame.noise_var + leak, complex_symbols)
        transfer, bodies = circle.spectrum(taps), blocks.bodies(received).swapaxes(1, 2)
        output = times(adjoint(transfer)[:, :, None], circle.spectrum(bodies))
        is_data = floating(np.repeat(blocks.is_body, frame.streams))
        is_data *= 1 if frame.gain is None else power(frame.gain)
        is_real = not (complex_symbols and jnp.iscomplexobj(frame.taps))
        return cls(gram_of(transfer), output, is_data[:, None], None, circle, is_real, blocks)

    def _times(self, matrix: Array, spectra: Array) -> Complex[Array, "streams blocks lanes bins"]:
        return times(matrix[:, :, None], spectra)

    def _spectrum(
        self, x: Inexact[Array, "time lanes"]
    ) -> Complex[Array, "streams blocks lanes bins"]:
        return self.circle.spectrum(self.blocks.bodies(self._by_period(x)).swapaxes(1, 2))

    def _signal(
        self, spectrum: Complex[Array, "streams blocks lanes bins"]
    ) -> Inexact[Array, "time lanes"]:
        return self.blocks.joined(self.circle.signal(spectrum).swapaxes(1, 2)).reshape(
            len(self.is_data), -1
        )

    def _band(
        self,
        covariances: Covariances,
        coupled: Float[Array, "time #lanes"],
        distances: tuple[int, ...],
        lags: Int[Array, "members streams lanes"] | None,
    ) -> Inexact[Array, "time planes lanes"]:
        """The covariances within each block. Symbols of two blocks have none."""
        by_block = coupled.reshape(self.blocks.number, -1, coupled.shape[1])
        band = jax.vmap(lambda x: band_of_covariances(covariances, x, distances, lags))(by_block)
        return band.reshape(len(coupled), *band.shape[2:])


def _leaked_energy(frame: DataSignal, blocks: Blocks) -> Float[Array, " lanes"]:
    """The mean energy by which a sample differs from that of a circle, for symbols of unit energy.

    A tap beyond the prefix brings a wrong symbol to a few samples, in place of the right one.
    """
    beyond = (np.arange(frame.length) - blocks.prefix).clip(0)
    energies = power(frame.constant_taps).sum(2).mean(1)
    return (floating(2 * beyond / blocks.size)[:, None] * energies).sum(0)
