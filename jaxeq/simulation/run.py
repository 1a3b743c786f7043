"""Running an experiment, from a fresh start or from what its folder already holds."""

import contextlib
import logging
import os
import re
import time
from pathlib import Path
from typing import Any

from tqdm import tqdm

from jaxeq import limits
from jaxeq.checks import whole
from jaxeq.simulation import folder as store
from jaxeq.simulation.curves import Grid, choose_lanes, digest
from jaxeq.simulation.dispatch import Work, dispatch
from jaxeq.simulation.executors import Cluster, Devices, Executor
from jaxeq.simulation.experiment import MAX_FRAMES, MIN_FRAME_ERRORS, Experiment
from jaxeq.simulation.ledger import Series, build_series, tables
from jaxeq.simulation.results import Results, write_tables

_TABLE_SECONDS = 5.0
_log = logging.getLogger("jaxeq")


def run_sweep(
    experiment: Experiment,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    batch: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Results:
    """Simulate an experiment. With `out`, work is kept there as it completes, and is resumed.

    It runs on each local device, or on `workers` threads, or on a Dask `client`; the counts are the
    same. `batch` is the number of frames that a worker decodes at once.
    """
    return run_grid(
        Grid(experiment), None if out is None else Path(out), workers, batch, client, progress
    )


def default_folder(grid: Grid, name: str, *settings: Any) -> Path:
    """The same for every run of an experiment, and different for any other."""
    words = re.sub(r"[^\w.]+", "-", name or grid.channels[0].label).strip("-.")[:40]
    return Path("results") / f"{words or 'sweep'}-{digest([grid.identity(), *settings])[:8]}"


def run_grid(
    grid: Grid,
    out: Path | None,
    workers: int | None,
    batch: int | None,
    client: Any,
    progress: bool,
) -> Results:
    e, identity = grid.experiment, grid.identity()
    workers = None if workers is None else whole("workers", workers, 1, limits.WORKERS)
    curves = grid.curves(e.receivers)
    lanes = {digest(c.labels): choose_lanes(c.frame_bytes, batch) for c in curves}
    run = {
        "receivers": e.receivers and list(e.receivers),
        "ebn0": list(e.ebn0),
        "max_frames": e.frames or e.max_frames or MAX_FRAMES,
        "min_frame_errors": None if e.frames else e.min_frame_errors or MIN_FRAME_ERRORS,
        "target_ber": e.target_ber,
        "packages": store.package_versions(),
    }
    with contextlib.ExitStack() as stack:
        runs = [run]
        if out:
            stack.enter_context(store.locked(out))
            runs = [
                earlier for earlier in store.earlier_runs(out, identity) if earlier != run
            ] + runs
            store.record_runs(out, identity, runs)
        series = build_series(grid, curves, runs)
        if out:
            _resume(out, series)
            stack.push(lambda failure, *_: _write_finally(out, series, failure is not None))
        work = [
            Work(item, [p for p in item.points if p.ebn0_db in e.ebn0], lanes[name])
            for item in series
            if (name := digest(item.curve.labels)) in lanes
        ]
        executor: Executor = Devices(workers) if client is None else Cluster(client)
        stack.callback(executor.close)
        _work_through(work, series, executor, out, progress)
    return Results(*tables(series), identity)


def _resume(out: Path, series: list[Series]) -> None:
    points = {point.key: point for item in series for point in item.points}
    for key, first, piece in store.read_journal(out):
        if key in points:
            points[key].offer(first, piece)
    if frames := sum(point.tally.frames for point in points.values()):
        _log.info("resuming with the %d frames that %s holds", frames, out)
    write_tables(out, *tables(series))


def _work_through(
    work: list[Work], series: list[Series], executor: Executor, out: Path | None, progress: bool
) -> None:
    points = [point for item in work for point in item.points]
    written = time.monotonic()
    layout = "{l_bar}{bar}| {n}/{total} points [{elapsed}{postfix}]"
    with tqdm(total=len(points), bar_format=layout, disable=not progress) as bar:
        for finished in dispatch(work, executor):
            if finished and out:
                for point, pieces in finished:
                    store.append_journal(out, point.key, pieces)
                if time.monotonic() - written > _TABLE_SECONDS:
                    write_tables(out, *tables(series))
                    written = time.monotonic()
            bar.n = len(points) - sum(len(item.open_points()) for item in work)
            frames = sum(point.tally.frames for point in points)
            bar.set_postfix_str(
                f"{frames} frames" if frames else "compiling", refresh=bool(finished or not frames)
            )


def _write_finally(out: Path, series: list[Series], failing: bool) -> None:
    """After an interruption too, but without hiding its cause behind a second error."""
    with contextlib.suppress(OSError) if failing else contextlib.nullcontext():
        write_tables(out, *tables(series))
