"""Holding a sweep's estimates to theory, and telling the user which are not to be trusted."""

import functools
import logging
import math

from jaxeq.checks import warn
from jaxeq.simulation.results.counts import SweepCounts
from jaxeq.simulation.results.labels import names_apart, record_of
from jaxeq.simulation.scheduling.rare_plan import RareWork
from jaxeq.simulation.theory.bounds import ber_bounds
from jaxeq.simulation.theory.lines import SweptLink

_log = logging.getLogger("jaxeq")


def set_bounds(counts: SweepCounts) -> None:
    """Give every curve its bounds from theory. Those of earlier runs are judged anew too."""
    for series in counts.series.values():
        channel, modulation = series.labels["channel"], series.labels["modulation"]
        record = record_of(counts.experiment, series.labels.get("settings", ""))
        link = SweptLink(record, channel, modulation, series.esn0_offset)
        bounds = functools.partial(ber_bounds, link, series.labels["receiver"])
        series.bounds = functools.cache(bounds)


def warn_of_estimates(work: list[RareWork]) -> None:
    for name, item in zip(names_apart([item.series.labels for item in work]), work):
        if not item.points or item.runs_left > 0:
            _log.warning("the time ran out before %s had all its runs: give more", name)
        elif item.is_found and item.ends_above_target:
            _log.warning("%s is still above the target at the last level that auto tries", name)
        is_marked = any(row["status"] == "untrusted" for row, _ in item.series.rows())
        if is_marked and (distrust := item.series.distrust()):
            which = f" from {distrust.ebn0_db:g} dB on" if math.isfinite(distrust.ebn0_db) else ""
            warn(f"the estimates of {name}{which} are not to be trusted: {distrust.reason}")
