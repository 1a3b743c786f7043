"""Running the cases of a benchmark that is timed on one core."""

import os
import sys
from collections.abc import Callable, Sequence

import jax

import jaxeq

Case = Callable[[], None]


def run_cases(usage: str | None, usual: Sequence[Case], on_request: Sequence[Case] = ()) -> None:
    """Those that the command line names, or else the usual ones."""
    cases = {case.__name__: case for case in (*usual, *on_request)}
    if set(sys.argv[1:]) - cases.keys():
        sys.exit(f"{usage}\ncases: {' '.join(cases)}")
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    jaxeq.configure(cache=False)
    print(f"Python {sys.version.split()[0]}, jax {jax.__version__}", flush=True)
    for name in sys.argv[1:] or [case.__name__ for case in usual]:
        print(f"\n{name}", flush=True)
        jax.clear_caches()
        cases[name]()
