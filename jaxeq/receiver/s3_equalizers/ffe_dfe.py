"""The classical baselines: MMSE filters of finite length, with or without decision feedback.

The forward filter sees a window of samples, and with it the symbols x[n], x[n − 1], … Entry j of
each vector here belongs to x[n − j], and the one that is decided is j = delay. Several streams
share a window and a delay in periods, and each has its own filters. Their feedback includes the
streams before them in the same period.
"""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.link.channels.branches import newest_first
from jaxeq.link.channels.propagation import convolve_streams
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import Constellation, points_of
from jaxeq.numerics.arrays import floating, periodic
from jaxeq.numerics.matrices import inverse
from jaxeq.receiver.messages import Belief, Gaussian, Potential, evaluate_at_points, power
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s3_equalizers.part import EqualizerPart

_LEAST_NOISE = 1000  # units in the last place of the signal's power, that a design may assume


class FilterDesign(NamedTuple):
    """The filters of an FFE or a DFE, whose output is the symbol, without bias, plus an error."""

    forward: Inexact[Array, "streams branches forward"]
    feedback: Inexact[Array, "streams feedback"]
    delay: Int[Array, ""]
    variance: Float[Array, " streams"]
    """The error's variance in one real dimension, if the decisions that are fed back are right."""


class MMSEFilters(EqualizerPart):
    """An FFE, or with `feedback` a DFE that is fed its own decisions. Neither reads any prior.

    Lengths count symbol periods, and None lets the channel's length decide.
    """

    forward: int | None = eqx.field(static=True, default=None)
    feedback: int | None = eqx.field(static=True, default=None)

    settings: ClassVar = ()
    reads_smoother: ClassVar = False
    needs_constant_taps: ClassVar = True

    def lengths(self, taps: int, streams: int = 1) -> tuple[int, int]:
        """The periods of the forward filter, and the symbols that are fed back."""
        usual = max(31, 4 * taps - 1) if self.feedback == 0 else max(16, 2 * taps)
        forward = self.forward or (1 if taps == 1 < streams else usual)
        if self.feedback == 0:
            return forward, 0
        return forward, (taps if self.feedback is None else self.feedback + 1) * streams - 1

    def check(self, points: int, taps: int) -> None:
        if taps > limits.TIME_DOMAIN_TAPS:
            raise InputError(
                f"ffe and dfe take {limits.TIME_DOMAIN_TAPS} taps, not {taps}: one iteration of "
                "bp-ga is the linear MMSE equalizer of any length"
            )

    def fitted(self, alphabet: Constellation, channel: ChannelResponse) -> Self:
        fitted = super().fitted(alphabet, channel)
        if channel.changes:
            raise InputError(
                "ffe and dfe have fixed filters, which cannot follow taps that change within a "
                "frame: one iteration of bp-ga is the linear MMSE equalizer that does"
            )
        forward, feedback = self.lengths(channel.span, channel.streams)
        if forward * channel.streams > limits.FILTER_UNKNOWNS or feedback > limits.FEEDBACK_SYMBOLS:
            raise InputError(
                f"over {channel.streams} streams, these filters span {forward * channel.streams} "
                f"symbols and feed {feedback} back, over the limits of {limits.FILTER_UNKNOWNS} "
                f"and {limits.FEEDBACK_SYMBOLS}: give shorter ones, as in ffe:8 or dfe:8:1"
            )
        return fitted

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Array, belief: Belief
    ) -> Array:
        frame, alphabet = observed.frame, observed.alphabet
        mean, points = floating(points_of(alphabet).mean()), observed.points
        variance = float(points_of(alphabet).var()) / (1 + alphabet.is_complex)
        gain = jnp.ones(frame.symbols) if frame.gain is None else frame.gain
        streams = frame.streams
        lengths = self.lengths(frame.length, streams)

        def lane(received: Array, taps: Array, noise_var: Array) -> tuple[Array, Array, Array]:
            design = mmse_design(taps, noise_var, variance, *lengths, alphabet.is_complex, streams)
            centred = jax.vmap(lambda h, r: convolve_streams(-mean * gain, h, r, streams))(
                taps, received
            )
            filtered = jax.vmap(lambda x: jax.vmap(jnp.convolve)(centred, x).sum(0), 0, 1)(
                design.forward
            )
            output = lax.dynamic_slice_in_dim(filtered, design.delay, frame.periods).ravel()
            output = output if alphabet.is_complex else output.real
            silence = jnp.zeros_like(design.feedback[0], output.dtype)
            output, _ = decision_feedback(output, design.feedback, silence, points - mean, gain)
            return output * gain.conj() + mean, design.variance, design.delay

        output, error, delay = jax.vmap(lane, -1, -1)(
            frame.received, frame.taps[:, 0], frame.noise_var
        )
        precision = jnp.broadcast_to(periodic(1 / error, len(output)), output.shape)
        found = Potential(output * precision, precision)
        if not frame.available.all():
            # A fixed filter would take the missing samples for silence. The symbols that need
            # them get the linear MMSE estimate from the samples that there are.
            last = np.arange(frame.symbols)[:, None] // streams + delay
            is_cut = (last >= frame.available_until) & (
                frame.available_until < len(frame.available)
            )
            is_cut |= (last - lengths[0] + 1 < frame.available_from) & (frame.available_from > 0)
            flat = Gaussian(jnp.full_like(prior.mean, mean), jnp.full_like(precision, variance))
            linear = observed.smoother.smooth(flat).extrinsic
            found = jax.tree.map(lambda a, b: jnp.where(is_cut, a, b), linear, found)
        return evaluate_at_points(found, alphabet)


