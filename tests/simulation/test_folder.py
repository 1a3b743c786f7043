"""Output folders: nothing that was counted is lost, and nothing foreign is added to it."""

import dataclasses
import errno
import fcntl
import json
import os
import pathlib
import shutil

import matplotlib.text
import numpy as np
import pytest
from helpers import DATA, ROOT, counts, csv_rows, small
from pandas.testing import assert_frame_equal

import jaxeq
from jaxeq import InputError, load_results, run_sweep
from jaxeq.files.output.lock import locked
from jaxeq.receiver.registry import METHODS
from jaxeq.simulation.results.journal import read_journal


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def simulated(folder):
    return sum(piece.frames for _, _, piece in read_journal(folder))


def test_a_run_extends_without_repeating_work(tmp_path):
    run_sweep(small(ebn0=2, frames=50), tmp_path)
    larger = small(receivers=["bp-ep", "awgn"], frames=130)
    assert counts(run_sweep(larger, tmp_path)) == counts(run_sweep(larger))
    assert simulated(tmp_path) == 4 * 130
    assert len(run_sweep(small(ebn0=6, frames=10), tmp_path)["ber"]) == 5  # earlier points stay


def test_a_point_keeps_the_most_that_was_counted(tmp_path):
    most = counts(run_sweep(small(frames=300), tmp_path))
    for fewer in ({"frames": 45}, {"min_frame_errors": 5}, {"frames": 8, "target_ber": 0.5}):
        (tmp_path / "results.csv").unlink()  # the journal alone must do
        assert counts(run_sweep(small(**fewer), tmp_path)) == most
        assert counts(load_results(tmp_path)) == most
    assert simulated(tmp_path) == 600


@pytest.fixture
def as_released(monkeypatch):
    """The stored folders' receiver has the algorithm that they were counted with."""
    monkeypatch.setitem(METHODS, "bp-ep", METHODS["bp-ep"]._replace(algorithm=1))


def stored_copy(tmp_path, version, *without):
    ignore = shutil.ignore_patterns(*without)
    return shutil.copytree(DATA / f"version{version}" / "results", tmp_path / "out", ignore=ignore)


@pytest.mark.parametrize("version", [1, 2])
def test_tables_without_their_journal_are_carried_on(as_released, tmp_path, version):
    out = stored_copy(tmp_path, version, "journal.jsonl")
    before = load_results(out)
    for more in (small(ebn0=6, frames=10), small(frames=70), small(frames=5)):
        after = run_sweep(more, out)
        assert after.to_pandas()[:2].equals(before.to_pandas())
        np.testing.assert_array_equal(after.by_iteration["ber"][:8], before.by_iteration["ber"])
    assert simulated(out) == 10
    longer = small(frames=100)
    assert counts(run_sweep(longer, out))[:2] == counts(run_sweep(longer))


def test_tables_that_a_spreadsheet_saved_again_open(as_released, tmp_path):
    out = stored_copy(tmp_path, 1, "journal.jsonl")
    before, text = counts(load_results(out)), (out / "results.csv").read_text()
    text = text.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    (out / "results.csv").write_bytes(text.encode("utf-8-sig"))
    assert counts(run_sweep(small(ebn0=6, frames=10), out))[:2] == before


def test_an_unreadable_table_is_never_overwritten(as_released, tmp_path):
    out = stored_copy(tmp_path, 1)
    expected = counts(load_results(out))
    (out / "results.csv").write_text("my notes")
    (out / "journal.jsonl").rename(tmp_path / "journal")
    before = contents(out)
    with pytest.raises(InputError, match="not as jaxeq wrote it"):
        run_sweep(small(ebn0=6, frames=10), out)
    assert contents(out) | {".lock": b""} == before | {".lock": b""}
    (tmp_path / "journal").rename(out / "journal.jsonl")
    with pytest.warns(UserWarning, match="made from the journal"):
        assert counts(run_sweep(small(ebn0=6, frames=10), out))[:2] == expected
    assert (out / "results.csv.unreadable").read_text() == "my notes"


