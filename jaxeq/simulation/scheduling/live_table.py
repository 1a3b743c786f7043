"""The live table of a sweep: redrawn in a terminal or a notebook, and as plain lines in a log."""

import contextlib
import os
import sys
import time
from typing import Any, NamedTuple, Self

from tqdm import tqdm

from jaxeq.files.output.drawing import short
from jaxeq.runtime.progress import can_update_display, is_line_due, terminal_size
from jaxeq.simulation.figures.styles import LEVELS
from jaxeq.simulation.results.labels import names_apart
from jaxeq.simulation.results.stop_rule import Point
from jaxeq.simulation.scheduling.curve_work import CurveWork, being_compiled
from jaxeq.simulation.scheduling.plans import Plan
from jaxeq.simulation.scheduling.rare_plan import RareWork

_COLUMNS = "frames", "bit errors", "failed", "BER", "FER", "kbit/s"
_BUSY = "running", "searching", "compiling"
_MOST_NAMES = 6  # of curves in the status line
_REDRAW_SECONDS = 0.25
_NOTEBOOK_LINES = 60


class _Row(NamedTuple):
    name: str
    level: str
    cells: tuple[str, ...]
    state: str


class LiveTable:
    """Shows a plan's progress. `axis` is "ebn0" or "esn0", and throughput is that of one worker."""

    def __init__(self, plan: Plan, axis: str) -> None:
        self._plan, self._axis = plan, LEVELS[axis]
        self._names = names_apart([item.series.labels for item in plan.work])
        self._started = self._printed = time.monotonic()
        self._drawn, self._workers = 0.0, 1
        self._logged: set[tuple[str, str]] = set()
        self._announced: set[str] = set()  # as being compiled
        self._display: Any = None
        self._in_notebook = can_update_display()
        # A notebook runs `!jaxeq` on an xterm-color that cannot move its cursor.
        is_dumb = os.environ.get("TERM") in ("dumb", "xterm-color")
        self._in_terminal = sys.stderr.isatty() and not is_dumb

    def update(self, workers: int) -> None:
        self._workers = max(workers, 1)
        if time.monotonic() - self._drawn > _REDRAW_SECONDS:
            self._show(is_last=False)
            self._drawn = time.monotonic()

    def _show(self, is_last: bool) -> None:
        programs = set() if is_last else being_compiled(self._plan.work)
        named = list(zip(self._names, self._plan.work))
        compiling = [short(name) for name, item in named if item.program in programs]
        rows = [row for name, item in named for row in self._rows(name, item)]
        rows = [
            row._replace(state="compiling") if row.name in compiling and row.state in _BUSY else row
            for row in rows
        ]
        status = self._status(is_last, compiling)
        if self._in_notebook:
            from IPython.display import Pretty, display

            table = Pretty("\n".join([*self._table(rows, _NOTEBOOK_LINES), status]))
            self._display = self._display or display(table, display_id=True)
            self._display.update(table)
        elif self._in_terminal:
            width, height = terminal_size()
            lines = [line[: width - 1] for line in (*self._table(rows, height - 3), status)]
            # The cursor waits at the top, so a message pushes the table down.
            ending = "\n" if is_last else f"\r\x1b[{len(lines) - 1}A"
            print(
                "\x1b[J" + "\n".join(lines[-1:] if is_last else lines),
                end=ending,
                file=sys.stderr,
                flush=True,
            )
        else:
            self._log(rows, status, is_last, compiling)

    def _log(self, rows: list[_Row], status: str, is_last: bool, compiling: list[str]) -> None:
        """Print a line for each point when it is done, and now and then for those under way."""
        is_due, lines = is_last or is_line_due(self._started, self._printed), []
        is_due |= not self._announced.issuperset(compiling)
        self._announced.update(compiling)
        for name, level, cells, state in rows:
            is_final = state == "done" or is_last
            if (
                cells[0]
                and (name, level) not in self._logged
                and (is_final or (is_due and state == "running"))
            ):
                counts = ", ".join(
                    v if " " in v else f"{c} {v}" for c, v in zip(_COLUMNS, cells) if v
                )
                lines.append(
                    f"{name} at {self._axis} {level}: {counts}" + ", so far" * (not is_final)
                )
                self._logged |= {(name, level)} if is_final else set()
        if is_due:
            lines.append(status)
            self._printed = time.monotonic()
        if lines:
            print("\n".join(lines), file=sys.stderr, flush=True)

    def _rows(self, name: str, item: CurveWork) -> list[_Row]:
        def row(point: Point) -> _Row:
            level = point.ebn0_db + item.offset
            tally, bits, cells = point.tally, item.series.info_bits, [""] * len(_COLUMNS)
            if tally.frames:
                cells[:3] = map(str, (tally.frames, tally.bit_errors, tally.frame_errors))
                rates = tally.bit_errors / bits / tally.frames, tally.frame_errors / tally.frames
                cells[3:5] = (f"{rate:.2e}" if rate else "0" for rate in rates)
                cells[5] = f"{point.pace * bits / 1e3:.0f}" if point.pace else ""
            state = "done" if point.done else "running" if point.running else ""
            is_skipped = not (state or item.rule.is_open) and item.series.is_skipped(point)
            state = "searching" if point.is_trial else "skipped" if is_skipped else state
            return _Row(short(name), f"{round(level, 6) + 0.0:g}", tuple(cells), state)

        rows = [row(point) for point in ([item.search_point] if item.search_point else item.points)]
        return rows + (_sampler_rows(short(name), item) if isinstance(item, RareWork) else [])

    def _table(self, rows: list[_Row], most: int) -> list[str]:
        """The table's lines.

        If not all rows fit, those under way and the latest counts are kept.
        """

        def rank(i: int) -> tuple[bool, bool, int]:
            has_counts = bool(rows[i].cells[0])
            return (
                rows[i].state not in _BUSY,
                not has_counts,
                -i if has_counts else i,
            )

        shown = [rows[i] for i in sorted(sorted(range(len(rows)), key=rank)[: max(most, 1)])]
        table = [
            (r.name, r.level, *r.cells, r.state)
            for r in (_Row("", self._axis, _COLUMNS, ""), *shown)
        ]
        first, *widths = (max(map(len, column)) for column in zip(*table))
        return [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths), state]).rstrip()
            for name, *cells, state in table
        ]

    def _status(self, is_last: bool, compiling: list[str]) -> str:
        points = [(item, point) for item in self._plan.work for point in item.points]
        frames = sum(point.tally.frames for _, point in points)
        done = sum(item.series.is_done(p) or item.series.is_skipped(p) for item, p in points)
        parts = [f"{frames} frames"]
        if deep := [item for item in self._plan.work if isinstance(item, RareWork)]:
            runs = sum(item.rule.runs - item.runs_left for item in deep if item.deep_levels)
            parts = [f"{frames} frames, {runs} runs" if frames or is_last else "surveying"]
        elif not any(item.rule.is_open for item in self._plan.work):
            parts.insert(0, f"{done}/{len(points)} points")
        if not is_last and (left := self._plan.seconds_left(self._workers) or 0) >= 1:
            parts.append(f"{self._plan.certainty} {tqdm.format_interval(left)} left".strip())
        if compiling:
            more = len(compiling) - _MOST_NAMES
            separator = "; " if any("," in name for name in compiling) else ", "
            parts.append(f"compiling {separator.join(compiling[:_MOST_NAMES])}")
            parts[-1] += f" and {more} more" * (more > 0)
        return f"[{tqdm.format_interval(time.monotonic() - self._started)}] {', '.join(parts)}"

    def __enter__(self) -> Self:
        self._show(is_last=False)  # before any worker has begun to compile
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):  # the terminal may have hung up
            self._show(is_last=True)


def _sampler_rows(name: str, item: RareWork) -> list[_Row]:
    """The rows for a curve's sampler: its survey while that runs, and then its deepest estimate."""
    if not item.deep_levels:
        is_surveying = bool(item.survey and item.survey.running)
        return [_Row(name, "", ("",) * len(_COLUMNS), "searching")] * is_surveying
    runs, level = item.series.runs, item.deep_levels[-1]
    estimate, done = runs.estimate(level), len(runs.at(level))
    rates = [f"{estimate[rate]:.2e}" if estimate else "" for rate in ("ber", "fer")]
    cells = f"{done} runs" * bool(done), "", "", *rates, ""
    state = "running" if runs.running else "done" if item.runs_left <= 0 else ""
    return [_Row(name, f"{round(level + item.offset, 6) + 0.0:g}", cells, state)]
