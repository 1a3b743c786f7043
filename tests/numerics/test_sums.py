"""The cheaper arithmetic, against the exact."""

import jax
import numpy as np
import oracles
import pytest
import scipy.special
from helpers import points_of, send, small

import jaxeq
from jaxeq import InputError, Link, Receiver, equalize
from jaxeq.numerics import elementary
from jaxeq.numerics.logsums import log_mean, logsumexp
from jaxeq.simulation.experiment.grid import Grid


@pytest.mark.quick
def test_exp_and_log_are_as_exact_as_float32():
    x = np.append(np.linspace(-87, 88, 10001), [0, np.nan]).astype(np.float32)
    y = np.exp(x.astype(float))
    assert (abs(jax.jit(elementary.exp)(x) / y - 1)[:-1] <= 3e-7 * (1 + abs(x[:-1]))).all()
    assert np.isnan(jax.jit(elementary.exp)(x)[-1])
    np.testing.assert_allclose(jax.jit(elementary.log)(y.astype(np.float32)), x, 3e-7, 2e-7)
    assert jax.jit(elementary.exp)(np.float32([-100, -1e30, -np.inf])).tolist() == [0, 0, 0]


@pytest.mark.parametrize("terms", [2, 8, 64])
def test_a_rounded_maximum_is_near_the_sum_and_its_slope_gives_the_mean(terms):
    random = np.random.default_rng(0)
    x, values = jax.device_put(random.normal(size=(2, terms, 500)) * np.linspace(0, 6, 500))
    total, (mean,) = jax.jit(lambda: log_mean(x, [values], exact=False))()
    assert abs(total - scipy.special.logsumexp(x, 0)).max() < 0.02 * np.log2(terms)
    shares = jax.jit(jax.grad(lambda x: logsumexp(x, exact=False).sum()))(x)
    np.testing.assert_allclose(shares, scipy.special.softmax(x, 0), atol=0.04)
    np.testing.assert_allclose(mean, (shares * values).sum(0), atol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("modulation", "taps"), [("8pam", [0.8, 0.5, 0.3]), ("16qam", [0.8, 0.5j, 0.3])]
)
def test_rounded_pga_is_near_the_exact_which_stays_available(modulation, taps):
    link = Link(jaxeq.Uncoded(240), modulation, interleaver=range(240))
    _, received = send(link, taps, 0.05, 2)
    rounded, exact = (
        Receiver(link, iterations=1, exact_sums=exact)(received, taps, 0.05).llr
        for exact in (False, True)
    )
    np.testing.assert_allclose(
        exact, equalize(received, taps, 0.05, constellation=modulation), atol=1e-3
    )
    assert 1e-3 < abs(rounded - exact).max() < 0.1


def test_a_table_says_which_sums_were_used():
    def sums(**settings):
        return [c.labels["sums"] for c in Grid(small(**settings)).curves(["bp-ep-pga", "map"])]

    assert sums(modulation="8pam") == ["rounded", "exact"]
    assert sums(modulation="8pam", exact_sums=True) == sums(modulation="16qam") == ["exact"] * 2


@pytest.mark.long
def test_three_symbols_of_64qam_on_complex_taps_come_on_request(x64):
    random, points = np.random.default_rng(1), points_of("64qam")
    case = oracles.noise(random, 4, True), oracles.noise(random, 2, True), 0.3
    prior = random.normal(size=18)
    expected = oracles.pga_dense(*case, points, prior, [-1, 1])
    llr = equalize(*case, prior, pga_size=3, constellation="64qam")
    np.testing.assert_allclose(llr, expected, atol=1e-8)
    (curve,) = Grid(small(channels="1,0.5j,0.2", modulation="64qam")).curves(["bp-ep-pga"])
    assert curve.labels["pga_size"] == 2
    with pytest.raises(InputError, match="at most 3"):
        equalize(np.ones(9), [1, 0.5j, 0.2], 0.1, pga_size=4, constellation="64qam")
