"""Four points made of one PRBS at two delays: on I and on Q, or at full and at half height."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from jaxtyping import Int

from jaxeq.checks import warn
from jaxeq.link.constellation import points_of
from jaxeq.signals.captures.alignment import LONG_PROBE, PROBE, Alignment
from jaxeq.signals.captures.fitting import TAIL
from jaxeq.signals.captures.mappings import named_points, of_bits
from jaxeq.signals.captures.prbs import Prbs
from jaxeq.signals.captures.search import Candidates, best_match, share_left, without
from jaxeq.signals.captures.sent import SentSymbols, SymbolMapping, nearest_points

_WEIGHTS = {"qpsk": 1j, "4pam": 0.5}  # of the second stream, with either sign
_ROOM = 0.05  # the share of the samples' power that must be unexplained, to hold a second stream
_MOST_OF_IT = 0.8  # of the second stream's power, which the four points must explain


@dataclasses.dataclass(frozen=True)
class PairedPrbs:
    """A pattern whose values are twice the bit of one stream, plus the bit of another."""

    first: SentSymbols
    second: SentSymbols
    outline: ClassVar = np.array([-1.0, -1.0, 1.0, 1.0])

    @property
    def period(self) -> int:
        return self.first.period

    def values(self, start: int, stop: int) -> Int[np.ndarray, " values"]:
        return 2 * self.first.groups(start, stop) + self.second.groups(start, stop)


def as_two_streams(start: Alignment, sent: Candidates) -> Alignment:
    """The alignment with four points from two streams, if those explain what `start` leaves."""
    allowed = {each.modulation for each in sent.mappings}
    if not isinstance(start.sent.pattern, Prbs) or allowed.isdisjoint(_WEIGHTS):
        return start
    symbols = start.front.symbols_from(start.time + start.front.first_time)
    probe = start.probe(min(LONG_PROBE if sent.is_long else PROBE, symbols))
    count = min(PROBE, symbols)
    if (left := share_left(probe[..., :count], start.sent.symbols(0, count))) < _ROOM:
        return start

    bits = sent._replace(mappings=of_bits(*named_points("bpsk")))
    if not (first := best_match(probe, bits, count, is_thorough=False)):
        return start
    rest = without(probe, first.sent.symbols(0, probe.shape[-1]))
    if not (second := best_match(rest, bits, count, is_thorough=False)):
        return start
    pattern, power = PairedPrbs(first.sent, second.sent), (1 - second.left) * rest.var()

    best, least = start, min(left, first.left - _MOST_OF_IT * power / probe.var())
    for mapping in _mappings(allowed):
        paired = SentSymbols(pattern, mapping, 0)
        if (left := share_left(probe[..., :count], paired.symbols(0, count))) < least:
            best, least = start._replace(sent=paired), left
    is_pam = best is not start and best.sent.mapping.modulation == "4pam"
    if is_pam and "bpsk" in allowed and _could_be_an_echo(pattern):
        warn(
            "the samples hold the PRBS twice, once at about half height. That is taken for an "
            "echo; if it is 4-PAM made of two streams, give the modulation, 4pam"
        )
        return start
    return best


def _could_be_an_echo(pattern: PairedPrbs) -> bool:
    """Whether the streams are so close together that the model's pulse can span both."""
    second = pattern.second.groups(0, 2 * TAIL)
    lags = range(-TAIL, TAIL + 1)
    return any(np.array_equal(pattern.first.groups(i, i + 2 * TAIL), second) for i in lags)


def _mappings(allowed: set[str]) -> Iterator[SymbolMapping]:
    first, second = np.array([-1, -1, 1, 1]), np.array([-1, 1, -1, 1])
    for name in sorted(allowed.intersection(_WEIGHTS)):
        constellation = named_points(name)[1]
        for weight in (_WEIGHTS[name], -_WEIGHTS[name]):
            values = first + weight * second
            labels = nearest_points(points_of(constellation), values / values.std())
            yield SymbolMapping(name, constellation, labels, "the PRBS at two delays")
