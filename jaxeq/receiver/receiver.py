"""The receiver that users call."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, one_of, scalar, whole, within
from jaxeq.codes.resuming import rounds_a_pass
from jaxeq.equalizers.discrete import Discrete, rule_of, with_rule
from jaxeq.equalizers.equalizer import Equalizer
from jaxeq.equalizers.lags import lag_rule
from jaxeq.equalizers.observation import Samples
from jaxeq.equalizers.outputs import EQUALIZERS
from jaxeq.equalizers.pga import COSTLY
from jaxeq.estimation.estimator import Estimator
from jaxeq.estimation.sparse import SparseEstimator
from jaxeq.link.channel import Channel, as_channel
from jaxeq.link.link import Link
from jaxeq.link.response import Response
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.lanes import over_frames
from jaxeq.numerics.tracers import is_traced
from jaxeq.numerics.tracing import compiled, usual_settings
from jaxeq.receiver.chain_ep import ChainEP
from jaxeq.receiver.conversions import CONVERSIONS, Conversion
from jaxeq.receiver.exchange import routes_of
from jaxeq.receiver.iteration import Loop, Schedule, State, iterate, observation_for, start
from jaxeq.receiver.methods import CSI, FILTERS, METHODS, SMOOTHERS, method_of, without_lengths
from jaxeq.receiver.reception import Estimated, EstimatedAntennas, Reception, Trace, with_estimate
from jaxeq.receiver.samples import checked_samples, oversampling_hint, unknown_samples
from jaxeq.receiver.setup import check_memory, doubt_cut_tail, fitted, smoother_of

_CONVERSIONS = CONVERSIONS | {"chain": ChainEP}
_KEEP_COSTLY = jax.checkpoint_policies.save_only_these_names(COSTLY)
_CSI_IF_GIVEN = {True: CSI[:1], False: CSI[1:]}
# What a receiver has unless its parts or its caller say otherwise.
_PLAIN: dict[str, object] = {
    "damping": 0.0,
    "equalizer_scale": 1.0,
    "decoder_scale": 1.0,
    "inner_iterations": 0,
    "ep_rule": "reflect",
    "clip": None,
}


class Receiver(eqx.Module):
    """A turbo equalizer: a soft equalizer and a decoder that exchange extrinsic LLRs.

    Build one for a `Link`, and call it on received samples. It works under `jit`, `vmap` and
    `grad`.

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
            their number. By default "time" up to 64 taps, and "frequency" above.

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
        if not isinstance(link, Link):
            raise InputError(f"a receiver needs a jaxeq.Link first, not {link!r:.60}")
        self.link = link
        self.name, equalizer, conversion = parts_of(name)
        rule = lag_rule(rho, pga_size, lags, temperature)
        self.equalizer = with_rule(equalizer, rule)
        if isinstance(self.equalizer, Discrete):
            self.equalizer = dataclasses.replace(self.equalizer, exact=bool(exact_sums))
        iterations = whole("iterations", iterations, 1, limits.ITERATIONS)

        chosen = _PLAIN | conversion.defaults(link, iterations)
        chosen |= {one_of("default", k, _PLAIN): v for k, v in equalizer.defaults(link).items()}
        given = {
            "damping": damping,
            "equalizer_scale": equalizer_scale,
            "decoder_scale": decoder_scale,
            "inner_iterations": inner_iterations,
            "ep_rule": ep_rule,
            "clip": clip,
        }
        chosen |= {key: value for key, value in given.items() if value is not None}
        self.damping, self.equalizer_scale, self.decoder_scale = (
            _per_iteration(key, chosen[key], iterations, bound)
            for key, bound in zip(Schedule._fields, (1, 100, 100))
        )
        self.conversion = conversion(chosen["inner_iterations"], chosen["ep_rule"])
        self.clip = None if chosen["clip"] is None else scalar("clip", chosen["clip"], 1e-3, 1e6)
        self.csi, self.fading = csi and one_of("csi", csi, CSI), bool(fading)
        self.csi_taps = None if csi_taps is None else whole("csi_taps", csi_taps, 1, limits.TAPS)
        self.smoother = None if smoother is None else one_of("smoother", smoother, SMOOTHERS)

    @property
    def iterations(self) -> int:
        return self.damping.shape[-1]

    @property
    def rho(self) -> float | None:
        return rule_of(self.equalizer).rho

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
            received: the samples, shaped `(link.symbols + L − 1, *batch)` for L taps. Further axes
                are frames. The last L − 1 samples may be missing, as after MATLAB's `filter`.
            taps: the channel, used unscaled: `(L,)`; `(L, *batch)` if each frame has its own; or
                `(samples, L, *batch)` if it changes within a frame. For antennas, oversampling or
                coloured noise, give a `Channel`, and `Channel(None, …)` to have that estimated.
            noise_var: the noise variance E|n|² of a sample: a number, or an array of the batch's
                shape. With antennas, an array's first axis is theirs.
            trace: also return the LLRs of every iteration.

        Returns:
            The information bits and their LLRs, with the channel's estimate if one was made.
        """
        channel = Channel(None) if taps is None else as_channel(taps)
        is_given = channel.taps is not None
        if is_given != (noise_var is not None) or self.csi not in (None, *_CSI_IF_GIVEN[is_given]):
            raise InputError(
                f"with csi={self.csi!r}, give "
                + {None: "both taps and noise_var, or neither", "known": "taps and noise_var"}.get(
                    self.csi, "neither taps nor noise_var"
                )
            )
        if is_given:
            samples, batch = checked_samples(received, channel, noise_var)
        else:
            samples, batch = unknown_samples(received, channel, self.link, self.csi_taps)
        self._check_length(samples, batch, is_given)
        loop = self.loop_on(samples.channel, estimate=not is_given)
        doubt_cut_tail(loop.smoother, samples, self.link.symbols)
        check_memory(loop.frame_bytes(traces=trace), len(samples.noise_var))

        reception, estimate = _receive(loop, samples, trace)
        result: Reception | Estimated | EstimatedAntennas = reception
        if not is_given:
            result = with_estimate(reception, estimate, samples.channel, channel.has_antennas)
        return jax.tree.map(lambda x: x.reshape(x.shape[:-1] + batch), result)

    def _check_length(self, samples: Samples, batch: tuple[int, ...], is_given: bool) -> None:
        symbols, channel, count = self.link.symbols, samples.channel, samples.received.shape[1]
        full, cut = channel.samples_of(symbols), symbols * channel.sps
        any_tail = range(cut - channel.sps + 1, cut + (limits.TAPS - 1) * channel.sps + 1)
        if count not in ((full, cut) if is_given else any_tail):
            link = f"{symbols} symbols" + f" at sps={channel.sps}" * (channel.sps > 1)
            expected = f"through {channel.length} taps give {full}, or {cut} without the tail"
            if not is_given:
                expected = f"give {cut}, and a tail of up to {limits.TAPS - 1} symbols"
            raise InputError(
                f"received has {count} samples along its first axis, but {link} {expected}"
                + (": time comes first, so transpose it" if {*batch} & {full, cut} else "")
                + oversampling_hint(samples, symbols)
            )

    def loop_on(self, channel: Response, *, estimate: bool = False) -> Loop:
        """The receiver's parts, checked against a channel. This is not public.

        With `estimate`, only the channel's kind counts.
        """
        estimator, length = None, channel.span
        if estimate:
            if (count := self.link.symbols - self.link.data_symbols) <= length:
                fix = "give it a preamble or pilots"
                if length >= self.link.symbols - 1:  # a tail as long as the frame
                    fix += ", or give Channel(None, sps=…) if the samples are oversampled"
                raise InputError(
                    f"estimating {length} taps takes more known symbols than the link's {count}: "
                    f"{fix}"
                )
            channel = dataclasses.replace(channel.kind, changes=self.fading or channel.changes)
        equalizer = fitted(self.equalizer, self.link.constellation, channel)
        is_long = length > limits.TIME_DOMAIN_TAPS
        if self.name == "ksep" and (self.smoother == "frequency" or is_long):
            raise InputError(
                "ksep is EP on the time smoother, as it was published, which takes "
                f"{limits.TIME_DOMAIN_TAPS} taps: on the frequency smoother, use bp-ep with "
                "inner_iterations"
            )
        smoother = smoother_of(equalizer, self.smoother, channel)
        if estimate:
            kind = SparseEstimator if smoother.is_stationary else Estimator
            in_loop, unsettled = self.csi != "training", -(-channel.order // channel.sps)
            estimator = kind(length, channel.is_complex, in_loop, channel.changes, unsettled)
        schedule = Schedule(self.damping, self.equalizer_scale, self.decoder_scale)
        parts = smoother, equalizer, self.conversion
        # ksep's decoder starts afresh, as it was published.
        rounds = None if self.name == "ksep" else rounds_a_pass(self.link.code, self.iterations)
        return Loop(self.link, channel.kind, *parts, self.clip, schedule, estimator, rounds)


def parts_of(receiver: str | Equalizer) -> tuple[str, Equalizer, type[Conversion]]:
    """The label and the parts that a name or a user's equalizer stands for."""
    if isinstance(receiver, type):
        what = "equalizer" if issubclass(receiver, Equalizer) else "class"
        raise InputError(f"give an instance of your {what}, as in {receiver.__name__}()")
    if not isinstance(receiver, Equalizer):
        method, (_, lengths) = method_of(receiver), without_lengths(receiver)
        equalizer = dataclasses.replace(EQUALIZERS[method.equalizer], **lengths)
        return receiver, equalizer, _CONVERSIONS[method.conversion]
    name = str(receiver.name or type(receiver).__name__)
    if name in METHODS and name not in FILTERS:
        raise InputError(f"{name} is a built-in receiver: give your equalizer another name")
    return name, receiver, CONVERSIONS[one_of("conversion", receiver.conversion, CONVERSIONS)]


