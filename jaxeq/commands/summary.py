"""What a command understood of its input. A user cannot see a misreading otherwise."""

from pathlib import Path

import numpy as np

from jaxeq import limits
from jaxeq.files.notation import parse_channel
from jaxeq.files.text import printable
from jaxeq.link.channels.channel import Channel, response_of
from jaxeq.link.channels.fading import Fading
from jaxeq.link.channels.user_fading import UsersFading, draws_complex_taps
from jaxeq.link.constellation import as_constellation
from jaxeq.receiver.registry import is_reference
from jaxeq.runtime.devices import describe_devices
from jaxeq.simulation.experiment.channels import NamedChannel
from jaxeq.simulation.experiment.curves import Curve
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.experiment.object_settings import kind_of

_WEAK_RATE = 0.7
_MOST_LINES = 8  # on one subject
_MOST_TAPS = 64  # that are printed
_SLOW_TAPS = 16  # from which `time` takes several times as long as `frequency`


def print_summary(
    grid: Grid, curves: list[Curve], out: Path, device: str = "", *, has_code: bool = True
) -> None:
    e = grid.experiment
    modulations = (
        f"{label} ({len(as_constellation(m).points)} points)"
        for label, m in grid.modulations.items()
    )
    subjects = {
        "channel": [_channel(channel, e.normalize) for channel in grid.channels],
        "pulse": [channel.origin for channel in grid.channels if channel.origin],
        "capture": [
            line for channel in grid.channels for line in _capture(channel, grid, has_code)
        ],
        "noise": list(dict.fromkeys(filter(None, (_noise(c.model) for c in grid.channels)))),
        "Eb/N0": _energy(grid),
        "code": list(dict.fromkeys(f"{part.code_label}: {part.code}" for part in grid.parts)),
        "interleaver": [each.label for each in grid.interleavers],
        "modulation": [", ".join(modulations)],
        "overhead": list(dict.fromkeys(filter(None, map(_overhead, curves)))),
        "PGA lags": _lags(curves),
        "smoother": _smoothers(curves),
        "advice": _weak_code(grid, curves) + _slow_smoother(grid, curves),
        "device": [device or describe_devices()],
        "folder": [str(out)],
    }
    _print(subjects if has_code else subjects | {"code": [], "advice": []})


def print_waveform(spec: str, out: Path) -> None:
    from jaxeq.signals.recordings.waveforms.selection import select_waveforms

    name, modes, families = select_waveforms(spec)
    subjects = {
        "waveform": [
            f"{name if len(families) == 1 else family.name}: {family.air.symbol_rate:g} symbols a "
            f"second on {family.air.carrier_hz:g} Hz"
            for family in families
        ]
    }
    if len(modes) == 1:
        link = modes[0].block
        pilots, points = link.symbols - link.data_symbols, len(link.constellation.points)
        subjects["preamble"] = [f"{len(modes[0].preamble)} symbols"]
        subjects["block"] = [f"{link.data_symbols} symbols of {points} points, and {pilots} pilots"]
        subjects["code"] = [str(link.code)]
    _print(subjects | {"device": [describe_devices()], "output": [str(out)]})


def _print(subjects: dict[str, list[str]]) -> None:
    for subject, lines in subjects.items():
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES - 1 :] = [f"and {len(lines) - _MOST_LINES + 1} more"]
        for i, line in enumerate(lines):
            print(f"{'' if i else subject:11} {printable(line)}", flush=True)


def _channel(channel: NamedChannel, normalize: bool) -> str:
    model, kind = channel.model.taps, response_of(channel.model)
    is_complex = isinstance(model, Fading) and draws_complex_taps(model)
    scaling = "scaled to 1" if normalize else "not scaled"
    count = f"{kind.length}{' complex' * is_complex} taps"
    count += f" at {kind.sps} a symbol" * (kind.sps > 1)
    count += f" from each of {kind.streams} streams" * (kind.streams > 1)
    count += f" on each of {kind.antennas} antennas" * (kind.antennas > 1)
    if isinstance(model, Fading):
        changes = "changing within a frame" if kind.changes else "new for each frame"
        if isinstance(model, UsersFading):  # which on the command line is a file of responses
            changes += f": {model.model}; mean energy {channel.energy:.4g}, {scaling}"
            return f"{channel.label}: {count}, {changes}"
        return f"{channel.label}: {count}, {changes}; {model}"
    values = parse_channel(channel.spec).arguments[0]
    if kind.streams > 1:
        with np.errstate(over="ignore"):
            energies = _numbers(np.sum(abs(values) ** 2, (0, 1)))
        scaling = "scaled together to a mean of 1" if normalize else scaling
        return f"{channel.label}: {count}; the streams' energies are {energies}, {scaling}"
    lists = [_numbers(each, kind.antennas) for each in np.atleast_2d(values.T)]
    taps = " / ".join(lists if len(lists) <= 4 else [*lists[:2], "…"])
    return f"{channel.label}: {count} {taps}; energy {channel.energy:.4g}, {scaling}"


