"""The lines of theory, against outside values and enumeration."""

import itertools

import numpy as np
import oracles
import pytest
from helpers import small
from scipy.special import comb, erfc, logsumexp

import jaxeq
from jaxeq.link.constellation import as_constellation
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.theory import information
from jaxeq.simulation.theory.lines import NoTheory, SweptLink, line_of
from jaxeq.simulation.theory.uncoded import error_rates
from jaxeq.simulation.theory.union import distance_spectrum


def q(x):
    return erfc(x / np.sqrt(2)) / 2


def line(kind, rate="ber", **settings):
    grid = Grid(small(**settings))
    (modulation,) = grid.modulations
    offset = grid.esn0_offset({"channel": grid.channels[0].label, "modulation": modulation})
    link = SweptLink(grid.identity(), grid.channels[0].label, modulation, offset)
    return line_of(kind, link, rate)


def rate_at(ebn0_db, kind, rate="ber", **settings):
    found = line(kind, rate, **settings)
    return found.rate_at(np.array([ebn0_db + found.offset]))[0]


def test_uncoded_rates_are_the_textbooks():
    assert rate_at(9.588, "uncoded") == pytest.approx(1e-5, rel=0.002)
    assert rate_at(9.588, "uncoded", modulation="qpsk") == pytest.approx(1e-5, rel=0.002)
    assert rate_at(9.588, "uncoded", "fer") == pytest.approx(64e-5, rel=0.003)
    for level in (-3, 4, 14):  # Gray 16-QAM, exactly
        x = np.sqrt(0.8 * 10 ** (level / 10))
        expected = (3 * q(x) + 2 * q(3 * x) - q(5 * x)) / 4
        assert rate_at(level, "uncoded", modulation="16qam") == pytest.approx(expected, rel=1e-3)


def test_an_irregular_constellation_matches_nearest_point_decisions():
    random, count = np.random.default_rng(0), 200_000
    points = oracles.noise(random, 8, True)
    points /= np.sqrt(np.mean(abs(points) ** 2))
    sent = random.integers(8, size=count)
    received = points[sent] + random.normal(0, np.sqrt(0.05), (count, 2)) @ [1, 1j]
    wrong = np.bitwise_count(sent ^ abs(received[:, None] - points).argmin(1))
    found = error_rates(jaxeq.Constellation(points), np.array([10.0]))
    for (ours,), trials in zip(found, (wrong / 3, wrong > 0)):
        assert abs(ours - trials.mean()) < 4 * trials.std() / np.sqrt(count)


def test_the_matched_filter_bound_has_the_channels_energy_and_diversity():
    weak = {"channels": "0.3,0.4", "normalize": False}
    assert rate_at(12, "matched", **weak) == pytest.approx(q(np.sqrt(0.5 * 10**1.2)), rel=1e-3)
    mu = np.sqrt(10 / 3 / (1 + 10 / 3))  # maximal-ratio combining of three Rayleigh paths
    expected = ((1 - mu) / 2) ** 3 * sum(comb(2 + k, k) * ((1 + mu) / 2) ** k for k in range(3))
    assert rate_at(10, "matched", channels="rayleigh:3") == pytest.approx(expected, rel=1e-3)


def test_the_bounds_stay_put_with_antennas_and_phases_and_follow_coloured_noise():
    plain, fading = rate_at(6, "matched"), rate_at(6, "matched", channels="rayleigh:6")
    assert rate_at(6, "matched", channels="1,3;2,2;3,1", antennas=2, sps=2) == pytest.approx(plain)
    assert rate_at(6, "matched", channels="rayleigh:2", antennas=3) == pytest.approx(fading)
    taps = np.pad(jaxeq.channel_taps("proakis_b"), 5)[:, None]
    white, _ = oracles.white_model(taps, taps, 1, [1, -0.5], 1, 1)
    moved = rate_at(6 + 10 * np.log10(white @ white), "matched")
    assert rate_at(6, "matched", noise_correlation=[1, -0.5]) == pytest.approx(moved, rel=1e-3)


def test_branches_have_the_information_rate_of_one_with_their_autocorrelation():
    random = np.random.default_rng(0)
    common_null = np.array([np.convolve([1, 1], oracles.noise(random, 3, True)) for _ in range(3)])
    for branches in (common_null, np.array([[0.6, 0, 0], [0, 0.8, 0]])):
        branches = branches / np.linalg.norm(branches)
        one = np.pad(information.one_branch(branches), (0, 4))[: branches.shape[1]]
        together = sum(np.correlate(branch, branch, "full") for branch in branches)
        np.testing.assert_allclose(np.correlate(one, one, "full"), together, atol=1e-6)


