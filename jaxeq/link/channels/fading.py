"""Random channels: constant over a frame, or changing within it."""

import abc
import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from jaxeq import limits
from jaxeq.checks import InputError, checked_float, checked_int
from jaxeq.link.channels.propagation import unit_noise
from jaxeq.link.channels.pulse_shapes import raised_cosine, root_raised_cosine
from jaxeq.link.channels.taps import check_changing, unit_energy
from jaxeq.numerics.arrays import floating, interpolate
from jaxeq.numerics.tracing import usual_settings

FASTEST = 0.01  # Doppler, in cycles a symbol
_KNOTS_PER_CYCLE = 64  # at the highest Doppler frequency; between knots a path is a straight line
_FEWEST_KNOTS = 1024  # so that the spectrum has some 30 lines
_ROLL_OFF, _SKIRT = 0.25, 3  # of the pulse on Watterson's paths, and its taps beyond each


class Fading:
    """The base class for a distribution of channels, from which each frame gets its own.

    Subclass it, write `draw`, and give an instance wherever a fading model goes. For `rare`, write
    `from_gaussians` in place of `draw`. The taps are used as they are drawn, so for Eb/N0 to be
    right their mean energy should be 1 for each stream.

    Attributes:
        name: the label in tables and figures; by default the class's name, with its fields.
        gaussians: how many random numbers `from_gaussians` takes.
        version: raise it when the draws change for a reason outside the class's own file, so that a
            sweep's folder keeps old and new counts apart. A change to the fields or the functions
            in that file is noticed without it.
    """

    name = ""
    gaussians = 0
    version = 1

    @usual_settings
    def draw(self, key: PRNGKeyArray) -> Inexact[Array, "taps *antennas"]:
        """Draw the channel of one frame. This must be a pure JAX function.

        For taps that change within a frame, write `draw(self, key, samples)`, and return a row of
        taps for each of so many samples.

        Args:
            key: a JAX random key.

        Returns:
            The L real or complex taps; or `(L, antennas)`, for antennas that depend on each other;
            or `(L, antennas, streams)`, for streams that do.
        """
        return self.from_gaussians(unit_noise(key, (self.gaussians,), is_complex=True))

    def from_gaussians(
        self, values: Complex[Array, " gaussians"]
    ) -> Inexact[Array, "taps *antennas"]:
        """Make one frame's channel from random numbers, which `rare` can then move in small steps.

        Args:
            values: `gaussians` independent complex Gaussian numbers, each with E|x|² = 1.

        Returns:
            The taps, as from `draw`.
        """
        raise InputError(f"{type(self).__name__} must have a method draw, or from_gaussians")


@dataclasses.dataclass(frozen=True)
class Rayleigh(Fading):
    """Block fading: independent complex Gaussian taps, drawn anew for each frame.

    The mean powers of the taps add up to 1.

    Args:
        length: the number of taps.
        decay_db: how far the mean power falls from each tap to the next, in dB.
        unit: scale each draw to unit norm, so that only the channel's shape is random.
    """

    length: int
    decay_db: float = 0.0
    unit: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        length = checked_int("the number of fading taps", self.length, 1, limits.TAPS)
        decay_db = checked_float("the decay in dB", self.decay_db, 0, 100)
        vars(self).update(length=length, decay_db=decay_db)

    @property
    def gaussians(self) -> int:  # type: ignore[override]
        return self.length

    def from_gaussians(self, values: Complex[Array, " taps"]) -> Complex[Array, " taps"]:
        taps = floating(self.profile()) * values
        return taps / jnp.linalg.norm(taps) if self.unit else taps

    def profile(self) -> Float[np.ndarray, " taps"]:
        return unit_energy(10 ** (-self.decay_db * np.arange(self.length) / 20))


