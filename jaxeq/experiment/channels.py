"""The channels that an experiment's settings stand for."""

import hashlib
import os
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, naming, numeric, warn
from jaxeq.experiment.notation import (
    features_of,
    names_a_file,
    parse_channel,
    spelled_numbers,
    with_features,
)
from jaxeq.experiment.settings import Experiment
from jaxeq.experiment.values import AUTO
from jaxeq.files.captured_link import CapturedLink, is_captured_link, read_captured_link
from jaxeq.files.taps import read_taps
from jaxeq.files.touchstone import is_touchstone, read_network
from jaxeq.link.channel import Channel, single_channel
from jaxeq.link.fading import Fading, Jakes, Rayleigh, Watterson
from jaxeq.link.pulse import faster_than_nyquist
from jaxeq.link.taps import PRESETS, tidy_taps, unit_energy
from jaxeq.link.transfer import LOST, pulse_of, response_at

_LISTED_TAPS = 64  # more make no label
_FIRST_LOOK_SECONDS = 60
_FADING = {"rayleigh": Rayleigh, "jakes": Jakes, "watterson": Watterson}


class NamedChannel(NamedTuple):
    label: str
    spec: str
    """A text that gives this channel again without any file."""
    model: Channel
    energy: float = 1.0
    """Of the taps as they were given."""
    origin: str = ""
    """How they were made, where the label does not say it all."""
    capture: CapturedLink | None = None
    """The link of a channel.json."""


class _Found(NamedTuple):
    taps: Any
    label: str | None = None
    origin: str = ""


def channels_of(e: Experiment) -> list[NamedChannel]:
    """Without repeats. Files that share a name are numbered."""
    is_network = (names_a_file(spec) and is_touchstone(spec) for spec in e.channels)
    if (e.baud or e.ports) and not any(is_network):
        warn("baud and ports are for Touchstone files, and no channel is one: they have no effect")
    shared = {key: getattr(e, key) for key in ("sps", "noise_correlation", "baud", "ports")}
    channels = (
        make_channel(spec, e.normalize, antennas=antennas, **shared)
        for spec in e.channels
        for antennas in e.antennas or [None]
    )
    distinct = list({channel[:2]: channel for channel in channels}.values())
    labels = [channel.label for channel in distinct]
    return [
        channel._replace(label=f"{channel.label} ({i + 1})")
        if labels.count(channel.label) > 1
        else channel
        for i, channel in enumerate(distinct)
    ]


def defaults_of_captures(e: Experiment) -> dict[str, Any]:
    """A captured link brings its modulation, and lies at no level that could be guessed."""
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
    """`given` has arguments of `Channel`, or None for them. The spec may state them too."""
    if names_a_file(spec) and is_captured_link(spec):
        path = Path(cast(str, spec))
        link = read_captured_link(path)
        name = path.absolute().parent.name if path.name == "channel.json" else path.name
        found = make_channel(link.channel, normalize, **given)
        return found._replace(label=name or path.name, capture=link)
    features = _agreed(_stated(spec), {key: x for key, x in given.items() if x is not None})
    if isinstance(spec, str) and spec.startswith("ftn:"):
        features.setdefault("sps", 2)
    if features.get("antennas") == 1:
        del features["antennas"]
    taps, label, origin = _found(spec, features, baud, ports)
    if not isinstance(taps, Fading):
        taps = _for_antennas(taps, label, features)
    model = single_channel(Channel(taps, **features))
    features = _stated(model)
    if isinstance(taps, Fading):
        text = _spelling(taps)
        return NamedChannel(text + _suffix(features), with_features(text, features), model)
    listed = spelled_numbers(taps)
    if label is None and taps.size > _LISTED_TAPS:
        label = f"{len(taps)} taps {hashlib.sha256(listed.encode()).hexdigest()[:6]}"
    with np.errstate(over="ignore"):
        energy = float(np.sum(np.abs(taps) ** 2))
    model = Channel(unit_energy(taps), **features) if normalize else model
    usual_sps = 2 if label and label.startswith("ftn:") else 1
    label = (label or listed) + _suffix(features, usual_sps)
    return NamedChannel(label, with_features(listed, features), model, energy, origin)


