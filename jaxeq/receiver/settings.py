"""The settings of a receiver, each declared once.

A setting's check and default in `Receiver`, its flag and its key in a sweep, its grid and labels,
its place in a params.json and its cases in the tests of combinations all follow from its entry.
To add one, declare it here, name it in the signature of `Receiver`, and give the part that uses it
a field of that name: a conversion, a built-in equalizer, or `Receiver` itself.
"""

import enum
import math
from typing import Any, NamedTuple

from jaxeq import limits
from jaxeq.checks import checked_array, checked_float, checked_int, checked_range
from jaxeq.setting import (
    RECEIVER,
    Check,
    Flag,
    IdentityRole,
    Setting,
    choice,
    count,
    listed,
    names,
    real,
    several,
    switch,
)

CSI = ("known", "training", "turbo")
SMOOTHERS = ("time", "frequency")
EP_RULES = ("reflect", "abs", "keep", "refined")


class Saved(enum.Enum):
    """Where a params.json holds a setting."""

    ALWAYS = enum.auto()
    SINCE_VERSION_3 = enum.auto()
    WITH_THE_LINK = enum.auto()
    UNLESS_DEFAULT = enum.auto()  # which leaves older files and fingerprints as they are


class ReceiverSetting(NamedTuple):
    """The declaration of one argument of `Receiver`. The fields' defaults suit a new setting."""

    check: Check
    """Checks one receiver's value."""
    default: object = None
    """The value that a receiver has unless its caller or its parts choose another."""
    flag: Flag | None = None
    """The form of its flag; None if only Python can set it. A flag that takes several values makes
    a grid, with a curve for each."""
    metavar: str | None = None
    help: str = ""
    symbol: str | None = None
    """What stands for it in the names of a grid's curves, if not its own name."""
    is_universal: bool = False
    """Whether a sweep gives it to every receiver but the references. Otherwise it goes only to
    those with a part that lists it in its `settings`."""
    excludes: tuple[str, ...] = ()
    usual: object = None
    """What a sweep gives all of its receivers where the user gives nothing."""
    role: IdentityRole = IdentityRole.UNLESS_USUAL
    saved: Saved = Saved.UNLESS_DEFAULT
    tested: tuple[object, ...] = ()
    """The values that the tests combine with those of every other option."""

    @property
    def makes_a_grid(self) -> bool:
        return self.flag in (Flag.NUMBERS, Flag.TEXTS, Flag.LISTS)

    def for_sweep(self) -> Setting:
        """The declaration of this setting in an `Experiment`, where its value may be a list."""
        assert self.flag is not None
        checks: dict[Flag, Check] = {
            Flag.NUMBERS: several(self.check),
            Flag.TEXTS: self._distinct_names,
            Flag.LISTS: several(self._schedule),
            Flag.SWITCH: switch,
        }
        check, default = checks.get(self.flag, self.check), self.default
        described = self.flag, self.metavar, self.help, default if default is False else None
        return Setting(RECEIVER, check, *described, self.usual, self.role, self.excludes)

    def _distinct_names(self, key: str, value: object) -> tuple[object, ...]:
        return tuple(dict.fromkeys(self.check(key, name) for name in names(key, value)))

    def _schedule(self, key: str, value: object) -> float | tuple[float, ...]:
        """One number for all iterations, or a tuple with one for each."""
        steps = [checked_float(key, self.check(key, x), 0, math.inf) for x in listed(key, value)]
        return steps[0] if len(steps) == 1 else tuple(steps)


def _array_below(bound: float, *, is_open: bool = False) -> Check:
    return lambda key, value: checked_range(key, value, 0, bound, is_open=is_open)


def _lags(key: str, value: object) -> tuple[int, ...]:
    """The offsets of a discrete set: 0 for the symbol itself, and then the others in order."""
    lags = checked_array(key, value).ravel().tolist()
    others = {checked_int("a lag", lag, 1 - limits.TAPS, limits.TAPS - 1) for lag in lags} - {0}
    return 0, *sorted(others)


def _as_bool(_: str, value: object) -> bool:
    return bool(value)


# Settings that every release has had, and that a results folder and a params.json always record.
_ORIGINAL: dict[str, Any] = {"role": IdentityRole.VALUE, "saved": Saved.ALWAYS}

