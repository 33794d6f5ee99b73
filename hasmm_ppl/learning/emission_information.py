"""Fisher information of a multi-task Gaussian process, whatever is missing.

With readings of covariance C = K (x) covariance + I (x) diag(noise), and W its inverse,

    information(a, b) = tr(W dC/da W dC/db) / 2,      information(means) = sums of W by stream.
"""

from collections.abc import Sequence

import numpy as np

from hasmm_ppl._types import Bools, Floats
from hasmm_ppl.model.kernels import correlation


def emission_information(
    kernel: str, covariance: Floats, noise: Floats, windows: Sequence[tuple[Floats, Bools, float]]
) -> tuple[Floats, Floats]:
    """For the means, and for (Cholesky factor with log diagonal, log noise, log length scale).

    Each window is (times in length scales, (times, D) which streams were seen, weight).
    """
    d = len(noise)
    by_mean, natural = np.zeros((d, d)), np.zeros((d * d + d + 1,) * 2)
    for times, seen, weight in windows:
        mean_part, rest = _window_information(kernel, covariance, noise, times, seen)
        by_mean += weight * mean_part
        natural += weight * rest
    jacobian = _jacobian(covariance, noise)
    return by_mean, jacobian.T @ natural @ jacobian


def _window_information(
    kernel: str, covariance: Floats, noise: Floats, times: Floats, seen: Bools
) -> tuple[Floats, Floats]:
    """For the means, and for (covariance entries, noise, log length scale)."""
    (n, d), (row, stream) = seen.shape, np.nonzero(seen)
    distance = np.abs(times[:, None] - times)
    k = correlation(kernel, distance)
    k_slope = (correlation(kernel, distance / 1.001) - correlation(kernel, distance * 1.001)) / 2e-3
    readings = k[np.ix_(row, row)] * covariance[np.ix_(stream, stream)] + np.diag(noise[stream])

    # Axes are (stream, stream, time, time); a missing reading has zero precision.
    w: Floats = np.zeros((d, d, n, n))
    jitter = np.diag(1e-9 * np.diag(readings))
    w[stream[:, None], stream, row[:, None], row] = np.linalg.inv(readings + jitter)
    by_entry = (w.reshape(-1, n) @ k).reshape(w.shape)
    by_length = (covariance @ (w.reshape(-1, n) @ k_slope).reshape(d, d, -1)).reshape(w.shape)
    entry, entry_back = by_entry.reshape(d, d, -1), by_entry.swapaxes(2, 3).reshape(d, d, -1)
    length, length_back = by_length.reshape(d, d, -1), by_length.swapaxes(2, 3).reshape(d, d, -1)
    w = w.reshape(d, d, -1)

    traces = np.zeros((d * d + d + 1,) * 2)
    c, s = slice(d * d), slice(d * d, -1)
    traces[c, c] = np.tensordot(entry, entry_back, (2, 2)).transpose(1, 2, 3, 0).reshape(d * d, -1)
    traces[s, c] = (entry @ w.swapaxes(1, 2)).reshape(d, -1)
    traces[s, s] = (w * w).sum(axis=2)
    traces[-1, c] = (entry @ length_back.transpose(1, 2, 0)).sum(axis=0).ravel()
    traces[-1, s] = np.einsum("adx,dax->d", w, length_back)
    traces[-1, -1] = np.einsum("acx,cax->", length, length_back)
    traces[c, s], traces[:, -1] = traces[s, c].T, traces[-1]
    return w.sum(axis=2), traces / 2


def _jacobian(covariance: Floats, noise: Floats) -> Floats:
    """d(covariance entries, noise, log length scale) / d(coordinates)."""
    from scipy.linalg import block_diag

    root = np.linalg.cholesky(covariance)
    row, column = np.tril_indices(len(noise))
    half = np.eye(len(noise))[:, None, row] * root[None, :, column]
    by_factor = (half + half.swapaxes(0, 1)) * np.where(row == column, root[row, column], 1.0)
    return block_diag(by_factor.reshape(-1, len(row)), np.diag(noise), 1.0)
