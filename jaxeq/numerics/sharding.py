"""Working on arrays that are spread over devices, with code that knows nothing of that."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

P = ParamSpec("P")
Result = TypeVar("Result")

# An identity whose result is said to differ between devices as `like` does.
_retype = Primitive("retype")
_retype.def_impl(lambda x, like: x)
_retype.def_abstract_eval(
    lambda x, like: like.update(
        shape=x.shape, dtype=x.dtype, weak_type=x.weak_type, sharding=x.sharding
    )
)
mlir.register_lowering(_retype, lambda _, x, like: [x])
ad.deflinear2(_retype, lambda cotangent, x, like: [_retype.bind(cotangent, like=x.aval)])
batching.defvectorized(_retype)


def on_each_device(function: Callable[P, Result]) -> Callable[P, Result]:
    """Wrap `function` so that it works inside `jax.shard_map`. Devices must not communicate in it.

    There, an array's type says whether it differs between devices, and a scan refuses a carry that
    starts as zeros and then does. So `function` sees plain types, and its results get theirs back.
    """

    @functools.wraps(function)
    def local(*args: P.args, **kwargs: P.kwargs) -> Result:
        if not jax.sharding.get_abstract_mesh().manual_axes:
            return function(*args, **kwargs)
        arrays, rest = eqx.partition((args, kwargs), lambda x: isinstance(x, jax.core.Tracer))
        plain = jnp.zeros((), bool)
        varying = functools.reduce(
            jnp.logical_or, (jnp.zeros_like(x, bool, ()) for x in jax.tree.leaves(arrays)), plain
        )

        def hidden(x: Array) -> Array:
            # First it varies as all do, so that its gradient is summed over the devices.
            return _retype.bind(lax.select(varying, x, x), like=jax.typeof(plain))

        if jax.typeof(varying) == jax.typeof(plain):
            return function(*args, **kwargs)
        args, kwargs = eqx.combine(jax.tree.map(hidden, arrays), rest)
        shown = functools.partial(_retype.bind, like=jax.typeof(varying))
        return jax.tree.map(shown, function(*args, **kwargs))

    return local


def mesh_of(tree: PyTree) -> AbstractMesh:
    """The current mesh, or else one that an array brought along. It is empty if there is none."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree))
    current = jax.sharding.get_abstract_mesh()
    return (
        next((mesh for mesh in meshes if mesh.explicit_axes), current) if current.empty else current
    )


def is_sharded(tree: PyTree) -> bool:
    """Whether any array is split over an explicit axis of a mesh, which shows in its type."""
    return any(any(jax.typeof(x).sharding.spec) for x in jax.tree.leaves(tree))


def split_along(
    axis: int, function: Callable[[PyTree, PyTree], Result], whole: PyTree, split: PyTree
) -> Result:
    """`function(whole, split)`, with each device on its own part of an axis of `split`.

    The results are split along that axis too. Any other axis is gathered first.
    """
    mesh = mesh_of((whole, split))
    specs = [jax.typeof(x).sharding.spec for x in jax.tree.leaves(split)]
    names = next((spec[axis] for spec in specs if spec[axis]), None)

    def placed(x: Array, *spec: object) -> Array:
        return jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec(*spec)))

    def moved(tree: PyTree, source: int, destination: int) -> PyTree:
        return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)

    def local(whole: PyTree, split: PyTree) -> Result:
        return moved(function(whole, moved(split, 0, axis)), axis, 0)

    whole = jax.tree.map(placed, whole)
    split = jax.tree.map(lambda x: placed(x, names), moved(split, axis, 0))
    if names is None:
        return moved(local(whole, split), 0, axis)
    each = jax.shard_map(
        local,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(names)),
        out_specs=PartitionSpec(names),
        axis_names={names} if isinstance(names, str) else set(names),
    )
    return moved(each(whole, split), 0, axis)