# From calculate_spectrum in IT++ 4.3.1, over a period of the pattern.
@pytest.mark.parametrize(
    ("generators", "pattern", "free", "events", "bits"),
    [
        ("171,133", None, 10, [11, 0, 38, 0, 193], [36, 0, 211, 0, 1404]),
        ("23,35", None, 7, [2, 3, 4, 16, 37, 68], [4, 12, 20, 72, 225, 500]),
        ("171,133", "10/11", 6, [1, 16, 48, 158, 642], [3, 70, 285, 1276, 6160]),
        ("171,133", "101/110", 5, [8, 31, 160, 892, 4512], [42, 201, 1492, 10469, 62935]),
    ],
)
def test_the_union_bound_has_the_known_spectra(generators, pattern, free, events, bits):
    sent = np.array([list(row) for row in (pattern or "1/1").split("/")]).T == "1"
    found = distance_spectrum(jaxeq.ConvolutionalCode(generators, 8).code_facts().trellis, sent)
    for ours, theirs in zip(found, (events, bits)):
        np.testing.assert_allclose(len(sent) * ours[: free + len(theirs)], [0] * free + theirs)

    code = Grid(small(code=generators, puncture=pattern)).code
    rate = code.k / code.n
    terms = bits * q(np.sqrt(2 * rate * 10**0.9 * (free + np.arange(len(bits))))) / len(sent)
    ours = rate_at(9, "union", code=generators, puncture=pattern)
    assert ours == pytest.approx(terms.sum(), rel=1e-3)


def test_the_union_bound_meets_the_decoder_without_isi():
    results = jaxeq.run_sweep(small(receivers="awgn", ebn0=5, frames=40_000), workers=1)
    assert results["ber_low"][0] < rate_at(5, "union") < 1.5 * results["ber_high"][0]


@pytest.mark.parametrize(
    ("modulation", "taps", "rate", "ebn0_db"),
    [
        ("bpsk", [1], 1 / 2, 0.187),
        ("qpsk", [1], 2 / 3, -0.495),
        ("bpsk", [0.5**0.5, -(0.5**0.5)], 1 / 2, 0.823),
    ],
    ids=["rate 1/2", "rate 1/3", "dicode"],
)
def test_information_limits_are_the_published_ones(modulation, taps, rate, ebn0_db):
    limit = information.information_limit(as_constellation(modulation), np.array(taps, float), rate)
    # Four standard errors of 2^20 symbols.
    assert limit.esn0_db - 10 * np.log10(rate) == pytest.approx(ebn0_db, abs=0.05)
    assert not limit.is_bound


def test_the_limit_on_complex_taps_gives_its_rate_by_enumeration(monkeypatch):
    monkeypatch.setattr(information, "_SYMBOLS", (2**17, 2**17))
    taps, random = np.array([0.6, 0.5 + 0.4j, -0.3j]), np.random.default_rng(1)
    limit = information.information_limit(as_constellation("bpsk"), taps, 0.6)
    scale, draws = np.sqrt(2 * 10 ** (limit.esn0_db / 10)), 20_000

    def block(length):  # the information in so many symbols, draw by draw
        words = np.array(list(itertools.product((1, -1), repeat=length)))
        clean = scale * words @ oracles.channel_matrix(taps, length).T
        sent = clean[random.integers(len(clean), size=draws)]
        received = sent + random.normal(size=(*sent.shape, 2)) @ [1, 1j]

        def score(words, product):
            return product.real - (abs(words) ** 2).sum(1) / 2

        every = logsumexp(score(clean, received @ clean.conj().T), 1)
        return length + (score(sent, (received * sent.conj()).sum(1)) - every) / np.log(2)

    gain = (block(9) - block(3)) / 6  # the edges cancel
    assert abs(gain.mean() - 0.6) < 4 * np.hypot(gain.std() / np.sqrt(draws), 1 / np.sqrt(2**17))


def test_a_channel_too_long_for_a_trellis_gets_a_lower_bound():
    found = line("limit", channels=np.r_[1, np.zeros(20), -1], info_bits=4096)
    assert "at least" in found.name and 0.187 < found.esn0_db - found.offset < 0.823


@pytest.mark.parametrize(
    ("kind", "settings", "reason"),
    [
        ("union", {"code": "none"}, "convolutional"),
        ("union", {"modulation": "16qam"}, "BPSK and QPSK"),
        ("limit", {"code": "none"}, "needs a code"),
        ("limit", {"channels": "rayleigh:2"}, "fading"),
    ],
)
def test_a_line_that_does_not_apply_says_why(kind, settings, reason):
    with pytest.raises(NoTheory, match=reason):
        line(kind, **settings)
