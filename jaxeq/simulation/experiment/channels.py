"""The channels that an experiment's settings stand for."""

import hashlib
import numbers
import os
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, errors_about, warn
from jaxeq.files.links.captured_link import CapturedLink, is_captured_link, read_captured_link
from jaxeq.files.links.pulses import is_pulse_file, pulse_in
from jaxeq.files.links.taps import read_responses, read_taps
from jaxeq.files.links.touchstone import is_touchstone
from jaxeq.files.notation import (
    NO_NOTATION,
    features_of,
    names_a_file,
    numbers_as_text,
    parse_channel,
    with_features,
)
from jaxeq.files.values import AUTO
from jaxeq.link.channels.channel import Channel, check_plain, features_of_channel, single_channel
from jaxeq.link.channels.fading import Fading, Jakes, Rayleigh, Watterson
from jaxeq.link.channels.measured import MeasuredChannels
from jaxeq.link.channels.pulse_shapes import faster_than_nyquist
from jaxeq.link.channels.taps import PRESETS, single_taps, stream_taps, unit_energy
from jaxeq.link.channels.user_fading import is_users_model
from jaxeq.simulation.experiment.fingerprints import subclass_fingerprint
from jaxeq.simulation.experiment.settings import Experiment

_LISTED_TAPS = 64  # more make no label
_LISTED_CHARACTERS = 40  # the same, for several streams
_FIRST_LOOK_SECONDS = 60
_SHARED = (
    "sps",
    "noise_correlation",
    "receive_correlation",
    "transmit_correlation",
    "baud",
    "ports",
)
_FADING = {"rayleigh": Rayleigh, "jakes": Jakes, "watterson": Watterson}


class NamedChannel(NamedTuple):
    label: str
    spec: str
    """A text that gives this channel again without any file, unless it starts with NO_NOTATION."""
    model: Channel
    energy: float = 1.0
    """The energy of the taps as they were given, before any scaling; a mean over any streams."""
    origin: str = ""
    """How the taps were made, where the label does not say it all."""
    capture: CapturedLink | None = None
    """The fitted link, if the channel is a capture's channel.json."""
    fingerprint: str | None = None
    """A digest of the model, if it is a user's own fading."""


class _Found(NamedTuple):
    taps: Any
    label: str | None = None
    origin: str = ""


def channels_of(e: Experiment) -> list[NamedChannel]:
    """An experiment's channels, without repeats. Files that share a name are numbered."""
    files = [spec for spec in e.channels if names_a_file(spec)]
    if e.ports and not any(map(is_touchstone, files)):
        warn("ports are for Touchstone files, and no channel is one: they have no effect")
    elif e.baud and not any(map(is_pulse_file, files)):
        warn("baud is for Touchstone files and responses in time, and has no effect on taps")
    shared = {key: getattr(e, key) for key in _SHARED}
    channels = (
        make_channel(spec, e.normalize, antennas=antennas, streams=streams, **shared)
        for spec in e.channels
        for antennas in e.antennas or [None]
        for streams in e.streams or [None]
    )
    distinct = list({(*channel[:2], channel.fingerprint): channel for channel in channels}.values())
    for key, needed in (("receive_correlation", "antennas"), ("transmit_correlation", "streams")):
        if np.any(getattr(e, key)) and not any(getattr(each.model, needed) for each in distinct):
            warn(f"{key} has no effect without several {needed}: give {needed} too")
    labels = [channel.label for channel in distinct]
    return [
        channel._replace(label=f"{channel.label} ({i + 1})")
        if labels.count(channel.label) > 1
        else channel
        for i, channel in enumerate(distinct)
    ]


def defaults_of_captures(e: Experiment) -> dict[str, Any]:
    """The settings that a captured link brings: its modulation, and a search for its levels."""
    specs = [spec for spec in e.channels or () if names_a_file(spec) and is_captured_link(spec)]
    if not specs:
        return {}
    links = map(read_captured_link, specs)
    modulations = dict.fromkeys(link.modulation or link.constellation for link in links)
    usual = {"modulation": list(modulations), "esn0": AUTO, "receivers": ("dfe", "shortened")}
    ends = e.ebn0, e.esn0, e.frames, e.max_frames, e.min_frame_errors, e.target_ber
    return usual if any(ends) else usual | {"time": _FIRST_LOOK_SECONDS}


