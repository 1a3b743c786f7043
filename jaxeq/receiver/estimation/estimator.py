"""A first estimate of the channel from the known symbols, and EM on the smoother's belief."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from jaxeq.checks import InputError, is_traced, warn
from jaxeq.link.channels.branches import each_branch, from_branches, taps_to_branches, to_branches
from jaxeq.link.channels.coloured_noise import whitened
from jaxeq.link.channels.propagation import convolve_streams
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.constellation import mean_energy
from jaxeq.link.known_symbols import SINGULAR, noise_enhancement
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import AnyArray, add, floating, interpolate, resized, shift, summed
from jaxeq.receiver.estimation.antennas import LEAST_NOISE, ChannelFit, join_branch_fits
from jaxeq.receiver.estimation.statistics import (
    NormalEquations,
    TapEstimate,
    normal_equations,
    solve_constant,
)
from jaxeq.receiver.estimation.tracking import BLOCK, track_taps
from jaxeq.receiver.messages import Belief, Gaussian, power
from jaxeq.receiver.s1_initialization.observation import Observation, Samples
from jaxeq.receiver.s2_smoothers.markov_chain import ChainPrior

_TRAINING_ROUNDS = 5
_JUDGED_TAPS, _JUDGED_PERIODS = 512, 8192  # the most for which known symbols are checked
_POOR = 8  # a noise enhancement
_DEVIATIONS = 5  # of the Doppler spectrum, that must fit under the rate of pilots or of blocks


def check_learnable(link: Link, channel: ChannelResponse) -> None:
    """Refuse a link whose known symbols are too few for a channel, or alike on its streams."""
    count, layout = link.layout.known_periods, link.layout
    if count <= channel.symbol_span:
        fix = "give it a preamble or pilots"
        if channel.span >= link.periods - 1:  # a tail as long as the frame
            fix += ", or give Channel(None, sps=…) if the samples are oversampled"
        raise InputError(
            f"estimating {channel.described_span} taps takes more known symbols than the link's "
            f"{count}{' a stream' * (link.streams > 1)}: {fix}"
        )
    if link.streams == 1 or is_traced(layout.known) or channel.symbol_span > _JUDGED_TAPS:
        return
    known = np.reshape(layout.known, (-1, link.streams))[: layout.reach_of_known(1)]
    enhancement = noise_enhancement(known[:_JUDGED_PERIODS], channel.span)
    fix = "give more of them; if they are your own, no column may resemble another at any delay"
    if enhancement >= SINGULAR:
        raise InputError(
            f"the known symbols cannot tell the streams apart on {channel.span} taps: {fix}"
        )
    if enhancement > _POOR:
        warn(
            f"on {channel.span} taps the known symbols hardly tell the streams apart, which raises "
            f"the first estimate's error {enhancement:.0f} times: {fix}"
        )


class ChannelEstimator(eqx.Module):
    """Estimates `length` taps from each stream to each branch, and the noise.

    The noise includes the taps' own error.
    """

    length: int = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)
    in_loop: bool = eqx.field(static=True)
    tracks: bool = eqx.field(static=True)
    """Whether the taps may change within a frame."""
    unsettled: int = eqx.field(static=True, default=0)
    """The number of samples at a branch's start in which the whitening filter has not settled."""
    streams: int = eqx.field(static=True, default=1)

    @property
    def unknowns(self) -> int:
        """The number of taps of one branch."""
        return self.length * self.streams

    def train(self, link: Link, samples: Samples) -> Samples:
        """Estimate the channel from the known symbols. Any taps that the samples have are not read.

        Coloured noise is whitened here, once and for all, so the taps that are learned include its
        filter. Several antennas are fitted twice: the second time with any interferer turned away.
        """
        received, kind = floating(samples.received), samples.channel
        if kind.filters is not None:
            branches = to_branches(received, kind.sps)[:, :, None]
            white = whitened(branches, floating(kind.filters), kind.sps, along=(1,))
            received = floating(from_branches(white[:, :, 0], kind.sps))
        channel = ChannelResponse(
            self.length * kind.sps,
            self.is_complex,
            self.tracks,
            kind.antennas,
            kind.sps,
            streams=self.streams,
        )

        def estimate(root: Array | None) -> Samples:
            last = Samples(received, channel, samples.noise_var, root)
            branches = floating(to_branches(last.decorrelated().received, kind.sps))
            return join_branch_fits(
                each_branch(functools.partial(self._train, link), branches), last
            )

        if kind.antennas == 1:
            return estimate(None)

        def again(root: Array, _: None) -> tuple[Array, Samples]:
            better = estimate(root)
            assert better.root is not None
            return better.root, better

        identity = jnp.eye(kind.antennas, dtype=complex if self.is_complex else float)
        first = identity[..., None] * jnp.ones(received.shape[2])
        return jax.tree.map(lambda x: x[-1], lax.scan(again, first, length=2)[1])

    def _train(self, link: Link, received: Inexact[Array, "samples frames"]) -> ChannelFit:
        """Fit one branch by weighted least squares, in which the unknown data count as noise.

        So a sample is of use even if the channel is longer than a run of pilots.
        """
        solution, fit = dataclasses.replace(self, tracks=False).fit_known(link, received, None)
        rows = link.periods + self.length - 1
        if self.tracks:
            # From no taps at all, the pilots would look like a channel that comes and goes.
            solution = solution._replace(taps=jnp.repeat(solution.taps, -(-rows // BLOCK), 0))
            if link.layout.known_until > link.layout.lead:  # a preamble alone shows no change
                solution, fit = self.fit_known(link, received, (solution, fit.noise_var))
        noise_var = fit.noise_var + mean_energy(link.constellation) * solution.variance.sum(0)
        return fit._replace(taps=self._by_sample(solution.taps, rows), noise_var=noise_var)

    def fit_known(
        self, link: Link, received: AnyArray, start: tuple[TapEstimate, Array] | None
    ) -> tuple[TapEstimate, ChannelFit]:
        """The taps and the noise variance that fit the known symbols, in a few rounds."""
        layout, energy = link.layout, mean_energy(link.constellation)
        whole, usable, level = self._frame(link, received)
        reach = len(whole) if self.tracks else layout.reach_of_known(self.length)
        samples, known = whole[:reach], floating(layout.known)[: reach * self.streams, None]
        unknown = energy * power(floating(layout.gain))[:, None]
        nothing = jnp.zeros(samples.shape)
        touched = (
            self._convolved(floating(known != 0), jnp.ones((1, self.unknowns, 1)), nothing[:, :1])
            > 0.5
        )
        usable = usable[:reach] * touched

        def improve(
            state: tuple[TapEstimate, ChannelFit], _: None
        ) -> tuple[tuple[TapEstimate, ChannelFit], None]:
            solution, noise_var = state[0], state[1].noise_var
            spill = power(self._by_sample(solution.taps, reach)) + solution.variance
            disturbance = self._convolved(unknown, spill, nothing + noise_var)
            weights = usable / jnp.maximum(disturbance, noise_var)
            solution = self._solve_known(
                (samples, weights, known),
                solution,
                level / energy,
                layout.longest_gap // self.streams,
            )
            # The likeliest noise variance, by a fixed point that keeps it positive.
            shares = weights * noise_var
            errors = shares * self._errors(samples, known, solution.taps)
            total = summed(shares) + 1e-20
            spare = jnp.maximum(1 - solution.freedom * summed(shares**2) / total / total, 0.2)
            noise_var = jnp.clip(
                summed(power(errors)) / (total * spare), LEAST_NOISE * level, level
            )
            return (solution, ChannelFit(solution.taps, noise_var, total * spare, errors)), None

        if start is None:
            vague = jnp.broadcast_to(level / energy / self.unknowns, (self.unknowns, len(level)))
            no_taps = jnp.zeros((1, *vague.shape), complex if self.is_complex else float)
            start = TapEstimate(no_taps, vague, 0 * level), level / 4
        unfitted = ChannelFit(start[0].taps, start[1], 0 * level, samples)
        return lax.scan(improve, (start[0], unfitted), length=_TRAINING_ROUNDS)[0]

    def update(
        self,
        link: Link,
        last: Samples,
        observed: Observation,
        prior: Gaussian | ChainPrior,
        belief: Belief,
    ) -> Samples:
        """Improve the estimate by one step of EM, on the smoother's belief about the symbols.

        It needs the belief's covariances: the means alone would do harm.
        """
        received, channel, _, _ = last.decorrelated()
        branches = (
            to_branches(received, channel.sps),
            taps_to_branches(channel.taps, channel.sps, self.streams),
        )
        step = self.step_of_em(link, channel, observed, prior, belief)
        return join_branch_fits(each_branch(step, *branches), last)

    def step_of_em(
        self,
        link: Link,
        channel: ChannelResponse,
        observed: Observation,
        prior: Gaussian | ChainPrior,
        belief: Belief,
    ) -> Callable[[Array, Array], ChannelFit]:
        """A function from a branch's samples and taps to its next fit."""
        mean, covariance = _moments(observed, belief, self.unknowns)
        energy = mean_energy(link.constellation)

        def step(received: Array, taps: Array) -> ChannelFit:
            samples, usable, level = self._frame(link, received)
            if self.tracks:
                blocks = np.arange(BLOCK // 2, len(samples) + BLOCK // 2, BLOCK)
                taps = taps[np.minimum(blocks, len(taps) - 1)]
            errors = usable * self._errors(samples, mean, taps)
            if channel.branches == 1:
                uncertainty, added = None, _error_energy_of_uncertainty(observed, belief)
            else:
                spread = self._statistics(0 * samples, usable, 0 * mean, covariance).gram
                uncertainty = (spread * taps[:, None]).sum(2), taps
                added = (uncertainty[0] * taps.conj()).real.sum((0, 1)).clip(0)
            noise_var = (summed(power(errors)) + added) / usable.sum()
            noise_var = jnp.maximum(noise_var, LEAST_NOISE * level)
            # Weights that all branches share let them share the sums of the symbols too.
            known = self._statistics(samples, usable, mean, covariance)
            known = NormalEquations(known.gram / noise_var, known.output / noise_var)
            solution = self._solve(known, taps, level / energy, 0)
            noise_var += energy * solution.variance.sum(0)
            count = usable.sum() - solution.freedom
            return ChannelFit(
                self._by_sample(solution.taps, len(samples)), noise_var, count, errors, uncertainty
            )

        return step

    def working_values(self) -> int:
        """About how many numbers the estimator holds for each symbol."""
        return 2 * self.length * (3 + self.tracks * (2 + 3 * self.unknowns // BLOCK))

    def _frame(self, link: Link, received: AnyArray) -> tuple[Array, Array, Array]:
        """All of a frame's samples, 1 for each that is usable, and their mean power."""
        available = link.layout.available(self.length, len(received))
        usable = floating(available & (np.arange(len(available)) >= self.unsettled))[:, None]
        samples = resized(floating(received), len(usable))
        if link.is_complex or self.is_complex:
            samples = samples.astype(complex)
        level = summed(usable * power(samples)) / usable.sum()
        return samples, usable, jnp.where(level == 0, 1, level)

    def _statistics(
        self, samples: Array, weights: Array, mean: Array, covariance: Array
    ) -> NormalEquations:
        rows = len(weights)
        block = BLOCK if self.tracks else rows
        known = normal_equations(
            resized(samples, rows), weights, mean, covariance, self.unknowns, block, self.streams
        )
        return known if self.is_complex else NormalEquations(known.gram.real, known.output.real)

    def _solve_known(
        self, inputs: tuple[Array, Array, Array], last: TapEstimate, power: Array, gap: int
    ) -> TapEstimate:
        """Solve for the taps from `inputs`: the samples, their precisions and the known symbols."""
        no_covariance = jnp.zeros((len(inputs[2]), 1, 1))
        return self._solve(self._statistics(*inputs, no_covariance), last.taps, power, gap)

    def _solve(self, known: NormalEquations, taps: Array, power: Array, gap: int) -> TapEstimate:
        """Solve the normal equations for the taps. `gap` is the longest run of unknown symbols."""
        if not self.tracks:
            return solve_constant(known, power)
        # In the loop, the data will soon tell of the blocks between the pilots.
        fastest = BLOCK / (_DEVIATIONS * max(gap, BLOCK))
        solution = track_taps(known, taps, fastest, bridges=not self.in_loop)
        return solution if self.is_complex else solution._replace(taps=solution.taps.real)

    def _by_sample(
        self, taps: Inexact[Array, "blocks taps lanes"], samples: int
    ) -> Inexact[Array, "#samples taps lanes"]:
        """Interpolate the blocks' taps to each sample, linearly between the blocks' middles."""
        if not self.tracks:
            return taps
        knots = jnp.pad(taps, ((1, 1), (0, 0), (0, 0)), "reflect", reflect_type="odd")
        return interpolate(knots, BLOCK)[BLOCK // 2 : BLOCK // 2 + samples]

    def _errors(
        self, samples: Array, symbols: Array, taps: Array
    ) -> Inexact[Array, "samples lanes"]:
        return self._convolved(-symbols, self._by_sample(taps, len(samples)), samples)

    def _convolved(
        self, symbols: Array, taps: Inexact[Array, "#samples taps #lanes"], start: Array
    ) -> Inexact[Array, "samples lanes"]:
        return convolve_streams(symbols, taps.swapaxes(0, 1), start, self.streams)


def _moments(observed: Observation, belief: Belief, length: int) -> tuple[Array, Array]:
    """The means and the covariance band of all of a frame's symbols, with its rails joined."""
    layout, mean, band = observed.layout, belief.posterior.mean, _band_of(belief, length)
    if observed.rails == 2:
        mean, band = lax.complex(*jnp.split(mean, 2, -1)), add(jnp.split(band, 2, -1))
    if not layout.is_plain:
        gain = floating(layout.gain)[layout.lead :]
        later = jnp.stack([shift(gain, k) for k in range(length)], 1)
        band *= (gain.conj()[:, None] * later)[..., None]
    band = jnp.pad(band, ((layout.lead, 0), (0, 0), (0, 0)))
    return layout.symbols(mean), (2 if observed.alphabet.is_complex else 1) * band


def _band_of(belief: Belief, length: int) -> Inexact[Array, "time taps lanes"]:
    variance = belief.posterior.variance[:, None]
    return jnp.concatenate([variance, belief.covariance[:, : length - 1].conj()], 1)


def _error_energy_of_uncertainty(observed: Observation, belief: Belief) -> Float[Array, " frames"]:
    """tr(HΣHᴴ): what the symbols' uncertainty adds to one branch's residual energy.

    The matched filter already holds HᴴH.
    """
    terms = (observed.matched.gram * _band_of(belief, observed.frame.taps.shape[2])).real
    uncertainty = observed.noise_var * summed(2 * add(terms.swapaxes(0, 1)) - terms[:, 0]).clip(0)
    return (2 if observed.alphabet.is_complex else 1) * add(jnp.split(uncertainty, observed.rails))
