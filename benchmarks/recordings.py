"""The receiver of recordings, on signals that jaxeq makes itself.

usage: python benchmarks/recordings.py [table] [hfdl] [antennas] [long] [live]    (Linux; one core)

table     the rows of MIL-STD-188-110A's table of error rates
hfdl      HFDL bursts that pass their checksum, under fading
antennas  two antennas that fade independently, against one
long      the time and the memory for a file of ten minutes
live      those for an hour through a pipe, and the delay when it comes in real time
"""

import itertools
import json
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.signal
import scipy.stats
import soundfile

import jaxeq
from jaxeq.commands.shell import print_table
from jaxeq.signals.recordings.waveforms.checksums import named_crc

# The mode, the paths' delay in ms and spread in Hz, the SNR in dB, the most BER, and the bits sent.
TABLE = [
    ("4800", None, 17, 1e-3, 300_000),
    ("4800", (2, 0.5), 27, 1e-3, 1_000_000),
    ("2400-long", None, 10, 1e-5, 300_000),
    ("2400-long", (2, 1), 18, 1e-5, 300_000),
    ("2400-long", (2, 1), 14, 1e-5, 1_000_000),  # 4 dB under the standard's
    ("2400-long", (2, 5), 30, 1e-3, 300_000),
    ("2400-long", (5, 1), 30, 1e-5, 300_000),
    ("1200-long", (2, 1), 11, 1e-5, 300_000),
    ("600-long", (2, 1), 7, 1e-5, 300_000),
    ("300-long", (5, 5), 7, 1e-5, 300_000),
    ("150-long", (5, 5), 5, 1e-5, 300_000),
]
SECONDS = 48  # of a transmission
POOR = jaxeq.Watterson(2, 1)
SCRATCH = tempfile.TemporaryDirectory()
HEARD = Path(SCRATCH.name, "heard.wav")


def record(path: Path, payload: bytes, mode: str, seed: int, **options: object) -> None:
    """With a random offset, clock error and lead-in, unless they are given."""
    offset, clock, lead = np.random.default_rng(seed).uniform([-75, -100, 0], [75, 100, 2])
    errors = {"offset_hz": offset, "clock_ppm": clock, "lead_s": lead, "rate": 8000}
    jaxeq.encode_recording(payload, mode, path, seed=seed, overwrite=True, **errors | options)


def decoded(path: Path, waveform: str, **options: object) -> list:
    try:
        return jaxeq.decode_recording(path, waveform, **options)
    except jaxeq.InputError:
        return []


