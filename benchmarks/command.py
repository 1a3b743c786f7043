"""Time and peak memory of the whole sweep command.

usage: python benchmarks/command.py [cores] [memory] [long]    (Linux, two cores or more)
"""

import os
import subprocess
import sys
import tempfile
import time

TWO = sorted(os.sched_getaffinity(0))[:2]
ONE_POINT = "--receivers bp-ep-pga --ebn0 4.5"


def sweep(label: str, flags: str, cpus: list[int], cache: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxeq", "sweep", *flags.split(), "--out", out],
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": cache},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            preexec_fn=lambda: os.sched_setaffinity(0, cpus),
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        sys.exit(f"the sweep failed: {flags}")
    print(f"{label:40} {seconds:6.1f} s {usage.ru_maxrss / 1024:6.0f} MiB", flush=True)
    return seconds


def cores(cache: str) -> None:
    sweep("filling the cache", f"{ONE_POINT} --frames 64", TWO, cache)
    flags = f"{ONE_POINT} --frames 20000"
    ratio = sweep("one core", flags, TWO[:1], cache) / sweep("two cores", flags, TWO, cache)
    print(f"two cores against one: {ratio:.2f}")


def memory(cache: str) -> None:
    for bits, frames in ((2048, 1000), (2048, 20000), (20480, 100)):
        flags = f"{ONE_POINT} --iterations 1 --info-bits {bits} --frames {frames} --workers 1"
        sweep(f"{frames} frames of {bits} bits", flags, TWO, cache)


def long(cache: str) -> None:
    link = "--modulation qpsk --ebn0 3 --frames 200"
    sweep("1024 taps, the default receivers", f"--channels rayleigh:1024 {link}", TWO, cache)
    link += " --receivers bp-ep-pga --info-bits 8188"
    sweep("frames of 8192 symbols", f"--channels rayleigh:1024 {link}", TWO, cache)
    sweep("and learned", f"--channels rayleigh:1024 {link} --preamble 2047 --csi turbo", TWO, cache)
    sweep("4096 taps, known", f"--channels rayleigh:4096 {link}", TWO, cache)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (cores, memory, long)}
    if set(sys.argv[1:]) - cases.keys():
        sys.exit(__doc__)
    for name in sys.argv[1:] or cases:
        with tempfile.TemporaryDirectory() as empty_cache:
            cases[name](empty_cache)
