import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxeq
from jaxeq import ConvolutionalCode, Link, Receiver, exit_chart

LINK = Link(ConvolutionalCode("23,35", 2048))
TAPS = jaxeq.channel_taps("proakis_c")


@pytest.mark.long
def test_map_chart_agrees_with_theory_and_with_its_waterfall():
    receiver = Receiver(LINK, "map", iterations=2)
    closed, opened = (exit_chart(receiver, TAPS, db, frames=16) for db in (3.0, 4.5))
    assert (closed.tunnel_open, opened.tunnel_open) == (False, True)
    margin = 4 / np.sqrt(16 * LINK.symbols)  # a bit's information has a deviation below 1

    # With perfect priors the ISI is gone, and BPSK's capacity remains.
    mean = 2 / LINK.noise_var(4.5, TAPS)
    lost, _ = quad(lambda x: norm.pdf(x, mean, np.sqrt(2 * mean)) * np.logaddexp(0, -x), -40, 60)
    assert abs(opened.equalizer[-1] - (1 - lost / np.log(2))) < margin
    # The area over a decoder's curve is its rate: exactly so for erasures, within 0.01 here.
    assert abs(1 - np.trapezoid(opened.decoder, opened.prior) - LINK.rate) < 0.01 + margin
    assert abs(opened.trajectory[0, 0] - opened.equalizer[0]) < 1e-4


@pytest.mark.long
def test_ep_has_a_trajectory_and_no_curve():
    link = Link(ConvolutionalCode("5,7", 100), "8psk")
    chart = exit_chart(
        Receiver(link, "bp-ep", iterations=4), jaxeq.Rayleigh(2), 15.0, frames=5, points=3
    )
    assert chart.equalizer is None and chart.tunnel_open is None
    assert chart.trajectory.shape == (4, 2) and chart.trajectory[-1, 1] > 0.5