def mmse_design(
    taps: Inexact[Array, "branches taps"],
    noise_var: Float[Array, ""],
    variance: float,
    forward: int,
    feedback: int,
    complex_symbols: bool,
    streams: int = 1,
) -> FilterDesign:
    """The filters of least mean square error, at the best delay.

    `noise_var` and the symbols' `variance` are those of one real dimension. With H the matrix from
    the symbols to the window, the symbols' posterior covariance is proportional to
    P = (HᴴH + noise_var / variance)⁻¹. Knowing the earlier symbols leaves the error 1 / B[0, 0],
    where B is the inverse of P's block over them and the decided one.
    """
    size = (forward - 1) * streams + taps.shape[1]
    taps = taps[:, newest_first(taps.shape[1], streams)]
    scale = lax.stop_gradient(jnp.sqrt(power(taps).sum()))
    scale = jnp.where(scale > 0, scale, 1)
    taps, noise_var = taps / scale, noise_var / scale / scale

    def observable(x: Array) -> Array:
        """The real part, if the symbols are real: they are then estimated from both I and Q."""
        return x if complex_symbols else x.real

    one_sample = jnp.pad(observable(taps.conj().T @ taps), (0, size - taps.shape[1]))
    gram = lax.scan(
        lambda so_far, _: (one_sample + jnp.roll(so_far, (streams, streams), (0, 1)), None),
        one_sample,
        length=forward - 1,
    )[0]
    eps = float(jnp.finfo(noise_var.dtype).eps)
    ridge = jnp.maximum(noise_var / variance, _LEAST_NOISE * eps)
    covariance = inverse(gram + ridge * jnp.eye(size))

    # Symbols beyond the window are independent of all, so feeding them back changes nothing.
    blocks = np.arange(size)[:, None] + np.arange(feedback + 1)
    longer = jax.scipy.linalg.block_diag(covariance, jnp.eye(feedback, dtype=covariance.dtype))
    inverses = jax.vmap(inverse)(longer[blocks[:, :, None], blocks[:, None]])
    delay = jnp.argmax(jnp.log(inverses[:, 0, 0].real).reshape(-1, streams).sum(1))

    def of_symbol(place: Array) -> tuple[Array, Array, Array]:
        block = jnp.asarray(blocks)[place]
        weights = longer[:size, block] @ inverses[place, :, 0]
        filters = jax.vmap(lambda row: jnp.correlate(weights, row.conj()).conj())(taps)[
            :, ::streams
        ]

        # The rest follows from the filters as they came out, so rounding cannot mislead the LLRs.
        spaced = lax.pad(filters, jnp.zeros((), filters.dtype), [(0, 0, 0), (0, 0, streams - 1)])
        response = observable(jax.vmap(jnp.convolve)(spaced, taps).sum(0))
        response = jnp.pad(response, (0, feedback))
        has_signal = power(response[place]) > 0
        bias = jnp.where(has_signal, response[place], 1)
        filters, response = filters / bias, response / bias
        error = variance * power(response.at[block].set(0)).sum() + noise_var * power(filters).sum()
        error = jnp.where(has_signal, jnp.maximum(error, 32 * eps * variance), variance / eps)
        return filters / scale, response[block[1:]], error

    filters, fed_back, errors = jax.vmap(of_symbol)(delay * streams + np.arange(streams)[::-1])
    return FilterDesign(filters, fed_back, delay, errors)


def decision_feedback(
    output: Inexact[Array, " time"],
    feedback: Inexact[Array, "streams feedback"],
    past: Inexact[Array, " feedback"],
    points: Inexact[Array, " points"],
    gain: Inexact[Array, " time"],
) -> tuple[Inexact[Array, " time"], Inexact[Array, " feedback"]]:
    """Subtract the interference of the symbols that are decided, each for its nearest point.

    `past` has the decisions before the first, newest first. `gain` multiplies the points. Returns
    what the slicer sees, and the `past` for the outputs that follow.
    """
    if not len(past):
        return output, past

    def decide(past: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        weights = feedback[now[2] if len(feedback) > 1 else 0]
        cleaned, candidates = now[0] - (weights * past).sum(), now[1] * points
        decision = candidates[jnp.argmin(power(cleaned - candidates))]
        return jnp.concatenate([decision[None], past[:-1]]), cleaned

    past, cleaned = lax.scan(decide, past, (output, gain, jnp.arange(len(output)) % len(feedback)))
    return cleaned, past
