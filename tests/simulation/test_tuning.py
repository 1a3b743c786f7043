import json
import shutil

import jax
import numpy as np
import optax
import pytest
from helpers import DATA, long, send

import jaxeq
from jaxeq import ConvolutionalCode, Experiment, InputError, Link, Receiver, tune_receiver
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.source import FrameSource, RandomStream
from jaxeq.simulation.tuning.train import frames_in_a_shard, share_out

LINK = Link(ConvolutionalCode("5,7", 64))
TAPS = jaxeq.channel_taps("proakis_b")
PARAMS = DATA / "version1" / "params.json"


@pytest.mark.long
@pytest.mark.parametrize(
    "optimizer",
    [pytest.param(optax.adam(0.1), marks=pytest.mark.quick), pytest.param(optax.lbfgs())],
    ids=["adam", "lbfgs"],
)
def test_tuning_undoes_a_bad_schedule(optimizer):
    start = Receiver(LINK, "bp-ep", iterations=3, damping=0.95, decoder_scale=0.1)
    tuned, history = tune_receiver(start, TAPS, 5.0, optimizer, steps=12, frames=32)
    bits, received = send(LINK, TAPS, LINK.noise_var(5.0, TAPS), 1000)
    before, after = (
        (r(received, TAPS, LINK.noise_var(5.0, TAPS)).bits != bits).sum(0) for r in (start, tuned)
    )
    gain = np.asarray(before - after)
    assert gain.mean() > 4 * gain.std() / np.sqrt(1000)
    assert history["damping"].shape == (12, 3)


@pytest.mark.long
@pytest.mark.parametrize(("start", "weight", "side"), [(0.3, 0.1, 1), (0.9, 0.0, -1)])
def test_the_price_of_hypotheses_moves_rho(start, weight, side):
    taps = np.array([1, 1]) / np.sqrt(2)  # its only threshold is 0.5
    receiver = Receiver(LINK, "bp-pga", iterations=2, rho=start)
    tuned, _ = tune_receiver(
        receiver,
        taps,
        3.0,
        optax.adam(0.08),
        steps=12,
        frames=16,
        learn=["rho"],
        complexity_weight=weight,
    )
    assert np.sign(tuned.rho - 0.5) == side
    _, received = send(LINK, taps, 0.4, 2)
    hard = Receiver(LINK, "bp-pga", iterations=2, pga_size=2 - side)
    np.testing.assert_array_equal(tuned(received, taps, 0.4).llr, hard(received, taps, 0.4).llr)


@pytest.mark.parametrize(
    "optimizer",
    [long(optax.lookahead(optax.adam(0.1), 2, 0.5)), long(optax.contrib.sophia(0.1))],
    ids=["lookahead", "sophia"],
)
def test_an_optimiser_that_needs_more_is_refused_clearly(optimizer):
    with pytest.raises(InputError, match="Those work that need only gradients"):
        tune_receiver(Receiver(LINK, "bp-ep", iterations=3), TAPS, 5.0, optimizer, steps=2)


def test_params_hold_their_code_wherever_they_are_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = Grid(Experiment(params=DATA / "version2" / "params.json"))
    original = Grid(Experiment(code=DATA / "inputs" / "H.csv"))
    assert grid.code_digest == original.code_digest and grid.identity()["code"] == "H.csv"


def test_version_1_params_find_their_code_from_any_directory(tmp_path, monkeypatch):
    document = json.loads((DATA / "version2" / "params.json").read_text()) | {"version": 1}
    del document["link"]["parity_check"], document["link"]["termination"]
    params = tmp_path / "project" / "results" / "tuned" / "params.json"
    params.parent.mkdir(parents=True)
    params.write_text(json.dumps(document))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "H.csv").write_text("1,1,0,0,0,0\n0,0,1,1,0,0\n0,0,0,0,1,1")  # another code
    with pytest.raises(InputError, match=r"H\.csv, which is not here"):
        Grid(Experiment(params=params))
    shutil.copy(DATA / "inputs" / "H.csv", tmp_path / "project")
    assert Grid(Experiment(params=params)).code_digest == document["link"]["code_digest"]


def test_each_stream_has_its_own_frames():
    loop = FrameSource(TAPS, 0).loop_of(Receiver(LINK))
    drawn = {
        np.asarray(FrameSource(TAPS, 0, s).draw(loop, 3.0, np.arange(2))[0]).tobytes()
        for s in RandomStream
    }
    assert len(drawn) == len(RandomStream)


@pytest.mark.quick
def test_a_version_1_params_file_is_used_whole():
    settings = json.loads(PARAMS.read_text())["settings"]
    (curve,) = Grid(Experiment(params=PARAMS, info_bits=500)).curves(("bp-ep-pga",))
    for receiver in (curve.receiver, jaxeq.load_receiver(PARAMS, LINK)):
        assert receiver.rho == settings["rho"]
        for name in ("damping", "equalizer_scale", "decoder_scale"):
            assert getattr(receiver, name).tolist() == settings[name]


@pytest.mark.parametrize(
    "change",
    [
        {"modulation": "qpsk"},
        {"channels": "proakis_c"},
        {"code": "23,35"},
        {"iterations": 9},
        {"receivers": "map"},
        {"damping": 0.1},
    ],
    ids=str,
)
def test_params_that_do_not_fit_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change)).removesuffix("s")):
        Grid(Experiment(params=PARAMS, **change))


def test_damaged_params_are_refused(tmp_path):
    good = json.loads(PARAMS.read_text())
    cases = {
        "{": "JSON",
        "[]": "not a jaxeq-params",
        json.dumps(good | {"version": 99}): "upgrade",
        json.dumps(good | {"settings": {}}): "exactly",
        json.dumps(good | {"settings": good["settings"] | {"damping": float("nan")}}): "damping",
    }
    for text, message in cases.items():
        (tmp_path / "params.json").write_text(text)
        with pytest.raises(InputError, match=message):
            jaxeq.load_receiver(tmp_path, LINK)


@pytest.mark.parametrize(
    ("devices", "frames", "sizes"),
    [(1, 16, [16]), (2, 16, [8, 8]), (2, 40, [16, 16, 8]), (4, 32, [8] * 4), (4, 64, [16] * 4)],
)
def test_a_steps_frames_are_shared_among_all_devices(monkeypatch, devices, frames, sizes):
    monkeypatch.setattr(jax, "local_devices", lambda backend: [None] * devices)
    shares = share_out(frames, frames_in_a_shard(frames, 10**6))
    assert list(map(len, shares)) == sizes
    assert np.concatenate(shares).tolist() == list(range(frames))
