"""The steps of the forward pass: entering a cell, the density of an ending, and reading the filter.

`enter` solves equation (3) on one cell:

    a_j(u) = sum over transient i of  integral a_i(dr) q_ij(u - r) L_i(r, u)

Earlier cells give an inflow (10). Any number of transitions within the cell give a linear system
(11). Under informative measurement, a sojourn's weight also decays at its state's excess rate of
measurement. Masses are then stored as if they had entered at the start of their cell.

An outcome occurs when a sojourn in its state ends or, if that state is instant, when it is entered.
The outcome N + j means a transition into any state j, which ends a piece of an episode. The sums
for endings are returned as (log scale, value), since a coarse mesh can make a part of one negative.
`read` computes the filter and the risk from the same terms.
"""

import math

import numpy as np

from hasmm_ppl._compile import flag, inlined, inner, integer
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.forward.chain import CELLS, LIVE, OBSERVATIONS, Chain
from hasmm_ppl.exact.forward.dynamics import Dynamics, RiskTable
from hasmm_ppl.exact.forward.links import Links, link_up, oldest_linked, sum_linked
from hasmm_ppl.exact.forward.terms import (
    Target,
    Workspace,
    add_log_density,
    add_log_survival,
    aim_at,
    before,
    gather,
    sum_exits,
    sum_surviving,
    weigh,
    weigh_within,
)
from hasmm_ppl.exact.mesh import NODES, Resolution

_VANISHED = 1e-250
_SAME = 1e-13


@inner
def enter(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    links: Links,
    mesh: Resolution,
    risk: RiskTable,
    until: float,
) -> None:
    """Equation (11): give the next cell, whose edges are in place, the masses m = (I - K)^-1 f."""
    c, (_, n, order) = chain.counts[CELLS], chain.mass.shape
    low, high, chain.seen[c] = chain.start[c], chain.end[c], chain.counts[OBSERVATIONS]
    link_up(links, chain, dynamics, work, mesh, risk, c, flag(False))
    target = aim_at(chain, dynamics, work.near, mesh, c, flag(False), flag(False))
    for i in range(n):
        chain.log_inflow[c, i] = -math.inf
        if dynamics.exits[i, 0] != i and chain.n_live[i] > 0:
            chain.log_inflow[c, i] = _send(chain, dynamics, work, links, target, i)

    observed = high - low if low < until else 0.0
    factor_within_cell(dynamics, work, target, observed)
    choose_scales(chain.log_inflow[c], dynamics, work)
    scale, mass, tilt = work.log_scale, work.unknowns, work.tilt
    for node in range(n * order):
        mass[node] = 0.0
    for i in range(n):
        link, of_scale = 0.0, math.nan
        for k in range(dynamics.n_exits[i] if chain.log_inflow[c, i] > -math.inf else 0):
            j = dynamics.exits[i, k]
            if scale[j] != of_scale:  # States that lead to each other share a scale.
                link, of_scale = ratio(chain.log_inflow[c, i], scale[j]), scale[j]
            for p in range(order):
                mass[j * order + p] += (
                    link * tilt_between(tilt, order, i, j, p) * work.inflow[i, k, p]
                )
    solve(work.system, work.link, mass, flag(False))

    for j in range(n):
        norm = 0.0
        for p in range(order):
            norm += abs(mass[j * order + p])
        alive = not norm < _VANISHED
        for p in range(order):
            chain.mass[c, j, p] = mass[j * order + p] / norm if alive else 0.0
        chain.norm[c, j], chain.dropped[c, j] = norm, LIVE if alive else -1
        chain.log_weight[c, j] = scale[j] + np.log(norm) if alive else -math.inf
        chain.span[c, j, 0], chain.span[c, j, 1], chain.live[chain.n_live[j], j] = low, high, c
        chain.n_live[j] += alive
        decay = dynamics.excess_rate[j] * observed
        for k in range(chain.n_live[j] if decay != 0 else 0):
            chain.log_weight[chain.live[k, j], j] -= decay
    chain.counts[CELLS] += 1


