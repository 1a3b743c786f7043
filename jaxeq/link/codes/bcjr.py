"""BCJR on the trellis of a shift register, in probabilities.

Branch r is the register's content, newest bit highest. It leaves state r % states and enters state
r >> 1, so both recursions are butterflies that need a reshape and no gather.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxeq.numerics.arrays import add, materialized, product, unstacked
from jaxeq.numerics.elementary import exp, log_ratio
from jaxeq.numerics.primitives import symmetric_map, with_tangents
from jaxeq.numerics.windows import WHOLE, Windows, derivative_in_windows, in_windows

_FORGETTING = 12  # constraint lengths
_TOLERANCE = 0.02  # of a state's probability, where two windows meet


class Trellis(NamedTuple):
    generators: tuple[int, ...]
    message: int
    """The register's parity under this mask is the information bit."""


def bcjr(
    llr: Float[Array, "time outputs frames"],
    trellis: Trellis,
    first: Float[np.ndarray, "states cases"],
    last: Float[np.ndarray, "states cases"],
    windows: Windows = WHOLE,
) -> tuple[Float[Array, "time outputs frames"], Float[Array, "time frames"]]:
    """Decode by BCJR: the coded bits' extrinsic LLRs, and the information bits' posterior LLRs.

    A path starts where a column of `first` is 1, and ends where the same column of `last` is. Each
    column has its own lanes. The arrays are folded into `windows`, and completed by `llr_beyond`.
    """
    recursions = functools.partial(_recursions, trellis=trellis, first=first, last=last)

    def llrs(sums: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        *extrinsic, message = (log_ratio(*pair) for pair in sums)
        return jnp.stack(extrinsic), message

    def run(windows: Windows, llr: Array) -> tuple[Array, Array]:
        return recursions(windows, exp(-_bounded(llr)), _probabilities, llrs)

    def decode(_: tuple[()], llr: Array) -> tuple[Array, Array]:
        if first.shape[1] > 1 or windows != WHOLE:
            return run(windows, llr)
        return in_windows(run, llr, llr_beyond(last), reach_of(len(first)))

    def tangents(_: tuple[()], *folded: PyTree) -> tuple[Array, Array]:
        whole = jax.tree.map(windows.unfold, folded)
        return jax.tree.map(windows.fold, _tangents(recursions, last, *whole))

    return with_tangents(decode, tangents, (), llr)


def llr_beyond(last: Float[np.ndarray, "states cases"]) -> float:
    """The LLR of the coded bits that would follow a frame which ends in one of these states.

    After the zero state come more zeros. After a free end, nothing is known.
    """
    return 0.0 if last.all() else np.inf


def reach_of(states: int) -> int:
    """The number of trellis steps after which a recursion has forgotten its start."""
    return _FORGETTING * states.bit_length()


def _floor(dtype: np.dtype) -> float:
    """The least probability of a state, whose square can still be represented.

    It revives paths that a confident but wrong input would otherwise rule out for good.
    """
    return 10 * float(np.sqrt(np.finfo(dtype).tiny))


def _bounded(llr: Array) -> Array:
    """Clip LLRs, so that the odds of one step stay well above the floor on probabilities."""
    most = round(-np.log(_floor(llr.dtype)) / 2.75)
    return jnp.clip(llr, -most, most)


def _probabilities(odds: Array) -> list[tuple[Array, Array]]:
    return [(1 / (1 + x), x / (1 + x)) for x in unstacked(odds)]


def _pairs(probabilities: Float[Array, "bits 2 lanes"]) -> list[tuple[Array, Array]]:
    return [(zero, one) for zero, one in map(unstacked, unstacked(probabilities))]


def _recursions(
    windows: Windows,
    series: Float[Array, "time ... frames"],
    probabilities_of: Callable[[Array], list[tuple[Array, Array]]],
    result_of: Callable[[list[tuple[Array, Array]]], PyTree],
    trellis: Trellis,
    first: np.ndarray,
    last: np.ndarray,
) -> PyTree:
    """Run the forward and backward recursions, and apply `result_of` to the sums at each time.

    Each bit has two sums: over the paths on which it is 0, and over those on which it is 1.

    A bit's sums leave out its own chances. The message comes last, and need have none.
    """
    generators, message = trellis
    (states, cases), frames = first.shape, series.shape[-1]
    lanes, floor = cases * frames, _floor(series.dtype)
    branches = np.arange(2 * states)
    bits = np.bitwise_count(branches & np.array([*generators, message])[:, None]) % 2
    patterns, pattern_of = np.unique(bits.T, axis=0, return_inverse=True)

    def over_cases(x: Array) -> Array:
        return x if cases == 1 else x.reshape(cases, frames).sum(0)

    def weigh(probabilities: list[tuple[Array, Array]], metric: Array) -> Array:
        """Branch probabilities, scaled so that `metric` is normalised on the way."""
        factors = (jnp.where(b[:, None], p[1], p[0]) for b, p in zip(bits, probabilities))
        return product(factors) * jnp.tile(1 / over_cases(add(lax.stop_gradient(metric))), cases)

    def forward(alpha: Array, now: Array) -> tuple[Array, Array]:
        gamma = weigh(probabilities_of(now), alpha).reshape(2, states, lanes)
        pairs = (gamma * alpha).reshape(states, 2, lanes)
        return pairs[:, 0] + pairs[:, 1] + floor, alpha

    def backward(beta: Array, inputs: tuple[Array, Array]) -> tuple[Array, PyTree]:
        now, alpha = inputs
        p, before, after = probabilities_of(now), unstacked(alpha), unstacked(beta)
        gamma = weigh(p, beta).reshape(states, 2, lanes)
        pairs = (gamma * beta[:, None]).reshape(2, states, lanes)
        mass = [
            materialized(
                add(
                    before[r % states] * after[r >> 1]
                    for r in branches[pattern_of.ravel() == i].tolist()
                )
            )
            for i in range(len(patterns))
        ]

        def sums_of(j: int) -> tuple[Array, Array]:
            others = [i for i in range(len(p)) if i != j]
            sums = [jnp.full(lanes, floor**2, series.dtype)] * 2
            for pattern, weight in zip(patterns, mass):
                sums[pattern[j]] += product([weight, *(p[i][pattern[i]] for i in others)])
            return over_cases(sums[0]), over_cases(sums[1])

        return pairs[0] + pairs[1] + floor, result_of([sums_of(j) for j in range(len(bits))])

    series = jnp.tile(series, cases)
    alpha, beta = (jnp.repeat(jnp.asarray(end, series.dtype), frames, 1) for end in (first, last))
    scan = functools.partial(windows.scan, guess=jnp.ones_like(alpha), tolerance=_TOLERANCE)
    return scan(backward, beta, (series, scan(forward, alpha, series)), reverse=True)


def _tangents(
    recursions: Callable[..., PyTree],
    last: Float[np.ndarray, "states cases"],
    llr: Array,
    decoded: tuple[Array, Array],
    change: Array,
) -> tuple[Array, Array]:
    """The change of the decoder's outputs for a change of its input LLRs.

    The sum Z over all paths is linear in each bit's chances, and a bit's sums are its gradient.

    So their Jacobian is Z's Hessian, which is symmetric, and a gradient needs no transposed scan.
    """

    def hessian_in(windows: Windows, series: tuple[Array, Array]) -> Array:
        def sums(probabilities: Array) -> tuple[Array, tuple[Array, Array]]:
            """Every bit's sums, whose change is wanted; and the first bit's, which give Z."""
            return recursions(windows, probabilities, _pairs, lambda x: (jnp.array(x), x[0]))

        probabilities, change = series
        if windows != WHOLE:  # −1 marks the steps that complete the last window
            beyond = jnp.array([0.5, 0.5] if last.all() else [1.0, 0.0])[:, None]
            probabilities = jnp.where(probabilities < 0, beyond, probabilities)
        _, slope, first = jax.jvp(sums, (probabilities,), (change,), has_aux=True)
        total = probabilities[:, 0, 0] * first[0] + probabilities[:, 0, 1] * first[1]
        return slope * (1 / total)[:, None, None]

    def hessian(probabilities: Array, change: Array) -> Array:
        series = probabilities, change
        if last.shape[1] > 1:
            return hessian_in(WHOLE, series)
        return derivative_in_windows(hessian_in, series, (-1, 0), reach_of(len(last)))

    # The message is one more bit, of which nothing is known.
    llr, change = (
        jnp.pad(x, ((0, 0), (0, 1), (0, 0))) for x in jax.jvp(_bounded, (llr,), (change,))
    )
    ((zero, one),) = _probabilities(exp(-llr)[None])
    # Beyond this, the floor has long set the LLRs, and the products below would overflow.
    most = -1.5 * np.log(_floor(llr.dtype))
    extrinsic = jnp.concatenate([decoded[0], decoded[1][:, None]], 1).clip(-most, most)
    # Z over each of a bit's sums. Chances that move by these keep Z still, and so nothing cancels.
    over_zero, over_one = zero + one * exp(-extrinsic), zero * exp(extrinsic) + one
    step = zero * one * change
    moved = jnp.stack([step / over_one, -step / over_zero], 2)
    by_zero, by_one = jnp.unstack(symmetric_map(hessian, jnp.stack([zero, one], 2), moved), axis=2)
    result = by_zero * over_zero - by_one * over_one
    return result[:, :-1], result[:, -1]
