"""Information rates and thresholds, against outside values, closed forms and long frames."""

import numpy as np
import pytest
import scipy
from helpers import SMALL_FLAGS, csv_rows, run, small

import jaxeq
from jaxeq import Channel, Experiment, InputError, Rayleigh, information_rates
from jaxeq.link.channels.channel import single_channel
from jaxeq.link.constellation import as_constellation
from jaxeq.simulation.theory.channel_rates import ChannelRates

pytestmark = pytest.mark.usefixtures("fast_if_long")


def curve(rates, name):
    """Its rates, and their standard errors."""
    at = rates["curve"] == name
    assert at.any(), set(rates["curve"])
    return rates["rate"][at], (rates["rate_high"] - rates["rate"])[at] / 1.96


def assert_near(found, expected, slack):
    assert (abs(found[0] - expected) < 4 * found[1] + slack).all(), (found, expected)


def of(channel, modulation):
    return ChannelRates(single_channel(channel), as_constellation(modulation), 0)


def test_gaussian_rates_are_the_closed_forms():
    snr = 10**0.7
    dicode = np.log2((1 + 2 * snr + np.sqrt(1 + 4 * snr)) / 2) / 2
    assert of(jaxeq.channel_taps("dicode"), "bpsk").gaussian(7.0)[0] == pytest.approx(dicode, 1e-5)
    mean, error = of(Rayleigh(1), "qpsk").gaussian(7.0)
    assert abs(mean - np.exp(1 / snr) * scipy.special.exp1(1 / snr) / np.log(2)) < 4 * error
    flat = np.array([[1, 0.5j], [0.2, -1], [0.3, 0.1]])
    determinant = np.linalg.det(np.eye(2) + snr * flat.conj().T @ flat).real
    found = of(Channel(flat[None], streams=2), "16qam").gaussian(7.0)[0]
    assert found == pytest.approx(np.log2(determinant) / 2, 1e-5)


@pytest.mark.long
def test_they_are_those_that_others_publish():
    """From DPlabst/NN-MI. With ideal feedback, an optimal equalizer reaches the symmetric rate."""
    taps = [0.19, 0.35, 0.46, 0.5, 0.46, 0.35, 0.19]
    rates = information_rates(Experiment(channels=taps, esn0="-4:4:12", receivers=["map", "bp-ga"]))
    symmetric = np.array([0.257, 0.410, 0.595, 0.801, 0.960])
    assert_near(curve(rates, "symmetric"), symmetric, 0.004)
    assert_near(curve(rates, "map, ideal feedback"), symmetric, 0.004)
    assert_near(curve(rates, "map, no feedback"), [0.161, 0.220, 0.304, 0.526, 0.882], 0.004)
    rising = "bp-ga, no feedback", "bp-ga, ideal feedback", "symmetric", "gaussian"
    assert (np.diff([curve(rates, name)[0][3:] for name in rising], axis=0) > 0.01).all()
    assert not len(rates.thresholds["curve"])


@pytest.mark.long
def test_rounds_of_ep_raise_the_rate_and_bounds_enclose_the_truth():
    link = {"channels": "proakis_b", "modulation": "4pam", "esn0": 16, "info_bits": 1024}
    exact = information_rates(Experiment(**link, receivers=["bp-ga", "bp-ep", "ksep"]))
    (linear, error), *others = (
        curve(exact, f"{x}, no feedback") for x in ("bp-ga", "bp-ep", "ksep")
    )
    assert all(rate - linear > 4 * np.hypot(error, own) for rate, own in others)

    link["channels"] = np.pad(jaxeq.channel_taps("proakis_b"), (0, 9))  # too long for a trellis
    bounded = information_rates(Experiment(**link, receivers="bp-ep-pga"))
    least, truth, most = (
        curve(bounded, "symmetric, at least"),
        curve(exact, "symmetric"),
        curve(bounded, "symmetric, at most"),
    )
    assert truth[0] - 0.2 < least[0] < truth[0] + 4 * least[1] and truth[0] < most[0] <= 2


@pytest.mark.long
def test_with_fading_and_streams_the_symmetric_rate_is_that_of_map():
    link = {
        "channels": "rayleigh:1",
        "antennas": 2,
        "streams": 2,
        "modulation": "qpsk",
        "info_bits": 64,
    }
    rates = information_rates(Experiment(**link, esn0=-10, receivers="map"), frames=512)
    assert_near(curve(rates, "symmetric"), curve(rates, "gaussian")[0], 0.005)  # at so low an SNR


@pytest.mark.long
@pytest.mark.parametrize(
    ("receiver", "link", "longer"),
    [
        ("map", {"code": "23,35"}, {"info_bits": 2**16}),
        ("bp-ep-pga", {"code": "23,35"}, {"info_bits": 2**16}),
        (
            "bp-ep",
            {
                "code": "ldpc:32768,3,6",
                "channels": "proakis_b",
                "modulation": "4pam",
                "iterations": 12,
            },
            {"decoder_iterations": 20},
        ),
    ],
)
def test_a_threshold_is_where_a_long_frame_has_its_waterfall(receiver, link, longer):
    rates = information_rates(Experiment(**link, receivers=receiver, esn0=0), frames=2)
    levels = rates.thresholds["ebn0_db"][0] + np.array([-0.3, 0.5])
    sweep = Experiment(**link | longer, receivers=receiver, ebn0=levels, frames=4)
    below, above = jaxeq.run_sweep(sweep, workers=1)["ber"]
    assert below > 0.03 and above < 0.003


@pytest.mark.long
def test_ksep_has_an_exit_curve_above_that_of_the_linear_equalizer():
    link = jaxeq.Link(jaxeq.ConvolutionalCode("5,7", 1000), "4pam")
    linear, ksep, remembering = (
        jaxeq.exit_chart(
            jaxeq.Receiver(link, name, iterations=4),
            [0.407, 0.815, 0.407],
            12.0,
            frames=16,
            points=3,
        ).equalizer
        for name in ("bp-ga", "ksep", "bp-ep")
    )
    assert remembering is None and ksep[1] > linear[1] + 0.02
    assert ksep[2] == pytest.approx(linear[2], abs=0.01)


@pytest.mark.long
def test_the_command_writes_its_tables_and_figure(tmp_path):
    flags = *SMALL_FLAGS, "--esn0", 0, 4, "--receivers", "bp-ga", "--code", "5,7", "none"
    out, err = run("rates", *flags, "--out", "out", cwd=tmp_path)
    rows = csv_rows(tmp_path / "out" / "rates.csv")
    assert [*rows[0]][:5] == ["esn0_db", "curve", "rate", "rate_low", "rate_high"]
    assert len(rows) == 12 and {row["esn0_db"] for row in rows} == {"0.0", "4.0"}
    (threshold,) = csv_rows(tmp_path / "out" / "thresholds.csv")
    assert threshold["curve"] == "bp-ga, code=5,7" and threshold["ebn0_db"] in out
    assert "that takes a code" in out + err and (tmp_path / "out" / "rates.png").exists()


def test_auto_is_refused():
    with pytest.raises(InputError, match="needs levels"):
        information_rates(small(ebn0="auto"))


def test_ebn0_is_refused_without_a_code():
    with pytest.raises(InputError, match="give esn0, or a code"):
        information_rates(Experiment(ebn0=3))
