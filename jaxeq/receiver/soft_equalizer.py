"""An equalizer alone, for people who have their own decoder."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxeq import limits
from jaxeq.checks import InputError, checked_int, one_of, soft_values
from jaxeq.link.blocks import Blocks
from jaxeq.link.channels.channel import Channel
from jaxeq.link.codes.code import Decoded, Uncoded
from jaxeq.link.constellation import Constellation, as_constellation
from jaxeq.link.layout import Layout, plain_layout
from jaxeq.link.link import Link, interleave
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.lanes import over_frames
from jaxeq.numerics.tracing import compiled, usual_settings
from jaxeq.receiver import steps
from jaxeq.receiver.inputs import as_lanes, checked_samples, count_symbols, oversampling_hint
from jaxeq.receiver.iteration import TurboLoop
from jaxeq.receiver.memory import check_memory, equalizer_values, symbol_bytes
from jaxeq.receiver.parts import EQUALIZERS, fitted, smoother_of
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.registry import without_lengths
from jaxeq.receiver.s1_initialization.observation import Samples, from_lanes, to_lanes
from jaxeq.receiver.s1_initialization.prepare import prepare, warn_of_missing_tail
from jaxeq.receiver.s2_smoothers.cyclic_blocks import CyclicBlockSmoother
from jaxeq.receiver.s2_smoothers.smoother import Smoother
from jaxeq.receiver.s3_equalizers.equalizer import Equalizer
from jaxeq.receiver.s3_equalizers.lags import lag_rule
from jaxeq.receiver.s3_equalizers.part import EqualizerPart, as_part
from jaxeq.receiver.s4_decoding.demapper import demap, symbol_prior
from jaxeq.receiver.settings import RECEIVER_SETTINGS, checked_setting

_CERTAIN = 1e4  # stands for an infinite LLR
# The receiver that iterates each method; the others take one pass. With no decoder to steady it,
# plain EP would get worse after a few passes.
_STEADY = {"damping": 0.3, "ep_rule": "refined"}
_ITERATED: dict[str, dict[str, Any]] = {
    "ga": {"name": "bp-ep", **_STEADY},
    "pga": {"name": "bp-ep-pga", **_STEADY},
    "shortened": {"name": "shortened"},
}


@usual_settings
def equalize(
    received: ArrayLike,
    taps: ArrayLike | Channel,
    noise_var: ArrayLike,
    prior_llr: ArrayLike | None = None,
    *,
    method: str | Equalizer = "pga",
    rho: float | None = None,
    pga_size: int | None = None,
    constellation: str | Constellation = "bpsk",
    tail: bool = True,
    iterations: int = 1,
    smoother: str | None = None,
    cyclic: bool = False,
) -> Float[Array, "bits *batch"]:
    """Run a soft equalizer without a decoder, to use with a decoder of your own.

    Args:
        received: the N + L − 1 samples of N symbols through L taps, along the first axis. Further
            axes are frames.
        taps: the channel, `h[0]` first, used unscaled: `(L,)`; `(L, *batch)` if each frame has its
            own; or `(samples, L, *batch)` if it changes within a frame. For antennas, streams,
            oversampling or coloured noise, give a `Channel`.
        noise_var: the noise variance E|n|² of a sample. With antennas, it may have a first axis for
            them.
        prior_llr: your decoder's extrinsic LLRs, in the order in which the bits were sent. They may
            be infinite. By default they are 0.
        method: "ga" (linear MMSE); "pga", "shortened", "map", "ffe" or "dfe", which `Receiver`
            describes; or an instance of your own `Equalizer`.
        rho: chooses PGA's discrete set by a threshold, as for `Receiver`.
        pga_size: chooses that set by its size instead; by default 3, or the most that fits.
        constellation: a name, as for `Link`, or a `Constellation`.
        tail: False if `received` has only N samples, as after MATLAB's `filter`.
        iterations: passes of the equalizer. The first takes its Gaussian priors straight from
            `prior_llr`, and each later one refines them by expectation propagation. On a severe
            channel with weak priors, one pass makes tens of times the errors of "map", even with
            "shortened": give that 10 to 20 if no decoder iterates with it. "map" is exact in one.
        smoother: "time" or "frequency", as for `Receiver`.
        cyclic: `received` is one circular block of N samples, from which a cyclic prefix has been
            removed. That takes the smoother "frequency", and a method that starts from it.

    Returns:
        The extrinsic LLR, log P(0)/P(1), of each bit, in the order in which they were sent. With
        several streams, symbol t × streams + s is that of stream s in period t.
    """
    iterations = RECEIVER_SETTINGS["iterations"].check("iterations", iterations)
    smoother = checked_setting("smoother", smoother)
    iterated: dict[str, Any] | None = {"name": method}
    if not isinstance(method, Equalizer):
        family, lengths = without_lengths(method)
        iterated = _ITERATED.get(name := one_of("method", family, EQUALIZERS))
        method = dataclasses.replace(EQUALIZERS[name], **lengths)
    elif iterations > 1 and method.conversion == "direct":
        raise InputError(
            f"each pass of {type(method).__name__} would get the same priors: to iterate it, set "
            'conversion = "ep" in its class'
        )
    constellation = as_constellation(constellation)
    samples, batch = checked_samples(received, taps, noise_var)
    symbols = count_symbols(samples, tail and not cyclic, warn_of_axes=prior_llr is None)
    channel, layout = samples.channel, plain_layout(symbols, samples.channel.streams)
    equalizer = fitted(as_part(method).with_rule(lag_rule(rho, pga_size)), constellation, channel)
    if cyclic:
        samples, layout = _as_a_block(samples, layout, equalizer, smoother)
        smoother = "frequency"
    kind = CyclicBlockSmoother if cyclic else smoother_of(equalizer, smoother, channel)
    warn_of_missing_tail(kind, samples, symbols)
    values = equalizer_values(kind, equalizer, constellation, channel, symbols, tail)
    check_memory(symbols * symbol_bytes(values, constellation), len(samples.noise_var))
    bits = symbols * constellation.bits_per_symbol
    prior = np.zeros(bits) if prior_llr is None else soft_values("prior_llr", prior_llr)
    if prior.shape[:1] != (bits,):
        count = samples.received.shape[1]
        if prior.size == bits:
            raise InputError(f"prior_llr has shape {prior.shape}: flatten it, to ({bits},)")
        cut = prior.shape[:1] == (
            count / channel.sps * channel.streams * constellation.bits_per_symbol,
        )
        raise InputError(
            f"prior_llr has shape {prior.shape}, but {count} samples through "
            f"{channel.length} taps carry {bits} bits"
            + (": if the channel's tail was cut off, give tail=False" if cut else "")
            + oversampling_hint(samples, prior.size and len(prior) // constellation.bits_per_symbol)
        )
    prior = as_lanes("prior_llr", prior.clip(-_CERTAIN, _CERTAIN), batch)
    if iterations == 1 or iterated is None:
        llr = _one_pass(samples, prior, kind, equalizer, layout, constellation)
    else:
        code = Uncoded(checked_int("the number of bits to iterate on", bits, 1, limits.FRAME_BITS))
        link = Link(
            code, constellation, interleaver=np.arange(bits), streams=channel.streams
        ).with_layout(layout)
        receiver = Receiver(
            link,
            iterations=iterations,
            rho=rho,
            pga_size=pga_size,
            exact_sums=True,
            smoother=smoother,
            **iterated,
        )
        loop = receiver.loop_on(channel)
        check_memory(loop.frame_bytes(), len(samples.noise_var))
        llr = _passes(loop, samples, prior)
    return llr.reshape(bits, *batch)


def _as_a_block(
    samples: Samples, layout: Layout, equalizer: EqualizerPart, smoother: str | None
) -> tuple[Samples, Layout]:
    """A circular block as a frame, whose prefix is as long as the channel's memory."""
    channel, received = samples.channel, samples.received
    if smoother == "time" or not equalizer.reads_smoother:
        raise InputError(
            "a circular block has no start for a recursion: leave smoother out, and use ga or pga; "
            "or give a Receiver the samples with their prefix"
        )
    CyclicBlockSmoother.check(channel)
    CyclicBlockSmoother.check_blocks(Blocks.of((layout.periods, 0), 0, layout.periods), channel)
    prefix = received[:, received.shape[1] - (channel.span - 1) * channel.sps :]
    longer = received.__array_namespace__().concatenate([prefix, received], 1)
    return samples._replace(received=longer), layout.in_blocks((layout.periods, channel.span - 1))


