"""One step in time: the entry masses of a new cell, and the reverse of that step.

    a_j(u) = sum over transient i of  integral a_i(dr) q_ij(u - r) L_i(r, u)

Earlier cells give an inflow; moves within the cell, any number of them, give a linear system.
Under informative measurement a stay also decays at its excess rate while it is observed. Masses
are then stored as if they had entered at their cell's start.
"""

import math

from hasmm_ppl._compile import flag, inlined, inner
from hasmm_ppl._lanes import lanes, total
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.chain import CELLS, LIVE, OBSERVATIONS, Chain
from hasmm_ppl.exact.dynamics import Dynamics
from hasmm_ppl.exact.flows import add_log_density, reverse_flows, sum_flows
from hasmm_ppl.exact.neighbours import find_neighbours
from hasmm_ppl.exact.quadrature import NODES
from hasmm_ppl.exact.terms import (
    FIRST_LOAD,
    FIRST_TARGET,
    LOAD,
    LOAD_BAR,
    N_LOADS,
    Terms,
    gather,
    gather_own,
    scatter,
)
from hasmm_ppl.exact.workspace import Workspace

_VANISHED = 1e-250


@inner
def enter(chain: Chain, dynamics: Dynamics, work: Workspace, widest: float, until: float) -> None:
    """Give the next cell, whose edges are in place, its masses."""
    c, (_, n, order) = chain.counts[CELLS], chain.mass.shape
    low, high = chain.start[c], chain.end[c]
    n_near = find_neighbours(work.near, chain.start, chain.end, c, low, high, widest, flag(False))
    for i in range(n):
        chain.log_inflow[c, i] = -math.inf
        if dynamics.exits[i, 0] != i and chain.n_live[i] > 0:
            count = gather(work.terms, chain, work.near, n_near, i, low, high)
            inflow = chain.log_inflow[c, i] = add_log_density(work.terms, count, dynamics, i)
            sum_flows(work.terms, count, dynamics, i, inflow, work.room, work.flow[i])

    observed = high - low if low < until else 0.0
    _factor_own_moves(chain.log_inflow[c], dynamics, work, observed)
    scale, mass, tilt = work.by_state[0], work.by_node[0], work.by_node[1]
    for node in range(n * order):
        mass[node] = 0.0
    for i in range(n):
        for k in range(dynamics.n_exits[i] if chain.log_inflow[c, i] > -math.inf else 0):
            j = dynamics.exits[i, k]
            link = _ratio(chain.log_inflow[c, i], scale[j])
            for p in range(order):
                mass[j * order + p] += link * _tilt(tilt, order, i, j, p) * work.flow[i, k, p]
    _solve(work.system, mass)

    for j in range(n):
        norm = 0.0
        for p in range(order):
            norm += abs(mass[j * order + p])
        alive = not norm < _VANISHED
        for p in range(order):
            chain.mass[c, j, p] = mass[j * order + p] / norm if alive else 0.0
        chain.norm[c, j], chain.dropped[c, j] = norm, LIVE if alive else -1
        chain.log_weight[c, j] = scale[j] + math.log(norm) if alive else -math.inf
        chain.live[chain.n_live[j], j] = c
        chain.n_live[j] += alive
        decay = dynamics.excess_rate[j] * observed
        for k in range(chain.n_live[j] if decay != 0 else 0):
            chain.log_weight[chain.live[k, j], j] -= decay
    chain.seen[c] = chain.counts[OBSERVATIONS]
    chain.counts[CELLS] += 1


@inlined
def _ratio(log_a: float, log_b: float) -> float:
    return 1.0 if log_a == log_b else math.exp(log_a - log_b)


@inlined
def _tilt(tilt: Floats, order: int, i: int, j: int, p: int) -> float:
    return tilt[j * order + p] / tilt[i * order + p]


@inner
def _factor_own_moves(
    log_inflow: Floats, dynamics: Dynamics, work: Workspace, observed: float
) -> None:
    """Leave each state's scale, each node's tilt, and the LU factors of I - (moves in the cell)."""
    n, _, order = work.flow.shape
    scale, tilt, system = work.by_state[0], work.by_node[1], work.system
    for j in range(n):
        scale[j] = -math.inf
        for i in range(n):
            if dynamics.leads_to[i, j]:
                scale[j] = max(scale[j], log_inflow[i])
        for p in range(order):
            tilt[j * order + p] = _ratio(dynamics.excess_rate[j] * observed * NODES[order, p], 0.0)
    for row in range(n * order):
        for column in range(n * order):
            system[row, column] = row == column
    for i in range(n):
        if dynamics.exits[i, 0] == i or scale[i] == -math.inf:
            continue
        count = gather_own(work.terms, work.near, order)
        add_log_density(work.terms, count, dynamics, i)
        sum_flows(work.terms, count, dynamics, i, 0.0, work.room, work.own_flow)
        for k in range(dynamics.n_exits[i]):
            j = dynamics.exits[i, k]
            link = _ratio(scale[i], scale[j])
            for p in range(order):
                factor = link * _tilt(tilt, order, i, j, p)
                for q in range(order):
                    system[j * order + p, i * order + q] = -factor * work.own_flow[k, p * order + q]
    _factor(system)


