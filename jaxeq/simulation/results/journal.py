"""The journal of finished work, to which lines are only ever added."""

import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxeq.files.text import append_to
from jaxeq.simulation.frames.tally import Tally
from jaxeq.simulation.rare.subset_simulation import Stage
from jaxeq.simulation.results.manifest import JOURNAL

# A tally with its first frame; or the stages of a run of the sampler of `rare`, with its number.
Pieces = list[tuple[int, Any]]


def read_journal(folder: Path) -> Iterator[tuple[str, int, Tally | tuple[Stage, ...]]]:
    """Yield each entry as (point, first frame, tally). A cut or damaged line is skipped."""
    if not (folder / JOURNAL).exists():
        return
    with (folder / JOURNAL).open("rb") as file:
        for line in file:
            try:
                checksum, entry = json.loads(line)
            except (ValueError, TypeError):
                continue
            if checksum == _checksum(entry):
                key, first, counts = entry
                yield key, first, _piece(counts)


def _piece(values: list) -> Tally | tuple[Stage, ...]:
    if isinstance(values[0], list):
        return tuple(Stage(*stage) for stage in values)
    fields: list[Any] = [tuple(x) if isinstance(x, list) else x for x in values]
    return Tally(*fields)


def append_journal(folder: Path, key: str, pieces: Pieces) -> None:
    entries = [[key, first, tally] for first, tally in pieces]
    # The newline comes first, to end any line that a crash left open.
    text = "".join("\n" + json.dumps([_checksum(e), e], separators=(",", ":")) for e in entries)
    append_to(folder / JOURNAL, text.encode())


def _checksum(entry: object) -> int:
    return zlib.crc32(json.dumps(entry).encode())
