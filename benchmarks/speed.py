"""Speed on one core, beside IT++.

usage: python benchmarks/speed.py [CASE...]    (Linux; headline and proakis_a need libitpp-dev)

The contenders of a case take turns, so that a slow spell of the machine hits them all, and each
reports its median. Times include making the frames, and exclude compilation.
"""

import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from cases import run_cases
from links import LINKS

import jaxeq
from jaxeq import steps
from jaxeq.commands.shell import print_table
from jaxeq.receiver.s4_decoding.demapper import symbol_prior
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.decoding import simulate

ROUNDS = 5
QAM64 = LINKS["64-QAM"]


class Contender(NamedTuple):
    run: Callable[[int], tuple[float, int]]  # from the round to seconds and bit errors
    bits: int
    symbol_iterations: int  # were every iteration run
    compilation: float | None = None


def ours(receiver: str, ebn0: float, batches: int, **settings: Any) -> Contender:
    (curve,) = Grid(jaxeq.Experiment(**{"early_stop": False} | settings)).curves((receiver,))
    lanes = curve.job.lanes()
    frames, link = batches * lanes, curve.receiver.link

    def run(turn: int, count: int = frames) -> tuple[float, int]:
        start = time.perf_counter()
        errors = simulate(curve.job, ebn0, turn * frames, count, lanes).errors[:, -1].sum()
        return time.perf_counter() - start, int(errors)

    work = frames * link.symbols * curve.receiver.iterations
    return Contender(run, frames * link.code.k, work, run(0, count=0)[0])


def itpp(metric: str, channel: str, ebn0: float, frames: int) -> Contender:
    program = Path(BUILD.name) / "itpp_turbo"
    if not program.exists():
        source = Path(__file__).with_name("itpp_turbo.cpp")
        if subprocess.run(["g++", "-O2", source, "-litpp", "-o", program]).returncode:
            sys.exit("could not build the IT++ driver: apt-get install g++ libitpp-dev")

    def run(turn: int) -> tuple[float, int]:
        words = program, metric, ebn0, frames, 30, turn + 1, *jaxeq.channel_taps(channel)
        seconds, errors = subprocess.check_output(list(map(str, words))).split()
        return float(seconds), int(errors)

    return Contender(run, frames * 2048, frames * 4104 * 30)


@contextlib.contextmanager
def sionna_peer(script: str, *arguments: object) -> Iterator[Callable[[int], tuple[float, int]]]:
    """A contender's `run`, which hands each round's number to a script in another Python."""
    python = os.environ.get("SIONNA_PYTHON", sys.executable)
    command = python, Path(__file__).with_name(script), *map(str, arguments)
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peer:

        def run(turn: int) -> tuple[float, int]:
            assert peer.stdin and peer.stdout
            print(turn, file=peer.stdin, flush=True)
            if not (answer := peer.stdout.readline().split()):
                sys.exit("Sionna did not run: pip install sionna-no-rt, or set SIONNA_PYTHON")
            return float(answer[0]), int(answer[1])

        yield run


def race(contenders: dict[str, Contender], rounds: int = ROUNDS) -> None:
    turns = [{name: c.run(turn) for name, c in contenders.items()} for turn in range(rounds)]
    rows, first = [], None
    for name, c in contenders.items():
        seconds = statistics.median(turn[name][0] for turn in turns)
        ber = sum(turn[name][1] for turn in turns) / (rounds * c.bits)
        speed, cost = c.bits / seconds, seconds / c.symbol_iterations * 1e9
        first = first or speed
        compiled = f"{c.compilation:.1f}" if c.compilation else ""
        rows.append(
            (
                name,
                f"{speed / 1e3:.4g}",
                f"{speed / first:.3g}",
                f"{cost:.0f}",
                f"{ber:.1e}",
                compiled,
            )
        )
    print_table(("", "kbit/s", "ratio", "ns/symbol/iteration", "BER", "compilation (s)"), rows)


def headline() -> None:
    race(
        {
            "IT++ log-MAP": itpp("logMAP", "proakis_c", 4.5, 1),
            "bp-ep-pga": ours("bp-ep-pga", 4.5, 6),
            "map": ours("map", 4.5, 2),
            "IT++ max-log-MAP": itpp("maxlogMAP", "proakis_c", 4.5, 2),
        },
        rounds=25,
    )


def early_stop() -> None:
    stopping = ours("bp-ep-pga", 5.5, 64, early_stop=True)
    race({"all 30 iterations": ours("bp-ep-pga", 5.5, 12), "early stopping": stopping})


def csi() -> None:
    kinds = "known", "training", "turbo"
    race({kind: ours("bp-ep-pga", 4.5, 4, preamble=63, csi=kind) for kind in kinds})


def fading_length() -> None:
    link = {"channels": "watterson:2:1", "modulation": "qpsk", "pilots": "32:16", "iterations": 3}
    sizes = 2048, 20480
    race(
        {f"{k} bits": ours("bp-ep", 8, 1, info_bits=k, csi="turbo", **link) for k in sizes},
        rounds=3,
    )


def proakis_a() -> None:
    fast = ours("bp-ep-pga", 4.5, 8, channels="proakis_a")
    race({"IT++ log-MAP": itpp("logMAP", "proakis_a", 4.5, 1), "bp-ep-pga": fast}, rounds=2)


def taps() -> None:
    batches = {5: 8, 11: 4, 16: 3, 32: 1, 64: 1}
    links = {n: {"channels": np.hanning(n + 2)[1:-1], "iterations": 10} for n in batches}
    race({f"{n} taps": ours("bp-ep-pga", 10, batches[n], **links[n]) for n in batches}, rounds=3)


