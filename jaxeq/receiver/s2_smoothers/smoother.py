"""The interface of a smoother."""

import abc
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Float, Inexact, Int

from jaxeq.link.channels.response import ChannelResponse
from jaxeq.numerics.windows import WHOLE, Windows
from jaxeq.receiver.messages import Belief, Gaussian
from jaxeq.receiver.s1_initialization.known_symbols import DataSignal
from jaxeq.receiver.s2_smoothers.markov_chain import ChainPrior
from jaxeq.receiver.s2_smoothers.matched_filter import Matched


class Smoother(eqx.Module):
    """Step S2: the Gaussian belief of the symbols, from the samples and a Gaussian prior.

    The class is a part of a receiver. An instance holds the likelihood of some frames.
    """

    name: ClassVar[str]
    is_stationary: ClassVar[bool]
    """Whether it gives all symbols of a stream the same variances and covariances."""
    fills_in_tail: ClassVar[bool] = False
    """Whether it has to guess the samples of a tail that was cut off."""

    @classmethod
    @abc.abstractmethod
    def check(cls, channel: ChannelResponse) -> None:
        """Refuse a kind of channel that this smoother cannot take."""

    @classmethod
    @abc.abstractmethod
    def of(cls, frame: DataSignal, complex_symbols: bool) -> Self:
        """Make the smoother for some frames, which does all the work that priors do not change."""

    @classmethod
    @abc.abstractmethod
    def working_values(cls, channel: ChannelResponse, symbols: int, is_uniform: bool) -> int:
        """About how many numbers it holds for each of a frame's symbols.

        The frame `is_uniform` if it has its whole tail, and no known symbol after its first data.
        """

    @abc.abstractmethod
    def smooth(
        self,
        prior: Gaussian,
        distances: tuple[int, ...] = (),
        lags: Int[Array, "members streams lanes"] | None = None,
    ) -> Belief:
        """The belief under independent priors, with its covariances at these distances.

        If it is stationary, they go on with those of each pair of symbols at these `lags` from each
        symbol, in the order (0, 1), (0, 2), (1, 2), …
        """

    @abc.abstractmethod
    def smooth_chain(self, prior: ChainPrior, distances: tuple[int, ...]) -> tuple[Belief, Matched]:
        """The belief under a prior that ties neighbours, and the cavity.

        The cavity is the Markov chain that has the belief's moments, without the prior.
        """

    @abc.abstractmethod
    def chain_of(
        self, moments: Gaussian, covariance: Inexact[Array, "time distances lanes"], stride: int
    ) -> Matched:
        """The chain nearest to these moments that this smoother can hold."""

    @abc.abstractmethod
    def diagonal_loading(self, prior: ChainPrior) -> Float[Array, "time lanes"]:
        """The loading of the sites' diagonal that makes the belief proper; 0 if it already is."""

    @abc.abstractmethod
    def diagonal(self) -> Float[Array, "#time lanes"]:
        """The precision that the samples give each symbol if all others are known."""

    @abc.abstractmethod
    def with_snr_scaled(self, factor: Float[Array, " lanes"]) -> Self:
        """The smoother for an SNR that is multiplied by `factor`, which is at most 1."""

    def windows_for(self, symbols: int, lanes: int) -> Windows:
        """The windows into which it cuts its recursions over frames of this size, if it has any."""
        return WHOLE

    def folded(self, windows: Windows) -> Self:
        """The same smoother for priors and beliefs that stay cut into its windows."""
        return self
