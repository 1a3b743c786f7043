"""The range that a curve's BER cannot leave, by the lines that a figure draws for its link."""

import numpy as np

from jaxeq.link.channels.fading import Fading
from jaxeq.simulation.theory.lines import NoTheory, SweptLink, line_of

_SLACK = 1.5  # for the error of an estimate that is right
# A union bound is an upper one. It is near the truth only when it is low and the frame is long.
_TIGHT_BER, _LONG_FRAME, _UNION_SLACK = 1e-5, 100, 3


def ber_bounds(link: SweptLink, receiver: str, ebn0_db: float) -> tuple[float, float]:
    """The least and the most BER that theory allows a receiver; (0, 1) if nothing is known.

    No receiver beats the link without ISI, and `awgn` is that link.
    """
    record = link.record
    is_coded = record["code"] != "none"
    try:
        line = line_of("union" if is_coded else "matched", link, "ber")
    except NoTheory:
        return 0.0, 1.0
    assert line.rate_at
    ber = float(line.rate_at(np.array([ebn0_db + link.offset]))[0])
    if not ber > 0 or (is_coded and ber > _TIGHT_BER):
        return 0.0, 1.0
    fades = isinstance(link.model.taps, Fading)
    if not is_coded:
        is_exact = receiver == "awgn"
        return (0.0, 1.0) if is_exact and fades else (ber / _SLACK, ber * _SLACK if is_exact else 1)
    is_plain = receiver == "awgn" and record["clip"] is None and not record.get("termination")
    least = ber / _UNION_SLACK if record["info_bits"] >= _LONG_FRAME else 0.0
    return least, ber * _SLACK if is_plain else 1.0
