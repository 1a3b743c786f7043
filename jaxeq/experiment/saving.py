"""Writing a receiver as a params.json."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.codes.code import Code
from jaxeq.codes.ldpc import LDPCCode, given_rounds, matrix_of
from jaxeq.codes.punctured import Punctured
from jaxeq.experiment.channels import NamedChannel
from jaxeq.experiment.components import (
    CodeSpec,
    LoadedCode,
    code_label,
)
from jaxeq.experiment.fields import packed_fields
from jaxeq.experiment.fingerprints import code_fingerprint
from jaxeq.experiment.params import FORMAT, KEYS, TAKEN, VERSION, params_file, read_params
from jaxeq.experiment.recipes import kind_of, link_settings, receiver_settings
from jaxeq.experiment.settings import Experiment
from jaxeq.files.parity_check import CodeFile
from jaxeq.files.text import write_versioned
from jaxeq.link.taps import PRESETS
from jaxeq.receiver.receiver import Receiver


def save_receiver(receiver: Receiver, path: str | os.PathLike[str]) -> None:
    """Write a receiver to a JSON file, for `load_receiver` or a sweep's `params`.

    The file holds the receiver's settings, the arrays of an `Equalizer` of your own, and the link
    without its interleaver.

    Args:
        receiver: the receiver to save.
        path: the file, or a folder in which to write params.json. An existing file is replaced only
            if this function wrote it.
    """
    if not isinstance(receiver, Receiver):
        raise InputError(
            f"save_receiver takes a Receiver and then a path, not a {type(receiver).__name__}"
            + ": give its .receiver" * hasattr(receiver, "receiver")
        )
    path = params_file(path)
    if path.exists() and not _is_saved(path):
        raise InputError(f"{path} exists, and save_receiver did not write it: choose another path")
    settings = receiver_settings(receiver)
    Receiver(receiver.link, kind_of(receiver), **settings)  # training may have left their bounds
    given, code = link_settings(receiver.link), receiver.link.code
    is_spelled, spec = isinstance(given["code"], str), given["code"]
    if type(spec) is LDPCCode:
        spec = LoadedCode(type(spec).__name__, CodeFile(matrix_of(spec)))
    points = given["modulation"]
    link = given | {
        "channel": None,
        "normalize": None,
        "modulation": points if isinstance(points, str) else points.points,
        "csi": receiver.csi and [receiver.csi],
        "csi_taps": receiver.csi_taps,
    }
    _write(path, receiver, link | _code_entries(spec, code, is_block=not is_spelled), {})


def write_params(
    path: Path,
    receiver: Receiver,
    experiment: Experiment,
    channel: NamedChannel,
    report: dict[str, Any],
) -> None:
    """The same for the link of an experiment, channel included."""
    code = receiver.link.code
    is_block = isinstance(experiment.code, LoadedCode) or isinstance(
        getattr(code, "code", code), LDPCCode
    )
    link = {key: getattr(experiment, key) for key in ("normalize", "puncture", *TAKEN)}
    link["channel"] = channel.label if channel.label in PRESETS else channel.spec
    link["modulation"] = experiment.modulation[0]
    _write(path, receiver, link | _code_entries(experiment.code, code, is_block), report)


def _is_saved(path: Path) -> bool:
    """Whether a file holds a receiver and nothing more, unlike those of `jaxeq tune`."""
    try:
        return read_params(path).link["channel"] is None
    except InputError:
        return False


def _code_entries(spec: CodeSpec, code: Code, is_block: bool) -> dict[str, Any]:
    """A block code is known by its digest, as it has only one length."""
    inner = code.code if isinstance(code, Punctured) else code
    return {
        "decoder_iterations": given_rounds(inner) if isinstance(inner, LDPCCode) else None,
        "code": code_label(spec),
        "info_bits": code.k,
        "code_digest": code_fingerprint(code) if is_block else None,
        "parity_check": _packed(spec.contents) if isinstance(spec, LoadedCode) else None,
    }


def _write(path: Path, receiver: Receiver, link: dict[str, Any], report: dict[str, Any]) -> None:
    settings, kind = receiver_settings(receiver), kind_of(receiver)
    document = {
        "receiver": receiver.name,
        "settings": {key: settings[key] for key in KEYS["settings"]},
        "link": {key: json.loads(json.dumps(link[key], default=str)) for key in KEYS["link"]},
        "report": report,
        "equalizer": None if isinstance(kind, str) else packed_fields(kind),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_versioned(path, FORMAT, VERSION, document, limits.MATRIX_BYTES)


def _packed(code: CodeFile) -> dict[str, Any]:
    """The positions in each check, from 0, as a line of text."""
    matrix = code.matrix
    checks = [" ".join(map(str, row)) for row in np.split(matrix.indices, matrix.indptr[1:-1])]
    return {"columns": matrix.shape[1], "sent": code.pattern, "checks": checks}
