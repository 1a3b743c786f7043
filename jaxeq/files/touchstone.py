"""The path through a network, from a Touchstone file."""

import io
import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxeq import limits
from jaxeq.checks import InputError, naming, numeric, warn, whole
from jaxeq.files.extras import extra
from jaxeq.files.text import read_text
from jaxeq.link.transfer import Transfer, pulse_of

_SUFFIX = re.compile(r"\.([syzhg]\d+p|ts)", re.IGNORECASE)
_OPTIONS = re.compile(r"^\s*#(.*)", re.MULTILINE)
_KINDS = {"hz khz mhz ghz": "ghz", "s y z g h": "s", "ma db ri": "ma"}  # with their defaults
# In + and −, then out + and −, from 0.
_ORDERS = (0, 2, 1, 3), (0, 1, 2, 3), (0, 1, 3, 2)
_CLEARLY = 3  # times stronger than any other order's lines
_FAINTEST = 0.03  # that a path through reaches at some frequency
_LOUDEST, _MOST_POWER = 100, 1.5  # of one parameter, and of all that leaves for 1 into a port


class Network(NamedTuple):
    transfer: Transfer
    path: str
    """Which parameter that is, in words."""
    is_detected: bool
    """Whether the order of its ports was found from its values."""


def is_touchstone(path: str | os.PathLike[str]) -> bool:
    return bool(_SUFFIX.fullmatch(Path(path).suffix))


def read_pulse(
    path: str | os.PathLike[str], baud: float, *, sps: int = 1, ports: object = None
) -> Float[np.ndarray, " taps"]:
    """Read a Touchstone file of S-parameters, and compute the network's pulse response.

    The input is a rectangular pulse of height 1 and one symbol's duration. A two-port network
    passes it through S21, and a four-port one through the differential SDD21.

    Args:
        path: the file, such as "thru.s4p".
        baud: the symbol rate, in symbols per second.
        sps: the samples per symbol of the result.
        ports: (in+, in−, out+, out−), or (in, out), numbered from 1. By default the order of four
            ports is detected.

    Returns:
        The response as taps, unscaled, and sampled so that one tap is at its peak. Its ends are cut
        where they hold 10⁻⁵ of its energy.
    """
    network = read_network(path, ports)
    with naming(Path(path)):
        return pulse_of(network.transfer, baud, sps)


def read_network(path: str | os.PathLike[str], ports: object = None) -> Network:
    with naming(file := Path(path)):
        data = _parsed(read_text(file, limits.MATRIX_BYTES), file.suffix)
        frequency, s = data.get_sparameter_arrays()
        _check(frequency, s, data)
        if "D" in data.port_modes:  # the file is differential already
            pairs = np.flatnonzero(data.port_modes == "D")
            if len(pairs) != 2 or ports is not None:
                raise InputError(
                    "a mixed-mode file must have two differential ports, and needs no ports: "
                    "export the single-ended parameters to choose among them"
                )
            values, words, is_detected = s[:, pairs[1], pairs[0]], "SDD21 as stored", False
        else:
            chosen = _detected(s) if ports is None else _given(ports, s.shape[1])
            values, words = _between(s, chosen)
            is_detected = ports is None and len(chosen) == 4
        if (peak := abs(values).max()) < _FAINTEST and (ports is None or peak == 0):
            raise InputError(
                f"{words} is at most {peak:.2g}, which is crosstalk or an open line, and no path "
                "through: give the file of the thru, or name its ports"
            )
        strongest = (_at_low_frequencies(s) * (1 - np.eye(s.shape[1]))).max()
        if ports is not None and _CLEARLY * (own := _at_low_frequencies(values)) < strongest:
            warn(
                f"{words} passes {own:.2g} at low frequencies, and the strongest line "
                f"{strongest:.2g}, so this is crosstalk: ports are in+,in-,out+,out-, and are "
                "detected if left out"
            )
        if peak > 1.1:
            warn(f"{words} reaches {peak:.3g}, so the network has gain: check its option line")
        return Network(Transfer(frequency, values), words, is_detected)


def _parsed(text: str, suffix: str) -> Any:
    """scikit-rf's Network would try to unpickle a file, so its parser is given the text."""
    parser = extra("skrf.io.touchstone", "a Touchstone file", "scikit-rf").Touchstone
    if not (line := _OPTIONS.search(text)):
        raise InputError("it has no option line, such as '# GHz S MA R 50', to give its units")
    stream = io.StringIO(f"{text[: line.start()]}\n{_in_order(line[1])}{text[line.end() :]}")
    stream.name = f"network{suffix}"
    try:
        with warnings.catch_warnings(action="ignore"):
            return parser(stream)
    except Exception as error:  # it has no type of its own
        cause = str(error).replace(stream.name, "it").partition("\n")[0][:100]
        raise InputError(
            f"this is no whole Touchstone file ({cause}): check that it is not cut off, that it "
            "has decimal points and no separators but spaces, and that its suffix, as in .s4p, "
            "counts its ports"
        ) from None


