"""What an equalizer is given: samples and taps, laid out as lanes."""

import dataclasses
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Shaped

from jaxeq.checks import InputError
from jaxeq.link.channels.branches import mix_antennas
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import Constellation, points_of
from jaxeq.link.layout import Layout
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.matrices import inverse
from jaxeq.numerics.windows import WHOLE, Windows
from jaxeq.receiver.messages import Belief, Gaussian
from jaxeq.receiver.s1_initialization.known_symbols import DataSignal
from jaxeq.receiver.s2_smoothers.matched_filter import Matched
from jaxeq.receiver.s2_smoothers.smoother import Smoother
from jaxeq.receiver.s2_smoothers.time_domain import TimeDomainSmoother
from jaxeq.receiver.s3_equalizers.lags import LagSets


class Samples(NamedTuple):
    """What a receiver is given, with one column a frame."""

    received: Inexact[AnyArray, "antennas samples frames"]
    channel: ChannelResponse
    noise_var: Float[AnyArray, " frames"]
    root: Inexact[Array, "antennas antennas frames"] | None = None
    """The noise's covariance between the antennas is noise_var × root rootᴴ. It is triangular,
    and None stands for the identity."""

    def decorrelated(self) -> "Samples":
        """The samples and taps, with the antennas combined so that their noise is independent."""
        if self.root is None:
            return self
        whitening = jax.vmap(lambda x: inverse(jnp.tril(x)), -1, -1)(self.root)
        taps = None if self.channel.values is None else mix_antennas(whitening, self.channel.taps)
        channel = dataclasses.replace(self.channel, values=taps)
        return Samples(mix_antennas(whitening, floating(self.received)), channel, self.noise_var)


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
    all I lanes come before all Q lanes. Several streams look like one that sends their symbols in
    turn, through taps that change: only the last sample of each period has any. Only the attributes
    below are public.

    Attributes:
        received: the samples, shaped `(time + L − 1, lanes)` for L taps. With several antennas or
            samples per symbol, reading it raises `InputError`: use `branches`.
        taps: shaped `(1, L, lanes)`, or with a row for each sample where they change. Like
            `received`, it is for one branch only.
        branches: the samples and taps of any channel, with a first axis for the branches.
        noise_var: the noise variance in each real dimension, the same in all branches.
        points: the constellation points in a lane.
    """

    frame: DataSignal
    smoother: Smoother
    sets: LagSets
    layout: Layout
    alphabet: Constellation = eqx.field(static=True)
    rails: int = eqx.field(static=True)
    tied: bool = eqx.field(static=True)
    """Whether two rails share their variances."""
    windows: Windows = eqx.field(static=True, default=WHOLE)
    """The windows into which the messages are cut. A user's equalizer is never given any."""

    @property
    def received(self) -> Inexact[Array, "samples lanes"]:
        self._check_one_branch()
        return self.branches.received[0]

    @property
    def taps(self) -> Inexact[Array, "#samples taps lanes"]:
        self._check_one_branch()
        return self.branches.taps[0]

    @property
    def branches(self) -> Branches:
        return Branches(*self.frame.as_one_stream())

    def _check_one_branch(self) -> None:
        if (count := len(self.frame.received)) > 1:
            raise InputError(
                "this equalizer reads observed.received or observed.taps, which hold one branch, "
                f"but the antennas and samples a symbol make {count}: read observed.branches"
            )

    @property
    def noise_var(self) -> Float[Array, " lanes"]:
        """The noise variance in each real dimension."""
        return self.frame.noise_var

    @property
    def shape(self) -> tuple[int, int]:
        """The sizes of the messages' last two axes, (time, lanes)."""
        return -(-self.frame.symbols // self.windows.number), len(
            self.noise_var
        ) * self.windows.number

    @property
    def matched(self) -> Matched:
        return cast(TimeDomainSmoother, self.smoother).matched

    @property
    def points(self) -> Inexact[Array, " points"]:
        return floating(points_of(self.alphabet))

    def smooth(self, prior: Gaussian) -> Belief:
        """The smoother's belief, with the covariances that the equalizer needs.

        This is not public.
        """
        return self.smoother.smooth(prior, self.sets.distances, self.sets.paired)

    def folded(self) -> Self:
        """The observation for messages that stay cut into the smoother's windows, if it has any.

        This is not public.
        """
        windows = self.smoother.windows_for(*self.shape)
        is_uniform = self.frame.streams == 1  # or else a window could start with any stream
        if windows == WHOLE or self.tied or self.sets.reach > windows.overlap or not is_uniform:
            return self
        sets = jax.tree.map(lambda x: jnp.tile(x, windows.number), self.sets)
        smoother = self.smoother.folded(windows)
        return dataclasses.replace(self, smoother=smoother, sets=sets, windows=windows)


def to_lanes(
    llr: Shaped[Array, "sent frames"], observed: Observation
) -> Shaped[Array, "bits time lanes"]:
    """Reorder LLRs from the order in which the bits were sent to (bits, time, lanes)."""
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
