"""Where a sweep spends its frames, and what it shows meanwhile."""

import concurrent.futures
import io
import os
import pty
import re
import sys
import termios
import threading
import types

import IPython.display
import jupyter_client.manager
import numpy as np
import pytest
import scipy.stats
from helpers import DATA, counts, csv_rows, small

import jaxeq
from jaxeq import InputError, load_results, run_sweep
from jaxeq.runtime.progress import terminal_size
from jaxeq.simulation.frames.tally import tally_of
from jaxeq.simulation.results.journal import read_journal
from jaxeq.simulation.results.stop_rule import pieces_of
from jaxeq.simulation.scheduling import live_figures, live_table, run, time_budget
from jaxeq.simulation.scheduling.curve_work import FIRST_TRIAL
from jaxeq.simulation.scheduling.tasks import TaskResult
from jaxeq.simulation.scheduling.waterfall import find_waterfall

OFFSET = 10 * np.log10(64 / 132)


class Dice:
    """An executor whose frames fail by a given law, and take 1 ms each on its own clock."""

    workers, frames_per_lane = 1, 64

    def __init__(self, monkeypatch, failed):
        self.now, self.failed = 0.0, failed
        monkeypatch.setattr(run, "LocalExecutor", lambda pool: self)
        monkeypatch.setattr(time_budget, "time", types.SimpleNamespace(monotonic=lambda: self.now))

    def slots(self):
        return 1

    def submit(self, slot, job, task):
        ebn0_db, first, frames, _ = task[:4]
        pieces, future = [], concurrent.futures.Future()
        for start, stop in pieces_of(first, frames):
            errors = np.outer(16 * self.failed(ebn0_db, np.arange(start, stop)), np.ones(4, int))
            pieces.append((start, tally_of(errors, np.full(stop - start, 4))))
        self.now += frames / 1000
        future.set_result(TaskResult(pieces, frames / 1000))
        return future

    def result(self, future):
        return future.result()


def law(seed=0):
    """The FER falls by a decade in each dB from 2 dB on."""
    chances = np.random.default_rng(seed).random(999_983)
    return lambda ebn0_db, frames: chances[frames % len(chances)] < 10.0 ** (2 - ebn0_db)


@pytest.mark.long
def test_esn0_gives_the_same_points_as_its_ebn0(tmp_path):
    results = run_sweep(small(ebn0=None, esn0=[-1, 1], frames=64), tmp_path)
    assert [row["esn0_db"] for row in csv_rows(tmp_path / "results.csv")] == ["-1.0", "1.0"]
    np.testing.assert_allclose(results["ebn0_db"], np.array([-1, 1]) - OFFSET)
    assert counts(results) == counts(run_sweep(small(ebn0=results["ebn0_db"], frames=64)))
    with pytest.raises(InputError, match="either ebn0 or esn0"):
        small(esn0=1)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_folders_load_with_esn0_and_the_fers_interval(version):
    results = load_results(DATA / f"version{version}" / "results")
    np.testing.assert_allclose(results["esn0_db"], results["ebn0_db"] + OFFSET, atol=1e-6)
    for row in results.to_pandas().itertuples():
        expected = scipy.stats.binomtest(int(row.frame_errors), row.frames).proportion_ci()
        assert (row.fer_low, row.fer_high) == pytest.approx(expected)


@pytest.mark.parametrize(("middle", "width"), [(-7, 1), (4.3, 0.3), (23, 2), (18, 12)])
def test_the_search_puts_several_levels_in_any_waterfall(middle, width):
    def ber(level):  # from 0.4 to 1e-3 in `width`
        return 0.4 * 400 ** -np.clip((level - middle) / width + 0.5, 0, 9)

    search = find_waterfall(0, 1e-4)
    with pytest.raises(StopIteration) as end:
        level = next(search)
        for _ in range(60):
            level = search.send(ber(level))
    first, step, _ = end.value.value
    rates = ber(first + step * np.arange(40))
    assert rates[0] > 0.25 and 4 <= np.sum((rates < 0.3) & (rates > 1e-3)) <= 12


