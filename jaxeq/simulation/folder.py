"""An output folder: its lock, its record of the experiment, and its journal of finished work."""

import contextlib
import importlib.metadata
import json
import os
import platform
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.files.text import read_versioned, write_versioned
from jaxeq.simulation.tally import Tally

FORMAT, VERSION = "jaxeq-results", 1
MANIFEST = "experiment.json"
_JOURNAL = "journal.jsonl"
_OUTPUTS = ("results.csv", "iterations.csv", "ber.png", "iterations.png", _JOURNAL)


def read_manifest(folder: Path) -> dict[str, Any]:
    manifest = read_versioned(folder / MANIFEST, FORMAT, VERSION, limits.FILE_BYTES)
    if not isinstance(manifest.get("experiment"), dict) or not isinstance(
        manifest.get("runs"), list
    ):
        raise InputError(f"{folder / MANIFEST} is damaged: restore it, or use another folder")
    return manifest


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it. The system frees the lock when the process ends, however."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, FileNotFoundError, PermissionError) as error:
        raise InputError(
            f"cannot make the folder {folder} ({error.strerror}): choose another"
        ) from None
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"another process is writing to {folder}: wait, or choose another folder"
        ) from None
    try:
        yield
    finally:
        unused = made and [path.name for path in folder.iterdir()] == [".lock"]
        lock.release()
        if unused:  # refused input leaves nothing behind
            with contextlib.suppress(OSError):
                (folder / ".lock").unlink(missing_ok=True)
                for path in made:
                    path.rmdir()


def earlier_runs(folder: Path, identity: dict[str, Any]) -> list[dict[str, Any]]:
    """What was asked of this folder before. A folder that holds something else is refused."""
    if not (folder / MANIFEST).exists():
        for name in _OUTPUTS:
            if (folder / name).exists():
                raise InputError(
                    f"{folder} holds a {name} but no {MANIFEST}: choose another folder"
                )
        return []
    manifest = read_manifest(folder)
    for key, value in identity.items():
        if (stored := manifest["experiment"].get(key)) != value:
            raise InputError(
                f"{folder} holds a different experiment ({key} is {stored!r:.80}, not "
                f"{value!r:.80}): choose another folder"
            )
    return manifest["runs"]


def record_runs(folder: Path, identity: dict[str, Any], runs: list[dict[str, Any]]) -> None:
    write_versioned(folder / MANIFEST, FORMAT, VERSION, {"experiment": identity, "runs": runs})


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("jaxeq", "jax", "jaxlib", "numpy", "scipy", "equinox"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def read_journal(folder: Path) -> Iterator[tuple[str, int, Tally]]:
    """Each piece as (point, first frame, tally). A cut or damaged line is not work done."""
    if not (folder / _JOURNAL).exists():
        return
    with (folder / _JOURNAL).open("rb") as file:
        for line in file:
            try:
                checksum, entry = json.loads(line)
            except (ValueError, TypeError):
                continue
            if checksum == _checksum(entry):
                key, first, (*counts, by_iteration) = entry
                yield key, first, Tally._make([*counts, tuple(by_iteration)])


def append_journal(folder: Path, key: str, pieces: list[tuple[int, Tally]]) -> None:
    entries = [[key, first, tally] for first, tally in pieces]
    # The newline comes first, to end any line that a crash left open.
    text = "".join("\n" + json.dumps([_checksum(e), e], separators=(",", ":")) for e in entries)
    try:
        with (folder / _JOURNAL).open("ab") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder / _JOURNAL)) from None


def _checksum(entry: Any) -> int:
    return zlib.crc32(json.dumps(entry).encode())
