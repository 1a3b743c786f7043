"""Frames held as their random numbers: drawing them, nudging them, and decoding them."""

import concurrent.futures
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.codes.code import Code, Uncoded
from jaxeq.codes.convolutional import ConvolutionalCode, is_feedforward
from jaxeq.codes.punctured import Punctured
from jaxeq.frames.decoding import Job, simulate
from jaxeq.frames.source import Chance

BATCH = 256  # frames in a call of the decoder, which is compiled for that many
_FEW_BITS = 32  # in a frame whose codewords are too few to pass for random
_HELD = 8 * BATCH  # the most frames in memory, copies included

Frames = TypeVar("Frames")  # any tree of arrays whose first axis is the frame


class Verdict(NamedTuple):
    errors: Int[np.ndarray, " frames"]
    """The wrong bits that the receiver ends with."""
    score: Float[np.ndarray, " frames"]
    """How near a frame came to failing."""


class Sampler:
    """All its random numbers follow from the job's seed and `number`. `stop` cancels its work."""

    def __init__(
        self, job: Job, lanes: int, number: int, stop: threading.Event | None = None
    ) -> None:
        self.random = np.random.default_rng([*job.source.seed.tolist(), number])
        self.number, self.info_bits = number, job.loop.link.code.k
        self._job, self._lanes, self._stop = job, lanes, stop
        self._batch = jax.tree.map(
            lambda one: np.zeros((BATCH, *one.shape[1:]), one.dtype), _one_frame(job)
        )

    @property
    def gaussian_parts(self) -> list[str]:
        """Those of `Chance` that this link has."""
        parts = "noise", "fading", "tap_error"
        return [name for name in parts if getattr(self._batch, name) is not None]

    @property
    def pattern(self) -> tuple[str, int]:
        """The part of `Chance` through which the sent symbols can change a little, and its bits."""
        part = "bits" if self._batch.scrambling is None else "scrambling"
        return part, getattr(self._batch, part).shape[1]

    def fresh(self, count: int) -> Chance:
        return jax.tree.map(lambda values: self._like(values, count), self._batch)

    def nudged(self, frames: Chance, part: str, sizes: Float[np.ndarray, " frames"]) -> Chance:
        """With that part changed by a step that keeps its distribution. A size of 1 renews it."""
        old = getattr(frames, part)
        size = sizes.reshape(-1, *[1] * (old.ndim - 1)).astype(np.float32)
        if part not in self.gaussian_parts:
            flips = self.random.random(old.shape, np.float32) < size**2 / 2
            flips[np.arange(len(old)), self.random.integers(0, old.shape[1], len(old))] = True
            return frames._replace(**{part: old ^ flips})
        new = np.sqrt(1 - size**2) * old + size * self._like(old, len(old))
        return frames._replace(**{part: new})

    def decoded(self, frames: Chance, ebn0_db: float) -> Verdict:
        """By the very loop that a sweep counts with."""
        verdicts = []
        for first in range(0, len(frames.bits), BATCH):
            if self._stop and self._stop.is_set():
                raise concurrent.futures.CancelledError
            some = picked(frames, slice(first, first + BATCH))
            for batch, values in zip(jax.tree.leaves(self._batch), jax.tree.leaves(some)):
                batch[: len(values)] = values
            outcome = simulate(self._job, ebn0_db, 0, len(some.bits), self._lanes, self._batch)
            verdicts.append(Verdict(outcome.errors[:, -1], outcome.score))
        return merged(verdicts)

    def compile(self) -> None:
        simulate(self._job, 0.0, 0, 0, self._lanes, self._batch)

    def _like(self, values: np.ndarray, count: int) -> np.ndarray:
        shape = count, *values.shape[1:]
        if values.dtype == np.int8:
            return self.random.integers(0, 2, shape, np.int8)
        if not np.iscomplexobj(values):
            return self.random.standard_normal(shape, np.float32).astype(values.dtype, copy=False)
        rails = self.random.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
        return rails.view(np.complex64)[..., 0].astype(values.dtype, copy=False)


def picked(frames: Frames, which: slice | Int[np.ndarray, " n"] | Bool[np.ndarray, " n"]) -> Frames:
    return jax.tree.map(lambda values: values[which], frames)


def merged(groups: Sequence[Frames]) -> Frames:
    return jax.tree.map(lambda *values: np.concatenate(values), *groups)


def check_population(job: Job) -> None:
    """Refuse frames of which a run could not hold its population."""
    size = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(_one_frame(job)))
    if size * _HELD > limits.BATCH_BYTES:
        raise InputError(
            f"rare keeps {_HELD} frames, which would take {size * _HELD / 2**30:.1f} GiB, over the "
            f"limit of {limits.BATCH_BYTES // 2**30} GiB: use shorter frames"
        )


def _one_frame(job: Job) -> Chance:
    """Its shapes. Some data make a channel hard, and the chains must be able to find those.

    Under most codes one new information bit changes half of the symbols, which is no small step.
    Their frames get a random scrambling, whose bits can change one at a time. Behind a random
    interleaver that hardly alters the error rates.
    """
    code = job.loop.link.code
    one = jax.eval_shape(lambda: job.source.chance(job.loop, np.arange(1)))
    if code.k < _FEW_BITS or _is_local(code):
        return one
    return one._replace(scrambling=np.zeros((1, code.n), np.int8))


def _is_local(code: Code) -> bool:
    """Whether an information bit reaches only a few coded ones."""
    if isinstance(code, Punctured):
        return _is_local(code.code)
    return (
        is_feedforward(code) if isinstance(code, ConvolutionalCode) else isinstance(code, Uncoded)
    )
