"""A receiver is saved, loaded and swept as it is."""

import json
import shutil
from unittest import mock

import distributed
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, counts, run, send, small

import jaxeq
from jaxeq import (
    ConvolutionalCode,
    Experiment,
    InputError,
    Link,
    Receiver,
    load_receiver,
    run_sweep,
    save_receiver,
)
from jaxeq.simulation.experiment.grid import Grid

LINK = Link(ConvolutionalCode("5,7", 32))
TAPS = jaxeq.channel_taps("proakis_b")
LDPC = jaxeq.LDPCCode(
    np.array([[1, 1, 0, 1, 0, 0], [0, 1, 1, 0, 1, 0], [1, 0, 1, 1, 0, 1]]), iterations=4
)


class Corrected(jaxeq.Equalizer):
    """The smoother's message, and a network's correction."""

    network: eqx.nn.MLP
    phase: np.ndarray
    gain: float = 1.0
    conversion = "ep"

    def message(self, observed, prior, log_prior, belief):
        shift = belief.extrinsic.shift
        correction = jax.vmap(jax.vmap(self.network))(shift[..., None])[..., 0]
        return observed.points[:, None, None] * (self.gain * shift + self.phase.real * correction)


def corrected(seed=0, width=4, **options):
    network = eqx.nn.MLP(1, 1, width, 1, key=jax.random.key(seed), **options)
    return Corrected(network, np.array(np.exp(1j * seed)), 1 / (1 + seed))


def curves(experiment):
    grid = Grid(experiment)
    return grid.curves(grid.experiment.receivers)


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b)):
        np.testing.assert_array_equal(x, y)


SETTINGS = [
    ("bp-ep-pga", {"rho": 0.4, "temperature": 0.1, "inner_iterations": 2, "ep_rule": "keep"}),
    ("bp-pga", {"lags": (-2, 1), "exact_sums": True, "clip": 7.0}),
    ("shortened", {"lags": (0, 2), "csi": "training", "csi_taps": 4, "fading": True}),
    ("shortened", {"pga_size": 2, "exact_sums": True}),
    ("ksep", {"csi": "turbo"}),
    ("map", {"csi": "known", "decoder_scale": 0.7}),
]


@pytest.mark.quick
@pytest.mark.parametrize(("name", "options"), SETTINGS, ids=[name for name, _ in SETTINGS])
def test_every_setting_reaches_a_file_and_a_sweep(tmp_path, name, options):
    link = Link(ConvolutionalCode("5,7", 32), "16qam", preamble=31)
    scales = jnp.array([0.9, 1.1, 1 / 3])
    receiver = Receiver(link, name, iterations=3, equalizer_scale=scales, **options)
    save_receiver(receiver, path := tmp_path / "new" / "receiver.json")
    assert_same(load_receiver(path, link), receiver)
    for experiment in (
        Experiment(receivers=receiver, channels=TAPS),
        Experiment(params=path, channels=TAPS),
    ):
        (curve,) = curves(experiment)
        assert_same(
            curve.receiver,
            Receiver(
                link, name, **{"csi": "known"} | options, iterations=3, equalizer_scale=scales
            ),
        )


@pytest.mark.parametrize(
    "link",
    [
        Link(
            ConvolutionalCode("7,5", 20, recursive=True, termination="none"), "qpsk", pilots=(6, 3)
        ),
        Link(jaxeq.Punctured(LINK.code, "11/10"), preamble=[1, 1j, -1], pilots=(9, [1, -1])),
        Link(jaxeq.Punctured(LDPC, "111110"), jaxeq.Constellation([1, 0.5j, -1 / 3, -2j])),
        Link(jaxeq.Uncoded(9), jaxeq.Constellation([0, 1])),
    ],
    ids=["recursive", "own symbols", "ldpc", "uncoded"],
)
def test_a_sweep_takes_its_link_from_the_receiver_or_its_file(tmp_path, link):
    receiver = Receiver(link, "bp-ep", iterations=2)
    save_receiver(receiver, tmp_path)
    for settings in ({"receivers": ["bp-ga", receiver]}, {"params": tmp_path}):
        for curve in curves(Experiment(channels=TAPS, **settings)):
            swept = curve.receiver.link
            assert curve.receiver.iterations == 2 and swept.constellation == link.constellation
            assert_same(swept.code, link.code)
            assert_same(swept.layout, link.layout)
    assert curves(Experiment(params=tmp_path, channels=TAPS, code=link.code))


