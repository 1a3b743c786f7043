"""Samples that come through a pipe."""

import json
import os
import signal
import subprocess
import threading

import numpy as np
import pytest
import scipy.signal
import soundfile
from bursts import FOX, MODE, made, squitter
from containers import as_unfinished, sound_bytes
from helpers import DATA, start

from jaxeq import InputError, decode_recording
from jaxeq.files.samples.formats import open_recording
from jaxeq.files.samples.pipe import open_pipe

pytestmark = pytest.mark.skipif(os.name != "posix", reason="it needs named pipes and signals")
RATE = 8000


def two_bursts(tmp_path):
    bursts = ((squitter(), "hfdl-300-single"), (FOX, MODE))
    paths = (made(tmp_path, *burst, snr_db=20, lead_s=0.5) for burst in bursts)
    return np.concatenate([soundfile.read(path)[0] for path in paths])


def as_cs16(audio):
    return np.round(20_000 * scipy.signal.hilbert(audio).view(float)).astype("<i2").tobytes()


def fed(tmp_path, data):
    """A named pipe that gets the data in pieces which split its samples."""
    path = tmp_path / "pipe"
    path.unlink(missing_ok=True)
    os.mkfifo(path)

    def feed():
        with open(path, "wb", buffering=0) as pipe:
            for first in range(0, len(data), 1001):
                pipe.write(data[first : first + 1001])

    threading.Thread(target=feed, daemon=True).start()
    return path


def test_a_pipe_gives_what_the_file_does(tmp_path):
    audio = two_bursts(tmp_path)
    (tmp_path / "a.cs16").write_bytes(as_cs16(audio))
    stored = decode_recording(tmp_path / "a.cs16", rate=RATE)
    assert [each.payload.rstrip(b"\0") for each in stored] == [squitter(), FOX]
    assert decode_recording(fed(tmp_path, as_cs16(audio)), rate=RATE, format="cs16") == stored
    as_wav = decode_recording(fed(tmp_path, sound_bytes(audio, RATE)))
    assert [each.payload for each in as_wav] == [each.payload for each in stored]


@pytest.mark.long
def test_antennas_framing_and_a_late_start_on_a_pipe(tmp_path):
    sent, options = 12 * FOX, {"framing": "8N1", "snr_db": 20, "offset_hz": 300}
    first, second = (soundfile.read(made(tmp_path, sent, seed=s, **options))[0] for s in (0, 1))
    stereo = sound_bytes((first + 1j * second)[round(0.9 * RATE) :], RATE)
    (found,) = decode_recording(fed(tmp_path, stereo), framing="8N1", combine=True)
    assert found.good and found.payload == sent[1440 // 10 :]  # all but the first block
    assert {condition.kind for condition in found.conditions} == {"late start", "dial"}


NOISE = np.random.default_rng(0).uniform(-0.9, 0.9, (3001, 2))
WAVS = {
    f"{kind} {subtype}": sound_bytes(NOISE @ [1, 1j], RATE, subtype, kind)
    for kind in ("WAV", "WAVEX", "RF64")
    for subtype in ("PCM_U8", "PCM_24", "PCM_32", "FLOAT", "ULAW")
}
WAVS["two files"] = 2 * sound_bytes(NOISE[:1501, 0], RATE, "PCM_U8")
WAVS["many chunks"] = (DATA / "inputs" / "chunked.wav").read_bytes()
WAVS["a tag behind"] = sound_bytes(NOISE[:, 0], RATE, "PCM_U8") + b"LIST\0\4\0\0" + bytes(1024)


@pytest.mark.filterwarnings("ignore:.*its header says")
@pytest.mark.parametrize("name", [*WAVS, "no size"])
def test_every_wav_is_the_same_on_a_pipe_as_in_a_file(tmp_path, name):
    path = as_unfinished(tmp_path / "a.wav", NOISE[:, 0], RATE, 0)
    path.write_bytes(data := WAVS.get(name) or path.read_bytes())
    with (
        open_recording(path, None, None) as stored,
        open_pipe(fed(tmp_path, data), None, None, 60) as pipe,
    ):
        assert not pipe.reaches(60) and pipe.length == stored.length > 3000
        np.testing.assert_array_equal(pipe.read(0, pipe.length), stored.read(0, stored.length))


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
def test_a_sample_that_is_no_number_is_blanked_and_named(tmp_path, value):
    audio = soundfile.read(made(tmp_path, FOX, snr_db=20, lead_s=0.5))[0].astype("<f4")
    audio[[100, round(1.3 * RATE)]] = value
    audio.tofile(tmp_path / "a.f32")
    for path in (fed(tmp_path, audio.tobytes()), tmp_path / "a.f32"):
        with pytest.warns(UserWarning, match="sample 100 .* NaN, infinite or absurdly large"):
            (found,) = decode_recording(path, MODE, rate=RATE, format="f32")
        assert found.good and found.payload == FOX
        assert [condition.kind for condition in found.conditions] == ["crashes"]


def test_only_recent_samples_are_kept(tmp_path):
    """At 10 samples a second, these go round the ring several times."""
    values = np.arange(400_000, dtype="<f4")
    with open_pipe(fed(tmp_path, values.tobytes()), 10, "f32", history_s=100) as pipe:
        for stop in range(1000, len(values) + 1, 500):
            assert pipe.reaches((stop - 1) / 10)
            assert (pipe.read(stop - 1000, stop)[:, 0] == values[stop - 1000 : stop]).all()
        assert not pipe.reaches(40_001) and not pipe.read(0, 1000).any()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (b"", {}, "ended before its first sample"),
        (bytes(100), {"rate": RATE}, "need their rate and format"),
        (bytes(100), {"rate": 1e9, "format": "cf32"}, "lower the rate at the source"),
        (sound_bytes(np.zeros(9), RATE, "GSM610"), {}, "not compressed"),
        (sound_bytes(np.zeros(9), RATE), {"rate": 9600}, "WAV at 8000 Hz"),
    ],
    ids=["empty", "no format", "too fast", "a codec", "another rate"],
)
def test_bad_pipes(tmp_path, data, options, message):
    with pytest.raises(InputError, match=message):
        decode_recording(fed(tmp_path, data), **options)


@pytest.mark.long
def test_lines_come_while_the_pipe_is_open_and_ctrl_c_loses_nothing(tmp_path):
    data = as_cs16(two_bursts(tmp_path))
    flags = "--rate", RATE, "--format", "cs16", "--json", "--out", "d"
    options = {
        "stdin": subprocess.PIPE,
        # A shell's background job inherits a Ctrl-C that is ignored.
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    with start("decode", "-", *flags, cwd=tmp_path, **options) as process:
        watchdog = threading.Timer(300, process.kill)
        watchdog.start()
        process.stdin.buffer.write(data)
        process.stdin.flush()
        lines = [json.loads(process.stdout.readline()) for _ in range(2)]
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130 and "Traceback" not in process.stderr.read()
        watchdog.cancel()
    payloads = [bytes.fromhex(line.pop("payload_hex")) for line in lines]
    assert [payload.rstrip(b"\0") for payload in payloads] == [squitter(), FOX]
    assert (tmp_path / "d/payload.bin").read_bytes() == b"".join(payloads)
    assert json.loads((tmp_path / "d/report.json").read_text())["transmissions"] == lines
