"""Two ways to the conditional densities of a Gaussian process, behind one interface.

    KalmanSolver    Matérn kernels      a reading costs starts x (order x streams)^2
    SchurSolver     any kernel          a reading costs (readings in memory)^2

Each gives a table (`conditionals`), whole stays (`segments`) and a live episode's newest row. The
gradients gather in `gradient` and `by_residual`. `dense` is the plain twin of both.
"""

import numpy as np

from hasmm_ppl._arrays import Growing, ranges
from hasmm_ppl._compile import INTERPRETED
from hasmm_ppl._simd import WIDTH, scratch
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions.gaussian import cholesky, independent, kalman, lattice, memory
from hasmm_ppl.emissions.gaussian.measurements import Measurements, Process, collect
from hasmm_ppl.seams import Kernel, Rows

_HEADROOM = 1.25
_FORGOTTEN = 1e-13
# A dense factorisation wins for stays of so many readings, unless they span many windows.
_FEWEST_DENSE, _MOST_DENSE, _MOST_WINDOWS = 100, 4000, 5
_ROWS_AT_ONCE = 2000


class Solver:
    def __init__(self, kernel: Kernel, process: Process, times: Floats, residuals: Floats):
        self.kernel, self.process, self.residuals = kernel, process, residuals
        self.readings = collect(times, residuals)
        self.gradient = Process(*(np.zeros(array.shape) for array in process))
        self.by_residual = np.zeros(len(self.readings.stream))
        self._capacity = 0
        self._carry: Floats = np.empty((0, 0))


