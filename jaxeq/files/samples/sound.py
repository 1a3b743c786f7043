"""Sound files, through libsndfile: WAV, FLAC and their kin."""

import contextlib
import tempfile
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from jaxeq.checks import InputError, warn
from jaxeq.files.samples.raw_formats import RAW_FORMATS
from jaxeq.files.samples.recording import Recording
from jaxeq.files.samples.wav import WAV_START, as_plain_wav

_EXACT_SEEKS = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")  # a codec with a state has none
_UNKNOWN_LENGTH = 2**63 - 1  # as libsndfile reports it
_PIECE = 2**12  # samples decoded at once, and so the most that a damaged end loses


def is_sound(path: Path) -> bool:
    """Whether the file starts as WAV and FLAC do, whatever its name."""
    with path.open("rb") as file:
        start = file.read(12)
    return bool(WAV_START.match(start)) or start.startswith(b"fLaC\0\0\0")


def open_sound(path: Path, stack: contextlib.ExitStack) -> Recording:
    """Open a sound file, which can be read for as long as `stack` is open."""
    file = as_plain_wav(
        stack.enter_context(path.open("rb"))
    )  # libsndfile cannot open every name itself
    try:
        sound = stack.enter_context(soundfile.SoundFile(file))
    except soundfile.LibsndfileError as error:
        raise InputError(
            f"this is no readable sound file ({error.error_string}) Give WAV, FLAC, SigMF or .npy, "
            f"or raw samples with their --format ({', '.join(RAW_FORMATS)})"
        ) from None
    if not _can_seek(sound):
        sound.close()
        file.seek(0)
        return _unpacked(file, stack.enter_context(tempfile.TemporaryFile()))

    def piece(start: int, stop: int) -> np.ndarray:
        sound.seek(start)
        return sound.read(stop - start)

    return Recording(sound.samplerate, sound.frames, sound.channels, False, piece)


def _can_seek(sound: soundfile.SoundFile) -> bool:
    """Whether the last sample can be reached. In FLAC of unknown length, or cut off, it cannot."""
    if not (sound.seekable() and sound.subtype.startswith(_EXACT_SEEKS)):
        return False
    try:
        sound.seek(max(sound.frames - 1, 0))
        return len(sound.read(1)) == 1
    except soundfile.LibsndfileError:
        return False


class _Stream(soundfile.SoundFile):
    """A sound that is only read in order. soundfile otherwise seeks after each read."""

    def seekable(self) -> bool:
        return False


def _unpacked(file: BinaryIO, copy: BinaryIO) -> Recording:
    """Decode a sound once, in order, into a copy on disk in which any piece can be found."""
    length = 0
    with _Stream(file) as sound:
        rate, channels, announced = sound.samplerate, sound.channels, sound.frames
        try:
            while len(samples := sound.read(_PIECE, "float32")):
                copy.write(samples.tobytes())
                length += len(samples)
            is_cut = length < announced < _UNKNOWN_LENGTH
        except soundfile.LibsndfileError:
            is_cut = True
    if is_cut:
        warn(f"it is damaged or cut off at {length / rate:.1f} s, and is read up to there")

    def piece(start: int, stop: int) -> np.ndarray:
        copy.seek(4 * channels * start)
        return np.frombuffer(copy.read(4 * channels * (stop - start)), np.float32)

    return Recording(rate, length, channels, False, piece)
