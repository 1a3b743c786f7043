"""What names a curve: the columns that its points share, and the key made from them."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any, TypeAlias

CURVE = ("channel", "modulation", "curve")  # together they name a curve in the tables
SETTINGS = ("rho", "pga_size", "damping", "inner_iterations", "ep_rule", "clip")
LABELS = (
    *CURVE,
    "receiver",
    *SETTINGS,
    "algorithm",
    "csi",
    "sums",
    "smoother",
    "interleaver",
    "settings",
)
# Labels that earlier versions of a folder lack, as they were there.
ADDED = {
    "algorithm": 1,
    "csi": "known",
    "sums": "exact",
    "smoother": "time",
    "interleaver": "random",
    "settings": "",
}

Labels: TypeAlias = dict[str, Any]


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def curve_key(labels: Labels) -> str:
    """A curve's name in the journal. Where a curve's name has changed, it has the `first_name`."""
    labels = dict(labels)
    labels["curve"] = labels.pop("first_name", labels["curve"])
    return digest({key: x for key, x in labels.items() if (key, x) not in ADDED.items()})


def with_words(labels: Labels, words: Sequence[str]) -> Labels:
    """The labels of a curve, with these words at the end of its name."""
    names = labels.keys() & {"curve", "first_name"}
    return labels | {key: ", ".join([labels[key], *words]) for key in names}


def record_of(experiment: dict[str, Any], settings: str) -> dict[str, Any]:
    """A folder's record, as it holds for the curves that have this in their column `settings`."""
    words = set(settings.split(", ")) - {""}
    varied = experiment.get("varied", {})
    changes: dict[str, Any] = next(
        (x for text, x in varied.items() if words <= set(text.split(", "))), {}
    )
    return experiment | changes


def names_apart(curves: Sequence[Labels]) -> list[str]:
    """Each curve's name, after its channel and modulation where those differ."""
    varied = [key for key in CURVE if key == "curve" or len({c[key] for c in curves}) > 1]
    return [", ".join(curve[key] for key in varied) for curve in curves]
