"""Reading text as people save it, and writing it so that a crash loses nothing."""

import codecs
import contextlib
import json
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxeq import limits
from jaxeq.checks import InputError, errors_about, warn

UNDECODED = "\ufffd"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE: dict[str, str | int | None] = {
    "\u00a0": " ",
    "\u202f": " ",
    "\u2009": " ",
    "\u200b": "",
    "\ufeff": "",
    "\x1a": "",
}


def split_name(spec: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split FILE:NAME into the file, and the name of an array or a sheet inside it."""
    match = re.fullmatch(r"(.+\.(?:mat|npz|xls[xm])):(.+)", os.fspath(spec), re.IGNORECASE)
    return (Path(match[1]), match[2]) if match and not os.path.exists(spec) else (Path(spec), None)


def printable(text: str) -> str:
    """`text` without the surrogates that stand for a file name's undecodable bytes."""
    return re.sub("[\udc80-\udcff]+", _decoded, text).encode(errors="replace").decode()


def _decoded(match: re.Match[str]) -> str:
    return match[0].encode(errors="surrogateescape").decode(errors="replace")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if not path.is_file():
            raise InputError("there is no such file")
        if path.stat().st_size > limit:
            raise InputError(f"the file is over the limit of {limit // 2**20} MiB for its kind")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def read_text(path: Path, limit: int = limits.TEXT_BYTES) -> str:
    """Read a text in UTF-8, UTF-16 or UTF-32, with any line ends.

    A legacy code page is not guessed. Its bytes become UNDECODED, which is harmless in a title or a
    comment, and which no parser takes for part of a value.
    """
    data = read_bytes(path, limit)
    text = data.decode(encoding_of(data), errors="replace")
    if "\0" in text:
        raise InputError("this is not a text file: export it as text or CSV")
    return visible(re.sub("\r\n?", "\n", text))


def encoding_of(start: bytes) -> str:
    """The encoding of a text that starts with these bytes."""
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return encoding


def visible(text: str) -> str:
    """The text with plain spaces, and without the characters that show as nothing."""
    return text.translate(str.maketrans(_INVISIBLE))


def read_versioned(
    path: Path, kind: str, version: int, limit: int = limits.TEXT_BYTES
) -> dict[str, Any]:
    """Read a JSON document of this format, in this version or an earlier one."""
    with errors_about(path):
        text = read_text(path, limit)
        try:
            document = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"this is not valid JSON ({error})") from None
        if not isinstance(document, dict) or document.get("format") != kind:
            raise InputError(f'this is not a {kind} file: it lacks "format": "{kind}"')
        check_version(document.get("version"), version)
    return document


def check_version(found: object, version: int) -> None:
    if type(found) is not int:
        raise InputError(f"the format version must be a whole number, not {found!r:.40}")
    if not 1 <= found <= version:
        raise InputError(
            f"format version {found!r} is unknown to this jaxeq, which reads up to version "
            f"{version}: upgrade jaxeq"
        )


def write_atomically(path: Path, content: str | bytes) -> None:
    """Write a file so that readers see the old one or the new one, and never a part."""
    write_together({path: content}, Path.replace)


def write_together(
    files: Mapping[Path, str | bytes], move: Callable[[Path, Path], object] | None = None
) -> None:
    """Write several files, and replace none until all are written.

    By default `move_output` puts them in place.
    """
    drafts = {path: path.with_name(f".{path.name}.tmp") for path in files}
    try:
        for path, content in files.items():
            with drafts[path].open("wb") as file:
                file.write(printable(content).encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            (move or move_output)(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def append_to(path: Path, data: bytes) -> None:
    try:
        with path.open("ab") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def move_output(draft: Path, path: Path) -> None:
    """Put an output in place. Windows cannot replace an open file, so it then goes beside it."""
    beside = path.with_stem(f"{path.stem}.jaxeq-new")
    try:
        draft.replace(path)
    except PermissionError:
        if not path.exists():
            raise
        with contextlib.suppress(PermissionError):  # it may be open too
            draft.replace(beside)
        warn(
            f"{path} cannot be replaced, perhaps as Excel has it open, so it is out of date and "
            f"{beside.name} is written instead. Close it, and the next write mends it"
        )
    else:
        with contextlib.suppress(OSError):
            beside.unlink()


def write_versioned(
    path: Path, kind: str, version: int, document: dict[str, Any], limit: int | None = None
) -> None:
    """Write a JSON document with its format and version.

    `limit` is the most that its reader takes.
    """
    text = json.dumps({"format": kind, "version": version, **document}, indent=1)
    if limit and len(text) >= limit:
        raise InputError(
            f"{path} would be {len(text) // 2**20} MiB, and could not be read again: "
            f"keep it under {limit // 2**20} MiB"
        )
    write_atomically(path, text + "\n")
