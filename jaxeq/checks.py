"""The error for bad input, and the checks that several entry points share."""

import contextlib
import contextvars
import difflib
import importlib
import inspect
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, cast

import numpy as np

if TYPE_CHECKING:
    from jax import Array


class InputError(ValueError):
    """The `ValueError` that jaxeq raises for bad input. Its message names the cause and the fix."""


class InputWarning(UserWarning):
    """Input that jaxeq accepts, but that may not mean what its author intended."""


_OURS = ("jaxeq", "equinox", "jaxtyping")
_subject = contextvars.ContextVar("subject", default="")


@contextlib.contextmanager
def errors_about(subject: object) -> Iterator[None]:
    """Put a name, such as a file's, in front of any error or warning."""
    token = _subject.set(f"{_subject.get()}{subject}: ")
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
    finally:
        _subject.reset(token)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(_subject.get() + message, InputWarning, stacklevel=level)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error means that the host or a device has run out of memory.

    Python has a type for that, and XLA only a code in its message.
    """
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


def one_of(what: str, name: object, known: Iterable[str]) -> str:
    """Return `name` if it is known; otherwise suggest the nearest one."""
    names = list(known)
    if isinstance(name, str) and name in names:
        return name
    near = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {near[0]!r}? Choose" if near else "choose"
    raise InputError(f"unknown {what} {name!r:.80}: {hint} from {', '.join(names)}")


def checked_int(what: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int in [low, high]."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        number = int(cast(float, value))
        if low <= number <= high:
            return number
        value = number if abs(number) < 1e15 else value
    raise InputError(f"{what} must be a whole number from {low} to {high}, not {value!r}")


def checked_array(what: str, value: object) -> "Array | np.ndarray":
    """Return `value` as a NumPy array of numbers, or as a JAX array if it is traced."""
    if is_traced(value):
        return sys.modules["jax"].numpy.asarray(value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{what} must be a number or an array of numbers, not {value!r:.60}")
    # JAX would read the other byte order as garbage, and has no extended precision.
    if array.dtype.char in "gG":
        return array.astype(complex if array.dtype.kind == "c" else float)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def permutation(what: str, value: object, size: int) -> np.ndarray:
    """Return `value` as an array that holds each of 0 to size − 1 once."""
    order = np.asarray(checked_array(what, value))
    ranks = np.sort(order) if order.ndim == 1 else None
    if ranks is None or not np.array_equal(ranks, np.arange(size)):
        one_based = np.array_equal(np.sort(order, None), np.arange(size) + 1)
        hint = ": this looks 1-based, as in MATLAB, so subtract 1" if one_based else ""
        raise InputError(f"{what} must be a flat list with each of 0 to {size - 1} once{hint}")
    return order.astype(np.int32)


def checked_range(
    what: str, value: object, low: float, high: float, *, is_open: bool = False
) -> "Array | np.ndarray":
    """Return `value` as a finite real array in [low, high], or in [low, high) if `is_open`."""
    array, is_open = checked_array(what, value), is_open or high == np.inf
    is_under = np.less if is_open else np.less_equal
    if array.dtype.kind in "bc" or not (
        is_traced(array) or np.all((low <= array) & is_under(array, high))
    ):
        end = ")" if is_open else "]"
        raise InputError(f"{what} must lie in [{low:g}, {high:g}{end}, not {value!r:.60}")
    return array


def checked_float(
    what: str, value: object, low: float, high: float, *, is_open: bool = False
) -> float:
    """Return `value` as one float, checked as by `checked_range`. A traced value stays traced."""
    array = checked_range(what, value, low, high, is_open=is_open)
    if array.ndim:
        raise InputError(f"{what} must be one number, not {value!r:.60}")
    return cast(float, array) if is_traced(array) else float(array)


def overridden(instance: object) -> set[str]:
    """The methods and properties of jaxeq's class that a user's subclass has replaced."""
    classes = type(instance).__mro__
    ours = [kind for kind in classes if kind.__module__.partition(".")[0] == "jaxeq"]
    methods = {
        name
        for kind in ours
        for name, member in vars(kind).items()
        if hasattr(member, "__get__") and (name == "__call__" or not name.startswith("__"))
    }
    theirs = (kind for kind in classes if not any(kind in each.__mro__ for each in ours))
    return methods & {name for kind in theirs for name in vars(kind)}


def soft_values(what: str, value: object) -> "Array | np.ndarray":
    """Return `value` as an array of LLRs, which may be infinite."""
    array = checked_array(what, value)
    if array.dtype.kind in "biu":
        raise InputError(
            f"{what} is a boolean or integer array, which looks like hard bits: "
            "give floating-point LLRs, log P(0)/P(1)"
        )
    if array.dtype.kind == "c" or (not is_traced(array) and np.isnan(array).any()):
        raise InputError(f"{what} holds NaN or complex values: give real LLRs, 0 where unknown")
    if not is_traced(array) and np.isin(array, (0, 1)).all() and 0 < array.sum() < array.size:
        warn(
            f"{what} holds only 0 and 1, which looks like hard bits. It is read as LLRs, "
            "log P(0)/P(1): for bits b that are nearly sure, give 10 * (1 - 2 * b)"
        )
    return array


def is_traced(value: object) -> bool:
    """Whether `value` is hidden by jit, vmap or grad, so that only its shape can be checked."""
    jax = sys.modules.get("jax")  # flags are checked before it is imported
    leaves = jax.tree.leaves(value) if jax else ()
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves if jax)


def optional_import(module: str, purpose: str) -> ModuleType:
    """Import an optional library, or say that `purpose` needs it and how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module}: pip install {module}, or ".[files]" in the repository'
        ) from None
