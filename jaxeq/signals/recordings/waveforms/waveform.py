"""A single-carrier burst: a preamble, and then blocks of coded data with pilots."""

import dataclasses
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Int, UInt8

from jaxeq.link.codes.convolutional import RunningCode
from jaxeq.link.link import Link
from jaxeq.signals.recordings.waveforms.framing import Framing

PULSE_SPAN = 8  # symbols on each side of a pulse's middle
WORD = 32  # symbols in one correlation, which stay coherent despite a small carrier offset
MARGIN = 96  # bits of a running code that matter on each side of a block


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class AirInterface:
    """What all modes of a waveform share: all that the receiver knows before it finds a burst."""

    symbol_rate: float
    carrier_hz: float
    pulse: Callable[[np.ndarray], np.ndarray]
    """The pulse, as a function of time in symbols. It is its own matched filter."""
    bandwidth_hz: float
    """The bandwidth that the signal takes up."""
    noise_bandwidth_hz: float
    """The bandwidth in which noise is counted for the SNR."""
    largest_offset_hz: float
    sync: Complex[np.ndarray, " sync"]
    """The start of every mode's preamble, which the search looks for."""
    sync_period: int | None = None
    """The number of symbols from one sync to the next, if it repeats within a preamble."""
    lead_in: int = 0
    """The number of symbols of plain carrier before the preamble."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Waveform:
    """One mode of a waveform: its preamble, the link of each block, and its framing."""

    name: str
    air: AirInterface
    preamble: Complex[np.ndarray, " preamble"]
    block: Link
    framing: Framing
    pilot_period: int | None = None
    """Symbols after which the pilots repeat, if they do so but for a block's last ones. Those
    then mark the block's end and tell the mode, so a receiver can do without the preamble."""
    ends_early: bool = False
    """Whether the transmitter may stop within the last block, once its code is flushed."""

    @property
    def has_pilots(self) -> bool:
        return bool(self.block.layout.known_until)

    @property
    def run_starts(self) -> Int[np.ndarray, " runs"]:
        """Where each run of data begins in a block."""
        data = np.asarray(self.block.layout.data)
        return data[np.diff(data, prepend=-2) > 1]

    def pattern(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The `known` and `gain` of a layout, for symbols counted from the preamble's start."""
        at = first + np.arange(count)
        layout, after = self.block.layout, at - len(self.preamble)
        in_blocks = after >= 0
        if not self.framing.end_mark:
            in_blocks &= after < self.framing.blocks * self.block.symbols
        known, gain = (
            np.asarray(x, complex)[after % self.block.symbols] * in_blocks
            for x in (layout.known, layout.gain)
        )
        known += self.preamble.take(at, mode="clip") * ((at >= 0) & (after < 0))
        return known + ((-self.air.lead_in <= at) & (at < 0)), gain

    def block_start(self, index: int) -> int:
        return len(self.preamble) + index * self.block.symbols

    def symbols(self, blocks: UInt8[np.ndarray, "blocks bits"]) -> Complex[np.ndarray, " symbols"]:
        """The symbols of a whole burst that carries these blocks, with its lead-in."""
        code = self.block.code
        if isinstance(code, RunningCode):
            stream = np.pad(blocks.ravel(), MARGIN)
            wide = np.lib.stride_tricks.sliding_window_view(stream, code.k + 2 * MARGIN)[:: code.k]
            skipped = MARGIN * len(code.generators)
            coded = code.with_margins(MARGIN).encode(wide.T)[skipped:-skipped]
        else:
            coded = code.encode(blocks.T)
        data = np.asarray(self.block.modulate(jnp.asarray(coded))).T.ravel()
        if self.ends_early:
            data = data[: self._symbols_for(self.framing.flushed_after(blocks.ravel()))]
        return np.concatenate([np.ones(self.air.lead_in), self.preamble, data])

    def _symbols_for(self, bits: int) -> int:
        """The number of symbols that carry so many bits in order, up to the next run of data."""
        link, places = self.block, np.asarray(self.block.layout.data)
        whole, rest = divmod(bits, link.code.k)
        run_starts = self.run_starts
        later = run_starts[run_starts >= places[rest * len(places) // link.code.k]]
        return whole * link.symbols + int(later[0] if len(later) else link.symbols)


@dataclasses.dataclass(frozen=True, eq=False)
class WaveformFamily:
    """The modes that start with one sync."""

    name: str
    modes: tuple[Waveform, ...]
    undecoded: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """The preambles of other modes, by name. They are told apart so that none is taken for ours."""

    @property
    def air(self) -> AirInterface:
        return self.modes[0].air
