"""Turbo equalization: error rates, tuning, analysis, lab captures and recordings."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from jaxeq.runtime.signals import interrupt_between_imports

_EXAMPLES = """
  jaxeq sweep --channels proakis_c
  jaxeq equalize scope.csv --sent prbs15 --sps 4
  jaxeq decode heard.wav --waveform mil110a
  jaxeq sweep --help
"""


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> NoReturn:  # type: ignore[override]
        import importlib.metadata  # slow, and needed only here

        print("jaxeq", importlib.metadata.version("jaxeq"))
        parser.exit()


def main(*first: str) -> None:
    """The console script. `first` goes before the user's arguments."""
    # Importing and tracing make millions of objects that stay. Walking through them in search of
    # garbage would take a tenth of a short command, and as much again when Python ends.
    gc.set_threshold(100_000, 20, 50)
    interrupt_between_imports()
    if status := run_command([*first, *sys.argv[1:]]):
        os._exit(status)  # a thread inside XLA cannot be interrupted, and would hold up the exit
    gc.freeze()


def run_command(argv: Sequence[str]) -> int:
    """Run a command in this process, and return its status."""
    from jaxeq.commands import shell  # not at the top, where Ctrl-C would give a traceback

    return shell.run(lambda: _dispatch(argv))


def _dispatch(argv: Sequence[str]) -> None:
    from jaxeq.commands import (
        bench,
        decode,
        encode,
        equalize,
        exit,
        plot,
        rates,
        shell,
        sweep,
        tune,
    )

    modules = {
        "sweep": sweep,
        "tune": tune,
        "exit": exit,
        "rates": rates,
        "plot": plot,
        "equalize": equalize,
        "decode": decode,
        "encode": encode,
        "bench": bench,
    }
    parser = shell.Parser("jaxeq", description=__doc__, epilog=f"examples:{_EXAMPLES}")
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    for name, module in modules.items():
        about = module.__doc__ or ""
        examples, summary = f"examples:{module.EXAMPLES}", about.split("\n")[0]
        module.add_flags(
            commands.add_parser(name, help=summary, description=about, epilog=examples)
        )
    arguments = vars(parser.parse_args(argv))
    modules[arguments["command"]].run(arguments)