def _capture(channel: NamedChannel, grid: Grid, has_code: bool) -> list[str]:
    if not (link := channel.capture):
        return []
    levels = ", or ".join(
        f"{link.esn0_db - grid.esn0_offset({'channel': channel.label, 'modulation': label}):.1f} "
        f"dB with {label}"
        for label, modulation in grid.modulations.items()
        if grid.runs(channel, modulation)
    )
    left_out = ["the static curve (it takes the samples as straightened)"] * ("curve" in link.kept)
    left_out += ["the noise's growth with the level"] * ("noise_growth" in link.kept)
    if "levels" in link.kept and link.constellation not in grid.experiment.modulation:
        left_out.append("the transmitter's true levels")
    left_out += ["drift, jitter, errors of the fit, and whatever in the noise is not Gaussian"]
    return [
        f"{channel.label} had an Es/N0 of {link.esn0_db:.1f} dB"
        + f", which with this code is an Eb/N0 of {levels}" * has_code,
        f"the simulation leaves out {'; '.join(left_out)}",
        "it scales all noise together, even the part that is distortion and grows with the signal",
    ]


def _numbers(values: np.ndarray, lists: int = 1) -> str:
    words = [f"{x:.4g}" for x in values]
    if len(words) > max(_MOST_TAPS // lists, 6):
        peak = int(abs(values).argmax())
        words = [*words[:4], "…", f"{words[-1]}, the largest {words[peak]} at delay {peak}"]
    return " ".join(words)


def _noise(channel: Channel) -> str:
    if (correlation := channel.noise_correlation) is None:
        return ""
    order, values = len(correlation) - 1, _numbers(np.asarray(correlation))
    return f"autoregressive of order {order}, with the correlation {values} from lag 0"


def _energy(grid: Grid) -> list[str]:
    kinds = [response_of(channel.model) for channel in grid.channels]
    parts = ["antennas"] * any(kind.antennas > 1 for kind in kinds)
    parts += ["samples of a symbol"] * any(kind.sps > 1 for kind in kinds)
    return [f"counts the energy of all {' and all '.join(parts)} together"] if parts else []


def _smoothers(curves: list[Curve]) -> list[str]:
    """A line for each channel whose length has made the frequency smoother the default."""
    lines: dict[str, None] = {}
    for curve in curves:
        loop, taps = curve.job.loop, curve.job.source.channel.constant_taps
        if loop.smoother.fills_in_tail and curve.receiver.smoother is None:
            line = (
                f"frequency, for the {loop.channel.symbol_span} taps of {curve.labels['channel']}"
            )
            span = (
                limits.TAPS
                if taps is None or loop.channel.streams > 1
                else len(np.trim_zeros(abs(taps).sum((0, 2))))
            )
            if span <= limits.TIME_DOMAIN_TAPS < curve.job.source.channel.span:
                line += (
                    f"; without the zeros at its ends it has {span}, which the exact smoother takes"
                )
            lines[line] = None
    return list(lines)


def _slow_smoother(grid: Grid, curves: list[Curve]) -> list[str]:
    loops = (
        curve.job.loop
        for curve in curves
        if curve.receiver.smoother is None and not is_reference(kind_of(curve.receiver))
    )
    lengths = [
        loop.channel.span
        for loop in loops
        if not (loop.smoother.is_stationary or loop.channel.changes)
        and loop.channel.span >= _SLOW_TAPS
    ]
    if not lengths:
        return []
    loss = "usually within a few tenths of a dB"
    if grid.code.k / grid.code.n >= _WEAK_RATE:
        loss = "with so weak a code it can lose dBs on deep nulls, least with shortened"
    return [f"on {max(lengths)} taps, --smoother frequency is much faster; {loss}"]


def _weak_code(grid: Grid, curves: list[Curve]) -> list[str]:
    names = {curve.receiver.name for curve in curves}
    if grid.code.k / grid.code.n < _WEAK_RATE or "bp-ep-pga" not in names or "shortened" in names:
        return []
    return ["bp-ep-pga can be far from MAP with so weak a code: try --receivers shortened"]


def _overhead(curve: Curve) -> str:
    link = curve.receiver.link
    known, what = link.symbols - link.data_symbols, "known symbols"
    if blocks := link.layout.blocks:
        what = f"symbols of prefixes of {blocks.prefix}" + ", known ones" * bool(
            link.layout.known_periods
        )
        what += " and silence at the end" * bool(blocks.filler)
    decibels = 10 * np.log10(link.symbols / link.data_symbols)
    return bool(known) * (
        f"{known} {what} for {link.data_symbols} of data: {known / link.symbols:.1%} of the "
        f"frame, or {decibels:.2f} dB, which Eb/N0 does not count"
    )


def _lags(curves: list[Curve]) -> list[str]:
    """A line for each distinct discrete set, with the links that use it if there are several."""
    sets: dict[str, dict[str, None]] = {}
    for curve in curves:
        if (size := curve.labels["pga_size"]) and "rho" in curve.job.loop.equalizer.settings:
            lags = curve.job.loop.equalizer.lag_rule().lags
            whose = "stream" if curve.receiver.link.streams > 1 else "frame"
            text = " ".join(map(str, sorted(lags))) if lags else f"the strongest of each {whose}"
            link = f"{curve.labels['channel']}, {curve.labels['modulation']}"
            sets.setdefault(f"{text} (M = {size})", {})[link] = None
    several = len({link for links in sets.values() for link in links}) > 1
    return [text + several * f" on {'; '.join(links)}" for text, links in sets.items()]
