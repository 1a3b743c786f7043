"""What is needed to simulate one curve, and which curves share a compiled program."""

import dataclasses
import hashlib
import itertools
from collections.abc import Hashable, Sequence

import equinox as eqx
import jax
import numpy as np

from jaxeq.checks import checked_int
from jaxeq.numerics.lanes import CPU_LANES
from jaxeq.numerics.tracing import on_cpu, program_key
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.receiver.memory import check_memory
from jaxeq.receiver.switches import families, sharing_key, switched_loops
from jaxeq.runtime.devices import device_memory
from jaxeq.simulation.frames.source import FrameSource

_CPU_BYTES = 2**28
# On an accelerator: enough lanes for few frames, as windows multiply them; and the most for many.
FIRST_LANES, _ACCELERATOR_LANES = 256, 2**15
_FRAMES_A_LANE = 4  # with fewer, most lanes would stand idle while the slowest frames end
_LONG_FRAME = 2**15  # symbols


class Job(eqx.Module):
    """All that is needed to simulate one curve."""

    loop: TurboLoop
    source: FrameSource
    early_stop: bool = eqx.field(static=True)
    switched: TurboLoop | None = None
    """A loop that does what `loop` does, and whose program other curves use too."""

    @property
    def compiled_loop(self) -> TurboLoop:
        return self.switched or self.loop

    @property
    def frame_bytes(self) -> int:
        return self.loop.frame_bytes()

    def program(self, lanes: int) -> Hashable:
        """A key that is equal for jobs which run the same compiled program."""
        return program_key((self.compiled_loop, self.source.channel, self.early_stop, lanes))

    def mixing_key(self) -> Hashable:
        """A key that is equal for jobs whose frames can be decoded side by side."""
        # The error of an estimate is measured after the noise's filters.
        filters = self.source.channel.filters if self.loop.estimator else None
        values = hashlib.sha256()
        for x in jax.tree.leaves(eqx.filter((self.compiled_loop, filters), eqx.is_array)):
            is_key = jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)  # in a user's equalizer
            values.update(np.asarray(jax.random.key_data(x) if is_key else x).tobytes())
        return self.program(1), values.digest()

    def lanes(self, batch: int | None = None) -> int:
        """The number of frames to decode at once.

        On a CPU that is 1 for a long frame, whose own windows fill the lanes and stay in the cache.
        """
        link = self.loop.link
        has_windows = link.code.code_facts().has_windows
        is_long = link.symbols >= _LONG_FRAME and has_windows and not self.loop.estimator
        return choose_lanes(
            self.frame_bytes, 1 if batch is None and is_long and on_cpu() else batch
        )


def choose_lanes(frame_bytes: int, batch: int | None = None) -> int:
    """The frames to decode at once: on a CPU a few vectors' worth, elsewhere what memory allows."""
    if batch is not None:
        check_batch(frame_bytes, checked_int("batch", batch, 1, 2**16))
        return batch
    wanted, budget = (
        (CPU_LANES, _CPU_BYTES) if on_cpu() else (_ACCELERATOR_LANES, device_memory() // 2)
    )
    return min(wanted, 2 ** max(0, (budget // frame_bytes).bit_length() - 1))


def check_batch(frame_bytes: int, frames: int) -> None:
    """Refuse a batch that is over the limit on memory, which an accelerator's own memory raises."""
    if on_cpu() or frame_bytes * frames > device_memory():
        check_memory(frame_bytes, frames)


def lanes_for(frames: int, most: int) -> int:
    """The lanes for so many frames in all, on a device whose full batch is `most`."""
    if on_cpu():
        return most
    wanted = max(min(frames, FIRST_LANES), frames // _FRAMES_A_LANE)
    return min(1 << (wanted - 1).bit_length(), most)


def work_of(loop: TurboLoop, frames: float, *, gradient: bool = False) -> float:
    """A rough measure of the work on so many frames, as `cpu_if_small` takes it."""
    return loop.frame_bytes(gradient=gradient) * loop.iterations * frames


def sharing_programs(jobs: Sequence[Job], lanes: Sequence[int]) -> list[Job]:
    """The same jobs, where those whose receivers differ only by switches share a program."""
    alike: dict[Hashable, dict[int, TurboLoop]] = {}
    for index, (job, size) in enumerate(zip(jobs, lanes)):
        key = program_key((job.source.channel, size)), sharing_key(job.loop, size)
        alike.setdefault(key, {})[index] = job.loop
    shared = list(jobs)
    for family in itertools.chain.from_iterable(map(families, alike.values())):
        for index, loop in zip(family, switched_loops([jobs[each].loop for each in family])):
            shared[index] = dataclasses.replace(jobs[index], switched=loop)
    return shared
