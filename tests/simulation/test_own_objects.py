"""A law: a sweep, a tuning step and an EXIT chart run the very objects that they are given.

The oracle draws the same frames through the public methods alone, and calls the receiver on them.
"""

import dataclasses
import functools
import importlib
import shutil
import sys

import distributed
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
from combinations import CODES, FRONT_ENDS, Own, Rician, receiver_of
from helpers import DATA, ROOT, SEED, counts, examples, long, small

import jaxeq
from jaxeq import Channel, Experiment, InputError, Link, Receiver, run_sweep
from jaxeq.checks import InputWarning
from jaxeq.numerics.tracing import random_key, reproducible
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.frames.source import RandomStream
from jaxeq.simulation.results.journal import read_journal

CODE, TAPS = jaxeq.ConvolutionalCode("5,7", 64), jaxeq.channel_taps("proakis_b")
FRAMES = 12


class UnitNorm(jaxeq.Rayleigh):
    def draw(self, key):
        taps = super().draw(key)
        return taps / jnp.linalg.norm(taps)


class Array(jaxeq.Fading):
    """Real taps that two antennas share in part. It can be changed, and has no hash of its own."""

    def __init__(self, shared):
        self.shared = shared

    def draw(self, key):
        own, common = jax.random.normal(key, (2, 2, 2))
        return ((1 - self.shared) ** 0.5 * own + self.shared**0.5 * common[:, :1]) / 2


class Turning(jaxeq.Fading):
    def draw(self, key, samples):
        phase = 0.01 * jnp.arange(samples)[:, None] + jax.random.uniform(key, (2,), maxval=6.3)
        return jnp.exp(1j * phase * jnp.array([1, -1])) / 2**0.5


class Clipping(Link):
    def transmit(self, bits):
        symbols = super().transmit(bits)
        return symbols / jnp.maximum(abs(symbols) / 0.8, 1)

    def noise_var(self, ebn0_db, taps):
        return super().noise_var(ebn0_db - 1, taps)


class Flawed(jaxeq.ConvolutionalCode):
    def encode(self, bits):
        return super().encode(bits).at[::7].set(0)


def frames_of(link, channel, ebn0_db, count, seed=0, stream=RandomStream.SWEEP):
    """The bits, samples, taps and noise variance of each frame that a simulation draws."""
    channel = channel if isinstance(channel, Channel) else Channel(channel)
    features = {"sps": channel.sps, "noise_correlation": channel.noise_correlation}
    model, antennas = channel.taps, channel.antennas or 1

    def drawn(key):
        if isinstance(model, jaxeq.Jakes):  # which always draws 64 rows beyond the last symbol
            return model.draw(key, link.symbols + 64)[: link.symbols + model.length - 1, :, None]
        if isinstance(model, Turning):
            return model.draw(key, (link.symbols - 1) * channel.sps + 2)[..., None]
        return jnp.atleast_2d(model.draw(key).T).T

    def frame(number):
        sending, fading, _ = jax.random.split(
            jax.random.fold_in(random_key(seed, stream), number), 3
        )
        if not isinstance(model, jaxeq.Fading):
            taps = model.reshape(len(model), -1)
        elif antennas == 1:
            taps = drawn(fading)
        else:
            taps = jnp.concatenate([*map(drawn, jax.random.split(fading, antennas))], -1)
            taps /= antennas**0.5
        noise_var = link.noise_var(ebn0_db, channel)
        return *link.send(sending, Channel(taps, **features), noise_var), jnp.asarray(taps)

    with reproducible():
        bits, received, taps = jax.jit(jax.vmap(frame, out_axes=-1))(np.arange(count))
    return bits, received, Channel(taps, **features), link.noise_var(ebn0_db, channel)


def called(receiver, channel, *arguments, **options):
    """The bits of those frames, and the trace of calling the receiver on them."""
    bits, received, known, noise_var = frames_of(receiver.link, channel, *arguments, **options)
    if receiver.csi in (None, "known"):
        return bits, receiver(received, known, noise_var, trace=True).trace
    features = {"sps": known.sps, "noise_correlation": known.noise_correlation}
    unknown = Channel(None, antennas=received.shape[1], **features)
    return bits, receiver(received, unknown, trace=True).trace


