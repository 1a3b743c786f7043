"""What decoding leaves in its folder: the payload, a report, and a figure."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxeq.checks import InputError
from jaxeq.files.text import write_atomically, write_versioned
from jaxeq.recordings.baseband import Baseband
from jaxeq.recordings.burst import Transmission, View
from jaxeq.results.drawing import COLOURS, new_figure, plain_text, save, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT, VERSION = "jaxeq-report", 1
_MOST_POINTS = 4000


def _payloads(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if re.fullmatch(r"payload(-\d+)?\.bin", path.name)]


def check_free(folder: Path, overwrite: bool) -> None:
    if (taken := _payloads(folder)) and not overwrite:
        raise InputError(f"{min(taken)} exists already: choose another folder, or give --overwrite")


def write_report(
    folder: Path, name: str, signal: Baseband, found: list[Transmission], view: View
) -> None:
    """payload.bin holds all transmissions in turn. If there are several, each has its own too."""
    files = {"payload.bin": b"".join(transmission.payload for transmission in found)}
    if len(found) > 1:
        files |= {f"payload-{i}.bin": each.payload for i, each in enumerate(found, 1)}
    for file, content in files.items():
        write_atomically(folder / file, content)
    for stale in _payloads(folder):
        if stale.name not in files:
            stale.unlink()

    entries = []
    for transmission in found:
        entry = transmission._asdict()
        entry["bytes"] = len(entry.pop("payload"))
        entry["blocks"] = [block._asdict() for block in entry.pop("blocks")]
        entries.append(entry)
    recording = {
        "name": name,
        "rate": signal.recording.rate,
        "duration_s": signal.duration,
        "read_as": signal.name,
        "carrier_hz": signal.carrier_hz,
    }
    document = {"recording": recording, "transmissions": entries}
    write_versioned(folder / "report.json", FORMAT, VERSION, document)
    shown = found[0]
    title = f"{short(name)}: {short(shown.mode)}, {shown.snr_db:.1f} dB"
    save(_plot(view, title, signal.waveform.symbol_rate), folder / "report.png")


@plain_text
def _plot(view: View, title: str, symbol_rate: float) -> "Figure":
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
    for doubts in view.doubts:
        axes["i"].plot(range(1, len(doubts) + 1), np.maximum(doubts, 1e-15), ".-", color=COLOURS[4])
    axes["i"].set(yscale="log", xlabel="iteration", ylabel="expected bit errors")
    axes["i"].set(
        title="Convergence of each block", xlim=(0.5, max(4, *map(len, view.doubts)) + 0.5)
    )
    axes["i"].locator_params(axis="x", integer=True)
    axes["i"].grid(linewidth=0.4, alpha=0.6)
    figure.suptitle(title, parse_math=False)
    return figure


def _scatter(axes: "Axes", symbols: np.ndarray) -> None:
    """A real alphabet has no imaginary part left after equalization."""
    symbols = np.nan_to_num(symbols)
    edge = 1.6 * np.quantile(abs(symbols), 0.8) + 1e-9
    if np.iscomplexobj(symbols):
        axes.plot(symbols.real, symbols.imag, ".", markersize=1.5, alpha=0.5, color=COLOURS[4])
        axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal", xlabel="I", ylabel="Q")
    else:
        axes.hist(symbols, 80, range=(-edge, edge), color=COLOURS[4])
        axes.set(xlabel="I", ylabel="symbols")
