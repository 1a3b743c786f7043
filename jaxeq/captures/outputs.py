"""The tables and arrays that equalizing a capture leaves in its folder."""

from pathlib import Path

import numpy as np

from jaxeq.captures.ledger import Ledger
from jaxeq.checks import InputError
from jaxeq.results.folder import MANIFEST
from jaxeq.results.tables import Rows, write_csv

OUTPUTS = ("results.csv", "report.png", "channel.json", "llr.npy")


def check_unused(folder: Path, overwrite: bool) -> None:
    for name, owner in ((MANIFEST, "a sweep"), ("report.json", "a decoded recording")):
        if (folder / name).exists():
            raise InputError(f"{folder} holds {owner}: choose another folder")
    if (taken := [name for name in OUTPUTS if (folder / name).exists()]) and not overwrite:
        raise InputError(
            f"{folder / taken[0]} exists already: choose another folder, or give --overwrite"
        )


def write_results(folder: Path, rows: Rows) -> None:
    write_csv(folder / "results.csv", rows, rows[0])


def write_llr(folder: Path, ledger: Ledger) -> None:
    """Those of `shortened`, a piece at a time."""
    pieces, draft = ledger.pieces(), folder / ".llr.npy.tmp"
    header = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": (pieces[-1][1],)}
    try:
        with draft.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for start, stop in pieces:
                file.write(ledger.piece("shortened", start, stop).tobytes())
        draft.replace(folder / "llr.npy")
    finally:
        draft.unlink(missing_ok=True)
