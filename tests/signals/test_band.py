"""What the short-wave band and a sound card do to a recording. Each decodes with no flag."""

import numpy as np
import pytest
import scipy.signal
import soundfile
from bursts import BLOCK_BYTES, FOX, MODE, made, saved, squitter
from helpers import long

from jaxeq import InputError, Watterson, decode_recording

RATE, LEAD_S, BLOCK_S = 8000, 0.5, 0.6
HFDL = "hfdl-300-single"
SENT = {MODE: np.random.default_rng(1).bytes(6 * BLOCK_BYTES), HFDL: squitter()}
SENT["hfdl-1200-single"] = squitter()


def heard(tmp_path, mode=MODE, **options):
    path = made(tmp_path, SENT[mode], mode, **{"snr_db": 20, "lead_s": LEAD_S} | options)
    return soundfile.read(path)[0]


def decoded(tmp_path, samples, **options):
    (found,) = decode_recording(saved(tmp_path, samples / abs(samples).max()), **options)
    return found


def met(found, kind):
    assert {condition.kind for condition in found.conditions} == {kind}
    return [condition.text for condition in found.conditions]


def level(samples):
    return samples[RATE : 2 * RATE].std()


def in_blocks(count):
    """The sample so many blocks after the preamble's end."""
    return round((LEAD_S + (1 + count) * BLOCK_S) * RATE)


@pytest.mark.parametrize(("mode", "tones"), [(MODE, [1000, 2130]), (HFDL, [1700])])
def test_tones_as_strong_as_the_signal(tmp_path, mode, tones):
    samples = heard(tmp_path, mode)
    phases = 2 * np.pi * np.outer(np.arange(len(samples)) / RATE, tones)
    found = decoded(tmp_path, samples + np.sqrt(2) * level(samples) * np.cos(phases).sum(1))
    assert found.good and found.payload.startswith(SENT[mode])
    named = sorted(int(text.split()[3]) for text in met(found, "tone"))
    assert named == pytest.approx(tones, abs=2)


@pytest.mark.parametrize("mode", [MODE, HFDL])
def test_static_crashes(tmp_path, mode):
    samples, random = heard(tmp_path, mode), np.random.default_rng(0)
    size = 10 * level(samples)
    for start in (7000, 10_500, 13_000, 18_100):
        samples[start : start + 32] += random.normal(0, size, 32)
    found = decoded(tmp_path, samples)
    assert found.good and found.payload.startswith(SENT[mode])
    assert met(found, "crashes") == ["4 static crashes, blanked"]


@pytest.mark.parametrize(("mode", "carrier"), [(MODE, 1800), long("hfdl-1200-single", 1440)])
def test_the_lower_sideband(tmp_path, mode, carrier):
    mirrored = scipy.signal.hilbert(heard(tmp_path, mode)).conj()
    mirrored *= np.exp(4j * np.pi * carrier * np.arange(len(mirrored)) / RATE)
    found = decoded(tmp_path, mirrored.real)
    assert found.good and found.payload.startswith(SENT[mode]) and met(found, "lower sideband")


@pytest.mark.parametrize(("mode", "offset"), [(MODE, -400), (HFDL, 400)])
def test_a_dial_that_is_off(tmp_path, mode, offset):
    found = decoded(tmp_path, heard(tmp_path, mode, offset_hz=offset))
    assert found.good and found.payload.startswith(SENT[mode]) and met(found, "dial")
    assert found.carrier_offset_hz == pytest.approx(offset, abs=1)


@pytest.mark.parametrize(("count", "hit"), [(10, {2}), (333, {2}), (1600, {2}), (4000, {2, 3})])
def test_dropped_samples_cost_only_the_blocks_that_they_hit(tmp_path, count, hit):
    """1600 samples are a whole number of the pilots' periods, which only a block's end shows."""
    found = decoded(tmp_path, np.delete(heard(tmp_path), in_blocks(2.4) + np.arange(count)))
    assert len(found.payload) == len(SENT[MODE]) and met(found, "dropped samples")
    for index, block in enumerate(found.blocks):
        span = slice(block.first_byte, block.first_byte + BLOCK_BYTES)
        assert block.converged or index in hit
        assert not block.converged or found.payload[span] == SENT[MODE][span]
    assert found.good or "sound card" in found.cause


@pytest.mark.long
def test_without_an_interleaver_a_drop_that_keeps_the_pilots_in_step_fails_its_block(tmp_path):
    """What is left of the block decodes well, but is too short."""
    samples = soundfile.read(made(tmp_path, SENT[MODE], "mil110a-2400-zero", lead_s=LEAD_S))[0]
    found = decoded(tmp_path, np.delete(samples, in_blocks(2.4) + np.arange(1600)))
    assert [index for index, block in enumerate(found.blocks) if not block.converged] == [2]
    assert found.payload[3 * BLOCK_BYTES :] == SENT[MODE][3 * BLOCK_BYTES :]


