"""The way back from the decoder to the equalizer (S5), as parts of a receiver."""

import abc
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import bits_per_dimension
from jaxeq.link.link import Link
from jaxeq.receiver.messages import Belief, Gaussian
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s2_smoothers.matched_filter import Matched
from jaxeq.receiver.s3_equalizers.part import EqualizerPart
from jaxeq.receiver.s3_equalizers.trellis import TrellisOutput
from jaxeq.receiver.s5_conversions.projection import damp_moments, damp_natural
from jaxeq.receiver.steps import s5_direct, s5_ep

Prior = TypeVar("Prior")


class TrellisMoments(NamedTuple):
    """The chain that the shortened trellis was given, and the correlations that it found."""

    cavity: Matched
    correlation: Inexact[Array, "time distances lanes"]
    again: Callable[[Array], TrellisOutput] | None = None
    """With a precoder: the same trellis, as a function of the data's log prior."""


class EqualizerPass(NamedTuple, Generic[Prior]):
    """The prior that S2 was given in one iteration, and the results of S2 and S3."""

    prior: Prior
    belief: Belief
    message: Float[Array, "points time lanes"]
    evidence: TrellisMoments | None = None
    """The moments of the shortened trellis, if that was the equalizer."""
    of_sent: Float[Array, "points time lanes"] | None = None
    """With a precoder, `message` is about the data, and this about the symbols that were sent."""


class Conversion(eqx.Module, Generic[Prior]):
    """S5 as a part of a receiver: from the decoder's LLRs to the next Gaussian priors."""

    inner_iterations: int = eqx.field(static=True)
    ep_rule: str = eqx.field(static=True)

    settings: ClassVar[tuple[str, ...]] = ("inner_iterations", "ep_rule")
    """The settings of a sweep that have an effect on a receiver with this conversion."""
    remembers: ClassVar[bool] = True
    """Whether its priors depend on earlier iterations, which rules out an EXIT curve."""
    ties_rails: ClassVar[bool] = False
    """Whether I and Q share a variance where they are equalized as two real signals."""
    restarts_decoder: ClassVar[bool] = False
    """Whether the decoder starts afresh in every iteration, even if it could keep a state."""
    suits_blocks: ClassVar[bool] = True
    """Whether it can work with the smoother that drops a cyclic prefix."""
    takes_precoder: ClassVar[bool] = False
    """Whether it goes back through a precoder by itself."""
    is_switchable: ClassVar[bool] = False
    """Whether it may share a program with others: its prior is a Gaussian for each symbol."""

    @classmethod
    def defaults(cls, link: Link, iterations: int) -> dict[str, object]:
        """The arguments of `Receiver` that suit this conversion on this link."""
        return {}

    def check(self, smoother: str | None, channel: ChannelResponse) -> None:
        """Refuse a choice of smoother, or a channel, that this conversion cannot work with."""

    @abc.abstractmethod
    def start(self, observed: Observation, prior_llr: Float[Array, "bits time lanes"]) -> Prior:
        """The first prior, from what is known of the bits before any equalization."""

    @abc.abstractmethod
    def __call__(
        self,
        observed: Observation,
        prior_llr: Float[Array, "bits time lanes"],
        last: EqualizerPass[Prior],
        damping: Float[Array, " #lanes"],
    ) -> Prior:
        """S5: the next prior, from the decoder's LLRs and this iteration's pass."""

    @abc.abstractmethod
    def refined(
        self,
        observed: Observation,
        prior_llr: Float[Array, "bits time lanes"],
        prior: Prior,
        damping: Float[Array, " #lanes"],
        is_new_channel: bool,
    ) -> Prior:
        """The prior that S2 is to use, from the one that the last iteration's S5 made."""

    @abc.abstractmethod
    def equalize(
        self,
        equalizer: EqualizerPart,
        observed: Observation,
        prior: Prior,
        log_prior: Float[Array, "points time lanes"],
    ) -> EqualizerPass[Prior]:
        """Run S2 and S3 on the kind of prior that this conversion makes."""

    def working_values(self) -> int:
        """About how many numbers it holds for each symbol: a second belief, if it has rounds."""
        return 4 * bool(self.inner_iterations)

    def refuse_rounds(self) -> None:
        if self.inner_iterations:
            raise InputError(
                "this receiver has no EP rounds to iterate: use bp-ep, bp-ep-pga or ksep"
            )


