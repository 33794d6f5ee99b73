"""The adjoints of the sums in `forward.terms`: equation (22).

A name that ends in _bar is an adjoint: the derivative of the final result in that quantity.
"""

from typing import NamedTuple

from hasmm_ppl._compile import inlined, inner
from hasmm_ppl._simd import WIDTH, Vector, every, total, vectors
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.forward.chain import Chain
from hasmm_ppl.exact.forward.dynamics import (
    BY_LAW,
    BY_LOG_AGE,
    VALUE,
    Dynamics,
    interpolate,
    knot_of,
    stencil,
)
from hasmm_ppl.exact.forward.terms import (
    AGE,
    DENSITY,
    FAR_MASS,
    FIRST_LOAD,
    FIRST_TARGET,
    LOAD,
    LOAD_BAR,
    LOG_AGE_BAR,
    N_LOADS,
    NEIGHBOUR,
    PACE,
    POWERED,
    PROBABILITIES,
    RULE,
    Target,
    Terms,
    sojourn_of,
    target_weight,
)
from hasmm_ppl.exact.mesh import REGULAR, Neighbours

# The columns of Derivatives.sums are c, a and -b of (16), and the log age. From BY_EXIT on come eta
# and beta for each exit. The columns of the distribution's table are counted back from the end.
BY_CONSTANT, BY_POWER, BY_AGE, BY_LOG_AGES, BY_EXIT = range(5)


class Derivatives(NamedTuple):
    """Derivatives, summed over a whole reverse pass."""

    sums: Floats
    """(K, R, columns) vectors, by the period in which sojourns end."""
    speed: Floats
    clock: Floats
    """(K, N) through the ages of sojourns, if covariates vary."""
    excess_rate: Floats


@inner
def reverse_exits(
    terms: Terms,
    count: int,
    dynamics: Dynamics,
    period: int,
    i: int,
    room: Floats,
    seed: Floats,
    derivatives: Derivatives,
) -> None:
    """Equation (22): from `seed`, the adjoint of `sum_exits`, to the loads and `derivatives`."""
    if dynamics.sojourns.first_hazard[i]:
        _reverse_flows(terms, count, dynamics, i, room, seed, derivatives.sums[period])
        return
    value, load, sums = (
        vectors(terms.value),
        vectors(terms.load),
        vectors(derivatives.sums[period, i]),
    )
    wanted, exits = vectors(room[0]), dynamics.n_exits[i]
    for b in range(count):
        first, target, age = terms.label[b, FIRST_LOAD], terms.label[b, FIRST_TARGET], value[b, AGE]
        smooth, probabilities = value[b, DENSITY], value[b, PROBABILITIES:]
        density, derivative = smooth, every(0.0)
        if terms.label[b, RULE] != REGULAR:
            density = smooth * vectors(dynamics.power_rule)[i, 0, terms.label[b, RULE]]
            derivative = smooth * vectors(dynamics.power_rule)[i, 1, terms.label[b, RULE]]
        for k in range(exits):
            wanted[k] = every(0.0)
        overall = every(0.0)
        for t in range(terms.label[b, N_LOADS]):
            mixed = every(0.0)
            for k in range(exits):
                mixed += seed[k, target + t] * probabilities[k]
                wanted[k] += seed[k, target + t] * load[first + t, LOAD]
            load[first + t, LOAD_BAR] = density * mixed
            overall += mixed * load[first + t, LOAD]
        through = density * overall
        sums[BY_CONSTANT] += through
        sums[BY_POWER] += through * value[b, POWERED] + derivative * overall
        clock, remainder = age * value[b, PACE], dynamics.sojourns.remainder[i]
        sums[BY_AGE] += through * clock
        by_log_age = dynamics.power[i] - 1 - dynamics.decay[i] * clock
        if dynamics.sojourns.curved[i]:
            knot, weights = stencil(knot_of(dynamics, i, clock), dynamics.sojourns.size[i])
            by_log_age += interpolate(remainder[BY_LOG_AGE], knot, weights)
            for k in range(BY_LAW, len(remainder)):
                sums[len(sums) - k] += through * interpolate(remainder[k], knot, weights)
        value[b, LOG_AGE_BAR] = through * by_log_age
        for k in range(exits if exits > 1 else 0):
            by_logit = probabilities[k] * (density * wanted[k] - through)
            sums[BY_EXIT + 2 * k] += by_logit
            sums[BY_EXIT + 2 * k + 1] += by_logit * age


