"""channel.json: the link that was fitted to a capture, as a sweep takes it."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_float, checked_int, errors_about
from jaxeq.files.text import read_text, read_versioned, write_versioned
from jaxeq.link.channels.channel import Channel
from jaxeq.link.constellation import Constellation, modulation_name, points_of

FORMAT, VERSION = "jaxeq-channel", 2
FEATURES = ("curve", "levels", "noise_growth")


class CapturedLink(NamedTuple):
    channel: Channel
    """The fitted channel, in the capture's units, for points of unit energy."""
    noise_var: float
    constellation: Constellation
    modulation: str | None
    """The constellation's name, if it is one that a sweep knows."""
    kept: tuple[str, ...]
    """The optional parts of the model, out of FEATURES, that the fit has."""

    @property
    def esn0_db(self) -> float:
        """The link's Es/N0 in dB, as a sweep counts it."""
        is_complex = self.channel.is_complex or self.constellation.is_complex
        energy = np.sum(abs(np.asarray(self.channel.taps)) ** 2) / (self.channel.streams or 1)
        return float(10 * np.log10(energy / self.noise_var / (2 - is_complex)))


def is_captured_link(spec: object) -> bool:
    """Whether a path is a channel.json. A .json file that is only a list holds taps instead."""
    if not isinstance(spec, (str, os.PathLike)) or Path(spec).suffix.lower() != ".json":
        return False
    with errors_about(spec):
        return read_text(Path(spec)).lstrip().startswith("{")


def as_json(values: object) -> list[Any]:
    """Numbers as a JSON list, in which a complex one is the pair [real, imaginary]."""
    array = np.asarray(values)
    return (np.column_stack([array.real, array.imag]) if np.iscomplexobj(array) else array).tolist()


def write_captured_link(path: Path, link: CapturedLink, **notes: object) -> None:
    """Write a channel.json. `notes` are for people, and are not read again."""
    colour = link.channel.noise_correlation
    document = {
        "sps": link.channel.sps,
        "antennas": link.channel.antennas or 1,
        "streams": link.channel.streams or 1,
        "taps": as_json(np.ravel(np.asarray(link.channel.taps))),
        "noise_var": link.noise_var,
        "noise_correlation": [1.0] if colour is None else as_json(colour),
        "modulation": link.modulation,
        "points": as_json(points_of(link.constellation)),
        "kept": link.kept,
    }
    write_versioned(path, FORMAT, VERSION, document | notes)


def read_captured_link(path: str | os.PathLike[str]) -> CapturedLink:
    document = read_versioned(Path(path), FORMAT, VERSION)

    def numbers(key: str) -> np.ndarray:
        values = np.asarray(checked_array(key, document.get(key)))
        if values.ndim == 0 or values.shape[1:] not in ((), (2,)):
            raise InputError(f"{key} must be a list of numbers, or of pairs [real, imaginary]")
        return values @ [1, 1j] if values.ndim == 2 else values

    with errors_about(path):
        name, kept = document.get("modulation"), document.get("kept", [])
        if not isinstance(kept, list) or any(feature not in FEATURES for feature in kept):
            raise InputError(f"kept must be a list with any of {', '.join(FEATURES)}")
        sps: Any = document.get("sps")
        antennas = checked_int("antennas", document.get("antennas", 1), 1, limits.ANTENNAS)
        streams = checked_int("streams", document.get("streams", 1), 1, limits.STREAMS)
        if len(taps := numbers("taps")) % (antennas * streams):
            raise InputError("taps must have a value for each delay, antenna and stream")
        taps = taps.reshape(-1, antennas, streams) if antennas * streams > 1 else taps
        colour, count = numbers("noise_correlation"), streams if taps.ndim > 1 else None
        return CapturedLink(
            Channel(taps, sps=sps, noise_correlation=colour, streams=count),
            checked_float("noise_var", document.get("noise_var"), 1e-300, np.inf),
            Constellation(numbers("points")),
            None if name is None else modulation_name(name),
            tuple(kept),
        )
