"""How a command parses its arguments, reports, and ends."""

import argparse
import contextlib
import itertools
import logging
import os
import re
import shlex
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

from jaxeq.checks import InputError, is_out_of_memory
from jaxeq.runtime.signals import Terminated, orderly_exit

_REPEATABLE = ("--sent",)
_ONLY_IN_FLAGS = (".alist", ".qc", ".json")  # files that follow no command by themselves
_BUG = 70  # the status for an internal error in sysexits.h


class Failure(Exception):
    """The command ran, and its result is not to be trusted."""


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, **texts: Any) -> None:
        # Abbreviations would break as soon as a later release added a flag.
        super().__init__(
            prog,
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **texts,
        )
        self._negative_number_matcher = re.compile(r"-[\d.]")  # -2:1:4 and -0.5,0.8 are values

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse the arguments, and refuse a second value for a flag that takes only one.

        argparse would take that value for a file, or call it unrecognized.
        """
        words = list(sys.argv[1:] if args is None else args)
        triples = list(zip(words, words[1:], words[2:]))
        for flag, first, second in triples:
            action = self._option_string_actions.get(flag)
            if action and action.nargs is None and _is_another_value(first, second):
                self._refuse_two_values(flag, first, second)
        if any(action.metavar == "FILE.toml" for action in self._actions):
            # After a flag's values, it would be taken for one more.
            files = [
                b for a, b in itertools.pairwise(words) if b.endswith(".toml") and a[:2] != "--"
            ]
            words = [*files, *(word for word in words if word not in files)]
        known, unknown = super().parse_known_args(words, namespace)
        for flag, first, second in triples:
            if flag in self._option_string_actions and second in unknown and second[:1] != "-":
                self._refuse_two_values(flag, first, second)
        return known, unknown

    def _refuse_two_values(self, flag: str, first: str, second: str) -> None:
        if flag in _REPEATABLE:
            self.error(f"repeat the flag for each value: {flag} {first} {flag} {second}")
        if self._option_string_actions[flag].nargs is None:
            self.error(f"{flag} takes one value, not {first} and {second}: run each by itself")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _is_another_value(first: str, word: str) -> bool:
    """Whether the word after a flag's value is neither a flag nor the command's own file."""
    if re.match(r"-(?![\d.])", word):
        return False
    suffix = os.path.splitext(word)[1].lower()
    if suffix in _ONLY_IN_FLAGS:
        return suffix == os.path.splitext(first)[1].lower()
    return not (os.path.exists(word) or re.search(r"\.[A-Za-z]|[^\W\d].*[/\\]", word.split(":")[0]))


class _Once(logging.Filter):
    """A logging filter that shows each message once, though several curves may cause it."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return is_new


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in (header, *rows)]  # the header sets the width
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())


def ber_cells(row: Mapping[str, Any]) -> tuple[str, str]:
    """The BER and its interval, for a table. Without errors there is only an upper bound."""
    if not row["ber"]:
        return f"< {row['ber_high']:.1e}", "upper bound"
    return f"{row['ber']:.2e}", f"{row['ber_low']:.1e} to {row['ber_high']:.1e}"


def run(main: Callable[[], None]) -> int:
    """Run a command, and say in a line whatever goes wrong.

    Returns its status: 2 for bad input, 1 for a failure, 70 for a bug, or 128 plus a signal.
    """
    os.environ["MPLBACKEND"] = "agg"  # Jupyter passes on its own, which may not be installed here
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # ρ on an ASCII terminal
    with _messages_on_stderr(), orderly_exit():
        try:
            main()
            sys.stdout.flush()
        except (Exception, KeyboardInterrupt, Terminated) as error:
            status, message = _ending(error)
            with contextlib.suppress(OSError):  # the terminal may have hung up
                sys.stdout.flush()
            with contextlib.suppress(OSError):
                print(message, file=sys.stderr, flush=True, end="\n" * bool(message))
            return status
    return 0


@contextlib.contextmanager
def _messages_on_stderr() -> Iterator[None]:
    """Show the library's log and any warning as plain lines."""
    log, handler = logging.getLogger("jaxeq"), logging.StreamHandler()
    before = log.level, log.propagate, warnings.showwarning
    handler.addFilter(_Once())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", message)
    try:
        yield
    finally:
        level, log.propagate, warnings.showwarning = before
        log.setLevel(level)
        log.removeHandler(handler)


def _ending(error: BaseException) -> tuple[int, str]:
    """The exit status and the final message of a command that raised `error`."""
    notes = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
    match error:
        case InputError():
            return 2, f"error: {error}"
        case KeyboardInterrupt():
            return 130, f"interrupted.{notes}"
        case Terminated():  # a sweep has said where its work is
            return error.args[0], "" if notes else "terminated."
        case BrokenPipeError():
            return 1, ""
        case OSError():
            cause = f"cannot write {error.filename}: {error.strerror}" if error.filename else error
            return 1, f"error: {cause}.{notes}"
        case Failure() | FloatingPointError():
            return 1, f"error: {error}"
        case ValueError() if name := _variable_named_in(error):
            return 2, f"error: JAX cannot read {name}={os.environ[name]}: correct it, or unset it"
    if is_out_of_memory(error):
        return 1, f"error: out of memory: use shorter frames or a smaller batch.{notes}"
    summary = f"{type(error).__name__}: {error}".splitlines()[0][:120]
    return _BUG, (
        f"error: this is a bug in jaxeq, and no fault of your input ({summary}). "
        f"{_stored_traceback(error)}{notes}"
    )


def _variable_named_in(error: ValueError) -> str | None:
    """The one of JAX's environment variables whose value this error refuses, if there is one."""
    words = re.findall(r"\bJAX_\w+", str(error).upper()) if "INVALID" in str(error).upper() else ()
    return next((word for word in words if word in os.environ), None)


def _stored_traceback(error: BaseException) -> str:
    """Write the traceback to a file and say where; or say the traceback itself, if that fails."""
    text = f"{shlex.join(sys.argv)}\n\n{''.join(traceback.format_exception(error))}"
    try:
        handle, path = tempfile.mkstemp(".txt", "jaxeq-bug-")
        with open(handle, "w", encoding="utf-8", errors="backslashreplace") as file:
            file.write(text)
    except OSError:
        return f"Please report it, with this:\n{text}"
    return f"Please report it, with the traceback in {path}."
