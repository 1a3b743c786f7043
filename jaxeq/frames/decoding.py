"""Decoding a run of frames on one device, refilling each lane as soon as its frame is done."""

import dataclasses
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxeq import limits
from jaxeq.checks import whole
from jaxeq.codes.code import Uncoded
from jaxeq.codes.convolutional import ConvolutionalCode
from jaxeq.equalizers.observation import Observation, Samples
from jaxeq.frames.source import Chance, Source
from jaxeq.numerics.arrays import AnyArray, column_sums, count_rows, floating
from jaxeq.numerics.lanes import CPU_LANES
from jaxeq.numerics.tracing import compiled, on_cpu, reproducible
from jaxeq.receiver.exchange import Routes, routes_of
from jaxeq.receiver.iteration import Loop, State, iterate, observation_for, settled, start
from jaxeq.receiver.setup import check_memory
from jaxeq.smoothers.messages import power

FRAMES_A_LANE = 64  # the most in one call, which fixes the size of its results
_CPU_BYTES = 2**28
_ACCELERATOR_LANES = 256  # windows multiply them
_LONG_FRAME = 2**15  # symbols


class Job(eqx.Module):
    """All that is needed to simulate one curve."""

    loop: Loop
    source: Source
    early_stop: bool = eqx.field(static=True)

    @property
    def frame_bytes(self) -> int:
        return self.loop.frame_bytes()

    def lanes(self, batch: int | None = None) -> int:
        """A long frame's own windows fill a CPU's lanes, and stay in its cache."""
        link = self.loop.link
        has_windows = isinstance(
            getattr(link.code, "code", link.code), (ConvolutionalCode, Uncoded)
        )
        is_long = link.symbols >= _LONG_FRAME and has_windows and not self.loop.estimator
        return choose_lanes(
            self.frame_bytes, 1 if batch is None and is_long and on_cpu() else batch
        )


class Outcome(NamedTuple):
    errors: Int[np.ndarray, "frames iterations"]
    """After each iteration; a frame that has stopped keeps its count. −1 marks a NaN."""
    iterations: Int[np.ndarray, " frames"]
    tap_error: Float[np.ndarray, " frames"]
    """The energy of the last estimate's error, relative to the channel's; 0 with no estimator."""
    score: Float[np.ndarray, " frames"]
    """For given frames: the logarithm of the expected wrong bits, summed over the iterations."""


_Outcome: TypeAlias = tuple[Array, Array, Array, Array]  # the same, on the device


class _Lanes(NamedTuple):
    """The frames in progress."""

    state: State
    errors: Int[Array, "iterations lanes"]
    done: Bool[Array, " lanes"]
    score: Float[Array, " lanes"] | None


class _Feed(NamedTuple):
    """What each lane was given."""

    issued: Int[Array, ""]
    slot: Int[Array, " lanes"]
    """The frame's row in the outcome, or one past the last row when the lane is idle."""
    bits: Int[Array, "k lanes"]
    samples: Samples
    """With the first estimate, if the receiver makes one."""
    truth: Inexact[Array, "antennas rows taps lanes"] | None
    """The taps, in that case."""
    signs: Float[Array, "n lanes"] | None
    """Of the scrambling, if the frames have any."""


