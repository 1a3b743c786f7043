"""Estimates of rare failures, against known answers and against counting.

python benchmarks/deep_curves.py known coverage links speed
"""

import math
import time
import warnings
from typing import Any

import numpy as np
import scipy.special
from cases import run_cases

import jaxeq
from jaxeq.commands.shell import print_table
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.decoding import simulate
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.frames.tally import Tally, add_tallies, rates_of, tally_of
from jaxeq.simulation.rare.sampler import FrameSampler
from jaxeq.simulation.rare.subset_simulation import estimate_stages, survey
from jaxeq.simulation.results.estimates import mean_of_runs

NO_ISI = {"channels": "1", "receivers": "awgn", "iterations": 1}
UNCODED = NO_ISI | {"code": "none", "info_bits": 32}


def job_of(**settings: Any) -> Job:
    grid = Grid(jaxeq.Experiment(**settings))
    return grid.curves(grid.experiment.receivers)[0].job


def uncoded_ber(ebn0_db: float) -> float:
    return scipy.special.erfc(10 ** (ebn0_db / 20)) / 2


def with_interval(row: dict[str, Any], rate: str = "ber") -> str:
    return "{:.2e} ({:.1e} to {:.1e})".format(*(row[rate + end] for end in ("", "_low", "_high")))


def estimated(settings: dict[str, Any], levels: list[float]) -> list[dict[str, Any]]:
    """The rows of a sweep with `rare`, as a user would run it."""
    with warnings.catch_warnings(action="always"):
        results = jaxeq.run_sweep(jaxeq.Experiment(**settings, ebn0=levels, rare=True), workers=1)
    rows = [dict(zip(results, values)) for values in zip(*results.values())]
    return [row for row in rows if row["ebn0_db"] in levels]


def known() -> None:
    """Each level has its BER and FER from elsewhere; docs/deep-curves.md names the sources."""
    links = {
        "Uncoded BPSK": (UNCODED | {"info_bits": 1000}, {13.93: (uncoded_ber(13.93), None)}),
        "(23,35), 256 bits": (NO_ISI | {"info_bits": 256}, {8: (9.7e-11, None)}),
        "5G": (
            NO_ISI | {"code": "5g:512,1024", "decoder_iterations": 20, "runs": 64},
            {2.5: (1.35e-6, 4.6e-5), 2.75: (1.08e-7, 8.53e-6)},
        ),
    }
    rows = []
    for name, (settings, truths) in links.items():
        for row, (ber, fer) in zip(estimated(settings, list(truths)), truths.values()):
            ratios = f"{row['ber'] / ber:.2f}", f"{row['fer'] / fer:.2f}" if fer else ""
            rows.append((name, row["ebn0_db"], with_interval(row), *ratios, row["status"]))
    print_table(("", "dB", "BER", "ratio", "of the FER", "status"), rows)


def coverage(repeats: int = 100, runs: int = 8) -> None:
    """With the fewest runs that are allowed, which is the hardest case."""
    gain = 10 ** (60 / 10)
    fading = UNCODED | {"channels": "rayleigh:1", "receivers": "map"}
    links = {
        "Uncoded BPSK": (UNCODED, 7, 12.5, uncoded_ber(12.5)),
        "Rayleigh fading": (fading, 16, 60, (1 - math.sqrt(gain / (1 + gain))) / 2),
    }
    rows = []
    for name, (settings, start, level, truth) in links.items():
        job, numbers = job_of(**settings), range(1, 1 + repeats * runs)
        values = [estimate_stages(FrameSampler(job, 16, n), start, [level])[0].ber for n in numbers]
        _, low, high = np.transpose([mean_of_runs(v) for v in np.reshape(values, (-1, runs))])
        covered = f"{np.mean((low <= truth) & (truth <= high)):.0%}"
        rows.append((name, f"{truth:.2e}", f"{np.mean(values) / truth:.3f}", covered))
    print_table(("", "BER", "mean estimate over it", f"coverage in {repeats}"), rows)


