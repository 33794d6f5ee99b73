"""Equations (10) to (15) and their adjoints (21) to (23), as plain arithmetic on a table of q_ij.

A *lane* is one way of leaving a state: a transition, or the end of an absorbing state's sojourn.
Each number here is a vector over the lanes, and a mass is repeated in every lane of its state.
Nothing is pruned, and all states share one scale. That suits only short episodes, and can fail even
for them, so the error of each episode's value is estimated by equation (23b).
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner, integer
from hasmm_ppl._simd import (
    WIDTH,
    Vector,
    blocks,
    every,
    exp,
    greatest,
    maximum,
    scratch,
    total,
    vectors,
)
from hasmm_ppl._types import CENSORED, Bools, Floats, Ints
from hasmm_ppl.exact.forward.chain import Evidence
from hasmm_ppl.exact.frozen.panels import (
    KNOTS,
    LEGENDRE,
    Cells,
    Sums,
    add_sums,
    flow_row,
    nodes_before,
    reverse_sums,
)
from hasmm_ppl.exact.mesh import NODES, WEIGHTS

# A number below this may have been lost to underflow.
_LOST = 1e-300
_COEFFICIENT = (2 * np.arange(KNOTS)[:, None] + 1) * LEGENDRE * WEIGHTS[KNOTS, :KNOTS]


class Lanes(NamedTuple):
    """L lanes, which are padded to whole vectors with lanes whose flow is 0."""

    source: Ints
    target: Ints
    """(L,) the states that are left and entered. They are the same if none is entered."""
    rank: Ints
    """(N,) the order of the states in (11). The `transient` ones come first."""
    transient: int
    outcome: Floats
    """(N + 1, L) 1 in the lanes that lead to each outcome. Censoring uses one for each state."""


class Episodes(NamedTuple):
    """The recursion's inputs for E episodes of a batch, apart from their cells."""

    position: Ints
    """(E,) each episode's position in the batch."""
    first_row: Ints
    outcome: Ints
    knots: Ints
    """(E, 2) the range of each episode's table among all the knots."""


class Chains(NamedTuple):
    """The parameters of the chains of a batch, or the gradient in them."""

    table: Floats
    """(kinds, knots, L) q_ij and, if any episode is censored, S_i."""
    initial: Floats
    """(episodes, N). The gradient is in the logarithm."""
    excess_rate: Floats
    """(1, N), and in the gradient (episodes, N)."""


class Tape(NamedTuple):
    """Workspace for one episode. The reverse pass turns `flow` and `factor` into their adjoints."""

    table: Floats
    table_bar: Floats
    """(kinds, knots, L) heads and panels."""
    flow: Floats
    """(pairs of nodes, L) G, by `flow_row`."""
    mass: Floats
    """For each cell, the masses so far times their weights at its start. See `nodes_before`."""
    mass_bar: Floats
    occupancy: Floats
    """(cells, L) the adjoints of the log weights."""
    factor: Floats
    """(rows, lags, L) the factor by which each row multiplied the weights."""
    norm: Floats
    """(rows,) the number by which the weights were then divided."""
    system: Floats
    """(cells, unknowns + 1, unknowns) the steps of eliminating each column of K, and then m."""
    tilt: Floats
    inflow: Floats
    """(order, L) how much more a node's entries decay than its cell's first; f, or its adjoint."""
    rate: Floats
    rate_bar: Floats
    """(2, L) the source's excess rate of measurement, and the target's minus the source's."""


