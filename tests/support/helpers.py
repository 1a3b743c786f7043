import contextlib
import csv
import hashlib
import io
import json
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxeq
from jaxeq.commands.main import run_command
from jaxeq.simulation.frames.decoding import FRAMES_PER_LANE, decode_pool, idle_run
from jaxeq.simulation.frames.pool import fill_pool
from jaxeq.simulation.frames.source import FrameFormat

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
COUNTS = ("receiver", "ebn0_db", "frames", "bit_errors", "frame_errors", "mean_iterations")

# XLA's flags that halve the time to compile, and make running ten times slower.
UNOPTIMIZED = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"


def _seed():
    """It changes with every commit; or without git, with the source. JAXEQ_SEED replaces it."""
    if given := os.environ.get("JAXEQ_SEED"):
        return int(given)
    try:
        tree = ["git", "rev-parse", "HEAD^{tree}"]
        state = subprocess.check_output(tree, cwd=ROOT, stderr=subprocess.DEVNULL)
    except (OSError, subprocess.CalledProcessError):
        state = b"".join(path.read_bytes() for path in sorted(ROOT.glob("jaxeq/**/*.py")))
    return int.from_bytes(hashlib.sha256(state).digest()[:3])


SEED = _seed()


def long(*values):
    """A test's parameters that `make test` leaves to `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.long)


def vectors(name):
    return json.loads((DATA / name).read_text())


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def points_of(modulation):
    return np.array(jaxeq.Link(jaxeq.Uncoded(1), modulation).constellation.points)


@eqx.filter_jit
def _send(link, keys, taps, noise_var):
    return jax.vmap(lambda key: link.send(key, taps, noise_var), out_axes=-1)(keys)


def send(link, taps, noise_var, frames, seed=0):
    keys = jax.random.split(jax.random.key(seed), frames)
    taps = taps if isinstance(taps, jaxeq.Channel) else np.asarray(taps)
    return map(np.asarray, _send(link, keys, taps, np.asarray(noise_var)))


def small(**settings):
    """An experiment that compiles once and runs in a moment."""
    usual = {"channels": "proakis_b", "code": "5,7", "info_bits": 64, "iterations": 4}
    return jaxeq.Experiment(**usual | {"receivers": "bp-ep", "ebn0": [2, 4]} | settings)


SMALL_FLAGS = ("--channels", "proakis_b", "--code", "5,7", "--info-bits", "64", "--iterations", "4")


def counts(results):
    return sorted(zip(*(results[name].tolist() for name in COUNTS)))


def csv_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def start(command, *arguments, cwd, environment=(), **options):
    """A command in a process of its own."""
    return subprocess.Popen(
        [sys.executable, "-m", "jaxeq", command, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"XLA_FLAGS": UNOPTIMIZED} | dict(environment),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        **options,
    )


def run_apart(command, *arguments, cwd, status=0, **options):
    """The same, to its end. Returns its stdout and stderr."""
    process = start(command, *arguments, cwd=cwd, **options)
    out, err = process.communicate(timeout=600)
    assert process.returncode == status and "Traceback" not in err, err
    return out, err


def run(*arguments, cwd, status=0):
    """A command in this process, which has imported and compiled much already."""
    with (
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
        warnings.catch_warnings(action="default", category=UserWarning),
    ):
        ended = run_command(list(map(str, arguments)))
    assert status in (ended, None), err.getvalue()
    return out.getvalue(), err.getvalue()


@contextlib.contextmanager
def strict():
    """JAX refuses implicit broadcasts and mixed types, as many of its users have it."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def mesh(kind="Explicit"):
    """Of the two devices that the tests have."""
    if kind == "Explicit" and jax.__version_info__ < (0, 10):
        pytest.skip("explicit axes need jax 0.10")
    return jax.make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType[kind],))


def sharded(x, *axes, kind="Explicit"):
    return jax.device_put(x, jax.NamedSharding(mesh(kind), jax.P(*axes)))


def whole_sweep(job, lanes, given=None, score=None):
    """A sweep's two programs as one function of the number of frames, to trace or to lower."""

    def outcome(count):
        form = FrameFormat.of(job.loop)
        numbers = np.arange(FRAMES_PER_LANE * lanes)
        pool = fill_pool(job.source, form, 3.0 + 0 * numbers, numbers, count, lanes, given)
        run = idle_run(job.compiled_loop, pool, lanes, bool(score))
        return decode_pool(job, run, pool, count, np.array(True), score).outcome

    return outcome
