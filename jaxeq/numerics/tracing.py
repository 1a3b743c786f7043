"""The settings under which jaxeq's functions are traced and compiled."""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.experimental
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

P = ParamSpec("P")
T = TypeVar("T")
_LEVEL = "xla_backend_optimization_level"

# Before jax 0.8 it was experimental.
enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


def platform() -> str:
    """The kind of device that is in use: "cpu", "gpu" or "tpu"."""
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device)


def on_cpu() -> bool:
    """Whether to trace for a CPU, which likes short loops in its cache, or for an accelerator."""
    return platform() == "cpu"


def is_float64() -> bool:
    return jax.numpy.result_type(float).itemsize == 8


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Programs compiled in here draw the same numbers from a key, whatever JAX's settings."""
    with jax.threefry_partitionable(True):
        yield


def usual_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` under the settings that it is written for, whatever its caller's are.

    Those are NumPy's rules for broadcasting and for mixing types, and full precision in matrix
    products, which a GPU or TPU would otherwise round.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*args, **kwargs)

    return call


def compiled(function: Callable[P, T], options: dict[str, int] | None = None) -> Callable[P, T]:
    """`eqx.filter_jit`, for a function that users may call inside a `jit` of their own.

    JAX 0.10 then remembers each NumPy argument in that precision, and fails on it once x64 is
    switched. It has never seen a new view.
    """
    jitted = eqx.filter_jit(usual_settings(function), compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        args, kwargs = jax.tree.map(
            lambda x: x.view() if isinstance(x, np.ndarray) else x, (args, kwargs)
        )
        return jitted(*args, **kwargs)

    return call


def compiled_quickly(level: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`compiled`, at a lower level of LLVM's optimisation. It cannot be called inside a `jit`.

    Level 1 leaves out vectorisation, of which complex arithmetic on one frame gains nothing. Level
    0 is for what runs once. An accelerator keeps its usual level, and so does a user who set one.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        usual, quick = compiled(function), compiled(function, {_LEVEL: level})

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            is_free = on_cpu() and _LEVEL not in os.environ.get("XLA_FLAGS", "")
            return (quick if is_free else usual)(*args, **kwargs)

        return call

    return decorate


def random_key(high: ArrayLike, low: ArrayLike) -> PRNGKeyArray:
    """The key with these two words, whatever JAX's default generator and seed offset."""
    return jax.random.wrap_key_data(jax.numpy.array([high, low], "uint32"), impl="threefry2x32")


def program_key(arguments: PyTree) -> Hashable:
    """A key that is equal for arguments on which a `compiled` function runs the same program."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
