"""What the shortcuts cost, how often the intervals cover, and what tuning gains.

usage: python benchmarks/accuracy.py [shortcuts] [coverage] [tuning] [sums] [passes]
"""

import sys
from pathlib import Path

import jax
import numpy as np
from links import job_on

import jaxeq
from jaxeq.commands.shell import print_table
from jaxeq.numerics.tracing import enable_x64
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.decoding import FrameOutcomes, simulate
from jaxeq.simulation.frames.tally import ber_interval, tally_of
from jaxeq.simulation.results.stop_rule import Point, StopRule, pieces_of

BITS = 2048


def frames(
    ebn0: float, thousands: int, early_stop: bool = True, lanes: int = 16, clip: float | None = None
) -> FrameOutcomes:
    (curve,) = Grid(jaxeq.Experiment(early_stop=early_stop, clip=clip)).curves(("bp-ep-pga",))
    parts = [simulate(curve.job, ebn0, 1000 * i, 1000, lanes) for i in range(thousands)]
    return FrameOutcomes(*map(np.concatenate, zip(*parts)))


def shortcuts() -> None:
    """The same frames with all iterations, with early stopping, and with it in windows or float64.

    In float64 the decoder's input is clipped at ±128, not ±15.
    """
    rows = []
    for ebn0 in (4.0, 4.5, 5.0, 5.5):
        outcomes = [frames(ebn0, 1, early_stop=False), frames(ebn0, 1), frames(ebn0, 1, lanes=1)]
        with enable_x64(True):
            outcomes.append(frames(ebn0, 1, clip=128))
        rates = [outcome.errors[:, -1] / BITS for outcome in outcomes]
        error = rates[0].std() / np.sqrt(len(rates[0]))
        cells = (f"{rate.mean():.3e}" for rate in rates)
        rows.append((ebn0, f"{error:.1e}", *cells, f"{outcomes[1].iterations.mean():.1f}"))
    print_table(
        ("Eb/N0", "standard error", "all 30", "early stop", "windows", "float64", "iterations"),
        rows,
    )


def coverage(trials: int = 2000) -> None:
    """Resample real frames under a stop rule. The pool's own BER is then the truth."""
    random, rows = np.random.default_rng(0), []
    for ebn0, thousands in ((4.0, 2), (4.5, 4), (5.0, 8), (5.5, 16)):
        pool = frames(ebn0, thousands)
        errors, truth = pool.errors[:, [0, -1]], pool.errors[:, -1].mean() / BITS
        errors[:, 0] = pool.errors.max(1)
        cells = []
        for rule in (StopRule(4000, 100), StopRule(1000, 10)):
            covered = 0
            for _ in range(trials):
                point = Point("", ebn0, rule)
                for first, stop in pieces_of(0, rule.max_frames):
                    if not point.done:
                        drawn = random.integers(len(errors), size=stop - first)
                        point.offer(first, tally_of(errors[drawn], pool.iterations[drawn]))
                low, high = ber_interval(point.tally, BITS)
                covered += low <= truth <= high
            cells.append(f"{covered / trials:.1%}")
        rows.append((ebn0, f"{np.mean(errors[:, 1] > BITS / 20):.2g}", *cells))
    print_table(("Eb/N0", "frames in bursts", "100 errors or 4000", "10 errors or 1000"), rows)


def passes() -> None:
    """The BER of `equalize` alone, on the same 131,072 bits, against its number of passes."""
    taps = jaxeq.read_taps(Path(__file__).parents[1] / "tests" / "data" / "inputs" / "fibre.txt")
    link, noise_var = jaxeq.Link(jaxeq.Uncoded(8192), interleaver=range(8192)), 0.016
    keys = jax.random.split(jax.random.key(0), 16)
    bits, received = jax.vmap(lambda key: link.send(key, taps, noise_var), out_axes=-1)(keys)
    counts = {"ga": (1, 10), "pga": (1, 10), "shortened": (1, 5, 10, 20), "map": (1,)}
    rows = []
    for method in counts:
        for count in counts[method]:
            llr = jaxeq.equalize(received, taps, noise_var, method=method, iterations=count)
            rows.append((method, count, f"{((llr < 0) != bits).mean():.1e}"))
    print_table(("method", "passes", "BER"), rows)


def tuning() -> None:
    """The tuned schedule against each constant damping, frame by frame."""
    sweeps, rows = Path(__file__).parents[1] / "sweeps", []
    grids = [
        Grid(jaxeq.Experiment.from_file(sweeps / f"qam16_{n}.toml")) for n in ("tuned", "damping")
    ]
    tuned, *constants = (curve for grid in grids for curve in grid.curves(("bp-ep-pga",)))
    for ebn0 in grids[0].experiment.ebn0:
        ours, *others = (
            simulate(curve.job, ebn0, 0, 4000, 16).errors[:, -1] / BITS
            for curve in (tuned, *constants)
        )
        for curve, rates in zip(constants, others):
            gain = rates - ours
            cells = rates.mean(), ours.mean(), gain.mean(), gain.std(ddof=1) / np.sqrt(len(gain))
            rows.append((ebn0, curve.labels["damping"], *(f"{cell:.2e}" for cell in cells)))
    print_table(("Eb/N0", "damping", "its BER", "tuned", "difference", "standard error"), rows)


def sums() -> None:
    """PGA's rounded maxima against its exact sums, frame by frame, as a shift in Eb/N0."""
    rows = []
    for name, (ebn0, count) in {
        "64-QAM": (20, 1024),
        "complex 16-QAM": (10.25, 512),
        "8-PSK": (3, 1024),
    }.items():
        exact, rounded = (job_on(name, "bp-ep-pga", exact_sums=exact) for exact in (True, False))
        ours, theirs, *around = (
            simulate(job, ebn0 + step, 0, count, 16).errors[:, -1] / job.loop.link.code.k
            for job, step in ((rounded, 0), (exact, 0), (rounded, -0.1), (rounded, 0.1))
        )
        slope = np.mean(around[0] - around[1]) / 0.2
        loss = (ours - theirs) / slope
        cells = f"{theirs.mean():.4f}", f"{ours.mean():.4f}", f"{loss.mean():.4f}"
        rows.append((name, ebn0, count, *cells, f"{loss.std(ddof=1) / np.sqrt(count):.4f}"))
    print_table(("", "Eb/N0", "frames", "exact", "rounded", "loss (dB)", "standard error"), rows)


if __name__ == "__main__":
    cases = {
        "shortcuts": shortcuts,
        "coverage": coverage,
        "tuning": tuning,
        "sums": sums,
        "passes": passes,
    }
    if set(sys.argv[1:]) - cases.keys():
        sys.exit(__doc__)
    jaxeq.configure()
    for name in sys.argv[1:] or cases:
        cases[name]()
