"""Following taps that change, when neither their speed nor their paths are known.

The taps are taken as a stationary Gaussian process: a Gaussian Doppler spectrum times a covariance
between the taps. The second matters, since two paths fill a dozen taps but span two dimensions.
Both are measured from the samples, and the taps are then the posterior mean. FFTs and conjugate
gradients keep the work close to linear in the frame's length.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxeq.link.channels.taps import unit_energy
from jaxeq.numerics.arrays import floating
from jaxeq.numerics.matrices import cholesky, eigenvectors, inverse
from jaxeq.receiver.estimation.statistics import NormalEquations, TapEstimate
from jaxeq.receiver.messages import power

BLOCK = 16  # samples over which the taps count as constant
_SPREADS = 24  # candidates for the Doppler spread
# The least of them, in cycles a frame. Much slower fading looks like none, and to assume too much
# only costs a little noise, where to assume too little loses the frame at any SNR.
_SLOWEST = 0.2
# The noise is 1 by design, but a short frame's fit hides it, and would be taken for the channel.
_LEAST_NOISE = 1.5
_SHORTEST_PERIOD = 64  # of the process, in blocks. It must not tie a frame's end to its start
_STRONG = 2  # directions that choose it
_ACCURACY, _ROUNDS = 0.2, 150  # of conjugate gradients: in deviations of the noise, and at most
_FAINT = 0.25  # a direction's power is at least this share of what noise alone would show


def track_taps(
    known: NormalEquations, taps: Inexact[Array, "blocks taps lanes"], fastest: float, bridges: bool
) -> TapEstimate:
    """Improve an estimate of changing taps.

    `fastest` bounds the Doppler spectrum's standard deviation, in cycles per block.

    If it `bridges`, it also settles the blocks that hold no pilots, which takes longer.
    """
    inputs = (x.astype(complex) for x in (*known, taps))
    return jax.vmap(functools.partial(_track_lane, fastest=fastest, bridges=bridges), -1, -1)(
        *inputs
    )


def _track_lane(
    gram: Array, output: Array, taps: Array, fastest: float, bridges: bool
) -> TapEstimate:
    blocks, length = taps.shape
    # In these coordinates, a block's measurement has white noise of unit variance on average.
    mean = lax.stop_gradient(gram.mean(0))
    root = cholesky(mean + (1e-4 * jnp.trace(mean).real / length + 1e-20) * jnp.eye(length))
    whitening = inverse(root).conj().T
    unexplained = output - (gram * taps[:, None]).sum(2)
    measured = lax.stop_gradient(taps @ root.conj() + unexplained @ whitening.conj())
    spreads = np.geomspace(min(_SLOWEST / blocks, fastest), fastest, _SPREADS)
    best, strengths, directions = _learn_prior(measured, spreads)

    size = scipy.fft.next_fast_len(max(2 * blocks, _SHORTEST_PERIOD))
    prior = floating(_spectra(spreads, size))[best, :, None] * strengths
    basis = whitening @ directions

    # The unknowns are the taps' spectral lines, scaled so that the system is near the identity.
    fitted = prior / (1 + prior)

    def synthesize(lines: Array) -> Array:
        return jnp.fft.ifft(lines * jnp.sqrt(fitted), axis=0, norm="ortho")[:blocks] @ basis.T

    def analyse(values: Array) -> Array:
        return jnp.fft.fft(values @ basis.conj(), size, axis=0, norm="ortho") * jnp.sqrt(fitted)

    def normal(lines: Array) -> Array:
        return lines / (1 + prior) + analyse((gram * synthesize(lines)[:, None]).sum(2))

    # Only the prior holds the taps between pilots, and at a high SNR it leaves little residual.
    accuracy = _ACCURACY * (lax.rsqrt(1 + strengths.max()) if bridges else 1)
    lines, _ = jax.scipy.sparse.linalg.cg(
        normal, analyse(output), tol=1e-6, atol=accuracy, maxiter=_ROUNDS
    )
    return TapEstimate(
        synthesize(lines), power(basis) @ fitted.mean(0), blocks * fitted.mean(0).sum()
    )


def _learn_prior(
    measured: Complex[Array, "blocks taps"], spreads: Float[np.ndarray, " spreads"]
) -> tuple[Int[Array, ""], Float[Array, " taps"], Complex[Array, "taps taps"]]:
    """The index of the likeliest Doppler spread, and the eigensystem of the taps' covariance."""
    blocks = len(measured)
    strengths, directions = eigenvectors(measured.T @ measured.conj() / blocks)
    taper = unit_energy(np.hanning(blocks + 2)[1:-1])
    tapered = measured @ directions.conj() * floating(taper)[:, None]
    periodogram = power(jnp.fft.fft(tapered, axis=0))
    noise = jnp.maximum(jnp.median(periodogram) / np.log(2), _LEAST_NOISE)

    # Whittle's likelihood of each spread.
    shapes = floating(_mean_periodograms(spreads, taper))
    strong = jnp.maximum(strengths[-_STRONG:] - noise, noise / blocks)
    expected = noise + shapes[..., None] * strong
    best = jnp.argmin((jnp.log(expected) + periodogram[:, -_STRONG:] / expected).sum((1, 2)))

    # Only the frequencies that hold the channel tell of its covariance.
    band = 1 - noise / expected[best, :, -1]
    lines = jnp.fft.fft(measured, axis=0, norm="ortho")
    strengths, directions = eigenvectors(lines.T * band @ lines.conj() / blocks)
    leaked = noise * band.mean()
    return best, jnp.maximum(strengths - leaked, _FAINT * leaked), directions


def _mean_periodograms(
    spreads: Float[np.ndarray, " spreads"], taper: Float[np.ndarray, " blocks"]
) -> Float[np.ndarray, "spreads blocks"]:
    """The expected periodogram of a path of unit power, for each spread, with the taper's leakage.

    At a high SNR the leakage stands above the noise, and would be taken for fast fading.
    """
    blocks = len(taper)
    overlap = np.fft.irfft(abs(np.fft.rfft(taper, 2 * blocks)) ** 2)[:blocks]
    correlation = overlap * np.exp(-2 * (np.pi * spreads[:, None] * np.arange(blocks)) ** 2)
    return np.maximum(2 * np.fft.fft(correlation).real - 1, 0)


def _spectra(
    spreads: Float[np.ndarray, " spreads"], size: int
) -> Float[np.ndarray, "spreads size"]:
    """A Gaussian over the FFT's frequencies for each spread, with mean 1.

    It is made from a periodic autocorrelation, so that one narrower than a line keeps its variance.
    """
    lags = np.cos(2 * np.pi * np.arange(size) / size) - 1
    return np.maximum(np.fft.fft(np.exp((spreads[:, None] * size) ** 2 * lags)).real, 0)
