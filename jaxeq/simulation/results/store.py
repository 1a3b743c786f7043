"""Keeping the counts in an output folder."""

import itertools
import time
from collections.abc import Callable
from typing import Any

from jaxeq.checks import InputError, warn
from jaxeq.files.output.folder import OutputFolder
from jaxeq.simulation.results.counts import SweepCounts
from jaxeq.simulation.results.estimates import Runs
from jaxeq.simulation.results.journal import Pieces, append_journal
from jaxeq.simulation.results.labels import Labels
from jaxeq.simulation.results.manifest import JOURNAL, MANIFEST, manifest_for, write_manifest
from jaxeq.simulation.results.stop_rule import Point
from jaxeq.simulation.results.tables import TABLES, Rows, read_csv, write_tables

_TABLE_SECONDS = 5.0


class Store:
    """A sweep's counts in its folder. `curves_of` gives the curves of a run's receivers."""

    def __init__(
        self,
        output: OutputFolder,
        identity: dict[str, Any],
        offset_of: Callable[[Labels], float],
        curves_of: Callable[[list[str] | None], list[Labels]],
    ) -> None:
        self.output, self.folder = output, output.path
        manifest = manifest_for(self.folder, identity)
        self.counts = SweepCounts(identity, offset_of, manifest["curves"], manifest["runs"])
        points, by_iteration = (self._table(*table) for table in TABLES.items())
        self.counts.carry(points, by_iteration)
        if not points and not manifest["curves"]:  # version 1, and its tables are gone
            for run in manifest["runs"]:
                for labels in curves_of(run["receivers"]):
                    self.counts.enter(labels | {"algorithm": 1, "sums": "exact"})
        self._saved = time.monotonic()

    def _table(self, name: str, columns: tuple[str, ...]) -> Rows:
        path = self.folder / name
        try:
            return read_csv(path, columns) if path.exists() else []
        except InputError:
            if not (self.folder / JOURNAL).exists():
                raise
        copies = (path.with_name(f"{name}.unreadable{i or ''}") for i in itertools.count())
        copy = path.rename(next(copy for copy in copies if not copy.exists()))
        warn(
            f"{path} is not as jaxeq wrote it: it is now {copy.name}, and is made from the journal"
        )
        return []

    def add(self, finished: list[tuple[Point | Runs, Pieces]]) -> None:
        for point, pieces in finished:
            append_journal(self.folder, point.key, pieces)
        if finished and time.monotonic() - self._saved > _TABLE_SECONDS:
            self.save()

    def save(self) -> None:
        counts, draft = self.counts, self.output.draft
        curves = {key: series.labels for key, series in counts.series.items()}
        write_manifest(draft, experiment=counts.experiment, curves=curves, runs=counts.runs)
        write_tables(draft, *counts.tables())
        self.output.update(first=MANIFEST)  # which makes the folder a sweep's
        self._saved = time.monotonic()
