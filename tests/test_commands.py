"""The commands, as separate processes."""

import json
import resource
import signal
import time

import pytest
from helpers import SMALL_FLAGS, counts, csv_rows, run, small, start

from jaxeq import load_results, run_sweep

LONG = (*SMALL_FLAGS, "--receivers", "bp-ep", "--ebn0", "2", "4", "--frames", "150000")


def test_sweep_then_plot(tmp_path):
    (tmp_path / "my run.toml").write_text('receivers = "bp-ep"\nebn0 = [9]\nframes = 40\n')
    flags = ("my run.toml", *SMALL_FLAGS, "--ebn0", "-2:6:10", "--workers", "1")
    out, err = run("sweep", *flags, cwd=tmp_path)
    assert "bp-ep on proakis_b" in out and "upper bound" in out and "3/3" in err
    run("sweep", *flags, "--channels", "-0.4,0.8,0.4", cwd=tmp_path)
    folders = sorted((tmp_path / "results").glob("my-run-*"))
    assert len(folders) == 2
    rows = csv_rows(folders[0] / "results.csv")
    assert [(float(row["ebn0_db"]), row["frames"]) for row in rows] == [
        (db, "40") for db in (-2, 4, 10)
    ]
    for name in ("ber.png", "iterations.png"):
        assert (folders[0] / name).read_bytes().startswith(b"\x89PNG")

    out, _ = run("plot", *folders, "--ber", "0.1", "--out", "a.pdf", "b/a.svg", cwd=tmp_path)
    assert out.count(" dB") == 2
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert "<svg" in (tmp_path / "b/a.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep --receivers bp-xx", "unknown receiver"),
        ("sweep --frames many", "--frames"),
        ("sweep --workers 0", "workers"),
        ("sweep --batch 60000", "batch of at most"),
        ("sweep --channels rayleigh:14 --receivers map", "trellis states"),
        ("plot nowhere", "not a sweep's output folder"),
        ("tune --ebn0 4 --receivers bp-ep map", "one receiver"),
        ("tune --ebn0 4 --receivers bp-ep --complexity-weight 1", "rho alone"),
        ("exit --modulation bpsk qpsk", "one modulation"),
    ],
)
def test_bad_input_is_one_line_and_status_2(tmp_path, arguments, message):
    _, err = run(*arguments.split(), cwd=tmp_path, status=2)
    assert message in err and len(err.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_interruptions_lose_nothing(tmp_path):
    journal = tmp_path / "out" / "journal.jsonl"

    def no_room():  # a write past this size fails, as on a full disk
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    _, err = run("sweep", *LONG, "--out", "out", cwd=tmp_path, status=1, preexec_fn=no_room)
    assert "cannot write" in err and "resumes" in err

    for how, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        size = journal.stat().st_size
        process = start(
            "sweep",
            *LONG,
            "--out",
            "out",
            cwd=tmp_path,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        while journal.stat().st_size < size + 500:
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(how)
        assert "Traceback" not in process.communicate()[1]
        assert process.returncode == status
    assert "partial" in load_results(tmp_path / "out")["status"]

    _, err = run("sweep", *LONG, "--out", "out", cwd=tmp_path)
    assert "resuming" in err
    assert counts(load_results(tmp_path / "out")) == counts(run_sweep(small(frames=150_000)))


def test_tune_then_sweep(tmp_path):
    tune = ("tune", *SMALL_FLAGS, "--receivers", "bp-ep", "--out", "t")
    out, _ = run(
        *tune,
        "--steps",
        "2",
        "--batch",
        "4",
        "--learning-rate",
        "1e-8",
        "--frames",
        "50",
        cwd=tmp_path,
    )
    assert "waterfall" in out and "Tuning did not help" in out
    params = json.loads((tmp_path / "t/params.json").read_text())
    assert 1e-3 < params["report"]["tests"][0]["before"]["ber_high"] < 0.1
    assert params["version"] == 1 and params["report"]["tests"][0]["frames"] == 50
    assert (tmp_path / "t/tuning.png").stat().st_size > 0
    assert "exists already" in run(*tune, cwd=tmp_path, status=2)[1]

    out, _ = run("sweep", "--params", "t/params.json", "--ebn0", "4", "--frames", "8", cwd=tmp_path)
    assert "bp-ep, tuned on proakis_b" in out


def test_exit(tmp_path):
    out, _ = run(
        "exit",
        *SMALL_FLAGS,
        "--receivers",
        "bp-ga",
        "bp-ep",
        "--ebn0",
        "8",
        "--out",
        "e",
        cwd=tmp_path,
    )
    assert "open" in out and "no curve" in out
    lines = {(row["curve"], row["line"]) for row in csv_rows(tmp_path / "e/exit.csv")}
    assert ("bp-ga", "equalizer") in lines and ("bp-ep", "equalizer") not in lines
    assert (tmp_path / "e/exit.png").stat().st_size > 0
