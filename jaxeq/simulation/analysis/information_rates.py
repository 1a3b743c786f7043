"""The rates that a channel and each receiver support, and a code's threshold on each receiver."""

import dataclasses
import logging
import math
from typing import Any

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, checked_int
from jaxeq.files.values import AUTO
from jaxeq.receiver.registry import is_built_in
from jaxeq.runtime.progress import Progress
from jaxeq.simulation.analysis.receiver_rates import Estimate, receiver_rates
from jaxeq.simulation.analysis.threshold import NoThreshold, threshold_of
from jaxeq.simulation.experiment.curves import Curve
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.experiment.settings import Experiment, with_defaults
from jaxeq.simulation.experiment.varied import grid_of
from jaxeq.simulation.theory.channel_rates import ChannelRates

USUAL = {"esn0": "-5:2.5:15", "receivers": ("bp-ga", "bp-ep-pga", "map")}
COLUMNS = ("esn0_db", "curve", "rate", "rate_low", "rate_high", "channel", "modulation")
THRESHOLD_COLUMNS = ("curve", "ebn0_db", "esn0_db", "channel", "modulation")
ALONE, WITH_FEEDBACK = "no feedback", "ideal feedback"
_log = logging.getLogger("jaxeq")

Rows = list[dict[str, Any]]


class Rates(dict[str, np.ndarray]):
    """What `information_rates` returns: a dict from each column of rates.csv to an array.

    Each array has an element for each curve at each Es/N0. `rate` is in bits a symbol, and lies
    between `rate_low` and `rate_high` with 95% confidence.

    Attributes:
        thresholds (dict[str, np.ndarray]): the columns of thresholds.csv, with an element for each
            receiver. They are empty unless the experiment gives a code.
    """

    def __init__(self, rates: Rows, thresholds: Rows) -> None:
        super().__init__({name: np.array([row[name] for row in rates]) for name in COLUMNS})
        self.thresholds = {
            name: np.array([row[name] for row in thresholds]) for name in THRESHOLD_COLUMNS
        }


def information_rates(experiment: Experiment, *, frames: int = 32, progress: bool = False) -> Rates:
    """Measure information rates against Es/N0; and if a code is given, its thresholds.

    The curve "gaussian" is the rate of independent Gaussian symbols, and "symmetric" that of
    independent, equally likely points of the constellation. Each receiver has two curves: the rate
    that its LLRs support with no feedback from a decoder, and with ideal feedback.

    Args:
        experiment: the links, receivers and levels. By default those are "bp-ga", "bp-ep-pga" and
            "map" if it fits, from −5 to 15 dB of Es/N0. Its rules for stopping are not read.
        frames: the number of random frames at each level.
        progress: show a progress bar.

    Returns:
        The rates, and any thresholds.
    """
    return rates_on(*rated_curves(experiment), frames, progress)


def rated_curves(experiment: Experiment) -> tuple[Grid, list[Curve], bool]:
    """An experiment's grid and curves, and whether it has a code of its own."""
    if AUTO in (experiment.ebn0, experiment.esn0):
        raise InputError("rates needs levels, such as --esn0 0:2:20: auto is for sweeps")
    grid = grid_of(
        with_defaults(dataclasses.replace(experiment, rare=False), {"esn0": USUAL["esn0"]})
    )
    given = grid.experiment.receivers
    curves = [c for c in grid.curves(given) if given or c.receiver.name in USUAL["receivers"]]
    brings_a_link = isinstance(given, dict) or not all(map(is_built_in, given or ()))
    has_code = bool(experiment.code or experiment.params or brings_a_link)
    if experiment.ebn0 and not has_code:
        raise InputError("Eb/N0 means nothing without a code's rate: give esn0, or a code")
    return grid, curves, has_code


