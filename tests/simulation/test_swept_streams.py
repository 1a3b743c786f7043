"""Several streams in a sweep: their fading, files, theory, figures and saved receivers."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from helpers import SMALL_FLAGS, long, run, small
from scipy.special import comb, erfc

import jaxeq
from jaxeq import Channel, InputError, Link, Rayleigh, Receiver, run_sweep
from jaxeq.link.channels.channel import fading_gaussians, frame_taps, single_channel
from jaxeq.simulation.experiment.channels import make_channel
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.figures.channels import plot_channels
from jaxeq.simulation.theory.lines import NoTheory, SweptLink, line_of

TAPS = np.random.default_rng(0).normal(size=(3, 4, 2, 2)) @ [1, 1j] * [1, 0.5]
CODE = jaxeq.ConvolutionalCode("5,7", 64)


def draws(channel, count):
    """As (count, antennas, L, streams)."""
    model = single_channel(channel)

    def draw(key):
        taps = frame_taps(model, fading_gaussians(model, key, 4), 4)[:, 0]
        return taps.reshape(len(taps), -1, model.streams)

    return np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), count)))


@pytest.mark.parametrize("model", [Rayleigh(2), long(jaxeq.Jakes(2, 0.01))])
def test_fading_has_the_kronecker_correlation_and_unit_energy_a_stream(model):
    transmit, count = np.array([[1, 0.3 + 0.4j], [0.3 - 0.4j, 1]]), 4000
    ends = {"receive_correlation": 0.7j, "transmit_correlation": transmit}
    taps = draws(Channel(model, antennas=3, streams=2, **ends), count).reshape(count, -1)
    receive = scipy.linalg.toeplitz([1, 0.7j, -0.49])
    expected = np.kron(receive, np.kron(np.eye(2), transmit)) / 6
    assert abs(taps.T @ taps.conj() / count - expected).max() < 4.5 / 6 / count**0.5


class Keyhole(jaxeq.Fading):
    def draw(self, key):
        into, out = jax.random.rademacher(key, (2, 3), float)
        return (out[:, None] * into[:2])[None] / 3**0.5


class Pair(jaxeq.Fading):
    def draw(self, key):
        return jax.random.rademacher(key, (), float) * jnp.array([[0.6, 0.8]])


def test_a_users_model_draws_all_streams_or_each():
    assert (np.linalg.matrix_rank(draws(Channel(Keyhole()), 50)[:, :, 0]) == 1).all()
    each = draws(Channel(Pair(), streams=3), 50)
    np.testing.assert_allclose(abs(each), np.broadcast_to([[[0.6]], [[0.8]]], each.shape), 1e-6)
    assert (each[..., 0] != each[..., 1]).any()
    with pytest.raises(InputError, match="draws taps for 2 streams, not 3"):
        single_channel(Channel(Keyhole(), streams=3))


def diversity(order, snr):
    """BPSK after maximal-ratio combining of so many Rayleigh branches, each at this mean SNR."""
    p, k = (1 - np.sqrt(snr / (1 + snr))) / 2, np.arange(order)
    return p**order * np.sum(comb(order - 1 + k, k) * (1 - p) ** k)


def test_zero_forcing_has_the_closed_form_of_its_diversity():
    """Told that there is no noise, the linear detector is zero forcing."""
    link, count = Link(jaxeq.Uncoded(24), "qpsk", streams=3), 8000
    taps = np.moveaxis(draws(Channel(Rayleigh(1), antennas=4, streams=3), count), (0, 2), (3, 0))
    noise_var, keys = link.noise_var(10.0, taps), jax.random.split(jax.random.key(1), count)
    send = jax.vmap(lambda key, h: link.send(key, Channel(h, streams=3), noise_var), (0, -1), -1)
    bits, received = jax.jit(send)(keys, taps)
    result = Receiver(link, "bp-ga", iterations=1)(received, Channel(taps, streams=3), 1e-4)
    rates = np.mean(result.bits != bits, 0)
    assert abs(rates.mean() - diversity(2, 10 / 4)) < 4 * rates.std() / count**0.5


def theory(kind, ebn0_db=5.0, **settings):
    grid = Grid(small(**{"code": "none"} | settings))
    labels = {"channel": grid.channels[0].label, "modulation": "bpsk"}
    line = line_of(
        kind, SweptLink(grid.identity(), *labels.values(), grid.esn0_offset(labels)), "ber"
    )
    return line.rate_at(np.array([ebn0_db + line.offset]))[0]


def test_the_matched_filter_bound_is_that_of_each_stream_alone():
    snr, fading = 10**0.5, {"channels": "rayleigh:2", "antennas": 2, "streams": 4}
    assert theory("matched", **fading) == pytest.approx(diversity(4, snr / 4), rel=1e-3)
    joined = theory("matched", **fading, receive_correlation=1, transmit_correlation=0.5)
    assert joined == pytest.approx(diversity(2, snr / 2), rel=1e-3)
    energies = np.sum(abs(TAPS) ** 2, (0, 1))
    expected = np.mean(erfc(np.sqrt(snr * energies / energies.mean())) / 2)
    assert theory("matched", channels=Channel(TAPS, streams=2)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("kind", "reason"), [("limit", "one stream"), ("union", "equal energy")])
def test_theory_that_does_not_hold_is_absent(kind, reason):
    with pytest.raises(NoTheory, match=reason):
        theory(kind, channels=Channel(TAPS, streams=2), code="5,7")


@pytest.mark.long
def test_awgn_is_the_bound_of_streams_of_unequal_energy(optimized):
    link = {"channels": Channel(TAPS, streams=2), "code": "none", "info_bits": 64}
    results = run_sweep(small(**link, receivers="awgn", ebn0=5, frames=4000), workers=1)
    expected = theory("matched", **link)
    assert abs(results["ber"][0] - expected) < 4 * (expected / 64 / 4000) ** 0.5


def test_a_list_makes_a_grid_whose_padding_counts_in_the_rate():
    grid = Grid(small(channels="rayleigh:2", antennas=2, streams=[1, 5, 32], ebn0=None, esn0=3))
    curves = grid.curves(["bp-ep"])
    assert [curve.labels["channel"] for curve in curves] == [
        f"rayleigh:2, {words}2 antennas" for words in ("", "5 streams, ", "32 streams, ")
    ]
    for curve, symbols in zip(curves, (132, 135, 160), strict=True):
        assert curve.receiver.link.symbols == symbols
        assert grid.levels(curve) == pytest.approx([3 - 10 * np.log10(64 / symbols)])


@pytest.mark.parametrize(
    "channel",
    [
        Channel(TAPS, streams=2, sps=2, noise_correlation=[1, 0.5]),
        Channel(TAPS[:1, :1].real, streams=2),
        Channel(np.ones((1, 32, 32)), streams=32),
        Channel(Rayleigh(2), antennas=2, streams=3, transmit_correlation=0.5j),
        Channel(Rayleigh(2), antennas=2, receive_correlation=[[1, 0.25j], [-0.25j, 1]]),
    ],
)
def test_a_channels_record_gives_it_again(channel):
    named = make_channel(channel)
    again = make_channel(named.spec)
    assert eqx.tree_equal(again.model, named.model) and again.spec == named.spec
    if not isinstance(channel.taps, Rayleigh):
        scale = np.linalg.norm(channel.taps) / channel.streams**0.5
        np.testing.assert_allclose(named.model.taps, channel.taps / scale)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat"])
@pytest.mark.parametrize("saved", [TAPS, TAPS[:1], TAPS[0], TAPS[:, :1], TAPS[:, 0]], ids=np.shape)
def test_fixed_taps_come_from_files(tmp_path, suffix, saved):
    path = tmp_path / f"taps{suffix}"
    savers = {
        ".npy": lambda: np.save(path, saved),
        ".npz": lambda: np.savez(path, H=saved, delays=np.arange(3)),
        ".mat": lambda: scipy.io.savemat(path, {"H": saved, "snr": 3}),
    }
    savers[suffix]()
    antennas = 4 if 4 in saved.shape else 1
    expected = saved.reshape(-1, antennas, 2)
    np.testing.assert_array_equal(jaxeq.read_taps(path, antennas=antennas, streams=2), expected)
    (channel,) = Grid(small(channels=path, antennas=antennas, streams=2, normalize=False)).channels
    np.testing.assert_array_equal(channel.model.taps, expected)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channels": "last.npy", "antennas": 4, "streams": 2}, "put the taps first"),
        ({"channels": "taps.npy", "streams": 2}, "give antennas as 4"),
        ({"channels": "taps.npy"}, "give antennas and streams"),
        ({"channels": "taps.csv", "antennas": 4, "streams": 2}, r"give \(L, 4, 2\)"),
        ({"channels": "paths.npz", "streams": 2}, "stack them"),
        ({"channels": "proakis_b", "streams": 2}, "or a fading model"),
        ({"channels": "duobinary", "streams": 2}, "or a fading model"),
        ({"channels": [Channel(TAPS)]}, r"Channel\(taps, streams=2\)"),
        ({"channels": Channel(TAPS, streams=2), "streams": 3}, "has its own streams"),
        ({"channels": Channel(TAPS, streams=2), "receive_correlation": 0.5}, "Gaussian fading"),
        ({"channels": "rayleigh:2:unit", "antennas": 2, "receive_correlation": 0.5}, "Gaussian"),
        ({"channels": "rayleigh:2", "antennas": 2, "receive_correlation": 1.5}, "at most 1"),
        ({"channels": "rayleigh:2", "streams": 3, "transmit_correlation": "1,0;0,1"}, "3 × 3"),
        ({"channels": "rayleigh:2", "streams": 2, "transmit_correlation": "1,.5;0,1"}, "Hermitian"),
        ({"channels": "rayleigh:2", "streams": 2, "receivers": Receiver(Link(CODE))}, "streams=1"),
    ],
)
def test_what_cannot_be_swept_is_refused(tmp_path, monkeypatch, settings, message):
    monkeypatch.chdir(tmp_path)
    np.save("taps.npy", TAPS), np.save("last.npy", np.moveaxis(TAPS, 0, 2))
    np.savez("paths.npz", hxx=TAPS[:, 0, 0], hxy=TAPS[:, 0, 1])
    np.savetxt("taps.csv", TAPS[:, 0].real, delimiter=",")
    with pytest.raises(InputError, match=message):
        grid = Grid(small(**settings))
        grid.curves(grid.experiment.receivers)


def test_an_array_or_a_table_is_one_channel_with_a_short_label(tmp_path):
    (tmp_path / "flat.csv").write_text("1,0.4\n0.3,1\n")
    flat = np.array([[1, 0.4], [0.3, 1]])
    for given, taps in (
        (TAPS[:, :2], TAPS[:, :2]),
        (flat, [flat]),
        (tmp_path / "flat.csv", [flat]),
    ):
        (channel,) = Grid(small(channels=given, antennas=2, streams=2, normalize=False)).channels
        np.testing.assert_array_equal(channel.model.taps, taps)
        assert len(channel.label) < 50 and len(make_channel(channel.spec).label) < 50


def test_a_correlation_without_antennas_gets_a_warning():
    with pytest.warns(UserWarning, match="give antennas too"):
        Grid(small(channels="rayleigh:2", streams=2, receive_correlation=0.7))


@pytest.mark.parametrize(
    "channel",
    [
        Channel(Rayleigh(2), antennas=3, streams=2, transmit_correlation=0.5),
        long(Channel(jaxeq.Jakes(3, 1e-3), antennas=2, streams=2, sps=2)),
        long(Channel(Keyhole())),
        long(Channel(Rayleigh(2))),
    ],
)
def test_a_drawn_channel_is_sent_and_received(channel):
    link = Link(CODE, streams=single_channel(channel).streams or 1)

    @jax.jit
    def errors(key):
        drawn = channel.draw(key, link.periods)
        bits, received = link.send(key, drawn, 1e-3)
        return (Receiver(link, "bp-ep", iterations=8)(received, drawn, 1e-3).bits != bits).sum()

    if isinstance(channel.taps, Keyhole):  # on which two streams cannot be told apart
        assert jax.jit(lambda key: channel.draw(key, 4))(jax.random.key(0)).taps.shape == (1, 3, 2)
    else:
        assert errors(jax.random.key(0)) == 0


def test_the_figure_has_each_streams_paths():
    figure = plot_channels([make_channel(Channel(TAPS, streams=2), normalize=False)])
    for stream, axes in enumerate(figure.axes[::2]):
        drawn = [line.get_ydata() for line in axes.lines[:4]]
        np.testing.assert_allclose(drawn, abs(TAPS[..., stream].T))
    assert len(figure.axes) == 4


def test_a_saved_receiver_keeps_its_streams_and_their_known_symbols(tmp_path):
    known = np.random.default_rng(0).choice([1j, -1], (9, 2))
    link = Link(CODE, "qpsk", streams=2, preamble=known, pilots=(11, known[:2]))
    jaxeq.save_receiver(Receiver(link, "bp-ep", iterations=3), tmp_path)
    grid = Grid(jaxeq.Experiment(channels="rayleigh:2", params=tmp_path))
    (curve,) = grid.curves(grid.experiment.receivers)
    assert eqx.tree_equal(curve.receiver.link, link)


@pytest.mark.long
def test_measured_responses_may_have_streams(tmp_path):
    np.save(tmp_path / "many.npy", np.stack([TAPS, 2 * TAPS]))
    channel = make_channel(f"measured:{tmp_path / 'many.npy'}")
    energies = np.sum(abs(draws(channel.model, 64)) ** 2, (1, 2)).mean(1)
    np.testing.assert_allclose(np.unique(energies.round(4)), [0.4, 1.6])


@pytest.mark.long
def test_the_commands_take_streams(optimized, tmp_path):
    link = *SMALL_FLAGS, "--channels", "rayleigh:2", "--antennas", 3, "--streams", 2
    link += "--receive-correlation", 0.5, "--modulation", "qpsk"
    out, _ = run("sweep", *link, "--ebn0", 2, "--frames", 32, "--out", "swept", cwd=tmp_path)
    assert "from each of 2 streams on each of 3 antennas" in out
    results = jaxeq.load_results(tmp_path / "swept")
    assert len(set(results["receiver"])) == 6 and (tmp_path / "swept" / "channel.png").exists()
    run("exit", *link, "--ebn0", 2, "--frames", 16, "--out", "chart", cwd=tmp_path)
    run("tune", *link, "--ebn0", 2, "--steps", 3, "--out", "tuned", cwd=tmp_path)
    out, _ = run("sweep", "--params", "tuned", "--ebn0", 2, "--frames", 16, cwd=tmp_path)
    assert "2 streams, 3 antennas, receive correlation 0.5" in out


@pytest.mark.long
def test_rare_agrees_with_the_closed_form_on_streams_that_do_not_interfere(optimized):
    channel = Channel(scipy.stats.ortho_group.rvs(2, random_state=0)[None], streams=2)
    experiment = small(channels=channel, code="none", iterations=1, ebn0=[8, 13], rare=True)
    results = run_sweep(dataclasses.replace(experiment, max_frames=2000), workers=1)
    assert results["method"][-1] == "rare"
    assert results["ber"][-1] == pytest.approx(erfc(10**0.65) / 2, rel=0.7)
