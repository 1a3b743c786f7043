"""The fading tracker, against the posterior mean of a Gaussian process in dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

from jaxeq.receiver.estimation import tracking
from jaxeq.receiver.estimation.statistics import NormalEquations

BLOCKS, LANES, FASTEST, PRECISION = 96, 32, 0.02, 200.0
# Two paths that spread over three taps. Only every other block holds pilots.
PATHS = np.array([[0.6, 0.1j], [0.4j, 0.4], [0.1, -0.55]])
HAS_PILOTS = np.arange(BLOCKS) % 2 == 0


def problem(spread):
    """The true taps, what the pilots say of them, and their posterior mean."""
    random, lags = np.random.default_rng(0), np.subtract.outer(*[np.arange(BLOCKS)] * 2)
    prior = np.kron(np.exp(-2 * (np.pi * spread * lags) ** 2), PATHS @ PATHS.conj().T)
    values, vectors = np.linalg.eigh(prior)
    taps = vectors * values.clip(0) ** 0.5 @ oracles.noise(random, (len(prior), LANES), True)
    weights = np.repeat(PRECISION * HAS_PILOTS, 3)[:, None]
    output = weights * taps + weights**0.5 * oracles.noise(random, taps.shape, True)
    best = prior @ np.linalg.solve(np.eye(len(prior)) + weights * prior, output)
    gram = (PRECISION * HAS_PILOTS)[:, None, None, None] * np.eye(3)[..., None] * np.ones(LANES)
    taps, output, best = (x.reshape(BLOCKS, 3, LANES) for x in (taps, output, best))
    return taps, NormalEquations(jnp.asarray(gram), jnp.asarray(output)), best


def energies(error):
    return (abs(np.asarray(error)) ** 2).sum(1).mean(0)


def test_given_the_fadings_law_it_finds_the_posterior_mean(x64, monkeypatch):
    spreads = np.geomspace(tracking._SLOWEST / BLOCKS, FASTEST, tracking._SPREADS)
    strengths, directions = np.linalg.eigh(PRECISION / 2 * PATHS @ PATHS.conj().T)
    law = jnp.array(18), jnp.asarray(strengths.clip(0)), jnp.asarray(directions)
    monkeypatch.setattr(tracking, "_learn_prior", lambda *_: law)
    taps, known, best = problem(spreads[18])
    found = jax.jit(lambda: tracking.track_taps(known, jnp.zeros(taps.shape), FASTEST, True).taps)()
    # The FFT's process is periodic, and conjugate gradients stop early.
    assert (energies(found - best) < 0.05 * energies(best - taps)).all()


@pytest.mark.long
@pytest.mark.parametrize("spread", [0.003, 0.015])
def test_learning_that_law_costs_at_most_3_db(x64, spread):
    taps, known, best = problem(spread)
    track = jax.jit(lambda start: tracking.track_taps(known, start, FASTEST, True).taps)
    found = jnp.broadcast_to(known.output.sum(0) / (PRECISION * HAS_PILOTS.sum()), taps.shape)
    for _ in range(5):  # as in training
        found = track(found)
    excess = energies(found - taps) - 2 * energies(best - taps)
    assert excess.mean() < 4 * excess.std() / LANES**0.5
