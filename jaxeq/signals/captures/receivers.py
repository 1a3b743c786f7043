"""Going through a capture, a chunk at a time, with every receiver on the same samples."""

import collections
import functools
from collections.abc import Generator, Iterator
from concurrent.futures import Future
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Inexact

from jaxeq.link.constellation import bits_of_labels
from jaxeq.receiver.s3_equalizers.trellis import trellis_fits
from jaxeq.runtime.devices import DevicePool
from jaxeq.runtime.xla import cores
from jaxeq.signals.captures.baselines import Baseline, train_baseline
from jaxeq.signals.captures.block_equalizer import CHUNK, MARGIN, BlockEqualizer
from jaxeq.signals.captures.following import Block, Follower
from jaxeq.signals.captures.streams import Streams
from jaxeq.signals.captures.track import Track
from jaxeq.signals.captures.training import TrainedModel

OVERLAP = 64  # symbols at each end of a chunk, where its track is less sure, that are not kept
KEPT = CHUNK - 2 * OVERLAP
_MOST_WORKERS = 4


class Lock(NamedTuple):
    """A place from which the receivers can go on: the end of a track, and what is sent there."""

    track: Track
    streams: Streams


class Chunk(NamedTuple):
    """What the receivers made of some symbols. Each array has a row for each of them."""

    track: Track
    llr: dict[str, Float[np.ndarray, "symbols counted width"]]
    """The LLRs of each receiver, by its name."""
    samples: Inexact[np.ndarray, "symbols sps"]
    """Those of the first signal."""
    sliced: Inexact[np.ndarray, "symbols streams"]
    """The input of the DFE's slicer."""

    def part(self, start: int, stop: int | None = None) -> Self:
        kept = self.only(slice(start, stop))
        return kept._replace(track=kept.track._replace(first=self.track.first + start))

    def only(self, rows: slice | np.ndarray) -> Self:
        track = Track(self.track.first, self.track.values[:, rows])
        llr = {name: each[rows] for name, each in self.llr.items()}
        return type(self)(track, llr, self.samples[rows], self.sliced[rows])

    def then(self, later: "Chunk") -> Self:
        llr = {name: np.concatenate([each, later.llr[name]]) for name, each in self.llr.items()}
        samples, sliced = (np.concatenate(pair) for pair in zip(self[2:], later[2:]))
        return type(self)(self.track.then(later.track), llr, samples, sliced)