def make_channel(
    spec: object,
    normalize: bool = True,
    baud: float | None = None,
    ports: object = None,
    **given: Any,
) -> NamedChannel:
    """Build the channel that a name, a file or an object stands for.

    `given` has arguments of `Channel`, or None for them. The spec may state them too.
    """
    if names_a_file(spec) and is_captured_link(spec):
        path = Path(cast(str, spec))
        link = read_captured_link(path)
        name = path.absolute().parent.name if path.name == "channel.json" else path.name
        found = make_channel(link.channel, normalize, **given)
        return found._replace(label=name or path.name, capture=link)
    features = _agreed(_stated(spec), {key: x for key, x in given.items() if x is not None})
    if isinstance(spec, str) and spec.startswith("ftn:"):
        features.setdefault("sps", 2)
    for key in ("antennas", "streams"):
        if features.get(key) == 1:
            del features[key]
    taps, label, origin = _found(spec, features, baud, ports)
    if isinstance(taps, Fading):
        return _fading_channel(taps, label, features, normalize)
    streams = int(features.get("streams", 1))
    if streams == 1:
        taps = _for_antennas(taps, label, features)
    else:
        with errors_about(label or "a channel"):
            given_taps = np.asarray(checked_array("taps", taps))
            taps = stream_taps(np.atleast_1d(given_taps), int(features.get("antennas", 1)), streams)
            taps = single_taps(taps, int(features.get("sps", 1)), True, streams)
    model = single_channel(Channel(taps, **features))
    features = _stated(model)
    listed = numbers_as_text(taps)
    is_unreadable = (
        streams > 1 and len(label or listed) > _LISTED_CHARACTERS and ";" in (label or listed)
    )
    if is_unreadable or (label is None and taps.size > _LISTED_TAPS):
        label = f"{len(taps)} tap{'s' * (len(taps) > 1)} {_short_digest(taps)}"
    with np.errstate(over="ignore"):
        energy = float(np.sum(np.abs(taps) ** 2)) / streams
    model = Channel(unit_energy(taps) * streams**0.5, **features) if normalize else model
    usual_sps = 2 if label and label.startswith("ftn:") else 1
    label = (label or listed) + _suffix(features, usual_sps)
    return NamedChannel(label, with_features(listed, features), model, energy, origin)


def _fading_channel(
    fading: Fading, label: str | None, features: dict[str, Any], normalize: bool
) -> NamedChannel:
    fingerprint, energy = None, 1.0
    if type(fading) is MeasuredChannels:
        responses = fading.responses
        digest = hashlib.sha256(f"{responses.shape}".encode() + responses.tobytes()).hexdigest()
        label, text = label or f"{len(responses)} responses {digest[:6]}", NO_NOTATION + digest[:16]
        count = len(responses) * (responses.shape[3] if responses.ndim == 4 else 1)
        with np.errstate(over="ignore"):
            energy = float(np.sum(abs(responses) ** 2) / count)
        if normalize:
            fading = MeasuredChannels(unit_energy(responses) * count**0.5)
    else:
        label = _spelling(fading)
        text = label if type(fading) in _FADING.values() else NO_NOTATION + label
        if is_users_model(fading):
            fingerprint = subclass_fingerprint(fading, with_inherited_fields=True)
    model = single_channel(Channel(fading, **features))
    features = _stated(model)
    names = label + _suffix(features), with_features(text, features)
    return NamedChannel(*names, model, energy, fingerprint=fingerprint)


def _stated(spec: object) -> dict[str, Any]:
    if isinstance(spec, Channel):
        return features_of_channel(spec)
    return features_of(spec) if isinstance(spec, str) else {}


