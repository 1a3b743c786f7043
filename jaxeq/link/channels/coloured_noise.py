"""Autoregressive noise of order p: making it, and whitening it.

Both use one table of prediction-error filters. Row n has the filter of order n, scaled so that it
keeps the noise's variance. Sample n is whitened by row min(n, p), since only n samples precede it.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, is_traced, warn
from jaxeq.numerics.arrays import AnyArray, add, floating, resized

_WEAKEST = 1e-5  # of the correlation matrix's eigenvalues: float32 must still factor it


def checked_correlation(given: object) -> Inexact[AnyArray, " lags"] | None:
    """A user's correlation from lag 0, or None for white noise."""
    if given is None:
        return None
    values = checked_array("noise_correlation", given) * 1.0
    if values.ndim != 1 or not 1 <= len(values) <= limits.NOISE_LAGS + 1:
        raise InputError(
            f"noise_correlation is one list of 1 to {limits.NOISE_LAGS + 1} values from lag 0, as "
            f"in [1, 0.5], not shape {values.shape}"
        )
    if not is_traced(values):
        first = complex(values[0])
        is_lone = len(values) == 1 and first != 1  # meant for lag 1, since it would say nothing
        if not np.isfinite(values).all() or abs(first.imag) >= 1e-6 * first.real or is_lone:
            raise InputError(
                "noise_correlation must be finite, and start with the 1 of lag 0, as in [1, 0.5]"
            )
        values = np.asarray(values / first.real, complex)
        values = values if values[1:].imag.any() else values.real
        if np.linalg.eigvalsh(scipy.linalg.toeplitz(values))[0] < _WEAKEST:
            raise InputError(
                "no noise has this noise_correlation, or its past would predict it exactly. It "
                "starts at lag 0; if it is of band-limited noise, multiply the later lags by 0.999"
            )
        if abs(first - 1) > 1e-4:
            warn(
                f"noise_correlation starts with {first.real:g}, which is read as lag 0 and scaled "
                "to 1, as it does not set the noise's power. If it is lag 1, put a 1 in front"
            )
    return values if len(values) > 1 else None


def whitening_filters(
    correlation: Inexact[AnyArray, "lags *batch"],
) -> Inexact[AnyArray, "lags lags *batch"]:
    """The table of whitening filters for the correlation E[n[t + k] conj(n[t])].

    It takes a NumPy or a JAX array.
    """
    xp = correlation.__array_namespace__()
    row, column = np.indices((len(correlation),) * 2)
    entries = xp.moveaxis(correlation / correlation[0].real, 0, -1)[..., abs(row - column)]
    whitening = xp.linalg.inv(xp.linalg.cholesky(xp.where(row >= column, entries, entries.conj())))
    table = whitening[..., row, abs(row - column)] * (row >= column)
    return xp.moveaxis(table, (-2, -1), (0, 1))


def colour_noise(
    white: Inexact[Array, "samples *batch"], filters: Inexact[Array, "lags lags *#batch"]
) -> Inexact[Array, "samples *batch"]:
    """Turn white noise into the stationary noise that these filters would whiten back to it."""
    order = len(filters) - 1

    def sample(past: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = filters[now[1]]
        value = (now[0] - add(weights[1:] * past)) / weights[0]
        return jnp.concatenate([value[None], past[:-1]]), value

    silence = jnp.zeros_like(resized(white, order), jnp.result_type(white, filters))
    return lax.scan(sample, silence, (white, jnp.minimum(jnp.arange(len(white)), order)))[1]


def whitened(
    x: Inexact[AnyArray, "branches rows taps frames"],
    filters: Inexact[AnyArray, "lags lags frames"],
    sps: int,
    along: tuple[int, ...],
    exact: tuple[int, int] | None = None,
    streams: int = 1,
) -> Inexact[AnyArray, "branches _ taps frames"]:
    """Pass branches of samples or taps through the whitening filter, keeping their length.

    A delay of one period shifts them `along` these axes: the taps' by `streams` places. By default
    the filter is the one of full order. If `exact` is (rows, samples), the result has so many rows,
    which start with the lower orders, and are 0 after so many samples.
    """
    order, xp = len(filters) - 1, (x if is_traced(x) else filters).__array_namespace__()
    rows, samples = exact or (1, 0)
    phase = np.arange(sps)[:, None]
    times = np.arange(rows) * sps + phase
    orders = np.where(times < samples, np.minimum(times, order), -1) if exact else 0 * times + order
    by_phase, terms = x.reshape(-1, sps, *x.shape[1:]), []
    for delay, source in itertools.product(range(-(-order // sps) + 1), range(sps)):
        lag = delay * sps + phase - source
        if (is_used := (lag >= 0) & (lag <= orders)).any():
            weights = filters[orders, lag.clip(0, order)] * is_used[..., None]
            steps = 0, delay * (1 in along), delay * streams * (2 in along), 0
            late = xp.pad(by_phase[:, source], [(step, 0) for step in steps])
            terms.append(weights[:, :, None] * late[:, None, : x.shape[1], : x.shape[2]])
    total = sum(terms[1:], terms[0])
    return total.reshape(len(x), *total.shape[2:])


def edge_noise(
    filters: Inexact[Array, "lags lags frames"], samples: int
) -> Float[Array, "longer frames"]:
    """The variance at each time of a finite stretch of noise, after the filter of full order.

    It is 1 except where the filter overlaps their ends.
    """
    order = len(filters) - 1
    units = floating(np.eye(order + 1))[:, :, None] * jnp.ones(filters.shape[2])
    noise = colour_noise(units, filters[:, :, None])  # as a sum of independent parts
    parts = (
        jnp.pad(w * noise, ((k, order - k), (0, 0), (0, 0))) for k, w in enumerate(filters[-1])
    )
    variance = (abs(add(parts)) ** 2).sum(1)
    times = np.arange(samples + order)
    rows = np.where(times < samples, np.minimum(times, order), times - samples + order + 1)
    return variance[rows]
