"""On any made-up link, `shortened` makes no more errors than a simple receiver, beyond chance."""

import warnings

import labs
import numpy as np
import pytest
import simple_receivers

import jaxeq

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("optimized")]
COUNT, TRAIN = 12_000, 3000


def pytest_generate_tests(metafunc):
    seeds = range(*map(int, metafunc.config.getoption("search").split(":")))
    metafunc.parametrize("seed", seeds)


def assert_no_worse(samples, sent, sps, simple):
    """`simple` has the errors in each symbol, for each setting. Errors without a lock count too."""
    with warnings.catch_warnings(action="ignore"):
        found = jaxeq.equalize_capture(samples, sent, sps=sps, train=TRAIN, with_map=False)
    counts = found.results | found.lost
    row = {key: counts[key][2] for key in ("bits", "bit_errors", "lost_bits", "lost_bit_errors")}
    width = np.log2(len(np.unique(sent)))
    assert row["bits"] + row["lost_bits"] > (COUNT - TRAIN - 150) * width
    ours, theirs = (
        row["bit_errors"] + row["lost_bit_errors"],
        min(int(x[TRAIN:].sum()) for x in simple),
    )
    # An error costs up to two bits, and the two counts are no further apart than independent ones.
    assert ours - theirs <= 4 * np.sqrt(2 * (ours + theirs)), (ours, theirs)


@pytest.mark.parametrize("side", [2, 4])
def test_an_open_eye_with_jitter(seed, side):
    random = np.random.default_rng([seed, side])
    sent, sps = labs.levels(side, COUNT, seed), random.uniform(2.5, 8)
    period = random.uniform(2500, 12_000)
    samples = random.choice([-1, 1]) * labs.capture(
        sent,
        "nyquist",
        {2: 5, 4: 12}[side] + random.uniform(0, 6),
        sps=sps,
        ppm=random.uniform(-300, 300),
        wander=random.uniform(0, 1.2e-4) * period,
        period=period,
        colour=random.uniform(-0.3, 0.5),
        seed=seed,
    )
    simple = [simple_receivers.slicer(samples, sent, sps, side, gain) for gain in (0.01, 0.03)]
    assert_no_worse(samples, sent, sps, simple)


@pytest.mark.parametrize(("side", "linewidth"), [(2, 1e-4), (4, 3e-5)], ids=["qpsk", "16qam"])
def test_a_laser_and_a_swinging_phase(seed, side, linewidth):
    random = np.random.default_rng([seed, side, 1])
    sent, time = labs.qam(side**2, COUNT, seed), np.arange(2 * COUNT) / 2
    period, carrier = random.uniform(2000, 10_000), random.uniform(-0.004, 0.004)
    swing = random.uniform(0, 3e-4) * period * np.sin(2 * np.pi * time / period)
    phase = labs.laser(len(time), linewidth / 2, seed) * np.exp(
        1j * (swing + 2 * np.pi * carrier * time)
    )
    pulse, snr_db = random.choice(["nyquist", "radio"]), {2: 6, 4: 13}[side] + random.uniform(0, 5)
    samples = labs.capture(sent, pulse, snr_db + 2 * (pulse == "radio"), sps=2, seed=seed) * phase
    # That receiver's FFE stands before its phase search, so it is told the carrier.
    ramp = np.exp(2j * np.pi * carrier * time)
    simple = [
        simple_receivers.least_squares(samples / ramp, sent, phase / ramp, side, TRAIN, window)
        for window in (25, 45, 65)
    ]
    assert_no_worse(samples, sent, 2, simple)
