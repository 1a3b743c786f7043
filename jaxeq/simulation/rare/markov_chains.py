"""Markov chains that move frames about within a set, and keep their distribution there."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeq.simulation.frames.source import RandomDraws
from jaxeq.simulation.rare.sampler import DecodedFrames, FrameSampler, join_frames, select_frames

CHAINS, _STEPS = 128, 6  # in a walk
_ACCEPTANCE = 0.35  # that the step sizes aim at
_LEAST_NOISE_STEP = 0.02  # below which a chain would only seem to move


class ChainSamples(NamedTuple):
    """The frames that some Markov chains have visited, and when."""

    frames: RandomDraws
    verdict: DecodedFrames
    visits: Int[np.ndarray, "steps chains"]
    acceptance: Float[np.ndarray, " chains"]
    """The share of its steps in the noise that each chain kept."""

    def weights(self, of_chains: Float[np.ndarray, " chains"]) -> Float[np.ndarray, " frames"]:
        return np.bincount(self.visits.ravel(), np.tile(of_chains / _STEPS, _STEPS))


class MarkovChains:
    """Metropolis chains: a step perturbs one part of a frame, and is kept within its set."""

    def __init__(self, sampler: FrameSampler, sets: int = 1) -> None:
        self._sampler = sampler
        pattern, bits = sampler.pattern
        gaussians = sampler.gaussian_parts
        turns = [*gaussians, pattern, *gaussians] + ["fading"] * ("fading" in gaussians)
        self._parts = itertools.cycle(turns)
        first = dict.fromkeys(gaussians, 0.3) | {pattern: 2 * bits**-0.5}
        self._sizes = {part: np.full(sets, size) for part, size in first.items()}

    def walk(
        self,
        frames: RandomDraws,
        verdict: DecodedFrames,
        ebn0_db: float,
        set_of: Callable[[DecodedFrames], Int[np.ndarray, " frames"]],
    ) -> ChainSamples:
        """Run a chain from each frame.

        Each of the sets, numbered from 0, has its own step sizes.
        """
        sets, at, visits = set_of(verdict), np.arange(CHAINS), []
        kept: dict[str, list[np.ndarray]] = {}
        for part in itertools.islice(self._parts, _STEPS):
            tried = self._sampler.perturbed(
                select_frames(frames, at), part, self._sizes[part][sets]
            )
            found = self._sampler.decoded(tried, ebn0_db)
            is_kept = set_of(found) == sets
            at = np.where(is_kept, len(frames.bits) + np.cumsum(is_kept) - 1, at)
            frames, verdict = join_frames(
                [(frames, verdict), select_frames((tried, found), is_kept)]
            )
            visits.append(at)
            kept.setdefault(part, []).append(is_kept)
        self._adapt(sets, kept)
        return ChainSamples(frames, verdict, np.array(visits), np.mean(kept["noise"], 0))

    def shrink_fading_steps(self, decibels: float) -> None:
        """Shorten the steps in the fading, since at a higher SNR only a deeper fade fails."""
        if "fading" in self._sizes:
            self._sizes["fading"] *= 10 ** (-decibels / 20)

    def _adapt(self, sets: Int[np.ndarray, " chains"], kept: dict[str, list[np.ndarray]]) -> None:
        """Adapt the step sizes.

        That happens only between walks, as it would otherwise bias a chain.
        """
        for part, steps in kept.items():
            count = len(self._sizes[part])
            tries = np.bincount(sets, minlength=count) * len(steps)
            excess = np.bincount(sets, np.sum(steps, 0), count) - _ACCEPTANCE * tries
            sizes = self._sizes[part] * np.exp(3 * excess / (tries + 16))
            self._sizes[part] = np.clip(sizes, _LEAST_NOISE_STEP * (part == "noise"), 1)


def systematic_resample(
    probabilities: Float[np.ndarray, " frames"], verdict: DecodedFrames, random: np.random.Generator
) -> Int[np.ndarray, " chains"]:
    """Choose a start for each chain, by systematic resampling. The probabilities add up to 1."""
    # The worst frames go first: they take longest, and the others then fill the decoder's lanes.
    order = np.argsort(-verdict.errors, kind="stable")
    teeth = (np.arange(CHAINS) + random.random()) / CHAINS
    return order[np.searchsorted(np.cumsum(probabilities[order])[:-1], teeth, "right")]
