"""The S-parameters in a Touchstone file, of version 1 or 2."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.files.text import read_text

_SUFFIX = re.compile(r"\.(?:[syzhg](\d+)p|ts)", re.IGNORECASE)
_OPTIONS = re.compile(r"^[ \t]*#(.*)", re.MULTILINE)
_KEYWORD = re.compile(r"^[ \t]*\[([^\]\n]*)\]", re.MULTILINE)
_INFORMATION = re.compile(r"\[begin information\].*?\[end information\]", re.DOTALL)
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_KINDS = {"hz khz mhz ghz": "ghz", "s y z g h": "s", "ma db ri": "ma"}  # with their defaults
_NOISE_COLUMNS = 5
_LARGEST, _MOST_POWER = 100, 1.5  # of one parameter, and of all that leaves for 1 into a port
_CHECK = (
    "check that it is not cut off, that it has decimal points and no separators but spaces, and "
    "that its suffix, as in .s4p, counts its ports"
)


class Touchstone(NamedTuple):
    hertz: Float[np.ndarray, " frequencies"]
    s: Complex[np.ndarray, "frequencies ports ports"]
    """`s[:, i, j]` is the wave that leaves port i for a unit wave into port j, counted from 0."""
    ohms: Float[np.ndarray, " ports"]
    """The resistances that the parameters are referred to."""
    modes: list[str]
    """The words of a `[Mixed-Mode Order]`, such as d1,3; or none."""
    comments: str


def is_touchstone(path: str | os.PathLike[str]) -> bool:
    return bool(_SUFFIX.fullmatch(Path(path).suffix))


def read_touchstone(path: Path) -> Touchstone:
    text = read_text(path, limits.MATRIX_BYTES).lower()
    comments = "\n".join(re.findall("!(.*)", text))
    text = _INFORMATION.sub("", re.sub("!.*", "", text))
    if not (line := _OPTIONS.search(text)):
        raise InputError("it has no option line, such as '# GHz S MA R 50', to give its units")
    unit, form, ohms = _options(line[1])
    before, *parts = _KEYWORD.split(_OPTIONS.sub("", text))
    sections = {" ".join(key.split()): body for key, body in zip(parts[::2], parts[1::2])}

    suffix = _SUFFIX.fullmatch(path.suffix)
    stated = _numbers(sections.get("number of ports") or (suffix and suffix[1]) or "")
    if len(stated) != 1 or not 1 <= (ports := int(stated[0])) < 1000:
        raise InputError("it does not say how many ports it has: give it a suffix such as .s4p")
    rows, columns = _places(ports, sections)
    data = _numbers(sections.get("network data", before))
    table = _table(data, 1 + 2 * len(rows), may_have_noise=ports == 2 and not sections)
    announced = _numbers(sections.get("number of frequencies", ""))
    if len(table) < 4 or (announced != len(table)).any():
        raise InputError(f"it has only {len(table)} frequencies: is it cut off?")

    s, values = np.zeros((len(table), ports, ports), complex), _complex(table[:, 1:], form)
    s[:, columns, rows] = values  # the other half, if only one is listed
    s[:, rows, columns] = values
    _check(hertz := table[:, 0] * _HERTZ[unit], s, form)
    ohms = _numbers(sections["reference"]) if "reference" in sections else ohms
    if len(ohms) not in (1, ports):
        raise InputError(f"it has {len(ohms)} reference resistances for {ports} ports: {_CHECK}")
    modes = re.findall(r"[dcs]\d+(?: *, *\d+)?", sections.get("mixed-mode order", ""))
    if len(modes) not in (0, ports):
        raise InputError(f"its [Mixed-Mode Order] names {len(modes)} of its {ports} ports")
    return Touchstone(hertz, s, np.resize(ohms, ports), modes, comments)


def _options(line: str) -> tuple[str, str, np.ndarray]:
    """Parse the option line's unit, number form and resistances, in any order or left out."""
    resistances = re.search(r"\br((?:\s+[-+]?[\d.]\S*)+)", line)
    words = (line.replace(resistances[0], "") if resistances else line).split()
    found = [[word for word in words if word in kind.split()] for kind in _KINDS]
    if sum(map(len, found)) < len(words) or max(map(len, found)) > 1:
        raise InputError(
            f"its option line, '#{line[:40]}', is not understood: write one like '# GHz S MA R 50'"
        )
    unit, kind, form = (each[0] if each else usual for each, usual in zip(found, _KINDS.values()))
    if kind != "s":
        raise InputError(f"it holds {kind.upper()}-parameters: export S-parameters")
    return unit, form, _numbers(resistances[1] if resistances else "50")


def _numbers(text: str) -> Float[np.ndarray, " numbers"]:
    try:
        return np.array(text.replace("\u2212", "-").split(), float)
    except ValueError as error:
        raise InputError(f"this is no whole Touchstone file ({error!s:.80}): {_CHECK}") from None


def _places(ports: int, sections: dict[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each parameter, in the order in which a frequency lists them."""
    form = sections.get("matrix format", "full").strip()
    if form not in ("full", "lower", "upper"):
        raise InputError(f"its [Matrix Format] is {form!r:.20}, and not Full, Lower or Upper")
    if form != "full":
        return np.tril_indices(ports) if form == "lower" else np.triu_indices(ports)
    rows, columns = np.divmod(np.arange(ports**2), ports)
    is_by_columns = ports == 2 and "12_21" not in sections.get("two-port data order", "")
    return (columns, rows) if is_by_columns else (rows, columns)


def _table(data: np.ndarray, width: int, may_have_noise: bool) -> Float[np.ndarray, "rows width"]:
    """The data as a row for each frequency, without the noise parameters of version 1.

    Those start where the frequency stops rising.
    """
    if may_have_noise and (stops := np.flatnonzero(np.diff(data[::width]) <= 0)).size:
        noise = data[(end := (stops[0] + 1) * width) :]
        frequencies = noise[::_NOISE_COLUMNS]
        if len(noise) % _NOISE_COLUMNS == 0 and (np.diff(frequencies) > 0).all():
            data = data[:end]
    if len(data) % width:
        raise InputError(f"this is no whole Touchstone file: {_CHECK}")
    return data.reshape(-1, width)


def _complex(pairs: np.ndarray, form: str) -> np.ndarray:
    first, second = pairs[:, ::2], pairs[:, 1::2]
    with np.errstate(all="ignore"):  # what is not finite is refused later
        if form == "ri":
            return first + 1j * second
        return (10 ** (first / 20) if form == "db" else first) * np.exp(1j * np.radians(second))


def _check(hertz: np.ndarray, s: np.ndarray, form: str) -> None:
    if not (np.isfinite(hertz).all() and np.isfinite(s).all()):
        raise InputError("it holds NaN or infinity: give finite values")
    if hertz[0] < 0 or (np.diff(hertz) <= 0).any():
        raise InputError(
            f"its frequencies do not rise from line to line as those of {s.shape[1]} ports: sort "
            "them, drop any repeats, or correct the suffix"
        )
    # An amplifier has gain one way, but no network has it from every port.
    if abs(s).max() > _LARGEST or np.median(np.sum(abs(s) ** 2, 1).min(1)) > _MOST_POWER:
        raise InputError(
            "its ports give out more power than they are given, which no channel does: correct the "
            f"format in its option line, which says {form.upper()}"
        )
