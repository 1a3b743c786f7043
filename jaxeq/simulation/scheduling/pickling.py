"""Sending a job to a worker that lacks the user's own classes, or has an older copy of them."""

import contextlib
import functools
import io
import sys
from typing import Any

import cloudpickle
import equinox as eqx

from jaxeq.simulation.experiment.fingerprints import is_local
from jaxeq.simulation.frames.job import Job


def dumps(job: Job) -> bytes:
    """Pickle a job. A user's class travels with its definition, from a file or a notebook."""
    data = io.BytesIO()
    with contextlib.ExitStack() as stack:
        _Pickler(data, stack).dump(job)
    return data.getvalue()


class _Pickler(cloudpickle.Pickler):
    """A pickler that takes each of the user's modules by value, until `stack` closes."""

    def __init__(self, file: io.BytesIO, stack: contextlib.ExitStack) -> None:
        super().__init__(file)
        self._stack = stack

    def reducer_override(self, value: object) -> Any:
        if is_local(type(value).__module__):
            # A module without a file is a part of an extension, or a notebook, which needs nothing.
            modules = (sys.modules.get(kind.__module__) for kind in type(value).__mro__)
            names = {each.__name__ for each in modules if each and getattr(each, "__file__", None)}
            for name in filter(is_local, names - cloudpickle.list_registry_pickle_by_value()):
                cloudpickle.register_pickle_by_value(module := sys.modules[name])
                self._stack.callback(cloudpickle.unregister_pickle_by_value, module)
            if isinstance(value, eqx.Module):
                return _rebuilt, (type(value), dict(vars(value)))
        return super().reducer_override(value)


def _rebuilt(kind: type, fields: dict[str, object]) -> object:
    instance: object = object.__new__(_with_fields(kind))
    vars(instance).update(fields)
    return instance


@functools.cache
def _with_fields(kind: type) -> type:
    """A subclass with the fields registered.

    Cloudpickle makes a class empty and then fills it, so Equinox has registered none.
    """
    return type(kind)(kind.__name__, (kind,), {})
