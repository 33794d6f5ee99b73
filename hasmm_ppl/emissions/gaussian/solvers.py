"""Two solvers for the conditional densities of a Gaussian process, with one interface.

    KalmanSolver    Matérn kernels      a measurement costs starts x (order x streams)^2
    SchurSolver     any kernel          a measurement costs (measurements in memory)^2

Each gives a table (`conditionals`), whole sojourns (`segments`) and a live episode's newest row.
The gradients accumulate in `gradient` and `by_residual`. Tests compare both with `dense`.
"""

import math

import numpy as np

from hasmm_ppl._arrays import Growing, ranges
from hasmm_ppl._compile import INTERPRETED
from hasmm_ppl._simd import WIDTH, scratch
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.gaussian import kalman, lattice
from hasmm_ppl.emissions.gaussian.measurements import (
    Measurements,
    Process,
    collect,
    weighted_starts,
    window_depth,
)
from hasmm_ppl.seams import Kernel, Rows
from hasmm_ppl.seams.family import NEGLIGIBLE

_SPARE_ROWS_AN_E_FOLD = 0.75
_E_FOLDS_SAVED_BY_SPARE_ROWS = 2.0
_HEADROOM = 1.25
# A dense factorisation is faster for a sojourn of this many values, unless it spans many windows.
_FEWEST_DENSE, _MOST_DENSE, _MOST_WINDOWS = 100, 4000, 5
_ROWS_AT_ONCE = 2000


def memory_depth(kernel: Kernel, process: Process, rows: Rows, negligible: float) -> Ints:
    """(M,) how many earlier rows each row is conditioned on. Later rows do not affect it.

    A `process` with a leading axis gives depths with that axis.

    A measurement's influence on a later prediction is a weight that falls with the lag, times both
    residuals, which are unbounded. So a window also keeps some rows beyond the kernel's memory,
    more of them the smaller `negligible` is. Two levels then always differ in the nearest rows that
    one of them drops, and the effect of those rows shows in the error estimate.
    """
    e_folds, scale = -math.log(negligible), process.length_scale.max(axis=-1).reshape(-1, 1)
    # As new arrays, since Numba compiles anew for a strided or read-only one.
    times, offsets, signal = rows.times.copy(), rows.offsets.copy(), np.array(math.inf)
    if kernel.needs_noise:
        precision = process.noise[..., None] ** -0.5
        ratio = (np.abs(process.covariance) @ precision * precision).max(axis=-2)
        signal = ratio * (window_depth(times, offsets, math.sqrt(2 * math.pi) * scale, 0) + 1)
    memory = scale * kernel.memory(max(e_folds - _E_FOLDS_SAVED_BY_SPARE_ROWS, 4.6), signal)
    depth = window_depth(times, offsets, memory, int(_SPARE_ROWS_AN_E_FOLD * e_folds))
    return depth if process.noise.ndim > 1 else depth[0]


class Solver:
    """One process and its (M, d) residuals. Row r of a table looks back to the row oldest[r]."""

    def __init__(self, kernel: Kernel, process: Process, times: Floats, residuals: Floats):
        self.kernel, self.process, self.residuals = kernel, process, residuals
        self.measured = collect(times, residuals)
        self.gradient = Process(*(np.zeros(array.shape) for array in process))
        self.by_residual = np.zeros(len(self.measured.stream))
        self._capacity = 0
        self._carry: Floats = np.empty((0, 0))


