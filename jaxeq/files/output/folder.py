"""The one way in which a command writes its folder.

A command takes a folder only if that holds no other command's output, and no file of the user's
under a name that it writes. It writes into a hidden draft, whose files then take the place of the
earlier run's by renaming alone. The next command undoes a renaming that was cut short.
"""

import contextlib
import errno
import itertools
import os
import re
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxeq.checks import InputError, warn
from jaxeq.files.output.lock import locked
from jaxeq.files.text import move_output, write_atomically

_DRAFT = ".jaxeq-draft"
_START = 2**12  # bytes, within which a file of ours shows that it is
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _starts(path: Path, pattern: str) -> bool:
    """Whether the file is there, with the pattern near its start."""
    try:
        with path.open("rb") as file:
            return bool(re.search(pattern.encode(), file.read(_START).replace(b"\0", b"")))
    except OSError:
        return False


def _is_format(path: Path, name: str) -> bool:
    return _starts(path, rf'"format":\s*"jaxeq-{name}"')


def _holds(path: Path, pattern: str) -> bool:
    return bool(re.search(pattern.encode(), path.read_bytes()))


def _has_live_report(folder: Path) -> bool:
    return (
        _starts(folder / "transmissions.jsonl", r'^\{"\w+":') and (folder / "payload.bin").exists()
    )


def _is_unlisted_payload(path: Path) -> bool:
    """Whether a file is named as the payload of a transmission that the folder's report lacks."""
    reports = (path.with_name(name) for name in ("report.json", "transmissions.jsonl"))
    count = max(each.read_bytes().count(b'"start_s":') for each in reports if each.exists())
    number = re.fullmatch(r"payload-(\d+)\.bin", path.name)
    return number is not None and not (count > 1 and 1 <= int(number[1]) <= count)


class Output(NamedTuple):
    """What one command writes."""

    words: str
    names: str
    """A pattern for the names of all its files."""
    is_in: Callable[[Path], bool]
    """Whether a folder holds a run of it, judged by the files' contents."""
    is_unfinished: Callable[[Path], bool] = lambda _: False
    """Whether that run was interrupted."""
    is_stray: Callable[[Path], bool] = lambda _: False
    """Whether a file beside that run has one of its names, but cannot be part of it."""


OUTPUTS = {
    "sweep": Output(
        "a sweep",
        r"experiment\.json|journal\.jsonl|(results|iterations)\.csv|(ber|iterations|channel)\.png",
        # A damaged record is still the sweep's own, and its reader says so.
        lambda at: (
            _is_format(at / "experiment.json", "results")
            or all((at / name).exists() for name in ("experiment.json", "journal.jsonl"))
        ),
    ),
    "equalize": Output(
        "an equalized capture",
        r"results\.csv|report\.png|channel\.json|(llr|bits)\.npy",
        lambda at: (
            _is_format(at / "channel.json", "channel")
            and ((at / "llr.npy").exists() or _starts(at / "results.csv", r"receiver\W+bits\W"))
        ),
    ),
    "decode": Output(
        "a decoded recording",
        r"payload(-\d+)?\.bin|report\.(json|png)|transmissions\.jsonl",
        lambda at: _is_format(at / "report.json", "report") or _has_live_report(at),
        lambda at: _has_live_report(at) or _starts(at / "report.json", r'"interrupted":\s*true'),
        _is_unlisted_payload,
    ),
    "tune": Output(
        "a tuned receiver",
        r"params\.json|tuning\.png",
        lambda at: _is_format(at / "params.json", "params") and (at / "tuning.png").exists(),
        lambda at: not _holds(at / "params.json", r'"tests":'),
    ),
    "exit": Output(
        "EXIT charts",
        r"exit\.(csv|png)",
        lambda at: _starts(at / "exit.csv", r"ebn0_db\W+curve\W+line\W"),
    ),
    "rates": Output(
        "information rates",
        r"rates\.(csv|png)|thresholds\.csv",
        lambda at: _starts(at / "rates.csv", r"esn0_db\W+curve\W+rate\W"),
    ),
    "bench": Output(
        "the report of jaxeq bench",
        r"bench\.json",
        lambda at: _is_format(at / "bench.json", "bench"),
    ),
}


