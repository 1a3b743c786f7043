"""The exact error rates of any constellation without a code or ISI, deciding for the nearest point.

Follow a ray from the point that was sent. Circular noise carries it past the distance r with the
probability exp(−r²/N0), whatever the angle, and the mean of that over Rayleigh fading is known too.
"""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float

from jaxeq.link.constellation import Constellation, mean_energy, points_of, rail_of

MOST_POINTS = 64  # unless it is square QAM
_ANGLES = 720


def error_rates(
    constellation: Constellation,
    esn0_db: Float[np.ndarray, " levels"],
    fading: Float[np.ndarray, " paths"] | None = None,
) -> tuple[Float[np.ndarray, " levels"], Float[np.ndarray, " levels"]]:
    """The bit and symbol error rates without a code or ISI.

    `fading` has the mean energies of independent Rayleigh paths that are all combined.

    With fading, only the bit error rate of square QAM is exact.
    """
    rail = rail_of(constellation)
    alphabet = rail or constellation
    distance, bits, symbols = _crossings(alphabet)
    effective = np.positive if fading is None else _faded(fading)
    ber, ser = np.zeros((2, len(esn0_db)))
    for i, level in enumerate(esn0_db):
        exponent = distance**2 * 10 ** (level / 10) / mean_energy(constellation)
        beyond = np.exp(-effective(exponent))
        ber[i], ser[i] = beyond @ bits / alphabet.bits_per_symbol, beyond @ symbols
    return ber, ser * (2 - ser) if rail else ser


def _faded(energies: Float[np.ndarray, " paths"]) -> Callable[[np.ndarray], np.ndarray]:
    """The function from x to −log E[exp(−x × the paths' energy)], tabled for thousands of paths."""
    logs = np.linspace(-60, 60, 1201)
    sums = np.log1p(np.outer(np.exp(logs), energies)).sum(1)
    spline = scipy.interpolate.CubicSpline(logs, np.log(sums))
    return lambda x: np.exp(spline(np.log(x).clip(logs[0], logs[-1])))


def _crossings(alphabet: Constellation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the rays cross a decision boundary, and the bit and symbol errors that each adds."""
    points = points_of(alphabet).astype(complex)
    sent, ray = np.divmod(np.arange(len(points) * _ANGLES), _ANGLES)
    direction = np.exp(2j * np.pi * (ray + 0.5) / _ANGLES)
    # |r e − d|² − r² = height + r slope, and the nearest point has the lowest of these lines.
    offsets = points - points[sent, None]
    height, slope = abs(offsets) ** 2, -2 * (offsets * direction[:, None].conj()).real
    found, nearest = [], sent
    while len(sent):
        own = np.arange(len(sent)), nearest
        closing = slope[own][:, None] - slope
        meeting = (height - height[own][:, None]) / np.maximum(closing, 1e-12)
        meeting = np.where(closing > 1e-12, meeting, np.inf)
        following, distance = meeting.argmin(1), meeting.min(1)
        change = np.bitwise_count(sent ^ following).astype(int) - np.bitwise_count(sent ^ nearest)
        on = np.isfinite(distance)
        found.append(np.stack([distance, change, nearest == sent])[:, on])
        sent, nearest, height, slope = sent[on], following[on], height[on], slope[on]
    distance, bits, symbols = np.concatenate(found, 1)
    return distance, bits / (len(points) * _ANGLES), symbols / (len(points) * _ANGLES)
