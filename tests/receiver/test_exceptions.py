"""The laws' known exceptions, which docs/architecture.md lists.

Each test fails when its exception grows. It fails too when that is cured: then take the exception
out of the manual and of test_laws.py, and delete its test.
"""

import jax
import numpy as np
import pytest
from channels import band_limited, ill_conditioned
from test_laws import margins_of, with_zeros

import jaxeq
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.decoding import simulate

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("optimized")]


def assert_still_about(count, known):
    """Within four standard errors of a Poisson count, and not 0."""
    assert count > max(0, known - 4 * known**0.5), f"{count} frames, of once {known}: is it cured?"
    assert count < known + 4 * known**0.5, f"{count} frames, of once {known}: it has grown"


def decoded(receiver, kind, length, frames, levels, change=lambda *inputs: inputs):
    """Whether each frame, on its own channel, decodes at each level."""
    random, link = np.random.default_rng(0), receiver.link
    taps = np.stack([kind(random, length, False) for _ in range(frames)], 1)
    taps /= np.linalg.norm(taps, axis=0)
    send = jax.jit(jax.vmap(link.send, (0, -1, None), -1))
    keys = jax.random.split(jax.random.key(0), frames)

    def at(noise_var):
        bits, received = send(keys, taps, noise_var)
        return (receiver(*change(received, taps, noise_var)).bits == bits).all(0)

    return np.array([at(link.noise_var(level, taps)) for level in levels])


def test_more_snr_loses_a_frame_that_is_hardly_longer_than_its_channel():
    link = jaxeq.Link(jaxeq.ConvolutionalCode("5,7", 96), "8pam")  # of 66 symbols
    receiver = jaxeq.Receiver(link, "bp-ga", iterations=12)
    is_right = decoded(receiver, band_limited, 32, 512, range(12, 61, 4))
    was_right_twice = np.maximum.accumulate(is_right[1:] & is_right[:-1])
    assert_still_about((was_right_twice[:-3] & ~is_right[4:]).any(0).sum(), 10)


def test_uncoded_ep_loses_frames_on_a_very_deep_null_at_any_snr():
    link = {"channels": "1,6,15,20,15,6,1", "code": "none", "info_bits": 128, "iterations": 12}
    experiment = jaxeq.Experiment(**link, receivers="bp-ep", ebn0=60, frames=2000, early_stop=False)
    assert_still_about(jaxeq.run_sweep(experiment, workers=1)["frame_errors"][0], 62)


def test_uncoded_ksep_loses_frames_that_an_earlier_iteration_had():
    link, random = jaxeq.Link(jaxeq.Uncoded(768), "8psk"), np.random.default_rng(0)
    taps = np.stack([ill_conditioned(random, 3, True) for _ in range(256)], 1)
    taps /= np.linalg.norm(taps, axis=0)
    keys, noise_var = jax.random.split(jax.random.key(0), 256), link.noise_var(20, taps)
    bits, received = jax.jit(jax.vmap(link.send, (0, -1, None), -1))(keys, taps, noise_var)
    margins = margins_of(jaxeq.Receiver(link, "ksep", iterations=12))(
        bits, received, taps, noise_var
    )
    assert_still_about((np.maximum.accumulate(margins > 1) & (margins <= 0)).any(0).sum(), 25)


def tipped_by_zeros(*case):
    """The frames that decode at two successive levels with zeros or without, but not with both."""
    a, b = decoded(*case), decoded(*case, with_zeros)
    return ((a[1:] & a[:-1] & ~b[1:]) | (b[1:] & b[:-1] & ~a[1:])).any(0).sum()


def test_zeros_around_the_taps_can_tip_uncoded_ep_on_the_frequency_smoother():
    link = jaxeq.Link(jaxeq.Uncoded(96), "4pam")
    receiver = jaxeq.Receiver(link, "bp-ep", iterations=12, smoother="frequency")
    assert_still_about(tipped_by_zeros(receiver, ill_conditioned, 12, 1024, range(12, 41, 4)), 56)


@pytest.mark.parametrize(("name", "frames"), [("ffe", 49), ("dfe", 18)])
def test_zeros_around_the_taps_lengthen_the_default_filters_and_can_tip_a_frame(name, frames):
    link = jaxeq.Link(jaxeq.ConvolutionalCode("5,7", 96), "4pam")
    case = jaxeq.Receiver(link, name, iterations=1), ill_conditioned, 12, 2048, range(4, 41, 4)
    assert_still_about(tipped_by_zeros(*case), frames)


def test_shortened_loses_short_frames_of_256_qam_while_it_follows_fading():
    link = {"channels": "watterson:1:1", "modulation": "256qam", "code": "5,7", "info_bits": 64}
    learning = {"preamble": 23, "pilots": (16, 23), "csi": "turbo", "iterations": 12}
    (curve,) = Grid(jaxeq.Experiment(**link, **learning, early_stop=False)).curves(["shortened"])
    # Of the first 1500 frames three fail, and two of them are among these.
    assert_still_about(np.count_nonzero(simulate(curve.job, 60, 1150, 256, 16).errors[:, -1]), 2)
