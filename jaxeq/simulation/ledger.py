"""All the points of an output folder, and the tables that report them."""

from typing import Any, NamedTuple

from jaxeq.simulation.curves import Curve, Grid, digest
from jaxeq.simulation.point import Point, StopRule
from jaxeq.simulation.results import Rows
from jaxeq.simulation.tally import Tally, ber_interval


class Series(NamedTuple):
    """A curve with its points, in order of Eb/N0."""

    curve: Curve
    points: list[Point]

    def ber(self, point: Point) -> float:
        return point.tally.bit_errors / (point.tally.frames * self.curve.receiver.link.code.k)

    def is_skipped(self, point: Point) -> bool:
        target = point.rule.target_ber
        if point.done or target is None:
            return False
        return any(
            p.done and self.ber(p) <= target for p in self.points if p.ebn0_db < point.ebn0_db
        )


def build_series(grid: Grid, current: list[Curve], runs: list[dict[str, Any]]) -> list[Series]:
    """The points that any run asked for, each under the stop rule that was asked for last."""
    found: dict[str, tuple[Curve, dict[float, Point]]] = {}
    for run in runs:
        rule = StopRule(run["max_frames"], run["min_frame_errors"], run["target_ber"])
        for curve in current if run is runs[-1] else grid.curves(run["receivers"]):
            name = digest(curve.labels)
            points = found.setdefault(name, (curve, {}))[1]
            points.update({db: Point(f"{name}@{db}", db, rule) for db in run["ebn0"]})
    return [
        Series(curve, [points[db] for db in sorted(points)]) for curve, points in found.values()
    ]


def tables(all_series: list[Series]) -> tuple[Rows, Rows]:
    """The rows of results.csv and of iterations.csv."""
    points: Rows = []
    by_iteration: Rows = []
    for series in all_series:
        bits = series.curve.receiver.link.code.k
        for point in series.points:
            status = "done" if point.done else "skipped" if series.is_skipped(point) else "partial"
            tally = Tally() if status == "skipped" else point.tally
            row = series.curve.labels | {"ebn0_db": point.ebn0_db, "frames": tally.frames}
            points.append(row | {"status": status, "info_bits": bits} | measures(tally, bits))
            by_iteration += [
                row | {"iteration": i, "bit_errors": errors, "ber": errors / (tally.frames * bits)}
                for i, errors in enumerate(tally.errors_by_iteration, 1)
            ]
    return points, by_iteration


def measures(tally: Tally, info_bits: int) -> dict[str, Any]:
    if not tally.frames:
        return {}
    low, high = ber_interval(tally, info_bits)
    return {
        "bit_errors": tally.bit_errors,
        "frame_errors": tally.frame_errors,
        "ber": tally.bit_errors / (tally.frames * info_bits),
        "fer": tally.frame_errors / tally.frames,
        "ber_low": low,
        "ber_high": high,
        "mean_iterations": tally.iterations / tally.frames,
    }
