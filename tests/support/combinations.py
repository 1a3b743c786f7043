"""The table of options, the combinations that cannot be, and an easy link for each of the others.

A new value of an option is one more entry in its line. A receiver's setting brings its own values,
from its declaration.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import covertable
import equinox as eqx
import jax
import numpy as np

import jaxeq
from jaxeq.link.constellation import MODULATIONS, as_constellation
from jaxeq.receiver.registry import FILTERS, METHODS, is_reference
from jaxeq.receiver.settings import CSI, RECEIVER_SETTINGS

EBN0_DB, FRAMES = 50.0, 2
HAMMING = np.array([[1, 0, 1, 0, 1, 0, 1], [0, 1, 1, 0, 0, 1, 1], [0, 0, 0, 1, 1, 1, 1]])


class Own(jaxeq.Equalizer):
    """A user's equalizer, which gives the smoother's message."""

    conversion = "ep"
    band = 1

    def message(self, observed, prior, log_prior, belief):
        x, (shift, precision) = observed.points[:, None, None], belief.extrinsic
        return (x.conj() * shift).real - abs(x) ** 2 / 2 * precision


@dataclasses.dataclass(frozen=True)
class Rician(jaxeq.Fading):
    """A user's fading, whose first tap has a steady part."""

    gaussians: int

    def from_gaussians(self, values):
        return (0.3 * values / len(values) ** 0.5).at[0].add(0.91**0.5)


def receiver_of(name):
    return Own() if name == "own" else name


def ldpc(k, iterations=10):
    checks = HAMMING if k < 48 else jaxeq.regular_parity_check(2 * k)
    return jaxeq.LDPCCode(checks, iterations=iterations)


def turbo(k):
    size = 40 if k < 64 else k // 64 * 64
    return jaxeq.standard_code(f"lte:{size},{2 * size}")


# Each takes the number of information bits.
CODES = {
    "zero": lambda k: jaxeq.ConvolutionalCode("5,7", k),
    "unterminated": lambda k: jaxeq.ConvolutionalCode("5,7", k, termination="none"),
    "tail-biting": lambda k: jaxeq.ConvolutionalCode("5,7", k, termination="tail-biting"),
    "recursive": lambda k: jaxeq.ConvolutionalCode("7,5", k, recursive=True),
    "punctured": lambda k: jaxeq.Punctured(jaxeq.ConvolutionalCode("5,7", k), "11/10"),
    "ldpc": ldpc,
    "kept ldpc": lambda k: ldpc(k, None),
    "turbo": turbo,
    "uncoded": lambda k: jaxeq.Uncoded(2 * k),
}
# For so many bits a symbol. A tiny frame may be shorter than the channel; a long one has windows.
INFO_BITS = {"tiny": lambda _: 4, "short": lambda _: 53, "long": lambda bits: 401 * bits}

FRONT_ENDS = {
    "plain": {},
    "antennas": {"antennas": 3},
    "oversampled": {"sps": 2},
    "coloured": {"noise_correlation": (1, 0.5)},
    "all": {"antennas": 2, "sps": 2, "noise_correlation": (1, -0.4)},
}

FRAMINGS = {"plain": {}, "prefix": {"cyclic_prefix": (24, 5)}, "precoder": {"precoder": (1, 1)}}

SETTINGS = {key: setting.tested for key, setting in RECEIVER_SETTINGS.items() if setting.tested}
OPTIONS = {
    "receiver": (*METHODS, "own"),
    "modulation": MODULATIONS,
    "taps": ("real", "complex"),
    "code": tuple(CODES),
    "known": ("none", "preamble", "pilots"),
    "interleaver": ("random", "none", "block"),
    "fading": ("fixed", "block", "own", "within"),
    "front end": tuple(FRONT_ENDS),
    "streams": (1, 2),
    "framing": tuple(FRAMINGS),
    "precision": ("float32", "float64"),
    "length": tuple(INFO_BITS),
    "call": ("plain", "jit", "nested vmap", "grad", "sharded", "one frame", "sweep"),
    **SETTINGS,
}


class Refusal(NamedTuple):
    """A case with one of these values for each of these options ends in an InputError."""

    values: dict[str, tuple[str, ...]]
    message: str
    """A part of the error's, which the manual must quote."""


