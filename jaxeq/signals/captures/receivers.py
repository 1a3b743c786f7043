"""Going through a capture, a chunk at a time, with every receiver on the same samples."""

import collections
import functools
from collections.abc import Iterator
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeq.link.constellation import bits_of_labels, labels_of
from jaxeq.receiver.s3_equalizers.trellis import trellis_fits
from jaxeq.runtime.devices import DevicePool
from jaxeq.runtime.xla import cores
from jaxeq.signals.captures.baselines import Baseline, train_baseline
from jaxeq.signals.captures.block_equalizer import CHUNK, MARGIN, BlockEqualizer
from jaxeq.signals.captures.front_end import FrontEnd, Track
from jaxeq.signals.captures.tracking import TrackingError, corrected_track, tracking_error
from jaxeq.signals.captures.training import TrainedModel

_MOST_WORKERS = 4
_STEPS, _ROUNDS = 16, 6  # of equalizing a stretch and moving its track
_WORTH_A_ROUND = 0.01  # χ² a symbol, so about this share of the noise


class _ChunkSamples(NamedTuple):
    """The samples of a chunk with its margins, and which of them lie within the capture."""

    samples: np.ndarray
    is_inside: np.ndarray


class Chunk(NamedTuple):
    first: int
    """The number of its first symbol, counted from the start of the training."""
    llr: dict[str, Float[np.ndarray, " bits"]]
    """The LLRs of each receiver, by its name."""
    samples: np.ndarray
    sliced: np.ndarray
    """The input of the DFE's slicer."""

    def with_map(self, llr: np.ndarray) -> "Chunk":
        return self._replace(llr=self.llr | {"map": llr[: len(self.llr["shortened"])]})


