"""5G and Wi-Fi codes by name, against other people's encoders and a published curve."""

import hashlib

import numpy as np
import pytest
from helpers import long, small, vectors

import jaxeq
from jaxeq.simulation.experiment.grid import Grid

CASES = vectors("standard_codes.json")


@pytest.mark.parametrize("name", [n if i < 3 else long(n) for i, n in enumerate(CASES)])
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
