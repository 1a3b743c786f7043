"""One loop for several receivers, which differ by a switch for S3 and one for S5.

The paper's four receivers and `map` have the same S1 and S4, and those take most of the time to
compile. A sweep therefore compiles them as one program. Only the branch that is chosen runs.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxeq.numerics.arrays import AnyArray
from jaxeq.numerics.tracing import compiled, program_key
from jaxeq.numerics.windows import WHOLE, windows_for
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.receiver.messages import Belief, Gaussian
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s3_equalizers.lags import LagRule
from jaxeq.receiver.s3_equalizers.part import EqualizerPart, Message
from jaxeq.receiver.s5_conversions.conversion import (
    Conversion,
    EqualizerPass,
    PerSymbolConversion,
)
from jaxeq.receiver.steps import s2_smooth

Part = TypeVar("Part")
_smooth = compiled(s2_smooth)  # traced once for all branches with the same set


class SwitchedEqualizer(EqualizerPart):
    """One of several equalizers, of which at most one has a discrete set."""

    options: tuple[EqualizerPart, ...]
    choice: Int[AnyArray, ""]
    has_estimator: bool = eqx.field(static=True)
    """Whether an estimator reads the belief, even if the equalizer does not."""

    @property
    def works_in_windows(self) -> bool:  # type: ignore[override]
        return all(option.works_in_windows for option in self.options)

    def lag_rule(self) -> LagRule:
        return max(self.options, key=_has_set).lag_rule()

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Message, belief: Belief
    ) -> Message:
        return self.smooth_and_equalize(observed, prior, log_prior)[1]

    def smooth_and_equalize(
        self, observed: Observation, prior: Gaussian, log_prior: Message
    ) -> tuple[Belief, Message]:
        # The smoother is inside the branch, so that it finds only the covariances that are read.
        def branch(option: EqualizerPart) -> tuple[Belief, Message]:
            sets = observed.sets if _has_set(option) else observed.sets.without_interferers()
            own = dataclasses.replace(observed, sets=sets)
            belief = _smooth(own, prior)
            message = option.message(own, prior, log_prior, belief)
            belief = belief._replace(covariance=belief.covariance[:, : sets.band])
            is_read = option.reads_smoother or self.has_estimator
            return belief if is_read else jax.tree.map(jnp.zeros_like, belief), message

        return lax.switch(self.choice, [functools.partial(branch, each) for each in self.options])


class SwitchedConversion(PerSymbolConversion):
    """One of several conversions that give each symbol a prior of its own."""

    options: tuple[Conversion, ...]
    choice: Int[AnyArray, ""]

    @property
    def ties_rails(self) -> bool:  # type: ignore[override]
        return self.options[0].ties_rails

    def refined(
        self,
        observed: Observation,
        prior_llr: Array,
        prior: Gaussian,
        damping: Array,
        is_new_channel: bool,
    ) -> Gaussian:
        if not any(option.inner_iterations for option in self.options):
            return prior
        inputs = observed, prior_llr, prior, damping, is_new_channel
        return lax.switch(
            self.choice, [functools.partial(option.refined, *inputs) for option in self.options]
        )

    def __call__(
        self, observed: Observation, prior_llr: Array, last: EqualizerPass[Gaussian], damping: Array
    ) -> Gaussian:
        inputs = observed, prior_llr, last, damping
        return lax.switch(self.choice, [functools.partial(each, *inputs) for each in self.options])


class _Unconverted(PerSymbolConversion):
    """No S5 at all, for an equalizer that reads no Gaussian priors."""

    def __call__(
        self, observed: Observation, prior_llr: Array, last: EqualizerPass[Gaussian], damping: Array
    ) -> Gaussian:
        return last.prior


def sharing_key(loop: TurboLoop, lanes: int) -> Hashable:
    """A key that loops must have in common to be joined, with no loss of speed on so many lanes."""
    if not (loop.equalizer.is_switchable and loop.conversion.is_switchable):
        return object()
    may_fold = windows_for(loop.link.symbols, lanes, 0) != WHOLE
    facts = loop.conversion.ties_rails, may_fold and loop.equalizer.works_in_windows
    parts = loop.link, loop.channel, loop.smoother, loop.schedule, loop.estimator
    return program_key((parts, facts, loop.keeps_decoder_state))


def families(loops: dict[int, TurboLoop]) -> list[list[int]]:
    """Split numbered loops with one `sharing_key` into groups of at most one discrete set each."""
    with_sets = _distinct([loop.equalizer for loop in loops.values() if _has_set(loop.equalizer)])
    found: list[list[int]] = [[] for _ in range(max(len(with_sets), 1))]
    for number, loop in loops.items():
        is_its_set = [bool(eqx.tree_equal(loop.equalizer, each)) for each in with_sets]
        found[is_its_set.index(True) if any(is_its_set) else 0].append(number)
    return found


def switched_loops(loops: Sequence[TurboLoop]) -> list[TurboLoop]:
    """Loops that do what these do, and differ from each other only in the values of arrays."""
    if len(_distinct([(loop.equalizer, loop.conversion, loop.clip) for loop in loops])) == 1:
        return list(loops)
    equalizers, conversions = [loop.equalizer for loop in loops], list(map(_needed, loops))
    is_clipped = any(loop.clip is not None for loop in loops)
    s3_options, s5_options = _options(equalizers), _options(conversions)
    unread = _settings_of(s5_options[0])  # only the options' own settings count

    def switched(loop: TurboLoop) -> TurboLoop:
        s3, s5 = _choice(s3_options, loop.equalizer), _choice(s5_options, _needed(loop))
        return dataclasses.replace(
            loop,
            equalizer=SwitchedEqualizer(options=s3_options, choice=s3, has_estimator=loop.learns),
            conversion=SwitchedConversion(options=s5_options, choice=s5, **unread),
            clip=np.array(loop.clip or math.inf) if is_clipped else None,
        )

    return list(map(switched, loops))


def _needed(loop: TurboLoop) -> Conversion:
    """The loop's conversion; or one that does nothing, if its priors are never read."""
    is_read = loop.equalizer.reads_smoother or loop.learns
    return loop.conversion if is_read else _Unconverted(**_settings_of(loop.conversion))


def _settings_of(conversion: Conversion) -> dict[str, Any]:
    return {field.name: getattr(conversion, field.name) for field in dataclasses.fields(Conversion)}


def _has_set(equalizer: EqualizerPart) -> bool:
    return equalizer.lag_rule().size != 1


def _options(parts: Sequence[Part]) -> tuple[Part, ...]:
    """The distinct parts, sorted so that the order of a sweep's receivers changes no program."""
    return tuple(sorted(_distinct(parts), key=repr))


def _choice(options: Sequence[Part], chosen: Part) -> Int[np.ndarray, ""]:
    return np.array([eqx.tree_equal(option, chosen) for option in options].index(True))


def _distinct(parts: Sequence[Part]) -> list[Part]:
    found: list[Part] = []
    for part in parts:
        if not any(eqx.tree_equal(part, other) for other in found):
            found.append(part)
    return found
