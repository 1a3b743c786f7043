"""Going through a recording once, for every transmission of several waveforms."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxeq.files.samples.sample_stream import SampleStream
from jaxeq.signals.recordings.decoding.bitstream import Bitstream
from jaxeq.signals.recordings.decoding.blocks import receive_block
from jaxeq.signals.recordings.decoding.burst import LOOK_BACK, Burst
from jaxeq.signals.recordings.synchronization.band import Band
from jaxeq.signals.recordings.synchronization.baseband import Baseband, still_to_search
from jaxeq.signals.recordings.synchronization.correlator import Correlator, Detection, is_own_mirror
from jaxeq.signals.recordings.synchronization.mode_detection import (
    ModeHypothesis,
    modes_by_pilots,
    modes_by_preamble,
)
from jaxeq.signals.recordings.synchronization.synchronizer import Synchronizer
from jaxeq.signals.recordings.waveforms.waveform import Waveform, WaveformFamily

_SIZE = 2**13  # half-symbols that are searched at once
_ECHOES = 32  # half-symbols after a path, in which a stronger one may come
_SECOND_CHOICE = 2.0  # a rival of the likeliest mode wins with so many times fewer expected errors


class Skipped(NamedTuple):
    """A preamble, or pilots, that gave no payload."""

    name: str
    time: float


class _Find(NamedTuple):
    detection: Detection
    is_on_pilots: bool


def history_s(families: list[WaveformFamily]) -> float:
    """The seconds that a scan may go back from the furthest sample that it has read."""
    return max(
        (mode.block_start(2) + LOOK_BACK + 2 * _SIZE) / family.air.symbol_rate
        for family in families
        for mode in family.modes
    )


class _Search:
    """The search for one family of modes."""

    def __init__(self, family: WaveformFamily, bands: list[Band]) -> None:
        self.family, self.bands, air = family, bands, family.air
        self._symbol_s = 1 / air.symbol_rate
        # A recording may start right on a preamble, whose pulses begin before their symbols.
        self.time = -64 * self._symbol_s
        self.find: _Find | None = None
        self._sync = Correlator(air.sync, air, _SIZE)
        # If the sync does not repeat, a later one is another burst's.
        self._ahead = 2 * air.sync_period if air.sync_period else 2 * len(air.sync) + _ECHOES
        self.stride_s = (self._sync.places - self._ahead) * self._symbol_s / 2
        self._period = math.lcm(*(mode.pilot_period or 1 for mode in family.modes))
        templates = {
            np.round(known, 6).tobytes(): known
            for mode in family.modes
            if mode.pilot_period
            for known in [np.asarray(mode.block.layout.known)[: self._period]]
        }
        self._pilots = [Correlator(t, air, 8 * self._period) for t in templates.values()]
        self.pilots_from = 0.0
        self.are_pilots_accounted_for = False
        """Whether any pilots are the rest of a transmission that has been dealt with."""

    @property
    def next_time(self) -> float:
        return self.find.detection.time if self.find else self.time

    @property
    def horizon(self) -> float:
        """The end of the stretch that is looked at next."""
        return self.time + self._sync.seconds

    def is_whole(self, find: _Find, stream: SampleStream) -> bool:
        """Whether enough samples have arrived to rule out a better match close to this one."""
        symbols = len(self.family.air.sync) + self._ahead / 2
        return find.detection.time + symbols * self._symbol_s <= stream.duration

    def look(self) -> _Find | None:
        """Find the first sync within a stride; or pilots before it, whose preamble was missed."""
        sync = self._sync.first_detection(self._signals(), self.time, self._ahead)
        start, span = max(self.time, self.pilots_from), 3 * self._period * self._symbol_s
        if start < self.time + self.stride_s and not (sync and sync.time < start + span):
            pilots = self.pilots_at(start, self._signals())
            self.are_pilots_accounted_for &= pilots is not None
            if pilots and pilots.is_certain and not self.are_pilots_accounted_for:
                return _Find(pilots, True)
        return _Find(sync, False) if sync else None

    def pilots_at(self, time: float, signals: list[Baseband]) -> Detection | None:
        """The best match of any mode's pilots, within two of their periods after this time."""
        detections = [
            each.first_detection(signals, time, 2 * self._period + 2) for each in self._pilots
        ]
        return max(filter(None, detections), key=lambda detection: detection.score, default=None)

    def _signals(self) -> list[Baseband]:
        sides = (False,) if is_own_mirror(self.family.air.sync) else (False, True)
        return [Baseband(band, is_inverted) for band in self.bands for is_inverted in sides]

    def move_to(self, time: float) -> None:
        self.time, self.find = max(self.time, time), None


