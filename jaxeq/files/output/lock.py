"""Holding a folder, so that only one process writes to it."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path

import filelock

from jaxeq.checks import InputError


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and lock it against other processes while the context lasts."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, FileNotFoundError, PermissionError) as error:
        raise InputError(
            f"cannot make the folder {folder} ({error.strerror}): choose another"
        ) from None
    try:
        lock = _acquired(folder / ".lock")
    except filelock.Timeout:
        raise InputError(
            f"another process is writing to {folder}: wait, or choose another folder. If none is "
            f"(on some file systems a killed run leaves its lock), remove {folder / '.lock'}"
        ) from None
    try:
        yield
    finally:
        unused = made and all(path.name == ".lock" for path in folder.iterdir())
        lock.release()
        if unused:  # refused input leaves nothing behind
            with contextlib.suppress(OSError):
                (folder / ".lock").unlink(missing_ok=True)
                for path in made:
                    path.rmdir()


def _acquired(path: Path) -> filelock.BaseFileLock:
    """Take the system's lock, which ends with the process; or else mark the folder with a file."""
    lock: filelock.BaseFileLock = filelock.FileLock(path)
    was_there = path.exists()
    try:
        lock.acquire(blocking=False)
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise
        if not was_there:
            path.unlink(missing_ok=True)
        lock = filelock.SoftFileLock(path)
        lock.acquire(blocking=False)
    return lock