@pytest.mark.long
@pytest.mark.parametrize("axis", ["ebn0", "esn0"])
def test_auto_goes_down_to_the_target_on_round_levels_and_resumes(tmp_path, axis):
    experiment = small(**{"ebn0": None, axis: "auto"}, target_ber=2e-3, min_frame_errors=30)
    results = run_sweep(experiment, tmp_path)
    ber, levels = results["ber"], results[f"{axis}_db"]
    assert len(ber) >= 5 and ber[0] > 0.1 and ber[-1] <= 2e-3 < ber[-2]
    np.testing.assert_allclose(levels * 20, np.round(levels * 20), atol=1e-4)
    work = len(list(read_journal(tmp_path)))
    assert counts(run_sweep(experiment, tmp_path)) == counts(results)
    assert len(list(read_journal(tmp_path))) == work


def test_the_default_levels_skip_what_cannot_collect_errors(monkeypatch):
    Dice(monkeypatch, law())
    results = run_sweep(small(ebn0=None))
    assert results["status"].tolist() == ["done"] * 3 + ["skipped"] * 6
    assert set(run_sweep(small(ebn0="3:0.5:7"))["status"]) == {"done"}  # those were asked for


def test_a_time_is_spent_on_the_rare_errors_and_again_goes_further(tmp_path, monkeypatch):
    dice, experiment = Dice(monkeypatch, law()), small(ebn0=[2.5, 3, 4], time="30s")
    first = run_sweep(experiment, tmp_path)
    assert 30 <= dice.now < 30.1 and set(first["status"]) == {"done"}
    assert first["frames"][2] > 4000 and (np.diff(first["frames"]) > 0).all()
    second = run_sweep(experiment, tmp_path)
    assert second["frames"].sum() > 1.8 * first["frames"].sum()
    assert counts(load_results(tmp_path)) == counts(second)
    expected = law()(4, np.arange(second["frames"][2])).sum()  # frames 0 to n − 1, each once
    assert second["frame_errors"][2] == expected


def test_a_points_own_errors_do_not_decide_its_frames(monkeypatch):
    """So its estimate is the mean of a fixed number of frames, which is unbiased."""

    def sweep(seed):
        previews, counted = law(), law(seed)
        Dice(monkeypatch, lambda db, i: (previews if i[0] >= FIRST_TRIAL else counted)(db, i))
        return run_sweep(small(ebn0="auto", time=20, target_ber=1e-3))

    a, b = sweep(1), sweep(2)
    assert a["frames"].tolist() == b["frames"].tolist() and len(a["frames"]) > 4
    assert a["frame_errors"].tolist() != b["frame_errors"].tolist()


@pytest.mark.parametrize("seconds", [60, 200])
def test_a_time_goes_to_points_that_it_can_draw(monkeypatch, seconds):
    """This curve steepens, so that each step may be the one that is out of reach."""
    chances = np.random.default_rng(seconds).random(999_983)
    Dice(monkeypatch, lambda db, i: chances[i % len(chances)] < 10.0 ** -(max(db - 2, 0) ** 2))
    results = run_sweep(small(ebn0="auto", time=seconds))
    frames, is_drawn = results["frames"], results["frame_errors"] >= 20
    assert is_drawn[: np.flatnonzero(is_drawn)[-1]].all()
    assert frames[is_drawn].sum() > frames[~is_drawn].sum()


def test_no_curve_waits_for_another_to_go_deep(monkeypatch):
    Dice(monkeypatch, law())
    results = run_sweep(small(receivers=["bp-ep", "bp-ga", "map"], ebn0="auto", time=120))
    drawn = results["receiver"][results["frame_errors"] >= 20]
    counts = np.unique(drawn, return_counts=True)[1]
    assert len(counts) == 3 and np.ptp(counts) <= 2