def _stated(spec: object) -> dict[str, Any]:
    if isinstance(spec, Channel):
        features = {"antennas": spec.antennas, "sps": spec.sps if spec.sps > 1 else None}
        features |= {"noise_correlation": spec.noise_correlation}  # type: ignore[dict-item]
        return {key: x for key, x in features.items() if x is not None}
    return features_of(spec) if isinstance(spec, str) else {}


def _agreed(own: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    for key in own.keys() & given.keys():
        if not np.array_equal(own[key], given[key]):
            raise InputError(
                f"a channel has its own {key}, {spelled_numbers(own[key])}, and the sweep has "
                f"{spelled_numbers(given[key])}: leave {key} out"
            )
    return own | given


def _found(spec: object, features: dict[str, Any], baud: float | None, ports: object) -> _Found:
    sps = int(features.get("sps", 1))
    if isinstance(spec, (str, os.PathLike)) and names_a_file(spec):
        if is_touchstone(spec):
            return _from_network(Path(spec), baud, sps, ports)
        return _Found(read_taps(spec, antennas=features.get("antennas")), Path(spec).name)
    if not isinstance(spec, str):
        return _Found(single_channel(spec).taps if isinstance(spec, Channel) else spec)
    family, arguments = parse_channel(spec)
    if family in _FADING:
        return _Found(_FADING[family](*arguments))
    name = spec.partition("|")[0]
    if family == "ftn":
        with naming(name):
            return _Found(faster_than_nyquist(arguments[0], arguments[1], sps), name)
    if name in PRESETS and sps > 1:
        raise InputError(
            f"{name} has one tap a symbol, and nothing between: leave sps out, or give taps at "
            f"{sps} a symbol"
        )
    return _Found(arguments[0], name if arguments[0].size <= _LISTED_TAPS else None)


def _from_network(path: Path, baud: float | None, sps: int, ports: object) -> _Found:
    if baud is None:
        raise InputError(f"{path} is a Touchstone file: give baud, as in --baud 26.5625e9")
    transfer, words, is_detected = read_network(path, ports)
    with naming(path):
        taps = pulse_of(transfer, baud, sps)
    loss = -20 * np.log10(abs(response_at(transfer, np.array([baud / 2]))[0]) + 1e-30)
    origin = (
        f"{words}{' (detected)' * is_detected}; {loss:.1f} dB of loss at "
        f"Nyquist, {baud / 2e9:g} GHz; its ends are cut at {LOST:.0e} of its energy"
    )
    return _Found(taps, f"{path.name} at {baud / 1e9:g} GBd", origin)


def _for_antennas(given: object, label: str | None, features: dict[str, Any]) -> np.ndarray:
    """Taps with a column for each antenna, or with no such axis for one."""
    taps, antennas = numeric("taps", given), int(features.get("antennas", 1))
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
    return tidy_taps(taps, int(features.get("sps", 1)), antennas > 1)


def _suffix(features: dict[str, Any], usual_sps: int = 1) -> str:
    """The words that set a channel apart from the same without its features."""
    words = ""
    if "antennas" in features:
        words += f", {features['antennas']} antennas"
    if (sps := features.get("sps", 1)) != usual_sps:
        words += f", sps={sps}"
    if "noise_correlation" in features:
        words += ", coloured noise"
    return words


def _spelling(model: Fading) -> str:
    values = vars(model)
    words = [type(model).__name__.lower()]
    if isinstance(model, Watterson):
        words += [f"{x:.10g}" for x in (model.delay_ms, model.spread_hz, model.symbol_rate)]
        return ":".join(words).removesuffix(":2400")
    words += [f"{values[name]:.10g}" for name in ("length", "doppler") if name in values]
    return ":".join(words) + (f":exp:{values['decay_db']:g}" if values["decay_db"] else "")
