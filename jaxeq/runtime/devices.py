"""Running work on the local devices, from threads."""

import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Self, TypeVar

import jax

from jaxeq.numerics.tracing import enable_x64, is_float64

T = TypeVar("T")


@contextlib.contextmanager
def on_device(index: int, float64: bool) -> Iterator[None]:
    """JAX's settings belong to a thread, so work sent to another must bring them along."""
    devices = jax.local_devices()
    with jax.default_device(devices[index % len(devices)]), enable_x64(float64):
        yield


class DevicePool:
    """JAX releases the interpreter's lock while it computes, so threads are enough."""

    def __init__(self, workers: int | None = None) -> None:
        self.workers = workers or jax.local_device_count()
        self._threads = concurrent.futures.ThreadPoolExecutor(self.workers)
        self._float64 = is_float64()
        self.closed = threading.Event()  # for work that is too long to wait for

    def submit(self, device: int, work: Callable[[], T]) -> concurrent.futures.Future[T]:
        return self._threads.submit(on_device(device, self._float64)(work))

    def run(self, work: Sequence[Callable[[], T]]) -> list[T]:
        """Deal the calls out to the devices, and wait for their results."""
        return [future.result() for future in [self.submit(*item) for item in enumerate(work)]]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.closed.set()
        self._threads.shutdown(wait=False, cancel_futures=True)
