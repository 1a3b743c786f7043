"""Recordings that jaxeq makes itself, in the forms and conditions in which people have them."""

import json

import numpy as np
import pytest
import soundfile
from bursts import FOX, MODE, made, sampled, saved, squitter, symbols_of
from containers import as_sigmf
from helpers import DATA, long, run

from jaxeq import InputError, Watterson, decode_recording

PAYLOAD = np.random.default_rng(0).bytes(400)  # three blocks
BURST = DATA / "version1" / "burst.toml"


def test_a_burst_is_found_and_measured_without_any_help(tmp_path):
    errors = {"offset_hz": -71.0, "clock_ppm": 90.0, "lead_s": 2.3}
    (found,) = decode_recording(made(tmp_path, 4 * PAYLOAD, snr_db=15, **errors), "mil110a")
    assert (found.payload, found.mode, found.complete) == (4 * PAYLOAD, MODE, True)
    assert found.start_s == pytest.approx(2.3 + 8 / 2400, abs=1 / 2400)
    assert found.carrier_offset_hz == pytest.approx(-71, abs=0.2)
    assert found.clock_error_ppm == pytest.approx(90, abs=5)
    assert found.snr_db == pytest.approx(15, abs=0.5)
    assert all(block.converged for block in found.blocks)


def modes_to_try():
    """Each mode compiles its own receiver. These have every rate, interleaver and slot once."""
    mil110a = ("2400-zero", "1200-zero", "600-long", "300-short", "150-zero", "4800")
    hfdl = ("600-double", "1200-single", "1800-single")
    return [*(f"mil110a-{mode}" for mode in mil110a), *(f"hfdl-{mode}" for mode in hfdl)]


@pytest.mark.parametrize("mode", ["hfdl-300-single", *map(long, modes_to_try())])
def test_the_mode_is_read_from_the_signal(tmp_path, mode):
    sent = squitter() if mode.startswith("hfdl") else 2 * FOX
    (found,) = decode_recording(made(tmp_path, sent, mode, snr_db=25, offset_hz=20, lead_s=0.5))
    assert (found.mode, found.good, found.complete, found.conditions) == (mode, True, True, [])
    assert found.payload.rstrip(b"\0") == sent


def test_a_burst_that_fails_its_checksum_is_not_good_however_sure_its_bits(tmp_path):
    sent = squitter()[:-1] + b"?"
    with pytest.warns(UserWarning, match="no HFDL packets"):
        path = made(tmp_path, sent, "hfdl-300-single", snr_db=25)
    out, err = run("decode", path, "--waveform", "hfdl", "--out", "d", cwd=tmp_path, status=1)
    assert "0 of 1 checksums passed" in out and "the bits are sure" in err
    (entry,) = json.loads((tmp_path / "d/report.json").read_text())["transmissions"]
    assert entry["checksums"] == [{"first_byte": 0, "bytes": 64, "passed": False}]
    assert not entry["good"] and not entry["blocks"][0]["converged"]
    assert (tmp_path / "d/payload.bin").read_bytes().startswith(sent)


def test_start_and_stop_bits_are_noticed_and_removed(tmp_path):
    path = made(tmp_path, 4 * FOX, framing="7E1", snr_db=20)
    (plain,) = decode_recording(path)
    assert plain.good and len(plain.payload) == 4 * len(FOX) * 10 // 8
    assert [condition.text[-13:] for condition in plain.conditions] == ["--framing 7E1"]
    (framed,) = decode_recording(path, framing="7E1")
    assert (framed.payload, framed.good, framed.conditions) == (4 * FOX, True, [])
    (wrong,) = decode_recording(path, framing="7O1")
    assert not wrong.good and "try --framing 7E1" in wrong.cause
    with pytest.raises(InputError, match="leave the framing out"):
        decode_recording(path, "hfdl", framing="8N1")


@pytest.mark.long
def test_a_users_modes_with_a_scrambler_and_a_crc(tmp_path):
    path = tmp_path / "own.toml"
    path.write_text(
        BURST.read_text()
        + """
        crc = "CRC-32"
        scrambler = { state = "1001011", taps = [5, 6] }
        [modes.a]
        mode_word = "bits:0110100110010110 0110100110010110"
        [modes.b]
        mode_word = "bits:0101010101010101 0101010101010101"
        seed = 1
        """
    )
    options = {"rate": 48000, "snr_db": 20, "lead_s": 0.1}
    both = [soundfile.read(made(tmp_path, FOX, f"{path}:{mode}", **options))[0] for mode in "ba"]
    found = decode_recording(saved(tmp_path, np.concatenate(both), 48000), path)
    assert [(each.mode, each.good) for each in found] == [("own-b", True), ("own-a", True)]
    assert {each.payload for each in found} == {FOX.ljust(124, b"\0")}
    assert found[0].checksums == [(0, 124, True)]


@pytest.mark.long
def test_a_fading_channel_decodes_and_a_wrong_block_is_never_called_good(tmp_path):
    outcomes = set()
    for seed, snr_db in enumerate((30, 7, 7)):
        path = made(tmp_path, PAYLOAD, channel=Watterson(1, 2), snr_db=snr_db, seed=seed)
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


def test_stereo_may_hold_two_receivers(tmp_path):
    left, right = (sampled(symbols_of(MODE, text), 8000, 25) / 8 for text in (FOX, b"right"))
    both = np.stack([np.pad(left, (0, len(right))), np.pad(right, (len(left), 0))], 1)
    assert [each.payload for each in decode_recording(saved(tmp_path, both))] == [FOX, b"right"]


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
    [(7, 5, "75-short"), (5, 5, "75-long"), (7, 7, "2400-voice")],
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
        (soundfile.read(made(tmp_path, PAYLOAD))[0][:7000], "no whole block"),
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
