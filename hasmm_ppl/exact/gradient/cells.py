"""The adjoints of the steps in `forward.cells`, and of observing a row: equations (21) and (23)."""

import math

import numpy as np

from hasmm_ppl._compile import flag, inlined, inner
from hasmm_ppl._simd import WIDTH, Vector, every, exp, total, vectors
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.forward.cells import (
    choose_scales,
    factor_within_cell,
    last_exit,
    ratio,
    solve,
    tilt_between,
)
from hasmm_ppl.exact.forward.chain import (
    CELLS,
    LIVE,
    OBSERVATIONS,
    Chain,
    Evidence,
    lag_of,
    log_density,
)
from hasmm_ppl.exact.forward.dynamics import (
    BY_LAW,
    BY_LOG_AGE,
    STENCIL,
    Dynamics,
    RiskTable,
    interpolate,
    knot_of,
    stencil,
)
from hasmm_ppl.exact.forward.terms import (
    AGE,
    EXPONENT,
    FIRST_LOAD,
    FIRST_TARGET,
    LOAD,
    LOAD_BAR,
    LOG_AGE_BAR,
    N_LOADS,
    PACE,
    RISK,
    Terms,
    Workspace,
    add_log_density,
    add_log_survival,
    aim_at,
    gather,
    risk_stencil,
    sum_exits,
    weigh,
    weigh_within,
)
from hasmm_ppl.exact.gradient.terms import (
    Derivatives,
    add_log_ages,
    reverse_exits,
    reverse_hazard,
    scatter,
)
from hasmm_ppl.exact.mesh import NODES, Resolution


@inner
def reverse_enter(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    mesh: Resolution,
    until: float,
    mass_bar: Floats,
    derivatives: Derivatives,
) -> None:
    """Equation (21): remove the last cell, and pass its masses' adjoint to their inputs."""
    chain.counts[CELLS] -= 1
    c, (_, n, order) = chain.counts[CELLS], chain.mass.shape
    low, high, excess_bar = chain.start[c], chain.end[c], derivatives.excess_rate
    observed = high - low if low < until else 0.0
    scale, wanted, tilt = work.log_scale, work.unknowns, work.tilt
    for j in range(n):
        for k in range(chain.n_live[j] if observed > 0 else 0):
            cell = chain.live[k, j]
            chain.log_weight[cell, j] += dynamics.excess_rate[j] * observed
            excess_bar[j] -= observed * occupancy(chain, mass_bar, cell, j)
        alive = chain.dropped[c, j] == LIVE
        chain.n_live[j] -= alive
        for p in range(order):
            wanted[j * order + p] = mass_bar[c, j, p] / chain.norm[c, j] if alive else 0.0

    target = aim_at(chain, dynamics, work.near, mesh, c, flag(False), flag(False))
    period = target.period
    factor_within_cell(dynamics, work, target, observed)
    choose_scales(chain.log_inflow[c], dynamics, work)
    solve(work.system, work.link, wanted, flag(True))
    for i in range(n):
        for p in range(order):
            through = wanted[i * order + p] * chain.mass[c, i, p] * chain.norm[c, i]
            excess_bar[i] += observed * NODES[order, p] * through
        inflow, seed = chain.log_inflow[c, i], work.inflow[i]
        if dynamics.exits[i, 0] == i or max(inflow, scale[i]) == -math.inf:
            continue
        for k in range(dynamics.n_exits[i]):
            j = dynamics.exits[i, k]
            link, within_link = ratio(inflow, scale[j]), work.link[j, i] * chain.norm[c, i]
            for p in range(order):
                value = wanted[j * order + p] * tilt_between(tilt, order, i, j, p)
                seed[k, p] = value * link
                for q in range(order):
                    work.within_cell[k, p * order + q] = value * within_link * chain.mass[c, i, q]
        count = weigh_within(work.terms, work.near, dynamics, target, i)
        reverse_exits(
            work.terms, count, dynamics, period, i, work.sums, work.within_cell, derivatives
        )
        add_log_ages(work.terms, count, period, i, derivatives)
        excess_bar[i] -= observed * _mean_exit(work.terms, count if observed else 0, order, order)
        if inflow > -math.inf:
            count = gather(work.terms, chain, dynamics, work.near, target, i)
            add_log_density(work.terms, count, dynamics, period, i)
            weigh(work.terms, count, dynamics, period, i, inflow)
            reverse_exits(work.terms, count, dynamics, period, i, work.sums, seed, derivatives)
            excess_bar[i] -= observed * _mean_exit(work.terms, count if observed else 0, order, 1)
            scatter(work.terms, count, chain, dynamics, work.near, target, i, mass_bar, derivatives)


@inlined
def occupancy(chain: Chain, mass_bar: Floats, c: int, i: int) -> float:
    """Adjoint of a log weight: under the likelihood, the probability of an ongoing sojourn."""
    result = 0.0
    for p in range(chain.mass.shape[2]):
        result += chain.mass[c, i, p] * mass_bar[c, i, p]
    return result


