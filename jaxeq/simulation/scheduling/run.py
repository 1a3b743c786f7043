"""Running an experiment, from a fresh start or from what its folder already holds."""

import contextlib
import logging
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxeq import limits
from jaxeq.checks import checked_int
from jaxeq.files.output.folder import output_folder
from jaxeq.files.values import AUTO
from jaxeq.numerics.tracing import on_cpu, platform
from jaxeq.runtime.devices import DevicePool, cpu_if_small
from jaxeq.runtime.signals import Terminated, orderly_exit
from jaxeq.simulation.experiment.curves import Curve
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.experiment.settings import Experiment
from jaxeq.simulation.experiment.varied import grid_of
from jaxeq.simulation.frames.job import sharing_programs, work_of
from jaxeq.simulation.results.counts import Run, SweepCounts
from jaxeq.simulation.results.estimates import Runs
from jaxeq.simulation.results.journal import read_journal
from jaxeq.simulation.results.manifest import package_versions
from jaxeq.simulation.results.store import Store
from jaxeq.simulation.results.tables import Results
from jaxeq.simulation.scheduling.batches import choose_batches
from jaxeq.simulation.scheduling.cluster import DaskExecutor
from jaxeq.simulation.scheduling.curve_work import CurveWork
from jaxeq.simulation.scheduling.dispatch import dispatch
from jaxeq.simulation.scheduling.live_figures import LiveFigures
from jaxeq.simulation.scheduling.live_table import LiveTable
from jaxeq.simulation.scheduling.plans import Plan, StopRulePlan
from jaxeq.simulation.scheduling.rare_plan import RarePlan, RareWork
from jaxeq.simulation.scheduling.spare_lanes import SpareLanes
from jaxeq.simulation.scheduling.tasks import Executor, LocalExecutor
from jaxeq.simulation.scheduling.time_budget import TimeBudgetPlan
from jaxeq.simulation.scheduling.trust import set_bounds, warn_of_estimates

if TYPE_CHECKING:
    import distributed

_log = logging.getLogger("jaxeq")
_COMPILING_SECONDS = 60  # a shorter budget would be spent on an accelerator's compiler
_FOUND_POINTS = 10  # about as many as a curve gets that finds its own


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

    The counts do not depend on the number of workers, or on whether Dask runs them. A sweep that is
    too small to gain from an accelerator runs on the CPU, unless `jax.default_device` names one.

    Args:
        experiment: what to simulate.
        out: a folder in which work is saved as it completes. A later call on the same folder
            resumes or extends the sweep. By default nothing is written.
        workers: the number of worker threads; by default one for each of JAX's local devices. To
            use several CPU cores, call `configure(cpu_devices=N)` first.
        batch: the number of frames that a worker decodes at once; by default it suits the device
            and the link.
        client: a Dask client, to run on its cluster instead.
        progress: show a live table, and keep the figures in `out` up to date.

    Returns:
        The counts and error rates of every point.
    """
    grid = grid_of(experiment, is_sweep=True)
    curves, folder = grid.curves(grid.experiment.receivers), None if out is None else Path(out)
    with cpu_if_small(math.inf if client else most_work(grid, curves)):
        return run_grid(grid, curves, folder, workers, batch, client, progress)


def most_work(grid: Grid, curves: list[Curve]) -> float:
    """A bound on a sweep's work, as `cpu_if_small` takes it."""
    rule, seconds = grid.stop_rule(), grid.experiment.time
    if seconds is not None and float(seconds) < _COMPILING_SECONDS:
        return 1
    if rule.runs:
        return math.inf
    points = (len(grid.levels(curve)) or _FOUND_POINTS for curve in curves)
    return sum(work_of(c.job.loop, count * rule.max_frames) for c, count in zip(curves, points))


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
    workers = None if workers is None else checked_int("workers", workers, 1, limits.WORKERS)
    rule, jobs = grid.stop_rule(), [curve.job for curve in curves]
    batches = choose_batches(jobs, [len(grid.levels(curve)) for curve in curves], rule, batch)
    jobs = sharing_programs(jobs, [each.first for each in batches])
    run: Run = {
        "receivers": e.receivers and list(dict.fromkeys(curve.receiver.name for curve in curves)),
        "ebn0": [] if e.ebn0 in (None, AUTO) else list(e.ebn0),
        **{name: value for name, value in rule._asdict().items() if value or value is None},
        "packages": package_versions(),
        "device": None if client else platform(),
        "workers": {},
        "levels": {},
    }
    with contextlib.ExitStack() as stack:
        store = None
        if out:
            stack.enter_context(orderly_exit())
            output = stack.enter_context(output_folder(out, "sweep", may_replace=True))
            store = Store(
                output,
                identity,
                grid.esn0_offset,
                lambda names: [c.labels for c in grid.curves(names)],
            )
        counts = store.counts if store else SweepCounts(identity, grid.esn0_offset, {}, [])
        counts.begin(run, [curve.labels for curve in curves], read_journal(out) if out else ())
        set_bounds(counts)
        work: list[Any] = [
            (RareWork if e.rare else CurveWork)(
                counts, key, job, size, grid.levels(curve), rule, grid.axis
            )
            for key, curve, job, size in zip(run["curves"], curves, jobs, batches)
        ]
        if store:
            stack.enter_context(_saving(store))
        seconds = None if e.time is None else float(e.time)
        plan: Plan
        if e.rare:
            plan = RarePlan(work, seconds, is_open=seconds is not None and e.runs is None)
        elif seconds is None:
            plan = StopRulePlan(work)
        else:
            plan = TimeBudgetPlan(work, seconds, share_programs=client is None and on_cpu())
        executor: Executor = (
            LocalExecutor(stack.enter_context(DevicePool(workers)))
            if client is None
            else stack.enter_context(DaskExecutor(client, run["workers"]))
        )
        figure = stack.enter_context(LiveFigures(store, grid.axis)) if store and progress else None
        spare = SpareLanes(work) if client is None and not on_cpu() else None
        with LiveTable(plan, grid.axis) if progress else contextlib.nullcontext() as table:
            for finished in dispatch(plan, executor, spare):
                if store:
                    store.add(finished)
                if table:
                    table.update(executor.workers)
                if figure:
                    figure.refresh(
                        any(rule.is_open or isinstance(p, Runs) or p.done for p, _ in finished)
                    )
        if figure:
            figure.draw_all(grid.channels)
    if e.rare:
        warn_of_estimates(work)
    elif idle := [item.series.labels["curve"] for item in work if not _has_frames(item)]:
        _log.warning(
            "the time ran out before %s had any frames: give more. Compiling counts towards it",
            ", ".join(idle),
        )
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


def _has_frames(item: CurveWork) -> bool:
    return any(item.series.counts(point)["frames"] for point in item.series.points.values())
