"""Reading params.json: a receiver's settings and trained arrays, and their link."""

import contextlib
import dataclasses
import logging
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxeq import limits
from jaxeq.checks import InputError, errors_about, warn
from jaxeq.files.dialect import parse_number
from jaxeq.files.links.codes import (
    CodeSpec,
    LoadedCode,
    code_label,
    make_code,
    with_file_read,
)
from jaxeq.files.links.parity_check import CodeFile
from jaxeq.files.notation import NO_NOTATION, names_a_file
from jaxeq.files.text import read_versioned
from jaxeq.link.channels.channel import Channel
from jaxeq.link.channels.fading import Doppler
from jaxeq.link.codes.code import Code, Uncoded
from jaxeq.link.codes.ldpc import ROUNDS, check_size
from jaxeq.link.constellation import Constellation, as_constellation
from jaxeq.link.interleavers import RANDOM
from jaxeq.link.link import Link
from jaxeq.receiver.parts import parts_of
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.registry import receiver_name
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer
from jaxeq.receiver.settings import RECEIVER_SETTINGS, Saved, settings_saved
from jaxeq.setting import switch
from jaxeq.simulation.experiment.channels import NamedChannel, make_channel
from jaxeq.simulation.experiment.equalizer_fields import with_stored_fields
from jaxeq.simulation.experiment.fingerprints import code_fingerprint
from jaxeq.simulation.experiment.object_settings import code_settings
from jaxeq.simulation.experiment.settings import SETTINGS, Experiment, receivers_in

FORMAT, VERSION = "jaxeq-params", 4
_LINK = ("channel", "normalize", "modulation", "code", "puncture", "info_bits", "code_digest")
# Keys of the link that earlier versions lack. A sweep takes the first few as they are.
TAKEN = (
    *("termination", "preamble", "pilots", "csi", "csi_taps", "decoder_iterations"),
    *("interleaver", "streams", "cyclic_prefix", "precoder"),
)
_ADDED = (*TAKEN, "parity_check")
LINK_KEYS = _LINK + _ADDED  # of this version
_log = logging.getLogger("jaxeq")


