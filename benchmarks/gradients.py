"""What a gradient costs on one core, against the forward pass: 16 frames and 10 iterations.

usage: python benchmarks/gradients.py [CASE...]    (Linux)

The programs of a case take turns, and each reports its median. Compilation includes tracing.
Memory is XLA's count of a program's temporaries.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from cases import run_cases

import jaxeq
from jaxeq.commands.shell import print_table

FRAMES, ITERATIONS, ROUNDS = 16, 10, 7
TAPS = jaxeq.channel_taps("proakis_c")
DAMPING = np.full(ITERATIONS, 0.1, np.float32)
RHO = np.float32(0.5)


class Program(NamedTuple):
    run: Callable[[], Any]
    compilation: float
    memory: int


def compiled(function: Callable[..., Any], *inputs: Any) -> Program:
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(function).lower(*inputs).compile()
    seconds, memory = time.perf_counter() - start, program.memory_analysis().temp_size_in_bytes
    return Program(lambda: jax.block_until_ready(program(*inputs)), seconds, memory)


def race(programs: dict[str, Program]) -> None:
    """Each against the first."""

    def timed(program: Program) -> float:
        start = time.perf_counter()
        program.run()
        return time.perf_counter() - start

    turns = [[timed(program) for program in programs.values()] for _ in range(ROUNDS)]
    times, first = [statistics.median(t) for t in zip(*turns)], next(iter(programs.values()))
    rows = [
        (
            name,
            f"{seconds * 1e3:.0f}",
            f"{seconds / times[0]:.1f}",
            f"{program.compilation:.1f}",
            f"{program.compilation / first.compilation:.1f}",
            f"{program.memory / 2**20:.0f}",
        )
        for (name, program), seconds in zip(programs.items(), times)
    ]
    print_table(("", "ms", "ratio", "compilation (s)", "ratio", "MiB"), rows)


class Problem:
    """The cross-entropy of a receiver on fixed frames."""

    def __init__(self, code: jaxeq.Code, name: str, ebn0: float) -> None:
        self.link, self.name = jaxeq.Link(code), name
        self.noise_var = float(self.link.noise_var(ebn0, TAPS))
        send = jax.vmap(lambda key: self.link.send(key, TAPS, self.noise_var))
        self.rows = jax.jit(send)(jax.random.split(jax.random.key(0), FRAMES))
        self.columns = [x.T for x in self.rows]

    def loss(self, bits: Any, received: Any, taps: Any = TAPS, **settings: Any) -> jax.Array:
        receiver = jaxeq.Receiver(self.link, self.name, iterations=ITERATIONS, **settings)
        return jax.nn.softplus((2 * bits - 1) * receiver(received, taps, self.noise_var).llr).mean()

    def in_damping(self) -> dict[str, Program]:
        def plain(damping: Any, *frames: Any) -> jax.Array:
            return self.loss(*frames, damping=damping)

        def mapped(damping: Any, *frames: Any) -> jax.Array:
            return jax.vmap(plain, (None, 0, 0))(damping, *frames).mean()

        def slope(damping: Any, *frames: Any) -> jax.Array:
            return jax.jvp(lambda damping: plain(damping, *frames), [damping], [damping])[1]

        return {
            "forward": compiled(plain, DAMPING, *self.columns),
            "jvp in the damping": compiled(slope, DAMPING, *self.columns),
            "grad in the damping": compiled(jax.grad(plain), DAMPING, *self.columns),
            "the same through vmap": compiled(jax.grad(mapped), DAMPING, *self.rows),
        }

    def in_rho(self) -> dict[str, Program]:
        def relaxed(rho: Any, *frames: Any) -> jax.Array:
            return self.loss(*frames, rho=rho, temperature=0.1)

        return {"grad in rho": compiled(jax.grad(relaxed), RHO, *self.columns)}


def headline() -> None:
    problem = Problem(jaxeq.ConvolutionalCode("23,35", 2048), "bp-ep-pga", 4.5)
    race(problem.in_damping() | problem.in_rho())


def nested() -> None:
    """A vmap over two channels around one over frames. The taps are traced."""
    problem = Problem(jaxeq.ConvolutionalCode("23,35", 2048), "bp-ep-pga", 4.5)
    grid = [x.reshape(2, FRAMES // 2, -1) for x in problem.rows] + [np.stack([TAPS, TAPS[::-1]])]

    def loss(settings: dict[str, Any], *grid: Any) -> jax.Array:
        frames = jax.vmap(lambda *given: problem.loss(*given, **settings), (0, 0, None))
        return jax.vmap(frames)(*grid).mean()

    def relaxed(rho: Any, *grid: Any) -> jax.Array:
        return loss({"rho": rho, "temperature": 0.1}, *grid)

    race(
        {
            "forward": compiled(loss, {"damping": DAMPING}, *grid),
            "grad in the damping": compiled(jax.grad(loss), {"damping": DAMPING}, *grid),
            "grad in rho": compiled(jax.grad(relaxed), RHO, *grid),
        }
    )


def shortened() -> None:
    race(Problem(jaxeq.ConvolutionalCode("23,35", 2048), "shortened", 4.5).in_damping())


def ldpc() -> None:
    problem = Problem(
        jaxeq.LDPCCode(jaxeq.regular_parity_check(4096), iterations=20), "bp-ep-pga", 6.0
    )
    race(problem.in_damping() | problem.in_rho())


def tuning() -> None:
    """The manual's run of `jaxeq tune`, with its compilation and its comparison."""
    settings = Path(__file__).parents[1] / "sweeps" / "tune_qam16.toml"
    flags = "--steps", "150", "--frames", "4000", "--out", "tuned"
    with tempfile.TemporaryDirectory() as folder:
        start, cold = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        command = [sys.executable, "-m", "jaxeq", "tune", settings, *flags]
        subprocess.run(command, cwd=folder, env=cold, check=True)
        print(f"{time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    run_cases(__doc__, (headline, nested, shortened, ldpc, tuning))
