"""Resolving an experiment: its defaults, its files, its stop rule and its folder's identity."""

import dataclasses
import itertools
import json
import logging
import math
import re
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.files.links.codes import code_label, make_code, with_file_read
from jaxeq.files.values import AUTO
from jaxeq.numerics.tracing import is_float64
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.registry import PAPER_RECEIVERS
from jaxeq.receiver.settings import RECEIVER_SETTINGS
from jaxeq.setting import IdentityRole
from jaxeq.simulation.experiment.channels import NamedChannel, channels_of, defaults_of_captures
from jaxeq.simulation.experiment.curves import Curve, Receivers, build_curves
from jaxeq.simulation.experiment.fingerprints import code_fingerprint
from jaxeq.simulation.experiment.links import (
    ebn0_of,
    esn0_offset,
    interleavers_of,
    modulation_label,
)
from jaxeq.simulation.experiment.lists import ABSENT, MAY_BE_ABSENT
from jaxeq.simulation.experiment.object_settings import link_settings
from jaxeq.simulation.experiment.params import read_params
from jaxeq.simulation.experiment.settings import SETTINGS, Experiment, receivers_in, with_defaults
from jaxeq.simulation.results.labels import Labels, digest
from jaxeq.simulation.results.stop_rule import StopRule

# The settings of which a list makes a grid, beside the receivers and the levels.
_AXES = (
    *("channels", "modulation", "antennas", "streams", "interleaver"),
    *(key for key, setting in RECEIVER_SETTINGS.items() if setting.makes_a_grid),
)
_FIRST_LOOK = StopRule(3000, 50, is_thrifty=True)
_AUTO_TARGET = 1e-4
_AUTO_BIT_ERRORS = 5000  # that its default frame limit gives at the target
# With rare: the targets with auto and without, the most to count at a point, and the runs.
_DEEP_TARGET, _DEEPEST_TARGET = 1e-9, 1e-15
_CHECKED_BITS, _CHECKED_FRAMES = 5 * 10**7, (20_000, 200_000)
_RUNS = 16
_log = logging.getLogger("jaxeq")