@compiled
def log_likelihoods(
    lanes: Lanes,
    cells: Cells,
    episodes: Episodes,
    sums: Sums,
    joins: Sums,
    chains: Chains,
    evidence: Evidence,
    weight: Floats,
    accuracy: float,
    waiting: Bools,
    values: Floats,
    by: Chains,
    table_bar: Floats,
) -> None:
    """Find the `values` of the batch's episodes that are `waiting`, and add the weighted gradient.

    An episode whose estimated error is above `accuracy` is left waiting, and adds nothing.
    """
    z, heads = len(lanes.source) // WIDTH, joins.row[-1] + 1
    most_cells = most_nodes = most_rows = most_knots = most_order = flows = 0
    for e in range(len(cells.order)):
        count, order = cells.first[e + 1] - cells.first[e], cells.order[e]
        most_cells, most_order = max(most_cells, count), max(most_order, order)
        most_nodes = max(most_nodes, nodes_before(count, order))
        flows = max(flows, order * nodes_before(count, order))
        most_rows = max(most_rows, cells.seen[cells.first[e + 1] - 1])
        most_knots = max(most_knots, heads + episodes.knots[e, 1] - episodes.knots[e, 0])
    lags, columns = min(evidence.table.shape[2], most_rows), len(lanes.rank) * most_order + 1
    tape = Tape(
        scratch(2 * most_knots, z).reshape(2, most_knots, z * WIDTH),
        scratch(2 * most_knots, z).reshape(2, most_knots, z * WIDTH),
        scratch(flows, z),
        scratch(most_nodes, z),
        scratch(most_cells * most_order, z),
        scratch(most_cells, z),
        scratch(most_rows * lags, z).reshape(most_rows, lags, z * WIDTH),
        np.empty(most_rows),
        scratch(most_cells * columns, blocks(columns)).reshape(most_cells, columns, -1),
        scratch(most_order, z),
        scratch(most_order, z),
        scratch(integer(2), z),
        scratch(integer(2), z),
    )
    loaded, runs = -1, len(sums.panel) // len(cells.order)
    for e, position in enumerate(episodes.position):
        if not waiting[position]:
            continue
        if episodes.knots[e, 0] != loaded:
            loaded = episodes.knots[e, 0]
            _load(tape, joins, chains.table, loaded, episodes.knots[e, 1])
        kind = integer(episodes.outcome[e] == CENSORED)
        _clear(tape.flow, flow_row(cells.first[e + 1] - cells.first[e], 0, cells.order[e]))
        first, middle, stop = e * runs, e * runs + runs // 2, (e + 1) * runs
        add_sums(sums, first, middle, tape.table[0], tape.flow)
        add_sums(sums, middle, stop, tape.table[kind], tape.flow)
        shift, density = _forward(tape, lanes, cells, episodes, chains, evidence, e)
        error = _reverse(tape, lanes, cells, episodes, density, e)
        knots = heads + episodes.knots[e, 1] - loaded
        for k in range(kind + 1):
            _clear(tape.table_bar[k], knots)
        reverse_sums(sums, first, middle, tape.table_bar[0], tape.flow)
        reverse_sums(sums, middle, stop, tape.table_bar[kind], tape.flow)
        for k in range(kind + 1):
            reverse_sums(joins, integer(0), len(joins.panel), tape.table_bar[k], tape.table_bar[k])
            error += _interpolation_error(tape.table[k], tape.table_bar[k], heads + KNOTS, knots)
        if density > 0 and error <= accuracy:
            values[position], waiting[position] = shift + np.log(density), False
            _collect(tape, lanes, cells, episodes, evidence, e, heads, weight, by, table_bar)


@inlined
def _clear(array: Floats, rows: int) -> None:
    for k in range(rows * array.shape[1]):
        array.flat[k] = 0.0


@inlined
def _nodes(c: int, order: int) -> range:
    """The nodes of cell c. They are unsigned, so that indexing needs no test of the sign."""
    return range(np.uint64(c * order), np.uint64((c + 1) * order))


@inlined
def _size(x: Vector) -> Vector:
    return maximum(0.0 - x, x)


