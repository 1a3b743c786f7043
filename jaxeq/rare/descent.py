"""Following a curve down from a level where failures are common, by subset simulation.

The subsets are the frames that fail at ever higher Eb/N0. Each rung keeps the third of them that
still fail in a little less noise, and lets Markov chains make up for the others. So no score has
to guess how near a frame is to failing: the receiver itself is asked, as it really runs.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxeq import limits
from jaxeq.rare.chains import CHAINS, Chains
from jaxeq.rare.population import KINDS, Failures, failing, renewed
from jaxeq.rare.probe import probe
from jaxeq.rare.sampler import BATCH, Sampler, merged

_START_FER = 0.03, 0.1  # where counting and a rung cost about the same
_FIRST_FAILURES, _MOST_BATCHES = CHAINS, 100
_SURVIVAL, _LEAST_SURVIVAL = 0.35, 0.1
_FIRST_STEP, _LEAST_STEP, _LONGEST_STEP = 0.2, 0.002, 5.0  # dB
_MOST_RUNGS = 300
_SUSPICIOUS = 2  # times a run's own BER
_GOLDEN = (5**0.5 - 1) / 2


class Rung(NamedTuple):
    """One run's estimates at a level. They are 0 if its population died out before that."""

    ebn0_db: float
    fer: float
    ber: float
    acceptance: float
    """Of the chains' steps in the noise. It falls far below a third if they are stuck."""
    probed_ber: float = 0.0
    probed_db: float = 0.0
    """A second opinion, and its level, if it is much higher than the run's own."""


def survey(sampler: Sampler, near_db: float, last_db: float, least_ber: float) -> list[Rung]:
    """Every rung of a run that finds its own start, and ends at `last_db` or at `least_ber`."""
    rungs = []
    for rung in _rungs(sampler, _start(sampler, near_db, last_db), [last_db]):
        rungs.append(rung)
        if rung.ber <= least_ber:
            break
    return rungs


def descend(sampler: Sampler, start_db: float, levels: Sequence[float]) -> list[Rung]:
    """One run's estimates at these levels, which rise from beyond its start."""
    found = {rung.ebn0_db: rung for rung in _rungs(sampler, start_db, levels)}
    return [found.get(level, Rung(level, 0.0, 0.0, 0.0)) for level in levels]


def probed(
    sampler: Sampler, rungs: Sequence[Rung], highest_db: float, least_ber: float
) -> list[Rung]:
    """A run's rungs, with a second opinion on one. Every other run also seeks one on `highest_db`.

    That may lie beyond the rungs, where the curve is taken to be under `least_ber`.
    """
    rungs = list(rungs)
    # The golden ratio spreads the runs over the levels, and the root favours the deep ones.
    at = int(len(rungs) * math.sqrt(sampler.number * _GOLDEN % 1))
    asked = {at: (rungs[at].ebn0_db, rungs[at].ber)}
    if sampler.number % 2:
        is_beyond = highest_db > rungs[-1].ebn0_db
        asked[len(rungs) - 1] = highest_db, least_ber if is_beyond else rungs[-1].ber
    for index, (level, ber) in asked.items():
        suspected = _SUSPICIOUS * ber
        # One lucky failure can make a probe far too high, so another must confirm it.
        first = probe(sampler, level, suspected) if suspected else 0.0
        if first > suspected and (second := probe(sampler, level, suspected)) > suspected:
            rungs[index] = rungs[index]._replace(probed_ber=min(first, second), probed_db=level)
    return rungs


def _start(sampler: Sampler, near_db: float, last_db: float) -> float:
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


def _counted(sampler: Sampler, ebn0_db: float) -> Failures:
    groups: list[Failures] = []
    while sum(len(g.weights) for g in groups) < _FIRST_FAILURES and len(groups) < _MOST_BATCHES:
        frames = sampler.fresh(BATCH)
        groups.append(failing(frames, sampler.decoded(frames, ebn0_db), np.ones(BATCH)))
    failures = merged(groups)
    return failures._replace(weights=failures.weights / (BATCH * len(groups)))


def _rungs(sampler: Sampler, start_db: float, levels: Sequence[float]) -> Iterator[Rung]:
    """From the start through all these levels, with as many between as the curve's slope needs."""
    failures, chains = _counted(sampler, start_db), Chains(sampler, len(KINDS))
    level, step, acceptance = start_db, _FIRST_STEP, 1.0
    for _ in range(_MOST_RUNGS + len(levels)):
        fer, wrong = failures.rates.tolist()
        yield Rung(level, fer, wrong / sampler.info_bits, acceptance)
        if not fer or (goal := next((db for db in levels if db > level), None)) is None:
            return
        survivors, reached, step = _survivors(sampler, failures, level, goal, step)
        if not len(survivors.weights):
            return
        failures, acceptance = renewed(survivors, sampler, chains, reached, level)
        level = reached


def _survivors(
    sampler: Sampler, failures: Failures, level: float, goal: float, step: float
) -> tuple[Failures, float, float]:
    """Those that fail about `step` dB further on too, that level, and the step to take next."""
    while True:
        steps = math.ceil((goal - level) / step - 0.25)
        reached = goal if steps <= 1 else level + (goal - level) / steps
        verdict = sampler.decoded(failures.frames, reached)
        survivors = failing(failures.frames, verdict, failures.weights)
        survival = float((survivors.rates / failures.rates).min())
        if survival >= _LEAST_SURVIVAL or step <= _LEAST_STEP:
            break
        step = (reached - level) / 2
    fitting = (reached - level) * math.log(_SURVIVAL) / math.log(np.clip(survival, 1e-3, 0.99))
    return survivors, reached, float(np.clip(fitting, _LEAST_STEP, min(3 * step, _LONGEST_STEP)))
