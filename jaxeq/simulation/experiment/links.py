"""The link of each curve: the sweep's own, with whatever a `Receiver` brings to it."""

import hashlib
import logging
import math
import os
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxeq.checks import InputError, errors_about, overridden
from jaxeq.files.links.permutation import read_permutation
from jaxeq.link.codes.code import Code
from jaxeq.link.constellation import Constellation, as_constellation
from jaxeq.link.interleavers import NONE, RANDOM, interleaver_of, is_interleaver_name
from jaxeq.link.link import Link, data_symbols_of
from jaxeq.receiver.receiver import Receiver
from jaxeq.simulation.experiment.settings import Experiment

_log = logging.getLogger("jaxeq")


class Interleaver(NamedTuple):
    label: str
    """A name that tells this permutation from any other, given the sweep's seed."""
    order: np.ndarray


def interleavers_of(e: Experiment, bits: int) -> list[Interleaver]:
    """The interleavers that the settings give, without repeats; none if they leave it open."""
    found = (_interleaver(spec, bits, e.seed) for spec in e.interleaver or ())
    return list({each.label: each for each in found}.values())


def _interleaver(spec: object, bits: int, seed: int) -> Interleaver:
    if isinstance(spec, str) and is_interleaver_name(spec):
        with errors_about(f"interleaver {spec}"):
            return Interleaver(spec, interleaver_of(spec, bits, seed))
    name = Path(spec).name if isinstance(spec, (str, os.PathLike)) else "own"
    order = read_permutation(spec) if isinstance(spec, (str, os.PathLike)) else np.asarray(spec)
    if order.size != bits:
        raise InputError(
            f"the interleaver ({name}) has {order.size} places, but the code has {bits} bits, its "
            "tail included: change info_bits, or give another interleaver"
        )
    return _labelled(interleaver_of(order, bits, seed), name, seed)


def _labelled(order: np.ndarray, name: str, seed: int) -> Interleaver:
    for usual in (RANDOM, NONE):
        if np.array_equal(order, interleaver_of(usual, len(order), seed)):
            return Interleaver(usual, order)
    digest = hashlib.sha256(np.asarray(order, "<i4").tobytes()).hexdigest()
    return Interleaver(f"{name} {digest[:8]}", order)


def link_of_curve(
    e: Experiment,
    code: Code,
    modulation: str | Constellation,
    streams: int,
    given: Interleaver | None,
    receiver: Receiver | None,
    is_its_curve: bool,
) -> tuple[Link, str]:
    """A curve's link and its interleaver's label. `given` is the sweep's interleaver, if any.

    A `receiver` brings its interleaver and its link's class. It lends them to the curves of named
    receivers, for which `is_its_curve` is false.
    """
    own = receiver.link if receiver else None
    fits = own is not None and own.code.n == code.n
    insists = own is not None and bool(own.has_own_interleaver)
    if own and insists and not (fits or given):
        raise InputError(
            f"the Receiver's interleaver has {own.code.n} places, but this sweep's code has "
            f"{code.n} bits: give the sweep an interleaver, such as random, or keep the length"
        )
    if own and fits and (not given or (insists and is_its_curve)):
        chosen = _labelled(np.asarray(own.interleaver), "own" if insists else RANDOM, e.seed)
        if given and not np.array_equal(given.order, chosen.order):
            _log.warning("the Receiver %s keeps its own interleaver", receiver and receiver.name)
    else:
        chosen = given or _interleaver(RANDOM, code.n, e.seed)
        insists = chosen.label != RANDOM
    link = Link(
        code,
        modulation,
        interleaver=chosen.order,
        preamble=e.preamble,
        pilots=e.pilots,
        streams=streams,
        cyclic_prefix=e.cyclic_prefix,
        precoder=e.precoder,
    )
    link = eqx.tree_at(lambda x: x.has_own_interleaver, link, np.array(insists))
    return link if own is None or not overridden(own) else _as_subclass(own, link), chosen.label


def _as_subclass(own: Link, link: Link) -> Link:
    """A user's subclass of `Link`, with the sweep's interleaver. Nothing else of it may differ."""
    if not eqx.tree_equal(*((x.code, x.constellation, x.layout, x.precoding) for x in (own, link))):
        raise InputError(
            f"{type(own).__name__} has its own {min(overridden(own))}, so the sweep cannot give it "
            "another code, length, modulation, streams or known symbols: make the link with those"
        )

    def interleaving(x: Link) -> tuple[np.ndarray, ...]:
        return x.interleaver, x.deinterleaver, x.has_own_interleaver

    return eqx.tree_at(interleaving, own, interleaving(link))


def modulation_label(index: int, modulation: object) -> str:
    return modulation if isinstance(modulation, str) else f"custom-{index + 1}"


def ebn0_of(level: float, offset: float) -> float:
    """The Eb/N0 of a level that lies `offset` above it, rounded, as it names a point."""
    return round(level - offset, 9) + 0.0


def esn0_offset(k: int, n: int, modulation: str | Constellation, streams: int = 1) -> float:
    """The difference Es/N0 − Eb/N0 in dB, for a code and a modulation."""
    return 10 * math.log10(k / data_symbols_of(n, as_constellation(modulation), streams))
