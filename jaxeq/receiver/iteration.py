"""One turbo iteration, and the state that it carries."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxeq.checks import InputError
from jaxeq.codes.ldpc import Kept
from jaxeq.codes.resuming import first_kept
from jaxeq.equalizers.equalizer import Equalizer
from jaxeq.equalizers.observation import Observation, Samples, to_lanes
from jaxeq.equalizers.outputs import PGA, GaussianOutput, Shortened
from jaxeq.estimation.estimator import Estimator
from jaxeq.link.link import Link
from jaxeq.link.response import Response
from jaxeq.numerics.arrays import AnyArray, count_rows
from jaxeq.receiver import steps
from jaxeq.receiver.chain_ep import capped
from jaxeq.receiver.conversions import Conversion, Evidence, Independent, Pass
from jaxeq.receiver.demapper import symbol_prior
from jaxeq.receiver.exchange import Exchange, Resuming, Routes, through_decoder
from jaxeq.receiver.setup import equalizer_values, prepare, symbol_bytes
from jaxeq.smoothers.chain import ChainPrior
from jaxeq.smoothers.messages import Gaussian
from jaxeq.smoothers.smoother import Smoother

_SURE_LLR = 8.0
_STILL_LLR = 0.5
_PATIENCE, _MANY = 6, 128  # passes without progress, and failed checks
_GRADIENT_MEMORY = 8  # times that of decoding


class Schedule(NamedTuple):
    """The continuous parameters: a value for each iteration, or one iteration's for each frame."""

    damping: Float[AnyArray, " n"]
    equalizer_scale: Float[AnyArray, " n"]
    decoder_scale: Float[AnyArray, " n"]


class Loop(eqx.Module):
    """A receiver's parts, fitted to a kind of channel."""

    link: Link
    channel: Response
    """The one that it assumes, without values."""
    smoother: type[Smoother] = eqx.field(static=True)
    equalizer: Equalizer
    conversion: Conversion
    clip: float | None = eqx.field(static=True)
    schedule: Schedule
    estimator: Estimator | None = None
    rounds: int | None = eqx.field(static=True, default=None)
    """Of an LDPC decoder in each pass, if it keeps its messages."""

    @property
    def iterations(self) -> int:
        return len(self.schedule.damping)

    @property
    def learns(self) -> bool:
        """Whether it estimates the channel again in every iteration."""
        return bool(self.estimator and self.estimator.in_loop)

    @property
    def remembers(self) -> bool:
        """Whether the equalizer's output depends on more than the decoder's last message."""
        return self.conversion.remembers or self.learns

    def frame_bytes(self, *, traces: int = 0, gradient: bool = False) -> int:
        """The estimated memory for a frame, with so many copies of every iteration's LLRs."""
        link, size = self.link, jnp.result_type(float).itemsize
        parts = self.smoother, self.equalizer, link.constellation, self.channel
        values = equalizer_values(*parts, link.symbols, link.layout.is_plain)
        values += self.conversion.working_values()
        values += self.estimator.working_values() * self.channel.branches if self.estimator else 0
        working = link.symbols * symbol_bytes(values, link.constellation)
        working += link.code.working_values() * size * (2 if self.rounds else 1)
        trace = self.iterations * 3 * link.code.n * size
        return working * (_GRADIENT_MEMORY if gradient else 1) + traces * trace


class State(NamedTuple):
    iteration: Int[Array, " frames"]
    """How many are done."""
    prior_llr: Float[Array, "bits time lanes"]
    prior: Gaussian | ChainPrior
    llr: Float[Array, "k frames"]
    """The answer so far."""
    failed_checks: Int[Array, " frames"]
    """Of that answer, if the code counts them."""
    answered: Int[Array, " frames"]
    """The iteration that last brought fewer of them."""
    estimate: Samples | None
    """The channel so far, if it is learned in the loop."""
    kept: Kept | None


def observation_for(loop: Loop, samples: Samples) -> Observation:
    parts = loop.link.layout, loop.link.constellation, loop.smoother, loop.equalizer
    band = loop.channel.span - 1 if loop.learns and not loop.smoother.is_stationary else 0
    observed = prepare(samples, *parts, tied=loop.conversion.ties_rails, band=band)
    # The other equalizers and the estimator read along the whole frame.
    is_local = isinstance(loop.equalizer, (GaussianOutput, PGA)) and not loop.learns
    return observed.folded() if is_local else observed


def start(
    loop: Loop,
    samples: Samples,
    observed: Observation,
    sent_llr: Float[Array, "sent frames"] | None = None,
) -> State:
    """S1: the state before the first iteration. `sent_llr` has the bits' priors, if any."""
    frames = len(samples.noise_var)
    worst = jnp.full(frames, jnp.iinfo(jnp.int32).max, jnp.int32)
    estimate = samples if loop.learns else None
    llr = jnp.zeros((loop.link.code.k, frames))
    prior_llr = (
        steps.s1_initialize(observed)[0] if sent_llr is None else to_lanes(sent_llr, observed)
    )
    prior = loop.conversion.start(observed, prior_llr)
    kept = first_kept(loop.link.code, frames) if loop.rounds else None
    none = jnp.zeros(frames, int)
    return State(none, prior_llr, prior, llr, worst, none, estimate, kept)


