"""Digests that tell whether a code, or an instance of a user's class, is still the same one."""

import ast
import dataclasses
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
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from jaxeq.checks import InputError
from jaxeq.link.channels.channel import Channel
from jaxeq.link.channels.fading import Rayleigh
from jaxeq.link.codes.code import Code
from jaxeq.link.layout import Layout
from jaxeq.link.link import Link
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# Fields that classes gained after digests were stored, each with the value that changes nothing.
_ADDED_FIELDS: dict[type, dict[str, object]] = {
    Link: {"precoding": None},
    Layout: {"streams": 1, "blocks": None},
    Rayleigh: {"unit": False},
    Channel: dict.fromkeys(("streams", "receive_correlation", "transmit_correlation")),
}


def code_fingerprint(code: Code) -> str:
    """A digest of what the encoder does, so that it outlives file names and class layouts."""
    probe = np.random.RandomState(0).randint(2, size=(code.k, 8)).astype(np.int8)
    run_once = {"xla_backend_optimization_level": 0}
    encode = jax.jit(lambda bits: code.encode_lanes(bits), compiler_options=run_once)
    coded = np.asarray(encode(probe), np.int8)
    if coded.shape != (code.n, 8):
        raise InputError(
            f"encode_lanes must return shape (n, lanes) = ({code.n}, 8), not {coded.shape}"
        )
    return hashlib.sha256(coded.tobytes()).hexdigest()[:16]


def equalizer_fingerprint(equalizer: Equalizer) -> str:
    """A digest of an equalizer's fields, its methods, and what those use of their own file."""
    classes = [kind for kind in type(equalizer).__mro__ if kind not in Equalizer.__mro__]
    return _digest(classes, dict(vars(equalizer)), opens_objects=False)


def subclass_fingerprint(instance: object, *, with_inherited_fields: bool = False) -> str | None:
    """A digest of what a user's subclass adds to jaxeq's class; None if it is no subclass."""
    kinds = type(instance).__mro__
    ours = next(kind for kind in kinds if kind.__module__.partition(".")[0] == "jaxeq")
    if ours is kinds[0]:
        return None
    inherited = () if with_inherited_fields else getattr(ours, "__dataclass_fields__", ())
    fields = {name: x for name, x in _fields_of(instance).items() if name not in inherited}
    classes = [kind for kind in kinds if kind not in ours.__mro__ and not _is_framework(kind)]
    return _digest(classes, fields, opens_objects=True)


def _is_framework(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("equinox", "abc", "typing")


def _fields_of(instance: object) -> dict[str, object]:
    """An object's fields, without cached properties, which appear only once it has been used."""
    return {
        name: value
        for name, value in sorted(getattr(instance, "__dict__", {}).items())
        if not isinstance(getattr(type(instance), name, None), functools.cached_property)
    }


def _digest(classes: Sequence[type], fields: dict[str, object], opens_objects: bool) -> str:
    # A function in a field, such as an activation, may come from another of the user's files.
    held = {f.__module__ or "" for f in _functions(fields)}
    modules = {kind.__module__ for kind in classes} | set(filter(is_local, held))
    fields = {name: value for name, value in fields.items() if name != "name"}
    members = [member for kind in classes for member in _members_of(kind)]
    parts = _Describer(modules, opens_objects)([fields, members])
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


def _members_of(kind: type) -> list[object]:
    return [x for name, x in sorted(vars(kind).items()) if name[:2] != "__" and name != "name"]


def receiver_fingerprint(kind: str | Equalizer, settings: dict[str, object]) -> str:
    """A digest of the settings of a `Receiver`, and of its equalizer if that is a user's."""
    # Rebuilt, its fields stand in one order, whether it was made, trained or loaded.
    own = kind if isinstance(kind, str) else equalizer_fingerprint(jax.tree.map(lambda x: x, kind))
    return hashlib.sha256(json.dumps([own, settings], sort_keys=True).encode()).hexdigest()[:16]


@dataclasses.dataclass
class _Describer:
    """Turns values into text, and functions of these `modules` into their source."""

    modules: set[str]
    opens_objects: bool
    """Whether it looks into plain objects too. Stored fingerprints of equalizers do not."""
    seen: set[int] = dataclasses.field(default_factory=set)

    def __call__(self, value: object) -> Iterator[str]:
        value = getattr(value, "fget", None) or getattr(value, "__func__", value)
        value = inspect.unwrap(value) if callable(value) else value
        if isinstance(value, (np.ndarray, np.generic, jax.Array)):
            yield f"{value.shape} {hashlib.sha256(np.asarray(value).tobytes()).hexdigest()}"
        elif isinstance(value, (bool, int, float, complex, str, bytes, types.NoneType)):
            yield repr(value)
        elif isinstance(value, (enum.Enum, os.PathLike, range, np.dtype)):
            yield str(value)
        elif isinstance(value, (set, frozenset)):
            yield from sorted(part for item in value for part in self(item))
        elif isinstance(value, functools.partial):
            yield from self([value.func, value.args, value.keywords])
        elif isinstance(value, (list, tuple, dict)):
            for item in value.items() if isinstance(value, dict) else value:
                yield from self(item)
        elif isinstance(value, types.FunctionType):
            yield from self._function(value)
        elif self.opens_objects:
            yield from self._object(value)
        elif hasattr(type(value), "__dataclass_fields__"):
            yield from self(_as_first_released(value))

    def _function(self, function: types.FunctionType) -> Iterator[str]:
        if function.__module__ not in self.modules:
            yield function.__qualname__
        elif self._is_new(function):
            codes = list(_nested(function.__code__))
            if source := _source(function):
                yield source
            else:
                yield from self([(c.co_code, c.co_consts, c.co_names) for c in codes])
            used = [function.__globals__.get(name) for code in codes for name in code.co_names]
            used += [cell.cell_contents for cell in function.__closure__ or ()]
            yield from self([item for item in used if item is not None])

    def _object(self, value: object) -> Iterator[str]:
        kind = type(value)
        is_users = kind.__module__ in self.modules
        if isinstance(value, functools.cached_property):
            yield from self(value.func)
        elif (is_users or hasattr(kind, "__dataclass_fields__")) and self._is_new(value):
            yield from self([_fields_of(value), _members_of(kind) * is_users])

    def _is_new(self, value: object) -> bool:
        is_new = id(value) not in self.seen
        self.seen.add(id(value))
        return is_new


def _as_first_released(instance: object) -> dict[str, object]:
    """An object's fields, without those that jaxeq's classes gained after digests were stored."""
    fields = dict(vars(instance))
    if isinstance(instance, Link):
        del fields["has_own_interleaver"]
    for kind, usual in _ADDED_FIELDS.items():
        if isinstance(instance, kind):
            return {key: x for key, x in fields.items() if key not in usual or x != usual[key]}
    return fields


def _functions(value: object) -> Iterator[types.FunctionType]:
    """The functions that a value holds, in any field, static or not, at any depth."""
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
    """A function's source without comments or layout; None for a lambda, which may share a line."""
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
