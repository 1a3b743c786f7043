"""Every command's folder: it harms no other files, and survives a failure at any write."""

import builtins
import contextlib
import errno
import io
import itertools
import json
import os
import shutil
import signal
from pathlib import Path

import labs
import numpy as np
import pytest
import soundfile
from bursts import FOX, MODE, made
from helpers import SMALL_FLAGS, run
from matplotlib.figure import Figure

from jaxeq.files.output.folder import OUTPUTS, output_folder
from jaxeq.signals.captures import equalize, figure
from jaxeq.signals.recordings import decode, report
from jaxeq.signals.recordings.report import Report
from jaxeq.simulation.analysis import exit_output as charts
from jaxeq.simulation.analysis import rates_output
from jaxeq.simulation.figures import channels, iterations
from jaxeq.simulation.figures import error_rates as rates
from jaxeq.simulation.results.journal import read_journal
from jaxeq.simulation.tuning import run as tuning

LINK = (*SMALL_FLAGS, "--receivers", "bp-ep", "--ebn0", 3, "--frames", 8)
COMMANDS = {
    "sweep": (*LINK, "--workers", 1),
    "exit": (*LINK, "--points", 2),
    "rates": (*LINK, "--receivers", "bp-ga"),
    "tune": (*LINK, "--steps", 1, "--batch", 8),
    "equalize": ("lab.npz:rx", "--sent", "lab.npz:tx", "--train", 500, "--no-map", "--overwrite"),
    "decode": ("two.wav", "--waveform", MODE, "--overwrite"),
    "bench": (),
}
# What shows that a folder is a command's.
SIGNS = {
    "sweep": {"experiment.json": '{"format": "jaxeq-results"}'},
    "exit": {"exit.csv": "ebn0_db,curve,line,into_equalizer"},
    "rates": {"rates.csv": "esn0_db,curve,rate,"},
    "tune": {"params.json": '{"format": "jaxeq-params", "tests": []}', "tuning.png": ""},
    "equalize": {"channel.json": '{"format": "jaxeq-channel"}', "llr.npy": "", "report.png": ""},
    "decode": {"report.json": '{"format": "jaxeq-report"}', "payload.bin": "", "report.png": ""},
    "bench": {"bench.json": '{"format": "jaxeq-bench"}'},
}


@pytest.fixture
def bench(tmp_path):
    sent = labs.levels(2, 1200)
    np.savez(tmp_path / "lab.npz", rx=labs.capture(sent, "nyquist"), tx=sent)
    burst = soundfile.read(made(tmp_path, FOX, snr_db=25, lead_s=0.5))[0]
    soundfile.write(tmp_path / "two.wav", np.tile(burst, 2), 8000)
    return tmp_path


def filled(folder, files):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)
    return folder


def visible(folder):
    files = {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}
    if "journal.jsonl" in files:  # which may hold a line that was cut off
        return files | {"journal.jsonl": [*read_journal(folder)], "experiment.json": None}
    return files


@pytest.mark.parametrize("command", COMMANDS)
def test_another_commands_folder_and_the_users_files_are_refused(bench, command):
    others = [(files, OUTPUTS[name].words) for name, files in SIGNS.items() if name != command]
    users = [({name: "mine"}, f"{name} that is not part") for name in SIGNS[command]]
    if command == "decode":
        users.append((SIGNS[command] | {"payload-2024.bin": "mine"}, "2024.bin that is not part"))
    for files, message in others + users:
        out = filled(bench / "out", files)
        assert message in run(command, *COMMANDS[command], "--out", out, cwd=bench, status=2)[1]
        assert {path.name: path.read_text() for path in out.iterdir()} == files


def test_plot_leaves_another_commands_figure_alone(tmp_path):
    figure = filled(tmp_path / "link", SIGNS["equalize"]) / "report.png"
    assert "is part of" in run("plot", ".", "--out", figure, cwd=tmp_path, status=2)[1]


class Killed(BaseException):
    pass