def assert_swept_as_called(receiver, channel, ebn0_db, seed=0):
    options = {"ebn0": ebn0_db, "frames": FRAMES, "seed": seed, "normalize": False}
    experiment = Experiment(channels=[channel], receivers=receiver, early_stop=False, **options)
    swept = run_sweep(experiment, workers=1, batch=FRAMES).by_iteration["bit_errors"]
    bits, trace = called(receiver, channel, ebn0_db, FRAMES, seed)
    assert swept[0] > 0, "without errors, the law would be empty"
    np.testing.assert_array_equal(swept, ((trace.llr < 0) != bits).sum((1, 2)))


def receiver_on(link, name="bp-ep", **options):
    return Receiver(link, name, iterations=2, **options)


GIVEN = {
    "interleaver and draw": lambda: (
        receiver_on(Link(CODE, interleaver=range(CODE.n))),
        UnitNorm(3),
    ),
    "link and code": lambda: (
        receiver_on(Clipping(Flawed("5,7", 64), "4pam", seed=3)),
        Array(0.5),
    ),
    "changing taps": lambda: (receiver_on(Link(CODE, "qpsk")), Channel(Turning(), sps=2)),
    "measured": lambda: (
        receiver_on(Link(CODE, interleaver="block:12"), "map"),
        Channel(jaxeq.MeasuredChannels([[1, 0.5], [0.2, -0.9], [0.7, 0.7]]), antennas=2),
    ),
    "unit norm": lambda: (receiver_on(Link(CODE), Own()), jaxeq.Rayleigh(3, 2, unit=True)),
}


@pytest.mark.parametrize("name", [*list(GIVEN)[:2], *map(long, list(GIVEN)[2:])])
def test_a_sweep_counts_what_calling_the_objects_gives(x64, name):
    assert_swept_as_called(*GIVEN[name](), 0.0, seed=5)


@pytest.mark.long
def test_a_receiver_that_does_not_follow_fading_is_not_made_to(x64):
    receiver = receiver_on(Link(CODE, pilots=(16, 8)), csi="turbo")
    with pytest.warns(InputWarning, match="fading=True"):
        assert_swept_as_called(receiver, jaxeq.Jakes(2, 0.005), 10.0)


@pytest.mark.long
@pytest.mark.parametrize("turn", range(4))
def test_so_does_a_sweep_of_random_objects(x64, turn):
    random = np.random.default_rng([SEED, turn])

    def any_of(values):
        return list(values)[random.integers(len(values))]

    csi, front_end = any_of(["known", "known", "training", "turbo"]), any_of(FRONT_ENDS.values())
    link = any_of([Link, Clipping])(
        any_of(CODES.values())(48),
        any_of(["bpsk", "qpsk", "4pam", "8psk"]),
        interleaver=any_of(["random", "none", "s-random:4", "block:7"]),
        seed=turn,
        preamble=31,
    )
    name = receiver_of(any_of(["bp-ga", "bp-ep-pga", "shortened", "dfe", "own"]))
    smoother = None if name == "dfe" else any_of(["time", "frequency"])
    model = any_of([Rician(3), UnitNorm(3), jaxeq.Rayleigh(3)])
    receiver = receiver_on(link, name, csi=csi, smoother=smoother, csi_taps=3)
    assert_swept_as_called(receiver, Channel(model, **front_end), -3.0, seed=SEED)


@pytest.mark.long
def test_tuning_and_exit_charts_run_the_objects_too(x64):
    receiver, channel = GIVEN["link and code"]()
    tuning = jaxeq.tune_receiver(receiver, channel, 2.0, optax.sgd(0), steps=1, frames=8)
    bits, trace = called(receiver, channel, 2.0, 8, stream=RandomStream.TRAINING)
    assert 0 < tuning.history["ber"][0] == pytest.approx(((trace.llr[-1] < 0) != bits).mean())
    assert type(tuning.receiver.link) is Clipping

    chart = jaxeq.exit_chart(receiver, channel, 2.0, frames=8, points=2)
    bits, trace = called(receiver, channel, 2.0, 8, stream=RandomStream.ANALYSIS)
    against = (2.0 * receiver.link.code.encode(bits) - 1) * trace.equalizer_llr
    information = 1 - np.logaddexp(0, against).mean((1, 2)) / np.log(2)
    np.testing.assert_allclose(chart.trajectory[:, 0], information, rtol=1e-6)


