"""An LDPC decoder that keeps its messages, against one that starts afresh, on the same frames.

python benchmarks/ldpc.py chosen unseen
"""

import itertools
import time

import numpy as np
from cases import run_cases

import jaxeq
from jaxeq.commands.shell import print_table
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.decoding import simulate

REGULAR = {"code": "ldpc:4096,3,6"}
QAM = REGULAR | {"channels": "1,2,3,2,1", "modulation": "64qam"}


def compare(links: dict[str, tuple[dict[str, object], float, int]]) -> None:
    """Each link has its settings, its Eb/N0 and its frames."""
    rows = []
    for name, (settings, ebn0_db, frames) in links.items():
        jobs = []
        for rounds in (20, None):
            usual = {"receivers": "bp-ep-pga", "decoder_iterations": rounds}
            grid = Grid(jaxeq.Experiment(**usual | settings))
            jobs.append(grid.curves(grid.experiment.receivers)[0].job)
            simulate(jobs[-1], ebn0_db, 0, 1, 16)
        # In turns, since the machine's speed drifts.
        bers, seconds, part = np.zeros((2, frames)), np.zeros(2), frames // 4
        for first, (i, job) in itertools.product(range(0, frames, part), enumerate(jobs)):
            start = time.process_time()
            errors = simulate(job, ebn0_db, first, part, 16).errors[:, -1]
            seconds[i] += time.process_time() - start
            bers[i, first : first + part] = errors / grid.code.k
        error = np.std(bers[1] - bers[0], ddof=1) / frames**0.5
        rates = (f"{x.mean():.2e} ({(x > 0).mean():.3f})" for x in bers)
        rows.append((name, ebn0_db, *rates, f"{error:.1e}", f"{seconds[0] / seconds[1]:.2f}"))
    print_table(("", "dB", "afresh: BER (FER)", "kept", "standard error", "times as fast"), rows)


def chosen() -> None:
    """The links on which the rounds were chosen."""
    compare(
        {
            "BPSK on Proakis C": (REGULAR, 6.25, 1024),
            "64-QAM": (QAM, 20.5, 1024),
            "64-QAM, 11 passes": (QAM | {"iterations": 11}, 20.5, 1024),
            "5G on Proakis B": ({"channels": "proakis_b", "code": "5g:512,1024"}, 4.25, 2048),
        }
    )


def unseen() -> None:
    complex_taps = {"channels": "0.5,0.7j,-0.4,0.3", "modulation": "16qam"}
    shortened = {"channels": "epr4", "modulation": "4pam", "receivers": "shortened"}
    learned = {"channels": "rayleigh:4", "modulation": "qpsk", "preamble": 32, "csi": "turbo"}
    compare(
        {
            "16-QAM, complex taps": (complex_taps | {"code": "wifi:1944,3/4"}, 9.5, 512),
            "4-PAM, shortened": (shortened | {"code": "wifi:1296,5/6"}, 11, 512),
            "5G on PR4": ({"channels": "pr4", "code": "5g:1500,2000"}, 4.25, 1024),
            "Learned fading": (learned | {"code": "wifi:648,1/2"}, 5, 1024),
            "No ISI": ({"channels": "1", "receivers": "awgn", "code": "ldpc:256,3,6"}, 3, 8192),
        }
    )


if __name__ == "__main__":
    run_cases(__doc__, (chosen, unseen))
