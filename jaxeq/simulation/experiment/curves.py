"""From an experiment's grid to its curves, each checked and ready to run."""

import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxeq.checks import InputError, errors_about, overridden
from jaxeq.link.codes.code import Code, mother_codes
from jaxeq.link.constellation import Constellation
from jaxeq.link.interleavers import RANDOM
from jaxeq.link.link import Link
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.receiver.memory import check_memory
from jaxeq.receiver.parts import parts_of, smoother_on
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.registry import (
    PAPER_RECEIVERS,
    USERS_CONVERSIONS,
    is_reference,
    method_of,
)
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer
from jaxeq.receiver.settings import RECEIVER_SETTINGS, Saved, settings_saved
from jaxeq.simulation.experiment.channels import NamedChannel
from jaxeq.simulation.experiment.fingerprints import (
    equalizer_fingerprint,
    receiver_fingerprint,
    subclass_fingerprint,
)
from jaxeq.simulation.experiment.links import Interleaver, link_of_curve
from jaxeq.simulation.experiment.object_settings import (
    check_describable,
    kind_of,
    receiver_settings,
)
from jaxeq.simulation.experiment.params import Params
from jaxeq.simulation.experiment.settings import Experiment, receivers_in
from jaxeq.simulation.frames.job import Job
from jaxeq.simulation.frames.source import FrameSource
from jaxeq.simulation.frames.subclasses import check_simulable
from jaxeq.simulation.rare.sampler import check_population
from jaxeq.simulation.results.labels import Labels, curve_key, digest, with_words

Kind: TypeAlias = str | Equalizer | Receiver
Receivers: TypeAlias = Sequence[Kind] | Mapping[str, Kind] | None

# The settings of a receiver that follow from the sweep's link, unless a `Receiver` has set them.
_OF_THE_LINK = ("csi", "csi_taps", "smoother")
# The others that a sweep can set. A built-in reference keeps its own values of these.
_TUNABLE = tuple(
    key
    for key, setting in RECEIVER_SETTINGS.items()
    if setting.flag and key not in ("iterations", "exact_sums", *_OF_THE_LINK)
)
_log = logging.getLogger("jaxeq")


class Curve(NamedTuple):
    labels: Labels
    receiver: Receiver
    job: Job


class _Variant(NamedTuple):
    """A receiver, with one value of each setting that the grid varies for it."""

    kind: str | Equalizer
    options: dict[str, Any]
    origin: str = ""
    """The words that set a tuned receiver, or a `Receiver`, apart from the built-in one."""
    first_origin: str | None = None
    """Those that earlier versions had in their place, and that the curve's key still has."""
    suffix: str = ""
    """The words for the varied settings, which end the curve's name."""
    fingerprint: str | None = None
    """A digest of the settings that the curve's labels do not show."""


def build_curves(
    e: Experiment,
    given: Experiment,
    params: Params | None,
    code: Code,
    interleavers: list[Interleaver],
    links: list[tuple[str, str | Constellation, NamedChannel]],
    receivers: Receivers,
) -> list[Curve]:
    """Build a curve for each combination of receiver, link and setting.

    Each of `links` is a modulation's label, that modulation, and a channel.

    `e` has the usual values filled in, and `given` has not.
    """
    first = next((r for r in receivers_in(e) if isinstance(r, Receiver)), None)
    titles = receivers if isinstance(receivers, Mapping) else itertools.repeat(None)
    kinds = receivers.values() if isinstance(receivers, Mapping) else receivers or PAPER_RECEIVERS
    orders: list[Interleaver | None] = [*interleavers] or [None]
    curves: list[Curve] = []
    for (label, modulation, channel), (title, kind) in itertools.product(links, zip(titles, kinds)):
        own = kind if isinstance(kind, Receiver) else None
        try:
            for order in orders:
                streams = channel.model.streams or 1
                link, name = link_of_curve(
                    e, code, modulation, streams, order, own or first, bool(own)
                )
                place = {"channel": channel.label, "modulation": label, "interleaver": name}
                smoothers = (None,) if is_reference(kind) else e.smoother or (None,)
                variants = _variants(given, params, kind, link)
                for choice in itertools.product(variants, e.csi, smoothers):
                    curves.append(_curve(e, link, channel, place, title, *choice))
        except InputError as error:
            where = f"on {channel.label} with {label}: {error}"
            if receivers or not is_reference(kind):
                name = title or (kind.name if isinstance(kind, Receiver) else parts_of(kind).name)
                raise InputError(f"{name} {where}") from None
            _log.warning("left out %s", where)
    is_varied = len({curve.labels["interleaver"] for curve in curves}) > 1
    for labels in (curve.labels for curve in curves):
        is_unusual = bool(interleavers) and labels["interleaver"] != RANDOM
        if len(interleavers) > 1 or ((is_varied or is_unusual) and not isinstance(receivers, dict)):
            labels |= with_words(labels, [f"interleaver={labels['interleaver']}"])
    return list({curve_key(curve.labels): curve for curve in curves}.values())


