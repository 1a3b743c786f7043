"""A real Dask scheduler and worker processes, on loopback."""

import os
import signal
import socket
import time

import distributed
import pytest
from helpers import SMALL_FLAGS, counts, run, small, start

from jaxeq import load_results, run_sweep

FLAGS = (*SMALL_FLAGS, "--receivers", "bp-ep", "--ebn0", "2", "4", "--out", "out")


@pytest.fixture
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def started(client, tmp_path, frames):
    process = start(
        "sweep", *FLAGS, "--frames", frames, "--scheduler", client.scheduler.address, cwd=tmp_path
    )
    while not (tmp_path / "out" / "journal.jsonl").exists():
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.01)
    return process


def test_counts_equal_the_local_run_even_if_a_worker_is_killed(client, tmp_path):
    experiment = small(min_frame_errors=200)
    assert counts(run_sweep(experiment, client=client)) == counts(run_sweep(experiment))

    victim = next(iter(client.run(os.getpid).values()))
    process = started(client, tmp_path, 60_000)
    os.kill(victim, signal.SIGKILL)
    assert process.poll() is None
    err = process.communicate(timeout=300)[1]
    assert process.returncode == 0, err
    assert counts(load_results(tmp_path / "out")) == counts(run_sweep(small(frames=60_000)))


def test_a_lost_scheduler_is_a_clear_error(client, tmp_path):
    process = started(client, tmp_path, 10**8)
    client.cluster.close()
    err = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and "lost the Dask scheduler" in err and "Traceback" not in err


def test_an_unreachable_scheduler_is_a_clear_error(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        _, err = run("sweep", *FLAGS, "--scheduler", address, cwd=tmp_path, status=2)
    assert "cannot reach" in err
    assert not (tmp_path / "out").exists()
