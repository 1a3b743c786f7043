"""Files of samples give back what was put in, or say why not."""

import io
import json

import numpy as np
import pytest
import soundfile
from containers import CONTAINERS, as_raw, as_sigmf, as_unfinished, sound_bytes
from helpers import DATA

from jaxeq import InputError
from jaxeq.files.samples import wav
from jaxeq.files.samples.formats import open_recording

pytestmark = pytest.mark.quick
IQ = np.random.default_rng(0).uniform(-0.9, 0.9, (20_001, 2)) @ [1, 1j]
AUDIO = IQ.real


def read(path, raw_format=None, rate=8000):
    """In pieces, the later ones first."""
    with open_recording(path, rate, raw_format) as recording:
        cut = recording.length // 3
        late, early = recording.read(cut, recording.length), recording.read(0, cut)
    return np.concatenate([early, late]) @ [1, 1j][: recording.channels]


def assert_alike(found, samples, bits=16):
    """Up to the scale, which means nothing, and the rounding."""
    scale = np.vdot(samples, found).real / np.vdot(samples, samples).real
    np.testing.assert_allclose(found / scale, samples, atol=4 * 2.0**-bits, rtol=0)


@pytest.mark.parametrize("name", CONTAINERS)
def test_every_container_gives_its_samples(tmp_path, name):
    write, bits, kinds = CONTAINERS[name]
    for is_iq in kinds:
        samples = IQ if is_iq else AUDIO
        assert_alike(read(write(tmp_path / name, samples, 8000)), samples, bits or 24)


@pytest.mark.parametrize("declared", [0, 8000])
def test_a_killed_recorders_file_is_read_to_its_end_with_a_note(tmp_path, declared):
    with pytest.warns(UserWarning, match=f"says {declared} bytes of samples, but 40002 follow"):
        assert_alike(read(as_unfinished(tmp_path / "a.wav", AUDIO, 8000, declared)), AUDIO)


@pytest.mark.parametrize("ending", [b"LIST\x00\x04\0\0", b"ID3\x03", b"data\0\0\0\0TAG"])
def test_what_follows_the_samples_is_not_taken_for_them(tmp_path, ending):
    """An odd number of bytes, so that a byte of padding comes between."""
    data = sound_bytes(AUDIO, 8000, "PCM_U8")
    (tmp_path / "a.wav").write_bytes(data + ending + bytes(1024))
    assert_alike(read(tmp_path / "a.wav"), AUDIO, 8)


def test_a_file_past_four_gibibytes_is_read_to_its_end(tmp_path):
    with as_unfinished(tmp_path / "a.wav", AUDIO[:0], 8000).open("r+b") as file:
        file.seek(2**32, io.SEEK_END)  # which leaves a hole, and takes no room
        file.write(b"\x00\x40")
    with pytest.warns(UserWarning), open_recording(tmp_path / "a.wav", None, None) as recording:
        assert recording.length == 2**31 + 1
        assert recording.read(2**31 - 1, 2**31 + 1).ravel().tolist() == [0, 0.5]


def test_files_of_two_formats_that_were_joined_are_refused():
    with pytest.raises(InputError, match="a second WAV of another format"):
        wav.as_plain_wav(io.BytesIO(sound_bytes(AUDIO, 8000) + sound_bytes(AUDIO, 12000)))


def test_a_plain_wav_goes_to_libsndfile_as_it_is():
    file = io.BytesIO(sound_bytes(AUDIO, 8000))
    assert wav.as_plain_wav(file) is file and not file.tell()


@pytest.mark.parametrize("subtype", ["GSM610", "G721_32", "IMA_ADPCM"])
def test_a_codec_that_cannot_seek_is_read_in_order(tmp_path, subtype):
    (path := tmp_path / "a.wav").write_bytes(sound_bytes(AUDIO, 8000, subtype))
    with soundfile.SoundFile(path) as sound:
        np.testing.assert_array_equal(read(path), sound.read(sound.frames))


def test_a_flac_file_that_was_cut_off_gives_what_it_has(tmp_path):
    (path := tmp_path / "a.flac").write_bytes(sound_bytes(AUDIO, 8000, kind="FLAC")[:30_000])
    with pytest.warns(UserWarning, match="cut off at"):
        found = read(path)
    assert len(found) >= 8192
    assert_alike(found, AUDIO[: len(found)])


def test_raw_integers_need_their_format_and_are_told_so(tmp_path, recwarn):
    path = as_raw("<i2")(tmp_path / "a.raw", AUDIO, 8000)
    with pytest.raises(InputError, match=r"read as cf32, so check --format \(.*s16"):
        read(path)
    assert not recwarn.list
    assert_alike(read(path, "s16"), AUDIO)
    with pytest.raises(InputError, match="unknown format 'i16'"):
        read(path, "i16")
    with pytest.raises(InputError, match="leave the format out"):
        read(DATA / "inputs" / "chunked.wav", "cs16")


def test_sigmf_that_cannot_be_read_says_why(tmp_path):
    meta = as_sigmf(tmp_path / "a.sigmf-meta", IQ, 8000, {0: 1e6, 100: 1e6})
    document = json.loads(meta.read_text())
    document["global"]["core:num_channels"] = 1.0
    meta.write_text(json.dumps(document), "utf-8-sig")
    assert_alike(read(meta.with_suffix(".sigmf-data")), IQ)
    document["captures"][1]["core:header_bytes"] = 16
    meta.write_text(json.dumps(document))
    with pytest.raises(InputError, match="core:header_bytes"):
        read(meta)
    meta.with_suffix(".sigmf-data").unlink()
    with pytest.raises(InputError, match=r"a\.sigmf-data, are missing"):
        read(meta)
