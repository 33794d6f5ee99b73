"""The inputs that the solvers share: a block's measurements, its process and its windows."""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._types import Bools, Floats, Ints

LOG_TWO_PI = math.log(2 * math.pi)
_FARTHEST_SPARE_ROW = 3.0  # In memories.


class Measurements(NamedTuple):
    """The K values on M rows, in order."""

    time: Floats
    """(M,)"""
    first: Ints
    """(M + 1,) row r holds the measurements first[r] to first[r + 1]."""
    stream: Ints
    """(K,) index within the block."""
    residual: Floats
    """(K,) the value less its mean."""


class Process(NamedTuple):
    """A process of mean zero, or a gradient with respect to one."""

    covariance: Floats
    noise: Floats
    length_scale: Floats
    """The first serves a whole block of correlated streams."""


@compiled
def collect(times: Floats, residuals: Floats) -> Measurements:
    """Flatten (M, d) residuals, with NaN for missing."""
    first, count = np.zeros(len(times) + 1, np.int64), 0
    stream, residual = np.empty(residuals.size, np.int64), np.empty(residuals.size)
    for m in range(len(times)):
        for d in range(residuals.shape[1]):
            if not math.isnan(residuals[m, d]):
                stream[count], residual[count] = d, residuals[m, d]
                count += 1
        first[m + 1] = count
    return Measurements(times, first, stream[:count], residual[:count])


@compiled
def window_depth(times: Floats, offsets: Ints, memory: Floats, spare_rows: int) -> Ints:
    """(S, M) how many earlier rows of its episode are within each row's `memory`, with some spare.

    `memory` is (S, M), or (S, 1) for all rows.
    """
    depth = np.empty((len(memory), len(times)), np.int64)
    for s in range(len(memory)):
        for e in range(len(offsets) - 1):
            oldest = offsets[e]
            for m in range(offsets[e], offsets[e + 1]):
                remembered, span = oldest, memory[s, min(m, memory.shape[1] - 1)]
                while times[m] - times[remembered] > span:
                    remembered += 1
                oldest = max(oldest, remembered - spare_rows)
                while times[m] - times[oldest] > _FARTHEST_SPARE_ROW * span:
                    oldest += 1
                depth[s, m] = m - oldest
    return depth


@compiled
def weighted_starts(weight: Floats, oldest: Ints) -> tuple[Ints, Bools]:
    """The oldest start to which each row or a later one gives weight, and which starts have any.

    Only plausible sojourns have weight in the likelihood, and in a long episode they are few.
    """
    floor = 0.0
    for value in weight.flat:
        floor = max(floor, 1e-13 * abs(float(value)))  # Less is lost in the gradient's rounding.
    trimmed, needed, earliest = oldest.copy(), np.zeros(len(oldest), np.bool_), len(oldest)
    for r in range(len(oldest) - 1, -1, -1):
        for lag in range(r - oldest[r] + 1):
            if not abs(weight[r, lag]) <= floor:
                needed[r - lag], earliest = True, min(earliest, r - lag)
        trimmed[r] = min(earliest, r)
    return trimmed, needed


@inlined
def add_symmetric(matrix: Floats, row: int, column: int, amount: float) -> None:
    matrix[row, column] += 0.5 * amount
    matrix[column, row] += 0.5 * amount
