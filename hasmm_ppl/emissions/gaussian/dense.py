"""Dense computations on one sojourn: the reference for the solvers, and the Fisher information.

With measurements of covariance C = K (x) covariance + I (x) diag(noise), and W its inverse,

    information(a, b) = tr(W dC/da W dC/db) / 2,      information(means) = sums of W by stream.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr

from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.emissions.gaussian.measurements import LOG_TWO_PI, Process
from hasmm_ppl.errors import InputError
from hasmm_ppl.seams import Kernel

MAX_MEASUREMENTS = 4000
_ENTRIES_A_BATCH = 10_000


def covariance(kernel: Kernel, process: Process, times: Floats, streams: Ints) -> Floats:
    """The covariance of the measurements (times[k], streams[k]) in one sojourn, with noise."""
    distance = np.abs(times[:, None] - times) / process.length_scale[streams]
    shared = process.covariance[np.ix_(streams, streams)] * kernel.correlation(distance)
    return shared + np.diag(process.noise[streams])


def innovations(
    kernel: Kernel, process: Process, times: Floats, residuals: Floats, level: Floats | None = None
) -> tuple[Ints, Floats, Floats]:
    """Each measurement's row, and its z-score and standard deviation given those before it.

    `level` is the covariance of a constant that is added to the process.
    """
    row, stream = np.nonzero(~np.isnan(residuals))
    if row.size == 0:
        return row, np.zeros(0), np.zeros(0)
    joint = covariance(kernel, process, times[row], stream)
    # Row k of a Cholesky factor gives measurement k conditional on those before it.
    root = np.linalg.cholesky(joint if level is None else joint + level[np.ix_(stream, stream)])
    return row, solve_triangular(root, residuals[row, stream], lower=True), np.diag(root)


def conditionals(kernel: Kernel, process: Process, times: Floats, residuals: Floats) -> Floats:
    """(M,) the log density of each row given the rows before it."""
    row, z, spread = innovations(kernel, process, times, residuals)
    return np.bincount(row, -0.5 * (z**2 + LOG_TWO_PI) - np.log(spread), len(times)).astype(float)


def draw_next(
    kernel: Kernel, process: Process, times: Floats, earlier: Floats, rng: np.random.Generator
) -> Floats:
    """(d,) residuals at the last of these times, given the (times - 1, d) earlier ones."""
    d, seen = earlier.shape[1], ~np.isnan(earlier)
    row, stream = np.nonzero(np.vstack([seen, np.ones(d, bool)]))
    joint = covariance(kernel, process, times[row], stream)
    weights = np.linalg.solve(joint[:-d, :-d], joint[:-d, -d:])
    return earlier[seen] @ weights + normal(joint[-d:, -d:] - joint[-d:, :-d] @ weights, rng)


def normal(covariance: Floats, rng: np.random.Generator) -> Floats:
    """A draw of mean zero. Without noise a forecast's covariance can be singular to rounding."""
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return root @ rng.standard_normal(len(values))


def forecast_cdf(kernel: Kernel, process: Process, times: Floats, residuals: Floats) -> Floats:
    """(M, d) at [lag], the normal cdf at the last row's values given the `lag` rows before it."""
    lag, stream = np.nonzero(~np.isnan(residuals[::-1]))
    if len(lag) > MAX_MEASUREMENTS:
        raise InputError(
            f"a sojourn holds over {MAX_MEASUREMENTS:,} measurements, too many for residuals"
        )
    new, residual = np.count_nonzero(lag == 0), residuals[::-1][lag, stream]
    joint = covariance(kernel, process, times[::-1][lag], stream)
    # Newest first, so that the first m rows of one factor condition on the newest m.
    root = np.linalg.cholesky(joint[new:, new:])
    solved = solve_triangular(root, np.c_[residual[new:], joint[new:, :new]], lower=True)
    z, loading = np.split(np.pad(solved, [(1, 0), (0, 0)]), [1], axis=1)
    error = residual[:new] - np.cumsum(loading * z, axis=0)
    variance = np.diag(joint)[:new] - np.cumsum(loading**2, axis=0)
    known = np.searchsorted(lag[new:], np.arange(len(times)), side="right")
    result = np.full(residuals.shape, np.nan)
    result[:, stream[:new]] = ndtr(error / np.sqrt(variance))[known]
    return result


def draw(kernel: Kernel, process: Process, times: Floats, rng: np.random.Generator) -> Floats:
    """(times, d) residuals of every stream within one sojourn."""
    paths = rng.standard_normal((len(times), len(process.noise)))
    for scale in np.unique(process.length_scale) if kernel.has_length_scale else ():
        matrix = kernel.correlation(np.abs(times[:, None] / scale - times / scale))
        # Smooth kernels are singular to rounding; this adds white noise of variance 1e-10.
        root = np.linalg.cholesky(matrix + 1e-10 * np.eye(len(matrix)))
        paths[:, process.length_scale == scale] = root @ paths[:, process.length_scale == scale]
    noise = rng.standard_normal(paths.shape) * np.sqrt(process.noise)
    return paths @ np.linalg.cholesky(process.covariance).T + noise


