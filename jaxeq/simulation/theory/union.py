"""The union bound of a convolutional code on a channel without ISI."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxeq.link.codes.bcjr import Trellis

_TERMS = 16  # from the free distance on
_LONGEST = 2000  # steps of an error event


class Spectrum(NamedTuple):
    """For each distance from 0, the error events that start at a step, and their wrong bits."""

    events: Float[np.ndarray, " distances"]
    bits: Float[np.ndarray, " distances"]


def distance_spectrum(
    trellis: Trellis, sent: Bool[np.ndarray, "period outputs"]
) -> Spectrum | None:
    """A convolutional code's distance spectrum; None if it is catastrophic, and so has no bound."""
    states = 2 ** (max(trellis.generators).bit_length() - 1)
    branches = np.arange(2 * states)
    weights = sent.astype(int) @ (
        np.bitwise_count(branches & np.array(trellis.generators)[:, None]) % 2
    )
    message = np.bitwise_count(branches & trellis.message) % 2
    size = sum(g.bit_count() for g in trellis.generators) + _TERMS  # the impulse is one event
    found = np.zeros((2, size))
    for phase in range(len(sent)):
        # The paths that have left the zero state, and their wrong bits, by state and distance.
        paths, leaving = np.zeros((2, states, size)), branches[[states]]
        paths[0, 0, 0] = 1
        for step in range(phase, phase + _LONGEST):
            after = np.zeros_like(paths)
            added = weights[step % len(sent), leaving]
            for weight in np.unique(added):
                taken = leaving[added == weight]
                moved = paths[:, taken % states, : size - weight]
                moved[1] += message[taken, None] * moved[0]
                np.add.at(after[..., weight:].swapaxes(0, 1), taken >> 1, moved.swapaxes(0, 1))
            found += after[:, 0]
            after[:, 0], paths, leaving = 0, after, branches
            if not paths.any() or paths.max() > 1e200:
                break
        if paths.any():
            return None
    end = np.flatnonzero(found[0])[0] + _TERMS
    return Spectrum(*found[:, :end] / len(sent))


def union_bound(
    counts: Float[np.ndarray, " distances"], ecn0_db: Float[np.ndarray, " levels"]
) -> Float[np.ndarray, " levels"]:
    """The union bound on an error rate, for antipodal coded bits at this Ec/N0."""
    energies = np.outer(10 ** (ecn0_db / 10), np.arange(len(counts)))
    return scipy.special.erfc(np.sqrt(energies)) / 2 @ counts
