"""A channel's information rates, in bits for each symbol of each stream, with their errors."""

import jax
import numpy as np
import scipy

from jaxeq.link.channels.branches import to_branches
from jaxeq.link.channels.channel import (
    Channel,
    fading_gaussians,
    frame_taps,
    matched_energies,
    response_of,
    white_paths,
)
from jaxeq.link.channels.fading import Fading
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import Constellation, alphabet_on
from jaxeq.numerics.arrays import AnyArray
from jaxeq.numerics.tracing import random_key, reproducible
from jaxeq.receiver.s3_equalizers.trellis import trellis_fits
from jaxeq.simulation.theory.information import one_branch, simulated_rate

_SPECTRAL_VALUES = 2**22  # of all draws of a fading channel together
_MOST_DRAWS = 4096


class ChannelRates:
    """Each method takes Es/N0 in dB, and returns a rate and its standard error.

    With fading, the rate is the mean over its draws, for a receiver that knows them.
    """

    def __init__(self, channel: Channel, constellation: Constellation, seed: int) -> None:
        kind, self._dimensions = response_of(channel), 1 + constellation.is_complex
        alphabet = alphabet_on(constellation, kind.is_complex)
        self._gain_db = 10 * np.log10(matched_energies(channel).mean())
        self._powers = _eigenvalues(channel, constellation.is_complex, seed)
        self._flat = simulated_rate(
            constellation, alphabet, np.ones(1, complex if kind.is_complex else float)
        )
        is_plain = not isinstance(channel.taps, Fading) and kind.streams == 1
        self.has_trellis = is_plain and trellis_fits(len(alphabet.points), kind.span)
        """Whether `symmetric` can be called."""
        if self.has_trellis:
            taps = np.asarray(to_branches(white_paths(channel), channel.sps))
            self._exact = simulated_rate(
                constellation, alphabet, one_branch(taps / np.linalg.norm(taps))
            )

    def symmetric(self, esn0_db: float) -> tuple[float, float]:
        """The rate of independent, equally likely points."""
        return self._exact(esn0_db + self._gain_db)

    def without_isi(self, esn0_db: float) -> tuple[float, float]:
        """That rate at the same mean energy with no interference or fading: a bound on it."""
        return self._flat(esn0_db + self._gain_db)

    def gaussian(self, esn0_db: float) -> tuple[float, float]:
        """The rate of independent Gaussian symbols, which are real if the constellation is."""
        snr = 2 / self._dimensions * 10 ** (esn0_db / 10)
        by_draw = self._dimensions / 2 * np.log2(1 + snr * self._powers).mean(1)
        return float(by_draw.mean()), float(by_draw.std() / len(by_draw) ** 0.5)


def _eigenvalues(channel: Channel, complex_symbols: bool, seed: int) -> np.ndarray:
    """Those of HᴴH after whitening, at all frequencies, with a row for each draw of any fading."""
    kind = response_of(channel)
    size = (
        scipy.fft.next_fast_len(64 * kind.span if kind.span < 64 else 4 * kind.span)
        if kind.span > 1
        else 1
    )
    values = size * kind.streams * max(kind.branches, kind.streams)
    draws = (
        int(np.clip(_SPECTRAL_VALUES // values, 32, _MOST_DRAWS))
        if isinstance(channel.taps, Fading)
        else 1
    )

    def white_taps(key: jax.Array) -> AnyArray:
        taps = frame_taps(channel, fading_gaussians(channel, key, 1), 1)[:, :1, :, None]
        return ChannelResponse.of(taps, kind.sps, kind.filters, kind.streams).white_taps()[
            :, 0, :, 0
        ]

    with reproducible():
        drawn = np.asarray(
            jax.jit(jax.vmap(white_taps))(jax.random.split(random_key(seed, 3), draws))
        )
    rows = []
    for taps in drawn.reshape(draws, kind.branches, kind.span, kind.streams):
        # A real symbol reaches the real and the imaginary parts of the samples as two branches.
        taps = taps if complex_symbols else np.concatenate([taps.real, taps.imag])
        transfer = np.fft.fft(taps.astype(complex), size, 1).swapaxes(0, 1)
        rows.append(np.linalg.eigvalsh(transfer.conj().swapaxes(1, 2) @ transfer).clip(0).ravel())
    return np.array(rows)
