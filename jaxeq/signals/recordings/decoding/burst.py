"""A burst, from its preamble to its end, block by block."""

import copy
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxeq.signals.recordings.decoding.bitstream import Bitstream
from jaxeq.signals.recordings.decoding.blocks import CONTEXT, DecodedBlock, receive_block
from jaxeq.signals.recordings.decoding.burst_statistics import BurstStatistics, offset_in_file
from jaxeq.signals.recordings.decoding.failure_causes import why_failed
from jaxeq.signals.recordings.figure import BurstPlotData
from jaxeq.signals.recordings.synchronization.correlator import Detection
from jaxeq.signals.recordings.synchronization.dropped_samples import (
    DroppedSamples,
    end_marks,
    find_drop,
    find_early_end,
    periods_missed,
    periods_short,
    with_whole_periods,
)
from jaxeq.signals.recordings.synchronization.mode_detection import MARKED, ModeHypothesis
from jaxeq.signals.recordings.synchronization.synchronizer import (
    REACH,
    Gap,
    Synchronizer,
    stretch_ends,
)
from jaxeq.signals.recordings.transmission import Transmission
from jaxeq.signals.recordings.waveforms.start_stop import StartStop

_LONGEST_FADE = 3000  # symbols without a sign of the signal, after which it is taken as gone
LOOK_BACK = 8000  # symbols before a hit on pilots, in which whole blocks are looked for
_MOST_DROPS = 4  # in one block
_PLACES = 8  # at which a drop is tried, if the pilots do not show it
_NOISE_RATIO_OF_A_DROP = (
    0.5  # a block's noise with a drop, relative to that without, if the drop is real
)


class _Trial(NamedTuple):
    """A block under one assumption about its timing."""

    sync: Synchronizer
    block: DecodedBlock | None
    """The decoded block; None if its pilots are not there, or if it `is_dropped`."""
    is_dropped: bool = False

    @property
    def has_decoded(self) -> bool:
        return self.block is not None and self.block.has_decoded


