"""The partial Gaussian approximation (S3): a discrete sum over the strongest interferers."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import Constellation, points_of, rail_of
from jaxeq.numerics.arrays import (
    Components,
    add,
    components,
    copies,
    dot,
    floating,
    greater,
    materialized,
    unstacked,
)
from jaxeq.numerics.logsums import LogSum, log_add, terms_of
from jaxeq.numerics.primitives import with_transpose
from jaxeq.numerics.rows import calls_in_a_kernel, in_rows
from jaxeq.numerics.tracing import on_cpu
from jaxeq.numerics.windows import WHOLE, Windows
from jaxeq.receiver.messages import Belief, Gaussian, evaluate_at_points
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s2_smoothers.joint_belief import SetMember, Triangle, joint_extrinsic
from jaxeq.receiver.s3_equalizers.lags import DEFAULT_SIZE, LagRule, LagSets, resolve_lag_rule
from jaxeq.receiver.s3_equalizers.part import DiscreteEqualizer, Message
from jaxeq.receiver.s3_equalizers.pga_gradient import pull_back
from jaxeq.receiver.s3_equalizers.pga_members import (
    PaddedFrame,
    add_members,
    padded_frame,
    read_members,
)

# Partial sums held at once. On a CPU the temporaries then fit in the L1 cache.
_CPU_VALUES, _ACCELERATOR_VALUES = 2**10, 2**26
COSTLY = "costly"  # marks a message that takes longer than all the rest of an iteration


class PGAEqualizer(DiscreteEqualizer):
    """The paper's equalizer: the strongest interferers are discrete, and the rest Gaussian."""

    rule: LagRule = dataclasses.field(default_factory=LagRule)
    settings: ClassVar = ("damping", "rho", "pga_size")
    works_in_windows: ClassVar = True
    is_switchable: ClassVar = True

    def message(
        self, observed: Observation, prior: Gaussian, log_prior: Message, belief: Belief
    ) -> Message:
        return pga(
            belief, log_prior, observed.alphabet, observed.sets, self.exact_sums, observed.windows
        )

    def lag_rule(self) -> LagRule:
        return self.rule

    def with_rule(self, rule: LagRule) -> Self:
        return dataclasses.replace(self, rule=rule)

    def fitted(self, alphabet: Constellation, channel: ChannelResponse) -> Self:
        rule = resolve_lag_rule(
            self.rule,
            alphabet,
            channel.span,
            channel.constant_taps,
            streams=channel.streams,
            splits=True,
        )
        # With few points, the rounded maximum would save little.
        exact_sums = self.exact_sums or len(alphabet.points) <= 4 or rule.size == 1
        return dataclasses.replace(self, rule=rule, exact_sums=exact_sums)


class _Factor(NamedTuple):
    """The terms of the hypotheses' log weight that belong to a member which has no value yet."""

    shift: Components
    coupling: list[Components]
    """The member's coupling to each later member."""
    weights: list[Array]
    """The member's log prior less its energy: for each point, or for the points of each rail."""


