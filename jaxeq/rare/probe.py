"""A second opinion on one level, by subset simulation on a score.

A descent misses failures that have no forerunner at a lower Eb/N0, such as those of a receiver that
grows too sure of itself. They do have one in the early iterations, which the score sees. It misses
other failures in turn, and so can only show that a descent is too low.
"""

import functools

import numpy as np
from jaxtyping import Int

from jaxeq.rare.chains import Chains, starts_by
from jaxeq.rare.sampler import BATCH, Sampler, Verdict, picked

_KEPT = 0.15  # of the probability, from one subset to the next
_ENOUGH = 0.05  # the share of failed frames at which a subset is the last


def probe(sampler: Sampler, ebn0_db: float, suspected_ber: float) -> float:
    """A rough BER. It leaves out the failures that are too rare to exceed `suspected_ber`."""
    frames, chains = sampler.fresh(3 * BATCH), Chains(sampler)
    verdict, weights = sampler.decoded(frames, ebn0_db), np.full(3 * BATCH, 1 / (3 * BATCH))
    ber = 0.0
    while True:
        threshold = np.quantile(verdict.score, 1 - _KEPT, weights=weights, method="inverted_cdf")
        beyond = weights * (verdict.score > threshold)
        is_last = weights @ (verdict.errors > 0) >= _ENOUGH * weights.sum()
        if is_last or beyond.sum() / 2 <= suspected_ber:
            return ber + float(weights @ verdict.errors) / sampler.info_bits
        ber += float((weights - beyond) @ verdict.errors) / sampler.info_bits
        chosen = starts_by(beyond / beyond.sum(), verdict, sampler.random)
        subset = functools.partial(_subset, threshold)
        walk = chains.walk(picked(frames, chosen), picked(verdict, chosen), ebn0_db, subset)
        frames, verdict = walk.frames, walk.verdict
        weights = walk.weights(np.full(len(chosen), beyond.sum() / len(chosen)))


def _subset(threshold: float, verdict: Verdict) -> Int[np.ndarray, " frames"]:
    return np.where(verdict.score > threshold, 0, -1)
