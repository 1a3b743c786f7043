"""Taking out the noise that one whitening filter for all samples leaves at a frame's ends.

The filter lacks the noise before the frame and after it. A fixed equalizer would trust those few
loud samples like any other, and lose the symbols around them.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq.numerics import stacked
from jaxeq.numerics.arrays import column_sums
from jaxeq.numerics.fourier import FFTGrid
from jaxeq.receiver.messages import power
from jaxeq.receiver.s1_initialization.known_symbols import DataSignal

_GUARD = 64  # zeros that keep the frame's two ends apart
_MOST_STEPS = 6  # of conjugate gradients, which are exact after one for each loud sample
_LEAST_NOISE = 100  # units in the last place of the signal's power


def without_edge_noise(frame: DataSignal, loud_samples: int) -> DataSignal:
    """Subtract the linear MMSE estimate of a frame's excess noise, made from all of its samples.

    With D the excess, and K the inverse covariance of all else in the samples y, both relative to
    the noise, that estimate is √D u, where (1 + √D K √D) u = √D K y.
    """
    if frame.excess is None or not frame.available.all():
        return frame
    received, taps = frame.received.swapaxes(0, 1), frame.constant_taps
    is_complex = jnp.iscomplexobj(received)
    circle = FFTGrid.around(len(received) + _GUARD, is_complex)
    scale = lax.stop_gradient(lax.rsqrt(power(taps).sum((0, 1, 2)) + 1e-30))
    transfer = circle.spectrum(taps * scale)
    root = jnp.sqrt(frame.excess + 1e-12)[:, None]
    ridge = (1 + is_complex) * frame.noise_var * scale**2 / frame.symbol_energy
    ridge = jnp.maximum(ridge, _LEAST_NOISE * jnp.finfo(ridge.dtype).eps)
    gram = stacked.gram_of(transfer)
    weights = stacked.inverted(ridge[:, None] * stacked.identity_like(gram) + gram)

    def unexplained(x: Array) -> Array:
        """K x: what the linear MMSE estimate of the symbols leaves of these samples."""
        symbols = stacked.times(
            weights, stacked.times(stacked.adjoint(transfer), circle.spectrum(x))
        )
        return x - circle.signal(stacked.times(transfer, symbols), len(x))

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        solution, residual, direction = state
        image = direction + root * unexplained(root * direction)
        before = _inner(residual, residual) + floor
        length = (before - floor) / (_inner(direction, image) + floor)
        solution, residual = solution + length * direction, residual - length * image
        return (
            solution,
            residual,
            residual + _inner(residual, residual) / before * direction,
        ), None

    wanted = root * unexplained(received * scale)
    floor = lax.stop_gradient(1e-8 * _inner(wanted, wanted) + 1e-15)
    start = jnp.zeros_like(wanted), wanted, wanted
    (solution, _, _), _ = lax.scan(step, start, length=min(loud_samples, _MOST_STEPS))
    quiet = received - root * solution / scale
    return dataclasses.replace(frame, received=quiet.swapaxes(0, 1))


def _inner(
    a: Inexact[Array, "samples branches lanes"], b: Inexact[Array, "samples branches lanes"]
) -> Float[Array, " lanes"]:
    return column_sums((a.conj() * b).real.reshape(-1, a.shape[-1]))
