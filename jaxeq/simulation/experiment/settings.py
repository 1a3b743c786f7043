"""The description of a sweep.

Each setting is declared once: here, or in receiver/settings.py if it is a receiver's. Its key in a
sweep file, its check, its flag, its help and its share in a folder's identity all follow from that.
"""

import dataclasses
import inspect
import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from jaxeq import limits
from jaxeq.checks import InputError, errors_about, one_of
from jaxeq.files import values
from jaxeq.files.notation import relative_to
from jaxeq.files.toml import read_toml
from jaxeq.files.values import LINK_CHECKS
from jaxeq.link.channels.taps import PRESETS
from jaxeq.link.codes.names import TERMINATIONS
from jaxeq.link.constellation import MODULATIONS
from jaxeq.receiver.registry import METHODS, receiver_name
from jaxeq.receiver.settings import RECEIVER_SETTINGS
from jaxeq.setting import (
    LINK,
    RECEIVER,
    STOP,
    Flag,
    IdentityRole,
    Setting,
    count,
    listed,
    names,
    real,
    several,
    switch,
)
from jaxeq.simulation.experiment.lists import checked_or_several

FILE_VERSION = 1


T = TypeVar("T")


def _setting(*declaration: Any, **options: Any) -> Any:
    """A dataclass field that carries a `Setting` with these arguments."""
    setting = Setting(*declaration, **options)
    return dataclasses.field(default=setting.default, metadata={"setting": setting})


def _with_receiver_settings(cls: type[T]) -> type[T]:
    """Give a class a field for each setting of a receiver that has a flag."""
    for key, setting in RECEIVER_SETTINGS.items():
        if setting.flag:
            cls.__annotations__ = cls.__annotations__ | {key: Any}
            setattr(cls, key, _setting(*setting.for_sweep()))
    return cls


def _receivers(key: str, value: object) -> tuple[object, ...] | dict[str, object]:
    """Check a list of receivers and drop its repeats; or a dict from their curves' names."""
    if not isinstance(value, Mapping):
        found = map(_receiver, names(key, value))
        return tuple({item if isinstance(item, str) else id(item): item for item in found}.values())
    named = {_curve_name(name): _receiver(value[name]) for name in listed(key, list(value))}
    if len(named) < len(value):
        raise InputError(f"two names in {key} differ only in their spaces: rename one")
    return named


def _receiver(item: object) -> object:
    """Check one receiver: a name, or what looks like an `Equalizer` or a `Receiver`.

    Testing for those classes would import JAX.
    """
    if isinstance(item, (str, os.PathLike)) and os.fspath(item).endswith(".json"):
        raise InputError(f"{item} is a file, not a receiver's name: give it as params")
    return item if hasattr(item, "message") or hasattr(item, "loop_on") else receiver_name(item)


def _curve_name(name: object) -> str:
    """Check a curve's name, and tidy it as reading it back from a table would."""
    if not isinstance(name, str) or not (text := " ".join(name.split())).isprintable() or not text:
        raise InputError(f"a curve's name must be printable text, not {name!r:.60}")
    return text.replace(", rho=", ", ρ=")


