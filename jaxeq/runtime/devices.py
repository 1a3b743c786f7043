"""Choosing the device, and running work on it: from threads, and within its memory."""

import concurrent.futures
import contextlib
import contextvars
import logging
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Self, TypeVar

import jax

from jaxeq import limits
from jaxeq.checks import InputError, is_out_of_memory
from jaxeq.numerics import tracing
from jaxeq.numerics.tracing import enable_x64, is_float64, on_cpu
from jaxeq.runtime.xla import cores, has_started

T = TypeVar("T")
# A frame's bytes × iterations × frames that one core does while a GPU's program still compiles.
_SMALL_WORK = 5e10
_INSTALL = {"gpu": 'pip install "jax[cuda12]"', "tpu": 'pip install "jax[tpu]"'}
_log = logging.getLogger("jaxeq")
_batches_that_fit: dict[Hashable, int] = {}
_is_by_size = contextvars.ContextVar("is_by_size", default=False)


def local_devices() -> list[Any]:
    """This process's devices of the kind that is in use."""
    return jax.local_devices(backend=tracing.platform() if _is_chosen() else None)


def _is_chosen() -> bool:
    return jax.config.jax_default_device is not None  # type: ignore[attr-defined]


def device_memory() -> int:
    """The bytes that JAX may use on an accelerator."""
    return (local_devices()[0].memory_stats() or {}).get("bytes_limit", limits.BATCH_BYTES)


def describe_devices() -> str:
    """The devices in use, for a summary; and the reason, if the size of the work chose the CPU."""
    if not on_cpu():
        devices = local_devices()
        return f"{tracing.platform()}: {len(devices)} × {devices[0].device_kind}"
    if not _is_by_size.get():
        return "cpu"
    usual = jax.default_backend()
    return (
        f"cpu, as this work is too small to gain from the {usual}; --device {usual} overrides that"
    )


@contextlib.contextmanager
def named_device(name: str | None, *, is_small: bool = False) -> Iterator[None]:
    """Run a command on the "cpu", "gpu" or "tpu" that its user named, if any.

    With no name, a command whose work `is_small` leaves any accelerator untouched.
    """
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    name = name or ("cpu" if is_small and not platforms else None)
    if name and not has_started():
        jax.config.update("jax_platforms", "cpu" if name == "cpu" else None)
    try:
        device = jax.local_devices(backend=name)[0]
    except (RuntimeError, AssertionError) as error:
        reason = (str(error) or "it found none").splitlines()[0][:120]
        if name in _INSTALL:
            fix = f"if this machine has one, {_INSTALL[name]}; or else leave out --device"
            raise InputError(f"JAX finds no {name.upper()}: {fix}") from None
        if platforms:
            fix = "correct it, or unset it"
            raise InputError(
                f"JAX cannot start JAX_PLATFORMS={platforms} ({reason}): {fix}"
            ) from None
        raise InputError(f"JAX cannot start its device ({reason}): try --device cpu") from None
    is_usual = name is None or name == jax.default_backend() == "cpu"
    with contextlib.nullcontext() if is_usual else jax.default_device(device):
        yield


@contextlib.contextmanager
def cpu_if_small(work: float = 0) -> Iterator[None]:
    """Run on the CPU what would not gain from an accelerator, unless the user chose a device.

    `work` is a frame's bytes, times the iterations of all frames; or 0 for work that never gains.
    """
    with contextlib.ExitStack() as stack:
        if not (on_cpu() or _is_chosen()) and work < _SMALL_WORK * cores():
            with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may have left the CPU out
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
                stack.callback(_is_by_size.reset, _is_by_size.set(work > 0))
        yield


def within_memory(work: Callable[[int], T], batch: int, program: Hashable) -> T:
    """`work(batch)`; or with half the batch, as often as an accelerator runs out of memory.

    Later calls for the same `program` start from the batch that fitted.
    """
    key = program, batch
    while True:
        batch = _batches_that_fit.get(key, batch)
        try:
            return work(batch)
        except Exception as error:
            if on_cpu() or batch == 1 or not is_out_of_memory(error):
                raise
        _batches_that_fit[key] = -(-batch // 2)
        _log.warning(
            "the device ran out of memory on %d frames at once: going on with %d",
            batch,
            _batches_that_fit[key],
        )


def device_of(worker: int) -> Any:
    """The local device that a worker uses.

    Each device compiles for itself. A CPU's first device runs all threads' calls side by side, so
    they share that one, and its programs.
    """
    devices = local_devices()
    return devices[0 if on_cpu() else worker % len(devices)]


@contextlib.contextmanager
def on_device(device: Any, float64: bool) -> Iterator[None]:
    """Run on a device, in this precision.

    JAX's settings belong to a thread, so work sent to another must bring them along.
    """
    with jax.default_device(device), enable_x64(float64):
        yield


class DevicePool:
    """A thread for each worker, which runs work on its device.

    JAX releases the interpreter's lock while it computes, so threads are enough.
    """

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or len(local_devices())
        self._devices = [device_of(worker) for worker in range(self.workers)]
        self._threads = concurrent.futures.ThreadPoolExecutor(self.workers)
        self._float64 = is_float64()
        self.closed = threading.Event()  # for work that is too long to wait for

    def submit(self, worker: int, work: Callable[[], T]) -> concurrent.futures.Future[T]:
        device = self._devices[worker % self.workers]
        return self._threads.submit(on_device(device, self._float64)(work))

    def run(self, work: Sequence[Callable[[], T]]) -> list[T]:
        """Deal the calls out to the devices, and wait for their results."""
        return [future.result() for future in [self.submit(*item) for item in enumerate(work)]]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.closed.set()
        self._threads.shutdown(wait=False, cancel_futures=True)
