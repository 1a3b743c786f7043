"""A curve's independent runs of the rare-failure sampler: their mean, interval and reliability."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy

from jaxeq import limits
from jaxeq.simulation.rare.subset_simulation import Stage
from jaxeq.simulation.results.tables import Row

FEWEST_RUNS = limits.RUNS[0]
_FEWEST_SHOWN = 3
_CHECKED_FAILURES = 10  # frames, in a count that can check an estimate
_STUCK = 0.1  # acceptance
_CROSS_CHECK_MARGIN = 3  # times the estimate
_MOST_OF_ONE = 0.7  # of the sum of all runs


class Runs:
    """The finished runs of the sampler, by their numbers. `key` names them in the journal."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.finished: dict[int, tuple[Stage, ...]] = {}
        self.running: dict[int, int] = {}
        self.timed = 0, 0.0  # the runs of this sweep, and their seconds

    def offer(self, number: int, stages: tuple[Stage, ...]) -> None:
        self.finished.setdefault(number, stages)

    def at(self, ebn0_db: float) -> list[Stage]:
        """The stage at this level of each run that was asked for it."""
        runs = (stages for _, stages in sorted(self.finished.items()))
        return [stage for stages in runs for stage in stages if stage.ebn0_db == ebn0_db]

    @property
    def levels(self) -> list[float]:
        return sorted({stage.ebn0_db for stages in self.finished.values() for stage in stages})

    def estimate(self, ebn0_db: float) -> Row:
        """The rates and intervals of a row of results.csv; nothing if there are too few runs."""
        stages = self.at(ebn0_db)
        if len(stages) < _FEWEST_SHOWN or not any(stage.fer for stage in stages):
            return {}
        row: Row = {"method": "rare", "runs": len(stages)}
        for rate in ("ber", "fer"):
            mean, low, high = mean_of_runs([getattr(stage, rate) for stage in stages])
            row |= {rate: mean, f"{rate}_low": low, f"{rate}_high": min(high, 1.0)}
        return row


def mean_of_runs(values: list[float]) -> tuple[float, float, float]:
    """The mean of independent runs, with its 95% interval, which is Student's on a log scale.

    Most runs are a little low and a few are far too high. A mean that lacks those few has a small
    spread too, so the upper end is stretched. On log-normal runs that keeps the coverage above 92%.
    """
    mean, count = float(np.mean(values)), len(values)
    error = float(np.std(np.divide(values, mean), ddof=1)) / math.sqrt(count)
    factor = math.exp(scipy.special.stdtrit(count - 1, 0.975) * error)
    return mean, mean / factor, mean * factor ** (1 + 2 * error)


class Distrust(NamedTuple):
    """Why the estimates are not to be trusted, from this level on."""

    ebn0_db: float
    reason: str


Bounds = Callable[[float], tuple[float, float]]  # from Eb/N0 to the least and the most BER


def reason_to_distrust(
    runs: Runs, counted: Iterable[Row], bounds: Bounds | None
) -> Distrust | None:
    """Why a curve's estimates are not to be trusted, or None if they pass every check.

    `counted` has the curve's rows of plain counts, from low Eb/N0 to high.
    """
    checks = [
        row
        for row in counted
        if (row.get("frame_errors") or 0) >= _CHECKED_FAILURES and runs.estimate(row["ebn0_db"])
    ]
    if not checks:
        reason = "no point has been both counted and estimated, to check one by the other"
        return Distrust(-math.inf, f"{reason}. Allow more frames or time")
    count, estimate = checks[-1], runs.estimate(checks[-1]["ebn0_db"])
    for rate in ("fer", "ber"):
        low, high = f"{rate}_low", f"{rate}_high"
        if estimate[high] < count[low] or estimate[low] > count[high]:
            return Distrust(
                -math.inf,
                f"at {count['ebn0_db']:g} dB the {rate.upper()} was counted as {count[rate]:.2e}, "
                f"but estimated as {estimate[rate]:.2e}",
            )
    if missed := _missed_failures(runs):
        return Distrust(-math.inf, missed)
    reasons = (Distrust(level, _fault_at(runs, level, bounds)) for level in runs.levels)
    return next((distrust for distrust in reasons if distrust.reason), None)


def _missed_failures(runs: Runs) -> str:
    """A warning if the cross-checks found more errors. They are rough, so two runs must agree."""
    above = [
        (stage.cross_check_db, stage.cross_check_ber)
        for level in runs.levels
        if (estimate := runs.estimate(level))
        for stage in runs.at(level)
        if stage.cross_check_ber > _CROSS_CHECK_MARGIN * estimate["ber"]
        or (stage.cross_check_ber and stage.cross_check_db > level)
    ]
    if len(above) < 2:
        return ""
    level, ber = max(above)
    return (
        f"a second method found more errors, with a BER of roughly {ber:.0e} at {level:g} dB. The "
        "receiver may have a floor: count it, without rare"
    )


def _fault_at(runs: Runs, level: float, bounds: Bounds | None) -> str:
    stages, estimate = runs.at(level), runs.estimate(level)
    if len(stages) < _FEWEST_SHOWN:
        return ""
    alive, where = [stage for stage in stages if stage.fer], f"at {level:g} dB"
    if 2 * len(alive) <= len(stages):
        return f"{where} most runs had no failing frame left"
    if np.mean([stage.acceptance for stage in alive]) < _STUCK:
        return f"{where} the chains had stopped mixing"
    largest = max(stage.ber for stage in alive) / (len(stages) * estimate["ber"])
    if len(stages) >= FEWEST_RUNS and largest > _MOST_OF_ONE:
        return f"{where} one run met failures that outweigh those of all others. Give more runs"
    least, most = bounds(level) if bounds else (0, 1)
    if estimate["ber_high"] < least or estimate["ber_low"] > most:
        side, bound = ("below", least) if estimate["ber"] < least else ("above", most)
        return f"{where} the BER of {estimate['ber']:.1e} is {side} the bound of {bound:.1e}"
    return ""
