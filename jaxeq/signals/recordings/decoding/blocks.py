"""One block of a burst through the turbo receiver."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Float

from jaxeq.link.channels.response import ChannelResponse
from jaxeq.link.codes.convolutional import RunningCode
from jaxeq.link.constellation import mean_energy
from jaxeq.link.layout import Layout
from jaxeq.numerics.arrays import AnyArray, floating
from jaxeq.numerics.tracing import compiled, compiled_quickly
from jaxeq.receiver import steps
from jaxeq.receiver.iteration import LoopSetup, LoopState, TurboLoop
from jaxeq.receiver.memory import check_memory
from jaxeq.receiver.messages import Gaussian
from jaxeq.receiver.receiver import Receiver
from jaxeq.receiver.s1_initialization.observation import Samples
from jaxeq.receiver.s4_decoding.exchange import Exchange
from jaxeq.signals.recordings.synchronization.synchronizer import Synchronizer

CONTEXT = 480  # symbols before a block, whose known ones help at its edge
_ITERATIONS = 12
_SETTLED = 0.05  # the relative change of the noise estimate at which the SNR is known
_SILENT = 1e-6  # an amplitude, relative to the block's
_DAMPING = 0.3
_SURE = 1e-4  # expected bit errors, under which more iterations are wasted
_MISFIT = 2.0  # the noise, relative to that on the pilots
_PROOF = 1e-3  # expected bit errors, under which a block can prove its mode
_FAINT = 0.1  # of a block's mean power
_PLAIN = 0.02  # a share of ones, or of zeros
_EDGE_BITS = 32  # bits at each end of a running code, which wait for the neighbouring block


class DecodedBlock(NamedTuple):
    llr: Float[np.ndarray, " k"]
    coded_llr: Float[np.ndarray, " n"]
    """The equalizer's LLRs of the coded bits."""
    failed_checks: int
    signal: float
    noise: float
    pilot_noise: float
    """The noise power on the pilots alone, and infinite without any. All three powers are in the
    symbol rate's bandwidth."""
    expected_errors: list[float]
    """The expected number of bit errors, after each iteration."""
    power: Float[np.ndarray, "samples taps"]
    """The signal's power through each tap, at each sample."""
    symbols: tuple[np.ndarray, np.ndarray] | None
    """The data symbols before and after equalization, if they were asked for."""

    @property
    def has_decoded(self) -> bool:
        """Whether the block fits its mode and timing, though it may still have an error."""
        return self.expected_errors[-1] < 0.5 and not self.failed_checks and not self.is_misfit

    @property
    def is_proof(self) -> bool:
        """Whether no other mode could fit.

        A block of constant bits, or partly silent, fits many.
        """
        power = self.power.sum(1)
        is_whole = np.quantile(power, 0.1) > _FAINT * power.mean()
        is_varied = _PLAIN < np.mean(self.llr < 0) < 1 - _PLAIN
        return bool(
            self.has_decoded and self.expected_errors[-1] < _PROOF and is_whole and is_varied
        )

    @property
    def is_misfit(self) -> bool:
        """Whether the data are no codeword. The loop may settle on one, and call the rest noise."""
        return self.noise > _MISFIT * self.pilot_noise and self.expected_errors[-1] > _SURE


def error_probabilities(llr: Float[np.ndarray, " bits"]) -> Float[np.ndarray, " bits"]:
    """The probability that each bit is wrong, given its LLR. A NaN is as bad as a guess."""
    return scipy.special.expit(-abs(np.nan_to_num(llr.astype(float), nan=0)))


