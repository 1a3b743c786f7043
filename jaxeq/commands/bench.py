"""Check that this machine reproduces a few stored error rates, and measure its speed.

The check uses one device: the first GPU or TPU, or else one CPU core.
"""

import argparse

from jaxeq.commands import shell
from jaxeq.commands.flags import Arguments, checked
from jaxeq.experiment.values import count

EXAMPLES = """
  jaxeq bench
  jaxeq bench --batch 64
"""


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--batch",
        type=checked(count(1, 2**16)),
        metavar="N",
        help="frames decoded at once (default: from the device and the link)",
    )


def run(arguments: Arguments) -> None:
    import jax

    from jaxeq.analysis.yardsticks import YARDSTICKS, measure
    from jaxeq.runtime.xla import configure

    configure()
    print(f"{jax.local_devices()[0].device_kind}, jax {jax.__version__}; compiling and running")
    rows, failed = [], []
    for stick in YARDSTICKS:
        found = measure(stick, arguments.get("batch"))
        failed += [stick.name] * (not found.agrees)
        verdict = "agrees" if found.agrees else "DIFFERS"
        rates = f"{found.ber:.4f}", f"{stick.ber:.4f}", verdict
        rows.append((stick.name, found.lanes, found.frames, *rates, f"{found.speed / 1e3:.0f}"))
    shell.print_table(("link", "batch", "frames", "BER", "stored", "", "kbit/s"), rows)
    print("Every frame runs all its iterations. Speeds include making the frames.")
    if failed:
        raise shell.Failure(
            f"the BER of {'; '.join(failed)} is not the stored one: do not trust this set-up, and "
            "compare with JAX_PLATFORMS=cpu"
        )
