"""Random channels of the kinds that break receivers. Each has unit energy."""

import numpy as np
import scipy.signal


def _gaussian(random, size, is_complex):
    return random.normal(size=size) + (1j * random.normal(size=size) if is_complex else 0)


def decaying(random, length, is_complex):
    """Dense taps whose power falls by up to 30 dB from the first to the last."""
    return _gaussian(random, length, is_complex) * np.logspace(0, -random.uniform(0, 1.5), length)


def sparse(random, length, is_complex):
    """Two to four echoes of like strength, anywhere."""
    taps, count = np.zeros(length, complex if is_complex else float), random.integers(2, 5)
    places = random.choice(length, min(count, length), replace=False)
    echoes = _gaussian(random, len(places), is_complex)
    taps[places] = echoes / abs(echoes) * random.uniform(0.5, 1, len(places))
    return taps


def band_limited(random, length, is_complex):
    """Echoes through a filter that takes a twentieth to a third of the band down by 30 to 80 dB."""
    window = "kaiser", scipy.signal.kaiser_beta(random.uniform(30, 80))
    pulse = scipy.signal.firwin(2 * (length // 3) + 1, random.uniform(0.65, 0.95), window=window)
    return np.convolve(pulse, decaying(random, length - len(pulse) + 1, is_complex))


def ill_conditioned(random, length, is_complex):
    """One or two pairs of zeros on the unit circle, where the channel passes nothing."""
    angles = random.uniform(0, np.pi, random.integers(1, 1 + min(2, (length - 1) // 2)))
    others = random.uniform(0, 2 * np.pi, len(angles)) if is_complex else -angles
    nulls = np.poly(np.exp(1j * np.concatenate([angles, others])))
    nulls = nulls if is_complex else nulls.real
    return np.convolve(nulls, decaying(random, length - len(nulls) + 1, is_complex))


KINDS = decaying, sparse, band_limited, ill_conditioned


def random_channels(random, length, is_complex, count):
    """Taps shaped (length, count), of each kind in turn."""
    taps = np.stack([KINDS[i % len(KINDS)](random, length, is_complex) for i in range(count)], 1)
    return taps / np.linalg.norm(taps, axis=0)
