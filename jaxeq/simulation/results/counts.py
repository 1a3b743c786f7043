"""All that a folder has counted, and the tables that report it.

A point's counts come from the journal. Where the tables show more (the folder was copied without
its journal, say), the tables' rows are carried on as they are.
"""

import itertools
import logging
import re
from collections.abc import Callable, Container, Iterable
from typing import Any, NamedTuple

from jaxeq.files.text import printable
from jaxeq.receiver.registry import PAPER_RECEIVERS
from jaxeq.simulation.frames.tally import rates_of
from jaxeq.simulation.results.estimates import (
    FEWEST_RUNS,
    Bounds,
    Distrust,
    Runs,
    reason_to_distrust,
)
from jaxeq.simulation.results.journal import Pieces
from jaxeq.simulation.results.labels import ADDED, CURVE, LABELS, Labels, curve_key, record_of
from jaxeq.simulation.results.stop_rule import Point, StopRule, extrapolated
from jaxeq.simulation.results.tables import COUNTED, Row, Rows, fer_interval

Run = dict[str, Any]
_WORTHWHILE = 20  # failed frames that a thrifty point must be expected to collect
_REACHED = 1.5  # times its BER: the top of an interval with which a count needs no estimate
_ESTIMATED = "method", "runs", "status", "ber", "ber_low", "ber_high", "fer", "fer_low", "fer_high"
_WITH_DECODER_STATE = 100  # the least that an LDPC decoder's state adds to an algorithm's number
_DECODERS = "LDPC afresh", "LDPC messages kept"
# What sweeps before version 4 of the folder put in place of the user's own, by the latter's label.
_ONCE_REPLACED = {
    "own_fading": ("the built-in fading in place of your model's draw", "own fading"),
    "own_link": ("a plain Link in place of your subclass", "own link"),
    "ignores_fading": ("an estimator that follows fading", "fading=False"),
}
_ITERATIONS = re.compile(r", iterations=(\d+)(?!.*, iterations=)")  # the last in a name
_log = logging.getLogger("jaxeq")


class _Carried(NamedTuple):
    """A point's rows as a folder's tables had them, for when its journal has less."""

    row: Row
    by_iteration: Rows


