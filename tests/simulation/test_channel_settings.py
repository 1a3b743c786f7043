"""Antennas, oversampling, colour and the named channels in a sweep."""

import numpy as np
import pytest
import scipy.io
from helpers import SMALL_FLAGS, run, small

import jaxeq
from jaxeq import Channel, InputError, read_taps
from jaxeq.link.channels.pulse_shapes import raised_cosine
from jaxeq.simulation.experiment.channels import make_channel
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.figures.channels import plot_channels

TAPS = np.array([[0.8, 0.1j], [-0.5, 0.7], [0.25, 0.5 - 0.5j]])


def channel_of(**settings):
    (channel,) = Grid(small(**settings)).channels
    return channel


@pytest.mark.parametrize(
    ("name", "roots"),
    {
        "dicode": [1],
        "duobinary": [-1],
        "pr4": [1, -1],
        "epr4": [1, -1, -1],
        "e2pr4": [1, -1, -1, -1],
    }.items(),
)
def test_the_partial_responses_are_their_polynomials(name, roots):
    taps = np.poly(roots)
    np.testing.assert_allclose(jaxeq.channel_taps(name), taps / np.linalg.norm(taps))


@pytest.mark.parametrize(("tau", "roll_off", "sps"), [(0.7, 0.35, None), (0.8, 0.1, 4), (1, 1, 2)])
def test_ftn_has_the_raised_cosine_as_its_autocorrelation(tau, roll_off, sps):
    model = channel_of(channels=f"ftn:{tau}:{roll_off}", sps=sps).model
    found = np.correlate(model.taps, model.taps, "full")[len(model.taps) - 1 :: sps or 2]
    expected = raised_cosine(tau * np.arange(len(found)), roll_off)
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.long
def test_ftn_has_the_error_rate_of_a_model_that_was_whitened_by_hand(optimized):
    link = {"channels": "ftn:0.7:0.35", "code": "none", "info_bits": 500, "iterations": 1}
    results = jaxeq.run_sweep(small(**link, receivers="map", ebn0=[4, 6], frames=128), workers=1)
    standard_error = (results["ber"] - results["ber_low"]) / 1.96
    assert (abs(results["ber"] - [2.27e-2, 4.0e-3]) < 4 * standard_error).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"channels": Channel(TAPS, sps=2, noise_correlation=[1, 0.25j])},
        # As folders and params.json store it.
        {
            "channels": "0.8+0j,0.1j;-0.5+0j,0.7+0j;0.25+0j,0.5-0.5j"
            "|antennas=2|sps=2|noise_correlation=1+0j,0.25j"
        },
        {"channels": [TAPS], "antennas": 2, "sps": 2, "noise_correlation": "1,0.25j"},
        {"channels": "[0.8 0.1j; -0.5 0.7; 0.25 0.5-0.5j]", "antennas": 2, "sps": 2}
        | {"noise_correlation": ["1", "0.25j"]},
    ],
)
def test_every_spelling_is_one_channel_of_unit_energy_which_its_spec_gives_again(settings):
    found = channel_of(**settings)
    for model in (found.model, make_channel(found.spec).model):
        np.testing.assert_allclose(model.taps, TAPS / np.linalg.norm(TAPS))
        assert (model.sps, model.noise_correlation.tolist()) == (2, [1, 0.25j])


def test_one_tap_on_each_antenna_is_not_taken_for_two_taps():
    spec = channel_of(channels=Channel([[0.6, 0.8]])).spec
    assert make_channel(spec).model.taps.shape == (1, 2)


@pytest.mark.parametrize(
    ("text", "warning"),
    [("0,1\n0.8,0.1\n0.5,0.7\n", "pandas"), ("t_ns,h\n0,0.8\n0.5,0.5\n1.0,0.2\n", "like a time")],
)
def test_what_may_not_be_an_antennas_taps_gets_a_warning(tmp_path, text, warning):
    (tmp_path / "taps.csv").write_text(text)
    with pytest.warns(UserWarning, match=warning):
        read_taps(tmp_path / "taps.csv", antennas=2)