def choose_lanes(frame_bytes: int, batch: int | None = None) -> int:
    """Frames decoded at once: on a CPU a few vectors' worth, elsewhere what memory allows."""
    if batch is not None:
        check_memory(frame_bytes, whole("batch", batch, 1, 2**16))
        return batch
    if on_cpu():
        wanted, budget = CPU_LANES, _CPU_BYTES
    else:
        memory = (jax.local_devices()[0].memory_stats() or {}).get(
            "bytes_limit", limits.BATCH_BYTES
        )
        wanted, budget = _ACCELERATOR_LANES, min(memory // 4, limits.BATCH_BYTES)
    return min(wanted, 2 ** max(0, (budget // frame_bytes).bit_length() - 1))


def simulate(
    job: Job, ebn0_db: float, first: int, count: int, lanes: int, given: Chance | None = None
) -> Outcome:
    """Decode frames `first` to `first + count − 1`, of the job's source or else of `given`.

    One compilation serves every call of a job.
    """
    parts, most, level = [], FRAMES_A_LANE * lanes, np.array(ebn0_db, float)
    for at in range(0, max(count, 1), most):
        size = min(most, count - at)
        with reproducible():
            outcome = _simulate(job, level, np.array(first + at), np.array(size), lanes, given)
        parts.append([np.asarray(array)[:size] for array in outcome])
    whole_run = Outcome(*map(np.concatenate, zip(*parts)))
    if (is_nan := (whole_run.errors < 0).any(1)).any():
        frame = "a sampled frame" if given else f"frame {first + int(np.argmax(is_nan))}"
        raise FloatingPointError(
            f"the receiver returned NaN on {frame} at {ebn0_db:g} dB, which is not counted: "
            "check any code of your own, or try float64 (JAX_ENABLE_X64=1)"
        )
    return whole_run


@compiled
def _simulate(
    job: Job,
    ebn0_db: Float[AnyArray, ""],
    first: Int[AnyArray, ""],
    count: Int[AnyArray, ""],
    lanes: int,
    given: Chance | None = None,
) -> _Outcome:
    link, iterations = job.loop.link, job.loop.iterations
    idle = FRAMES_A_LANE * lanes
    group = max(1, lanes // 8)  # frames drawn at once: about as many as finish in an iteration

    def draw(numbers: AnyArray) -> tuple[Array, Samples, Array | None, Array | None]:
        if given is None:
            chance = job.source.chance(job.loop, numbers)
        else:
            chance = jax.tree.map(lambda x: jnp.take(x, numbers, 0, mode="clip"), given)
        bits, samples = jnp.transpose(chance.bits), job.source.samples(job.loop, ebn0_db, chance)
        signs = None if chance.scrambling is None else floating(1 - 2 * chance.scrambling.T)
        if not job.loop.estimator:
            return bits, samples, None, signs
        return bits, job.loop.estimator.train(link, samples), samples.channel.taps, signs

    def refill(feed: _Feed) -> _Feed:
        free = feed.slot == idle
        slots = feed.issued + jnp.arange(group)
        targets = jnp.where(
            slots < count, jnp.nonzero(free, size=group, fill_value=lanes)[0], lanes
        )
        new = (slots, *draw(first + slots))
        placed = jax.tree.map(lambda a, b: a.at[..., targets].set(b, mode="drop"), feed[1:], new)
        return _Feed(feed.issued + (targets < lanes).sum(), *placed)

    def cycle(carry: tuple[_Feed, _Lanes, _Outcome]) -> tuple[_Feed, _Lanes, _Outcome]:
        feed, now, outcome = carry
        fresh = feed.slot == idle
        feed = lax.while_loop(lambda f: (f.issued < count) & (f.slot == idle).any(), refill, feed)
        observed = observation_for(job.loop, feed.samples)
        now = jax.tree.map(lambda a, b: _where_frames(fresh, a, b), begin(feed, observed), now)
        signed = routes._replace(signs=feed.signs)
        now = lax.while_loop(
            lambda now: ~now.done.any(),
            lambda now: _advance(job, observed, signed, feed.bits, feed.slot != idle, now),
            now,
        )
        rows = jnp.where(now.done, feed.slot, idle)
        score = jnp.zeros(lanes) if now.score is None else now.score
        results = now.errors.T, now.state.iteration, _tap_error(job, feed, now.state), score
        outcome = jax.tree.map(lambda a, b: a.at[rows].set(b, mode="drop"), outcome, results)
        return feed._replace(slot=jnp.where(now.done, idle, feed.slot)), now, outcome

    def begin(feed: _Feed, observed: Observation) -> _Lanes:
        errors = jnp.zeros((iterations, lanes), int)
        state = start(job.loop, feed.samples, observed)
        return _Lanes(
            state, errors, jnp.zeros(lanes, bool), jnp.zeros(lanes) - jnp.inf if given else None
        )

    like = jax.eval_shape(lambda: draw(jnp.arange(lanes)))
    blank = jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), like)
    feed = _Feed(jnp.zeros((), int), jnp.full(lanes, idle), *blank)
    now = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(lambda: begin(feed, observation_for(job.loop, feed.samples)))
    )
    routes = routes_of(observation_for(job.loop, feed.samples), link)
    errors, zeros = jnp.zeros((idle, iterations), int), jnp.zeros(idle)
    outcome = errors, jnp.zeros(idle, int), zeros, zeros
    return lax.while_loop(
        lambda carry: (carry[0].issued < count) | (carry[0].slot != idle).any(),
        cycle,
        (feed, now, outcome),
    )[2]


def _advance(
    job: Job, observed: Observation, routes: Routes, bits: Array, busy: Array, now: _Lanes
) -> _Lanes:
    """One iteration on every lane, each at its own place in the schedule."""
    iterations = len(now.errors)
    settings = jax.tree.map(lambda values: floating(values)[now.state.iteration], job.loop.schedule)
    state, exchange = iterate(job.loop, observed, routes, now.state, settings)
    done = now.state.iteration + 1 >= iterations
    if job.early_stop:
        done |= settled(now.state, state, exchange)

    wrong = count_rows((state.llr < 0) != (bits == 1))
    wrong = jnp.where(jnp.isnan(column_sums(abs(exchange.decoded.llr))), -1, wrong)
    errors = jnp.where(jnp.arange(iterations)[:, None] >= now.state.iteration, wrong, now.errors)
    if (score := now.score) is not None:
        against = jnp.where(bits == 1, state.llr, -state.llr)
        # Where every bit's probability underflows, the weakest bit gives its logarithm.
        expected = jnp.log(column_sums(jax.nn.sigmoid(against)))
        expected = jnp.maximum(expected, jnp.minimum(against.max(0), 0) - 1)
        # A decoder's LLRs saturate at a high SNR. The equalizer's then tell frames apart.
        expected -= 0.01 * jnp.log1p(column_sums(abs(exchange.equalizer_llr)))
        passes = floating(jnp.where(done, iterations - now.state.iteration, 1))
        score = jnp.logaddexp(score, expected + jnp.log(jnp.maximum(passes, 1)))
    return _Lanes(state, errors, done & busy, score)


def _tap_error(job: Job, feed: _Feed, state: State) -> Float[Array, " lanes"]:
    if feed.truth is None:
        return jnp.zeros(len(feed.slot))
    assumed = dataclasses.replace(job.source.channel, length=job.loop.channel.length)
    taps = assumed.from_learned((state.estimate or feed.samples).channel.taps)
    estimate = jnp.pad(taps, ((0, 0), (0, 0), (0, feed.truth.shape[2] - taps.shape[2]), (0, 0)))
    rows = min(taps.shape[1], feed.truth.shape[1])
    errors = power(estimate[:, :rows] - feed.truth[:, :rows])
    return errors.sum((0, 2)).mean(0) / job.source.energy()


def _where_frames(mask: Bool[Array, " frames"], a: Array, b: Array) -> Array:
    return jnp.where(jnp.tile(mask, a.shape[-1] // len(mask)), a, b)  # both rails, if two
