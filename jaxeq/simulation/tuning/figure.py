"""The figure of a tuning run."""

from typing import TYPE_CHECKING

import numpy as np

from jaxeq.files.output.drawing import COLOURS, new_figure, plain_text
from jaxeq.receiver.iteration import Schedule
from jaxeq.simulation.tuning.train import Tuning

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@plain_text
def plot_tuning(tuning: Tuning) -> "Figure":
    history, receiver = tuning.history, tuning.receiver
    figure = new_figure(4 * (2 + ("rho" in history)), 3.4)
    curve, schedule, *rest = figure.subplots(1, 2 + ("rho" in history))
    curve.plot(history["loss"], color=COLOURS[4], label="loss (bits)")
    curve.plot(np.where(history["ber"] > 0, history["ber"], np.nan), color=COLOURS[0], label="BER")
    curve.set(xlabel="step", yscale="log", title="On the training frames")
    for name, colour in zip(Schedule._fields, COLOURS[2:]):
        schedule.plot(
            np.arange(receiver.iterations) + 1,
            getattr(receiver, name),
            "o-",
            color=colour,
            label=name,
        )
    schedule.set(xlabel="iteration", title="Tuned schedule")
    for axes in rest:
        axes.plot(history["rho"], color=COLOURS[5], label="ρ")
        axes.set(xlabel="step", ylim=(0, 1), title="Threshold")
    for axes in figure.axes:
        axes.legend(fontsize="small")
        axes.grid(linewidth=0.4, alpha=0.6)
        axes.locator_params(axis="x", integer=True)
    return figure
