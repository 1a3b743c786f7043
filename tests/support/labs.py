"""Captures as a lab would take them, made in continuous time, with nothing of jaxeq's."""

import numpy as np
import scipy.interpolate
import scipy.signal

FINE = 16  # points a symbol, between which a spline is exact enough
TIME = np.arange(-12 * FINE, 20 * FINE + 1) / FINE


def _raised_cosine(time, roll_off=0.4):
    time = time + 1e-9
    return np.sinc(time) * np.cos(np.pi * roll_off * time) / (1 - (2 * roll_off * time) ** 2)


PULSES = {
    "gaussian": np.exp(-((TIME / 0.95) ** 2)),
    "tail": np.convolve(np.exp(-((TIME / 0.5) ** 2)), np.exp(-np.arange(300) / FINE / 1.5))[
        : len(TIME)
    ],
    "echo": _raised_cosine(TIME)
    - 0.6 * _raised_cosine(TIME - 1.3)
    + 0.3 * _raised_cosine(TIME - 4),
    "nyquist": _raised_cosine(TIME),
    "radio": _raised_cosine(TIME)
    + 0.6j * _raised_cosine(TIME - 0.8)
    - 0.3 * _raised_cosine(TIME - 2.1),
}


def prbs(order, taps, count, seed=1):
    """Bit m is the sum of bit m − order and each bit m − tap."""
    bits = [1, *np.random.default_rng(seed).integers(2, size=order - 1).tolist()]
    while len(bits) < count:
        bits.append((bits[-order] + sum(bits[-tap] for tap in np.atleast_1d(taps))) % 2)
    return np.array(bits)


def gray_levels(bits, width):
    """PAM, where all zeros is the lowest level."""
    binary = np.bitwise_xor.accumulate(bits[: len(bits) // width * width].reshape(-1, width), 1)
    return 2.0 * (binary @ 2 ** np.arange(width)[::-1]) - (2**width - 1)


def levels(size, count, seed=0):
    return 2.0 * np.random.default_rng(seed).integers(size, size=count) - (size - 1)


def qam(size, count, seed=0):
    side = round(size**0.5)
    return levels(side, count, 2 * seed) + 1j * levels(side, count, 2 * seed + 1)


def precoded(symbols, state=0):
    """The levels that IEEE 802.3's precoder sends for those of 4-PAM."""
    sent = []
    for level in (symbols + 3) // 2:
        sent.append(state := (level - state) % 4)
    return 2.0 * np.array(sent) - 3


def laser(count, linewidth, seed=0):
    """Phase noise, as factors, for a linewidth in cycles a sample."""
    steps = np.random.default_rng([seed, 98]).normal(0, (2 * np.pi * linewidth) ** 0.5, count)
    return np.exp(1j * steps.cumsum())


def skewed(values, samples, gain_db, degrees):
    """Q is so many samples late, too strong, and turned towards I."""
    q = 10 ** (gain_db / 20) * (values * np.exp(1j * np.radians(degrees))).imag
    delay = np.exp(-2j * np.pi * np.fft.rfftfreq(len(q)) * samples)
    return values.real + 1j * np.fft.irfft(np.fft.rfft(q) * delay, len(q))


def noisy(samples, snr_db, seed=0):
    noise = np.random.default_rng([seed, 97]).normal(size=(*samples.shape, 2))
    noise = noise @ [1, 1j] / 2**0.5 if np.iscomplexobj(samples) else noise[..., 0]
    return samples + samples.std() * 10 ** (-snr_db / 20) * noise


def capture(
    symbols,
    pulse="gaussian",
    snr_db=25.0,
    *,
    sps=1.0,
    delay=0.0,
    ppm=0.0,
    wander=0.0,
    period=None,
    carrier=None,
    curve=lambda x: x,
    colour=0.0,
    growth=0.0,
    seed=0,
):
    """Samples of unit power, before `curve`. Symbol n peaks at about sample (n + delay) × sps.

    `wander` is the size, in symbols, of the clock's swing: one slow one, or with a `period`. The
    noise is filtered by 1 / (1 − colour / z), and its deviation grows as exp(growth × level).
    """
    fine = scipy.signal.upfirdn(PULSES[pulse], symbols / np.std(symbols), FINE)
    wave = scipy.interpolate.CubicSpline(
        np.arange(len(fine)) / FINE + TIME[0], fine, extrapolate=False
    )
    time = np.arange(int((len(symbols) + delay) * sps)) / sps
    swing = 2 * np.pi / period if period else 6 / len(symbols)
    clean = np.nan_to_num(wave(time / (1 + 1e-6 * ppm) - delay + wander * np.sin(time * swing)))
    clean = clean / clean[time >= delay].std()
    noise = np.random.default_rng([seed, 99]).normal(size=(len(time), 2))
    is_complex = np.iscomplexobj(clean) or carrier is not None
    noise = noise @ [1, 1j] / 2**0.5 if is_complex else noise[:, 0]
    noise = scipy.signal.lfilter([np.sqrt(1 - colour**2)], [1, -colour], noise)
    samples = curve(clean + 10 ** (-snr_db / 20) * noise * np.exp(growth * clean.real))
    return samples if carrier is None else samples * np.exp(1j * (2 * np.pi * carrier * time + 1))
