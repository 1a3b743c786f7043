"""Equalizing a capture, from its files to its report."""

import contextlib
import logging
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import threadpoolctl
from jaxtyping import Float, Int

from jaxeq import limits
from jaxeq.checks import InputError, checked_int, errors_about, warn
from jaxeq.files.links.captured_link import write_captured_link
from jaxeq.files.output.drawing import save
from jaxeq.files.output.folder import output_folder
from jaxeq.files.output.tables import write_csv
from jaxeq.files.samples.capture import Signal
from jaxeq.files.text import printable
from jaxeq.link.channels.channel import Channel
from jaxeq.link.constellation import Constellation, bits_of_labels
from jaxeq.numerics.tracing import usual_settings
from jaxeq.runtime.devices import cpu_if_small, describe_devices
from jaxeq.runtime.progress import Progress
from jaxeq.signals.captures.alignment import CARRIER, Alignment, find_alignment
from jaxeq.signals.captures.block_equalizer import CHUNK
from jaxeq.signals.captures.diagnostics import check_training
from jaxeq.signals.captures.error_counter import ErrorCounter
from jaxeq.signals.captures.findings import described, fitted_parameters, link_of
from jaxeq.signals.captures.front_end import TIME, FrontEnd
from jaxeq.signals.captures.inputs import Inputs, open_inputs
from jaxeq.signals.captures.receivers import CaptureReceivers, Chunk
from jaxeq.signals.captures.sent import ListedPattern, SentSymbols
from jaxeq.signals.captures.training import train_on

_FEWEST = 200  # symbols that are worth counting
_SHOWN = 4  # stretches in the histograms
_log = logging.getLogger("jaxeq")


class EqualizedCapture(NamedTuple):
    """What `equalize_capture` returns. Long arrays are memory-mapped from temporary files.

    Attributes:
        results: the columns of results.csv, with an element for each receiver.
        llr: each receiver's LLRs, log P(0)/P(1), of the bits on which errors were counted.
        bits: those bits, as they were sent.
        channel: the fitted pulse and noise correlation, after any static nonlinearity is undone.
        noise_var: the fitted noise variance, on the scale of `channel`.
        constellation: the points that the receivers assumed, with unit mean energy.
        kept: the optional parts of the model that helped on held-out symbols: "curve" (a static
            nonlinearity at the receiver), "levels" (unevenly spaced symbols at the transmitter) and
            "noise_growth" (noise that depends on the signal's level).
        complete: False if the sent symbols stopped matching the capture before either had ended.
    """

    results: dict[str, np.ndarray]
    llr: dict[str, Float[np.ndarray, " bits"]]
    bits: Int[np.ndarray, " bits"]
    channel: Channel
    noise_var: float
    constellation: Constellation
    kept: tuple[str, ...]
    complete: bool