def _in_order(options: str) -> str:
    """The standard allows the option line any order and omissions, and scikit-rf does not."""
    said = options.partition("!")[0].lower()
    resistance = re.search(r"\br\s+(\S+)", said)
    words = (said.replace(resistance[0], "") if resistance else said).split()
    found = [[word for word in words if word in kind.split()] for kind in _KINDS]
    if sum(map(len, found)) < len(words) or max(map(len, found)) > 1:
        raise InputError(
            f"its option line, '#{options[:40]}', is not understood: write one like "
            "'# GHz S MA R 50'"
        )
    chosen = (each[0] if each else usual for each, usual in zip(found, _KINDS.values()))
    return f"# {' '.join(chosen)} r {resistance[1] if resistance else 50}"


def _check(frequency: np.ndarray, s: np.ndarray, data: Any) -> None:
    if data.parameter != "s":  # scikit-rf scales some of the others wrongly
        raise InputError(f"it holds {data.parameter.upper()}-parameters: export S-parameters")
    if len(frequency) < 4 or data.frequency_nb not in (None, len(frequency)):
        raise InputError(f"it has only {len(frequency)} frequencies: is it cut off?")
    if not (np.isfinite(frequency).all() and np.isfinite(s).all()):
        raise InputError("it holds NaN or infinity: give finite values")
    if frequency[0] < 0 or (np.diff(frequency) <= 0).any():
        raise InputError(
            f"its frequencies do not rise from line to line as those of {s.shape[1]} ports: sort "
            "them, drop any repeats, or correct the suffix"
        )
    if data.noise is not None and data.noise.shape[1] != 5:
        raise InputError(f"its frequencies fall after {frequency[-1]:g} Hz: sort them")
    # An amplifier has gain one way, but no network has it from every port.
    if abs(s).max() > _LOUDEST or np.median(np.sum(abs(s) ** 2, 1).min(1)) > _MOST_POWER:
        raise InputError(
            "its ports give out more power than they are given, which no channel does: correct the "
            f"format in its option line, which says {data.format.upper()}"
        )


def _at_low_frequencies(s: np.ndarray) -> np.ndarray:
    """The root mean square over the first twentieth."""
    return np.sqrt(np.mean(abs(s[: 1 + len(s) // 20]) ** 2, 0))


def _detected(s: Complex[np.ndarray, "frequencies ports ports"]) -> tuple[int, ...]:
    """At low frequencies, the two lines through are far stronger than any coupling."""
    if (count := s.shape[1]) == 2:
        return 0, 1
    if count != 4:
        fix = "give its ports, as in 1,3,2,4" if count > 1 else "export one with two or four"
        raise InputError(f"it has {count} port{'s' * (count > 1)}, and so no one path: {fix}")
    low = _at_low_frequencies(s)
    lines = [min(low[c, a], low[d, b]) for a, b, c, d in _ORDERS]
    if max(lines) >= _FAINTEST and max(lines) < _CLEARLY * np.median(lines):
        raise InputError(
            "its low frequencies do not show which ports its two lines join: give ports as "
            "in+,in-,out+,out-, such as 1,3,2,4"
        )
    return _ORDERS[int(np.argmax(lines))]


def _given(ports: object, count: int) -> tuple[int, ...]:
    listed = numeric("ports", ports).ravel().tolist()
    chosen = tuple(whole("a port", port, 1, count) - 1 for port in listed)
    if len(chosen) not in (2, 4) or len(set(chosen)) < len(chosen):
        raise InputError(
            f"ports must be different ones, as in+,in-,out+,out- or as in,out; not {listed}"
        )
    return chosen


def _between(s: np.ndarray, ports: tuple[int, ...]) -> tuple[np.ndarray, str]:
    names = [port + 1 for port in ports]
    if len(ports) == 2:
        return s[:, ports[1], ports[0]], f"S{names[1]}{names[0]}"
    a, b, c, d = ports
    values = (s[:, c, a] - s[:, c, b] - s[:, d, a] + s[:, d, b]) / 2
    return values, "SDD21 from ports {},{} to {},{}".format(*names)
