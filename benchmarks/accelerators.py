"""What jaxeq would cost on a GPU, from XLA's CUDA compiler and a model. It needs no GPU.

Each case first runs on the CPU, on the accelerators' path and at the GPU's batch, to count how
often its loops run. docs/accelerators.md explains the model.
"""

import argparse
import contextlib
import functools
import importlib
import importlib.util
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import equinox as eqx
import jax
from gpu_model.devices import GPU, GPUS
from gpu_model.known_answers import check_counter
from gpu_model.measure import Measurement, Recorder
from revisions import ROOT, checked_out

STORED = Path(__file__).with_name("accelerators.json")
GROWTH = 1.1
_QAM64 = {"channels": "1,2,3,2,1", "modulation": "64qam", "code": "ldpc:4096,3,6"}
_FADING = {"channels": "jakes:3:0.0005", "pilots": "32:8", "ebn0": 6}


class Work(NamedTuple):
    """What a case has done."""

    batch: int
    symbols: int
    """In a frame."""
    iterations: int
    """Of all frames together."""


def sweep(batch: int | None = None, batches: int = 1, **changes: Any) -> Work:
    """Make and decode a batch of frames of the headline link, with these changes."""
    import jaxeq

    try:
        from jaxeq.simulation.experiment.grid import Grid
        from jaxeq.simulation.frames.decoding import simulate
    except ModuleNotFoundError:  # version 0.3.0
        from jaxeq.experiment.grid import Grid
        from jaxeq.frames.decoding import simulate

    settings = {"receivers": "bp-ep-pga", "ebn0": 4.5, "early_stop": False} | changes
    grid = Grid(jaxeq.Experiment(**settings))
    job = grid.curves(grid.experiment.receivers)[0].job
    lanes = job.lanes(batch)
    outcome = simulate(job, settings["ebn0"], 0, batches * lanes, lanes)
    return Work(lanes, job.loop.link.symbols, int(outcome.iterations.sum()))


def tuning_step() -> Work:
    """The default step of `jaxeq tune`."""
    import jaxeq

    link, frames = jaxeq.Link(jaxeq.ConvolutionalCode("23,35", 2048)), 32
    receiver, taps = jaxeq.Receiver(link, iterations=10), [0.227, 0.46, 0.688, 0.46, 0.227]
    jaxeq.tune_receiver(receiver, taps, 4.5, steps=1, frames=frames)
    return Work(frames, link.symbols, frames * receiver.iterations)


CASES: dict[str, Callable[[], Work]] = {
    "headline": sweep,
    "first-frames": functools.partial(sweep, batch=256),
    "early-stop": functools.partial(sweep, batches=8, early_stop=True, ebn0=5.5),
    "64qam": functools.partial(sweep, **_QAM64, iterations=11, decoder_iterations=20, ebn0=21),
    "rayleigh": functools.partial(sweep, channels="rayleigh:100", ebn0=3),
    "map": functools.partial(sweep, receivers="map"),
    "known-fading": functools.partial(sweep, **_FADING),
    "learned-fading": functools.partial(sweep, **_FADING, csi="turbo"),
    "tune-forward": tuning_step,
    "tune": tuning_step,
}
CHECKED = "headline", "64qam", "learned-fading", "tune"


def measure(recorder: Recorder, name: str, gpu: GPU, run: bool = True) -> Measurement:
    def loss_alone(loss: Callable, has_aux: bool) -> Callable:
        return lambda parameters: (loss(parameters), parameters)

    def in_arrays() -> Work:
        """Run the case without taking arrays apart into rows, which is slow on a CPU.

        That layout changes no loop whose end depends on the data.
        """
        if not importlib.util.find_spec("jaxeq.numerics.rows"):  # version 0.3.0
            return CASES[name]()
        with mock.patch("jaxeq.numerics.rows._MOST_OPERATIONS", 0):
            return CASES[name]()

    derivative = loss_alone if name == "tune-forward" else jax.value_and_grad
    with mock.patch("jax.value_and_grad", derivative):
        return recorder.measure(in_arrays, gpu, run=run)


def print_model(recorder: Recorder, gpu: GPU, names: list[str]) -> None:
    line = "{:16}{:>7}{:>10}{:>7}{:>8}{:>8}{:>8}{:>11}"
    print(f"{gpu.name}, by the model: launches and waits an iteration; bytes and ns a symbol too")
    print(line.format("", "batch", "launches", "waits", "bytes", "ns", "MiB", "compiling"))
    for name in names:
        cost, memory, compiling, (batch, symbols, iterations) = measure(recorder, name, gpu)
        each, per_symbol = cost * (batch / iterations), cost * (1 / iterations / symbols)
        cells = f"{each.launches:.0f}", f"{each.waits:.1f}", f"{per_symbol.bytes:.0f}"
        totals = f"{gpu.seconds(per_symbol) * 1e9:.2f}", memory // 2**20, f"{compiling:.0f} s"
        print(line.format(name, batch, *cells, *totals), flush=True)


def totals(measured: Measurement) -> dict[str, int]:
    """A program's launches, and its bytes for each symbol of the batch."""
    cost, (batch, symbols, _) = measured.cost, measured.result
    return {"launches": round(cost.launches), "bytes": round(cost.bytes / batch / symbols)}


def check(recorder: Recorder, names: list[str], store: bool) -> None:
    """Compare with the stored totals for a T4, in which each open loop counts once."""
    stored, grown = json.loads(STORED.read_text()), []
    for name in names:
        found = totals(measure(recorder, name, GPUS["t4"], run=False))
        print(f"{name}: {found}; stored, {stored.get(name)}", flush=True)
        if store:
            stored[name] = found
        grown += [f"{name}'s {key}" for key in found if found[key] > GROWTH * stored[name][key]]
    if store:
        STORED.write_text(json.dumps(stored | {"jax": jax.__version__}, indent=1) + "\n")
    if grown:
        sys.exit(
            f"{', '.join(grown)} grew by over a tenth since they were stored, with jax "
            f"{stored['jax']}: find the cause, or accept that with --store"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)} (default: all)")
    add("--gpu", choices=GPUS, help="(default: both)")
    add("--revision", help="measure this revision of jaxeq, in place of the checkout")
    add("--check", action="store_true", help="run nothing, and fail if the main cases have grown")
    add("--store", action="store_true", help="write the totals that --check compares with")
    arguments = parser.parse_args()
    is_check = arguments.check or arguments.store
    if unknown := set(arguments.cases) - set(CHECKED if arguments.check else CASES):
        parser.error(f"there is no such case as {', '.join(unknown)}")
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        sys.exit("XLA's CUDA compiler is not installed: `make accelerators` installs and runs it")
    jax.config.update("jax_platforms", "cpu")
    recorder = eqx.filter_jit = Recorder()
    revision = arguments.revision
    with checked_out(revision) if revision else contextlib.nullcontext(ROOT) as source:
        sys.path.insert(0, str(source))
        importlib.import_module("jaxeq").configure(cache=False)
        check_counter(recorder)
        if is_check:
            check(recorder, arguments.cases or list(CHECKED), arguments.store)
            return
        for gpu in [arguments.gpu] if arguments.gpu else GPUS:
            print_model(recorder, GPUS[gpu], arguments.cases or list(CASES))


if __name__ == "__main__":
    main()