class CurveCounts:
    """The counts of one curve, at each of its points."""

    def __init__(self, key: str, labels: Labels, info_bits: int, esn0_offset: float) -> None:
        self.labels, self.info_bits, self.esn0_offset = labels, info_bits, esn0_offset
        self.points: dict[float, Point] = {}
        self.carried: dict[float, _Carried] = {}
        self.carried_earlier: dict[float, Rows] = {}
        """The rows that the tables had for the same frames after fewer iterations."""
        self.runs = Runs(f"{key}#runs")
        self.carried_estimates: dict[float, Row] = {}
        self.bounds: Bounds | None = None

    def counts(self, point: Point) -> Row:
        """A point's counts and rates, from the journal or the tables, whichever has more frames."""
        if carried := self._ahead_of(point):
            return carried.row
        return {"frames": point.tally.frames} | rates_of(point.tally, self.info_bits)

    def is_done(self, point: Point) -> bool:
        carried = self._ahead_of(point)
        if point.rule.is_open:
            return bool(carried or point.tally.frames)
        if point.done or not carried:
            return point.done
        return point.rule.is_met(carried.row["frames"], carried.row["frame_errors"])

    def is_skipped(self, point: Point) -> bool:
        """Whether the points before this one have reached the target, or foretell no errors."""
        rule, before = point.rule, self._finished_before(point)
        if rule.is_open:
            return any(before)
        if rule.is_thrifty and self.expected_fer(point) * rule.max_frames < _WORTHWHILE:
            return True
        return rule.target_ber is not None and any(self.ber(p) <= rule.target_ber for p in before)

    def expected_fer(self, point: Point) -> float:
        last = [(p.ebn0_db, *self._failures(p)) for p in self._finished_before(point)[-2:]]
        return extrapolated([(db, max(failed, 0.5) / n) for db, failed, n in last], point.ebn0_db)

    def _finished_before(self, point: Point) -> list[Point]:
        return [p for db, p in self.points.items() if db < point.ebn0_db and self.is_done(p)]

    def _failures(self, point: Point) -> tuple[int, int]:
        if carried := self._ahead_of(point):
            return carried.row["frame_errors"], carried.row["frames"]
        return point.tally.frame_errors, point.tally.frames

    def ber(self, point: Point) -> float:
        if carried := self._ahead_of(point):
            return carried.row["ber"]
        return point.tally.bit_errors / (point.tally.frames * self.info_bits)

    def rows(self) -> list[tuple[Row, Rows]]:
        """Each point's row of results.csv, and its rows of iterations.csv."""
        distrust, rows = self.distrust(), []
        for point in self.points.values():
            row, by_iteration = self._counted_rows(point)
            rows.append((row | self._estimate(point, row, distrust), by_iteration))
        return rows

    def distrust(self) -> Distrust | None:
        if not self.runs.finished:
            return None
        counted = (self._counted_rows(point)[0] for point in self.points.values())
        return reason_to_distrust(
            self.runs, (r for r in counted if r["method"] == "count"), self.bounds
        )

    def _estimate(self, point: Point, count: Row, distrust: Distrust | None) -> Row:
        """The estimate that replaces a point's counted rates; none if the count is good enough."""
        level, estimate = point.ebn0_db, self.runs.estimate(point.ebn0_db)
        if estimate:
            is_done = estimate["runs"] >= (point.rule.runs or FEWEST_RUNS)
            is_untrusted = distrust is not None and level >= distrust.ebn0_db
            estimate["status"] = "untrusted" if is_untrusted else "done" if is_done else "partial"
        carried = self.carried_estimates.get(level, {})
        estimate = carried if carried.get("runs", 0) > estimate.get("runs", 0) else estimate
        if not estimate:
            is_passed = point.rule.runs and self.runs.finished and level > self.runs.levels[0]
            is_left = is_passed and not (count["frames"] or self.runs.at(level))
            return {"status": "untrusted" if distrust else "skipped"} if is_left else {}
        if count.get("frame_errors") and count["method"] == "count":
            reach = estimate["ber_high"] / estimate["ber"]
            is_reached = count["ber_high"] / count["ber"] <= max(_REACHED, reach)
            is_safer = estimate["status"] == "untrusted" and count["frame_errors"] >= _WORTHWHILE
            if is_reached or is_safer:
                return {}
        return estimate

    def _counted_rows(self, point: Point) -> tuple[Row, Rows]:
        row = COUNTED | self.counts(point) | self.labels | {"ebn0_db": point.ebn0_db}
        skipped = not row["frames"] and self.is_skipped(point)
        row["status"] = "done" if self.is_done(point) else "skipped" if skipped else "partial"
        row["info_bits"] = self.info_bits
        row |= fer_interval(row) | {"esn0_db": round(point.ebn0_db + self.esn0_offset, 6) + 0.0}
        if carried := self._ahead_of(point):
            return row, carried.by_iteration
        tally, bits = point.tally, point.tally.frames * self.info_bits
        by_iteration = itertools.zip_longest(tally.errors_by_iteration, tally.failed_by_iteration)
        return row, [
            row
            | {"iteration": i, "bit_errors": errors, "ber": errors / bits, "frame_errors": failed}
            for i, (errors, failed) in enumerate(by_iteration, 1)
        ]

    def earlier_rows(self, iterations: int) -> Rows:
        """The rows of the curve that the same frames give after fewer iterations."""
        name, rows = _ITERATIONS.sub(f", iterations={iterations}", self.labels["curve"]), []
        for level, point in self.points.items():
            if self._ahead_of(point):
                rows += [
                    x for x in self.carried_earlier.get(level, ()) if x["curve"] == printable(name)
                ]
            elif iterations < len(point.tally.failed_by_iteration):
                row = self._counted_rows(point)[0] | rates_of(
                    point.tally.after(iterations), self.info_bits
                )
                rows.append(
                    row
                    | fer_interval(row)
                    | {"curve": name, "mean_iterations": None, "csi_mse": None}
                )
        return rows

    def _ahead_of(self, point: Point) -> _Carried | None:
        carried = None if point.is_trial else self.carried.get(point.ebn0_db)
        return carried if carried and carried.row["frames"] > point.tally.frames else None


