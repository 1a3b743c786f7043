"""SigMF recordings: a pair of files, or an archive of them that may be compressed."""

import contextlib
import json
import shutil
import tarfile
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, checked_int, optional_import
from jaxeq.files.samples.recording import DialSetting, Recording
from jaxeq.files.text import read_text

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_COMPRESSED = (".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def is_sigmf(path: Path) -> bool:
    return path.name.lower().endswith((".sigmf", _META, _DATA, *_COMPRESSED))


def open_sigmf(path: Path, stack: contextlib.ExitStack) -> Recording:
    """Open a SigMF recording, which can be read for as long as `stack` is open."""
    sigmf = optional_import("sigmf", "a SigMF recording")
    if path.name.lower().endswith(_COMPRESSED):  # the library would hold all of it in memory
        path = _unpacked(path, Path(stack.enter_context(tempfile.TemporaryDirectory())))
    with warnings.catch_warnings(action="ignore"):
        if path.suffix.lower() == ".sigmf":
            _only_metadata([name for name, _, _ in _members(path)])
            file = sigmf.sigmffile.fromarchive(str(path), skip_checksum=True)
        else:
            metadata, data = _pair(path)
            file = sigmf.SigMFFile(metadata, data, skip_checksum=True)

    fields, captures = file.get_global_info(), file.get_captures()
    headers = [capture.get("core:header_bytes", 0) for capture in captures]
    if any(headers[1:]) or (any(headers) and not file.data_offset):
        raise InputError(
            "its captures have headers among the samples (core:header_bytes): "
            "save it as a conforming dataset"
        )

    def piece(start: int, stop: int) -> np.ndarray:
        return file.read_samples(start, stop - start)

    return Recording(
        checked_float("core:sample_rate", fields.get("core:sample_rate", 0), 0, 1e12),
        int(file.sample_count),
        checked_int("core:num_channels", fields.get("core:num_channels", 1), 1, 2**16),
        fields["core:datatype"].startswith("c"),
        piece,
        _tunings(captures, fields.get("core:offset", 0)),
    )


def _pair(path: Path) -> tuple[dict[str, Any], Path]:
    """The metadata and the file of samples, given either file."""
    meta = path if path.suffix.lower() == _META else path.with_suffix(_META)
    if not meta.is_file():
        raise InputError(f"its metadata, {meta.name}, is missing: keep the two files together")
    try:
        metadata = json.loads(read_text(meta, limits.MATRIX_BYTES), parse_float=_number)
    except json.JSONDecodeError as error:
        raise InputError(f"{meta.name} is not valid JSON ({error})") from None
    name = metadata["global"].get("core:dataset", meta.with_suffix(_DATA).name)
    if not (data := meta.with_name(Path(name).name)).is_file():
        raise InputError(f"its samples, {data.name}, are missing: keep the two files together")
    return metadata, data


def _number(text: str) -> float:
    """Parse a number in JSON, as an int if it is whole: some writers give a count as 1.0."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _tunings(captures: list[dict[str, Any]], offset: int) -> tuple[DialSetting, ...]:
    """The centre frequency of each SigMF capture. One that names none keeps the one before.

    Samples are counted from `offset`.
    """
    named = [capture for capture in captures if "core:frequency" in capture]
    starts = [checked_int("core:sample_start", c["core:sample_start"], 0, 2**63) for c in named]
    offset = offset if min(starts, default=0) >= offset else 0  # some writers leave it out
    tunings = sorted(
        DialSetting(
            start - offset, checked_float("core:frequency", capture["core:frequency"], -1e13, 1e13)
        )
        for start, capture in zip(starts, named)
    )
    return tuple(tunings) if len({tuning.hertz for tuning in tunings}) > 1 else ()


def _members(archive: Path) -> Iterator[tuple[str, int, IO[bytes]]]:
    """For each file in an archive: its name without folders, its size, and its content."""
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir():
                    yield Path(entry.filename).name, entry.file_size, zipped.open(entry)
    else:
        with tarfile.open(archive) as tar:
            for item in tar:
                if item.isfile() and (content := tar.extractfile(item)):
                    yield Path(item.name).name, item.size, content


def _unpacked(archive: Path, folder: Path) -> Path:
    """Copy an archive's files into `folder`, and return the path of the metadata."""
    names = []
    for name, size, content in _members(archive):
        if size > shutil.disk_usage(folder).free:
            raise InputError(
                f"unpacking it takes {size / 2**30:.1f} GiB, more than the temporary folder has "
                "free: unpack it yourself, or set TMPDIR"
            )
        with (folder / name).open("wb") as copy:
            shutil.copyfileobj(content, copy)
        names.append(name)
    return folder / _only_metadata(names)


def _only_metadata(names: list[str]) -> str:
    """The name of an archive's one file of metadata. macOS adds a hidden twin to each file."""
    found = [name for name in names if name.endswith(_META) and not name.startswith("._")]
    if len(found) != 1:
        raise InputError(
            f"the archive holds {len(found)} recordings: unpack it, and give one {_META} file"
        )
    return found[0]
