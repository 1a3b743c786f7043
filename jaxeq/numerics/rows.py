"""The layout that suits an accelerator: each number of a small array as its own row of lanes.

A step of a recursion shifts, stacks and broadcasts small arrays, such as a covariance matrix with
lanes on its last axis. A GPU's compiler ends a kernel at many of those operations, and the state
then goes through memory between the kernels. `in_rows` does all that rearranging while it traces,
on NumPy arrays whose entries are rows of lanes. What is left for the compiler is arithmetic on rows
of one shape, which it fuses into one kernel. So an algorithm is written once, on arrays.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import Array, PyTree

from jaxeq.numerics.tracing import on_cpu

Shape: TypeAlias = tuple[int, ...]
# An array of objects, whose axes are those of the array that it stands for. The axes of a row have
# length 1 in it. Each entry is a row, or a scalar that stands for a whole row.
Grid: TypeAlias = np.ndarray
Result = TypeVar("Result")

_MOST_OPERATIONS = 2600  # on rows, in one kernel. Each takes a millisecond or two to compile
_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp"),
    *("exp", "log", "log1p", "sqrt", "rsqrt", "square", "integer_pow", "tanh"),
    *("real", "imag", "conj", "complex", "convert_element_type", "stop_gradient"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "select_n"),
}
# The calls to look into, each with the parameter that holds its program.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


def for_each_symbol(function: Callable[..., Result], *args: PyTree) -> Result:
    """`function(*args)`, which works on each (time, lane) by itself: in rows, if that pays."""
    row = jax.tree.leaves(args)[0].shape[-2:]
    if on_cpu() or not calls_in_a_kernel(function, *args, row=row):
        return function(*args)
    return in_rows(function, *args, row=row)


def calls_in_a_kernel(function: Callable[..., PyTree], *args: PyTree, row: Shape) -> int:
    """How many calls like this one `in_rows` may put in a kernel; 0 if it should stay in arrays."""

    def count(equation: JaxprEqn) -> float:
        name, shapes = equation.primitive.name, _shapes_of(equation)
        if name in _CALLS:
            return sum(map(count, _called(equation).eqns))
        sizes = [math.prod(_grid_shape(shape, row)) for shape in shapes]
        if max(sizes) > _MOST_OPERATIONS or name in ("scan", "while"):
            return math.inf
        return 0 if name in _REARRANGING else sizes[-1] if name in _ELEMENTWISE else sum(sizes)

    operations = sum(map(count, jax.make_jaxpr(function)(*args).eqns))
    return int(_MOST_OPERATIONS // max(operations, 1))


def in_rows(function: Callable[..., Result], *args: PyTree, row: Shape) -> Result:
    """`function(*args)`, where each array whose shape ends in `row` is taken apart into rows.

    An operation that works along a row, or that is not known here, gets its arrays whole.
    """
    program, like = jax.make_jaxpr(function, return_shape=True)(*args)
    values = [*program.consts, *jax.tree.leaves(args)]

    def whole(changed: dict[int, Array]) -> list[Array]:
        given, count = [changed.get(i, x) for i, x in enumerate(values)], len(program.consts)
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, given[:count]))(*given[count:])

    @jax.custom_jvp
    def run(traced: dict[int, Array]) -> list[Array]:
        rows = _Rows(row)
        inputs = [rows.split(traced.get(i, x)) for i, x in enumerate(values)]
        grids = rows.fenced(rows.evaluate(program.jaxpr, inputs))
        return list(map(rows.join, grids, program.out_avals))

    # Looking into a call loses its own rule for derivatives, so those are taken on whole arrays.
    @functools.partial(run.defjvp, symbolic_zeros=True)
    def _(point: tuple[dict], change: tuple[dict]) -> tuple[list[Array], list[Array]]:
        moving = {i: x for i, x in change[0].items() if not isinstance(x, SymbolicZero)}

        def tangents(start: dict[int, Array], step: dict[int, Array]) -> list[Array]:
            return jax.jvp(lambda moved: whole(point[0] | moved), [start], [step])[1]

        return run(*point), in_rows(tangents, {i: point[0][i] for i in moving}, moving, row=row)

    results = run({i: x for i, x in enumerate(values) if isinstance(x, jax.core.Tracer)})
    return jax.tree.unflatten(jax.tree.structure(like), results)


class _Rows:
    """Evaluates a traced program on grids of rows."""

    def __init__(self, row: Shape) -> None:
        self._row = row
        # Each operation's result. Its operands are kept too, so that their ids stay theirs.
        self._done: dict[tuple, tuple[Array, Sequence[Any]]] = {}

    def split(self, x: Any) -> Grid:
        x = x if isinstance(x, jax.core.Tracer) else np.asarray(x, jnp.result_type(x))
        leading = x.shape[: -len(self._row)] if self._has_rows(x.shape) else x.shape
        return _grid_of([x[i] for i in np.ndindex(leading)], _grid_shape(x.shape, self._row))

    def join(self, grid: Grid, like: Any) -> Array:
        if not grid.size:
            return jnp.zeros(like.shape, like.dtype)
        row = self._row if self._has_rows(like.shape) else ()
        rows = [jnp.broadcast_to(jnp.asarray(x, like.dtype), (1, *row)) for x in grid.flat]
        return lax.concatenate(rows, 0).reshape(like.shape)

    def fenced(self, grids: list[Grid]) -> list[Grid]:
        """Make one kernel compute the rows, or each kernel that joins some would compute them."""
        computed = {id(result) for result, _ in self._done.values()}
        rows = {id(x): x for grid in grids for x in grid.flat if id(x) in computed}
        stored = dict(zip(rows, lax.optimization_barrier(list(rows.values()))))
        return [_grid_of([stored.get(id(x), x) for x in grid.flat], grid.shape) for grid in grids]

    def evaluate(self, program: Jaxpr, inputs: Sequence[Grid]) -> list[Grid]:
        grids = dict(zip([*program.constvars, *program.invars], inputs))

        def read(name: Any) -> Grid:
            is_literal = isinstance(name, Literal)
            return self.split(np.asarray(name.val, name.aval.dtype)) if is_literal else grids[name]

        for equation in program.eqns:
            results = self._apply(equation, list(map(read, equation.invars)))
            grids.update(zip(equation.outvars, results))
        return list(map(read, program.outvars))

    def _apply(self, equation: JaxprEqn, grids: list[Grid]) -> Sequence[Grid]:
        primitive, params = equation.primitive, equation.params
        if primitive.name in _CALLS:
            called = _called(equation)
            return self.evaluate(called.jaxpr, [*map(self.split, called.consts), *grids])
        if not self._keeps_rows_whole(equation):
            results = primitive.bind(
                *(self.join(grid, x.aval) for grid, x in zip(grids, equation.invars)), **params
            )
            return list(map(self.split, results if primitive.multiple_results else [results]))
        shape = _grid_shape(_shapes_of(equation)[-1], self._row)
        if primitive.name in _REARRANGING:
            return _REARRANGING[primitive.name](*grids, **params | {"shape": shape})
        places = zip(*(np.broadcast_to(grid, shape).flat for grid in grids))
        return [_grid_of([self._on_rows(equation, rows) for rows in places], shape)]

    def _on_rows(self, equation: JaxprEqn, rows: Sequence[Any]) -> Any:
        """One elementwise operation. It is not repeated, and a known choice is made at once."""
        primitive, params = equation.primitive, equation.params
        if primitive.name == "select_n" and isinstance(rows[0], np.generic):
            return rows[1 + int(rows[0])]
        names = (repr(x) if isinstance(x, np.generic) else id(x) for x in rows)
        if (key := (primitive, repr(params), *names)) not in self._done:
            shape = max(map(jnp.shape, rows))
            operands = (x if jnp.shape(x) == shape else lax.broadcast(x, shape) for x in rows)
            self._done[key] = primitive.bind(*operands, **params), rows
        return self._done[key][0]

    def _has_rows(self, shape: Shape) -> bool:
        return shape[-len(self._row) :] == self._row

    def _keeps_rows_whole(self, equation: JaxprEqn) -> bool:
        """Whether the operation is known, and neither cuts a row nor moves anything along one."""
        name, params, rank = equation.primitive.name, equation.params, len(self._row)
        *operands, result = shapes = _shapes_of(equation)
        if name not in _ELEMENTWISE and name not in _REARRANGING:
            return False
        if not self._has_rows(result):
            return not any(map(self._has_rows, operands))
        along = tuple(range(len(result) - rank, len(result)))
        if name in _ELEMENTWISE:
            return all(self._has_rows(x) or math.prod(x[-rank:]) == 1 for x in operands)
        if name == "broadcast_in_dim":
            axes = params["broadcast_dimensions"]
            if self._has_rows(operands[0]):
                return tuple(axes[-rank:]) == along
            return all(size == 1 for size, axis in zip(operands[0], axes) if axis in along)
        if name == "pad":
            return not np.any(params["padding_config"][-rank:])
        return (
            all(map(self._has_rows, shapes))
            and tuple(params.get("permutation", along)[-rank:]) == along
            and params.get("axis", -1) < max(map(len, shapes)) - rank
            and not (name == "reshape" and params["dimensions"])
        )


def _called(equation: JaxprEqn) -> ClosedJaxpr:
    return equation.params[_CALLS[equation.primitive.name]]


def _shapes_of(equation: JaxprEqn) -> list[Shape]:
    """The shapes of an operation's operands, and then of its results."""
    variables: Iterable[Any] = *equation.invars, *equation.outvars
    return [x.aval.shape for x in variables]


