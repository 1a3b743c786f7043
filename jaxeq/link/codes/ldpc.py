"""LDPC codes: any parity-check matrix, decoded by sum-product on a flooding schedule."""

import itertools
import math
import operator
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_int
from jaxeq.link.codes.code import TRUSTED_LLR, Code, CodeFacts, Decoded, is_plain_or_stateful
from jaxeq.link.codes.systematic_encoder import SystematicEncoder, systematic_encoder
from jaxeq.numerics.arrays import AnyArray, add, count_rows, product, take_rows, unstacked
from jaxeq.numerics.tracing import compiled

Matrix: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
ROUNDS = 20
# With a state: the fewest rounds in a turbo iteration, and those of all iterations together. Bits
# that were not sent take rounds to fill.
_FEWEST_ROUNDS, _FEWEST_ROUNDS_IF_PUNCTURED, _ROUNDS_IN_ALL = 3, 8, 80
# Raise this by 100 whenever the counts of the decoder that keeps its messages change.
STATE_REVISION = 100
_SURE_LLR = 35.0  # beyond this, a bit is certain whatever one check says
_LARGEST_LLR = 80.0  # whose odds float32 can hold
_FACTORS = 4  # odds that can be multiplied without overflow


class CheckMessages(eqx.Module):
    """The state that an LDPC decoder carries from one turbo iteration to the next."""

    odds: Float[Array, "row_weight checks lanes"]
    """The odds that each check gives each of its bits."""
    llr: Float[Array, "n lanes"]
    """The sum of those messages at each bit, as an LLR."""
    rounds: int = eqx.field(static=True)
    """The rounds of message passing in each turbo iteration."""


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
    _encoder: SystematicEncoder
    # Light rows and columns are padded with an index one past the end.
    _bits_of_check: Int[np.ndarray, "row_weight checks"]
    _edges_of_bit: Int[np.ndarray, "column_weight n"]

    def __init__(self, parity_check: Matrix, *, iterations: int | None = None) -> None:
        self._is_fixed = iterations is not None
        rounds = ROUNDS if iterations is None else iterations
        self.iterations = checked_int("the decoder's iterations", rounds, 1, limits.ITERATIONS)
        matrix = checked_matrix(parity_check)
        self.n = matrix.shape[1]
        checks = [row.tolist() for row in np.split(matrix.indices, matrix.indptr[1:-1])]
        self._encoder = systematic_encoder(checks, self.n)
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

    def init_decoder_state(
        self, lanes: int, iterations: int, is_punctured: bool
    ) -> CheckMessages | None:
        # A subclass may have its own decode_lanes, which the state would pass by.
        if self._is_fixed or not is_plain_or_stateful(self, LDPCCode):
            return None
        fewest = _FEWEST_ROUNDS_IF_PUNCTURED if is_punctured else _FEWEST_ROUNDS
        rounds = min(max(fewest, math.ceil(_ROUNDS_IN_ALL / iterations)), ROUNDS)
        odds = jnp.ones((*self._bits_of_check.shape, lanes))
        return CheckMessages(odds, jnp.zeros((self.n, lanes)), rounds)

    def decode_with_state(
        self, llr: Float[Array, "n lanes"], state: CheckMessages
    ) -> tuple[Decoded, CheckMessages]:
        # The old messages came from worse LLRs, and at full strength would hold on to their
        # mistakes. So their LLRs are scaled by 3/4.
        root = jnp.sqrt(state.odds)
        weakened = CheckMessages(root * jnp.sqrt(root), 0.75 * state.llr, state.rounds)
        return self._decode(llr, weakened, state.rounds)

    def _decode(
        self, llr: Float[Array, "n lanes"], start: CheckMessages | None, rounds: int
    ) -> tuple[Decoded, CheckMessages]:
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

        if start is None:
            first = jnp.ones((*self._bits_of_check.shape, llr.shape[1]), llr.dtype), channel
        else:
            first = start.odds, jnp.exp(jnp.clip(llr + start.llr, -_SURE_LLR, _SURE_LLR))
        (messages, _), _ = lax.scan(step, first, length=rounds)
        from_checks = add(map(jnp.log, at_bits(messages)))
        posterior = llr + from_checks
        odd = add((_gather(posterior, self._bits_of_check, fill=1) < 0).astype(int)) & 1
        failed = count_rows(odd == 1)
        message = take_rows(jnp.clip(posterior, -1e30, 1e30), self._encoder.free)
        return Decoded(from_checks, message, failed), CheckMessages(messages, from_checks, rounds)

    def __str__(self) -> str:
        return f"{super().__str__()}, LDPC with {self._bits_of_check.shape[1]} checks"

    def code_facts(self) -> CodeFacts:
        is_plain = type(self) is LDPCCode
        return CodeFacts(
            TRUSTED_LLR,
            has_time_order=False,
            has_one_length=True,
            given_rounds=self.iterations if self._is_fixed else None,
            state_revision=STATE_REVISION,
            parity_check=self._matrix if is_plain else None,
            unrecoverable_bits=self._unrecoverable_bits if is_plain else None,
        )

    def working_values(self) -> int:
        return 3 * self._bits_of_check.size + 6 * self.n

    def _matrix(self) -> scipy.sparse.csr_array:
        """The parity-check matrix, rebuilt from the decoder's tables."""
        bits = np.asarray(self._bits_of_check)
        places, checks = np.nonzero(bits < self.n)
        ones = np.ones(len(checks), np.int8), (checks, bits[places, checks])
        return scipy.sparse.csr_array(ones, (bits.shape[1], self.n))

    def _unrecoverable_bits(self, is_sent: np.ndarray) -> int:
        """The number of information bits that belief propagation cannot find from the sent bits."""
        matrix, is_unknown = self._matrix().astype(int), ~is_sent
        while (is_solved := is_unknown & (matrix.T @ (matrix @ is_unknown == 1) > 0)).any():
            is_unknown &= ~is_solved
        return int(is_unknown[np.asarray(self._encoder.free)].sum())


def _check_update(
    soft_bits: Float[Array, "weight checks lanes"],
) -> Float[Array, "weight checks lanes"]:
    """The update at the checks: from each edge's tanh(LLR/2) to the odds that the others give."""
    soft = unstacked(soft_bits)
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
    return jnp.where(
        (index < len(x))[..., None], take_rows(x, jnp.minimum(index, len(x) - 1)), fill
    )


def _padded(lists: list[list[int]], filler: int) -> Int[np.ndarray, "longest lists"]:
    return np.array(list(itertools.zip_longest(*lists, fillvalue=filler)), np.int32)


def quasi_cyclic(shifts: Int[np.ndarray, "rows columns"], size: int) -> scipy.sparse.csr_array:
    """The matrix whose blocks are identities, rotated right by these shifts. −1 is a zero block."""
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
    matrix: scipy.sparse.sparray = (
        given if is_sparse else checked_array("the parity-check matrix", given)
    )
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
