"""Which device work runs on, and what happens when its memory runs out."""

import logging
import os

import jax
import numpy as np
import pytest
from accelerator import gpu_present, on_gpu
from helpers import SMALL_FLAGS, counts, run, run_apart, small

import jaxeq
from jaxeq.numerics.tracing import on_cpu
from jaxeq.runtime import devices
from jaxeq.simulation.frames import decoding
from jaxeq.simulation.frames.job import choose_lanes
from jaxeq.simulation.tuning import train

EXHAUSTED = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 GiB"
SWEEP = "sweep", *SMALL_FLAGS, "--receivers", "bp-ep", "--ebn0", 3


@pytest.fixture(autouse=True)
def forgetful(monkeypatch):
    monkeypatch.setattr(devices, "_batches_that_fit", {})


@pytest.mark.quick
def test_small_work_goes_to_the_cpu_unless_the_user_chose_a_device():
    def is_on_cpu(work):
        with devices.cpu_if_small(work), devices.DevicePool() as pool:
            return on_cpu(), *pool.run([on_cpu])

    with gpu_present():
        assert is_on_cpu(1e6) == (True, True) and is_on_cpu(1e18) == (False, False)
    with on_gpu():
        assert is_on_cpu(1e6) == (False, False)


@pytest.mark.parametrize(
    ("flags", "line"),
    [
        (("--frames", 8), "cpu, as this work is too small to gain from the gpu; --device gpu"),
        (("--frames", 8, "--device", "gpu"), "gpu: 1 × "),
        (("--frames", 10**9), "gpu: 1 × "),
        (("--frames", 10**9, "--device", "cpu"), "cpu\n"),
        (("--time", "20s"), "cpu, as this work"),
        (("--time", "5m"), "gpu: 1 × "),
    ],
)
def test_the_summary_names_the_device_that_the_sweep_gets(tmp_path, monkeypatch, flags, line):
    def stopped(*_):
        raise jaxeq.InputError(f"on the CPU: {on_cpu()}")

    monkeypatch.setattr("jaxeq.simulation.scheduling.run.run_grid", stopped)
    with gpu_present():
        out, error = run(*SWEEP, *flags, cwd=tmp_path, status=2)
    assert f"device      {line}" in out and f"on the CPU: {line.startswith('cpu')}" in error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*SWEEP, "--device", "tpu"), "JAX finds no TPU"),
        (("decode", "x.wav", "--device", "tpu"), "JAX finds no TPU"),
        ((*SWEEP, "--device", "cpu", "--scheduler", "tcp://localhost:1"), "their own devices"),
        (("tune", "--device", "cuda"), "invalid choice"),
    ],
)
def test_a_device_that_cannot_be_had_is_refused(tmp_path, arguments, message):
    with gpu_present():
        assert message in run(*arguments, cwd=tmp_path, status=2)[1]
    assert not os.listdir(tmp_path)


@pytest.mark.long
def test_a_platform_that_jax_cannot_start_is_named_and_the_flag_overrides_it(tmp_path):
    options = {"cwd": tmp_path, "environment": {"JAX_PLATFORMS": "rocm"}}
    assert "JAX_PLATFORMS=rocm" in run_apart(*SWEEP, "--frames", 8, status=2, **options)[1]
    assert "device      cpu\n" in run_apart(*SWEEP, "--frames", 8, "--device", "cpu", **options)[0]


def test_configure_keeps_jax_from_claiming_a_gpu():
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"  # by conftest's call


def test_an_accelerators_batch_and_shards_follow_its_memory(monkeypatch):
    monkeypatch.setattr("jaxeq.simulation.frames.job.device_memory", lambda: 12 * 10**9)
    with on_gpu():
        assert [choose_lanes(size) for size in (10**6, 10**7, 10**11)] == [4096, 512, 1]
        assert choose_lanes(10**6, 10_000) == 10_000
        with pytest.raises(jaxeq.InputError, match="use a batch of at most"):
            choose_lanes(10**6, 20_000)
        assert [train.frames_in_a_shard(n, 10**7) for n in (32, 500, 1200)] == [32, 500, 400]


def running_out(monkeypatch, module, name, lanes_of, most):
    """Make a program fail as XLA does on more than `most` lanes. Returns its calls' lanes."""
    program, calls = getattr(module, name), []

    def call(*arguments):
        calls.append(lanes_of(*arguments))
        if calls[-1] > most:
            raise jax.errors.JaxRuntimeError(EXHAUSTED)
        return program(*arguments)

    monkeypatch.setattr(module, name, call)
    return calls


@pytest.mark.long
def test_a_sweep_halves_its_batch_once_and_counts_the_same(monkeypatch, caplog):
    expected = counts(jaxeq.run_sweep(small(frames=256)))
    calls = running_out(monkeypatch, decoding, "decode_pool", lambda _, run, *__: len(run.row), 40)
    with on_gpu(), caplog.at_level(logging.WARNING, "jaxeq"):
        assert counts(jaxeq.run_sweep(small(frames=256), batch=128)) == expected
    assert calls[:2] == [128, 64] and set(calls[2:]) == {32}
    assert "out of memory on 64 frames at once: going on with 32" in caplog.text


@pytest.mark.long
def test_tuning_halves_its_shard_and_takes_the_same_step(monkeypatch):
    receiver = jaxeq.Receiver(jaxeq.Link(jaxeq.ConvolutionalCode("5,7", 40)), "bp-ep", iterations=2)

    def losses():
        return jaxeq.tune_receiver(receiver, [0.8, 0.6], 2, steps=2, frames=16).history["loss"]

    expected = losses()
    calls = running_out(monkeypatch, train, "_gradient", lambda *given: len(given[5]), 8)
    with on_gpu():
        np.testing.assert_allclose(losses(), expected, rtol=1e-3)
    assert calls == [16, 8, 8, 8, 8]


def test_other_errors_and_a_single_frame_that_does_not_fit_are_raised():
    def failing(error, batch):
        tried.append(batch)
        raise error

    for error, batches in ((RuntimeError(EXHAUSTED), [5, 3, 2, 1]), (ValueError("other"), [5])):
        tried = []
        with on_gpu(), pytest.raises(type(error)):
            devices.within_memory(lambda batch, error=error: failing(error, batch), 5, error)
        assert tried == batches
