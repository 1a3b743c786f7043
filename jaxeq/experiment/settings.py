"""The description of a sweep.

Each setting is declared once, here. Its key in a sweep file, its check, its flag, its help and its
share in a folder's identity all follow from that.
"""

import dataclasses
import enum
import inspect
import os
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

from jaxeq import limits
from jaxeq.checks import InputError, naming, one_of
from jaxeq.codes.terminations import TERMINATIONS, termination_name
from jaxeq.experiment import values
from jaxeq.experiment.notation import names_a_file
from jaxeq.files.toml import read_toml
from jaxeq.link.constellation import MODULATIONS
from jaxeq.link.taps import PRESETS
from jaxeq.receiver.methods import CSI, EP_RULES, METHODS, SMOOTHERS

FILE_VERSION = 1
LINK, RECEIVER, STOP = "link", "receiver", "when to stop"


class Flag(enum.Enum):
    """What follows the flag."""

    TEXT = enum.auto()
    TEXTS = enum.auto()
    NUMBER = enum.auto()
    NUMBERS = enum.auto()  # with spaces or commas between
    LISTS = enum.auto()  # of numbers: commas within a list, and spaces between lists
    SWITCH = enum.auto()  # nothing, and there is a --no- form


class Share(enum.Enum):
    """A setting's part in what makes two runs the same experiment."""

    NONE = enum.auto()  # it may change between the runs in a folder
    VALUE = enum.auto()
    CONTENT = enum.auto()  # what it stands for, such as a file's taps: see `Grid.identity`
    UNLESS_USUAL = enum.auto()  # for one added since the first release, whose folders must match


class Setting(NamedTuple):
    group: str
    check: values.Check
    flag: Flag
    metavar: str | None
    help: str
    default: object = None
    usual: object = None
    """What None stands for, unless a params.json says otherwise."""
    share: Share = Share.VALUE
    excludes: tuple[str, ...] = ()
    """It cannot be given with these, and cancels them when it overrides a file."""

    def described(self, default: object = None) -> str:
        """The help with the default, which a command may replace, unless the help states it."""
        if default is None and "(default" not in self.help:
            default = self.default if self.usual is None else self.usual
        default = ("off", "on")[default] if isinstance(default, bool) else default
        return self.help if default is None else f"{self.help} (default {default})"


def _setting(*declaration: Any, **options: Any) -> Any:
    setting = Setting(*declaration, **options)
    return dataclasses.field(default=setting.default, metadata={"setting": setting})


