"""Check that this machine's device gives the right results, and measure its speed.

Every kind of receiver, and a gradient, runs on the same frames on the first GPU or TPU and on the
CPU. Three error rates are then checked against stored ones. Without an accelerator, the CPU runs
alone. The figures go into bench.json, which you can send with a report of a problem.
"""

import argparse
import math
from pathlib import Path
from typing import Any

from jaxeq.checks import InputError
from jaxeq.commands import shell
from jaxeq.commands.flags import Arguments, add_device, checked
from jaxeq.setting import count

EXAMPLES = """
  jaxeq bench
  jaxeq bench --device gpu --batch 1024
"""
_FORMAT, _VERSION = "jaxeq-bench", 1
_VERDICTS = {True: "agrees", False: "DIFFERS", None: ""}


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--batch",
        type=checked(count(1, 2**16)),
        metavar="N",
        help="frames that the device decodes at once (default: from its memory and the link)",
    )
    add_device(add, "any accelerator that JAX finds")
    add("--out", type=Path, metavar="DIR", help="the folder for bench.json (default results/bench)")


def run(arguments: Arguments) -> None:
    import jax

    from jaxeq.files.output.folder import output_folder
    from jaxeq.files.text import write_versioned
    from jaxeq.numerics.tracing import is_float64, platform
    from jaxeq.runtime.devices import local_devices, named_device
    from jaxeq.runtime.xla import configure
    from jaxeq.simulation.results.manifest import package_versions

    configure()
    out, batch = arguments.get("out", Path("results", "bench")), arguments.get("batch")
    with named_device(arguments.get("device")):
        try:
            jax.local_devices(backend="cpu")
        except RuntimeError:
            raise InputError(
                "bench compares with the CPU: unset JAX_PLATFORMS, or add cpu"
            ) from None
        kind = local_devices()[0].device_kind
        with output_folder(out, "bench", may_replace=True) as output:
            print(f"{kind}, jax {jax.__version__}; each row compiles first\n", flush=True)
            report = {
                "device": {"platform": platform(), "kind": kind, "float64": is_float64()},
                "packages": package_versions(),
                "checks": (checks := _compare_with_cpu(batch)),
                "stored": (stored := _compare_with_stored(batch)),
            }
            write_versioned(output.draft / "bench.json", _FORMAT, _VERSION, report)
            output.publish()
    print("\nEvery frame runs all its iterations. Speeds include making the frames.")
    print(f"wrote {out / 'bench.json'}")
    if failed := [row["name"] for row in checks + stored if row["agrees"] is False]:
        raise shell.Failure(
            f"the results differ for {'; '.join(failed)}: do not trust this set-up, compare with "
            "--device cpu, and please report it with bench.json"
        )


def _compare_with_cpu(batch: int | None) -> list[dict[str, Any]]:
    """Print each row as soon as it is known, since an accelerator takes minutes for all."""
    from jaxeq.numerics.tracing import on_cpu
    from jaxeq.simulation.analysis.device_check import CHECKS, compare

    line = "{:16}{:>7}{:>11}{:>10}" + ("" if on_cpu() else "{:>12}{:>12}  {}")
    print(
        line.format("4 iterations", "batch", "compiling", "kbit/s", "CPU kbit/s", "difference", "")
    )
    rows = []
    for name in CHECKS:
        device, cpu, difference, agrees = compare(name, batch)
        cells = [name, device.batch, f"{device.compile_seconds:.0f} s", f"{device.speed / 1e3:.0f}"]
        cells += [f"{cpu.speed / 1e3:.0f}", f"{difference:.1e}", _VERDICTS[agrees]] if cpu else []
        print(line.format(*cells), flush=True)
        speeds = {"device": device._asdict(), "cpu": cpu and cpu._asdict()}
        is_number = difference is None or math.isfinite(difference)
        rows.append(
            {
                "name": name,
                **speeds,
                "difference": difference if is_number else None,
                "agrees": agrees,
            }
        )
    return rows


def _compare_with_stored(batch: int | None) -> list[dict[str, Any]]:
    from jaxeq.simulation.analysis.reference_ber import REFERENCE_POINTS, measure

    table, rows = [], []
    for reference in REFERENCE_POINTS:
        found = measure(reference, batch)
        rates = f"{found.ber:.4f}", f"{reference.ber:.4f}", _VERDICTS[found.agrees]
        table.append(
            (reference.name, found.batch, found.frames, *rates, f"{found.speed / 1e3:.0f}")
        )
        rows.append({"name": reference.name, **found._asdict(), "stored_ber": reference.ber})
    print()
    shell.print_table(("link", "batch", "frames", "BER", "stored", "", "kbit/s"), table)
    return rows