@inlined
def _send(
    chain: Chain, dynamics: Dynamics, work: Workspace, links: Links, target: Target, i: int
) -> float:
    """Equation (10): state i's part of the inflow. Returns the log of its scale."""
    c, order, terms, out = chain.counts[CELLS], chain.mass.shape[2], work.terms, work.inflow[i]
    older = before(target, oldest_linked(links, chain, c, i))
    count, scale = 0, -math.inf
    if links.first[i] > 0:
        count = gather(terms, chain, dynamics, work.near, older, i)
        scale = add_log_density(terms, count, dynamics, target.period, i)
    linked = work.linked
    scale = sum_linked(links, chain, c, i, scale, dynamics.n_exits[i] * order, linked)
    if count > 0:
        weigh(terms, count, dynamics, target.period, i, scale)
        sum_exits(terms, count, dynamics, i, work.sums, out)
    for k in range(dynamics.n_exits[i]):
        for p in range(order):
            out[k, p] = linked[k * order + p] + (out[k, p] if count > 0 else 0.0)
    return scale


@inlined
def ratio(log_a: float, log_b: float) -> float:
    return 1.0 if log_a == log_b else np.exp(log_a - log_b)


@inlined
def tilt_between(tilt: Floats, order: int, i: int, j: int, p: int) -> float:
    return tilt[j * order + p] / tilt[i * order + p]


@inner
def choose_scales(log_inflow: Floats, dynamics: Dynamics, work: Workspace) -> None:
    """Each state's numbers are divided by the largest flow that can reach it."""
    scale = work.log_scale
    for j in range(len(scale)):
        scale[j] = -math.inf
        for i in range(len(scale)):
            if dynamics.leads_to[i, j]:
                scale[j] = max(scale[j], log_inflow[i])
    for j in range(len(scale)):
        for i in range(len(scale)):
            reaches = dynamics.leads_to[i, j] or i == j
            work.link[j, i] = ratio(scale[i], scale[j]) if reaches else 0.0


@inner
def factor_within_cell(
    dynamics: Dynamics, work: Workspace, target: Target, observed: float
) -> None:
    """Compute each node's tilt and the LU factors of I - K, unless the last cell's still apply."""
    (n, _, order), period, last = work.inflow.shape, target.period, work.factored
    same_width = abs(last[0] - target.width) < _SAME * last[0]
    if same_width and (last[1], last[2]) == (observed > 0, period):
        return
    last[0], last[1], last[2] = target.width, observed > 0, period
    tilt, system = work.tilt, work.system
    for j in range(n):
        for p in range(order):
            tilt[j * order + p] = ratio(dynamics.excess_rate[j] * observed * NODES[order, p], 0.0)
    for row in range(n * order):
        for column in range(n * order):
            system[row, column] = row == column
    for i in range(n):
        if dynamics.exits[i, 0] == i:
            continue
        count = weigh_within(work.terms, work.near, dynamics, target, i)
        sum_exits(work.terms, count, dynamics, i, work.sums, work.within_cell)
        for k in range(dynamics.n_exits[i]):
            j = dynamics.exits[i, k]
            for p in range(order):
                factor = tilt_between(tilt, order, i, j, p)
                for q in range(order):
                    system[j * order + p, i * order + q] = (
                        -factor * work.within_cell[k, p * order + q]
                    )
    _factor(system)


@inlined
def _factor(matrix: Floats) -> None:
    """Factorise in place. Pivoting would tie the factors to the scales, and I - K is near I."""
    for pivot in range(len(matrix)):
        above = matrix[pivot, pivot + 1 :]
        for row in range(pivot + 1, len(matrix)):
            if matrix[row, pivot] != 0:
                multiple = matrix[row, pivot] = matrix[row, pivot] / matrix[pivot, pivot]
                below = matrix[row, pivot + 1 :]
                for column in range(len(below)):
                    below[column] -= multiple * above[column]


@inner
def solve(factors: Floats, link: Floats, x: Floats, transposed: bool) -> None:
    """Solve with the LU factors or their transpose, where each state has a separate scale."""
    n, order = len(link), len(x) // len(link)
    for upward in (False, True):
        for step in range(len(x)):
            row = len(x) - 1 - step if upward else step
            j, known = row // order, 0.0
            for i in range(j if upward else 0, n if upward else j + 1):
                if (weight := link[i, j] if transposed else link[j, i]) != 0:
                    low = max(i * order, row + 1) if upward else i * order
                    high = (i + 1) * order if upward else min((i + 1) * order, row)
                    part = 0.0
                    for other in range(low, high):
                        entry = factors[other, row] if transposed else factors[row, other]
                        part += entry * x[other]
                    known += weight * part
            x[row] = (x[row] - known) / (factors[row, row] if upward != transposed else 1.0)


