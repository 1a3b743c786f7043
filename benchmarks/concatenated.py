"""LTE's turbo code, and a precoder: error rates beside outside ones, and speed on one core.

usage: python benchmarks/concatenated.py [CASE...]

The case `sionna` needs sionna-no-rt, in this Python or in the one that SIONNA_PYTHON names.
"""

import numpy as np
from cases import run_cases
from long_channels import job_of, rates, with_error
from speed import Contender, ours, race, sionna_peer

from jaxeq.commands.shell import print_table
from jaxeq.simulation.frames.job import Job

SIX_ROUNDS = {"iterations": 1, "decoder_iterations": 6}
PRECODED = {"precoder": "1,1", "code": "5,7", "info_bits": 1024, "iterations": 12}
SIONNA_FRAMES = 512  # in one batch, as it is slower on fewer


def lte() -> None:
    """The FER of 6144 bits at rate 1/3, on BPSK without ISI."""
    job, levels = job_of("awgn", code="lte:6144", **SIX_ROUNDS), (0.3, 0.4, 0.5, 0.6)
    print_table(
        ("Eb/N0", "FER"), [[f"{x}", with_error(1.0 * (rates(job, x, 4096) > 0))] for x in levels]
    )


def sionna() -> None:
    """1024 bits and six rounds. Our time includes making the frames, and Sionna's does not."""
    with sionna_peer("sionna_turbo.py", 0.6, SIONNA_FRAMES) as run:
        theirs = Contender(run, SIONNA_FRAMES * 1024, SIONNA_FRAMES * 3084, run(10**6)[0])
        race({"Sionna": theirs, "jaxeq": ours("awgn", 0.6, 64, code="lte:1024", **SIX_ROUNDS)})


def precoder() -> None:
    """`map` at IT++'s points, and the Eb/N0 at which each receiver has a BER of 0.01."""
    job = job_of("map", channels="proakis_b", **PRECODED)
    print_table(
        ("Eb/N0", "map"), [[f"{x}", with_error(rates(job, x, 2048))] for x in (2.5, 2.75, 3)]
    )
    rows = []
    for receiver in ("map", "shortened", "bp-ep-pga", "bp-ep", "bp-ga"):
        jobs = (job_of(receiver, channels=name, **PRECODED) for name in ("proakis_b", "proakis_c"))
        rows.append([receiver, *(f"{_needed_db(job):.2f}" for job in jobs)])
    print_table(("", "Proakis B", "Proakis C"), rows)


def _needed_db(job: Job, target: float = 0.01) -> float:
    """Steps up by a quarter of a dB, and interpolates the last step."""
    last = 0.5
    for level in np.arange(2.5, 20, 0.25):
        if (ber := rates(job, level, 64).mean()) < 10 * target:
            ber = rates(job, level, 1024).mean()
        if ber < target:
            return level - 0.25 * np.log(target / ber) / np.log(last / ber)
        last = ber
    return np.inf


if __name__ == "__main__":
    run_cases(__doc__, (lte, precoder), (sionna,))
