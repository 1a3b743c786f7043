"""The theory that applies to the links of a sweep, as functions of Es/N0."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxeq.checks import InputError
from jaxeq.files.text import printable
from jaxeq.link.channels.antenna_correlation import correlation_matrix
from jaxeq.link.channels.branches import to_branches
from jaxeq.link.channels.channel import Channel, matched_energies, white_paths
from jaxeq.link.channels.fading import Fading, Rayleigh
from jaxeq.link.codes.code import mother_codes
from jaxeq.link.constellation import Constellation, as_constellation, rail_of
from jaxeq.simulation.experiment.channels import make_channel
from jaxeq.simulation.experiment.loading import constellations_of, recorded_code
from jaxeq.simulation.theory import uncoded, union
from jaxeq.simulation.theory.information import Limit, information_limit

_LOOSE = {"ber": 0.03, "fer": 1.0}  # above this, the terms that a union bound leaves out matter
_COLOURED_TAPS = 512
_EQUAL_DB = 0.01


class NoTheory(Exception):
    """Raised with the reason why a line of theory does not apply to a link."""


class Line(NamedTuple):
    name: str
    offset: float
    """The difference Es/N0 − Eb/N0 of its link, in dB."""
    rate_at: Callable[[np.ndarray], np.ndarray] | None = None
    esn0_db: float | None = None
    """The Es/N0 of a limit, which is a vertical line."""


class SweptLink(NamedTuple):
    record: dict[str, Any]
    channel: str
    modulation: str
    offset: float

    @property
    def constellation(self) -> Constellation:
        return constellations_of(self.record)[self.modulation]

    @property
    def model(self) -> Channel:
        specs = {printable(label): spec for label, spec in self.record["channels"].items()}
        try:
            return make_channel(specs[printable(self.channel)], self.record["normalize"]).model
        except InputError:
            raise NoTheory("the folder does not hold this channel's model") from None


def line_of(kind: str, link: SweptLink, rate: str) -> Line:
    """The line of theory of this kind for a link. `rate` is "ber" or "fer"."""
    if np.isnan(link.offset):
        raise NoTheory("the folder does not record the code's rate")
    if kind in ("matched", "union") and link.record.get("precoder"):
        raise NoTheory("a precoder changes the distances between the signals")
    if kind == "limit":
        return _limit(link)
    return _union(link, rate) if kind == "union" else _uncoded(link, rate, kind == "matched")


def _uncoded(link: SweptLink, rate: str, is_matched: bool) -> Line:
    """The uncoded error rate without ISI; or if `is_matched`, the matched-filter bound."""
    constellation, gains, fading = link.constellation, np.zeros(1), None
    if len((rail_of(constellation) or constellation).points) > uncoded.MOST_POINTS:
        raise NoTheory(f"the constellation has over {uncoded.MOST_POINTS} points")
    if is_matched and isinstance((model := link.model).taps, Rayleigh) and model.taps.unit:
        if model.noise_correlation is not None:
            raise NoTheory("for draws of unit norm it is known in white noise only")
    elif is_matched and isinstance(model.taps, Fading):
        if rate == "fer":
            raise NoTheory("with fading it is known for bits only")
        count = model.antennas or 1
        shares = np.linalg.eigvalsh(correlation_matrix(model.receive_correlation, count)) / count
        fading = np.outer(_path_energies(model), shares.clip(0)).ravel()
    elif is_matched:
        gains = _gains(link)

    def rate_at(esn0_db: np.ndarray) -> np.ndarray:
        by_stream = [uncoded.error_rates(constellation, esn0_db + gain, fading) for gain in gains]
        ber, ser = map(np.array, zip(*by_stream))
        symbols = link.record["info_bits"] / constellation.bits_per_symbol
        return ber.mean(0) if rate == "ber" else -np.expm1(symbols * np.log1p(-ser).mean(0))

    name = "Matched-filter bound, uncoded" if is_matched else "Uncoded AWGN"
    return Line(name, 10 * np.log10(constellation.bits_per_symbol), rate_at)


def _path_energies(channel: Channel) -> np.ndarray:
    """The mean energies of the independent parts of what one antenna's matched filter gathers."""
    if isinstance(model := channel.taps, Rayleigh):
        if channel.noise_correlation is None:
            return model.profile() ** 2
        if model.length > _COLOURED_TAPS:
            raise NoTheory(f"in coloured noise it is computed for up to {_COLOURED_TAPS} taps")
    return np.linalg.svd(white_paths(channel), compute_uv=False) ** 2


def _union(link: SweptLink, rate: str) -> Line:
    code = recorded_code(link.record)
    trellis = code and mother_codes(code)[-1].code_facts().trellis
    if not code or not trellis:
        raise NoTheory("it needs a convolutional code, given by its generators")
    if link.constellation not in map(as_constellation, ("bpsk", "qpsk")):
        raise NoTheory("it holds for BPSK and QPSK")
    lines, outputs = (link.record["puncture"] or "1").split("/"), len(trellis.generators)
    kept = np.array([list(line) for line in lines]).T.ravel() == "1"
    sent = np.resize(kept, np.lcm(len(kept), outputs)).reshape(-1, outputs)
    if (spectrum := union.distance_spectrum(trellis, sent)) is None:
        raise NoTheory("the code is catastrophic")
    counts = spectrum.bits if rate == "ber" else spectrum.events * code.k
    if np.ptp(gains := _gains(link)) > _EQUAL_DB:
        raise NoTheory("it needs streams of equal energy")
    shift = gains.mean() - 10 * np.log10(link.constellation.bits_per_symbol)

    def rate_at(esn0_db: np.ndarray) -> np.ndarray:
        bound = union.union_bound(counts, esn0_db + shift)
        return np.where(bound < _LOOSE[rate], bound, np.nan)

    return Line("Union bound, no ISI", link.offset, rate_at)


def _limit(link: SweptLink) -> Line:
    if isinstance((model := link.model).taps, Fading):
        raise NoTheory("a fading channel has none")
    if model.streams:
        raise NoTheory("it is computed for one stream")
    branches = tuple(map(tuple, to_branches(white_paths(model), model.sps).tolist()))
    found = _cached_limit(link.constellation, branches, round(10 ** (link.offset / 10), 5))
    if found is None:
        raise NoTheory("it needs a code")
    name = "Information-rate limit" + " (at least)" * found.is_bound
    return Line(name, link.offset, esn0_db=found.esn0_db)


@functools.cache
def _cached_limit(
    constellation: Constellation, taps: tuple[tuple[complex, ...], ...], rate: float
) -> Limit | None:
    return information_limit(constellation, np.array(taps), rate)


def _gains(link: SweptLink) -> np.ndarray:
    """The matched filter's gain for each stream, in dB."""
    return 10 * np.log10(matched_energies(link.model))
