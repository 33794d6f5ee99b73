"""The table of conditional densities one row at a time, at a cost set by the window alone."""

import numpy as np

from hasmm_ppl._lanes import WIDTH, scratch
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions import kalman, lattice
from hasmm_ppl.emissions.compiled_model import Structure
from hasmm_ppl.emissions.group import is_matern, new_factor
from hasmm_ppl.emissions.readings import Process, Readings, process_of
from hasmm_ppl.model import Parameters

_HEADROOM = 1.25


class Growing:
    """An array that is appended to in amortised constant time."""

    def __init__(self, dtype: type, *row_shape: int):
        self._buffer: np.ndarray = np.empty((16, *row_shape), dtype)
        self.size = 0

    def extend(self, rows: np.ndarray | list) -> None:
        stop = self.size + len(rows)
        if stop > len(self._buffer):
            self._buffer = np.resize(self._buffer, (2 * stop, *self._buffer.shape[1:]))
        self._buffer[self.size : stop], self.size = rows, stop

    @property
    def array(self) -> np.ndarray:
        return self._buffer[: self.size]


class _Group:
    """The readings so far of one group of streams."""

    def __init__(self, low: int, high: int):
        self._streams = slice(low, high)
        self._parts = [Growing(kind) for kind in (float, np.int64, np.int64, float, np.int64)]
        self._parts[1].extend([0])
        self._parts[4].extend([0])

    def append(self, when: float, row: Floats) -> Readings | None:
        """All readings, if this row adds any."""
        time, first, stream, value, rank = self._parts
        (seen,) = np.nonzero(~np.isnan(row[self._streams]))
        if seen.size:
            time.extend([when])
            stream.extend(seen)
            value.extend(row[self._streams][seen])
            first.extend([value.size])
        rank.extend([time.size])
        return Readings(*(part.array for part in self._parts)) if seen.size else None


class _Recursion:
    """One group in one state: the lattice or the Kalman filters, carried from row to row."""

    def __init__(self, kernel: int, process: Process):
        self._kernel, self._process = kernel, process
        self._capacity = 0
        self._carry: Floats = np.empty((0, 0))

    def newest_row(self, readings: Readings, oldest: int) -> Floats:
        """By lag in the group's own rows. An outgrown window is rebuilt with more room."""
        rows, matern = len(readings.time), is_matern(self._kernel)
        window = rows - oldest if matern else int(readings.first[-1] - readings.first[oldest])
        begin = rows - 1
        if window > self._capacity:
            self._capacity, begin = int(_HEADROOM * window) + 16, oldest
            if matern:
                n = self._kernel * len(self._process.mean)
                self._carry = scratch((self._capacity // WIDTH + 2) * (n + 1), n)
                self._carry[:] = 0.0
            else:
                self._carry = new_factor(self._capacity, self._capacity)
        starts, out = np.full(rows - begin, oldest), np.empty((rows - begin, rows - oldest))
        given = self._process, readings, starts, begin
        if matern:
            kalman.conditionals(self._kernel, *given, rows, self._carry, out)
        else:
            lattice.conditionals(*given, self._carry, out)
        return out[-1]


class OnlineTable:
    """Gives the newest row of `table.conditional_table`. Earlier rows may be given at the start."""

    def __init__(self, p: Parameters, structure: Structure, times: Floats, values: Floats):
        n_streams = values.shape[1]
        self._members: dict[_Group, dict[int, _Recursion]] = {}
        spans = [(d, d + 1, True) for d in range(n_streams)] + [(0, n_streams, False)]
        for low, high, alone in spans:
            states = np.flatnonzero(structure.independent == alone).tolist()
            if states:
                self._members[_Group(low, high)] = {
                    i: _Recursion(int(structure.kernel[i]), process_of(p, i, low, high))
                    for i in states
                }
        for group in self._members:
            for time, row in zip(times, values, strict=True):
                group.append(time, row)

    def append(self, time: float, row: Floats, depth: Ints) -> Floats:
        """(N, 1, lags) for the new row, which looks back over depth[i] rows in state i."""
        table = np.zeros((len(depth), 1, depth.max() + 1))
        for group, recursions in self._members.items():
            readings = group.append(time, row)
            if readings is None:
                continue
            newest_first = readings.rank[-2::-1]
            for i, recursion in recursions.items():
                rank = newest_first[: depth[i] + 1]
                table[i, 0, : len(rank)] += recursion.newest_row(readings, rank[-1])[rank[0] - rank]
        return table
