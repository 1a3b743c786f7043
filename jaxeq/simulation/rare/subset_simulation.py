"""Following a curve down from a level where failures are common, by subset simulation.

The subsets are the frames that fail at ever higher Eb/N0. Each stage keeps the third of them that
still fail in a little less noise, and lets Markov chains make up for the others. So no score has
to guess how near a frame is to failing: the receiver itself is asked, as it really runs.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxeq import limits
from jaxeq.simulation.rare.cross_check import cross_check
from jaxeq.simulation.rare.markov_chains import CHAINS, MarkovChains
from jaxeq.simulation.rare.population import KINDS, FailedFrames, failed_among, rejuvenated
from jaxeq.simulation.rare.sampler import BATCH, FrameSampler, join_frames

_START_FER = 0.03, 0.1  # where counting and a stage cost about the same
_FIRST_FAILURES, _MOST_BATCHES = CHAINS, 100
_SURVIVAL, _LEAST_SURVIVAL = 0.35, 0.1
_FIRST_STEP, _LEAST_STEP, _LONGEST_STEP = 0.2, 0.002, 5.0  # dB
_MOST_STAGES = 300
_SUSPICIOUS = 2  # times a run's own BER
_GOLDEN = (5**0.5 - 1) / 2


class Stage(NamedTuple):
    """One run's estimates at a level. They are 0 if its population died out before that."""

    ebn0_db: float
    fer: float
    ber: float
    acceptance: float
    """The share of the chains' steps in the noise that were kept. It falls far below a third if
    they are stuck."""
    cross_check_ber: float = 0.0
    cross_check_db: float = 0.0
    """The level of `cross_check_ber`: a second method's BER, if that is much higher than the
    run's."""


def survey(sampler: FrameSampler, near_db: float, last_db: float, least_ber: float) -> list[Stage]:
    """All stages of a first run, which finds its own start and ends at `last_db` or `least_ber`."""
    stages = []
    for stage in _stages(sampler, _start(sampler, near_db, last_db), [last_db]):
        stages.append(stage)
        if stage.ber <= least_ber:
            break
    return stages


def estimate_stages(sampler: FrameSampler, start_db: float, levels: Sequence[float]) -> list[Stage]:
    """One run's estimates at these levels, which rise from beyond its start."""
    found = {stage.ebn0_db: stage for stage in _stages(sampler, start_db, levels)}
    return [found.get(level, Stage(level, 0.0, 0.0, 0.0)) for level in levels]


def cross_checked(
    sampler: FrameSampler, stages: Sequence[Stage], highest_db: float, least_ber: float
) -> list[Stage]:
    """A run's stages, with one cross-checked. Every other run also cross-checks `highest_db`.

    That may lie beyond the stages, where the curve is taken to be under `least_ber`.
    """
    stages = list(stages)
    # The golden ratio spreads the runs over the levels, and the root favours the deep ones.
    at = int(len(stages) * math.sqrt(sampler.number * _GOLDEN % 1))
    asked = {at: (stages[at].ebn0_db, stages[at].ber)}
    if sampler.number % 2:
        is_beyond = highest_db > stages[-1].ebn0_db
        asked[len(stages) - 1] = highest_db, least_ber if is_beyond else stages[-1].ber
    for index, (level, ber) in asked.items():
        suspected = _SUSPICIOUS * ber
        # One lucky failure can make a probe far too high, so another must confirm it.
        first = cross_check(sampler, level, suspected) if suspected else 0.0
        if first > suspected and (second := cross_check(sampler, level, suspected)) > suspected:
            stages[index] = stages[index]._replace(
                cross_check_ber=min(first, second), cross_check_db=level
            )
    return stages


def _start(sampler: FrameSampler, near_db: float, last_db: float) -> float:
    """A level, up to `last_db`, at which a few frames in a hundred fail."""
    frames, level, reach = sampler.fresh(BATCH), near_db, 1.0
    low, high = -math.inf, math.inf
    while high - low > 10 * _LEAST_STEP and low < last_db and high > -limits.EBN0_DB:
        fer = (sampler.decoded(frames, level).errors > 0).mean()
        if _START_FER[0] <= fer <= _START_FER[1]:
            return level
        low, high = (level, high) if fer > _START_FER[1] else (low, level)
        if math.isfinite(high - low):
            level = (low + high) / 2
        else:
            level, reach = min(low + reach, last_db) if low == level else high - reach, 2 * reach
    return low if math.isfinite(low) else high


def _counted(sampler: FrameSampler, ebn0_db: float) -> FailedFrames:
    groups: list[FailedFrames] = []
    while sum(len(g.weights) for g in groups) < _FIRST_FAILURES and len(groups) < _MOST_BATCHES:
        frames = sampler.fresh(BATCH)
        groups.append(failed_among(frames, sampler.decoded(frames, ebn0_db), np.ones(BATCH)))
    failures = join_frames(groups)
    return failures._replace(weights=failures.weights / (BATCH * len(groups)))


def _stages(sampler: FrameSampler, start_db: float, levels: Sequence[float]) -> Iterator[Stage]:
    """The stages from the start through all these levels, with more between if it is steep."""
    failures, chains = _counted(sampler, start_db), MarkovChains(sampler, len(KINDS))
    level, step, acceptance = start_db, _FIRST_STEP, 1.0
    for _ in range(_MOST_STAGES + len(levels)):
        fer, wrong = failures.rates.tolist()
        yield Stage(level, fer, wrong / sampler.info_bits, acceptance)
        if not fer or (goal := next((db for db in levels if db > level), None)) is None:
            return
        survivors, reached, step = _survivors(sampler, failures, level, goal, step)
        if not len(survivors.weights):
            return
        failures, acceptance = rejuvenated(survivors, sampler, chains, reached, level)
        level = reached


def _survivors(
    sampler: FrameSampler, failures: FailedFrames, level: float, goal: float, step: float
) -> tuple[FailedFrames, float, float]:
    """The frames that still fail about `step` dB further on; that level; and the next step."""
    while True:
        steps = math.ceil((goal - level) / step - 0.25)
        reached = goal if steps <= 1 else level + (goal - level) / steps
        verdict = sampler.decoded(failures.frames, reached)
        survivors = failed_among(failures.frames, verdict, failures.weights)
        survival = float((survivors.rates / failures.rates).min())
        if survival >= _LEAST_SURVIVAL or step <= _LEAST_STEP:
            break
        step = (reached - level) / 2
    fitting = (reached - level) * math.log(_SURVIVAL) / math.log(np.clip(survival, 1e-3, 0.99))
    return survivors, reached, float(np.clip(fitting, _LEAST_STEP, min(3 * step, _LONGEST_STEP)))
