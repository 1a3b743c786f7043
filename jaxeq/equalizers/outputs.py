"""The built-in equalizers, which differ in the output that they give the decoder."""

import dataclasses
import functools
from typing import ClassVar, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxeq.checks import InputError
from jaxeq.equalizers.discrete import Discrete
from jaxeq.equalizers.equalizer import Equalizer
from jaxeq.equalizers.filters import Filters
from jaxeq.equalizers.lags import LagRule, best_stride, resolve
from jaxeq.equalizers.observation import Observation
from jaxeq.equalizers.pga import pga
from jaxeq.equalizers.trellis import check_trellis, run_trellis
from jaxeq.link.constellation import Constellation, bits_a_dimension
from jaxeq.link.response import Response
from jaxeq.smoothers.chain import shorten
from jaxeq.smoothers.matched import Matched
from jaxeq.smoothers.messages import Belief, Gaussian, restrict

Messages: TypeAlias = Float[Array, "points time lanes"]


class GaussianOutput(Equalizer):
    """The smoother's own message: LMMSE."""

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Messages, belief: Belief
    ) -> Messages:
        return restrict(belief.extrinsic, observed.alphabet)


class PGA(Discrete):
    """The strongest interferers are discrete. Resolving its rule enforces its limit."""

    rule: LagRule = dataclasses.field(default_factory=LagRule)
    set_settings: ClassVar = ("rho", "pga_size")

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Messages, belief: Belief
    ) -> Messages:
        return pga(
            belief, log_prior, observed.alphabet, observed.sets, self.exact, observed.windows
        )

    def lag_rule(self) -> LagRule:
        return self.rule

    def with_rule(self, rule: LagRule) -> Self:
        return dataclasses.replace(self, rule=rule)

    def resolved(self, alphabet: Constellation, channel: Response) -> Self:
        """Few points leave the rounded maximum little to save."""
        rule = resolve(self.rule, alphabet, channel.span, channel.constant_taps, splits=True)
        return type(self)(rule, exact=self.exact or len(alphabet.points) <= 4 or rule.size == 1)


class Shortened(Discrete):
    """Every symbol is discrete, on the trellis of a Markov chain fitted to the Gaussian belief."""

    size: int | None = eqx.field(static=True, default=None)
    stride: int | None = eqx.field(static=True, default=None)
    first_scale: float = eqx.field(static=True, default=1.0)
    set_settings: ClassVar = ("pga_size",)

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Messages, belief: Belief
    ) -> Messages:
        cavity = shorten(belief, self.size or 1, observed.sets.stride)
        return self.on_chain(observed, cavity, log_prior, correlate=False)[0]

    def on_chain(
        self, observed: Observation, cavity: Matched, log_prior: Array, correlate: bool
    ) -> tuple[Array, Array]:
        """The message, and if asked the correlations of neighbours.

        With a stride, the frame is that many chains, which run one after another.
        """
        run = functools.partial(
            run_trellis, alphabet=observed.alphabet, correlate=correlate, exact=self.exact
        )
        if observed.sets.stride == 1:
            return run(cavity, log_prior)
        order = np.argsort(np.arange(len(cavity.output)) % observed.sets.stride, stable=True)
        message, correlation = run(jax.tree.map(lambda x: x[order], cavity), log_prior[:, order])
        back = np.argsort(order)
        return message[:, back], correlation[back]

    def working_values(self, points: int, taps: int) -> int:
        size = self.size or 1
        return super().working_values(points, taps) + 2 * points ** (size - 1) + 6 * size

    def resolved(self, alphabet: Constellation, channel: Response) -> Self:
        length, taps = channel.span, channel.constant_taps
        rule = LagRule(size=self.size and min(self.size, length))
        size = min(resolve(rule, alphabet, length).size or 1, length)
        stride, is_whole = 1, size == length
        if taps is not None:
            stride, is_whole = best_stride(taps, size)
        if self.stride and self.stride != stride:  # the user's lags say otherwise
            stride, is_whole = self.stride, False
        size = min(size, (length - 1) // stride + 1)
        if is_whole:
            return type(self)(size, stride)
        scale = float(np.interp(bits_a_dimension(alphabet), (1, 3), (0.9, 0.68)))
        return type(self)(size, stride, scale, exact=self.exact)

    def llr_scale(self, iteration: Int[Array, " frames"]) -> float | Array:
        """A chain shorter than the channel is too sure of itself, most of all at first."""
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
        chain = type(self)(size, stride, exact=self.exact)
        if rule.rho is not None or rule.lags != chain.lag_rule().lags:
            raise InputError(
                "shortened ties evenly spaced symbols: give pga_size, or lags such as (0, 4, 8)"
            )
        return chain


class MAP(Equalizer):
    """Every symbol is discrete, and the answer exact."""

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Messages, belief: Belief
    ) -> Messages:
        return run_trellis(observed.matched, log_prior, observed.alphabet)[0]

    def check(self, points: int, taps: int) -> None:
        check_trellis(points, taps)

    def working_values(self, points: int, taps: int) -> int:
        return super().working_values(points, taps) + points ** (taps - 1)


class NoEqualizer(MAP):
    """The bound that the code reaches without ISI. A sweep gives it a channel of one tap."""

    def check(self, points: int, taps: int) -> None:
        if taps > 1:
            raise InputError(
                "awgn is the receiver for a channel with no ISI: give one tap and white noise, or "
                "use map"
            )


def reads_smoother(equalizer: Equalizer) -> bool:
    """Whether it works from the Gaussian belief, and not from the samples."""
    return not isinstance(equalizer, (MAP, Filters))


def settings_of(equalizer: Equalizer) -> tuple[str, ...]:
    """The settings of a sweep that act through an equalizer."""
    if not reads_smoother(equalizer):
        return ()
    return ("damping", *(equalizer.set_settings if isinstance(equalizer, Discrete) else ()))


def needs_flat_channel(equalizer: Equalizer) -> bool:
    return isinstance(equalizer, NoEqualizer)


EQUALIZERS: dict[str, Equalizer] = {
    "ga": GaussianOutput(),
    "pga": PGA(),
    "shortened": Shortened(),
    "map": MAP(),
    "none": NoEqualizer(),
    "ffe": Filters(feedback=0),
    "dfe": Filters(),
}