@pytest.mark.long
def test_a_real_time_ends_with_tables_and_a_figure(tmp_path, capsys):
    results = run_sweep(small(time="3s"), tmp_path, progress=True)
    assert results["frames"].any() and "partial" not in load_results(tmp_path)["status"]
    assert (tmp_path / "ber.png").read_bytes().startswith(b"\x89PNG")
    assert re.search(r"\d+ frames\n", capsys.readouterr().err)


def test_times_need_their_unit():
    assert jaxeq.Experiment(time="1h 30m").time == 5400
    with pytest.raises(InputError, match="as in 30s"):
        jaxeq.Experiment(time="30")


@pytest.mark.parametrize("is_long", [False, True])
def test_the_figure_is_drawn_once_or_in_a_long_sweep_also_on_another_thread(
    is_long, tmp_path, monkeypatch
):
    Dice(monkeypatch, law())
    drawn = []

    def rendered(figure, _):
        drawn.append((figure.axes[0].get_xlim()[1], threading.current_thread()))
        return b""

    monkeypatch.setattr(live_figures, "_FIGURE_SECONDS", -1 if is_long else 3600)
    monkeypatch.setattr(live_figures, "rendered", rendered)
    run_sweep(small(ebn0=[2, 3, 4], frames=4000), tmp_path, progress=True)
    *earlier, last, _, _ = drawn  # the last two are the channel's and the iterations'
    assert last[0] > 4 and bool(earlier) == is_long
    assert all(thread is not threading.current_thread() for _, thread in earlier)
    assert not is_long or earlier[0][0] < 4


@pytest.mark.parametrize("place", ["log", "terminal", "notebook"])
def test_the_live_table(place, monkeypatch):
    Dice(monkeypatch, law())
    screen, shown = io.StringIO(), []
    screen.isatty = lambda: place == "terminal"
    handle = types.SimpleNamespace(update=lambda table: shown.append(table.data))
    monkeypatch.setattr(IPython.display, "display", lambda *_, **__: handle)
    monkeypatch.setattr(live_table, "can_update_display", lambda: place == "notebook")
    monkeypatch.setattr(live_table, "_REDRAW_SECONDS", -1)
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    run_sweep(small(ebn0=[2, 3], frames=1000), progress=True)
    text = "\n".join(shown) + screen.getvalue()
    assert "2/2 points, 2000 frames" in text and ("\x1b" in text) == (place == "terminal")
    if place == "log":
        row = "frames 1000, bit errors 16000, failed 1000, BER 2.50e-01, FER 1.00e+00, kbit/s 64"
        assert f"bp-ep at Eb/N0 2: {row}\n" in text
    else:
        assert re.search(r"bp-ep +2 +1000 +16000 +1000 +2.50e-01 +1.00e.00 +64 +done", text)
        assert re.search(r"about 00:0\d left", text)


def test_the_live_table_measures_the_terminal_that_it_draws_on(monkeypatch):
    controller, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (9, 47))
    with open(terminal, "w") as screen:
        monkeypatch.setattr(sys, "stderr", screen)
        assert terminal_size() == (47, 9)  # while stdout is pytest's file
    os.close(controller)


def test_only_a_notebooks_front_end_gets_a_display_to_update():
    """Requests as JupyterLab and as qtconsole send them, to a real kernel."""
    manager, client = jupyter_client.manager.start_new_kernel()
    try:
        for metadata in ({"cellId": "a1"}, {}):
            code = "from jaxeq.runtime.progress import can_update_display as can\n"
            content = {"code": code + f"assert can() is {bool(metadata)}", "silent": False}
            client.shell_channel.send(
                client.session.msg("execute_request", content, metadata=metadata)
            )
            while (reply := client.get_shell_msg(timeout=120))["msg_type"] != "execute_reply":
                pass
            assert reply["content"]["status"] == "ok", reply["content"]
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
