"""The links that the benchmarks share."""

from pathlib import Path
from typing import Any

import jaxeq
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.job import Job

_AFRESH = {"iterations": 11, "decoder_iterations": 20}
_LDPC = {"code": "ldpc:4096,3,6", **_AFRESH}
_SHORT = {"info_bits": 1024, "iterations": 15}
_COMPLEX = "0.3,0.55+0.1j,0.6,0.4-0.2j,0.15"
LINKS: dict[str, dict[str, Any]] = {
    "headline": {},
    "uncoded": {"code": "none", "info_bits": 1024},
    "4-PAM": {"modulation": "4pam", "code": "ldpc:4000,3,20", **_AFRESH},
    "64-QAM": {"channels": "1,2,3,2,1", "modulation": "64qam", **_LDPC},
    "complex 16-QAM": {"channels": _COMPLEX, "modulation": "16qam", **_LDPC},
    "complex QPSK": {"channels": _COMPLEX, "modulation": "qpsk", **_SHORT},
    "8-PSK": {"channels": "0.5j,0.7,0.4-0.3j,0.2", "modulation": "8psk", **_SHORT},
    "punctured": {"puncture": "101/110", **_SHORT},
    "16-QAM": {"modulation": "16qam", **_SHORT},
    "24 taps": {"channels": Path(__file__).parents[1] / "sweeps" / "long_channel.csv", **_SHORT},
    "echoes": {"channels": "1,0.2,0,0.9,0,0,0,0.5", **_SHORT},
    "Rayleigh": {"channels": "rayleigh:6", "modulation": "qpsk", **_SHORT},
}


def job_on(link: str, receiver: str, **settings: Any) -> Job:
    (curve,) = Grid(jaxeq.Experiment(**LINKS[link] | settings)).curves((receiver,))
    return curve.job