class KalmanSolver(Solver):
    """Kalman filters from every start."""

    def conditionals(self, oldest: Ints, width: int) -> Floats:
        spans = kalman.cover(oldest, np.ones(len(oldest), bool))
        table = np.zeros((len(oldest), width))
        kalman.exchange(spans, oldest, self._run(spans), table, 0, True)
        return table

    def pull_back(self, oldest: Ints, weight: Floats) -> None:
        oldest, needed = weighted_starts(weight, oldest)
        spans = kalman.cover(oldest, needed)
        by_span = kalman.room_for(spans)
        kalman.exchange(spans, oldest, by_span, weight, 0, False)
        self._reverse(spans, by_span)

    def segments(self, first: Ints, stop: Ints, weight: Floats) -> Floats:
        spans = np.column_stack([first, first, stop])
        values = np.add.reduceat(self._run(spans)[:, 0], np.cumsum(stop - first) - (stop - first))
        if weight.any():
            by_span = kalman.room_for(spans[weight != 0])
            by_span[:, 0] = np.repeat(weight, (stop - first) * (weight != 0))
            self._reverse(spans[weight != 0], by_span)
        return values

    def newest_row(self, measured: Measurements, oldest: int) -> Floats:
        """The filters are carried from row to row, and rebuilt if the window outgrows them."""
        rows, order = len(measured.time), self.kernel.state_dimension
        starts, begin = np.arange(oldest - oldest % WIDTH, rows, WIDTH), rows - 1
        if rows - oldest > self._capacity:
            self._capacity, begin = int(_HEADROOM * (rows - oldest)) + 16, oldest
            n = order * len(self.process.noise)
            self._carry = scratch((self._capacity // WIDTH + 2) * (n + 1), n)
            self._carry[:] = 0.0
        spans = np.column_stack([starts, np.maximum(starts, begin), np.full(len(starts), rows)])
        by_span, table = kalman.room_for(spans), np.empty((rows - begin, rows - oldest))
        kalman.conditionals(order, self.process, measured, spans, self._carry, by_span)
        kalman.exchange(spans, np.full(rows - begin, oldest), by_span, table, begin, True)
        return table[-1]

    def _run(self, spans: Ints) -> Floats:
        by_span, order = kalman.room_for(spans), self.kernel.state_dimension
        n = order * len(self.process.noise)
        kalman.conditionals(order, self.process, self.measured, spans, scratch(n + 1, n), by_span)
        return by_span

    def _reverse(self, spans: Ints, weight: Floats) -> None:
        order, into = self.kernel.state_dimension, (self.gradient, self.by_residual)
        kalman.pull_back(order, self.process, self.measured, spans, weight, *into)


class IndependentSolver(KalmanSolver):
    """Independent Matérn 1/2 streams, with a length scale each. It cannot follow a live episode."""

    def _run(self, spans: Ints) -> Floats:
        by_span = kalman.room_for(spans)
        kalman.independent_conditionals(self.process, self.measured, spans, by_span)
        return by_span

    def _reverse(self, spans: Ints, weight: Floats) -> None:
        into = self.gradient, self.by_residual
        kalman.independent_pull_back(self.process, self.measured, spans, weight, *into)


class SchurSolver(Solver):
    """A moving Cholesky factor."""

    def conditionals(self, oldest: Ints, width: int) -> Floats:
        return self._run(self.measured, oldest, width, taped=False)[0]

    def pull_back(self, oldest: Ints, weight: Floats) -> None:
        oldest = weighted_starts(weight, oldest)[0]
        self._reverse(self.measured, oldest, weight, self.by_residual)

    def segments(self, first: Ints, stop: Ints, weight: Floats) -> Floats:
        """Large sojourns with a gradient go to LAPACK. The rest are joined into batches."""
        measured, values = self.measured, np.empty(len(first))
        size = measured.first[stop] - measured.first[first]
        alone = (weight != 0) & (size >= _FEWEST_DENSE)
        for s in np.flatnonzero(alone):
            values[s] = self._end_to_end(first[[s]], stop[[s]], weight[[s]], not INTERPRETED)[0]
        rest = np.flatnonzero(~alone)
        batch = np.cumsum((stop - first)[rest]) // _ROWS_AT_ONCE
        for some in np.split(rest, np.flatnonzero(np.diff(batch)) + 1) if len(rest) else ():
            values[some] = self._end_to_end(first[some], stop[some], weight[some], False)
        return values

    def newest_row(self, measured: Measurements, oldest: int) -> Floats:
        """The factor is carried from row to row, and rebuilt if the window outgrows it."""
        rows, window = len(measured.time), int(measured.first[-1] - measured.first[oldest])
        begin = rows - 1
        if window >= self._capacity:
            self._capacity, begin = int(_HEADROOM * window) + 16, oldest
            self._carry = lattice.new_factor(self._capacity, self._capacity)
        starts, table = np.full(rows - begin, oldest), np.empty((rows - begin, rows - oldest))
        band = self.kernel.correlation(self._distances(measured.time, starts, begin))
        lattice.conditionals(self.process, measured, band, starts, begin, self._carry, table)
        return table[-1]

    def _end_to_end(self, first: Ints, stop: Ints, weight: Floats, dense: bool) -> Floats:
        offsets, row = ranges(first, stop)
        rows = Rows(self.measured.time[row], self.residuals[row], offsets)
        measured = collect(rows.times, rows.values)
        oldest = np.arange(len(row)) - memory_depth(self.kernel, self.process, rows, NEGLIGIBLE)
        by_residual = np.zeros(len(measured.stream))
        size = len(by_residual)
        if dense and size <= min(_MOST_DENSE, _MOST_WINDOWS * _window(measured, oldest)):
            distance = self._distances(rows.times, np.zeros_like(oldest))
            band, by_band = self.kernel.correlation(distance), np.zeros(distance.shape)
            into = self.gradient, by_residual, by_band
            value = lattice.dense_log_density(self.process, measured, band, weight[0], *into)
            values = np.array([value])
            self._add_length_scale(distance, by_band)
        else:
            by_row = np.repeat(weight, stop - first)[:, None]
            if weight.any():
                table = self._reverse(measured, oldest, by_row, by_residual)
            else:
                table = self._run(measured, oldest, 1, taped=False)[0]
            values = np.add.reduceat(table[:, 0], offsets[:-1])
        if weight.any():
            source = ranges(self.measured.first[first], self.measured.first[stop])[1]
            np.add.at(self.by_residual, source, by_residual)
        return values

    def _run(self, measured: Measurements, oldest: Ints, width: int, taped: bool) -> list[Floats]:
        window, distance = _window(measured, oldest), self._distances(measured.time, oldest)
        factor = lattice.new_factor(max(len(measured.stream) * taped, window), window)
        band, table = self.kernel.correlation(distance), np.zeros((len(oldest), width))
        lattice.conditionals(self.process, measured, band, oldest, 0, factor, table)
        return [table, distance, band, factor]

    def _reverse(
        self, measured: Measurements, oldest: Ints, weight: Floats, by_residual: Floats
    ) -> Floats:
        """Adds the gradient, and returns the deepest conditionals, which it computes on the way."""
        table, distance, band, factor = self._run(measured, oldest, 1, taped=True)
        by_band = np.zeros(band.shape)
        into = self.gradient, by_residual, by_band
        lattice.pull_back(self.process, measured, band, oldest, factor, weight, *into)
        self._add_length_scale(distance, by_band)
        return table

    def _distances(self, times: Floats, oldest: Ints, begin: int = 0) -> Floats:
        return lattice.band_distances(times, oldest, begin, self.process.length_scale[0])

    def _add_length_scale(self, distance: Floats, by_band: Floats) -> None:
        by_log = np.vdot(self.kernel.slope(distance), by_band)
        self.gradient.length_scale[0] += by_log / self.process.length_scale[0]


def _window(measured: Measurements, oldest: Ints) -> int:
    """The most measurements in any row's window, including the row itself."""
    return int((measured.first[1:] - measured.first[oldest]).max(initial=1))


class Follower:
    """Follows some columns of one episode, and keeps their measurements for its solver."""

    def __init__(self, solver: KalmanSolver | SchurSolver, columns: slice, mean: Floats):
        self._solver, self._columns, self._mean = solver, columns, mean
        self._first, self._stream, self._residual = Growing(int), Growing(int), Growing(float)
        self._first.extend([0])

    def __call__(self, times: Floats, values: Floats, depth: int) -> Floats:
        for row in values[self._first.size - 1 :, self._columns] - self._mean:
            (seen,) = np.nonzero(~np.isnan(row))
            self._stream.extend(seen)
            self._residual.extend(row[seen])
            self._first.extend([self._stream.size])
        measured = Measurements(times, self._first.array, self._stream.array, self._residual.array)
        return self._solver.newest_row(measured, len(times) - 1 - depth)