def rates_on(grid: Grid, curves: list[Curve], has_code: bool, frames: int, progress: bool) -> Rates:
    frames = checked_int("frames", frames, 2, limits.TRAINING_FRAMES)
    links: dict[tuple[str, str], list[Curve]] = {}
    for curve in curves:
        links.setdefault((curve.labels["channel"], curve.labels["modulation"]), []).append(curve)
    rows: Rows = []
    thresholds: Rows = []
    with Progress(len(curves) * (1 + has_code), "curves", shown=progress) as bar:
        for (channel, modulation), on_link in links.items():
            place, found = {"channel": channel, "modulation": modulation}, {}
            for curve in on_link:
                offset = grid.esn0_offset(curve.labels)
                for level in grid.levels(curve):
                    esn0_db = round(level + offset, 6) + 0.0
                    for kind, rate in zip(
                        (ALONE, WITH_FEEDBACK), receiver_rates(curve.job, level, frames)
                    ):
                        found[f"{curve.labels['curve']}, {kind}", esn0_db] = rate
                if has_code:
                    thresholds += [row | place for row in _threshold(curve, offset)]
                bar.update((curves.index(curve) + 1) * (1 + has_code))
            found = _of_the_channel(grid, on_link, found, frames) | found
            rows += [_row(*key, rate) | place for key, rate in found.items()]
    order = {name: i for i, name in enumerate(dict.fromkeys(map(_name, rows)))}
    return Rates(sorted(rows, key=lambda row: (order[_name(row)], row["esn0_db"])), thresholds)


def _name(row: dict[str, Any]) -> tuple[str, ...]:
    return row["channel"], row["modulation"], row["curve"]


def _of_the_channel(
    grid: Grid, curves: list[Curve], found: dict[tuple[str, float], Estimate], frames: int
) -> dict[tuple[str, float], Estimate]:
    """The curves that no receiver enters; or where they cannot be computed, bounds on them."""
    labels, part = curves[0].labels, grid.part_of(curves[0].labels)
    model = next(each.model for each in part.channels if each.label == labels["channel"])
    channel = ChannelRates(model, curves[0].receiver.link.constellation, part.experiment.seed)
    # `awgn` is on another channel.
    names = [c.labels["curve"] for c in curves if not c.job.loop.equalizer.needs_flat_channel]
    exact = [c.labels["curve"] for c in curves if c.job.loop.equalizer.is_optimal and _knows_all(c)]
    rates = {}
    for level in sorted({level for _, level in found}):
        rates["gaussian", level] = gaussian = Estimate(*channel.gaussian(level))
        fed = {name: x for name in names if (x := found.get((f"{name}, {WITH_FEEDBACK}", level)))}
        if channel.has_trellis:
            rates["symmetric", level] = Estimate(*channel.symmetric(level))
        elif known := [fed[name] for name in exact if name in fed]:
            rates["symmetric", level] = known[0]
        else:
            rates["symmetric, at most", level] = min(
                gaussian, Estimate(*channel.without_isi(level))
            )
            if fed:
                rates["symmetric, at least", level] = max(fed.values())
    return rates


def _knows_all(curve: Curve) -> bool:
    """Whether a receiver is told the channel, and no other symbols than the data's priors."""
    loop = curve.job.loop
    return loop.link.layout.is_plain and not (loop.estimator or curve.job.source.csi_error)


def _threshold(curve: Curve, offset: float) -> Rows:
    try:
        ebn0_db = threshold_of(curve.job)
    except NoThreshold as reason:
        _log.warning("%s has no threshold: %s", curve.labels["curve"], reason)
        return []
    levels = {"ebn0_db": round(ebn0_db, 2), "esn0_db": round(ebn0_db + offset, 2)}
    return [{"curve": curve.labels["curve"]} | levels]


def _row(curve: str, esn0_db: float, rate: Estimate) -> dict[str, Any]:
    if math.isnan(rate.mean):
        raise FloatingPointError(f"{curve} returned NaN: check any code of your own")
    margin = 1.96 * rate.standard_error
    ends = {"rate_low": max(rate.mean - margin, 0.0), "rate_high": rate.mean + margin}
    return {"esn0_db": esn0_db, "curve": curve, "rate": rate.mean} | ends
