"""What the analyses share: mutual information, and measuring it on some frames."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxeq.numerics.tracing import program_key, reproducible
from jaxeq.receiver.iteration import Schedule, TurboLoop
from jaxeq.runtime.devices import cpu_if_small, within_memory
from jaxeq.simulation.frames.job import check_batch, choose_lanes, work_of
from jaxeq.simulation.frames.source import FrameSource


def information(
    llr: Float[Array, "*more bits lanes"], signs: Float[Array, "bits lanes"]
) -> Float[Array, "*more lanes"]:
    """The LLRs' information about the bits: exact for true LLRs, and else a lower bound."""
    return 1 - jax.nn.softplus(-signs * llr).mean(-2) / jnp.log(2)


def spread_of(information: np.ndarray) -> np.ndarray:
    """The σ at which LLRs distributed as N(σ²/2, σ²) carry this information: ten Brink's J⁻¹."""
    nodes, weights = scipy.special.roots_hermitenorm(100)
    sigma = np.linspace(0, 11, 1000)[:, None]
    lost = np.logaddexp(0, -(sigma**2 / 2 + sigma * nodes)) @ weights / weights.sum()
    return np.interp(information, 1 - lost / np.log(2), sigma[:, 0])


def unscaled(loop: TurboLoop, iterations: slice) -> TurboLoop:
    """A loop with only these of its iterations, and with no scale or clip on the LLRs."""
    damping = loop.schedule.damping[iterations]
    schedule = Schedule(damping, np.ones(len(damping)), np.ones(len(damping)))
    return dataclasses.replace(loop, schedule=schedule, clip=None)


def measured(
    measure: Callable[..., tuple[Array, ...]],
    loop: TurboLoop,
    source: FrameSource,
    frames: int,
    *inputs: np.ndarray,
) -> list[np.ndarray]:
    """`measure(loop, source, *inputs, numbers)` on so many frames: its results' last axis."""
    needed = loop.frame_bytes(traces=2)

    def in_batches(lanes: int) -> list[np.ndarray]:
        check_batch(needed, lanes)
        parts = []
        for first in range(0, frames, lanes):
            with reproducible():
                parts.append(
                    jax.device_get(measure(loop, source, *inputs, first + np.arange(lanes)))
                )
        return [np.concatenate(each, -1)[..., :frames] for each in zip(*parts)]

    with cpu_if_small(work_of(loop, frames)):
        lanes = min(frames, choose_lanes(needed))
        found = within_memory(in_batches, lanes, program_key((loop, source, inputs)))
    if any(np.isnan(each).any() for each in found):
        raise FloatingPointError("the receiver returned NaN: check any code of your own")
    return found
