"""The figure of a burst: its channel, its symbols, and how its blocks converged."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxeq.files.output.drawing import COLOURS, label_decades, new_figure, plain_text
from jaxeq.signals.recordings.decoding.blocks import DecodedBlock
from jaxeq.signals.recordings.synchronization.synchronizer import Synchronizer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN_SYMBOLS, _SHOWN_STEP = 2**17, 48  # of the channel
_MOST_POINTS = 4000


@dataclasses.dataclass
class BurstPlotData:
    """What the figure shows of a burst. Its size is bounded."""

    times: list[np.ndarray] = dataclasses.field(default_factory=list)
    gains: list[np.ndarray] = dataclasses.field(default_factory=list)
    """The power at each lag of `lags`, at those times."""
    lags: np.ndarray | None = None
    symbols: tuple[np.ndarray, np.ndarray] | None = None
    expected_errors: list[list[float]] = dataclasses.field(default_factory=list)

    def add(self, block: DecodedBlock, sync: Synchronizer, first: int) -> None:
        if sum(map(len, self.times)) * _SHOWN_STEP < _SHOWN_SYMBOLS:
            lags = sync.window()[0] + np.arange(block.power.shape[1])
            self.lags = lags if self.lags is None else self.lags
            power = block.power[::_SHOWN_STEP]
            self.gains.append(np.array([np.interp(self.lags, lags, row, 0, 0) for row in power]))
            self.times.append(sync.time(first + _SHOWN_STEP * np.arange(len(power))))
            self.expected_errors.append(block.expected_errors)
            self.symbols = self.symbols or block.symbols


@plain_text
def burst_figure(view: BurstPlotData, title: str, symbol_rate: float) -> "Figure":
    assert view.lags is not None and view.symbols is not None
    figure = new_figure(10, 6.2)
    axes = figure.subplot_mosaic("ccc;bai")
    gains = np.concatenate(view.gains)
    decibels = 10 * np.log10(gains.T / (gains.sum(1).mean() + 1e-300) + 1e-9)
    delays = (view.lags - view.lags[0]) / symbol_rate * 1000
    image = axes["c"].pcolormesh(
        np.concatenate(view.times), delays, decibels, vmin=-30, vmax=5, rasterized=True
    )
    figure.colorbar(image, label="tap power (dB)", pad=0.01)
    axes["c"].set(xlabel="time in the recording (s)", ylabel="delay (ms)", title="The channel")
    for key, symbols, name in zip("ba", view.symbols, ("Before", "After")):
        _scatter(axes[key], symbols[:: 1 + len(symbols) // _MOST_POINTS])
        axes[key].set_title(f"{name} equalization, first block")
    for expected_errors in view.expected_errors:
        axes["i"].plot(
            range(1, len(expected_errors) + 1),
            np.maximum(expected_errors, 1e-15),
            ".-",
            color=COLOURS[4],
        )
    axes["i"].set(yscale="log", xlabel="iteration", ylabel="expected bit errors")
    label_decades(axes["i"])
    axes["i"].set(
        title="Convergence of each block", xlim=(0.5, max(4, *map(len, view.expected_errors)) + 0.5)
    )
    axes["i"].locator_params(axis="x", integer=True)
    axes["i"].grid(linewidth=0.4, alpha=0.6)
    figure.suptitle(title, parse_math=False)
    return figure


def _scatter(axes: "Axes", symbols: np.ndarray) -> None:
    """Draw symbols as a scatter plot, or as a histogram if they are real."""
    symbols = np.nan_to_num(symbols)
    edge = 1.6 * np.quantile(abs(symbols), 0.8) + 1e-9
    if np.iscomplexobj(symbols):
        axes.plot(symbols.real, symbols.imag, ".", markersize=1.5, alpha=0.5, color=COLOURS[4])
        axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal", xlabel="I", ylabel="Q")
    else:
        axes.hist(symbols, 80, range=(-edge, edge), histtype="stepfilled", color=COLOURS[4])
        axes.set(xlabel="I", ylabel="symbols")