@cpu_if_small()
@usual_settings
def equalize_capture(
    capture: Signal,
    sent: Signal,
    out: str | os.PathLike[str] | None = None,
    *,
    sps: float | None = None,
    baud: float | None = None,
    train: int = 4000,
    modulation: str | Constellation | None = None,
    pga_size: int | None = None,
    with_map: bool = True,
    format: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> EqualizedCapture:
    """Fit a channel to a lab capture, and count the errors of ffe, dfe, shortened and map on it.

    The delay, polarity, gain, offset, clock and any carrier offset are found from the samples. The
    fit uses the first `train` symbols. Errors are counted on the rest, which no receiver is told.

    Args:
        capture: the received samples, as an array or a file. "FILE:NAME" picks an array or a
            column.
        sent: the symbols, levels or bits that were sent, as an array or a file; or "prbs7",
            "prbs9", "prbs15", "prbs23" or "prbs31". A pattern shorter than the capture repeats.
        out: a folder for results.csv, report.png, channel.json and llr.npy.
        sps: the capture's samples per symbol, which need not be a whole number; by default 1.
        baud: the symbol rate, in place of `sps`, for a file with a time column or a sample rate.
        train: the number of symbols to fit on.
        modulation: a name such as "4pam", or a `Constellation`. By default it is detected.
        pga_size: the number of symbols that the trellis of `shortened` spans. By default it is 6
            for two levels, 4 for four, 3 for eight, and otherwise 2.
        with_map: also run `map`, if its trellis is within the limit. It can be slow.
        format: the sample type of a raw file, such as "s8", "s16", "f32" or "cf32".
        overwrite: replace an earlier report in `out`.
        progress: show a progress bar.

    Returns:
        Each receiver's error counts and LLRs, and the fitted channel.
    """
    train = checked_int("train", train, *limits.TRAINING_SYMBOLS)
    size = (
        None if pga_size is None else checked_int("pga_size", pga_size, 1, limits.TIME_DOMAIN_TAPS)
    )
    folder = None if out is None else Path(out)
    with contextlib.ExitStack() as stack:
        # The matrices are small, and BLAS's waiting threads would take the cores from XLA's.
        stack.enter_context(threadpoolctl.threadpool_limits(1, "blas"))
        output = None
        if folder:
            output = stack.enter_context(output_folder(folder, "equalize", may_replace=overwrite))
        inputs = open_inputs(capture, sent, (sps, baud), modulation, format, stack)
        front = inputs.front
        _tell(inputs.lines | {"device": describe_devices()})
        with errors_about(inputs.name):
            start = _aligned(inputs, train)
            trained = train_on(front, start, train)
            link = link_of(trained, start.sent)
            findings = fitted_parameters(front, trained, start.sent, link)
            receivers = CaptureReceivers(front, trained, size, with_map)
            check_training(trained, receivers.training_ber)
            _tell(described(findings, trained, start.sent) | receivers.described())
            counter = ErrorCounter(
                receivers.bits_per_symbol, receivers.training_ber.mean(), folder, stack
            )
            shown = _count(receivers, start, counter, progress)
            complete = _is_complete(counter, front, start, train)

        scores = {name: counter.score(name) for name in shown[0].llr}
        rows = [
            {"receiver": name, **score.row(), "size": receivers.sizes[name]}
            for name, score in scores.items()
        ]
        if output:
            from jaxeq.signals.captures.figure import plot_capture  # Matplotlib is slow to import

            write_captured_link(output.draft / "channel.json", link, capture=findings)
            write_csv(output.draft / "results.csv", rows, rows[0])
            counter.save("shortened", output.draft / "llr.npy")
            figure = plot_capture(Path(inputs.name).name, trained, link, shown, scores)
            save(figure, output.draft / "report.png")
            output.publish()
        return EqualizedCapture(
            {key: np.array([row[key] for row in rows]) for key in rows[0]},
            {name: counter.array(name) for name in scores},
            counter.array("bits"),
            link.channel,
            link.noise_var,
            link.constellation,
            link.kept,
            complete,
        )


def _tell(lines: dict[str, str]) -> None:
    for subject, line in lines.items():
        if line:
            _log.info("%-11s %s", subject, printable(line))


def _symbols_from(front: FrontEnd, time: float) -> int:
    return max(int((front.recording.length - time) / front.ratio), 0)


def _aligned(inputs: Inputs, train: int) -> Alignment:
    front = inputs.front

    def check_length(time: float) -> None:
        if (symbols := _symbols_from(front, time)) < train + 2 * _FEWEST:
            least = limits.TRAINING_SYMBOLS[0]
            fix = f"train on {max(symbols // 2, least)}" if symbols > 2 * least else "check sps"
            raise InputError(
                f"it is too short: it holds {symbols} of the symbols, at {front.ratio:g} samples "
                f"each, and training takes {train} and counting {2 * _FEWEST} more. Capture more, "
                f"or {fix}"
            )

    check_length(0)
    if (start := find_alignment(front, inputs.patterns, inputs.mappings, train)) is None:
        hints = [
            "that they belong to this capture",
            f"that sps, {front.ratio:g}, is right",
        ]
        pattern = inputs.patterns[0]
        if (
            isinstance(pattern, ListedPattern)
            and (n := front.recording.length / pattern.period) > 1.5 * front.ratio
        ):
            hints[-1] += f" (it has {n:.4g} samples for each value that was sent)"
        if front.recording.is_complex:
            hints.append(f"that the carrier is off by under {CARRIER:g} of the symbol rate")
        raise InputError(
            f"the sent symbols do not fit it at any delay: check {', and '.join(hints)}"
            + (front.recording.format_hint and f"; {front.recording.format_hint}")
        )
    check_length(start.time)
    return start


def _count(
    receivers: CaptureReceivers, start: Alignment, counter: ErrorCounter, is_shown: bool
) -> list[Chunk]:
    """Count every receiver's errors. Returns the first chunks, for the figure."""
    shown: list[Chunk] = []
    total = _symbols_from(receivers.front, receivers.trained.track.values[TIME, -1])
    with Progress(total, "symbols", shown=is_shown) as progress:
        for chunk in receivers.chunks():
            first, count = chunk.first, len(chunk.sliced)
            labels = start.sent.labels(first, first + count)
            counter.add(bits_of_labels(labels, receivers.bits_per_symbol), chunk.llr)
            shown += [chunk] * (len(shown) < _SHOWN)
            if counter.is_lost:
                break
            progress.update(min(counter.seen, total))
        progress.update(total)
    return shown[: max(counter.symbols // CHUNK, 1)]


def _is_complete(counter: ErrorCounter, front: FrontEnd, start: Alignment, train: int) -> bool:
    """Whether the count reached the end of the capture, or of a pattern that was sent once."""
    last = train + counter.symbols
    if counter.symbols < _FEWEST:
        raise InputError(
            "the sent symbols stop fitting it where the training ends, or before: train on fewer "
            "symbols, and check that it has no gap"
        )
    if counter.symbols == counter.seen:
        return True
    if _ends_near(start.sent, last):
        _log.info("The signal ends with the pattern, and what follows is not counted.")
        return True
    warn(
        f"the sent symbols stop fitting near sample {start.time + last * front.ratio:.0f} of "
        f"{front.recording.length}, so errors are counted only up to there: the signal ends or "
        "fades, samples were dropped, the clock jumped, or the pattern is not repeated as it stands"
    )
    return False


def _ends_near(sent: SentSymbols, symbol: int) -> bool:
    """Whether a long pattern ends just after this symbol, the first time that it is sent."""
    left = -sent.later(symbol).start % sent.pattern.period // sent.mapping.width
    return isinstance(sent.pattern, ListedPattern) and left < 2 * _FEWEST and symbol < sent.period