class Sending(Link):
    def send(self, key, taps, noise_var):
        return super().send(key, taps, 2 * noise_var)


class Calling(Receiver):
    def __call__(self, received, *arguments):
        return super().__call__(2 * received, *arguments)


class Decoding(jaxeq.ConvolutionalCode):
    def decode(self, llr):
        return super().decode(2 * llr)


class Complex(Channel):
    is_complex = property(lambda self: True)


def drawing(function):
    return type("Drawing", (jaxeq.Fading,), {"draw": lambda self, key: function(key)})()


PLAIN = receiver_on(Link(CODE))
REFUSED = {
    "own send": (receiver_on(Sending(CODE)), TAPS),
    "own __call__": (Calling(Link(CODE)), TAPS),
    "own decode": (receiver_on(Link(Decoding("5,7", 64))), TAPS),
    "own encode": (receiver_on(Link(jaxeq.Punctured(Flawed("5,7", 64), "11/10"))), TAPS),
    "own is_complex": (PLAIN, Complex(TAPS)),
    "a method draw": (PLAIN, jaxeq.Fading()),
    "other taps for the same key": (PLAIN, drawing(lambda _: np.random.default_rng().random(9))),
    "under jax.jit": (PLAIN, drawing(lambda key: np.sort(jax.random.normal(key, (2,))))),
    "NaN": (PLAIN, drawing(lambda key: jnp.log(jax.random.normal(key, (2,))))),
    "not shape": (PLAIN, drawing(lambda _: 1.0)),
    "2 antennas, not 3": (PLAIN, Channel(Array(0), antennas=3)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_not_be_used_is_refused(message):
    receiver, channel = REFUSED[message]
    for simulate in (
        lambda: run_sweep(Experiment(channels=[channel], receivers=receiver)),
        lambda: jaxeq.tune_receiver(receiver, channel, 3.0),
        lambda: jaxeq.exit_chart(receiver, channel, 3.0),
    ):
        with pytest.raises(InputError, match=message):
            simulate()


def curves(**settings):
    grid = Grid(Experiment(**{"channels": TAPS} | settings))
    return grid.curves(grid.experiment.receivers)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"receivers": receiver_on(Clipping(CODE)), "info_bits": 99}, "make the link with those"),
        ({"receivers": receiver_on(Link(CODE, interleaver="none")), "info_bits": 9}, "132 places"),
        ({"receivers": eqx.tree_at(lambda r: r.equalizer, receiver_on(Link(CODE), "bp-ga"), Own())},
         "parts were exchanged"),
        ({"channels": UnitNorm(2), "rare": True}, "from_gaussians in place of draw"),
        ({"channels": UnitNorm}, "give an instance"),
        ({"code": "rsc:7,5", "interleaver": "none", "rare": True}, "keeps neighbours together"),
        ({"receivers": {"": "bp-ep"}}, "printable text"),
        ({"code": "5/7,1"}, "as in 1,5/7"),
        ({"channels": "rayleigh:4096", "noise_correlation": [1, 0.3]}, "limit of 4096"),
    ],
)  # fmt: skip
def test_what_a_sweep_cannot_honour_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        curves(**{"receivers": "bp-ep"} | settings)


def test_a_model_of_the_wrong_energy_gets_a_warning():
    with pytest.warns(InputWarning, match=r"off by \+6.02 dB"):
        curves(channels=drawing(lambda _: jnp.array([2.0])), receivers="bp-ep")


def test_the_keys_of_a_dict_name_the_curves(tmp_path):
    named = {"FD-EP": receiver_on(Link(CODE), smoother="frequency"), "=$x^$, rho=1": "bp-ep"}
    assert [c.labels["curve"] for c in curves(receivers=named, damping=[0, 0.5])] == [
        *("FD-EP", "=$x^$, ρ=1, damping=0", "=$x^$, ρ=1, damping=0.5")
    ]
    for frames in (4, 8):
        run_sweep(small(receivers={"=a, rho=1": "bp-ep", "b": "bp-ep"}, frames=frames), tmp_path)
    assert jaxeq.load_results(tmp_path)["curve"].tolist() == ["=a, ρ=1"] * 2 + ["b"] * 2


