"""ffe and dfe, against the closed forms for their mean square error, and dense Wiener filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from combinations import Own
from helpers import long, send, small

import jaxeq
from jaxeq.receiver.s3_equalizers.ffe_dfe import mmse_design
from jaxeq.simulation.experiment.object_settings import kind_of

design_of = jax.jit(mmse_design, static_argnums=(2, 3, 4, 5))
TAPS = np.array([0.3, 0.8, -0.45, 0.25])


def mse(design, energy, dimensions):
    """Of the usual, biased filter, whose SNR is greater by 1."""
    return energy / (1 + energy / (dimensions * design.variance.item()))


def wiener(branches, noise_var, forward, feedback):
    """The least MSE for unit energy, its delay and its filters, from the samples' covariance."""
    matrix = np.vstack([scipy.linalg.convolution_matrix(h, forward).T for h in branches])
    found = []
    for delay in range(matrix.shape[1]):
        unknown = np.delete(matrix, np.arange(matrix.shape[1])[delay + 1 :][:feedback], 1)
        covariance = unknown @ unknown.conj().T + noise_var * np.eye(len(matrix))
        weights = np.linalg.solve(covariance, matrix[:, delay]).conj()
        found.append((1 - (weights @ matrix[:, delay]).real, delay, weights, weights @ matrix))
    return min(found, key=lambda each: each[0])


@pytest.mark.parametrize("feedback", [0, 3], ids=["ffe", "dfe"])
def test_long_filters_have_the_closed_forms_mse(feedback, x64):
    taps, noise_var = TAPS * np.exp(1j * np.arange(4) ** 2), 0.05
    share = noise_var / (abs(np.fft.fft(taps, 4096)) ** 2 + noise_var)
    expected = np.exp(np.log(share).mean()) if feedback else share.mean()
    design = design_of(taps[None], jnp.asarray(noise_var / 2), 0.5, 120, feedback, True)
    np.testing.assert_allclose(mse(design, 1, 2), expected, rtol=1e-6)


@pytest.mark.parametrize(("forward", "feedback"), [(5, 0), (3, 1), (2, 6)])
def test_short_filters_are_wieners_at_the_best_delay(forward, feedback, x64):
    branches = np.random.default_rng(forward).normal(size=(2, 4, 2)) @ [1, 1j]
    design = design_of(branches, jnp.asarray(0.15), 0.5, forward, feedback, True)
    least, delay, weights, response = wiener(branches, 0.3, forward, feedback)
    assert design.delay == delay
    np.testing.assert_allclose(mse(design, 1, 2), least, rtol=1e-9)
    np.testing.assert_allclose(design.forward.ravel(), weights / response[delay], atol=1e-9)


def test_real_symbols_use_both_dimensions_of_complex_samples(x64):
    taps = TAPS * np.exp(1j * np.arange(4) ** 2)
    design = design_of(taps[None], jnp.asarray(0.1), 1.0, 6, 2, False)
    np.testing.assert_allclose(mse(design, 1, 1), wiener([taps.real, taps.imag], 0.1, 6, 2)[0])


def test_the_dfe_is_fed_its_own_decisions_wrong_ones_too():
    link = jaxeq.Link(jaxeq.Uncoded(600), interleaver=range(600))
    bits, received = (x[:, 0] for x in send(link, TAPS, 0.25, 1))
    least, delay, weights, response = wiener([TAPS], 0.25, 6, 2)
    decided, outputs = np.zeros(602), np.convolve(received, weights)[delay:][:600]
    for t in range(600):
        outputs[t] -= response[delay + 1 :][:2] @ decided[t : t + 2][::-1]
        decided[t + 2] = np.sign(outputs[t])
    llr = jaxeq.equalize(received, TAPS, 0.25, method="dfe:6:2")
    assert ((llr < 0) != bits).sum() > 10
    np.testing.assert_allclose(llr, 2 * outputs / least, atol=1e-3)


@pytest.mark.parametrize("name", ["ffe", long("dfe")])
def test_in_coloured_noise_on_two_phases_the_llrs_have_the_closed_forms_snr(name):
    """An LLR of BPSK has the mean 2 SNR, and the variance 4 SNR."""
    taps, noise_var, rho = np.array([0.2, 0.5, 0.6, 0.3, -0.3, -0.2]), 0.04, 0.5
    channel = jaxeq.Channel(taps, sps=2, noise_correlation=[1, rho])
    link = jaxeq.Link(jaxeq.Uncoded(2000), interleaver=range(2000))
    bits, received = send(link, channel, noise_var, 8)
    noise = noise_var * (1 - rho**2) / abs(np.fft.fft([1, -rho], 4096)) ** 2
    folded = (abs(np.fft.fft(taps, 4096)) ** 2 / noise).reshape(2, -1).mean(0) + 1
    snr = (np.exp(np.log(folded).mean()) if name == "dfe" else 1 / (1 / folded).mean()) - 1
    right = (1 - 2 * bits) * jaxeq.equalize(received, channel, noise_var, method=name)
    by_frame = np.asarray(right).mean(0), np.asarray(right).var(0)
    for found, expected in zip(by_frame, (2 * snr, 4 * snr)):
        assert abs(found.mean() - expected) < 5 * found.std(ddof=1) / 8**0.5


def test_their_names():
    link = jaxeq.Link(jaxeq.Uncoded(8))
    assert jaxeq.Receiver(link, "dfe:16:8").equalizer.lengths(5) == (16, 8)
    assert jaxeq.Receiver(link, "ffe:7").equalizer.lengths(5) == (7, 0)
    for name, cause in (("dfe:16", "write ffe:FORWARD"), ("ffe:0", "from 1 to 256")):
        with pytest.raises(jaxeq.InputError, match=cause):
            small(receivers=name)
    with pytest.raises(jaxeq.InputError, match="take 64 taps, not 65"):
        jaxeq.equalize(np.ones(99), np.ones(65), 0.1, method="ffe")

    class Older(Own):
        name = "dfe"

    assert isinstance(kind_of(jaxeq.Receiver(link, Older())), Older)


@pytest.mark.long
def test_a_sweep_puts_them_in_the_textbooks_order(tmp_path):
    names = ["ffe:31", "dfe:16:15", "map"]
    experiment = small(receivers=names, code="none", info_bits=512, ebn0=12, frames=256)
    jaxeq.run_sweep(experiment, tmp_path, workers=1)
    results = jaxeq.load_results(tmp_path)
    assert results["curve"].tolist() == names
    assert (results["ber_low"][:1] > results["ber_high"][1:2]).all()
    assert results["ber"][1] > results["ber"][2]


@pytest.mark.long
def test_the_ends_of_a_frame_in_coloured_noise_cost_no_more_than_with_the_exact_smoother():
    """One whitening filter for all samples leaves loud noise there."""
    link = jaxeq.Link(jaxeq.Uncoded(128), interleaver="none")
    channel = jaxeq.Channel(np.array([1, 0.5]) / 1.25**0.5, noise_correlation=[1, 0.99])
    noise_var = link.noise_var(-3.0, channel)
    bits, received = send(link, channel, noise_var, 2000)

    def errors(name, **options):
        receiver = jaxeq.Receiver(link, name, iterations=1, **options)
        return np.asarray(receiver(received, channel, noise_var).bits != bits).sum(0)

    exact = errors("bp-ga", smoother="time")
    for excess in (errors("bp-ga", smoother="frequency"), errors("ffe"), errors("dfe")) - exact:
        assert excess.mean() < 4 * excess.std() / len(excess) ** 0.5
