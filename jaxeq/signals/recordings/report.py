"""What decoding leaves in its folder: the payload, a report, and a figure."""

import json
from pathlib import Path
from typing import Any

from jaxeq.files.output.drawing import save, short
from jaxeq.files.output.folder import OutputFolder
from jaxeq.files.text import append_to, write_atomically, write_versioned
from jaxeq.signals.recordings.decoding.burst import Burst
from jaxeq.signals.recordings.figure import burst_figure
from jaxeq.signals.recordings.transmission import Transmission

FORMAT, VERSION = "jaxeq-report", 1
_JOURNAL = "transmissions.jsonl"


def entry_of(transmission: Transmission) -> dict[str, Any]:
    """A transmission as the report has it: without its payload."""
    entry = transmission._asdict()
    entry["bytes"] = len(entry.pop("payload"))
    for key in ("conditions", "checksums", "blocks"):
        entry[key] = [item._asdict() for item in entry.pop(key)]
    return entry


class Report:
    """Writes payload.bin with all transmissions in turn, and a file for each if there are several.

    A file's appear together at its end. A pipe cannot be read again, so each of its transmissions
    appears as it comes, and even a killed process loses none.
    """

    def __init__(self, output: OutputFolder, name: str, is_live: bool) -> None:
        self._output, self._name, self._is_live = output, name, is_live
        self._count = 0
        self._first: tuple[Burst, Transmission] | None = None

    @property
    def _growing(self) -> Path:
        """The folder of the files that are appended to."""
        return self._output.path if self._is_live and self._first else self._output.draft

    def add(self, burst: Burst, transmission: Transmission) -> None:
        draft, self._count = self._output.draft, self._count + 1
        if self._first:
            if self._count == 2:
                write_atomically(draft / "payload-1.bin", self._first[1].payload)
            write_atomically(draft / f"payload-{self._count}.bin", transmission.payload)
        append_to(self._growing / "payload.bin", transmission.payload)
        append_to(self._growing / _JOURNAL, f"{json.dumps(entry_of(transmission))}\n".encode())
        if self._is_live:
            self._output.publish()
        self._first = self._first or (burst, transmission)

    def close(self, is_interrupted: bool) -> None:
        """Turn the journal into report.json, and draw the first transmission."""
        if self._first is None:
            return
        (burst, shown), journal, draft = self._first, self._growing / _JOURNAL, self._output.draft
        signal = burst.sync.signal
        recording = {
            "name": self._name,
            "rate": signal.stream.recording.rate,
            "duration_s": signal.stream.duration,
            "read_as": signal.name,
            "carrier_hz": signal.band.band_settings.carrier_hz,
        }
        entries = [json.loads(line) for line in journal.read_text("utf-8").splitlines()]
        document = {"interrupted": is_interrupted, "recording": recording, "transmissions": entries}
        write_versioned(draft / "report.json", FORMAT, VERSION, document)
        assert burst.view is not None
        title = f"{short(self._name)}: {short(shown.mode)}, {shown.snr_db:.1f} dB"
        save(burst_figure(burst.view, title, burst.waveform.air.symbol_rate), draft / "report.png")
        if not self._is_live:
            journal.unlink()
        self._output.publish()
        journal.unlink(missing_ok=True)