# fmt: off
RECEIVER_SETTINGS = {
    "iterations": ReceiverSetting(
        count(1, limits.ITERATIONS), 30, Flag.NUMBER, "N",
        "turbo iterations, each a pass of equalizer and decoder",
        usual=30, **_ORIGINAL,
    ),
    "damping": ReceiverSetting(
        _array_below(1, is_open=True), 0.0, Flag.LISTS, "D",
        "the weight of the previous Gaussian prior in the next, in [0, 1); D,D,... gives one for "
        "each iteration (default: to suit the modulation)",
        **_ORIGINAL,
    ),
    "equalizer_scale": ReceiverSetting(_array_below(100), 1.0, **_ORIGINAL),
    "decoder_scale": ReceiverSetting(_array_below(100), 1.0, **_ORIGINAL),
    "rho": ReceiverSetting(
        real(0, 1, is_open=True), None, Flag.NUMBERS, "RHO",
        "PGA treats an interferer as discrete if the taps' normalized autocorrelation at its lag "
        "exceeds this threshold, in [0, 1)",
        symbol="ρ", excludes=("pga_size",), **_ORIGINAL,
    ),
    "pga_size": ReceiverSetting(
        count(1, 2 * limits.TAPS - 1), None, Flag.NUMBERS, "M",
        "in place of rho, the number of symbols that PGA treats as discrete, or that the trellis "
        "of shortened spans (default 3, or the most that fit)",
        symbol="M", excludes=("rho",), **_ORIGINAL,
    ),
    "lags": ReceiverSetting(_lags, **_ORIGINAL),
    "inner_iterations": ReceiverSetting(
        count(0, limits.ITERATIONS), 0, Flag.NUMBER, "N",
        "extra rounds of smoother and EP between two calls of the decoder, for bp-ep and "
        "bp-ep-pga (default 0)",
        **_ORIGINAL,
    ),
    "ep_rule": ReceiverSetting(
        choice(EP_RULES), "reflect", Flag.TEXT, "RULE",
        f"what EP does when it finds a negative variance: {', '.join(EP_RULES)} (default: to suit "
        "the modulation)",
        **_ORIGINAL,
    ),
    "clip": ReceiverSetting(
        real(1e-3, 1e6), None, Flag.NUMBER, "LLR",
        "the largest magnitude of an LLR into the decoder (default: to suit the modulation)",
        is_universal=True, **_ORIGINAL,
    ),
    "temperature": ReceiverSetting(real(1e-6, math.inf), saved=Saved.SINCE_VERSION_3),
    "exact_sums": ReceiverSetting(
        _as_bool, False, Flag.SWITCH, None,
        "add probabilities exactly, where PGA and shortened would use a faster approximation",
        role=IdentityRole.NONE, saved=Saved.SINCE_VERSION_3,
    ),
    "csi": ReceiverSetting(
        choice(CSI), None, Flag.TEXTS, "HOW",
        "how the receiver gets the channel: it is given (known), estimated once from the known "
        "symbols (training), or estimated again in every iteration (turbo)",
        usual="known", role=IdentityRole.NONE, saved=Saved.WITH_THE_LINK, tested=CSI,
    ),
    "csi_taps": ReceiverSetting(
        count(1, limits.TAPS), None, Flag.NUMBER, "L",
        "how many taps to estimate (default: as many as the channel has)",
        saved=Saved.WITH_THE_LINK,
    ),
    "fading": ReceiverSetting(_as_bool, False, saved=Saved.SINCE_VERSION_3),
    "smoother": ReceiverSetting(
        choice(SMOOTHERS), None, Flag.TEXTS, "DOMAIN",
        "the domain of the linear MMSE equalizer: time is exact, and frequency is much faster on "
        f"long channels (default: time up to {limits.TIME_DOMAIN_TAPS} taps, and frequency above)",
        role=IdentityRole.NONE, saved=Saved.SINCE_VERSION_3, tested=SMOOTHERS,
    ),
}
# fmt: on


def checked_setting(key: str, value: object) -> Any:
    """One receiver's value of a setting, checked. None stays None."""
    return None if value is None else RECEIVER_SETTINGS[key].check(key, value)


def settings_saved(*ways: Saved) -> tuple[str, ...]:
    """The names of the settings that a params.json holds in one of these ways."""
    return tuple(key for key, setting in RECEIVER_SETTINGS.items() if setting.saved in ways)
