"""How a command parses its arguments, reports, and ends."""

import argparse
import logging
import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jaxeq.checks import InputError


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None) -> None:
        # Abbreviations would break as soon as a later release added a flag.
        super().__init__(
            f"python -m jaxeq.{command}",
            description=description,
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        self._negative_number_matcher = re.compile(r"-[\d.]")  # -2:1:4 and -0.5,0.8 are values

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see --help)")


class _Once(logging.Filter):
    """Says each thing once: a resumed sweep plans its earlier runs again."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return is_new


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())


def run(main: Callable[[Sequence[str]], None], afterwards: str = "") -> None:
    """Run a command: status 2 for bad input, 1 for a failure, 130 for Ctrl-C; no traceback."""
    log = logging.getLogger("jaxeq")
    handler = logging.StreamHandler()
    handler.addFilter(_Once())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # ρ on an ASCII terminal
    try:
        main(sys.argv[1:])
        sys.stdout.flush()
    except InputError as error:
        _leave(2, f"error: {error}")
    except KeyboardInterrupt:
        _leave(130, f"interrupted.{afterwards}")
    except BrokenPipeError:
        os._exit(1)
    except OSError as error:
        cause = f"cannot write {error.filename}: {error.strerror}" if error.filename else error
        _leave(1, f"error: {cause}.{afterwards}")
    except (FloatingPointError, MemoryError) as error:
        _leave(1, f"error: {str(error) or 'out of memory'}")


def _leave(status: int, message: str) -> NoReturn:
    print(message, file=sys.stderr, flush=True)
    sys.stdout.flush()
    os._exit(status)  # a thread inside XLA cannot be interrupted, and would hold up the exit
