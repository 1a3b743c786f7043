"""Equalizing a capture, from its files to its report."""

import contextlib
import logging
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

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
from jaxeq.link.constellation import Constellation
from jaxeq.numerics.tracing import usual_settings
from jaxeq.runtime.devices import cpu_if_small, describe_devices
from jaxeq.runtime.progress import Progress
from jaxeq.signals.captures.counting import Loss, count_errors
from jaxeq.signals.captures.diagnostics import check_counts, check_training
from jaxeq.signals.captures.error_counter import ErrorCounter, ReceiverScore
from jaxeq.signals.captures.findings import described, fitted_parameters, link_of
from jaxeq.signals.captures.inputs import Sampling, open_inputs
from jaxeq.signals.captures.prediction import decide_all
from jaxeq.signals.captures.start import FEWEST, trained_receivers

_NAMED_LOSSES = 4
_log = logging.getLogger("jaxeq")


class _Fields(NamedTuple):
    results: dict[str, np.ndarray]
    llr: dict[str, Float[np.ndarray, " bits"]]
    bits: Int[np.ndarray, " bits"]
    channel: Channel
    noise_var: float
    constellation: Constellation
    kept: tuple[str, ...]
    complete: bool


class EqualizedCapture(_Fields):
    """What `equalize_capture` returns. Long arrays are memory-mapped from temporary files.

    Attributes:
        results: the columns of results.csv but for those in `lost`, with an element for each
            receiver.
        llr: each receiver's LLRs, log P(0)/P(1), of the bits on which errors were counted.
        bits: those bits, as they were sent; or after a blind start, as they were decided. Two
            signals take turns, a symbol each.
        channel: the fitted pulse and noise correlation, after any static nonlinearity is undone.
            It has two streams for two signals, and for I and Q that have pulses of their own.
        noise_var: the fitted noise variance, on the scale of `channel`.
        constellation: the points that the receivers assumed for a stream, with unit mean energy.
        kept: the optional parts of the model that helped on held-out symbols: "curve" (a static
            nonlinearity at the receiver), "levels" (unevenly spaced symbols at the transmitter) and
            "noise_growth" (noise that depends on the signal's level).
        complete: False if the lock was lost anywhere. A warning names the places.
        lost: what was counted apart for that: the columns `lost_bits` and `lost_bit_errors`, and
            under `samples` the start and the end of each stretch.
    """

    lost: dict[str, np.ndarray]  # no field, as programs may unpack the tuple