SMOOTHED = tuple(name for name in OPTIONS["receiver"] if not is_reference(name))
COMPLEX = tuple(name for name in MODULATIONS if as_constellation(name).is_complex)
# In the order in which they are checked.
REFUSALS = [
    Refusal({"framing": ("precoder",), "modulation": COMPLEX}, "modulo the levels of PAM"),
    Refusal({"framing": ("precoder",), "streams": (2,)}, "ties neighbouring symbols"),
    Refusal({"framing": ("precoder",), "known": ("pilots",)}, "needs one stream"),
    Refusal({"csi": CSI[1:], "known": ("none",)}, "takes more known symbols"),
    Refusal({"receiver": ("awgn",), "front end": ("coloured", "all")}, "a channel with no ISI"),
    Refusal({"receiver": FILTERS, "fading": ("within",)}, "have fixed filters"),
    Refusal({"receiver": ("ksep",), "smoother": ("frequency",)}, "EP on the time smoother"),
    Refusal(
        {"receiver": SMOOTHED, "fading": ("within",), "smoother": ("frequency",)},
        "have no one spectrum",
    ),
    Refusal(
        {"receiver": ("shortened",), "framing": ("prefix",), "smoother": ("frequency",)},
        "cannot run round a block",
    ),
]
# A sweep's fading is complex, so there is no way to ask for this.
UNSPEAKABLE = [{"call": ("sweep",), "fading": ("block", "own", "within"), "taps": ("real",)}]
# Nor can an easy link be made for this: whitening makes four taps of the two streams' shortest.
UNSPEAKABLE += [
    {
        "receiver": ("map",),
        "streams": (2,),
        "front end": ("coloured",),
        "modulation": MODULATIONS[-4:],
    }
]
IMPOSSIBLE = (*UNSPEAKABLE, *(refusal.values for refusal in REFUSALS))


def covering(strength, options=OPTIONS, avoided=IMPOSSIBLE, **search):
    """Choices in which every `strength` values meet. None is refused, which would hide the rest."""

    def not_all(values):
        tests = [{"operator": "in", "left": key, "values": list(v)} for key, v in values.items()]
        return {"operator": "not", "condition": {"operator": "and", "conditions": tests}}

    factors = {key: list(values) for key, values in options.items()}
    # covertable would search without end for a row with a value that the rules always exclude.
    for values in avoided:
        free = [key for key in values if not {*factors[key]} <= {*values[key]}]
        if len(free) == 1:
            factors[free[0]] = [x for x in factors[free[0]] if x not in values[free[0]]]
    rules = list(map(not_all, avoided))
    rows = covertable.make(factors, strength=strength, constraints=rules, **search)
    return [{key: row[key] for key in options} for row in rows]


def is_among(values, combinations):
    return any(all(values.get(key) in one[key] for key in one) for one in combinations)


def name_of(values):
    return "-".join(map(str, values.values())).replace(" ", "_")


