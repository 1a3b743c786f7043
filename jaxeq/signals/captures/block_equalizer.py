"""Running a soft equalizer on a stream without silence, as overlapping blocks side by side."""

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jaxeq.link.channels.channel import Channel
from jaxeq.link.codes.code import Uncoded
from jaxeq.link.constellation import Constellation
from jaxeq.link.layout import Layout
from jaxeq.link.link import Link
from jaxeq.numerics.lanes import CPU_LANES
from jaxeq.receiver.receiver import Receiver
from jaxeq.signals.captures.training import TrainedModel

_BLOCK = 256  # symbols whose LLRs a block gives
CHUNK = CPU_LANES * _BLOCK  # symbols that are equalized at once
MARGIN = 192  # symbols around them, whose samples the blocks and the filters may read
_PASSES = 12


class BlockEqualizer:
    """The receiver `shortened` with a trellis of `size` symbols; or with no size, `map`."""

    def __init__(self, trained: TrainedModel, size: int | None) -> None:
        self._models, self._decorrelation = trained.models, trained.decorrelation
        self._streams = streams = trained.streams.decided
        self.guard = self._models[0].span + 24
        """The number of symbols added to each side of a block, over which its ends cease to
        matter."""
        self._length = _BLOCK + 2 * self.guard
        constellation, count = Constellation(self._models[0].points), self._length * streams
        bits = count * constellation.bits_per_symbol
        layout = Layout(np.zeros(count), np.ones(count), np.arange(count), True, streams)
        link = Link(Uncoded(bits), constellation, interleaver=np.arange(bits), streams=streams)
        link = link.with_layout(layout)
        if size is None:
            self._receiver = Receiver(link, "map", iterations=1)
        else:
            self._receiver = Receiver(
                link, "shortened", iterations=_PASSES, pga_size=size, exact_sums=True
            )

    def __call__(
        self,
        linearized: Inexact[np.ndarray, "samples signals"],
        is_inside: Bool[np.ndarray, " samples"],
    ) -> Float[np.ndarray, " bits"]:
        """The LLRs of a chunk, from its samples with their margins.

        Those within a guard of the capture's end, or beyond it, mean nothing.
        """
        model, sps, signals = (
            self._models[0],
            self._models[0].sps,
            [*zip(self._models, linearized.T)],
        )
        white = np.column_stack([x.whitened(y) - np.resize(x.constant, len(y)) for x, y in signals])
        variances = np.column_stack([x.noise.variance(y) for x, y in signals])
        pulses = np.stack([x.taps[:, : self._streams] for x in self._models], 1)

        # Blocks are counted by their first symbol. One that would pass the end is moved back.
        wanted = MARGIN - self.guard + _BLOCK * np.arange(CPU_LANES)
        end = int(np.flatnonzero(is_inside).max(initial=0) + 1) // sps
        firsts = np.minimum(wanted, max(end + model.lead - self._length, model.lead))
        rows = np.arange(self._length * sps)[:, None] + (firsts - model.lead) * sps

        # Dividing by the noise's deviation makes the noise even, and the taps change instead. The
        # sample itself stands in for the level, which is still unknown.
        weights = self._decorrelation * variances[rows][:, :, None] ** -0.5
        received = np.einsum("nbak,nbk->nab", weights, white[rows])
        if model.noise.grows:
            taps = np.einsum("nbak,lks->nlasb", weights, pulses)
            taps = taps[..., 0, :] if self._streams == 1 else taps
        else:
            taps = weights[0, 0] @ pulses
            taps = taps[..., 0] if self._streams == 1 else taps
        streams = None if self._streams == 1 else self._streams
        llr = self._receiver(received, Channel(taps, sps=sps, streams=streams), 1.0).llr

        by_symbol = np.asarray(llr).reshape(self._length, -1, CPU_LANES).transpose(2, 0, 1)
        places = self.guard + (wanted - firsts)[:, None] + np.arange(_BLOCK)
        return by_symbol[np.arange(CPU_LANES)[:, None], places.clip(0, self._length - 1)].ravel()
