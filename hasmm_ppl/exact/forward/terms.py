"""The quadrature terms of the flow from one state to a target, and their sums: equation (10).

A block of terms is a vector of ages, each with a log weight, and a *load* (a coefficient) for each
target node that it contributes to. A near cell's blocks contribute to every node of the target. A
far cell's blocks contribute to one node each.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner
from hasmm_ppl._simd import (
    WIDTH,
    Vector,
    blocks,
    every,
    exp,
    greatest,
    log,
    maximum,
    scratch,
    total,
    vectors,
)
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.exact.forward.chain import LIVE, MOST_PIECES, Chain
from hasmm_ppl.exact.forward.dynamics import (
    Dynamics,
    RiskTable,
    clock_age,
    hazard_at,
    interpolate,
    log_remainder,
    log_survival,
    period_after,
    stencil,
    transition_odds,
)
from hasmm_ppl.exact.mesh import (
    NODES,
    REGULAR,
    WEIGHTS,
    Neighbours,
    Resolution,
    find_neighbours,
    is_near,
    new_neighbours,
)

# Columns of Terms.value, Terms.label and Terms.load, and rows of Terms.far.
AGE, INTO, PACE, POWERED, EXPONENT, LOG_AGE_BAR, RISK = range(7)
DENSITY, PROBABILITIES = EXPONENT, RISK
FIRST_LOAD, N_LOADS, FIRST_TARGET, RULE, NEIGHBOUR = 0, 1, 2, 3, 4
LOAD, LOAD_BAR = 0, 1
FAR_AGE, FAR_MASS, FAR_LOG_WEIGHT = 0, 1, 2


class Target(NamedTuple):
    """A cell, or a point in time, whose neighbours have been found."""

    low: float
    width: float
    period: int
    n_near: int
    stop: int
    """Only the cells before this one are gathered."""


class Terms(NamedTuple):
    """B blocks of quadrature terms."""

    value: Floats
    """(B, 6 + N) vectors: the age; the time into the target; the clock's mean speed over the
    sojourn; the base of the density's power; the log weight, to which log v or log S is added,
    and which `weigh` turns into the DENSITY; the adjoint of the log of the clock's age; and either
    the risk at that age, or the PROBABILITIES g_ij by exit."""
    label: Ints
    """(B, 5) the position and number of the block's loads, their first target node, its rule, and
    its source: the index of a near block, or -1 minus that of a far one."""
    load: Floats
    """(loads, 2) vectors: each load, and its adjoint."""
    far: Floats
    """(3, nodes) the far cells' nodes."""
    far_cell: Ints
    """The far cells, followed by -1."""


@compiled
def new_terms(near_blocks: int, cells: int, order: int, n: int) -> Terms:
    far_blocks = blocks(cells * order)
    size = near_blocks + far_blocks * order
    loads = max((near_blocks + far_blocks) * order, near_blocks * order * order)
    label, far_cell = np.empty((size, 5), np.int64), np.empty(cells + WIDTH + 1, np.int64)
    return Terms(
        scratch(size, PROBABILITIES + n), label, scratch(loads, 2), scratch(3, far_blocks), far_cell
    )


@inner
def aim_at(
    chain: Chain,
    dynamics: Dynamics,
    near: Neighbours,
    mesh: Resolution,
    c: int,
    point: bool,
    bounded: bool,
) -> Target:
    """Find the neighbours of cell c, or of the `point` at its end."""
    low, high, first = chain.end[c] if point else chain.start[c], chain.end[c], 0
    if len(dynamics.begins) > 1:
        first = c
        while first > 0 and chain.seen[first - 1] == chain.seen[c]:
            first -= 1
    n_near = find_neighbours(
        near, chain.start, chain.end, c + point, low, high, mesh, bounded, first
    )
    return Target(low, high - low, period_after(dynamics, chain.seen[c]), n_near, c + point)


@inlined
def before(target: Target, stop: int) -> Target:
    return Target(target.low, target.width, target.period, target.n_near, min(stop, target.stop))


@inlined
def _describe(row: Ints, first_load: int, loads: int, target: int, rule: int, source: int) -> None:
    row[FIRST_LOAD], row[N_LOADS], row[FIRST_TARGET] = first_load, loads, target
    row[RULE], row[NEIGHBOUR] = rule, source


