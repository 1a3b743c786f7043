"""What decoding leaves in its folder: the payload, a report, and a figure."""

import json
import re
from pathlib import Path
from typing import Any

from jaxeq.checks import InputError
from jaxeq.files.text import write_atomically, write_versioned
from jaxeq.recordings.burst import Burst
from jaxeq.recordings.figure import burst_figure
from jaxeq.recordings.transmission import Transmission
from jaxeq.results.drawing import save, short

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
    """Writes each transmission as it comes, so that even a killed process loses none.

    payload.bin holds them all in turn. If there are several, each has its own file too.
    """

    def __init__(self, folder: Path, name: str, overwrite: bool) -> None:
        self._folder, self._name = folder, name
        self._count = 0
        self._first: tuple[Burst, Transmission] | None = None
        if (taken := self._payloads()) and not overwrite:
            raise InputError(
                f"{min(taken)} exists already: choose another folder, or give --overwrite"
            )

    def _payloads(self) -> list[Path]:
        return [p for p in self._folder.iterdir() if re.fullmatch(r"payload(-\d+)?\.bin", p.name)]

    def add(self, burst: Burst, transmission: Transmission) -> None:
        folder, self._count = self._folder, self._count + 1
        if self._first is None:
            self._first = burst, transmission
            stale = [folder / name for name in (_JOURNAL, "report.json", "report.png")]
            for path in (*self._payloads(), *stale):
                path.unlink(missing_ok=True)
        else:
            if self._count == 2:
                write_atomically(folder / "payload-1.bin", self._first[1].payload)
            write_atomically(folder / f"payload-{self._count}.bin", transmission.payload)
        with (folder / "payload.bin").open("ab") as file:
            file.write(transmission.payload)
        with (folder / _JOURNAL).open("a", encoding="utf-8") as journal:
            print(json.dumps(entry_of(transmission)), file=journal)

    def close(self) -> None:
        """Turn the journal into report.json, and draw the first transmission."""
        if self._first is None:
            return
        (burst, shown), journal = self._first, self._folder / _JOURNAL
        signal = burst.sync.signal
        recording = {
            "name": self._name,
            "rate": signal.tape.recording.rate,
            "duration_s": signal.tape.duration,
            "read_as": signal.name,
            "carrier_hz": signal.band.reading.carrier_hz,
        }
        entries = [json.loads(line) for line in journal.read_text("utf-8").splitlines()]
        document = {"recording": recording, "transmissions": entries}
        write_versioned(self._folder / "report.json", FORMAT, VERSION, document)
        journal.unlink()
        assert burst.view is not None
        title = f"{short(self._name)}: {short(shown.mode)}, {shown.snr_db:.1f} dB"
        figure = burst_figure(burst.view, title, burst.waveform.air.symbol_rate)
        save(figure, self._folder / "report.png")
