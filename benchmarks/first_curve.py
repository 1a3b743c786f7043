"""The CPU time of whole commands, against an earlier revision.

    python benchmarks/first_curve.py REVISION [CASE ...] [--repeats N]    (Linux)

Both run each command in turns, on two cores. The table has the medians of the times, and of the
ratios within each pair. A case is cold, with an empty compilation cache, unless it is called warm.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from revisions import ROOT, checked_out

_FEW_FRAMES = "sweep --channels proakis_c --frames 16 --ebn0 5"
CASES = {
    "frames": _FEW_FRAMES,
    "warm": _FEW_FRAMES,
    "figure": "sweep --channels proakis_c",
    "5g": "sweep --channels rayleigh:4 --modulation 16qam --code 5g:512,1024 --frames 64 --ebn0 8 "
    "--receivers bp-ga bp-ep bp-ep-pga",
    "decode": "decode burst.wav --waveform mil110a-2400-short",
    "equalize": "equalize capture.npy --sent sent.npy --sps 2",
}


def make_inputs(folder: Path) -> None:
    """One burst of a modem, and a capture of 10,000 symbols of 4-PAM."""
    random = np.random.default_rng(0)
    (folder / "payload.bin").write_bytes(random.bytes(200))
    encode = "encode payload.bin --waveform mil110a-2400-short --channel watterson:2:1 --snr 20"
    run(ROOT, f"{encode} --out burst.wav", folder, folder)
    sent = random.choice([-3.0, -1, 1, 3], 10_000)
    pulse = np.exp(-0.5 * (np.arange(-8, 9) / 1.2) ** 2)
    samples = np.convolve(np.kron(sent, [1, 0]), pulse)
    np.save(folder / "sent.npy", sent)
    np.save(folder / "capture.npy", samples + 0.3 * random.normal(size=len(samples)))


def run(source: Path, command: str, folder: Path, cache: Path) -> tuple[float, float, float]:
    """Run a command of the jaxeq in `source`. Returns its CPU seconds, wall seconds and MiB."""
    environment = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(cache)}
    for name in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
        environment.pop(name, None)
    environment["MPLCONFIGDIR"] = str(folder / "matplotlib")  # its list of fonts is made once
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxeq", *command.split()],
        cwd=folder,
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"jaxeq {command} failed in {source}")
    return usage.ru_utime + usage.ru_stime, time.perf_counter() - started, usage.ru_maxrss / 1024


def timed(source: Path, case: str, folder: Path) -> tuple[float, float, float]:
    """Time a case with an empty cache; or for "warm", the first run that adds nothing to it."""
    with tempfile.TemporaryDirectory() as cache:
        while True:
            entries = set(Path(cache).rglob("*-cache"))
            with tempfile.TemporaryDirectory() as out:
                result = run(source, f"{CASES[case]} --out {out}/new", folder, Path(cache))
            if case != "warm" or entries == set(Path(cache).rglob("*-cache")):
                return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"there is no case {min(unknown)}: choose from {', '.join(CASES)}")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    with checked_out(arguments.revision) as old, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for source in (old, ROOT):
            subprocess.run([sys.executable, "-m", "compileall", "-q", source / "jaxeq"], check=True)
        make_inputs(folder)
        run(ROOT, "sweep --receivers awgn --info-bits 16 --frames 16 --ebn0 0", folder, folder)
        print(f"{'':10}{'CPU s':>7}{'wall s':>8}{'MiB':>6}   {arguments.revision:>20}   CPU ratio")
        for case in arguments.cases or CASES:
            found: dict[Path, list] = {old: [], ROOT: []}
            for turn in range(arguments.repeats):
                for source in (old, ROOT) if turn % 2 else (ROOT, old):
                    found[source].append(timed(source, case, folder))
            ratios = [new[0] / before[0] for before, new in zip(found[old], found[ROOT])]
            cells = ["{:7.1f}{:8.1f}{:6.0f}".format(*np.median(found[x], 0)) for x in (ROOT, old)]
            spread = f"({min(ratios):.2f} to {max(ratios):.2f})"
            print(f"{case:10}{'  '.join(cells)}   {statistics.median(ratios):.2f} {spread}")
            sys.stdout.flush()


if __name__ == "__main__":
    main()
