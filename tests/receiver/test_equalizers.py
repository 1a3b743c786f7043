import jax
import numpy as np
import oracles
import pytest
from helpers import points_of, vectors

import jaxeq
from jaxeq import InputError, equalize


def random_case(seed, modulation, length, complex_taps, symbols):
    random = np.random.default_rng(seed)
    points = points_of(modulation)
    taps = oracles.noise(random, length, complex_taps) / np.sqrt(length)
    clean = np.convolve(random.choice(points, symbols), taps)
    noise_var = random.uniform(0.05, 0.5)
    received = clean + np.sqrt(noise_var) * oracles.noise(
        random, len(clean), np.iscomplexobj(clean)
    )
    prior = 2 * random.normal(size=symbols * (len(points).bit_length() - 1))
    return received, taps, noise_var, points, prior


@pytest.mark.quick
@pytest.mark.parametrize("method", ["ga", "pga", "map"])
@pytest.mark.parametrize("case", vectors("equalizer.json"), ids=lambda case: case["name"])
def test_outside_vectors(case, method):
    inputs = (np.array(case[key]) for key in ("received", "taps", "noise_var", "prior_llr"))
    llr = equalize(*inputs, method=method, rho=case["rho"])
    assert llr.dtype == np.float32
    np.testing.assert_allclose(llr, case[method], atol=1e-4)


@pytest.mark.parametrize(
    ("modulation", "length", "complex_taps", "size"),
    [
        ("bpsk", 2, False, 3),  # breaks the paper's 1 + 2k <= L
        ("bpsk", 6, False, 5),
        ("bpsk", 4, False, 2),
        ("bpsk", 4, True, 3),
        ("bpsk", 40, False, 3),  # longer than the frame
        ("8pam", 3, False, 3),
        ("qpsk", 5, True, 5),
        ("8psk", 3, False, 3),
        ("16qam", 3, True, 1),
        ("16qam", 3, True, 3),
    ],
)
def test_pga_matches_dense_algebra(x64, modulation, length, complex_taps, size):
    received, taps, noise_var, _, prior = case = random_case(
        size, modulation, length, complex_taps, 11
    )
    llr = equalize(received, taps, noise_var, prior, pga_size=size, constellation=modulation)
    assert llr.dtype == np.float64
    expected = oracles.pga_dense(*case, oracles.strongest_lags(taps, size))
    np.testing.assert_allclose(llr, expected, atol=1e-8)


def test_square_qam_on_real_taps_is_two_pam_rails(x64):
    received, taps, noise_var, points, prior = random_case(0, "64qam", 3, False, 8)
    llr = equalize(received, taps, noise_var, prior, constellation="64qam").reshape(8, 2, 3)
    lags = oracles.strongest_lags(taps, 3)
    for rail, part in enumerate((received.real, received.imag)):
        own = prior.reshape(8, 2, 3)[:, rail].ravel()
        expected = oracles.pga_dense(part, taps, noise_var / 2, points[::8].real, own, lags)
        np.testing.assert_allclose(llr[:, rail].ravel(), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("modulation", "length", "complex_taps", "symbols"),
    [
        ("bpsk", 1, False, 5),
        ("bpsk", 7, False, 10),
        ("bpsk", 5, True, 3),
        ("4pam", 3, False, 6),
        ("8psk", 3, True, 4),
        ("16qam", 2, False, 3),
        ("16qam", 2, True, 3),
    ],
)
def test_map_matches_enumeration(x64, modulation, length, complex_taps, symbols):
    received, taps, noise_var, _, prior = case = random_case(
        1, modulation, length, complex_taps, symbols
    )
    llr = equalize(received, taps, noise_var, prior, method="map", constellation=modulation)
    np.testing.assert_allclose(llr, oracles.map_by_enumeration(*case), atol=1e-8)


@pytest.mark.parametrize(("modulation", "complex_taps"), [("bpsk", False), ("qpsk", True)])
def test_samples_without_their_tail_are_equalized_exactly(x64, modulation, complex_taps):
    received, taps, noise_var, points, prior = random_case(3, modulation, 4, complex_taps, 6)
    case = received[:6], taps, noise_var
    options = {"constellation": modulation, "tail": False}
    expected = oracles.pga_dense(*case, points, prior, oracles.strongest_lags(taps, 3))
    np.testing.assert_allclose(equalize(*case, prior, **options), expected, atol=1e-8)
    expected = oracles.map_by_enumeration(*case, points, prior)
    np.testing.assert_allclose(equalize(*case, prior, method="map", **options), expected, atol=1e-8)


@pytest.mark.parametrize("dtype", [">i2", ">f4", ">f8", "<i8", np.longdouble])
def test_any_byte_order_gives_the_native_result(dtype):
    received = np.random.default_rng(0).integers(-900, 900, 30)
    expected = equalize(received.astype(np.dtype(dtype).newbyteorder("=")), [600, 300], 1e4)
    foreign = equalize(received.astype(dtype), np.array([600, 300], dtype), np.array(1e4, dtype))
    np.testing.assert_array_equal(foreign, expected)
    np.testing.assert_array_equal(foreign, equalize(received * 1.0, [600, 300], 1e4))


def test_frames_as_rows_get_a_warning():
    with pytest.warns(UserWarning, match="40 frames of 4 samples, since time comes first"):
        equalize(np.ones((4, 40)), [1.0, 0.5], 0.1, method="ga")