@pytest.mark.parametrize("version", [1, 2])
def test_a_changed_algorithm_gets_a_curve_of_its_own(tmp_path, monkeypatch, caplog, version):
    out = stored_copy(tmp_path, version)
    before = load_results(out).to_pandas()
    monkeypatch.setitem(METHODS, "bp-ep", METHODS["bp-ep"]._replace(algorithm=2))
    for frames in (80, 100):
        after = run_sweep(small(frames=frames), out)
        assert_frame_equal(after.to_pandas()[:2], before, rtol=1e-9)  # SciPy versions round apart
        assert after["curve"].tolist() == ["bp-ep"] * 2 + ["bp-ep, algorithm 2"] * 2
        assert after["frames"].tolist() == [70, 70, frames, frames]
    assert load_results(out)["algorithm"].tolist() == [1, 1, 2, 2]
    assert simulated(out) == 140 + 200
    assert caplog.text.count("counted here with algorithm 1") == 1


def test_a_table_that_is_open_in_excel_does_not_end_the_sweep(tmp_path, monkeypatch):
    run_sweep(small(frames=10), tmp_path)
    replace = pathlib.Path.replace

    def as_on_windows(draft, target):
        if target == tmp_path / "results.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(draft, target)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="Excel has it open"):
        patch.setattr(pathlib.Path, "replace", as_on_windows)
        run_sweep(small(frames=40), tmp_path)
    assert csv_rows(tmp_path / "results.jaxeq-new.csv")[0]["frames"] == "40"
    run_sweep(small(frames=40), tmp_path)
    assert load_results(tmp_path)["frames"][0] == 40 and not list(tmp_path.glob("*new*"))


def test_our_own_text_in_the_tables_is_ascii(tmp_path):
    experiment = small(receivers="bp-ep-pga", rho=[0.9, 0.95], ebn0=2, frames=8)
    names = run_sweep(experiment, tmp_path, workers=1)["curve"].tolist()
    assert all(
        (tmp_path / name).read_bytes().isascii() for name in ("results.csv", "iterations.csv")
    )
    assert load_results(tmp_path)["curve"].tolist() == names
    assert names[0] == "bp-ep-pga, ρ=0.9"


@pytest.mark.filterwarnings("ignore:flock")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_the_refusal_names_the_file_to_remove(tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    with locked(tmp_path), pytest.raises(InputError, match=r"remove .*\.lock"):
        run_sweep(small(frames=8), tmp_path)
    assert run_sweep(small(frames=8), tmp_path)["frames"][0] == 8


def test_a_journal_cut_or_damaged_anywhere_resumes_exactly(tmp_path):
    experiment, journal = small(min_frame_errors=80), tmp_path / "journal.jsonl"
    expected, whole = counts(run_sweep(experiment, tmp_path)), journal.read_bytes()
    for at in np.random.default_rng(0).integers(len(whole), size=3):
        for damaged in (whole[:at], whole[:at] + b"7" + whole[at:]):
            journal.write_bytes(damaged)
            (tmp_path / "results.csv").unlink()
            assert counts(run_sweep(experiment, tmp_path)) == expected


def test_other_experiments_and_processes_overwrite_nothing(tmp_path):
    (tmp_path / "h.txt").write_text("0.4 0.8 0.4")
    out, experiment = tmp_path / "out", small(channels=tmp_path / "h.txt", frames=20)
    run_sweep(experiment, out)
    before = contents(out)
    for change in ({"seed": 1}, {"code": "7,5"}, {"damping": 0.1}, {"early_stop": False}):
        with pytest.raises(InputError, match=f"different experiment .{next(iter(change))}"):
            run_sweep(dataclasses.replace(experiment, **change), out)
    with locked(out), pytest.raises(InputError, match="another process"):
        run_sweep(experiment, out)
    (tmp_path / "h.txt").write_text("0.4 0.7 0.4")
    with pytest.raises(InputError, match="different experiment"):
        run_sweep(experiment, out)
    assert contents(out) == before
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="choose another folder"):
        run_sweep(experiment, tmp_path)


