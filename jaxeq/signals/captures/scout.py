"""A search for the timing and phase along a whole chunk, on the output of a linear equalizer.

Small steps from decisions follow only a track that is nearly right. Here Viterbi's algorithm finds
the likeliest path through a grid of all timings and phases, which needs no decisions.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from jaxeq.numerics.arrays import floating
from jaxeq.numerics.tracing import compiled
from jaxeq.signals.captures.search import smoothed
from jaxeq.signals.captures.sent import least_distance
from jaxeq.signals.captures.spectrum import upsampled
from jaxeq.signals.captures.track import PHASE, TIME, Track

_BINS = 16, 8, 4  # symbols, between which the path may move: fewer if the phase is fast
_APART = 64  # symbols, over which a smoothed track still shows how far the phase moved
_MOVES = 1, 3  # the most steps of such a move, in timing and in phase
_STEP_COST = 2.0  # in nats
_FINE = 8  # steps of the grid that move the outermost point by the least distance
_MOST_TIMES, _MOST_PHASES = 32, 64
_CELLS = 256  # of the table of likelihoods, along I and along Q
_ZERO = 0.05  # of the data's root mean square
_OUTLIER = -6.0  # the least log-likelihood of a symbol


def symmetry_of(points: np.ndarray) -> int:
    """Into how many equal turns a circle can be cut, that each leave the points as they are."""

    def is_kept(turns: int) -> bool:
        moved = points * np.exp(2j * np.pi / turns)
        nearly = min(least_distance(points), abs(moved - points).max()) / 3
        return abs(moved[:, None] - points).min(1).max() < nearly

    return next((turns for turns in (16, 8, 4, 2) if is_kept(turns)), 1)


class Scout:
    """For an equalizer whose output is one of the points, plus noise of this E|n|².

    `seen` is a track of the same link, which shows how fast the phase may change.
    """

    def __init__(
        self, points: np.ndarray, variance: float, constant: np.ndarray, seen: Track
    ) -> None:
        self._constant, self._is_real = constant, not np.iscomplexobj(points)
        self._symmetry, distance = symmetry_of(points), least_distance(points)
        self._has_leak = abs(constant).max() > distance / (2 * _FINE)  # which breaks the symmetry
        self._step = distance / abs(points).max() / _FINE
        # The variance of a laser's phase grows in proportion to time.
        phase = seen.values[PHASE]
        bends = phase[2 * _APART :] - 2 * phase[_APART:-_APART] + phase[: -2 * _APART]
        growth = bends.var() / (2 * _APART)
        self._bin = next((size for size in _BINS if growth * size < self._step**2), _BINS[-1])
        self._edge = abs(points).max() + distance
        # The grid's own coarseness adds to the noise.
        self._spread = (1 + self._is_real) * (variance + (distance / _FINE) ** 2 / 2)
        axis = np.linspace(-self._edge, self._edge, _CELLS)
        cells = axis[:, None] + 1j * (np.zeros(1) if self._is_real else axis)
        terms = -(abs(cells[..., None] - points) ** 2).astype(np.float32) / self._spread
        self._table = np.logaddexp(scipy.special.logsumexp(terms, -1), _OUTLIER)

    def scores(self, output: np.ndarray) -> Float[np.ndarray, "..."]:
        """The log-likelihood of each of the equalizer's outputs, whichever point was sent."""
        return _looked_up(self._table, self._edge, output)

    def moved(
        self, track: Track, output: np.ndarray, known: np.ndarray, before: Track | None
    ) -> Track:
        """The track along the likeliest path; the same object if that stays where it is.

        `output` is the equalizer's at every sample, before any real part or constant. `known` has
        the symbols that are no data, and NaN elsewhere. `before` is a track that is known to
        be right, and ends just after this one starts; with None, the start may be anywhere.
        """
        sps, count = len(output) // track.length, track.length // self._bin * self._bin
        times = min(2 * math.ceil(0.5 / self._step), _MOST_TIMES)
        circle = 2 * np.pi / (self._symmetry if np.isnan(known).all() and not self._has_leak else 1)
        turns = min(math.ceil(2 * np.pi / self._symmetry / self._step), _MOST_PHASES)
        turns = round(turns * self._symmetry * circle / (2 * np.pi))
        phases = circle * np.arange(turns) / turns if np.iscomplexobj(output) else np.zeros(1)

        # Timing i is i / times of a symbol late, or in the second half that much less one.
        offsets = (np.arange(times) + times // 2) % times - times // 2
        fine = upsampled(output, times // sps)
        grid = fine[(np.arange(count)[:, None] * times + offsets) % len(fine)]
        steps = jax.device_get(
            _likeliest_steps(
                floating(grid.reshape(-1, self._bin, *grid.shape[1:]) + 0j),
                floating(known[:count].reshape(-1, self._bin, known.shape[1]) + 0j),
                floating(np.exp(-1j * phases)),
                floating(self._constant + 0j),
                floating(self._table),
                floating(np.array([self._edge, self._spread, _STEP_COST * bool(before)])),
            )
        )
        if not steps.any():
            return track
        centres = self._bin * np.arange(len(steps)) + (self._bin - 1) / 2
        sizes = track.rates[TIME] / times, circle / len(phases)
        for row, path, size in zip((TIME, PHASE), steps.cumsum(0).T, sizes):
            path = smoothed(np.pad(path, 1, "edge"), 3)[1:-1]
            track = track.moved(row, size * np.interp(np.arange(track.length), centres, path))
        if before:  # paths that are whole circles apart are equally likely, but for their start
            shared = max(track.first, before.first), before.stop
            apart = (track.over(*shared).values - before.over(*shared).values)[PHASE].mean()
            track = track.moved(PHASE, -circle * round(apart / circle))
        return track


def _looked_up(table: Any, edge: Any, values: Any) -> Any:
    """The table's entries for these values, as arrays of NumPy or of JAX."""

    def cell(x: Any, cells: int) -> Any:
        return ((x / edge + 1) * (cells - 1) / 2).round().clip(0, cells - 1).astype("int32")

    return table[cell(values.real, table.shape[0]), cell(values.imag, table.shape[1])]


@compiled
def _likeliest_steps(
    grid: Inexact[Array, "bins symbols times streams"],
    known: Inexact[Array, "bins symbols streams"],
    turns: Inexact[Array, " phases"],
    constant: Inexact[Array, " streams"],
    table: Float[Array, "i q"],
    numbers: Float[Array, " 3"],
) -> Int[Array, "bins 2"]:
    """The steps of the likeliest path in timing and phase, on a grid that wraps round in both.

    The first is from 0 to where the path starts.
    """
    edge, spread, anchor = numbers
    shape = np.array([grid.shape[2], len(turns)])

    def signed(place: Array) -> Array:
        return (place + shape // 2) % shape - shape // 2

    def advance(total: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        moves = []
        for axis, most in enumerate(_MOVES):
            sizes = np.arange(-most, most + 1)
            options = jnp.stack([jnp.roll(total, i, axis) - _STEP_COST * abs(i) for i in sizes])
            total = options.max(0)
            moves.append(options.argmax(0) - most)
        values = now[0][:, :, None] * turns[:, None] + constant
        values = values.real if table.shape[1] == 1 else values
        told = now[1][:, None, None]
        if_known = jnp.maximum(-(abs(values - jnp.nan_to_num(told)) ** 2) / spread, _OUTLIER)
        scores = jnp.where(jnp.isnan(told), _looked_up(table, edge, values), if_known)
        # A frame's zeros show neither timing nor phase, whatever leaks through in them.
        is_zero = (abs(told) < _ZERO).all(-1, keepdims=True)
        total = total + jnp.where(is_zero, 0, scores).sum((0, 3))
        return total - total.max(), jnp.stack(moves)

    def back(place: Array, moves: Array) -> tuple[Array, Array]:
        in_phase = moves[1, place[0], place[1]]
        step = jnp.stack([moves[0, place[0], (place[1] - in_phase) % shape[1]], in_phase])
        return ((place - step) % shape).astype(place.dtype), step

    places = jnp.moveaxis(jnp.indices(tuple(shape)), 0, -1)
    start = -anchor * abs(signed(places)).sum(-1)
    total, moves = lax.scan(advance, start, (grid, known))
    last = jnp.stack(jnp.unravel_index(total.argmax(), total.shape))
    first, steps = lax.scan(back, last, moves, reverse=True)
    return steps.at[0].add(signed(first).astype(steps.dtype))
