"""A weighted sample of the frames that fail at one level, and its renewal.

Failures are of several kinds, by how many bits they lose. A few stray errors can decide the FER
while far rarer bursts decide the BER, so each kind gets chains of its own.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxeq.simulation.frames.source import RandomDraws
from jaxeq.simulation.rare.markov_chains import CHAINS, MarkovChains, systematic_resample
from jaxeq.simulation.rare.sampler import DecodedFrames, FrameSampler, select_frames

KINDS = 1, 8, 64, 512  # the fewest errors of each


class FailedFrames(NamedTuple):
    frames: RandomDraws
    verdict: DecodedFrames
    weights: Float[np.ndarray, " frames"]
    """The probability that each frame stands for. Together they make the FER."""

    @property
    def rates(self) -> Float[np.ndarray, " 2"]:
        """The failed frames and the wrong bits to expect of each frame that is sent."""
        return np.array([self.weights.sum(), self.weights @ self.verdict.errors])


def failed_among(
    frames: RandomDraws, verdict: DecodedFrames, weights: Float[np.ndarray, " frames"]
) -> FailedFrames:
    """The failed frames among some that were decoded, without those of no weight."""
    return select_frames(
        FailedFrames(frames, verdict, weights), (verdict.errors > 0) & (weights > 0)
    )


def rejuvenated(
    survivors: FailedFrames,
    sampler: FrameSampler,
    chains: MarkovChains,
    ebn0_db: float,
    before_db: float,
) -> tuple[FailedFrames, float]:
    """From frames that fail at both levels, a full sample of those that fail at `ebn0_db`.

    Also the chains' acceptance, in which each counts as its share of the BER.
    """
    starts = _resampled(survivors, sampler.random)
    chains.shrink_fading_steps(ebn0_db - before_db)
    walk = chains.walk(starts.frames, starts.verdict, ebn0_db, _kinds_of)
    # More noise can save a frame from an iterative decoder. The chains' ends tell how often.
    before = sampler.decoded(select_frames(walk.frames, walk.visits[-1]), before_db)
    kinds = _kinds_of(starts.verdict)
    gain = (np.bincount(kinds) + 1) / (np.bincount(kinds, before.errors > 0) + 1)
    acceptance = np.average(walk.acceptance, weights=starts.weights * starts.verdict.errors)
    weights = walk.weights(starts.weights * gain[kinds])
    return failed_among(walk.frames, walk.verdict, weights), float(acceptance)


def _kinds_of(verdict: DecodedFrames) -> Int[np.ndarray, " frames"]:
    """The kind of each failure, as an index into KINDS; −1 for a frame without errors."""
    return np.searchsorted(KINDS, verdict.errors, "right") - 1


def _resampled(failures: FailedFrames, random: np.random.Generator) -> FailedFrames:
    """Choose a start for each chain. A kind that matters little as yet gets more than its share."""
    _, verdict, weights = failures
    kinds, (fer, wrong) = _kinds_of(verdict), failures.rates
    fer_share = np.bincount(kinds, weights) / fer
    ber_share = np.bincount(kinds, weights * verdict.errors) / wrong
    probabilities = weights * np.sqrt(fer_share + ber_share)[kinds] / fer_share[kinds]
    probabilities /= probabilities.sum()
    reweighted = failures._replace(weights=weights / (CHAINS * probabilities))
    return select_frames(reweighted, systematic_resample(probabilities, verdict, random))
