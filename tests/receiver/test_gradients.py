import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import long, send

import jaxeq
from jaxeq import ConvolutionalCode, Link, Receiver

CODE = ConvolutionalCode("5,7", 24)
LDPC = jaxeq.LDPCCode(jaxeq.regular_parity_check(96), iterations=4)
TAPS = np.array([0.45, 0.8, 0.4])
CASES = {
    "bp-ga": (Link(CODE, "qpsk"), TAPS * np.array([1, 1j, 1])),
    "bp-ep": (Link(LDPC, "16qam"), TAPS),
    "bp-pga": (Link(CODE), TAPS[:2]),
    "bp-ep-pga": (Link(CODE, "4pam"), TAPS),
    "ksep": (Link(CODE), TAPS),
    "map": (Link(CODE), TAPS),
}
NAMES = [name if name == "bp-ep-pga" else long(name) for name in CASES]


def problem(name):
    link, taps = CASES[name]
    start = {"damping": np.array([0.2, 0.4, 0.3]), "equalizer_scale": 0.9, "decoder_scale": 1.1}
    start |= {"rho": 0.5, "taps": taps, "noise_var": 0.2}

    def loss(p, bits, received):
        options = {key: p[key] for key in ("damping", "equalizer_scale", "decoder_scale", "rho")}
        receiver = Receiver(link, name, iterations=3, temperature=0.1, **options)
        llr = receiver(received, p["taps"], p["noise_var"]).llr
        return jax.nn.softplus((2 * bits - 1) * llr).mean()

    return (
        link,
        taps,
        {key: jnp.asarray(np.array(x)) for key, x in start.items()},
        jax.jit(jax.value_and_grad(loss)),
    )


@pytest.mark.parametrize("name", NAMES)
def test_gradients_match_finite_differences(x64, name):
    link, taps, start, evaluate = problem(name)
    frames = tuple(send(link, taps, 0.2, 2))
    _, gradient = evaluate(start, *frames)
    unused = {"damping"} if name == "map" else set()
    unused |= set() if "pga" in name else {"rho"}
    for key, value in start.items():
        direction = np.random.default_rng(0).normal(size=value.shape) * (
            1 + 1j if jnp.iscomplexobj(value) else 1
        )
        up, down = (
            evaluate(start | {key: value + h * direction}, *frames)[0] for h in (1e-6, -1e-6)
        )
        slope = float((gradient[key] * direction).sum().real)
        assert slope == pytest.approx(float(up - down) / 2e-6, rel=1e-4, abs=1e-9), key
        assert (slope == 0) == (key in unused), key


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_gradients_are_finite_in_float32(name):
    link, taps, start, evaluate = problem(name)
    for noise_var in (1.0, 1e-2, 1e-4, 1e-10):
        bits, received = send(link, taps, noise_var, 2)
        for target in (bits, 1 - bits):  # wrong targets keep the loss steep under saturated priors
            result = evaluate(start | {"noise_var": jnp.float32(noise_var)}, target, received)
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


@pytest.mark.long
@pytest.mark.quick
def test_a_cold_relaxation_is_the_hard_receiver(x64):
    link = Link(CODE)
    _, received = send(link, TAPS, 0.3, 2)
    soft = Receiver(link, iterations=2, rho=0.4, temperature=1e-3)(received, TAPS, 0.3).llr
    hard = Receiver(link, iterations=2, pga_size=3)(received, TAPS, 0.3).llr
    np.testing.assert_allclose(soft, hard, atol=1e-8)


def test_gradient_memory_grows_by_one_state_an_iteration():
    link = Link(ConvolutionalCode("23,35", 256))
    received = np.ones((link.symbols + 2, 4))

    def stored(iterations):
        def loss(damping):
            return Receiver(link, iterations=iterations, damping=damping)(
                received, TAPS, 0.3
            ).llr.sum()

        kept = jax.eval_shape(lambda d: jax.vjp(loss, d)[1], 0.1)
        return sum(leaf.size for leaf in jax.tree.leaves(kept))

    assert 0 < stored(12) - stored(2) < 10 * 5 * received.size
