"""The binary files of Keysight's and LeCroy's oscilloscopes.

They are parsed with RigolWFM. Its higher level is not used, as that turns NaN into 0, and joins
segments that were taken at different times.
"""

import re
from pathlib import Path

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, optional_import
from jaxeq.files.binary import readable
from jaxeq.files.samples.columns import Columns
from jaxeq.files.samples.recording import in_memory
from jaxeq.files.text import read_bytes

_VOLTS, _SECONDS = 1, (0, 2)  # a Keysight buffer's type; and its time's unit, unknown or seconds
_SWEEPS = 0, 1  # LeCroy's record types that are a signal in time: single, and interleaved


def is_keysight(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in (b"AG01", b"AG03", b"AG10")


def read_keysight(path: Path) -> Columns:
    parser = optional_import("RigolWFM", "Keysight's .bin").agilent_agxx_bin.AgilentAgxxBin
    data = read_bytes(path, limits.FILE_BYTES)
    with readable("Keysight .bin"):
        found = [
            (each.wfm_header, np.frombuffer(buffer.data_raw, "<f4"))
            for each in parser.from_bytes(data).waveforms
            for buffer in each.buffers
            if buffer.data_header.buffer_type == _VOLTS and each.wfm_header.x_units in _SECONDS
        ]
    if not found:
        raise InputError(
            "it has no channel of volts in time: capture in normal mode, not in peak detect"
        )
    labels = [header.waveform_label.strip() for header, _ in found]
    if len({*filter(None, labels)}) < len([*filter(None, labels)]):
        raise InputError("it has several segments, with gaps between them: save one long capture")
    if len({(header.x_increment, len(volts)) for header, volts in found}) > 1:
        raise InputError("its channels differ in their length or sample rate: save them apart")
    numbers = [re.fullmatch(r"(?i)(?:ch|chan|channel)? ?(\d)", label) for label in labels]
    names = [f"CH{number[1]}" if number else label for number, label in zip(numbers, labels)]
    places = [int(x[1]) for x in numbers if x] if all(numbers) else [*range(1, len(found) + 1)]
    recording = in_memory(
        np.column_stack([volts for _, volts in found]), _rate(found[0][0].x_increment)
    )
    return Columns(recording, names, places, [], {})


def read_lecroy(path: Path) -> Columns:
    library = optional_import("RigolWFM", "LeCroy's .trc")
    data = read_bytes(path, limits.FILE_BYTES)
    if (start := data.find(b"WAVEDESC", 0, 64)) < 0 or data[start + 16 :][:9] != b"LECROY_2_":
        raise InputError("this is no LeCroy trace of template 2.x: save it as binary, or as CSV")
    is_little = data[start + 34 : start + 35] == b"\1"
    parser = (
        library.lecroy_2_3_le_trc.Lecroy23LeTrc
        if is_little
        else library.lecroy_2_3_be_trc.Lecroy23BeTrc
    )
    with readable("LeCroy .trc"):
        trace = parser.from_bytes(data[start:])
        header = trace.wavedesc
        kind = ("<" if is_little else ">") + ("i2" if header.is_16bit else "i1")
        counts = np.frombuffer(trace.wave_array_1 or b"", kind)
    if header.subarray_count > 1:
        raise InputError("it has several segments, with gaps between them: save one long capture")
    if header.record_type not in _SWEEPS:
        raise InputError("it is no sweep in time, but a histogram, a spectrum or the like")
    counts = counts[max(header.first_valid_pnt, 0) : header.last_valid_pnt + 1 or None]
    recording = in_memory(counts, _rate(header.horiz_interval))._replace(
        piece=lambda a, b: header.vertical_gain * counts[a:b].astype(float) - header.vertical_offset
    )
    return Columns(recording, [""], [1], [], {})


def _rate(interval: float) -> float:
    return 1 / interval if 0 < interval < np.inf else 0
