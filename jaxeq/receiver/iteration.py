"""The turbo loop: `init` is the paper's S1, and `step` is one iteration of S2 to S5.

This is the only implementation of the iteration. Calling a `Receiver`, its own `init` and `step`,
sweeps, tuning, captures and recordings all run these two methods.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.codes.code import first_decoder_state
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import AnyArray, count_rows, floating
from jaxeq.receiver import steps
from jaxeq.receiver.estimation.estimator import ChannelEstimator
from jaxeq.receiver.memory import equalizer_values, symbol_bytes
from jaxeq.receiver.messages import Gaussian
from jaxeq.receiver.outputs import Reception, Trace, decisions
from jaxeq.receiver.registry import TRACKING_REVISIONS, WHITENING_REVISIONS
from jaxeq.receiver.s1_initialization.observation import Observation, Samples, to_lanes
from jaxeq.receiver.s1_initialization.prepare import prepare
from jaxeq.receiver.s2_smoothers.markov_chain import ChainPrior
from jaxeq.receiver.s2_smoothers.smoother import Smoother
from jaxeq.receiver.s3_equalizers.part import EqualizerPart
from jaxeq.receiver.s3_equalizers.pga import COSTLY
from jaxeq.receiver.s4_decoding.demapper import symbol_prior
from jaxeq.receiver.s4_decoding.exchange import (
    Exchange,
    LLRPermutations,
    demap_and_decode,
    llr_permutations,
)
from jaxeq.receiver.s5_conversions.conversion import Conversion
from jaxeq.receiver.s5_conversions.precoded import PrecodedPrior

_SURE_LLR = 8.0  # a bit beyond this is decided
_STILL_LLR = 0.5  # a change under this is no movement
_PATIENCE, _MANY_CHECKS = 6, 128  # iterations without progress, and failed checks, of a stuck frame
_GRADIENT_MEMORY = 8  # times that of decoding
_KEEP_COSTLY = jax.checkpoint_policies.save_only_these_names(COSTLY)


class Schedule(NamedTuple):
    """The continuous parameters: a value for each iteration, or one iteration's for each frame."""

    damping: Float[AnyArray, " n"]
    equalizer_scale: Float[AnyArray, " n"]
    decoder_scale: Float[AnyArray, " n"]


class LoopSetup(NamedTuple):
    """What `init` prepares, and no iteration changes."""

    observed: Observation
    permutations: LLRPermutations


class LoopState(NamedTuple):
    """What one iteration hands to the next. Every array ends in frames or in lanes."""

    iteration: Int[Array, " frames"]
    """The number of iterations that are done."""
    prior_llr: Float[Array, "bits time lanes"]
    """The decoder's last extrinsic LLRs, in the equalizer's layout."""
    prior: Gaussian | ChainPrior | PrecodedPrior
    """The smoother's next prior."""
    llr: Float[Array, "k frames"]
    """The information bits' LLRs that the receiver would return if it stopped now."""
    failed_checks: Int[Array, " frames"]
    """The number of parity checks that those decisions fail, if the code counts them."""
    last_progress: Int[Array, " frames"]
    """The last iteration that lowered `failed_checks`."""
    estimate: Samples | None
    """The samples with the latest estimate of their channel, if that is learned in the loop."""
    decoder_state: PyTree | None
    """The decoder's own state, if it keeps one. The loop never looks into it."""


