"""experiment.json: the record of its experiment that a sweep's folder keeps."""

import contextlib
import importlib.metadata
import platform
from pathlib import Path
from typing import Any

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.files.text import read_versioned, write_versioned

FORMAT, VERSION = "jaxeq-results", 4
MANIFEST = "experiment.json"
JOURNAL = "journal.jsonl"


def read_manifest(folder: Path) -> dict[str, Any]:
    manifest = read_versioned(folder / MANIFEST, FORMAT, VERSION, limits.FILE_BYTES)
    manifest.setdefault("curves", {})  # version 1 has them in its tables only
    sections = {"experiment": dict, "curves": dict, "runs": list}
    if not all(isinstance(manifest.get(key), kind) for key, kind in sections.items()):
        raise InputError(f"{folder / MANIFEST} is damaged: restore it, or use another folder")
    return manifest


def manifest_for(folder: Path, identity: dict[str, Any]) -> dict[str, Any]:
    """The record in a sweep's folder, or an empty one. That of another experiment is refused."""
    if not (folder / MANIFEST).exists():
        return {"curves": {}, "runs": []}
    manifest = read_manifest(folder)
    for key in identity | manifest["experiment"]:
        stored, value = manifest["experiment"].get(key), identity.get(key)
        if key == "channels" and manifest["version"] < 4 and isinstance(stored, dict):
            # Those versions did not mark the text of a user's model.
            value = {label: spec.removeprefix("own:") for label, spec in identity[key].items()}
        if stored != value and key in ("varied", "earlier_iterations"):
            raise InputError(
                f"{folder} holds a different experiment, with other lists of settings: choose "
                "another folder, and draw both together with jaxeq plot"
            )
        if stored != value:
            raise InputError(
                f"{folder} holds a different experiment ({key} is {stored!r:.80}, not "
                f"{value!r:.80}): choose another folder"
            )
    return manifest


def write_manifest(folder: Path, **sections: object) -> None:
    write_versioned(folder / MANIFEST, FORMAT, VERSION, sections)


def package_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in ("jaxeq", "jax", "jaxlib", "numpy", "scipy", "equinox"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
