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
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.experiment.saving import write_params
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
    e, channel = grid.experiment, grid.channels[0]
    if as_part(start.equalizer).needs_flat_channel:
        raise InputError(f"{start.name} has no equalizer to tune: choose another receiver")
    options = dict(training)
    levels, rate = options.pop("ebn0"), options.pop("learning_rate")
    with output_folder(out, "tune", may_replace=False, fix="delete that run") as output:
        if not levels:
            probe = FrameSource(channel.model, e.seed, RandomStream.ANALYSIS, e.csi_error)
            levels = [training_level(start, probe)]
            _log.info("training at %g dB, in this receiver's waterfall", levels[0])
        optimizer = default_optimizer(options["steps"], rate)
        tuning = tune_receiver(start, channel.model, levels, optimizer, progress=True, **options)

        def publish(**report: object) -> None:
            params = output.draft / "params.json"
            write_params(params, tuning.receiver, e, channel, {"training": training, **report})
            save(plot_tuning(tuning), output.draft / "tuning.png")
            output.publish()

        fresh = FrameSource(channel.model, e.seed, RandomStream.VALIDATION, e.csi_error)
        try:
            tests = [
                compare(start, tuning.receiver, fresh, level, test_frames, e.early_stop)
                for level in levels
            ]
        except (KeyboardInterrupt, Terminated):  # which must not cost the training
            publish(interrupted=True)
            _log.warning("%s has the tuned receiver, but no comparison", out / "params.json")
            raise
        publish(tests=tests)
    return tuning, tests
