"""Markov chains that move frames about within a set, and keep their distribution there."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeq.frames.source import Chance
from jaxeq.rare.sampler import Sampler, Verdict, merged, picked

CHAINS, _STEPS = 128, 6  # in a walk
_ACCEPTANCE = 0.35  # that the step sizes aim at
_LEAST_NOISE_STEP = 0.02  # below which a chain would only seem to move


class Walk(NamedTuple):
    """The frames that some chains have been at."""

    frames: Chance
    verdict: Verdict
    visits: Int[np.ndarray, "steps chains"]
    acceptance: Float[np.ndarray, " chains"]
    """The share of its steps in the noise that each chain kept."""

    def weights(self, of_chains: Float[np.ndarray, " chains"]) -> Float[np.ndarray, " frames"]:
        return np.bincount(self.visits.ravel(), np.tile(of_chains / _STEPS, _STEPS))


class Chains:
    """Each step nudges one part of a frame, and is kept if the frame stays in its set."""

    def __init__(self, sampler: Sampler, sets: int = 1) -> None:
        self._sampler = sampler
        pattern, bits = sampler.pattern
        gaussians = sampler.gaussian_parts
        turns = [*gaussians, pattern, *gaussians] + ["fading"] * ("fading" in gaussians)
        self._parts = itertools.cycle(turns)
        first = dict.fromkeys(gaussians, 0.3) | {pattern: 2 * bits**-0.5}
        self._sizes = {part: np.full(sets, size) for part, size in first.items()}

    def walk(
        self,
        frames: Chance,
        verdict: Verdict,
        ebn0_db: float,
        set_of: Callable[[Verdict], Int[np.ndarray, " frames"]],
    ) -> Walk:
        """A chain from each frame. Each of the sets, numbered from 0, has its own step sizes."""
        sets, at, visits = set_of(verdict), np.arange(CHAINS), []
        kept: dict[str, list[np.ndarray]] = {}
        for part in itertools.islice(self._parts, _STEPS):
            tried = self._sampler.nudged(picked(frames, at), part, self._sizes[part][sets])
            found = self._sampler.decoded(tried, ebn0_db)
            is_kept = set_of(found) == sets
            at = np.where(is_kept, len(frames.bits) + np.cumsum(is_kept) - 1, at)
            frames, verdict = merged([(frames, verdict), picked((tried, found), is_kept)])
            visits.append(at)
            kept.setdefault(part, []).append(is_kept)
        self._adapt(sets, kept)
        return Walk(frames, verdict, np.array(visits), np.mean(kept["noise"], 0))

    def deepen_fades(self, decibels: float) -> None:
        """In less noise only a deeper fade fails, and a step must be smaller to stay in it."""
        if "fading" in self._sizes:
            self._sizes["fading"] *= 10 ** (-decibels / 20)

    def _adapt(self, sets: Int[np.ndarray, " chains"], kept: dict[str, list[np.ndarray]]) -> None:
        """Only between walks, since a chain whose steps follow its own luck would be biased."""
        for part, steps in kept.items():
            count = len(self._sizes[part])
            tries = np.bincount(sets, minlength=count) * len(steps)
            excess = np.bincount(sets, np.sum(steps, 0), count) - _ACCEPTANCE * tries
            sizes = self._sizes[part] * np.exp(3 * excess / (tries + 16))
            self._sizes[part] = np.clip(sizes, _LEAST_NOISE_STEP * (part == "noise"), 1)


def starts_by(
    chances: Float[np.ndarray, " frames"], verdict: Verdict, random: np.random.Generator
) -> Int[np.ndarray, " chains"]:
    """A frame for each chain, by systematic resampling. The chances add up to 1."""
    # The worst frames go first: they take longest, and the others then fill the decoder's lanes.
    order = np.argsort(-verdict.errors, kind="stable")
    teeth = (np.arange(CHAINS) + random.random()) / CHAINS
    return order[np.searchsorted(np.cumsum(chances[order])[:-1], teeth, "right")]
