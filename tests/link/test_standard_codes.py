"""5G, Wi-Fi and LTE codes by name, against other people's encoders and a published curve."""

import hashlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import long, small, vectors

import jaxeq
from jaxeq.simulation.experiment.grid import Grid

CASES = vectors("standard_codes.json")


@pytest.mark.parametrize(
    "name", [n if i < 3 or n == "lte:40,500" else long(n) for i, n in enumerate(CASES)]
)
def test_codewords_are_those_of_an_independent_encoder(name):
    code = jaxeq.standard_code(name)
    bits = np.random.RandomState(code.k).randint(2, size=code.k)
    text = "".join(map(str, np.asarray(code.encode(bits))))
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == CASES[name]


@pytest.mark.quick
def test_a_sweep_takes_them_by_name():
    for name, sizes in (("5G:100,150", (100, 150)), ("wifi:648,5/6", (540, 648))):
        code = Grid(small(code=name, info_bits=None)).code
        assert (code.k, code.n) == sizes


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("5g:512", "write 5g:K,N"),
        ("5g:1024,512", "a rate of at most"),
        ("5g:9000,12000", "holds 8448 bits"),
        ("5g:4000,20000", "holds 3840 bits"),
        ("wifi:648,0.5", "one of 1/2"),
        ("wifi:1000,1/2", "648, 1296 or 1944"),
        ("lte:1000", "nearest sizes are 992 and 1008"),
        ("lte:1024,1024", "a rate of at most 0.93"),
        ("lte:", "lte:K or lte:K,N"),
    ],
)
def test_what_no_standard_has_is_refused(name, cause):
    with pytest.raises(jaxeq.InputError, match=cause):
        small(code=name)


@pytest.mark.long
def test_5g_has_the_published_frame_error_rate(optimized):
    """aff3ct/error_rate_references counted 100 failed frames, with 20 rounds of flooding."""
    settings = {"receivers": "awgn", "iterations": 1, "decoder_iterations": 20, "frames": 4000}
    results = jaxeq.run_sweep(jaxeq.Experiment(code="5g:512,1024", ebn0=1.5, **settings), workers=1)
    error = (1 / 100 + 1 / results["frame_errors"][0]) ** 0.5
    assert abs(np.log(results["fer"][0] / 6.23e-2)) < 3.5 * error


@pytest.mark.parametrize(("name", "lost"), [("5g:24,26", 4), ("5g:100,107", 12)])
def test_a_code_that_leaves_bits_unknown_gets_a_warning(name, lost):
    with pytest.warns(UserWarning, match=f" {lost} of this code's"):
        code = jaxeq.standard_code(name)
    assert (abs(code.decode(np.full(code.n, 15.0)).llr) < 1e-3).sum() == lost


@pytest.mark.long
def test_lte_is_about_a_tenth_of_a_db_better_than_the_published_max_log_curve(optimized):
    """aff3ct/error_rate_references has FERs of 0.221 at 0.5 dB, and 3.9e-3 at 0.7 dB."""
    settings = {"receivers": "awgn", "iterations": 1, "decoder_iterations": 6, "frames": 1024}
    results = jaxeq.run_sweep(jaxeq.Experiment(code="lte:6144", ebn0=0.45, **settings), workers=1)
    assert 3.9e-3 < results["fer_low"][0] < results["fer_high"][0] < 0.221


@pytest.mark.parametrize("name", ["lte:40,300", long("lte:40"), long("lte:48,80")])
def test_a_turbo_decoders_extrinsic_llr_leaves_out_the_bits_own_input(x64, name):
    """In the first round, nothing has come round a loop to a parity bit of the second encoder."""
    code, random = jaxeq.standard_code(name, iterations=1), np.random.default_rng(0)
    bits = random.integers(2, size=code.k)
    signs = 1.0 - 2 * np.asarray(code.encode(bits))
    llr = 0.3 * signs + 0.5 * random.normal(size=code.n)
    slopes = np.diagonal(jax.jacfwd(lambda x: code.decode(x).extrinsic)(llr))
    assert np.mean(abs(slopes) < 1e-9) > 0.5 and abs(slopes).max() < 0.5
    sure = jaxeq.standard_code(name).decode(
        6 * signs * (np.arange(code.n) % 7 > 0)
    )  # which erases a few
    assert (np.sign(sure.extrinsic) == signs).all() and ((sure.llr < 0) == bits).all()


def test_a_turbo_decoder_goes_on_from_its_state():
    code, random = jaxeq.standard_code("lte:256"), np.random.default_rng(0)
    llr = jnp.asarray(1.6 + 1.79 * random.normal(size=(code.n, 16)))  # zeros, at 0.9 dB
    state, errors = code.init_decoder_state(16, 30, False), []
    for _ in range(4):
        decoded, state = eqx.filter_jit(code.decode_with_state)(llr, state)
        errors.append(int((decoded.llr < 0).sum()))
    assert errors[-1] < errors[0] / 3
    assert jaxeq.standard_code("lte:256", iterations=4).init_decoder_state(16, 30, False) is None
