"""Recordings that jaxeq makes itself, in the forms and conditions in which people have them."""

import json
import re
import zlib

import numpy as np
import pytest
import soundfile
from containers import as_sigmf
from helpers import DATA, run
from signals import sampled, symbols_of

from jaxeq import InputError, Watterson, decode_recording, encode_recording
from jaxeq.recordings.description import waveforms_of

MODE = "mil110a-2400-short"
PAYLOAD = np.random.default_rng(0).bytes(400)  # three blocks
FOX = b"THE QUICK BROWN FOX JUMPS OVER THE LAZY DOG 1234567890"
BURST = DATA / "version1" / "burst.toml"


def made(tmp_path, payload=PAYLOAD, waveform=MODE, **options):
    path = tmp_path / "made.wav"
    encode_recording(payload, waveform, path, overwrite=True, **{"rate": 8000} | options)
    return path


def saved(tmp_path, samples, rate=8000):
    soundfile.write(tmp_path / "saved.wav", samples, rate)
    return tmp_path / "saved.wav"


@pytest.mark.parametrize(
    ("mode", "count", "checksum"),
    [
        ("2400-short", 2880, 2167546279),
        ("2400-long", 23040, 3964835693),
        ("1200-short", 2880, 3480885792),
        ("1200-long", 23040, 1832341268),
        ("600-short", 4320, 905234914),
        ("600-long", 23040, 1308930023),
    ],
)
def test_the_symbols_are_those_of_another_modem(mode, count, checksum):
    """The checksums are of phases that a linear equalizer read from its recordings."""
    (waveform,), _ = waveforms_of(f"mil110a-{mode}")
    (blocks,) = waveform.framing.bursts(FOX, waveform.block.code.k)
    phases = (np.round(np.angle(waveform.symbols(blocks)) * 4 / np.pi) % 8).astype(np.uint8)
    assert (len(phases), zlib.crc32(phases.tobytes())) == (count, checksum)


def test_a_burst_is_found_and_measured_without_any_help(tmp_path):
    errors = {"offset_hz": -71.0, "clock_ppm": 90.0, "lead_s": 2.3}
    (found,) = decode_recording(made(tmp_path, 4 * PAYLOAD, snr_db=15, **errors), "mil110a")
    assert (found.payload, found.mode, found.complete) == (4 * PAYLOAD, MODE, True)
    assert found.start_s == pytest.approx(2.3 + 8 / 2400, abs=1 / 2400)
    assert found.carrier_offset_hz == pytest.approx(-71, abs=0.2)
    assert found.clock_error_ppm == pytest.approx(90, abs=5)
    assert found.snr_db == pytest.approx(15, abs=0.5)
    assert all(block.converged for block in found.blocks)


@pytest.mark.long
def test_a_fading_channel_decodes_and_a_wrong_block_is_never_called_good(tmp_path):
    outcomes = set()
    for seed, snr_db in enumerate((30, 7, 7)):
        path = made(tmp_path, channel=Watterson(1, 2), snr_db=snr_db, seed=seed)
        (found,) = decode_recording(path, MODE)
        for block in found.blocks[:2]:
            span = slice(block.first_byte, block.first_byte + 180)
            outcomes.add((snr_db, block.converged, found.payload[span] == PAYLOAD[span]))
    assert {o for o in outcomes if o[0] == 30} == {(30, True, True)}
    assert (7, False, False) in outcomes and (7, True, False) not in outcomes


def test_two_channels_are_read_in_whichever_way_holds_the_signal(tmp_path):
    symbols = symbols_of(MODE, FOX)
    audio, iq, tuned = (
        sampled(symbols, 8000, 25, carrier=hertz + 30, is_iq=hertz < 1800) / 8
        for hertz in (1800, 0, 1000)
    )
    noise = np.random.default_rng(0).normal(0, 0.2, len(iq))
    for channels, options in (
        ([noise, audio], {}),
        ([iq.real, iq.imag], {}),
        ([iq.imag, iq.real], {}),
        ([tuned.real, tuned.imag], {"carrier_hz": 1000}),
    ):
        (found,) = decode_recording(saved(tmp_path, np.stack(channels, 1)), MODE, **options)
        assert found.payload == FOX and found.snr_db > 22
        assert found.carrier_offset_hz == pytest.approx(30, abs=0.5)


