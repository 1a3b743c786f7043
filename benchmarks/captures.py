"""Equalizing captures: error rates on links drawn at random, what is followed, and the cost.

python benchmarks/captures.py links drift memory
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from cases import run_cases

import jaxeq

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import labs


def links() -> None:
    """The errors of each receiver on the same samples of twelve links, each with its own bends."""
    random = np.random.default_rng(2026)
    for seed in range(12):
        size = int(random.choice([2, 4]))
        pulse = str(random.choice(["gaussian", "tail", "echo"]))
        sps = float(random.choice([1, 1.6, 2, 4.3]))
        curve_step, uneven, growth = (
            random.uniform(0.5, 1, 3) * [0.5, 0.08, 0.25] * (random.random(3) < 0.5)
        )
        sent = labs.levels(size, 100_000, seed)
        samples = labs.capture(
            sent + uneven * sent**2,
            pulse,
            {2: 10, 4: 18}[size] + 2 * (pulse == "tail") - 10 * np.log10(sps),
            sps=sps,
            ppm=random.uniform(-100, 100) * (sps > 1),
            curve=lambda x, curve_step=curve_step: (
                np.tanh(curve_step * x + 0.2) if curve_step else x
            ),
            colour=random.uniform(-0.3, 0.5),
            growth=growth,
            seed=seed,
        )
        found = jaxeq.equalize_capture(samples, sent, sps=sps)
        wrong = {name: (llr < 0) != found.bits for name, llr in found.llr.items()}
        more = [x.sum() for x in np.array_split(1 * wrong["dfe"] - wrong["shortened"], 100)]
        has = dict(curve=curve_step, levels=uneven * (size > 2), noise_growth=growth)
        print(
            f"{size} levels, {pulse}, sps {sps}: has {[name for name in has if has[name]]}, kept",
            f"{list(found.kept)};",
            {name: int(x.sum()) for name, x in wrong.items()},
            f"dfe − shortened: {np.mean(more) / np.std(more, ddof=1) * 10:.1f} standard errors",
            flush=True,
        )


def drift() -> None:
    """A swinging clock under 4-PAM, and a laser's phase noise under QPSK and 16-QAM."""
    warnings.simplefilter("ignore")

    def show(what: str, samples: np.ndarray, sent: np.ndarray) -> None:
        found = jaxeq.equalize_capture(samples, sent, sps=2, with_map=False)
        ber = found.results["ber"][2]
        print(f"{what}: BER {ber:.1e}" + f", {len(found.lost['samples'])} losses", flush=True)

    sent = labs.levels(4, 60_000)
    for snr_db in (16, 11):
        for wander in (0, 3, 10, 30):
            change = wander * (6 / len(sent)) ** 2 * 1e9
            samples = labs.capture(sent, "echo", snr_db, sps=2, ppm=500, wander=wander)
            show(f"{snr_db} dB, a change of {change:.0f} ppm in 1000 symbols", samples, sent)
    for size, snr_db in ((4, 9), (16, 16)):
        sent = labs.qam(size, len(sent))
        samples = labs.capture(sent, "radio", snr_db, sps=2, carrier=1e-3)
        for linewidth in (0, 3e-5, 1e-4, 3e-4, 1e-3):
            noisy = samples * labs.laser(len(samples), linewidth / 2)
            show(f"{size} points, a linewidth of {linewidth:g} of the baud", noisy, sent)


def memory() -> None:
    """The whole command on a .npy file, and on one ten times as long."""
    samples = labs.capture(np.tile(2.0 * labs.prbs(15, 14, 32767) - 1, 3), "tail", 14)[32767:65534]
    with tempfile.TemporaryDirectory() as folder:
        for copies in (31, 306):
            np.save(f"{folder}/a.npy", np.tile(samples.astype(np.float32), copies))
            flags = "--sent", "prbs15", "--out", f"{folder}/{copies}"
            command, start = [sys.executable, "-m", "jaxeq", "equalize"], time.perf_counter()
            subprocess.run([*command, f"{folder}/a.npy", *flags], check=True, capture_output=True)
            peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
            seconds = time.perf_counter() - start
            print(f"{copies * len(samples)} symbols: {seconds:.0f} s, at most {peak:.0f} MiB")


if __name__ == "__main__":
    run_cases(__doc__, (links, drift), (memory,))
