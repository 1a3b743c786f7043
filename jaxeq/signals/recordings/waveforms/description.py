"""A waveform from a user's description in a TOML file."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, checked_int, errors_about, one_of
from jaxeq.files import values
from jaxeq.files.links.codes import make_code, with_file_read
from jaxeq.files.notation import names_a_file
from jaxeq.files.toml import read_toml, with_known_keys
from jaxeq.files.values import LINK_CHECKS
from jaxeq.link.channels.pulse_shapes import rectangular, root_raised_cosine
from jaxeq.link.codes.ldpc import ROUNDS
from jaxeq.link.constellation import Constellation
from jaxeq.link.interleavers import matrix_order
from jaxeq.link.layout import Layout, make_layout
from jaxeq.link.link import Link
from jaxeq.setting import listed
from jaxeq.signals.recordings.waveforms.checksums import AppendedCrc, ChecksumLayout, Crc, named_crc
from jaxeq.signals.recordings.waveforms.framing import Framing
from jaxeq.signals.recordings.waveforms.hfdl import HfdlPackets
from jaxeq.signals.recordings.waveforms.names import HFDL
from jaxeq.signals.recordings.waveforms.sequences import shift_register_bits, signs
from jaxeq.signals.recordings.waveforms.waveform import AirInterface, Waveform, WaveformFamily

FILE_VERSION = 1
_AIR = ("symbol_rate", "carrier_hz", "pulse", "preamble")
_SHARED = (*_AIR, "largest_offset_hz", "noise_bandwidth_hz", "lead_in", "modes")
_FRAMING = ("blocks", "end_mark", "bit_order", "crc", "payload_bytes")
_OF_A_MODE = (*LINK_CHECKS, *_FRAMING, "modulation", "interleaver", "scrambler", "mode_word")
_SHORTEST_PREAMBLE, _LONGEST_SYNC = 31, 288
_FLUSH = 144  # part of the file's format, as recordings already made have so many zeros
_LONGEST_BLOCK = 2**16
_MOST_MODES = 64


def read_waveform(path: Path) -> WaveformFamily:
    given = read_toml(path, (*_SHARED, *_OF_A_MODE), FILE_VERSION)
    _require("a waveform", given, _AIR)
    if "modes" not in given:
        return _family(path, given, {path.stem: given})
    tables = given["modes"]
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise InputError("give each mode a table of its own, as in [modes.fast]")
    checked_int("the number of modes", len(tables), 1, _MOST_MODES)
    modes = {}
    for name, table in tables.items():
        if not re.fullmatch(r"[\w.-]{1,40}", name):
            raise InputError(f"name the mode {name!r:.60} with letters, digits, - and _ alone")
        with errors_about(f"mode {name}"):
            if shared := [key for key in table if key.replace("-", "_") in _SHARED]:
                raise InputError(
                    f"all modes share {shared[0]}: move it above the first [modes] table. What "
                    "differs in their preambles goes in mode_word"
                )
            modes[f"{path.stem}-{name}"] = given | with_known_keys(table, _OF_A_MODE)
    return _family(path, given, modes)


def _family(path: Path, shared: dict[str, Any], modes: dict[str, dict[str, Any]]) -> WaveformFamily:
    links = {}
    for name, given in modes.items():
        with _about(name, path):
            links[name] = _link(given, path.parent)
    # A count of symbols stands for a sequence that suits the constellation: the first mode's.
    constellation = next(iter(links.values())).constellation
    preamble = _known("preamble", shared["preamble"], constellation)
    checked_int("the preamble's length", len(preamble), _SHORTEST_PREAMBLE, _LONGEST_BLOCK)
    air, waveforms = _air(shared, preamble[:_LONGEST_SYNC]), list[Waveform]()
    for name, given in modes.items():
        with _about(name, path):
            word = _known("mode_word", given.get("mode_word", 0), constellation)
            checked_int("the length of mode_word", len(word), 0, _LONGEST_BLOCK)
            own, framing = np.concatenate([preamble, word]), _framing(given, links[name])
            if twins := [m.name for m in waveforms if np.array_equal(m.preamble, own)]:
                raise InputError(f"it has the preamble of {twins[0]}: give each its own mode_word")
        waveforms.append(
            Waveform(name=name, air=air, preamble=own, block=links[name], framing=framing)
        )
    return WaveformFamily(path.stem, tuple(waveforms))


def _about(name: str, path: Path) -> contextlib.AbstractContextManager[None]:
    """A context that puts a mode's name in front of any error, if the file has several modes."""
    mode = name[len(path.stem) + 1 :]
    return errors_about(f"mode {mode}") if mode else contextlib.nullcontext()


