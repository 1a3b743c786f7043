"""From an experiment's grid to its curves, each checked and ready to run."""

import dataclasses
import itertools
import json
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, naming
from jaxeq.equalizers.discrete import Discrete, rule_of
from jaxeq.equalizers.equalizer import Equalizer
from jaxeq.equalizers.outputs import needs_flat_channel, settings_of
from jaxeq.experiment.channels import NamedChannel, channels_of, defaults_of_captures
from jaxeq.experiment.components import (
    code_label,
    ebn0_of,
    esn0_offset,
    make_code,
    modulation_label,
    with_file_read,
)
from jaxeq.experiment.fingerprints import (
    code_fingerprint,
    equalizer_fingerprint,
    receiver_fingerprint,
)
from jaxeq.experiment.params import read_params
from jaxeq.experiment.recipes import kind_of, link_settings, receiver_settings
from jaxeq.experiment.settings import SETTINGS, Experiment, Share, filled
from jaxeq.experiment.values import AUTO
from jaxeq.frames.decoding import Job
from jaxeq.frames.source import Source
from jaxeq.link.link import Link
from jaxeq.numerics.tracing import is_float64
from jaxeq.rare.sampler import check_population
from jaxeq.receiver.iteration import Loop
from jaxeq.receiver.methods import (
    METHODS,
    PAPER_RECEIVERS,
    RESUMING_REVISION,
    TRACKING_REVISIONS,
    is_reference,
    method_of,
)
from jaxeq.receiver.receiver import Receiver, parts_of
from jaxeq.receiver.setup import check_memory
from jaxeq.results.labels import Labels, curve_key, digest
from jaxeq.results.stop_rule import StopRule
from jaxeq.smoothers.choice import smoother_for

_AXES = {"damping": "damping", "rho": "ρ", "pga_size": "M"}  # with their names in a curve's label
_OWN = (*_AXES, "inner_iterations", "ep_rule", "clip")  # of a Receiver
_FIRST_LOOK = StopRule(3000, 50, is_thrifty=True)
_AUTO_TARGET = 1e-4
_AUTO_BIT_ERRORS = 5000  # that its default frame limit gives at the target
# With rare: the targets with auto and without, the most to count at a point, and the runs.
_DEEP_TARGET, _DEEPEST_TARGET = 1e-9, 1e-15
_CHECKED_BITS, _CHECKED_FRAMES = 5 * 10**7, (20_000, 200_000)
_RUNS = 16
_log = logging.getLogger("jaxeq")


class Curve(NamedTuple):
    labels: Labels
    receiver: Receiver
    job: Job


class _Variant(NamedTuple):
    kind: str | Equalizer
    suffix: str
    """The words that set its curve apart."""
    options: dict[str, Any]
    fingerprint: str | None = None
    """Of settings that its labels do not show."""