def owner_of(path: Path) -> str | None:
    """The name of the command that wrote this file, if any did."""
    named = (name for name, output in OUTPUTS.items() if re.fullmatch(output.names, path.name))
    return next((name for name in named if OUTPUTS[name].is_in(path.parent)), None)


class OutputFolder:
    """A folder that one command holds. Write files into `draft`, and then `publish` them."""

    def __init__(self, path: Path, earlier: list[str], keeps_earlier: bool) -> None:
        self.path, self._earlier, self._keeps_earlier = path, earlier, keeps_earlier
        self._is_begun = False

    @property
    def draft(self) -> Path:
        (folder := self.path / _DRAFT / "new").mkdir(parents=True, exist_ok=True)
        return folder

    def publish(self) -> None:
        """Put the draft in place.

        The first call replaces any earlier run; later ones update this.
        """
        if self._is_begun:
            self.update()
            return
        hidden, names = self.path / _DRAFT, sorted(os.listdir(self.draft))
        (old := hidden / "old").mkdir()
        write_atomically(hidden / "moving", "\n".join(names))
        for name in self._earlier:
            (self.path / name).replace(old / name)
        for name in names:
            (self.draft / name).replace(self.path / name)
        if self._keeps_earlier:
            places = (self.path / f"interrupted-{i}" for i in itertools.count(1))
            kept = old.rename(next(place for place in places if not place.exists()))
        (hidden / "moving").unlink()
        self._is_begun = True
        if self._keeps_earlier:
            warn(f"the interrupted run that {self.path} held is now in {kept}")

    def update(self, first: str = "") -> None:
        """Put each file of the draft in place of an older one of the same run, `first` first."""
        for name in sorted(os.listdir(self.draft), key=lambda name: (name != first, name)):
            move_output(self.draft / name, self.path / name)


@contextlib.contextmanager
def output_folder(
    path: Path, command: str, *, may_replace: bool, fix: str = "give --overwrite"
) -> Iterator[OutputFolder]:
    """Hold a folder for a key of OUTPUTS. What has not been published in the end is dropped.

    Unless it `may_replace` a finished run of its own, that is refused, with `fix` as the advice.
    """
    if not (path / _DRAFT).exists():  # so that a folder which is refused does not even get a lock
        _earlier_run(path, command, may_replace, fix)
    with locked(path):
        try:
            _undo(path)
            earlier = _earlier_run(path, command, may_replace, fix)
            yield OutputFolder(path, earlier, keeps_earlier=bool(earlier) and not may_replace)
        except OSError as error:
            if error.filename:  # the user knows nothing of drafts
                error.filename = re.sub(rf".{re.escape(_DRAFT)}(.new|.*)", "", str(error.filename))
            elif error.errno in _FULL:
                error.filename = str(path)
            raise
        finally:
            with contextlib.suppress(OSError):  # the next command tries again
                _undo(path)


def _earlier_run(path: Path, command: str, may_replace: bool, fix: str) -> list[str]:
    """The names of the command's own files in a folder. One that it may not write is refused."""
    output = OUTPUTS[command]
    present = os.listdir(path) if path.is_dir() and os.access(path, os.R_OK) else []
    names = sorted(name for name in present if re.fullmatch(output.names, name))
    has_run = output.is_in(path)
    if not has_run and (other := next((x for x in OUTPUTS.values() if x.is_in(path)), None)):
        raise InputError(f"{path} holds {other.words}: choose another folder")
    if strays := [name for name in names if not has_run or output.is_stray(path / name)]:
        raise InputError(
            f"{path} holds a {strays[0]} that is not part of {output.words}, and would be "
            "replaced: choose another folder"
        )
    if has_run and not (may_replace or output.is_unfinished(path)):
        raise InputError(f"{path / names[0]} exists already: choose another folder, or {fix}")
    return names


def _undo(path: Path) -> None:
    """Drop any draft, and take back a renaming that was cut short. This may be cut short too."""
    if not (hidden := path / _DRAFT).exists():
        return
    if (moving := hidden / "moving").exists():
        for name in moving.read_text("utf-8").split():
            if not (hidden / "new" / name).exists() and (path / name).exists():
                (path / name).replace(hidden / "new" / name)
        for earlier in (hidden / "old").glob("*"):
            earlier.replace(path / earlier.name)
        moving.unlink()
    shutil.rmtree(hidden)
