"""The ports that a network's signal goes through, judged from its values. Ports count from 0."""

import re

import numpy as np
from jaxtyping import Complex

from jaxeq.checks import InputError
from jaxeq.files.links.touchstone import Touchstone

# The three ways to join four ports by two lines, each as in+, in−, out+, out− are usually numbered.
_ORDERS = (0, 2, 1, 3), (0, 1, 2, 3), (0, 1, 3, 2)
_LOW_HZ = 50e6  # under which a blocking capacitor's corner lies
_MOST, _FAINTEST = 0.5, 0.03  # of a signal: more than any crosstalk, and the least of a path
_CLEARLY = 3  # times stronger than any other way to join the ports
_COUPLED = 0.1  # of a line's strength, from which it matters at which end a coupling is
_SMOOTH = 0.1  # of a line's own change between frequencies: the most of a far-end coupling's
_ALIKE_UNTIL_HZ, _UNLIKE = 10e9, 0.4  # real pairs' lines differ by under 0.2, their modes by over 1
_MIXED_NAME = re.compile(r"s([dc])([dc])([12])([12])")


def ports_of(network: Touchstone) -> tuple[int, ...]:
    """Find the ports of the signal's path: in and out; or in+, in−, out+ and out−.

    A network whose values do not show them clearly is refused.
    """
    hertz, s = network.hertz, network.s
    if (count := s.shape[1]) == 2:
        if abs(s[:, 1, 0]).max() < _MOST and not _passes_low_frequencies(hertz, s[:, 1, 0], 0):
            raise _no_path(abs(s[:, 1, 0]), "1,2")
        return 0, 1
    if count != 4:
        fix = "give its ports, as in --ports 1,3,2,4" if count > 1 else "export two or four"
        raise InputError(f"it has {count} port{'s' * (count > 1)}, and so no one path: {fix}")

    # For each way to join the ports, its two parameters.
    ways = np.array([[s[:, c, a], s[:, d, b]] for a, b, c, d in _ORDERS])
    strengths = abs(ways).min(1)
    low = strengths[:, : _low_count(hertz)]
    at_dc = low[:, 0] if low[:, 0].max() >= _MOST else low[:, low.max(0).argmax()]
    weakest, second, best = np.argsort(at_dc).tolist()
    reflection = abs(np.diagonal(s, axis1=1, axis2=2)).mean(1)
    if not _passes_low_frequencies(hertz, strengths[best], reflection):
        raise _no_path(strengths[best], "1,3,2,4")
    rivals = (weakest,) if _is_far_end(ways[second], ways[best]) else (weakest, second)
    if any(at_dc[best] < _CLEARLY * at_dc[rival] for rival in rivals):
        raise InputError(
            "its low frequencies do not show which ports its two lines join: give --ports as "
            "in+,in-,out+,out-, such as 1,3,2,4"
        )
    _check_single_ended(network, _ORDERS[best])
    return _with_ends_paired(s, _ORDERS[best])


def _low_count(hertz: np.ndarray) -> int:
    """How many of the first frequencies count as low. The first one above 0 always does."""
    return int(np.searchsorted(hertz, max(_LOW_HZ, hertz[hertz > 0][0]), "right"))


def _passes_low_frequencies(hertz: np.ndarray, path: np.ndarray, reflection: object) -> bool:
    """Whether a path passes low frequencies as a thru does, if only above a capacitor's corner.

    Crosstalk instead rises from nothing.
    """
    size = abs(path)
    if hertz[0] == 0 and size[0] >= max(_FAINTEST, 0.1 * size.max()):
        return True
    # Near-end coupling may be as strong at low frequencies, but it ripples, or reflects as much.
    falls = hertz[0] > 0 and (size <= 2 * np.minimum.accumulate(size) + 0.1 * size.max()).all()
    is_strong = (size >= _MOST) | (falls & (size >= max(_FAINTEST, 0.7 * size.max())))
    return bool((is_strong & (size > 2 * np.asarray(reflection)))[: _low_count(hertz)].any())


