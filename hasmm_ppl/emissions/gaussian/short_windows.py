"""The Schur recursion of `lattice` for short windows, with a state of the model in each lane.

`lattice` fills its vectors along the window, which a short window cannot do. Here all states use
the longest of their windows. A prediction error is stored as a row of vectors: its variance, its
value, and its covariances with the earlier measurements, the latest first.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner, integer
from hasmm_ppl._simd import WIDTH, Vector, every, log, scratch, vectors
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.gaussian import lanes as in_lanes
from hasmm_ppl.emissions.gaussian.lanes import Episodes, Lanes
from hasmm_ppl.emissions.gaussian.measurements import LOG_TWO_PI

# The covariance with the measurement that came j before is at _VALUE + j.
_VARIANCE, _VALUE = 0, 1


class Windows(NamedTuple):
    first: Ints
    """(M + 1,) row r holds the measurements first[r] to first[r + 1]."""
    stream: Ints
    """(K,) the stream of each measurement."""
    oldest: Ints
    """(M,) the first row of each row's window. It never decreases."""
    band_first: Ints
    """(M,) where each row's part of the band begins."""
    runs: Ints
    """The offsets of the runs of rows that share no window. Each is treated as an episode."""
    longest: int
    most: int
    """The most measurements in a window, and in a run."""
    crowding: float
    """The sum of the squared sizes of the windows, over the sum of those that the states need."""


@compiled
def windows_of(values: Floats, depth: Ints) -> Windows:
    """For (M, d) values, with NaN for missing, and the (S, M) depths of the states."""
    rows, count, runs, band, longest, most, squares, needed = len(values), 0, 0, 0, 0, 0, 0.0, 0.0
    first, oldest = np.zeros(rows + 1, np.int64), np.empty(rows, np.int64)
    band_first, starts = np.empty(rows, np.int64), np.empty(rows + 1, np.int64)
    stream = np.empty(values.size, np.int64)
    for r in range(rows):
        for d in range(values.shape[1]):
            if not math.isnan(values[r, d]):
                stream[count], count = d, count + 1
        first[r + 1], oldest[r] = count, r
        for lag in depth[:, r]:
            oldest[r], needed = min(oldest[r], r - lag), needed + count - first[r - lag]
        if oldest[r] == r:
            starts[runs], runs = r, runs + 1
        band_first[r], band, size = band, band + r - oldest[r] + 1, count - first[oldest[r]]
        longest, most = max(longest, size), max(most, count - first[starts[runs - 1]])
        squares += size * size
    starts[runs], crowding = rows, squares / max(needed, 1.0)
    return Windows(first, stream, oldest, band_first, starts[: runs + 1], longest, most, crowding)


class Work(NamedTuple):
    """The workspace for one run of rows. Every entry is a vector over the states."""

    process: Floats
    """(d, d + 1) the covariance, and then the noise."""
    by_process: Floats
    older: Floats
    """Each measurement's b."""
    by_older: Floats
    newer: Floats
    """f and its adjoint."""
    by_lag: Floats
    """The present row's correlations, their adjoints, and its log densities or their weights."""


@compiled
def run(
    parameters: Floats,
    band: Floats,
    rows: Episodes,
    windows: Windows,
    table: Floats,
    gradient: Floats,
    by_band: Floats,
    by_mean: Floats,
) -> None:
    """Add equation (18) to the (S, M, lags) `table`, or add the gradient with `table` as weights.

    It does the second if `gradient` is not empty. `parameters` are (G, S, d, d + 1), and `band` is
    (S, entries). `rows.group` has the group of each run of the `windows`.
    """
    (_, n_states, d, _), size = parameters.shape, windows.longest + 1
    taped, most = len(gradient) > 0, windows.most
    work = Work(
        scratch(d, d + 1),
        np.zeros((d, (d + 1) * WIDTH)),
        scratch(most, size),
        scratch(most * taped, size),
        scratch(2, size),
        scratch(3, table.shape[2]),
    )
    for first in range(0, n_states, WIDTH):
        lanes, old, sums = in_lanes.lanes_from(first, n_states), integer(-1), work.by_process
        for e, group in enumerate(rows.group):
            old = in_lanes.change_group(lanes, parameters, gradient, old, group, work.process, sums)
            _forward(band, rows, windows, e, lanes, work, taped, table)
            if taped:
                _reverse(band, rows, windows, e, lanes, work, table, by_band, by_mean)
        in_lanes.change_group(lanes, parameters, gradient, old, integer(-1), work.process, sums)