class Params(NamedTuple):
    path: Path
    receiver: str
    settings: dict[str, Any]
    """The keyword arguments of `Receiver`."""
    link: dict[str, Any]
    """The settings of the link. Its "channel" is None if the receiver was saved from Python."""
    equalizer: Any
    """The fields of a user's equalizer, or None."""

    @property
    def modulation(self) -> str | Constellation:
        stored = self.link["modulation"]
        if not isinstance(stored, list):
            return stored
        return Constellation(np.array([parse_number(str(point)) for point in stored]))

    @property
    def channels(self) -> list[Any]:
        """The channels that it was tuned on; none if it was saved from Python."""
        stored = self.link["channel"]
        return stored if isinstance(stored, list) else [] if stored is None else [stored]

    def kind(self, template: object) -> str | Equalizer:
        """The receiver's name, or else a user's equalizer with the stored fields."""
        if self.equalizer is None:
            if template is not None:
                raise InputError(f"it holds {self.receiver}, which is built in: give no equalizer")
            return self.receiver
        template = template.equalizer if isinstance(template, Receiver) else template
        if not isinstance(template, Equalizer):
            raise InputError(
                f"its equalizer, {self.receiver}, is your own class, and a file holds no code. "
                "Give an instance to fill, in Python: load_receiver(path, link, instance), or "
                "Experiment(params=path, receivers=[instance])"
            )
        return with_stored_fields(template, self.equalizer)

    def defaults_for(self, experiment: Experiment) -> dict[str, Any]:
        """The settings that a sweep takes from this file, where it gives none itself."""
        usual = {
            "channels": self.link["channel"],
            "modulation": self.modulation,
            "receivers": self.receiver if self.equalizer is None else None,
            "iterations": self.settings["iterations"],
            "puncture": self.link["puncture"],
        } | {key: self.link[key] for key in TAKEN}
        if isinstance(experiment.code, Code):  # which has its own ending, and perhaps pattern
            del usual["termination"]
            if experiment.code.code_facts().mothers:
                del usual["puncture"]
        if experiment.code is None:
            with errors_about(self.path):
                usual |= {"code": self._code(), "info_bits": self.link["info_bits"]}
        if experiment.channels is None and not all(map(_has_notation, self.channels)):
            raise InputError(
                f"{self.path} was tuned on measured responses, and does not hold them: give them "
                "again, as in --channels measured:FILE"
            )
        if experiment.channels is None and self.link["channel"] is None:
            _log.warning("%s names no channel, so this sweep has the usual one", self.path)
        return usual

    def _code(self) -> CodeSpec:
        code, stored = self.link["code"], self.link["parity_check"]
        if stored is not None:
            return LoadedCode(str(code), _unpacked(stored))
        if self.link["code_digest"] and self.link["channel"] is None:
            raise InputError(
                f"its code, {code}, is a class of your own: give it as Experiment(code=...)"
            )
        if not (self.link["code_digest"] and names_a_file(code)):
            return code
        # Version 1 has only a path from where tuning ran, which was usually above the file.
        for folder in (*self.path.resolve().parents, Path()):
            for path in (folder / code, folder / Path(code).name):
                with contextlib.suppress(InputError):
                    found = with_file_read(path)
                    candidate = make_code(found, None, None, self.link["puncture"], 1)
                    if code_fingerprint(candidate) == self.link["code_digest"]:
                        return found
        raise InputError(
            f"it was tuned with the code in {code}, which is not here: "
            "put that file beside it, or give it with --code"
        )

    def check_fit(
        self, experiment: Experiment, channels: list[NamedChannel], code_digest: str
    ) -> None:
        """Refuse a sweep on another link. A code that is not LDPC may change its frame length."""
        e, link = experiment, self.link
        if isinstance(e.code, Code):
            spelled = {key: x for key, x in code_settings(e.code).items() if x is not None}
            e = dataclasses.replace(e, **spelled)
        with errors_about(self.path):
            for key in self.settings.keys() & SETTINGS.keys() - {
                "iterations",
                "exact_sums",
                "smoother",
            }:
                if getattr(e, key) is not None and receivers_in(e) == (self.receiver,):
                    raise InputError(f"it sets {key} already: leave {key} out")
            pairs: list[tuple[str, object, object]] = []
            if self.channels:
                own = [make_channel(x, e.normalize) for x in self.channels if _has_notation(x)]
                tuned_on = " and ".join(c.label for c in own) or "other responses or :unit"
                for channel in channels:
                    if channel.spec not in self.channels and not any(
                        _alike(channel.model, c.model) for c in own
                    ):
                        pairs.append(("channel", tuned_on, channel.label))
                pairs += [("normalize", link["normalize"], e.normalize)] * bool(own)
            pairs += [
                *(
                    ("modulation", _named(self.modulation), _named(other))
                    for other in e.modulation
                    if as_constellation(other) != as_constellation(self.modulation)
                ),
                ("puncture", link["puncture"], e.puncture),
                ("termination", link["termination"] or "zero", e.termination),
                ("iterations", self.settings["iterations"], e.iterations),
            ]
            if smoother := self.settings.get("smoother"):
                pairs += [("smoother", smoother, other) for other in e.smoother or ()]
            if not link["code_digest"]:
                pairs.append(("code", link["code"], code_label(e.code)))
            elif link["code_digest"] != code_digest:
                pairs.append(("code", link["code"], f"another, {code_label(e.code)}"))
            names = [parts_of(r).name for r in receivers_in(e) if not isinstance(r, Receiver)]
            if self.receiver not in names:
                self.kind(None)  # a user's equalizer has its own advice
                pairs.append(("receiver", self.receiver, ", ".join(names) or "none by name"))
            for what, tuned, asked in pairs:
                if tuned != asked:
                    raise InputError(
                        f"it was tuned for {what} {tuned}, but this sweep has {asked}: "
                        "use the same, or tune again"
                    )


def _has_notation(channel: object) -> bool:
    return not str(channel).startswith(NO_NOTATION)


def _named(modulation: str | Constellation) -> str:
    if isinstance(modulation, str):
        return modulation
    return f"the points {', '.join(f'{x:.3g}' for x in modulation.points[:4])}, …"


