"""From a receiver or a link back to the settings that make it."""

from typing import Any

import numpy as np

from jaxeq.checks import InputError
from jaxeq.codes.code import Code, Uncoded
from jaxeq.codes.convolutional import ConvolutionalCode, spelling_of
from jaxeq.codes.punctured import Punctured
from jaxeq.equalizers.discrete import Discrete, rule_of
from jaxeq.equalizers.equalizer import Equalizer
from jaxeq.equalizers.outputs import EQUALIZERS, settings_of
from jaxeq.link.constellation import MODULATIONS, as_constellation
from jaxeq.link.layout import make_layout
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import AnyArray
from jaxeq.numerics.tracers import is_traced
from jaxeq.receiver.methods import is_built_in
from jaxeq.receiver.receiver import Receiver


def kind_of(receiver: Receiver) -> str | Equalizer:
    """What `Receiver` takes for its name."""
    is_ours = type(receiver.equalizer) in map(type, EQUALIZERS.values())
    return receiver.name if is_ours and is_built_in(receiver.name) else receiver.equalizer


def receiver_settings(receiver: Receiver) -> dict[str, Any]:
    """The keyword arguments that give this receiver again, as plain Python values."""
    if is_traced(receiver):
        raise InputError("this receiver holds traced values: use it outside jit, vmap and grad")
    equalizer = receiver.equalizer
    rule, settable = rule_of(equalizer), settings_of(equalizer)
    lags = rule.lags if "pga_size" in settable else None
    schedules = "damping", "equalizer_scale", "decoder_scale"
    return {
        "iterations": receiver.iterations,
        **{name: np.asarray(getattr(receiver, name), float).tolist() for name in schedules},
        "rho": None if rule.rho is None else float(rule.rho),
        "pga_size": rule.size if "pga_size" in settable and lags is None else None,
        "lags": lags and list(lags),
        "inner_iterations": receiver.conversion.inner_iterations,
        "ep_rule": receiver.conversion.ep_rule,
        "clip": receiver.clip,
        "temperature": None if rule.temperature is None else float(rule.temperature),
        "exact_sums": isinstance(equalizer, Discrete) and equalizer.exact,
        "csi": receiver.csi,
        "csi_taps": receiver.csi_taps,
        "fading": receiver.fading,
        "smoother": receiver.smoother,
    }


def link_settings(link: Link) -> dict[str, Any]:
    """The settings of an `Experiment` that give this link again, but for its interleaver."""
    names = (name for name in MODULATIONS if as_constellation(name) == link.constellation)
    return {
        "modulation": next(names, link.constellation),
        **code_settings(link.code),
        **_known_symbols(link),
    }


def code_settings(code: Code) -> dict[str, Any]:
    """The code is text where that says it all, and otherwise the code itself."""
    settings = {"code": code, "info_bits": code.k, "termination": None, "puncture": None}
    if type(code) is Punctured and (inner := code_settings(code.code))["puncture"] is None:
        return inner | {"puncture": code.pattern}
    if type(code) is ConvolutionalCode:
        return settings | dict(zip(("code", "termination"), spelling_of(code)))
    return settings | {"code": "none"} if type(code) is Uncoded else settings


def _known_symbols(link: Link) -> dict[str, Any]:
    """Counts where the symbols are the usual ones, and otherwise the symbols themselves."""
    layout = link.layout
    preamble, rest = np.split(np.asarray(layout.known), [layout.lead])
    is_pilot = np.asarray(layout.gain)[layout.lead :] == 0

    def usual(preamble: int, pilots: tuple[int, int] | None) -> AnyArray:
        return make_layout(link.data_symbols, link.constellation, preamble, pilots).known

    def spelled(symbols: np.ndarray, is_usual: bool) -> int | list[complex]:
        return len(symbols) if is_usual else symbols.astype(complex).tolist()

    is_usual = np.allclose(usual(len(preamble), None)[: len(preamble)], preamble)
    settings = {"preamble": spelled(preamble, is_usual), "pilots": None}
    if not is_pilot.any():
        return settings
    run = int(is_pilot.argmax())
    group = rest[run : run + is_pilot.sum() // (link.data_symbols // run)]
    is_usual = np.allclose(usual(0, (run, len(group))), rest)
    return settings | {"pilots": (run, spelled(group, is_usual))}
