"""On an accelerator, several points share the lanes, and each counts what it would alone."""

import concurrent.futures

import numpy as np
import pytest
from accelerator import on_gpu
from helpers import counts, small

from jaxeq import load_results, run_sweep
from jaxeq.simulation.frames import job
from jaxeq.simulation.frames.decoding import FrameDecoder
from jaxeq.simulation.frames.tally import tally_of
from jaxeq.simulation.results.stop_rule import pieces_of
from jaxeq.simulation.scheduling import run
from jaxeq.simulation.scheduling.tasks import TaskResult

CHANCES = np.random.default_rng(0).random(99_991)
CHANNELS = ["0.5,0.7,0.5", "0.4,0.8,0.4"]


class Dice:
    """An executor whose FER falls by a decade in each dB from 2 dB on. It keeps its tasks."""

    frames_per_lane = 64

    def __init__(self, monkeypatch, workers=1):
        self.tasks, self.workers = [], workers
        monkeypatch.setattr(run, "LocalExecutor", lambda pool: self)

    def slots(self):
        return self.workers

    def submit(self, slot, job, task):
        self.tasks.append(task)
        others = tuple(self._thrown(*filler) for filler in task.fillers)
        future = concurrent.futures.Future()
        future.set_result(self._thrown(job.source, *task[:3])._replace(fillers=others))
        return future

    def _thrown(self, source, ebn0_db, first, frames):
        pieces, size = [], round(100 * source.model.taps.max())  # which tells the channels apart
        for start, stop in pieces_of(first, frames):
            fails = CHANCES[np.arange(start, stop) % len(CHANCES)] < 10.0 ** (2 - ebn0_db)
            errors = np.outer(size // 4 * fails, np.ones(4, int))
            pieces.append((start, tally_of(errors, np.full(stop - start, 4))))
        return TaskResult(pieces, frames / 1e4)

    def result(self, future):
        return future.result()


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize(
    "rule",
    [
        {"frames": 70},
        {"min_frame_errors": 20, "max_frames": 50_000},
        {"min_frame_errors": 20, "max_frames": 3001, "target_ber": 0.01},
        {"ebn0": "auto", "min_frame_errors": 20, "target_ber": 1e-3},
        {"ebn0": None},
    ],
    ids=["fixed", "errors", "target", "auto", "first look"],
)
def test_spare_lanes_change_no_count_and_no_status(monkeypatch, tmp_path, rule, workers):
    experiment = small(**{"channels": CHANNELS, "ebn0": "0:0.5:5"} | rule)
    Dice(monkeypatch)
    expected = run_sweep(experiment)
    monkeypatch.setattr(job, "_ACCELERATOR_LANES", 1024)
    dice = Dice(monkeypatch, workers)
    with on_gpu():
        found = run_sweep(experiment, tmp_path)
    for results in (found, load_results(tmp_path)):
        for column in ("channel", "ebn0_db", "status", "frames", "bit_errors"):
            np.testing.assert_array_equal(results[column], expected[column])
    assert any(task.fillers for task in dice.tasks)


def test_points_that_need_few_frames_pay_for_few(monkeypatch):
    dice = Dice(monkeypatch)
    with on_gpu():
        results = run_sweep(small(channels=CHANNELS, ebn0="-5:2", min_frame_errors=50))
    assert results["frames"].tolist() == [64] * 16
    assert [task.lanes for task in dice.tasks] == [256] * 4


def test_only_a_point_that_goes_on_gets_the_full_batch(monkeypatch):
    monkeypatch.setattr(job, "_ACCELERATOR_LANES", 1024)
    dice = Dice(monkeypatch)
    with on_gpu():
        run_sweep(small(ebn0=[2, 5], min_frame_errors=50, max_frames=10**6))
    assert {task.lanes for task in dice.tasks} == {256, 1024}
    for task in dice.tasks:
        for _, first, frames in (task[:3], *(filler[1:] for filler in task.fillers)):
            assert first >= 4096 if task.lanes == 1024 else first + frames <= 4096


@pytest.mark.long
@pytest.mark.parametrize(
    "settings", [{}, {"csi": "turbo", "preamble": 15, "normalize": False}], ids=["known", "learned"]
)
def test_frames_of_several_snrs_and_channels_in_one_batch_give_the_cpus_counts(
    monkeypatch, optimized, settings
):
    experiment = small(channels=CHANNELS, ebn0=[1, 3, 5], frames=40, **settings)
    expected, decode, batches = run_sweep(experiment), FrameDecoder.decode, []
    monkeypatch.setattr(
        FrameDecoder, "decode", lambda self, parts: batches.append(parts) or decode(self, parts)
    )
    with on_gpu():
        found = run_sweep(experiment)
    assert [len(parts) for parts in batches if parts[0].frames] == [6]
    assert counts(found) == counts(expected) and len(set(found["bit_errors"])) > 3
    np.testing.assert_allclose(found["csi_mse"], expected["csi_mse"], rtol=1e-3)