def _variants(e: Experiment, params: Params | None, kind: Kind, link: Link) -> Iterator[_Variant]:
    """Each combination of the settings that apply to a receiver. `e` has only the user's own."""
    if isinstance(kind, Receiver):
        yield _variant_of(kind, e, link)
        return
    name, equalizer, conversion = parts_of(kind)
    if params and name == params.receiver:
        with errors_about(params.path):
            kind = params.kind(None if isinstance(kind, str) else kind)
        settings = params.settings | {
            "exact_sums": e.exact_sums or params.settings.get("exact_sums", False)
        }
        if params.link["channel"] is not None:  # tuning has followed whatever fading it had
            settings.pop("fading", None)
        yield _Variant(kind, settings, ", tuned")
        return
    of_parts = [key for key in _TUNABLE if key in (*equalizer.settings, *conversion.settings)]
    if is_reference(kind):
        ignored = [key for key in of_parts if getattr(e, key)]
        ignored += ["smoother"] if e.smoother and equalizer.reads_smoother else []
        if ignored:
            _log.info("%s is a reference, and keeps its own %s", name, " and ".join(ignored))
        yield _Variant(kind, {})
        return
    acting = (key for key in _TUNABLE if key in of_parts or RECEIVER_SETTINGS[key].is_universal)
    axes = {
        key: given if RECEIVER_SETTINGS[key].makes_a_grid else [given]
        for key in acting
        if (given := getattr(e, key)) is not None
    }
    symbols = {key: RECEIVER_SETTINGS[key].symbol or key for key in reversed(axes) if axes[key][1:]}
    for values in itertools.product(*axes.values()):
        chosen = dict(zip(axes, values))
        suffix = "".join(f", {symbol}={_compact(chosen[key])}" for key, symbol in symbols.items())
        yield _Variant(kind, chosen, suffix=suffix)


def _variant_of(receiver: Receiver, e: Experiment, link: Link) -> _Variant:
    """The settings of a `Receiver` object, which keeps them all. The sweep fills any left open."""
    if receiver.link.constellation != link.constellation:
        raise InputError(
            "this Receiver was made for another modulation: sweep that, or make it on this one"
        )
    if receiver.link.streams != link.streams:
        raise InputError(
            f"this Receiver was made for streams={receiver.link.streams}: sweep that, or make its "
            f"Link with streams={link.streams}"
        )
    check_simulable(receiver)
    check_describable(receiver)
    kind = kind_of(receiver)
    settings = {key: x for key, x in receiver_settings(receiver).items() if x is not None}
    given = {key: getattr(e, key) for key in (*_TUNABLE, "exact_sums")}
    unused = [key for key, value in given.items() if value is not None and value is not False]
    for key in _OF_THE_LINK:
        if key in settings and getattr(e, key) not in (None, settings[key], (settings[key],)):
            unused.append(key)
    if unused:
        _log.warning("the Receiver %s keeps its own %s", receiver.name, " and ".join(unused))
    origins = _differences(receiver, e.iterations), ", custom" if isinstance(kind, str) else ""
    return _Variant(kind, settings, *origins, fingerprint=receiver_fingerprint(kind, settings))


def _differences(receiver: Receiver, iterations: int | None) -> str:
    """Words for the settings in which a receiver differs from the usual one of its name."""
    usual = Receiver(receiver.link, kind_of(receiver), iterations=receiver.iterations)
    defaults, words = receiver_settings(usual) | {"iterations": iterations}, ""
    for key, value in receiver_settings(receiver).items():
        if value != defaults.get(key) and key not in ("csi", "smoother", "fading"):  # named later
            name, text = RECEIVER_SETTINGS[key].symbol or key, _compact(value)
            is_schedule = " " in text and key != "lags"
            words += f", {name} by iteration" if is_schedule else f", {name}={text}"
    return words


