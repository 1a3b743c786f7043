"""Every pair of options decodes an easy frame, or is refused. Every triple traces."""

import functools
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from accelerator import on_gpu
from combinations import (
    EBN0_DB,
    FRAMES,
    IMPOSSIBLE,
    OPTIONS,
    REFUSALS,
    UNSPEAKABLE,
    Case,
    Own,
    covering,
    is_among,
    name_of,
    receiver_of,
)
from helpers import ROOT, send, sharded, strict, whole_sweep

import jaxeq
from jaxeq.numerics.tracing import enable_x64
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.rare.sampler import FrameSampler, nearness_to_failure

NOISY_EBN0_DB = 0.0
PARTS = 16  # into which the triples are cut, so that the workers can share them
# Interleavers are all arrays of one shape, and a plain call traces as "one frame" does. The crosses
# have no rails, and so trace as 8-PSK does.
TRACED = OPTIONS | {
    "modulation": tuple(name for name in OPTIONS["modulation"] if name not in ("32qam", "128qam")),
    "interleaver": ("block",),
    "call": tuple(call for call in OPTIONS["call"] if call != "plain"),
}
SLOW_CALLS = "sharded", "grad", "sweep"  # they take up to ten times as long to trace


@functools.cache
def triples():
    """Cases in which every three values meet, with as few slow calls as that allows."""
    slow = (covering(2, TRACED | {"call": (call,)}, salt=call) for call in SLOW_CALLS)
    return covering(3, TRACED, presets=list(itertools.chain(*slow)))


def wrong_bits(case, bits, inputs, noisy=None):
    """The receiver's errors, when it is called in the case's way.

    On easy frames the LLRs are clipped and have no slope, so a gradient also gets `noisy` ones.
    """
    made = case.receiver()

    def receiver(received, taps=None, noise_var=None):
        return made(received, case.wrapped(taps), noise_var)

    def last(x):
        return x[..., -1]

    def loss(bits, *inputs):
        result = receiver(*inputs)
        margin = jnp.where(bits == 1, result.llr, -result.llr)
        return jax.nn.softplus(margin / 100).mean(), result.bits

    gradient = jax.grad(loss, range(1, 1 + len(inputs)), has_aux=True)

    def wrong_or_without_slope(differentiate):
        slopes, decided = differentiate(bits, *inputs)
        if noisy:
            slopes = (*slopes, *differentiate(noisy[0], *noisy[1])[0])
            assert np.any(slopes[len(inputs)]), "the gradient is zero"
        return (decided != bits) | ~jnp.array([jnp.isfinite(s).all() for s in slopes]).all()

    match case["call"]:
        case "plain":
            return receiver(*inputs).bits != bits
        case "jit":
            with strict():
                return jax.jit(receiver)(*inputs).bits != bits
        case "one frame":
            return receiver(*map(last, inputs)).bits != last(bits)
        case "nested vmap":
            mapped = jax.vmap(jax.vmap(receiver, -1, -1), -1, -1)
            return mapped(*(x[..., None] for x in inputs)).bits[..., 0] != bits
        case "grad":
            with strict():
                return wrong_or_without_slope(jax.jit(gradient))
        case "sharded":
            mapped = jax.jit(jax.vmap(gradient, -1, -1))
            return wrong_or_without_slope(
                lambda *each: mapped(*(sharded(x, *[None] * (np.ndim(x) - 1), "x") for x in each))
            )


def decode(case):
    with enable_x64(case["precision"] == "float64"):
        if case["call"] == "sweep":
            results = jaxeq.run_sweep(case.experiment(), workers=1, batch=FRAMES)
            assert results["frames"].tolist() == [FRAMES]
            return results["bit_errors"].sum()
        easy, noisy = jax.device_get([*map(jax.jit(case.frames), (EBN0_DB, NOISY_EBN0_DB))])
        assert jax.tree.map(jax.typeof, easy) == jax.tree.map(jax.typeof, case.ones())
        return int(wrong_bits(case, *easy, noisy).sum())


def trace(case):
    """What `decode` does, without compiling it. Fixed taps stay concrete, as they are there."""
    with enable_x64(case["precision"] == "float64"):
        if case["call"] == "sweep":
            grid = Grid(case.experiment())
            ((_, _, job),) = grid.curves(grid.experiment.receivers)
            # A sweep's own frames are decoded in the pairs. These are those of `rare`.
            given = FrameSampler(job, FRAMES, 1).fresh(FRAMES)
            errors, *_ = jax.eval_shape(whole_sweep(job, FRAMES, given, nearness_to_failure), 0)
            assert errors.shape[1:] == (job.loop.iterations,)
        else:
            assert len(jax.eval_shape(lambda: wrong_bits(case, *case.ones()))) == case.link.code.k


