"""Preparing a user's samples for the functions of steps.py."""

from numpy.typing import ArrayLike

from jaxeq.link.channels.channel import Channel
from jaxeq.link.constellation import Constellation, as_constellation
from jaxeq.link.layout import plain_layout
from jaxeq.numerics.tracing import usual_settings
from jaxeq.receiver.inputs import checked_samples, count_symbols
from jaxeq.receiver.parts import fitted, smoother_for
from jaxeq.receiver.s1_initialization.observation import Observation
from jaxeq.receiver.s1_initialization.prepare import prepare
from jaxeq.receiver.s3_equalizers.lags import lag_rule
from jaxeq.receiver.s3_equalizers.pga import PGAEqualizer


@usual_settings
def observe(
    received: ArrayLike,
    taps: ArrayLike | Channel,
    noise_var: ArrayLike,
    *,
    constellation: str | Constellation = "bpsk",
    rho: float | None = None,
    pga_size: int | None = None,
    tail: bool = True,
) -> Observation:
    """Prepare samples for the steps: run the matched filter, and choose PGA's discrete set.

    The last two axes of the steps' arrays are (time, lanes), even for one frame. A lane is a frame,
    or, for square QAM on real taps, the I or the Q part of a frame.

    Args:
        received: the N + L − 1 samples of N symbols through L taps. Further axes are frames.
        taps: the channel, as for `equalize`.
        noise_var: the noise variance E|n|² of a sample.
        constellation: a name, as for `Link`, or a `Constellation`.
        rho: chooses the discrete set by a threshold, as for `Receiver`.
        pga_size: chooses that set by its size instead; by default 3, or the most that fits.
        tail: False if `received` has only N samples, as after MATLAB's `filter`.

    Returns:
        The first argument of every step.
    """
    samples, _ = checked_samples(received, taps, noise_var)
    constellation = as_constellation(constellation)
    equalizer = fitted(PGAEqualizer(lag_rule(rho, pga_size)), constellation, samples.channel)
    layout = plain_layout(count_symbols(samples, tail), samples.channel.streams)
    return prepare(samples, layout, constellation, smoother_for(None, samples.channel), equalizer)
