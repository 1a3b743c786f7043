"""The symbols, checksums and characters of each waveform, without any receiver."""

import binascii
import re
import zlib

import numpy as np
import pytest
from bursts import FOX, symbols_of
from helpers import DATA, ROOT, vectors

from jaxeq import InputError
from jaxeq.signals.recordings.waveforms.checksums import named_crc
from jaxeq.signals.recordings.waveforms.hfdl import HfdlPackets
from jaxeq.signals.recordings.waveforms.names import MIL110A_MODES
from jaxeq.signals.recordings.waveforms.selection import select_waveforms
from jaxeq.signals.recordings.waveforms.start_stop import likely_framing, start_stop

BURST = (DATA / "version1" / "burst.toml").read_text()
# Off the air, with the first byte and the length of what each checksum covers.
DOWNLINK = (
    "078371000300316e930dffd15355303231392681e28716db2d013303050c00000000000000000000030000000010"
    "00000000000400000003019df5"
)
UPLINK = "01836e131513210dffff0132aeceb6b931b53438df7f57838a8d7fc98f"
PACKETS = [
    (vectors("hfdl.json")[0]["payload"], [(0, 64)]),
    (DOWNLINK, [(0, 7), (9, 48)]),
    (UPLINK, [(0, 5), (7, 20)]),
]


def fingerprint(symbols):
    phases = (np.round(np.angle(symbols) * 4 / np.pi) % 8).astype(np.uint8)
    return len(phases), zlib.crc32(phases.tobytes())


def described(tmp_path, extra):
    """The stored description, with these lines in place of those that set the same keys."""
    top = extra.split("[modes")[0]
    keys = "|".join(re.findall(r"(?m)^(\w+) =", top)) or "nothing"
    others = re.sub(f"(?m)^({keys}) .*", "", BURST)
    (tmp_path / "w.toml").write_text(f"{others}\n{extra}")
    return tmp_path / "w.toml"


@pytest.mark.parametrize(
    ("mode", "count", "checksum"),
    [
        ("2400-short", 2880, 2167546279),
        ("2400-long", 23040, 3964835693),
        ("1200-short", 2880, 3480885792),
        ("1200-long", 23040, 1832341268),
        ("600-short", 4320, 905234914),
        ("600-long", 23040, 1308930023),
        ("1200-zero", 2680, 1530528795),
        ("4800", 1680, 4125394776),
    ],
)
def test_the_symbols_of_110a_are_those_of_other_modems(mode, count, checksum):
    """The checksums are of the phases that they send. At 4800 bit/s, only the fill differs."""
    symbols = symbols_of(f"mil110a-{mode}", FOX)
    assert fingerprint(symbols[:count] if mode == "4800" else symbols) == (count, checksum)


@pytest.mark.parametrize("burst", vectors("hfdl.json"), ids=lambda burst: burst["mode"])
def test_the_symbols_of_hfdl_are_those_heard(burst):
    symbols = symbols_of(burst["mode"], bytes.fromhex(burst["payload"]))
    assert (symbols[:448] == 1).all()
    assert fingerprint(symbols[448:]) == (burst["symbols"], burst["crc32"])


def test_each_mode_has_the_bit_rate_in_its_name():
    for name in MIL110A_MODES:
        (mode,) = select_waveforms(name).wanted
        assert mode.block.code.k * 2400 / mode.block.symbols == int(name.split("-")[1])


def test_hfdl_can_be_written_as_a_file():
    own = {mode.name: mode for mode in select_waveforms(ROOT / "docs" / "hfdl.toml").wanted}
    for mode in select_waveforms("hfdl").wanted:
        bits = np.random.default_rng(0).integers(0, 2, (1, mode.block.code.k), np.uint8)
        np.testing.assert_allclose(own[mode.name].symbols(bits), mode.symbols(bits), atol=1e-6)
        assert isinstance(own[mode.name].framing.checks, HfdlPackets)


