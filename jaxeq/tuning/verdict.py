"""Whether tuning helped: two receivers on the same fresh frames."""

import concurrent.futures
from typing import Any

import jax
import numpy as np

from jaxeq.receiver.turbo import Receiver, frame_bytes
from jaxeq.simulation.curves import choose_lanes, job_of
from jaxeq.simulation.lanes import FRAMES_A_LANE, Outcome, simulate
from jaxeq.simulation.ledger import measures
from jaxeq.simulation.source import Source
from jaxeq.simulation.tally import tally_of


def compare(
    before: Receiver, after: Receiver, source: Source, ebn0_db: float, frames: int, early_stop: bool
) -> dict[str, Any]:
    """Each receiver's error rates, and a verdict from the paired differences of their frames."""
    devices = jax.local_devices()

    def measure(receiver: Receiver, device: Any) -> tuple[dict[str, Any], np.ndarray]:
        job = job_of(receiver, source, early_stop)
        with jax.default_device(device):
            lanes = choose_lanes(frame_bytes(receiver, job.rule, source.template()))
            run = FRAMES_A_LANE * lanes
            parts = [
                simulate(job, ebn0_db, first, min(run, frames - first), lanes)
                for first in range(0, frames, run)
            ]
        outcome = Outcome(*map(np.concatenate, zip(*parts)))
        rates = measures(tally_of(*outcome), receiver.link.code.k)
        return rates | {"pga_size": job.rule.size}, outcome.errors[:, -1]

    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        (old, old_errors), (new, new_errors) = threads.map(
            measure, (before, after), (devices[0], devices[-1])
        )
    gain = old_errors - new_errors
    margin = 1.96 * gain.std(ddof=1) / np.sqrt(frames)
    verdict = (
        "better" if gain.mean() > margin else "worse" if gain.mean() < -margin else "unchanged"
    )
    return {"ebn0_db": ebn0_db, "frames": frames, "before": old, "after": new, "verdict": verdict}