def _curve(
    e: Experiment,
    link: Link,
    channel: NamedChannel,
    place: Labels,
    title: str | None,
    variant: _Variant,
    csi: str,
    smoother: str | None,
) -> Curve:
    """Build one curve. `place` has its link's labels, and `title` is the user's name for it."""
    kind, options = variant.kind, variant.options
    is_bound = parts_of(kind).equalizer.needs_flat_channel
    csi = "known" if is_bound else options.get("csi", csi)  # a bound stays a bound
    source = FrameSource(channel.model, e.seed, csi_error=e.csi_error, flat=is_bound)
    must_follow = csi != "known" and source.channel.changes
    usual: dict[str, Any] = {"iterations": e.iterations, "csi_taps": e.csi_taps}
    usual |= {"exact_sums": e.exact_sums, "fading": must_follow}
    own: dict[str, Any] = {"csi": csi, "smoother": options.get("smoother") or smoother}
    receiver = Receiver(link, kind, **usual | options | own)
    job = Job(source.loop_of(receiver), source, e.early_stop)
    check_memory(job.frame_bytes, 1)
    if e.rare:
        check_population(job)

    fitted, domain, conversion = job.loop.equalizer, job.loop.smoother, receiver.conversion
    ending = variant.suffix
    # A name that the user gave gains only what tells its curves apart.
    if domain is not smoother_on(link, fitted, conversion, None, job.loop.channel):
        ending += f", smoother={domain.name}" * (not title or len(e.smoother or ()) > 1)
    if csi != "known":
        ending += f", csi={csi}" * (not title or len(e.csi) > 1)
    name = (title or receiver.name + variant.origin) + ending
    labels = place | {
        "receiver": receiver.name,
        "curve": name,
        "csi": csi,
        "smoother": domain.name,
        "rho": receiver.rho,
        "pga_size": fitted.lag_rule().size if "pga_size" in fitted.settings else None,
        "damping": _compact(receiver.damping),
        "inner_iterations": conversion.inner_iterations,
        "ep_rule": conversion.ep_rule if "ep_rule" in conversion.settings else "",
        "clip": receiver.clip,
        "sums": "rounded" if fitted.has_rounded_sums else "exact",
        "algorithm": _algorithm(kind, job.loop),
    }
    # Settings without a column in the tables tell curves apart all the same.
    settings = receiver_settings(receiver)
    labels |= {key: settings[key] for key in settings_saved(Saved.UNLESS_DEFAULT) & settings.keys()}
    own_equalizer = None if isinstance(kind, str) else equalizer_fingerprint(kind)
    hidden = {
        "first_name": not title
        and variant.first_origin not in (None, variant.origin)
        and f"{receiver.name}{variant.first_origin}{ending}",
        "fingerprint": variant.fingerprint or own_equalizer,
        "own_fading": channel.fingerprint,
        "own_link": subclass_fingerprint(link) if overridden(link) else None,
        "own_decoder": _decoder_fingerprint(link.code) if isinstance(e.code, Code) else None,
        "ignores_fading": must_follow and not receiver.fading,
    }
    return Curve(labels | {key: value for key, value in hidden.items() if value}, receiver, job)


def _decoder_fingerprint(code: Code) -> str:
    """A digest of the decoder of a code that is given as an object.

    A folder's own digest covers only the encoder.
    """
    return digest([*map(subclass_fingerprint, mother_codes(code)), code.code_facts().given_rounds])


def _algorithm(kind: str | Equalizer, loop: TurboLoop) -> int:
    """A number that rises whenever any part of the receiver changes its counts."""
    if isinstance(kind, str):
        return loop.revision + method_of(kind).algorithm
    # A user's equalizer shares all its other parts with a built-in receiver.
    twin = method_of(USERS_CONVERSIONS[kind.conversion])
    return loop.revision + kind.version + twin.algorithm - 1


def _compact(values: ArrayLike) -> str:
    """A setting as text for a label: one value if a schedule is constant, or else all of them."""
    words = [
        str(x) if isinstance(x, (str, bool, type(None))) else f"{x:.6g}"
        for x in np.atleast_1d(values).tolist()
    ]
    return words[0] if len(set(words)) == 1 else " ".join(words)
