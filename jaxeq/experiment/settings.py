"""The description of a sweep.

Each setting is declared once, here. Its key in a sweep file, its check, its flag, its help and its
share in a folder's identity all follow from that.
"""

import dataclasses
import enum
import os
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


def _setting(*declaration: Any, **options: Any) -> Any:
    setting = Setting(*declaration, **options)
    return dataclasses.field(default=setting.default, metadata={"setting": setting})


_FRAMES = values.count(1, limits.FRAMES)
_ITERATIONS = values.count(1, limits.ITERATIONS)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    """A sweep; docs/sweeps.md explains each field. None stands for the usual value.

    Lists in `channels`, `antennas`, `modulation`, `receivers`, `smoother`, `csi`, `rho`, `pga_size`
    and `damping` make a grid, and one value stands for a list of one. In Python a channel may also
    be an array, a fading model or a `Channel`, a modulation a `Constellation`, the code a `Code`,
    and a receiver an `Equalizer` or a `Receiver`. That keeps its own settings, and its link is the
    default.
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
        "that fade independently, or that have a column each in a file of taps; Eb/N0 counts the "
        "energy of all together (default 1)",
        share=Share.NONE,
    )
    sps: int | None = _setting(
        LINK, values.count(1, limits.SPS), Flag.NUMBER, "N",
        "samples a symbol, of the taps and of what is received (default 1, and 2 for ftn)",
        share=Share.NONE,
    )
    noise_correlation: Any = _setting(
        LINK, values.numbers_of, Flag.TEXTS, "R",
        "of an antenna's samples from lag 0, such as 1,0.5 (default: white noise)",
        share=Share.NONE,
    )
    baud: float | None = _setting(
        LINK, values.real(1, 1e15), Flag.NUMBER, "RATE",
        "symbols a second through a Touchstone file's network, such as 26.5625e9", share=Share.NONE,
    )
    ports: Any = _setting(
        LINK, values.ports, Flag.TEXTS, "P",
        "of a Touchstone file: in+,in-,out+,out-, or in,out (default: detected)", share=Share.NONE,
    )
    modulation: Any = _setting(
        LINK, values.modulations, Flag.TEXTS, "NAME", ", ".join(MODULATIONS),
        usual="bpsk", share=Share.CONTENT,
    )
    code: Any = _setting(
        LINK, values.code, Flag.TEXT, "CODE",
        "octal generators; rsc:23,33, feedback first; ldpc:4096,3,6; 5g:K,N; wifi:648,1/2; a file "
        "with a parity-check matrix; or none",
        usual="23,35", share=Share.CONTENT,
    )
    termination: str | None = _setting(
        LINK, lambda _, value: termination_name(value), Flag.TEXT, "HOW",
        f"of a convolutional code: {', '.join(TERMINATIONS)}",
        usual="zero", share=Share.UNLESS_USUAL,
    )
    puncture: str | None = _setting(
        LINK, values.typed(str, example='text such as "101/110"'), Flag.TEXT, "PATTERN",
        "a row for each generator, such as 101/110",
    )
    info_bits: int | None = _setting(
        LINK, values.count(1, limits.FRAME_BITS), Flag.NUMBER, "K",
        "in a frame (default 2048; LDPC sets its own)", share=Share.CONTENT,
    )
    preamble: Any = _setting(
        LINK, values.known_symbols, Flag.NUMBER, "N", "known symbols in front of each frame",
        usual=0, share=Share.UNLESS_USUAL,
    )
    pilots: Any = _setting(
        LINK, values.pilots, Flag.TEXT, "D:P", "P known symbols after every D of data",
        share=Share.UNLESS_USUAL,
    )
    csi_error: float = _setting(
        LINK, values.real(0, 100), Flag.NUMBER, "X",
        "the energy of the error in the receiver's taps, relative to the channel's: 0.01 is -20 dB",
        default=0.0,
    )
    normalize: bool = _setting(
        LINK, values.switch, Flag.SWITCH, None, "scale fixed taps to unit energy", default=True
    )
    ebn0: Any = _setting(
        LINK, values.levels, Flag.TEXTS, "DB",
        "values; start:step:stop as in MATLAB; or auto, which finds each curve's waterfall",
        usual="3:0.5:7", share=Share.NONE, excludes=("esn0",),
    )
    esn0: Any = _setting(
        LINK, values.levels, Flag.TEXTS, "DB", "or the same as Es/N0",
        share=Share.NONE, excludes=("ebn0",),
    )
    seed: int = _setting(
        LINK, values.count(0, 2**32 - 1), Flag.NUMBER, "N", "of the frames and the interleaver",
        default=0,
    )

    receivers: Any = _setting(
        RECEIVER, values.receivers, Flag.TEXTS, "NAME",
        f"{', '.join(METHODS)}; ffe:31 and dfe:16:8 give the filters' lengths", share=Share.NONE,
    )
    smoother: Any = _setting(
        RECEIVER, values.choices(SMOOTHERS), Flag.TEXTS, "DOMAIN",
        "time is exact; frequency is much faster on long channels (default: time up to "
        f"{limits.TIME_DOMAIN_TAPS} taps, and frequency above)",
        share=Share.NONE,
    )
    iterations: int | None = _setting(
        RECEIVER, _ITERATIONS, Flag.NUMBER, "N", "passes of equalizer and decoder", usual=30
    )
    inner_iterations: int | None = _setting(
        RECEIVER, values.count(0, limits.ITERATIONS), Flag.NUMBER, "N",
        "EP rounds between decoder calls, for bp-ep and bp-ep-pga (default 0)",
    )
    decoder_iterations: int | None = _setting(
        RECEIVER, _ITERATIONS, Flag.NUMBER, "N",
        "of an LDPC decoder that starts afresh in each pass; without this, it keeps its messages "
        "and runs a few, except under ksep", usual=20,
    )
    rho: Any = _setting(
        RECEIVER, values.several(values.real(0, 1)), Flag.NUMBERS, "RHO",
        "PGA's correlation threshold, in [0, 1)", excludes=("pga_size",),
    )
    pga_size: Any = _setting(
        RECEIVER, values.several(values.count(1, 2 * limits.TAPS - 1)), Flag.NUMBERS, "M",
        "or its number of discrete symbols (default 3, or the most that fit)", excludes=("rho",),
    )
    damping: Any = _setting(
        RECEIVER, values.dampings, Flag.LISTS, "D",
        "the previous message's weight, in [0, 1); D,D,... gives one for each iteration "
        "(default: to suit the modulation)",
    )
    ep_rule: str | None = _setting(
        RECEIVER, values.choice(EP_RULES), Flag.TEXT, "RULE",
        f"for a negative precision: {', '.join(EP_RULES)} (default: to suit the modulation)",
    )
    clip: float | None = _setting(
        RECEIVER, values.real(1e-3, 1e6), Flag.NUMBER, "LLR",
        "bounds the decoder's input (default: to suit the modulation)",
    )
    exact_sums: bool = _setting(
        RECEIVER, values.switch, Flag.SWITCH, None,
        "sum hypotheses exactly, where PGA and shortened would take a rounded maximum",
        default=False, share=Share.NONE,
    )
    csi: Any = _setting(
        RECEIVER, values.choices(CSI), Flag.TEXTS, "HOW",
        "the channel is known; or estimated once, from the known symbols (training); or again in "
        "every iteration (turbo)",
        usual="known", share=Share.NONE,
    )
    csi_taps: int | None = _setting(
        RECEIVER, values.count(1, limits.TAPS), Flag.NUMBER, "L",
        "how many taps to estimate (default: as many as there are)", share=Share.UNLESS_USUAL,
    )
    params: str | os.PathLike[str] | None = _setting(
        RECEIVER, values.path, Flag.TEXT, "FILE",
        "a params.json from jaxeq tune or save_receiver; its link is the default",
        share=Share.CONTENT,
    )

    frames: int | None = _setting(
        STOP, _FRAMES, Flag.NUMBER, "N", "exactly N frames a point",
        share=Share.NONE, excludes=("min_frame_errors", "max_frames"),
    )
    min_frame_errors: int | None = _setting(
        STOP, _FRAMES, Flag.NUMBER, "N", "or stop after N failed frames",
        usual=100, share=Share.NONE, excludes=("frames",),
    )
    max_frames: int | None = _setting(
        STOP, _FRAMES, Flag.NUMBER, "N", "but after N frames at most",
        usual=4000, share=Share.NONE, excludes=("frames",),
    )
    target_ber: float | None = _setting(
        STOP, values.real(1e-30, 1), Flag.NUMBER, "BER",
        "skip a curve's later points once it gets this low (default 1e-4 with auto; with rare, "
        "1e-9 with auto and else 1e-15)",
        share=Share.NONE,
    )
    time: float | str | None = _setting(
        STOP, values.duration, Flag.TEXT, "T",
        "such as 30s, 10m or 8h: spend that long where it narrows the curves most, in place of the "
        "default frame limits",
        share=Share.NONE,
    )
    rare: bool = _setting(
        STOP, values.switch, Flag.SWITCH, None,
        "estimate points that are too low to count, by following failed frames to higher levels",
        default=False, share=Share.NONE,
    )
    runs: int | None = _setting(
        STOP, values.count(*limits.RUNS), Flag.NUMBER, "N",
        "independent runs behind each estimate of rare; four times as many halve its interval "
        "(default 16)",
        share=Share.NONE,
    )
    early_stop: bool = _setting(
        STOP, values.switch, Flag.SWITCH, None, "stop iterating on a frame that has settled",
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
        """Read a TOML sweep file. Paths in it are relative to the file."""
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
