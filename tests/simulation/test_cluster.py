"""A real Dask scheduler and worker processes, on loopback."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import distributed
import pytest
from helpers import SMALL_FLAGS, counts, run, small, start

import jaxeq
from jaxeq import load_results, run_sweep

FLAGS = (*SMALL_FLAGS, "--receivers", "bp-ep", "--ebn0", "2", "4", "--out", "out")


@contextlib.contextmanager
def cluster(workers, **options):
    options |= {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as local,
        local.get_client() as client,
    ):
        yield client


def started(client, tmp_path, frames):
    address = client.scheduler.address
    process = start("sweep", *FLAGS, "--frames", frames, "--scheduler", address, cwd=tmp_path)
    while not (tmp_path / "out" / "journal.jsonl").exists():
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.01)
    return process


@pytest.mark.long
def test_counts_equal_the_local_run_even_if_workers_die(optimized, tmp_path):
    """No death is forgiven, so the first ends its task, as the fourth does by default."""
    settings = {"JAX_THREEFRY_PARTITIONABLE": "0", "TMPDIR": str(tmp_path)}
    with cluster(2, env=settings, scheduler_kwargs={"allowed_failures": 0}) as client:
        experiment = small(min_frame_errors=200)
        with distributed.get_task_stream(client) as stream:
            assert counts(run_sweep(experiment, tmp_path, client=client)) == counts(
                run_sweep(experiment)
            )
        kinds = [task["key"].split("-")[0] for task in stream.data]
        assert kinds.count("bytes") == 1 < len(kinds) - 1  # the job is sent once
        workers = json.loads((tmp_path / "experiment.json").read_text())["runs"][0]["workers"]
        assert workers.keys() == client.nthreads().keys()
        assert sorted(worker["seat"] for worker in workers.values()) == [0, 1]  # so, two devices
        assert all("jax" in worker and "jaxeq source" in worker for worker in workers.values())

        deep = small(
            code="none", info_bits=16, channels="1", ebn0=10, rare=True, runs=8, max_frames=4096
        )
        remote, local = run_sweep(deep, client=client), run_sweep(deep, workers=1)
        assert remote["method"][-1] == "rare" and remote["ber"].tolist() == local["ber"].tolist()

        victims = client.run(os.getpid).values()
        process = started(client, tmp_path, 20_000)
        for victim in victims:
            os.kill(victim, signal.SIGKILL)
        err = process.communicate(timeout=300)[1]
    assert process.returncode == 0 and "submitting it again" in err, err
    assert counts(load_results(tmp_path / "out")) == counts(run_sweep(small(frames=20_000)))


@pytest.mark.long
def test_a_fast_link_makes_a_cluster_grow_and_a_lost_scheduler_is_a_clear_error(tmp_path):
    with cluster(1) as client:
        process = started(client, tmp_path, 10**8)
        deadline = time.monotonic() + 120
        while client.sync(client.scheduler.adaptive_target) < 2:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        client.cluster.close()
        err = process.communicate(timeout=120)[1]
    assert process.returncode == 1 and "lost the Dask scheduler" in err and "Traceback" not in err


@pytest.mark.long
@pytest.mark.parametrize(
    ("line", "message"),
    [("# one line more", "has jaxeq source"), ("raise ImportError", "cannot import")],
)
def test_a_wrong_worker_that_joins_late_is_named_and_counts_nothing(tmp_path, line, message):
    copy = shutil.copytree(Path(jaxeq.__file__).parent, tmp_path / "other" / "jaxeq")
    (copy / "__init__.py").write_text(f"{line}\n{(copy / '__init__.py').read_text()}")
    with cluster(0) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads", "1", "--host", "127.0.0.1"]
        worker = subprocess.Popen(command, cwd=copy.parent, stderr=subprocess.DEVNULL)
        try:
            with pytest.raises(
                ConnectionError, match=f"worker at tcp://127.0.0.1:[0-9]+ {message}"
            ):
                run_sweep(small(), tmp_path / "out", client=client)
        finally:
            worker.kill()
            worker.wait()
    assert not load_results(tmp_path / "out")["frames"].any()


@pytest.mark.long
def test_an_unreachable_scheduler_is_a_clear_error(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        _, err = run("sweep", *FLAGS, "--scheduler", address, cwd=tmp_path, status=2)
    assert "cannot reach" in err
    assert not (tmp_path / "out").exists()
