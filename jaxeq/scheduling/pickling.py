"""Sending a job to a worker that lacks the user's own classes, or has an older copy of them."""

import contextlib
import functools
import io
import sys
from typing import Any

import cloudpickle
import equinox as eqx
import jax

from jaxeq.experiment.fingerprints import is_local
from jaxeq.frames.decoding import Job


def dumps(job: Job) -> bytes:
    """A user's equalizer or code travels with its definition, from a file or a notebook."""
    leaves = jax.tree.leaves(job, is_leaf=_is_users)
    names = {kind.__module__ for leaf in filter(_is_users, leaves) for kind in type(leaf).__mro__}
    modules = {sys.modules[name] for name in filter(is_local, names) if name in sys.modules}
    data = io.BytesIO()
    with contextlib.ExitStack() as stack:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(data).dump(job)
    return data.getvalue()


def _is_users(value: object) -> bool:
    return isinstance(value, eqx.Module) and is_local(type(value).__module__)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        if _is_users(value):
            return _revived, (type(value), dict(vars(value)))
        return super().reducer_override(value)


def _revived(kind: type, fields: dict[str, object]) -> object:
    instance: object = object.__new__(_with_fields(kind))
    vars(instance).update(fields)
    return instance


@functools.cache
def _with_fields(kind: type) -> type:
    """Cloudpickle makes a class empty and then fills it, so Equinox has registered no fields."""
    return type(kind)(kind.__name__, (kind,), {})
