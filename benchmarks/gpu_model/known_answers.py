"""Programs whose cost on a GPU can be worked out by hand, to check the counter with."""

import math
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpu_model.devices import GPUS
from gpu_model.hlo import Cost
from gpu_model.measure import Recorder

_ROWS, _LANES = 10, 2**16
_ROW = 4 * _LANES  # bytes
_ARRAY = _ROWS * _ROW


def _fused(x: jax.Array, _: jax.Array) -> jax.Array:
    return jnp.sin(x) * x + 1


def _one_row(x: jax.Array, count: jax.Array) -> jax.Array:
    return 2 * lax.dynamic_index_in_dim(x, count, allow_negative_indices=False)


def _fixed_loop(x: jax.Array, _: jax.Array) -> jax.Array:
    return lax.fori_loop(0, 50, lambda _, x: jnp.sin(x), jnp.cos(x))


def _rows_in_place(x: jax.Array, _: jax.Array) -> jax.Array:
    def write(i: jax.Array, out: jax.Array) -> jax.Array:
        return lax.dynamic_update_index_in_dim(out, jnp.sin(x[0] + i), i % _ROWS, 0)

    return lax.fori_loop(0, 50, write, jnp.cos(x))


def _open_loop(x: jax.Array, count: jax.Array) -> jax.Array:
    start = count - 1, jnp.cos(x)
    return lax.while_loop(lambda c: c[0] >= 0, lambda c: (c[0] - 1, jnp.sin(c[1])), start)[1]


def _open_loops_in_a_scan(x: jax.Array, count: jax.Array) -> jax.Array:
    return lax.scan(lambda x, more: (_open_loop(x, count + more), None), x, jnp.arange(4))[0]


def _mapped_open_loop(x: jax.Array, count: jax.Array) -> jax.Array:
    return jax.vmap(_open_loop)(x, jnp.arange(_ROWS) % (count + 1))


def _branch(x: jax.Array, count: jax.Array) -> jax.Array:
    return lax.cond(count > 99, lambda x: _fixed_loop(x, count), jnp.tanh, x)


# Each is called with the count 7. For each: the least and the most launches, the waits, the bytes.
# XLA is free to add a few kernels for a loop's counter and test, which move next to no bytes.
_KNOWN: dict[Callable, tuple[int, int, int, int | None]] = {
    _fused: (1, 1, 0, 2 * _ARRAY),
    _one_row: (1, 1, 0, 2 * _ROW),
    _fixed_loop: (51, 103, 0, 51 * 2 * _ARRAY),
    _rows_in_place: (51, 155, 0, 2 * _ARRAY + 50 * 2 * _ROW),
    _open_loop: (8, 26, 8, 8 * 2 * _ARRAY),
    _open_loops_in_a_scan: (38, 130, 8 + 9 + 10 + 11, None),
    _mapped_open_loop: (8, 45, 8, None),  # which runs until its slowest row has ended
    _branch: (1, 3, 1, 2 * _ARRAY),
}


def check_counter(recorder: Recorder) -> None:
    """End the program if the counter misreads what this version of XLA prints."""
    inputs = np.ones((_ROWS, _LANES), np.float32), np.array(7)
    for function, (least, most, waits, moved) in _KNOWN.items():
        program = recorder(function)
        cost: Cost = recorder.measure(lambda call=program: call(*inputs), GPUS["t4"]).cost
        is_right = least <= cost.launches <= most and math.isclose(cost.waits, waits)
        if not (is_right and math.isclose(cost.bytes, moved or cost.bytes, rel_tol=0.01)):
            expected = f"{least} to {most} launches, {waits} waits and {moved} bytes"
            sys.exit(f"the counter is wrong on {function.__name__}: {cost}, for {expected}")