def receive_block(sync: Synchronizer, index: int, show: bool) -> DecodedBlock:
    """Decode a block. With `show`, keep its symbols for the figure."""
    waveform, (lag, length) = sync.waveform, sync.window()
    link, first = waveform.block, waveform.block_start(index) - CONTEXT
    data = np.asarray(link.layout.data) + CONTEXT
    # It must hear the last data out, but what follows the block may be anything.
    count = max(CONTEXT + link.symbols, data[-1] + length)
    samples = sync.samples(first + lag, count).T
    # Only the arrays tell of gaps, so that a block with one compiles nothing new.
    layout = Layout(*waveform.pattern(first, count), data, is_excerpt=True)
    layout = eqx.tree_at(lambda old: (old.known, old.gain), layout, sync.pattern(first, count))
    receiver = Receiver(
        link.with_layout(layout), "bp-ep", iterations=1, damping=_DAMPING, fading=True
    )
    loop = receiver.loop_on(
        ChannelResponse(length, is_complex=True, antennas=len(samples)), estimate=True
    )
    check_memory(loop.frame_bytes(), 1)
    scale = np.sqrt(np.mean(abs(samples) ** 2, 1, keepdims=True)) + 1e-300
    samples = samples / scale
    recorded = np.array(max(np.mean(abs(samples[:, length - 1 :]).max(0) > _SILENT), 1 / count))

    setup, state = _begin(loop, samples[..., None])
    assert state.estimate is not None
    pilot_noise = float(state.estimate.noise_var[0]) if waveform.has_pilots else math.inf
    expected_errors: list[float] = []
    edge, noise = _EDGE_BITS * isinstance(link.code, RunningCode), 0.0
    bits = link.code.k
    if waveform.ends_early:  # the bits are in order, and those that were never sent cannot settle
        sent = np.flatnonzero(np.asarray(layout.gain)[data]).max(initial=0) + 1
        bits = bits * sent // len(data)
    for _ in range(_ITERATIONS):
        was_sure = bool(expected_errors) and expected_errors[-1] < _SURE
        state, exchange = _advance(loop, setup, state, np.array(was_sure), recorded)
        assert state.estimate is not None
        llr, before, noise = np.asarray(state.llr)[:, 0], noise, float(state.estimate.noise_var[0])
        expected_errors.append(float(error_probabilities(llr[edge : max(bits - edge, 0)]).sum()))
        if was_sure and expected_errors[-1] < _SURE and abs(noise - before) < _SETTLED * noise:
            break

    assert state.estimate is not None
    taps = np.asarray(_white_taps(state.estimate))[:, CONTEXT : CONTEXT + link.symbols, :, 0]
    power = (abs(taps) ** 2).sum(0) * mean_energy(link.constellation)
    symbols = None
    if show:
        gain = np.asarray(layout.gain)[data]
        before = samples[0, data + power.mean(0).argmax()] * gain.conj()
        symbols = before[gain != 0], np.asarray(_equalized(loop, state))[data, 0][gain != 0]
    level = float(np.mean(scale**2))
    is_heard = np.any(sync.pattern(first + CONTEXT, link.symbols), 0)
    return DecodedBlock(
        llr * (np.arange(len(llr)) < bits),
        np.asarray(exchange.equalizer_llr)[:, 0],
        0 if exchange.decoded.failed_checks is None else int(state.failed_checks[0]),
        float(power[is_heard].sum() / max(is_heard.sum(), 1)) * level,
        float(noise / recorded) * level,
        float(pilot_noise / recorded) * level,
        expected_errors,
        power.astype(float) * level,  # a file's level may be beyond float32
        symbols,
    )


@compiled_quickly(1)
def _begin(
    loop: TurboLoop, received: Complex[AnyArray, "antennas samples 1"]
) -> tuple[LoopSetup, LoopState]:
    return loop.init(loop.train(Samples(received, loop.channel, np.ones(1))))


@compiled_quickly(1)
def _advance(
    loop: TurboLoop,
    setup: LoopSetup,
    state: LoopState,
    is_sure: Bool[AnyArray, ""],
    recorded: Float[AnyArray, ""],
) -> tuple[LoopState, Exchange]:
    """Run one iteration. A decoder that is sure gives the priors directly, without damping.

    Damped priors keep some variance, which the estimator would take out of the noise: the SNR would
    read up to 1 dB high. Only the share `recorded` of the samples holds noise, as gaps are zeros.
    """
    assert state.estimate is not None
    estimate = state.estimate._replace(noise_var=state.estimate.noise_var / floating(recorded))
    direct = steps.s5_direct(setup.observed, state.prior_llr)
    prior = jax.tree.map(functools.partial(jnp.where, is_sure), direct, state.prior)
    return loop.step(setup, state._replace(prior=prior, estimate=estimate))


@compiled
def _white_taps(estimate: Samples) -> Array:
    """The taps of antennas that are combined so that their noise is independent and alike."""
    return estimate.decorrelated().channel.taps


@compiled_quickly(0)
def _equalized(loop: TurboLoop, state: LoopState) -> Array:
    """Each symbol as the equalizer sees it, without its own prior."""
    assert state.estimate is not None and isinstance(state.prior, Gaussian)
    shift, precision = steps.s2_smooth(loop.observe(state.estimate), state.prior).extrinsic
    return shift / precision