class CaptureReceivers:
    """The trained receivers. None of them is ever told a symbol after the training."""

    def __init__(
        self, front: FrontEnd, trained: TrainedModel, size: int | None, with_map: bool
    ) -> None:
        self.front, self.trained, self.model = front, trained, trained.model
        points, span = len(self.model.points), self.model.span
        self.bits_per_symbol = points.bit_length() - 1
        self.size = min(size or {2: 6, 4: 4, 8: 3, 16: 2, 32: 2, 64: 2}.get(points, 1), span)
        self.has_map = with_map and trellis_fits(points, span)
        # With the whole pulse, shortened is map, which takes only one pass.
        self._is_whole = self.size == span and trellis_fits(points, span)
        self._equalizer = BlockEqualizer(self.model, None if self._is_whole else self.size)
        self.baselines: dict[str, Baseline] = {
            "ffe": train_baseline(trained, has_feedback=False),
            "dfe": train_baseline(trained, has_feedback=True),
        }

        # Wrong decisions pull on the track. The training symbols show by how much.
        known = trained.training.labels[-CHUNK:]
        track = trained.track.over(trained.track.length - len(known), trained.track.length)
        block, llr = self._shortened(track)
        decided = llr[: len(known) * self.bits_per_symbol]
        told = 1.0 - 2 * bits_of_labels(known, self.bits_per_symbol)
        own, right = (self._tracking_error(track, block, x).mean for x in (decided, told))
        self._bias = own - right
        self.training_ber = (decided * told <= 0).reshape(len(known), -1).mean(0)
        """The BER on the training symbols, for each bit of a symbol."""

    @property
    def sizes(self) -> dict[str, str]:
        """The size of each receiver, in words."""
        points, (ffe, dfe) = len(self.model.points), self.baselines.values()
        return {
            "ffe": f"{len(ffe.lags)} taps",
            "dfe": f"{len(dfe.lags)} taps and {len(dfe.feedback)} of feedback",
            "shortened": f"{points ** (self.size - 1)} states",
            "map": f"{points}^{self.model.span - 1} states",
        }

    def described(self) -> dict[str, str]:
        if trellis_fits(len(self.model.points), self.model.span):
            return {}
        return {"left out": f"map, which would need {self.sizes['map']}"}

    def chunks(self) -> Iterator[Chunk]:
        """Equalize chunk by chunk, from the end of the training to the last whole symbol."""
        if not self.has_map or self._is_whole:
            for chunk, _ in self._without_map():
                yield chunk.with_map(chunk.llr["shortened"]) if self.has_map else chunk
            return
        # Nothing waits for the decisions of map, which is the slowest, so other cores take it.
        exact, workers = BlockEqualizer(self.model, None), min(cores(), _MOST_WORKERS)
        pending: collections.deque[tuple[Chunk, Future[np.ndarray]]] = collections.deque()
        with DevicePool(workers) as pool:
            for i, (chunk, block) in enumerate(self._without_map()):
                pending.append((chunk, pool.submit(0, functools.partial(exact, *block))))
                if len(pending) > (workers if i else 0):  # the first compiles it for all
                    chunk, future = pending.popleft()
                    yield chunk.with_map(future.result())
            yield from (chunk.with_map(future.result()) for chunk, future in pending)

    def _without_map(self) -> Iterator[tuple[Chunk, _ChunkSamples]]:
        track, sps = self.trained.track, self.model.sps
        newest_first = self.model.points[self.trained.training.labels[::-1]]
        pasts = {name: newest_first[: len(x.feedback)] for name, x in self.baselines.items()}
        ahead = max(self._equalizer.guard, *(1 - x.lags[0] // sps for x in self.baselines.values()))
        count = CHUNK
        while count == CHUNK:
            first = track.first + track.length
            track, block, shortened = self._followed(track)
            llr, linearized = {}, self.model.curve(block.samples)
            for name, baseline in self.baselines.items():
                filtered = baseline.filtered(linearized, sps)[MARGIN:-MARGIN]
                sliced, pasts[name] = baseline.sliced(filtered, pasts[name])
                llr[name] = baseline.llr(sliced)
            llr["shortened"] = shortened
            if count := int(block.is_inside[(MARGIN + ahead) * sps :: sps][:CHUNK].sum()):
                llr = {name: x[: count * self.bits_per_symbol] for name, x in llr.items()}
                samples = block.samples[MARGIN * sps :][: count * sps]
                yield Chunk(first, llr, samples, sliced[:count]), block

    def _followed(self, before: Track) -> tuple[Track, _ChunkSamples, np.ndarray]:
        """Equalize the next chunk and correct its track in turn.

        Returns the track, samples and LLRs.
        """
        first = before.first + before.length
        track = before.over(first, first + CHUNK)

        def equalized(track: Track) -> tuple[_ChunkSamples, np.ndarray, TrackingError]:
            block, llr = self._shortened(track)
            return block, llr, self._tracking_error(track, block, llr).less(self._bias)

        block, llr, error = equalized(track)
        if error.lost_lock:  # the far decisions may be a whole symbol off, so feel the way there
            for share in np.arange(1, _STEPS + 1) / _STEPS:
                track, gain = corrected_track(track, error.up_to(share))
                if gain:
                    held = before.then(track.over(first, first + int(share * CHUNK)))
                    track = held.over(first, first + CHUNK)
                    block, llr, error = equalized(track)
        for _ in range(_ROUNDS):
            track, gain = corrected_track(track, error)
            if gain < _WORTH_A_ROUND:
                break
            block, llr, error = equalized(track)
        return track, block, llr

    def _shortened(self, track: Track) -> tuple[_ChunkSamples, np.ndarray]:
        wider = track.over(track.first - MARGIN, track.first + CHUNK + MARGIN)
        block = _ChunkSamples(self.front.samples(wider), self.front.is_inside(wider))
        return block, self._equalizer(*block)

    def _tracking_error(self, track: Track, block: _ChunkSamples, llr: np.ndarray) -> TrackingError:
        samples = block.samples[MARGIN * self.model.sps :][: track.length * self.model.sps]
        labels = labels_of(llr < 0, self.bits_per_symbol)
        return tracking_error(self.front, track, self.model, samples, labels)
