"""Several streams: error rates beside published ones, and speed on one core.

usage: python benchmarks/streams.py [CASE...]

The case `sionna` needs sionna-no-rt, in this Python or in the one that SIONNA_PYTHON names.
"""

from typing import Any

from cases import run_cases
from long_channels import job_of, rates, with_error
from speed import Contender, ours, race, sionna_peer

from jaxeq.commands.shell import print_table
from jaxeq.simulation.frames.job import Job

QPSK = {"modulation": "qpsk", "code": "23,35", "info_bits": 1020}
LDPC = {"code": "ldpc:4096,3,6", "decoder_iterations": 20}


def rayleigh(streams: int, antennas: int, taps: int, passes: int, **link: Any) -> dict[str, Any]:
    paths = {"channels": f"rayleigh:{taps}", "streams": streams, "antennas": antennas}
    return paths | {"iterations": passes} | link


def _job(receiver: str, link: dict[str, Any]) -> Job:
    """A name such as bp-ep+2 has so many inner rounds of EP."""
    name, _, rounds = receiver.partition("+")
    return job_of(name, **link, inner_iterations=int(rounds) if rounds else None)


def _compare(
    links: dict[str, tuple[float, dict[str, Any]]], receivers: list[str], frames: int
) -> None:
    """Print each receiver's BER on each link, with its standard error."""
    rows = []
    for name, (ebn0_db, link) in links.items():
        cells = (
            with_error(rates(_job(receiver, link), ebn0_db, frames))
            if receiver != "map" or link["streams"] == 2
            else ""
            for receiver in receivers
        )
        rows.append([name, f"{ebn0_db:g}", *cells])
    print_table(("streams × antennas, taps", "Eb/N0", *receivers), rows)


def receivers() -> None:
    """The receivers on four links, with their defaults."""
    links = {
        "2 × 2, 2": (3, rayleigh(2, 2, 2, 8, **QPSK)),
        "4 × 2, 3": (6, rayleigh(4, 2, 3, 10, **QPSK)),
        "4 × 4, 1": (8, rayleigh(4, 4, 1, 4, modulation="16qam", **LDPC)),
        "16 × 32, 1": (
            7.74,
            rayleigh(16, 32, 1, 6, modulation="64qam", **LDPC | {"code": "ldpc:4032,3,6"}),
        ),
    }
    _compare(links, ["bp-ga", "bp-ep", "bp-ep-pga", "shortened", "map"], 1024)


def published() -> None:
    """The MIMO links of gapsc-us/EP4IDD, with another (3,6) code of the same length."""
    small = rayleigh(4, 4, 1, 5, modulation="256qam", interleaver="none", **LDPC)
    large = rayleigh(16, 32, 1, 6, modulation="64qam", interleaver="none", **LDPC)
    links = {f"4 × 4 at {level}": (level, small) for level in (12.98, 14.98, 15.98)}
    links |= {f"16 × 32 at {level}": (level, large) for level in (7.24, 7.74, 8.24)}
    _compare(links, ["bp-ga", "ksep", "bp-ep", "bp-ep+2"], 1024)


FLAT = rayleigh(4, 4, 1, 4, modulation="16qam", code="5g:2048,4096", decoder_iterations=20)
FLAT_DB, SIONNA_FRAMES = 8.0, 64


def pga() -> None:
    race({name: ours(name, FLAT_DB, 8, **FLAT) for name in ("bp-ep", "bp-ep-pga")}, rounds=11)


def sionna() -> None:
    """Against MMSE-PIC with Sionna's LDPC decoder, on the same link but on other frames."""
    with sionna_peer("sionna_mimo.py", FLAT_DB, SIONNA_FRAMES) as run:
        theirs = Contender(run, SIONNA_FRAMES * 2048, SIONNA_FRAMES * 1024 * 4, run(10**6)[0])
        own = {name: ours(name, FLAT_DB, 8, **FLAT) for name in ("bp-ep", "bp-ga")}
        race({"Sionna MMSE-PIC": theirs} | own, rounds=11)


def frequency() -> None:
    """256 taps on the frequency smoother, with the same code and so the same number of symbols."""
    link = {"modulation": "qpsk", "info_bits": 4092}
    for receiver in ("bp-ep", "bp-ep-pga"):
        links = {f"{receiver}, {n} × {n}": rayleigh(n, n, 256, 12, **link) for n in (1, 2)}
        race({name: ours(receiver, 3.0, 2, **each) for name, each in links.items()}, rounds=11)


if __name__ == "__main__":
    run_cases(__doc__, (receivers, published, pga, frequency), (sionna,))