def _agreed(own: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    for key in own.keys() & given.keys():
        if not np.array_equal(own[key], given[key]):
            raise InputError(
                f"a channel has its own {key}, {numbers_as_text(own[key])}, and the sweep has "
                f"{numbers_as_text(given[key])}: leave {key} out"
            )
    return own | given


def _found(spec: object, features: dict[str, Any], baud: float | None, ports: object) -> _Found:
    sps = int(features.get("sps", 1))
    if isinstance(spec, (str, os.PathLike)) and names_a_file(spec):
        if baud is not None and is_pulse_file(spec):
            taps, origin = pulse_in(spec, baud, sps, ports)
            return _Found(taps, f"{Path(spec).name} at {baud / 1e9:g} GBd", origin)
        if is_touchstone(spec):
            raise InputError(f"{spec} is a Touchstone file: give baud, as in --baud 26.5625e9")
        counts = {key: features.get(key) for key in ("antennas", "streams")}
        return _Found(read_taps(spec, **counts), Path(spec).name)
    if not isinstance(spec, str):
        if isinstance(spec, type) and issubclass(spec, Fading):
            raise InputError(f"give an instance of your fading model, as in {spec.__name__}()")
        if isinstance(spec, Channel):
            check_plain(spec)
            return _Found(spec.taps if isinstance(spec.taps, Fading) else single_channel(spec).taps)
        return _Found(spec)
    (family, arguments), name = parse_channel(spec), spec.partition("|")[0]
    if family == "measured":
        (file, is_unit), responses = arguments, read_responses(arguments[0])
        with errors_about(file):
            measured = MeasuredChannels(responses, unit=is_unit)
        return _Found(measured, Path(file).name + ":unit" * is_unit)
    if family in _FADING:
        return _Found(_FADING[family](*arguments, **{"unit": True} if ":unit" in name else {}))
    if family == "ftn":
        with errors_about(name):
            return _Found(faster_than_nyquist(arguments[0], arguments[1], sps), name)
    if name in PRESETS and sps > 1:
        raise InputError(
            f"{name} has one tap a symbol, and nothing between: leave sps out, or give taps at "
            f"{sps} a symbol"
        )
    return _Found(arguments[0], name if arguments[0].size <= _LISTED_TAPS else None)


def _for_antennas(given: object, label: str | None, features: dict[str, Any]) -> np.ndarray:
    """Taps with a column for each antenna, or with no such axis for one."""
    taps, antennas = checked_array("taps", given), int(features.get("antennas", 1))
    if taps.ndim == 3:
        raise InputError(
            f"taps of shape {taps.shape} have three axes: if they are (L, antennas, streams), give "
            f"jaxeq.Channel(taps, streams={taps.shape[2]})"
        )
    columns = taps.shape[1] if taps.ndim == 2 else 1
    if columns != antennas:
        fix = "give a column of taps for each, or a fading model such as rayleigh:4"
        if label is None and taps.shape == (antennas,):
            fix = "an array's rows are taken for several channels, so give jaxeq.Channel(taps)"
        if antennas == 1 and columns <= limits.ANTENNAS:
            fix = f"give antennas as {columns}, or one list of taps"
        raise InputError(
            f"{label or 'a channel'} has {columns} column{'s' * (columns > 1)} of taps, but "
            f"antennas is {antennas}: {fix}"
        )
    taps = taps[:, 0] if taps.ndim == 2 and antennas == 1 else taps
    return single_taps(taps, int(features.get("sps", 1)), antennas > 1)


def _suffix(features: dict[str, Any], usual_sps: int = 1) -> str:
    """The words for what a channel has beyond its taps, to end its label with."""
    words = ""
    if "streams" in features:
        words += f", {features['streams']} streams"
    if antennas := features.get("antennas"):
        words += f", {antennas} antenna{'s' * (antennas > 1)}"
    for end in ("receive", "transmit"):
        if (correlation := features.get(f"{end}_correlation")) is not None:
            value = _short_digest(correlation) if np.ndim(correlation) else f"{correlation:g}"
            words += f", {end} correlation {value}"
    if (sps := features.get("sps", 1)) != usual_sps:
        words += f", sps={sps}"
    if "noise_correlation" in features:
        words += ", coloured noise"
    return words


def _short_digest(values: object) -> str:
    return hashlib.sha256(numbers_as_text(values).encode()).hexdigest()[:6]


def _spelling(model: Fading) -> str:
    """The notation of a built-in model, or the name of a user's."""
    values, kind = getattr(model, "__dict__", {}), type(model).__name__
    if model.name:
        return " ".join(str(model.name).split())
    if not isinstance(model, (Rayleigh, Jakes, Watterson)):
        fields = ((name, x) for name, x in values.items() if isinstance(x, numbers.Real))
        shown = ", ".join(f"{name}={x:.10g}" for name, x in fields if _is_setting(model, name))
        return f"{kind}({shown})" if shown else kind
    words = [kind.lower()]
    if isinstance(model, Watterson):
        words += [f"{x:.10g}" for x in (model.delay_ms, model.spread_hz, model.symbol_rate)]
        return ":".join(words).removesuffix(":2400")
    words += [f"{values[name]:.10g}" for name in ("length", "doppler") if name in values]
    words += ["exp", f"{model.decay_db:g}"] if model.decay_db else []
    return ":".join(words) + ":unit" * (isinstance(model, Rayleigh) and bool(model.unit))


def _is_setting(model: Fading, name: str) -> bool:
    """Whether a field is neither private, nor part of the contract, nor a cached property."""
    is_cached = hasattr(getattr(type(model), name, None), "__get__")
    return not (name.startswith("_") or hasattr(Fading, name) or is_cached)
