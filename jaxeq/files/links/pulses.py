"""The response to one symbol, from a network's S-parameters or from a response in time."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_int, errors_about, warn
from jaxeq.files.links.ports import differential_ports, ports_of
from jaxeq.files.links.time_response import has_times, read_time_response
from jaxeq.files.links.touchstone import Touchstone, is_touchstone, read_touchstone
from jaxeq.files.spreadsheet import read_cells
from jaxeq.files.table import parse_table
from jaxeq.files.text import read_bytes, split_name
from jaxeq.link.channels.frequency_response import LOST, FrequencyResponse, pulse_of, response_at

_USUAL_OHMS, _MISMATCH = 50, 0.2  # and the reflection from which other resistances get a warning
_CLEARLY = 3  # times stronger than the path that was asked for


class Pulse(NamedTuple):
    taps: Float[np.ndarray, " taps"]
    origin: str
    """How the taps were made, in words."""


def read_pulse(
    path: str | os.PathLike[str], baud: float, *, sps: int = 1, ports: object = None
) -> Float[np.ndarray, " taps"]:
    """Compute a link's pulse response from its S-parameters, or from its response in time.

    The input is a rectangular pulse of height 1 and one symbol's duration. A two-port network
    passes it through S21, and a four-port one through the differential SDD21.

    Args:
        path: a Touchstone file, such as "thru.s4p"; or a table with a column of times, and one of
            the impulse, step or pulse response.
        baud: the symbol rate, in symbols per second.
        sps: the samples per symbol of the result.
        ports: (in+, in−, out+, out−), or (in, out), numbered from 1. By default they are judged
            from the file's values, and a file that leaves any doubt is refused.

    Returns:
        The response as taps, unscaled, and sampled so that one tap is at its peak. Its ends are cut
        where they hold 10⁻⁵ of its energy.
    """
    return pulse_in(path, baud, sps, ports).taps


def is_pulse_file(path: str | os.PathLike[str]) -> bool:
    """Whether a file holds S-parameters or a response in time, which need a symbol rate."""
    if is_touchstone(path):
        return True
    file, name = split_name(path)
    try:
        return has_times(parse_table(read_cells(file, name, limits.MATRIX_BYTES)))
    except InputError:  # the reader of taps says why
        return False


def pulse_in(path: str | os.PathLike[str], baud: float, sps: int, ports: object) -> Pulse:
    cut = f"its ends are cut at {LOST:.0e} of its energy"
    with errors_about(path):
        if not is_touchstone(path) and not _has_version_line(Path(path)):
            taps, kind = read_time_response(path, baud, sps)
            return Pulse(taps, f"read as {kind} response in time; {cut}")
        network = read_touchstone(Path(path))
        values, words = _path_through(network, ports)
        taps = pulse_of(transfer := FrequencyResponse(network.hertz, values), baud, sps)
    loss = -20 * np.log10(abs(response_at(transfer, np.array([baud / 2]))[0]) + 1e-30)
    return Pulse(taps, f"{words}; {loss:.1f} dB of loss at Nyquist, {baud / 2e9:g} GHz; {cut}")


def _has_version_line(path: Path) -> bool:
    """Whether a file has the [Version] line of Touchstone 2, which allows any suffix."""
    return path.is_file() and b"[version]" in read_bytes(path, limits.MATRIX_BYTES).lower()


def _path_through(network: Touchstone, given: object) -> tuple[np.ndarray, str]:
    """The response of the path that is asked for or found, and its name in words."""
    s, stored = network.s, differential_ports(network)
    ports = None if given is None else _checked(given, s.shape[1])
    if stored and ports and (network.modes or len(ports) == 4):
        raise InputError("it says that it is mixed-mode, and where its SDD21 is: leave ports out")
    chosen = ports or stored or ports_of(network)
    values, words = _between(s, chosen)
    words = "SDD21 as stored" if chosen == stored else words
    if not values.any():
        raise InputError(f"{words} is 0, and so no path through: give other ports")
    if ports:
        _warn_of_crosstalk(s, values, words)
    if (peak := abs(values).max()) > 1.1:
        warn(f"{words} reaches {peak:.3g}, so the network has gain: check its option line")
    words += " (detected)" * (ports is None and len(chosen) == 4)
    return values, words + _terminations(network, chosen)


def _warn_of_crosstalk(s: np.ndarray, values: np.ndarray, words: str) -> None:
    def at_low_frequencies(x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(abs(x[: 1 + len(x) // 20]) ** 2, 0))

    strongest = (at_low_frequencies(s) * (1 - np.eye(s.shape[1]))).max()
    if _CLEARLY * (own := at_low_frequencies(values)) < strongest:
        warn(
            f"{words} passes {own:.2g} at low frequencies, and the strongest line "
            f"{strongest:.2g}, so this is crosstalk: ports are in+,in-,out+,out-, and are "
            "detected if left out"
        )


def _terminations(network: Touchstone, ports: tuple[int, ...]) -> str:
    """A note on the reference resistances, if they are unusual. The path is terminated in them."""
    ohms = network.ohms if network.modes else network.ohms[list(ports)]
    if (ohms == _USUAL_OHMS).all():
        return ""
    words = f"between {' and '.join(dict.fromkeys(f'{each:g}' for each in ohms))} ohms"
    reflections = abs(network.s[: 1 + len(network.s) // 20, ports, ports])
    if (worst := reflections.mean(0).max()) > _MISMATCH or len(set(ohms)) > 1:
        warn(
            f"it is read {words}, as it was saved, where it reflects {worst:.0%} of a signal. For "
            "other terminations, export it with those as its reference"
        )
    return f", {words}"


def _checked(ports: object, count: int) -> tuple[int, ...]:
    listed = checked_array("ports", ports).ravel().tolist()
    chosen = tuple(checked_int("a port", port, 1, count) - 1 for port in listed)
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
