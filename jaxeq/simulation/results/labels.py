"""What names a curve: the columns that its points share, and the key made from them."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any, TypeAlias

CURVE = ("channel", "modulation", "curve")  # together they name a curve in the tables
SETTINGS = ("rho", "pga_size", "damping", "inner_iterations", "ep_rule", "clip")
LABELS = (*CURVE, "receiver", *SETTINGS, "algorithm", "csi", "sums", "smoother", "interleaver")
# Labels that earlier versions of a folder lack, as they were there.
ADDED = {
    "algorithm": 1,
    "csi": "known",
    "sums": "exact",
    "smoother": "time",
    "interleaver": "random",
}

Labels: TypeAlias = dict[str, Any]


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def curve_key(labels: Labels) -> str:
    """A curve's name in the journal."""
    return digest(
        {key: value for key, value in labels.items() if (key, value) not in ADDED.items()}
    )


def names_apart(curves: Sequence[Labels]) -> list[str]:
    """Each curve's name, after its channel and modulation where those differ."""
    varied = [key for key in CURVE if key == "curve" or len({c[key] for c in curves}) > 1]
    return [", ".join(curve[key] for key in varied) for curve in curves]