class Doppler(Fading, abc.ABC):
    """Independent complex Gaussian paths that change with time, of unit mean energy in all."""

    length: int

    @abc.abstractmethod
    def paths(self, sps: int = 1) -> Float[np.ndarray, "paths taps"]:
        """The taps that each path makes at unit gain, with so many samples a symbol."""

    @abc.abstractmethod
    def highest(self) -> float:
        """The frequency, in cycles per symbol, beyond which the Doppler spectrum is negligible."""

    @abc.abstractmethod
    def share_below(self, frequency: np.ndarray) -> np.ndarray:
        """The share of the Doppler spectrum's power that lies below each of these frequencies."""

    @usual_settings
    def draw(self, key: PRNGKeyArray, samples: int) -> Complex[Array, "samples taps"]:  # type: ignore[override]
        """Draw the channel of one frame.

        Args:
            key: a JAX random key.
            samples: the frame's length in samples. For `Link.send` that is `link.periods + L − 1`,
                where L, the number of taps, is this model's `length`.

        Returns:
            The complex taps, with a row for each sample.
        """
        rows = checked_int("samples", samples, 1, limits.FRAME_BITS + limits.TIME_DOMAIN_TAPS)
        return self.taps_by_symbol(self.spectral_lines(key, rows), rows, sps=1)

    def spectral_lines(self, key: PRNGKeyArray, samples: int) -> Complex[Array, "lines paths"]:
        """The independent Gaussians behind the fading of so many samples. This is not public."""
        # The process is periodic, so it is made twice as long as it is needed.
        knots = samples // min(self.knot_spacing(), samples) + 2
        lines = scipy.fft.next_fast_len(max(2 * knots, _FEWEST_KNOTS))
        return unit_noise(key, (lines, len(self.paths())), is_complex=True)

    def taps_by_symbol(
        self, white: Complex[Array, "lines paths"], rows: int, sps: int
    ) -> Complex[Array, "rows taps"]:
        """Taps at `sps` a symbol, with a row for each symbol's period. This is not public."""
        return (self.gains(white, rows)[:, :, None] * floating(self.paths(sps))).sum(1)

    def knot_spacing(self) -> int:
        return max(1, int(1 / (_KNOTS_PER_CYCLE * self.highest())))

    def gains(
        self, white: Complex[Array, "lines paths"], samples: int
    ) -> Complex[Array, "samples paths"]:
        natural, size = self.knot_spacing(), len(white)
        step = min(natural, samples)
        lines = np.fft.fftfreq(size, natural)
        power = np.diff(
            self.share_below(lines + np.array([[-0.5], [0.5]]) / (size * natural)), axis=0
        )
        weights = floating(np.sqrt(power.T)) * white
        knots = jnp.fft.ifft(weights, axis=0, norm="forward")
        knots = knots.at[1].set(knots[0] + (knots[1] - knots[0]) * (step / natural))
        return interpolate(knots[: samples // step + 2], step)[:samples]


@dataclasses.dataclass(frozen=True)
class Jakes(Doppler):
    """Fading within a frame: Rayleigh taps with Jakes's Doppler spectrum of a moving radio.

    The taps are independent, and their mean powers add up to 1.

    Args:
        length: the number of taps, up to 64.
        doppler: the largest Doppler shift times the duration of a symbol, up to 0.01.
        decay_db: how far the mean power falls from each tap to the next, in dB.
    """

    length: int
    doppler: float
    decay_db: float = 0.0

    def __post_init__(self) -> None:
        checked = Rayleigh(self.length, self.decay_db)
        vars(self).update(length=checked.length, decay_db=checked.decay_db)
        check_changing(self.length, "use fewer, or block fading, as in rayleigh:L")
        vars(self).update(doppler=checked_float("doppler", self.doppler, 1e-9, FASTEST * 1.0001))

    def paths(self, sps: int = 1) -> Float[np.ndarray, "paths taps"]:
        return np.diag(Rayleigh(self.length, self.decay_db).profile())

    def highest(self) -> float:
        return self.doppler

    def share_below(self, frequency: np.ndarray) -> np.ndarray:
        return np.arcsin(np.clip(frequency / self.doppler, -1, 1)) / np.pi + 0.5


@dataclasses.dataclass(frozen=True)
class Watterson(Doppler):
    """Watterson's HF channel: two fading paths of equal power, with Gaussian Doppler spectra.

    Each path is spread over the taps by a raised cosine of roll-off 0.25, which adds three taps at
    each end. With several samples per symbol the pulse is a root raised cosine, since those samples
    come before the receiver's filter.

    Args:
        delay_ms: the delay between the two paths, in milliseconds.
        spread_hz: the Doppler spread in hertz, which is twice the spectrum's standard deviation.
        symbol_rate: in symbols per second.
    """

    delay_ms: float
    spread_hz: float
    symbol_rate: float = 2400.0

    def __post_init__(self) -> None:
        rate = checked_float("the symbol rate", self.symbol_rate, 1e-3, 1e12)
        delay = checked_float("the delay in ms", self.delay_ms, 0, 1e6)
        spread = checked_float("the spread in Hz", self.spread_hz, 1e-9 * rate, FASTEST * rate)
        length = math.ceil(delay * rate / 1000 - 1e-9) + 2 * _SKIRT + 1
        fix = (
            f"paths {delay:g} ms apart make so many, so use a shorter delay or a lower symbol rate"
        )
        check_changing(length, fix)
        vars(self).update(delay_ms=delay, spread_hz=spread, symbol_rate=rate, length=length)

    def paths(self, sps: int = 1) -> Float[np.ndarray, "paths taps"]:
        delays = _SKIRT + np.array([[0], [self.delay_ms * self.symbol_rate / 1000]])
        pulse = raised_cosine if sps == 1 else root_raised_cosine
        taps = pulse(np.arange((self.length - 1) * sps + 1) / sps - delays, _ROLL_OFF)
        return taps / np.linalg.norm(taps)

    def highest(self) -> float:
        return 1.5 * self.spread_hz / self.symbol_rate

    def share_below(self, frequency: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(frequency * self.symbol_rate / (self.spread_hz / 2))
