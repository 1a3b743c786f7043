"""Samples in each kind of file that people have, written without any of jaxeq's code."""

import io
import struct
import tarfile
import zipfile

import numpy as np
import sigmf
import soundfile


def rails(samples):
    """One column, or two for I and Q."""
    return np.stack([samples.real, samples.imag][: 1 + np.iscomplexobj(samples)], 1)


def sound_bytes(samples, rate, subtype="PCM_16", kind="WAV"):
    soundfile.write(file := io.BytesIO(), rails(samples), rate, subtype, format=kind)
    return file.getvalue()


def as_sound(subtype, kind):
    def write(path, samples, rate):
        path.write_bytes(sound_bytes(samples, rate, subtype, kind))
        return path

    return write


def as_chunked(path, samples, rate):
    """As KiwiSDR's recorder writes: a time stamp and a `data` chunk for every few samples."""
    header, data = sound_bytes(samples, rate).split(b"data", 1)
    stamp, pieces = b"kiwi\x0a" + bytes(13), (data[i : i + 2048] for i in range(4, len(data), 2048))
    chunks = (stamp + b"data" + struct.pack("<I", len(piece)) + piece for piece in pieces)
    path.write_bytes(header + b"".join(chunks))
    return path


def as_unfinished(path, samples, rate, declared=0):
    header, data = sound_bytes(samples, rate).split(b"data", 1)
    sizes = (struct.pack("<I", size) for size in (36 + declared, declared))
    path.write_bytes(b"RIFF" + next(sizes) + header[8:] + b"data" + next(sizes) + data[4:])
    return path


def as_flac_stream(path, samples, rate):
    """As an encoder writes into a pipe, with 0 for the number of samples."""
    data = bytearray(sound_bytes(samples, rate, kind="FLAC"))
    data[21] &= 0xF0
    data[22:42] = bytes(20)
    path.write_bytes(data)
    return path


def as_raw(dtype):
    def write(path, samples, rate):
        values = rails(samples)
        if np.dtype(dtype).kind != "f":
            low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
            values = np.round((values + 1) / 2 * (high - low) + low + 0.5 * (low < 0))
        values.astype(dtype).tofile(path)
        return path

    return write


def as_npy(path, samples, rate):
    np.save(path, samples)
    return path


def as_sigmf(path, samples, rate, frequencies=None):
    """A pair of files, or the archive that `path` names. `frequencies` is by first sample."""
    meta = path.with_name("pair.sigmf-meta") if path.suffix != ".sigmf-meta" else path
    data = as_raw("<i2")(meta.with_suffix(".sigmf-data"), samples, rate)
    fields = {"core:datatype": "rc"[np.iscomplexobj(samples)] + "i16_le", "core:sample_rate": rate}
    file = sigmf.SigMFFile(data_file=data, global_info=fields)
    for start, hertz in (frequencies or {0: 0.0}).items():
        file.add_capture(start, {"core:frequency": hertz})
    meta.write_text(file.dumps())
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for member in (data, meta):
                archive.write(member, f"pair/{member.name}")
    elif path != meta:
        with tarfile.open(path, f"w:{path.suffix[1:].replace('sigmf', '')}") as archive:
            for member in (data, meta):
                archive.add(member, f"pair/{member.name}")
    return path


# By a file name: the writer, the bits that it keeps of a sample, and what it can hold.
BOTH, REAL, IQ = (False, True), (False,), (True,)
CONTAINERS = {
    "a.wav": (as_sound("PCM_16", "WAV"), 16, BOTH),
    "24.wav": (as_sound("PCM_24", "WAVEX"), 24, BOTH),
    "8.wav": (as_sound("PCM_U8", "WAV"), 8, BOTH),
    "float.wav": (as_sound("FLOAT", "WAV"), None, BOTH),
    "large.wav": (as_sound("PCM_16", "RF64"), 16, BOTH),
    "wave.iq": (as_sound("PCM_16", "WAV"), 16, BOTH),
    "a.aiff": (as_sound("PCM_16", "AIFF"), 16, BOTH),
    "a.flac": (as_sound("PCM_24", "FLAC"), 24, BOTH),
    "piped.flac": (as_flac_stream, 16, BOTH),
    "kiwi.wav": (as_chunked, 16, BOTH),
    "a.npy": (as_npy, None, BOTH),
    "a.s16": (as_raw("<i2"), 16, REAL),
    "a.f32": (as_raw("<f4"), None, REAL),
    "a.cu8": (as_raw("u1"), 8, IQ),
    "a.cs8": (as_raw("i1"), 8, IQ),
    "a.CS16": (as_raw("<i2"), 16, IQ),
    "a.cf32": (as_raw("<f4"), None, IQ),
    "a.bin": (as_raw("<f4"), None, IQ),
    **{f"a.sigmf{end}": (as_sigmf, 16, BOTH) for end in ("-meta", "", ".gz", ".xz", ".zip")},
}