_FRAMES = count(1, limits.FRAMES)
_ITERATIONS = count(1, limits.ITERATIONS)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
@_with_receiver_settings
class Experiment:
    """The settings of a sweep: a Monte Carlo simulation of error rates against Eb/N0.

    `run_sweep` runs it. Each argument is also a flag of `jaxeq sweep` and a key in a sweep file;
    docs/sweeps.md says more about them. None stands for the default.

    Any setting that changes a count may be a list, which gives a curve for each combination.
    In Python,
    a channel may also be an array, a `Fading` or a `Channel`; a modulation a `Constellation`; the
    code a `Code`; an interleaver an array; and a receiver an `Equalizer` or a `Receiver`. A
    `Receiver` keeps its own settings, and its link supplies the default code, interleaver,
    modulation and known symbols. If `receivers` is a dict, its keys name the curves.
    """

    # fmt: off
    channels: Any = _setting(
        LINK, values.channels, Flag.TEXTS, "CHANNEL",
        f"{', '.join(PRESETS)}; taps such as 0.8,-0.5,0.3+0.1j; a .txt, .csv, .xlsx, .npy or .mat "
        "file; a capture's channel.json; a Touchstone file or a response in time, with --baud; "
        "faster than Nyquist, as ftn:TAU:ROLLOFF; block "
        "fading, as rayleigh:L[:exp[:DB]][:unit]; a file with a row for each of many responses, as "
        "measured:FILE[:unit]; or fading within a frame, as "
        "jakes:L:DOPPLER[:exp[:DB]] or watterson:MS:HZ[:BAUD]",
        usual="proakis_c", role=IdentityRole.CONTENT,
    )
    # These eight make their mark on a folder's identity through the channels.
    antennas: Any = _setting(
        LINK, several(count(1, limits.ANTENNAS)), Flag.NUMBERS, "N",
        "receiving antennas, which fade independently or have a column each in a file of taps; "
        "Eb/N0 counts the energy of all together (default 1)",
        role=IdentityRole.NONE,
    )
    streams: Any = _setting(
        LINK, several(count(1, limits.STREAMS)), Flag.NUMBERS, "N",
        "streams that are sent at once and share one codeword; fixed taps are then an array of "
        "(L, antennas, streams) (default 1)",
        role=IdentityRole.NONE,
    )
    receive_correlation: Any = _setting(
        LINK, values.correlation, Flag.TEXT, "R",
        "the correlation of the fading at neighbouring antennas, such as 0.7, which falls "
        "exponentially with their distance; or a matrix, such as '1,0.7;0.7,1' (default 0)",
        role=IdentityRole.NONE,
    )
    transmit_correlation: Any = _setting(
        LINK, values.correlation, Flag.TEXT, "R", "the same between the streams (default 0)",
        role=IdentityRole.NONE,
    )
    sps: int | None = _setting(
        LINK, count(1, limits.SPS), Flag.NUMBER, "N",
        "samples per symbol, of the taps and of the received signal (default 1, and 2 for ftn)",
        role=IdentityRole.NONE,
    )
    noise_correlation: Any = _setting(
        LINK, values.numbers_of, Flag.TEXTS, "R",
        "the noise's autocorrelation at lags of 0, 1, ... samples, such as 1,0.5 (default: white "
        "noise)",
        role=IdentityRole.NONE,
    )
    baud: float | None = _setting(
        LINK, real(1, 1e15), Flag.NUMBER, "RATE",
        "the symbol rate for a Touchstone file or a response in time, such as 26.5625e9",
        role=IdentityRole.NONE,
    )
    ports: Any = _setting(
        LINK, values.ports, Flag.TEXTS, "P",
        "the ports of a Touchstone file: in+,in-,out+,out-, or in,out (default: detected)",
        role=IdentityRole.NONE,
    )
    modulation: Any = _setting(
        LINK, values.modulations, Flag.TEXTS, "NAME", ", ".join(MODULATIONS),
        usual="bpsk", role=IdentityRole.CONTENT,
    )
    code: Any = _setting(
        LINK, LINK_CHECKS["code"], Flag.TEXT, "CODE",
        "a convolutional code's octal generators, or 1,33/23 or rsc:23,33 for a recursive "
        "one; ldpc:LENGTH,COLUMN_WEIGHT,ROW_WEIGHT; 5g:K,N; wifi:648,1/2; the turbo code "
        "lte:K or lte:K,N; a file with a parity-check matrix; or none",
        usual="23,35", role=IdentityRole.CONTENT,
    )
    termination: str | None = _setting(
        LINK, LINK_CHECKS["termination"], Flag.TEXT, "HOW",
        f"how a convolutional code ends: {', '.join(TERMINATIONS)}",
        usual="zero", role=IdentityRole.UNLESS_USUAL,
    )
    puncture: str | None = _setting(
        LINK, LINK_CHECKS["puncture"], Flag.TEXT, "PATTERN",
        "the coded bits to send (1) and to leave out (0), with a row for each generator, such as "
        "101/110",
    )
    info_bits: int | None = _setting(
        LINK, LINK_CHECKS["info_bits"], Flag.NUMBER, "K",
        "information bits in a frame (default 2048; an LDPC or turbo code sets its own)",
        role=IdentityRole.CONTENT,
    )
    interleaver: Any = _setting(
        LINK, values.interleavers, Flag.TEXTS, "HOW",
        "random; none; s-random:S; block:ROWS, which is written by rows and read by columns; or a "
        "file with a permutation (default random)",
        role=IdentityRole.NONE,
    )
    preamble: Any = _setting(
        LINK, values.known_symbols, Flag.NUMBER, "N", "known symbols in front of each frame",
        usual=0, role=IdentityRole.UNLESS_USUAL,
    )
    pilots: Any = _setting(
        LINK, LINK_CHECKS["pilots"], Flag.TEXT, "D:P",
        "P known symbols after every D data symbols, written D:P",
        role=IdentityRole.UNLESS_USUAL,
    )
    cyclic_prefix: Any = _setting(
        LINK, values.cyclic_prefix, Flag.TEXT, "N:P",
        "send blocks of N symbols, each with a cyclic prefix of P, which Eb/N0 does not count",
        role=IdentityRole.UNLESS_USUAL,
    )
    precoder: Any = _setting(
        LINK, values.precoder, Flag.TEXT, "C",
        "a precoder modulo the PAM levels, by its denominator's coefficients: 1,1 is 1/(1 + D)",
        role=IdentityRole.UNLESS_USUAL,
    )
    csi_error: float = _setting(
        LINK, real(0, 100), Flag.NUMBER, "X",
        "the energy of a random error in the taps that the receiver is given, relative to the "
        "channel's: 0.01 is -20 dB",
        default=0.0,
    )
    normalize: bool = _setting(
        LINK, switch, Flag.SWITCH, None,
        "scale fixed taps to unit energy, in the mean over any streams",
        default=True,
    )
    ebn0: Any = _setting(
        LINK, values.levels, Flag.TEXTS, "DB",
        "Eb/N0 in dB: a list; start:step:stop as in MATLAB; or auto, which finds each curve's "
        "waterfall",
        usual="3:0.5:7", role=IdentityRole.NONE, excludes=("esn0",),
    )
    esn0: Any = _setting(
        LINK, values.levels, Flag.TEXTS, "DB",
        "Es/N0 in dB, in the same forms, in place of Eb/N0",
        role=IdentityRole.NONE, excludes=("ebn0",),
    )
    seed: int = _setting(
        LINK, LINK_CHECKS["seed"], Flag.NUMBER, "N",
        "selects the random frames and the interleaver",
        default=0,
    )

    receivers: Any = _setting(
        RECEIVER, _receivers, Flag.TEXTS, "NAME",
        f"{', '.join(METHODS)}; ffe:31 and dfe:16:8 give the filters' lengths",
        role=IdentityRole.NONE,
    )
    decoder_iterations: int | None = _setting(
        RECEIVER, _ITERATIONS, Flag.NUMBER, "N",
        "make an LDPC or turbo decoder start afresh and run this many rounds in each turbo "
        "iteration (default: it keeps its messages and runs a few rounds in each; but with ksep "
        "and in EXIT charts it starts afresh and runs 20, or for a turbo code 8)",
        usual=20,
    )
    params: str | os.PathLike[str] | None = _setting(
        RECEIVER, values.path, Flag.TEXT, "FILE",
        "run the receiver in this params.json, from jaxeq tune or save_receiver; its link is the "
        "default",
        role=IdentityRole.CONTENT,
    )

    frames: int | None = _setting(
        STOP, _FRAMES, Flag.NUMBER, "N",
        "simulate exactly this many frames at each point",
        role=IdentityRole.NONE, excludes=("min_frame_errors", "max_frames"),
    )
    min_frame_errors: int | None = _setting(
        STOP, _FRAMES, Flag.NUMBER, "N",
        "stop a point after this many failed frames",
        usual=100, role=IdentityRole.NONE, excludes=("frames",),
    )
    max_frames: int | None = _setting(
        STOP, _FRAMES, Flag.NUMBER, "N",
        "stop a point after this many frames, however few have failed",
        usual=4000, role=IdentityRole.NONE, excludes=("frames",),
    )
    target_ber: float | None = _setting(
        STOP, real(1e-30, 1), Flag.NUMBER, "BER",
        "skip a curve's later points once its BER is this low (default: none for a list of "
        "levels, and 1e-4 for the levels 'auto'; with rare, 1e-15 and 1e-9)",
        role=IdentityRole.NONE,
    )
    time: float | str | None = _setting(
        STOP, values.duration, Flag.TEXT, "T",
        "a time budget such as 30s, 10m or 8h, spent where it narrows the confidence intervals "
        "most, in place of the default frame limits",
        role=IdentityRole.NONE,
    )
    rare: bool = _setting(
        STOP, switch, Flag.SWITCH, None,
        "estimate error rates that are too low to count, by rare-event simulation: frames that "
        "fail at one Eb/N0 are varied at random, to find the share that still fail at the next",
        default=False, role=IdentityRole.NONE,
    )
    runs: int | None = _setting(
        STOP, count(*limits.RUNS), Flag.NUMBER, "N",
        "independent runs behind each estimate of rare; four times as many halve its confidence "
        "interval (default 16)",
        role=IdentityRole.NONE,
    )
    early_stop: bool = _setting(
        STOP, switch, Flag.SWITCH, None,
        "stop iterating on a frame once its decisions have settled",
        default=True,
    )
    # fmt: on

    if TYPE_CHECKING:  # a type checker cannot see the fields that `_with_receiver_settings` adds

        def __getattr__(self, name: str) -> Any: ...

    def __post_init__(self) -> None:
        has_streams = self.streams is not None and listed("streams", self.streams) != [1]
        if has_streams and getattr(self.channels, "ndim", 0) > 1:  # whose rows are no channels
            object.__setattr__(self, "channels", [self.channels])
        for key, setting in SETTINGS.items():
            if (value := getattr(self, key)) is not None:
                object.__setattr__(self, key, checked_or_several(key, value, setting.check))
                for other in setting.excludes:
                    if getattr(self, other) is not None:
                        raise InputError(f"give either {key} or {other}, not both")

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], **overrides: Any) -> "Experiment":
        """Read the settings from a sweep file.

        Args:
            path: the TOML file. Paths inside it are relative to it.
            **overrides: settings that replace those of the file.

        Returns:
            The experiment, for `run_sweep`.
        """
        path = Path(path)
        with errors_about(path):
            settings = _read_settings(path)
            cls(**settings)
        keys = (one_of("setting", key, SETTINGS) for key in overrides)
        cancelled = {other for key in keys for other in SETTINGS[key].excludes}
        return cls(**{key: settings[key] for key in settings.keys() - cancelled} | overrides)