class _FixedPriors(Uncoded):
    """Stands in for the user's decoder: whatever it is told, it answers with the same priors."""

    prior_llr: Float[Array, "n frames"]

    def __init__(self, prior_llr: Float[Array, "n frames"]) -> None:
        super().__init__(len(prior_llr))
        self.prior_llr = prior_llr

    def decode_lanes(self, llr: Float[Array, "n lanes"]) -> Decoded:
        return Decoded(self.prior_llr, llr)


def on_fixed_priors(
    loop: TurboLoop, samples: Samples, prior_llr: Float[Array, "n frames"]
) -> Float[Array, "iterations n frames"]:
    """The equalizer's LLRs in each iteration, if the decoder always gives these priors."""
    loop = eqx.tree_at(lambda loop: loop.link.code, loop, _FixedPriors(prior_llr))
    loop = dataclasses.replace(loop, keeps_decoder_state=False)
    trace = loop.run(samples, True, interleave(loop.link, prior_llr))[0].trace
    assert trace is not None
    return trace.equalizer_llr


@compiled
def _passes(
    loop: TurboLoop, samples: Samples, prior_llr: Float[AnyArray, "bits frames"]
) -> Float[Array, "bits frames"]:
    def equalized(loop: TurboLoop, frames: tuple[Samples, Array]) -> Array:
        samples, prior_llr = frames[0], floating(frames[1])
        loop = eqx.tree_at(lambda loop: loop.link.code, loop, _FixedPriors(prior_llr))
        return loop.run(samples, False, prior_llr)[0].llr

    return over_frames(equalized, loop, (samples, prior_llr))


@compiled
def _one_pass(
    samples: Samples,
    prior_llr: Float[AnyArray, "bits frames"],
    smoother: type[Smoother],
    equalizer: EqualizerPart,
    layout: Layout,
    constellation: Constellation,
) -> Float[Array, "bits frames"]:
    def equalized(shared: tuple[EqualizerPart, Layout], frames: tuple[Samples, Array]) -> Array:
        (equalizer, layout), (samples, prior_llr) = shared, frames
        observed = prepare(samples, layout, constellation, smoother, equalizer)
        llr = to_lanes(floating(prior_llr), observed)
        prior, log_prior = steps.s5_direct(observed, llr), symbol_prior(llr, observed.alphabet)
        message = equalizer.message(observed, prior, log_prior, steps.s2_smooth(observed, prior))
        return from_lanes(demap(message, llr, observed.alphabet), observed)

    return over_frames(equalized, (equalizer, layout), (samples, prior_llr))
