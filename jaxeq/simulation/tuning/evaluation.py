"""Measuring receivers around tuning: where to train, and whether it helped."""

import bisect
import functools
from typing import Any

import jax
import numpy as np

from jaxeq.checks import InputError
from jaxeq.receiver.receiver import Receiver
from jaxeq.runtime.devices import DevicePool, cpu_if_small
from jaxeq.simulation.frames.decoding import FrameOutcomes, simulate
from jaxeq.simulation.frames.job import Job, lanes_for, work_of
from jaxeq.simulation.frames.source import FrameSource
from jaxeq.simulation.frames.tally import rates_of, tally_of

_WATERFALL_BER = 1e-2
_LEVELS = np.arange(-10, 54, 0.25).tolist()


def training_level(receiver: Receiver, source: FrameSource) -> float:
    """Roughly the Eb/N0 at which the BER falls to 1e-2, by bisection."""

    def is_past(ebn0_db: float) -> bool:
        errors = _decode(receiver, source, ebn0_db, 64, early_stop=True).errors[:, -1]
        return errors.mean() < _WATERFALL_BER * receiver.link.code.k

    first = bisect.bisect_left(_LEVELS, True, key=is_past)
    if first == len(_LEVELS):
        raise InputError("found no waterfall for this receiver: give --ebn0")
    return _LEVELS[first]


def compare(
    before: Receiver,
    after: Receiver,
    source: FrameSource,
    ebn0_db: float,
    frames: int,
    early_stop: bool,
) -> dict[str, Any]:
    """Each receiver's error rates, and a verdict from the paired differences of their frames."""

    def measure(receiver: Receiver) -> tuple[dict[str, Any], np.ndarray]:
        outcome = _decode(receiver, source, ebn0_db, frames, early_stop)
        rates = rates_of(tally_of(*outcome[:3]), receiver.link.code.k)
        size = source.loop_of(receiver).equalizer.lag_rule().size
        return rates | {"pga_size": size}, outcome.errors[:, -1]

    (old, old_errors), (new, new_errors) = measure(before), measure(after)
    gain = old_errors - new_errors
    margin = 1.96 * gain.std(ddof=1) / np.sqrt(frames)
    verdict = (
        "better" if gain.mean() > margin else "worse" if gain.mean() < -margin else "unchanged"
    )
    return {"ebn0_db": ebn0_db, "frames": frames, "before": old, "after": new, "verdict": verdict}


def _decode(
    receiver: Receiver, source: FrameSource, ebn0_db: float, frames: int, early_stop: bool
) -> FrameOutcomes:
    """Decode so many frames, shared out among all local devices."""
    job = Job(source.loop_of(receiver), source, early_stop)
    with cpu_if_small(work_of(job.loop, frames)), DevicePool() as pool:
        lanes = lanes_for(-(-frames // pool.workers), job.lanes())
        share = lanes * -(-frames // (lanes * pool.workers))
        parts = pool.run(
            [
                functools.partial(simulate, job, ebn0_db, first, min(share, frames - first), lanes)
                for first in range(0, frames, share)
            ]
        )
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)
