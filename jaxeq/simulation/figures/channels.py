"""The figure of a sweep's channels: each one's pulse and spectrum."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeq.files.output.drawing import COLOURS, new_figure, plain_text, short
from jaxeq.link.channels.channel import Channel, paths_of, response_of
from jaxeq.link.channels.fading import Fading, Rayleigh
from jaxeq.link.channels.pulse_shapes import without_faint_ends
from jaxeq.link.channels.user_fading import UsersFading
from jaxeq.simulation.experiment.channels import NamedChannel

_MOST_PANELS = 6
_MARKED_TAPS = 80  # more are drawn as a line alone
_SHOWN = 1e-3  # the share of a long pulse's energy that may lie outside the picture
_RANGE_DB = 70


@plain_text
def plot_channels(channels: list[NamedChannel]) -> Figure:
    """Draw a row of panels for the first channels and streams. Fading is shown by its rms."""
    shown = [
        (channel, stream) for channel in channels for stream in _streams_to_draw(channel.model)
    ]
    shown = shown[:_MOST_PANELS]
    figure = new_figure(9, 0.2 + 2.5 * len(shown))
    for (left, right), (channel, stream) in zip(
        figure.subplots(len(shown), 2, squeeze=False), shown
    ):
        _draw_pulse(left, channel.model, stream)
        _draw_spectrum(right, channel.model, stream)
        left.set_title(short(channel.label), parse_math=False, fontsize="medium", loc="left")
        if streams := channel.model.streams:
            is_alone = len(_streams_to_draw(channel.model)) == 1
            which = "each stream" if is_alone else f"stream {stream + 1} of {streams}"
            right.set_title(which, fontsize="medium", loc="right")
        for axes in (left, right):
            axes.grid(linewidth=0.4, alpha=0.6)
    return figure


def _streams_to_draw(channel: Channel) -> range:
    """All of a channel's streams; or the first, if they fade alike."""
    model = channel.taps
    are_alike = isinstance(model, Fading) and not (isinstance(model, UsersFading) and model.streams)
    return range(1 if are_alike else channel.streams or 1)


def _draw_pulse(axes: Axes, channel: Channel, stream: int) -> None:
    lines, what = paths_of(channel, stream), "tap"
    if isinstance(channel.taps, Fading):
        lines, what = np.linalg.norm(lines, axis=0)[None], "rms tap"
    elif np.iscomplexobj(lines):
        lines, what = abs(lines), "|tap|"
    time = np.arange(lines.shape[1]) / channel.sps
    shown = without_faint_ends(np.linalg.norm(lines, axis=0), _SHOWN)
    for i, line in enumerate(lines):
        colour = COLOURS[4 - i % 5]
        axes.plot(time, line, ".-" if len(shown) <= _MARKED_TAPS else "-", color=colour, lw=0.8)
    if 1 < len(lines) <= 5:  # as many as there are colours
        axes.legend([f"antenna {i + 1}" for i in range(len(lines))], fontsize="small")
    label = "delay (symbols)"
    if len(time) > _MARKED_TAPS and len(shown) < len(time) / 2:
        peak = time[np.linalg.norm(lines, axis=0).argmax()]
        reach = max(len(shown) / channel.sps, 8)
        axes.set_xlim(max(peak - reach, 0), min(peak + reach, time[-1]))
        label += f"; the whole pulse has {len(time) / channel.sps:.0f}"
    axes.axhline(0, color="black", linewidth=0.4)
    axes.set(xlabel=label, ylabel=what)


def _draw_spectrum(axes: Axes, channel: Channel, stream: int) -> None:
    """Draw the spectrum of all antennas together, and that of the noise if it is coloured."""
    kind = response_of(channel)
    is_flat = isinstance(channel.taps, Rayleigh)  # on average, and it may have thousands of paths
    paths = np.ones((1, 1)) if is_flat else paths_of(channel, stream)
    size = max(1024, 2 * kind.length)
    frequency = np.fft.fftshift(np.fft.fftfreq(size, 1 / kind.sps))

    def decibels(rows: np.ndarray) -> np.ndarray:
        energies = np.sum(abs(np.fft.fft(np.atleast_2d(rows), size)) ** 2, 0)
        return 10 * np.log10(np.fft.fftshift(energies) + 1e-300)

    signal = decibels(paths)
    axes.plot(frequency, signal.clip(signal.max() - _RANGE_DB), color=COLOURS[4], label="channel")
    if kind.filters is not None:
        noise = -decibels(np.asarray(kind.filters[-1, :, 0]))
        axes.plot(frequency, noise, "--", color=COLOURS[3], label="noise, relative to white")
        axes.legend(fontsize="small")
    low, high = axes.get_ylim()
    axes.set(
        xlim=(-kind.sps / 2 * kind.is_complex, kind.sps / 2),
        ylim=(min(low, high - 6), high + (high - low < 6) * 3),
        xlabel="frequency (cycles a symbol)",
        ylabel="power (dB)" if kind.antennas == 1 else "power of all antennas (dB)",
    )
