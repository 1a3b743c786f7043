"""Factorisations of one small matrix, which on a CPU stay one at a time under `vmap`.

JAX's LAPACK kernels hand a batch out to XLA's threads, and wait for them. If as many kernels do so
at once as there are cores, they wait for each other for ever.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Inexact

from jaxeq.numerics.tracing import on_cpu

T = TypeVar("T")


def _alone(function: Callable[[Array], T], matrix: Array) -> T:
    """Apply `function` to one matrix at a time, even under `vmap`. It cannot be differentiated."""
    return sequential_vmap(function)(matrix) if on_cpu() else function(matrix)


@jax.custom_jvp
def inverse(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    return _alone(lambda x: jnp.linalg.inv(x), matrix)


@inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -_product(result, tangents[0], result)


@jax.custom_jvp
def cholesky(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The lower triangular root of a Hermitian matrix."""
    return _alone(lambda x: jnp.linalg.cholesky(x), matrix)


@cholesky.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = cholesky(*primals)
    whitening = inverse(root)
    change = _product(whitening, tangents[0], whitening.conj().T)
    return root, _product(root, (jnp.tril(change) + jnp.tril(change, -1)) / 2)


def eigenvectors(matrix: Inexact[Array, "n n"]) -> tuple[Float[Array, " n"], Inexact[Array, "n n"]]:
    """The rising eigenvalues of a Hermitian matrix, and its eigenvectors, as constants."""
    return _alone(lambda x: tuple(jnp.linalg.eigh(x)), jax.lax.stop_gradient(matrix))


def _product(*matrices: Array) -> Array:
    """Multiply matrices in full precision.

    A derivative is traced later than its function, and so under the caller's precision.
    """
    return jnp.linalg.multi_dot(matrices, precision="highest")