class Scan:
    """Iterates over a recording's bursts, and what it had to skip, as soon as each has ended."""

    def __init__(
        self,
        stream: SampleStream,
        bands: dict[WaveformFamily, list[Band]],
        wanted: list[Waveform],
        *,
        shows_first: bool = False,
        on_progress: Callable[[float], None] = lambda _: None,
    ) -> None:
        """Set up the searches. With `shows_first`, the first burst keeps what the figure needs."""
        self._stream, self._wanted = stream, wanted
        self._searches = [_Search(*each) for each in bands.items()]
        self._is_shown, self._on_progress = shows_first, on_progress
        self._free_from = -math.inf  # the end of the last transmission

    def __iter__(self) -> Iterator[Burst | Skipped]:
        while search := self._next_find():
            if outcome := self._follow(search):
                yield outcome

    def warm_up(self) -> None:
        """Compile the receiver of each family's first wanted mode, by running it on silence."""
        for search in self._searches:
            mode = next(mode for mode in search.family.modes if mode in self._wanted)
            time = -2 * mode.block_start(2) / mode.air.symbol_rate - search.stride_s
            detection = Detection(time, 0.0, Baseband(search.bands[0]), 0.0, False)
            block = receive_block(Synchronizer(detection, mode, 0), 0, show=self._is_shown)
            Bitstream(mode, is_joined=False).add(block)

    def _next_find(self) -> _Search | None:
        """The search with the earliest find; None at the recording's end."""
        stream = self._stream
        while True:
            search = min(self._searches, key=lambda each: each.next_time)
            self._on_progress(search.next_time)
            if search.find:
                return search
            if not stream.reaches(search.time):
                return None
            if stream.is_settled(search.horizon):
                search.find = search.look()
                search.time += 0 if search.find else search.stride_s
            elif stalled := self._find_in_stall():
                return stalled
            else:
                stream.reaches(stream.duration + 1 / stream.recording.rate)

    def _find_in_stall(self) -> _Search | None:
        """Search the samples that have arrived, when the source pauses, as with a squelch."""
        for search in self._searches:
            if not search.find and (find := search.look()) and search.is_whole(find, self._stream):
                search.find = find
        found = [search for search in self._searches if search.find]
        return min(found, key=lambda each: each.next_time, default=None)

    def _follow(self, search: _Search) -> Burst | Skipped | None:
        assert search.find is not None
        (detection, is_on_pilots), family = search.find, search.family
        symbol_s = 1 / family.air.symbol_rate
        if is_on_pilots:
            choices = modes_by_pilots(detection, family)
            name, left = choices[0].mode.name if choices else family.name, 0
            search.find, search.pilots_from = None, detection.time + search.stride_s
        else:
            shortest = family.air.sync_period or min(len(mode.preamble) for mode in family.modes)
            self._stream.reaches(detection.time + shortest * symbol_s)
            name, left, choices = modes_by_preamble(detection, family)
            search.move_to(detection.time + len(family.air.sync) * symbol_s)

        if any(mode in self._wanted for mode, _ in choices):
            burst = self._best_burst(search, detection, choices)
            if burst.has_blocks:
                self._pass_over(search, burst)
                if burst.waveform in self._wanted:
                    self._is_shown = False
                    return burst
                return Skipped(burst.waveform.name, burst.start_s)
        elif detection.is_certain and (choices or not is_on_pilots):
            search.are_pilots_accounted_for = True
        is_rest = is_on_pilots and detection.time < self._free_from + search.stride_s
        if is_rest or not detection.is_certain:  # a transmission's rest is no news
            return None
        if not is_on_pilots:
            search.move_to(detection.time + left * symbol_s)
        return Skipped(name, detection.time)

    def _pass_over(self, search: _Search, burst: Burst) -> None:
        self._free_from = burst.heard_until_s
        for each in self._searches:
            each.move_to(burst.resume_s)
            each.pilots_from = burst.heard_until_s
        search.are_pilots_accounted_for = burst.is_complete
        if burst.is_proven:  # the other readings need no more time
            search.bands = still_to_search(search.bands, burst.sync.signal.band, burst.start_s)

    def _best_burst(
        self, search: _Search, detection: Detection, choices: list[ModeHypothesis]
    ) -> Burst:
        """Receive each choice in step with the others, until a block proves one of them."""
        rivals = self._bursts(detection, choices)
        first = rivals[0]
        rivals = self._run_side_by_side(rivals, blocks=1)
        if not rivals[0].is_proven and not first.is_joined and detection.is_certain:
            rivals += self._rivals_from_pilots(search, detection, rivals)
        return min(
            self._run_side_by_side(rivals, math.inf),
            key=lambda b: (
                not b.has_blocks,
                b.expected_ber * (1 if b is first else _SECOND_CHOICE),
            ),
        )

    def _bursts(self, detection: Detection, choices: list[ModeHypothesis]) -> list[Burst]:
        return [
            Burst(each, choice, self._free_from, self._is_shown)
            for choice in sorted(choices, key=lambda choice: choice.mode not in self._wanted)
            for each in _sidebands(detection, choice.mode)
        ]

    def _run_side_by_side(self, rivals: list[Burst], blocks: float) -> list[Burst]:
        """Decode rival bursts in step for so many blocks, and return those not ruled out."""
        while running := [b for b in rivals if not b.has_ended and b.blocks_tried < blocks]:
            burst = min(running, key=lambda each: each.blocks_tried)
            burst.step()
            self._on_progress(burst.next_block_s)
            if burst.is_proven:
                rivals = [burst]
        return rivals

    def _rivals_from_pilots(
        self, search: _Search, detection: Detection, rivals: list[Burst]
    ) -> list[Burst]:
        """Other modes and places that the pilots suggest, as a damaged preamble can mislead."""
        family = search.family
        for length in sorted({len(mode.preamble) for mode in family.modes}):
            pilots = search.pilots_at(
                detection.time + length / family.air.symbol_rate, [detection.signal]
            )
            if pilots and pilots.is_certain:
                others = self._bursts(pilots, modes_by_pilots(pilots, family))
                return [new for new in others if not any(map(new.is_like, rivals))]
        return []


def _sidebands(detection: Detection, mode: Waveform) -> list[Detection]:
    """The detection, and its mirror image if the sync cannot tell the sideband but the data can."""
    link = mode.block
    points = np.outer(np.unique(np.asarray(link.layout.gain)), link.constellation.points).ravel()
    everything = np.concatenate([mode.preamble, link.layout.known, points])
    is_real = np.allclose((everything * mode.preamble[0].conj()).imag, 0, atol=1e-6)
    return (
        [detection, detection.inverted()]
        if is_own_mirror(mode.air.sync) and not is_real
        else [detection]
    )
