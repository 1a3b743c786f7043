"""The commands: in this process, unless the test is about a process of their own."""

import functools
import json
import re
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path
from signal import SIGHUP, SIGINT, SIGKILL, SIGTERM

import pytest
import scipy.special
from accelerator import gpu_present
from helpers import DATA, ROOT, SMALL_FLAGS, counts, csv_rows, run, run_apart, small, start

import jaxeq
from jaxeq import load_results, run_sweep
from jaxeq.numerics.tracing import on_cpu
from jaxeq.simulation.analysis import device_check, reference_ber
from jaxeq.simulation.experiment.settings import SETTINGS

COMMANDS = "sweep", "tune", "exit", "plot"
LONG = (*SMALL_FLAGS, "--receivers", "bp-ep", "--ebn0", "2", "4", "--frames", "30000")
LONG += ("--workers", "1")


@pytest.mark.long
@pytest.mark.quick
def test_sweep_then_plot(tmp_path):
    (tmp_path / "my run.toml").write_text('receivers = "bp-ep"\nebn0 = [9]\nframes = 40\n')
    flags = ("my run.toml", *SMALL_FLAGS, "--ebn0", "-2:6:10", "--workers", "1")
    (tmp_path / "matplotlibrc").write_text("text.usetex: True")
    as_in_jupyter = {"XLA_FLAGS": "", "MPLBACKEND": "not-installed-here"}
    out, err = run_apart("sweep", *flags, cwd=tmp_path, environment=as_in_jupyter)
    assert "bp-ep on proakis_b" in out and "upper bound" in out and "It is so wide because" in out
    assert "bp-ep at Eb/N0 -2: frames 40" in err and "3/3 points" in err and "\x1b" not in err
    assert re.fullmatch(r"((bp-ep at Eb/N0 \S+: frames |\[[\d:]+\] \d/3 points).*\n)+", err)
    assert "0.407 0.815 0.407; energy 0.9955, scaled to 1" in out and "results/my-run-" in out
    assert "k = 64, n = 132, rate 0.485, 4 states" in out

    (tmp_path / "h.csv").write_text("-0.4\n0.8\n\n0.4")
    _, err = run("sweep", *flags, "--channels", "h.csv", cwd=tmp_path)
    assert err.startswith("warning: h.csv: line 3 is blank")
    folders = sorted((tmp_path / "results").glob("my-run-*"))
    assert len(folders) == 2
    rows = csv_rows(folders[0] / "results.csv")
    assert [(float(row["ebn0_db"]), row["frames"]) for row in rows] == [
        (db, "40") for db in (-2, 4, 10)
    ]
    for name in ("ber.png", "iterations.png"):
        assert (folders[0] / name).read_bytes().startswith(b"\x89PNG")

    (tmp_path / "theirs.csv").write_text("ebn0,ber\n1,0.2\n3,0.1")
    files = ("--out", "a.pdf", "b/a.svg", "a.tex", "a.mat")
    lines = ("--theory", "union", "--published", "theirs.csv")
    out, _ = run("plot", *folders, *files, "--ber", "0.1", *lines, cwd=tmp_path)
    assert "theirs: 2 points, 0.2 at 1 dB to 0.1 at 3 dB" in out and out.count(" dB") == 4
    assert "Union bound" in (tmp_path / "a.tex").read_text()
    assert (tmp_path / "a.mat").read_bytes().startswith(b"MATLAB")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert "<svg" in (tmp_path / "b/a.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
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


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        ("jaxeq --version", 0, r"^jaxeq \d"),
        ("jaxeq --help", 0, "sweep.*tune.*exit.*plot.*examples:"),
        *((f"jaxeq {name} --help", 0, rf"examples:\n  jaxeq {name}") for name in COMMANDS),
        *((f"jaxeq.{name} --help", 0, f"usage: jaxeq {name}") for name in COMMANDS),
        ("jaxeq decode --help", 0, "examples:"),
        ("jaxeq encode a --waveform mil110", 2, "did you mean 'mil110a'"),
        ("jaxeq", 2, "COMMAND"),
        ("jaxeq sweep --receivers bp-xx", 2, "unknown receiver"),
        ("jaxeq sweep --frames many", 2, "--frames"),
        ("jaxeq sweep --workers 0", 2, "--workers"),
        ("jaxeq sweep --channels proakis_d", 2, "did you mean"),
        ("jaxeq tune --code 23,38", 2, "octal"),
        ("jaxeq plot a --out a.doc", 2, "end the name"),
    ],
)
def test_help_and_bad_flags_answer_without_jax(tmp_path, arguments, status, said):
    (tmp_path / "jax.py").write_text("raise SystemExit('imported JAX')")
    command = [sys.executable, "-m", *arguments.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == status and len(done.stderr.splitlines()) == bool(status), done.stderr
    assert re.search(said, done.stdout + done.stderr, re.DOTALL)


@pytest.mark.quick
def test_the_console_script_has_a_flag_for_every_setting():
    script = Path(sys.executable).with_name("jaxeq")
    said = subprocess.check_output([script, "sweep", "--help"], text=True)
    assert [key for key in SETTINGS if f"--{key.replace('_', '-')}" not in said] == []


def test_ctrl_c_is_not_lost_in_an_import_that_would_swallow_it(tmp_path):
    (tmp_path / "jax.py").write_text(
        "import signal, sys, time\n"
        "try:\n    signal.raise_signal(signal.SIGINT); time.sleep(0.2)\n"
        "except KeyboardInterrupt:\n    pass\n"
        "sys.path.pop(0); del sys.modules['jax']; import jax"
    )
    _, err = run_apart(
        "sweep",
        *LONG,
        cwd=tmp_path,
        status=130,
        preexec_fn=lambda: signal.signal(SIGINT, signal.SIG_DFL),
    )
    assert err.splitlines()[-1].startswith("interrupted.")


@pytest.mark.parametrize("name", ["JAX_COMPILATION_CACHE_MAX_SIZE", "JAX_ENABLE_X64"])
def test_a_variable_that_jax_cannot_read_is_bad_input(tmp_path, name):
    _, err = run_apart("sweep", *LONG, cwd=tmp_path, status=2, environment={name: "1G"})
    assert err == f"error: JAX cannot read {name}=1G: correct it, or unset it\n"


def test_a_sweep_says_when_its_figure_leaves_out_points_with_errors(tmp_path):
    flags = *SMALL_FLAGS, "--receivers", "bp-ep", "--frames", "200", "--out", "my run"
    assert "leaves out" not in run("sweep", *flags, "--ebn0", "0", cwd=tmp_path)[0]
    out, _ = run("sweep", *flags, "--ebn0", "0", "6", cwd=tmp_path)
    assert 0 < load_results(tmp_path / "my run")["frame_errors"][1] < 20
    assert "leaves out 1 of" in out and "jaxeq plot 'my run' --min-failed 1" in out


def test_a_sweep_with_no_time_for_any_frame_says_only_that(tmp_path):
    _, err = run("sweep", *SMALL_FLAGS, "--ebn0", "auto", "--time", "0.001s", cwd=tmp_path)
    assert "the time ran out" in err and "warning" not in err


def test_a_bug_of_ours_is_called_one_and_promises_no_resuming(tmp_path, monkeypatch):
    def broken(*_):
        raise TypeError("carry input and output differ\nin many lines")

    monkeypatch.setattr("jaxeq.simulation.scheduling.tasks.simulate", broken)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    _, err = run("sweep", *LONG, "--out", "out", cwd=tmp_path, status=70)
    (report,) = tmp_path.glob("jaxeq-bug-*.txt")
    last = err.splitlines()[-1]
    assert "a bug in jaxeq" in last and "TypeError: carry" in last and str(report) in last
    assert "saved in out" in last and "resumes" not in err and "Traceback" not in err
    assert "in broken" in report.read_text() and "in many lines" in report.read_text()


@pytest.mark.long
def test_interruptions_lose_nothing(optimized, tmp_path):
    journal = tmp_path / "out" / "journal.jsonl"

    def no_room():  # a write past this size fails, as on a full disk
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    _, err = run_apart(
        "sweep",
        *LONG,
        "--out",
        "out",
        cwd=tmp_path,
        status=1,
        # The limit would cut off compiled modules too, which later commands would read.
        environment={"XLA_FLAGS": "", "PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=no_room,
    )
    assert "cannot write" in err and "resumes" in err

    for how, status in ((SIGKILL, -9), (SIGINT, 130), (SIGTERM, 143), (SIGHUP, 129)):
        size, frames = journal.stat().st_size, load_results(tmp_path / "out")["frames"].sum()
        process = start(
            "sweep",
            *LONG,
            "--out",
            "out",
            cwd=tmp_path,
            environment={"XLA_FLAGS": ""},
            preexec_fn=lambda: [signal.signal(each, signal.SIG_DFL) for each in (SIGINT, SIGHUP)],
        )
        while journal.stat().st_size < size + 500:
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(how)
        err = process.communicate()[1]
        assert "Traceback" not in err and process.returncode == status
        if how != SIGKILL:
            assert err.count("saved in out: the same command resumes") == 1
            assert load_results(tmp_path / "out")["frames"].sum() > frames
    assert "partial" in load_results(tmp_path / "out")["status"]

    _, err = run("sweep", *LONG, "--out", "out", cwd=tmp_path)
    assert "resuming" in err
    assert counts(load_results(tmp_path / "out")) == counts(run_sweep(small(frames=30_000)))


@pytest.mark.long
def test_tune_then_sweep(tmp_path):
    tune = ("tune", *SMALL_FLAGS, "--receivers", "bp-ep", "--out", "t")
    out, err = run(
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
    assert "waterfall" in err and "Tuning did not help" in out
    params = json.loads((tmp_path / "t/params.json").read_text())
    assert 1e-3 < params["report"]["tests"][0]["before"]["ber_high"] < 0.1
    assert params["version"] == 4 and params["report"]["tests"][0]["frames"] == 50
    assert (tmp_path / "t/tuning.png").stat().st_size > 0
    assert "exists already" in run(*tune, cwd=tmp_path, status=2)[1]

    out, _ = run("sweep", "--params", "t/params.json", "--ebn0", "4", "--frames", "8", cwd=tmp_path)
    assert "bp-ep, tuned on proakis_b" in out


@pytest.mark.long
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
    assert "open" in out and "no curve" in out and out.startswith("channel")
    lines = {(row["curve"], row["line"]) for row in csv_rows(tmp_path / "e/exit.csv")}
    assert ("bp-ga", "equalizer") in lines and ("bp-ep", "equalizer") not in lines
    assert (tmp_path / "e/exit.png").stat().st_size > 0


def test_bench_agrees_with_the_stored_results_and_notices_another(tmp_path, monkeypatch):
    for reference in reference_ber.REFERENCE_POINTS:
        stored = jaxeq.load_results(
            ROOT / "sweeps/results" / ("qam64" if "code" in reference.settings else "proakis_c")
        )
        at = (stored["receiver"] == reference.settings["receivers"]) & (
            stored["ebn0_db"] == reference.settings["ebn0"]
        )
        (low,), (high,) = stored["ber_low"][at], stored["ber_high"][at]
        assert abs(reference.ber - (low + high) / 2) < (high - low) / 2 + 2 * reference.error

    link = {"receivers": "awgn", "channels": "1", "code": "none", "info_bits": 64, "ebn0": 0}
    right = reference_ber.ReferencePoint("right", link, scipy.special.erfc(1) / 2, 0)
    monkeypatch.setattr(
        reference_ber, "REFERENCE_POINTS", [right, right._replace(name="wrong", ber=0.1)]
    )
    monkeypatch.setattr(reference_ber, "_SECONDS", 0)
    monkeypatch.setattr(device_check, "CHECKS", {})
    out, error = run("bench", cwd=tmp_path, status=1)
    assert "results differ for wrong:" in error and re.search(r"right .* agrees +\d+\n", out)


@pytest.mark.long
def test_bench_finds_a_device_that_is_wrong_and_writes_its_format(tmp_path, monkeypatch):
    short = {"channels": "proakis_b", "code": "5,7", "info_bits": 64}
    monkeypatch.setattr(device_check, "CHECKS", {"bp-ep-pga": short, "gradient": short})
    monkeypatch.setattr(device_check, "_SECONDS", 0)
    monkeypatch.setattr(reference_ber, "REFERENCE_POINTS", [])

    def rows(status):
        with gpu_present():
            run("bench", "--device", "gpu", "--batch", 32, cwd=tmp_path, status=status)
        written = json.loads((tmp_path / "results" / "bench" / "bench.json").read_text())
        assert written.keys() == stored.keys() and written["device"]["platform"] == "gpu"
        assert all(row.keys() == stored["checks"][0].keys() for row in written["checks"])
        return [(row["agrees"], row["cpu"]["speed"] > 0) for row in written["checks"]]

    stored = json.loads((DATA / "bench1" / "bench.json").read_text())
    assert rows(status=0) == [(True, True)] * 2

    def noisier(check, job, ebn0_db, batch):
        return check(job, ebn0_db - 0.5 * (not on_cpu()), batch)

    for name in ("_errors", "_slope"):  # the device loses half a dB
        check = getattr(device_check, name)
        monkeypatch.setattr(device_check, name, functools.partial(noisier, check))
    assert rows(status=1) == [(False, True)] * 2
