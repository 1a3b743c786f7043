"""The optional contract by which any `Code` keeps a state between turbo iterations."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import send, small

import jaxeq
from jaxeq import InputError, Link, Receiver
from jaxeq.simulation.experiment.grid import Grid

TAPS = jaxeq.channel_taps("proakis_b")
LDPC = jaxeq.LDPCCode(jaxeq.regular_parity_check(96))


class Delegating(jaxeq.Code):
    """A user's code that reaches the LDPC decoder through the public contract alone."""

    inner: jaxeq.Code
    k, n = LDPC.k, LDPC.n

    def encode_lanes(self, bits):
        return self.inner.encode_lanes(bits)

    def decode_lanes(self, llr):
        return self.inner.decode_lanes(llr)

    def init_decoder_state(self, lanes, iterations, is_punctured):
        return self.inner.init_decoder_state(lanes, iterations, is_punctured)

    def decode_with_state(self, llr, state):
        return self.inner.decode_with_state(llr, state)


class Averaging(jaxeq.Code):
    """A repetition code whose decoder takes the mean of all the LLRs that a frame has had."""

    k, n = 40, 80

    def encode_lanes(self, bits):
        return jnp.repeat(bits, 2, 0)

    def decode_lanes(self, llr):
        posterior = llr[::2] + llr[1::2]
        return jaxeq.Decoded(jnp.repeat(posterior, 2, 0) - llr, posterior)

    def init_decoder_state(self, lanes, iterations, is_punctured):
        return {"sum": np.zeros((self.n, lanes)), "count": jnp.zeros(lanes, int)}

    def decode_with_state(self, llr, state):
        state = {"sum": state["sum"] + llr, "count": state["count"] + 1}
        return self.decode_lanes(state["sum"] / state["count"]), state


@pytest.mark.long
@pytest.mark.parametrize("pattern", ["1", "01111111"])
def test_ldpc_needs_nothing_beyond_the_contract(pattern):
    codes = [x if pattern == "1" else jaxeq.Punctured(x, pattern) for x in (LDPC, Delegating(LDPC))]
    _, received = send(Link(codes[0]), TAPS, 0.4, 2)
    ours, users = (Receiver(Link(x), "bp-ep", clip=9)(received, TAPS, 0.4).llr for x in codes)
    np.testing.assert_array_equal(ours, users)


def test_the_state_goes_from_each_iteration_to_the_next():
    link = Link(Averaging())
    _, received = send(link, TAPS, 0.4, 2)
    trace = Receiver(link, "bp-ep", iterations=3)(received, TAPS, 0.4, trace=True).trace
    means = np.cumsum(trace.equalizer_llr, 0) / np.arange(1, 4)[:, None, None]
    np.testing.assert_allclose(trace.llr, means[:, ::2] + means[:, 1::2], atol=1e-4)


def test_each_frame_of_a_sweep_starts_from_a_fresh_state():
    experiment = small(code=Averaging(), info_bits=None, ebn0=5, frames=12, early_stop=False)
    ((_, receiver, job),) = Grid(experiment).curves(["bp-ep"])
    bits, samples = eqx.filter_jit(job.source.draw)(job.loop, 5.0, np.arange(12))
    errors = (receiver(samples.received[0], TAPS, samples.noise_var).bits != bits).sum()
    assert jaxeq.run_sweep(experiment, workers=1, batch=2)["bit_errors"][0] == errors > 0


@pytest.mark.parametrize(
    ("method", "replacement", "message"),
    [
        ("init_decoder_state", lambda *_: jnp.zeros(7), "last axis is the lanes"),
        ("init_decoder_state", lambda *_: 0, "last axis is the lanes"),
        ("decode_with_state", jaxeq.Code.decode_with_state, "needs a decode_with_state"),
        ("decode_with_state", lambda self, llr, _: self.decode_lanes(llr), "must return a pair"),
        ("decode_with_state", lambda self, llr, _: (self.decode_lanes(llr), llr), "a state like"),
    ],
)
def test_a_broken_contract_is_named(method, replacement, message):
    link = Link(type("Broken", (Averaging,), {method: replacement})())
    with pytest.raises(InputError, match=message):
        Receiver(link, "bp-ga", iterations=1)(np.ones(link.symbols + 2), TAPS, 0.4)


def test_half_a_contract_and_a_result_of_the_wrong_shape_are_named():
    class Half(jaxeq.Uncoded):
        def decode_with_state(self, llr, state):
            return self.decode_lanes(llr), state

    class Short(jaxeq.Uncoded):
        def decode_lanes(self, llr):
            return jaxeq.Decoded(llr, llr[1:])

    for code, message in ((Half, "init_decoder_state too"), (Short, r"Short.decode_lanes.*\(k, ")):
        with pytest.raises(InputError, match=message):
            Receiver(Link(code(8)), "bp-ga")(np.ones(8), [1.0], 0.1)
