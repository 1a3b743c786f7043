"""Frames held as their random numbers: drawing them, perturbing them, and decoding them."""

import concurrent.futures
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxeq import limits
from jaxeq.checks import InputError, overridden
from jaxeq.link.channels.user_fading import UsersFading
from jaxeq.link.interleavers import separates_neighbours
from jaxeq.numerics.arrays import column_sums
from jaxeq.receiver.iteration import LoopState
from jaxeq.receiver.s4_decoding.exchange import Exchange
from jaxeq.simulation.frames.decoding import FrameDecoder, FrameOutcomes, Segment
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.frames.source import FrameFormat, RandomDraws

BATCH = 256  # frames in a call of the decoder, which is compiled for that many
_FEW_BITS = 32  # in a frame whose codewords are too few to pass for random
_HELD = 8 * BATCH  # the most frames in memory, copies included

Frames = TypeVar("Frames")  # any tree of arrays whose first axis is the frame


class DecodedFrames(NamedTuple):
    errors: Int[np.ndarray, " frames"]
    """The number of wrong bits that the receiver ends with."""
    score: Float[np.ndarray, " frames"]
    """How near a frame came to failing."""


class FrameSampler:
    """Draws, perturbs and decodes the frames of one run, whose seed is the job's and `number`.

    `stop` cancels its work.
    """

    def __init__(
        self, job: Job, lanes: int, number: int, stop: threading.Event | None = None
    ) -> None:
        self.random = np.random.default_rng([*job.source.seed.tolist(), number])
        self.number, self.info_bits = number, job.loop.link.code.k
        self._source = job.source
        self._decoder, self._stop = FrameDecoder(job, lanes, nearness_to_failure), stop
        self._batch = jax.tree.map(
            lambda one: np.zeros((BATCH, *one.shape[1:]), one.dtype), _one_frame(job)
        )

    @property
    def gaussian_parts(self) -> list[str]:
        """The names of the Gaussian fields of `RandomDraws` that this link has."""
        parts = "noise", "fading", "tap_error"
        return [name for name in parts if getattr(self._batch, name) is not None]

    @property
    def pattern(self) -> tuple[str, int]:
        """The field of `RandomDraws` that changes the sent symbols in small steps, and its bits."""
        part = "bits" if self._batch.scrambling is None else "scrambling"
        return part, getattr(self._batch, part).shape[1]

    def fresh(self, count: int) -> RandomDraws:
        return jax.tree.map(lambda values: self._like(values, count), self._batch)

    def perturbed(
        self, frames: RandomDraws, part: str, sizes: Float[np.ndarray, " frames"]
    ) -> RandomDraws:
        """The frames with one part moved by a step that keeps its distribution.

        Size 1 redraws it.
        """
        old = getattr(frames, part)
        size = sizes.reshape(-1, *[1] * (old.ndim - 1)).astype(np.float32)
        if part not in self.gaussian_parts:
            flips = self.random.random(old.shape, np.float32) < size**2 / 2
            flips[np.arange(len(old)), self.random.integers(0, old.shape[1], len(old))] = True
            return frames._replace(**{part: old ^ flips})
        new = np.sqrt(1 - size**2) * old + size * self._like(old, len(old))
        return frames._replace(**{part: new})

    def decoded(self, frames: RandomDraws, ebn0_db: float) -> DecodedFrames:
        """Decode these frames, with the very loop that a sweep counts with."""
        verdicts = []
        for first in range(0, len(frames.bits), BATCH):
            if self._stop and self._stop.is_set():
                raise concurrent.futures.CancelledError
            some = select_frames(frames, slice(first, first + BATCH))
            for batch, values in zip(jax.tree.leaves(self._batch), jax.tree.leaves(some)):
                batch[: len(values)] = values
            outcome = self._simulate(ebn0_db, len(some.bits))
            verdicts.append(DecodedFrames(outcome.errors[:, -1], outcome.score))
        return join_frames(verdicts)

    def compile(self) -> None:
        self._simulate(0.0, 0)

    def _simulate(self, ebn0_db: float, count: int) -> FrameOutcomes:
        return self._decoder.decode([Segment(self._source, ebn0_db, 0, count)], self._batch)

    def _like(self, values: np.ndarray, count: int) -> np.ndarray:
        shape = count, *values.shape[1:]
        if values.dtype == np.int8:
            return self.random.integers(0, 2, shape, np.int8)
        if not np.iscomplexobj(values):
            return self.random.standard_normal(shape, np.float32).astype(values.dtype, copy=False)
        rails = self.random.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
        return rails.view(np.complex64)[..., 0].astype(values.dtype, copy=False)