def test_a_sweep_may_give_longer_frames_but_no_other_modulation():
    receiver = Receiver(LINK, "bp-ep", iterations=2)
    mine, named = curves(Experiment(receivers=[receiver, "bp-ep"], info_bits=99, iterations=5))
    assert (mine.receiver.link.code.k, mine.receiver.iterations) == (99, 2)
    assert named.receiver.iterations == 5
    with pytest.raises(InputError, match="another modulation"):
        curves(Experiment(receivers=receiver, modulation="qpsk"))


def test_receivers_on_different_links_need_the_sweep_to_choose():
    receivers = [Receiver(Link(ConvolutionalCode(g, 32)), "bp-ep") for g in ("5,7", "23,35")]
    with pytest.raises(InputError, match="differ in code"):
        curves(Experiment(receivers=receivers))
    assert curves(Experiment(receivers=receivers, code="5,7"))


def test_lambdas_on_one_line_make_different_curves():
    functions = lambda x: jnp.tanh(x), lambda x: jnp.sin(x), lambda x: 2 * jnp.sin(x)
    with mock.patch.object(Corrected, "__module__", "elsewhere"):
        assert len(curves(Experiment(receivers=[corrected(activation=f) for f in functions]))) == 3


def test_a_receiver_sees_the_frames_of_the_named_ones_and_resumes(tmp_path):
    def sweep(scale, frames):
        mine = Receiver(LINK, "bp-ep", iterations=3, damping=0.2, decoder_scale=scale)
        settings = {"channels": TAPS, "damping": 0.2, "ebn0": 2, "frames": frames}
        return run_sweep(Experiment(receivers=["bp-ep", mine], **settings), tmp_path, workers=1)

    sweep(1.0, 16)
    assert sweep(1.0, 32)["curve"].tolist() == ["bp-ep", "bp-ep, damping=0.2"]
    results = sweep(0.3, 32)
    assert results["curve"].tolist()[2:] == ["bp-ep, damping=0.2, decoder_scale=0.3"]
    named, twin, changed = results["bit_errors"]
    assert named == twin != changed and results["frames"].tolist() == [32] * 3


def test_a_users_arrays_fill_another_instance(tmp_path):
    receiver = Receiver(LINK, corrected(1), iterations=2, damping=[0.1, 0.2])
    save_receiver(receiver, tmp_path)
    loaded = load_receiver(tmp_path, LINK, corrected(2))
    assert_same(loaded, receiver)
    _, received = send(LINK, TAPS, 0.3, 2)
    np.testing.assert_array_equal(
        loaded(received, TAPS, 0.3).llr, receiver(received, TAPS, 0.3).llr
    )
    first, second = (curves(Experiment(receivers=r))[0].labels for r in (receiver, loaded))
    assert first == second
    (curve,) = curves(Experiment(params=tmp_path, channels=TAPS, receivers=corrected(3)))
    assert_same(curve.receiver.equalizer, receiver.equalizer)


@pytest.mark.quick
def test_a_version_3_file_is_used_whole():
    receiver = load_receiver(DATA / "version3", LINK, corrected(9))
    stored = json.loads((DATA / "version3" / "params.json").read_text())
    weights = stored["equalizer"]["values"]["network.layers[1].weight"]["real"]
    assert receiver.equalizer.network.layers[1].weight.ravel().tolist() == weights
    assert receiver.equalizer.phase == np.exp(1j) and receiver.equalizer.gain == 0.5
    assert receiver.damping.tolist() == [0.1, 0.2]


