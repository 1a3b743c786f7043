"""LDPC codes: any parity-check matrix, decoded by sum-product on a flooding schedule."""

import itertools
import math
import operator
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, numeric, whole
from jaxeq.codes.code import TRUSTED_LLR, Code, Decoded
from jaxeq.codes.gf2 import Encoder, solve_checks
from jaxeq.numerics.arrays import AnyArray, add, count_rows, parts, product, rows
from jaxeq.numerics.tracing import compiled

Matrix: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
ROUNDS = 20
_SURE_LLR = 35.0  # beyond this, a bit is certain whatever one check says
_LARGEST_LLR = 80.0  # whose odds float32 can hold
_FACTORS = 4  # odds that can be multiplied without overflow


class Kept(NamedTuple):
    """What a decoder carries from one pass of a receiver to the next."""

    messages: Float[Array, "row_weight checks lanes"]
    """The odds that each check gives each of its bits."""
    llr: Float[Array, "n lanes"]
    """Their sum at each bit."""


class LDPCCode(Code):
    """An LDPC code, decoded by the sum-product algorithm on a flooding schedule.

    Args:
        parity_check: the matrix of zeros and ones, dense or SciPy-sparse, with a row for each check
            and a column for each coded bit. It need not have full rank.
        iterations: the decoder's rounds of message passing. If you give them, the decoder starts
            afresh and runs that many, both in `decode` and in each iteration of a `Receiver`. If
            you do not, `decode` runs 20, and a `Receiver` keeps the decoder's messages from one
            iteration to the next and runs only a few rounds in each, which is faster.
    """

    k: int = eqx.field(static=True)
    n: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    _is_fixed: bool = eqx.field(static=True)
    _encoder: Encoder
    # Light rows and columns are padded with an index one past the end.
    _bits_of_check: Int[np.ndarray, "row_weight checks"]
    _edges_of_bit: Int[np.ndarray, "column_weight n"]

    def __init__(self, parity_check: Matrix, *, iterations: int | None = None) -> None:
        self._is_fixed = iterations is not None
        rounds = ROUNDS if iterations is None else iterations
        self.iterations = whole("the decoder's iterations", rounds, 1, limits.ITERATIONS)
        matrix = checked_matrix(parity_check)
        self.n = matrix.shape[1]
        checks = [row.tolist() for row in np.split(matrix.indices, matrix.indptr[1:-1])]
        self._encoder = solve_checks(checks, self.n)
        self.k = len(self._encoder.free)
        if self.k == 0:
            raise InputError(
                f"the {matrix.shape[0]} × {self.n} parity-check matrix leaves no information bits: "
                "its rows must be the checks, so try its transpose"
            )
        self._bits_of_check = _padded(checks, self.n)
        edges: list[list[int]] = [[] for _ in range(self.n + 1)]
        for edge, bit in enumerate(self._bits_of_check.ravel().tolist()):
            edges[bit].append(edge)
        self._edges_of_bit = _padded(edges[:-1], self._bits_of_check.size)

    @compiled
    def encode_lanes(self, bits: Int[Array, "k lanes"]) -> Int[Array, "n lanes"]:
        return self._encoder(bits)

    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        return self._decode(llr, None, self.iterations)[0]

    def _decode(
        self, llr: Float[Array, "n lanes"], kept: Kept | None, rounds: int
    ) -> tuple[Decoded, Kept]:
        # Messages are odds, P(0)/P(1), so that the iterations need no tanh and no logarithm.
        channel = jnp.exp(jnp.clip(llr, -_SURE_LLR, _SURE_LLR))

        def at_bits(messages: Array) -> list[Array]:
            """Each bit's incoming odds, multiplied in groups that cannot overflow."""
            flat = messages.reshape(-1, llr.shape[1])
            odds = [_gather(flat, edges, fill=1) for edges in self._edges_of_bit]
            return [product(odds[i : i + _FACTORS]) for i in range(0, len(odds), _FACTORS)]

        # The beliefs are carried, or XLA would compute them again for each edge.
        @jax.checkpoint
        def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            messages, belief = state
            belief = _gather(belief, self._bits_of_check, fill=math.exp(_SURE_LLR))
            messages = _check_update((belief - messages) / (belief + messages))
            belief = channel
            for odds in at_bits(messages):
                belief = _bounded(belief * odds, _LARGEST_LLR)
            return (messages, _bounded(belief, _SURE_LLR)), None

        if kept is None:
            first = nothing_kept(self, llr.shape[1]).messages.astype(llr.dtype), channel
        else:
            first = kept.messages, jnp.exp(jnp.clip(llr + kept.llr, -_SURE_LLR, _SURE_LLR))
        (messages, _), _ = lax.scan(step, first, length=rounds)
        from_checks = add(map(jnp.log, at_bits(messages)))
        posterior = llr + from_checks
        odd = add((_gather(posterior, self._bits_of_check, fill=1) < 0).astype(int)) & 1
        failed = count_rows(odd == 1)
        message = rows(jnp.clip(posterior, -1e30, 1e30), self._encoder.free)
        return Decoded(from_checks, message, failed), Kept(messages, from_checks)

    def __str__(self) -> str:
        return f"{super().__str__()}, LDPC with {self._bits_of_check.shape[1]} checks"

    def trusted_llr(self) -> float:
        return TRUSTED_LLR

    def working_values(self) -> int:
        return 3 * self._bits_of_check.size + 6 * self.n


