"""The smoother in the frequency domain against the one in the time domain, on one core.

usage: python benchmarks/long_channels.py [CASE...]

The case `figure` writes docs/long_channels.png.
"""

import itertools
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from cases import run_cases
from links import LINKS
from matplotlib.figure import Figure
from speed import ours, race

import jaxeq
from jaxeq.commands.shell import print_table
from jaxeq.receiver.estimation.sparse import SparseChannelEstimator
from jaxeq.receiver.settings import SMOOTHERS
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.decoding import simulate
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.frames.tally import ber_interval, tally_of

QPSK = {"modulation": "qpsk", "iterations": 12}
STEP_DB = 0.25


def random_taps(length: int, paths: int | None = None) -> list[np.ndarray]:
    """A channel of complex taps whose power falls by 13 dB; or only so many of them."""
    random = np.random.default_rng(length)
    taps = random.normal(size=(length, 2)) @ [1, 1j] * np.exp(-1.5 * np.arange(length) / length)
    return [taps * (random.permutation(length) < (paths or length))]


def job_of(receiver: str, **settings: Any) -> Job:
    (curve,) = Grid(jaxeq.Experiment(**settings)).curves((receiver,))
    return curve.job


def rates(job: Job, ebn0_db: float, frames: int) -> np.ndarray:
    """Each frame's BER."""
    return simulate(job, ebn0_db, 0, frames, 16).errors[:, -1] / job.loop.link.code.k


def with_error(values: np.ndarray) -> str:
    return f"{values.mean():.2e} ({values.std(ddof=1) / np.sqrt(len(values)):.0e})"


def speed() -> None:
    """On 64 complex taps; and the BERs of the same frames, with their standard errors."""
    link = QPSK | {"channels": random_taps(64)}
    batches = {"time": 1, "frequency": 16}
    race({name: ours("bp-ep-pga", 2.5, batches[name], smoother=name, **link) for name in SMOOTHERS})
    time, frequency = (rates(job_of("bp-ep-pga", smoother=s, **link), 2.5, 256) for s in SMOOTHERS)
    cells = [with_error(values) for values in (time, frequency, frequency - time)]
    print_table((*SMOOTHERS, "paired difference"), [cells])


def length() -> None:
    """Frames of 8192 symbols, on fixed taps and on taps that are new for each frame."""
    link = QPSK | {"info_bits": 8188, "smoother": "frequency"}
    for channel in (random_taps, "rayleigh:{}".format):
        links = {f"{n} taps": link | {"channels": channel(n)} for n in (64, 1024, 4096)}
        race({name: ours("bp-ep-pga", 2.5, 2, **each) for name, each in links.items()}, rounds=9)


def crossing(job: Job, start_db: float, target: float, frames: int) -> np.ndarray:
    """The Eb/N0 of a BER, and then the same for 200 resamplings of the frames."""
    table = [rates(job, start_db, frames)]
    while table[0].mean() < 1.5 * target:
        start_db -= STEP_DB
        table.insert(0, rates(job, start_db, frames))
    while table[-1].mean() > target / 1.5:
        table.append(rates(job, start_db + STEP_DB * len(table), frames))
    draws = np.random.default_rng(0).multinomial(frames, np.full(frames, 1 / frames), 200)
    curves = np.vstack([np.ones(frames), draws]) @ np.transpose(table) / frames
    levels = start_db + STEP_DB * np.arange(len(table))
    return np.array([np.interp(-np.log(target), -np.log(ber + 1e-12), levels) for ber in curves])


def print_losses(links: list[tuple[str, str, dict[str, Any], float, float, int]]) -> None:
    rows = []
    for name, receiver, link, *search in links:
        time, frequency = (
            crossing(job_of(receiver, smoother=s, **link), *search) for s in SMOOTHERS
        )
        loss = f"{frequency[0] - time[0]:.2f} ({np.std(frequency - time):.2f})"
        rows.append((name, receiver, search[1], f"{time[0]:.2f}", loss))
        jax.clear_caches()
    print_table(("", "", "BER", "time (dB)", "loss (dB)"), rows)


def loss() -> None:
    """On the links at which the smoother was developed."""
    print_losses(
        [
            ("Proakis C", "bp-ep-pga", {}, 4.25, 1e-2, 2048),
            ("Proakis C", "bp-ep-pga", {}, 4.75, 1e-3, 4096),
            ("24 taps", "bp-ep-pga", LINKS["24 taps"], 5.75, 1e-2, 2048),
            ("64-QAM", "bp-ep-pga", LINKS["64-QAM"], 20.5, 1e-2, 512),
            ("64-QAM", "shortened", LINKS["64-QAM"], 19.75, 5e-2, 256),
        ]
    )


