"""A chart's numbers as a .mat file."""

import io
from typing import Any

import numpy as np
import scipy

from jaxeq.files.text import printable
from jaxeq.simulation.figures.chart import Chart


def as_mat(chart: Chart) -> bytes:
    """A chart as a .mat file, with the struct arrays `curves`, `published` and `theory`."""
    curves: list[dict[str, Any]] = [
        {"name": c.name, "x": c.x, "y": c.y, "low": c.low, "high": c.high, "joined": c.is_firm}
        | {"estimated": c.is_estimate, "untrusted": c.is_untrusted}
        | {key: v.astype(float) for key, v in c.columns.items() if v.dtype.kind != "U"}
        for c in chart.curves
    ]
    variables: dict[str, object] = {
        "version": 1.0,
        "title_text": printable(chart.title),
        "x_name": f"{chart.x}_db",
        "y_name": chart.y,
    }
    variables["curves"] = _structs(curves)
    for name, lines in (("published", chart.published), ("theory", chart.theory)):
        variables[name] = _structs(
            [{"name": line.name, "x": line.x, "y": line.y} for line in lines]
        )
    file = io.BytesIO()
    scipy.io.savemat(file, variables, oned_as="column")
    return file.getvalue()


def _structs(records: list[dict[str, object]]) -> np.ndarray:
    fields = [(name, object) for name in (records[0] if records else ("name", "x", "y"))]
    return np.array([tuple(record.values()) for record in records], fields)
