"""Running an experiment, from a fresh start or from what its folder already holds."""

import contextlib
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxeq import limits
from jaxeq.checks import whole
from jaxeq.experiment.grid import Curve, Grid
from jaxeq.experiment.settings import Experiment
from jaxeq.experiment.values import AUTO
from jaxeq.results.counts import Counts, Run
from jaxeq.results.drawing import save
from jaxeq.results.estimates import Runs
from jaxeq.results.folder import locked, package_versions
from jaxeq.results.journal import read_journal
from jaxeq.results.store import Store
from jaxeq.results.tables import Results
from jaxeq.runtime.devices import DevicePool
from jaxeq.runtime.signals import Terminated, orderly_exit
from jaxeq.scheduling.board import Board
from jaxeq.scheduling.budget import Budget
from jaxeq.scheduling.cluster import Cluster
from jaxeq.scheduling.deep import Deep, DeepWork
from jaxeq.scheduling.dispatch import dispatch
from jaxeq.scheduling.plans import Plan, UntilDone
from jaxeq.scheduling.tasks import Executor, Local
from jaxeq.scheduling.trust import set_bounds, warn_of_estimates
from jaxeq.scheduling.work import Work

if TYPE_CHECKING:
    import distributed

_FIGURE_SECONDS = 5.0
_log = logging.getLogger("jaxeq")


def run_sweep(
    experiment: Experiment,
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    batch: int | None = None,
    client: "distributed.Client | None" = None,
    progress: bool = False,
) -> Results:
    """Simulate an experiment's error rates.

    The counts do not depend on the number of workers, or on whether Dask runs them.

    Args:
        experiment: what to simulate.
        out: a folder in which work is saved as it completes. A later call on the same folder
            resumes or extends the sweep. By default nothing is written.
        workers: the number of worker threads; by default one for each of JAX's local devices. To
            use several CPU cores, call `configure(cpu_devices=N)` first.
        batch: the number of frames that a worker decodes at once; by default it suits the device
            and the link.
        client: a Dask client, to run on its cluster instead.
        progress: show a live table, and keep the figure in `out` up to date.

    Returns:
        The counts and error rates of every point.
    """
    grid = Grid(experiment)
    curves, folder = grid.curves(grid.experiment.receivers), None if out is None else Path(out)
    return run_grid(grid, curves, folder, workers, batch, client, progress)


def run_grid(
    grid: Grid,
    curves: list[Curve],
    out: Path | None,
    workers: int | None,
    batch: int | None,
    client: "distributed.Client | None",
    progress: bool,
) -> Results:
    e, identity = grid.experiment, grid.identity()
    workers = None if workers is None else whole("workers", workers, 1, limits.WORKERS)
    lanes = [curve.job.lanes(batch) for curve in curves]
    rule = grid.stop_rule()
    run: Run = {
        "receivers": e.receivers and list(dict.fromkeys(curve.receiver.name for curve in curves)),
        "ebn0": [] if e.ebn0 in (None, AUTO) else list(e.ebn0),
        **{name: value for name, value in rule._asdict().items() if value or value is None},
        "packages": package_versions(),
        "workers": {},
        "levels": {},
    }
    with contextlib.ExitStack() as stack:
        store = None
        if out:
            stack.enter_context(orderly_exit())
            stack.enter_context(locked(out))
            store = Store(
                out, identity, grid.offsets, lambda names: [c.labels for c in grid.curves(names)]
            )
        counts = store.counts if store else Counts(identity, grid.offsets, {}, [])
        counts.begin(run, [curve.labels for curve in curves], read_journal(out) if out else ())
        set_bounds(counts)
        work: list[Any] = [
            (DeepWork if e.rare else Work)(
                counts, key, curve.job, size, grid.levels(curve), rule, grid.axis
            )
            for key, curve, size in zip(run["curves"], curves, lanes)
        ]
        if store:
            stack.enter_context(_saving(store))
        seconds = None if e.time is None else float(e.time)
        plan: Plan
        if e.rare:
            plan = Deep(work, seconds, is_open=seconds is not None and e.runs is None)
        else:
            plan = UntilDone(work) if seconds is None else Budget(work, seconds)
        executor: Executor = (
            Local(stack.enter_context(DevicePool(workers)))
            if client is None
            else stack.enter_context(Cluster(client, run["workers"]))
        )
        board = stack.enter_context(Board(plan, grid.axis)) if progress else None
        figure = _Figure(store, grid.axis) if store and progress else None
        for finished in dispatch(plan, executor):
            if store:
                store.add(finished)
            if board:
                board.update(executor.workers)
            if figure:
                figure.refresh(
                    any(rule.is_open or isinstance(p, Runs) or p.done for p, _ in finished)
                )
        if figure:
            figure.draw()
        if out and progress:
            from jaxeq.figures.channels import plot_channels  # Matplotlib is slow to import

            save(plot_channels(grid.channels), out / "channel.png")
    if e.rare:
        warn_of_estimates(work)
    elif idle := [item.series.labels["curve"] for item in work if not _has_frames(item)]:
        _log.warning("the time ran out before %s had any frames: give more", ", ".join(idle))
    return Results(*counts.tables(), identity)


@contextlib.contextmanager
def _saving(store: Store) -> Iterator[None]:
    """Write the tables before and after, however the run ends."""
    if frames := sum(row["frames"] for row in store.counts.tables()[0]):
        _log.info("resuming with the %d frames that %s holds", frames, store.folder)
    store.save()
    try:
        yield
    except BaseException as failure:
        with contextlib.suppress(OSError):  # a second error would hide the cause
            store.save()
        # Any other error would come again on the same frames.
        is_passing = isinstance(failure, (KeyboardInterrupt, Terminated, OSError))
        advice = f"Finished work is saved in {store.folder}"
        advice += ": the same command resumes." if is_passing else "."
        failure.add_note(advice)
        if isinstance(failure, Terminated):  # which Python ends on without a word
            _log.warning("terminated. %s", advice)
        raise
    store.save()


def _has_frames(item: Work) -> bool:
    return any(item.series.counts(point)["frames"] for point in item.series.points.values())


class _Figure:
    """Keeps ber.png up to date, in a small share of the time."""

    def __init__(self, store: Store, x: str) -> None:
        self._store, self._x, self._is_stale = store, x, False
        self._due = time.monotonic() + _FIGURE_SECONDS

    def refresh(self, has_news: bool) -> None:
        self._is_stale |= has_news
        if self._is_stale and (started := time.monotonic()) > self._due:
            self.draw()
            self._due = time.monotonic() + max(_FIGURE_SECONDS, 15 * (time.monotonic() - started))

    def draw(self) -> None:
        from jaxeq.figures.rates import plot_ber  # Matplotlib is slow to import

        counts, self._is_stale = self._store.counts, False
        results = Results(counts.tables()[0], [], counts.experiment)
        save(plot_ber(results, x=self._x), self._store.folder / "ber.png")
