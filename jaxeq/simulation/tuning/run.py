"""Tuning an experiment's receiver into a folder: train, store, and test on fresh frames."""

import logging
from pathlib import Path
from typing import Any

from jaxeq.checks import InputError
from jaxeq.files.output.drawing import save
from jaxeq.files.output.folder import output_folder
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.s3_equalizers.part import as_part
from jaxeq.runtime.signals import Terminated
from jaxeq.simulation.experiment.channels import NamedChannel
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.experiment.saving import write_params
from jaxeq.simulation.experiment.settings import Experiment
from jaxeq.simulation.frames.source import FrameSource, RandomStream
from jaxeq.simulation.tuning.evaluation import compare, training_level
from jaxeq.simulation.tuning.figure import plot_tuning
from jaxeq.simulation.tuning.train import Tuning, default_optimizer, tune_receiver

_log = logging.getLogger("jaxeq")


def tune_into(
    out: Path, grid: Grid, start: Receiver, training: dict[str, Any], test_frames: int
) -> tuple[Tuning, list[dict[str, Any]]]:
    """Tune a receiver, test it, and write both into a folder.

    `training` has keyword arguments of `tune_receiver`, "learning_rate", and "ebn0" or None.
    """
    e, channels = grid.experiment, grid.channels
    if as_part(start.equalizer).needs_flat_channel:
        raise InputError(f"{start.name} has no equalizer to tune: choose another receiver")
    options = dict(training)
    levels, rate = options.pop("ebn0"), options.pop("learning_rate")
    with output_folder(out, "tune", may_replace=False, fix="delete that run") as output:
        own_levels = [
            levels or [_waterfall(start, channel, e, len(channels) > 1)] for channel in channels
        ]
        optimizer, models = default_optimizer(options["steps"], rate), [c.model for c in channels]
        tuning = tune_receiver(start, models, own_levels, optimizer, progress=True, **options)

        def publish(**report: object) -> None:
            params = output.draft / "params.json"
            write_params(params, tuning.receiver, e, channels, {"training": training, **report})
            save(plot_tuning(tuning), output.draft / "tuning.png")
            output.publish()

        tests = []
        try:
            for channel, levels in zip(channels, own_levels):
                fresh = FrameSource(channel.model, e.seed, RandomStream.VALIDATION, e.csi_error)
                place = {"channel": channel.label} if channels[1:] else {}
                for level in levels:
                    found = compare(start, tuning.receiver, fresh, level, test_frames, e.early_stop)
                    tests.append(place | found)
        except (KeyboardInterrupt, Terminated):  # which must not cost the training
            publish(interrupted=True)
            _log.warning("%s has the tuned receiver, but no comparison", out / "params.json")
            raise
        publish(tests=tests)
    return tuning, tests


def _waterfall(receiver: Receiver, channel: NamedChannel, e: Experiment, is_named: bool) -> float:
    probe = FrameSource(channel.model, e.seed, RandomStream.ANALYSIS, e.csi_error)
    level, where = training_level(receiver, probe), f" on {channel.label}" * is_named
    _log.info("training at %g dB, in this receiver's waterfall%s", level, where)
    return level
