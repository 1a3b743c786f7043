"""A recursive precoder modulo the number of PAM levels, such as 1/(1 + D)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxeq import limits
from jaxeq.checks import InputError, checked_array, checked_int
from jaxeq.link.constellation import Constellation, points_of
from jaxeq.numerics.arrays import add, take_rows


class Precoder(NamedTuple):
    """Σ coefficients[k] x[t − k] = u[t] modulo the levels, for the data u and the sent symbols x.

    Both count their level from the highest, and x is 0 before the data.
    """

    coefficients: tuple[int, ...]
    labels: tuple[int, ...]
    """The label of each level."""

    @classmethod
    def of(cls, given: object, constellation: Constellation) -> "Precoder":
        values, levels = checked_array("precoder", given), len(constellation.points)
        if constellation.is_complex:
            raise InputError("a precoder works modulo the levels of PAM: use bpsk, 4pam or 8pam")
        if values.ndim != 1 or len(values) < 2 or values[0] != 1:
            raise InputError(
                "precoder lists the coefficients of its denominator from a first 1, as in 1,1 for "
                f"1/(1 + D); not {values.tolist()!r:.60}"
            )
        most = levels - 1
        found = [checked_int("a precoder's coefficient", x, -most, most) for x in values.tolist()]
        if not found[-1]:
            raise InputError("a precoder's last coefficient must not be 0: leave it out")
        states = levels ** len(found)
        if states > limits.MAP_STATES or states * levels > limits.MAP_BRANCHES:
            raise InputError(
                f"this precoder needs {levels}^{len(found)} trellis states, over the limit of "
                f"{limits.MAP_STATES} states and {limits.MAP_BRANCHES} branches: use a shorter one"
            )
        return cls(tuple(found), tuple(np.argsort(-points_of(constellation)).tolist()))

    @property
    def length(self) -> int:
        """The number of sent symbols that a data symbol depends on."""
        return len(self.coefficients)

    def precoded(self, labels: Int[Array, "data *batch"]) -> Int[Array, "data *batch"]:
        """The labels of the symbols to send, from those of the data."""

        def step(past: list[Array], level: Array) -> tuple[list[Array], Array]:
            fed_back = add(c * x for c, x in zip(self.coefficients[1:], past))
            sent = (level - fed_back) % len(self.labels)
            return [sent, *past[:-1]], sent

        label_of = jnp.array(self.labels, labels.dtype)
        levels = take_rows(jnp.argsort(label_of).astype(labels.dtype), labels)
        _, sent = lax.scan(step, [jnp.zeros_like(levels[0])] * (self.length - 1), levels)
        return take_rows(label_of, sent)

    def data_labels(self, sent: Int[np.ndarray, "past *states"]) -> Int[np.ndarray, "*states"]:
        """The data's label, for the labels of the last symbols that were sent, newest first."""
        levels = np.argsort(self.labels)[sent[: self.length]]
        return np.array(self.labels)[np.tensordot(self.coefficients, levels, 1) % len(self.labels)]
