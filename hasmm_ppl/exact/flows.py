"""Summing q_ij(s) = v_i(s) g_ij(s) over a list of terms, and the derivative of that sum."""

import math

from hasmm_ppl._compile import inlined, inner
from hasmm_ppl._lanes import Lanes, every, exp, greatest, lanes, log, maximum, total
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.dynamics import Dynamics
from hasmm_ppl.exact.neighbours import REGULAR
from hasmm_ppl.exact.terms import (
    AGE,
    EXPONENT,
    FIRST_LOAD,
    FIRST_TARGET,
    LOAD,
    LOAD_BAR,
    N_LOADS,
    POWERED,
    RULE,
    Terms,
)

# Columns of the running sums from which the gradient is read; eta and beta follow, by exit.
FLOW, BY_SHAPE, BY_AGE, BY_EXIT = 0, 1, 2, 3


@inner
def add_log_density(terms: Terms, count: int, dynamics: Dynamics, i: int) -> float:
    """Add log v_i(age) to the exponents, and return the largest. POWERED becomes its logarithm."""
    value, largest = lanes(terms.value), every(-math.inf)
    power, rate, constant = dynamics.shape[i] - 1, dynamics.rate[i], dynamics.log_constant[i]
    for b in range(count):
        value[b, POWERED] = log(value[b, POWERED])
        value[b, EXPONENT] += constant + power * value[b, POWERED] - rate * value[b, AGE]
        largest = maximum(value[b, EXPONENT], largest)
    return greatest(largest)


@inlined
def _odds(dynamics: Dynamics, i: int, age: Lanes, odds: Lanes) -> Lanes:
    """Fill in g_ij(age) by exit, up to the factor that is returned."""
    if dynamics.n_exits[i] == 1:
        odds[0] = every(1.0)
        return odds[0]
    largest, whole = every(-math.inf), every(0.0)
    for k in range(dynamics.n_exits[i]):
        j = dynamics.exits[i, k]
        odds[k] = dynamics.eta[i, j] + dynamics.beta[i, j] * age
        largest = maximum(odds[k], largest)
    for k in range(dynamics.n_exits[i]):
        odds[k] = exp(odds[k] - largest)
        whole += odds[k]
    return 1 / whole


@inner
def sum_flows(
    terms: Terms, count: int, dynamics: Dynamics, i: int, scale: float, room: Floats, out: Floats
) -> None:
    """out[exit, target] = sum of load * g * exp(exponent - scale)."""
    value, load, sums, odds = lanes(terms.value), lanes(terms.load), lanes(room), lanes(room[-1])
    exits, n_targets = dynamics.n_exits[i], out.shape[1]
    for k in range(exits):
        for target in range(n_targets):
            sums[k, target] = every(0.0)
    for b in range(count):
        first, target = terms.label[b, FIRST_LOAD], terms.label[b, FIRST_TARGET]
        density = exp(value[b, EXPONENT] - scale) * _odds(dynamics, i, value[b, AGE], odds)
        if terms.label[b, RULE] != REGULAR:
            density *= lanes(dynamics.power_rule)[i, 0, terms.label[b, RULE]]
        for t in range(terms.label[b, N_LOADS]):
            carried = density * load[first + t, LOAD]
            for k in range(exits):
                sums[k, target + t] += carried * odds[k]
    for k in range(exits):
        for target in range(n_targets):
            out[k, target] = total(sums[k, target])


@inner
def reverse_flows(
    terms: Terms,
    count: int,
    dynamics: Dynamics,
    i: int,
    scale: float,
    room: Floats,
    seed: Floats,
    running: Floats,
) -> None:
    """Given seed, the adjoint of `sum_flows`, fill in the loads' and add to state i's sums."""
    value, load, sums = lanes(terms.value), lanes(terms.load), lanes(running[i])
    wanted, odds, exits = lanes(room[0]), lanes(room[-1]), dynamics.n_exits[i]
    for b in range(count):
        first, target, age = terms.label[b, FIRST_LOAD], terms.label[b, FIRST_TARGET], value[b, AGE]
        normaliser = _odds(dynamics, i, age, odds)
        smooth = exp(value[b, EXPONENT] - scale) * normaliser
        density, slope = smooth, every(0.0)
        if terms.label[b, RULE] != REGULAR:
            density = smooth * lanes(dynamics.power_rule)[i, 0, terms.label[b, RULE]]
            slope = smooth * lanes(dynamics.power_rule)[i, 1, terms.label[b, RULE]]
        for k in range(exits):
            wanted[k] = every(0.0)
        overall = every(0.0)
        for t in range(terms.label[b, N_LOADS]):
            mixed = every(0.0)
            for k in range(exits):
                mixed += seed[k, target + t] * odds[k]
                wanted[k] += seed[k, target + t] * load[first + t, LOAD]
            load[first + t, LOAD_BAR] = density * mixed
            overall += mixed * load[first + t, LOAD]
        flow = density * overall
        sums[FLOW] += flow
        sums[BY_SHAPE] += flow * value[b, POWERED] + slope * overall
        sums[BY_AGE] += flow * age
        for k in range(exits if exits > 1 else 0):
            by_logit = odds[k] * (density * wanted[k] - normaliser * flow)
            sums[BY_EXIT + 2 * k] += by_logit
            sums[BY_EXIT + 2 * k + 1] += by_logit * age