class Grid:
    """An experiment with its files read and its usual values filled in."""

    def __init__(self, experiment: Experiment) -> None:
        self.params = None if experiment.params is None else read_params(experiment.params)
        e = filled(experiment, self.params.defaults_for(experiment) if self.params else {})
        e = filled(e, _defaults_of_receivers(e))
        self._has_modulation = e.modulation is not None
        e = filled(e, defaults_of_captures(e))
        self._given = e
        e = filled(e, {key: setting.usual for key, setting in SETTINGS.items()})
        self.experiment = e = dataclasses.replace(e, code=with_file_read(e.code))

        axes = e.channels, e.modulation, e.receivers or PAPER_RECEIVERS, e.csi, e.ebn0 or e.esn0
        size = math.prod(
            map(
                len,
                (*axes, *(getattr(e, key) or [None] for key in (*_AXES, "smoother", "antennas"))),
            )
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
        if self.params:
            self.params.check_fit(e, self.channels, self.code_digest)
        self.axis = "ebn0" if e.esn0 is None else "esn0"
        self.offsets = {
            modulation_label(index, modulation): esn0_offset(self.code.k, self.code.n, modulation)
            for index, modulation in enumerate(e.modulation)
        }

    def levels(self, curve: Curve) -> tuple[float, ...]:
        """A curve's Eb/N0 values; none if they are to be found."""
        e, offset = self.experiment, self.offsets[curve.labels["modulation"]]
        if AUTO in (e.ebn0, e.esn0):
            return ()
        return e.ebn0 or tuple(ebn0_of(level, offset) for level in e.esn0)

    def runs(self, channel: NamedChannel, modulation: object) -> bool:
        """A captured link has only its own modulation, unless the sweep names any."""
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
        """All that decides a frame's outcome. Runs that agree on it may share a folder."""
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
            value, share = getattr(self.experiment, key), setting.share
            if share is Share.CONTENT:
                identity[key] = contents[key]
            elif share is Share.VALUE or (share is Share.UNLESS_USUAL and value != setting.usual):
                identity[key] = value
        precision = "float64" if is_float64() else "float32"
        identity |= {"code_digest": self.code_digest, "precision": precision}
        return json.loads(json.dumps(identity, default=str))

    def default_folder(self, name: str, *settings: object) -> Path:
        """The same for every run of an experiment, and different for any other."""
        words = re.sub(r"[^\w.]+", "-", name or self.channels[0].label).strip("-.")[:40]
        return Path("results") / f"{words or 'sweep'}-{digest([self.identity(), *settings])[:8]}"

    def curves(self, receivers: Sequence[str | Equalizer | Receiver] | None) -> list[Curve]:
        """The curves of these receivers; by default, of those in the paper that fit."""
        e, curves = self.experiment, {}
        for index, modulation in enumerate(e.modulation):
            link = Link(self.code, modulation, seed=e.seed, preamble=e.preamble, pilots=e.pilots)
            label = modulation_label(index, modulation)
            channels = [channel for channel in self.channels if self.runs(channel, modulation)]
            for channel, kind in itertools.product(channels, receivers or PAPER_RECEIVERS):
                try:
                    smoothers = (None,) if is_reference(kind) else e.smoother or (None,)
                    for choice in itertools.product(self._variants(kind, link), e.csi, smoothers):
                        curve = self._curve(link, label, channel, *choice)
                        curves[curve_key(curve.labels)] = curve
                except InputError as error:
                    where = f"on {channel.label} with {label}: {error}"
                    if receivers or not is_reference(kind):
                        name = kind.name if isinstance(kind, Receiver) else parts_of(kind)[0]
                        raise InputError(f"{name} {where}") from None
                    _log.warning("left out %s", where)
        return list(curves.values())

    def _variants(self, kind: str | Equalizer | Receiver, link: Link) -> list[_Variant]:
        """The settings that apply to this receiver."""
        if isinstance(kind, Receiver):
            if unused := [key for key in _OWN if getattr(self.experiment, key) is not None]:
                _log.warning("the Receiver %s keeps its own %s", kind.name, " and ".join(unused))
            return [_variant_of(kind, link)]
        e, (name, equalizer, conversion) = self.experiment, parts_of(kind)
        if self.params and name == self.params.receiver:
            with naming(self.params.path):
                kind = self.params.kind(None if isinstance(kind, str) else kind)
            exact = e.exact_sums or self.params.settings.get("exact_sums", False)
            return [_Variant(kind, ", tuned", self.params.settings | {"exact_sums": exact})]
        given = [key for key in (*settings_of(equalizer), *conversion.settings) if getattr(e, key)]
        if is_reference(kind):
            given += ["smoother"] if e.smoother and settings_of(equalizer) else []
            if given:
                _log.info("%s is a reference, and keeps its own %s", name, " and ".join(given))
            return [_Variant(kind, "", {})]
        fixed = {key: getattr(e, key) for key in ("clip", *conversion.settings)}
        axes = {key: getattr(e, key) for key in _AXES if key in given}
        varied = [key for key in reversed(axes) if len(axes[key]) > 1]
        variants = []
        for values in itertools.product(*axes.values()):
            chosen = dict(zip(axes, values))
            suffix = "".join(f", {_AXES[key]}={_compact(chosen[key])}" for key in varied)
            variants.append(_Variant(kind, suffix, fixed | chosen))
        return variants

    def _curve(
        self,
        link: Link,
        modulation: str,
        channel: NamedChannel,
        variant: _Variant,
        csi: str,
        smoother: str | None,
    ) -> Curve:
        e, (kind, suffix, options, fingerprint) = self.experiment, variant
        csi = options.get("csi", csi)
        csi = "known" if needs_flat_channel(parts_of(kind)[1]) else csi  # a bound stays a bound
        usual: dict[str, Any] = {
            "iterations": e.iterations,
            "csi_taps": e.csi_taps,
            "exact_sums": e.exact_sums,
        }
        own: dict[str, Any] = {"csi": csi, "smoother": options.get("smoother") or smoother}
        receiver = Receiver(link, kind, **usual | options | own)
        equalizer, conversion = receiver.equalizer, receiver.conversion
        source = Source(
            channel.model, e.seed, csi_error=e.csi_error, flat=needs_flat_channel(equalizer)
        )
        job = Job(source.loop_of(receiver), source, e.early_stop)
        check_memory(job.frame_bytes, 1)
        if e.rare:
            check_population(job)
        fitted, domain = job.loop.equalizer, job.loop.smoother
        if domain is not smoother_for(None, job.loop.channel):
            suffix += f", smoother={domain.name}"
        labels = {
            "channel": channel.label,
            "modulation": modulation,
            "receiver": receiver.name,
            "curve": receiver.name + suffix + (csi != "known") * f", csi={csi}",
            "csi": csi,
            "smoother": domain.name,
            "rho": receiver.rho,
            "pga_size": rule_of(fitted).size if "pga_size" in settings_of(equalizer) else None,
            "damping": _compact(receiver.damping),
            "inner_iterations": conversion.inner_iterations,
            "ep_rule": conversion.ep_rule if "ep_rule" in conversion.settings else "",
            "clip": receiver.clip,
            "sums": "rounded" if isinstance(fitted, Discrete) and not fitted.exact else "exact",
            "algorithm": _algorithm(kind, job.loop),
        }
        if fingerprint:
            labels["fingerprint"] = fingerprint
        elif not isinstance(kind, str):
            labels["fingerprint"] = equalizer_fingerprint(kind)
        return Curve(labels, receiver, job)


def _defaults_of_receivers(e: Experiment) -> dict[str, Any]:
    """The link of its `Receiver`s and the first one's iterations, where it does not say."""
    receivers = [r for r in e.receivers or () if isinstance(r, Receiver)]
    if not receivers:
        return {}
    first, *others = (link_settings(r.link) for r in receivers)
    keys = first if e.code is None else ("modulation", "preamble", "pilots")
    usual = {key: first[key] for key in keys if getattr(e, key) is None}
    for other, (key, value) in itertools.product(others, usual.items()):
        if not eqx.tree_equal(other[key], value):
            raise InputError(
                f"the receivers' links differ in {key}, but a sweep has one link: give {key} to "
                "put them all on that, or run a sweep for each"
            )
    return usual | {"iterations": receivers[0].iterations}


def _variant_of(receiver: Receiver, link: Link) -> _Variant:
    """A `Receiver` keeps all its settings. Those that it leaves open are the sweep's."""
    if receiver.link.constellation != link.constellation:
        raise InputError(
            "this Receiver was made for another modulation: sweep that, or make it on this one"
        )
    kind = kind_of(receiver)
    settings = {key: x for key, x in receiver_settings(receiver).items() if x is not None}
    suffix = ", custom" if isinstance(kind, str) else ""
    return _Variant(kind, suffix, settings, receiver_fingerprint(kind, settings))


def _algorithm(kind: str | Equalizer, loop: Loop) -> int:
    """A number that rises whenever any part of the receiver changes its counts."""
    number = TRACKING_REVISIONS if loop.estimator and loop.estimator.tracks else 0
    number += RESUMING_REVISION if loop.rounds else 0
    if isinstance(kind, str):
        return number + method_of(kind).algorithm
    # A user's equalizer shares all its other parts with a built-in receiver.
    (twin,) = (
        m for m in METHODS.values() if (m.equalizer, m.conversion) == ("ga", kind.conversion)
    )
    return number + kind.version + twin.algorithm - 1


def _compact(values: ArrayLike) -> str:
    """One number if a schedule is constant, or else all of them."""
    words = [f"{value:.6g}" for value in np.atleast_1d(values)]
    return words[0] if len(set(words)) == 1 else " ".join(words)
