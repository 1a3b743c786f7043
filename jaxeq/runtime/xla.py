"""Process-wide settings that make JAX fast for this work. Nothing here runs on import."""

import importlib.util
import os
import re
from pathlib import Path

import jax

from jaxeq import limits
from jaxeq.checks import InputError, checked_int, warn
from jaxeq.runtime.cache import use_cache

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_VECTOR_WIDTH = "--xla_cpu_prefer_vector_width"
_CPU_OPTIONS = {
    # Without this, XLA dispatches each operation of a scan's body separately.
    "xla_cpu_small_while_loop_byte_threshold": "1000000000",
    # LLVM would unroll a short loop over the lanes into scalars instead of vectorising it.
    # jax 0.12 ignores the precise cure, so it gets the blunt one. So does a JAX with a GPU's
    # plugin, since the precise cure would reach the GPU's LLVM too.
    **(
        {"-unroll-full-max-count": "15"}
        if jax.__version_info__ < (0, 11) and not importlib.util.find_spec("jax_plugins")
        else {"xla_cpu_disable_loop_unrolling": "true"}
    ),
}
# Where XLA still has its older emitters, they compile in as little as half the time.
_OLD_EMITTERS = "--xla_cpu_use_fusion_emitters"
_SKIPPED_PASSES = "--xla_disable_hlo_passes"


def configure(*, cpu_devices: int | None = None, cache: bool = True) -> None:
    """Set XLA's flags for speed. Call it before the first JAX computation.

    The flags make XLA compile each scan on a CPU as one kernel. A GPU's memory is taken only as it
    is needed. Flags that you have set yourself stay as they are. Once JAX has started, it is too
    late to set any, and this function warns.

    Args:
        cpu_devices: how many CPU devices JAX should see. A sweep runs a worker on each, so give the
            number of cores to use.
        cache: keep compiled programs on disk, so that later processes need not compile them again.
    """
    flags = before = _xla_flags()
    options = ",".join(f"{key}={value}" for key, value in _CPU_OPTIONS.items() if key not in flags)
    if options and _EXTRA_OPTIONS in flags:  # XLA reads only one such flag, so join the user's
        flags = re.sub(f"{_EXTRA_OPTIONS}['\"]?", rf"\g<0>{options},", flags)
    elif options:
        flags += f" {_EXTRA_OPTIONS}{options}"
    if options and _VECTOR_WIDTH not in flags:  # with AVX-512, 16 lanes are then one vector
        flags += f" {_VECTOR_WIDTH}=512"
    if options and _OLD_EMITTERS not in flags and jax.__version_info__ < (0, 11):
        flags += f" {_OLD_EMITTERS}=false"
    # This pass moves a reshape by one operation at a time, and all others run again after each.
    if options and _SKIPPED_PASSES not in flags:
        flags += f" {_SKIPPED_PASSES}=reshape-mover"
    if cpu_devices is not None and "xla_force_host_platform_device_count" not in flags:
        count = checked_int("the number of workers", cpu_devices, 1, limits.WORKERS)
        flags += f" --xla_force_host_platform_device_count={count}"

    if flags != before and has_started():
        cost = "jaxeq will run several times slower" if options else "cpu_devices has no effect"
        warn(
            f"JAX started before jaxeq.configure(), so on a CPU {cost}. Restart Python (or the "
            "notebook's kernel), and call configure() right after the imports"
        )
    elif flags != before:
        os.environ["XLA_FLAGS"] = flags.strip()
    if not has_started():  # JAX would claim three quarters of a GPU, and leave none to others
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if cache:
        use_cache()


def has_started() -> bool:
    """Whether XLA has read its flags. JAX has no public way to ask, and may rename this one."""
    try:
        from jax._src.xla_bridge import backends_are_initialized
    except ImportError:
        return False
    return backends_are_initialized()


def _xla_flags() -> str:
    """The flags in XLA_FLAGS, or in the file that it names."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if not flags or flags.startswith("-"):
        return flags
    try:
        return " ".join(Path(flags).read_text().splitlines())
    except (OSError, UnicodeError):
        raise InputError(
            f"XLA_FLAGS is {flags!r}, which is neither flags that start with -- nor a readable "
            "file of them: correct it, or unset it"
        ) from None


def cores() -> int:
    """The cores that this process may use, which a batch system may have restricted."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