def pga(
    belief: Belief,
    log_prior: Float[Array, "points time lanes"],
    alphabet: Constellation,
    sets: LagSets,
    exact: bool = True,
    windows: Windows = WHOLE,
) -> Float[Array, "points time lanes"]:
    """The log of the PGA message to each symbol: the paper's equation (10).

    The priors must be those of independent bits.
    """
    points, length, lanes = log_prior.shape
    if max(sets.sizes) > 1:
        frame = padded_frame(
            belief, log_prior, sets, _block(points, length // sets.period, lanes), windows
        )

    def message(size: int) -> Array:
        if size == 1:
            return evaluate_at_points(belief.extrinsic, alphabet)
        options: dict[str, Any] = {
            "size": size,
            "length": length,
            "alphabet": alphabet,
            "exact": exact,
        }
        function, transposed = (functools.partial(f, **options) for f in (_message, _transposed))
        result = with_transpose(
            function, transposed, dataclasses.replace(sets, weights=None), frame
        )
        return checkpoint_name(result, COSTLY) if size > DEFAULT_SIZE else result

    def weighted(size: int, weight: Array) -> Array:
        def share() -> Array:
            by_time = copies(weight, length // len(weight)).reshape(length, lanes)
            return copies(by_time, points) * message(size)

        if sets.is_relaxed:
            return share()
        return lax.cond((weight == 0).all(), lambda: jnp.zeros_like(log_prior), share)

    if sets.weights is None:
        return message(sets.sizes[0])
    return add(weighted(size, weight) for size, weight in zip(sets.sizes, sets.weights))


def _block(values: int, length: int, lanes: int) -> int:
    """How many symbol times to process at once, if each holds so many values in each lane."""
    most = _CPU_VALUES if on_cpu() else _ACCELERATOR_VALUES
    return min(length, max(-(-16 // lanes), most // (values * lanes)))


def _message(
    sets: LagSets, frame: PaddedFrame, size: int, length: int, alphabet: Constellation, exact: bool
) -> Float[Array, "points time lanes"]:
    """The message for one set, a block of times at a time, so that the work stays in the cache.

    On an accelerator, one kernel sums a small set's hypotheses for all times, and stores none.
    """
    points, _, lanes = frame.symbols.log_prior.shape
    total = functools.partial(_sum_hypotheses, alphabet=alphabet, exact=exact)
    periods = length // sets.period
    block = _block(points ** (size - 1), periods, lanes)
    if not on_cpu():
        members, row = read_members(frame, sets, size, jnp.array(0), periods), (periods, lanes)
        if calls_in_a_kernel(total, *members, row=row):
            total, block = functools.partial(in_rows, total, row=row), periods
            if sets.period == 1:
                return total(*members)

    def add_block(message: Array, place: tuple[Array, ...]) -> tuple[Array, None]:
        start, row, column = place
        new = total(*read_members(frame, sets, size, start, block))
        corner = jnp.zeros_like(row), row, column
        return lax.dynamic_update_slice(message, new, corner, allow_negative_indices=False), None

    rows = np.minimum(np.arange(0, periods, block), periods - block)  # the last may overlap
    blank = jnp.zeros_like(frame.symbols.log_prior, shape=(points, periods, sets.period * lanes))
    message, _ = lax.scan(add_block, blank, _places(rows, sets.period, lanes))
    return message.reshape(points, length, lanes)


def _places(rows: np.ndarray, period: int, lanes: int) -> tuple[Array, ...]:
    """The first time of each block; and its corner in an array that has a period in each row."""
    row, stream = (
        jnp.asarray(x.ravel(), jnp.int32) for x in np.meshgrid(rows, range(period), indexing="ij")
    )
    return row * period + stream, row, stream * lanes


def _transposed(
    sets: LagSets,
    frame: PaddedFrame,
    cotangent: Float[Array, "points time lanes"],
    size: int,
    length: int,
    alphabet: Constellation,
    exact: bool,
) -> PaddedFrame:
    """The cotangent of the padded frame, for a cotangent of the message.

    The frame's cotangent. JAX's own would give every block one that is as long as the frame.
    """
    points, _, lanes = cotangent.shape
    periods = length // sets.period
    block = _block(points**size, periods, lanes)
    cotangent = cotangent.reshape(points, periods, -1)
    cotangent = jnp.pad(cotangent, ((0, 0), (0, -periods % block), (0, 0)))

    def of_block(total: PaddedFrame, place: tuple[Array, ...]) -> tuple[PaddedFrame, None]:
        start, row, column = place
        corner, shape = (jnp.zeros_like(row), row, column), (points, block, lanes)
        given = lax.dynamic_slice(cotangent, corner, shape, allow_negative_indices=False)
        members = read_members(frame, sets, size, start, block)
        return add_members(total, sets, start, *pull_back(*members, given, alphabet, exact)), None

    places = _places(np.arange(0, periods, block), sets.period, lanes)
    return lax.scan(of_block, jax.tree.map(jnp.zeros_like, frame), places)[0]


def _sum_hypotheses(
    members: list[SetMember], covariance: Triangle, alphabet: Constellation, exact: bool
) -> Float[Array, "points time lanes"]:
    """Sum over all members but the first, as a tree with one `vmap` for each but the last."""
    points, rail = floating(points_of(alphabet)), rail_of(alphabet)

    def hypothesis(x: Components, weight: Array, factors: list[_Factor]) -> LogSum:
        """Give the first of the remaining members the value x, and sum over the others."""
        own, *later = factors
        given = [f._replace(shift=_less(f.shift, c, x)) for f, c in zip(later, own.coupling)]
        others = log_add(each_value(given), exact) if given[1:] else last_sum(given[0])
        return LogSum(weight + dot(x, own.shift) + others.peak, others.scale)

    def each_value(factors: list[_Factor]) -> LogSum:
        (weights,), rest = factors[0].weights, [factors[0]._replace(weights=[]), *factors[1:]]
        return jax.vmap(hypothesis, (0, 0, None))(components(points), weights, rest)

    def last_sum(last: _Factor) -> LogSum:
        """Sum over the last member.

        For square QAM that is a product of two sums of √Q terms each.
        """

        def over(points: Array, weights: Array, shift: Components) -> LogSum:
            scores = terms_of(lambda x, w: w + dot(x, shift), components(points), weights)
            return log_add(LogSum(scores), exact)

        if rail is None:
            return over(points, last.weights[0], last.shift)
        i, q = (over(floating(points_of(rail)), w, (s,)) for w, s in zip(last.weights, last.shift))
        return LogSum(
            i.peak + q.peak, None if i.scale is None or q.scale is None else i.scale * q.scale
        )

    def factor(m: int) -> _Factor:
        shift, precision = potentials[m]
        # The symbol's own prior stays out, as the message is extrinsic.
        values, priors = points_of(alphabet), [members[m].log_prior if m else 0.0]
        if rail is not None and m == size - 1:
            grid = members[m].log_prior.reshape(len(rail.points), -1, *precision.shape)
            values, priors = points_of(rail), [_best(grid.swapaxes(0, 1)), _best(grid)]
        energy = floating(np.abs(values) ** 2 / 2)[:, None, None] * precision
        row = [components(coupling[m, n]) for n in range(m + 1, size)]
        return _Factor(components(shift), row, [materialized(prior - energy) for prior in priors])

    potentials, coupling = joint_extrinsic(members, covariance)
    size = len(members)
    return each_value([factor(m) for m in range(size)]).log()


def _less(shift: Components, coupling: Components, x: Components) -> Components:
    """Compute shift − conj(coupling) × x, from the real and imaginary parts of each."""
    if len(shift) == 1:
        return (shift[0] - coupling[0] * x[0],)
    if len(coupling) == 1:
        return shift[0] - coupling[0] * x[0], shift[1] - coupling[0] * x[1]
    return shift[0] - dot(coupling, x), shift[1] - dot(coupling, (x[1], -x[0]))


def _best(grid: Array) -> Array:
    """One rail's log prior, at the other's likeliest value, where no huge LLR rounds it away."""
    return functools.reduce(greater, unstacked(grid))
