"""Progress: a bar where someone is watching, and a plain line now and then in a file or a pipe."""

import contextlib
import os
import shutil
import sys
import time
from typing import Self

from tqdm import tqdm

_LINE_SECONDS = 10.0


def in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))


def can_update_display() -> bool:
    """Whether this is a notebook that can redraw an output. Spyder's console, qtconsole, cannot.

    A kernel does not know its front end, but those of notebooks name the cell that they run.
    """
    if not in_notebook():
        return False
    from IPython import get_ipython

    request = getattr(get_ipython(), "parent_header", {})
    return "cellId" in request.get("metadata", {}) or "google.colab" in sys.modules


def terminal_size() -> tuple[int, int]:
    """The columns and lines of stderr, on which progress is drawn. `shutil` measures stdout."""
    try:
        columns, lines = os.get_terminal_size(sys.stderr.fileno())
    except (OSError, ValueError):
        columns = lines = 0
    usual = shutil.get_terminal_size()
    return columns or usual.columns, lines or usual.lines


def is_line_due(started: float, printed: float) -> bool:
    """Whether it is time for another line of progress in a log.

    They come ever more rarely, so that a night's log stays short.
    """
    now = time.monotonic()
    return now - printed > max(_LINE_SECONDS, (now - started) / 20)


class Progress:
    def __init__(self, total: int, unit: str, *, shown: bool = True) -> None:
        is_live = sys.stderr.isatty() or in_notebook()
        layout = f"{{l_bar}}{{bar}}| {{n}}/{{total}} {unit} [{{elapsed}}{{postfix}}]"
        self._bar = tqdm(
            total=total, bar_format=layout, miniters=0, disable=not (shown and is_live)
        )
        self._is_plain = shown and not is_live
        self._total, self._unit = total, unit
        self._started = self._printed = time.monotonic()
        self._unprinted = ""

    def update(self, done: int, note: str = "") -> None:
        self._bar.n = done
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(0)
        now = time.monotonic()
        elapsed = tqdm.format_interval(now - self._started)
        self._unprinted = f"[{elapsed}] {done}/{self._total} {self._unit}" + (note and f", {note}")
        if is_line_due(self._started, self._printed):
            self._print()

    def _print(self) -> None:
        if self._is_plain and self._unprinted:
            print(self._unprinted, file=sys.stderr, flush=True)
        self._printed, self._unprinted = time.monotonic(), ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):  # the terminal may have hung up
            self._print()
            self._bar.close()