@inner
def ending_now(
    chain: Chain, dynamics: Dynamics, work: Workspace, mesh: Resolution, outcome: int
) -> tuple[float, float]:
    """Equation (15), or for an instant ending a_j itself by equation (3)."""
    now = aim_at(chain, dynamics, work.near, mesh, chain.counts[CELLS] - 1, flag(True), flag(False))
    result, terms = (-math.inf, 0.0), work.terms
    for i in range(len(chain.n_live)):
        k = last_exit(dynamics, i, outcome)
        count = gather(terms, chain, dynamics, work.near, now, i) if k >= 0 else 0
        scale = add_log_density(terms, count, dynamics, now.period, i)
        if scale != -math.inf:
            weigh(terms, count, dynamics, now.period, i, scale)
            sum_exits(terms, count, dynamics, i, work.sums, work.ending)
            result = scaled_sum(result, (scale, work.ending[k, 0]))
    return result


@inner
def ending_in_cell(
    chain: Chain, dynamics: Dynamics, work: Workspace, mesh: Resolution, j: int
) -> tuple[float, float]:
    """Equation (31): the probability of the outcome j within the latest cell."""
    c, order = chain.counts[CELLS] - 1, chain.mass.shape[2]
    terms, earlier = work.terms, 0.0
    within = 0.0
    if dynamics.sojourns.instant[j]:
        for p in range(order):
            within += chain.mass[c, j, p]
        return chain.log_weight[c, j], within
    cell = aim_at(chain, dynamics, work.near, mesh, c, flag(False), flag(False))
    count = gather(terms, chain, dynamics, work.near, cell, j)
    scale = add_log_density(terms, count, dynamics, cell.period, j)
    weigh(terms, count, dynamics, cell.period, j, scale)
    sum_exits(terms, count, dynamics, j, work.sums, work.inflow[j])
    count = weigh_within(terms, work.near, dynamics, cell, j)
    sum_exits(terms, count, dynamics, j, work.sums, work.within_cell)
    for p in range(order):
        earlier += work.inflow[j, 0, p]
        for q in range(order):
            within += work.within_cell[0, p * order + q] * chain.mass[c, j, q]
    return scaled_sum((scale, earlier), (chain.log_weight[c, j], within))


@inlined
def last_exit(dynamics: Dynamics, i: int, outcome: int) -> int:
    """The position among state i's exits of the one that gives the outcome, or -1."""
    j = outcome % len(dynamics.n_exits)
    on_entry = j != outcome or dynamics.sojourns.instant[j]
    for k in range(dynamics.n_exits[i]):
        if dynamics.exits[i, k] == j and (i == j) != on_entry:
            return k
    return -1


@inlined
def scaled_sum(a: tuple[float, float], b: tuple[float, float]) -> tuple[float, float]:
    scale = max(a[0], b[0]) if b[0] == b[0] else b[0]
    return scale, a[1] * ratio(a[0], scale) + b[1] * ratio(b[0], scale)


@inner
def read(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    links: Links,
    mesh: Resolution,
    risk: RiskTable,
    out: Floats,
) -> None:
    """Equation (14): `out` gets the N state probabilities, the risk and their log normaliser."""
    n, terms, c = len(chain.n_live), work.terms, chain.counts[CELLS] - 1
    link_up(links, chain, dynamics, work, mesh, risk, c, flag(True))
    now = aim_at(chain, dynamics, work.near, mesh, c, flag(True), flag(True))
    scale, at_risk, largest = work.log_scale, work.at_risk, -math.inf
    for i in range(n):
        scale[i], out[i], at_risk[i] = -math.inf, 0.0, 0.0
        if dynamics.sojourns.instant[i]:
            continue
        older = before(now, oldest_linked(links, chain, c, i))
        count = gather(terms, chain, dynamics, work.near, older, i) if links.first[i] > 0 else 0
        gathered = add_log_survival(terms, count, dynamics, i, risk)
        scale[i] = sum_linked(links, chain, c, i, gathered, integer(2), work.linked)
        surviving, risked = sum_surviving(terms, count, scale[i])
        out[i], at_risk[i] = surviving + work.linked[0], risked + work.linked[1]
        largest = max(largest, scale[i])
    whole = out[n] = 0.0
    for i in range(n):
        factor = np.exp(scale[i] - largest) if scale[i] != -math.inf else 0.0
        out[i] *= factor
        out[n] += at_risk[i] * factor
        whole += out[i]
    for i in range(n + 1):
        out[i] /= whole
    out[n + 1] = largest + np.log(whole)