@pytest.mark.long
@pytest.mark.parametrize("snr_db", [10, 12])
def test_the_snr_is_right_where_the_decoder_is_sure_before_the_equalizer(tmp_path, snr_db):
    path = saved(tmp_path, sampled(symbols_of(MODE, 3 * PAYLOAD), 8000, snr_db) / 8)
    (found,) = decode_recording(path, MODE)
    assert 4 * 4.34 / np.sqrt(1440 * len(found.blocks)) < 0.2  # four standard errors, in dB
    assert found.snr_db == pytest.approx(snr_db, abs=0.25)


@pytest.mark.parametrize(("retuned_hz", "then_hz"), [(1500, -1500), (-7e6, 0)])
def test_a_retuned_receiver_is_followed(tmp_path, retuned_hz, then_hz):
    """The second burst is at the first one's radio frequency, or the receiver has moved to it."""
    first, second = (
        sampled(symbols_of(MODE, text), 12000, 20, carrier=hertz, is_iq=True)
        for text, hertz in ((FOX, 0), (b"second", then_hz))
    )
    captures = {0: 14e6, len(first): 14e6 + retuned_hz}
    path = as_sigmf(tmp_path / "a.sigmf-meta", np.concatenate([first, second]) / 8, 12000, captures)
    assert [each.payload for each in decode_recording(path, MODE)] == [FOX, b"second"]


