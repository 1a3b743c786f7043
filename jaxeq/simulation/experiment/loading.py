"""A folder's results, and the link that its record describes."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxeq.checks import InputError, warn
from jaxeq.files.links.codes import make_code, with_file_read
from jaxeq.files.notation import names_a_file
from jaxeq.link.codes.code import Code
from jaxeq.link.constellation import Constellation, as_constellation
from jaxeq.simulation.experiment.fingerprints import code_fingerprint
from jaxeq.simulation.experiment.links import esn0_offset, modulation_label
from jaxeq.simulation.results.tables import Results, read_results


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Read the results of a sweep, finished or not.

    Args:
        folder: the sweep's output folder.

    Returns:
        The columns of its results.csv.
    """
    results = read_results(Path(folder))
    if np.isnan(results["esn0_db"]).any():  # version 1
        record = results.experiment
        if length := _coded_bits(record, Path(folder)):
            for label, constellation in constellations_of(record).items():
                at = results["modulation"] == label
                offset = esn0_offset(record["info_bits"], length, constellation)
                results["esn0_db"][at] = np.round(results["ebn0_db"][at] + offset, 6) + 0.0
        else:
            warn(
                f"{folder} does not record the length of its code, {record['code']}, so esn0_db is "
                "NaN: put the code's file in that folder, or run its sweep once more"
            )
    return results


def constellations_of(record: dict[str, Any]) -> dict[str, Constellation]:
    """The constellations in a folder's record, by their labels in the tables."""
    return {
        modulation_label(i, m): as_constellation(m)
        if isinstance(m, str)
        else Constellation([*map(complex, m)])
        for i, m in enumerate(record["modulation"])
    }


def recorded_code(record: dict[str, Any]) -> Code | None:
    """The code in a folder's record, if it is convolutional or none; otherwise None."""
    if not re.fullmatch(r"none|(rsc:)?[0-7][0-7, ]*", record["code"]):
        return None
    return make_code(
        record["code"], record["info_bits"], record.get("termination"), record["puncture"], 1
    )


def _coded_bits(record: dict[str, Any], folder: Path) -> int | None:
    name, pattern = record["code"], record["puncture"]
    if code := recorded_code(record):
        return code.n
    if match := re.match(
        r"(?i)(?:ldpc:|wifi:|5g:\d+,)(\d+)", name
    ):  # building it could take seconds
        return int(np.resize([bit == "1" for bit in pattern or "1"], int(match[1])).sum())
    places = (folder.resolve(), *folder.resolve().parents, Path()) if names_a_file(name) else ()
    for place in places:
        try:
            code = make_code(with_file_read(place / name), None, None, pattern, 1)
        except InputError:
            continue
        if code_fingerprint(code) == record["code_digest"]:
            return code.n
    return None