@inlined
def gather_within(terms: Terms, near: Neighbours, n_near: int, speed: float) -> int:
    """The terms within the target cell, with a target for each pair of its nodes."""
    value, load, pairs = vectors(terms.value), vectors(terms.load), near.overlap.shape[1] // WIDTH
    for b in range(n_near):
        if near.cell[b] != near.cell[0]:
            return b
        _describe(terms.label[b], b * pairs, pairs, 0, near.rule[b], b)
        value[b, AGE], value[b, POWERED] = vectors(near.age)[b, 0], vectors(near.age)[b, 1]
        value[b, EXPONENT], value[b, PACE] = every(0.0), every(speed)
        for pair in range(pairs):
            load[b * pairs + pair, LOAD] = vectors(near.overlap)[b, pair]
    return n_near


@inner
def gather(
    terms: Terms, chain: Chain, dynamics: Dynamics, near: Neighbours, target: Target, i: int
) -> int:
    """List the terms from state i's live cells to the target. Returns the number of blocks."""
    value, load, overlap = vectors(terms.value), vectors(terms.load), vectors(near.overlap)
    order, width = chain.mass.shape[2], target.width
    n_targets, count = order if width > 0 else 1, 0
    speed = every(dynamics.speed[target.period, i])
    for b in range(target.n_near):
        c = near.cell[b]
        if c >= target.stop or chain.dropped[c, i] != LIVE:
            continue
        _describe(terms.label[count], count * n_targets, n_targets, 0, near.rule[b], b)
        value[count, AGE], value[count, POWERED] = vectors(near.age)[b, 0], vectors(near.age)[b, 1]
        value[count, INTO], value[count, PACE] = vectors(near.age)[b, 2], speed
        value[count, EXPONENT] = every(chain.log_weight[c, i])
        for p in range(n_targets):
            carried = every(0.0)
            for q in range(order):
                carried += overlap[b, p * order + q] * chain.mass[c, i, q]
            load[count * n_targets + p, LOAD] = carried
        count += 1

    far, next_load = vectors(terms.far), count * n_targets
    for block in range(_gather_far(terms.far, terms.far_cell, chain, i, target)):
        for p in range(n_targets):
            _describe(terms.label[count], next_load, 1, p, REGULAR, -1 - block)
            age = far[FAR_AGE, block] + width * NODES[n_targets, p]
            value[count, AGE] = value[count, POWERED] = age
            value[count, INTO], value[count, PACE] = every(width * NODES[n_targets, p]), speed
            value[count, EXPONENT] = far[FAR_LOG_WEIGHT, block]
            load[next_load, LOAD] = far[FAR_MASS, block] * target_weight(width, order, p)
            count, next_load = count + 1, next_load + 1
    for b in range(count if len(dynamics.begins) > 1 else 0):
        for lane in range(WIDTH):
            first, age, into = sojourn_of(terms, chain, dynamics, near, target, b, lane)
            if first != target.period:
                pace = clock_age(dynamics, i, first, target.period, age, into) / age
                terms.value[b, PACE * WIDTH + lane] = pace
    return count


