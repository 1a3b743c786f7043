"""The shortened trellis against PGA and MAP, on one core.

usage: python benchmarks/shortened.py [paired] [unseen] [distance]    (redraws docs/distance.png)
"""

import functools
import itertools
import os
import sys
import time
from pathlib import Path

import numpy as np
from links import job_on
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import jaxeq
from jaxeq.commands.shell import print_table
from jaxeq.simulation.frames.decoding import simulate
from jaxeq.simulation.frames.job import Job

# Before the waterfall and in it.
LEVELS = {
    "uncoded": [12.5],
    "4-PAM": [16],
    "headline": [3.5, 4.5],
    "64-QAM": [20],
    "complex QPSK": [3, 4],
    "8-PSK": [3, 5],
    "punctured": [6, 7.5],
    "16-QAM": [10, 12],
    "24 taps": [4.5, 5.5],
    "echoes": [1.5, 2.5],
    "Rayleigh": [2, 6],
}
# The BER to reach, a level to start the search from, and map's frames at each level.
TARGETS = {
    "uncoded": (1.5e-3, 12, 384),
    "4-PAM": (1.5e-2, 15, 96),
    "headline": (1e-2, 4.5, 480),
    "64-QAM": (3e-2, 19.5, 96),
}
RECEIVERS = {"bp-ep": "s", "bp-ep-pga": "o", "shortened": "D", "map": "*"}
PAIR = "shortened", "bp-ep-pga"
HEADER = "link", "Eb/N0", *PAIR, "standard error of the difference", "time an iteration"
FARTHEST = 32  # dB


def measure(job: Job, ebn0: float, frames: int) -> tuple[np.ndarray, float, int]:
    """Each frame's BER, the seconds, and the iterations that were run."""
    lanes = 4 if job.frame_bytes > 2**24 else 16
    simulate(job, ebn0, 0, 0, lanes)  # compiles
    start = time.perf_counter()
    outcome = simulate(job, ebn0, 0, frames, lanes)
    rates = outcome.errors[:, -1] / job.loop.link.code.k
    return rates, time.perf_counter() - start, outcome.iterations.sum()


def compared(jobs: list[Job], ebn0: float, frames: int = 320) -> tuple[str, ...]:
    (ours, *a), (theirs, *b) = (measure(job, ebn0, frames) for job in jobs)
    error = np.std(ours - theirs, ddof=1) / np.sqrt(frames)
    cells = (f"{cell:.2e}" for cell in (ours.mean(), theirs.mean(), error))
    return f"{ebn0:g}", *cells, f"{a[0] / a[1] / (b[0] / b[1]):.1f}"


def paired() -> None:
    rows = []
    for name, levels in LEVELS.items():
        jobs = [job_on(name, receiver, seed=1) for receiver in PAIR]
        rows += [(name, *compared(jobs, ebn0)) for ebn0 in levels]
    print_table(HEADER, rows)


def unseen() -> None:
    """Random taps, at the first half dB where PGA's BER is under 0.03."""
    random, rows = np.random.default_rng(2), []
    for modulation, code in itertools.product(
        ("bpsk", "4pam", "qpsk", "64qam"), ("23,35", "ldpc:2048,3,12", "none")
    ):
        taps = random.normal(size=random.integers(4, 10))
        taps = taps + 1j * random.normal(size=len(taps)) if modulation == "qpsk" else taps
        link = {"channels": taps, "modulation": modulation, "code": code, "iterations": 15}
        link["decoder_iterations"] = 20
        jobs = [job_on("headline", receiver, **link) for receiver in PAIR]
        ebn0 = next(x for x in np.arange(0, 40, 0.5) if measure(jobs[1], x, 16)[0].mean() < 0.03)
        rows.append((f"{len(taps)} taps, {modulation}, {code}", *compared(jobs, ebn0, 192)))
    print_table(HEADER, rows)


def needed(job: Job, target: float, start: float, frames: int) -> tuple[float, float]:
    """The Eb/N0 at which the BER crosses the target, and the microseconds a bit just above it."""

    @functools.cache
    def at(ebn0: float) -> tuple[float, float]:
        rates, seconds, _ = measure(job, ebn0, frames)
        return max(rates.mean(), target / 100), seconds / (frames * job.loop.link.code.k) * 1e6

    low, high = start - 0.25, start
    while at(high)[0] > target:
        if high - start >= FARTHEST:
            return np.inf, at(high)[1]
        low, high = high, high + 2 * (high - low)
    while at(low)[0] <= target:
        low, high = low - 0.25, low
    while high - low > 0.25:
        middle = (low + high) / 2
        low, high = (middle, high) if at(middle)[0] > target else (low, middle)
    return np.interp(np.log(target), np.log([at(high)[0], at(low)[0]]), [high, low]), at(high)[1]


def distance() -> None:
    figure, rows = Figure(figsize=(9, 2.9), layout="constrained"), []
    for axes, (name, search) in zip(figure.subplots(1, len(TARGETS)), TARGETS.items()):
        target, start, frames = search
        found = {
            r: needed(job_on(name, r, seed=1), target, start, frames * (1 if r == "map" else 3))
            for r in RECEIVERS
        }
        for receiver, (ebn0, cost) in found.items():
            axes.semilogx(cost, ebn0 - found["map"][0], RECEIVERS[receiver], label=receiver, ms=8)
            rows.append((name, receiver, f"{ebn0:.2f}", f"{cost:.3g}"))
        axes.set_title(f"{name}, BER {target:g}", fontsize=10)
        axes.margins(0.15)
        axes.grid(alpha=0.3)
        decades = np.ptp(np.log10(axes.get_xlim()))
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2 else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    figure.supxlabel("Decoding time (µs a bit)", fontsize=10)
    figure.supylabel("Distance to map (dB)", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "distance.png", dpi=120)
    print_table(("link", "receiver", "Eb/N0", "µs a bit"), rows)


if __name__ == "__main__":
    cases = {"paired": paired, "unseen": unseen, "distance": distance}
    if set(sys.argv[1:]) - cases.keys():
        sys.exit(__doc__)
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    jaxeq.configure()
    for case in sys.argv[1:] or cases:
        cases[case]()