@inlined
def _read_band(band: Floats, windows: Windows, r: int, lanes: Lanes, work: Work) -> None:
    for lag in range(r - windows.oldest[r] + 1):
        at = windows.band_first[r] + lag
        vectors(work.by_lag)[0, lag] = in_lanes.read(lanes, band, at, band.shape[1])


@inlined
def _new_error(rows: Episodes, windows: Windows, r: int, k: int, lanes: Lanes, work: Work) -> None:
    """Measurement k of row r, predicted from nothing."""
    stream, f = windows.stream[k], vectors(work.newer)[0]
    process = vectors(work.process)[stream]
    f[_VARIANCE] = process[stream] + process[len(process) - 1]
    f[_VALUE] = in_lanes.residual(lanes, rows, r, stream)
    for row in range(windows.oldest[r], r + 1):
        correlation = vectors(work.by_lag)[0, r - row]
        for a in range(windows.first[row], min(windows.first[row + 1], k)):
            f[_VALUE + k - a] = correlation * process[windows.stream[a]]


@inner
def _forward(
    band: Floats,
    rows: Episodes,
    windows: Windows,
    e: int,
    lanes: Lanes,
    work: Work,
    taped: bool,
    out: Floats,
) -> None:
    first, older, f = windows.first, vectors(work.older), vectors(work.newer)[0]
    origin, density = first[windows.runs[e]], vectors(work.by_lag)[2]
    for r in range(windows.runs[e], windows.runs[e + 1]):
        start = windows.oldest[r]
        _read_band(band, windows, r, lanes, work)
        for lag in range(r - start + 1):
            density[lag] = every((first[r + 1] - first[r]) * LOG_TWO_PI)
        for k in range(first[r], first[r + 1]):
            _new_error(rows, windows, r, k, lanes, work)
            for j in range(_VALUE + 1 + k - first[start]):
                older[k - origin, j] = f[j]
            for row in range(r, start - 1, -1):
                for a in range(min(first[row + 1], k) - 1, first[row] - 1, -1):
                    _widen(f, older[a - origin], k - a, a - first[start])
                if not taped:
                    density[r - row] += log(f[_VARIANCE]) + f[_VALUE] * f[_VALUE] / f[_VARIANCE]
        for lag in range(0 if taped else r - start + 1):
            in_lanes.add(lanes, out, r * out.shape[2] + lag, out[0].size, -0.5 * density[lag])


@inlined
def _widen(f: Vector, b: Vector, apart: int, earlier: int) -> None:
    """The Schur step between two measurements. The older has `earlier` ones in the window."""
    shared, variance, value = f[_VALUE + apart], f[_VARIANCE], f[_VALUE]
    forward, backward = shared / b[_VARIANCE], shared / variance
    f[_VARIANCE], b[_VARIANCE] = variance - forward * shared, b[_VARIANCE] - backward * shared
    f[_VALUE], b[_VALUE] = value - forward * b[_VALUE], b[_VALUE] - backward * value
    newer, older = f[_VALUE + 1 + apart :], b[_VALUE + 1 :]
    for j in range(earlier):
        x, y = newer[j], older[j]
        newer[j], older[j] = x - forward * y, y - backward * x


@inner
def _reverse(
    band: Floats,
    rows: Episodes,
    windows: Windows,
    e: int,
    lanes: Lanes,
    work: Work,
    weight: Floats,
    by_band: Floats,
    by_mean: Floats,
) -> None:
    first, older, by_older = windows.first, vectors(work.older), vectors(work.by_older)
    f, f_bar, by_lag = vectors(work.newer)[0], vectors(work.newer)[1], vectors(work.by_lag)
    origin = first[windows.runs[e]]
    in_lanes.clear(work.by_older[: first[windows.runs[e + 1]] - origin])
    for r in range(windows.runs[e + 1] - 1, windows.runs[e] - 1, -1):
        start = windows.oldest[r]
        _read_band(band, windows, r, lanes, work)
        for lag in range(r - start + 1):
            by_lag[1, lag] = every(0.0)
            by_lag[2, lag] = in_lanes.read(lanes, weight, r * weight.shape[2] + lag, weight[0].size)
        for k in range(first[r + 1] - 1, first[r] - 1, -1):
            _new_error(rows, windows, r, k, lanes, work)
            for a in range(k - 1, first[start] - 1, -1):
                _narrow(f, older[a - origin], k - a, a - first[start])
            f_bar[_VARIANCE] = f_bar[_VALUE] = every(0.0)
            for row in range(start, r + 1):
                precision = 1 / f[_VARIANCE]
                z = f[_VALUE] * precision
                f_bar[_VALUE] -= by_lag[2, r - row] * z
                f_bar[_VARIANCE] += 0.5 * by_lag[2, r - row] * (z * z - precision)
                for a in range(first[row], min(first[row + 1], k)):
                    b, b_bar = older[a - origin], by_older[a - origin]
                    _widen_adjoint(f, f_bar, b, b_bar, k - a, a - first[start])
            for j in range(_VALUE + 1 + k - first[start]):
                f_bar[j] += by_older[k - origin, j]
            in_lanes.add_to_mean(lanes, by_mean, r, windows.stream[k], 0 - f_bar[_VALUE])
            _new_error_adjoint(windows, r, k, work)
        for lag in range(r - start + 1):
            at = windows.band_first[r] + lag
            in_lanes.add(lanes, by_band, at, band.shape[1], by_lag[1, lag])


