"""The flags of an experiment's settings, and the experiment that they give."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

from jaxeq.checks import InputError
from jaxeq.files.notation import names_a_file
from jaxeq.files.samples.raw_formats import RAW_FORMATS
from jaxeq.setting import Check, Flag
from jaxeq.signals.recordings.waveforms.names import checked_name
from jaxeq.simulation.experiment.lists import LISTABLE, Several
from jaxeq.simulation.experiment.settings import SETTINGS, Experiment, with_defaults

Arguments: TypeAlias = dict[str, Any]
T = TypeVar("T")
BY_SIZE = "any accelerator that JAX finds, unless the work is too small to gain from it"


def number(text: str) -> float:
    """Parse a flag's number. A whole one becomes an int, so that 1e6 can stand for a count."""
    if re.fullmatch(r"[-+\d.e]+([,:][-+\d.e]+)+", text):
        raise argparse.ArgumentTypeError(
            f"it takes one value, with a decimal point if any, not {text}: run each by itself"
        )
    value = float(text)
    return int(value) if value.is_integer() else value


def numbers(text: str) -> list[float]:
    return [number(word) for word in text.split(",")]


def checked(check: Check) -> Callable[[str], object]:
    """The argparse type of a flag that takes one number, which must pass this check."""

    return _explained(lambda text: check("it", number(text)))


def _explained(convert: Callable[[str], object]) -> Callable[[str], object]:
    """Wrap a flag's conversion, so that argparse shows its error and not one of its own."""

    def explained(text: str) -> object:
        try:
            return convert(text)
        except ValueError as error:
            reason = error if isinstance(error, InputError) else f"{text!r} is not a number"
            raise argparse.ArgumentTypeError(reason) from None

    return explained


_FORMS: dict[Flag, dict[str, Any]] = {
    Flag.TEXT: {},
    Flag.TEXTS: {"nargs": "+"},
    Flag.NUMBER: {"type": number},
    Flag.NUMBERS: {"type": numbers, "nargs": "+"},
    Flag.LISTS: {"type": numbers, "nargs": "+"},
    Flag.SWITCH: {"action": argparse.BooleanOptionalAction},
}


def _flag_of(key: str) -> Flag:
    """The form of a setting's flag, which takes several values if the setting may be a list."""
    flag = SETTINGS[key].flag
    return (
        {Flag.TEXT: Flag.TEXTS, Flag.NUMBER: Flag.NUMBERS}.get(flag, flag)
        if key in LISTABLE
        else flag
    )


def add_settings(parser: argparse.ArgumentParser, *groups: str, **defaults: object) -> None:
    """Add the flags of these groups of settings. `defaults` are the command's own, for the help."""
    parser.add_argument(
        "file", nargs="?", metavar="FILE.toml", help="a file of these settings; flags override it"
    )
    sections = {group: parser.add_argument_group(group) for group in groups}
    for key, setting in SETTINGS.items():
        if setting.group in sections:
            form = dict(_FORMS[_flag_of(key)])
            if setting.metavar:
                form["metavar"] = setting.metavar
            flag = f"--{key.replace('_', '-')}"
            about = setting.described(defaults.get(key))
            sections[setting.group].add_argument(flag, help=about, **form)


def add_waveform(add: Callable[..., object], also: str, default: str | None = None) -> None:
    def known(text: str) -> str:
        return text if names_a_file(text) or ".toml:" in text.lower() else checked_name(text)

    choices = (
        f"{also}mil110a-{{2400,1200,600,300,150}}-{{short,long,zero}} or mil110a-4800; "
        "hfdl-{300,600,1200,1800}-{single,double}; or your own, as FILE.toml or FILE.toml:MODE"
    )
    usual = {"default": default} if default else {"required": True}
    add("--waveform", type=_explained(known), metavar="NAME", help=choices, **usual)


def add_raw_format(add: Callable[..., object], default: str) -> None:
    about = f"a raw file's sample type: {', '.join(RAW_FORMATS)}; c means I/Q (default: {default})"
    add("--format", type=str.lower, choices=RAW_FORMATS, metavar="TYPE", help=about)


def add_device(add: Callable[..., object], default: str) -> None:
    about = f"cpu, gpu or tpu (default: {default})"
    add("--device", type=str.lower, choices=("cpu", "gpu", "tpu"), metavar="KIND", help=about)


def experiment_from(arguments: Arguments, **usual: object) -> Experiment:
    """The experiment of a file and flags. `usual` fills the fields that both leave unset."""
    settings = {key: value for key, value in arguments.items() if key in SETTINGS}
    for key, groups in settings.items():
        if _flag_of(key) is Flag.NUMBERS:
            settings[key] = [value for group in groups for value in group]
        if _flag_of(key) is not SETTINGS[key].flag and key != "code":  # whose words may be one
            settings[key] = Several(settings[key])
        elif key == "code" and len(groups) == 1:
            settings[key] = groups[0]
    file = arguments.get("file")
    experiment = Experiment.from_file(file, **settings) if file else Experiment(**settings)
    brought = ("receivers", "iterations") if experiment.params else ()
    return with_defaults(
        experiment, {key: value for key, value in usual.items() if key not in brought}
    )


def only(command: str, what: str, items: Sequence[T]) -> T:
    if len(items) != 1:
        raise InputError(f"{command} takes one {what}, not {len(items)}: run it once for each")
    return items[0]
