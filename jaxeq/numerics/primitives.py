"""Operations that tell JAX how to map or differentiate them.

`custom_vmap` cannot be differentiated in reverse, and `custom_vjp` rules out forward mode. A
primitive has neither limit: whatever it has no rule for is done to its function, as to any other.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from jaxeq.checks import is_traced
from jaxeq.numerics.sharding import is_sharded, mesh_of, on_each_device, split_along
from jaxeq.numerics.tracing import enable_x64, is_float64, usual_settings

Result = TypeVar("Result")


def plain_vmap(operation: "Operation", axes: PyTree, fixed: PyTree, x: PyTree) -> PyTree:
    transposed = operation.transposed and jax.vmap(operation.transposed, (axes, 0))
    return as_operation(jax.vmap(operation.function, (axes, 0)), fixed, x, transposed=transposed)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """`function(fixed, x)`, on pytrees of arrays. It is traced only once its program is needed."""

    function: Callable[[PyTree, PyTree], PyTree]
    types: PyTree
    """The types of the result, as `jax.typeof` gives them."""
    vmapped: Callable[["Operation", PyTree, PyTree, PyTree], PyTree] = plain_vmap
    """The rule for `vmap`. It gets the operation, the axis of each leaf of `fixed` (0 or None),
    `fixed`, and `x` with a new first axis. It returns the results along that axis."""
    transposed: Callable[[PyTree, PyTree], PyTree] | None = None
    """For a function that is linear in `x`: its transpose, from `fixed` and the result's
    cotangent to the cotangent of `x`."""
    float64: bool = dataclasses.field(default_factory=is_float64)

    def __call__(self, fixed: PyTree, x: PyTree) -> PyTree:
        leaves, inputs = jax.tree.flatten((fixed, x))
        results = _primitive.bind(*leaves, operation=self, inputs=inputs)
        return jax.tree.unflatten(jax.tree.structure(self.types), results)

    def __repr__(self) -> str:
        return "linear" if self.transposed else "call"


@on_each_device
def as_operation(
    function: Callable[[PyTree, PyTree], Result], fixed: PyTree, x: PyTree, **rules: Any
) -> Result:
    """`function(fixed, x)`, traced now, as an `Operation` with these rules."""
    replay, types = _traced(function, fixed, x)
    return (replay if types is None else Operation(replay, types, **rules))(fixed, x)


def linear_map(
    apply: Callable[[PyTree, PyTree], Result],
    transposed: Callable[[PyTree, Result], PyTree],
    fixed: PyTree,
    x: PyTree,
    like: Result,
) -> Result:
    """`apply(fixed, x)`, which is linear in `x`, with a transpose that is faster than JAX's own.

    In a rule for tangents it gives both modes of differentiation. Its result is typed as `like`.
    """
    return Operation(apply, jax.tree.map(jax.typeof, like), transposed=transposed)(fixed, x)


def symmetric_map(apply: Callable[[PyTree, Result], Result], fixed: PyTree, x: Result) -> Result:
    """A `linear_map` that is self-adjoint, such as the Hessian of a log-partition function."""

    def transposed(fixed: PyTree, cotangent: Result) -> Result:
        conjugate = functools.partial(jax.tree.map, jnp.conj)  # JAX's transpose is not the adjoint
        return conjugate(apply(fixed, conjugate(cotangent)))

    return linear_map(apply, transposed, fixed, x, x)


@on_each_device
def with_tangents(
    function: Callable[[PyTree, PyTree], Result],
    tangents: Callable[[PyTree, PyTree, Result, PyTree], Result],
    fixed: PyTree,
    x: PyTree,
) -> Result:
    """`function(fixed, x)`, whose derivative is `tangents(fixed, x, result, change of x)`.

    A leaf of `x` that does not move has a `SymbolicZero` for its change. `fixed` never moves.
    """
    # As an operation, its loops are safe from JAX cutting them in two to hoist a few constants.
    replay, types = _traced(function, fixed, x)
    with_rule = jax.custom_jvp(replay if types is None else Operation(replay, types).__call__)

    @functools.partial(with_rule.defjvp, symbolic_zeros=True)
    @usual_settings
    def _(point: tuple, changes: tuple) -> tuple[Result, Result]:
        result = with_rule(*point)
        return result, tangents(point[0], point[1], result, changes[1])

    return with_rule(fixed, x)


def with_transpose(
    function: Callable[[PyTree, PyTree], Result],
    transposed: Callable[[PyTree, PyTree, Result], PyTree],
    fixed: PyTree,
    x: PyTree,
) -> Result:
    """`function(fixed, x)`, where `transposed(fixed, x, cotangent)` is the cotangent of `x`.

    Forward mode is left to JAX.
    """

    def apply(point: tuple, change: PyTree) -> Result:
        return jax.jvp(functools.partial(function, point[0]), [point[1]], [change])[1]

    def pull_back(point: tuple, cotangent: Result) -> PyTree:
        return transposed(point[0], point[1], cotangent)

    def tangents(fixed: PyTree, x: PyTree, result: Result, change: PyTree) -> Result:
        return linear_map(apply, pull_back, (fixed, x), with_zeros(change), result)

    return with_tangents(function, tangents, fixed, x)


def with_zeros(change: PyTree) -> PyTree:
    """Tangents with arrays of zeros in place of JAX's symbolic zeros."""
    return jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x, change
    )


