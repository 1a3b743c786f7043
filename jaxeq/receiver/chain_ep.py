"""The conversion that goes with the shortened trellis."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeq.equalizers.observation import Observation
from jaxeq.link.constellation import bits_a_dimension
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import column_sums, largest, shift
from jaxeq.receiver.conversions import Conversion, Pass
from jaxeq.receiver.demapper import symbol_prior
from jaxeq.receiver.projection import joint_belief, moments
from jaxeq.receiver.steps import s1_initialize, s5_direct
from jaxeq.smoothers.chain import VAGUE, ChainPrior
from jaxeq.smoothers.matched import Matched
from jaxeq.smoothers.messages import Gaussian, power
from jaxeq.smoothers.remainder import Remainder
from jaxeq.smoothers.smoother import Smoother

_TRUST = 0.7  # the trellis's weight in the moments to match; the rest is the smoother's
_RESTING = 0.003  # the trellis's variance over the smoother's, under which the steps shrink
_OVERSHOOT = 1.3  # a step must be possible at this length too
_LEAST_SHARE = 1 / 8
_ROUNDING = 16  # units in the last place, by which the matrix must stay clear of singular
_LOUDEST = 4e-3  # the SNR times the precision's epsilon: 45 dB in float32
_SUREST = 1e-3  # the least, relative to that of a symbol without interference


class ChainEP(Conversion[ChainPrior]):
    """EP on the moments of neighbouring symbols together, for the shortened trellis.

    What the trellis is unsure of is mostly whole error events. Priors that were independent would
    tell the smoother of each symbol's doubt, but not that they stand or fall together.
    """

    settings: ClassVar = ()

    def __check_init__(self) -> None:
        self.refuse_rounds()

    @classmethod
    def defaults(cls, link: Link, iterations: int) -> dict[str, object]:
        # The steps die away, so that a frame comes to rest. A weak code steadies them less, and so
        # do dense points.
        bits, rate = bits_a_dimension(link.constellation), link.code.k / link.code.n
        first, life = (
            np.interp(rate, (0.5, 0.95), (np.interp(bits, (1, 2, 3), strong), weak))
            for strong, weak in (((0.8, 0.65, 0.5), 0.25), ((16, 13, 8), 8))
        )
        return {"damping": 1 - np.maximum(first * np.exp(-np.arange(iterations) / life), 1e-4)}

    def start(self, observed: Observation, prior_llr: Array) -> ChainPrior:
        (_, flat), first = s1_initialize(observed), s5_direct(observed, prior_llr)
        vague = Gaussian(flat.mean, VAGUE * flat.variance)
        variance = jnp.maximum(first.variance, _least_variance(observed.smoother, vague))
        precision = 1 / variance - 1 / vague.variance
        band = jnp.pad(precision[:, None], ((0, 0), (0, observed.sets.sizes[0] - 1), (0, 0)))
        output = first.mean / variance - vague.mean / vague.variance
        # Complex symbols have complex covariances, even on real taps.
        sites = Matched(band.astype(output.dtype), output)
        return ChainPrior(vague, sites, first.mean, observed.sets.stride)

    def made_safe(
        self, observed: Observation, prior: ChainPrior, is_new_channel: bool
    ) -> ChainPrior:
        smoother = capped(observed.smoother, prior.vague)
        if is_new_channel or smoother.is_stationary:  # which may assume another SNR each time
            prior = _raised(prior, smoother.lift(prior))
        diagonal = lax.stop_gradient(smoother.diagonal() + prior.sites.gram[:, 0].real)
        return _raised(prior, _ROUNDING * jnp.finfo(diagonal.dtype).eps * diagonal)

    def __call__(
        self, observed: Observation, prior_llr: Array, last: Pass[ChainPrior], damping: Array
    ) -> ChainPrior:
        prior, belief, message, evidence = last
        assert evidence is not None
        vague, sites, (cavity, correlation) = prior.vague, prior.sites, evidence
        alphabet, gaussian, stride = observed.alphabet, belief.posterior, prior.stride
        discrete = moments(joint_belief(message, symbol_prior(prior_llr, alphabet)), alphabet)

        # The moments of a mixture of the two beliefs. They are never singular, and they widen
        # where the two disagree. The decoder has changed the variances, and not the correlations.
        apart, deviation = discrete.mean - gaussian.mean, jnp.sqrt(discrete.variance + 1e-20)
        spread = _TRUST * (1 - _TRUST) / (2 if alphabet.is_complex else 1)
        band = [
            _TRUST * correlation[:, d - 1] * deviation * shift(deviation, d * stride)
            + (1 - _TRUST) * belief.covariance[:, d - 1]
            + spread * apart * shift(apart, d * stride).conj()
            for d in range(1, correlation.shape[1] + 1)
        ]
        variance = _TRUST * discrete.variance + (1 - _TRUST) * gaussian.variance
        variance += spread * power(apart) + _least_variance(observed.smoother, vague)
        target = Gaussian(gaussian.mean + _TRUST * apart, variance)
        chain = observed.smoother.chain_of(
            target, jnp.stack(band, 1) if band else correlation, stride
        )

        change = Matched(
            (chain.gram - cavity.gram - sites.gram).at[:, 0].add(-1 / vague.variance),
            chain.output - cavity.output - sites.output - vague.mean / vague.variance,
        )
        # A frame that the trellis is sure of comes to rest. Ever tighter priors would leave the
        # trellis only the band of Q, which is indefinite, and so invent error events. Where it is
        # hardly surer than the smoother, two steps at once are safe.
        is_data = observed.layout.gain[observed.layout.lead :] != 0  # pilots have no doubt
        sent = (is_data & _well_heard(observed.frame))[:, None]
        doubt = column_sums(sent * discrete.variance) / column_sums(sent * gaussian.variance)
        pace = jnp.minimum(doubt / _RESTING, 1) + jnp.minimum(doubt, 1) ** 3
        step = jnp.minimum((1 - damping) * pace, 1)
        step *= _safe_share(capped(observed.smoother, vague), prior, step * change.gram)
        sites = jax.tree.map(lambda old, more: old + step * more, sites, change)
        return ChainPrior(vague, sites, target.mean, stride)


def _well_heard(frame: Remainder) -> Bool[np.ndarray, " time"]:
    """The symbols away from any missing samples, if they are the most. The rest stay in doubt."""
    reach = frame.length - 1
    missing = np.convolve(~frame.heard, np.ones(3 * reach + 1))[2 * reach :][: frame.symbols]
    return (missing == 0) | (np.mean(missing == 0) < 0.5)


def _safe_share(smoother: Smoother, prior: ChainPrior, change: Array) -> Float[Array, " lanes"]:
    """The part of a change to the sites' band that keeps the belief well clear of singular.

    Sites may be indefinite, but not together with the channel. One such place ruins a frame.
    """
    smoother, prior, change = lax.stop_gradient((smoother, prior, change))
    sites = prior.sites

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share, _ = carry
        beyond = sites._replace(gram=sites.gram + _OVERSHOOT * share * change)
        lift = smoother.lift(prior.with_sites(beyond))
        fails = (column_sums(lift) > 0) & (share > 0)
        return jnp.where(fails, share / 2 * (share > _LEAST_SHARE), share), fails.any()

    whole = jnp.ones_like(sites.output[0].real)
    return lax.while_loop(lambda carry: carry[1], halve, (whole, jnp.array(True)))[0]


def _raised(prior: ChainPrior, lift: Float[Array, "time lanes"]) -> ChainPrior:
    gram, output = prior.sites
    return prior.with_sites(Matched(gram.at[:, 0].add(lift), output + lift * prior.centre))


def _least_variance(smoother: Smoother, vague: Gaussian) -> Float[Array, "time lanes"]:
    """Far under what the channel gives, or the sites would undo the channel."""
    return _SUREST / (VAGUE / vague.variance + capped(smoother, vague).diagonal())


def capped(smoother: Smoother, vague: Gaussian) -> Smoother:
    """Sites are differences of numbers as large as the SNR, so a higher one is not assumed."""
    snr = largest(smoother.diagonal()) * vague.variance[0] / VAGUE
    most = _LOUDEST / jnp.finfo(snr.dtype).eps
    return smoother.quieter(most / jnp.maximum(snr, most))
