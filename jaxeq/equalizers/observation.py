"""What an equalizer is given: samples and taps, laid out as lanes."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Shaped

from jaxeq.checks import InputError
from jaxeq.equalizers.lags import LagSets
from jaxeq.link.branches import combined
from jaxeq.link.constellation import Constellation, points_of
from jaxeq.link.layout import Layout
from jaxeq.link.response import Response
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.matrices import inverse
from jaxeq.numerics.windows import WHOLE, Windows, windows_for
from jaxeq.smoothers.banded import overlap_of
from jaxeq.smoothers.matched import Matched
from jaxeq.smoothers.remainder import Remainder
from jaxeq.smoothers.smoother import Smoother
from jaxeq.smoothers.time_domain import TimeDomain


class Samples(NamedTuple):
    """What a receiver is given, with one column a frame."""

    received: Inexact[AnyArray, "antennas samples frames"]
    channel: Response
    noise_var: Float[AnyArray, " frames"]
    root: Inexact[Array, "antennas antennas frames"] | None = None
    """The noise's covariance between the antennas is noise_var × root rootᴴ. It is triangular,
    and None stands for the identity."""

    def decorrelated(self) -> "Samples":
        """The same with antennas that are combined so that their noise is independent."""
        if self.root is None:
            return self
        whitening = jax.vmap(lambda x: inverse(jnp.tril(x)), -1, -1)(self.root)
        taps = None if self.channel.values is None else combined(whitening, self.channel.taps)
        channel = dataclasses.replace(self.channel, values=taps)
        return Samples(combined(whitening, floating(self.received)), channel, self.noise_var)


class Branches(NamedTuple):
    """The signal as branches: one for each sampling phase of each antenna.

    Each branch has one sample per symbol. Its noise is white, and independent of the others'.

    Attributes:
        received: the samples of each branch.
        taps: the taps of each branch. The second axis has length 1, or a row for each sample.
    """

    received: Inexact[Array, "branches samples lanes"]
    taps: Inexact[Array, "branches #samples taps lanes"]


class Observation(eqx.Module):
    """The samples and the channel, as an equalizer sees them in every iteration.

    Known symbols have been subtracted from the samples, and no tap carries them. Coloured noise has
    been whitened, which lengthens the taps. Where square QAM on real taps is split into I and Q,
    all I lanes come before all Q lanes. Only the attributes below are public.

    Attributes:
        received: the samples, shaped `(time + L − 1, lanes)` for L taps. With several antennas or
            samples per symbol, reading it raises `InputError`: use `branches`.
        taps: shaped `(1, L, lanes)`, or with a row for each sample where they change. Like
            `received`, it is for one branch only.
        branches: the samples and taps of any channel, with a first axis for the branches.
        noise_var: the noise variance in each real dimension, the same in all branches.
        points: the constellation points in a lane.
    """

    frame: Remainder
    smoother: Smoother
    sets: LagSets
    layout: Layout
    alphabet: Constellation = eqx.field(static=True)
    rails: int = eqx.field(static=True)
    tied: bool = eqx.field(static=True)
    """Whether two rails share their variances."""
    windows: Windows = eqx.field(static=True, default=WHOLE)
    """Into which the messages are folded. Only the built-in parts are ever given any."""

    @property
    def received(self) -> Inexact[Array, "samples lanes"]:
        self._check_one_branch()
        return self.frame.received[0]

    @property
    def taps(self) -> Inexact[Array, "#samples taps lanes"]:
        self._check_one_branch()
        return self.frame.paths()[0]

    @property
    def branches(self) -> Branches:
        return Branches(self.frame.received, self.frame.paths())

    def _check_one_branch(self) -> None:
        if (count := len(self.frame.received)) > 1:
            raise InputError(
                "this equalizer reads observed.received or observed.taps, which hold one branch, "
                f"but the antennas and samples a symbol make {count}: read observed.branches"
            )

    @property
    def noise_var(self) -> Float[Array, " lanes"]:
        """Of each real dimension."""
        return self.frame.noise_var

    @property
    def shape(self) -> tuple[int, int]:
        """The (time, lanes) in which the messages end."""
        return -(-self.frame.symbols // self.windows.number), len(
            self.noise_var
        ) * self.windows.number

    @property
    def matched(self) -> Matched:
        assert isinstance(self.smoother, TimeDomain)
        return self.smoother.matched

    @property
    def points(self) -> Inexact[Array, " points"]:
        return floating(points_of(self.alphabet))

    def folded(self) -> Self:
        """With few lanes, the same for messages that stay in the smoother's windows.

        This is not public.
        """
        if not isinstance(self.smoother, TimeDomain) or self.tied:
            return self
        windows = windows_for(*self.shape, overlap_of(self.frame.length - 1))
        if windows == WHOLE or self.sets.reach > windows.overlap:
            return self
        sets = jax.tree.map(lambda x: jnp.tile(x, windows.number), self.sets)
        smoother = self.smoother.folded(windows)
        return dataclasses.replace(self, smoother=smoother, sets=sets, windows=windows)


def to_lanes(
    llr: Shaped[Array, "sent frames"], observed: Observation
) -> Shaped[Array, "bits time lanes"]:
    """From the order on the channel to one plane for each bit of the equalizer's alphabet."""
    bits = observed.alphabet.bits_per_symbol
    grouped = observed.layout.spread(llr.reshape(-1, observed.rails, bits, llr.shape[1]))
    return observed.windows.fold(grouped.swapaxes(1, 2).reshape(len(grouped), bits, -1)).swapaxes(
        0, 1
    )


def from_lanes(
    llr: Shaped[Array, "bits time lanes"], observed: Observation
) -> Shaped[Array, "sent frames"]:
    by_time = observed.windows.unfold(llr.swapaxes(0, 1))[: observed.frame.symbols]
    grouped = by_time.reshape(*by_time.shape[:2], observed.rails, -1).swapaxes(1, 2)
    return observed.layout.gather(grouped).reshape(-1, grouped.shape[-1])