class TurboLoop(eqx.Module):
    """A receiver's parts, fitted to a kind of channel, and the iteration that runs them."""

    link: Link
    channel: ChannelResponse
    """The kind of channel that the receiver assumes, without values for its taps."""
    smoother: type[Smoother] = eqx.field(static=True)
    equalizer: EqualizerPart
    conversion: Conversion
    clip: float | Float[AnyArray, ""] | None
    schedule: Schedule
    estimator: ChannelEstimator | None = None
    keeps_decoder_state: bool = eqx.field(static=True, default=False)

    def train(self, samples: Samples) -> Samples:
        """The samples with a first estimate of their channel, if the receiver is not given it."""
        return self.estimator.train(self.link, samples) if self.estimator else samples

    def init(
        self,
        samples: Samples,
        sent_llr: Float[Array, "sent frames"] | None = None,
        *,
        in_windows: bool = True,
    ) -> tuple[LoopSetup, LoopState]:
        """S1: prepare the samples that `train` returned, and start all messages.

        `sent_llr` has the bits' first priors, if there are any. With `in_windows`, the messages of
        a few long frames stay cut into windows, which is faster.
        """
        frames, observed = len(samples.noise_var), self.observe(samples, in_windows)
        if sent_llr is None:
            prior_llr, _ = steps.s1_initialize(observed)
        else:
            prior_llr = to_lanes(sent_llr, observed)
        code, zeros = self.link.code, jnp.zeros(frames, int)
        state = LoopState(
            iteration=zeros,
            prior_llr=prior_llr,
            prior=self.conversion.start(observed, prior_llr),
            llr=jnp.zeros((code.k, frames)),
            failed_checks=jnp.full(frames, jnp.iinfo(jnp.int32).max, jnp.int32),
            last_progress=zeros,
            estimate=samples if self.learns else None,
            decoder_state=first_decoder_state(code, frames, self.iterations)
            if self.keeps_decoder_state
            else None,
        )
        return LoopSetup(observed, llr_permutations(observed, self.link)), state

    def step(
        self, setup: LoopSetup, state: LoopState, now: Schedule | None = None
    ) -> tuple[LoopState, Exchange]:
        """S2 to S5: one turbo iteration. Also returns what equalizer and decoder exchanged.

        `now` has this iteration's damping and scales. By default each frame is at its own place in
        the schedule, and stays at the last one.
        """
        if now is None:
            place = jnp.minimum(state.iteration, self.iterations - 1)
            now = jax.tree.map(lambda values: floating(values)[place], self.schedule)
        observed = setup.observed if state.estimate is None else self.observe(state.estimate)
        lanes = observed.shape[1]
        damping = jnp.tile(now.damping, lanes // now.damping.size if now.damping.ndim else 1)

        # Any inner rounds of EP, which sharpen the priors without the decoder.
        prior = self.conversion.refined(
            observed, state.prior_llr, state.prior, damping, is_new_channel=self.learns
        )

        # S2 and S3: the Gaussian belief, and the equalizer's output. The conversion calls them,
        # since it knows which kind of prior it has made.
        log_prior = symbol_prior(state.prior_llr, observed.alphabet)
        equalized = self.conversion.equalize(self.equalizer, observed, prior, log_prior)

        # S4: demapping and decoding.
        scales = now.equalizer_scale * self.equalizer.llr_scale(state.iteration), now.decoder_scale
        exchange, decoder_state = demap_and_decode(
            observed,
            setup.permutations,
            equalized.message,
            state.prior_llr,
            self.link,
            scales,
            self.clip,
            state.decoder_state,
        )

        # S5: back to Gaussian priors.
        prior = self.conversion(observed, exchange.prior_llr, equalized, damping)

        # The same belief improves the channel's estimate, for the next iteration.
        estimate = state.estimate
        if estimate and self.estimator:
            beliefs = equalized.prior, equalized.belief
            estimate = self.estimator.update(self.link, estimate, observed, *beliefs)
        best = _best_decisions(state, exchange)
        after = LoopState(
            state.iteration + 1, exchange.prior_llr, prior, *best, estimate, decoder_state
        )
        return after, exchange

    def run(
        self, samples: Samples, trace: bool, sent_llr: Float[Array, "sent frames"] | None = None
    ) -> tuple[Reception, Samples]:
        """Train, and run all iterations. Returns the decisions and the last channel estimate."""
        samples = self.train(samples)
        setup, state = self.init(samples, sent_llr)

        # A gradient then stores one state for each iteration, and recomputes the rest.
        @functools.partial(jax.checkpoint, prevent_cse=False, policy=_KEEP_COSTLY)
        def iteration(state: LoopState, now: Schedule) -> tuple[LoopState, Trace | None]:
            state, (equalizer_llr, decoded, _) = self.step(setup, state, now)
            return state, Trace(state.llr, equalizer_llr, decoded.extrinsic) if trace else None

        state, history = lax.scan(iteration, state, jax.tree.map(floating, self.schedule))
        return Reception(decisions(state.llr), state.llr, history), state.estimate or samples

    def observe(self, samples: Samples, in_windows: bool = True) -> Observation:
        """The samples and their channel in the form that the smoother and the equalizer read."""
        parts = self.link.layout, self.link.constellation, self.smoother, self.equalizer
        band = (
            self.channel.symbol_span - 1 if self.learns and not self.smoother.is_stationary else 0
        )
        observed = prepare(samples, *parts, tied=self.conversion.ties_rails, band=band)
        # An estimator reads along the whole frame, and so does a precoder's trellis.
        may_fold = in_windows and self.equalizer.works_in_windows
        may_fold &= not (self.learns or self.link.precoding)
        return observed.folded() if may_fold else observed

    @property
    def iterations(self) -> int:
        return len(self.schedule.damping)

    @property
    def learns(self) -> bool:
        """Whether the receiver estimates the channel again in every iteration."""
        return bool(self.estimator and self.estimator.in_loop)

    @property
    def remembers(self) -> bool:
        """Whether the equalizer's output depends on more than the decoder's last message."""
        return self.conversion.remembers or self.learns

    @property
    def revision(self) -> int:
        """What its estimator, whitening and decoder add to the number of its algorithm."""
        tracks = bool(self.estimator and self.estimator.tracks)
        has_one_filter = self.smoother.is_stationary or self.equalizer.needs_constant_taps
        whitens = bool(self.channel.order and has_one_filter and not self.estimator)
        decoder = self.link.code.code_facts().state_revision * self.keeps_decoder_state
        return TRACKING_REVISIONS * tracks + WHITENING_REVISIONS * whitens + decoder

    def frame_bytes(self, *, traces: int = 0, gradient: bool = False) -> int:
        """The estimated memory for one frame, with `traces` copies of every iteration's LLRs."""
        link, size = self.link, jnp.result_type(float).itemsize
        parts = self.smoother, self.equalizer, link.constellation, self.channel
        values = equalizer_values(*parts, link.symbols, link.layout.is_plain)
        values += self.conversion.working_values()
        values += self.estimator.working_values() * self.channel.branches if self.estimator else 0
        working = link.symbols * symbol_bytes(values, link.constellation)
        working += link.code.working_values() * size * (2 if self.keeps_decoder_state else 1)
        trace = self.iterations * 3 * link.code.n * size
        return working * (_GRADIENT_MEMORY if gradient else 1) + traces * trace


def _best_decisions(state: LoopState, exchange: Exchange) -> tuple[Array, Array, Array]:
    """The LLRs of the iteration with the fewest failed checks so far, or else of the last one.

    A frame that fails can drift away from its best decisions. Also returns those checks, and the
    iteration that last lowered them.
    """
    _, llr, failed = exchange.decoded
    if failed is None:
        return llr, state.failed_checks, state.iteration
    failed = failed.astype(jnp.int32)
    better = failed <= state.failed_checks
    last_progress = jnp.where(failed < state.failed_checks, state.iteration, state.last_progress)
    return (
        jnp.where(better, llr, state.llr),
        jnp.minimum(failed, state.failed_checks),
        last_progress,
    )


def has_converged(
    before: LoopState, after: LoopState, exchange: Exchange
) -> Bool[Array, " frames"]:
    """For each frame, whether more iterations would be wasted. It reads only the messages."""
    if exchange.decoded.failed_checks is not None:
        # With few failed checks a decoder wanders, and may yet be lucky. With many it is stuck.
        is_stuck = before.iteration - after.last_progress >= _PATIENCE
        is_stuck &= after.failed_checks >= _MANY_CHECKS
        return (after.failed_checks == 0) | (is_stuck & (after.decoder_state is not None))
    # Unchanged decisions alone would stop some frames just before their last errors go, and so
    # invent an error floor. The undecided bits must have stopped moving too.
    undecided = jnp.abs(after.llr) < _SURE_LLR
    moving = jnp.abs(after.llr - before.llr) > _STILL_LLR
    return count_rows((before.llr * after.llr <= 0) | (undecided & moving)) == 0
