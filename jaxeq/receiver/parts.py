"""Choosing a receiver's parts: by name, and to suit a channel."""

import dataclasses
from typing import NamedTuple

from jaxeq import limits
from jaxeq.checks import InputError, one_of
from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.channels.taps import check_changing
from jaxeq.link.constellation import Constellation, alphabet_on
from jaxeq.link.link import Link
from jaxeq.link.precoder import Precoder
from jaxeq.receiver.registry import FILTERS, METHODS, USERS_CONVERSIONS, method_of, without_lengths
from jaxeq.receiver.s2_smoothers.cyclic_blocks import CyclicBlockSmoother
from jaxeq.receiver.s2_smoothers.frequency_domain import FrequencyDomainSmoother
from jaxeq.receiver.s2_smoothers.smoother import Smoother
from jaxeq.receiver.s2_smoothers.time_domain import TimeDomainSmoother
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer
from jaxeq.receiver.s3_equalizers.ffe_dfe import MMSEFilters
from jaxeq.receiver.s3_equalizers.part import EqualizerPart, GaussianEqualizer, as_part
from jaxeq.receiver.s3_equalizers.pga import PGAEqualizer
from jaxeq.receiver.s3_equalizers.shortened import ShortenedEqualizer
from jaxeq.receiver.s3_equalizers.trellis import MAPEqualizer, NoEqualizer
from jaxeq.receiver.s5_conversions.chain_ep import ChainEP
from jaxeq.receiver.s5_conversions.conversion import EP, KSEP, Conversion, Direct, PublishedKSEP
from jaxeq.receiver.s5_conversions.precoded import Precoded

_SMOOTHERS: dict[str, type[Smoother]] = {
    "time": TimeDomainSmoother,
    "frequency": FrequencyDomainSmoother,
}
EQUALIZERS: dict[str, EqualizerPart] = {
    "ga": GaussianEqualizer(),
    "pga": PGAEqualizer(),
    "shortened": ShortenedEqualizer(),
    "map": MAPEqualizer(),
    "none": NoEqualizer(),
    "ffe": MMSEFilters(feedback=0),
    "dfe": MMSEFilters(),
}
CONVERSIONS: dict[str, type[Conversion]] = {
    "direct": Direct,
    "ep": EP,
    "ksep": KSEP,
    "published ksep": PublishedKSEP,
    "chain": ChainEP,
}


class Parts(NamedTuple):
    """What a receiver's name, or a user's equalizer, stands for."""

    name: str
    equalizer: EqualizerPart
    conversion: type[Conversion]


def parts_of(receiver: str | Equalizer) -> Parts:
    """The parts of the built-in receiver of this name, or those around a user's equalizer."""
    if isinstance(receiver, type):
        what = "equalizer" if issubclass(receiver, Equalizer) else "class"
        raise InputError(f"give an instance of your {what}, as in {receiver.__name__}()")
    if not isinstance(receiver, Equalizer):
        method, (_, lengths) = method_of(receiver), without_lengths(receiver)
        equalizer = dataclasses.replace(EQUALIZERS[method.equalizer], **lengths)
        return Parts(receiver, equalizer, CONVERSIONS[method.conversion])
    name = str(receiver.name or type(receiver).__name__)
    if name in METHODS and name not in FILTERS:
        raise InputError(f"{name} is a built-in receiver: give your equalizer another name")
    conversion = CONVERSIONS[one_of("conversion", receiver.conversion, USERS_CONVERSIONS)]
    return Parts(name, as_part(receiver), conversion)


def fitted(
    equalizer: EqualizerPart, constellation: Constellation, channel: ChannelResponse
) -> EqualizerPart:
    """The equalizer, checked and made ready for the alphabet that it will see on this channel."""
    return equalizer.fitted(alphabet_on(constellation, channel.is_complex), channel)


def smoother_for(name: str | None, channel: ChannelResponse) -> type[Smoother]:
    """The smoother of this name, checked against the channel; by default "time" up to its limit."""
    if channel.span > limits.TAPS:
        raise InputError(
            f"whitening the noise makes {channel.span} taps of the channel's {channel.length}, "
            f"over the limit of {limits.TAPS}: use fewer taps, or fewer lags of the noise"
        )
    if channel.changes:
        check_changing(channel.symbol_span, "use fewer, or constant taps")
    usual = "frequency" if channel.symbol_span > limits.TIME_DOMAIN_TAPS else "time"
    smoother = _SMOOTHERS[name or usual]
    smoother.check(channel)
    return smoother


def smoother_of(
    equalizer: EqualizerPart, name: str | None, channel: ChannelResponse
) -> type[Smoother]:
    """The smoother that is asked for. An equalizer that reads none gets the usual one."""
    return smoother_for(name if equalizer.reads_smoother else None, channel)


def smoother_on(
    link: Link,
    equalizer: EqualizerPart,
    conversion: Conversion,
    name: str | None,
    channel: ChannelResponse,
) -> type[Smoother]:
    """`smoother_of` for a link. A cyclic prefix makes "frequency" the usual one, if it works."""
    blocks = link.layout.blocks
    if blocks and name is None and conversion.suits_blocks and not channel.changes:
        name = "frequency"
    smoother = smoother_of(equalizer, name, channel)
    if not (blocks and smoother.is_stationary):
        return smoother
    if not conversion.suits_blocks:
        raise InputError(
            "the trellis of shortened cannot run round a block with a cyclic prefix: use the time "
            f"smoother, which takes {limits.TIME_DOMAIN_TAPS} taps, or use bp-ep-pga"
        )
    CyclicBlockSmoother.check_blocks(blocks, channel)
    return CyclicBlockSmoother


def with_precoder(
    equalizer: EqualizerPart, conversion: Conversion, precoder: Precoder | None
) -> tuple[EqualizerPart, Conversion]:
    """The parts that undo a precoder: in the equalizer's trellis if it has one, or after it."""
    if precoder is None:
        return equalizer, conversion
    joint = equalizer.with_precoder(precoder)
    if not conversion.takes_precoder:
        rounds, rule = conversion.inner_iterations, conversion.ep_rule
        conversion = Precoded(rounds, rule, conversion, precoder, is_joint=joint is not None)
    return joint or equalizer, conversion