@inner
def _reverse_flows(
    terms: Terms, count: int, dynamics: Dynamics, i: int, room: Floats, seed: Floats, sums: Floats
) -> None:
    """`reverse_exits` for a state with hazards."""
    value, load, by_flow = vectors(terms.value), vectors(terms.load), vectors(room[0])
    exits, rules = dynamics.n_exits[i], vectors(dynamics.power_rule)
    for b in range(count):
        first, target, age = terms.label[b, FIRST_LOAD], terms.label[b, FIRST_TARGET], value[b, AGE]
        value[b, LOG_AGE_BAR] = through = every(0.0)
        for k in range(exits):
            by_flow[k] = every(0.0)
        for t in range(terms.label[b, N_LOADS]):
            load[first + t, LOAD_BAR] = every(0.0)
            for k in range(exits):
                flow = seed[k, target + t] * value[b, DENSITY] * value[b, PROBABILITIES + k]
                load[first + t, LOAD_BAR] += flow
                by_flow[k] += flow * load[first + t, LOAD]
            through += load[first + t, LOAD_BAR] * load[first + t, LOAD]
        for k in range(exits):
            row, rule, by_power = (
                dynamics.sojourns.first_hazard[i] + k,
                terms.label[b, RULE],
                value[b, POWERED],
            )
            if rule != REGULAR:
                by_power += rules[row, 1, rule] / rules[row, 0, rule]
            row_sums = vectors(sums[row])
            row_sums[BY_CONSTANT] += by_flow[k]
            row_sums[BY_POWER] += by_flow[k] * by_power
            row_sums[BY_AGE] += by_flow[k] * age
            reverse_hazard(dynamics, i, k, age, by_flow[k], through, sums)


@inner
def reverse_hazard(
    dynamics: Dynamics,
    i: int,
    k: int,
    age: Vector,
    by_log_hazard: Vector,
    by_log_survival: Vector,
    sums: Floats,
) -> None:
    """Pass the adjoints of exit k's log hazard and of log S_i to its ratio and its tables."""
    sojourns, row = dynamics.sojourns, dynamics.sojourns.first_hazard[i] + k
    knot, weights = stencil(knot_of(dynamics, row, age), sojourns.size[row])
    survival, row_sums = sojourns.survival[row], vectors(sums[row])
    by_log_tail = by_log_survival * dynamics.ratio[row]
    log_survival = interpolate(survival[VALUE], knot, weights) - dynamics.decay[row] * age
    vectors(sums[i])[BY_EXIT + 2 * k] += by_log_hazard + by_log_tail * log_survival
    for column in range(BY_LAW, len(survival)):
        change = (by_log_tail - by_log_hazard) * interpolate(survival[column], knot, weights)
        if sojourns.curved[row]:
            change += by_log_hazard * interpolate(sojourns.remainder[row, column], knot, weights)
        row_sums[len(row_sums) - column] += change


@inner
def scatter(
    terms: Terms,
    count: int,
    chain: Chain,
    dynamics: Dynamics,
    near: Neighbours,
    target: Target,
    i: int,
    mass_bar: Floats,
    derivatives: Derivatives,
) -> None:
    """Reverse `gather`: pass the loads' adjoints on to the masses, and the ages' to the clock."""
    load, overlap, far = vectors(terms.load), vectors(near.overlap), vectors(terms.far)
    order, width = mass_bar.shape[2], target.width
    for b in range(count):
        first, source = terms.label[b, FIRST_LOAD], terms.label[b, NEIGHBOUR]
        if source >= 0:
            for q in range(order):
                carried = every(0.0)
                for p in range(terms.label[b, N_LOADS]):
                    carried += overlap[source, p * order + q] * load[first + p, LOAD_BAR]
                mass_bar[near.cell[source], i, q] += total(carried)
        else:
            p, block = terms.label[b, FIRST_TARGET], -1 - source
            if p == 0:
                far[FAR_MASS, block] = every(0.0)
            far[FAR_MASS, block] += load[first, LOAD_BAR] * target_weight(width, order, p)
    k = 0
    while terms.far_cell[k] >= 0:
        for q in range(order):
            mass_bar[terms.far_cell[k], i, q] += terms.far[FAR_MASS, k * order + q]
        k += 1
    if len(dynamics.begins) == 1:
        add_log_ages(terms, count, target.period, i, derivatives)
        return
    for b in range(count):
        for lane in range(WIDTH):
            first, age, into = sojourn_of(terms, chain, dynamics, near, target, b, lane)
            last, value = target.period, terms.value[b]
            bar = value[LOG_AGE_BAR * WIDTH + lane] / value[PACE * WIDTH + lane]
            if first == last:
                derivatives.speed[last, i] += bar
                continue
            between = dynamics.begins[last] - dynamics.begins[first + 1]
            derivatives.speed[first, i] += bar * (age - between - into) / age
            derivatives.speed[last, i] += bar * into / age
            derivatives.clock[last, i] += bar / age
            derivatives.clock[first + 1, i] -= bar / age


@inlined
def add_log_ages(terms: Terms, count: int, period: int, i: int, derivatives: Derivatives) -> None:
    """Add the log ages' adjoints for sojourns within one period, which has a single speed."""
    for b in range(count):
        vectors(derivatives.sums[period, i])[BY_LOG_AGES] += vectors(terms.value)[b, LOG_AGE_BAR]