def identity_lowered_as(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """An identity that only the compiler sees as `function`, as it does its derivatives."""
    primitive = Primitive(function.__name__)
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    ad.deflinear2(primitive, lambda cotangent, _: [primitive.bind(cotangent)])
    batching.defvectorized(primitive)
    return primitive.bind


def _traced(
    function: Callable[..., Result], *args: PyTree
) -> tuple[Callable[..., Result], PyTree | None]:
    """`function`, traced once for arguments like these, and the types of its result.

    There are none if it cannot be an `Operation`, as it has side effects or closes over tracers.
    """
    with jax.sharding.use_abstract_mesh(mesh := mesh_of(args)):
        program, like = jax.make_jaxpr(usual_settings(function), return_shape=True)(*args)
    # Under `jit` it is one equation, and JAX remembers what each transformation made of it.
    structure, call = jax.tree.structure(like), jax.jit(jaxpr_as_fun(program))

    def replay(*args: PyTree) -> Result:
        with jax.sharding.use_abstract_mesh(now := mesh_of(args)):
            if now != mesh:  # a program's types name their mesh
                return function(*args)
            return jax.tree.unflatten(structure, call(*jax.tree.leaves(args)))

    is_pure = not (program.effects or is_traced(program.consts))
    return replay, jax.tree.unflatten(structure, program.out_avals) if is_pure else None


def _as_when_made(rule: Callable[..., Result]) -> Callable[..., Result]:
    """Make a rule run under the settings that held when its operation was made.

    JAX calls a rule later, when its caller's settings may have changed.
    """

    @functools.wraps(rule)
    def call(*args: Any, operation: Operation, inputs: Any) -> Result:
        with enable_x64(operation.float64):
            return usual_settings(rule)(*args, operation=operation, inputs=inputs)

    return call


@_as_when_made
def _evaluate(*leaves: Array, operation: Operation, inputs: Any) -> list[Array]:
    return jax.tree.leaves(operation.function(*jax.tree.unflatten(inputs, leaves)))


@_as_when_made
def _pruned(*leaves: Array, **params: Any) -> list[Array]:
    """Evaluate an operation without the work that no result needs.

    XLA cannot always find such work inside a loop.
    """
    program = jax.make_jaxpr(functools.partial(_evaluate, **params))(*leaves)
    kept, _ = partial_eval.dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), True)
    return jaxpr_as_fun(ClosedJaxpr(kept, program.consts))(*leaves)


@_as_when_made
def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[list, list]:
    is_moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    change = [tangent if moves else None for tangent, moves in zip(tangents, is_moving)]

    def function(still: list, moving: list) -> tuple[list, list]:
        results = _evaluate(*eqx.combine(still, moving), **params)
        return eqx.filter(results, eqx.is_inexact_array), results

    def forward(point: tuple[list, list], change: list) -> tuple[list, list]:
        return jax.jvp(functools.partial(function, point[1]), [point[0]], [change], True)[1:]

    def backward(point: tuple[list, list], cotangent: list) -> list:
        _, pull_back, _ = jax.vjp(functools.partial(function, point[1]), point[0], has_aux=True)
        return pull_back(cotangent)[0]

    point = eqx.partition(list(primals), is_moving)
    if mesh_of(primals).explicit_axes:
        # A vmap over a sharded axis may follow, which only an operation is sure to survive.
        results = _primitive.bind(*primals, **params)
        like = eqx.filter(results, eqx.is_inexact_array)
        changes = linear_map(lambda *given: forward(*given)[0], backward, point, change, like)
    else:
        changes, results = forward(point, change)
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if change is None else change
        for result, change in zip(results, changes)
    ]


@_as_when_made
def _vmap(
    leaves: Sequence[Array], axes: Sequence[int | None], operation: Operation, inputs: Any
) -> tuple[list[Array], list[int]]:
    first = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(leaves, axes)]
    mapped = next(x for x, axis in zip(first, axes) if axis is not None)
    fixed, x = jax.tree.unflatten(inputs, first)
    fixed_axes, x_axes = jax.tree.unflatten(inputs, [axis and 0 for axis in axes])
    x = jax.vmap(lambda x, _: x, (x_axes, 0))(x, mapped)  # broadcasts, sharded as the mapped axis

    def on_a_device(whole: PyTree, split: PyTree) -> PyTree:
        def each(fixed: PyTree, x: PyTree) -> PyTree:
            rules = {"vmapped": operation.vmapped, "transposed": operation.transposed}
            return as_operation(operation.function, fixed, x, **rules)

        return jax.vmap(each, (fixed_axes, 0))(eqx.combine(whole, split[0]), split[1])

    if is_sharded(mapped):
        is_mapped = jax.tree.unflatten(inputs, [axis is not None for axis in axes])[0]
        own, whole = eqx.partition(fixed, is_mapped)
        results = split_along(0, on_a_device, whole, (own, x))
    else:
        results = operation.vmapped(operation, fixed_axes, fixed, x)
    return jax.tree.leaves(results), [0] * len(jax.tree.leaves(results))


@_as_when_made
def _transpose(cotangents: Sequence[Any], *leaves: Any, operation: Operation, inputs: Any) -> list:
    assert operation.transposed
    count = inputs.children()[0].num_leaves
    fixed, x = leaves[:count], leaves[count:]
    types = [leaf.aval if ad.is_undefined_primal(leaf) else jax.typeof(leaf) for leaf in x]
    fixed, types = jax.tree.unflatten(inputs, [*fixed, *types])
    given = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    back = Operation(operation.transposed, types, transposed=operation.function)
    results = back(fixed, jax.tree.unflatten(jax.tree.structure(operation.types), given))
    return [None] * count + [
        result if ad.is_undefined_primal(leaf) else None
        for leaf, result in zip(x, jax.tree.leaves(results))
    ]


_primitive = Primitive("jaxeq")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, operation, inputs: jax.tree.leaves(operation.types))
mlir.register_lowering(_primitive, mlir.lower_fun(_pruned, multiple_results=True))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _vmap
