"""What runs on a Dask worker."""

import functools
import getpass
import hashlib
import os
import pickle
import tempfile
import threading
from pathlib import Path

import filelock

import jaxeq
from jaxeq import limits
from jaxeq.runtime.devices import device_of, on_device
from jaxeq.runtime.xla import configure
from jaxeq.simulation.results.manifest import package_versions
from jaxeq.simulation.scheduling.tasks import Task, TaskResult, run_task

_thread = threading.local()


@functools.cache
def versions() -> dict[str, str]:
    """The packages' versions, and a digest of jaxeq's source, as checkouts can share a version."""
    source = hashlib.sha256()
    for path in sorted(Path(jaxeq.__file__).parent.rglob("*.py"), key=Path.as_posix):
        source.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return package_versions() | {"jaxeq source": source.hexdigest()[:12]}


def work(job: bytes, float64: bool, task: tuple) -> tuple[int, TaskResult]:
    """Run a task on this worker.

    The job comes as bytes, since unpacking an array could start XLA before it is configured.
    """
    _configure_once()
    if not hasattr(_thread, "seat"):
        _thread.seat = _claim_slot()
    with on_device(device_of(_thread.seat[0]), float64):
        return _thread.seat[0], run_task(pickle.loads(job), Task(*task))


_configure_once = functools.cache(configure)


def _claim_slot() -> tuple[int, filelock.BaseFileLock | None]:
    """Claim the lowest number that no worker thread on this host holds. It picks the device."""
    try:
        for seat in range(limits.WORKERS):
            lock = filelock.FileLock(
                Path(tempfile.gettempdir(), f"jaxeq-{getpass.getuser()}-{seat}")
            )
            try:
                lock.acquire(blocking=False)
            except filelock.Timeout:
                continue
            return seat, lock
    except (OSError, KeyError, NotImplementedError):  # no locks here, or no user name
        pass
    return os.getpid(), None