def _grid_shape(shape: Shape, row: Shape) -> Shape:
    return (*shape[: -len(row)], *[1] * len(row)) if shape[-len(row) :] == row else shape


def _grid_of(entries: Sequence[Any], shape: Shape) -> Grid:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _broadcast(grid: Grid, shape: Shape, broadcast_dimensions: Shape, **_: Any) -> list[Grid]:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return [np.broadcast_to(np.expand_dims(grid, added), shape)]


def _slice(
    grid: Grid, start_indices: Shape, limit_indices: Shape, strides: Shape | None, **_: Any
) -> list[Grid]:
    parts: list[Any] = list(map(slice, start_indices, limit_indices, strides or [1] * grid.ndim))
    return [grid[(*parts, ...)]]


def _pad(grid: Grid, fill: Grid, padding_config: Sequence[Shape], shape: Shape) -> list[Grid]:
    padded = np.broadcast_to(fill, shape).copy()
    for index in np.ndindex(grid.shape):
        at = tuple(before + i * (gap + 1) for i, (before, _, gap) in zip(index, padding_config))
        if all(0 <= i < size for i, size in zip(at, shape)):
            padded[at] = grid[index]
    return [padded]


def _unstack(grid: Grid, axis: int, shape: Shape) -> list[Grid]:
    return [part.reshape(shape) for part in np.split(grid, grid.shape[axis], axis)]


# Each takes its operands' grids, JAX's parameters, and the `shape` of its result's grid.
_REARRANGING: dict[str, Callable[..., Sequence[Grid]]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "pad": _pad,
    "unstack": _unstack,
    "reshape": lambda grid, shape, **_: [grid.reshape(shape)],
    "squeeze": lambda grid, shape, **_: [grid.reshape(shape)],
    "transpose": lambda grid, permutation, **_: [grid.transpose(permutation)],
    "concatenate": lambda *grids, dimension, **_: [np.concatenate(grids, dimension)],
    "stack": lambda *grids, axis, **_: [np.stack(grids, axis)],
    "split": lambda grid, sizes, axis, **_: np.split(grid, np.cumsum(sizes)[:-1], axis),
    "tile": lambda grid, reps, **_: [np.tile(grid, reps)],
}