@dataclasses.dataclass(frozen=True)
class Case:
    """One value of each option, and a link on which every receiver should decode."""

    values: dict[str, str]

    def __getitem__(self, option):
        return self.values[option]

    @functools.cached_property
    def link(self):
        bits = as_constellation(self["modulation"]).bits_per_symbol
        code = _code(self["code"], INFO_BITS[self["length"]](bits))
        options = self._known_symbols(-(-code.n // (bits * self["streams"])))
        options |= {"interleaver": self._interleaver, "streams": self["streams"]}
        return jaxeq.Link(code, self["modulation"], **options, **FRAMINGS[self["framing"]])

    @property
    def _interleaver(self):
        return "block:7" if self["interleaver"] == "block" else self["interleaver"]

    def _known_symbols(self, data):
        kinds = {
            "none": {},
            "preamble": {"preamble": 31},
            "pilots": {"pilots": (min(data, 16), 15)},
        }
        return kinds[self["known"]]

    @property
    def _front_end(self):
        features = FRONT_ENDS[self["front end"]]
        if self["streams"] == 1:
            return features
        return features | {"streams": self["streams"], "antennas": features.get("antennas", 1) + 2}

    @property
    def _paths(self):
        """The axes of the taps after L."""
        antennas = (self.channel.antennas or 1,) * self.has_antennas
        return antennas + (self["streams"],) * (self["streams"] > 1)

    @property
    def _length(self):
        """`awgn` takes a span of one symbol, and `map` of two for any constellation."""
        sps, order = self._front_end.get("sps", 1), "noise_correlation" in self._front_end
        if self["receiver"] == "map" and self["streams"] > 1:
            return 1 if order else sps
        return {"awgn": sps, "map": 2 * sps - order * sps}.get(self["receiver"], 4)

    @property
    def channel(self):
        """Mild taps, or their fading."""
        features = self._front_end
        if self["fading"] == "block":
            correlated = {"receive_correlation": 0.3, "transmit_correlation": 0.2}
            features = features | correlated if self["streams"] > 1 else features
            return jaxeq.Channel(jaxeq.Rayleigh(self._length, decay_db=15), **features)
        if self["fading"] == "own":
            return jaxeq.Channel(Rician(self._length), **features)
        if self["fading"] == "within":  # which nothing but pilots can follow
            doppler = 1e-7 if self["known"] == "preamble" else 3e-5
            return jaxeq.Channel(jaxeq.Jakes(self._length, doppler, decay_db=15), **features)
        turn = np.exp(1j * np.arange(1, 5)) if self["taps"] == "complex" else 1
        taps = np.array([0.9, 0.35, -0.2, 0.1]) * turn
        if "antennas" in features:
            taps = np.stack([np.roll(taps, i) for i in range(features["antennas"])], 1) / 2
        if "streams" in features:  # each is loudest at an antenna of its own
            taps = np.stack([np.roll(taps, s, 1) for s in range(self["streams"])], 2)
        return jaxeq.Channel(taps[: self._length], **features)

    def wrapped(self, taps):
        """What a receiver is given in place of these taps."""
        if not self._front_end:
            return taps
        antennas = self.channel.antennas or (1 if self.has_antennas else None)
        like = None if taps is None else np.ones((1, *self._paths))
        channel = jaxeq.Channel(like, **self._front_end | {"antennas": antennas})
        # Frames may follow the taps' own axes.
        return channel if taps is None else eqx.tree_at(lambda c: c.taps, channel, taps)

    @property
    def has_antennas(self):
        """Taps that change in a Channel need that axis, also for one antenna."""
        return "antennas" in self._front_end or bool(self._front_end and self["fading"] == "within")

    @property
    def _kind(self):
        return receiver_of(self["receiver"])

    @property
    def _settings(self):
        return {"iterations": 3} | {key: self[key] for key in SETTINGS}

    def receiver(self):
        tracks = self["fading"] == "within" and self["csi"] != "known"
        length = self._length if self._length <= self.channel.sps else None  # no tail shows it
        return jaxeq.Receiver(
            self.link, self._kind, fading=tracks, csi_taps=length, **self._settings
        )

    def experiment(self):
        return jaxeq.Experiment(
            channels=[self.channel],
            modulation=self["modulation"],
            code=self.link.code,
            interleaver=self._interleaver,
            receivers=[self._kind],
            ebn0=EBN0_DB,
            frames=FRAMES,
            **self._known_symbols(self.link.data_symbols // self["streams"]),
            **self._settings,
            **FRAMINGS[self["framing"]],
        )

    def ones(self):
        """Ones in the shapes and types of `frames`, which takes no tracing."""
        model, antennas = self.channel.taps, (self.channel.antennas or 1,) * self.has_antennas
        samples = (self.link.periods - 1) * self.channel.sps + self._length
        rows = (samples,) * (self["fading"] == "within")
        taps = model.shape if self["fading"] == "fixed" else (*rows, self._length, *self._paths)
        is_complex = self["taps"] == "complex"

        def ones(shape, kind):
            return np.ones((*shape, FRAMES), jax.dtypes.canonicalize_dtype(kind))

        is_iq = is_complex or self.link.constellation.is_complex
        received = ones((samples, *antennas), complex if is_iq else float)
        told = ones(taps, complex if is_complex else float), ones(antennas, float)
        return ones((self.link.code.k,), np.int8), (received, *told * (self["csi"] == "known"))

    def frames(self, ebn0_db=EBN0_DB):
        """Bits, samples, and any taps and noise variance. Frames are on the last axis of each."""
        model, antennas, sps = self.channel.taps, self.channel.antennas, self.channel.sps

        def drawn(key):
            if self["fading"] != "within":
                return model.draw(key)
            return model.draw(key, (self.link.periods - 1) * sps + model.length)

        def frame(key):
            (sending, fading), taps = jax.random.split(key), model
            if self["fading"] != "fixed":
                taps = jax.vmap(drawn, 0, -1)(jax.random.split(fading, math.prod(self._paths)))
                taps = taps.reshape(*taps.shape[:-1], *self._paths)
            taps = taps.real if self["taps"] == "real" else taps
            noise_var = self.link.noise_var(ebn0_db, taps) * np.ones(
                (antennas or 1,) * self.has_antennas
            )
            bits, received = self.link.send(sending, self.wrapped(taps), noise_var)
            return bits, (received, taps, noise_var) if self["csi"] == "known" else (received,)

        return jax.vmap(frame, out_axes=-1)(jax.random.split(jax.random.key(0), FRAMES))


@functools.cache
def _code(name, info_bits):
    return CODES[name](info_bits)