class Disk:
    """From its n-th change under a folder on, the disk is full, or the process is dead."""

    def __init__(self, folder, first_failure, is_kill):
        self.folder, self.left, self.is_kill = str(folder), first_failure, is_kill
        self.has_failed, self.last_change = False, None

    def change(self, kind, path):
        needs_room = kind in ("write", "mkdir")
        if not str(Path(path).absolute()).startswith(self.folder) or str(path).endswith(".lock"):
            return
        if (self.is_kill or needs_room) and (self.has_failed or not self.left):
            self.has_failed, self.last_change = (
                True,
                self.last_change or (kind, Path(path).absolute()),
            )
            name = [str(path)] * (kind == "mkdir")  # a write does not know its file's
            raise Killed if self.is_kill else OSError(errno.ENOSPC, "No space left", *name)
        self.left -= self.is_kill or needs_room

    @contextlib.contextmanager
    def failing(self):
        disk, usual_open = self, io.open

        class File(io.FileIO):
            def write(self, data):
                try:
                    disk.change("write", self.name)
                except BaseException:
                    super().write(data[: len(data) // 2])
                    raise
                return super().write(data)

        def opened(path, mode="r", *arguments, **options):
            is_ours = mode in ("wb", "ab") and isinstance(path, os.PathLike)
            return File(path, mode) if is_ours else usual_open(path, mode, *arguments, **options)

        def watched(kind, function):
            def call(*paths, **options):
                target = paths[1] if kind in ("replace", "rename") else paths[0]
                if kind != "mkdir" or not os.path.exists(target):
                    disk.change(kind, target)
                return function(*paths, **options)

            return call

        with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
            for module in (io, builtins):
                patch.setattr(module, "open", opened)
            for kind in ("replace", "rename", "unlink", "mkdir"):
                patch.setattr(os, kind, watched(kind, getattr(os, kind)))
            patch.setattr(shutil, "rmtree", watched("rmtree", shutil.rmtree))
            yield


def each_failure(folder, is_kill):
    """Disks that fail ever later, until one is never asked for that much."""
    for count in itertools.count():
        yield (disk := Disk(folder, count, is_kill))
        if not disk.has_failed:
            assert count > 2, "the failures were not felt"
            return


@pytest.mark.parametrize("is_kill", [True, False], ids=["kill", "full disk"])
def test_a_run_replaces_another_whole_or_not_at_all(tmp_path, is_kill):
    two = '{"format": "jaxeq-report", "transmissions": [{"start_s": 0}, {"start_s": 1}]}'
    old = SIGNS["decode"] | {"report.json": two, "payload-2.bin": "old", "notes.txt": "mine"}
    new = {"report.json": '{"format": "jaxeq-report"} ', "payload.bin": "new", "report.png": "new"}
    for disk in each_failure(out := tmp_path / "out", is_kill):
        before = visible(filled(out, old))
        with (
            disk.failing(),
            contextlib.suppress(OSError),
            output_folder(out, "decode", may_replace=True) as folder,
        ):
            for name, text in new.items():
                (folder.draft / name).write_bytes(text.encode())
            folder.publish()
        after = {name: text.encode() for name, text in new.items()} | {"notes.txt": b"mine"}
        now = visible(out).items()
        assert now <= before.items() or now <= after.items(), "two runs are mixed"
        with output_folder(out, "decode", may_replace=True):
            assert visible(out) in (before, after)
        assert {path.name for path in out.iterdir()} <= {*before, *after, ".lock"}


@pytest.fixture
def remembered(monkeypatch):
    """The slow work between the writes is done once, and no figure is drawn."""

    def once(module, name):
        results, function = [], getattr(module, name)

        def first_result(*arguments, **options):
            results[:] = results or [function(*arguments, **options)]
            return results[0]

        monkeypatch.setattr(module, name, first_result)

    class Replayed(decode.Scan):
        def __iter__(self, found=[]):  # noqa: B006
            found[:] = found or super().__iter__()
            return iter(found)

    monkeypatch.setattr(decode, "Scan", Replayed)
    for module, names in {
        tuning: ("tune_receiver", "compare"),
        charts: ("exit_chart",),
        rates_output: ("rates_on",),
        equalize: ("trained_receivers",),
    }.items():
        for name in names:
            once(module, name)
    for name in ("_compare_with_cpu", "_compare_with_stored"):
        monkeypatch.setattr(f"jaxeq.commands.bench.{name}", lambda batch: [])
    blank = Figure()
    blank.savefig = lambda file, **_: file.write(b"an image")
    for module, name in (
        *((tuning, "plot_tuning"), (charts, "_plot"), (figure, "plot_capture")),
        *((report, "burst_figure"), (rates, "plot_ber"), (channels, "plot_channels")),
        *((iterations, "plot_iterations"), (rates_output.figure, "plot_rates")),
    ):
        monkeypatch.setattr(module, name, lambda *_, **__: blank)


@pytest.mark.long
@pytest.mark.parametrize("command", COMMANDS)
def test_the_same_command_works_after_a_kill_or_a_full_disk_at_each_write(
    bench, remembered, command
):
    arguments = [command, *(x for x in COMMANDS[command] if x != "--overwrite"), "--out", "out"]
    run(*arguments, cwd=bench)
    whole = visible(out := bench / "out")
    for is_kill in (True, False):
        for disk in each_failure(out, is_kill):
            shutil.rmtree(out)
            with disk.failing():
                said, error = run(*arguments, cwd=bench, status=None)
            if not disk.has_failed:
                continue
            if not is_kill:
                assert "cannot write out" in error and ".jaxeq" not in error and "wrote" not in said
            kind, path = disk.last_change
            is_renaming = kind == "replace" and path.parent == out
            if command != "sweep" and not is_renaming:  # a sweep keeps its finished work
                assert visible(out) in ({}, whole)
            is_done = visible(out) == whole and not list(out.glob(".*/moving"))
            if not is_done:
                run(*arguments, cwd=bench)
            assert visible(out) == whole


@pytest.mark.long
def test_an_interrupted_report_says_so_and_is_kept_when_the_command_runs_again(bench, monkeypatch):
    long_file = np.pad(soundfile.read(bench / "two.wav")[0], (0, 8000 * 60))
    soundfile.write(bench / "two.wav", long_file, 8000)
    arguments, add = ("decode", "two.wav", "--waveform", MODE, "--out", "out"), Report.add

    def add_and_terminate(*arguments):
        add(*arguments)
        signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(Report, "add", add_and_terminate)
        run(*arguments, cwd=bench, status=143)
    assert "interrupted-1" in run(*arguments, cwd=bench)[1]
    for folder, is_interrupted in (("out/interrupted-1", True), ("out", False)):
        written = json.loads((bench / folder / "report.json").read_text())
        assert written["interrupted"] == is_interrupted
    assert "--overwrite" in run(*arguments, cwd=bench, status=2)[1]


@pytest.mark.long
def test_tuning_that_is_interrupted_in_its_comparison_keeps_the_receiver(tmp_path, monkeypatch):
    arguments = "tune", *COMMANDS["tune"], "--out", "out"
    with monkeypatch.context() as patch:
        patch.setattr(tuning, "compare", lambda *_: signal.raise_signal(signal.SIGTERM))
        run(*arguments, cwd=tmp_path, status=143)
    assert json.loads((tmp_path / "out/params.json").read_text())["report"]["interrupted"]
    run(*arguments, cwd=tmp_path)
    assert json.loads((tmp_path / "out/params.json").read_text())["report"]["tests"]
