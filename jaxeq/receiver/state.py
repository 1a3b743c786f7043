"""The state that `Receiver.init` and `Receiver.step` hand to their callers."""

import dataclasses
import zlib
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxeq.checks import InputError, is_traced, one_of
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import points_of
from jaxeq.link.link import Link
from jaxeq.numerics.tracing import compiled
from jaxeq.receiver.iteration import LoopSetup, LoopState, Schedule, TurboLoop, has_converged
from jaxeq.receiver.messages import Gaussian
from jaxeq.receiver.outputs import (
    Estimated,
    EstimatedAntennas,
    Reception,
    StepInfo,
    decisions,
    in_batch_shape,
    with_estimate,
)
from jaxeq.receiver.s1_initialization.observation import Observation, Samples
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer

_CHANGEABLE = ("prior_llr", "prior", "decoder_state")


class StateForm(NamedTuple):
    """All of a state that is no array. It is hashable, so that any JAX transformation takes it."""

    loop: TurboLoop
    """The fitted parts, without their arrays."""
    batch: tuple[int, ...]
    has_antennas: bool
    made_for: tuple[tuple[str, Any], ...]
    """The link and settings of the receiver that made it, which a later step must have too."""


class ReceiverState(eqx.Module):
    """Where a turbo receiver stands between two iterations. It is a pytree of arrays.

    `prior_llr`, `prior` and `observed` are as in `jaxeq.steps`, and can be given to its functions.
    Their last two axes are (time, lanes).

    Attributes:
        iteration: the number of steps that have been taken.
        result: what calling the receiver would return if it stopped here: `bits` and `llr`, and the
            `taps` and `noise_var` of a channel that it learns.
        prior_llr: the decoder's last extrinsic LLRs, which are the equalizer's next priors. They
            are interleaved, and shaped `(bits of a symbol, time, lanes)`.
        prior: the smoother's next Gaussian prior, with `mean` and `variance`. That of "shortened"
            ties neighbouring symbols together, and is not public; nor is any behind a precoder.
        decoder_state: the state of a `Code` that keeps one, and otherwise None.
        observed: the samples and the channel, as the next step's equalizer sees them.
    """

    form: StateForm = eqx.field(static=True)
    loop_arrays: PyTree
    """The arrays of the fitted parts. A step takes the link and the schedule from its receiver."""
    given: ChannelResponse
    """The channel as the user gave it."""
    samples: Samples
    setup: LoopSetup
    messages: LoopState

    @property
    def iteration(self) -> Int[Array, ""]:
        return self.messages.iteration[..., 0]

    @property
    def result(self) -> Reception | Estimated | EstimatedAntennas:
        llr, estimate = self.messages.llr, self.messages.estimate or self.samples
        reception = Reception(decisions(llr), llr, None)
        result = with_estimate(reception, estimate, self.given, self.form.has_antennas)
        return in_batch_shape(result, self.form.batch)

    @property
    def prior_llr(self) -> Float[Array, "bits time lanes"]:
        return self.messages.prior_llr

    @property
    def prior(self) -> Any:
        return self.messages.prior

    @property
    def decoder_state(self) -> PyTree | None:
        return self.messages.decoder_state

    @property
    def observed(self) -> Observation:
        return self.setup.observed

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in _CHANGEABLE}
        fields = (f"{name}={eqx.tree_pformat(x, width=10**4)}" for name, x in shown.items())
        return f"ReceiverState(iteration={self.iteration}, {', '.join(fields)})"

    def replace(self, **changes: Any) -> Self:
        """Make a copy with other messages, from which the next step goes on.

        Args:
            **changes: new values for any of `prior_llr`, `prior` and `decoder_state`, shaped like
                the old ones. The first two are separate messages: to have `prior` follow a new
                `prior_llr`, give both, as from `steps.s5_direct`.

        Returns:
            The changed state.
        """
        checked = {}
        for name, new in changes.items():
            old = getattr(self.messages, one_of("field to replace", name, _CHANGEABLE))
            wanted, found = (jax.tree.map(jnp.shape, each) for each in (old, new))
            if jax.tree.structure(old) != jax.tree.structure(new) or wanted != found:  # type: ignore[operator]
                raise InputError(f"{name} must be shaped {wanted!s:.200}, not {found!s:.200}")
            if not is_traced(new) and any(np.isnan(x).any() for x in jax.tree.leaves(new)):
                raise InputError(f"{name} holds a NaN")
            if isinstance(new, Gaussian) and not is_traced(new) and np.min(new.variance) <= 0:
                raise InputError("every variance of prior must be above 0")
            checked[name] = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), new, old)
        return dataclasses.replace(self, messages=self.messages._replace(**checked))


