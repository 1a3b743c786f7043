"""params.json: a tuned receiver's settings, and the link that they were tuned for."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxeq.checks import InputError, one_of
from jaxeq.codes.code import Code, Uncoded
from jaxeq.codes.ldpc import LDPCCode
from jaxeq.files.text import naming, read_versioned, write_versioned
from jaxeq.link.channel import PRESETS, Rayleigh
from jaxeq.link.link import Link
from jaxeq.receiver.methods import METHODS
from jaxeq.receiver.turbo import Receiver
from jaxeq.simulation.experiment import KEYS, Experiment
from jaxeq.simulation.specs import Channel, code_label, fingerprint, parse_channel

FORMAT, VERSION = "jaxeq-params", 1
_SETTINGS = (
    "iterations",
    "damping",
    "equalizer_scale",
    "decoder_scale",
    "rho",
    "pga_size",
    "lags",
    "inner_iterations",
    "ep_rule",
    "clip",
)
_LINK = ("channel", "normalize", "modulation", "code", "puncture", "info_bits", "code_digest")


class Params(NamedTuple):
    path: Path
    receiver: str
    settings: dict[str, Any]
    """The keyword arguments of `Receiver`."""
    link: dict[str, Any]

    def defaults_for(self, experiment: Experiment) -> dict[str, Any]:
        """What a sweep uses where it says nothing itself."""
        usual = {
            "channels": self.link["channel"],
            "modulation": self.link["modulation"],
            "receivers": self.receiver,
            "iterations": self.settings["iterations"],
            "puncture": self.link["puncture"],
        }
        if experiment.code is None:
            usual |= {"code": self.link["code"], "info_bits": self.link["info_bits"]}
        return usual

    def check_fit(self, experiment: Experiment, channels: list[Channel], code: Code) -> None:
        """Refuse another link. A code that is not LDPC may change its frame length."""
        e, link = experiment, self.link
        with naming(self.path):
            for key in self.settings.keys() & set(KEYS) - {"iterations"}:
                if getattr(e, key) is not None and e.receivers == (self.receiver,):
                    raise InputError(f"it sets {key} already: leave {key} out")
            taps = parse_channel(link["channel"], e.normalize).model
            pairs = [
                *(
                    ("channel", link["channel"], c.label)
                    for c in channels
                    if not _alike(c.model, taps)
                ),
                *(("modulation", link["modulation"], name) for name in e.modulation),
                ("normalize", link["normalize"], e.normalize),
                ("puncture", link["puncture"], e.puncture),
                ("iterations", self.settings["iterations"], e.iterations),
            ]
            if not link["code_digest"]:
                pairs.append(("code", link["code"], code_label(e.code)))
            elif link["code_digest"] != fingerprint(code):
                pairs.append(("code", link["code"], f"another, {code_label(e.code)}"))
            if self.receiver not in e.receivers:
                pairs.append(("receiver", self.receiver, ", ".join(e.receivers)))
            for what, tuned, asked in pairs:
                if tuned != asked:
                    raise InputError(
                        f"it was tuned for {what} {tuned}, but this sweep has {asked}: "
                        "use the same, or tune again"
                    )


def _alike(a: Any, b: Any) -> bool:
    if isinstance(a, Rayleigh) or isinstance(b, Rayleigh):
        return type(a) is type(b) and a == b
    return a.shape == b.shape and np.allclose(a, b, atol=1e-6)


def read_params(path: str | os.PathLike[str]) -> Params:
    path = Path(path)
    path = path / "params.json" if path.is_dir() else path
    document = read_versioned(path, FORMAT, VERSION)
    with naming(path):
        for section, keys in (("settings", _SETTINGS), ("link", _LINK)):
            found = document.get(section)
            if not isinstance(found, dict) or found.keys() != set(keys):
                raise InputError(f'"{section}" must hold exactly {", ".join(keys)}')
        name = one_of("receiver", document.get("receiver"), METHODS)
        Receiver(Link(Uncoded(1)), name, **document["settings"])  # checks each value
    return Params(path, name, document["settings"], document["link"])


def load_receiver(path: str | os.PathLike[str], link: Link) -> Receiver:
    """The receiver in a params.json, on a link with the modulation that it was tuned for."""
    params = read_params(path)
    if Link(link.code, params.link["modulation"]).constellation != link.constellation:
        raise InputError(f"{path}: it was tuned for {params.link['modulation']}, unlike this link")
    return Receiver(link, params.receiver, **params.settings)


def write_params(
    path: Path, receiver: Receiver, experiment: Experiment, channel: Channel, report: dict[str, Any]
) -> None:
    code, rule, loop = receiver.link.code, receiver._rule, receiver._loop
    schedules = (receiver.damping, receiver.equalizer_scale, receiver.decoder_scale)
    settings = (
        receiver.iterations,
        *(np.asarray(values, float).tolist() for values in schedules),
        rule.rho,
        rule.size,
        rule.lags,
        loop.inner_iterations,
        loop.ep_rule,
        loop.clip,
    )
    is_block = isinstance(getattr(code, "code", code), LDPCCode)
    link = (
        channel.label if channel.label in PRESETS else channel.spec,
        experiment.normalize,
        experiment.modulation[0],
        str(experiment.code) if is_block else code_label(experiment.code),
        experiment.puncture,
        code.k,
        fingerprint(code) if is_block else None,
    )
    document = {
        "receiver": receiver.name,
        "settings": dict(zip(_SETTINGS, settings)),
        "link": dict(zip(_LINK, link)),
        "report": report,
    }
    write_versioned(path, FORMAT, VERSION, document)
