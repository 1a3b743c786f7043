"""What `Equalizer` promises, for every built-in part and for the manual's example."""

import importlib
import sys

import distributed
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from combinations import Own
from helpers import ROOT, counts, examples, send, small

import jaxeq
from jaxeq import ConvolutionalCode, InputError, Link, Receiver, run_sweep, steps
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.receiver.parts import CONVERSIONS, EQUALIZERS, fitted
from jaxeq.receiver.registry import METHODS, USERS_CONVERSIONS
from jaxeq.receiver.s1_initialization.observation import Samples
from jaxeq.receiver.s1_initialization.prepare import prepare
from jaxeq.receiver.s2_smoothers.time_domain import TimeDomainSmoother
from jaxeq.receiver.s3_equalizers.part import as_part
from jaxeq.receiver.s4_decoding.demapper import symbol_prior

SOURCE = examples(ROOT / "docs" / "extending.md")[0]
LINK = Link(ConvolutionalCode("5,7", 64))
TAPS = jaxeq.channel_taps("proakis_b")


def example(source=SOURCE, gain=1.0, **fields):
    exec(source, scope := {"__name__": __name__})
    return scope["LinearMMSE"](jnp.asarray(gain), **fields)


@pytest.mark.parametrize(
    ("modulation", "phase"), [("16qam", 1), ("qpsk", 1j)], ids=["rails", "complex"]
)
@pytest.mark.parametrize("name", [*EQUALIZERS, "example"])
def test_a_message_is_right_extrinsic_and_confined_to_its_lane(name, modulation, phase):
    equalizer = as_part(example()) if name == "example" else EQUALIZERS[name]
    link = Link(jaxeq.Uncoded(400), modulation, interleaver=range(400))
    taps = np.array([0.9 * phase, 0.4, 0.2])[: 1 if equalizer.needs_flat_channel else 3]
    bits, received = send(link, taps, 1e-3, 2)
    samples = Samples(
        received[None], ChannelResponse.of(np.tile(taps[None, None, :, None], 2)), np.full(2, 1e-3)
    )
    equalizer = fitted(equalizer, link.constellation, samples.channel)

    @jax.jit
    def message(llr):
        observed = prepare(samples, link.layout, link.constellation, TimeDomainSmoother, equalizer)
        llr = llr + steps.s1_initialize(observed)[0]
        prior = steps.s5_direct(observed, llr)
        belief = steps.s2_smooth(observed, prior)
        out = equalizer.message(observed, prior, symbol_prior(llr, observed.alphabet), belief)
        return out - out[0], observed.points[out.argmax(0)]

    lanes = 4 if modulation == "16qam" else 2
    nudge = np.zeros((2, link.symbols, lanes))
    (before, decided), sent = message(nudge), link.transmit(bits)
    sent = np.hstack([sent.real, sent.imag]) if lanes == 4 else sent
    np.testing.assert_allclose(decided, sent, atol=1e-6)
    nudge[:, 50, 0] = 3
    after = message(nudge)[0]
    np.testing.assert_array_equal(after[..., 1:], before[..., 1:])
    # The example's filter follows the mean variance, in which this symbol has a share of 1/100.
    np.testing.assert_allclose(
        after[:, 50, 0], before[:, 50, 0], atol=0.01 * abs(before[:, 50, 0]).max()
    )
    assert equalizer.working_values(4, len(taps)) > 0


@pytest.mark.long
@pytest.mark.parametrize(("way", "name"), USERS_CONVERSIONS.items())
def test_any_conversion_serves_a_users_equalizer(way, name):
    class Mine(jaxeq.Equalizer):
        conversion = way
        band = 2

        def message(self, observed, prior, log_prior, belief):
            assert belief.covariance.shape == (LINK.symbols, 2, 2)
            return observed.points[:, None, None] * belief.extrinsic.shift

    _, received = send(LINK, TAPS, 0.4, 2)
    mine, ours = (
        Receiver(LINK, kind, iterations=3)(received, TAPS, 0.4) for kind in (Mine(), name)
    )
    np.testing.assert_allclose(mine.llr, ours.llr, rtol=1e-3, atol=1e-3)


def test_every_part_is_used_by_a_name():
    assert {method.equalizer for method in METHODS.values()} == EQUALIZERS.keys()
    assert {method.conversion for method in METHODS.values()} | {*USERS_CONVERSIONS} == {
        *CONVERSIONS
    }


