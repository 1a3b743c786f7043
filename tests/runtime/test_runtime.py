"""JAX's settings and its cache. XLA reads its flags once, so most tests need their own process."""

import os
import pathlib
import re
import subprocess
import sys
import zlib

import jax
import numpy as np
import pytest
from helpers import UNOPTIMIZED, counts, small

import jaxeq
from jaxeq.numerics.tracing import compiled_quickly
from jaxeq.runtime import cache

pytestmark = pytest.mark.quick
COMPILE = "import jax, jaxeq; jaxeq.configure(); jax.jit(lambda x: x + 1)(1.0)"
KEEP_ALL = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}


def python(script, **environment):
    base = {key: value for key, value in os.environ.items() if not key.startswith(("XLA_", "JAX_"))}
    done = subprocess.run(
        [sys.executable, "-c", script], env=base | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.long
@pytest.mark.parametrize("in_a_file", [False, True])
def test_import_changes_no_setting_and_configure_keeps_the_users_flags(tmp_path, in_a_file):
    flags = "--xla_backend_extra_options=mine=1\n--xla_force_host_platform_device_count=3"
    (tmp_path / "flags").write_text(flags)
    script = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
from jaxeq import *
assert before[0] == dict(os.environ)
assert all(jax.config.values[key] == value for key, value in before[1].items())
configure(cpu_devices=2, cache=False)
flags = os.environ["XLA_FLAGS"]
assert "mine=1" in flags and "small_while_loop" in flags and flags.count("extra_options") == 1
assert len(jax.devices()) == 3
configure(cache=False)
"""
    said = python(script, XLA_FLAGS=str(tmp_path / "flags") if in_a_file else flags)
    assert "Warning" not in said


def test_configuring_too_late_is_a_warning(monkeypatch):
    jax.devices()
    monkeypatch.delenv("XLA_FLAGS")
    with pytest.warns(UserWarning, match="several times slower. Restart"):
        jaxeq.configure(cache=False)


def test_no_home_folder_means_no_cache(monkeypatch):
    def homeless():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(pathlib.Path, "home", homeless)
    before = jax.config.values["jax_compilation_cache_dir"]
    jaxeq.configure()
    assert jax.config.values["jax_compilation_cache_dir"] == before


@pytest.mark.long
def test_a_cut_off_cache_entry_is_repaired(tmp_path):
    script, options = COMPILE, {"XDG_CACHE_HOME": str(tmp_path), **KEEP_ALL}
    python(script, **options)
    (entry,) = tmp_path.glob("jaxeq/xla/*-cache")
    whole = entry.read_bytes()
    cache._drop_damaged(entry.parent)
    entry.write_bytes(entry.read_bytes()[: len(whole) // 2])
    assert "Error reading" not in python(script, **options)
    assert entry.stat().st_size > 0.9 * len(whole)


def test_the_cache_drops_its_oldest_entries(tmp_path):
    """These have no time of use, as after a kill, and JAX would store nothing beside them."""
    (folder := tmp_path / "jaxeq" / "xla").mkdir(parents=True)
    for name in "ab":
        (folder / f"{name}-{'f' * 64}-cache").write_bytes(zlib.compress(os.urandom(500_000)))
    (folder / "mine.txt").write_text("not JAX's")
    script = f"import jaxeq.limits; jaxeq.limits.CACHE_BYTES = 900_000; {COMPILE}"
    assert not python(script, XDG_CACHE_HOME=str(tmp_path), **KEEP_ALL)
    assert sorted(path.name[0] for path in folder.glob("*-cache")) == ["b", "j"]
    assert (folder / "mine.txt").exists()


def test_a_rename_inside_jax_costs_only_a_warning(monkeypatch):
    monkeypatch.delattr("jax._src.xla_bridge.backends_are_initialized")
    monkeypatch.setenv("XLA_FLAGS", "")
    jaxeq.configure(cache=False)
    assert "small_while_loop" in os.environ["XLA_FLAGS"]
    sources = pathlib.Path(jaxeq.__file__).parent.rglob("*.py")
    assert not [
        path for path in sources if re.search(r"(?m)^\S.*jax\._src", path.read_text("utf-8"))
    ]


def test_frames_depend_on_the_seed_alone():
    expected = counts(jaxeq.run_sweep(small(frames=40), workers=1))
    jax.config.update("jax_threefry_partitionable", False)  # for every thread
    try:
        assert counts(jaxeq.run_sweep(small(frames=40), workers=1)) == expected
    finally:
        jax.config.update("jax_threefry_partitionable", True)


@pytest.mark.parametrize(("flags", "level"), [("", 1), (UNOPTIMIZED, None)])
def test_a_quick_compilation_yields_to_the_users_level(monkeypatch, flags, level):
    from jax._src import compiler

    jax.devices()  # XLA has then read the tests' own flags
    usual, asked = compiler.get_compile_options, []

    def spy(*args, **kwargs):
        asked.append(dict(kwargs.get("env_options_overrides") or {}))
        return usual(*args, **kwargs)

    monkeypatch.setattr(compiler, "get_compile_options", spy)
    monkeypatch.setenv("XLA_FLAGS", flags)
    assert compiled_quickly(1)(lambda x: x + 1)(np.ones(())) == 2
    assert asked[0].get("xla_backend_optimization_level") == level
