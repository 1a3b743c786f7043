"""Where tasks run: a thread for each local device, or a Dask cluster."""

import concurrent.futures
import contextlib
import functools
import logging
import pickle
import re
from collections.abc import Iterator
from typing import Any, Protocol

import jax

from jaxeq.checks import InputError
from jaxeq.runtime import configure, is_float64
from jaxeq.simulation.lanes import Job, simulate
from jaxeq.simulation.point import pieces_of
from jaxeq.simulation.tally import Tally, tally_of

Pieces = list[tuple[int, Tally]]
_CONNECT_SECONDS = 5
_log = logging.getLogger("jaxeq")


def run_task(job: Job, ebn0_db: float, first: int, count: int, lanes: int) -> Pieces:
    errors, iterations = simulate(job, ebn0_db, first, count, lanes)
    cuts = ((start, slice(start - first, stop - first)) for start, stop in pieces_of(first, count))
    return [(start, tally_of(errors[cut], iterations[cut])) for start, cut in cuts]


class Executor(Protocol):
    def slots(self) -> int:
        """How many tasks should be under way at once."""

    def submit(self, slot: int, job: Job, *task: Any) -> concurrent.futures.Future[Pieces]:
        """Start `run_task(job, *task)`."""

    def result(self, future: concurrent.futures.Future[Pieces]) -> Pieces:
        """What a finished task returned."""

    def close(self) -> None:
        """Drop what has not finished."""


class Devices:
    """JAX releases the interpreter's lock while it computes, so threads are enough."""

    def __init__(self, workers: int | None) -> None:
        self._devices = jax.local_devices()
        self._workers = workers or len(self._devices)
        self._threads = concurrent.futures.ThreadPoolExecutor(self._workers)
        self._x64 = is_float64()

    def slots(self) -> int:
        return self._workers

    def submit(self, slot: int, job: Job, *task: Any) -> concurrent.futures.Future[Pieces]:
        def work() -> Pieces:
            device = self._devices[slot % len(self._devices)]
            with jax.default_device(device), jax.enable_x64(self._x64):
                return run_task(job, *task)

        return self._threads.submit(work)

    def result(self, future: concurrent.futures.Future[Pieces]) -> Pieces:
        return future.result()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


class Cluster:
    """Dask runs a task again if its worker dies, and a task gives the same counts anywhere."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._x64 = is_float64()
        self._warned = False

    def slots(self) -> int:
        with self._clear_errors():
            threads = sum(self._client.nthreads().values())
        if not threads and not self._warned:
            _log.warning("the Dask scheduler has no workers yet: waiting for one")
        self._warned = not threads
        return threads + 1  # one waits at the scheduler, which lets an adaptive cluster grow

    def submit(self, slot: int, job: Job, *task: Any) -> concurrent.futures.Future[Pieces]:
        from distributed.protocol.pickle import dumps  # also serialises a code from a notebook

        with self._clear_errors():
            return self._executor.submit(_run_remotely, dumps(job), self._x64, *task)

    def result(self, future: concurrent.futures.Future[Pieces]) -> Pieces:
        with self._clear_errors():
            return future.result()

    @contextlib.contextmanager
    def _clear_errors(self) -> Iterator[None]:
        try:
            yield
        except FloatingPointError:
            raise
        except Exception as error:
            cut_off = isinstance(error, (OSError, concurrent.futures.CancelledError))
            if cut_off or self._client.status != "running":
                raise ConnectionError("lost the Dask scheduler") from error
            raise ConnectionError(
                f"a task failed on the cluster ({error!r:.200}): check that every worker has this "
                "version of jaxeq, and enough memory"
            ) from error

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self._executor.shutdown(wait=False)


def _run_remotely(job: bytes, x64: bool, *task: Any) -> Pieces:
    """The job comes as bytes, as unpacking an array could start XLA before it is configured."""
    _configure_once()
    with jax.enable_x64(x64):
        return run_task(pickle.loads(job), *task)


_configure_once = functools.cache(configure)


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """A Dask client, or a prompt error."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            '--scheduler needs Dask: pip install ".[cluster]" in the repository'
        ) from None
    if not re.fullmatch(r"(\w+://)?\S+:\d+", address):
        raise InputError(f"scheduler address {address!r}: write tcp://HOST:PORT")
    # They log tracebacks.
    for name in ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"cannot reach a Dask scheduler at {address} within {_CONNECT_SECONDS} s: start one "
            "with `dask scheduler`, or leave --scheduler out to run here"
        ) from None
    try:
        yield client
    finally:
        with contextlib.suppress(Exception):
            client.close(timeout=2)
