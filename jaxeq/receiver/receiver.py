"""The receiver that users call."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, is_traced, one_of, overridden
from jaxeq.link.channels.channel import Channel, as_channel
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.codes.code import has_decoder_state
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import AnyArray
from jaxeq.numerics.lanes import over_frames
from jaxeq.numerics.tracing import compiled, usual_settings
from jaxeq.receiver.estimation.estimator import ChannelEstimator, check_learnable
from jaxeq.receiver.estimation.sparse import SparseChannelEstimator
from jaxeq.receiver.inputs import checked_samples, oversampling_hint, unknown_samples
from jaxeq.receiver.iteration import Schedule, TurboLoop
from jaxeq.receiver.memory import check_memory
from jaxeq.receiver.outputs import (
    Estimated,
    EstimatedAntennas,
    Reception,
    StepInfo,
    Trace,
    in_batch_shape,
    with_estimate,
)
from jaxeq.receiver.parts import Parts, fitted, parts_of, smoother_on, with_precoder
from jaxeq.receiver.s1_initialization.observation import Samples
from jaxeq.receiver.s1_initialization.prepare import warn_of_missing_tail
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer
from jaxeq.receiver.s3_equalizers.part import as_part
from jaxeq.receiver.s5_conversions.conversion import Conversion
from jaxeq.receiver.settings import CSI, RECEIVER_SETTINGS, checked_setting
from jaxeq.receiver.state import ReceiverState, check_steppable, first_state, link_facts, next_state

_CSI_IF_GIVEN = {True: CSI[:1], False: CSI[1:]}
# The settings for which an equalizer's `defaults` may choose.
_CHOSEN_BY_PARTS = (*Schedule._fields, "inner_iterations", "ep_rule", "clip")


class Receiver(eqx.Module):
    """A turbo equalizer: a soft equalizer and a decoder that exchange extrinsic LLRs.

    Build one for a `Link`, and call it on received samples. It works under `jit`, `vmap` and
    `grad`. To stop, inspect or change the loop, call `init` and then `step` yourself.

    Most receivers start from a Gaussian smoother, which is a linear MMSE equalizer with priors.
    PGA, the partial Gaussian approximation, then treats each symbol and its strongest interferers
    as discrete: these M symbols are its discrete set. EP, expectation propagation, is a way to turn
    the decoder's LLRs into the smoother's next Gaussian priors.

    Args:
        link: the code, interleaver, constellation and known symbols that the transmitter used.
        name: which receiver. "bp-ga" has the smoother alone, "bp-ep" adds EP, "bp-pga" adds PGA,
            and "bp-ep-pga" both. "shortened" runs a trellis on a shortened channel, and "map" on
            the whole one. "ksep" is the EP receiver of Santos et al., and "awgn" is for a channel
            without ISI. "ffe" and "dfe" are MMSE filters, and may be given their lengths in
            symbols, as in "dfe:16:8". An instance of your own `Equalizer` goes here too.
        iterations: the number of turbo iterations, each a pass of equalizer and decoder.
        rho: chooses the discrete set by a threshold in [0, 1). The set has the lags at which the
            magnitude of the taps' autocorrelation exceeds `rho` times its peak.
        pga_size: chooses the discrete set by its size M. By default M is 3, or less if the
            constellation is too large for that. "shortened" has a trellis that spans M symbols.
        lags: lists the discrete set, as offsets from the symbol, such as (-1, 0, 1). Give at most
            one of `rho`, `pga_size` and `lags`.
        temperature: softens the threshold `rho`, so that the output has a gradient in it. It is the
            scale of logistic noise on the threshold.
        damping: the weight, in [0, 1), of the previous Gaussian prior in the next; 0 is no damping.
            One number, or one for each iteration. The default suits the receiver and constellation.
        equalizer_scale: a factor on the LLRs into the decoder: one, or one for each iteration.
        decoder_scale: the same for the LLRs out of the decoder.
        inner_iterations: extra rounds of smoother and EP between two calls of the decoder, for the
            receivers that use EP.
        ep_rule: what EP does when it finds a negative variance: "reflect", "abs", "keep" or
            "refined", which docs/paper.md defines. The default suits the constellation.
        clip: the largest magnitude of an LLR into the decoder. The default suits the constellation.
        csi: where the channel state information comes from. "known": you give it with the samples.
            "training": it is estimated once, from the link's known symbols. "turbo": it is
            estimated again in every iteration. By default "known" if taps are given, and otherwise
            "turbo".
        csi_taps: how many taps to estimate. By default, as many as explain the number of samples: N
            symbols through L taps give N + L − 1.
        fading: estimate taps that change within a frame.
        exact_sums: add probabilities exactly. Otherwise "shortened", and PGA on more than four
            points, use a faster approximation of log(exp(a) + exp(b)).
        smoother: "time" is exact, and takes up to 64 taps. "frequency" uses FFTs, with one prior
            variance for a whole frame; it takes up to 4096 taps, and its time hardly depends on
            their number. By default "time" up to 64 taps, and "frequency" above, or if the
            link has a cyclic prefix.

    Attributes:
        link: the link that it decodes.
        name: the name of the receiver, or of your equalizer.
        iterations: the number of turbo iterations.
        rho: the threshold of the discrete set, or None if the set is not chosen by one.
        equalizer: the `Equalizer` in use, with any trained arrays.
        damping: the damping in each iteration.
        equalizer_scale: the factor into the decoder in each iteration.
        decoder_scale: the factor out of the decoder in each iteration.
    """

    name: str = eqx.field(static=True)
    damping: Float[AnyArray, " iterations"]
    equalizer_scale: Float[AnyArray, " iterations"]
    decoder_scale: Float[AnyArray, " iterations"]
    link: Link
    equalizer: Equalizer
    conversion: Conversion
    clip: float | None = eqx.field(static=True)
    csi: str | None = eqx.field(static=True)
    csi_taps: int | None = eqx.field(static=True)
    fading: bool = eqx.field(static=True)
    smoother: str | None = eqx.field(static=True)

    def __init__(
        self,
        link: Link,
        name: str | Equalizer = "bp-ep-pga",
        *,
        iterations: int = 30,
        rho: float | None = None,
        pga_size: int | None = None,
        lags: ArrayLike | None = None,
        temperature: float | None = None,
        damping: ArrayLike | None = None,
        equalizer_scale: ArrayLike | None = None,
        decoder_scale: ArrayLike | None = None,
        inner_iterations: int | None = None,
        ep_rule: str | None = None,
        clip: float | None = None,
        csi: str | None = None,
        csi_taps: int | None = None,
        fading: bool = False,
        exact_sums: bool = False,
        smoother: str | None = None,
    ) -> None:
        arguments = locals()
        if not isinstance(link, Link):
            raise InputError(f"a receiver needs a jaxeq.Link first, not {link!r:.60}")
        self.link, parts = link, parts_of(name)
        settings = _chosen_settings(link, parts, {key: arguments[key] for key in RECEIVER_SETTINGS})
        self.name, self.equalizer = parts.name, parts.equalizer.configured(settings).unwrapped
        self.conversion = parts.conversion(**_held_by(parts.conversion, settings))
        for key, value in _held_by(Receiver, settings).items():
            setattr(self, key, value)

    @property
    def iterations(self) -> int:
        return self.damping.shape[-1]

    @property
    def rho(self) -> float | None:
        return as_part(self.equalizer).lag_rule().rho

    def __hash__(self) -> int:
        return id(self)  # jax.jit(receiver) asks for one, and arrays have none

    @usual_settings
    def __call__(
        self,
        received: ArrayLike,
        taps: ArrayLike | Channel | None = None,
        noise_var: ArrayLike | None = None,
        *,
        trace: bool = False,
    ) -> Reception | Estimated | EstimatedAntennas:
        """Equalize and decode one frame or several, without early stopping.

        Give both `taps` and `noise_var`, or neither to have them estimated.

        Args:
            received: the samples, shaped `(link.periods + L − 1, *batch)` for L taps. Further axes
                are frames. The last L − 1 samples may be missing, as after MATLAB's `filter`.
            taps: the channel, used unscaled: `(L,)`; `(L, *batch)` if each frame has its own; or
                `(samples, L, *batch)` if it changes within a frame. For antennas, streams,
                oversampling or coloured noise, give a `Channel`, and `Channel(None, …)` to have
                that estimated.
            noise_var: the noise variance E|n|² of a sample: a number, or an array of the batch's
                shape. With antennas, an array's first axis is theirs.
            trace: also return the LLRs of every iteration.

        Returns:
            The information bits and their LLRs, with the channel's estimate if one was made.
        """
        if any(callable(getattr(self, name)) for name in overridden(self) & {"init", "step"}):
            return self._with_own_steps(received, taps, noise_var, trace)
        loop, samples, batch, has_antennas = self._checked(received, taps, noise_var, trace)
        reception, estimate = _run(loop, samples, trace)
        result = with_estimate(reception, estimate, samples.channel, has_antennas)
        return in_batch_shape(result, batch)

    @usual_settings
    def init(
        self,
        received: ArrayLike,
        taps: ArrayLike | Channel | None = None,
        noise_var: ArrayLike | None = None,
    ) -> ReceiverState:
        """Prepare samples for `step`: the paper's S1. This is a pure function.

        It chooses the discrete set, and estimates the channel from the known symbols if that is
        not given. `iterations` steps from here give what calling the receiver does.

        Args:
            received: the samples, as for calling the receiver.
            taps: the channel, as for calling the receiver.
            noise_var: the noise variance, as for calling the receiver.

        Returns:
            The state before the first iteration.
        """
        checked = self._checked(received, taps, noise_var, trace=False)
        return first_state(*checked, tuple(self._fixed_by_init().items()))

    @usual_settings
    def step(self, state: ReceiverState) -> tuple[ReceiverState, StepInfo]:
        """Run one turbo iteration: the paper's S2 to S5. This is a pure function.

        The damping and the scales are this receiver's for the state's iteration, or its last ones
        beyond `iterations`. They and the fields of your own `Equalizer` may differ from those of
        the receiver that made the state. Any other difference is refused.

        Args:
            state: the result of `init`, or of the last step.

        Returns:
            The next state, and the LLRs of this iteration.
        """
        check_steppable(state, self._fixed_by_init())
        return next_state(state, self.link, self.equalizer, self._schedule())

    def _with_own_steps(self, *arguments: Any) -> Reception | Estimated | EstimatedAntennas:
        """Run all iterations through a subclass's own `init` and `step`."""
        *inputs, trace = arguments

        def iteration(state: ReceiverState, _: None) -> tuple[ReceiverState, Trace | None]:
            state, info = self.step(state)
            return state, Trace(info.llr, info.equalizer_llr, info.decoder_llr) if trace else None

        state, history = lax.scan(iteration, self.init(*inputs), length=self.iterations)
        return state.result._replace(trace=history)

    def _fixed_by_init(self) -> dict[str, Any]:
        """What a state has been built for, as far as that is not traced."""
        may_change = "iterations", *Schedule._fields
        settings = {key: x for key, x in settings_of(self).items() if key not in may_change}
        found = link_facts(self.link) | {"name": self.name, "band": self.equalizer.band} | settings
        return {key: value for key, value in found.items() if not is_traced(value)}

    def _schedule(self) -> Schedule:
        return Schedule._make(getattr(self, key) for key in Schedule._fields)

    def _checked(
        self,
        received: ArrayLike,
        taps: ArrayLike | Channel | None,
        noise_var: ArrayLike | None,
        trace: bool,
    ) -> tuple[TurboLoop, Samples, tuple[int, ...], bool]:
        """A user's inputs as a loop, samples, their batch shape, and whether they have antennas."""
        channel = Channel(None) if taps is None else as_channel(taps)
        is_given = channel.taps is not None
        if is_given != (noise_var is not None) or self.csi not in (None, *_CSI_IF_GIVEN[is_given]):
            wanted = {None: "both taps and noise_var, or neither", "known": "taps and noise_var"}
            fix = f"give {wanted.get(self.csi, 'neither taps nor noise_var')}"
            raise InputError(f"with csi={self.csi!r}, {fix}" if self.csi else fix)
        if is_given:
            samples, batch = checked_samples(received, channel, noise_var)
        else:
            samples, batch = unknown_samples(received, channel, self.link, self.csi_taps)
        self.link.check_streams(samples.channel.streams)
        self._check_length(samples, batch, is_given)
        loop = self.loop_on(samples.channel, estimate=not is_given)
        warn_of_missing_tail(loop.smoother, samples, self.link.symbols)
        check_memory(loop.frame_bytes(traces=trace), len(samples.noise_var))
        return loop, samples, batch, channel.has_antennas

    def _check_length(self, samples: Samples, batch: tuple[int, ...], is_given: bool) -> None:
        symbols, channel, count = self.link.periods, samples.channel, samples.received.shape[1]
        full, cut = channel.samples_of(self.link.symbols), symbols * channel.sps
        any_tail = range(cut - channel.sps + 1, cut + (limits.TAPS - 1) * channel.sps + 1)
        if count not in ((full, cut) if is_given else any_tail):
            link = f"{symbols} symbols" + " a stream" * (channel.streams > 1)
            link += f" at sps={channel.sps}" * (channel.sps > 1)
            expected = f"through {channel.length} taps give {full}, or {cut} without the tail"
            if not is_given:
                expected = f"give {cut}, and a tail of up to {limits.TAPS - 1} symbols"
            raise InputError(
                f"received has {count} samples along its first axis, but {link} {expected}"
                + (": time comes first, so transpose it" if {*batch} & {full, cut} else "")
                + oversampling_hint(samples, symbols)
            )

    def loop_on(self, channel: ChannelResponse, *, estimate: bool = False) -> TurboLoop:
        """The receiver's loop, with its parts fitted to a channel. This is not public.

        With `estimate`, only the channel's kind counts.
        """
        self.link.check_streams(channel.streams)
        estimator, length = None, channel.span
        if estimate:
            check_learnable(self.link, channel)
            channel = dataclasses.replace(channel.without_values, changes=self.fading)
        equalizer, conversion = with_precoder(
            as_part(self.equalizer), self.conversion, self.link.precoding
        )
        equalizer = fitted(equalizer, self.link.constellation, channel)
        self.conversion.check(self.smoother, channel)
        smoother = smoother_on(self.link, equalizer, self.conversion, self.smoother, channel)
        if estimate:
            kind = SparseChannelEstimator if smoother.is_stationary else ChannelEstimator
            in_loop, unsettled = self.csi != "training", -(-channel.order // channel.sps)
            estimator = kind(
                length, channel.is_complex, in_loop, channel.changes, unsettled, channel.streams
            )
        parts = smoother, equalizer, conversion, self.clip, self._schedule(), estimator
        keeps_decoder_state = not self.conversion.restarts_decoder and has_decoder_state(
            self.link.code, self.iterations
        )
        return TurboLoop(self.link, channel.without_values, *parts, keeps_decoder_state)


def settings_of(receiver: Receiver) -> dict[str, Any]:
    """The keyword arguments that give this receiver again, read from the parts that hold them."""
    found = {key: setting.default for key, setting in RECEIVER_SETTINGS.items()}
    for kind, part in ((type(receiver.conversion), receiver.conversion), (Receiver, receiver)):
        found |= {key: getattr(part, key) for key in _held_by(kind, found)}
    return (
        found | as_part(receiver.equalizer).setting_values() | {"iterations": receiver.iterations}
    )


def _held_by(kind: type[eqx.Module], settings: dict[str, Any]) -> dict[str, Any]:
    """Those of a receiver's settings for which a class has a field."""
    names = (field.name for field in dataclasses.fields(kind))
    return {name: settings[name] for name in names if name in settings}


def _chosen_settings(link: Link, parts: Parts, given: dict[str, Any]) -> dict[str, Any]:
    """Every setting, checked: as it was given, or as the parts choose it, or else its default."""
    iterations = RECEIVER_SETTINGS["iterations"].check("iterations", given["iterations"])
    chosen = {key: setting.default for key, setting in RECEIVER_SETTINGS.items()}
    chosen |= parts.conversion.defaults(link, iterations)
    for key, value in parts.equalizer.unwrapped.defaults(link).items():
        chosen[one_of("default", key, _CHOSEN_BY_PARTS)] = value
    chosen |= {key: value for key, value in given.items() if value is not None}
    checked = {key: checked_setting(key, value) for key, value in chosen.items()}
    return checked | {
        key: _per_iteration(key, checked[key], iterations) for key in Schedule._fields
    }


@compiled
def _run(loop: TurboLoop, samples: Samples, trace: bool) -> tuple[Reception, Samples]:
    """Run all iterations, on as many frames at a time as suit the device."""
    return over_frames(lambda loop, samples: loop.run(samples, trace), loop, samples)


def _per_iteration(what: str, array: AnyArray, iterations: int) -> AnyArray:
    """A schedule with one value for each iteration, from one that may have a single value."""
    if array.shape not in ((), (1,), (iterations,)):
        raise InputError(
            f"{what} has {array.size} values: give one, or one for each of {iterations} iterations"
        )
    return (
        jnp.broadcast_to(array, (iterations,)) if is_traced(array) else array * np.ones(iterations)
    )
