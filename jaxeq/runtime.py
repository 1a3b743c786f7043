"""Process-wide settings that make JAX fast for this work. Nothing here runs on import."""

import os
import re
from pathlib import Path

import jax

from jaxeq import limits
from jaxeq.checks import whole

# Without this, jax 0.10 dispatches each operation of a scan's body separately.
_ONE_KERNEL = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def configure(*, cpu_devices: int | None = None, cache: bool = True) -> None:
    """Set JAX up for speed. Call it before the first JAX computation; your own settings stay.

    It makes XLA compile each scan on a CPU as one kernel, shows `cpu_devices` CPU devices to JAX
    so that a sweep can run on each, and keeps compiled programs on disk if `cache` is set.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    option = f"{_ONE_KERNEL}=1000000000"
    if _ONE_KERNEL not in flags:
        if _EXTRA_OPTIONS in flags:  # XLA reads only one such flag, so join the user's
            flags = re.sub(f"{_EXTRA_OPTIONS}['\"]?", rf"\g<0>{option},", flags)
        else:
            flags += f" {_EXTRA_OPTIONS}{option}"
    if cpu_devices is not None and "xla_force_host_platform_device_count" not in flags:
        count = whole("the number of workers", cpu_devices, 1, limits.WORKERS)
        flags += f" --xla_force_host_platform_device_count={count}"
    os.environ["XLA_FLAGS"] = flags.strip()

    if cache and not jax.config.jax_compilation_cache_dir:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxeq"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # a read-only home costs only compilation time
        jax.config.update("jax_compilation_cache_dir", str(folder))


def cores() -> int:
    """The cores that this process may use, which a batch system may have restricted."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
