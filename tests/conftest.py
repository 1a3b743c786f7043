"""Most of the tests' time is compilation. So XLA does not optimise, and its programs are kept."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest
from helpers import SEED, UNOPTIMIZED

import jaxeq
from jaxeq import limits
from jaxeq.numerics.tracing import enable_x64

os.environ["XLA_FLAGS"] = UNOPTIMIZED
jaxeq.configure(cpu_devices=2, cache=False)


def pytest_addoption(parser):
    parser.addoption(
        "--search",
        default=f"{SEED}:{SEED + 1}",
        metavar="FIRST:STOP",
        help="the laws' rounds, each with new links and channels (default: one, by the seed)",
    )
    parser.addoption(
        "--search-frames", default=32, type=int, metavar="N", help="on each link (default 32)"
    )


def pytest_configure(config):
    # In pyproject.toml, this would import jaxeq before jaxtyping has hooked it.
    config.addinivalue_line("filterwarnings", "error::jaxeq.checks.InputWarning")
    if not hasattr(config, "workerinput"):  # the workers and any command inherit the variables
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each worker has one core
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache_folder(config))
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"the laws' random cases are those of JAXEQ_SEED={SEED}")


def cache_folder(config):
    """In pytest's own cache, which --cache-clear empties. It starts anew when it is full."""
    if not hasattr(config, "cache"):
        folder = Path(tempfile.mkdtemp())
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        return folder
    folder = config.cache.mkdir("compiled")
    if sum(path.stat().st_size for path in folder.iterdir()) > limits.CACHE_BYTES:
        shutil.rmtree(folder)
    return config.cache.mkdir("compiled")


def pytest_collection_finish():
    """Tracing makes many objects, and each collection would walk through all that is imported."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 50)


@pytest.fixture
def optimized(monkeypatch):
    """Programs as users get them, for tests that run long or that depend on XLA's rounding."""
    from jax._src import compiler  # JAX has no public switch that leaves a function as it is

    usual = compiler.get_compile_options

    def users_options(*args, **kwargs):
        options = usual(*args, **kwargs)
        level = "xla_backend_optimization_level", 3
        options.env_option_overrides = [*options.env_option_overrides, level]
        return options

    monkeypatch.setattr(compiler, "get_compile_options", users_options)


@pytest.fixture
def fast_if_long(request):
    if request.node.get_closest_marker("long"):
        request.getfixturevalue("optimized")


@pytest.fixture
def x64():
    with enable_x64(True):
        yield
