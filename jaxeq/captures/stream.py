"""Going through a capture, a stretch at a time, with every receiver on the same samples."""

import collections
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeq.captures.baselines import Baseline, train_baseline
from jaxeq.captures.blocks import MARGIN, STRETCH, BlockEqualizer
from jaxeq.captures.front_end import FrontEnd, Track
from jaxeq.captures.sent import bits_of_labels, labels_of
from jaxeq.captures.tracking import Pull, corrected, pull_on
from jaxeq.captures.training import Trained
from jaxeq.equalizers.trellis import trellis_fits
from jaxeq.runtime.xla import cores

_MOST_WORKERS = 4
_STEPS, _ROUNDS = 16, 6  # of equalizing a stretch and moving its track
_WORTH_A_ROUND = 0.01  # χ² a symbol, so about this share of the noise


class _Heard(NamedTuple):
    """A stretch with its margins."""

    samples: np.ndarray
    is_inside: np.ndarray


class Stretch(NamedTuple):
    first: int
    """Its first symbol, counted from the start of the training."""
    llr: dict[str, Float[np.ndarray, " bits"]]
    """Of each receiver."""
    samples: np.ndarray
    sliced: np.ndarray
    """What the DFE's slicer saw."""

    def with_map(self, llr: np.ndarray) -> "Stretch":
        return self._replace(llr=self.llr | {"map": llr[: len(self.llr["shortened"])]})


class Receivers:
    """What training made of them. None of them is ever told a later symbol."""

    def __init__(self, front: FrontEnd, trained: Trained, size: int | None, with_map: bool) -> None:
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
        known = trained.training.labels[-STRETCH:]
        track = trained.track.over(trained.track.length - len(known), trained.track.length)
        heard, llr = self._shortened(track)
        decided = llr[: len(known) * self.bits_per_symbol]
        told = 1.0 - 2 * bits_of_labels(known, self.bits_per_symbol)
        own, right = (self._pull(track, heard, x).mean for x in (decided, told))
        self._bias = own - right
        self.training_ber = (decided * told <= 0).reshape(len(known), -1).mean(0)
        """Of each bit of a symbol."""

    @property
    def sizes(self) -> dict[str, str]:
        """Of each receiver, in words."""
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

    def stretches(self) -> Iterator[Stretch]:
        """From the first symbol after the training to the last that the capture holds whole."""
        if not self.has_map or self._is_whole:
            for stretch, _ in self._without_map():
                yield stretch.with_map(stretch.llr["shortened"]) if self.has_map else stretch
            return
        # Nothing waits for the decisions of map, which is the slowest, so other cores take it.
        exact, workers = BlockEqualizer(self.model, None), min(cores(), _MOST_WORKERS)
        pending: collections.deque[tuple[Stretch, Future[np.ndarray]]] = collections.deque()
        with ThreadPoolExecutor(workers) as pool:
            for i, (stretch, heard) in enumerate(self._without_map()):
                pending.append((stretch, pool.submit(exact, *heard)))
                if len(pending) > (workers if i else 0):  # the first compiles it for all
                    stretch, future = pending.popleft()
                    yield stretch.with_map(future.result())
            yield from (stretch.with_map(future.result()) for stretch, future in pending)

    def _without_map(self) -> Iterator[tuple[Stretch, _Heard]]:
        track, sps = self.trained.track, self.model.sps
        newest_first = self.model.points[self.trained.training.labels[::-1]]
        pasts = {name: newest_first[: len(x.feedback)] for name, x in self.baselines.items()}
        ahead = max(self._equalizer.guard, *(1 - x.lags[0] // sps for x in self.baselines.values()))
        count = STRETCH
        while count == STRETCH:
            first = track.first + track.length
            track, heard, shortened = self._followed(track)
            llr, straight = {}, self.model.curve(heard.samples)
            for name, baseline in self.baselines.items():
                filtered = baseline.filtered(straight, sps)[MARGIN:-MARGIN]
                sliced, pasts[name] = baseline.sliced(filtered, pasts[name])
                llr[name] = baseline.llr(sliced)
            llr["shortened"] = shortened
            if count := int(heard.is_inside[(MARGIN + ahead) * sps :: sps][:STRETCH].sum()):
                llr = {name: x[: count * self.bits_per_symbol] for name, x in llr.items()}
                samples = heard.samples[MARGIN * sps :][: count * sps]
                yield Stretch(first, llr, samples, sliced[:count]), heard

    def _followed(self, before: Track) -> tuple[Track, _Heard, np.ndarray]:
        """Equalize the next stretch and move its track in turn. Returns both, and the samples."""
        first = before.first + before.length
        track = before.over(first, first + STRETCH)

        def equalized(track: Track) -> tuple[_Heard, np.ndarray, Pull]:
            heard, llr = self._shortened(track)
            return heard, llr, self._pull(track, heard, llr).less(self._bias)

        heard, llr, pull = equalized(track)
        if pull.loses_hold:  # the far decisions may be a whole symbol off, so feel the way there
            for share in np.arange(1, _STEPS + 1) / _STEPS:
                track, gain = corrected(track, pull.up_to(share))
                if gain:
                    held = before.then(track.over(first, first + int(share * STRETCH)))
                    track = held.over(first, first + STRETCH)
                    heard, llr, pull = equalized(track)
        for _ in range(_ROUNDS):
            track, gain = corrected(track, pull)
            if gain < _WORTH_A_ROUND:
                break
            heard, llr, pull = equalized(track)
        return track, heard, llr

    def _shortened(self, track: Track) -> tuple[_Heard, np.ndarray]:
        wider = track.over(track.first - MARGIN, track.first + STRETCH + MARGIN)
        heard = _Heard(self.front.samples(wider), self.front.is_inside(wider))
        return heard, self._equalizer(*heard)

    def _pull(self, track: Track, heard: _Heard, llr: np.ndarray) -> Pull:
        samples = heard.samples[MARGIN * self.model.sps :][: track.length * self.model.sps]
        labels = labels_of(llr < 0, self.bits_per_symbol)
        return pull_on(self.front, track, self.model, samples, labels)