_FRAMES = values.count(1, limits.FRAMES)
_ITERATIONS = values.count(1, limits.ITERATIONS)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    """The settings of a sweep: a Monte Carlo simulation of error rates against Eb/N0.

    `run_sweep` runs it. Each argument is also a flag of `jaxeq sweep` and a key in a sweep file;
    docs/sweeps.md says more about them. None stands for the default.

    A list in `channels`, `antennas`, `modulation`, `receivers`, `smoother`, `csi`, `rho`,
    `pga_size` or `damping` gives a curve for each combination. In Python, a channel may also be an
    array, a fading model or a `Channel`; a modulation a `Constellation`; the code a `Code`; and a
    receiver an `Equalizer` or a `Receiver`. A `Receiver` keeps its own settings, and its link
    supplies the default code, modulation and known symbols.
    """

    # fmt: off
    channels: Any = _setting(
        LINK, values.channels, Flag.TEXTS, "CHANNEL",
        f"{', '.join(PRESETS)}; taps such as 0.8,-0.5,0.3+0.1j; a .txt, .csv, .xlsx, .npy or .mat "
        "file; a capture's channel.json; a Touchstone file, with --baud; "
        "faster than Nyquist, as ftn:TAU:ROLLOFF; block "
        "fading, as rayleigh:L[:exp[:DB]]; or fading within a frame, as "
        "jakes:L:DOPPLER[:exp[:DB]] or watterson:MS:HZ[:BAUD]",
        usual="proakis_c", share=Share.CONTENT,
    )
    # These five make their mark on a folder's identity through the channels.
    antennas: Any = _setting(
        LINK, values.several(values.count(1, limits.ANTENNAS)), Flag.NUMBERS, "N",
        "receiving antennas, which fade independently or have a column each in a file of taps; "
        "Eb/N0 counts the energy of all together (default 1)",
        share=Share.NONE,
    )
    sps: int | None = _setting(
        LINK, values.count(1, limits.SPS), Flag.NUMBER, "N",
        "samples per symbol, of the taps and of the received signal (default 1, and 2 for ftn)",
        share=Share.NONE,
    )
    noise_correlation: Any = _setting(
        LINK, values.numbers_of, Flag.TEXTS, "R",
        "the noise's autocorrelation at lags of 0, 1, ... samples, such as 1,0.5 (default: white "
        "noise)",
        share=Share.NONE,
    )
    baud: float | None = _setting(
        LINK, values.real(1, 1e15), Flag.NUMBER, "RATE",
        "the symbol rate for a Touchstone file, such as 26.5625e9",
        share=Share.NONE,
    )
    ports: Any = _setting(
        LINK, values.ports, Flag.TEXTS, "P",
        "the ports of a Touchstone file: in+,in-,out+,out-, or in,out (default: detected)",
        share=Share.NONE,
    )
    modulation: Any = _setting(
        LINK, values.modulations, Flag.TEXTS, "NAME", ", ".join(MODULATIONS),
        usual="bpsk", share=Share.CONTENT,
    )
    code: Any = _setting(
        LINK, values.code, Flag.TEXT, "CODE",
        "a convolutional code's octal generators, or rsc:23,33 for a recursive one with its "
        "feedback first; ldpc:LENGTH,COLUMN_WEIGHT,ROW_WEIGHT; 5g:K,N; wifi:648,1/2; a file with "
        "a parity-check matrix; or none",
        usual="23,35", share=Share.CONTENT,
    )
    termination: str | None = _setting(
        LINK, lambda _, value: termination_name(value), Flag.TEXT, "HOW",
        f"how a convolutional code ends: {', '.join(TERMINATIONS)}",
        usual="zero", share=Share.UNLESS_USUAL,
    )
    puncture: str | None = _setting(
        LINK, values.typed(str, example='text such as "101/110"'), Flag.TEXT, "PATTERN",
        "the coded bits to send (1) and to leave out (0), with a row for each generator, such as "
        "101/110",
    )
    info_bits: int | None = _setting(
        LINK, values.count(1, limits.FRAME_BITS), Flag.NUMBER, "K",
        "information bits in a frame (default 2048; an LDPC code sets its own)",
        share=Share.CONTENT,
    )
    preamble: Any = _setting(
        LINK, values.known_symbols, Flag.NUMBER, "N", "known symbols in front of each frame",
        usual=0, share=Share.UNLESS_USUAL,
    )
    pilots: Any = _setting(
        LINK, values.pilots, Flag.TEXT, "D:P",
        "P known symbols after every D data symbols, written D:P",
        share=Share.UNLESS_USUAL,
    )
    csi_error: float = _setting(
        LINK, values.real(0, 100), Flag.NUMBER, "X",
        "the energy of a random error in the taps that the receiver is given, relative to the "
        "channel's: 0.01 is -20 dB",
        default=0.0,
    )
    normalize: bool = _setting(
        LINK, values.switch, Flag.SWITCH, None, "scale fixed taps to unit energy", default=True
    )
    ebn0: Any = _setting(
        LINK, values.levels, Flag.TEXTS, "DB",
        "Eb/N0 in dB: a list; start:step:stop as in MATLAB; or auto, which finds each curve's "
        "waterfall",
        usual="3:0.5:7", share=Share.NONE, excludes=("esn0",),
    )
    esn0: Any = _setting(
        LINK, values.levels, Flag.TEXTS, "DB",
        "Es/N0 in dB, in the same forms, in place of Eb/N0",
        share=Share.NONE, excludes=("ebn0",),
    )
    seed: int = _setting(
        LINK, values.count(0, 2**32 - 1), Flag.NUMBER, "N",
        "selects the random frames and the interleaver",
        default=0,
    )

    receivers: Any = _setting(
        RECEIVER, values.receivers, Flag.TEXTS, "NAME",
        f"{', '.join(METHODS)}; ffe:31 and dfe:16:8 give the filters' lengths", share=Share.NONE,
    )
    smoother: Any = _setting(
        RECEIVER, values.choices(SMOOTHERS), Flag.TEXTS, "DOMAIN",
        "the domain of the linear MMSE equalizer: time is exact, and frequency is much faster on "
        f"long channels (default: time up to {limits.TIME_DOMAIN_TAPS} taps, and frequency above)",
        share=Share.NONE,
    )
    iterations: int | None = _setting(
        RECEIVER, _ITERATIONS, Flag.NUMBER, "N",
        "turbo iterations, each a pass of equalizer and decoder",
        usual=30,
    )
    inner_iterations: int | None = _setting(
        RECEIVER, values.count(0, limits.ITERATIONS), Flag.NUMBER, "N",
        "extra rounds of smoother and EP between two calls of the decoder, for bp-ep and "
        "bp-ep-pga (default 0)",
    )
    decoder_iterations: int | None = _setting(
        RECEIVER, _ITERATIONS, Flag.NUMBER, "N",
        "make an LDPC decoder start afresh and run this many rounds in each turbo iteration "
        "(default: it keeps its messages and runs a few rounds in each; but with ksep and in EXIT "
        "charts it starts afresh and runs 20)",
        usual=20,
    )
    rho: Any = _setting(
        RECEIVER, values.several(values.real(0, 1)), Flag.NUMBERS, "RHO",
        "PGA treats an interferer as discrete if the taps' normalized autocorrelation at its lag "
        "exceeds this threshold, in [0, 1)",
        excludes=("pga_size",),
    )
    pga_size: Any = _setting(
        RECEIVER, values.several(values.count(1, 2 * limits.TAPS - 1)), Flag.NUMBERS, "M",
        "in place of rho, the number of symbols that PGA treats as discrete, or that the trellis "
        "of shortened spans (default 3, or the most that fit)",
        excludes=("rho",),
    )
    damping: Any = _setting(
        RECEIVER, values.dampings, Flag.LISTS, "D",
        "the weight of the previous Gaussian prior in the next, in [0, 1); D,D,... gives one for "
        "each iteration (default: to suit the modulation)",
    )
    ep_rule: str | None = _setting(
        RECEIVER, values.choice(EP_RULES), Flag.TEXT, "RULE",
        f"what EP does when it finds a negative variance: {', '.join(EP_RULES)} (default: to suit "
        "the modulation)",
    )
    clip: float | None = _setting(
        RECEIVER, values.real(1e-3, 1e6), Flag.NUMBER, "LLR",
        "the largest magnitude of an LLR into the decoder (default: to suit the modulation)",
    )
    exact_sums: bool = _setting(
        RECEIVER, values.switch, Flag.SWITCH, None,
        "add probabilities exactly, where PGA and shortened would use a faster approximation",
        default=False, share=Share.NONE,
    )
    csi: Any = _setting(
        RECEIVER, values.choices(CSI), Flag.TEXTS, "HOW",
        "how the receiver gets the channel: it is given (known), estimated once from the known "
        "symbols (training), or estimated again in every iteration (turbo)",
        usual="known", share=Share.NONE,
    )
    csi_taps: int | None = _setting(
        RECEIVER, values.count(1, limits.TAPS), Flag.NUMBER, "L",
        "how many taps to estimate (default: as many as the channel has)",
        share=Share.UNLESS_USUAL,
    )
    params: str | os.PathLike[str] | None = _setting(
        RECEIVER, values.path, Flag.TEXT, "FILE",
        "run the receiver in this params.json, from jaxeq tune or save_receiver; its link is the "
        "default",
        share=Share.CONTENT,
    )

    frames: int | None = _setting(
        STOP, _FRAMES, Flag.NUMBER, "N",
        "simulate exactly this many frames at each point",
        share=Share.NONE, excludes=("min_frame_errors", "max_frames"),
    )
    min_frame_errors: int | None = _setting(
        STOP, _FRAMES, Flag.NUMBER, "N",
        "stop a point after this many failed frames",
        usual=100, share=Share.NONE, excludes=("frames",),
    )
    max_frames: int | None = _setting(
        STOP, _FRAMES, Flag.NUMBER, "N",
        "stop a point after this many frames, however few have failed",
        usual=4000, share=Share.NONE, excludes=("frames",),
    )
    target_ber: float | None = _setting(
        STOP, values.real(1e-30, 1), Flag.NUMBER, "BER",
        "skip a curve's later points once its BER is this low (default 1e-4 with auto; with rare, "
        "1e-9 with auto and else 1e-15)",
        share=Share.NONE,
    )
    time: float | str | None = _setting(
        STOP, values.duration, Flag.TEXT, "T",
        "a time budget such as 30s, 10m or 8h, spent where it narrows the confidence intervals "
        "most, in place of the default frame limits",
        share=Share.NONE,
    )
    rare: bool = _setting(
        STOP, values.switch, Flag.SWITCH, None,
        "estimate error rates that are too low to count, by following failed frames to higher "
        "Eb/N0",
        default=False, share=Share.NONE,
    )
    runs: int | None = _setting(
        STOP, values.count(*limits.RUNS), Flag.NUMBER, "N",
        "independent runs behind each estimate of rare; four times as many halve its confidence "
        "interval (default 16)",
        share=Share.NONE,
    )
    early_stop: bool = _setting(
        STOP, values.switch, Flag.SWITCH, None,
        "stop iterating on a frame once its decisions have settled",
        default=True,
    )
    # fmt: on

    def __post_init__(self) -> None:
        for key, setting in SETTINGS.items():
            if (value := getattr(self, key)) is not None:
                object.__setattr__(self, key, setting.check(key, value))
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
        with naming(path):
            settings = _read_settings(path)
            cls(**settings)
        keys = (one_of("setting", key, SETTINGS) for key in overrides)
        cancelled = {other for key in keys for other in SETTINGS[key].excludes}
        return cls(**{key: settings[key] for key in settings.keys() - cancelled} | overrides)


