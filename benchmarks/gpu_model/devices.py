"""The GPUs that are modelled, and compiling for them on a machine that has none."""

from typing import NamedTuple

import jax
from jax.experimental import topologies

from gpu_model.hlo import Cost

LAUNCH_SECONDS, WAIT_SECONDS = 3e-6, 20e-6


class GPU(NamedTuple):
    name: str
    capability: tuple[int, int]
    memory: int
    bandwidth: float
    """In bytes a second."""
    multiprocessors: int
    units: int
    """The floating-point units of one multiprocessor."""
    threads: int
    """The most that one multiprocessor holds."""
    shared_kib: int
    cache_mib: int
    clock_ghz: float

    def seconds(self, cost: Cost) -> float:
        """The model: launches, waits and bytes each take their time, and nothing overlaps."""
        overhead = cost.launches * LAUNCH_SECONDS + cost.waits * WAIT_SECONDS
        return overhead + cost.bytes / self.bandwidth

    def placement(self) -> jax.sharding.Sharding:
        """Where an argument must be said to lie, for JAX to compile for this GPU."""
        major, minor = self.capability
        facts = {
            "cuda_compute_capability": f"{{ major: {major} minor: {minor} }}",
            "device_memory_size": self.memory,
            "memory_bandwidth": int(self.bandwidth),
            "l2_cache_size": self.cache_mib * 2**20,
            "clock_rate_ghz": self.clock_ghz,
            "core_count": self.multiprocessors,
            "fpus_per_core": self.units,
            "threads_per_core_limit": self.threads,
            "shared_memory_per_core": self.shared_kib * 2**10,
            "shared_memory_per_block_optin": self.shared_kib * 2**10,
        } | _ALL_GPUS
        fields = " ".join(f"{key}: {value}" for key, value in facts.items())
        target = (
            f'platform_name: "CUDA" device_description_str: "{self.name}" '
            f"dnn_version_info {{ major: 9 }} gpu_device_info {{ {fields} }}"
        )
        jax.devices()  # which loads the plugin
        found = topologies.get_topology_desc(
            self.name, "cuda", target_config=target, topology="1x1x1"
        )
        return jax.sharding.SingleDeviceSharding(found.devices[0])


_ALL_GPUS = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "shared_memory_per_block": 48 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    **dict(zip((f"block_dim_limit_{axis}" for axis in "xyz"), (2**31 - 1, 65535, 65535))),
    **dict(zip((f"thread_dim_limit_{axis}" for axis in "xyz"), (1024, 1024, 64))),
}
GPUS = {
    "t4": GPU("Tesla T4", (7, 5), 15 * 2**30, 320e9, 40, 64, 1024, 64, 4, 1.59),
    "h100": GPU("NVIDIA H100", (9, 0), 79 * 2**30, 3350e9, 132, 128, 2048, 227, 50, 1.98),
}
