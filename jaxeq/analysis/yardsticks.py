"""Error rates that any device must reproduce, and its speed on them."""

import time
from typing import Any, NamedTuple

import numpy as np

from jaxeq.experiment.grid import Grid
from jaxeq.experiment.settings import Experiment
from jaxeq.frames.decoding import simulate

_FRAMES, _SECONDS = 192, 2.0  # the least of each
_STANDARD_ERRORS = 4.5


class Yardstick(NamedTuple):
    name: str
    settings: dict[str, Any]
    ber: float
    """As in sweeps/results."""
    error: float
    """Its standard error."""


class Measurement(NamedTuple):
    lanes: int
    frames: int
    ber: float
    agrees: bool
    speed: float
    """Information bits a second."""


_QAM64 = {
    "channels": "1,2,3,2,1",
    "modulation": "64qam",
    "code": "ldpc:4096,3,6",
    "iterations": 11,
    "decoder_iterations": 20,
}
YARDSTICKS = (
    Yardstick("Proakis C, bp-ep-pga, 4 dB", {"receivers": "bp-ep-pga", "ebn0": 4}, 0.121, 0.005),
    Yardstick("Proakis C, map, 3 dB", {"receivers": "map", "ebn0": 3}, 0.321, 0.002),
    Yardstick(
        "64-QAM, LDPC, bp-ep-pga, 19 dB",
        {"receivers": "bp-ep-pga", "ebn0": 19} | _QAM64,
        0.178,
        0.007,
    ),
)


def measure(stick: Yardstick, batch: int | None = None) -> Measurement:
    grid = Grid(Experiment(early_stop=False, **stick.settings))
    (curve,), (ebn0_db,) = grid.curves(grid.experiment.receivers), grid.experiment.ebn0
    lanes = curve.job.lanes(batch)
    simulate(curve.job, ebn0_db, 0, 0, lanes)  # compiles

    rates, start = np.zeros(0), time.perf_counter()
    while len(rates) < _FRAMES or time.perf_counter() - start < _SECONDS:
        errors = simulate(curve.job, ebn0_db, len(rates), 2 * lanes, lanes).errors[:, -1]
        rates = np.append(rates, errors / grid.code.k)
    speed = len(rates) * grid.code.k / (time.perf_counter() - start)
    error = np.hypot(stick.error, rates.std() / np.sqrt(len(rates)))
    agrees = abs(rates.mean() - stick.ber) <= _STANDARD_ERRORS * error
    return Measurement(lanes, len(rates), float(rates.mean()), bool(agrees), speed)