@compiled
def _receive(loop: Loop, samples: Samples, trace: bool) -> tuple[Reception, Samples]:
    return over_frames(functools.partial(receive, trace=trace), loop, samples)


def receive(
    loop: Loop, samples: Samples, trace: bool, sent_llr: Float[Array, "sent frames"] | None = None
) -> tuple[Reception, Samples]:
    """Run all iterations. Returns the decisions and the final channel estimate.

    An estimator reads only the received samples. `sent_llr` has the bits' first priors, if any.
    """
    if loop.estimator:
        samples = loop.estimator.train(loop.link, samples)
    observed = observation_for(loop, samples)
    routes = routes_of(observed, loop.link)

    # A gradient then stores one state an iteration, and recomputes the rest.
    @functools.partial(jax.checkpoint, prevent_cse=False, policy=_KEEP_COSTLY)
    def step(state: State, now: Schedule) -> tuple[State, Trace | None]:
        state, (equalizer_llr, decoded, _) = iterate(loop, observed, routes, state, now)
        return state, Trace(state.llr, equalizer_llr, decoded.extrinsic) if trace else None

    state = start(loop, samples, observed, sent_llr)
    state, history = lax.scan(step, state, jax.tree.map(floating, loop.schedule))
    bits = jnp.where(jnp.isnan(state.llr), -1, state.llr < 0).astype(jnp.int8)
    return Reception(bits, state.llr, history), state.estimate or samples


def _per_iteration(what: str, value: object, iterations: int, bound: float) -> AnyArray:
    array = within(what, value, 0, bound)
    if array.shape not in ((), (1,), (iterations,)):
        raise InputError(
            f"{what} has {array.size} values: give one, or one for each of {iterations} iterations"
        )
    return (
        jnp.broadcast_to(array, (iterations,)) if is_traced(array) else array * np.ones(iterations)
    )