def test_a_target_skips_later_points(tmp_path):
    run_sweep(small(ebn0=[0, 8, 9, 10], frames=64, target_ber=0.02), tmp_path)
    rows = csv_rows(tmp_path / "results.csv")
    assert [row["status"] for row in rows] == ["done", "done", "skipped", "skipped"]
    assert rows[3]["ber"] == rows[3]["bit_errors"] == ""
    assert np.isnan(load_results(tmp_path)["ber"][2:]).all()
    assert simulated(tmp_path) == 128


def test_results_load_as_labelled_data_and_users_text_stays_text(tmp_path):
    name = "=_$x^$,a.txt"
    (tmp_path / name).write_text("0.4 0.8 0.4")
    out = tmp_path / "out"
    results = run_sweep(small(channels=[tmp_path / name, "-1,2,1"], frames=40), out)
    assert {row["channel"] for row in csv_rows(out / "results.csv")} == {"'" + name, "'-1,2,1"}
    loaded = load_results(out)
    assert loaded.to_pandas().equals(results.to_pandas())
    assert loaded.to_xarray().ber.sel(channel=name, ebn0_db=4).item() == results["ber"][1]
    np.testing.assert_array_equal(loaded.by_iteration["ber"][3::4], results["ber"])
    figure = jaxeq.plot_ber(loaded)
    figure.savefig(tmp_path / "figure.png")  # would fail if $x^$ were read as mathematics
    assert name in figure.axes[0].get_legend().get_texts()[0].get_text()
    manifest = json.loads((out / "experiment.json").read_text())
    assert manifest["experiment"]["seed"] == 0 and "jax" in manifest["runs"][0]["packages"]
    (out / "experiment.json").write_text(json.dumps(manifest | {"version": 99}))
    with pytest.raises(InputError, match="upgrade"):
        load_results(out)


@pytest.mark.quick
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_folder_opens_and_is_complete(as_released, tmp_path, version):
    out = stored_copy(tmp_path, version)
    before, work = counts(load_results(out)), simulated(out)
    assert counts(run_sweep(small(frames=70), out)) == before == counts(load_results(out))
    assert simulated(out) == work


def test_a_folder_of_version_3_keeps_its_smoothers_apart(tmp_path):
    out = stored_copy(tmp_path, 3)
    before, work = load_results(out), simulated(out)
    assert before["smoother"].tolist() == ["time"] * 2 + ["frequency"] * 2
    assert counts(run_sweep(small(frames=70, smoother="frequency"), out)) == counts(before)
    assert simulated(out) == work
    assert set(load_results(DATA / "version2" / "results")["smoother"]) == {"time"}


def test_a_folder_of_version_4_keeps_its_interleavers_apart(tmp_path):
    out = stored_copy(tmp_path, 4)
    before, work = load_results(out), simulated(out)
    assert before["interleaver"].tolist() == ["random"] * 2 + ["block:12"] * 2
    assert counts(run_sweep(small(frames=70, interleaver="block:12"), out)) == counts(before)
    assert simulated(out) == work


def test_labels_are_drawn_without_latex_and_with_undecodable_names(tmp_path):
    name = os.fsdecode(b"B\xfcro.txt")
    (tmp_path / name).write_text("0.407 0.815 0.407")
    for frames in (8, 16):
        results = run_sweep(small(channels=tmp_path / name, frames=frames), tmp_path / "out")
    assert results["frames"].tolist() == [16, 16]
    with matplotlib.rc_context({"text.usetex": True}):
        figure = jaxeq.plot_ber(results)
        figure.savefig(tmp_path / "ber.png")
    assert not any(text.get_usetex() for text in figure.findobj(matplotlib.text.Text))


def test_the_shipped_results_open():
    folders = [path.parent for path in (ROOT / "sweeps").glob("results/*/results.csv")]
    assert folders and all("partial" not in load_results(folder)["status"] for folder in folders)