def _require(what: str, given: dict[str, Any], keys: Iterable[str]) -> None:
    if missing := [key for key in keys if key not in given]:
        raise InputError(f"{what} needs {', '.join(missing)}")


def _air(given: dict[str, Any], sync: np.ndarray) -> AirInterface:
    rate = checked_float("symbol_rate", given["symbol_rate"], 1e-3, 1e12)
    pulse, width = _pulse(given["pulse"])
    carrier = checked_float("carrier_hz", given["carrier_hz"], 0, 1e13)
    if 0 < carrier < width * rate / 2:
        raise InputError(
            f"a signal {width * rate:g} Hz wide does not fit around {carrier:g} Hz: raise "
            "carrier_hz, or give 0 for I/Q"
        )
    offset = given.get("largest_offset_hz", rate / 32)
    noise_bandwidth = given.get("noise_bandwidth_hz", width * rate)
    return AirInterface(
        symbol_rate=rate,
        carrier_hz=carrier,
        pulse=pulse,
        bandwidth_hz=width * rate,
        noise_bandwidth_hz=checked_float("noise_bandwidth_hz", noise_bandwidth, 1e-3, 1e13),
        largest_offset_hz=checked_float("largest_offset_hz", offset, 0, rate / 4),
        sync=sync,
        lead_in=checked_int("lead_in", given.get("lead_in", 0), 0, _LONGEST_BLOCK),
    )


def _pulse(text: object) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """The pulse, and its bandwidth in symbol rates."""
    if text == "rectangular":
        return rectangular, 2.0
    if not (match := re.fullmatch(r"rrc:(\d*\.?\d+)", str(text))):
        raise InputError(
            f'pulse must be "rrc:ROLL_OFF", as in rrc:0.35, or "rectangular", not {text!r}'
        )
    if not 0.1 <= (roll_off := float(match[1])) <= 1:
        raise InputError(f"the roll-off must be from 0.1 to 1, not {roll_off:g}")
    return functools.partial(root_raised_cosine, roll_off=roll_off), 1 + roll_off


def _bits_as_symbols(key: str, value: object) -> object:
    """The symbols of "bits:0110…". Any other value stays as it is."""
    if not isinstance(value, str):
        return value
    if not (match := re.fullmatch(r"\s*bits:\s*([01][01\s]*)", value)):
        raise InputError(f'{key} as text is "bits:" and then zeros and ones, not {value!r:.60}')
    return signs("".join(match[1].split())).tolist()


def _known(key: str, value: object, constellation: Constellation) -> np.ndarray:
    if isinstance(value, bool):
        raise InputError(f'{key} must be a count of symbols, a list of them, or "bits:0110…"')
    symbols = values.known_symbols(key, _bits_as_symbols(key, value))
    return np.asarray(make_layout(1, constellation, symbols, None).known[:-1], complex)


def _link(given: dict[str, Any], folder: Path) -> Link:
    _require("a waveform", given, ("code", "modulation"))
    settings = {key: given[key] for key in LINK_CHECKS if key in given}
    if names_a_file(given["code"]):
        settings["code"] = folder / given["code"]
    if isinstance(pilots := given.get("pilots"), list) and len(pilots) == 2:
        settings["pilots"] = [pilots[0], _bits_as_symbols("pilots", pilots[1])]
    settings = {key: LINK_CHECKS[key](key, value) for key, value in settings.items()}
    info_bits, ending, pattern = map(settings.get, ("info_bits", "termination", "puncture"))
    code = make_code(with_file_read(settings["code"]), info_bits, ending, pattern, ROUNDS)
    modulation = given["modulation"]
    if isinstance(modulation, list):
        modulation = Constellation(values.known_symbols("modulation", modulation))
    order = _sending_order(given.get("interleaver", "random"), code.n)
    seed, pilots = settings.get("seed", 0), settings.get("pilots")
    link = Link(code, modulation, interleaver=order, seed=seed, pilots=pilots)
    checked_int("the symbols in a block", link.symbols, 1, _LONGEST_BLOCK)
    if "scrambler" not in given:
        return link
    known, data = np.asarray(link.layout.known), np.asarray(link.layout.data)
    gain = np.zeros(link.symbols, complex)
    gain[data] = np.resize(_scrambler(given["scrambler"], len(data)), len(data))
    return link.with_layout(Layout(known, gain, data))