class Other(Corrected):
    pass


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (lambda: None, "Give an instance to fill"),
        (lambda: Corrected, "Give an instance to fill"),
        (lambda: corrected(width=5), "network.width_size is 4 in its equalizer, but 5"),
        (lambda: corrected(activation=jnp.tanh), "activation is one function .* another"),
        (lambda: corrected(final_activation=lambda x: 2 * x), "final_activation is one function"),
        (lambda: Corrected(corrected().network, None), "phase is there .* but missing"),
        (lambda: Corrected(corrected().network, np.ones(2) * 1j), r"phase is of shape \(\)"),
        (lambda: Corrected(corrected().network, np.array(1.0)), "phase is of type complex"),
        (lambda: Other(corrected().network, np.array(1j)), "is a Corrected, not a Other"),
    ],
)
def test_an_instance_that_is_built_otherwise_is_refused(template, message):
    with pytest.raises(InputError, match=message):
        load_receiver(DATA / "version3", LINK, template())


@pytest.mark.parametrize(
    "damage", [{"shape": [7]}, {"real": [None]}, {"real": "x"}, {"imag": [1, 2]}]
)
def test_a_damaged_array_is_refused(tmp_path, damage):
    document = json.loads((DATA / "version3" / "params.json").read_text())
    document["equalizer"]["values"]["phase"] |= damage
    (tmp_path / "params.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="phase is damaged"):
        load_receiver(tmp_path, LINK, corrected())


def test_saving_loses_nothing_and_writes_only_what_can_be_read(tmp_path):
    receiver, notes = Receiver(LINK, corrected(), iterations=2), tmp_path / "notes.json"
    notes.write_text("{}")
    with pytest.raises(InputError, match="did not write it"):
        save_receiver(receiver, notes)
    for where, value, message in (
        (lambda r: r.equalizer.phase, np.array(np.nan), "phase holds NaN"),
        (lambda r: r.damping, np.array([0.5, -0.1]), "damping must lie in"),
    ):
        with pytest.raises(InputError, match=message):
            save_receiver(eqx.tree_at(where, receiver, value), tmp_path)
    assert list(tmp_path.iterdir()) == [notes] and notes.read_text() == "{}"


def test_the_file_of_a_tuning_run_is_not_replaced(tmp_path):
    shutil.copy(DATA / "version2" / "params.json", tmp_path)
    with pytest.raises(InputError, match="did not write it"):
        save_receiver(load_receiver(tmp_path, LINK), tmp_path)


def test_a_quoted_switch_is_refused(tmp_path):
    save_receiver(Receiver(LINK), path := tmp_path / "params.json")
    path.write_text(path.read_text().replace('"fading": false', '"fading": "false"'))
    with pytest.raises(InputError, match="fading must be true or false"):
        load_receiver(path, LINK)


@pytest.mark.long
def test_the_command_sweeps_a_saved_receiver_and_names_what_it_cannot(tmp_path):
    save_receiver(Receiver(LINK, "bp-ep", iterations=3, damping=0.2), tmp_path / "mine.json")
    flags = "--channels", "proakis_b", "--ebn0", "2", "--frames", "16", "--out", "out"
    run("sweep", "--params", "mine.json", *flags, cwd=tmp_path)
    assert jaxeq.load_results(tmp_path / "out")["damping"].tolist() == ["0.2"]
    _, error = run("sweep", "--params", DATA / "version3", *flags, cwd=tmp_path, status=2)
    assert "Give an instance to fill" in error


@pytest.mark.long
def test_a_receiver_with_a_network_runs_on_dask():
    experiment = small(receivers=Receiver(LINK, corrected(1), iterations=2), ebn0=3, frames=32)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        cluster.get_client() as client,
    ):
        remote = run_sweep(experiment, client=client)
    assert counts(remote) == counts(run_sweep(experiment, workers=1))
