"""A cross-check of one level's estimate, by subset simulation on a score.

A run of stages misses failures that have no forerunner at a lower Eb/N0, such as those of a
receiver that grows too sure of itself. They do have one in the early iterations, which the score
sees. It misses other failures in turn, and so can only show that such a run is too low.
"""

import functools

import numpy as np
from jaxtyping import Int

from jaxeq.simulation.rare.markov_chains import MarkovChains, systematic_resample
from jaxeq.simulation.rare.sampler import BATCH, DecodedFrames, FrameSampler, select_frames

_KEPT = 0.15  # of the probability, from one subset to the next
_ENOUGH = 0.05  # the share of failed frames at which a subset is the last


def cross_check(sampler: FrameSampler, ebn0_db: float, suspected_ber: float) -> float:
    """Estimate the BER roughly, leaving out failures too rare to exceed `suspected_ber`."""
    frames, chains = sampler.fresh(3 * BATCH), MarkovChains(sampler)
    verdict, weights = sampler.decoded(frames, ebn0_db), np.full(3 * BATCH, 1 / (3 * BATCH))
    ber = 0.0
    while True:
        threshold = np.quantile(verdict.score, 1 - _KEPT, weights=weights, method="inverted_cdf")
        beyond = weights * (verdict.score > threshold)
        is_last = weights @ (verdict.errors > 0) >= _ENOUGH * weights.sum()
        if is_last or beyond.sum() / 2 <= suspected_ber:
            return ber + float(weights @ verdict.errors) / sampler.info_bits
        ber += float((weights - beyond) @ verdict.errors) / sampler.info_bits
        chosen = systematic_resample(beyond / beyond.sum(), verdict, sampler.random)
        subset = functools.partial(_subset, threshold)
        walk = chains.walk(
            select_frames(frames, chosen), select_frames(verdict, chosen), ebn0_db, subset
        )
        frames, verdict = walk.frames, walk.verdict
        weights = walk.weights(np.full(len(chosen), beyond.sum() / len(chosen)))


def _subset(threshold: float, verdict: DecodedFrames) -> Int[np.ndarray, " frames"]:
    return np.where(verdict.score > threshold, 0, -1)
