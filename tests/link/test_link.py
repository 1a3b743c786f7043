import jax
import numpy as np
import pytest
from helpers import points_of, send
from scipy.stats import norm

import jaxeq
from jaxeq import ConvolutionalCode, InputError, Link, Uncoded


@pytest.mark.parametrize(
    "name", ["bpsk", "qpsk", "8psk", "4pam", "8pam", "16qam", "64qam", "256qam"]
)
def test_constellations_are_gray_with_unit_energy(name):
    points = points_of(name)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    distance = np.abs(points[:, None] - points)
    a, b = np.nonzero(np.isclose(distance, distance[distance > 0].min()))
    assert set(np.bitwise_count(a ^ b)) == {1}


@pytest.mark.parametrize(
    ("name", "side", "penalty"), [("32qam", 6, 7 / 6), ("128qam", 12, 1 + 1 / 16 + 1 / 384)]
)
def test_the_crosses_have_smiths_gray_penalty(name, side, penalty):
    """That is the mean number of bits by which a point differs from its nearest neighbours."""
    points = points_of(name)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    grid = np.round(points / abs(points.real).min(), 6)
    levels = range(1 - side, side, 2)
    cross = {complex(i, q) for i in levels for q in levels if min(abs(i), abs(q)) < side * 2 / 3}
    assert set(grid.tolist()) == cross
    is_near = abs(grid[:, None] - grid) == 2
    wrong = np.bitwise_count(np.arange(len(grid))[:, None] ^ np.arange(len(grid)))
    assert np.mean((is_near * wrong).sum(1) / is_near.sum(1)) == pytest.approx(penalty)


@pytest.mark.parametrize(
    ("spelling", "name"),
    [
        ("PAM4", "4pam"),
        ("16-QAM", "16qam"),
        ("QAM16", "16qam"),
        ("4-QAM", "qpsk"),
        ("8 PSK", "8psk"),
    ],
)
def test_other_spellings_of_a_modulation(spelling, name):
    np.testing.assert_array_equal(points_of(spelling), points_of(name))
    assert jaxeq.Experiment(modulation=[spelling, name]).modulation == (name,)


def test_bit_zero_is_plus_one_and_the_interleaver_says_what_is_sent_next():
    link = Link(Uncoded(3), interleaver=[2, 0, 1])
    assert link.transmit([0, 0, 1]).tolist() == [-1, 1, 1]


def test_tail_and_padding_count_in_the_rate():
    assert Link(ConvolutionalCode("171,133", 7)).rate == 7 / 26
    link = Link(Uncoded(1024), "64qam")
    assert (link.symbols, link.rate) == (171, 1024 / 171)
    assert link.noise_var(10.0, [1.0]) == pytest.approx(0.1 * 171 / 1024)


def test_the_channel_is_a_full_convolution():
    link, taps = Link(ConvolutionalCode("5,7", 20), "8psk"), np.array([0.8, -0.5j, 0.3])
    bits, received = link.send(jax.random.key(0), taps, 0.0)
    np.testing.assert_allclose(received, np.convolve(link.transmit(bits), taps), atol=1e-6)


@pytest.mark.parametrize(("name", "tap"), [("bpsk", 1.0), ("qpsk", 1.0), ("bpsk", 1j)])
def test_noise_variance_has_one_meaning(name, tap):
    link = Link(Uncoded(1000), name, interleaver=np.arange(1000))
    noise_var = link.noise_var(0.0, np.array([tap]))
    bits, received = send(link, [tap], noise_var, 100)
    llr = np.asarray(jaxeq.equalize(received, [tap], noise_var, constellation=name)) * (
        1 - 2 * bits
    )
    n = llr.size
    assert abs(llr.mean() - 4) < 4 * np.sqrt(8 / n)
    assert abs(llr.var() - 8) < 4 * 8 * np.sqrt(2 / n)
    assert abs((llr < 0).mean() - 0.0786) < 4 * np.sqrt(0.0786 / n)


def pam_ber(levels, ebn0):
    """Cho and Yoon's exact expression, which is also that of QAM with `levels` on each rail."""
    width = int(np.log2(levels))
    unit = np.sqrt(6 * width * ebn0 / (levels**2 - 1))
    return (
        sum(
            (-1) ** (i * 2**k // levels)
            * (2**k - np.floor(i * 2**k / levels + 0.5))
            * norm.sf((2 * i + 1) * unit)
            for k in range(width)
            for i in range(levels - levels // 2 ** (k + 1))
        )
        * 2
        / (levels * width)
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("channel", "name", "db", "expected"),
    [
        ("1", "4pam", 8, pam_ber(4, 10**0.8)),
        ("1", "64qam", 12, pam_ber(8, 10**1.2)),
        ("1", "256qam", 16, pam_ber(16, 10**1.6)),
        ("1", "8psk", 8, 2 / 3 * norm.sf(np.sqrt(6 * 10**0.8) * np.sin(np.pi / 8))),
        ("rayleigh:1", "qpsk", 10, (1 - np.sqrt(10 / 11)) / 2),
    ],
)
def test_uncoded_error_rates_match_closed_forms(channel, name, db, expected):
    link = {"channels": channel, "modulation": name, "code": "none", "info_bits": 240, "ebn0": db}
    results = jaxeq.run_sweep(
        jaxeq.Experiment(**link, receivers="map", iterations=1, frames=3000), workers=1
    )
    standard_error = (results["ber_high"] - results["ber_low"])[0] / 3.92
    assert abs(results["ber"][0] - expected) < 4 * standard_error < 0.3 * expected


def test_fading_follows_its_profile():
    draws = jax.vmap(jaxeq.Rayleigh(3, decay_db=3).draw)(
        jax.random.split(jax.random.key(0), 10_000)
    )
    profile = 10 ** (-0.3 * np.arange(3))
    np.testing.assert_allclose(
        np.mean(np.abs(draws) ** 2, 0), profile / profile.sum(), rtol=4 / 100
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jaxeq.Constellation([1, 2, 3]), "2, 4, 8"),
        (lambda: jaxeq.Constellation([1, 1]), "distinct"),
        (lambda: jaxeq.Constellation([1, -1], [0, 0]), "once"),
        (lambda: Link(Uncoded(3), interleaver=[0, 1, 1]), "once"),
        (lambda: Link("23,35"), "jaxeq.Code"),
        (lambda: Link(Uncoded(3), interleaver=[3, 1, 2]), "looks 1-based"),
        (lambda: Link(Uncoded(3), "16qan"), "did you mean '16qam'"),
        (lambda: jaxeq.Rayleigh(4097), "1 to 4096"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(InputError, match=message):
        build()