def nearness_to_failure(
    bits: Array, state: LoopState, exchange: Exchange
) -> Float[Array, " frames"]:
    """The logarithm of the number of wrong bits to expect of each frame, given its LLRs."""
    against = jnp.where(bits == 1, state.llr, -state.llr)
    # Where every bit's probability underflows, the weakest bit gives its logarithm.
    expected = jnp.log(column_sums(jax.nn.sigmoid(against)))
    expected = jnp.maximum(expected, jnp.minimum(against.max(0), 0) - 1)
    # A decoder's LLRs saturate at a high SNR. The equalizer's then tell frames apart.
    return expected - 0.01 * jnp.log1p(column_sums(abs(exchange.equalizer_llr)))


def select_frames(
    frames: Frames, which: slice | Int[np.ndarray, " n"] | Bool[np.ndarray, " n"]
) -> Frames:
    return jax.tree.map(lambda values: values[which], frames)


def join_frames(groups: Sequence[Frames]) -> Frames:
    return jax.tree.map(lambda *values: np.concatenate(values), *groups)


def check_population(job: Job) -> None:
    """Refuse frames that a run could not move in small steps, or of which it could hold too few."""
    if isinstance(fading := job.source.model.taps, UsersFading) and not fading.has_gaussians:
        fix = "write from_gaussians in place of draw"
        raise InputError(
            f"rare moves a channel in small steps, which the draw of {type(fading.model).__name__} "
            f"does not allow: {'count its errors instead' if fading.changes else fix}"
        )
    if job.loop.link.precoding:
        raise InputError(
            "rare changes a frame in small steps, but behind a precoder one bit changes all later "
            "symbols: count its errors instead"
        )
    size = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(_one_frame(job)))
    if size * _HELD > limits.BATCH_BYTES:
        raise InputError(
            f"rare keeps {_HELD} frames, which would take {size * _HELD / 2**30:.1f} GiB, over the "
            f"limit of {limits.BATCH_BYTES // 2**30} GiB: use shorter frames"
        )


def _one_frame(job: Job) -> RandomDraws:
    """The shapes of one frame's random draws, with a scrambling if its code needs one.

    Some data make a channel hard, and the chains must be able to find those.

    Under most codes one new information bit changes half of the symbols, which is no small step.
    Their frames get a random scrambling, whose bits can change one at a time. Behind a random
    interleaver that hardly alters the error rates.
    """
    link, code = job.loop.link, job.loop.link.code.code_facts()
    one = jax.eval_shape(lambda: job.source.draws(FrameFormat.of(job.loop), np.arange(1)))
    if link.code.k < _FEW_BITS or code.is_local:
        return one
    if "transmit" in overridden(link):
        raise InputError(
            f"rare scrambles this code's bits, and so cannot use the transmit of "
            f"{type(link).__name__}: use a feedforward convolutional code, or count its errors"
        )
    if code.has_time_order and not separates_neighbours(link.interleaver):
        raise InputError(
            "rare scrambles this code's bits, which would change its error rates behind an "
            "interleaver that keeps neighbours together: use another, or count its errors"
        )
    return one._replace(scrambling=np.zeros((1, link.code.n), np.int8))
