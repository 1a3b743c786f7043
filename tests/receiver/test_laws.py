"""What every receiver must do on every channel, tried on random ones.

Some cases are pinned, and the others follow from a seed that changes with the commit. The known
exceptions are in test_exceptions.py. `--search 1:20` tries other links and channels, and
`--search-frames` more channels on each link.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from channels import random_channels
from combinations import (
    CODES,
    FRAMINGS,
    OPTIONS,
    REFUSALS,
    SMOOTHED,
    is_among,
    name_of,
    receiver_of,
)

import jaxeq
from jaxeq.link.constellation import alphabet_on, as_constellation
from jaxeq.numerics.tracing import enable_x64
from jaxeq.receiver.registry import FILTERS
from jaxeq.receiver.s3_equalizers.trellis import trellis_fits

pytestmark = pytest.mark.usefixtures("fast_if_long")
LANES, ITERATIONS = 16, 12
LEVELS_DB = np.arange(4.0, 61, 4)
MUCH_LOWER_DB = 12

LINKS = {key: OPTIONS[key] for key in ("modulation", "taps", "code")}
LINKS["smoother"] = ("time",)
LINKS["receiver"] = tuple(name for name in OPTIONS["receiver"] if name != "awgn")
KNOWN = LINKS | {"length": (3, 6, 12, 32), "symbols": (96, 256), "known": OPTIONS["known"]}
LEARNED = LINKS | {
    "length": (3, 6),
    "symbols": (16, 64, 256),
    "known": ("preamble", "pilots"),
    "fading": ("fixed", "jakes", "watterson"),
}
FREQUENCY = {
    "known": {"smoother": ("frequency",), "length": (3, 12, 32, 100), "symbols": (96, 256, 512)},
    "learned": {"smoother": ("frequency",), "length": (3, 6, 80), "fading": ("fixed",)},
}
UNUSUAL = (
    {"streams": (2, 3), "length": (3, 6)},
    {"framing": ("prefix",), "length": (3,)},
    {"framing": ("precoder",), "length": (3, 6)},
)
REFUSED = [refusal.values for refusal in REFUSALS if "framing" in refusal.values]
TOO_LARGE = [
    {"receiver": ("map",), "streams": (3,), "modulation": ("qpsk", "4pam", "8psk")},
    {"receiver": ("map",), "length": (6, 12, 32)},
    {"receiver": ("map",), "modulation": ("8psk", *OPTIONS["modulation"][4:])},
]
# A decoder takes its inputs as independent. On a frame hardly longer than the channel, their errors
# all follow a few spectral nulls, and whether it decodes is chance over tens of dB.
TOO_SHORT = [{"length": (32,), "symbols": (96,)}, {"length": (100,), "symbols": (96, 256)}]
UNLEARNABLE = [
    {"fading": ("jakes", "watterson"), "known": ("preamble",)},
    {"fading": ("jakes", "watterson"), "taps": ("real",)},
    {"fading": ("watterson",), "receiver": ("map",)},
    {"fading": ("jakes", "watterson"), "receiver": FILTERS},
]
# Every run has these: the paper's receiver on its default smoother, and cases that once failed.
PINNED = {
    "known": [
        ("bpsk", "real", "zero", "time", "bp-ep-pga", 6, 96, "none"),
        ("64qam", "real", "zero", "time", "bp-ep-pga", 6, 96, "none"),
        ("qpsk", "complex", "zero", "time", "bp-ep", 6, 96, "none"),
    ],
    "learned": [
        ("bpsk", "real", "zero", "time", "bp-ep-pga", 6, 64, "preamble", "fixed"),
        ("64qam", "real", "zero", "time", "bp-ep-pga", 3, 64, "preamble", "fixed"),
        ("qpsk", "complex", "zero", "time", "bp-ep", 3, 64, "pilots", "jakes"),
    ],
}


def drawn(random, options, avoided):
    while True:
        values = {key: choices[random.integers(len(choices))] for key, choices in options.items()}
        if not is_among(values, avoided):
            return values


def pytest_generate_tests(metafunc):
    """Each round tries every receiver on two random links, whose channels are known and learned.

    The smoothers take turns. A few receivers, in turn, also get a link with several streams,
    a cyclic prefix or a precoder.
    """
    kind = "learned" if "learned" in metafunc.fixturenames else "known"
    options, avoided = (KNOWN, TOO_SHORT) if kind == "known" else (LEARNED, UNLEARNABLE)
    pinned = (dict(zip(options, values)) for values in PINNED[kind])
    cases = [pytest.param(values, 0, LANES, id=f"pinned-{name_of(values)}") for values in pinned]
    frames = metafunc.config.getoption("search_frames")
    for seed in range(*map(int, metafunc.config.getoption("search").split(":"))):
        random = np.random.default_rng(seed)
        for turn, receiver in enumerate(options["receiver"], seed):
            choice = options | {"receiver": (receiver,)}
            choice |= FREQUENCY[kind] if receiver in SMOOTHED and turn % 2 else {}
            values = drawn(random, choice, avoided + TOO_LARGE)
            name = f"{seed}-{name_of(values)}"
            cases.append(pytest.param(values, seed, frames, id=name, marks=pytest.mark.long))
        for turn in range(seed * len(UNUSUAL), (seed + 1) * len(UNUSUAL)):
            receiver = options["receiver"][turn % len(options["receiver"])]
            choice = options | {"receiver": (receiver,)}
            takes_both = receiver in SMOOTHED and (receiver, turn % len(UNUSUAL)) != (
                "shortened",
                1,
            )
            choice |= FREQUENCY[kind] if takes_both and random.integers(2) else {}
            choice |= UNUSUAL[turn % len(UNUSUAL)]
            values = drawn(random, choice, avoided + TOO_LARGE + REFUSED)
            name = f"{seed}-{name_of(values)}"
            cases.append(pytest.param(values, seed, frames, id=name, marks=pytest.mark.long))
    metafunc.parametrize((kind, "seed", "frames"), cases)


def margins_of(receiver):
    """A function for the margin of each frame's worst bit, as (iterations, frames).

    It is positive if all bits are right, and above 1 if they are sure too: their LLRs are above 15,
    or near the most that the code and the clip allow, and no message of the decoder is wrong.
    """
    link, code = receiver.link, receiver.link.code
    sure = min(15, 0.9 * float(code.decode(np.full(code.n, receiver.clip or 15.0)).llr.min()))

    @jax.jit
    def margins(bits, received, taps=None, noise_var=None):
        if taps is None and link.streams > 1:
            taps = jaxeq.Channel(None, antennas=received.shape[1])
        trace = receiver(received, wrapped(link, taps), noise_var, trace=True).trace
        margin = jnp.nan_to_num((1 - 2 * bits) * trace.llr, nan=-np.inf).min(1) / sure
        misleads = ((1 - 2 * code.encode(bits)) * trace.decoder_llr < 0).any(1)
        return jnp.where(misleads, jnp.minimum(margin, 1), margin)

    return lambda *arguments: np.asarray(margins(*jax.tree.map(np.array, arguments)))


def has_converged(margins):
    """Whether a frame is right and sure through the second half of the iterations."""
    return (margins[..., ITERATIONS // 2 :, :] > 1).all(-2)


def past_the_edge(margins):
    """For each level but the first: whether a frame converges there, and at the one below too.

    At the edge of its waterfall it may go either way, and a short frame may just be lucky.
    """
    converged = has_converged(margins)
    return converged[1:] & converged[:-1]


def assert_alike(a, b, law, spared=0):
    """But for so many frames."""
    lost = (past_the_edge(a) & (b[1:, -1] <= 0)) | (past_the_edge(b) & (a[1:, -1] <= 0))
    assert lost.any(0).sum() <= spared, f"{law}: at (level, frame) {np.argwhere(lost).tolist()}"


def assert_none(faults, law):
    assert not faults.any(), f"{law}: at (level, frame) {np.argwhere(faults).tolist()}"


def link_of(values, length, seed):
    """With about so many data symbols, and enough known ones to learn `length` taps."""
    bits = as_constellation(values["modulation"]).bits_per_symbol
    code = CODES[values["code"]](values["symbols"] * bits // 2)
    streams = values.get("streams", 1)
    group, run = 2 * length * streams + 3, min(max(code.n // bits // streams, 1), 24)
    known = {
        "none": {},
        "preamble": {"preamble": max(group, 31)},
        "pilots": {"preamble": group, "pilots": (run, group)},
    }
    return jaxeq.Link(
        code,
        values["modulation"],
        seed=seed,
        streams=streams,
        **known[values["known"]],
        **FRAMINGS[values.get("framing", "plain")],
    )


def paths_of(link):
    """The axes of the taps after L. Several streams have one antenna more than their number."""
    return (link.streams + 1, link.streams) if link.streams > 1 else ()


def taps_for(link, random, length, is_complex):
    paths = paths_of(link)
    taps = random_channels(random, length, is_complex, math.prod(paths) * LANES)
    return taps.reshape(length, *paths, LANES) / math.prod(paths[:1]) ** 0.5


def wrapped(link, taps):
    is_plain = link.streams == 1 or isinstance(taps, jaxeq.Channel)
    return taps if is_plain else jaxeq.Channel(taps, streams=link.streams)


def sender(link):
    def send(key, taps, noise_var):
        return link.send(key, wrapped(link, taps), noise_var)

    return jax.jit(jax.vmap(send, (0, -1, None), -1))


def batches(seed, frames):
    for batch in range(-(-frames // LANES)):
        random = np.random.default_rng([seed, batch])
        yield random, jax.random.split(jax.random.key(random.integers(2**31)), LANES)


def test_the_laws_on_a_known_channel(known, seed, frames):
    link = link_of(known, known["length"], seed)
    options = {"iterations": ITERATIONS, "smoother": known["smoother"]}
    receiver = jaxeq.Receiver(link, receiver_of(known["receiver"]), **options)
    margins = margins_of(receiver)
    send = sender(link)
    is_complex = known["taps"] == "complex"
    # The manual's exceptions: without a code, EP settles on wrong symbols in a few frames.
    is_exception = (known["smoother"], known["code"]) == ("frequency", "uncoded")
    alike = functools.partial(assert_alike, spared=int(is_exception))
    # Zeros also lengthen the default filters of ffe and dfe, so compare with filters as long.
    as_long = margins
    if known["receiver"] in FILTERS:
        forward, feedback = receiver.equalizer.lengths(known["length"] + 2)
        name = f"dfe:{forward}:{feedback}" if feedback else f"ffe:{forward}"
        as_long = margins_of(jaxeq.Receiver(link, name, **options))
    # With several streams, the zeros can take map past its limit.
    points = len(alphabet_on(link.constellation, is_complex).points)
    padded_span = (known["length"] + 2) * link.streams
    takes_zeros = known["receiver"] != "map" or trellis_fits(points, padded_span)

    for random, keys in batches(seed, frames):
        taps = taps_for(link, random, known["length"], is_complex)
        noises = link.noise_var(LEVELS_DB, taps)
        sent = [(*jax.device_get(send(keys, taps, v)), taps, v) for v in noises]

        def changed(change, margins=margins, sent=sent):
            return np.array([margins(bits, *change(*inputs)) for bits, *inputs in sent])

        usual = changed(lambda *inputs: inputs)
        is_wrong = usual <= 0
        assert has_converged(usual[-1]).any(), "nothing converges, so the laws would be empty"

        is_lower = LEVELS_DB[:, None] - MUCH_LOWER_DB >= LEVELS_DB
        assert_none(
            is_lower[:, 1:] @ past_the_edge(usual) & is_wrong[:, -1], "more SNR lost a frame"
        )

        was_sure = np.maximum.accumulate(usual > 1, axis=1)
        if (known["receiver"], known["code"]) != ("ksep", "uncoded"):
            assert_none((was_sure & is_wrong).any(1), "more iterations lost a frame")

        with enable_x64(True):
            alike(usual, changed(lambda *inputs: inputs), "float32 and float64 disagree")

        # A power of two changes no rounding either.
        scale = 2.0 ** random.choice([-24, 24])
        np.testing.assert_allclose(changed(functools.partial(scaled, scale)), usual, rtol=1e-5)
        turn = np.exp(2j * np.pi * random.random()) if is_complex else -1
        gain = turn * 10 ** random.uniform(-3, 3)
        alike(usual, changed(functools.partial(scaled, gain)), "a common gain matters")
        if takes_zeros:
            bare = usual if as_long is margins else changed(lambda *inputs: inputs, as_long)
            alike(bare, changed(with_zeros), "zeros around the taps matter")
        else:
            with pytest.raises(jaxeq.InputError, match="trellis states"):
                changed(with_zeros)
        sps = 1 + (seed + known["length"] // 3) % 2  # one of the two, as each is compiled
        alike(usual, changed(functools.partial(copied, sps)), "a second branch matters")


def scaled(gain, received, taps, noise_var):
    return (gain * received).astype(received.dtype), gain * taps, abs(gain) ** 2 * noise_var


def copied(sps, received, taps, noise_var):
    """On a second antenna, or with `sps` 2 on a second phase. The likelihood stays the same."""
    if taps.ndim > 2:  # several streams, whose antennas are all copied
        return np.repeat(received, 2, 1), np.repeat(taps, 2, 1), 2 * noise_var
    if sps == 1:
        return np.stack([received] * 2, 1), jaxeq.Channel(np.stack([taps] * 2, 1)), 2 * noise_var
    received, taps = (np.repeat(x, 2, 0)[:, None] for x in (received, taps))
    return received, jaxeq.Channel(taps, sps=2), 2 * noise_var


def with_zeros(received, taps, noise_var):
    return *(np.pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1)) for x in (received, taps)), noise_var


@pytest.mark.long
def test_a_learned_channel_decodes_what_the_known_one_does(learned, seed, frames):
    """The known channel gets a much lower SNR, so that no frame is a close call."""
    models = {
        "jakes": jaxeq.Jakes(min(learned["length"], 64), 3e-4),
        "watterson": jaxeq.Watterson(1, 1),
    }
    model = models.get(learned["fading"])
    length = model.length if model else learned["length"]
    link = link_of(learned, length, seed)
    options = {"name": receiver_of(learned["receiver"]), "iterations": ITERATIONS}
    options["smoother"] = learned["smoother"]
    told = margins_of(jaxeq.Receiver(link, **options))
    learning = margins_of(jaxeq.Receiver(link, **options, fading=bool(model)))
    send = sender(link)

    @jax.jit
    @functools.partial(jax.vmap, out_axes=-1)
    def draw(key):
        paths, rows = paths_of(link), link.periods + length - 1
        keys = jax.random.split(key, math.prod(paths)) if paths else key[None]
        taps = jax.vmap(lambda key: model.draw(key, rows), 0, -1)(keys)
        return taps.reshape(rows, length, *paths) / math.prod(paths[:1]) ** 0.5

    for random, keys in batches(seed, frames):
        is_complex = learned["taps"] == "complex"
        taps = draw(keys) if model else taps_for(link, random, length, is_complex)
        noise_var = link.noise_var(30.0, taps)
        is_easy = has_converged(told(*send(keys, taps, noise_var), taps, noise_var))
        assert is_easy.any(), "nothing converges, so the law would be empty"
        found = []
        for level, gain in ((45.0, 1.0), (60.0, 1.0), (45.0, 1e-8), (45.0, 1e8)):
            bits, received = jax.device_get(send(keys, taps, link.noise_var(level, taps)))
            found.append(learning(bits, gain * received)[-1])
        assert_none(is_easy & (np.array(found) <= 0), "learning lost a frame")
