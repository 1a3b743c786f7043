"""The least Es/N0 at which a channel carries a rate, with independent and equally likely symbols.

The information rate is the mean of log p(r | x) − log p(r) over a long simulated sequence, and the
trellis's forward recursion gives the second term.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq.link.constellation import Constellation, alphabet_on, mean_energy, points_of
from jaxeq.numerics.arrays import components, floating, materialized
from jaxeq.numerics.lanes import CPU_LANES
from jaxeq.numerics.logsums import logsumexp, terms_of
from jaxeq.numerics.tracing import compiled
from jaxeq.receiver.s3_equalizers.trellis import trellis_fits
from jaxeq.runtime.devices import cpu_if_small

_BRANCHES = 2**28  # for each level that is tried
_SYMBOLS = 2**13, 2**20  # the least and the most
_SETTLING = 32  # steps that are not counted
_HIGHEST = 80  # dB


class Limit(NamedTuple):
    esn0_db: float
    is_bound: bool
    """Whether the trellis is too large, so that the limit is known only to be at least this."""


def information_limit(constellation: Constellation, taps: np.ndarray, rate: float) -> Limit | None:
    """The least Es/N0 for `rate` bits per symbol; None if no level is enough, as without a code.

    `taps` is one list, or a row for each branch.
    """
    if rate > constellation.bits_per_symbol * 0.995:
        return None
    alphabet = alphabet_on(constellation, np.iscomplexobj(taps))
    gain = 10 * np.log10(np.sum(abs(taps) ** 2))
    taps = np.atleast_2d(taps) / np.linalg.norm(taps)
    if trellis_fits(len(alphabet.points), taps.shape[1]):
        simulated = simulated_rate(constellation, alphabet, one_branch(taps))
        return Limit(_crossing(lambda db: simulated(db)[0], rate) - gain, False)

    # Neither a channel without ISI nor Gaussian symbols can do worse.
    response = np.sum(abs(np.fft.fft(taps, max(4096, 4 * taps.shape[1]))) ** 2, 0)
    if not constellation.is_complex:  # real symbols see the mean of ±f, in one dimension
        response = response + np.roll(response[::-1], 1)
    share = 1 if constellation.is_complex else 0.5
    gaussian = _crossing(lambda db: share * np.log2(1 + response * 10 ** (db / 10)).mean(), rate)
    without_isi = simulated_rate(constellation, alphabet, np.ones(1))
    flat = _crossing(lambda db: without_isi(db)[0], rate)
    return Limit(max(gaussian, flat) - gain, True)


def one_branch(taps: Inexact[np.ndarray, "branches taps"]) -> Inexact[np.ndarray, " taps"]:
    """Taps with the same autocorrelation as all branches together, and so the same likelihoods."""
    if len(taps) == 1:
        return taps[0]
    correlation = np.sum([np.correlate(branch, branch, "full") for branch in taps], 0)
    correlation[taps.shape[1] - 1] += 1e-9  # parts the double roots on the unit circle
    roots = np.roots(np.where(abs(correlation) > 1e-12, correlation, 0))
    factor = np.atleast_1d(np.poly(roots[abs(roots) < 1]))
    factor = factor.astype(complex) if np.iscomplexobj(taps) else factor.real
    return factor / np.linalg.norm(factor)


def _crossing(rate_at: Callable[[float], float], rate: float) -> float:
    cached, low = functools.cache(rate_at), 10 * np.log10(2**rate - 1) - 0.1  # under Shannon's
    while cached(low + 4) < rate and low < _HIGHEST:
        low += 4
    if cached(low) >= rate or low >= _HIGHEST:
        return low
    return scipy.optimize.brentq(lambda db: cached(db) - rate, low, low + 4, xtol=0.005)


def simulated_rate(
    constellation: Constellation, alphabet: Constellation, taps: np.ndarray
) -> Callable[[float], tuple[float, float]]:
    """A function from Es/N0 to the information rate and its standard error, for unit energy.

    All levels have the same noise.
    """
    points, length = points_of(alphabet), len(taps)
    outputs = points[np.indices((len(points),) * length).reshape(length, -1)].T @ taps
    steps = int(np.clip(_BRANCHES // len(outputs), *_SYMBOLS)) // CPU_LANES + _SETTLING
    random = np.random.default_rng(0)
    sent = random.choice(points, (steps + length - 1, CPU_LANES))
    clean = sum(tap * sent[length - 1 - delay :][:steps] for delay, tap in enumerate(taps))
    noise = random.normal(size=(steps, CPU_LANES, 2)) @ [1, 1j * np.iscomplexobj(outputs)]
    noise = noise if np.iscomplexobj(outputs) else noise.real
    given = -np.mean(abs(noise[_SETTLING:]) ** 2, 0) / 2 + np.log(len(points))
    rails = constellation.bits_per_symbol // alphabet.bits_per_symbol

    @cpu_if_small()
    def rate_at(esn0_db: float) -> tuple[float, float]:
        scale = np.sqrt(2 * 10 ** (esn0_db / 10) / mean_energy(constellation))
        branches = floating(scale * outputs.reshape(-1, len(points)).T)
        evidence = _evidence(floating(scale * clean + noise), branches)[_SETTLING:]
        by_lane = rails * (given - np.mean(np.asarray(evidence), 0, dtype=float)) / np.log(2)
        return float(by_lane.mean()), float(by_lane.std(ddof=1) / CPU_LANES**0.5)

    return rate_at


@compiled
def _evidence(
    received: Inexact[Array, "time lanes"], outputs: Inexact[Array, "oldest states"]
) -> Float[Array, "time lanes"]:
    """log Σ p(sample | branch) p(state | earlier samples), with unit noise in each dimension."""
    size, states = outputs.shape

    def step(alpha: Array, sample: tuple[Array, ...]) -> tuple[Array, Array]:
        def branch(before: Array, output: tuple[Array, ...]) -> Array:
            distance = sum((r - y[:, None]) ** 2 for r, y in zip(sample, output))
            return jnp.tile(before, (states // len(before), 1)) - distance / 2

        split = (
            alpha.reshape(-1, size, alpha.shape[1]).swapaxes(0, 1)
            if states > 1
            else jnp.stack([alpha] * size)
        )
        alpha = materialized(logsumexp(terms_of(branch, split, components(outputs))))
        total = jax.nn.logsumexp(alpha, 0)
        return alpha - total, total

    return lax.scan(step, jnp.zeros((states, received.shape[1])), components(received))[1]
