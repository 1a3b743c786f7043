"""A curve's independent runs of the rare-failure sampler: their mean, its interval, and doubts."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxeq import limits
from jaxeq.rare.descent import Rung
from jaxeq.results.tables import Row

FEWEST_RUNS = limits.RUNS[0]
_FEWEST_SHOWN = 3
_CHECKED_FAILURES = 10  # frames, in a count that can check an estimate
_STUCK = 0.1  # acceptance
_PROBE_MARGIN = 3  # times the estimate
_MOST_OF_ONE = 0.7  # of the sum of all runs


class Runs:
    """Finished runs by their number. `key` names them in the journal."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.finished: dict[int, tuple[Rung, ...]] = {}
        self.running: dict[int, int] = {}
        self.timed = 0, 0.0  # the runs of this sweep, and their seconds

    def offer(self, number: int, rungs: tuple[Rung, ...]) -> None:
        self.finished.setdefault(number, rungs)

    def at(self, ebn0_db: float) -> list[Rung]:
        """From each run that was asked for this level."""
        runs = (rungs for _, rungs in sorted(self.finished.items()))
        return [rung for rungs in runs for rung in rungs if rung.ebn0_db == ebn0_db]

    @property
    def levels(self) -> list[float]:
        return sorted({rung.ebn0_db for rungs in self.finished.values() for rung in rungs})

    def estimate(self, ebn0_db: float) -> Row:
        """The rates and intervals of a row of results.csv; nothing if there are too few runs."""
        rungs = self.at(ebn0_db)
        if len(rungs) < _FEWEST_SHOWN or not any(rung.fer for rung in rungs):
            return {}
        row: Row = {"method": "rare", "runs": len(rungs)}
        for rate in ("ber", "fer"):
            mean, low, high = mean_of_runs([getattr(rung, rate) for rung in rungs])
            row |= {rate: mean, f"{rate}_low": low, f"{rate}_high": min(high, 1.0)}
        return row


def mean_of_runs(values: list[float]) -> tuple[float, float, float]:
    """With its 95% interval, which is Student's on a log scale.

    Most runs are a little low and a few are far too high. A mean that lacks those few has a small
    spread too, so the upper end is stretched. On log-normal runs that keeps the coverage above 92%.
    """
    mean, count = float(np.mean(values)), len(values)
    error = float(np.std(np.divide(values, mean), ddof=1)) / math.sqrt(count)
    factor = math.exp(scipy.special.stdtrit(count - 1, 0.975) * error)
    return mean, mean / factor, mean * factor ** (1 + 2 * error)


class Doubt(NamedTuple):
    """Why the estimates are not to be trusted, from this level on."""

    ebn0_db: float
    reason: str


Bounds = Callable[[float], tuple[float, float]]  # from Eb/N0 to the least and the most BER


def doubt_about(runs: Runs, counted: Iterable[Row], bounds: Bounds | None) -> Doubt | None:
    """`counted` has the curve's rows of plain counts, from low Eb/N0 to high."""
    checks = [
        row
        for row in counted
        if (row.get("frame_errors") or 0) >= _CHECKED_FAILURES and runs.estimate(row["ebn0_db"])
    ]
    if not checks:
        reason = "no point has been both counted and estimated, to check one by the other"
        return Doubt(-math.inf, f"{reason}. Allow more frames or time")
    count, estimate = checks[-1], runs.estimate(checks[-1]["ebn0_db"])
    for rate in ("fer", "ber"):
        low, high = f"{rate}_low", f"{rate}_high"
        if estimate[high] < count[low] or estimate[low] > count[high]:
            return Doubt(
                -math.inf,
                f"at {count['ebn0_db']:g} dB the {rate.upper()} was counted as {count[rate]:.2e}, "
                f"but estimated as {estimate[rate]:.2e}",
            )
    if missed := _missed_failures(runs):
        return Doubt(-math.inf, missed)
    reasons = (Doubt(level, _fault_at(runs, level, bounds)) for level in runs.levels)
    return next((doubt for doubt in reasons if doubt.reason), None)


def _missed_failures(runs: Runs) -> str:
    """A probe is too rough to go by, so it takes those of two runs."""
    above = [
        (rung.probed_db, rung.probed_ber)
        for level in runs.levels
        if (estimate := runs.estimate(level))
        for rung in runs.at(level)
        if rung.probed_ber > _PROBE_MARGIN * estimate["ber"]
        or (rung.probed_ber and rung.probed_db > level)
    ]
    if len(above) < 2:
        return ""
    level, ber = max(above)
    return (
        f"a second method found more errors, with a BER of roughly {ber:.0e} at {level:g} dB. The "
        "receiver may have a floor: count it, without rare"
    )


def _fault_at(runs: Runs, level: float, bounds: Bounds | None) -> str:
    rungs, estimate = runs.at(level), runs.estimate(level)
    if len(rungs) < _FEWEST_SHOWN:
        return ""
    alive, where = [rung for rung in rungs if rung.fer], f"at {level:g} dB"
    if 2 * len(alive) <= len(rungs):
        return f"{where} most runs had no failing frame left"
    if np.mean([rung.acceptance for rung in alive]) < _STUCK:
        return f"{where} the chains had stopped mixing"
    largest = max(rung.ber for rung in alive) / (len(rungs) * estimate["ber"])
    if len(rungs) >= FEWEST_RUNS and largest > _MOST_OF_ONE:
        return f"{where} one run met failures that outweigh those of all others. Give more runs"
    least, most = bounds(level) if bounds else (0, 1)
    if estimate["ber_high"] < least or estimate["ber_low"] > most:
        side, bound = ("below", least) if estimate["ber"] < least else ("above", most)
        return f"{where} the BER of {estimate['ber']:.1e} is {side} the bound of {bound:.1e}"
    return ""
