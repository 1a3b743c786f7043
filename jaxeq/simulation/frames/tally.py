"""Error counts of a run of frames, and the confidence interval that follows from them."""

import operator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

_QUANTUM = 2.0**-40  # a whole number of these adds exactly


class Tally(NamedTuple):
    """Error counts as sums over frames, so that they add exactly however the frames were split."""

    frames: int = 0
    frame_errors: int = 0
    squared_errors: int = 0
    iterations: int = 0
    worst: int = 0
    """The most errors that any frame had after any iteration."""
    errors_by_iteration: tuple[int, ...] = ()
    tap_error: int = 0
    """The summed error energy of the channel's estimates, in units of _QUANTUM."""
    failed_by_iteration: tuple[int, ...] = ()
    """The failed frames after each iteration. Old journals have none, nor the squares."""
    squares_by_iteration: tuple[int, ...] = ()

    def after(self, iterations: int) -> "Tally":
        """The counts after fewer iterations, but for the numbers of iterations and the taps."""
        last = iterations - 1
        failed, squares = self.failed_by_iteration[last], self.squares_by_iteration[last]
        return Tally(
            self.frames, failed, squares, 0, self.worst, self.errors_by_iteration[:iterations]
        )

    @property
    def bit_errors(self) -> int:
        return self.errors_by_iteration[-1] if self.frames else 0


def tally_of(
    errors: Int[np.ndarray, "frames iterations"],
    iterations: Int[np.ndarray, " frames"],
    tap_error: Float[np.ndarray, " frames"] | None = None,
) -> Tally:
    last = errors[:, -1].astype(np.int64)
    sums = (last > 0).sum(), (last**2).sum(), iterations.sum(), errors.max()
    frame_errors, squares, used, worst = map(int, sums)
    quanta = 0 if tap_error is None else sum(round(x / _QUANTUM) for x in tap_error.tolist() if x)
    wrong, *more = (
        tuple(x.sum(0).tolist()) for x in (errors, errors > 0, errors.astype(np.int64) ** 2)
    )
    return Tally(len(last), frame_errors, squares, used, worst, wrong, quanta, *more)


def add_tallies(a: Tally, b: Tally) -> Tally:
    if not a.frames:
        return b
    return Tally(
        a.frames + b.frames,
        a.frame_errors + b.frame_errors,
        a.squared_errors + b.squared_errors,
        a.iterations + b.iterations,
        max(a.worst, b.worst),
        tuple(map(operator.add, a.errors_by_iteration, b.errors_by_iteration)),
        a.tap_error + b.tap_error,
        tuple(map(operator.add, a.failed_by_iteration, b.failed_by_iteration)),
        tuple(map(operator.add, a.squares_by_iteration, b.squares_by_iteration)),
    )


def ber_interval(tally: Tally, info_bits: int) -> tuple[float, float]:
    """A 95% interval for the BER that takes frames, not bits, as independent.

    It extends Clopper and Pearson's interval to frames that fail by degrees: the lower end adds one
    clean frame to the sample, the upper end one failed frame, and each is the quantile of a beta
    distribution with that sample's mean and standard error. The failed frame stands for those too
    rare to have been seen. A frame that does not converge keeps about the errors it starts with, so
    `worst` tells its size even when every frame did converge.
    """
    if tally.frame_errors:
        burst = min(info_bits, tally.worst * (1 + 1 / tally.frame_errors))
    else:
        burst = max(info_bits / 2, tally.worst)

    def quantile(added: int, level: float) -> float:
        n = tally.frames + 1
        mean = (tally.bit_errors / burst + added) / n
        variance = ((tally.squared_errors / burst**2 + added) / n - mean**2) / (n + 1)
        if variance <= 0:
            return mean
        size = mean * (1 - mean) / variance - 1
        return float(scipy.special.betaincinv(mean * size, (1 - mean) * size, level))

    return quantile(0, 0.025) * burst / info_bits, quantile(1, 0.975) * burst / info_bits


def rates_of(tally: Tally, info_bits: int) -> dict[str, float]:
    if not tally.frames:
        return {}
    low, high = ber_interval(tally, info_bits)
    return {
        "bit_errors": tally.bit_errors,
        "frame_errors": tally.frame_errors,
        "ber": tally.bit_errors / (tally.frames * info_bits),
        "fer": tally.frame_errors / tally.frames,
        "ber_low": low,
        "ber_high": high,
        "mean_iterations": tally.iterations / tally.frames,
    } | ({"csi_mse": tally.tap_error * _QUANTUM / tally.frames} if tally.tap_error else {})
