"""Channels that change within a frame: their statistics, and equalizing them when known."""

import jax
import numpy as np
import oracles
import pytest
import scipy.special
from helpers import points_of

import jaxeq
from jaxeq import InputError, Jakes, Link, Watterson, equalize
from jaxeq.link.channels.pulse_shapes import raised_cosine, root_raised_cosine

DRAWS = 2000


def draws(channel, samples):
    keys = jax.random.split(jax.random.key(0), DRAWS)
    return np.asarray(jax.jit(jax.vmap(lambda key: channel.draw(key, samples)))(keys))


@pytest.mark.parametrize(
    ("channel", "correlation"),
    [
        (Jakes(2, 0.004, decay_db=3), lambda lag: scipy.special.j0(2 * np.pi * 0.004 * lag)),
        (Watterson(2.5, 10), lambda lag: np.exp(-2 * (np.pi * 5 * lag / 2400) ** 2)),
        (Watterson(2.5, 0.02), lambda lag: np.ones(len(lag))),
    ],
    ids=["jakes", "watterson", "slow"],
)
def test_paths_are_independent_rayleigh_processes_with_their_spectrum(channel, correlation):
    taps = draws(channel, 300)
    is_jakes = isinstance(channel, Jakes)
    paths = taps if is_jakes else taps[..., [3, 9]]  # 2.5 ms is six symbols
    powers = np.array([1, 10**-0.3]) / (1 + 10**-0.3) if is_jakes else np.array([0.5, 0.5])
    unit, lags, margin = paths / np.sqrt(powers), np.arange(0, 280, 20), 4 / np.sqrt(DRAWS)
    for first in (0, 19):
        measured = (unit[:, first + lags] * unit[:, first, None].conj()).mean(0)
        assert abs(measured - correlation(lags)[:, None]).max() < margin
    assert abs((unit[:, 0, 0] * unit[:, 0, 1].conj()).mean()) < margin
    assert abs((abs(unit[:, 7]) ** 2 < np.log(2)).mean() - 0.5) < margin / 2  # Rayleigh's median
    assert abs((abs(taps[:, 7]) ** 2).sum(1).mean() - 1) < margin


def test_the_root_pulse_makes_the_full_one_which_has_no_isi():
    time = np.arange(-640, 641) / 16
    full = np.convolve(*[root_raised_cosine(time, 0.25)] * 2, "same") / 16
    np.testing.assert_allclose(full, raised_cosine(time, 0.25), atol=1e-4)
    np.testing.assert_allclose(raised_cosine(np.arange(4), 0.25), [1, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize(("modulation", "complex_taps"), [("bpsk", False), ("qpsk", True)])
def test_changing_taps_are_equalized_exactly(x64, modulation, complex_taps):
    random, points = np.random.default_rng(0), points_of(modulation)
    taps = np.array([1, 0.8, 0.1]) + 0.2 * oracles.noise(random, (8, 3), complex_taps)
    link = Link(jaxeq.Uncoded(6 * (1 + complex_taps)), modulation)
    bits, received = link.send(jax.random.key(0), taps, 0.0)
    np.testing.assert_allclose(received, oracles.channel_matrix(taps, 6) @ link.transmit(bits))

    case = np.asarray(received) + 0.5 * oracles.noise(random, 8, complex_taps), taps, 0.25
    prior = random.normal(size=len(bits))
    expected = oracles.pga_dense(*case, points, prior, [-1, 1])
    np.testing.assert_allclose(
        equalize(*case, prior, constellation=modulation), expected, atol=1e-8
    )
    exact = equalize(*case, prior, constellation=modulation, method="map")
    np.testing.assert_allclose(exact, oracles.map_by_enumeration(*case, points, prior), atol=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Jakes(3, 0.5), "doppler"),
        (lambda: Watterson(40, 1), "over the limit of 64"),
        (lambda: jaxeq.Experiment(channels="watterson:2"), "watterson:MS:HZ"),
        (lambda: equalize(np.ones(30), np.ones((29, 2)), 0.1), "no row for each of the 30"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
