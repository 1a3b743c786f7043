"""The shortened trellis: BCJR on a short Markov chain that is fitted to the Gaussian belief."""

import dataclasses
import functools
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxeq.checks import InputError
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import Constellation, bits_per_dimension
from jaxeq.link.precoder import Precoder
from jaxeq.receiver.messages import Belief, Gaussian
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s2_smoothers.markov_chain import shorten
from jaxeq.receiver.s2_smoothers.matched_filter import Matched
from jaxeq.receiver.s3_equalizers.lags import LagRule, best_stride, resolve_lag_rule
from jaxeq.receiver.s3_equalizers.part import DiscreteEqualizer, Message
from jaxeq.receiver.s3_equalizers.trellis import TrellisOutput, memory_of, run_trellis


class ShortenedEqualizer(DiscreteEqualizer):
    """An equalizer with all symbols discrete, on a Markov chain fitted to the Gaussian belief."""

    size: int | None = eqx.field(static=True, default=None)
    stride: int | None = eqx.field(static=True, default=None)
    first_scale: float = eqx.field(static=True, default=1.0)
    precoder: Precoder | None = eqx.field(static=True, default=None)
    settings: ClassVar = ("damping", "pga_size")

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Message, belief: Belief
    ) -> Message:
        cavity = shorten(belief, self.size or 1, observed.sets.stride)
        return self.on_chain(observed, cavity, log_prior, correlate=False).message

    def on_chain(
        self, observed: Observation, cavity: Matched, log_prior: Array, correlate: bool
    ) -> TrellisOutput:
        """Run the trellis on a chain: the message, and if asked the correlations of neighbours.

        With a stride, the frame is that many chains, which run one after another.
        """
        run = functools.partial(
            run_trellis,
            alphabet=observed.alphabet,
            correlate=correlate,
            exact=self.exact_sums,
            precoder=self.precoder,
        )
        if observed.sets.stride == 1:
            return run(cavity, log_prior)
        order = np.argsort(np.arange(len(cavity.output)) % observed.sets.stride, stable=True)
        found = run(jax.tree.map(lambda x: x[order], cavity), log_prior[:, order])
        back = np.argsort(order)
        return found._replace(message=found.message[:, back], correlation=found.correlation[back])

    def with_precoder(self, precoder: Precoder) -> Self:
        if self.stride not in (None, 1):
            raise InputError("with a precoder, shortened must tie neighbours: leave lags out")
        return dataclasses.replace(self, precoder=precoder, stride=1)

    def working_values(self, points: int, taps: int) -> int:
        size = self.size or 1
        return (
            super().working_values(points, taps)
            + 2 * points ** memory_of(size, self.precoder)
            + 6 * size
        )

    def fitted(self, alphabet: Constellation, channel: ChannelResponse) -> Self:
        length, taps = channel.symbol_span, channel.constant_taps
        rule = LagRule(size=self.size and min(self.size, length))
        size = min(resolve_lag_rule(rule, alphabet, length).size or 1, length)
        stride, is_whole = 1, size == length
        if taps is not None:
            stride, is_whole = best_stride(taps, channel.streams, size)
        if self.stride and self.stride != stride:  # the user's lags say otherwise
            stride, is_whole = self.stride, False
        size = min(size, (length - 1) // stride + 1)
        if is_whole:
            return dataclasses.replace(self, size=size, stride=stride, exact_sums=True)
        scale = float(np.interp(bits_per_dimension(alphabet), (1, 3), (0.9, 0.68)))
        return dataclasses.replace(self, size=size, stride=stride, first_scale=scale)

    def llr_scale(self, iteration: Int[Array, " frames"]) -> float | Array:
        """A factor under 1 if the chain is shorter than the channel, and so overconfident."""
        if self.first_scale == 1:
            return 1.0
        return jnp.minimum(self.first_scale + 0.02 * iteration, min(self.first_scale + 0.16, 0.96))

    def lag_rule(self) -> LagRule:
        if not (self.size and self.stride):
            return LagRule(size=self.size)
        return LagRule(size=self.size, lags=tuple(range(0, self.size * self.stride, self.stride)))

    def with_rule(self, rule: LagRule) -> Self:
        size, stride = rule.size, None
        if rule.lags:
            size, stride = len(rule.lags), max((1, *rule.lags[1:2]))
        chain = dataclasses.replace(self, size=size, stride=stride)
        if rule.rho is not None or rule.lags != chain.lag_rule().lags:
            raise InputError(
                "shortened ties evenly spaced symbols: give pga_size, or lags such as (0, 4, 8)"
            )
        return chain