@inlined
def _mean_exit(terms: Terms, count: int, order: int, targets_per_node: int) -> float:
    """The flows' adjoint, weighted by where in the cell they leave."""
    load, result = vectors(terms.load), 0.0
    for b in range(count):
        for t in range(terms.label[b, N_LOADS]):
            k, target = terms.label[b, FIRST_LOAD] + t, terms.label[b, FIRST_TARGET] + t
            through = total(load[k, LOAD] * load[k, LOAD_BAR])
            result += NODES[order, target // targets_per_node] * through
    return result


@inner
def reverse_observe(
    chain: Chain, evidence: Evidence, m: int, shift: float, mass_bar: Floats, table_bar: Floats
) -> None:
    """Equation (23): undo `observe`, and record the adjoint of the powered table."""
    chain.counts[OBSERVATIONS] -= 1
    for i in range(len(chain.n_live)):
        for k in range(chain.n_live[i]):
            c = chain.live[k, i]
            chain.log_weight[c, i] -= log_density(chain, evidence, c, i, m) - shift
            table_bar[i, m, lag_of(chain, evidence, c, i, m)] += occupancy(chain, mass_bar, c, i)


@inner
def reverse_ending_now(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    mesh: Resolution,
    outcome: int,
    log_total: float,
    weight: float,
    mass_bar: Floats,
    derivatives: Derivatives,
) -> None:
    now = aim_at(chain, dynamics, work.near, mesh, chain.counts[CELLS] - 1, flag(True), flag(False))
    terms, seed, period = work.terms, work.ending, now.period
    for i in range(len(chain.n_live)):
        last = last_exit(dynamics, i, outcome)
        count = gather(terms, chain, dynamics, work.near, now, i) if last >= 0 else 0
        scale = add_log_density(terms, count, dynamics, period, i)
        if scale != -math.inf:
            for k in range(len(seed)):
                seed[k, 0] = weight * np.exp(scale - log_total) if k == last else 0.0
            weigh(terms, count, dynamics, period, i, scale)
            reverse_exits(terms, count, dynamics, period, i, work.sums, seed, derivatives)
            scatter(terms, count, chain, dynamics, work.near, now, i, mass_bar, derivatives)


@inner
def reverse_ending_in_cell(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    mesh: Resolution,
    j: int,
    log_total: float,
    weight: float,
    mass_bar: Floats,
    derivatives: Derivatives,
) -> None:
    c, order, terms, within = (
        chain.counts[CELLS] - 1,
        chain.mass.shape[2],
        work.terms,
        work.within_cell,
    )
    share = weight * np.exp(chain.log_weight[c, j] - log_total)
    if dynamics.sojourns.instant[j]:
        for p in range(order):
            mass_bar[c, j, p] += share
        return
    cell = aim_at(chain, dynamics, work.near, mesh, c, flag(False), flag(False))
    period, seed = cell.period, work.inflow[j]
    count = weigh_within(terms, work.near, dynamics, cell, j)
    sum_exits(terms, count, dynamics, j, work.sums, within)
    for pair in range(order * order):
        mass_bar[c, j, pair % order] += share * within[0, pair]
        within[0, pair] = share * chain.mass[c, j, pair % order]
    reverse_exits(terms, count, dynamics, period, j, work.sums, within, derivatives)
    add_log_ages(terms, count, period, j, derivatives)

    count = gather(terms, chain, dynamics, work.near, cell, j)
    scale = add_log_density(terms, count, dynamics, period, j)
    for p in range(order):
        seed[0, p] = weight * np.exp(scale - log_total)
    weigh(terms, count, dynamics, period, j, scale)
    reverse_exits(terms, count, dynamics, period, j, work.sums, seed, derivatives)
    scatter(terms, count, chain, dynamics, work.near, cell, j, mass_bar, derivatives)


@inner
def reverse_read(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    mesh: Resolution,
    risk: RiskTable,
    out: Floats,
    out_bar: Floats,
    mass_bar: Floats,
    derivatives: Derivatives,
    risk_bar: Floats,
) -> None:
    """Reverse equation (14), given the results of `read` in `out`."""
    n, terms, sojourns = len(chain.n_live), work.terms, dynamics.sojourns
    value, load = vectors(terms.value), vectors(terms.load)
    now = aim_at(chain, dynamics, work.near, mesh, chain.counts[CELLS] - 1, flag(True), flag(True))
    common = out_bar[n + 1]
    for i in range(n + 1):
        common -= out_bar[i] * out[i]
    for i in range(n):
        if sojourns.instant[i]:
            continue
        count, survival = gather(terms, chain, dynamics, work.near, now, i), sojourns.survival[i]
        sums = vectors(derivatives.sums[now.period, i])
        add_log_survival(terms, count, dynamics, i, risk)
        for b in range(count):
            share, age = exp(value[b, EXPONENT] - out[n + 1]), value[b, AGE]
            load[b, LOAD_BAR] = share * (common + out_bar[i] + out_bar[n] * value[b, RISK])
            knot, weights = stencil(knot_of(dynamics, i, age * value[b, PACE]), sojourns.size[i])
            through = load[b, LOAD_BAR] * load[b, LOAD]
            value[b, LOG_AGE_BAR] = through * interpolate(survival[BY_LOG_AGE], knot, weights)
            for k in range(BY_LAW, len(survival)):
                sums[len(sums) - k] += through * interpolate(survival[k], knot, weights)
            for k in range(dynamics.n_exits[i] if sojourns.first_hazard[i] else 0):
                reverse_hazard(
                    dynamics, i, k, age, every(0.0), through, derivatives.sums[now.period]
                )
            if risk.values.shape[1]:
                _spread(risk, age, share * out_bar[n] * load[b, LOAD], work.sums[0], risk_bar[i])
        scatter(terms, count, chain, dynamics, work.near, now, i, mass_bar, derivatives)


@inlined
def _spread(risk: RiskTable, age: Vector, bar: Vector, room: Floats, risk_bar: Floats) -> None:
    """Reverse the interpolation of the risk. `room` lays two vectors out lane by lane."""
    vectors(room)[0], weights = risk_stencil(risk, age)
    for k in range(STENCIL):
        vectors(room)[1] = weights[k] * bar
        for lane in range(WIDTH):
            risk_bar[np.uint64(room[lane] + k)] += room[WIDTH + lane]