class Grid:
    """An experiment with its files read and its usual values filled in."""

    def __init__(self, experiment: Experiment, combinations: int = 1) -> None:
        """The experiment may be one of so many `combinations`, whose points all count."""
        self.params = None if experiment.params is None else read_params(experiment.params)
        e = with_defaults(experiment, self.params.defaults_for(experiment) if self.params else {})
        e = with_defaults(e, _defaults_of_receivers(e))
        self._has_modulation = e.modulation is not None
        e = with_defaults(e, defaults_of_captures(e))
        self._given = e
        e = with_defaults(e, {key: setting.usual for key, setting in SETTINGS.items()})
        absent: dict[str, Any] = {key: None for key in MAY_BE_ABSENT if getattr(e, key) == ABSENT}
        self.experiment = e = dataclasses.replace(e, code=with_file_read(e.code), **absent)

        axes = e.receivers or PAPER_RECEIVERS, e.ebn0 or e.esn0
        size = combinations * math.prod(
            map(len, (*axes, *(getattr(e, key) or [None] for key in _AXES)))
        )
        if size > limits.GRID_POINTS:
            raise InputError(
                f"the grid has {size} points, over the limit of {limits.GRID_POINTS}: split it"
            )
        self.channels = channels_of(e)
        self.code = make_code(
            e.code, e.info_bits, e.termination, e.puncture, self._given.decoder_iterations
        )
        self.code_label, self.code_digest = code_label(e.code), code_fingerprint(self.code)
        if experiment.decoder_iterations not in (None, self.code.code_facts().given_rounds):
            _log.warning(
                "decoder_iterations has no effect: it is for an LDPC or turbo code that is given "
                "by its name or file, and an LDPCCode keeps its own"
            )
        self.interleavers = interleavers_of(e, self.code.n)
        if self.params:
            self.params.check_fit(e, self.channels, self.code_digest)
        self.axis = "ebn0" if e.esn0 is None else "esn0"
        self.modulations = {modulation_label(i, m): m for i, m in enumerate(e.modulation)}

    @property
    def parts(self) -> list["Grid"]:
        """The grids of all combinations of the experiment's lists of single settings."""
        return [self]

    def part_of(self, labels: Labels) -> "Grid":
        """That one of the `parts` which has the curve with these labels."""
        return self

    def esn0_offset(self, labels: Labels) -> float:
        """Es/N0 less Eb/N0 for the curve with these labels, in dB."""
        if labels["modulation"] not in self.modulations:
            return math.nan
        streams = {channel.label: channel.model.streams for channel in self.channels}
        code, modulation = self.part_of(labels).code, self.modulations[labels["modulation"]]
        return esn0_offset(code.k, code.n, modulation, streams.get(labels["channel"]) or 1)

    def levels(self, curve: Curve) -> tuple[float, ...]:
        """A curve's Eb/N0 values; none if they are to be found."""
        e, offset = self.experiment, self.esn0_offset(curve.labels)
        if AUTO in (e.ebn0, e.esn0):
            return ()
        return e.ebn0 or tuple(ebn0_of(level, offset) for level in e.esn0)

    def runs(self, channel: NamedChannel, modulation: object) -> bool:
        """Whether a channel is swept with this modulation.

        A captured link has its own by default.
        """
        link = None if self._has_modulation else channel.capture
        return link is None or modulation == (link.modulation or link.constellation)

    def stop_rule(self) -> StopRule:
        given, e = self._given, self.experiment
        most, target = given.frames or given.max_frames, e.target_ber
        if e.rare:
            k, is_auto = self.code.k, AUTO in (e.ebn0, e.esn0)
            most = most or int(np.clip(_CHECKED_BITS // k, *_CHECKED_FRAMES))
            runs = _RUNS if e.time is None else limits.RUNS[0]
            target = target or (_DEEP_TARGET if is_auto else _DEEPEST_TARGET)
            return StopRule(most, e.min_frame_errors, target, runs=e.runs or runs)
        if e.runs is not None:
            raise InputError("runs are those of rare: give that too, or leave runs out")
        if e.time is not None:
            is_open = not (most or given.min_frame_errors)
            return StopRule(most or limits.FRAMES, given.min_frame_errors, target, is_open=is_open)
        if AUTO in (e.ebn0, e.esn0):
            target = target or _AUTO_TARGET
            enough = math.ceil(_AUTO_BIT_ERRORS / (target * self.code.k))
            most = most or min(max(enough, e.max_frames or 0), limits.FRAMES)
        is_thrifty = not (most or given.ebn0 or given.esn0)
        if is_thrifty and not given.min_frame_errors:
            return _FIRST_LOOK._replace(target_ber=target)
        return StopRule(most or e.max_frames or 0, e.min_frame_errors, target, is_thrifty)

    def identity(self) -> dict[str, Any]:
        """The settings that decide a frame's outcome.

        Runs that agree on them may share a folder.
        """
        contents = {
            "channels": {channel.label: channel.spec for channel in self.channels},
            "modulation": [
                m if isinstance(m, str) else [*map(str, m.points)]
                for m in self.experiment.modulation
            ],
            "code": self.code_label,
            "info_bits": self.code.k,
            "params": self.params and self.params.settings,
        }
        identity = {}
        for key, setting in SETTINGS.items():
            value, role = getattr(self.experiment, key), setting.role
            if role is IdentityRole.CONTENT:
                identity[key] = contents[key]
            elif role is IdentityRole.VALUE or (
                role is IdentityRole.UNLESS_USUAL and value != setting.usual
            ):
                identity[key] = value
        precision = "float64" if is_float64() else "float32"
        identity |= {"code_digest": self.code_digest, "precision": precision}
        return json.loads(json.dumps(identity, default=str))

    def default_folder(self, name: str, *settings: object) -> Path:
        """A folder whose name is the same for every run of this experiment, and for no other."""
        words = re.sub(r"[^\w.]+", "-", name or self.channels[0].label).strip("-.")[:40]
        if interleavers := [each.label for each in self.interleavers]:
            settings = *settings, interleavers
        return Path("results") / f"{words or 'sweep'}-{digest([self.identity(), *settings])[:8]}"

    def curves(self, receivers: Receivers) -> list[Curve]:
        """The curves of these receivers; by default, of those in the paper that fit."""
        links = [
            (label, modulation, channel)
            for label, modulation in self.modulations.items()
            for channel in self.channels
            if self.runs(channel, modulation)
        ]
        settings = self.experiment, self._given, self.params
        return build_curves(*settings, self.code, self.interleavers, links, receivers)


def _defaults_of_receivers(e: Experiment) -> dict[str, Any]:
    """The settings that `Receiver` objects bring: their link and the first's iterations."""
    receivers = [r for r in receivers_in(e) if isinstance(r, Receiver)]
    if not receivers:
        return {}
    first, *others = (link_settings(r.link) for r in receivers)
    keys = (
        first
        if e.code is None
        else ("modulation", "preamble", "pilots", "streams", "cyclic_prefix", "precoder")
    )
    usual = {key: first[key] for key in keys if getattr(e, key) is None}
    for other, (key, value) in itertools.product(others, usual.items()):
        if not eqx.tree_equal(other[key], value):
            raise InputError(
                f"the receivers' links differ in {key}, but a sweep has one link: give {key} to "
                "put them all on that, or run a sweep for each"
            )
    return usual | {"iterations": receivers[0].iterations}