SETTINGS: dict[str, Setting] = {
    field.name: field.metadata["setting"]
    for group in (LINK, RECEIVER, STOP)
    for field in dataclasses.fields(Experiment)
    if field.metadata["setting"].group == group
}


def _args_section() -> str:
    entries = (f"{key}: {setting.described()}." for key, setting in SETTINGS.items())
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    lines = (textwrap.fill(entry, 92, break_on_hyphens=False, **indents) for entry in entries)
    return "\n".join(("Args:", *lines))


Experiment.__doc__ = f"{inspect.getdoc(Experiment)}\n\n{_args_section()}"


def with_defaults(experiment: Experiment, usual: dict[str, Any]) -> Experiment:
    """`experiment` with these values where it has neither them nor a setting that excludes them."""
    unset = {
        key: value
        for key, value in usual.items()
        if all(getattr(experiment, name) is None for name in (key, *SETTINGS[key].excludes))
    }
    return dataclasses.replace(experiment, **unset)


def receivers_in(experiment: Experiment) -> tuple[Any, ...]:
    """An experiment's receivers, without any names that were given to their curves."""
    given = experiment.receivers or ()
    return tuple(given.values()) if isinstance(given, dict) else given


def _read_settings(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".json":
        raise InputError("a sweep file is TOML: a saved receiver goes in --params, one at a time")
    settings = read_toml(path, SETTINGS, FILE_VERSION)
    for key in settings.keys() & {"channels", "interleaver"}:
        specs = values.each_channel(key, settings[key])
        settings[key] = [relative_to(path.parent, spec) for spec in specs]
    for key in settings.keys() & {"code", "params"}:
        spec = settings[key]
        is_list = isinstance(spec, list) and key == "code"
        settings[key] = (
            [relative_to(path.parent, x) for x in spec]
            if is_list
            else relative_to(path.parent, spec)
        )
    return settings
