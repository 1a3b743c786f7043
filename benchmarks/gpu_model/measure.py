"""The cost on a GPU of all the compiled programs that a Python function calls."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import equinox as eqx
import jax
import numpy as np

from gpu_model.control_flow import Counts, Once, named_places
from gpu_model.devices import GPU
from gpu_model.hlo import Cost, Program

_CLAIMED = 0.75  # the share of a GPU's memory that JAX lets itself use


class Measurement(NamedTuple):
    cost: Cost
    memory: int
    """The bytes that the largest program holds: arguments, results and temporaries."""
    compile_seconds: float
    result: Any
    """What the function returned."""


@dataclasses.dataclass
class _Call:
    function: Callable
    arguments: Any
    """With shapes in place of arrays."""
    times: int = 0


class Recorder:
    """Stands in for `eqx.filter_jit`, and notes the programs that Python calls.

    Put it in place before the code that is to be measured is imported.
    """

    def __init__(self) -> None:
        self._jit = eqx.filter_jit
        self._calls: dict[Hashable, _Call] = {}
        self._runs = True

    def __call__(self, function: Callable, **options: Any) -> Callable:
        jitted = self._jit(function, **options)

        def call(*args: Any, **kwargs: Any) -> Any:
            if isinstance(jax.lax.iota(int, 1), jax.core.Tracer):  # inside another program
                return jitted(*args, **kwargs)
            leaves, structure = jax.tree.flatten(_shapes((args, kwargs)))
            found = _Call(function, _shapes((args, kwargs)))
            self._calls.setdefault((function, structure, *leaves), found).times += 1
            if self._runs:
                return jitted(*args, **kwargs)
            results = eqx.filter_eval_shape(jitted, *args, **kwargs)
            return jax.tree.map(lambda x: np.ones(x.shape, x.dtype), results)

        return call

    def measure(self, work: Callable[[], Any], gpu: GPU, *, run: bool = True) -> Measurement:
        """Do `work` as on this GPU, and count. Unless it is to `run`, each loop counts once."""
        self._calls, self._runs, counts = {}, run, Counts() if run else None
        with as_on(gpu):
            with named_places(counts):
                result = work()
                jax.effects_barrier()
            started, cost, memory = time.process_time(), Cost(), 0
            with named_places():
                for call in list(self._calls.values()):
                    program = _compiled(call, gpu)
                    cost += Program(program.as_text()).cost(counts or Once()) * call.times
                    memory = max(memory, _memory(program))
        return Measurement(cost, memory, time.process_time() - started, result)


@contextlib.contextmanager
def as_on(gpu: GPU) -> Iterator[None]:
    """Make the CPU say that it is this GPU, so that jaxeq takes its path for accelerators."""
    kind = type(jax.devices()[0])
    statistics = {"bytes_limit": int(_CLAIMED * gpu.memory)}
    with (
        mock.patch("jax.default_backend", lambda: "gpu"),
        mock.patch.object(kind, "memory_stats", lambda _: statistics),
        mock.patch("jax.default_device", lambda _: contextlib.nullcontext()),
    ):
        yield


def _shapes(tree: Any) -> Any:
    def shape(x: Any) -> Any:
        dtype = eqx.is_array(x) and jax.dtypes.canonicalize_dtype(
            x.dtype, allow_extended_dtype=True
        )
        return x if dtype is False else jax.ShapeDtypeStruct(x.shape, dtype)

    return jax.tree.map(shape, tree)


def _compiled(call: _Call, gpu: GPU) -> jax.stages.Compiled:
    shapes, rest = eqx.partition(call.arguments, lambda x: isinstance(x, jax.ShapeDtypeStruct))

    def program(arrays: Any) -> Any:
        args, kwargs = eqx.combine(arrays, rest)
        return eqx.filter(call.function(*args, **kwargs), eqx.is_array)

    there = gpu.placement()
    placed = jax.tree.map(lambda x: x.update(sharding=there), shapes)
    return jax.jit(program).lower(placed).compile()


def _memory(program: jax.stages.Compiled) -> int:
    sizes: Any = program.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
