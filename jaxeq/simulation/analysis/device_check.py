"""The results and speed of every kind of receiver, on the device in use and on the CPU."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.tracing import compiled, on_cpu, reproducible
from jaxeq.receiver.iteration import Schedule, TurboLoop
from jaxeq.receiver.registry import METHODS
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.experiment.settings import Experiment
from jaxeq.simulation.frames.decoding import simulate
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.frames.source import FrameSource
from jaxeq.simulation.tuning.objective import objective

T = TypeVar("T")
GRADIENT = "gradient"
# Each is the default link, with these changes.
CHECKS: dict[str, dict[str, Any]] = {name: {"receivers": name} for name in METHODS} | {
    "16-QAM, LDPC": {"modulation": "16qam", "code": "ldpc:4096,3,6", "ebn0": 12},
    "100 taps": {"channels": "rayleigh:100", "ebn0": 1},
    "learned fading": {"channels": "jakes:3:0.0005", "pilots": "32:8", "csi": "turbo"},
    GRADIENT: {},
}
_USUAL: dict[str, Any] = {"receivers": "bp-ep-pga", "iterations": 4, "early_stop": False, "ebn0": 2}
_FRAMES = 64  # that are compared
_SECONDS = 0.5  # the least that is timed
# Rounding moves a few decisions in the first iteration, and can tip whole frames in later ones.
_FIRST_TOLERANCE, _GRADIENT_TOLERANCE, _STANDARD_ERRORS = 0.02, 0.05, 4.5


class Timed(NamedTuple):
    batch: int
    compile_seconds: float
    speed: float
    """In information bits a second."""


class Comparison(NamedTuple):
    device: Timed
    cpu: Timed | None
    """None if the device is the CPU; and then there is nothing to compare."""
    difference: float | None
    """Relative to the CPU's: of the frames' errors after one iteration, or of the gradient."""
    agrees: bool | None


def compare(name: str, batch: int | None = None) -> Comparison:
    """Run one of CHECKS on the same frames, on the device in use and on the CPU."""
    grid = Grid(Experiment(**_USUAL | CHECKS[name]))
    (curve,), (ebn0_db,) = grid.curves(grid.experiment.receivers), grid.experiment.ebn0
    run = functools.partial(_slope if name == GRADIENT else _errors, curve.job, ebn0_db)
    found, timed = run(batch)
    if on_cpu():
        return Comparison(timed, None, None, None)
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        expected, cpu = run(None)
    if name == GRADIENT:
        difference = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
        return Comparison(timed, cpu, difference, difference <= _GRADIENT_TOLERANCE)
    first, last = (found - expected).T[[0, -1]]
    difference = float(abs(first).sum() / max(expected[:, 0].sum(), 1))
    margin = _STANDARD_ERRORS * last.std() / np.sqrt(len(last))
    agrees = difference <= _FIRST_TOLERANCE and abs(last.mean()) <= margin
    return Comparison(timed, cpu, difference, bool(agrees))


def _errors(job: Job, ebn0_db: float, batch: int | None) -> tuple[np.ndarray, Timed]:
    lanes = job.lanes(batch)
    frames = lanes * -(-_FRAMES // lanes)
    outcome, timed = _timed(lambda: simulate(job, ebn0_db, 0, frames, lanes), job, frames)
    return outcome.errors[:_FRAMES], timed._replace(batch=lanes)


def _slope(job: Job, ebn0_db: float, batch: int | None) -> tuple[np.ndarray, Timed]:
    """The gradient of tuning's loss, on as many frames as a step has by default."""
    numbers = np.arange(_FRAMES // 2)

    def call() -> np.ndarray:
        with reproducible():
            return np.ravel(_gradient(job.loop, job.source, np.array(ebn0_db, float), numbers))

    return _timed(call, job, len(numbers))


@compiled
def _gradient(
    loop: TurboLoop, source: FrameSource, ebn0_db: AnyArray, numbers: AnyArray
) -> Schedule:
    def loss(schedule: Schedule) -> Array:
        changed = dataclasses.replace(loop, schedule=schedule)
        return objective(changed, source, ebn0_db, numbers, np.array(0.0))[0]

    return jax.grad(loss)(jax.tree.map(floating, loop.schedule))


def _timed(call: Callable[[], T], job: Job, frames: int) -> tuple[T, Timed]:
    """The result of a call on so many frames, and its speed once it has been compiled."""
    started = time.perf_counter()
    result, compiled_at, calls = call(), time.perf_counter(), 0
    while not calls or time.perf_counter() - compiled_at < _SECONDS:
        result, calls = call(), calls + 1
    seconds = (time.perf_counter() - compiled_at) / calls
    compiling = max(compiled_at - started - seconds, 0)
    return result, Timed(frames, compiling, frames * job.loop.link.code.k / seconds)