@inlined
def sojourn_of(
    terms: Terms,
    chain: Chain,
    dynamics: Dynamics,
    near: Neighbours,
    target: Target,
    b: int,
    lane: int,
) -> tuple[int, float, float]:
    """One term's sojourn: the period it began in, its age, and its time in the target's period."""
    source, value = terms.label[b, NEIGHBOUR], terms.value[b]
    node = (-1 - source) * WIDTH + lane
    c = near.cell[source] if source >= 0 else terms.far_cell[node // chain.mass.shape[2]]
    first = period_after(dynamics, chain.seen[c]) if c >= 0 else target.period
    into = target.low - dynamics.begins[target.period] + value[INTO * WIDTH + lane]
    return first, value[AGE * WIDTH + lane], into


@inlined
def target_weight(width: float, order: int, p: int) -> float:
    return width * WEIGHTS[order, p] if width > 0 else 1.0


@inlined
def _gather_far(far: Floats, cells: Ints, chain: Chain, i: int, target: Target) -> int:
    """Line up the far nodes, by their age as the target begins, and pad the last block."""
    order, count = chain.mass.shape[2], 0
    for k in range(chain.n_live[i]):
        c = chain.live[k, i]
        if c >= target.stop:
            break
        if not is_near(target.low - chain.end[c], chain.end[c] - chain.start[c], target.width):
            gap = target.low - chain.span[c, i, 1]
            source = chain.span[c, i, 1] - chain.span[c, i, 0]
            for q in range(order):
                node = count * order + q
                far[FAR_AGE, node] = gap + source * (1 - NODES[order, q])
                far[FAR_MASS, node] = chain.mass[c, i, q]
                far[FAR_LOG_WEIGHT, node] = chain.log_weight[c, i]
            cells[count] = c
            count += 1
    for k in range(count, count + WIDTH + 1):
        cells[k] = -1
    for node in range(count * order, WIDTH * blocks(count * order)):
        far[FAR_AGE, node] = far[FAR_AGE, 0]
        far[FAR_MASS, node], far[FAR_LOG_WEIGHT, node] = 0.0, -math.inf
    return blocks(count * order)


@inner
def add_log_density(terms: Terms, count: int, dynamics: Dynamics, period: int, i: int) -> float:
    """Add log v_i, equation (16), to the exponents, and return the largest. POWERED is logged."""
    if dynamics.sojourns.first_hazard[i]:
        return _add_log_flows(terms, count, dynamics, i)
    value, largest = vectors(terms.value), every(-math.inf)
    a, b = dynamics.power[i], dynamics.decay[i]
    c = dynamics.log_constant[i] + np.log(dynamics.speed[period, i])
    for t in range(count):
        age = value[t, AGE] * value[t, PACE]
        value[t, POWERED] = log(value[t, POWERED] * value[t, PACE])
        value[t, EXPONENT] += c + (a - 1) * value[t, POWERED] - b * age
        if dynamics.sojourns.curved[i]:
            value[t, EXPONENT] += log_remainder(dynamics, i, age)
        largest = maximum(value[t, EXPONENT], largest)
    return greatest(largest)


@inner
def _add_log_flows(terms: Terms, count: int, dynamics: Dynamics, i: int) -> float:
    """`add_log_density` under hazards, for the largest q_ij. The PROBABILITIES are relative to it.

    Each transition has a separate pole, so they also include the weights of its power rule.
    """
    value, largest = vectors(terms.value), every(-math.inf)
    first = dynamics.sojourns.first_hazard[i]
    for t in range(count):
        value[t, POWERED] = log(value[t, POWERED])
        odds, top = value[t, PROBABILITIES:], every(-math.inf)
        for k in range(dynamics.n_exits[i]):
            log_hazard, survival = hazard_at(dynamics, first + k, value[t, AGE])
            odds[k] = log_hazard + (dynamics.power[first + k] - 1) * value[t, POWERED]
            value[t, EXPONENT] += survival
            top = maximum(odds[k], top)
        for k in range(dynamics.n_exits[i]):
            odds[k] = exp(odds[k] - top)
            if terms.label[t, RULE] != REGULAR:
                odds[k] *= vectors(dynamics.power_rule)[first + k, 0, terms.label[t, RULE]]
        value[t, EXPONENT] += top
        largest = maximum(value[t, EXPONENT], largest)
    return greatest(largest)


@inner
def weigh(terms: Terms, count: int, dynamics: Dynamics, period: int, i: int, scale: float) -> None:
    """Turn the exponents, less `scale`, into densities, and find the probability of each exit."""
    value = vectors(terms.value)
    for b in range(count):
        value[b, DENSITY] = exp(value[b, EXPONENT] - scale)
        if not dynamics.sojourns.first_hazard[i]:
            probabilities = value[b, PROBABILITIES:]
            factor = transition_odds(dynamics, period, i, value[b, AGE], probabilities)
            for k in range(dynamics.n_exits[i]):
                probabilities[k] *= factor


@inner
def sum_exits(
    terms: Terms, count: int, dynamics: Dynamics, i: int, room: Floats, out: Floats
) -> None:
    """Equation (10), for weighed terms: out[exit, target] = sum of load * density * g."""
    value, load, sums = vectors(terms.value), vectors(terms.load), vectors(room)
    exits, n_targets = dynamics.n_exits[i], out.shape[1]
    for k in range(exits):
        for target in range(n_targets):
            sums[k, target] = every(0.0)
    for b in range(count):
        first, target = terms.label[b, FIRST_LOAD], terms.label[b, FIRST_TARGET]
        density = value[b, DENSITY]
        if terms.label[b, RULE] != REGULAR and not dynamics.sojourns.first_hazard[i]:
            density *= vectors(dynamics.power_rule)[i, 0, terms.label[b, RULE]]
        for t in range(terms.label[b, N_LOADS]):
            carried = density * load[first + t, LOAD]
            for k in range(exits):
                sums[k, target + t] += carried * value[b, PROBABILITIES + k]
    for k in range(exits):
        for target in range(n_targets):
            out[k, target] = total(sums[k, target])


@inner
def weigh_within(terms: Terms, near: Neighbours, dynamics: Dynamics, target: Target, i: int) -> int:
    """Gather and weigh the terms within the target cell. Returns the number of blocks."""
    count = gather_within(terms, near, target.n_near, dynamics.speed[target.period, i])
    add_log_density(terms, count, dynamics, target.period, i)
    weigh(terms, count, dynamics, target.period, i, 0.0)
    return count


@inner
def add_log_survival(
    terms: Terms, count: int, dynamics: Dynamics, i: int, risk: RiskTable
) -> float:
    """Add log S_i to the exponents, and return the largest. RISK becomes r_i at each age."""
    value, largest = vectors(terms.value), every(-math.inf)
    for b in range(count):
        value[b, EXPONENT] += log_survival(dynamics, i, value[b, AGE] * value[b, PACE])
        largest, value[b, RISK] = maximum(value[b, EXPONENT], largest), every(0.0)
        if risk.values.shape[1]:
            first, weights = risk_stencil(risk, value[b, AGE])
            value[b, RISK] = interpolate(risk.values[i], first, weights)
    return greatest(largest)


@inlined
def risk_stencil(risk: RiskTable, age: Vector) -> tuple[Vector, tuple[Vector, ...]]:
    return stencil(log(1 + age * (1 / risk.offset)) * (1 / risk.step), risk.values.shape[1])


@inner
def sum_surviving(terms: Terms, count: int, scale: float) -> tuple[float, float]:
    """The sums of load * exp(exponent - scale), alone and times the risk."""
    value, load = vectors(terms.value), vectors(terms.load)
    surviving = risked = every(0.0)
    for b in range(count):
        share = exp(value[b, EXPONENT] - scale) * load[b, LOAD]
        surviving += share
        risked += share * value[b, RISK]
    return total(surviving), total(risked)


class Workspace(NamedTuple):
    """The scratch arrays of a forward or reverse pass."""

    near: Neighbours
    terms: Terms
    sums: Floats
    """(N, targets) vectors, in which exits are summed."""
    linked: Floats
    """The sums over links."""
    inflow: Floats
    """(N, N, order) f of equation (10), by state, exit and target node."""
    within_cell: Floats
    """(N, order * order) one state's part of K in equation (11), by exit and pair of nodes."""
    ending: Floats
    """(N, 1) the density of each exit from one state at a point."""
    system: Floats
    """(N * order, N * order) the LU factors of I - K."""
    factored: Floats
    """(3,) the width, the time observed and the period for which the factors were computed."""
    link: Floats
    """(N, N) at [j, i], state i's scale over state j's."""
    unknowns: Floats
    """(N * order,) the new cell's masses, or their adjoint."""
    tilt: Floats
    """(N * order,) how much less each node's entries decay than those at the cell's start."""
    log_scale: Floats
    """(N,) the log of the divisor of each state's numbers."""
    at_risk: Floats
    """(N,) the numerator of the risk, by state."""
    leader: Ints
    """(N,) in pruning, the leading cell by exit."""
    moments: Floats
    """In coarsening, the moments of a run, or their adjoint."""


@compiled
def new_workspace(chain: Chain, cells: int, varying: bool) -> Workspace:
    """A workspace for a chain with up to this many live cells in a state."""
    _, n, order = chain.mass.shape
    near = new_neighbours(chain.counts[MOST_PIECES], order, varying)
    return Workspace(
        near,
        new_terms(len(near.cell), cells, order, n),
        scratch(n, max(n, order * order, 2)),
        scratch(1, n * order + 1)[0],
        np.empty((n, n, order)),
        np.empty((n, order * order)),
        np.empty((n, 1)),
        np.empty((n * order, n * order)),
        np.zeros(3),
        np.empty((n, n)),
        np.empty(n * order),
        np.empty(n * order),
        np.empty(n),
        np.empty(n),
        np.empty(n, np.int64),
        np.empty(8 + order),
    )
