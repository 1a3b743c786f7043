"""The exact smoother, in which each symbol has a prior of its own."""

from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.numerics.windows import WHOLE, Windows, windows_for
from jaxeq.receiver.messages import Belief, Gaussian
from jaxeq.receiver.s1_initialization.known_symbols import DataSignal
from jaxeq.receiver.s2_smoothers import banded
from jaxeq.receiver.s2_smoothers.markov_chain import (
    ChainPrior,
    fitted_chain,
    loading_to_definite,
    shorten,
    times_sites,
)
from jaxeq.receiver.s2_smoothers.matched_filter import Matched, matched_filter
from jaxeq.receiver.s2_smoothers.smoother import Smoother


class TimeDomainSmoother(Smoother):
    """The exact smoother: two recursions over the frame, with O(L²) work for each symbol."""

    matched: Matched
    windows: Windows = eqx.field(static=True, default=WHOLE)
    """The windows into which `matched`, the priors and the beliefs are cut."""
    name: ClassVar = "time"
    is_stationary: ClassVar = False

    @classmethod
    def check(cls, channel: ChannelResponse) -> None:
        if channel.symbol_span > limits.TIME_DOMAIN_TAPS:
            raise InputError(
                "the time smoother's work grows as the square of the taps, so it takes "
                f"{limits.TIME_DOMAIN_TAPS} and not {channel.described_span}: use the frequency "
                "smoother"
            )

    @classmethod
    def of(cls, frame: DataSignal, complex_symbols: bool) -> Self:
        dimensions = 2 if jnp.iscomplexobj(frame.received) else 1
        matched = matched_filter(
            frame.received, frame.paths(), dimensions * frame.noise_var, frame.streams
        )
        # Real symbols see only the real part of the likelihood.
        return cls(matched if complex_symbols else jax.tree.map(jnp.real, matched))

    @classmethod
    def working_values(cls, channel: ChannelResponse, symbols: int, is_uniform: bool) -> int:
        """Count the Cholesky factor's row; and if Q has a row per symbol, that and the taps."""
        has_rows = channel.changes or channel.order > 0 or not is_uniform
        gram = 2 * channel.symbol_span * (has_rows or channel.streams > 1)
        taps = 3 * channel.branches * channel.span * has_rows
        return channel.symbol_span + (gram + taps) * (2 if channel.is_complex else 1)

    def windows_for(self, symbols: int, lanes: int) -> Windows:
        return windows_for(symbols, lanes, banded.overlap_of(self.matched.gram.shape[1] - 1))

    def folded(self, windows: Windows) -> Self:
        # The symbols that complete the last window are coupled to nothing.
        gram, output = self.matched
        ahead = jnp.arange(len(output))[:, None, None] + jnp.arange(gram.shape[1])[:, None]
        gram = jnp.where(ahead < len(output), gram, 0)
        return type(self)(Matched(windows.fold(gram), windows.fold(output)), windows)

    def smooth(
        self,
        prior: Gaussian,
        distances: tuple[int, ...] = (),
        lags: Int[Array, "members streams lanes"] | None = None,
    ) -> Belief:
        assert lags is None
        return banded.smooth(self.matched, prior, distances, self.windows)

    def smooth_chain(self, prior: ChainPrior, distances: tuple[int, ...]) -> tuple[Belief, Matched]:
        belief = banded.smooth(times_sites(self.matched, prior), prior.vague, distances)
        chain = shorten(belief, prior.size, prior.stride)
        return belief, jax.tree.map(jnp.subtract, chain, prior.sites)

    def chain_of(
        self, moments: Gaussian, covariance: Inexact[Array, "time distances lanes"], stride: int
    ) -> Matched:
        return fitted_chain(moments, covariance, stride)

    def diagonal_loading(self, prior: ChainPrior) -> Float[Array, "time lanes"]:
        return loading_to_definite(times_sites(self.matched, prior).gram)

    def diagonal(self) -> Float[Array, "#time lanes"]:
        return self.matched.gram[:, 0].real

    def with_snr_scaled(self, factor: Float[Array, " lanes"]) -> Self:
        return type(self)(jax.tree.map(lambda x: x * factor, self.matched))
