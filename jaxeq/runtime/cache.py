"""JAX's cache of compiled programs on disk, which JAX can bound but does not repair."""

import contextlib
import importlib
import json
import os
from pathlib import Path

import filelock
import jax

from jaxeq import limits

_ENTRIES = f"*-{'[0-9a-f]' * 64}-cache"  # so that no file of the user's is taken for one
_CHECKED = ".jaxeq-checked.json"  # the size at which each entry was last found whole
_LOCK = ".lockfile"  # JAX's own
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def use_cache() -> None:
    """Give JAX a cache unless it has one. Without a folder to write to, there is none."""
    with contextlib.suppress(OSError, RuntimeError):  # the latter means no home folder
        if theirs := jax.config.values["jax_compilation_cache_dir"]:
            _drop_damaged(Path(theirs))
            return
        # Version 0.2 writes to the folder above, with no times of use, which would block ours.
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxeq", "xla")
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            if jax.config.values[_LEAST_SECONDS] == 1:  # JAX's default leaves out most of ours
                jax.config.update(_LEAST_SECONDS, 0)
            _drop_damaged(folder)
            _bound(folder)


def _bound(folder: Path) -> None:
    """Have JAX drop the entries that were least recently used, unless the user has set a size.

    It then needs a lock, and a time of use beside each entry: without, it stores nothing more.
    """
    with filelock.FileLock(folder / _LOCK, timeout=1):
        for entry in folder.glob(_ENTRIES):
            entry.with_name(entry.name.removesuffix("cache") + "atime").touch()
    if jax.config.values["jax_compilation_cache_max_size"] < 0:
        jax.config.update("jax_compilation_cache_max_size", limits.CACHE_BYTES)


def _drop_damaged(folder: Path) -> None:
    """Delete the cache's damaged entries.

    A process killed while it writes leaves a cut-off entry, which JAX would never replace.
    """
    try:
        checked = dict(json.loads((folder / _CHECKED).read_text()))
    except (OSError, ValueError, TypeError):
        checked = {}
    sizes = {}
    for path in folder.glob(_ENTRIES):
        size = path.stat().st_size
        if checked.get(path.name) == size or size > limits.CACHE_BYTES or _is_whole(path):
            sizes[path.name] = size
        else:
            path.unlink(missing_ok=True)
    if sizes != checked:
        (folder / _CHECKED).write_text(json.dumps(sizes))


def _is_whole(entry: Path) -> bool:
    """Whether a cache entry decompresses to its end.

    JAX compresses with Zstandard if it is installed, and otherwise with zlib.
    """
    data = entry.read_bytes()
    for name in ("compression.zstd", "zstandard") if data.startswith(_ZSTD_MAGIC) else ("zlib",):
        try:
            return bool(importlib.import_module(name).decompress(data))
        except ImportError:
            continue
        except Exception:  # each library has its own
            return False
    return True  # another environment's, which this one cannot judge
