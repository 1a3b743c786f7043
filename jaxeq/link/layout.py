"""Where a frame's known symbols stand among its data."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Inexact, Int, Shaped

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_int
from jaxeq.link.constellation import Constellation, mean_energy
from jaxeq.numerics.arrays import AnyArray, floating, take_rows


class Layout(eqx.Module):
    """Symbol t of a frame is known[t] + gain[t] × a point of the constellation.

    The gain is 0 for a known symbol, and otherwise 1, or a scrambler's rotation. An unknown symbol
    that is not `data` belongs to a neighbouring frame.

    Several streams send side by side: symbol t × streams + s is that of stream s in period t. The
    symbols of one period all have the same gain.
    """

    known: Inexact[AnyArray, " symbols"]
    gain: Inexact[AnyArray, " symbols"]
    data: Int[AnyArray, " data"]
    source: Int[AnyArray, " symbols"]
    """Each symbol's place in the data, or one past their end."""
    lead: int = eqx.field(static=True)
    """The number of known symbols in front, which an equalizer need not visit."""
    is_plain: bool = eqx.field(static=True)
    """Whether all symbols after the lead are data, and not scrambled."""
    known_until: int = eqx.field(static=True)
    longest_gap: int = eqx.field(static=True)
    """The largest number of unknown symbols in a row."""
    is_excerpt: bool = eqx.field(static=True)
    """Whether other symbols came before the frame, in place of silence."""
    streams: int = eqx.field(static=True)

    def __init__(
        self,
        known: np.ndarray,
        gain: np.ndarray,
        data: np.ndarray,
        is_excerpt: bool = False,
        streams: int = 1,
    ) -> None:
        self.known, self.gain, self.data = known, gain, data.astype(np.int32)
        source = np.full(len(known), len(data), np.int32)
        source[data] = np.arange(len(data))
        self.source, self.is_excerpt, self.streams = source, is_excerpt, streams
        # Excerpts of one signal differ at their start, and must still share a compiled program.
        self.lead = 0 if is_excerpt else int(np.argmax(gain != 0))
        self.is_plain = len(data) == len(known) - self.lead and bool((gain[data] == 1).all())
        at = np.flatnonzero(gain == 0)
        self.known_until = int(at.max(initial=-1)) + 1
        self.longest_gap = int(np.diff([-1, *at, len(known)]).max()) - 1

    @property
    def periods(self) -> int:
        return len(self.known) // self.streams

    def reach_of_known(self, taps: int) -> int:
        """How far into the frame's samples the known symbols reach, through so many taps."""
        return self.known_until // self.streams + taps - 1

    def available(self, taps: int, samples: int) -> Bool[np.ndarray, " samples"]:
        """Which of the frame's samples were received, and hold nothing of earlier symbols."""
        times = np.arange(self.periods + taps - 1)
        return (times < samples) & (times >= self.is_excerpt * (taps - 1))

    def spread(self, x: Shaped[Array, "data *batch"]) -> Shaped[Array, "time *batch"]:
        """Place the data's values on the time axis after the lead, with zeros at known symbols."""
        padded = jnp.pad(x, [(0, 1)] + [(0, 0)] * (x.ndim - 1))
        return x if self.is_plain else take_rows(padded, self.source[self.lead :])

    def gather(self, x: Shaped[Array, "time *batch"]) -> Shaped[Array, "data *batch"]:
        return x if self.is_plain else take_rows(x, self.data - self.lead)

    def symbols(self, points: Inexact[Array, "time *batch"]) -> Inexact[Array, "symbols *batch"]:
        """All of a frame's symbols, from the points on the time axis after the lead."""
        if self.is_plain and not self.lead:
            return points
        along = (slice(None), *[None] * (points.ndim - 1))
        padded = jnp.pad(points, [(self.lead, 0)] + [(0, 0)] * (points.ndim - 1))
        return floating(self.known)[along] + floating(self.gain)[along] * padded


def plain_layout(symbols: int, streams: int = 1) -> Layout:
    return Layout(np.zeros(symbols), np.ones(symbols), np.arange(symbols), streams=streams)


def make_layout(
    data: int, constellation: Constellation, preamble: object, pilots: object, streams: int = 1
) -> Layout:
    """The layout of a preamble, the data, and with `pilots` = (D, P), P pilots for every D.

    `data` counts the symbols of all streams, and the other numbers those of each.
    """
    periods = data // streams
    run, group = periods + 1, np.zeros((0, streams))
    if pilots is not None:
        if not isinstance(pilots, (tuple, list)) or len(pilots) != 2:
            raise InputError(
                f"pilots must be (D, P): P known symbols, or your own, after every D of data; "
                f"not {pilots!r:.60}"
            )
        run = checked_int("the data symbols between pilots", pilots[0], 1, periods)
        group = _known_symbols("pilots", pilots[1], constellation, periods // run, streams)
    given = 0 if preamble is None else preamble
    first = _known_symbols("preamble", given, constellation, 1, streams)
    total = len(first) + periods + len(group)
    checked_int("the symbols in a frame", total * streams, 1, limits.FRAME_BITS)
    pilots_before = np.arange(periods) // run * (len(group) // max(periods // run, 1))
    known, gain = np.zeros((total, streams), np.result_type(first, group)), np.zeros(total)
    gain[len(first) + np.arange(periods) + pilots_before] = 1
    known[gain == 0] = np.concatenate([first, group])
    gain = np.repeat(gain, streams)
    return Layout(known.ravel(), gain, np.flatnonzero(gain), streams=streams)


def _known_symbols(
    what: str, given: object, constellation: Constellation, times: int, streams: int
) -> Inexact[np.ndarray, "periods streams"]:
    """The user's symbols, repeated; or so many of a maximal-length sequence, at the mean energy.

    Each stream multiplies that sequence by its own Walsh function, which makes them orthogonal.
    """
    values = np.asarray(checked_array(what, given))
    count = checked_int(
        f"the length of the {what}",
        len(values) if values.ndim else values.item(),
        0,
        limits.FRAME_BITS // times // streams,
    )
    if not count:
        return np.zeros((0, streams))
    if values.ndim:
        is_shaped = values.shape[1:] == (streams,) or (values.ndim == 1 and streams == 1)
        if not is_shaped or not np.isfinite(values).all():
            form = (
                "a flat list of" if streams == 1 else f"a column for each of {streams} streams, of"
            )
            raise InputError(f"the {what} must be a count, or {form} finite symbols")
        values = values * 1.0 if values.imag.any() else values.real * 1.0
        return np.tile(values.reshape(count, streams), (times, 1))
    degree = max(2, (count * times).bit_length())
    state = np.random.RandomState(degree).randint(2, size=degree) | (np.arange(degree) == 0)
    signs = 1.0 - 2 * scipy.signal.max_len_seq(degree, state, count * times)[0]
    walsh = (-1.0) ** np.bitwise_count(np.arange(len(signs))[:, None] & np.arange(streams))
    unit = (1 + 1j) / np.sqrt(2) if constellation.is_complex else 1
    return signs[:, None] * walsh * unit * np.sqrt(mean_energy(constellation))