def _sending_order(given: Any, bits: int) -> Any:
    """A link's `interleaver` from a waveform's setting. The link itself checks a plain list."""
    if isinstance(given, str):
        is_random = one_of("interleaver", given, ("random", "none")) == "random"
        return None if is_random else np.arange(bits)
    if not isinstance(given, dict):
        return given
    table = with_known_keys(given, ("rows", "row_step", "column_step", "pass_step"))
    _require("a matrix interleaver", table, ["rows"])
    rows = checked_int("rows", table["rows"], 1, bits)
    row_step = checked_int("row_step", table.get("row_step", 1), 1, bits)
    if bits % rows or math.gcd(rows, row_step) > 1:
        raise InputError(
            f"the interleaver's rows, {rows}, must divide the {bits} coded bits, and share no "
            f"factor with its row_step, {row_step}"
        )
    column_step = checked_int("column_step", table.get("column_step", 0), -bits, bits)
    pass_step = checked_int("pass_step", table.get("pass_step", 1), -(2**31), 2**31)
    if math.gcd(pass_step, bits // rows) > 1:
        raise InputError(f"pass_step must share no factor with the {bits // rows} columns")
    return matrix_order(bits, rows, row_step, column_step, pass_step)


def _scrambler(given: object, symbols: int) -> np.ndarray:
    """One period of the factors on a block's data symbols."""
    if isinstance(given, dict):
        table = with_known_keys(given, ("state", "taps", "period"))
        _require("a scrambler", table, ("state", "taps"))
        state = table["state"]
        if not isinstance(state, str) or not re.fullmatch("(?=.*1)[01]{2,64}", state):
            raise InputError('the scrambler\'s state must be 2 to 64 bits, not all 0, as in "1001"')
        taps = [checked_int("a tap", t, 0, len(state) - 1) for t in listed("taps", table["taps"])]
        period = checked_int("the scrambler's period", table.get("period", symbols), 1, 10**9)
        return signs(shift_register_bits(state, taps, min(period, symbols)))
    factors = np.asarray(values.known_symbols("scrambler", _bits_as_symbols("scrambler", given)))
    if not factors.ndim or not np.allclose(abs(factors), 1, atol=0.01):
        raise InputError(
            'a scrambler is "bits:0110…", a list of factors of magnitude 1, or a shift register '
            'as in {state = "1001", taps = [2, 3]}'
        )
    return factors / abs(factors)


def _framing(given: dict[str, Any], link: Link) -> Framing:
    mark = given.get("end_mark", "")
    if not isinstance(mark, str) or (
        mark and not re.fullmatch("(?!0+$)([0-9a-fA-F]{2}){2,6}", mark)
    ):
        raise InputError('end_mark must be 2 to 6 bytes in hexadecimal, not all 0, as in "4B65"')
    if mark and (fixed := [key for key in ("blocks", "payload_bytes") if key in given]):
        raise InputError(f"give either end_mark or {fixed[0]}, not both")
    blocks = checked_int(
        "blocks", given.get("blocks", 1), 1, limits.RECORDED_SYMBOLS // link.symbols
    )
    if (mark or blocks > 1) and not link.layout.known_until:
        raise InputError("a burst of several blocks needs pilots, to follow the channel")
    if link.code.k < (64 if mark else 8):
        raise InputError("a block needs at least 8 information bits, and 64 with an end mark")
    order = one_of("bit_order", given.get("bit_order", "msb"), ("msb", "lsb"))
    checks = _checks(given, limits.FILE_BYTES if mark else blocks * link.code.k // 8)
    mark_bytes = bytes.fromhex(mark)
    return Framing(mark_bytes, blocks, "big" if order == "msb" else "little", _FLUSH, checks)


def _checks(given: dict[str, Any], burst_bytes: int) -> ChecksumLayout | None:
    if given.get("crc", HFDL) == HFDL:
        if "payload_bytes" in given:
            raise InputError('payload_bytes needs a crc to follow them, such as crc = "CRC-32"')
        return HfdlPackets() if "crc" in given else None
    crc = _crc(given["crc"])
    if burst_bytes <= crc.size:
        raise InputError(f"the crc leaves no room in a burst of {burst_bytes} bytes: lengthen it")
    if "payload_bytes" not in given:
        return AppendedCrc(crc)
    most = burst_bytes - crc.size
    return AppendedCrc(crc, checked_int("payload_bytes", given["payload_bytes"], 1, most))


def _crc(given: object) -> Crc:
    if not isinstance(given, dict):
        return named_crc(str(given))
    table = with_known_keys(given, ("width", "polynomial", "initial", "reflected", "final_xor"))
    _require("a crc", table, ("width", "polynomial"))
    width = checked_int("the crc's width", table["width"], 8, 64)
    reflected = table.get("reflected", False)
    if width % 8 or not isinstance(reflected, bool):
        raise InputError("a crc's width must be a multiple of 8, and reflected true or false")
    polynomial, initial, final_xor = (
        checked_int(f"the crc's {key}", table.get(key, 0), int(key == "polynomial"), 2**width - 1)
        for key in ("polynomial", "initial", "final_xor")
    )
    return Crc(width, polynomial, initial, reflected, final_xor)