def link_facts(link: Link) -> dict[str, Any]:
    """What tells a link from another, under the names that an error message uses.

    A code's real numbers are left out, as they may be tuned from step to step.
    """

    def checksum(arrays: PyTree, structure: object = "") -> Any:
        if is_traced(arrays):
            return arrays
        values = (np.asarray(x, np.complex64).tobytes() for x in jax.tree.leaves(arrays))
        return _Checksum(zlib.crc32(str(structure).encode() + b"".join(values)))

    arrays = filter(eqx.is_array, jax.tree.leaves(link.code))
    tables = [x for x in arrays if jnp.issubdtype(x.dtype, jnp.integer) or x.dtype == bool]
    return {
        "number of streams": link.streams,
        "precoder": link.precoding and link.precoding.coefficients,
        "constellation": checksum(points_of(link.constellation)),
        "code": checksum(tables, jax.tree.structure(link.code)),
        "interleaver": checksum(link.interleaver),
        "known symbols": checksum(link.layout),
    }


class _Checksum(NamedTuple):
    value: int


def check_steppable(state: object, facts: dict[str, Any]) -> None:
    """Refuse what is not the state of a receiver with this link and these settings."""
    if not isinstance(state, ReceiverState):
        hint = ": each step returns a pair, so write `state, info = receiver.step(state)`"
        raise InputError(
            f"step takes the state that init returns, not {type(state).__name__}"
            + hint * isinstance(state, tuple)
        )
    if jnp.ndim(state.messages.iteration) > 1:
        raise InputError("this state was made under vmap: step it with jax.vmap(receiver.step)")
    for key, value in state.form.made_for:
        if facts.get(key, value) != value:
            which = f"whose {key} is {value!s:.80}, not {facts[key]!s:.80}"
            if isinstance(value, _Checksum):
                which = f"whose link differs in its {key}"
            raise InputError(f"this state was made by a receiver {which}: call init on this one")


@compiled
def first_state(
    loop: TurboLoop,
    samples: Samples,
    batch: tuple[int, ...],
    has_antennas: bool,
    made_for: tuple[tuple[str, Any], ...],
) -> ReceiverState:
    """Run `TurboLoop.init`, and keep all that a later step needs of the fitted loop."""
    trained = loop.train(samples)
    setup, messages = loop.init(trained, in_windows=False)
    parts = eqx.tree_at(lambda loop: (loop.link, loop.schedule), loop, (None, None))
    arrays, rest = eqx.partition(parts, eqx.is_array)
    form = StateForm(rest, batch, has_antennas, made_for)
    return ReceiverState(form, arrays, samples.channel, trained, setup, messages)


@compiled
def next_state(
    state: ReceiverState, link: Link, equalizer: Equalizer, schedule: Schedule
) -> tuple[ReceiverState, StepInfo]:
    """Run `TurboLoop.step` with a receiver's present link, equalizer and schedule."""
    parts = eqx.combine(state.loop_arrays, state.form.loop)
    part = parts.equalizer.updated_from(equalizer)
    loop = dataclasses.replace(parts, link=link, equalizer=part, schedule=schedule)
    messages, exchange = loop.step(state.setup, state.messages)
    setup = state.setup
    if messages.estimate is not None:
        setup = setup._replace(observed=loop.observe(messages.estimate))
    is_settled = has_converged(state.messages, messages, exchange)
    is_settled &= ~jnp.isnan(exchange.decoded.llr).any(0)
    info = StepInfo(messages.llr, exchange.equalizer_llr, exchange.decoded.extrinsic, is_settled)
    after = dataclasses.replace(state, setup=setup, messages=messages)
    return after, in_batch_shape(info, state.form.batch)