@inner
def _load(tape: Tape, joins: Sums, tables: Floats, first: int, stop: int) -> None:
    heads = joins.row[-1] + 1
    for kind in range(len(tables)):
        table = tape.table[kind]
        _clear(table, heads)
        for knot in range(stop - first):
            for z in range(table.shape[1] // WIDTH):
                vectors(table)[heads + knot, z] = vectors(tables)[kind, first + knot, z]
        add_sums(joins, integer(0), len(joins.panel), table, table)


@inner
def _interpolation_error(table: Floats, table_bar: Floats, first: int, stop: int) -> float:
    """Equation (23b), from the last two Legendre terms of each panel and of its adjoint."""
    values, bars, error = vectors(table), vectors(table_bar), every(0.0)
    for z in range(values.shape[1]):
        for knot in range(first, stop, KNOTS):
            last = previous = last_bar = previous_bar = every(0.0)
            for k in range(KNOTS):
                last += _COEFFICIENT[KNOTS - 1, k] * values[knot + k, z]
                previous += _COEFFICIENT[KNOTS - 2, k] * values[knot + k, z]
                last_bar += LEGENDRE[KNOTS - 1, k] * bars[knot + k, z]
                previous_bar += LEGENDRE[KNOTS - 2, k] * bars[knot + k, z]
            missing = _size(last) + _size(previous) * (1 / KNOTS) + _LOST
            error += missing * (_size(last_bar) + _size(previous_bar))
    return total(error) / 4


@inner
def _forward(
    tape: Tape,
    lanes: Lanes,
    cells: Cells,
    episodes: Episodes,
    chains: Chains,
    evidence: Evidence,
    e: int,
) -> tuple[float, float]:
    """The sum of the shifts of (13), and the density of the outcome on that scale."""
    first, order, position = cells.first[e], cells.order[e], episodes.position[e]
    mass, rates = vectors(tape.mass), chains.excess_rate[0]
    for lane, i in enumerate(lanes.source):
        tape.rate[0, lane], tape.rate[1, lane] = rates[i], rates[lanes.target[lane]] - rates[i]
        for q in range(order):
            tape.mass[q, lane] = chains.initial[position, i] * WEIGHTS[order, q]
    seen, outcome = cells.seen[first:], vectors(lanes.outcome[episodes.outcome[e]])
    shift = density = 0.0
    for c in range(1, cells.first[e + 1] - first):
        earlier, now = mass[nodes_before(c - 1, order) :], mass[nodes_before(c, order) :]
        for z in range(mass.shape[1]):
            decay = exp(vectors(tape.rate)[0, z] * -cells.observed[first + c - 1])
            for node in range(c * order):
                now[node, z] = earlier[node, z] * decay
        for m in range(seen[c - 1], seen[c]):
            shift += _observe(tape, lanes, evidence, seen, episodes.first_row[e], m, c, order)
        _enter(tape, lanes, cells.observed[first + c], c, order)
        for p in range(order if cells.ending[first + c] else 0):
            for z in range(mass.shape[1]):
                density += total(outcome[z] * _sum_flows(tape, c, p, order, c + 1, z))
    return shift, density


@inlined
def _sum_flows(tape: Tape, c: int, p: int, order: int, sources: int, z: int) -> Vector:
    """Equation (10) for node p of cell c, summed over the first `sources` cells."""
    flow = vectors(tape.flow)[flow_row(c, p, order) :]
    mass, result = vectors(tape.mass)[nodes_before(c, order) :], every(0.0)
    for node in range(sources * order):
        result += flow[node, z] * mass[node, z]
    return result


@inner
def _observe(
    tape: Tape, lanes: Lanes, evidence: Evidence, seen: Ints, first: int, m: int, c: int, order: int
) -> float:
    """Equation (13) for the episode's row m, which comes before cell c. Returns the shift."""
    row, deepest, top = first + m, min(m, tape.factor.shape[1] - 1), -math.inf
    for lane, i in enumerate(lanes.source):
        table, depth = evidence.table[i, row], evidence.depth[i, row]
        log_factor, column, highest = evidence.log_factor[row, i], tape.factor[m, :, lane], table[0]
        for lag in range(np.uint64(deepest + 1)):
            value = table[min(lag, np.uint64(depth))]
            column[lag], highest = value + log_factor, max(highest, value)
        top = max(top, highest + log_factor)
    factor, mass = vectors(tape.factor[m]), vectors(tape.mass)[nodes_before(c, order) :]
    largest = every(0.0)
    for z in range(mass.shape[1]):
        for lag in range(deepest + 1):
            factor[lag, z] = exp(factor[lag, z] - top)
        for b in range(c):
            share = factor[min(m - seen[b], deepest), z]
            for node in _nodes(b, order):
                mass[node, z] *= share
                largest = maximum(_size(mass[node, z]), largest)
    norm = tape.norm[m] = greatest(largest)
    for z in range(mass.shape[1]):
        for node in range(c * order):
            mass[node, z] *= 1 / norm
    return top + np.log(norm)


@inlined
def _set_tilt(tape: Tape, observed: float, order: int) -> None:
    rate, tilt = vectors(tape.rate)[1], vectors(tape.tilt)
    for z in range(len(rate)):
        for p in range(order):
            tilt[p, z] = exp(rate[z] * (observed * NODES[order, p])) if observed else every(1.0)


@inner
def _enter(tape: Tape, lanes: Lanes, observed: float, c: int, order: int) -> None:
    """Equation (11), by Gauss-Jordan elimination of the columns of K, of which f is the last.

    Only transient states have columns, and I - K is close to I, so there is no pivoting.
    """
    system, pivots = tape.system[c], lanes.transient * order
    columns, size = vectors(system), blocks(len(lanes.rank) * order)
    _set_tilt(tape, observed, order)
    _clear(system, pivots + 1)
    for z in range(tape.mass.shape[1] // WIDTH):
        for p in range(order):
            vectors(tape.inflow)[p, z] = _sum_flows(tape, c, p, order, c, z)
    for p in range(order):
        within = tape.flow[flow_row(c, p, order) + c * order :]
        for lane, j in enumerate(lanes.target):
            if j != lanes.source[lane]:
                row, column = lanes.rank[j] * order + p, lanes.rank[lanes.source[lane]] * order
                system[pivots, row] += tape.tilt[p, lane] * tape.inflow[p, lane]
                for q in range(order):
                    system[column + q, row] = tape.tilt[p, lane] * within[q, lane]
    for pivot in range(pivots):
        gain = 1 / (1 - system[pivot, pivot])
        for z in range(size):
            columns[pivot, z] *= gain
        for later in range(pivot + 1, pivots + 1):
            share = system[later, pivot]
            for z in range(size):
                columns[later, z] += share * columns[pivot, z]
    entered = tape.mass[nodes_before(c, order) + c * order :]
    for q in range(order):
        for lane, i in enumerate(lanes.source):
            entered[q, lane] = system[pivots, lanes.rank[i] * order + q]


@inner
def _reverse(
    tape: Tape, lanes: Lanes, cells: Cells, episodes: Episodes, density: float, e: int
) -> float:
    """Undo `_forward`. Returns a bound on the error from underflow in the masses."""
    first, order, count = cells.first[e], cells.order[e], cells.first[e + 1] - cells.first[e]
    seen, outcome = cells.seen[first:], lanes.outcome[episodes.outcome[e]]
    bar, occupancy, exposed = vectors(tape.mass_bar), vectors(tape.occupancy), every(0.0)
    _clear(tape.mass_bar, count * order)
    _clear(tape.rate_bar, integer(2))
    for c in range(count - 1, 0, -1):
        observed, ending = cells.observed[first + c], cells.ending[first + c] / density
        _reverse_enter(tape, lanes, outcome, ending, observed, c, order)
        mass, observed = vectors(tape.mass)[nodes_before(c, order) :], cells.observed[first + c - 1]
        for z in range(bar.shape[1]):
            decay, whole = exp(vectors(tape.rate)[0, z] * -observed), every(0.0)
            for b in range(c):
                share = every(0.0)
                for node in _nodes(b, order):
                    share += mass[node, z] * bar[node, z]
                    exposed += _size(bar[node, z])
                    bar[node, z] *= decay
                occupancy[b, z], whole = share, whole + share
            vectors(tape.rate_bar)[0, z] -= observed * whole
        for m in range(seen[c] - 1, seen[c - 1] - 1, -1):
            factor, scale = vectors(tape.factor[m]), 1 / tape.norm[m]
            deepest = min(m, len(factor) - 1)
            for z in range(bar.shape[1]):
                for b in range(c):
                    share = factor[min(m - seen[b], deepest), z]
                    for node in _nodes(b, order):
                        exposed += _size(bar[node, z] * scale)
                        bar[node, z] *= scale * share
                for lag in range(deepest + 1):
                    factor[lag, z] = every(0.0)
                for b in range(c):
                    factor[min(m - seen[b], deepest), z] += occupancy[b, z]
    return _LOST * total(exposed)


@inner
def _reverse_enter(
    tape: Tape, lanes: Lanes, outcome: Floats, ending: float, observed: float, c: int, order: int
) -> None:
    """Equation (21), where `ending` is the adjoint of the flows that lead to the outcome."""
    columns, pivots = vectors(tape.system[c]), lanes.transient * order
    wanted, bar = tape.system[c, pivots], vectors(tape.mass_bar)
    for p in range(order if ending else 0):
        within = vectors(tape.flow)[flow_row(c, p, order) :]
        for z in range(bar.shape[1]):
            for node in _nodes(c, order):
                bar[node, z] += ending * vectors(outcome)[z] * within[node, z]
    _clear(tape.system[c, pivots:], integer(1))
    for q in range(order):
        for lane, i in enumerate(lanes.source):
            wanted[lanes.rank[i] * order + q] += tape.mass_bar[c * order + q, lane]
    for pivot in range(pivots - 1, -1, -1):
        through = every(0.0)
        for z in range(blocks(len(lanes.rank) * order)):
            through += columns[pivot, z] * columns[pivots, z]
        wanted[pivot] += total(through)
    for p in range(order):
        for lane, j in enumerate(lanes.target):
            tape.inflow[p, lane] = wanted[lanes.rank[j] * order + p] * (j != lanes.source[lane])
    _set_tilt(tape, observed, order)
    mass = vectors(tape.mass)[nodes_before(c, order) :]
    for z in range(bar.shape[1]):
        for p in range(order):
            entering = vectors(tape.inflow)[p, z] * vectors(tape.tilt)[p, z]
            seed, whole = entering + ending * vectors(outcome)[z], every(0.0)
            flow = vectors(tape.flow)[flow_row(c, p, order) :]
            for node in range((c + 1) * order):  # This cell's adjoint is not read again.
                bar[node, z] += seed * flow[node, z]
                whole += flow[node, z] * mass[node, z]
                flow[node, z] = seed * mass[node, z]
            vectors(tape.rate_bar)[1, z] += observed * NODES[order, p] * entering * whole


@inner
def _collect(
    tape: Tape,
    lanes: Lanes,
    cells: Cells,
    episodes: Episodes,
    evidence: Evidence,
    e: int,
    heads: int,
    weights: Floats,
    by: Chains,
    table_bar: Floats,
) -> None:
    """Add the episode's adjoints, times its weight, to those of the batch."""
    position, first = episodes.position[e], episodes.knots[e, 0]
    weight, by_table, bars = weights[position], vectors(by.table), vectors(tape.table_bar)
    for kind in range(1 + (episodes.outcome[e] == CENSORED)):
        for knot in range(episodes.knots[e, 1] - first):
            for z in range(bars.shape[2]):
                by_table[kind, first + knot, z] += weight * bars[kind, heads + knot, z]
    for lane, i in enumerate(lanes.source):
        by.excess_rate[position, i] += weight * (tape.rate_bar[0, lane] - tape.rate_bar[1, lane])
        by.excess_rate[position, lanes.target[lane]] += weight * tape.rate_bar[1, lane]
        for q in range(cells.order[e]):
            by.initial[position, i] += weight * tape.mass[q, lane] * tape.mass_bar[q, lane]
        for m in range(cells.seen[cells.first[e + 1] - 1]):
            row = episodes.first_row[e] + m
            into, depth = table_bar[i, row], np.uint64(evidence.depth[i, row])
            column = tape.factor[m, : m + 1, lane]
            for lag in range(np.uint64(len(column))):
                into[min(lag, depth)] += weight * column[lag]
