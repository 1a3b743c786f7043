"""report.png: the link that was fitted, the samples before and after, and where the errors are."""

from typing import Any

import numpy as np
from matplotlib import mlab
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeq.files.links.captured_link import CapturedLink
from jaxeq.files.output.drawing import COLOURS, label_decades, new_figure, plain_text, short
from jaxeq.signals.captures.counting import Loss
from jaxeq.signals.captures.error_counter import ReceiverScore
from jaxeq.signals.captures.receivers import Chunk
from jaxeq.signals.captures.training import TrainedModel

_COLOURS = {"ffe": COLOURS[0], "dfe": COLOURS[3], "shortened": COLOURS[4], "map": COLOURS[2]}
_MOST_POINTS = 6000
_BARS: dict[str, Any] = {"histtype": "stepfilled", "color": COLOURS[4]}  # one shape, not hundreds


@plain_text
def plot_capture(
    name: str,
    trained: TrainedModel,
    link: CapturedLink,
    shown: Chunk,
    scores: dict[str, ReceiverScore],
    losses: list[Loss],
    is_blind: bool,
) -> Figure:
    """The figure. Of two signals, all but the errors are the first's."""
    figure = new_figure(12, 9)
    axes = figure.subplot_mosaic("psc;bal;eee")
    model = trained.models[0]
    pulses = model.in_coloured_noise(1.0)[0]
    _draw_pulses(axes["p"], trained.gains[0] * pulses, model.sps)
    _draw_spectra_and_curve(axes["s"], axes["c"], trained, pulses)
    peak = abs(pulses[:, 0]).argmax() % model.sps
    _draw_values(axes["b"], shown.samples[:, peak], "Before: at the largest tap")
    sliced = shown.sliced[:, :2] @ [1, 1j] / 2**0.5 if trained.streams.rails else shown.sliced[:, 0]
    _draw_values(axes["a"], sliced, "After: at the DFE's slicer")
    llr = shown.llr["shortened"].ravel()
    edge = np.quantile(abs(llr), 0.99 if len(model.points) == 2 else 0.6) * 1.2 + 1e-9
    axes["l"].hist(llr, 150, range=(-edge, edge), log=True, **_BARS)
    label_decades(axes["l"])
    axes["l"].minorticks_off()
    axes["l"].set(title="After: the LLRs of shortened", xlabel="LLR", ylabel="bits")
    width = trained.streams.width * trained.streams.counted
    for i, loss in enumerate(losses):
        label = None if i else "lock lost"
        axes["e"].axvline(loss.bits_before / width, color="black", ls=":", lw=1.2, label=label)
    _draw_errors(axes["e"], scores, width, is_blind)
    for each in axes.values():
        each.grid(linewidth=0.4, alpha=0.6)
    figure.suptitle(f"{short(name)}: Es/N0 {link.esn0_db:.1f} dB", parse_math=False)
    return figure


def _draw_pulses(axes: Axes, pulses: np.ndarray, sps: int) -> None:
    pulses, what = (abs(pulses), "|tap|") if np.iscomplexobj(pulses) else (pulses, "tap")
    delays = (np.arange(len(pulses)) - abs(pulses[:, 0]).argmax()) / sps
    for stream, (taps, colour) in enumerate(zip(pulses.T, (4, 3, 2, 0)), 1):
        axes.plot(delays, taps, ".-", color=COLOURS[colour], lw=0.8, label=f"stream {stream}")
    if pulses.shape[1] > 1:
        axes.legend(fontsize="small")
    axes.axhline(0, color="black", linewidth=0.4)
    axes.set(title="The pulse", xlabel="delay (symbols)", ylabel=f"{what}, in the capture's units")


def _draw_spectra_and_curve(
    spectrum: Axes, curve: Axes, trained: TrainedModel, pulses: np.ndarray
) -> None:
    """Draw the spectra and the static curve, beside what the pulse alone would give."""
    training, model = trained.signals[0], trained.models[0]
    linear = model._replace(taps=pulses).pulses(training.symbols.on(model.points))[training.usable]
    samples = training.samples[training.usable]
    noise = model.curve(samples) - linear
    phase = np.arange(len(noise)) % model.sps
    means = np.array([noise[phase == k].mean() for k in range(model.sps)])[phase]
    linear, noise, is_complex = linear + means, noise - means, np.iscomplexobj(noise)

    for values, label, colour in ((linear, "signal", COLOURS[4]), (noise, "noise", COLOURS[3])):
        welch = mlab.psd(values, 128, model.sps, noverlap=64, sides="twosided")
        density, frequency = map(np.asarray, welch)
        spectrum.plot(frequency, 10 * np.log10(density + 1e-30), color=colour, label=label)
    response = np.polyval(model.whitening, np.exp(2j * np.pi * frequency / model.sps))
    fitted = trained.white_vars[0] / model.sps / abs(response) ** 2
    spectrum.plot(frequency, 10 * np.log10(fitted), "k--", lw=0.8, label="noise, fitted")
    spectrum.set(title="Spectra", xlabel="frequency (cycles a symbol)", ylabel="density (dB)")
    spectrum.set_xlim(-model.sps / 2 * is_complex, model.sps / 2)
    spectrum.legend(fontsize="small")

    size = abs if is_complex else np.real
    every = 1 + len(samples) // _MOST_POINTS
    curve.plot(
        size(linear[::every]), size(samples[::every]), ".", ms=1.5, alpha=0.3, color=COLOURS[1]
    )
    grid = np.linspace(model.curve.low, model.curve.high, 100).astype(samples.dtype)
    curve.plot(size(model.curve(grid)), size(grid), color="black", linewidth=1)
    curve.set(
        title="The static curve" + " (not kept)" * ("curve" not in trained.features.names),
        xlabel="what a linear link would give (rms)",
        ylabel="sample (rms)",
    )


def _draw_values(axes: Axes, values: np.ndarray, title: str) -> None:
    edge = 1.3 * np.quantile(abs(values), 0.99) + 1e-9
    if np.iscomplexobj(values):
        axes.hist2d(values.real, values.imag, 100, range=[(-edge, edge)] * 2, cmap="Blues")
        axes.set(title=title, xlabel="I", ylabel="Q", aspect="equal")
    else:
        axes.hist(values, 200, range=(-edge, edge), **_BARS)
        axes.set(title=title, xlabel="value (rms)", ylabel="symbols")


def _draw_errors(axes: Axes, scores: dict[str, ReceiverScore], width: int, is_blind: bool) -> None:
    for name, score in scores.items():
        edges = np.cumsum([0, *score.bits]) / width
        label = f"{name}: {score.errors.sum():{'.3g' if is_blind else '.0f'}}"
        axes.stairs(score.errors, edges, baseline=None, color=_COLOURS[name], label=label)
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    label_decades(axes)
    axes.set(
        title="Bit errors along the capture" + ", as the LLRs predict them" * is_blind,
        xlabel="symbols decided" if is_blind else "symbols counted",
        ylabel=f"errors in {score.bits.max()} bits",
        xlim=(0, edges[-1]),
        ylim=(-0.1, 3 * max(1, *(each.errors.max() for each in scores.values()))),
    )
    axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