def information(
    kernel: Kernel,
    process: Process,
    windows: Sequence[tuple[Floats, Floats, float]],
    level: Floats | None = None,
) -> Floats:
    """The information about (means, covariance entries, noise, length scales).

    Each window is (times, values, weight). The entries of any `level` follow the covariance's.
    """
    d, scale = len(process.noise), process.length_scale[0]
    matrices = [process.covariance] if level is None else [process.covariance, level]
    result = np.zeros((d * (d * len(matrices) + 3),) * 2)
    rest = slice(d, len(result) - d + 1)
    for times, seen, weight in _padded(windows, d):
        by_mean, by_rest = _information(
            kernel, matrices, process.noise, times / scale, seen, weight
        )
        result[:d, :d] += by_mean
        result[rest, rest] += by_rest
    result[rest.stop - 1] /= scale
    result[:, rest.stop - 1] /= scale
    return result


def _padded(
    windows: Sequence[tuple[Floats, Floats, float]], d: int
) -> Iterator[tuple[Floats, Bools, Floats]]:
    """Batches of similar length: (B, n) times, (B, n, d) what was measured, (B,) weights."""
    left = sorted(windows, key=lambda window: -len(window[0]))
    while left:
        n = len(left[0][0])
        size = max(_ENTRIES_A_BATCH // max(n * d, 1) ** 2, 1)
        batch, left = left[:size], left[size:]
        times, seen = np.zeros((len(batch), n)), np.zeros((len(batch), n, d), bool)
        for b, (window, values, _) in enumerate(batch):
            times[b, : len(window)], seen[b, : len(window)] = window, ~np.isnan(values)
        yield times, seen, np.array([weight for _, _, weight in batch])


def _information(
    kernel: Kernel,
    matrices: list[Floats],
    noise: Floats,
    times: Floats,
    seen: Bools,
    weight: Floats,
) -> tuple[Floats, Floats]:
    """Summed over a batch: for the means, and for (covariance entries, noise, log length scale)."""
    (size, n, d), flat = seen.shape, seen.reshape(len(seen), -1)
    # Each window's measurements, and then missing ones, up to the most that any has.
    order = np.argsort(~flat, axis=1, kind="stable")[:, : flat.sum(axis=1).max()]
    (row, stream), real = np.divmod(order, d), np.take_along_axis(flat, order, axis=1)
    rows = np.arange(size)[:, None, None], row[..., None], row[:, None]
    streams, both = (stream[..., None], stream[:, None]), real[..., None] & real[:, None]
    distance = np.abs(times[..., None] - times[:, None])
    in_time = [kernel.correlation(distance), np.ones(distance.shape)][: len(matrices)]
    joint = both * sum(
        k[rows] * matrix[streams] for k, matrix in zip(in_time, matrices, strict=True)
    )
    variance = np.einsum("bkk->bk", joint)
    variance[:] = np.where(real, (variance + noise[stream]) * (1 + 1e-9), 1.0)

    # Axes are (stream, stream, window, time, time); a missing measurement has zero precision.
    w: Floats = np.zeros((d, d, size, n, n))
    w[*streams, *rows] = np.linalg.inv(joint) * both
    by_entry = [w @ k for k in in_time]
    by_length = (matrices[0] @ (w @ kernel.slope(distance)).reshape(d, d, -1)).reshape(w.shape)

    def back(array: Floats) -> Floats:
        return (array.swapaxes(3, 4) * weight[:, None, None]).reshape(d, d, -1)

    entries, entries_back = [x.reshape(d, d, -1) for x in by_entry], list(map(back, by_entry))
    length, length_back = by_length.reshape(d, d, -1), back(by_length)
    w, weighted = w.reshape(d, d, -1), (w * weight[:, None, None]).reshape(d, d, -1)
    traces = np.zeros((len(entries) * d * d + d + 1,) * 2)
    c, s = slice(-d - 1), slice(-d - 1, -1)
    pairs = np.array([[np.tensordot(a, b, (2, 2)) for b in entries_back] for a in entries])
    traces[c, c] = pairs.transpose(0, 3, 4, 1, 5, 2).reshape(traces[c, c].shape)
    traces[s, c] = np.hstack([(a @ weighted.swapaxes(1, 2)).reshape(d, -1) for a in entries])
    traces[s, s] = (w * weighted).sum(axis=2)
    traces[-1, c] = np.ravel([(a @ length_back.transpose(1, 2, 0)).sum(axis=0) for a in entries])
    traces[-1, s] = np.einsum("adx,dax->d", w, length_back)
    traces[-1, -1] = np.einsum("acx,cax->", length, length_back)
    traces[c, s], traces[:, -1] = traces[s, c].T, traces[-1]
    return weighted.sum(axis=2), traces / 2