class CaptureReceivers:
    """The trained receivers. After the training, none is told a symbol of the data."""

    def __init__(self, trained: TrainedModel, size: int | None, with_map: bool) -> None:
        self.trained, self.front, self.models = trained, trained.front, trained.models
        self.points, self._decided = self.models[0].points, trained.streams.decided
        points, self._span = len(self.points), self.models[0].span * self._decided
        self.size = min(size or {2: 6, 4: 4, 8: 3, 16: 2, 32: 2, 64: 2}.get(points, 1), self._span)
        self.has_map = with_map and trellis_fits(points, self._span)
        # With the whole pulse, shortened is map, which takes only one pass.
        self._is_whole = self.size == self._span and trellis_fits(points, self._span)
        self._equalizer = BlockEqualizer(trained, None if self._is_whole else self.size)
        samples = np.column_stack([each.samples for each in trained.signals])
        linearized = trained.linearized(samples, trained.symbols)
        self.baselines: dict[str, Baseline] = {
            "ffe": train_baseline(trained, linearized, has_feedback=False),
            "dfe": train_baseline(trained, linearized, has_feedback=True),
        }
        self.follower = Follower(trained, self.baselines["ffe"], self._equalizer)
        known, is_data = self.follower.known, self.follower.known[:, 0] >= 0
        differing = (known ^ self.follower.decisions)[is_data]
        is_wrong = bits_of_labels(differing.ravel(), points.bit_length() - 1)
        self.training_ber = is_wrong.reshape(len(differing), trained.streams.counted, -1).mean(0)
        """The BER on the training symbols, for each signal that is counted and each of its bits."""

    @property
    def sizes(self) -> dict[str, str]:
        """The size of each receiver, in words."""
        points, (ffe, dfe) = len(self.points), self.baselines.values()
        return {
            "ffe": f"{len(ffe.lags)} taps",
            "dfe": f"{len(dfe.lags)} taps and {dfe.feedback.shape[1]} of feedback",
            "shortened": f"{points ** (self.size - 1)} states",
            "map": f"{points}^{self._span - 1} states",
        }

    def described(self) -> dict[str, str]:
        lines = {"ffe, dfe": "least squares on the training symbols, not MMSE from the taps"}
        if not trellis_fits(len(self.points), self._span):
            lines["left out"] = f"map, which would need {self.sizes['map']}"
        return lines

    def chunks(self, lock: Lock, is_anchored: bool = True) -> Generator[Chunk, None, None]:
        """Equalize chunk by chunk, from the end of the lock's track to the last whole symbol.

        Unless the lock `is_anchored`, its timing and phase are only guesses.
        """

        def with_map(chunk: Chunk, llr: np.ndarray) -> Chunk:
            kept = lock.streams.llr_of_bits(llr)[OVERLAP:][: chunk.track.length]
            return chunk._replace(llr=chunk.llr | {"map": kept})

        others = self._without_map(lock, is_anchored)
        if not self.has_map or self._is_whole:
            for chunk, _ in others:
                same = {"map": chunk.llr["shortened"]} if self.has_map else {}
                yield chunk._replace(llr=chunk.llr | same)
            return
        # Nothing waits for the decisions of map, which is the slowest, so other cores take it.
        exact, workers = BlockEqualizer(self.trained, None), min(cores(), _MOST_WORKERS)
        pending: collections.deque[tuple[Chunk, Future[np.ndarray]]] = collections.deque()
        with DevicePool(workers) as pool:
            for i, (chunk, block) in enumerate(others):
                pending.append((chunk, pool.submit(0, functools.partial(exact, *block[3:]))))
                if len(pending) > (workers if i else 0):  # the first compiles it for all
                    chunk, future = pending.popleft()
                    yield with_map(chunk, future.result())
            yield from (with_map(chunk, future.result()) for chunk, future in pending)

    def _without_map(self, lock: Lock, is_anchored: bool) -> Iterator[tuple[Chunk, Block]]:
        (track, streams), sps = lock, self.front.sps
        before = streams.symbols(track.stop - MARGIN, track.stop).labels[:, : self._decided]
        newest_first = self.points[before.ravel()[::-1]]
        pasts = {name: newest_first[: x.feedback.shape[1]] for name, x in self.baselines.items()}
        ahead = max(self._equalizer.guard, *(1 - x.lags[0] // sps for x in self.baselines.values()))
        count, kept = KEPT, slice(MARGIN + OVERLAP, MARGIN + OVERLAP + KEPT)
        while count == KEPT:
            block, shortened = self.follower.next_chunk(
                track, track.stop - OVERLAP, streams, is_anchored
            )
            track, is_anchored = block.track.over(block.track.first, track.stop + KEPT), True
            llr = {}
            for name, baseline in self.baselines.items():
                filtered = baseline.filtered(block.linearized, sps)
                sliced, past = baseline.sliced(filtered[kept], pasts[name])
                # A precoder's first bits depend on the decision before them.
                last = pasts[name][: self._decided][::-1] if len(past) else filtered[kept.start - 1]
                llr[name] = streams.llr_of_bits(baseline.llr(np.vstack([last, sliced])))[1:]
                pasts[name] = past
            llr["shortened"] = streams.llr_of_bits(shortened)[OVERLAP:-OVERLAP]
            if count := int(block.is_inside[(kept.start + ahead) * sps :: sps][:KEPT].sum()):
                samples = block.samples[:, 0].reshape(-1, sps)[kept]
                whole = Chunk(track.over(track.stop - KEPT, track.stop), llr, samples, sliced)
                yield whole.part(0, count), block
