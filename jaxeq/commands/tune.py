"""Tune one receiver by gradient descent, and compare it before and after on fresh frames.

The command learns, for each iteration, the damping and the factors on the LLRs into and out of the
decoder. With --rho or --complexity-weight it also learns rho, the threshold that decides which
interferers the partial Gaussian approximation (PGA) treats as discrete. Several channels and levels
train one receiver for all.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxeq import limits
from jaxeq.commands import shell
from jaxeq.commands.flags import (
    BY_SIZE,
    Arguments,
    add_device,
    add_settings,
    checked,
    experiment_from,
    only,
)
from jaxeq.setting import LINK, RECEIVER, count, real
from jaxeq.simulation.experiment.settings import with_defaults

if TYPE_CHECKING:
    from jaxeq.simulation.tuning.train import Tuning

EXAMPLES = """
  jaxeq tune --modulation 16qam --ebn0 15 --damping 0 --out results/tuned
  jaxeq sweep --params results/tuned/params.json --ebn0 13:17
"""
_USUAL = {"receivers": "bp-ep-pga", "iterations": 10}
_STARTING_RHO = 0.5
_BATCH = 32
_LEARNABLE = ("damping", "equalizer_scale", "decoder_scale", "rho")


def add_flags(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, LINK, RECEIVER, ebn0="where the BER is about 0.01", **_USUAL)
    add = parser.add_argument_group("tuning").add_argument
    add(
        "--steps",
        type=checked(count(1, 10**6)),
        default=100,
        metavar="N",
        help="steps of the optimiser (default 100)",
    )
    add(
        "--batch",
        type=checked(count(1, limits.TRAINING_FRAMES)),
        default=None,
        metavar="N",
        help="new frames in each step (default 32, or 8 for each core or device if that is more)",
    )
    add(
        "--learning-rate",
        type=checked(real(1e-9, 10)),
        default=0.03,
        metavar="X",
        help="Adam's learning rate at the first step, from which it decays (default 0.03)",
    )
    add(
        "--learn",
        nargs="+",
        choices=_LEARNABLE,
        default=None,
        metavar="NAME",
        help=f"what to learn: some of {', '.join(_LEARNABLE)} (default: all that apply)",
    )
    add(
        "--complexity-weight",
        type=checked(real(0, 1e6)),
        metavar="W",
        help="what the loss adds for each combination of symbols that PGA sums over, in bits of "
        "cross-entropy (default 0)",
    )
    add(
        "--frames",
        dest="test_frames",
        type=checked(count(2, 10**6)),
        default=1000,
        metavar="N",
        help="fresh frames on which to compare the BER before and after (default 1000)",
    )
    add(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for params.json and tuning.png; a finished run there is never replaced "
        "(default results/tune-HASH)",
    )
    add_device(add, BY_SIZE)


def run(arguments: Arguments) -> None:
    e = experiment_from(arguments, **_USUAL)
    if "complexity_weight" in arguments or "rho" in (arguments["learn"] or ()):
        e = with_defaults(e, {"rho": _STARTING_RHO})
    training = {
        "steps": arguments["steps"],
        "frames": arguments["batch"],
        "learn": arguments["learn"],
        "complexity_weight": arguments.get("complexity_weight", 0.0),
        "csi_error": e.csi_error,
        "seed": e.seed,
        "learning_rate": arguments["learning_rate"],
    }

    from jaxeq.commands.summary import print_summary
    from jaxeq.runtime.devices import cpu_if_small, local_devices, named_device
    from jaxeq.runtime.xla import configure, cores
    from jaxeq.simulation.experiment.varied import grid_of
    from jaxeq.simulation.frames.job import work_of
    from jaxeq.simulation.tuning.run import tune_into
    from jaxeq.simulation.tuning.train import FEWEST_FRAMES

    configure(cpu_devices=cores())
    with named_device(arguments.get("device")):
        for_all_cores = max(_BATCH, FEWEST_FRAMES * len(local_devices()))
        training["frames"] = training["frames"] or min(for_all_cores, limits.TRAINING_FRAMES)
        grid = grid_of(e)
        only("tune", "value of each setting but the channels and levels", grid.parts)
        curves = grid.curves(grid.experiment.receivers)
        on_first = [c for c in curves if c.labels["channel"] == grid.channels[0].label]
        curve = only("tune", "receiver and setting", on_first)
        only("tune", "number of streams", list({c.receiver.link.streams for c in curves}))
        curve = next((c for c in curves if c.receiver.fading), curve)  # which suits all channels
        training["ebn0"] = (e.ebn0 or e.esn0) and (grid.levels(curve) or None)
        out = arguments.get("out") or grid.default_folder("tune", [curve.receiver.name, training])
        frames = training["steps"] * training["frames"]
        with cpu_if_small(work_of(curve.job.loop, frames, gradient=True)):
            print_summary(grid, curves, out)
            _print(*tune_into(out, grid, curve.receiver, training, arguments["test_frames"]))
    print(f"\nwrote {out / 'params.json'} and tuning.png")


def _print(tuning: "Tuning", tests: list[dict[str, Any]]) -> None:
    def rate(side: dict[str, float]) -> str:
        return f"{side['ber']:.2e} ({side['ber_low']:.1e} to {side['ber_high']:.1e})"

    print(f"\nBER with its 95% interval, on {tests[0]['frames']} frames that training never saw")
    rows: list[tuple[str, ...]] = [
        (f"{t['ebn0_db']:g}", rate(t["before"]), rate(t["after"]), t["verdict"]) for t in tests
    ]
    header: tuple[str, ...] = "Eb/N0", "before", "after", ""
    if "channel" in tests[0]:
        header, rows = ("channel", *header), [(t["channel"], *row) for t, row in zip(tests, rows)]
    shell.print_table(header, rows)
    if "rho" in tuning.history:
        sizes = (tests[0][side]["pga_size"] for side in ("before", "after"))
        print(
            "rho {:.3f} -> {:.3f}, M = {} -> {}".format(
                tuning.history["rho"][0], tuning.receiver.rho or 0, *sizes
            )
        )
    if not any(test["verdict"] == "better" for test in tests):
        print("Tuning did not help: the BER is not measurably lower than before.")