class Burst:
    """The reception of a burst in one mode and sideband, which may yet prove to be wrong."""

    def __init__(
        self, detection: Detection, placed: ModeHypothesis, free_from: float, is_shown: bool
    ) -> None:
        """Start a burst at a detection. `free_from` is the time at which the last one ended."""
        self.waveform, first = placed
        self.is_joined = first >= len(self.waveform.preamble)
        # Without an interleaver, what is left after a drop decodes as well as a whole block.
        self._proves_timing = not self.waveform.ends_early
        self._stream = Bitstream(self.waveform, self.is_joined)
        self.view = BurstPlotData() if is_shown else None
        self._index = self.blocks_tried = 0
        self._missing = self._faded = 0  # the blocks since the last one, and those without pilots
        self._end: int | None = None  # of the payload, in the stream's recent bits
        self.is_proven = False
        """Whether a block has shown that no other mode or sideband could be right."""
        self.sync = Synchronizer(detection, self.waveform, first)
        if self.is_joined:
            self.has_ended = not self._join(first, free_from)
        else:
            self.has_ended = not self._take_preamble(first, detection.is_certain)
        self._first_symbol = self.waveform.block_start(self._index) if self.is_joined else 0
        self.start_s = float(self.sync.time(self._first_symbol))
        self._statistics = BurstStatistics(self.start_s)
        self.resume_s = self.heard_until_s = self.next_block_s
        """The time from which to search on; and `heard_until_s`, at which the last block ended."""

    @property
    def next_block_s(self) -> float:
        return float(self.sync.time(self.waveform.block_start(self._index)))

    @property
    def has_blocks(self) -> bool:
        return bool(self._stream.blocks)

    @property
    def is_complete(self) -> bool:
        framing = self.waveform.framing
        if framing.end_mark:
            return self._payload_end() is not None
        return len(self._stream.blocks) == framing.blocks

    def _payload_end(self) -> int | None:
        if self._end is not None:
            return self._end
        return self.waveform.framing.likely_end(self._stream.recent_bits())

    @property
    def expected_ber(self) -> float:
        """The share of its bits that the decoder expects to be wrong."""
        return self._statistics.expected_errors / max(
            len(self._stream.blocks) * self.waveform.block.code.k, 1
        )

    def is_like(self, other: "Burst") -> bool:
        """Whether two bursts have the same mode, and blocks that start at the same times."""
        size = self.waveform.block.symbols
        apart = (self.next_block_s - other.next_block_s) * self.waveform.air.symbol_rate
        return self.waveform is other.waveform and abs(math.remainder(apart, size)) < 2 * REACH

    def _take_preamble(self, first: int, is_sure: bool) -> bool:
        """Follow the preamble to its end, and tell whether it is there."""
        stop, is_there = self.waveform.block_start(0), is_sure
        if not self.sync.signal.stream.reaches(float(self.sync.time(stop))):
            return False
        for end in stretch_ends(first, stop):
            known = copy.copy(self.sync)
            if not known.paths.any():
                known.advance(min(first + len(self.waveform.air.sync), stop))
            drop = find_drop(known, self.sync.measured_until, end) if is_sure else None
            self.sync = _across(self.sync, drop) if drop and drop.is_clear else self.sync
            is_there |= self.sync.advance(end)
        return is_there

    def _join(self, first: int, free_from: float) -> bool:
        """Go to the first whole block, which may have begun before the detection."""
        sync, waveform = self.sync, self.waveform
        if not sync.advance(first + 2 * CONTEXT):
            return False

        def is_whole(start: int) -> bool:
            is_free = start >= first - LOOK_BACK and sync.time(start + 4) >= max(free_from, 0)
            return bool(is_free) and sync.hears(start, CONTEXT // 2)

        self._index = (first - len(waveform.preamble)) // waveform.block.symbols + 1
        while is_whole(waveform.block_start(self._index - 1)):
            self._index -= 1
        start = waveform.block_start(self._index)
        if not sync.hears(start - CONTEXT, CONTEXT):  # a preamble came before, or nothing
            self.sync = sync.with_gap(Gap(start - 2 * CONTEXT, start))
        self.sync.measured_until = start
        return True

    def step(self) -> None:
        """Receive the next block, or end."""
        waveform, framing = self.waveform, self.waveform.framing
        start, stop = (waveform.block_start(self._index + i) for i in (0, 1))
        if waveform.ends_early and self._receive_last(start, stop):
            return
        trial = self._received(start, stop)
        if trial is None:
            self.has_ended = True
            return
        self.sync = trial.sync
        if trial.block is None:
            self._missing += 1
            self._faded += not trial.is_dropped
        else:
            self._keep(trial.block, start, stop)
            self._end = framing.certain_end(self._stream.recent_bits())
        self._index, self.blocks_tried = self._index + 1, self.blocks_tried + 1
        is_gone = self._faded * waveform.block.symbols > _LONGEST_FADE
        is_last = self._end is not None if framing.end_mark else self._index == framing.blocks
        self.has_ended = is_gone or is_last
        self.is_proven |= self._end is not None and not framing.checks

    def _received(self, start: int, stop: int) -> _Trial | None:
        """Decode a block at the timing that suits it best; None if the recording ends within it."""
        stream = self.sync.signal.stream
        stream.reaches(float(self.sync.time(stop - 4)))
        before, drop = self.sync, None
        for _ in range(0 if self._faded else _MOST_DROPS):
            drop = find_drop(before, start - CONTEXT, stop)
            if not (drop and drop.is_clear):
                break
            before, drop = _across(before, drop), None
        trial = self._tried(before, stop)
        if drop and not trial.has_decoded:
            moved = self._tried(_across(before, drop), stop)
            trial = moved if _is_better(moved, trial) else trial
        if trial.sync.time(stop - 4) > stream.duration:
            return None
        return self._in_step(trial, start, stop)

    def _in_step(self, trial: _Trial, start: int, stop: int) -> _Trial:
        """Correct for a loss of whole periods of the pilots, which only the block's end shows."""
        if trial.block is None or (self._proves_timing and trial.has_decoded):
            return trial
        if not self.waveform.pilot_period:
            return self._shortened(trial, start, stop)
        if end_marks(trial.sync, stop) > 0:
            return trial
        if not (shift := periods_missed(trial.sync, stop - self.waveform.block.symbols // 2)):
            return trial
        early = self.sync.with_gap(Gap(start - shift - 1, start, shift))
        # The drop may have hit what came before, and left this block whole.
        if self._proves_timing and (whole := self._tried(early, stop)).has_decoded:
            return whole
        until = stop if end_marks(early, stop) > 0 else stop + shift
        return _Trial(trial.sync.with_gap(Gap(start - 1, until, shift)), None, is_dropped=True)

    def _shortened(self, trial: _Trial, start: int, stop: int) -> _Trial:
        """If a burst of one block ends early, it has lost samples: let the decoder find where."""
        if not self.waveform.framing.is_one_block or trial.sync.gaps:
            return trial
        if not (shift := periods_short(trial.sync, stop)):
            return trial
        edges = np.linspace(start, stop - shift, _PLACES + 1)
        gaps = (Gap(first, last + shift, shift) for first, last in itertools.pairwise(edges))
        trials = [self._tried(self.sync.with_gap(gap), stop) for gap in gaps]
        return min(
            trials, key=lambda each: each.block.expected_errors[-1] if each.block else math.inf
        )

    def _tried(self, sync: Synchronizer, stop: int) -> _Trial:
        sync = copy.copy(sync)
        is_there = sync.advance(stop) or not self.waveform.has_pilots
        if not is_there or sync.time(stop - 4) > sync.signal.stream.duration:
            return _Trial(sync, None)
        if self.waveform.pilot_period and end_marks(sync, stop) < -MARKED:
            sync.unmarked_end = stop
        return _Trial(sync, self._decoded(sync))

    def _decoded(self, sync: Synchronizer) -> DecodedBlock:
        return receive_block(sync, self._index, show=bool(self.view and not self.view.symbols))

    def _receive_last(self, start: int, stop: int) -> bool:
        """Take this block as the last one, if the signal stops within it after an end mark."""
        self.sync.signal.stream.is_settled(float(self.sync.time(stop)))
        if (end := find_early_end(self.sync, start, stop)) is None:
            return False
        sync = copy.copy(self.sync)
        sync.silent_from = end
        if not sync.advance(stop) or periods_missed(sync, start + CONTEXT // 4):
            return False
        block = self._decoded(sync)
        bits = np.append(self._stream.recent_bits(), block.llr < 0)
        if self.waveform.framing.likely_end(bits) is None:
            return False
        self.sync = sync
        self._keep(block, start, end)
        self.has_ended = self.is_proven = True
        return True

    def _keep(self, block: DecodedBlock, start: int, stop: int) -> None:
        for item in [*[None] * self._missing, block]:
            self._stream.add(item)
        self._missing = self._faded = 0
        self._statistics.add(block, self.sync, start, stop)
        if self.view:
            self.view.add(block, self.sync, start)
        self.heard_until_s = float(self.sync.time(stop))
        # The next preamble may lie inside a block that failed.
        self.resume_s = float(self.sync.time(stop - 64 if block.has_decoded else start))
        self.is_proven |= block.is_proof

    def transmission(self, characters: StartStop | None) -> Transmission:
        sync, air, is_complete = self.sync, self.waveform.air, self.is_complete
        contents = self._stream.contents(self._payload_end(), characters)
        blocks, checksums = contents.blocks, contents.checksums
        is_good = all(block.converged for block in blocks) and not contents.framing_faults
        is_good = all(checksum.passed for checksum in checksums) if checksums else is_good
        statistics = self._statistics
        snr = statistics.signal / statistics.noise * air.symbol_rate / air.noise_bandwidth_hz
        is_shifted = self.is_joined and not is_complete and not characters
        conditions = statistics.conditions(
            sync, self.is_joined, is_shifted, contents.likely_framing
        )
        return Transmission(
            payload=contents.payload,
            mode=self.waveform.name,
            start_s=float(sync.time(self._first_symbol)),
            carrier_offset_hz=offset_in_file(sync),
            clock_error_ppm=sync.clock_error_ppm,
            snr_db=10 * math.log10(snr + 1e-30),
            complete=is_complete,
            blocks=blocks,
            checksums=checksums,
            conditions=conditions,
            good=is_good,
            cause=None if is_good else why_failed(sync, statistics, contents, is_complete),
        )


def _across(sync: Synchronizer, drop: DroppedSamples) -> Synchronizer:
    return sync.with_gap(with_whole_periods(sync, drop.gap))


def _is_better(moved: _Trial, unmoved: _Trial) -> bool:
    """Whether a block that has failed is better explained by dropped samples."""
    if moved.block is None or unmoved.block is None:
        return unmoved.block is None
    return moved.has_decoded or moved.block.noise < _NOISE_RATIO_OF_A_DROP * unmoved.block.noise
