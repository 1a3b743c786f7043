"""Ending in good order when a batch system, a container or a terminal says so."""

import _thread
import contextlib
import inspect
import math
import signal
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from types import FrameType

_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_ECHO_SECONDS = 2.0  # `timeout` and SLURM signal a process, and then its whole group
_RETRY_SECONDS = 0.05


class Terminated(SystemExit):
    """Raised on SIGTERM or SIGHUP, as KeyboardInterrupt is on Ctrl-C.

    Its exit code is the shell's: 128 plus the signal's number.
    """


def interrupt_between_imports() -> None:
    """From now on, let Ctrl-C wait for the end of an import, unless it is ignored or handled.

    Some libraries swallow a KeyboardInterrupt while they load, or turn it into an ImportError.
    """

    def imports_around(frame: FrameType | None) -> int:
        stack = traceback.walk_stack(frame) if frame else ()
        return sum("importlib._bootstrap" in each.f_code.co_filename for each, _ in stack)

    def interrupt(_: int, frame: FrameType | None) -> None:
        if imports_around(frame) <= usual:
            raise KeyboardInterrupt
        retry = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main)
        retry.daemon = True
        retry.start()

    usual = imports_around(inspect.currentframe())
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)


@contextlib.contextmanager
def orderly_exit() -> Iterator[None]:
    """Make SIGTERM and SIGHUP raise, unless they are ignored (by nohup, say) or handled already."""
    last = -math.inf

    def stop(number: int, _: object) -> None:
        nonlocal last
        if time.monotonic() - last > _ECHO_SECONDS:
            last = time.monotonic()
            raise Terminated(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    taken = [n for n in _SIGNALS if is_main and signal.getsignal(n) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)


@contextlib.contextmanager
def deferred_exit(wind_up: Callable[[], None]) -> Iterator[None]:
    """Let Ctrl-C, or another signal that would raise, call `wind_up` and raise only at the end.

    A second one raises at once.
    """
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, *_SIGNALS] if is_main else []
    handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}
    first: tuple[int, float] | None = None

    def defer(number: int, frame: FrameType | None) -> None:
        nonlocal first
        if first is None:
            first = number, time.monotonic()
            wind_up()
        elif time.monotonic() - first[1] > _ECHO_SECONDS:
            handlers[number](number, frame)

    for number in handlers:
        signal.signal(number, defer)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if first:
        handlers[first[0]](first[0], None)
