"""Counting on the CPU how often each loop and branch runs, where only the data decide that.

While these are in force, every `while_loop`, `cond` and `switch` is traced in a scope that names
its place in the source. That name reaches the GPU's program, and so ties its loops to the counts.
"""

import collections
import contextlib
import functools
import inspect
import re
import traceback
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import jax
import jax.custom_batching
import jax.numpy as jnp
from jax._src import lax as jaxs_own_lax  # whose while_loop runs JAX's conjugate gradients

_while_loop, _switch = jax.lax.while_loop, jax.lax.switch
_ENTERED = "entered"


class Counts:
    """How often each loop and branch was entered, and how often each of its bodies then ran."""

    def __init__(self) -> None:
        self._runs: collections.Counter[tuple[str, int | str]] = collections.Counter()

    def trips(self, name: str) -> float:
        return self.shares(name, 1)[0]

    def shares(self, name: str, branches: int) -> list[float]:
        place = re.findall(r"place_\w{8}", name)[-1]
        if not (entered := self._runs[place, _ENTERED]):
            raise LookupError(f"the CPU never ran {name}")
        return [self._runs[place, branch] / entered for branch in range(branches)]

    def note(self, place: str, what: int | str, after: Any) -> None:
        """Count one run, which waits for these values. JAX would otherwise move it out of loops."""
        jax.debug.callback(lambda _: self._runs.update([(place, what)]), _flag_of(after))


class Once:
    """In place of counts: every loop runs once, and every branch as often as the others."""

    def trips(self, name: str) -> float:
        return 1

    def shares(self, name: str, branches: int) -> list[float]:
        return [1 / branches] * branches


@contextlib.contextmanager
def named_places(counts: Counts | None = None) -> Iterator[None]:
    """Name the loops and branches that are traced in here, and make them report to `counts`."""

    def reporting(place: str, what: int | str, function: Callable) -> Callable:
        def call(*operands: Any) -> Any:
            result = function(*operands)
            if counts:
                counts.note(place, what, result)
            return result

        return call

    def while_loop(test: Callable, body: Callable, start: Any) -> Any:
        with jax.named_scope(place := _place(start)):
            return reporting(place, _ENTERED, _while_loop)(test, reporting(place, 0, body), start)

    def switch(index: Any, branches: Sequence[Callable], *operands: Any) -> Any:
        with jax.named_scope(place := _place(operands)):
            each = [reporting(place, *branch) for branch in enumerate(branches)]
            return reporting(place, _ENTERED, _switch)(index, each, *operands)

    def cond(is_true: Any, if_true: Callable, if_false: Callable, *operands: Any) -> Any:
        return switch(jnp.asarray(is_true, int), [if_false, if_true], *operands)

    jax.clear_caches()
    patch = functools.partial(mock.patch.multiple, while_loop=while_loop)
    with patch(jax.lax, switch=switch, cond=cond), patch(jaxs_own_lax):
        yield


def _flag_of(values: Any) -> jax.Array:
    """One flag that depends on all the values, and stays one under `vmap`."""
    flags = [(x.ravel()[:1] != 0).any() for x in map(jnp.asarray, jax.tree.leaves(values))]
    return _any(jnp.array(flags))


_any = jax.custom_batching.custom_vmap(lambda flags: flags.any())
_any.def_vmap(lambda size, is_mapped, flags: (_any(flags), False))


def _place(operands: Any) -> str:
    """A name from the line that led here, its caller in jaxeq, and the shapes of the operands."""
    stack = [
        (frame.f_globals["__name__"], line)
        for frame, line in traceback.walk_stack(inspect.currentframe())
    ]
    first, second, *_ = (each for each in stack if each[0] != __name__)
    lines = first, second if second[0].startswith("jaxeq.") else None
    shapes = [jnp.shape(x) for x in jax.tree.leaves(operands)]
    return f"place_{zlib.crc32(repr((lines, shapes)).encode()):08x}"
