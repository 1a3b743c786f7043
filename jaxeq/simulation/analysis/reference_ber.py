"""Error rates that any device must reproduce, and its speed on them."""

import time
from typing import Any, NamedTuple

import numpy as np

from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.experiment.settings import Experiment
from jaxeq.simulation.frames.decoding import simulate

_FRAMES, _SECONDS = 192, 2.0  # the least of each
_STANDARD_ERRORS = 4.5


class ReferencePoint(NamedTuple):
    name: str
    settings: dict[str, Any]
    ber: float
    """The BER that is stored in sweeps/results."""
    error: float
    """The standard error of that BER."""


class Measurement(NamedTuple):
    batch: int
    frames: int
    ber: float
    agrees: bool
    speed: float
    """The information bits that were decoded per second."""


_QAM64 = {
    "channels": "1,2,3,2,1",
    "modulation": "64qam",
    "code": "ldpc:4096,3,6",
    "iterations": 11,
    "decoder_iterations": 20,
}
REFERENCE_POINTS = (
    ReferencePoint(
        "Proakis C, bp-ep-pga, 4 dB", {"receivers": "bp-ep-pga", "ebn0": 4}, 0.121, 0.005
    ),
    ReferencePoint("Proakis C, map, 3 dB", {"receivers": "map", "ebn0": 3}, 0.321, 0.002),
    ReferencePoint(
        "64-QAM, LDPC, bp-ep-pga, 19 dB",
        {"receivers": "bp-ep-pga", "ebn0": 19} | _QAM64,
        0.178,
        0.007,
    ),
)


def measure(reference: ReferencePoint, batch: int | None = None) -> Measurement:
    grid = Grid(Experiment(early_stop=False, **reference.settings))
    (curve,), (ebn0_db,) = grid.curves(grid.experiment.receivers), grid.experiment.ebn0
    lanes = curve.job.lanes(batch)
    simulate(curve.job, ebn0_db, 0, 0, lanes)  # compiles

    rates, start = np.zeros(0), time.perf_counter()
    while len(rates) < _FRAMES or time.perf_counter() - start < _SECONDS:
        errors = simulate(curve.job, ebn0_db, len(rates), 2 * lanes, lanes).errors[:, -1]
        rates = np.append(rates, errors / grid.code.k)
    speed = len(rates) * grid.code.k / (time.perf_counter() - start)
    error = np.hypot(reference.error, rates.std() / np.sqrt(len(rates)))
    agrees = abs(rates.mean() - reference.ber) <= _STANDARD_ERRORS * error
    return Measurement(lanes, len(rates), float(rates.mean()), bool(agrees), speed)