def test_zeros_and_ones_as_llrs_get_a_warning():
    bits = np.arange(6) % 2.0
    with pytest.warns(
        UserWarning, match="prior_llr holds only 0 and 1, which looks like hard bits"
    ):
        equalize(np.ones(6), [1.0], 0.1, bits)
    with pytest.warns(UserWarning, match="hard bits"):
        jaxeq.Uncoded(6).decode(bits)
    jaxeq.Uncoded(6).decode(0 * bits)  # which says nothing of any bit, and is no mistake


def test_any_points_and_labels(x64):
    points, labels = np.array([2.0, -1 + 1j, 0.5j, -1 - 2j]), [3, 0, 2, 1]
    received, taps, noise_var, _, prior = random_case(2, "qpsk", 2, True, 5)
    custom = jaxeq.Constellation(points, labels)
    llr = equalize(received, taps, noise_var, prior, constellation=custom)
    expected = oracles.pga_dense(
        received, taps, noise_var, points[np.argsort(labels)], prior, [-1, 1]
    )
    np.testing.assert_allclose(llr, expected, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("choice", [{"pga_size": 3}, {"rho": 0.3}], ids=str)
def test_each_frame_follows_its_own_lag_set(x64, choice):
    cases = [random_case(seed, "qpsk", 3, True, 9) for seed in range(8)]
    sizes = [
        choice.get("pga_size") or 2 * (oracles.correlations(c[1]) > 0.3).sum() - 1 for c in cases
    ]
    sets = [oracles.strongest_lags(case[1], size) for case, size in zip(cases, sizes)]
    assert len(set(map(tuple, sets))) > 1
    expected = np.stack([oracles.pga_dense(*case, lags) for case, lags in zip(cases, sets)], -1)
    inputs = [np.stack([case[i] for case in cases], -1) for i in (0, 1, 2, 4)]

    def call(*inputs):
        return equalize(*inputs, constellation="qpsk", **choice)

    np.testing.assert_allclose(call(*inputs), expected, atol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.vmap(call, -1, -1))(*inputs), expected, atol=1e-8)


def test_float32_is_accurate_when_the_decoder_is_sure():
    random = np.random.default_rng(3)
    taps, x = jaxeq.channel_taps("proakis_c"), random.choice([1.0, -1.0], 40)
    received = np.convolve(x, taps) + 0.3 * random.normal(size=44)
    prior = x * random.choice([0.5, 14.0], 40)
    expected = oracles.pga_dense(received, taps, 0.09, points_of("bpsk"), prior, [-1, 1])
    np.testing.assert_allclose(equalize(received, taps, 0.09, prior), expected, atol=2e-4)


@pytest.mark.parametrize("method", ["ga", "pga", "map"])
def test_high_snr_and_infinite_priors(method):
    random = np.random.default_rng(4)
    taps, x = jaxeq.channel_taps("proakis_c"), random.choice([1.0, -1.0], 2000)
    for db in (40, 60, 100, 300):
        received = np.convolve(x, taps) + 10 ** (-db / 20) * random.normal(size=2004)
        for prior in (0 * x, x * np.inf, np.where(random.random(2000) < 0.5, x * np.inf, 0)):
            llr = equalize(received, taps, 10 ** (-db / 10), prior, method=method)
            assert np.isfinite(llr).all()
            np.testing.assert_array_equal(np.sign(llr), x)


def test_a_long_channel_with_nulls_stays_finite():
    x = np.random.default_rng(5).choice([1.0, -1.0], 600)
    taps = np.hanning(66)[1:-1]
    assert np.isfinite(equalize(np.convolve(x, taps), taps, 1e-12)).all()


@pytest.mark.parametrize("method", ["ga", "pga", "map"])
def test_a_delay_does_not_shift_the_output(method):
    x = np.random.default_rng(6).choice([1.0, -1.0], 30)
    llr = equalize(np.convolve(x, [0, 0, 1]), [0, 0, 1], 1e-9, method=method)
    np.testing.assert_array_equal(np.sign(llr), x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise_var": 0.0}, "positive"),
        ({"noise_var": -1.0}, "positive"),
        ({"noise_var": np.ones(3)}, "batch shape"),
        ({"taps": [0.0, 0.0]}, "all zero"),
        ({"taps": [1.0, np.nan]}, "NaN"),
        ({"taps": np.ones(4097)}, "1 to 4096 taps"),
        ({"taps": [1e-30, 1e-30]}, "unit scale"),
        ({"received": np.full(30, np.nan)}, "NaN"),
        ({"received": np.ones(1)}, "samples"),
        ({"prior_llr": np.zeros(29, int)}, "hard bits"),
        ({"prior_llr": np.zeros(29, bool)}, "hard bits"),
        ({"prior_llr": np.full(29, np.nan)}, "NaN"),
        ({"prior_llr": np.zeros(30)}, "29 bits: if .* tail=False"),
        ({"method": "pgaa"}, "did you mean 'pga'"),
        ({"rho": 1.0}, r"\[0, 1\)"),
        ({"rho": 0.5, "pga_size": 3}, "one way"),
        ({"taps": np.ones(20), "pga_size": 13}, "at most 12"),
        ({"taps": np.ones(20), "rho": 0.0}, "hypotheses"),
        ({"taps": np.ones(20), "method": "map"}, "at most 13 taps"),
        ({"received": np.ones((10**5, 8)), "taps": np.ones(13), "method": "map"}, "GiB"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InputError, match=message):
        equalize(**{"received": np.ones(30), "taps": [1.0, 0.5], "noise_var": 0.1} | change)
