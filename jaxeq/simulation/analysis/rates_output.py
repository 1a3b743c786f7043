"""An experiment's information rates and thresholds, as tables and a figure in a folder."""

from pathlib import Path

import numpy as np

from jaxeq.files.output.drawing import save
from jaxeq.files.output.folder import output_folder
from jaxeq.files.output.tables import write_csv
from jaxeq.simulation.analysis.information_rates import Rates, rates_on
from jaxeq.simulation.experiment.curves import Curve
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.figures import rates as figure


def rates_into(out: Path, grid: Grid, curves: list[Curve], has_code: bool, frames: int) -> Rates:
    with output_folder(out, "rates", may_replace=True) as output:
        rates = rates_on(grid, curves, has_code, frames, progress=True)
        _write(output.draft / "rates.csv", rates)
        if len(rates.thresholds["curve"]):
            _write(output.draft / "thresholds.csv", rates.thresholds)
        save(figure.plot_rates(rates), output.draft / "rates.png")
        output.publish()
    return rates


def _write(path: Path, columns: dict[str, np.ndarray]) -> None:
    rows = zip(*(column.tolist() for column in columns.values()))
    write_csv(path, (dict(zip(columns, row)) for row in rows), columns)
