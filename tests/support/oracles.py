"""Slow and obvious references in NumPy. They share no code with jaxeq."""

import itertools

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import logsumexp


def white_model(received, taps, sps, correlation, noise_var, symbols):
    """Samples (n, antennas) and the matrix of taps ([n], L, antennas), in noise of variance 1."""
    count, order = len(received), len(correlation) - 1
    lags = list(correlation)
    weights = np.linalg.solve(toeplitz(lags[:-1]), lags[1:]) if order else np.zeros(0)
    while len(lags) < count:  # Yule and Walker's equations continue it
        lags.append(weights @ lags[: -order - 1 : -1])
    whitening = np.linalg.inv(np.linalg.cholesky(toeplitz(lags[:count])))
    samples, matrices = [], []
    for antenna, variance in enumerate(np.broadcast_to(noise_var, received.shape[1])):
        matrix = channel_matrix(taps[..., antenna], (symbols - 1) * sps + 1)[:, ::sps]
        matrix = np.pad(matrix, ((0, count), (0, 0)))[:count]
        samples.append(whitening @ received[:, antenna] / np.sqrt(variance))
        matrices.append(whitening @ matrix / np.sqrt(variance))
    return np.concatenate(samples), np.concatenate(matrices)


def white_streams(received, taps, sps, correlation, noise_var, periods):
    """`white_model` for taps ([n], L, antennas, streams). Column t × streams + s is of stream s."""
    given = sps, correlation, noise_var, periods
    models = [white_model(received, each, *given) for each in np.moveaxis(taps, -1, 0)]
    samples, matrices = models[0][0], [matrix for _, matrix in models]
    return samples, np.stack(matrices, -1).reshape(len(samples), -1)


def strongest_interferers(taps, size=None, rho=None):
    """Each stream's lags, for taps (L, antennas, streams), from the middle of a Gram matrix."""
    length, antennas, streams = taps.shape
    silence = np.zeros((3 * length - 2, antennas))
    _, matrix = white_streams(silence, taps, 1, [1], 1, 2 * length - 1)
    gram = abs(matrix.conj().T @ matrix)
    strength, sets = gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal())), []
    for own in (length - 1) * streams + np.arange(streams):
        count = size or (strength[own] > rho).sum()
        sets.append((np.argsort(-strength[own])[:count] - own).tolist())
    return sets


def channel_matrix(taps, symbols):
    """`taps` is one row, or a row for each sample."""
    length = np.shape(taps)[-1]
    rows = np.broadcast_to(taps, (symbols + length - 1, length))
    return sum(rows[:, [delay]] * np.eye(len(rows), symbols, -delay) for delay in range(length))


def bits_of(points):
    width = len(points).bit_length() - 1
    return np.array(list(itertools.product((0, 1), repeat=width)))


def log_priors(points, prior_llr):
    """(symbols, points), normalised."""
    bits = bits_of(points)
    score = -prior_llr.reshape(-1, bits.shape[1]) @ bits.T
    return score - logsumexp(score, 1, keepdims=True)


def to_extrinsic(log_posterior, points, prior_llr):
    llr = [
        logsumexp(log_posterior[:, bit == 0], 1) - logsumexp(log_posterior[:, bit == 1], 1)
        for bit in bits_of(points).T
    ]
    return np.stack(llr, 1).ravel() - prior_llr


def map_by_enumeration(received, taps, noise_var, points, prior_llr):
    matrix = channel_matrix(taps, len(log_priors(points, prior_llr)))[: len(received)]
    return map_on_matrix(received, matrix, noise_var, points, prior_llr)


def map_on_matrix(received, matrix, noise_var, points, prior_llr):
    prior = log_priors(points, prior_llr)
    n = len(prior)
    words = np.array(list(itertools.product(range(len(points)), repeat=n)))
    distance = (np.abs(received - points[words] @ matrix.T) ** 2).sum(1)
    score = -distance / (noise_var if np.iscomplexobj(received) else 2 * noise_var)
    score += prior[np.arange(n), words].sum(1)
    posterior = [[logsumexp(score[words[:, t] == v]) for v in range(len(points))] for t in range(n)]
    return to_extrinsic(np.array(posterior), points, prior_llr)


def moments(log_weights, points):
    weights = np.exp(log_weights - logsumexp(log_weights, 1, keepdims=True))
    mean = weights @ points
    return mean, (weights * np.abs(points - mean[:, None]) ** 2).sum(1)


def pga_messages(received, matrix, noise_var, points, log_prior, mean, variance, lags):
    """(symbols, points). Symbols outside the set count as coloured Gaussian noise.

    `lags` is one list, or one for each stream.
    """
    sets = lags if isinstance(lags[0], list) else [lags]
    n, scale = len(mean), 1 if np.iscomplexobj(received) else 0.5
    messages = np.zeros((n, len(points)))
    for t in range(n):
        inside = [t] + [t + lag for lag in sets[t % len(sets)] if lag and 0 <= t + lag < n]
        outside = [i for i in range(n) if i not in inside]
        rest = matrix[:, outside]
        covariance = noise_var * np.eye(len(received)) + (rest * variance[outside]) @ rest.conj().T
        words = np.array(list(itertools.product(range(len(points)), repeat=len(inside))))
        error = received - rest @ mean[outside] - points[words] @ matrix[:, inside].T
        score = -scale * (error.conj() * np.linalg.solve(covariance, error.T).T).sum(1).real
        score += log_prior[inside[1:], words[:, 1:]].sum(1)
        messages[t] = [logsumexp(score[words[:, 0] == v]) for v in range(len(points))]
    return messages


def pga_dense(received, taps, noise_var, points, prior_llr, lags):
    matrix = channel_matrix(taps, len(log_priors(points, prior_llr)))[: len(received)]
    return pga_on_matrix(received, matrix, noise_var, points, prior_llr, lags)


def pga_on_matrix(received, matrix, noise_var, points, prior_llr, lags):
    prior = log_priors(points, prior_llr)
    if np.iscomplexobj(received) and not np.iscomplexobj(points):  # two real samples each
        received, matrix = (np.concatenate([x.real, x.imag]) for x in (received, matrix))
        noise_var = noise_var / 2
    message = pga_messages(
        received, matrix, noise_var, points, prior, *moments(prior, points), lags
    )
    return to_extrinsic(message + prior, points, prior_llr)


def correlations(taps):
    q = np.abs(np.correlate(taps, taps, "full"))[len(taps) - 1 :]
    return q / q[0]


def strongest_lags(taps, size):
    order = 1 + np.argsort(-correlations(taps)[1:], kind="stable")
    return [0, *(int(sign * lag) for lag in order for sign in (-1, 1))][:size]


def decode_by_enumeration(codewords, messages, llr):
    """Extrinsic LLRs of the coded bits and posterior LLRs of the message."""
    score = -codewords @ llr

    def posterior(bits):
        return np.array([logsumexp(score[b == 0]) - logsumexp(score[b == 1]) for b in bits.T])

    return posterior(codewords) - llr, posterior(messages)


def all_messages(k):
    return np.array(list(itertools.product((0, 1), repeat=k)))


def noise(random, size, is_complex):
    if is_complex:
        return (random.normal(size=size) + 1j * random.normal(size=size)) / np.sqrt(2)
    return random.normal(size=size)


def free_positions(checks):
    """The columns that are sums of columns to their right."""
    rows, free = checks.copy(), []
    for column in range(checks.shape[1])[::-1]:
        if rows[:, column].any():
            rows = rows ^ np.outer(rows[:, column], rows[np.argmax(rows[:, column])])
        else:
            free.insert(0, column)
    return free
