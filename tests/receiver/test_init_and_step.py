"""`Receiver.init` and `Receiver.step`: a loop of the user's own gives what a call gives."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import long, send, small

import jaxeq
from jaxeq import ConvolutionalCode, InputError, Link, Receiver, steps
from jaxeq.receiver.state import link_facts
from jaxeq.simulation.experiment.grid import Grid

LINK = Link(ConvolutionalCode("5,7", 64))
TAPS = jaxeq.channel_taps("proakis_b")
NOISE = 0.4


class Scaled(jaxeq.Equalizer):
    gain: jax.Array

    def message(self, observed, prior, log_prior, belief):
        return self.gain * observed.points[:, None, None] * belief.extrinsic.shift


def samples_of(frames):
    _, received = send(LINK, TAPS, NOISE, frames)
    return received


def stepped(receiver, *inputs):
    return jax.lax.scan(
        lambda state, _: receiver.step(state), receiver.init(*inputs), length=receiver.iterations
    )


@pytest.mark.parametrize(
    ("name", "settings"),
    [("bp-ep-pga", {"damping": [0.1, 0.5, 0.3], "rho": 0.3}), long("shortened", {"pga_size": 2})],
)
def test_the_steps_are_the_calls_trace_in_any_batch_shape(name, settings):
    receiver = Receiver(LINK, name, iterations=3, equalizer_scale=[0.7, 0.9, 1], **settings)
    received = samples_of(6).reshape(-1, 2, 3)
    called = receiver(received, TAPS, NOISE, trace=True)
    state = receiver.init(received, TAPS, NOISE)
    for expected in zip(*called.trace):
        state, info = jax.jit(receiver.step)(state)
        jax.tree.map(lambda *x: np.testing.assert_allclose(*x, atol=1e-3), info[:3], expected)
    assert state.iteration == 3 and info.settled.shape == (2, 3)
    np.testing.assert_array_equal(state.result.bits, called.bits)


@pytest.mark.long
def test_a_learned_channel_is_in_the_result():
    link = Link(ConvolutionalCode("5,7", 64), "qpsk", preamble=15)
    _, received = send(link, jaxeq.Channel(np.outer(TAPS, [0.8, 0.6j])), 0.2, 2)
    receiver, inputs = Receiver(link, iterations=2), (received, jaxeq.Channel(None, antennas=2))
    found, called = stepped(receiver, *inputs)[0].result, receiver(*inputs)
    assert found._fields == called._fields
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, atol=1e-3), found, called)


def test_stopping_where_a_frame_has_settled_is_a_sweeps_early_stopping():
    experiment = small(ebn0=6, frames=8, iterations=8)
    ((_, receiver, job),) = Grid(experiment).curves(["bp-ep"])
    _, samples = eqx.filter_jit(job.source.draw)(job.loop, 6.0, np.arange(8))
    _, info = stepped(receiver, samples.received[0], TAPS, samples.noise_var)
    taken = np.minimum(np.vstack([info.settled, np.ones(8)]).argmax(0) + 1, 8)
    assert taken.mean() == jaxeq.run_sweep(experiment, workers=1)["mean_iterations"][0] < 8


def test_a_step_is_the_papers_steps_on_the_messages_that_it_is_given():
    receiver = Receiver(LINK, "bp-pga", iterations=2)
    state = receiver.init(samples_of(2), TAPS, NOISE)
    prior_llr = np.random.default_rng(0).normal(size=state.prior_llr.shape)

    @jax.jit
    def by_hand(observed, prior_llr):
        prior = steps.s5_direct(observed, prior_llr)
        message = steps.s3_output(observed, steps.s2_smooth(observed, prior), prior_llr)
        return prior, steps.s4_decode(observed, message, prior_llr, LINK).prior_llr

    prior, expected = by_hand(state.observed, prior_llr)
    after, _ = receiver.step(state.replace(prior_llr=prior_llr, prior=prior))
    np.testing.assert_allclose(after.prior_llr, expected, atol=1e-3)
    assert not state.prior_llr.any() and state.iteration == 0, "the first state is as it was"


@pytest.mark.long
def test_a_step_has_the_gradient_of_the_receiver_that_takes_it(x64):
    received = samples_of(2)

    def made(gain, scale):
        return Receiver(LINK, Scaled(gain), iterations=1, equalizer_scale=scale)

    state, point = made(jnp.ones(()), 1).init(received, TAPS, NOISE), (jnp.array(0.7), 0.8)
    by_step = jax.grad(lambda x: (made(*x).step(state)[1].llr ** 2).sum())(point)
    by_call = jax.grad(lambda x: (made(*x)(received, TAPS, NOISE).llr ** 2).sum())(point)
    np.testing.assert_allclose(by_step, by_call, rtol=1e-9)
    assert all(by_step)


@pytest.mark.long
def test_init_and_step_are_mapped_one_by_one():
    receiver = Receiver(LINK, iterations=1)
    received = samples_of(3)
    states = jax.vmap(receiver.init, (1, 0, None))(received, np.tile(TAPS, (3, 1)), NOISE)
    llr = jax.vmap(receiver.step)(states)[1].llr
    np.testing.assert_allclose(llr.T, receiver(received, TAPS, NOISE).llr, atol=1e-3)


def test_a_subclasses_step_is_used_by_a_call_and_refused_by_a_sweep():
    class Forgetful(Receiver):
        def step(self, state):
            after, info = super().step(state)
            return after.replace(prior_llr=state.prior_llr, prior=state.prior), info

    received = samples_of(2)
    receiver = Forgetful(LINK, "bp-pga", iterations=2)
    first, second = receiver(received, TAPS, NOISE, trace=True).trace.llr
    np.testing.assert_array_equal(first, second)
    with pytest.raises(InputError, match="its own step"):
        jaxeq.run_sweep(small(receivers=receiver))


def test_what_a_step_could_not_honour_is_refused():
    receiver = Receiver(LINK, "bp-pga", iterations=2)
    state = receiver.init(np.ones((LINK.symbols + 2, 2)), TAPS, NOISE)
    others = {
        "name": Receiver(LINK, "bp-ep"),
        "pga_size": Receiver(LINK, "bp-pga", pga_size=2),
        "clip": Receiver(LINK, "bp-pga", clip=4),
    }
    for difference, other in others.items():
        with pytest.raises(InputError, match=f"whose {difference} is"):
            other.step(state)
    links = {
        "code": Link(ConvolutionalCode("7,5", 64), LINK.constellation),
        "interleaver": Link(LINK.code, LINK.constellation, seed=5),
        "constellation": Link(LINK.code, "4pam"),
        "known symbols": Link(LINK.code, LINK.constellation, preamble=3),
    }
    for difference, link in links.items():
        with pytest.raises(InputError, match=f"differs in its {difference}"):
            Receiver(link, "bp-pga").step(state)
    with pytest.raises(InputError, match=r"vmap\(receiver.step\)"):
        receiver.step(jax.tree.map(lambda x: np.stack([x, x]), state))
    with pytest.raises(InputError, match="NaN"):
        state.replace(prior_llr=state.prior_llr * np.nan)
    with pytest.raises(InputError, match="above 0"):
        state.replace(prior=state.prior._replace(variance=-state.prior.variance))
    with pytest.raises(InputError, match="returns a pair"):
        receiver.step((state, None))
    with pytest.raises(InputError, match="must be shaped"):
        state.replace(prior_llr=np.zeros(3))
    with pytest.raises(InputError, match="prior_llr"):
        state.replace(priorllr=state.prior_llr)


def test_another_puncturing_pattern_is_another_code():
    first, second = (jaxeq.Punctured(LINK.code, pattern) for pattern in ("11/10", "10/11"))
    assert link_facts(Link(first)) == link_facts(Link(copy.deepcopy(first)))
    assert link_facts(Link(first))["code"] != link_facts(Link(second))["code"]


def test_a_state_can_be_printed_copied_and_pickled_and_a_nan_never_settles():
    receiver = Receiver(LINK, "bp-pga", iterations=2)
    state = receiver.init(samples_of(2), TAPS, NOISE)
    assert repr(state).startswith("ReceiverState(iteration=0, prior_llr=f32[")
    for other in (copy.deepcopy(state), pickle.loads(pickle.dumps(state))):
        np.testing.assert_array_equal(receiver.step(other)[1].llr, receiver.step(state)[1].llr)
    spoilt = jax.jit(lambda s: s.replace(prior=jax.tree.map(lambda x: x * np.nan, s.prior)))(state)
    _, info = receiver.step(spoilt)
    assert np.isnan(info.llr).all() and not info.settled.any()
