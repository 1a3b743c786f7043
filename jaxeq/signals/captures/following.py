"""Finding the track along one chunk after the training, with no symbol of its data known."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxeq.link.constellation import labels_of
from jaxeq.signals.captures.baselines import Baseline
from jaxeq.signals.captures.block_equalizer import CHUNK, MARGIN, BlockEqualizer
from jaxeq.signals.captures.scout import Scout
from jaxeq.signals.captures.sent import nearest_points
from jaxeq.signals.captures.streams import Streams, Symbols
from jaxeq.signals.captures.track import Track
from jaxeq.signals.captures.tracking import TrackingError, corrected_track, tracking_error
from jaxeq.signals.captures.training import TrainedModel

_STEPS = 16  # in which a chunk is felt through
_ROUNDS, _PASSES = 4, 6  # of deciding and moving the track, with the FFE and with `shortened`
_WORTH_A_ROUND, _WORTH_A_PASS = 5e-4, 0.01  # χ² a symbol, so about this share of the noise
_OPEN_EYE = 0.02  # the FFE's symbol error rate, up to which its decisions can lead the track
_WINDOW, _UNUSUAL = 128, 4.0  # symbols, and standard errors of their score that call the scout


class Block(NamedTuple):
    """A chunk's track; and with their margins, its samples and what the receivers are told."""

    track: Track
    around: Symbols
    samples: Inexact[np.ndarray, "samples signals"]
    linearized: Inexact[np.ndarray, "samples signals"]
    is_inside: Bool[np.ndarray, " samples"]


Labels: TypeAlias = Int[np.ndarray, "symbols streams"]


