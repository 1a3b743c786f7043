"""The conversion that goes with the shortened trellis."""

import functools
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxeq.link.constellation import bits_per_dimension
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import column_sums, largest, shift
from jaxeq.receiver.messages import Gaussian, power
from jaxeq.receiver.s1_initialization.known_symbols import DataSignal
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s2_smoothers.markov_chain import VAGUE, ChainPrior
from jaxeq.receiver.s2_smoothers.matched_filter import Matched
from jaxeq.receiver.s2_smoothers.smoother import Smoother
from jaxeq.receiver.s3_equalizers.part import EqualizerPart
from jaxeq.receiver.s3_equalizers.shortened import ShortenedEqualizer
from jaxeq.receiver.s4_decoding.demapper import symbol_prior
from jaxeq.receiver.s5_conversions.conversion import Conversion, EqualizerPass, TrellisMoments
from jaxeq.receiver.s5_conversions.projection import joint_belief, moments
from jaxeq.receiver.steps import s1_initialize, s5_direct

_TRELLIS_WEIGHT = 0.7  # the trellis's weight in the moments to match; the rest is the smoother's
_CONVERGED_VARIANCE = (
    0.003  # the trellis's variance over the smoother's, under which the steps shrink
)
_OVERSHOOT = 1.3  # a step must be possible at this length too
_LEAST_SHARE = 1 / 8
_ROUNDING = 16  # units in the last place, by which the matrix must stay clear of singular
_LARGEST = 4e-3  # the SNR times the precision's epsilon: 45 dB in float32
_LEAST_VARIANCE = 1e-3  # the least, relative to that of a symbol without interference


class ChainEP(Conversion[ChainPrior]):
    """EP on the moments of neighbouring symbols together, for the shortened trellis.

    What the trellis is unsure of is mostly whole error events. Priors that were independent would
    tell the smoother of each symbol's variance, but not that their errors come together.
    """

    settings: ClassVar = ()
    suits_blocks: ClassVar = False
    takes_precoder: ClassVar = True

    def __check_init__(self) -> None:
        self.refuse_rounds()

    @classmethod
    def defaults(cls, link: Link, iterations: int) -> dict[str, object]:
        # The steps die away, so that a frame comes to rest. A weak code steadies them less, and so
        # do dense points.
        bits, rate = bits_per_dimension(link.constellation), link.code.k / link.code.n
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

    def equalize(
        self, equalizer: EqualizerPart, observed: Observation, prior: ChainPrior, log_prior: Array
    ) -> EqualizerPass[ChainPrior]:
        smoother = _with_snr_capped(observed.smoother, prior.vague)
        belief, cavity = smoother.smooth_chain(prior, observed.sets.distances)
        trellis = cast(ShortenedEqualizer, equalizer)
        run = functools.partial(trellis.on_chain, observed, cavity, correlate=True)
        found = run(log_prior)
        evidence = TrellisMoments(cavity, found.correlation, run if trellis.precoder else None)
        return EqualizerPass(prior, belief, found.message, evidence)

    def refined(
        self,
        observed: Observation,
        prior_llr: Array,
        prior: ChainPrior,
        damping: Array,
        is_new_channel: bool,
    ) -> ChainPrior:
        """Make the belief proper, even if the prior was made for another channel estimate."""
        smoother = _with_snr_capped(observed.smoother, prior.vague)
        if is_new_channel or smoother.is_stationary:  # which may assume another SNR each time
            prior = _with_loading(prior, smoother.diagonal_loading(prior))
        diagonal = lax.stop_gradient(smoother.diagonal() + prior.sites.gram[:, 0].real)
        return _with_loading(prior, _ROUNDING * jnp.finfo(diagonal.dtype).eps * diagonal)

    def __call__(
        self,
        observed: Observation,
        prior_llr: Array,
        last: EqualizerPass[ChainPrior],
        damping: Array,
    ) -> ChainPrior:
        prior, belief, message, evidence, _ = last
        assert evidence is not None
        vague, sites, (cavity, correlation, again) = prior.vague, prior.sites, evidence
        alphabet, gaussian, stride = observed.alphabet, belief.posterior, prior.stride
        log_prior = symbol_prior(prior_llr, alphabet)
        if again is None:
            discrete = moments(joint_belief(message, log_prior), alphabet)
        else:  # only the trellis can turn what the decoder says of the data into sent symbols
            found = again(log_prior)
            discrete, correlation = moments(found.sent_belief, alphabet), found.correlation

        # The moments of a mixture of the two beliefs. They are never singular, and they widen
        # where the two disagree. The decoder has changed the variances, and not the correlations.
        apart, deviation = discrete.mean - gaussian.mean, jnp.sqrt(discrete.variance + 1e-20)
        spread = _TRELLIS_WEIGHT * (1 - _TRELLIS_WEIGHT) / (2 if alphabet.is_complex else 1)
        band = [
            _TRELLIS_WEIGHT * correlation[:, d - 1] * deviation * shift(deviation, d * stride)
            + (1 - _TRELLIS_WEIGHT) * belief.covariance[:, d - 1]
            + spread * apart * shift(apart, d * stride).conj()
            for d in range(1, correlation.shape[1] + 1)
        ]
        variance = _TRELLIS_WEIGHT * discrete.variance + (1 - _TRELLIS_WEIGHT) * gaussian.variance
        variance += spread * power(apart) + _least_variance(observed.smoother, vague)
        target = Gaussian(gaussian.mean + _TRELLIS_WEIGHT * apart, variance)
        chain = observed.smoother.chain_of(
            target, jnp.stack(band, 1) if band else correlation, stride
        )

        change = Matched(
            (chain.gram - cavity.gram - sites.gram).at[:, 0].add(-1 / vague.variance),
            chain.output - cavity.output - sites.output - vague.mean / vague.variance,
        )
        # On samples far from the model, rounding in the trellis can give moments that no chain has.
        change = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), change)
        # A frame that the trellis is sure of comes to rest. Ever tighter priors would leave the
        # trellis only the band of Q, which is indefinite, and so invent error events. Where it is
        # hardly surer than the smoother, two steps at once are safe.
        is_data = observed.layout.gain[observed.layout.lead :] != 0  # pilots have no variance
        sent = (is_data & _far_from_missing_samples(observed.frame))[:, None]
        variance_ratio = column_sums(sent * discrete.variance) / column_sums(
            sent * gaussian.variance
        )
        pace = (
            jnp.minimum(variance_ratio / _CONVERGED_VARIANCE, 1)
            + jnp.minimum(variance_ratio, 1) ** 3
        )
        step = jnp.minimum((1 - damping) * pace, 1)
        step *= _safe_share(_with_snr_capped(observed.smoother, vague), prior, step * change.gram)
        sites = jax.tree.map(lambda old, more: old + step * more, sites, change)
        return ChainPrior(vague, sites, target.mean, stride)