def given_rounds(code: LDPCCode) -> int | None:
    """Its `iterations`, if the user gave them."""
    return code.iterations if code._is_fixed else None  # noqa: SLF001


def nothing_kept(code: LDPCCode, lanes: int) -> Kept:
    shape = code._bits_of_check.shape  # noqa: SLF001
    return Kept(jnp.ones((*shape, lanes)), jnp.zeros((code.n, lanes)))


def resume(
    code: LDPCCode, llr: Float[Array, "n lanes"], kept: Kept, rounds: int
) -> tuple[Decoded, Kept]:
    """More rounds, on new LLRs."""
    return code._decode(llr, kept, rounds)  # noqa: SLF001


def matrix_of(code: LDPCCode) -> scipy.sparse.csr_array:
    """Its parity-check matrix."""
    bits = np.asarray(code._bits_of_check)  # noqa: SLF001
    places, checks = np.nonzero(bits < code.n)
    ones = np.ones(len(checks), np.int8), (checks, bits[places, checks])
    return scipy.sparse.csr_array(ones, (bits.shape[1], code.n))


def _check_update(
    soft_bits: Float[Array, "weight checks lanes"],
) -> Float[Array, "weight checks lanes"]:
    """From each edge's tanh(LLR/2) to the odds that the other edges give it."""
    soft = parts(soft_bits)
    # Starting just under 1 bounds the odds by e^15.
    start = jnp.full_like(soft[0], 1 - 4 * np.finfo(np.float32).eps)
    left = itertools.accumulate(soft[:-1], operator.mul, initial=start)
    right = list(itertools.accumulate(soft[:0:-1], operator.mul, initial=jnp.ones_like(start)))
    others = jnp.stack([a * b for a, b in zip(left, right[::-1])])
    return (1 + others) / (1 - others)


def _bounded(odds: Float[Array, "n lanes"], llr: float) -> Float[Array, "n lanes"]:
    return jnp.clip(odds, math.exp(-llr), math.exp(llr))


def _gather(
    x: Float[Array, "n lanes"], index: Int[AnyArray, "..."], fill: float
) -> Float[Array, "... lanes"]:
    return jnp.where((index < len(x))[..., None], rows(x, jnp.minimum(index, len(x) - 1)), fill)


def _padded(lists: list[list[int]], filler: int) -> Int[np.ndarray, "longest lists"]:
    return np.array(list(itertools.zip_longest(*lists, fillvalue=filler)), np.int32)


def quasi_cyclic(shifts: Int[np.ndarray, "rows columns"], size: int) -> scipy.sparse.csr_array:
    """The matrix whose blocks are identities, turned right by these shifts. −1 is a zero block."""
    used = shifts >= 0
    (row, column), step = np.nonzero(used), np.arange(size)[:, None]
    at = (row * size + step).ravel(), (column * size + (step + shifts[used]) % size).ravel()
    shape = len(shifts) * size, shifts.shape[1] * size
    return scipy.sparse.csr_array((np.ones(len(at[0]), np.int8), at), shape)


def check_size(checks: int, bits: int, row_weight: int = 1, column_weight: int = 1) -> None:
    """Refuse a matrix that is too large to encode or decode."""
    if not (1 <= checks <= limits.LDPC_BITS and 2 <= bits <= limits.LDPC_BITS):
        raise InputError(
            f"a parity-check matrix has 1 to {limits.LDPC_BITS} rows and 2 to {limits.LDPC_BITS} "
            f"columns, not {checks} × {bits}"
        )
    edges = max(checks * row_weight, bits * column_weight)
    if max(row_weight, column_weight) > limits.LDPC_DEGREE or edges > limits.LDPC_EDGES:
        raise InputError(
            f"the parity-check matrix is too dense: the limits are {limits.LDPC_DEGREE} ones in a "
            f"row or column, and {limits.LDPC_EDGES} for rows or columns times their largest weight"
        )


def checked_matrix(given: Matrix) -> scipy.sparse.csr_array:
    is_sparse = scipy.sparse.issparse(given)
    matrix: scipy.sparse.sparray = given if is_sparse else numeric("the parity-check matrix", given)
    if matrix.ndim != 2:
        raise InputError(f"a parity-check matrix has two axes, not shape {matrix.shape}")
    checks, bits = matrix.shape
    check_size(checks, bits)
    ones = matrix != 0
    check_size(checks, bits, int(ones.sum(1).max()), int(ones.sum(0).max()))
    if not ones.sum() or ones.sum() != (matrix == 1).sum():
        raise InputError(
            "a parity-check matrix holds only 0 and 1, and at least one 1: "
            "expand a base matrix of shifts first"
        )
    return scipy.sparse.csr_array(ones).sorted_indices()
