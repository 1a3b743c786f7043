"""An equalizer as a part of the turbo loop, which asks it more than the public contract does.

The built-in equalizers answer those questions themselves. A user's is wrapped in `UsersEqualizer`,
so that the public class has no names beyond its contract that a subclass could clash with.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxeq.checks import InputError
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import Constellation
from jaxeq.link.precoder import Precoder
from jaxeq.receiver.messages import Belief, Gaussian, evaluate_at_points
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer
from jaxeq.receiver.s3_equalizers.lags import LagRule, lag_rule
from jaxeq.receiver.settings import RECEIVER_SETTINGS

Message: TypeAlias = Float[Array, "points time lanes"]


class EqualizerPart(Equalizer):
    """The questions that the loop and the sweep ask of an equalizer, with the usual answers."""

    settings: ClassVar[tuple[str, ...]] = ("damping",)
    """The settings of a sweep that have an effect on a receiver with this equalizer."""
    reads_smoother: ClassVar[bool] = True
    """Whether it works from the Gaussian belief of S2, and not from the samples."""
    works_in_windows: ClassVar[bool] = False
    """Whether it reads only nearby symbols, so that its messages may stay cut into windows."""
    needs_constant_taps: ClassVar[bool] = False
    """Whether coloured noise must be whitened by one filter, so that the taps stay constant."""
    needs_flat_channel: ClassVar[bool] = False
    """Whether it stands for a link without ISI, so that a sweep must give it a single tap."""
    is_optimal: ClassVar[bool] = False
    """Whether its message is the exact one for the model."""
    is_switchable: ClassVar[bool] = False
    """Whether it may share a program with others: it needs nothing of S1 but its discrete set."""

    @property
    def unwrapped(self) -> Equalizer:
        """The equalizer as `Receiver.equalizer` holds it."""
        return self

    @property
    def has_rounded_sums(self) -> bool:
        """Whether it approximates log(exp(a) + exp(b))."""
        return False

    def configured(self, settings: Mapping[str, Any]) -> Self:
        """A copy that has taken its own from all of a receiver's checked settings."""
        rule = lag_rule(*(settings[key] for key in ("rho", "pga_size", "lags", "temperature")))
        own = {key: settings[key] for key in self._setting_fields()}
        return dataclasses.replace(self, **own).with_rule(rule)

    def setting_values(self) -> dict[str, Any]:
        """The receiver's settings that it holds: the inverse of `configured`."""
        return {key: getattr(self, key) for key in self._setting_fields()}

    def _setting_fields(self) -> list[str]:
        return [field.name for field in dataclasses.fields(self) if field.name in RECEIVER_SETTINGS]

    def lag_rule(self) -> LagRule:
        """The rule for its discrete set, which by default holds only the symbol itself."""
        return LagRule(size=1, lags=(0,))

    def with_rule(self, rule: LagRule) -> Self:
        """A copy that chooses its discrete set by this rule, if it has such a set."""
        return self

    def with_precoder(self, precoder: Precoder) -> Self | None:
        """A copy that has the precoder in its trellis; None if it has no trellis for that."""
        return None

    def fitted(self, alphabet: Constellation, channel: ChannelResponse) -> Self:
        """A copy that is ready for this channel. One that it cannot equalize is refused."""
        self.check(len(alphabet.points), channel.symbol_span)
        return self

    def updated_from(self, equalizer: Equalizer) -> "EqualizerPart":
        """This fitted part, with any parameters of `equalizer` that may change between steps."""
        return self

    def smooth_and_equalize(
        self, observed: Observation, prior: Gaussian, log_prior: Message
    ) -> tuple[Belief, Message]:
        """S2 and S3, from a prior for each symbol. The compiler drops a belief that is not read."""
        belief = observed.smooth(prior)
        return belief, self.message(observed, prior, log_prior, belief)

    def llr_scale(self, iteration: Int[Array, " frames"]) -> float | Array:
        """A factor on its LLRs in this iteration, beside the receiver's `equalizer_scale`."""
        return 1.0


class DiscreteEqualizer(EqualizerPart):
    """An equalizer that sums over the values of a set of symbols around each one."""

    exact_sums: bool = eqx.field(static=True, default=True, kw_only=True)

    @property
    def has_rounded_sums(self) -> bool:
        return not self.exact_sums

    def setting_values(self) -> dict[str, Any]:
        rho, size, lags, temperature = self.lag_rule()
        rule = {"rho": rho, "pga_size": None if lags else size, "lags": lags}
        return super().setting_values() | rule | {"temperature": temperature}

    def working_values(self, points: int, taps: int) -> int:
        size = self.lag_rule().size or 1
        return (size + 3) * (points + size + 4)


class GaussianEqualizer(EqualizerPart):
    """The linear MMSE equalizer, whose output is the smoother's own extrinsic message."""

    works_in_windows: ClassVar = True
    is_switchable: ClassVar = True

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Message, belief: Belief
    ) -> Message:
        return evaluate_at_points(belief.extrinsic, observed.alphabet)


class UsersEqualizer(EqualizerPart):
    """A user's equalizer, of which only the public contract is known."""

    equalizer: Equalizer

    @property
    def band(self) -> int:  # type: ignore[override]
        return self.equalizer.band

    @property
    def unwrapped(self) -> Equalizer:
        return self.equalizer

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Message, belief: Belief
    ) -> Message:
        message = self.equalizer.message(observed, prior, log_prior, belief)
        if jnp.shape(message) != log_prior.shape or jnp.iscomplexobj(message):
            raise InputError(
                f"{type(self.equalizer).__name__}.message must return real numbers shaped (points, "
                f"time, lanes) = {log_prior.shape}, not {jnp.result_type(message)} "
                f"{jnp.shape(message)}"
            )
        return jnp.asarray(message)

    def check(self, points: int, taps: int) -> None:
        self.equalizer.check(points, taps)

    def working_values(self, points: int, taps: int) -> int:
        return self.equalizer.working_values(points, taps)

    def updated_from(self, equalizer: Equalizer) -> EqualizerPart:
        return as_part(equalizer)


def as_part(equalizer: Equalizer) -> EqualizerPart:
    """A built-in equalizer as it is, or a user's inside its wrapper."""
    return equalizer if isinstance(equalizer, EqualizerPart) else UsersEqualizer(equalizer)