class Follower:
    """Corrects a track by the decisions of `shortened`, or those of the FFE if they will do."""

    def __init__(self, trained: TrainedModel, ffe: Baseline, equalizer: BlockEqualizer) -> None:
        self._trained, self._ffe, self._equalizer = trained, ffe, equalizer
        self._sps, self._decided = trained.front.sps, trained.streams.decided
        variance = np.mean([noise.variance(ffe.points) for noise in ffe.noise])
        self._scout = Scout(ffe.points, float(variance), ffe.constant, trained.track)

        track = trained.track.over(max(trained.track.length - CHUNK, 0), trained.track.length)
        block = self._block(track, self._around(trained.streams, track.first))
        self.known = block.around.labels[MARGIN:][: track.length, : self._decided]
        """The labels of the training's last symbols."""
        self.decisions = self._labels(equalizer(block.linearized, block.is_inside))[: track.length]
        """What `shortened` makes of them."""
        is_data, output = self.known >= 0, self._ffe_output(block)[: track.length]
        scores = self._scout.scores(output)[is_data.all(1)].mean(1)
        self._lowest_score = scores.mean() - _UNUSUAL * scores.std() / _WINDOW**0.5
        linear = self._ffe_labels(block)[: track.length]
        self._is_open = np.mean((linear != self.known)[is_data]) <= _OPEN_EYE
        # Wrong decisions pull on the track. The training symbols show by how much.
        self._bias = np.zeros(len(track.values))
        self._bias = self._error(block, self.decisions).mean - self._error(block, self.known).mean

    def next_chunk(
        self, before: Track, first: int, streams: Streams, is_anchored: bool
    ) -> tuple[Block, Float[np.ndarray, " bits"]]:
        """The chunk from symbol `first` on, near the end of a track; and the LLRs of `shortened`.

        Unless that track `is_anchored`, its timing and phase are only guesses.
        """
        steady = before.over(before.stop, first + CHUNK).over(first, first + CHUNK)
        block = self._block(steady, self._around(streams, first))
        track = self._scouted(block, before if is_anchored else None)
        scouted = block if track is steady else self._block(track, block.around)
        if self._is_open:
            scouted, error = self._settled(scouted, steady)
            # The scout follows neither polarization, gain nor offset.
            block = self._felt_through(scouted, before, steady, error, self._ffe_labels)
        elif scouted is not block:  # a nearly closed eye can mislead it
            block = min(
                (block, self._settled(scouted, steady)[0]),
                key=lambda each: self._error(each, self._shortened_labels(each)).mean_log_misfit,
            )

        for attempt in range(_PASSES):
            labels = self._labels(llr := self._equalizer(block.linearized, block.is_inside))
            error, tried = self._error(block, labels), block
            if not (attempt or self._is_open):  # behind a closed eye the scout is blind
                tried = self._felt_through(block, before, steady, error, self._shortened_labels)
            track, gain = corrected_track(block.track, steady, error, self._is_open)
            if attempt == _PASSES - 1 or (tried is block and gain < _WORTH_A_PASS):
                break
            block = self._block(track, block.around) if tried is block else tried
        return block._replace(track=track), llr

    def _settled(self, block: Block, steady: Track) -> tuple[Block, TrackingError]:
        """Decide with the FFE and move the track in turn. Also returns the last error."""
        for _ in range(_ROUNDS):
            error = self._error(block, self._ffe_labels(block))
            track, gain = corrected_track(block.track, steady, error, self._is_open)
            block = self._block(track, block.around) if gain > _WORTH_A_ROUND else block
            if gain < _WORTH_A_PASS:
                break
        return block, error

    def _felt_through(
        self,
        block: Block,
        before: Track,
        steady: Track,
        error: TrackingError,
        decide: Callable[[Block], Labels],
    ) -> Block:
        """If the fit gets worse along the chunk, go through it in steps, each from the last."""
        if not error.lost_lock:
            return block
        tried, first, misfit = block, steady.first, error.mean_log_misfit
        for share in np.arange(1, _STEPS + 1) / _STEPS:
            track, gain = corrected_track(tried.track, steady, error.up_to(share))
            if gain > _WORTH_A_ROUND:
                held = before.then(track.over(first, first + int(share * CHUNK)))
                tried = self._block(held.over(first, first + CHUNK), block.around)
                error = self._error(tried, decide(tried))
        return tried if error.mean_log_misfit < misfit else block

    def _scouted(self, block: Block, before: Track | None) -> Track:
        """The scout's track, if the FFE's output looks worse anywhere than it did in training."""
        is_data = block.around.is_data[MARGIN:-MARGIN, : self._decided]
        scores = self._scout.scores(self._ffe_output(block)).mean(1)
        is_inside = block.is_inside[:: self._sps][MARGIN + 8 : 8 - MARGIN]
        worst = np.where(is_inside, scores, np.inf).reshape(-1, _WINDOW).mean(1).min()
        if before and is_data.all() and worst > self._lowest_score:
            return block.track
        # Here a frame's header keeps its own symbols, which show the phase.
        output = self._ffe.convolved(self._trained.linearized(block.samples))
        known = np.where(is_data, np.nan, block.around.nominal[MARGIN:-MARGIN, : self._decided])
        inside = output[MARGIN * self._sps : -MARGIN * self._sps]
        return self._scout.moved(block.track, inside, known, before)

    @staticmethod
    def _around(streams: Streams, first: int) -> Symbols:
        return streams.symbols(first - MARGIN, first + CHUNK + MARGIN)

    def _block(self, track: Track, around: Symbols) -> Block:
        front = self._trained.front
        wider = track.over(track.first - MARGIN, track.first + CHUNK + MARGIN)
        samples = front.samples(wider)
        linearized = self._trained.linearized(samples, around)
        return Block(track, around, samples, linearized, front.is_inside(wider))

    def _ffe_output(self, block: Block) -> np.ndarray:
        return self._ffe.filtered(block.linearized, self._sps)[MARGIN:-MARGIN]

    def _ffe_labels(self, block: Block) -> Labels:
        return nearest_points(self._ffe.points, self._ffe_output(block).ravel()).reshape(CHUNK, -1)

    def _shortened_labels(self, block: Block) -> Labels:
        return self._labels(self._equalizer(block.linearized, block.is_inside))

    def _labels(self, llr: np.ndarray) -> Labels:
        return labels_of(llr < 0, len(self._ffe.points).bit_length() - 1).reshape(CHUNK, -1)

    def _error(self, block: Block, labels: Labels) -> TrackingError:
        trained, count = self._trained, block.track.length
        samples = block.samples[MARGIN * self._sps :][: count * self._sps]
        symbols = block.around.part(MARGIN, MARGIN + count).decided(labels)
        error = tracking_error(trained.front, block.track, trained.models, samples, symbols)
        return error.less(self._bias)
