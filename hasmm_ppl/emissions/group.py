"""One group of streams in one state: the choice of method, and its place in a state's table."""

import numpy as np

from hasmm_ppl._compile import compiled, compiled_in_place, inlined, integer
from hasmm_ppl._lanes import blocks, scratch
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions import independent, kalman, lattice
from hasmm_ppl.emissions.compiled_model import SQUARED_EXPONENTIAL, WHITE, Structure
from hasmm_ppl.emissions.readings import Process, Readings
from hasmm_ppl.model import KERNELS

_MATERN12 = KERNELS.index("matern12")
_INDEPENDENT_MATERN12 = len(KERNELS)


@inlined
def method_of(structure: Structure, state: int) -> int:
    """The kernel's index, or a further one where independent streams have their own method."""
    kernel = structure.kernel[state]
    return _INDEPENDENT_MATERN12 if kernel == _MATERN12 and structure.independent[state] else kernel


@inlined
def stream_by_stream(structure: Structure, state: int) -> bool:
    return structure.independent[state] and structure.kernel[state] != _MATERN12


@compiled_in_place
def is_matern(method: int) -> bool:
    return method != SQUARED_EXPONENTIAL and method != WHITE


@compiled
def own_oldest(readings: Readings, depth: Ints) -> Ints:
    """The oldest start of each of the group's own rows, from the depths of the episode's."""
    rank, oldest = readings.rank, np.empty(len(readings.time), np.int64)
    for m in range(len(depth)):
        if rank[m + 1] > rank[m]:
            oldest[rank[m]] = rank[m - depth[m]]
    return oldest


@inlined
def widest_window(readings: Readings, oldest: Ints) -> tuple[int, int]:
    """In rows, and in readings."""
    most_rows = most_readings = 1
    for r in range(len(oldest)):
        most_rows = max(most_rows, r - oldest[r] + 1)
        most_readings = max(most_readings, readings.first[r + 1] - readings.first[oldest[r]])
    return most_rows, most_readings


@compiled
def new_tape(method: int, readings: Readings, oldest: Ints) -> Floats:
    """Room for what `run` must leave for `pull_back`. Kalman filters need none."""
    size = 0 if is_matern(method) else len(readings.stream)
    return new_factor(size, widest_window(readings, oldest)[1])


@compiled
def new_factor(readings: int, window: int) -> Floats:
    """Room in the lattice for so many readings, each looking back over so many."""
    return scratch(readings, blocks(window) + lattice.SPARE_BLOCKS)


@compiled
def run(
    method: int, process: Process, readings: Readings, oldest: Ints, n_starts: int, tape: Floats
) -> Floats:
    """The group's own table, [row, lag]. The lattice leaves its factor in `tape`, unless empty."""
    most_rows, most_readings = widest_window(readings, oldest)
    table = np.empty((len(oldest), most_rows))
    begin = integer(0)
    if method == _INDEPENDENT_MATERN12:
        independent.conditionals(process, readings, oldest, n_starts, table)
    elif is_matern(method):
        n = method * len(process.mean)
        filters = scratch(n + 1, n)
        kalman.conditionals(method, process, readings, oldest, begin, n_starts, filters, table)
    else:
        factor = tape if len(tape) else new_factor(most_readings, most_readings)
        lattice.conditionals(process, readings, oldest, begin, factor, table)
    return table


@compiled
def pull_back(
    method: int,
    process: Process,
    readings: Readings,
    oldest: Ints,
    n_starts: int,
    tape: Floats,
    weight: Floats,
    gradient: Process,
) -> None:
    """Add the gradient of sum(weight * own table). This uses up the tape."""
    if method == _INDEPENDENT_MATERN12:
        independent.pull_back(process, readings, oldest, n_starts, weight, gradient)
    elif is_matern(method):
        kalman.pull_back(method, process, readings, oldest, n_starts, weight, gradient)
    else:
        lattice.pull_back(process, readings, oldest, tape, weight, gradient)
