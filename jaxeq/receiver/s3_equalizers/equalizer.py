"""The interface of an equalizer."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxeq.link.link import Link
from jaxeq.receiver.messages import Belief, Gaussian
from jaxeq.receiver.s1_initialization.observation import Observation


class Equalizer(eqx.Module):
    """The base class for a soft equalizer of your own: step S3 of the turbo iteration.

    Subclass it, write `message`, and give an instance wherever a receiver's name goes. The fields
    of your class are its settings, and `tune_receiver` trains those that are floating-point arrays.
    All other methods and attributes are optional.

    The last two axes of an array are (time, lanes). Each lane is an independent signal: a frame,
    or, for square QAM on real taps, the I or the Q part of a frame, which is then equalized as PAM.
    Variances and precisions (inverse variances) are those of one real dimension.

    Attributes:
        name: the label in tables and figures; by default the name of the class.
        conversion: how step S5 turns the decoder's LLRs into the next Gaussian `prior`. "direct"
            takes each symbol's mean and variance, "ep" uses expectation propagation, and "ksep"
            does as the receiver of that name.
        band: the largest distance between two symbols whose covariance `belief` must hold.
        version: raise it when the results change for a reason outside the class's own file, so that
            a sweep's folder keeps old and new counts apart. A change to the fields or the functions
            in that file is noticed without it.
    """

    name: ClassVar[str] = ""
    conversion: ClassVar[str] = "direct"
    band: ClassVar[int] = 0
    version: ClassVar[int] = 1

    @abc.abstractmethod
    def message(
        self,
        observed: Observation,
        prior: Gaussian,
        log_prior: Float[Array, "points time lanes"],
        belief: Belief,
    ) -> Float[Array, "points time lanes"]:
        """Compute the likelihood of each constellation point, for each symbol.

        This must be a pure JAX function. An argument that it does not read is never computed.

        Args:
            observed: the samples and the channel, as `received`, `taps`, `branches`, `noise_var`
                and the constellation's `points`. `help(observed)` has their shapes.
            prior: each symbol's Gaussian prior, as `mean` and `variance`.
            log_prior: the log of the decoder's prior for each point, up to a constant.
            belief: the Gaussian smoother's result, given `prior`. It has `posterior` (`mean`,
                `variance`), `extrinsic` (`shift`, `precision`), and `covariance`, whose
                `[t, d − 1]` is that of symbols t and t + d, for d up to `band`. The smoother
                "frequency" gives every symbol the mean of the variances in `prior`.

        Returns:
            The log-likelihoods, up to a constant for each symbol. They must be finite, and
            extrinsic: a symbol's own priors must not enter its message.
        """

    def check(self, points: int, taps: int) -> None:
        """Raise `InputError` for a problem that is too large. It is called before any work.

        Args:
            points: the number of constellation points in a lane.
            taps: the length of the channel in symbols, times the number of streams.
        """

    def working_values(self, points: int, taps: int) -> int:
        """Estimate the memory of `message`, which decides how many frames run at once.

        Args:
            points: the number of constellation points in a lane.
            taps: the length of the channel in symbols, times the number of streams.

        Returns:
            About how many numbers `message` holds at once for each symbol.
        """
        return self.band + 4 * (points + 5)

    def defaults(self, link: Link) -> dict[str, object]:
        """Choose the settings that a `Receiver` with this equalizer has by default.

        Args:
            link: the receiver's link.

        Returns:
            Values for any of "damping", "equalizer_scale", "decoder_scale", "inner_iterations",
            "ep_rule" and "clip".
        """
        return {}