@pytest.mark.parametrize(
    ("d1", "d2", "name"),
    [
        (6, 7, "300-short"),
        (7, 4, "150-short"),
        (7, 5, "75-short"),
        (7, 6, "4800"),
        (5, 4, "150-long"),
    ],
)
def test_a_mode_that_is_not_decoded_is_named_and_writes_nothing(tmp_path, d1, d2, name):
    def walsh(word):
        return (-1.0) ** np.bitwise_count(word & np.arange(32) % 8)

    is_long = name.endswith("long")
    symbols = symbols_of("mil110a-600-long" if is_long else "mil110a-600-short", FOX).reshape(
        -1, 15, 32
    )
    symbols[: 24 if is_long else 3, 9:11] *= [walsh(d1 ^ (4 if is_long else 6)), walsh(d2 ^ 6)]
    path = saved(tmp_path, sampled(symbols.ravel(), 8000, 6) / 8)
    with pytest.raises(InputError, match=f"mil110a-{name} at 0.1 s, which jaxeq does not decode$"):
        decode_recording(path, "mil110a", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_sync_at_the_very_end_is_no_transmission(tmp_path):
    """A weak one may be noise, and passes in silence. A clear one is worth a note."""
    symbols = symbols_of(MODE, FOX)
    whole = sampled(symbols, 8000, 20)
    weak, clear = (sampled(symbols[:288], 8000, snr_db, seed=1)[:1800] for snr_db in (-10, 20))
    (found,) = decode_recording(saved(tmp_path, np.concatenate([whole, weak / 4]) / 8), MODE)
    assert found.payload == FOX
    with pytest.warns(UserWarning, match="at 2.1 s"):
        assert len(decode_recording(saved(tmp_path, np.concatenate([whole, clear]) / 8), MODE)) == 1


@pytest.mark.long
def test_several_transmissions_a_missed_start_and_a_cut_end(tmp_path):
    first, second = (soundfile.read(made(tmp_path, text, snr_db=25))[0] for text in (FOX, PAYLOAD))
    samples = np.concatenate([first[2000:], first, np.zeros(9000), second[:-5000]])
    found = decode_recording(saved(tmp_path, samples), MODE, tmp_path / "out")
    assert [each.payload for each in found] == [FOX, FOX, PAYLOAD[:360]]
    assert [each.complete for each in found] == [True, True, False] and found[0].start_s < 0
    assert (tmp_path / "out/payload.bin").read_bytes() == 2 * FOX + PAYLOAD[:360]
    assert (tmp_path / "out/payload-2.bin").read_bytes() == FOX
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert [each["bytes"] for each in report["transmissions"]] == [54, 54, 360]
    stored = json.loads((DATA / "version1" / "report.json").read_text())
    assert stored["transmissions"][0].keys() <= report["transmissions"][0].keys()

    with pytest.raises(InputError, match="exists already"):
        decode_recording(made(tmp_path, b"new"), MODE, tmp_path / "out")
    decode_recording(made(tmp_path, b"new"), MODE, tmp_path / "out", overwrite=True)
    assert [path.read_bytes() for path in (tmp_path / "out").glob("payload*")] == [b"new"]


@pytest.mark.long
def test_a_users_own_burst(tmp_path):
    options = {"rate": 48000, "snr_db": 18, "offset_hz": 100, "clock_ppm": -80}
    path = made(tmp_path, PAYLOAD[:200], BURST, channel=Watterson(0.3, 2), **options)
    found = decode_recording(path, BURST)
    assert [each.payload for each in found] == [PAYLOAD[:128], PAYLOAD[128:200] + bytes(56)]


@pytest.mark.long
def test_a_real_preamble_does_not_decide_between_iq_and_qi(tmp_path):
    """It matches both alike. With no lead-in, the silence before the file is no noise either."""
    for seed in range(4, 8):
        samples, rate = soundfile.read(made(tmp_path, FOX, BURST, rate=48000, snr_db=20, seed=seed))
        for name, channels in (("I/Q", samples), ("Q/I", samples[:, ::-1])):
            out = tmp_path / "out" if seed == 4 else None
            (found,) = decode_recording(saved(tmp_path, channels, rate), BURST, out, overwrite=True)
            assert found.payload.startswith(FOX) and found.blocks[0].converged
            assert found.snr_db == pytest.approx(20, abs=4 * 4.34 / np.sqrt(1500))
            assert not out or f'"read_as": "{name}"' in (out / "report.json").read_text()


def test_a_faint_burst_is_found_right_after_a_loud_one(tmp_path):
    loud, faint = (sampled(symbols_of(MODE, text), 8000, 25)[:11_000] for text in (FOX, b"faint"))
    np.save(tmp_path / "a.npy", np.concatenate([loud, 1e-4 * faint]))
    found = decode_recording(tmp_path / "a.npy", MODE, rate=8000)
    assert [each.payload for each in found] == [FOX, b"faint"]


def test_a_mark_inside_the_payload_does_not_end_it(tmp_path):
    mark = np.packbits(np.unpackbits(np.array([0x4B, 0x65, 0xA5, 0xB2], "u1")), bitorder="little")
    payload = FOX + mark.tobytes() + bytes(20) + PAYLOAD[:200]
    assert decode_recording(made(tmp_path, payload), MODE)[0].payload == payload
    with pytest.raises(InputError, match="holds the end mark"):
        made(tmp_path, FOX + mark.tobytes() + bytes(300) + FOX)


def test_what_cannot_be_decoded_is_said(tmp_path):
    time, random = np.arange(80_000) / 8000, np.random.default_rng(0)
    audio = soundfile.read(made(tmp_path, FOX, "mil110a-600-long"))[0]
    cases = [
        (random.normal(0, 0.1, len(time)), "found no transmission"),
        (0.5 * np.sin(2 * np.pi * 1875 * time) + random.normal(0, 0.01, len(time)), "found no"),
        (0 * time, "found no transmission"),
        (time[:0], "no samples"),
        (audio, r"holds mil110a-600-long at 0\.0 s, which is not mil110a-2400-short"),
        (soundfile.read(made(tmp_path))[0][:7000], "no whole block"),
        (np.zeros((100, 3)), "3 channels"),
    ]
    for samples, message in cases:
        with pytest.raises(InputError, match=message):
            decode_recording(saved(tmp_path, samples), MODE, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    for name, content, message in (
        ("a.wav", b"text", "no readable sound"),
        ("a.cf32", bytes(80), "--rate"),
        ("a.npy", b"text", "not a readable"),
    ):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=message):
            decode_recording(tmp_path / name, MODE)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("pulse", '"gauss"', "rrc:ROLL_OFF"),
        ("carrier_hz", "100", "does not fit"),
        ("preamble", "7", "preamble's length"),
        ("symbolrate", "1", "did you mean 'symbol_rate'"),
        ("end_mark", '"xyz"', "hexadecimal"),
        ("version", "2", "upgrade"),
    ],
)
def test_bad_descriptions(tmp_path, key, value, message):
    others = re.sub(f"(?m)^{key} .*", "", BURST.read_text())
    (tmp_path / "w.toml").write_text(f"{others}\n{key} = {value}")
    with pytest.raises(InputError, match=f"w.toml: .*{message}"):
        waveforms_of(tmp_path / "w.toml")


def test_the_commands(tmp_path):
    (tmp_path / "fox.txt").write_bytes(FOX)
    run("encode", "fox.txt", "--waveform", MODE, "--snr", "4", "--rate", "8000", cwd=tmp_path)
    out, err = run(
        "decode",
        "fox.wav",
        "--waveform",
        "mil110a",
        "--out",
        "d",
        cwd=tmp_path,
        status=1,
    )
    assert "0 of 1 blocks good" in out and MODE in out and "did not converge" in err
    (block,) = json.loads((tmp_path / "d/report.json").read_text())["transmissions"][0]["blocks"]
    assert not block["converged"] and (tmp_path / "d/report.png").read_bytes().startswith(
        b"\x89PNG"
    )
