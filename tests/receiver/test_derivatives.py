"""Each derivative that is written out agrees with finite differences, forward and in reverse."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import long
from jax.test_util import check_grads

import jaxeq
from jaxeq import steps
from jaxeq.numerics.matrices import cholesky, inverse
from jaxeq.receiver.messages import Gaussian
from jaxeq.receiver.s2_smoothers.banded import smooth
from jaxeq.receiver.s2_smoothers.matched_filter import matched_filter
from jaxeq.receiver.s3_equalizers.pga import pga
from jaxeq.receiver.s4_decoding.demapper import symbol_prior

pytestmark = pytest.mark.usefixtures("x64")


def normal(random, shape, is_complex=False):
    return random.normal(size=shape) + (1j * random.normal(size=shape) if is_complex else 0)


def assert_derivatives(function, point, random):
    """Along a random direction, as a random cotangent sees it."""

    def like(tree):
        return jax.tree.map(lambda x: normal(random, x.shape, jnp.iscomplexobj(x)), tree)

    def dot(a, b):
        return sum(np.sum(x * y).real for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b)))

    def moved(step):
        return function(jax.tree.map(lambda x, d: x + step * d, point, direction))

    function, direction = jax.jit(function), like(point)
    up, down = moved(1e-6), moved(-1e-6)
    cotangent = like(up)
    expected = (dot(up, cotangent) - dot(down, cotangent)) / 2e-6
    forward = jax.jit(lambda x, d: jax.jvp(function, [x], [d])[1])(point, direction)
    (backward,) = jax.jit(lambda x, c: jax.vjp(function, x)[1](c))(point, cotangent)
    assert abs(expected) > 1e-2
    np.testing.assert_allclose([dot(forward, cotangent), dot(backward, direction)], expected, 1e-5)


@pytest.mark.parametrize(
    ("rows", "length", "is_complex", "distances"),
    [(14, 3, True, (1, 4)), long(1, 3, False, ()), long(1, 1, False, (2,))],
    ids=["changing, complex", "no band", "one tap"],
)
def test_the_smoother(rows, length, is_complex, distances):
    random = np.random.default_rng(0)
    received, taps = (normal(random, shape, is_complex) for shape in ((14, 2), (rows, length, 2)))
    matched = matched_filter(*map(jnp.asarray, (received[None], taps[None], np.ones(2))))
    shape = matched.output.shape
    prior = Gaussian(normal(random, shape, is_complex), random.uniform(0.1, 1, shape))
    assert_derivatives(lambda x: smooth(*x, distances), (matched, prior), random)


@pytest.mark.parametrize(
    ("generators", "options"),
    [
        ("23,35", {}),
        long("5,7,7", {"termination": "none"}),
        long("7,5", {"termination": "tail-biting", "recursive": True}),
    ],
    ids=["zero", "none", "tail-biting"],
)
def test_the_decoder(generators, options):
    random, code = np.random.default_rng(1), jaxeq.ConvolutionalCode(generators, 13, **options)
    assert_derivatives(lambda llr: code.decode(llr)[:2], 6 * normal(random, (code.n, 2)), random)


@pytest.mark.long
@pytest.mark.parametrize(
    ("constellation", "size", "taps", "exact"),
    [
        ("qpsk", 3, "complex", True),
        pytest.param("bpsk", 5, "real", True),
        pytest.param("bpsk", 2, "each lane's own", True),
        pytest.param("qpsk", 4, "each lane's own", True),
        pytest.param("8psk", 3, "real", False),
        pytest.param("16qam", 3, "complex", False),
        pytest.param(
            jaxeq.Constellation(np.exp(np.arange(32) * (0.7j - 0.03))), 2, "complex", False
        ),
    ],
    ids=["qpsk", "large set", "selected lags", "gathered lags", "8psk", "rails", "32 points"],
)
def test_pga(constellation, size, taps, exact):
    random, lanes = np.random.default_rng(2), 3
    paths = normal(random, (4, lanes if "lane" in taps else 1), taps != "real") / 2
    observed = steps.observe(
        normal(random, (22, lanes), True), paths, 1.0, constellation=constellation, pga_size=size
    )
    assert (observed.sets.by_lane is not None) == ("lane" in taps)
    llr, prior = steps.s1_initialize(observed)

    def message(point):
        log_prior = symbol_prior(point[1], observed.alphabet)
        return pga(point[0], log_prior, observed.alphabet, observed.sets, exact)

    point = steps.s2_smooth(observed, prior), normal(random, llr.shape)
    assert_derivatives(message, point, random)


def test_the_factorisations_of_matrices(x64):
    def whitenings(roots):
        return jax.vmap(lambda x: inverse(cholesky(x @ x.conj().T + jnp.eye(3))))(roots)

    roots = jnp.asarray(normal(np.random.default_rng(0), (2, 3, 3), True))
    check_grads(jax.jit(whitenings), (roots,), order=1)
    calls = re.findall(r"custom_call @lapack.*", jax.jit(whitenings).lower(roots).as_text())
    assert calls and not any("2x3x3" in call for call in calls), "a batch could deadlock"