def message(mode: str, seed: int) -> bytes:
    """22 more bytes are the end mark and its zeros."""
    return np.random.default_rng(seed).bytes(int(mode.split("-")[0]) * SECONDS // 8 - 22)


def squitter(seed: int) -> bytes:
    body = b"\0" + np.random.default_rng(seed).bytes(63)
    return body + named_crc("CRC-16/X-25").of(body)


def table() -> None:
    """A bit that is missing counts as wrong."""
    rows = []
    for mode, paths, snr_db, most, least_bits in TABLE:
        bits = errors = unmarked = seed = 0
        while bits < least_bits:
            sent, channel = message(mode, seed), paths and jaxeq.Watterson(*paths)
            record(HEARD, sent, f"mil110a-{mode}", seed, snr_db=snr_db, channel=channel)
            found = jaxeq.decode_recording(HEARD, "mil110a")[0]
            got = found.payload[: len(sent)] + bytes(255 - b for b in sent[len(found.payload) :])
            wrong = np.bitwise_count(np.frombuffer(sent, "u1") ^ np.frombuffer(got, "u1"))
            parts = np.split(wrong[: len(found.payload)], [b.first_byte for b in found.blocks[1:]])
            unmarked += sum(b.converged and part.any() for b, part in zip(found.blocks, parts))
            bits, errors, seed = bits + 8 * len(sent), errors + int(wrong.sum()), seed + 1
        rows.append((mode, paths or "steady", snr_db, f"{most:.0e}", bits, errors, unmarked))
        print(*rows[-1], file=sys.stderr, flush=True)
    header = "mode", "ms, Hz", "SNR (dB)", "BER allowed", "bits", "errors", "wrong but called good"
    print_table(header, rows)


def passes(path: Path, sent: bytes, **options: object) -> bool:
    return any(t.good and t.payload.startswith(sent) for t in decoded(path, "hfdl", **options))


def hfdl() -> None:
    rows, copies = [], 100
    for mode, snr_db in (("hfdl-300-single", -1), ("hfdl-1800-double", 10)):
        right = 0
        for seed in range(copies):
            sent = squitter(seed)
            sent += np.random.default_rng(seed).bytes(870 if "double" in mode else 0)
            record(HEARD, sent, mode, seed, snr_db=snr_db, channel=POOR)
            right += passes(HEARD, sent[:66])
        rows.append((mode, snr_db, f"{right} of {copies}"))
    print_table(("mode", "SNR (dB)", "passed"), rows)


def antennas() -> None:
    """The first antenna is the same alone and in the pair, so the test is paired."""
    rows, copies = [], 50
    for snr_db in (-7, -4, -1):
        outcomes = []
        for seed in range(copies):
            sent, both = squitter(seed), []
            shared = {
                "snr_db": snr_db,
                "channel": POOR,
                "offset_hz": 9,
                "clock_ppm": 0,
                "lead_s": 1,
            }
            for antenna in (1, 0):
                record(HEARD, sent, "hfdl-300-single", 2 * seed + antenna, **shared)
                both.append(soundfile.read(HEARD)[0])
            alone = passes(HEARD, sent)
            soundfile.write(HEARD, np.stack(both, 1), 8000)
            outcomes.append((alone, passes(HEARD, sent, combine=True)))
        one, two = np.array(outcomes).T
        gained, lost = int((two & ~one).sum()), int((one & ~two).sum())
        chance = scipy.stats.binomtest(gained, gained + lost).pvalue if gained + lost else 1
        rows.append((snr_db, copies, one.sum(), two.sum(), f"{chance:.1g}"))
    print_table(("SNR (dB)", "bursts", "one antenna", "two", "p, by the sign test"), rows)


def memory_mib(process: int | str, field: str) -> float:
    return (
        int(re.findall(rf"{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())[0]) / 1024
    )


def timed(path: Path, first: Path, payloads: list[bytes]) -> tuple[str, ...]:
    jaxeq.configure()
    jaxeq.decode_recording(first, "mil110a")  # compiles
    start = time.perf_counter()
    found = jaxeq.decode_recording(path, "mil110a")
    seconds, duration = time.perf_counter() - start, soundfile.info(path).duration
    right = f"{sum(each.payload == sent for each, sent in zip(found, payloads))} of {len(payloads)}"
    return f"{duration:.0f}", right, f"{seconds:.0f}", f"{memory_mib('self', 'VmHWM'):.0f}"


def long() -> None:
    payloads, whole = [message("2400", seed) for seed in range(11)], Path(SCRATCH.name, "all.wav")
    with soundfile.SoundFile(whole, "w", 48000, 1) as file:
        for seed, sent in enumerate(payloads):
            record(HEARD, sent, "mil110a-2400-long", seed, snr_db=18, channel=POOR, rate=48000)
            file.write(soundfile.read(HEARD)[0])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        row = fresh.submit(timed, whole, HEARD, payloads).result()
    print_table(("recording (s)", "without error", "decoding (s)", "peak memory (MiB)"), [row])


def slots(count: int) -> Iterator[bytes]:
    """Slots of 5 s as cs16 at 12 kHz. Each has a burst that ends after 3.35 s, every fifth 110A."""
    random, made = np.random.default_rng(0), []
    for seed in range(20):
        mode, sent = "hfdl-300-single", squitter(seed)
        if seed % 5 == 4:
            mode, sent = "mil110a-1200-short", random.bytes(240)
        lead = 0.35 if seed % 5 == 4 else 1.0
        record(HEARD, sent, mode, seed, channel=POOR, rate=12000, lead_s=lead)
        samples = scipy.signal.hilbert(soundfile.read(HEARD)[0])
        made.append(np.pad(samples, (0, 60_000 - len(samples))).view(float))
    for slot in range(count):
        noisy = made[slot % len(made)] + random.normal(0, 0.05, 120_000)
        yield np.round(20_000 * noisy).astype("<i2").tobytes()


def listened(count: int, is_paced: bool) -> tuple[list[tuple[float, float, dict]], float]:
    """For each line that the command prints: its time, the memory then, and what it says."""
    flags = ["--rate", "12000", "--format", "cs16", "--json", "--overwrite", "--out", SCRATCH.name]
    command = [sys.executable, "-m", "jaxeq", "decode", "-", *flags]
    source = slots(count)
    first = next(source)
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    start = time.monotonic()

    def feed() -> None:
        with process.stdin as pipe:
            for slot, data in enumerate(itertools.chain([first], source)):
                for tenth in range(50):
                    time.sleep(
                        max(start + 5 * slot + (tenth + 1) / 10 - time.monotonic(), 0) * is_paced
                    )
                    pipe.write(data[4800 * tenth :][:4800])
                    pipe.flush()

    threading.Thread(target=feed).start()
    lines = [
        (time.monotonic() - start, memory_mib(process.pid, "VmRSS"), json.loads(line))
        for line in process.stdout
    ]
    process.wait()
    return lines, time.monotonic() - start


def live() -> None:
    lines, seconds = listened(720, is_paced=False)
    good = sum(entry["good"] for *_, entry in lines)
    memory = [f"{lines[len(lines) * tenth // 10 - 1][1]:.0f}" for tenth in (1, 5, 9)]
    header = "signal (s)", "good of 720", "decoding (s)", "MiB after 6 minutes", "30", "54"
    print_table(header, [(3600, good, f"{seconds:.0f}", *memory)])
    lines, _ = listened(24, is_paced=True)
    delays = [at - (entry["start_s"] // 5 * 5 + 3.35) for at, _, entry in lines]
    print("seconds from a burst's end to its line:", *(f"{delay:.1f}" for delay in delays))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (table, hfdl, antennas, long, live)}
    if set(sys.argv[1:]) - cases.keys():
        sys.exit(__doc__)
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore", UserWarning)  # about bursts that faded out
    jaxeq.configure()
    for name in sys.argv[1:] or cases:
        cases[name]()
