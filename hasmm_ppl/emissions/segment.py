"""The density of a run of observations as a single stay: whole, with its gradient, or by row."""

import numpy as np

from hasmm_ppl._compile import compiled, integer
from hasmm_ppl._types import Floats
from hasmm_ppl.emissions import cholesky, group
from hasmm_ppl.emissions.compiled_model import SQUARED_EXPONENTIAL, Structure
from hasmm_ppl.emissions.memory import extend_depths
from hasmm_ppl.emissions.readings import Process, Readings, collect, process_of
from hasmm_ppl.model import Parameters

_FORGOTTEN = 1e-13
# A dense factorisation wins for stays of so many readings, unless they span many windows.
_FEWEST_DENSE, _MOST_DENSE, _MOST_WINDOWS = 60, 4000, 5


@compiled
def segment_log_density(
    p: Parameters,
    structure: Structure,
    state: int,
    times: Floats,
    values: Floats,
    weight: float,
    gradient: Parameters,
) -> float:
    """log L_state of these rows. Adds `weight` times its gradient into `gradient`."""
    method, n_streams = group.method_of(structure, state), values.shape[1]
    depth = np.empty(len(times), np.int64)
    for m in range(len(times)):
        depth[m] = m
    zero, one = integer(0), integer(1)
    if not group.is_matern(method):
        extend_depths(p, structure, state, times, _FORGOTTEN, zero, zero, depth)
    size = 1 if group.stream_by_stream(structure, state) else n_streams
    result = 0.0
    for low in range(0, n_streams, size):
        readings = collect(times, values, low, low + size)
        if len(readings.time) == 0:
            continue
        process = process_of(p, state, low, low + size)
        oldest = group.own_oldest(readings, depth)
        window = group.widest_window(readings, oldest)[1]
        into = process_of(gradient, state, low, low + size)
        dense = _FEWEST_DENSE <= len(readings.stream) <= min(_MOST_DENSE, _MOST_WINDOWS * window)
        if weight != 0 and method == SQUARED_EXPONENTIAL and dense:
            result += cholesky.log_density(process, readings, weight, into)
            continue
        tape = group.new_tape(method, readings, oldest) if weight != 0 else np.empty((0, 0))
        table = group.run(method, process, readings, oldest, one, tape)
        for r in range(len(table)):
            lag = r - oldest[r]
            result += table[r, lag]
            # The table becomes its own weights. Kalman filters ran only the first eight starts.
            table[r, max(lag - 7, 0) if group.is_matern(method) else 0 : lag] = 0.0
            table[r, lag] = weight
        if weight != 0:
            group.pull_back(method, process, readings, oldest, one, tape, table, into)
    return result


def running_log_density(kernel: int, process: Process, readings: Readings) -> Floats:
    """(M,) the log density of an episode's rows up to each, as one stay of correlated streams."""
    if len(readings.time) == 0:
        return np.zeros(len(readings.rank) - 1)
    from_the_first = np.zeros(len(readings.time), np.int64)
    table = group.run(kernel, process, readings, from_the_first, 1, np.empty((0, 0)))
    return np.cumsum([0, *np.diagonal(table)])[readings.rank[1:]]
