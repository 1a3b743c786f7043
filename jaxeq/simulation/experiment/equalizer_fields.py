"""The fields of a user's equalizer as JSON, and back into an instance of its class."""

import contextlib
import dataclasses
import enum
import os
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxeq.checks import InputError
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer

_PLAIN = (bool, int, float, str)
_PROBE = np.array([-7.0, -1.3, -0.2, 0.4, 1.7, 9.0], np.float32)


def packed_fields(equalizer: Equalizer) -> dict[str, Any]:
    """An equalizer's arrays and plain values as JSON, and a note of what cannot be stored."""
    return {
        "class": type(equalizer).__name__,
        "values": {
            name: _packed(name, leaf) for name, leaf in _leaves(equalizer) if _is_storable(leaf)
        },
        "fixed": dict(_fixed(equalizer)),
    }


def with_stored_fields(template: Equalizer, stored: Any) -> Equalizer:
    """A copy of `template` with the stored values. It must be built as the saved one was."""
    sections = {"class": str, "values": dict, "fixed": dict}
    if not isinstance(stored, dict) or any(
        type(stored.get(k)) is not t for k, t in sections.items()
    ):
        raise InputError('its "equalizer" is damaged: save the receiver again')
    if (given := type(template).__name__) != stored["class"]:
        raise InputError(f"its equalizer is a {stored['class']}, not a {given}: give one of those")
    leaves, fixed = _leaves(template), dict(_fixed(template))
    names = {name for name, leaf in leaves if _is_storable(leaf)}
    for name, value in fixed.items():
        if name in stored["fixed"]:  # a library's versions differ in which they have
            _check_same(name, stored["fixed"][name], value)
    if unmatched := sorted(names ^ stored["values"].keys()):
        states = ("missing", "there") if unmatched[0] in names else ("there", "missing")
        raise _unlike(unmatched[0], *states)
    values = [
        _unpacked(name, stored["values"][name], leaf) if name in names else leaf
        for name, leaf in leaves
    ]
    return jax.tree.unflatten(jax.tree.structure(template), values)


def _unlike(name: str, stored: object, given: object) -> InputError:
    return InputError(
        f"{name} is {stored} in its equalizer, but {given} in the one that you gave: "
        "build that as the saved one was built"
    )


def _leaves(tree: object, **options: Any) -> list[tuple[str, Any]]:
    found = jax.tree.leaves_with_path(tree, **options)
    return [(jax.tree_util.keystr(path).removeprefix("."), leaf) for path, leaf in found]


def _is_storable(leaf: object) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, _PLAIN)


def _fixed(module: eqx.Module, prefix: str = "") -> Iterator[tuple[str, str | list[float]]]:
    """The static fields of a module and of those in it, and leaves such as functions."""
    for field in dataclasses.fields(module):
        if field.metadata.get("static"):
            yield prefix + field.name, _described(getattr(module, field.name))
    for name, leaf in _leaves(
        module, is_leaf=lambda x: x is not module and isinstance(x, eqx.Module)
    ):
        if isinstance(leaf, eqx.Module):
            yield from _fixed(leaf, f"{prefix}{name}.")
        elif not _is_storable(leaf):
            yield prefix + name, _described(leaf)


def _described(value: object) -> str | list[float]:
    """A description of a value that is the same in every process and version of Python.

    An activation function is described by its values at a few points.
    """
    if callable(value) and not isinstance(value, type):
        with contextlib.suppress(Exception):  # it may take other arguments
            if (
                cross_checked := np.asarray(value(jnp.asarray(_PROBE)), float)
            ).shape == _PROBE.shape:
                return np.nan_to_num(cross_checked).tolist()
    if isinstance(value, (tuple, list)):
        return f"({', '.join(_name_of(item) for item in value)})"
    return _name_of(value)


def _name_of(value: object) -> str:
    if value is None or isinstance(value, (*_PLAIN, complex, os.PathLike, enum.Enum)):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)


def _check_same(name: str, stored: object, given: str | list[float]) -> None:
    if isinstance(stored, list) and isinstance(given, list):
        with contextlib.suppress(TypeError, ValueError):
            if np.allclose(stored, given, rtol=1e-3, atol=1e-5):
                return
    if stored != given:
        raise _unlike(
            name,
            "one function" if isinstance(stored, list) else stored,
            "another function" if isinstance(given, list) else given,
        )


def _packed(name: str, leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        raise InputError(f"{name} is a random key, which cannot be saved: keep a seed instead")
    values = np.asarray(leaf).ravel()
    if not jnp.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity: train with a lower learning rate")
    parts = (
        {"real": values.real, "imag": values.imag} if np.iscomplexobj(values) else {"real": values}
    )
    return {"shape": list(leaf.shape)} | {key: part.tolist() for key, part in parts.items()}


def _unpacked(name: str, stored: Any, like: Any) -> Any:
    if not eqx.is_array(like):
        if not isinstance(stored, _PLAIN) or isinstance(stored, str) != isinstance(like, str):
            raise _unlike(
                name, "an array" if isinstance(stored, dict) else repr(stored), repr(like)
            )
        return stored
    if not isinstance(stored, dict):
        raise _unlike(name, repr(stored), "an array")
    try:
        values = np.array(stored["real"])
        values = values + 1j * np.array(stored["imag"]) if "imag" in stored else values
        values = values.reshape(stored["shape"])
        is_sound = np.isfinite(values).all()
    except (KeyError, TypeError, ValueError):
        is_sound = False
    if not is_sound:
        raise InputError(f"its array {name} is damaged: save the receiver again")
    if values.shape != like.shape:
        raise _unlike(name, f"of shape {values.shape}", f"of shape {like.shape}")
    if values.size and not np.can_cast(values.dtype, _kind(like), "same_kind"):
        raise _unlike(name, f"of type {values.dtype}", f"of type {like.dtype}")
    with np.errstate(over="ignore"):
        values = values.astype(like.dtype)
    if not np.isfinite(values).all():
        raise InputError(f"its array {name} has values that are too large for {like.dtype}")
    return (
        jnp.asarray(values)
        if isinstance(like, jax.Array)
        else values[()]
        if np.isscalar(like)
        else values
    )


def _kind(array: Any) -> type:
    kinds = (jnp.complexfloating, complex), (jnp.floating, float), (jnp.integer, int)
    return next((kind for family, kind in kinds if jnp.issubdtype(array.dtype, family)), bool)