def test_a_long_filter_is_the_smoother_away_from_the_ends(x64):
    taps, link = np.array([0.9, 0.4j, 0.2, -0.1]), Link(jaxeq.Uncoded(400), "qpsk")
    _, received = send(link, taps, 0.1, 1)
    mine, ours = (
        jaxeq.equalize(received, taps, 0.1, method=method, constellation="qpsk")
        for method in (example(length=61), "ga")
    )
    np.testing.assert_allclose(mine[100:-100], ours[100:-100], atol=1e-3)


@pytest.mark.long
def test_a_users_equalizer_is_trained_and_charted():
    start = Receiver(LINK, example(gain=0.1), iterations=2)
    tuned, history = jaxeq.tune_receiver(
        start, TAPS, 5.0, optax.adam(0.1), steps=8, frames=16, learn="equalizer"
    )
    assert tuned.equalizer.gain > 0.5 and history["equalizer.gain"].shape == (8,)
    before, after = (jaxeq.exit_chart(r, TAPS, 5.0, frames=8, points=3) for r in (start, tuned))
    assert (after.equalizer > before.equalizer).all()


@pytest.mark.quick
@pytest.mark.long
def test_a_users_equalizer_resumes_runs_on_dask_and_never_mixes_with_its_edit(
    tmp_path, monkeypatch
):
    def imported(source):
        (tmp_path / "mine.py").write_text(source)
        monkeypatch.delitem(sys.modules, "mine", raising=False)
        importlib.invalidate_caches()
        return importlib.import_module("mine").LinearMMSE(jnp.ones(()), length=9)

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        cluster.get_client() as client,
    ):
        monkeypatch.syspath_prepend(tmp_path)  # only now, so that the worker cannot import it
        mine, out = imported(SOURCE), tmp_path / "out"
        run_sweep(small(receivers=mine, ebn0=3, frames=32), out, client=client)
    expected = counts(run_sweep(small(receivers=mine, ebn0=3, frames=64), workers=1))
    commented = imported(SOURCE.replace("        inputs =", "        # a remark\n        inputs ="))
    assert (
        counts(run_sweep(small(receivers=commented, ebn0=3, frames=64), out, workers=1)) == expected
    )

    retrained = eqx.tree_at(lambda e: e.gain, mine, jnp.full((), 0.5, jnp.float32))
    edited = imported(SOURCE.replace("variance.mean()", "variance.max()"))
    results = run_sweep(small(receivers=[retrained, edited], ebn0=3, frames=8), out, workers=1)
    assert results["curve"].tolist() == ["lmmse", "lmmse (2)", "lmmse (3)"]
    assert results["frames"].tolist() == [64, 8, 8]


@pytest.mark.long
def test_two_instances_of_one_class_are_two_curves_and_no_cause_for_a_note(tmp_path, caplog):
    def scaling(factor):
        return lambda message: factor * message

    class Scaled(Own):
        change: object

        def message(self, *inputs):
            return self.change(super().message(*inputs))

    both = [Scaled(scaling(1.0)), Scaled(scaling(-1.0))]  # they differ only in a closure
    for receivers in (both, both[::-1]):
        experiment = small(receivers=receivers, ebn0=6, frames=8, iterations=1)
        results = run_sweep(experiment, tmp_path, workers=1)
        assert results["curve"].tolist() == ["Scaled", "Scaled (2)"]
        assert results["ber"][0] < 0.3 < results["ber"][1]
    assert "counted here" not in caplog.text
    assert set(results["algorithm"]) == {METHODS["bp-ep"].algorithm}  # whose conversion they use


class Fussy(jaxeq.Equalizer):
    def message(self, observed, prior, log_prior, belief):
        return belief.posterior.mean

    def check(self, points, taps):
        if taps > 3:
            raise InputError("at most 3 taps")

    def defaults(self, link):
        return {"damping": 0.25}


def test_a_users_limits_defaults_and_mistakes():
    assert Receiver(LINK, Fussy()).damping[0] == 0.25
    assert Receiver(LINK, Fussy(), damping=0).damping[0] == 0
    with pytest.raises(InputError, match=r"Fussy on proakis_c.*at most 3 taps"):
        run_sweep(small(receivers=Fussy(), channels="proakis_c"))
    with pytest.raises(InputError, match=r"Fussy.message must return .*\(2, 132, 1\)"):
        Receiver(LINK, Fussy())(np.ones(134), TAPS, 0.1)
    with pytest.raises(InputError, match=r'same priors.* conversion = "ep"'):
        jaxeq.equalize(np.ones(134), TAPS, 0.1, method=Fussy(), iterations=2)
    with pytest.raises(InputError, match=r"an instance .* Fussy\(\)"):
        Receiver(LINK, Fussy)