def frame_length() -> None:
    batches = {2048: 2, 20480: 4}
    race(
        {f"{k} bits": ours("bp-ep-pga", 4.5, n, info_bits=k) for k, n in batches.items()}, rounds=25
    )


def qam64() -> None:
    names = "ksep", "bp-ep-pga", "bp-ep"
    every = {name: ours(name, 21, 2, **QAM64) for name in names}
    stopping = {
        f"{name}, early stopping": ours(name, 21, 6, early_stop=True, **QAM64) for name in names
    }
    race(every | stopping, rounds=3)


def dense() -> None:
    for name, ebn0 in (("64-QAM", 20), ("complex 16-QAM", 10)):
        link = LINKS[name]
        receivers = {f"{name}, {r}": ours(r, ebn0, 4, **link) for r in ("bp-ep", "bp-ep-pga")}
        race(receivers | {"exact sums": ours("bp-ep-pga", ebn0, 2, exact_sums=True, **link)})
    link = LINKS["complex 16-QAM"] | {"modulation": "64qam"}
    race(
        {f"complex 64-QAM, M = {m}": ours("bp-ep-pga", 16, 1, pga_size=m, **link) for m in (2, 3)},
        1,
    )


def calls() -> None:
    """A receiver that is called from Python in several ways, on the same frames."""
    link, taps = jaxeq.Link(jaxeq.ConvolutionalCode("23,35", 2048)), jaxeq.channel_taps("proakis_c")
    noise_var, receiver = link.noise_var(4.5, taps), jaxeq.Receiver(link)
    keys = jax.random.split(jax.random.key(0), 16)
    bits, received = map(np.array, jax.jit(jax.vmap(lambda k: link.send(k, taps, noise_var)))(keys))

    def decode(*given: Any) -> jax.Array:
        return receiver(*(*given, taps, noise_var)[:3]).bits

    def contender(function: Callable[..., Any], *inputs: np.ndarray) -> Contender:
        """Each input has a row for each call."""
        compiled = jax.jit(function)

        def run(_: int) -> tuple[float, int]:
            start = time.perf_counter()
            decided = np.array([compiled(*row) for row in zip(*inputs)])
            return time.perf_counter() - start, int((decided.reshape(bits.shape) != bits).sum())

        return Contender(run, bits.size, 16 * link.symbols * 30, run(0)[0] - run(0)[0])

    channels = np.tile(taps, (1, 16, 1)), np.full((1, 16), noise_var)
    contenders = {
        "16 lanes": contender(lambda x: decode(x.T).T, received[None]),
        "vmap over 16 frames": contender(jax.vmap(decode), received[None]),
        "over taps and noise too": contender(jax.vmap(decode), received[None], *channels),
        "one frame at a time": contender(decode, received),
    }
    race(contenders, rounds=15)


def versions() -> None:
    """Against the jax of another environment, whose interpreter OTHER_PYTHON names."""

    def child(python: str) -> Contender:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
        process = subprocess.Popen([python, __file__, "serve"], env=environment, **pipes)
        print(next(line for line in process.stdout if "jax" in line), end="")

        def run(turn: int) -> tuple[float, int]:
            print(turn, file=process.stdin)
            _, seconds, errors = next(x for x in process.stdout if x.startswith("=")).split()
            return float(seconds), int(errors)

        return Contender(run, 64 * 2048, 64 * 4104 * 30)

    race({"this jax": child(sys.executable), "the other": child(os.environ["OTHER_PYTHON"])}, 15)


def serve() -> None:
    contender = ours("bp-ep-pga", 4.5, 4)
    for line in sys.stdin:
        print("=", *contender.run(int(line)), flush=True)


def profile() -> None:
    """Each step alone, in ns a symbol."""
    rows = [_profile("headline", 4.5, {}), _profile("64-QAM", 21, QAM64)]
    print_table(("", "S2", "S3", "S4", "S5"), rows)


def _profile(name: str, ebn0: float, settings: dict[str, Any]) -> list[str]:
    (curve,) = Grid(jaxeq.Experiment(**settings)).curves(("bp-ep-pga",))
    link, source = curve.receiver.link, curve.job.source
    _, (received, channel, noise_var, _) = jax.jit(
        lambda: source.draw(curve.job.loop, ebn0, np.arange(16))
    )()
    observed = steps.observe(
        received[0], channel.taps[0], noise_var, constellation=link.constellation
    )
    costs = [name]

    def timed(step: Callable[..., Any], *inputs: Any) -> Any:
        compiled, seconds = jax.jit(lambda *given: step(*given)), []
        for _ in range(20):
            start = time.perf_counter()
            result = jax.block_until_ready(compiled(observed, *inputs))
            seconds.append(time.perf_counter() - start)
        costs.append(f"{statistics.median(seconds) / 16 / link.symbols * 1e9:.0f}")
        return result

    prior_llr, prior = steps.s1_initialize(observed)
    belief = timed(steps.s2_smooth, prior)
    log_prior = symbol_prior(prior_llr, observed.alphabet)
    message = timed(curve.job.loop.equalizer.message, prior, log_prior, belief)
    exchange = timed(steps.s4_decode, message, prior_llr, link)
    timed(steps.s5_ep, exchange.prior_llr, belief, prior)
    return costs


EVERY = (
    headline,
    early_stop,
    proakis_a,
    taps,
    frame_length,
    calls,
    qam64,
    dense,
    csi,
    fading_length,
    profile,
)
BUILD = tempfile.TemporaryDirectory()

if __name__ == "__main__":
    run_cases(__doc__, EVERY, (versions, serve))