def others() -> None:
    """On links that had no part in that."""
    dense = {"channels": random_taps(20), "modulation": "256qam", "iterations": 11}
    dense |= {"code": "ldpc:4000,3,20", "decoder_iterations": 20}
    print_losses(
        [
            ("8-PSK", "bp-ep-pga", LINKS["8-PSK"], 2.5, 1e-2, 512),
            ("punctured", "bp-ep-pga", LINKS["punctured"], 8.5, 1e-2, 512),
            ("echoes", "bp-ep-pga", LINKS["echoes"], 2.0, 1e-2, 512),
            ("Rayleigh", "bp-ep-pga", LINKS["Rayleigh"], 3.5, 1e-2, 1024),
            ("4-PAM", "bp-ep-pga", LINKS["4-PAM"], 19, 1e-2, 128),
            ("4-PAM", "shortened", LINKS["4-PAM"], 13.5, 1e-2, 128),
            ("256-QAM, 20 taps", "bp-ep", dense, 18, 1e-2, 64),
            ("pilots 32:16", "bp-ep-pga", {"pilots": "32:16"}, 3.75, 1e-2, 512),
        ]
    )


def sparse() -> None:
    """Learning each tap's power, against giving every tap the same, on the same frames."""

    def equal_powers(_: SparseChannelEstimator, measured: jax.Array, error: jax.Array) -> jax.Array:
        return jnp.full(len(measured), 1 / len(measured))

    rows = []
    channels = {"10 paths": random_taps(512, 10), "dense": "rayleigh:512"}
    powers = {"equal": equal_powers, "learned": SparseChannelEstimator.tap_powers}
    for (name, channel), csi in itertools.product(channels.items(), ("known", "training", "turbo")):
        for how, method in powers.items() if csi != "known" else [("", equal_powers)]:
            jax.clear_caches()
            with mock.patch.object(SparseChannelEstimator, "tap_powers", method):
                job = job_of("bp-ep-pga", channels=channel, preamble=1023, csi=csi, **QPSK)
                outcome = simulate(job, 3.5, 0, 128, 16)
            ber = with_error(outcome.errors[:, -1] / job.loop.link.code.k)
            rows.append((name, csi, how, ber, f"{outcome.tap_error.mean():.4f}"))
    print_table(("512 taps", "csi", "powers", "BER", "csi_mse"), rows)


def figure() -> None:
    """BER and time against the number of taps."""
    drawing = Figure(figsize=(8.4, 3.2), layout="constrained")
    errors, times = drawing.subplots(1, 2, sharex=True)
    every = 4, 8, 16, 32, 64, 256, 1024, 4096
    for name, lengths, marker in zip(SMOOTHERS, (every[:5], every), ("o-", "x--")):
        points = []
        for count in lengths:
            link = QPSK | {"channels": f"rayleigh:{count}", "smoother": name}
            job = job_of("bp-ep-pga", **link)
            tally = tally_of(*simulate(job, 3.5, 0, max(128, 4096 // count), 16)[:3])
            low, high = ber_interval(tally, job.loop.link.code.k)
            timed = ours("bp-ep-pga", 3.5, 1, **link)
            cost = min(timed.run(turn)[0] for turn in range(5)) / timed.symbol_iterations
            points.append((tally.bit_errors / tally.frames / job.loop.link.code.k, low, high, cost))
            print(
                f"{name:10} {count:5} taps  BER {points[-1][0]:.2e}  {cost * 1e9:6.0f} ns",
                flush=True,
            )
            jax.clear_caches()
        ber, low, high, cost = np.transpose(points)
        errors.errorbar(lengths, ber, (ber - low, high - ber), fmt=marker, capsize=2, label=name)
        times.plot(lengths, cost * 1e9, marker)
    for axes, label in ((errors, "BER"), (times, "ns a symbol and iteration")):
        axes.set(xscale="log", yscale="log", xlabel="Taps", ylabel=label)
        axes.set_xticks(every, map(str, every))
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    errors.legend(title="smoother")
    drawing.savefig(Path(__file__).parents[1] / "docs" / "long_channels.png", dpi=110)


if __name__ == "__main__":
    run_cases(__doc__, (speed, length, loss, others, sparse), (figure,))
