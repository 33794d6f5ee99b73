"""The one interface between emissions and the chain: the table of conditional densities.

table[i, m, lag] is the log density of row m given the `lag` rows before it, all in one stay in
state i, for lags up to depth[i, m]. Sums along a diagonal give log L_i of any run of rows.
"""

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions import group
from hasmm_ppl.emissions.compiled_model import Structure
from hasmm_ppl.emissions.readings import collect, process_of
from hasmm_ppl.model import Parameters

# Weights this small beside an episode's largest are lost in the gradient's rounding.
_WEIGHTLESS = 1e-13


@compiled
def conditional_table(
    p: Parameters, structure: Structure, times: Floats, values: Floats, depth: Ints
) -> Floats:
    n_states, n_streams = p.mean.shape
    table, no_tape = np.zeros((n_states, len(times), _widest(depth))), np.empty((0, 0))
    for g in range(n_streams + 1):
        low, high, states = _group(structure, g, n_streams)
        if len(states) == 0:
            continue
        readings = collect(times, values, low, high)
        rank, n_starts = readings.rank, len(readings.time)
        for i in states[: len(states) if n_starts else 0]:
            method, process = group.method_of(structure, i), process_of(p, i, low, high)
            oldest = group.own_oldest(readings, depth[i])
            own = group.run(method, process, readings, oldest, n_starts, no_tape)
            for m in range(len(times)):
                for lag in range(depth[i, m] + 1 if rank[m + 1] > rank[m] else 0):
                    table[i, m, lag] += own[rank[m], rank[m] - rank[m - lag]]
    return table


@compiled
def pull_back(
    p: Parameters,
    structure: Structure,
    times: Floats,
    values: Floats,
    depth: Ints,
    weight: Floats,
    gradient: Parameters,
) -> None:
    """Add the gradient of sum(weight * table).

    The recursions are run again, from only the starts that carry weight. Under the likelihood those
    are the plausible stays, which in a long episode are a small part of all.
    """
    n_streams, floor = values.shape[1], 0.0
    for value in weight.flat:
        floor = max(floor, _WEIGHTLESS * abs(float(value)))
    for g in range(n_streams + 1):
        low, high, states = _group(structure, g, n_streams)
        if len(states) == 0:
            continue
        readings = collect(times, values, low, high)
        rank, rows = readings.rank, len(readings.time)
        for i in states:
            own = np.zeros((rows, min(rows, weight.shape[2])))
            for m in range(len(times)):
                for lag in range(depth[i, m] + 1 if rank[m + 1] > rank[m] else 0):
                    own[rank[m], rank[m] - rank[m - lag]] += weight[i, m, lag]
            oldest, n_starts = _weighted_starts(own, floor)
            if n_starts == 0:
                continue
            method, process = group.method_of(structure, i), process_of(p, i, low, high)
            tape = group.new_tape(method, readings, oldest)
            if len(tape):
                group.run(method, process, readings, oldest, n_starts, tape)
            into = process_of(gradient, i, low, high)
            group.pull_back(method, process, readings, oldest, n_starts, tape, own, into)


@compiled
def _weighted_starts(weight: Floats, floor: float) -> tuple[Ints, int]:
    """The oldest start that each row or a later one needs, and one past the newest of all."""
    oldest, needed, n_starts = np.empty(len(weight), np.int64), len(weight), 0
    for r in range(len(weight) - 1, -1, -1):
        for lag in range(min(r + 1, weight.shape[1])):
            if not abs(weight[r, lag]) <= floor:
                needed, n_starts = min(needed, r - lag), max(n_starts, r - lag + 1)
        oldest[r] = min(needed, r)
    return oldest, n_starts


@compiled
def _group(structure: Structure, g: int, n_streams: int) -> tuple[int, int, Ints]:
    """The streams of group g, and the states that use it: each stream alone, then all together."""
    alone = g < n_streams
    states, count = np.empty(len(structure.kernel), np.int64), 0
    for i in range(len(states)):
        if group.stream_by_stream(structure, i) == alone:
            states[count] = i
            count += 1
    return g if alone else 0, g + 1 if alone else n_streams, states[:count]


@inlined
def _widest(depth: Ints) -> int:
    widest = 1
    for lag in depth.flat:
        widest = max(widest, lag + 1)
    return widest
