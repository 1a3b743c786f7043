"""The curves and lines on a chart."""

from typing import NamedTuple, TypeAlias

import numpy as np

from jaxeq.simulation.figures.styles import LineStyle

Columns: TypeAlias = dict[str, np.ndarray]


class DrawnCurve(NamedTuple):
    """A curve on a chart, with every point that was measured, whether or not it is drawn."""

    name: str
    line_style: LineStyle
    x: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_firm: np.ndarray
    """Which points the line joins: counts with enough failed frames, and trusted estimates."""
    columns: Columns

    @property
    def is_estimate(self) -> np.ndarray:
        return self.columns["method"] == "rare"

    @property
    def is_untrusted(self) -> np.ndarray:
        return self.is_estimate & ~self.is_firm


class DrawnLine(NamedTuple):
    """A line of theory, or published points. A vertical limit has one x, and no y."""

    name: str
    line_style: LineStyle
    x: np.ndarray
    y: np.ndarray


def span(levels: np.ndarray) -> tuple[float, float]:
    """The limits of an axis that shows these levels."""
    low, high = (levels.min(), levels.max()) if len(levels) else (0.0, 1.0)
    margin = 0.03 * (high - low) or 0.5
    return float(low - margin), float(high + margin)