def test_a_burst_that_lost_whole_frames_is_told_from_one_that_is_cut_off(tmp_path):
    samples = np.pad(heard(tmp_path, HFDL), (0, RATE))
    found = decoded(tmp_path, np.delete(samples, 2 * RATE + np.arange(2000)))
    assert found.good and met(found, "dropped samples")[0].startswith("2000 samples")
    with pytest.raises(InputError, match="cut off"):
        decoded(tmp_path, samples[: 2 * RATE])


@pytest.mark.long
def test_a_strong_code_that_settles_on_wrong_data_does_not_prove_its_interleaver(tmp_path):
    sent = 3 * FOX
    samples = soundfile.read(made(tmp_path, sent, "mil110a-300-zero", snr_db=20, lead_s=LEAD_S))[0]
    for blocks in (0.2, 0.7, 1.5, 2.5, 3.5):
        found = decoded(tmp_path, samples[in_blocks(blocks) :])
        assert found.mode == "mil110a-300-zero" and sent.endswith(found.payload[1:])


def test_a_late_start_gives_the_whole_blocks(tmp_path):
    found = decoded(tmp_path, heard(tmp_path)[in_blocks(1.5) :])
    assert (found.mode, found.payload, found.good) == (MODE, SENT[MODE][2 * BLOCK_BYTES :], True)
    assert met(found, "late start") and found.start_s == pytest.approx(BLOCK_S / 2, abs=0.01)


def test_all_of_it_at_once(tmp_path):
    samples = heard(tmp_path, offset_hz=250)
    times, size = np.arange(len(samples)) / RATE, level(samples)
    samples = (scipy.signal.hilbert(samples).conj() * np.exp(4j * np.pi * 1800 * times)).real
    samples += np.sqrt(2) * size * np.cos(2 * np.pi * 1234 * times)
    samples[in_blocks(2.5) :][:30] += np.random.default_rng(0).normal(0, 10 * size, 30)
    found = decoded(tmp_path, np.delete(samples, in_blocks(4.5) + np.arange(20))[in_blocks(0.5) :])
    assert found.payload == SENT[MODE][BLOCK_BYTES:]
    kinds = {"late start", "lower sideband", "dial", "tone", "crashes", "dropped samples"}
    assert {condition.kind for condition in found.conditions} == kinds


@pytest.mark.long
def test_a_failure_has_its_likely_cause(tmp_path):
    assert "too weak: 4 dB" in decoded(tmp_path, heard(tmp_path, snr_db=4)).cause
    samples = heard(tmp_path, snr_db=12)
    limit = level(samples) / 5
    assert "clipped" in decoded(tmp_path, samples.clip(-limit, limit)).cause


def test_so_has_a_recording_in_which_nothing_is_found(tmp_path):
    times = np.arange(3 * RATE) / RATE
    noise = np.random.default_rng(0).normal(0, 0.01, len(times))
    for samples, rate, waveform, message in (
        (0 * times, RATE, "auto", "it is silent"),
        (noise, RATE, "auto", "only noise"),
        (noise + np.cos(2 * np.pi * 700 * times) / 2, RATE, "auto", r"a tone at (69|70)\d Hz"),
        (heard(tmp_path, HFDL), RATE, "mil110a", f"holds {HFDL} at 0.8 s: give --waveform hfdl"),
        (heard(tmp_path, rate=24000, offset_hz=3000), 24000, "mil110a", r"--carrier 4[78]\d\d"),
        (heard(tmp_path, rate=12000, offset_hz=700), 12000, "mil110a", r"--carrier 2[45]\d\d"),
    ):
        with pytest.raises(InputError, match=message):
            decode_recording(saved(tmp_path, samples, rate), waveform)


@pytest.mark.long
def test_two_antennas_decode_what_neither_does_alone(tmp_path):
    both = [heard(tmp_path, snr_db=5.5, seed=seed) for seed in (0, 1)]
    alone = [decoded(tmp_path, each) for each in both]
    found = decoded(tmp_path, np.stack([both[0], 0.1 * np.roll(both[1], 5)], 1), combine=True)
    assert not any(each.good for each in alone) and found.payload == SENT[MODE]
    assert found.snr_db == pytest.approx(5.5 + 3, abs=0.7)
    with pytest.raises(InputError, match="2 to 8 channels"):
        decoded(tmp_path, both[0], combine=True)


@pytest.mark.long
def test_fading_is_not_taken_for_dropped_samples(tmp_path):
    for seed in range(6):
        found = decoded(tmp_path, heard(tmp_path, HFDL, channel=Watterson(2, 1), seed=seed))
        assert found.good and found.conditions == []