def _no_path(size: np.ndarray, example: str) -> InputError:
    return InputError(
        f"it passes {size[0]:.2g} at its lowest frequency, which is crosstalk or an open line, and "
        f"no path through: give the file of the thru, or insist with ports, as in --ports {example}"
    )


def _is_far_end(coupling: np.ndarray, lines: np.ndarray) -> bool:
    """Whether a coupling has the lines' delay, as far-end crosstalk has and near-end has not."""

    def roughness(x: np.ndarray) -> float:
        return np.sum(abs(np.diff(x)) ** 2) / (np.sum(abs(x) ** 2) + 1e-300)

    is_there = np.linalg.norm(coupling) > _COUPLED * np.linalg.norm(lines)
    return bool(is_there and roughness(coupling * lines.conj()) < _SMOOTH * roughness(lines))


def _with_ends_paired(
    s: Complex[np.ndarray, "frequencies 4 4"], usual: tuple[int, ...]
) -> tuple[int, ...]:
    """Order the ports, so that the second line's input is the end beside the first line's input."""
    a, b, c, d = usual
    lines, far, near = (
        np.array([s[:, i, a], s[:, j, k]]) for i, j, k in ((c, d, b), (d, c, b), (b, c, d))
    )
    if not _is_far_end(near, lines):
        return usual
    reversed_line = a, d, c, b
    if usual == _ORDERS[2] and not _is_far_end(far, lines):  # neither numbering is the usual one
        return reversed_line
    raise InputError(
        f"its lines join port {a + 1} to {c + 1} and {b + 1} to {d + 1}, but its values do not "
        f"show which ends make a pair: give --ports {_spelled(usual)} or {_spelled(reversed_line)}"
    )


def _check_single_ended(network: Touchstone, order: tuple[int, ...]) -> None:
    """Refuse a file that may be mixed-mode, which version 1 of Touchstone has no way to state.

    Its two modes would pass for the two lines.
    """
    a, b, c, d = order
    s = network.s[: max(np.searchsorted(network.hertz, _ALIKE_UNTIL_HZ), 4)]
    level = np.linalg.norm(s[:, [c, d]][:, :, [a, b]]) / 2**0.5
    difference = np.linalg.norm(s[:, c, a] - s[:, d, b]) / level
    if difference > _UNLIKE or re.search(r"mixed[-_ ]?mode", network.comments):
        sign = f"its two lines differ by {difference:.0%}" if difference > _UNLIKE else ""
        raise InputError(
            f"{sign or 'a comment says mixed-mode'}, so it may hold differential and common "
            f"modes. If it does, give --ports {_spelled((a, c))} for SDD21; if it is single-ended, "
            f"give --ports {_spelled(order)}"
        )


def differential_ports(network: Touchstone) -> tuple[int, ...] | None:
    """The differential input and output, if a keyword or a legend says the file is mixed-mode."""
    if network.modes:
        pairs = [i for i, mode in enumerate(network.modes) if mode[0] == "d"]
        if len(pairs) != 2:
            raise InputError(
                "a mixed-mode file must have two differential ports: export the single-ended "
                "parameters to choose among them"
            )
        lowest = {i: min(map(int, re.findall(r"\d+", network.modes[i]))) for i in pairs}
        return tuple(sorted(pairs, key=lowest.__getitem__))
    if network.s.shape[1] != 4:
        return None
    if legend := re.search(r"\bs([1-4])([1-4]) *[=:] *sdd21 *($|[,;])", network.comments, re.M):
        return int(legend[2]) - 1, int(legend[1]) - 1
    names = list(dict.fromkeys(_MIXED_NAME.findall(network.comments)))
    if len(names) != 16:
        return None
    # They are a legend only if they stand as a matrix, whose rows and columns are the same ports.
    ports = [(name[1], name[3]) for name in names[:4]]
    if names != [(out[0], into[0], out[1], into[1]) for out in ports for into in ports]:
        return None
    return ports.index(("d", "1")), ports.index(("d", "2"))


def _spelled(ports: tuple[int, ...]) -> str:
    return ",".join(str(port + 1) for port in ports)
