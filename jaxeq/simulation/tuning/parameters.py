"""A receiver's learnable parameters, as a flat dictionary of arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
from jaxtyping import Array, Inexact

from jaxeq.checks import InputError, one_of
from jaxeq.numerics.arrays import AnyArray
from jaxeq.receiver.iteration import Schedule
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer
from jaxeq.receiver.s3_equalizers.part import as_part

Free: TypeAlias = dict[str, Inexact[Array, "..."]]

# Steps are in units of the parameter itself, and are projected back into these bounds.
BOUNDS = {
    "damping": (0.0, 0.95),
    "equalizer_scale": (0.1, 3.0),
    "decoder_scale": (0.1, 3.0),
    "rho": (0.0, 0.999),
}
PARAMETERS = (*BOUNDS, "equalizer")


def parameters_of(receiver: Receiver, learn: Sequence[str] | None) -> dict[str, AnyArray | float]:
    """The starting values of what is to be learned. "equalizer" stands for a user's own arrays."""
    groups: dict[str, dict[str, AnyArray | float]] = {
        name: {name: getattr(receiver, name)} for name in BOUNDS
    }
    groups["equalizer"] = {} if receiver.rho is not None else dict(_arrays(receiver.equalizer))
    if receiver.rho is None:
        groups["rho"] = {}
    if "damping" not in as_part(receiver.equalizer).settings:
        groups["damping"] = {}

    if learn is None:
        learn = [name for name in PARAMETERS if groups[name]]
    names = [learn] if isinstance(learn, str) else learn
    if not names:
        raise InputError(f"there is nothing to learn: name some of {', '.join(PARAMETERS)}")
    for name in names:
        if not groups[one_of("parameter", name, PARAMETERS)]:
            fix = "use a PGA receiver with a starting rho" if name == "rho" else "leave it out"
            raise InputError(f"this {receiver.name} receiver has no {name} to learn: {fix}")
    return {key: value for name in names for key, value in groups[name].items()}


def with_parameters(
    equalizer: Equalizer, schedule: Schedule, free: Mapping[str, AnyArray | float]
) -> tuple[Equalizer, Schedule]:
    equalizer = jax.tree.map_with_path(lambda path, leaf: free.get(_key(path), leaf), equalizer)
    if "rho" in free:
        equalizer = with_rule_changed(equalizer, rho=free["rho"])
    return equalizer, Schedule._make(free.get(*field) for field in schedule._asdict().items())


def with_rule_changed(equalizer: Equalizer, **changes: Any) -> Equalizer:
    part = as_part(equalizer)
    return part.with_rule(part.lag_rule()._replace(**changes)).unwrapped


def _arrays(equalizer: Equalizer) -> list[tuple[str, AnyArray]]:
    leaves = jax.tree.leaves_with_path(equalizer)
    return [(_key(path), leaf) for path, leaf in leaves if eqx.is_inexact_array(leaf)]


def _key(path: jax.tree_util.KeyPath) -> str:
    return f"equalizer{jax.tree_util.keystr(path)}"
