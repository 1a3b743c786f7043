"""Process-wide settings that make JAX fast for this work. Nothing here runs on import."""

import os
import re
from pathlib import Path

import jax

from jaxeq import limits
from jaxeq.checks import whole

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_CPU_OPTIONS = {
    # Without this, jax 0.10 dispatches each operation of a scan's body separately.
    "xla_cpu_small_while_loop_byte_threshold": "1000000000",
    # LLVM would unroll a short loop over the lanes into scalars instead of vectorising it.
    # jax 0.12 ignores the precise cure, so it gets the blunt one.
    **(
        {"-unroll-full-max-count": "15"}
        if jax.__version_info__ < (0, 11)
        else {"xla_cpu_disable_loop_unrolling": "true"}
    ),
}


def configure(*, cpu_devices: int | None = None, cache: bool = True) -> None:
    """Set JAX up for speed. Call it before the first JAX computation; your own settings stay.

    It makes XLA compile each scan on a CPU as one kernel, shows `cpu_devices` CPU devices to JAX
    so that a sweep can run on each, and keeps compiled programs on disk if `cache` is set.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    options = ",".join(f"{key}={value}" for key, value in _CPU_OPTIONS.items() if key not in flags)
    if options and _EXTRA_OPTIONS in flags:  # XLA reads only one such flag, so join the user's
        flags = re.sub(f"{_EXTRA_OPTIONS}['\"]?", rf"\g<0>{options},", flags)
    elif options:
        flags += f" {_EXTRA_OPTIONS}{options}"
    if cpu_devices is not None and "xla_force_host_platform_device_count" not in flags:
        count = whole("the number of workers", cpu_devices, 1, limits.WORKERS)
        flags += f" --xla_force_host_platform_device_count={count}"
    os.environ["XLA_FLAGS"] = flags.strip()

    if cache and not jax.config.values["jax_compilation_cache_dir"]:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxeq"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # a read-only home costs only compilation time
        jax.config.update("jax_compilation_cache_dir", str(folder))


def cores() -> int:
    """The cores that this process may use, which a batch system may have restricted."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_float64() -> bool:
    return jax.numpy.result_type(float).itemsize == 8