@inlined
def _factor(matrix: Floats) -> None:
    """LU in place. Not pivoting keeps each state's own scale, and the matrix is close to I."""
    for pivot in range(len(matrix)):
        above = matrix[pivot, pivot + 1 :]
        for row in range(pivot + 1, len(matrix)):
            if matrix[row, pivot] != 0:
                multiple = matrix[row, pivot] = matrix[row, pivot] / matrix[pivot, pivot]
                below = matrix[row, pivot + 1 :]
                for column in range(len(below)):
                    below[column] -= multiple * above[column]


@inlined
def _solve(factors: Floats, x: Floats) -> None:
    for row in range(len(x)):
        for column in range(row):
            x[row] -= factors[row, column] * x[column]
    for row in range(len(x) - 1, -1, -1):
        x[row] /= factors[row, row]
        for earlier in range(row):
            x[earlier] -= factors[earlier, row] * x[row]


@inlined
def _solve_transposed(factors: Floats, x: Floats) -> None:
    for row in range(len(x)):
        x[row] /= factors[row, row]
        for later in range(row + 1, len(x)):
            x[later] -= factors[row, later] * x[row]
    for row in range(len(x) - 1, -1, -1):
        for earlier in range(row):
            x[earlier] -= factors[row, earlier] * x[row]


@inner
def leave(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    widest: float,
    until: float,
    mass_bar: Floats,
    running: Floats,
    excess_bar: Floats,
) -> None:
    """Remove the last cell, passing its masses' adjoint to earlier cells and to the dynamics."""
    chain.counts[CELLS] -= 1
    c, (_, n, order) = chain.counts[CELLS], chain.mass.shape
    low, high = chain.start[c], chain.end[c]
    observed = high - low if low < until else 0.0
    scale, wanted, tilt = work.by_state[0], work.by_node[0], work.by_node[1]
    for j in range(n):
        for k in range(chain.n_live[j] if observed > 0 else 0):
            cell = chain.live[k, j]
            chain.log_weight[cell, j] += dynamics.excess_rate[j] * observed
            excess_bar[j] -= observed * occupancy(chain, mass_bar, cell, j)
        alive = chain.dropped[c, j] == LIVE
        chain.n_live[j] -= alive
        for p in range(order):
            wanted[j * order + p] = mass_bar[c, j, p] / chain.norm[c, j] if alive else 0.0

    n_near = find_neighbours(work.near, chain.start, chain.end, c, low, high, widest, flag(False))
    _factor_own_moves(chain.log_inflow[c], dynamics, work, observed)
    _solve_transposed(work.system, wanted)
    for i in range(n):
        for p in range(order):
            through = wanted[i * order + p] * chain.mass[c, i, p] * chain.norm[c, i]
            excess_bar[i] += observed * NODES[order, p] * through
        inflow, seed = chain.log_inflow[c, i], work.flow[i]
        if dynamics.exits[i, 0] == i or max(inflow, scale[i]) == -math.inf:
            continue
        for k in range(dynamics.n_exits[i]):
            j = dynamics.exits[i, k]
            link, own_link = _ratio(inflow, scale[j]), _ratio(scale[i], scale[j]) * chain.norm[c, i]
            for p in range(order):
                value = wanted[j * order + p] * _tilt(tilt, order, i, j, p)
                seed[k, p] = value * link
                for q in range(order):
                    work.own_flow[k, p * order + q] = value * own_link * chain.mass[c, i, q]
        count = gather_own(work.terms, work.near, order)
        add_log_density(work.terms, count, dynamics, i)
        reverse_flows(work.terms, count, dynamics, i, 0.0, work.room, work.own_flow, running)
        excess_bar[i] -= observed * _mean_exit(work.terms, count if observed else 0, order, order)
        if inflow > -math.inf:
            count = gather(work.terms, chain, work.near, n_near, i, low, high)
            add_log_density(work.terms, count, dynamics, i)
            reverse_flows(work.terms, count, dynamics, i, inflow, work.room, seed, running)
            excess_bar[i] -= observed * _mean_exit(work.terms, count if observed else 0, order, 1)
            scatter(work.terms, count, work.near, i, high - low, mass_bar)


@inlined
def occupancy(chain: Chain, mass_bar: Floats, c: int, i: int) -> float:
    """Adjoint of a log weight: under the likelihood, the chance that this stay is still on."""
    result = 0.0
    for p in range(chain.mass.shape[2]):
        result += chain.mass[c, i, p] * mass_bar[c, i, p]
    return result


@inlined
def _mean_exit(terms: Terms, count: int, order: int, targets_per_node: int) -> float:
    """The flows' adjoint, weighted by where in the cell they leave."""
    load, result = lanes(terms.load), 0.0
    for b in range(count):
        for t in range(terms.label[b, N_LOADS]):
            k, target = terms.label[b, FIRST_LOAD] + t, terms.label[b, FIRST_TARGET] + t
            through = total(load[k, LOAD] * load[k, LOAD_BAR])
            result += NODES[order, target // targets_per_node] * through
    return result