@inlined
def _narrow(f: Vector, b: Vector, apart: int, earlier: int) -> None:
    """Undo `_widen` in b while redoing it in f. In this form it is a stable rotation."""
    shared = f[_VALUE + apart]
    backward = shared / f[_VARIANCE]
    b[_VARIANCE] += backward * shared
    b[_VALUE] += backward * f[_VALUE]
    forward = shared / b[_VARIANCE]
    f[_VARIANCE] -= forward * shared
    f[_VALUE] -= forward * b[_VALUE]
    newer, older = f[_VALUE + 1 + apart :], b[_VALUE + 1 :]
    for j in range(earlier):
        y = older[j] = older[j] + backward * newer[j]
        newer[j] -= forward * y


@inlined
def _widen_adjoint(
    f: Vector, f_bar: Vector, b: Vector, b_bar: Vector, apart: int, earlier: int
) -> None:
    """Take f and both adjoints back over one step. b has already been taken back."""
    shared, older_precision = f[_VALUE + apart], 1 / b[_VARIANCE]
    forward = shared * older_precision
    f[_VARIANCE] += forward * shared
    f[_VALUE] += forward * b[_VALUE]
    precision = 1 / f[_VARIANCE]
    backward, x_bar, y_bar = shared * precision, f_bar[_VALUE], b_bar[_VALUE]
    by_forward = x_bar * b[_VALUE] + f_bar[_VARIANCE] * shared
    by_backward = y_bar * f[_VALUE] + b_bar[_VARIANCE] * shared
    f_bar[_VALUE], b_bar[_VALUE] = x_bar - backward * y_bar, y_bar - forward * x_bar
    newer, newer_bar = f[_VALUE + 1 + apart :], f_bar[_VALUE + 1 + apart :]
    older, older_bar = b[_VALUE + 1 :], b_bar[_VALUE + 1 :]
    for j in range(earlier):
        y, x_bar, y_bar = older[j], newer_bar[j], older_bar[j]
        x = newer[j] = newer[j] + forward * y
        by_forward += x_bar * y
        by_backward += y_bar * x
        newer_bar[j], older_bar[j] = x_bar - backward * y_bar, y_bar - forward * x_bar
    by_forward, by_backward = by_forward * older_precision, by_backward * precision
    through_variances = f_bar[_VARIANCE] * forward + b_bar[_VARIANCE] * backward
    f_bar[_VALUE + apart] = 0 - (by_forward + by_backward + through_variances)
    b_bar[_VARIANCE] += by_forward * forward
    f_bar[_VARIANCE] += by_backward * backward


@inlined
def _new_error_adjoint(windows: Windows, r: int, k: int, work: Work) -> None:
    stream, f_bar, by_lag = windows.stream[k], vectors(work.newer)[1], vectors(work.by_lag)
    process, by_process = vectors(work.process)[stream], vectors(work.by_process)[stream]
    by_process[stream] += f_bar[_VARIANCE]
    by_process[len(process) - 1] += f_bar[_VARIANCE]
    for row in range(windows.oldest[r], r + 1):
        for a in range(windows.first[row], min(windows.first[row + 1], k)):
            by_process[windows.stream[a]] += f_bar[_VALUE + k - a] * by_lag[0, r - row]
            by_lag[1, r - row] += f_bar[_VALUE + k - a] * process[windows.stream[a]]