def test_a_decoder_that_changes_gets_a_new_curve():
    matrix = jaxeq.regular_parity_check(96)
    few, many = (
        curves(code=jaxeq.LDPCCode(matrix, iterations=n), receivers="bp-ep")[0] for n in (2, 9)
    )
    assert few.labels != many.labels


@pytest.mark.long
def test_a_model_that_was_changed_in_place_is_not_taken_for_its_former_self():
    model, settings = Array(0.0), {"ebn0": 0, "frames": 32}
    before = run_sweep(small(channels=model, **settings), workers=1)
    model.shared = 1.0
    after = run_sweep(small(channels=model, **settings), workers=1)
    assert after["channel"][0] == "Array(shared=1), 2 antennas"
    assert counts(after) != counts(before)


@pytest.mark.long
def test_the_manuals_model_resumes_runs_on_dask_and_never_mixes_with_its_edit(
    tmp_path, monkeypatch, caplog
):
    (source,) = (x for x in examples(ROOT / "docs" / "extending.md") if "jaxeq.Fading" in x)
    source = "import jax.numpy as jnp\nimport jaxeq\n" + source.split("\n\n\nexperiment")[0]

    def imported(source):
        (tmp_path / "model.py").write_text(source)
        monkeypatch.delitem(sys.modules, "model", raising=False)
        importlib.invalidate_caches()
        return importlib.import_module("model").Rician(3, 2.0)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    sweep, out = functools.partial(small, ebn0=3), tmp_path / "out"
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        cluster.get_client() as client,
    ):
        monkeypatch.syspath_prepend(tmp_path)  # only now, so that the worker cannot import it
        run_sweep(sweep(channels=imported(source), frames=32), out, client=client)
    longer = sweep(channels=imported(f"# a remark\n{source}"), frames=64)
    assert counts(run_sweep(longer, out, workers=1)) == counts(run_sweep(longer, workers=1))
    assert sum(piece.frames for *_, piece in read_journal(out)) == 64

    edited = imported(source.replace(".at[0]", ".at[1]"))
    results = run_sweep(sweep(channels=edited, frames=8), out, workers=1, progress=True)
    assert results["curve"].tolist() == ["bp-ep", "bp-ep (2)"] and "counted here" in caplog.text
    with pytest.warns(InputWarning, match="does not hold this channel's model"):
        jaxeq.plot_ber(jaxeq.load_results(out), theory=["matched"])


@pytest.mark.quick
def test_a_folder_that_was_counted_on_something_else_keeps_it_and_says_so(tmp_path, caplog):
    """Version 3 ran rayleigh:3 and its own interleaver in place of these."""
    out = shutil.copytree(DATA / "version3" / "replaced", tmp_path / "out")
    before = jaxeq.load_results(out)
    receiver = Receiver(Link(CODE, interleaver=range(CODE.n)), "bp-ep", iterations=4)
    experiment = small(channels=[UnitNorm(3), "proakis_b"], receivers=receiver, ebn0=4, frames=32)
    after = run_sweep(experiment, out, workers=1)
    # The intervals are computed again, and SciPy's versions round differently.
    pandas.testing.assert_frame_equal(after.to_pandas()[:2], before.to_pandas(), rtol=1e-9, atol=0)
    assert after["curve"].tolist()[2:] == [
        *("bp-ep, custom, own fading", "bp-ep, custom, interleaver=none")
    ]
    assert "in place of your model's draw" in caplog.text and "interleaver random" in caplog.text


def test_a_dataclass_on_a_built_in_model_keeps_its_arguments():
    @dataclasses.dataclass(frozen=True)
    class Tagged(jaxeq.Rayleigh):
        tag: int = 0

    assert (Tagged(3, 1.0, 7).tag, Tagged(3, 1.0, 7).unit) == (7, False)
    (curve,) = curves(channels=Tagged(3), receivers="bp-ep", rare=True, info_bits=64)
    assert "own_fading" not in curve.labels


@pytest.mark.long
def test_draws_of_unit_norm_give_the_published_points(optimized):
    """Santos et al. have 0.075 and 0.027, on another code of this size."""
    link = {"modulation": "64qam", "code": "ldpc:4096,3,6", "iterations": 11}
    experiment = Experiment(channels="rayleigh:7:unit", receivers="ksep", ebn0=9, frames=96, **link)
    results = run_sweep(experiment, workers=1)
    assert results["ber_low"] < 0.027 < results["ber_high"] < 0.075
