"""Running tasks on a Dask cluster, whose workers may be wrong, late or short-lived."""

import collections
import concurrent.futures
import contextlib
import inspect
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self

from jaxeq.checks import InputError, is_out_of_memory
from jaxeq.numerics.tracing import is_float64
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.scheduling.tasks import Task, TaskResult
from jaxeq.simulation.scheduling.worker import versions

if TYPE_CHECKING:
    import distributed

_CONNECT_SECONDS = 5
_MUST_MATCH = ("jaxeq source", "jax", "jaxlib")
_SUBMISSIONS = 5  # of one task; Dask itself lets each outlive three workers
_log = logging.getLogger("jaxeq")


class DaskExecutor:
    """Runs tasks on Dask. A task gives the same counts anywhere, so a lost one is run again.

    `versions_seen` gains the versions and the device of each worker that has counted.
    """

    # An adaptive cluster is sized by the seconds of work outstanding, so tasks must be long.
    frames_per_lane = 2**14

    def __init__(
        self, client: "distributed.Client", versions_seen: dict[str, dict[str, Any]]
    ) -> None:
        self._client, self._versions = client, versions_seen
        self._outstanding: dict[concurrent.futures.Future[Any], distributed.Future] = {}
        self._settings = {name: versions().get(name) for name in _MUST_MATCH}, is_float64()
        self._jobs: dict[int, distributed.Future] = {}
        self._tasks: dict[concurrent.futures.Future[Any], tuple[int, float, int]] = {}
        self._losses: collections.Counter[tuple[int, float, int]] = collections.Counter()
        self._warned, self.workers = False, 0

    def slots(self) -> int:
        with self._clear_errors():
            threads = sum(self._client.nthreads().values())
        if not threads and not self._warned:
            _log.warning("the Dask scheduler has no workers yet: waiting for one")
        self._warned, self.workers = not threads, threads
        return 2 * threads + 1  # the backlog is what makes an adaptive cluster grow

    def submit(self, slot: int, job: Job, task: Task) -> concurrent.futures.Future[Any]:
        with self._clear_errors():
            sent = self._sent(job)
            remote = self._client.submit(_guarded(), sent, *self._settings, tuple(task), pure=False)
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()

        # Dask's own executor waits for ever if a result is lost and then fails to be made again.
        def fetch(remote: "distributed.Future") -> None:
            try:
                future.set_result(remote.result())
            except BaseException as error:
                future.set_exception(error)

        remote.add_done_callback(fetch)
        self._outstanding[future] = remote
        self._tasks[future] = id(job), task.ebn0_db, task.first
        return future

    def _sent(self, job: Job) -> "distributed.Future":
        """Send a job to the cluster once. As a task's result, it outlives any worker."""
        from jaxeq.simulation.scheduling.pickling import dumps  # which needs the extra

        if id(job) not in self._jobs or self._jobs[id(job)].status == "error":
            with warnings.catch_warnings(action="ignore"):  # of a large graph
                self._jobs[id(job)] = self._client.submit(bytes, dumps(job), pure=False)
        return self._jobs[id(job)]

    def result(self, future: concurrent.futures.Future[Any]) -> TaskResult:
        from distributed import KilledWorker

        task = self._tasks.pop(future)
        del self._outstanding[future]
        with self._clear_errors():
            if isinstance(future.exception(), KilledWorker):
                self._losses[task] += 1
                if self._losses[task] < _SUBMISSIONS:
                    _log.warning("several workers died under one task: submitting it again")
                    return TaskResult([], 0.0)
            address, found, done = future.result()
        if done is None:
            raise ConnectionError(
                f"the Dask worker at {address} {_difference(found)}, so nothing of its work was "
                "counted: install the same jaxeq and jax there, or shut it down"
            )
        self._versions[address] = found
        return done

    @contextlib.contextmanager
    def _clear_errors(self) -> Iterator[None]:
        """Explain the cluster's own failures. An error in a task is raised as it would be here."""
        from distributed import KilledWorker

        try:
            yield
        except Exception as error:
            cut_off = isinstance(error, (OSError, concurrent.futures.CancelledError))
            if cut_off or self._client.status != "running":
                raise ConnectionError("lost the Dask scheduler") from error
            if not (isinstance(error, KilledWorker) or is_out_of_memory(error)):
                raise
            raise ConnectionError(
                f"a task failed on the cluster ({error!r:.200}): check that the workers have "
                "enough memory, or use a smaller batch"
            ) from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            self._client.cancel(list(self._outstanding.values()))


def _guarded() -> Callable[..., Any]:
    """The function that a worker runs, which first checks that it has the same jaxeq.

    A nested function travels as code, so it runs even where jaxeq is missing or different.
    """

    def jaxeq_frames(job: bytes, wanted: dict[str, str], float64: bool, task: tuple) -> tuple:
        import distributed

        address = distributed.get_worker().address
        try:
            from jaxeq.simulation.scheduling.worker import versions, work
        except Exception as error:
            return address, {"error": repr(error)}, None
        if any(versions().get(name) != version for name, version in wanted.items()):
            return address, versions(), None
        seat, done = work(job, float64, task)
        return address, versions() | {"seat": seat}, done

    return inspect.unwrap(jaxeq_frames)  # a type checker's wrapper would not travel


def _difference(found: dict[str, str]) -> str:
    if "error" in found:
        return f"cannot import this version of jaxeq ({found['error']:.200})"
    name = next(name for name in _MUST_MATCH if found.get(name) != versions().get(name))
    return f"has {name} {found.get(name)}, but this machine has {versions().get(name)}"


@contextlib.contextmanager
def connect(address: str) -> Iterator["distributed.Client"]:
    """Connect a Dask client to a scheduler, or fail within a few seconds."""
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