class PerSymbolConversion(Conversion[Gaussian]):
    """A conversion that gives each symbol a prior of its own."""

    is_switchable: ClassVar = True

    def start(self, observed: Observation, prior_llr: Array) -> Gaussian:
        return s5_direct(observed, prior_llr)

    def refined(
        self,
        observed: Observation,
        prior_llr: Array,
        prior: Gaussian,
        damping: Array,
        is_new_channel: bool,
    ) -> Gaussian:
        """Run the inner rounds of S2 and EP, against the decoder's last messages."""
        if not self.inner_iterations:
            return prior

        @jax.checkpoint
        def one_round(prior: Gaussian, _: None) -> tuple[Gaussian, None]:
            belief = observed.smoother.smooth(prior)
            new = s5_ep(observed, prior_llr, belief, prior, rule=self.ep_rule)
            return self.damp(new, prior, damping), None

        return lax.scan(one_round, prior, length=self.inner_iterations)[0]

    def equalize(
        self, equalizer: EqualizerPart, observed: Observation, prior: Gaussian, log_prior: Array
    ) -> EqualizerPass[Gaussian]:
        return EqualizerPass(prior, *equalizer.smooth_and_equalize(observed, prior, log_prior))

    def damp(self, new: Gaussian, previous: Gaussian, damping: Array) -> Gaussian:
        return damp_moments(new, previous, damping)


class Direct(PerSymbolConversion):
    """The direct conversion: each prior has the mean and variance of the decoder's message."""

    settings: ClassVar = ()
    remembers: ClassVar = False

    def __check_init__(self) -> None:
        self.refuse_rounds()

    def __call__(
        self, observed: Observation, prior_llr: Array, last: EqualizerPass[Gaussian], damping: Array
    ) -> Gaussian:
        return self.damp(s5_direct(observed, prior_llr), last.prior, damping)


class EP(PerSymbolConversion):
    """Expectation propagation: the moments of the belief, with the equalizer's part divided out."""

    @classmethod
    def defaults(cls, link: Link, iterations: int) -> dict[str, object]:
        chosen: dict[str, object] = {}
        is_coded = link.code.n > link.code.k
        if bits_per_dimension(link.constellation) > 1:
            # On anything denser than QPSK, undamped EP diverges. The clip stops a few confident
            # mistakes from misleading a decoder.
            chosen = {"damping": 0.3, "ep_rule": "refined", "clip": 5.0 if is_coded else None}
        # Across streams a little damping suits every constellation, if a decoder steadies them.
        return chosen | {"damping": 0.15} if link.streams > 1 and is_coded else chosen

    def __call__(
        self, observed: Observation, prior_llr: Array, last: EqualizerPass[Gaussian], damping: Array
    ) -> Gaussian:
        prior, belief, message, *_ = last
        new = s5_ep(observed, prior_llr, belief, prior, rule=self.ep_rule, message=message)
        return self.damp(new, prior, damping)


class KSEP(PerSymbolConversion):
    """The direct conversion, then rounds of EP: Santos et al., IEEE Trans. Commun. 68(5), 2020."""

    remembers: ClassVar = False  # as its rounds start afresh
    ties_rails: ClassVar = True  # it was published with proper complex messages

    @classmethod
    def defaults(cls, link: Link, iterations: int) -> dict[str, object]:
        fresh = np.minimum(np.exp(np.arange(iterations) / 1.5) / 10, 0.7)
        return {"damping": 1 - fresh, "inner_iterations": 3, "ep_rule": "keep", "clip": 3.0}

    def __call__(
        self, observed: Observation, prior_llr: Array, last: EqualizerPass[Gaussian], damping: Array
    ) -> Gaussian:
        return s5_direct(observed, prior_llr)

    def damp(self, new: Gaussian, previous: Gaussian, damping: Array) -> Gaussian:
        return damp_natural(new, previous, damping)


class PublishedKSEP(KSEP):
    """KSEP with the smoother and the decoder that it was published with: the receiver "ksep"."""

    restarts_decoder: ClassVar = True
    suits_blocks: ClassVar = False

    def check(self, smoother: str | None, channel: ChannelResponse) -> None:
        if smoother == "frequency" or channel.symbol_span > limits.TIME_DOMAIN_TAPS:
            raise InputError(
                "ksep is EP on the time smoother, as it was published, which takes "
                f"{limits.TIME_DOMAIN_TAPS} taps: on the frequency smoother, use bp-ep with "
                "inner_iterations"
            )