def test_each_feature_makes_another_experiment_and_none_leaves_the_old_one():
    features = {}, {"antennas": 2}, {"sps": 2}, {"noise_correlation": [1, 0.5]}
    folders = {Grid(small(channels="rayleigh:2", **f)).default_folder("x") for f in features}
    usual = Grid(small(channels="rayleigh:2", antennas=1, sps=1, noise_correlation=[1]))
    assert len(folders) == 4 and usual.identity()["channels"] == {"rayleigh:2": "rayleigh:2"}


def test_files_have_a_column_for_each_antenna(tmp_path):
    np.save(tmp_path / "a.npy", TAPS)
    scipy.io.savemat(tmp_path / "rows.mat", {"h": TAPS.T})
    (tmp_path / "b.txt").write_text("0.8 0.1i\n-0.5 0.7\n0.25 0.5-0.5i\n")
    (tmp_path / "c.csv").write_text(
        "lag;I1;Q1;I2;Q2\n0;0,8;0;0;0,1\n1;-0,5;0;0,7;0\n2;0,25;0;0,5;-0,5\n"
    )
    (tmp_path / "d.csv").write_text("re2,re1,im1,im2\n0,0.8,0,0.1\n0.7,-0.5,0,0\n0.5,0.25,0,-0.5\n")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_taps(path, antennas=2), TAPS)
        assert channel_of(channels=path, antennas=2).label == f"{path.name}, 2 antennas"
        for wrong in (None, 5):
            with pytest.raises(InputError, match=r"antennas|columns"):
                read_taps(path, antennas=wrong)
    (tmp_path / "one.csv").write_text("real,imag\n1,0\n0.5,0.5\n")
    with pytest.raises(InputError, match="pairs to 1 complex"):
        read_taps(tmp_path / "one.csv", antennas=2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"antennas": 2}, "a column of taps for each"),
        ({"channels": TAPS, "antennas": 2}, r"give jaxeq\.Channel"),
        ({"noise_correlation": 0.5}, "start with the 1"),
        ({"sps": 2}, "one tap a symbol"),
        ({"channels": "0,8;-0,5;0,3"}, "give antennas as 2"),
        ({"channels": "1,2;3", "antennas": 2}, "equally long"),
        ({"channels": Channel(TAPS, sps=2), "sps": 4}, "its own sps"),
        ({"channels": Channel(None)}, "needs a channel's taps"),
        ({"channels": "ftn:0.9:0.5", "sps": 1}, "would alias"),
        ({"channels": "ftn:1.4:0.3"}, "TAU must"),
        ({"channels": "ftn:0.7"}, "ftn:TAU:ROLLOFF"),
        ({"noise_correlation": "1,x"}, "list of numbers"),
    ],
)
def test_what_cannot_be_right_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        channel_of(**settings)


def test_every_kind_of_channel_is_drawn_with_the_spectrum_of_all_antennas():
    specs = ["rayleigh:3:exp", "watterson:1:1|sps=2", Channel(TAPS, noise_correlation=[1, 0.5])]
    *_, spectrum = plot_channels(list(map(make_channel, specs))).axes
    signal, noise = (10 ** (line.get_ydata() / 10) for line in spectrum.lines)
    np.testing.assert_allclose([signal.mean(), noise.mean(), noise.max()], [1, 1, 3])


@pytest.mark.long
def test_the_commands_say_what_they_understood_and_keep_it_in_a_tuned_receiver(tmp_path):
    link = (*SMALL_FLAGS, "--channels", "rayleigh:3", "--antennas", 2, "--sps", 2)
    link += ("--noise-correlation", "1,-0.5", "--ebn0", 3)
    training = "--steps", 2, "--batch", 8, "--frames", 16
    run("tune", *link, "--receivers", "bp-ep", *training, "--out", "tuned", cwd=tmp_path)
    run("exit", *link, "--receivers", "bp-ga", "--frames", 8, "--out", "exit", cwd=tmp_path)
    out, _ = run("sweep", "--params", "tuned", "--ebn0", 3, "--frames", 8, cwd=tmp_path)
    assert "3 complex taps at 2 a symbol on each of 2 antennas" in out
    assert "correlation 1 -0.5 from lag 0" in out and "energy of all antennas" in out
    other = "--params", "tuned", "--channels", "rayleigh:3"
    assert "it was tuned for channel" in run("sweep", *other, cwd=tmp_path, status=2)[1]
