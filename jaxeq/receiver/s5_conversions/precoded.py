"""The way from the decoder to the smoother, through a precoder.

The decoder's messages are about the data, and the smoother's about the symbols that are sent. A
trellis of the precoder alone turns each into the other. It takes the equalizer's messages about
neighbours as independent, which they are not; so `map` and `shortened` put the precoder into their
own trellis instead.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxeq.link.precoder import Precoder
from jaxeq.receiver.messages import Gaussian, evaluate_at_points
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s3_equalizers.part import EqualizerPart
from jaxeq.receiver.s3_equalizers.trellis import precoder_trellis
from jaxeq.receiver.s4_decoding.demapper import demap, symbol_prior
from jaxeq.receiver.s5_conversions.conversion import Conversion, EqualizerPass


class PrecodedPrior(NamedTuple):
    """What the precoder's trellis has last told the equalizer of the sent symbols."""

    gaussian: Gaussian
    llr: Float[Array, "bits time lanes"]


class Precoded(Conversion[PrecodedPrior]):
    """Another conversion, which is given the precoder's messages in place of the decoder's."""

    inner: Conversion
    precoder: Precoder = eqx.field(static=True)
    is_joint: bool = eqx.field(static=True)
    """Whether the equalizer has the precoder in its trellis. Only an estimator then reads these
    priors."""

    @property
    def remembers(self) -> bool:  # type: ignore[override]
        return not self.is_joint

    def start(self, observed: Observation, prior_llr: Array) -> PrecodedPrior:
        nothing = jnp.zeros_like(prior_llr)
        return PrecodedPrior(self.inner.start(observed, nothing), nothing)

    def refined(
        self,
        observed: Observation,
        prior_llr: Array,
        prior: PrecodedPrior,
        damping: Array,
        is_new_channel: bool,
    ) -> PrecodedPrior:
        gaussian = self.inner.refined(observed, prior.llr, prior.gaussian, damping, is_new_channel)
        return prior._replace(gaussian=gaussian)

    def equalize(
        self,
        equalizer: EqualizerPart,
        observed: Observation,
        prior: PrecodedPrior,
        log_prior: Array,
    ) -> EqualizerPass:
        alphabet = observed.alphabet
        if self.is_joint:
            found = self.inner.equalize(equalizer, observed, prior.gaussian, log_prior)
            return found._replace(of_sent=evaluate_at_points(found.belief.extrinsic, alphabet))
        of_sent = symbol_prior(prior.llr, alphabet)
        found = self.inner.equalize(equalizer, observed, prior.gaussian, of_sent)
        of_data = precoder_trellis(found.message, log_prior, alphabet, self.precoder).message
        return found._replace(message=of_data, of_sent=found.message)

    def __call__(
        self, observed: Observation, prior_llr: Array, last: EqualizerPass, damping: Array
    ) -> PrecodedPrior:
        alphabet, heard = observed.alphabet, last.of_sent
        assert heard is not None
        found = precoder_trellis(heard, symbol_prior(prior_llr, alphabet), alphabet, self.precoder)
        llr = demap(found.sent_prior, jnp.zeros_like(prior_llr), alphabet)
        return PrecodedPrior(self.inner(observed, llr, last._replace(message=heard), damping), llr)

    def working_values(self) -> int:
        return self.inner.working_values() + 2 * len(self.precoder.labels) ** self.precoder.length