@pytest.mark.parametrize(("text", "covered"), PACKETS, ids=["squitter", "downlink", "uplink"])
def test_any_wrong_bit_fails_a_checksum_of_hfdl(text, covered):
    burst = bytes.fromhex(text).ljust(67, b"\0")
    assert HfdlPackets().opened(burst) == (burst, [(*each, True) for each in covered])
    for bit in range(8 * (sum(covered[-1]) + 2)):
        wrong = bytearray(burst)
        wrong[bit // 8] ^= 1 << bit % 8
        assert not all(each.passed for each in HfdlPackets().opened(bytes(wrong))[1])


def test_no_noise_passes_for_hfdl():
    random = np.random.default_rng(0)
    for burst in (bytes(67), b"\xff" * 67, *(random.bytes(67) for _ in range(200))):
        assert not all(each.passed for each in HfdlPackets().opened(burst)[1])


def test_crcs_are_those_of_the_standard_library(tmp_path):
    assert named_crc("crc-32").of(FOX) == zlib.crc32(FOX).to_bytes(4, "little")
    (mode,) = select_waveforms(
        described(tmp_path, "crc = {width = 16, polynomial = 0x1021}")
    ).wanted
    assert mode.framing.checks.sealed(FOX) == FOX + binascii.crc_hqx(FOX, 0).to_bytes(2, "big")


@pytest.mark.parametrize(
    ("name", "bits"), [("8N1", "0 10000010 1"), ("7E1", "0 1000001 0 1"), ("7o2", "0 1000001 1 11")]
)
def test_the_letter_a_on_a_serial_line(name, bits):
    assert "".join(map(str, start_stop(name).bits_of(b"A"))) == bits.replace(" ", "")


def test_characters_are_read_across_idling_and_errors():
    framing = start_stop("8N1")
    bits = np.concatenate([np.ones(13, "u1"), framing.bits_of(FOX), np.ones(7, "u1")] * 2)
    values, _, faults = framing.read(bits)
    assert (values.tobytes(), faults) == (2 * FOX, 0)
    bits[100:140] = np.random.default_rng(0).integers(0, 2, 40)
    assert framing.read(bits).values.tobytes().endswith(FOX[16:] + FOX)


def test_only_framed_bits_seem_framed():
    for name in ("8N1", "7E1", "7O1", "8E1"):
        assert str(likely_framing(start_stop(name).bits_of(FOX))) == name
    for payload in (FOX * 9, bytes(500), b"\xff" * 500, np.random.default_rng(0).bytes(500)):
        bits = np.unpackbits(np.frombuffer(payload, "u1"), bitorder="little")
        assert likely_framing(bits) is None


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('pulse = "gauss"', "rrc:ROLL_OFF"),
        ("carrier_hz = 100", "does not fit"),
        ("preamble = 7", "preamble's length"),
        ('preamble = "0101"', '"bits:"'),
        ("symbolrate = 1", "did you mean 'symbol_rate'"),
        ('end_mark = "xyz"', "hexadecimal"),
        ("version = 2", "upgrade"),
        ('crc = "CRC-99"', "unknown crc"),
        ("crc = {width = 12, polynomial = 3}", "multiple of 8"),
        ("payload_bytes = 9", "needs a crc"),
        ('scrambler = {state = "000", taps = [1]}', "not all 0"),
        ('scrambler = {state = "101", taps = [3]}', "a tap"),
        ("scrambler = [1, 2]", "magnitude 1"),
        ("interleaver = {rows = 7}", "must divide"),
        ("modes = 3", "a table of its own"),
        ("[modes.a]\n[modes.b]", "mode b: it has the preamble of w-a"),
        ("[modes.a]\nsymbol_rate = 1", "all modes share symbol_rate"),
        ('[modes."a/b"]', "letters, digits"),
    ],
)
def test_bad_descriptions(tmp_path, lines, message):
    with pytest.raises(InputError, match=f"w.toml: .*{message}"):
        select_waveforms(described(tmp_path, lines))