def assert_covers(cases, strength, options=OPTIONS):
    for keys in itertools.combinations(options, strength):
        met = {tuple(case[key] for key in keys) for case in cases}
        for values in set(itertools.product(*map(options.get, keys))) - met:
            assert is_among(dict(zip(keys, values)), IMPOSSIBLE)


@pytest.mark.long
@pytest.mark.parametrize("case", PAIRS := covering(2), ids=name_of)
def test_a_case_of_the_pairs_decodes(case):
    assert decode(Case(case)) == 0


def with_every_value(cases):
    """A few of the cases, among which every value of every option occurs."""
    missing = {item for case in cases for item in case.items()}
    while missing:
        yield (best := max(cases, key=lambda case: len(missing & case.items())))
        missing -= best.items()


@pytest.mark.long
@pytest.mark.parametrize("case", list(with_every_value(PAIRS)), ids=name_of)
def test_every_value_of_every_option_decodes_on_the_accelerators_path(case):
    with on_gpu():
        assert decode(Case(case)) == 0


@pytest.mark.long
@pytest.mark.parametrize("part", range(PARTS))
def test_a_part_of_the_triples_traces(part):
    for case in triples()[part::PARTS]:
        try:
            trace(Case(case))
        except Exception as error:
            error.add_note(f"in the case {case}")
            raise
    jax.clear_caches()


@pytest.mark.long
def test_every_pair_is_saved_loaded_and_swept_as_it_is(tmp_path):
    for case in map(Case, PAIRS):
        receiver, own = case.receiver(), Own() if case["receiver"] == "own" else None
        jaxeq.save_receiver(receiver, tmp_path)
        loaded = jaxeq.load_receiver(tmp_path, case.link, own)
        assert eqx.tree_equal(loaded, receiver), case
        for given in ({"receivers": loaded}, {"params": tmp_path, "receivers": own}):
            grid = Grid(jaxeq.Experiment(channels=[case.channel], **given))
            (curve,) = grid.curves(grid.experiment.receivers)
            assert eqx.tree_equal(curve.receiver.link, case.link), case
            # The bound is always told its channel.
            assert case["receiver"] == "awgn" or eqx.tree_equal(curve.receiver, receiver), case


def test_the_pairs_are_covered():
    assert_covers(PAIRS, 2)


@pytest.mark.long
def test_the_triples_are_covered():
    assert_covers(triples(), 3, TRACED)


@pytest.mark.long
@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: refusal.message)
def test_a_refusal_holds_with_every_pair_and_is_in_the_manual(refusal):
    assert any(refusal.message in page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    exempt = [*UNSPEAKABLE, *(r.values for r in REFUSALS[: REFUSALS.index(refusal)])]
    # In a sweep, the bound knows its channel, and a reference keeps its smoother.
    own = "ksep" if "smoother" in refusal.values else "awgn"
    exempt.append({"receiver": (own,), "call": ("sweep",)})
    for case in covering(2, OPTIONS | refusal.values, exempt):
        with pytest.raises(jaxeq.InputError, match=refusal.message):
            trace(Case(case))


ALONE = {
    "method": ("ga", "pga", "shortened", "map", "dfe", "own"),
    "modulation": ("bpsk", "8psk", "16qam"),
    "taps": OPTIONS["taps"],
    "tail": (True, False),
    "iterations": (1, 3),
    "smoother": OPTIONS["smoother"],
    "call": ("plain", "vmap"),
}


@pytest.mark.long
@pytest.mark.parametrize("case", covering(2, ALONE, ()), ids=name_of)
def test_every_pair_of_the_options_of_equalize_decodes(case):
    link = jaxeq.Link(jaxeq.Uncoded(96), case["modulation"], interleaver=range(96))
    taps = np.array([0.9, 0.35 * (1j if case["taps"] == "complex" else 1), -0.2])
    bits, received = send(link, taps, 1e-4, FRAMES)
    options = {key: case[key] for key in ("tail", "iterations", "smoother")}

    def equalized(received, prior_llr):
        method = receiver_of(case["method"])
        samples = received if case["tail"] else received[: link.symbols]
        return jaxeq.equalize(
            samples,
            taps,
            1e-4,
            prior_llr,
            method=method,
            constellation=case["modulation"],
            **options,
        )

    call = jax.vmap(equalized, -1, -1) if case["call"] == "vmap" else equalized
    np.testing.assert_array_equal(call(received, 0.5 - bits) < 0, bits)