def random_link(random: np.random.Generator) -> dict[str, Any]:
    def one_of(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    taps = ",".join(f"{tap:.2f}" for tap in random.standard_normal(random.integers(2, 5)))
    short = {"info_bits": one_of(96, 128, 192)}
    return {
        "modulation": one_of("bpsk", "qpsk", "4pam", "8psk", "16qam"),
        "receivers": one_of("bp-ga", "bp-ep", "bp-ep-pga", "bp-ep-pga", "shortened", "dfe"),
        "iterations": one_of(3, 5, 8),
        **one_of(*[{"channels": taps}] * 3, {"channels": "rayleigh:2", "antennas": 2}),
        **one_of(
            short | {"code": "5,7"},
            short | {"code": "23,35"},
            short | {"code": "rsc:7,5"},
            short | {"code": "23,35", "puncture": "101/110"},
            short | {"code": "none"},
            {"code": "ldpc:192,3,6"},
            {"code": "5g:128,256"},
        ),
        **one_of({}, {}, {}, {"preamble": 31, "csi": "turbo"}),
    }


def links(seconds: float = 100) -> None:
    """Each where its BER is about 1e-6, against a count of that many seconds."""
    random = np.random.default_rng(2026)
    for _ in range(10):
        job = job_of(**(settings := random_link(random)))
        stages = survey(FrameSampler(job, 16, 10**6), 5, 60, 1e-6)[::-1]
        logs = [math.log(max(stage.ber, 1e-30)) for stage in stages]
        level = round(
            float(np.interp(math.log(1e-6), logs, [stage.ebn0_db for stage in stages])), 1
        )
        # So few frames leave that level to the estimate.
        (row,) = estimated(settings | {"max_frames": 20_000}, [level])
        tally, end = Tally(), time.monotonic() + seconds
        while time.monotonic() < end and tally.frame_errors < 400:
            tally = add_tallies(tally, tally_of(*simulate(job, level, tally.frames, 8192, 16)[:3]))
        count = rates_of(tally, job.loop.link.code.k)
        print(f"{' '.join(f'{key}={value}' for key, value in settings.items())}, {level} dB")
        print(f"  {row['method']:5} {with_interval(row)}, FER {row['fer']:.2e}, {row['status']}")
        print(f"  count {with_interval(count)}, FER {count['fer']:.2e},", end=" ")
        print(f"{tally.frame_errors} of {tally.frames} frames failed", flush=True)


def speed() -> None:
    """The time to an interval of ±30% on the headline link.

    Counting needed 1.5 million frames for that at 5.75 dB. At 6.5 dB one frame in 3e7 is a burst.
    """
    job, rows = job_of(receivers="bp-ep-pga"), []
    FrameSampler(job, 16, 0).compile()
    simulate(job, 0, 0, 0, 16)
    for level, frames, runs in ((5.75, 1.5e6, 16), (6.5, 3e7, 8)):
        start = time.process_time()
        simulate(job, level, 0, 4096, 16)
        counting, start = (time.process_time() - start) * frames / 4096, time.process_time()
        found = [
            estimate_stages(FrameSampler(job, 16, 1 + n), 4.75, [level])[0] for n in range(runs)
        ]
        a_run, bers = (time.process_time() - start) / runs, [stage.ber for stage in found]
        spread = np.std(bers, ddof=1) / np.mean(bers)
        t_errors = (scipy.special.stdtrit(n - 1, 0.975) * spread / n**0.5 for n in range(8, 10**4))
        needed = next(n for n, error in enumerate(t_errors, 8) if error <= 0.3)
        rates = dict(zip(("ber", "ber_low", "ber_high"), mean_of_runs(bers)))
        cells = with_interval(rates), f"{np.mean([stage.fer for stage in found]):.2e}"
        times = f"{needed} × {a_run:.0f}", f"{counting:.0f}", f"1/{counting / needed / a_run:.1f}"
        rows.append((level, *cells, f"{spread:.2f}", *times))
    print_table(("dB", "BER", "FER", "a run's spread", "seconds", "counting", "ratio"), rows)


if __name__ == "__main__":
    run_cases(__doc__, (known, coverage, links, speed))
