"""Where a frame's known symbols stand among its data."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int, Shaped

from jaxeq import limits
from jaxeq.checks import InputError, checked_int
from jaxeq.link.blocks import Blocks
from jaxeq.link.constellation import Constellation
from jaxeq.link.known_symbols import known_symbols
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
    blocks: Blocks | None = eqx.field(static=True)
    """The blocks, if they have a cyclic prefix. Its symbols are not `data`, but have a `source`."""

    def __init__(
        self,
        known: np.ndarray,
        gain: np.ndarray,
        data: np.ndarray,
        is_excerpt: bool = False,
        streams: int = 1,
        blocks: Blocks | None = None,
    ) -> None:
        self.known, self.gain, self.data = known, gain, data.astype(np.int32)
        source = np.full(len(known), len(data), np.int32)
        source[data] = np.arange(len(data))
        self.source, self.is_excerpt, self.streams, self.blocks = (
            source,
            is_excerpt,
            streams,
            blocks,
        )
        # Excerpts of one signal differ at their start, and must still share a compiled program.
        self.lead = 0 if is_excerpt else int(np.argmax(gain != 0))
        at = np.flatnonzero(gain == 0)
        if blocks:
            self.lead, at = blocks.start * streams, np.flatnonzero(known)  # without the filler
            copies = self.lead + np.flatnonzero(np.repeat(~blocks.is_body, streams))
            source[copies] = source[copies + blocks.size * streams]
        self.is_plain = len(data) == len(known) - self.lead and bool((gain[data] == 1).all())
        self.known_until = int(at.max(initial=-1)) + 1
        self.longest_gap = int(np.diff([-1, *at, len(known)]).max()) - 1

    @property
    def periods(self) -> int:
        return len(self.known) // self.streams

    @property
    def known_periods(self) -> int:
        """The length of the preamble and all pilots, without any copies of them."""
        added = self.blocks.number * self.blocks.prefix + self.blocks.filler if self.blocks else 0
        return self.periods - added - len(self.data) // self.streams

    def in_blocks(self, cyclic_prefix: object) -> "Layout":
        """This layout, with all after the preamble cut into blocks that have a cyclic prefix."""
        streams, start = self.streams, self.lead // self.streams
        blocks = Blocks.of(cyclic_prefix, start, self.periods - start)
        total = start + blocks.number * (blocks.prefix + blocks.size)
        checked_int("the symbols in a frame", total * streams, 1, limits.FRAME_BITS)
        order = np.concatenate([np.arange(start), start + blocks.originals])
        known, gain = (
            np.pad(np.reshape(x, (-1, streams)), ((0, blocks.filler), (0, 0)))[order].ravel()
            for x in (self.known, self.gain)
        )
        is_body = np.repeat(np.pad(blocks.is_body, (start, 0)), streams)
        return Layout(known, gain, np.flatnonzero(is_body * gain), streams=streams, blocks=blocks)

    def without_blocks(self) -> "Layout":
        """The inverse of `in_blocks`."""
        if not (blocks := self.blocks):
            return self
        bodies = np.flatnonzero(np.pad(blocks.is_body, (blocks.start, 0), constant_values=True))
        kept = bodies[: len(bodies) - blocks.filler]
        known, gain = (
            np.reshape(x, (-1, self.streams))[kept].ravel() for x in (self.known, self.gain)
        )
        return Layout(known, gain, np.flatnonzero(gain), streams=self.streams)

    def reach_of_known(self, taps: int) -> int:
        """How far into the frame's samples the known symbols reach, through so many taps."""
        return -(-self.known_until // self.streams) + taps - 1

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
        group = known_symbols("pilots", pilots[1], constellation, periods // run, streams)
    given = 0 if preamble is None else preamble
    first = known_symbols("preamble", given, constellation, 1, streams)
    total = len(first) + periods + len(group)
    checked_int("the symbols in a frame", total * streams, 1, limits.FRAME_BITS)
    pilots_before = np.arange(periods) // run * (len(group) // max(periods // run, 1))
    known, gain = np.zeros((total, streams), np.result_type(first, group)), np.zeros(total)
    gain[len(first) + np.arange(periods) + pilots_before] = 1
    known[gain == 0] = np.concatenate([first, group])
    gain = np.repeat(gain, streams)
    return Layout(known.ravel(), gain, np.flatnonzero(gain), streams=streams)