def iterate(
    loop: Loop, observed: Observation, routes: Routes, state: State, now: Schedule
) -> tuple[State, Exchange]:
    """S2 to S5."""
    if state.estimate is not None:
        observed = observation_for(loop, state.estimate)
    damping = jnp.tile(
        now.damping, observed.shape[1] // now.damping.size if now.damping.ndim else 1
    )
    prior = loop.conversion.made_safe(observed, state.prior, state.estimate is not None)
    if loop.conversion.inner_iterations:
        prior = _after_rounds(loop, observed, state, damping)

    # S2 and S3: the Gaussian belief, and the equalizer's output.
    last = _equalize(loop.equalizer, observed, prior, state.prior_llr)

    # S4: demapping and decoding.
    scale = now.equalizer_scale
    if isinstance(loop.equalizer, Shortened):
        scale = scale * loop.equalizer.llr_scale(state.iteration)
    scales = scale, now.decoder_scale
    resuming = Resuming(state.kept, loop.rounds) if state.kept and loop.rounds else None
    exchange, kept = through_decoder(
        observed, routes, last.message, state.prior_llr, loop.link, scales, loop.clip, resuming
    )

    # S5: back to Gaussian priors.
    prior = loop.conversion(observed, exchange.prior_llr, last, damping)

    # The same belief improves the channel's estimate, for the next iteration.
    estimate = state.estimate
    if estimate and loop.estimator:
        estimate = loop.estimator.update(loop.link, estimate, observed, last.prior, last.belief)
    answer = _best_answer(state, exchange)
    return State(state.iteration + 1, exchange.prior_llr, prior, *answer, estimate, kept), exchange


def _after_rounds(loop: Loop, observed: Observation, state: State, damping: Array) -> Gaussian:
    """The priors after the rounds of S2 and S5 that come between two calls of the decoder."""
    conversion = loop.conversion
    assert isinstance(conversion, Independent) and isinstance(state.prior, Gaussian)

    @jax.checkpoint
    def one_round(prior: Gaussian, _: None) -> tuple[Gaussian, None]:
        belief = observed.smoother.smooth(prior)
        return conversion.round(observed, state.prior_llr, prior, belief, damping), None

    return lax.scan(one_round, state.prior, length=conversion.inner_iterations)[0]


def _equalize(
    equalizer: Equalizer, observed: Observation, prior: Gaussian | ChainPrior, prior_llr: Array
) -> Pass:
    """S2 and S3. The compiler drops the belief if no part reads it."""
    log_prior = symbol_prior(prior_llr, observed.alphabet)
    if isinstance(prior, ChainPrior):
        assert isinstance(equalizer, Shortened)
        smoother = capped(observed.smoother, prior.vague)
        belief, cavity = smoother.smooth_chain(prior, observed.sets.distances)
        message, correlation = equalizer.on_chain(observed, cavity, log_prior, correlate=True)
        return Pass(prior, belief, message, Evidence(cavity, correlation))
    belief = steps.s2_smooth(observed, prior)
    message = equalizer.message(observed, prior, log_prior, belief)
    if jnp.shape(message) != log_prior.shape or jnp.iscomplexobj(message):
        raise InputError(
            f"{type(equalizer).__name__}.message must return real numbers shaped (points, time, "
            f"lanes) = {log_prior.shape}, not {jnp.result_type(message)} {jnp.shape(message)}"
        )
    return Pass(prior, belief, message)


def _best_answer(state: State, exchange: Exchange) -> tuple[Array, Array, Array]:
    """The pass with the fewest failed checks, or else the last: a failing frame can drift away."""
    _, llr, failed = exchange.decoded
    if failed is None:
        return llr, state.failed_checks, state.iteration
    failed = failed.astype(jnp.int32)
    better = failed <= state.failed_checks
    answered = jnp.where(failed < state.failed_checks, state.iteration, state.answered)
    return jnp.where(better, llr, state.llr), jnp.minimum(failed, state.failed_checks), answered


def settled(before: State, after: State, exchange: Exchange) -> Bool[Array, " frames"]:
    """Whether more iterations would be wasted. This sees the receiver's messages only."""
    if exchange.decoded.failed_checks is not None:
        # With few failed checks a decoder wanders, and may yet be lucky. With many it is stuck.
        is_stuck = (before.iteration - after.answered >= _PATIENCE) & (after.failed_checks >= _MANY)
        return (after.failed_checks == 0) | (is_stuck & (after.kept is not None))
    # Unchanged decisions alone would stop some frames just before their last errors go, and so
    # invent an error floor. The doubtful bits must have stopped moving too.
    doubtful = jnp.abs(after.llr) < _SURE_LLR
    moving = jnp.abs(after.llr - before.llr) > _STILL_LLR
    return count_rows((before.llr * after.llr <= 0) | (doubtful & moving)) == 0
