"""Writing a receiver as a params.json."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxeq import limits
from jaxeq.checks import InputError, overridden, warn
from jaxeq.files.links.codes import (
    CodeSpec,
    LoadedCode,
    code_label,
)
from jaxeq.files.links.parity_check import CodeFile
from jaxeq.files.text import write_versioned
from jaxeq.link.channels.taps import PRESETS
from jaxeq.link.codes.code import Code
from jaxeq.link.interleavers import is_interleaver_name
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.settings import Saved, settings_saved
from jaxeq.simulation.experiment.channels import NamedChannel
from jaxeq.simulation.experiment.equalizer_fields import packed_fields
from jaxeq.simulation.experiment.fingerprints import code_fingerprint
from jaxeq.simulation.experiment.object_settings import (
    check_describable,
    interleaver_setting,
    kind_of,
    link_settings,
    receiver_settings,
)
from jaxeq.simulation.experiment.params import (
    FORMAT,
    LINK_KEYS,
    TAKEN,
    VERSION,
    params_file,
    read_params,
)
from jaxeq.simulation.experiment.settings import Experiment


def save_receiver(receiver: Receiver, path: str | os.PathLike[str]) -> None:
    """Write a receiver to a JSON file, for `load_receiver` or a sweep's `params`.

    The file holds the receiver's settings, the arrays of an `Equalizer` of your own, and the link.
    Of a random interleaver, it holds only that it is random.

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
    check_describable(receiver)  # training may also have left the settings' bounds
    for part in (receiver, receiver.link):
        if methods := overridden(part):
            warn(f"a file holds no code, so it lacks the {min(methods)} of {type(part).__name__}")
    given, code = link_settings(receiver.link), receiver.link.code
    has_notation, spec = isinstance(given["code"], str), given["code"]
    if not has_notation and (parity_check := spec.code_facts().parity_check):
        spec = LoadedCode(type(spec).__name__, CodeFile(parity_check()))
    points = given["modulation"]
    link = given | {
        "channel": None,
        "normalize": None,
        "modulation": points if isinstance(points, str) else points.points,
        "csi": receiver.csi and [receiver.csi],
        "csi_taps": receiver.csi_taps,
        "interleaver": interleaver_setting(receiver.link),
    }
    _write(path, receiver, link | _code_entries(spec, code, is_block=not has_notation), {})


def write_params(
    path: Path,
    receiver: Receiver,
    experiment: Experiment,
    channels: list[NamedChannel],
    report: dict[str, Any],
) -> None:
    """Write a params.json for a receiver on an experiment's link and channels, with a report."""
    code = receiver.link.code
    is_block = isinstance(experiment.code, LoadedCode) or code.code_facts().has_one_length
    link = {key: getattr(experiment, key) for key in ("normalize", "puncture", *TAKEN)}
    specs = [channel.label if channel.label in PRESETS else channel.spec for channel in channels]
    link["channel"] = specs if specs[1:] else specs[0]
    link["modulation"] = experiment.modulation[0]
    spec = (experiment.interleaver or [None])[0]
    if not (isinstance(spec, str) and is_interleaver_name(spec)):  # a name suits any length
        spec = interleaver_setting(receiver.link)
    link["interleaver"] = spec
    _write(path, receiver, link | _code_entries(experiment.code, code, is_block), report)


def _is_saved(path: Path) -> bool:
    """Whether a file holds a receiver and nothing more, unlike those of `jaxeq tune`."""
    try:
        return read_params(path).link["channel"] is None
    except InputError:
        return False


def _code_entries(spec: CodeSpec, code: Code, is_block: bool) -> dict[str, Any]:
    """The entries for a code in a params.json. A block code has one length, and so a digest."""
    return {
        "decoder_iterations": code.code_facts().given_rounds,
        "code": code_label(spec),
        "info_bits": code.k,
        "code_digest": code_fingerprint(code) if is_block else None,
        "parity_check": _packed(spec.contents) if isinstance(spec, LoadedCode) else None,
    }


def _write(path: Path, receiver: Receiver, link: dict[str, Any], report: dict[str, Any]) -> None:
    settings, kind = receiver_settings(receiver), kind_of(receiver)
    with_the_link = settings_saved(Saved.WITH_THE_LINK)
    document = {
        "receiver": receiver.name,
        "settings": {key: x for key, x in settings.items() if key not in with_the_link},
        "link": {key: json.loads(json.dumps(link[key], default=str)) for key in LINK_KEYS},
        "report": report,
        "equalizer": None if isinstance(kind, str) else packed_fields(kind),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    write_versioned(path, FORMAT, VERSION, document, limits.MATRIX_BYTES)


def _packed(code: CodeFile) -> dict[str, Any]:
    """A parity-check matrix as JSON, with each check's positions from 0 as a line of text."""
    matrix = code.matrix
    checks = [" ".join(map(str, row)) for row in np.split(matrix.indices, matrix.indptr[1:-1])]
    return {"columns": matrix.shape[1], "sent": code.pattern, "checks": checks}