@cpu_if_small()
@usual_settings
def equalize_capture(
    capture: Signal | Sequence[Signal],
    sent: Signal | Sequence[Signal] | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    sps: float | None = None,
    baud: float | None = None,
    carrier: float | None = None,
    train: int = 4000,
    modulation: str | Constellation | None = None,
    pga_size: int | None = None,
    with_map: bool = True,
    format: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> EqualizedCapture:
    """Fit a channel to a lab capture, and count the errors of ffe, dfe, shortened and map on it.

    The delay, polarity, gain, offset, clock, carrier offset and any skew of I and Q are found from
    the samples. The fit uses the first `train` symbols. Errors are counted on the rest, which no
    receiver is told. Here ffe and dfe are fitted by least squares; those of a sweep are MMSE
    filters, computed from the taps.

    Args:
        capture: the received samples, as an array or a file. "FILE:NAME" picks an array or a
            column, and "FILE:X,Y" two. A list of files gives one column of each.
        sent: the symbols, levels, bits, frame or waveform that was sent, as an array or a file; or
            a PRBS such as "prbs15" or "prbs13q". A pattern shorter than the capture repeats. A
            list of two is for two polarizations or lanes. With None and a `modulation`, the
            receiver starts blind, and `results` has a `predicted_ber` in place of a count.
        out: a folder for results.csv, report.png, channel.json, llr.npy and bits.npy.
        sps: the capture's samples per symbol, which need not be a whole number; by default 1.
        baud: the symbol rate, in place of `sps`, for a file with a time column or a sample rate.
        carrier: the carrier of real samples: in hertz, if the file tells its sample rate or `baud`
            is given; and otherwise in multiples of the symbol rate.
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
        sampling = Sampling(sps, baud, carrier, format)
        inputs = open_inputs(capture, sent, sampling, modulation, stack)
        is_blind = not inputs.sent
        _tell([*inputs.lines.items(), ("device", describe_devices())])
        with errors_about(inputs.name):
            receivers, start = trained_receivers(inputs, modulation, train, size, with_map)
            trained, front = receivers.trained, receivers.front
            link = link_of(trained)
            findings = fitted_parameters(trained, link, is_blind)
            check_training(trained, receivers.training_ber)
            _tell(described(findings, trained, link))
            _tell(() if is_blind else receivers.described().items())
            counter = ErrorCounter(trained.streams.width, folder, stack)
            total = front.symbols_from(0)
            with Progress(total, "symbols", shown=progress) as bar:
                if start:
                    losses = count_errors(receivers, start.onset, counter, bar)
                else:
                    losses = decide_all(receivers, counter, bar)
                bar.update(total)
            if counter.symbols < FEWEST or not counter.shown:
                raise InputError(
                    "the sent symbols stop fitting it where the training ends, or before: train on "
                    "fewer symbols, and check that it has no gap"
                )
            _warn_of(losses, front.recording.length, is_blind)

        scores = {name: counter.score(name, is_blind) for name in counter.shown.llr}
        rows = [
            _row(name, score, counter, receivers.sizes[name], is_blind)
            for name, score in scores.items()
        ]
        if not is_blind:
            check_counts({row["receiver"]: row for row in rows})
        ends = [(loss.start, loss.stop or front.recording.length) for loss in losses]
        stretches = np.rint(ends).astype(int).reshape(-1, 2)
        if output:
            from jaxeq.signals.captures.figure import plot_capture  # Matplotlib is slow to import

            findings["lost"] = stretches.tolist()
            write_captured_link(output.draft / "channel.json", link, capture=findings)
            write_csv(output.draft / "results.csv", rows, rows[0])
            counter.save("shortened", output.draft / "llr.npy")
            counter.save("bits", output.draft / "bits.npy")
            name = Path(inputs.name).name
            figure = plot_capture(name, trained, link, counter.shown, scores, losses, is_blind)
            save(figure, output.draft / "report.png")
            output.publish()
        columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        lost = {key: columns.pop(key) for key in [*columns] if key.startswith("lost_")}
        found = EqualizedCapture(
            columns,
            {name: counter.array(name) for name in scores},
            counter.array("bits"),
            link.channel,
            link.noise_var,
            link.constellation,
            link.kept,
            not losses,
        )
        found.lost = lost | {"samples": stretches}
        return found


def _tell(lines: Iterable[tuple[str, str]]) -> None:
    for subject, line in lines:
        if line:
            _log.info("%-11s %s", subject, printable(line))


def _row(
    name: str, score: ReceiverScore, counter: ErrorCounter, size: str, is_blind: bool
) -> dict[str, Any]:
    """A receiver's row of results.csv."""
    if is_blind:
        bits = int(score.bits.sum())
        lost = int(counter.by_signal["bits"].sum()) - bits
        ber = float(score.errors.sum() / bits) if bits else np.nan
        return {
            "receiver": name,
            "bits": bits,
            "predicted_ber": ber,
            "size": size,
            "lost_bits": lost,
        }
    lost_counts = {"lost_bits": counter.lost_bits, "lost_bit_errors": counter.lost_errors[name]}
    rates = counter.by_signal[name] / np.maximum(counter.by_signal["bits"], 1)
    each = {f"ber_{i}": float(rate) for i, rate in enumerate(rates, 1) if len(rates) > 1}
    return {"receiver": name, **score.row(), "size": size, **lost_counts, **each}


def _warn_of(losses: list[Loss], length: int, is_blind: bool) -> None:
    if not losses:
        return
    places = [
        f"from sample {start:.0f} to {'the end' if stop is None else round(stop)}"
        for start, stop, _ in losses[:_NAMED_LOSSES]
    ]
    places += [f"and {len(losses) - _NAMED_LOSSES} more times"] * (len(losses) > _NAMED_LOSSES)
    if is_blind:
        outcome = "The LLRs there are 0, and the bits after it may be shifted, inverted or turned"
    else:
        outcome = "Errors there are counted apart, and are not in the BER"
    warn(
        f"the lock was lost {', '.join(places)}, of {length} samples. {outcome}. The clock or the "
        "phase slipped, samples were dropped, or the signal ends or fades"
        + "; or the pattern is not repeated as it stands"
        * (not is_blind)
    )