def _far_from_missing_samples(frame: DataSignal) -> Bool[np.ndarray, " time"]:
    """Which symbols are far from any missing sample; or all of them, if most are near one."""
    reach = frame.length - 1
    missing = np.convolve(~frame.available, np.ones(3 * reach + 1))[2 * reach :][: frame.periods]
    return np.repeat((missing == 0) | (np.mean(missing == 0) < 0.5), frame.streams)


def _safe_share(smoother: Smoother, prior: ChainPrior, change: Array) -> Float[Array, " lanes"]:
    """The share of a change to the sites' band that keeps the belief well clear of singular.

    Sites may be indefinite, but not together with the channel. One such place ruins a frame.
    """
    smoother, prior, change = lax.stop_gradient((smoother, prior, change))
    sites = prior.sites

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        share, _ = carry
        beyond = sites._replace(gram=sites.gram + _OVERSHOOT * share * change)
        diagonal_loading = smoother.diagonal_loading(prior.with_sites(beyond))
        fails = (column_sums(diagonal_loading) > 0) & (share > 0)
        return jnp.where(fails, share / 2 * (share > _LEAST_SHARE), share), fails.any()

    whole = jnp.ones_like(sites.output[0].real)
    return lax.while_loop(lambda carry: carry[1], halve, (whole, jnp.array(True)))[0]


def _with_loading(prior: ChainPrior, diagonal_loading: Float[Array, "time lanes"]) -> ChainPrior:
    gram, output = prior.sites
    return prior.with_sites(
        Matched(gram.at[:, 0].add(diagonal_loading), output + diagonal_loading * prior.centre)
    )


def _least_variance(smoother: Smoother, vague: Gaussian) -> Float[Array, "time lanes"]:
    """A floor on the variances, far under what the channel gives, or the sites would cancel it."""
    return _LEAST_VARIANCE / (VAGUE / vague.variance + _with_snr_capped(smoother, vague).diagonal())


def _with_snr_capped(smoother: Smoother, vague: Gaussian) -> Smoother:
    """The smoother, with its SNR lowered to the most that the precision allows.

    Sites are differences of numbers as large as the SNR.
    """
    snr = largest(smoother.diagonal()) * vague.variance[0] / VAGUE
    most = _LARGEST / jnp.finfo(snr.dtype).eps
    return smoother.with_snr_scaled(most / jnp.maximum(snr, most))
