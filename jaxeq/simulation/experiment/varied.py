"""The grid of an experiment that has lists: one plain grid for each combination, as one sweep."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

from jaxeq import limits
from jaxeq.checks import InputError
from jaxeq.files.links.codes import code_label, takes_a_length, with_file_read
from jaxeq.files.notation import numbers_as_text
from jaxeq.receiver.receiver import Receiver
from jaxeq.simulation.experiment.curves import Curve, Receivers
from jaxeq.simulation.experiment.grid import Grid
from jaxeq.simulation.experiment.lists import Several
from jaxeq.simulation.experiment.settings import SETTINGS, Experiment, receivers_in
from jaxeq.simulation.results.labels import CURVE, Labels, curve_key, with_words

# Settings that act on some receivers only, by the label that shows whether they did.
_ACTING = {key: key for key in ("inner_iterations", "ep_rule", "clip")} | {"exact_sums": "sums"}
_OF_THE_CHANNEL = ("sps", "baud", "receive_correlation", "transmit_correlation")  # in its label


def grid_of(experiment: Experiment, *, is_sweep: bool = False) -> Grid:
    """An experiment's grid, whether or not it has lists of single settings."""
    lists = {key: x for key in SETTINGS if isinstance(x := getattr(experiment, key), Several)}
    return VariedGrid(experiment, lists, is_sweep) if lists else Grid(experiment)


class VariedGrid(Grid):
    """Its attributes are those of the first combination, but `channels` has those of all.

    Of a list of `iterations`, a sweep runs only the most. The others are read off that run.
    """

    def __init__(self, experiment: Experiment, lists: dict[str, Several], is_sweep: bool) -> None:
        if "iterations" in lists and any(isinstance(r, Receiver) for r in receivers_in(experiment)):
            raise InputError(
                "a Receiver keeps its own iterations, so a list of them cannot act on it: make one "
                "for each number, or choose the iterations when you plot"
            )
        self._iterations = sorted(lists.pop("iterations", ())) if is_sweep else []
        if self._iterations:
            if experiment.rare:
                raise InputError(
                    "rare follows the frames that fail in the end: give one iterations"
                )
            experiment = _with(experiment, {"iterations": self._iterations[-1]})
        if (count := math.prod(map(len, lists.values()))) > limits.COMBINATIONS:
            raise InputError(
                f"the lists of {' and '.join(lists)} make {count} combinations, over the limit of "
                f"{limits.COMBINATIONS}: split the sweep"
            )
        named = [_named(key, values) for key, values in lists.items()]
        self._parts: list[tuple[dict[str, str], Grid]] = []
        for choice in itertools.product(*(each.items() for each in named)):
            words, values = (dict(zip(lists, (pair[i] for pair in choice))) for i in (0, 1))
            if "code" in values and not takes_a_length(values["code"]):
                values.setdefault("info_bits", None)  # which is meant for the other codes
            self._parts.append((words, Grid(_with(experiment, values), count)))
        vars(self).update(vars(self._parts[0][1]))
        self.channels = list({c.label: c for part in self.parts for c in part.channels}.values())

    @property
    def parts(self) -> list[Grid]:
        return [part for _, part in self._parts]

    def part_of(self, labels: Labels) -> Grid:
        said = f", {labels.get('settings', '')}, "
        agreeing = [
            sum(f", {text}, " in said for text in words.values()) for words, _ in self._parts
        ]
        return self.parts[agreeing.index(max(agreeing))]

    def identity(self) -> dict[str, Any]:
        """That of one combination, whatever the lists' order; and what each has otherwise."""
        first, varied = min(self._parts, key=lambda part: [*part[0].values()])[1].identity(), {}
        for words, part in self._parts:
            own = part.identity()
            changed = {key: own.get(key) for key in first | own if own.get(key) != first.get(key)}
            varied[", ".join(words.values())] = changed
        earlier = {"earlier_iterations": self._iterations[:-1]} if self._iterations else {}
        return first | {"varied": varied} | earlier

    def curves(self, receivers: Receivers) -> list[Curve]:
        """The curves of all combinations, each named for the settings that act on it."""
        found = [(words, curve) for words, part in self._parts for curve in part.curves(receivers)]
        namesakes: dict[tuple[str, ...], list[Labels]] = {}
        for _, curve in found:
            namesakes.setdefault(_name(curve), []).append(curve.labels)
        distinct: dict[str, Curve] = {}
        for words, curve in found:
            alike = namesakes[_name(curve)]
            acting = {key: text for key, text in words.items() if _acts(key, curve, alike)}
            shown = [text for key, text in acting.items() if key not in _OF_THE_CHANNEL]
            shown += [f"iterations={curve.receiver.iterations}"] * bool(self._iterations)
            labels = with_words(curve.labels, shown) | {"settings": ", ".join(acting.values())}
            distinct.setdefault(curve_key(labels), curve._replace(labels=labels))
        return list(distinct.values())


def _with(experiment: Experiment, values: dict[str, Any]) -> Experiment:
    return dataclasses.replace(experiment, **values)


def _name(curve: Curve) -> tuple[str, ...]:
    return tuple(curve.labels[key] for key in CURVE)


def _acts(key: str, curve: Curve, alike: list[Labels]) -> bool:
    if key == "csi_taps":
        return curve.job.loop.estimator is not None
    return key not in _ACTING or len({labels[_ACTING[key]] for labels in alike}) > 1


def _named(key: str, values: Sequence[Any]) -> dict[str, Any]:
    """A setting's values by their words, such as "code=5,7". Those that read alike are numbered."""
    values = [with_file_read(value) if key == "code" and value else value for value in values]
    texts = [f"{key}={_as_text(key, value)}" for value in values]
    return {
        text + f" ({i + 1})" * (texts.count(text) > 1): value
        for i, (text, value) in enumerate(zip(texts, values))
    }


def _as_text(key: str, value: Any) -> str:
    if value is None or isinstance(value, (str, bool)):
        return str(value).lower() if not isinstance(value, str) else value
    if key == "code":
        return code_label(value)
    if key in ("pilots", "cyclic_prefix"):
        return ":".join(_as_text("preamble", part) for part in value)
    if isinstance(value, tuple):
        return (
            f"own {len(value)}" if key == "preamble" else numbers_as_text(value).replace(".0,", ",")
        )
    return f"{value:.10g}"
