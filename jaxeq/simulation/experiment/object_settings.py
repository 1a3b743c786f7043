"""From a receiver or a link back to the settings that make it."""

from typing import Any

import jax
import numpy as np

from jaxeq.checks import InputError, is_traced
from jaxeq.link.codes.code import Code
from jaxeq.link.constellation import MODULATIONS, as_constellation
from jaxeq.link.interleavers import NONE
from jaxeq.link.layout import make_layout
from jaxeq.link.link import Link
from jaxeq.numerics.arrays import AnyArray
from jaxeq.receiver.iteration import Schedule
from jaxeq.receiver.receiver import Receiver, settings_of
from jaxeq.receiver.registry import is_built_in
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer
from jaxeq.receiver.s3_equalizers.part import as_part
from jaxeq.receiver.settings import RECEIVER_SETTINGS, Saved


def kind_of(receiver: Receiver) -> str | Equalizer:
    """The `name` argument that gives this receiver again: a built-in name or an equalizer."""
    is_ours = as_part(receiver.equalizer) is receiver.equalizer
    return receiver.name if is_ours and is_built_in(receiver.name) else receiver.equalizer


def receiver_settings(receiver: Receiver) -> dict[str, Any]:
    """The keyword arguments that give this receiver again, as plain Python values."""
    if is_traced(receiver):
        raise InputError("this receiver holds traced values: use it outside jit, vmap and grad")
    settings = {}
    for key, value in settings_of(receiver).items():
        setting = RECEIVER_SETTINGS[key]
        if key in Schedule._fields:
            value = np.asarray(value, float)
        value = np.asarray(value).tolist()
        # This keeps the files and fingerprints of older releases as they are.
        if setting.saved is not Saved.UNLESS_DEFAULT or value != setting.default:
            settings[key] = value
    return settings


def check_describable(receiver: Receiver) -> None:
    """Refuse a receiver that its settings would not give again."""
    again = Receiver(receiver.link, kind_of(receiver), **receiver_settings(receiver))
    given, made = (jax.tree.structure((r.equalizer, r.conversion)) for r in (receiver, again))
    if given != made:  # type: ignore[operator]
        raise InputError(
            "this Receiver's parts were exchanged after it was made: make it anew, with your "
            "equalizer in place of its name, and with the conversion in that equalizer's class"
        )


def interleaver_setting(link: Link) -> str | None:
    """The text of an interleaver that the link was given; None for a random one."""
    if not link.has_own_interleaver:
        return None
    order = np.asarray(link.interleaver)
    return NONE if (np.diff(order) == 1).all() else ",".join(map(str, order.tolist()))


def link_settings(link: Link) -> dict[str, Any]:
    """The settings of an `Experiment` that give this link again, but for its interleaver."""
    names = (name for name in MODULATIONS if as_constellation(name) == link.constellation)
    return {
        "modulation": next(names, link.constellation),
        "streams": link.streams if link.streams > 1 else None,
        "cyclic_prefix": (blocks := link.layout.blocks) and (blocks.size, blocks.prefix),
        "precoder": link.precoding and link.precoding.coefficients,
        **code_settings(link.code),
        **_known_symbols(link),
    }


def code_settings(code: Code) -> dict[str, Any]:
    """The settings of an `Experiment` that give this code: as text if possible, or the object."""
    settings = {"code": code, "info_bits": code.k, "termination": None, "puncture": None}
    return settings | dict(code.code_facts().settings)


def _known_symbols(link: Link) -> dict[str, Any]:
    """A link's preamble and pilots as settings: counts for the usual symbols, or the symbols."""
    layout, streams = link.layout.without_blocks(), link.streams
    lead = layout.lead // streams
    preamble, rest = np.split(np.reshape(layout.known, (-1, streams)), [lead])
    is_pilot = np.asarray(layout.gain)[layout.lead :: streams] == 0

    def usual(preamble: int, pilots: tuple[int, int] | None) -> AnyArray:
        made = make_layout(link.data_symbols, link.constellation, preamble, pilots, streams)
        return made.known.reshape(-1, streams)

    def spelled(symbols: np.ndarray, is_usual: bool) -> int | list[Any]:
        given = symbols if streams > 1 else symbols[:, 0]
        return len(symbols) if is_usual else given.astype(complex).tolist()

    is_usual = np.allclose(usual(lead, None)[:lead], preamble)
    settings = {"preamble": spelled(preamble, is_usual), "pilots": None}
    if not is_pilot.any():
        return settings
    run = int(is_pilot.argmax())
    group = rest[run : run + is_pilot.sum() // (link.data_symbols // streams // run)]
    is_usual = np.allclose(usual(0, (run, len(group))), rest)
    return settings | {"pilots": (run, spelled(group, is_usual))}