SETTINGS: dict[str, Setting] = {
    f.name: f.metadata["setting"] for f in dataclasses.fields(Experiment)
}


def _args_section() -> str:
    entries = (f"{key}: {setting.described()}." for key, setting in SETTINGS.items())
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    lines = (textwrap.fill(entry, 92, break_on_hyphens=False, **indents) for entry in entries)
    return "\n".join(("Args:", *lines))


Experiment.__doc__ = f"{inspect.getdoc(Experiment)}\n\n{_args_section()}"


def filled(experiment: Experiment, usual: dict[str, Any]) -> Experiment:
    """`experiment` with these values where it has neither them nor a setting that excludes them."""
    unset = {
        key: value
        for key, value in usual.items()
        if all(getattr(experiment, name) is None for name in (key, *SETTINGS[key].excludes))
    }
    return dataclasses.replace(experiment, **unset)


def _read_settings(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".json":
        raise InputError("a sweep file is TOML: a saved receiver goes in --params, one at a time")
    settings = read_toml(path, SETTINGS, FILE_VERSION)

    def located(spec: object) -> object:
        if isinstance(spec, str) and (names_a_file(spec) or os.path.isfile(path.parent / spec)):
            return path.parent / spec
        return spec

    if "channels" in settings:
        settings["channels"] = [
            located(spec) for spec in values.each_channel("channels", settings["channels"])
        ]
    return settings | {key: located(settings[key]) for key in ("code", "params") if key in settings}
