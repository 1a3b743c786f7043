"""Digests that tell whether a code or a user's equalizer is still the same one."""

import ast
import enum
import functools
import hashlib
import inspect
import json
import os
import sys
import sysconfig
import textwrap
import types
from collections.abc import Iterator

import jax
import numpy as np

from jaxeq.checks import InputError
from jaxeq.codes.code import Code
from jaxeq.equalizers.equalizer import Equalizer

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def code_fingerprint(code: Code) -> str:
    """A digest of what the encoder does, so that it outlives file names and class layouts."""
    probe = np.random.RandomState(0).randint(2, size=(code.k, 8)).astype(np.int8)
    coded = np.asarray(jax.jit(lambda bits: code.encode_lanes(bits))(probe), np.int8)
    if coded.shape != (code.n, 8):
        raise InputError(
            f"encode_lanes must return shape (n, lanes) = ({code.n}, 8), not {coded.shape}"
        )
    return hashlib.sha256(coded.tobytes()).hexdigest()[:16]


def equalizer_fingerprint(equalizer: Equalizer) -> str:
    """A digest of its fields, its methods, and the functions and constants of its file they use."""
    classes = [kind for kind in type(equalizer).__mro__ if kind not in Equalizer.__mro__]
    members = [dict(sorted(vars(kind).items())) for kind in classes]
    own = [v for m in members for name, v in m.items() if name[:2] != "__" and name != "name"]
    fields = {name: value for name, value in vars(equalizer).items() if name != "name"}
    # A function in a field, such as an activation, may come from another of the user's files.
    held = {f.__module__ or "" for f in _functions(equalizer)}
    modules = {kind.__module__ for kind in classes} | set(filter(is_local, held))
    parts = _describe([fields, own], modules, set())
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


def receiver_fingerprint(kind: str | Equalizer, settings: dict[str, object]) -> str:
    """A digest of the settings of a `Receiver`, and of its equalizer if that is a user's."""
    # Rebuilt, its fields stand in one order, whether it was made, trained or loaded.
    own = kind if isinstance(kind, str) else equalizer_fingerprint(jax.tree.map(lambda x: x, kind))
    return hashlib.sha256(json.dumps([own, settings], sort_keys=True).encode()).hexdigest()[:16]


def _describe(value: object, modules: set[str], seen: set[int]) -> Iterator[str]:
    value = getattr(value, "fget", None) or getattr(value, "__func__", value)
    value = inspect.unwrap(value) if callable(value) else value
    if isinstance(value, (np.ndarray, np.generic, jax.Array)):
        yield f"{value.shape} {hashlib.sha256(np.asarray(value).tobytes()).hexdigest()}"
    elif isinstance(value, (bool, int, float, complex, str, bytes, types.NoneType)):
        yield repr(value)
    elif isinstance(value, (enum.Enum, os.PathLike, range, np.dtype)):
        yield str(value)
    elif isinstance(value, (set, frozenset)):
        yield from sorted(part for item in value for part in _describe(item, modules, seen))
    elif isinstance(value, functools.partial):
        yield from _describe([value.func, value.args, value.keywords], modules, seen)
    elif isinstance(value, (list, tuple, dict)):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _describe(item, modules, seen)
    elif hasattr(type(value), "__dataclass_fields__"):
        yield from _describe(vars(value), modules, seen)
    elif isinstance(value, types.FunctionType) and value.__module__ not in modules:
        yield value.__qualname__
    elif isinstance(value, types.FunctionType) and id(value) not in seen:
        seen.add(id(value))
        codes = list(_nested(value.__code__))
        if source := _source(value):
            yield source
        else:
            yield from _describe(
                [(c.co_code, c.co_consts, c.co_names) for c in codes], modules, seen
            )
        used = [value.__globals__.get(name) for code in codes for name in code.co_names]
        used += [cell.cell_contents for cell in value.__closure__ or ()]
        yield from _describe([item for item in used if item is not None], modules, seen)


def _functions(value: object) -> Iterator[types.FunctionType]:
    """Those that it holds, in any field, static or not, at any depth."""
    if isinstance(value, types.FunctionType):
        yield value
    elif isinstance(value, functools.partial):
        yield from _functions(value.func)
    elif isinstance(value, (list, tuple, dict)):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _functions(item)
    elif hasattr(type(value), "__dataclass_fields__"):
        yield from _functions(vars(value))


def _source(function: types.FunctionType) -> str | None:
    """Without comments or layout. A lambda has none of its own: its line may hold others."""
    if function.__name__ == "<lambda>":
        return None
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except (OSError, SyntaxError):
        return None


def is_local(module: str) -> bool:
    """Whether a module is the user's own, and not an installed one."""
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return module.partition(".")[0] not in ("jaxeq", "builtins") and not path.startswith(_INSTALLED)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)
