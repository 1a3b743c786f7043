"""The receivers that a lab would write in an afternoon, with nothing of jaxeq's.

Each is helped where it could fail for want of care: it is told the delay, and its slips are undone.
"""

import numpy as np
import scipy.interpolate


def gray_errors(decided, sent, side):
    """The wrong bits in each symbol, for levels ±1, ±3, … on one axis or two."""

    def labels(values):
        index = np.clip(np.rint((values + side - 1) / 2), 0, side - 1).astype(int)
        return index ^ index >> 1

    parts = (np.real, np.imag) if np.iscomplexobj(sent) else (np.real,)
    return sum(np.bitwise_count(labels(part(decided)) ^ labels(part(sent))) for part in parts)


def slicer(samples, sent, sps, side, gain):
    """A moving average over half a symbol, Gardner's timing loop of this gain, and a slicer."""
    width = int(sps / 4) * 2 + 1
    smooth = np.convolve(samples / samples.std(), np.ones(width) / width, "same")
    at = scipy.interpolate.CubicSpline(np.arange(len(smooth)) / sps, smooth)
    time, drift, last, values = 0.0, 0.0, 0.0, []
    for _ in sent:
        between, now = at([time - 0.5, time])
        error = between * (last - now)
        drift += gain**2 / 4 * error
        time, last = time + 1 + drift + gain * error, now
        values.append(now)
    values = np.array(values)
    return gray_errors(values * (sent @ sent) / (values @ sent), sent, side)


def least_squares(samples, sent, phase, side, train, window):
    """An FFE at two samples a symbol, trained with the true phase; then a blind phase search."""

    def windows(values):
        return np.lib.stride_tricks.sliding_window_view(np.pad(values, 16), 33)[::2][: len(sent)]

    weights = np.linalg.lstsq(windows(samples / phase)[:train], sent[:train])[0]
    steady = windows(samples / phase) @ weights
    output = windows(samples) @ weights * np.vdot(sent, sent) / np.vdot(sent, steady)
    angles = np.arange(32) * np.pi / 64
    turned = output * np.exp(-1j * angles[:, None])
    nearest = [
        np.clip(2 * np.floor(x / 2) + 1, 1 - side, side - 1) for x in (turned.real, turned.imag)
    ]
    distances = abs(turned - nearest[0] - 1j * nearest[1]) ** 2
    best = np.argmin([np.convolve(row, np.ones(window), "same") for row in distances], 0)
    found = np.unwrap(angles[best], period=np.pi / 2)
    errors = [gray_errors(output * np.exp(-1j * found) * 1j**i, sent, side) for i in range(4)]
    blocks = np.array(errors)[:, : len(sent) // 250 * 250].reshape(4, -1, 250)
    return blocks[blocks.sum(2).argmin(0), np.arange(blocks.shape[1])].ravel()
