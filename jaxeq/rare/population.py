"""A weighted sample of the frames that fail at one level, and its renewal.

Failures are of several kinds, by how many bits they lose. A few stray errors can decide the FER
while far rarer bursts decide the BER, so each kind gets chains of its own.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeq.frames.source import Chance
from jaxeq.rare.chains import CHAINS, Chains, starts_by
from jaxeq.rare.sampler import Sampler, Verdict, picked

KINDS = 1, 8, 64, 512  # the fewest errors of each


class Failures(NamedTuple):
    frames: Chance
    verdict: Verdict
    weights: Float[np.ndarray, " frames"]
    """They add up to the FER."""

    @property
    def rates(self) -> Float[np.ndarray, " 2"]:
        """Failed frames and wrong bits, for each frame sent."""
        return np.array([self.weights.sum(), self.weights @ self.verdict.errors])


def failing(frames: Chance, verdict: Verdict, weights: Float[np.ndarray, " frames"]) -> Failures:
    """Those of some decoded frames that count."""
    return picked(Failures(frames, verdict, weights), (verdict.errors > 0) & (weights > 0))


def renewed(
    survivors: Failures, sampler: Sampler, chains: Chains, ebn0_db: float, before_db: float
) -> tuple[Failures, float]:
    """From frames that fail at both levels, a full sample of those that fail at `ebn0_db`.

    Also the chains' acceptance, in which each counts as its share of the BER.
    """
    starts = _resampled(survivors, sampler.random)
    chains.deepen_fades(ebn0_db - before_db)
    walk = chains.walk(starts.frames, starts.verdict, ebn0_db, _kinds_of)
    # More noise can save a frame from an iterative decoder. The chains' ends tell how often.
    before = sampler.decoded(picked(walk.frames, walk.visits[-1]), before_db)
    kinds = _kinds_of(starts.verdict)
    gain = (np.bincount(kinds) + 1) / (np.bincount(kinds, before.errors > 0) + 1)
    acceptance = np.average(walk.acceptance, weights=starts.weights * starts.verdict.errors)
    weights = walk.weights(starts.weights * gain[kinds])
    return failing(walk.frames, walk.verdict, weights), float(acceptance)


def _kinds_of(verdict: Verdict) -> Int[np.ndarray, " frames"]:
    """−1 for a frame without errors."""
    return np.searchsorted(KINDS, verdict.errors, "right") - 1


def _resampled(failures: Failures, random: np.random.Generator) -> Failures:
    """A frame for each chain. A kind that matters little as yet gets more than its share."""
    _, verdict, weights = failures
    kinds, (fer, wrong) = _kinds_of(verdict), failures.rates
    fer_share = np.bincount(kinds, weights) / fer
    ber_share = np.bincount(kinds, weights * verdict.errors) / wrong
    chances = weights * np.sqrt(fer_share + ber_share)[kinds] / fer_share[kinds]
    chances /= chances.sum()
    reweighted = failures._replace(weights=weights / (CHAINS * chances))
    return picked(reweighted, starts_by(chances, verdict, random))