class SweepCounts:
    """The curves of one experiment by key, and the runs that asked for their points.

    `offset_of` gives Es/N0 less Eb/N0 for a curve.
    """

    def __init__(
        self,
        experiment: dict[str, Any],
        offset_of: Callable[[Labels], float],
        curves: dict[str, Labels],
        runs: list[Run],
    ) -> None:
        self.experiment, self.runs, self._offset_of = experiment, runs, offset_of
        self.series = {key: self._series(key, ADDED | labels) for key, labels in curves.items()}
        self._journal: dict[str, Pieces] = {}

    def _series(self, key: str, labels: Labels) -> CurveCounts:
        info_bits = record_of(self.experiment, labels.get("settings", ""))["info_bits"]
        return CurveCounts(key, labels, info_bits, self._offset_of(labels))

    def enter(self, labels: Labels, beside: Container[str] = ()) -> str:
        """Add a curve unless it is known, and return its key. It never joins another's points.

        `beside` has the keys of the curves that the same run asks for, which may share its name.
        """
        if key := self._key_of(labels):
            return key
        key = curve_key(labels)
        keys = {_name(series.labels): other for other, series in self.series.items()}
        as_first = labels | {"curve": labels.get("first_name", labels["curve"])}
        labels = as_first if _name(as_first) in keys else labels
        if namesake := keys.get(_name(labels)):
            cause, words = _difference(self.series[namesake].labels, labels)
            name = words and f"{labels['curve']}, {words}"
            taken = {other[-1] for other in keys if other[:-1] == _name(labels)[:-1]} | {""}
            numbered = (f"{name or labels['curve']} ({i})" for i in range(2, len(keys) + 3))
            name = next(text for text in (name, *numbered) if text not in taken)
            if namesake not in beside:
                _log.warning(
                    '%s was counted here with %s: it stays as it is, and new work goes to "%s"',
                    *(labels["curve"], cause, name),
                )
            labels = labels | {"curve": name}
        self.series[key] = self._series(key, ADDED | labels)
        return key

    def _key_of(self, labels: Labels) -> str | None:
        """The key of the curve with these labels, if the folder has one."""
        if (key := curve_key(labels)) in self.series:
            return key
        # Before version 4 a folder did not record a user's decoder, and it is taken to be this one.
        decoder = labels.get("own_decoder")
        older = curve_key({name: x for name, x in labels.items() if name != "own_decoder"})
        if not (decoder and older in self.series):
            return None
        recorded = self.series[older].labels.setdefault("own_decoder", decoder)
        return older if recorded == decoder else None

    def carry(self, points: Rows, by_iteration: Rows) -> None:
        """Take over the rows of a folder's tables. Version 1 has no other record of its curves."""
        channels = {printable(label): label for label in self.experiment["channels"]}
        known = {_name(series.labels): series for series in self.series.values()}
        iterations: dict[tuple[str | float, ...], Rows] = {}
        for row in by_iteration:
            iterations.setdefault((*_name(row), row["ebn0_db"]), []).append(row)
        earlier, last = (
            self.experiment.get("earlier_iterations", ()),
            self.experiment.get("iterations"),
        )
        for row in points:
            if (match := _ITERATIONS.search(row["curve"])) and int(match[1]) in earlier:
                whole = row | {"curve": _ITERATIONS.sub(f", iterations={last}", row["curve"])}
                if _name(row) not in known and _name(whole) in known:
                    known[_name(whole)].carried_earlier.setdefault(row["ebn0_db"], []).append(row)
                    continue
            if _name(row) not in known:
                labels = {name: row[name] for name in LABELS}
                labels["channel"] = channels.get(row["channel"], row["channel"])
                known[_name(row)] = self.series[self.enter(labels)]
            if row["method"] == "rare":
                estimate = {name: row[name] for name in _ESTIMATED}
                known[_name(row)].carried_estimates[row["ebn0_db"]] = estimate
            if row["frames"]:
                carried = _Carried(row, iterations.get((*_name(row), row["ebn0_db"]), []))
                known[_name(row)].carried[row["ebn0_db"]] = carried

    def begin(
        self, run: Run, curves: list[Labels], journal: Iterable[tuple[str, int, object]]
    ) -> None:
        """Lay out the points of all runs and of this one, and count what the journal has."""
        for earlier in self.runs:  # version 1 named only the receivers
            names = earlier["receivers"] or PAPER_RECEIVERS
            keys = [
                key for key, series in self.series.items() if series.labels["receiver"] in names
            ]
            earlier.setdefault("curves", keys)
        together = set(map(curve_key, curves))
        run["curves"] = [self.enter(labels, together) for labels in curves]
        found = {"workers": None, "levels": None}
        repeats = [r for r in self.runs if r | found == run | found]
        for repeat in repeats:
            run |= {name: repeat.get(name, {}) for name in found}
        self.runs = [*(r for r in self.runs if r not in repeats), run]

        for name, first, piece in journal:
            self._journal.setdefault(name, []).append((first, piece))
        for key, series in self.series.items():
            series.runs = self.runs_of(key, "runs")
            asked = (db for each in self.runs for db in _levels(each, key))
            for db in sorted({*series.carried, *asked}):
                series.points[db] = self._point(key, db)

    def ask(self, key: str, ebn0_db: float) -> Point:
        """Add a level to one curve for this run, and return its point."""
        series, run = self.series[key], self.runs[-1]
        if ebn0_db not in _levels(run, key):
            run["levels"].setdefault(key, []).append(ebn0_db)
            series.points = dict(
                sorted((series.points | {ebn0_db: self._point(key, ebn0_db)}).items())
            )
        return series.points[ebn0_db]

    def trial(self, key: str, ebn0_db: float, purpose: str, rule: StopRule) -> Point:
        """A point whose frames only guide the sweep. They are in the journal, and in no table."""
        return self._replayed(Point(f"{key}@{ebn0_db}#{purpose}", ebn0_db, rule))

    def runs_of(self, key: str, purpose: str) -> Runs:
        """A curve's runs of the rare-failure sampler, with those that the journal already has."""
        runs = Runs(f"{key}#{purpose}")
        for piece in self._journal.get(runs.key, ()):
            runs.offer(*piece)
        return runs

    def _point(self, key: str, db: float) -> Point:
        rules = [
            StopRule(**{name: run[name] for name in StopRule._fields if name in run})
            for run in self.runs[::-1]
            if db in _levels(run, key)
        ] or [StopRule(self.series[key].carried[db].row["frames"])]
        return self._replayed(Point(f"{key}@{db}", db, *rules))

    def _replayed(self, point: Point) -> Point:
        for piece in self._journal.get(point.key, ()):
            point.offer(*piece)
        point.forget_earlier_rules()
        return point

    def tables(self) -> tuple[Rows, Rows]:
        """The rows of results.csv and of iterations.csv."""
        points: Rows = []
        by_iteration: Rows = []
        for series in self.series.values():
            for iterations in self.experiment.get("earlier_iterations", ()):
                points += series.earlier_rows(iterations)
            for row, group in series.rows():
                points.append(row)
                by_iteration += group
        return points, by_iteration


def _difference(older: Labels, newer: Labels) -> tuple[str, str]:
    """What an older curve was counted with, and the words that set a newer of its name apart."""
    for label, (replaced, own) in _ONCE_REPLACED.items():
        if label in newer and label not in older:
            return replaced, own
    if older["interleaver"] != newer["interleaver"]:
        return f"the interleaver {older['interleaver']}", f"interleaver={newer['interleaver']}"
    resumes = [labels["algorithm"] > _WITH_DECODER_STATE for labels in (older, newer)]
    if resumes[0] != resumes[1]:
        return _DECODERS[resumes[0]], _DECODERS[resumes[1]]
    for label, words in (("algorithm", "algorithm {}"), ("sums", "{} sums")):
        if older[label] != newer[label]:
            return words.format(older[label]), words.format(newer[label])
    return "other settings or code", ""


def _name(row: Row) -> tuple[str, ...]:
    return tuple(printable(row[column]) for column in CURVE)


def _levels(run: Run, key: str) -> list[float]:
    return [*run["ebn0"], *run.get("levels", {}).get(key, ())] if key in run["curves"] else []