class KalmanSolver(Solver):
    """With `uncoupled`, Matérn 1/2 streams that are independent, with a length scale each."""

    uncoupled = False

    def conditionals(self, oldest: Ints, width: int) -> Floats:
        work, table = (
            kalman.cover(oldest, np.ones(len(oldest), bool)),
            np.zeros((len(oldest), width)),
        )
        kalman.exchange(work, oldest, self._run(work), table, 0, True)
        return table

    def pull_back(self, oldest: Ints, weight: Floats) -> None:
        oldest, needed = kalman.weighted_starts(weight, oldest)
        work = kalman.cover(oldest, needed)
        by_span = kalman.room_for(work)
        kalman.exchange(work, oldest, by_span, weight, 0, False)
        self._reverse(work, by_span)

    def segments(self, first: Ints, stop: Ints, weight: Floats) -> Floats:
        work = np.column_stack([first, first, stop])
        values = np.add.reduceat(self._run(work)[:, 0], np.cumsum(stop - first) - (stop - first))
        if weight.any():
            by_span = kalman.room_for(work[weight != 0])
            by_span[:, 0] = np.repeat(weight, (stop - first) * (weight != 0))
            self._reverse(work[weight != 0], by_span)
        return values

    def newest_row(self, readings: Measurements, oldest: int) -> Floats:
        """The filters are carried from row to row, and rebuilt if the window outgrows them."""
        rows, order = len(readings.time), self.kernel.state_dimension
        starts, begin = np.arange(oldest - oldest % WIDTH, rows, WIDTH), rows - 1
        if rows - oldest > self._capacity:
            self._capacity, begin = int(_HEADROOM * (rows - oldest)) + 16, oldest
            n = order * len(self.process.noise)
            self._carry = scratch((self._capacity // WIDTH + 2) * (n + 1), n)
            self._carry[:] = 0.0
        work = np.column_stack([starts, np.maximum(starts, begin), np.full(len(starts), rows)])
        by_span, table = kalman.room_for(work), np.empty((rows - begin, rows - oldest))
        kalman.conditionals(order, self.process, readings, work, self._carry, by_span)
        kalman.exchange(work, np.full(rows - begin, oldest), by_span, table, begin, True)
        return table[-1]

    def _run(self, work: Ints) -> Floats:
        by_span, order = kalman.room_for(work), self.kernel.state_dimension
        if self.uncoupled:
            independent.conditionals(self.process, self.readings, work, by_span)
        else:
            n = order * len(self.process.noise)
            kalman.conditionals(
                order, self.process, self.readings, work, scratch(n + 1, n), by_span
            )
        return by_span

    def _reverse(self, work: Ints, weight: Floats) -> None:
        given = self.process, self.readings, work, weight, self.gradient, self.by_residual
        if self.uncoupled:
            independent.pull_back(*given)
        else:
            kalman.pull_back(self.kernel.state_dimension, *given)


class UncoupledSolver(KalmanSolver):
    uncoupled = True


class SchurSolver(Solver):
    def conditionals(self, oldest: Ints, width: int) -> Floats:
        return self._run(self.readings, oldest, width, taped=False)[0]

    def pull_back(self, oldest: Ints, weight: Floats) -> None:
        oldest = kalman.weighted_starts(weight, oldest)[0]
        self._reverse(self.readings, oldest, weight, self.by_residual)

    def segments(self, first: Ints, stop: Ints, weight: Floats) -> Floats:
        """Large stays with a gradient go to LAPACK. The rest run end to end, in batches."""
        readings, values = self.readings, np.empty(len(first))
        size = readings.first[stop] - readings.first[first]
        alone = (weight != 0) & (size >= _FEWEST_DENSE)
        for s in np.flatnonzero(alone):
            values[s] = self._end_to_end(first[[s]], stop[[s]], weight[[s]], not INTERPRETED)[0]
        rest = np.flatnonzero(~alone)
        batch = np.cumsum((stop - first)[rest]) // _ROWS_AT_ONCE
        for some in np.split(rest, np.flatnonzero(np.diff(batch)) + 1) if len(rest) else ():
            values[some] = self._end_to_end(first[some], stop[some], weight[some], False)
        return values

    def newest_row(self, readings: Measurements, oldest: int) -> Floats:
        """The factor is carried from row to row, and rebuilt if the window outgrows it."""
        rows, window = len(readings.time), int(readings.first[-1] - readings.first[oldest])
        begin = rows - 1
        if window >= self._capacity:
            self._capacity, begin = int(_HEADROOM * window) + 16, oldest
            self._carry = lattice.new_factor(self._capacity, self._capacity)
        starts, table = np.full(rows - begin, oldest), np.empty((rows - begin, rows - oldest))
        band = self.kernel.correlation(self._distances(readings.time, starts, begin))
        lattice.conditionals(self.process, readings, band, starts, begin, self._carry, table)
        return table[-1]

    def _end_to_end(self, first: Ints, stop: Ints, weight: Floats, dense: bool) -> Floats:
        offsets, row = ranges(first, stop)
        rows = Rows(self.readings.time[row], self.residuals[row], offsets)
        readings = collect(rows.times, rows.values)
        oldest = np.arange(len(row)) - memory.depth(self.kernel, self.process, rows, _FORGOTTEN)
        by_residual = np.zeros(len(readings.stream))
        if dense and len(by_residual) <= min(
            _MOST_DENSE, _MOST_WINDOWS * _window(readings, oldest)
        ):
            distance = self._distances(rows.times, np.zeros_like(oldest))
            band, by_band = self.kernel.correlation(distance), np.zeros(distance.shape)
            given = self.process, readings, band, weight[0], self.gradient, by_residual, by_band
            values = np.array([cholesky.log_density(*given)])
            self._add_length_scale(distance, by_band)
        else:
            by_row = np.repeat(weight, stop - first)[:, None]
            if weight.any():
                table = self._reverse(readings, oldest, by_row, by_residual)
            else:
                table = self._run(readings, oldest, 1, taped=False)[0]
            values = np.add.reduceat(table[:, 0], offsets[:-1])
        if weight.any():
            source = ranges(self.readings.first[first], self.readings.first[stop])[1]
            np.add.at(self.by_residual, source, by_residual)
        return values

    def _run(self, readings: Measurements, oldest: Ints, width: int, taped: bool) -> list[Floats]:
        window, distance = _window(readings, oldest), self._distances(readings.time, oldest)
        factor = lattice.new_factor(max(len(readings.stream) * taped, window), window)
        band, table = self.kernel.correlation(distance), np.zeros((len(oldest), width))
        lattice.conditionals(self.process, readings, band, oldest, 0, factor, table)
        return [table, distance, band, factor]

    def _reverse(
        self, readings: Measurements, oldest: Ints, weight: Floats, by_residual: Floats
    ) -> Floats:
        """Returns the deepest conditionals, which it meets on the way."""
        table, distance, band, factor = self._run(readings, oldest, 1, taped=True)
        by_band = np.zeros(band.shape)
        into = self.gradient, by_residual, by_band
        lattice.pull_back(self.process, readings, band, oldest, factor, weight, *into)
        self._add_length_scale(distance, by_band)
        return table

    def _distances(self, times: Floats, oldest: Ints, begin: int = 0) -> Floats:
        return lattice.band_distances(times, oldest, begin, self.process.length_scale[0])

    def _add_length_scale(self, distance: Floats, by_band: Floats) -> None:
        by_log = np.vdot(self.kernel.slope(distance), by_band)
        self.gradient.length_scale[0] += by_log / self.process.length_scale[0]


def _window(readings: Measurements, oldest: Ints) -> int:
    """The most readings that a row looks back over, its own included."""
    return int((readings.first[1:] - readings.first[oldest]).max(initial=1))


class Follower:
    """Follows some columns of one episode, and keeps their readings so far for its solver."""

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
        readings = Measurements(times, self._first.array, self._stream.array, self._residual.array)
        return self._solver.newest_row(readings, len(times) - 1 - depth)
