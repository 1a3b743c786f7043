"""Turning samples and a channel into the `Observation` that every iteration reads."""

import jax.numpy as jnp

from jaxeq.checks import warn
from jaxeq.link.constellation import Constellation, alphabet_on, mean_energy
from jaxeq.link.layout import Layout
from jaxeq.numerics.arrays import floating
from jaxeq.receiver.s1_initialization.edge_noise import without_edge_noise
from jaxeq.receiver.s1_initialization.known_symbols import without_known_symbols
from jaxeq.receiver.s1_initialization.observation import Observation, Samples
from jaxeq.receiver.s2_smoothers.smoother import Smoother
from jaxeq.receiver.s3_equalizers.lags import choose_lag_sets
from jaxeq.receiver.s3_equalizers.part import EqualizerPart


def warn_of_missing_tail(smoother: type[Smoother], samples: Samples, symbols: int) -> None:
    """Warn where much of a frame would have to be filled in."""
    missing = samples.channel.samples_of(symbols) - samples.received.shape[1]
    periods = symbols // samples.channel.streams
    if smoother.fills_in_tail and 2 * missing > periods * samples.channel.sps:
        warn(
            f"the samples lack {missing} of their tail, on a frame of only {periods} symbols, and "
            "the frequency smoother may then fail at any SNR: keep the tail, or use longer frames"
        )


def prepare(
    samples: Samples,
    layout: Layout,
    constellation: Constellation,
    smoother: type[Smoother],
    equalizer: EqualizerPart,
    *,
    tied: bool = False,
    band: int = 0,
) -> Observation:
    """Take out the known symbols, set up the smoother, and choose a fitted equalizer's lags."""
    samples = samples.decorrelated()
    received, channel = floating(samples.received), samples.channel
    if constellation.is_complex or channel.is_complex:
        received = received.astype(complex)
    needs_constant_taps = smoother.is_stationary or equalizer.needs_constant_taps
    frame = without_known_symbols(
        received,
        channel,
        floating(samples.noise_var),
        layout,
        needs_constant_taps,
        mean_energy(constellation),
    )
    loud_samples = 2 * channel.order * channel.antennas
    frame = without_edge_noise(frame, loud_samples)
    alphabet = alphabet_on(constellation, channel.is_complex or jnp.iscomplexobj(frame.gain))
    rails = constellation.bits_per_symbol // alphabet.bits_per_symbol
    frame = frame.as_rails() if rails == 2 else frame
    band, taps = max(band, equalizer.band), jnp.tile(floating(channel.white_taps()), rails)
    sets = choose_lag_sets(
        equalizer.lag_rule(), taps, channel.streams, band, by_pair=smoother.is_stationary
    )
    likelihood = smoother.of(frame, alphabet.is_complex)
    return Observation(frame, likelihood, sets, layout, alphabet, rails, tied and rails == 2)
