"""The modes that a waveform's name, or a file, stands for."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from jaxeq.checks import InputError, errors_about, one_of
from jaxeq.files.notation import names_a_file
from jaxeq.signals.recordings.waveforms.description import read_waveform
from jaxeq.signals.recordings.waveforms.hfdl import hfdl
from jaxeq.signals.recordings.waveforms.mil110a import mil110a
from jaxeq.signals.recordings.waveforms.names import AUTO, HFDL, MIL110A, checked_name
from jaxeq.signals.recordings.waveforms.start_stop import StartStop, start_stop
from jaxeq.signals.recordings.waveforms.waveform import Waveform, WaveformFamily

_STANDARDS = {MIL110A: mil110a, HFDL: hfdl}


class Selection(NamedTuple):
    name: str
    wanted: list[Waveform]
    families: list[WaveformFamily]
    """The families of the wanted modes, which also hold their other modes."""

    def characters(self, framing: str | None) -> StartStop | None:
        """The start and stop bits of this name, which apply to the modes without checksums."""
        if framing is None:
            return None
        characters = start_stop(framing)
        if all(mode.framing.checks for mode in self.wanted):
            raise InputError(
                f"{self.name} sends whole bytes under a checksum, without start and stop bits: "
                "leave the framing out"
            )
        return characters


def select_waveforms(spec: str | os.PathLike[str]) -> Selection:
    """The modes that `spec` stands for: "auto", a standard, a mode, FILE.toml or FILE.toml:MODE."""
    if with_mode := re.fullmatch(r"(.*\.toml):([^/\\]+)", str(spec), re.IGNORECASE):
        with errors_about(with_mode[1]):
            family = read_waveform(Path(with_mode[1]))
            modes = {mode.name[len(family.name) + 1 :]: mode for mode in family.modes}
            if "" in modes:
                raise InputError(f"it has no modes: leave out :{with_mode[2]}")
            mode = modes[one_of("mode", with_mode[2], modes)]
        return Selection(mode.name, [mode], [family])
    if names_a_file(spec):
        with errors_about(spec):
            family = read_waveform(Path(spec))
        return Selection(family.name, list(family.modes), [family])
    name = checked_name(str(spec))
    families = [make() for key, make in _STANDARDS.items() if name.split("-")[0] in (AUTO, key)]
    wanted = [m for each in families for m in each.modes if name in (AUTO, each.name, m.name)]
    return Selection(name, wanted, families)
