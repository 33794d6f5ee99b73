"""The one interface between emissions and the chain: the table of conditional densities.

table[i, m, lag] is the log density of row m given the `lag` rows before it, all in one stay in
state i, for lags up to depth[i, m]. Sums along a diagonal give log L_i of any run of rows.
"""

import math

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.emissions import group
from hasmm_ppl.emissions.compiled_model import Structure
from hasmm_ppl.emissions.readings import collect, process_of
from hasmm_ppl.model import Parameters


@compiled
def conditional_table(
    p: Parameters, structure: Structure, times: Floats, values: Floats, depth: Ints, keep: bool
) -> tuple[Floats, Floats]:
    """The table, and, if `keep`, the tape for `pull_back`."""
    n_states, n_streams = p.mean.shape
    table = np.zeros((n_states, len(times), _widest(depth)))
    tape, used = _new_tape(structure, values, depth, keep), 0
    for g in range(n_streams + 1):
        low, high, states = _group(structure, g, n_streams)
        if len(states) == 0:
            continue
        readings = collect(times, values, low, high)
        rank, n_starts = readings.rank, len(readings.time)
        for i in states[: len(states) if n_starts else 0]:
            method, process = group.method_of(structure, i), process_of(p, i, low, high)
            taped = len(readings.stream) if keep and not group.is_matern(method) else 0
            factor, used = tape[used : used + taped], used + taped
            own = group.run(method, process, readings, depth[i], n_starts, factor)
            for m in range(len(times)):
                for lag in range(depth[i, m] + 1 if rank[m + 1] > rank[m] else 0):
                    table[i, m, lag] += own[rank[m], rank[m] - rank[m - lag]]
    return table, tape


@compiled
def pull_back(
    p: Parameters,
    structure: Structure,
    times: Floats,
    values: Floats,
    depth: Ints,
    tape: Floats,
    weight: Floats,
    gradient: Parameters,
) -> None:
    """Add the gradient of sum(weight * table). This uses up the tape."""
    n_streams, used = values.shape[1], 0
    for g in range(n_streams + 1):
        low, high, states = _group(structure, g, n_streams)
        if len(states) == 0:
            continue
        readings = collect(times, values, low, high)
        rank, n_starts = readings.rank, len(readings.time)
        for i in states[: len(states) if n_starts else 0]:
            method, process = group.method_of(structure, i), process_of(p, i, low, high)
            taped = 0 if group.is_matern(method) else len(readings.stream)
            factor, used = tape[used : used + taped], used + taped
            own = np.zeros((n_starts, min(n_starts, weight.shape[2])))
            for m in range(len(times)):
                for lag in range(depth[i, m] + 1 if rank[m + 1] > rank[m] else 0):
                    own[rank[m], rank[m] - rank[m - lag]] += weight[i, m, lag]
            into = process_of(gradient, i, low, high)
            group.pull_back(method, process, readings, depth[i], n_starts, factor, own, into)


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


@compiled
def _new_tape(structure: Structure, values: Floats, depth: Ints, keep: bool) -> Floats:
    """A row of the lattice's factor for every reading in every state that has one."""
    before = np.zeros(len(values) + 1, np.int64)
    for m in range(len(values) if keep else 0):
        before[m + 1] = before[m]
        for value in values[m]:
            before[m + 1] += not math.isnan(value)
    rows = window = 0
    for i in range(len(depth) if keep else 0):
        if not group.is_matern(structure.kernel[i]):
            rows += before[-1]
            for m, lag in enumerate(depth[i]):
                together = before[m + 1] - before[m - lag]
                window = max(window, lag + 1 if structure.independent[i] else together)
    return group.new_factor(rows, window)