def _alike(a: Channel, b: Channel) -> bool:
    def same(x: Any, y: Any) -> bool:
        if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
            return x.shape == y.shape and np.allclose(x, y, atol=1e-6)
        return type(x) is type(y) and x == y

    return all(map(same, vars(a).values(), (vars(b)[name] for name in vars(a))))


def read_params(path: str | os.PathLike[str]) -> Params:
    path = params_file(path)
    document = read_versioned(path, FORMAT, VERSION, limits.MATRIX_BYTES)
    if isinstance(document.get("link"), dict):
        document["link"] = dict.fromkeys(_ADDED) | document["link"]
        if document["version"] < 3:  # when every LDPC decoder started afresh
            document["link"]["decoder_iterations"] = (
                document["link"]["decoder_iterations"] or ROUNDS
            )
    required = settings_saved(Saved.ALWAYS, *[Saved.SINCE_VERSION_3] * (document["version"] >= 3))
    optional = settings_saved(Saved.UNLESS_DEFAULT)
    with errors_about(path):
        for section, keys, extra in (("settings", required, optional), ("link", LINK_KEYS, ())):
            found = document.get(section)
            if not isinstance(found, dict) or found.keys() - extra != set(keys):
                raise InputError(f'"{section}" must hold exactly {", ".join(keys)}')
        for key, value in document["settings"].items():
            if isinstance(RECEIVER_SETTINGS[key].default, bool):
                switch(key, value)
        name, equalizer = document.get("receiver"), document.get("equalizer")
        if equalizer is None:
            name = receiver_name(name)
            Receiver(Link(Uncoded(1)), name, **document["settings"])  # checks each value
    return Params(path, str(name), document["settings"], document["link"], equalizer)


def load_receiver(
    path: str | os.PathLike[str], link: Link, equalizer: Equalizer | None = None
) -> Receiver:
    """Read a receiver that `save_receiver` or `jaxeq tune` wrote.

    Args:
        path: the JSON file, or a folder that holds a params.json.
        link: the link to decode. It must have the saved receiver's constellation.
        equalizer: if the receiver has an `Equalizer` of your own, an instance that is built as the
            saved one was. A copy of it is given the saved arrays and numbers.

    Returns:
        A receiver for `link`, with the saved settings.
    """
    if not isinstance(link, Link):
        raise InputError(f"load_receiver takes a path and then a Link, not a {type(link).__name__}")
    params = read_params(path)
    with errors_about(params.path):
        if as_constellation(tuned := params.modulation) != link.constellation:
            raise InputError(f"it was tuned for {_named(tuned)}, unlike this link")
        if params.link["interleaver"] not in (None, RANDOM) and not link.has_own_interleaver:
            warn(
                f"it was saved with the interleaver {params.link['interleaver']!s:.30}, but gets "
                "this link's, which is random: for the same receiver, give the link that one"
            )
        estimation = {"csi_taps": params.link["csi_taps"]}
        channel, csi = params.link["channel"], params.link["csi"]
        if csi in (["training"], ["turbo"]) or (csi == ["known"] and channel is None):
            models = (make_channel(x).model for x in params.channels if _has_notation(x))
            changes = any(isinstance(model.taps, Doppler) for model in models)
            estimation |= {"csi": csi[0], "fading": changes}
        settings = params.settings | {key: x for key, x in estimation.items() if x}
        return Receiver(link, params.kind(equalizer), **settings)


def params_file(path: str | os.PathLike[str]) -> Path:
    """The path of a params.json, from the path of the file or of its folder."""
    if not isinstance(path, (str, os.PathLike)):
        raise InputError(f"give the path of a params.json, not a {type(path).__name__}")
    is_folder = Path(path).is_dir() or os.fspath(path).endswith(("/", os.sep))
    return Path(path) / "params.json" if is_folder else Path(path)


def _unpacked(stored: dict[str, Any]) -> CodeFile:
    try:
        checks = [np.array(line.split(), int) for line in stored["checks"]]
        check_size(len(checks), stored["columns"])
        rows = np.repeat(np.arange(len(checks)), list(map(len, checks)))
        ones = np.ones(len(rows), np.int8), (rows, np.concatenate(checks))
        matrix = scipy.sparse.csr_array(ones, (len(checks), stored["columns"]))
        return CodeFile(matrix, stored["sent"])
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError('its "parity_check" is damaged: give the code with --code') from None
