"""The hidden process in the form that the forward pass reads, with tables over a sojourn's age.

A sojourn ages on its state's *clock*, which covariates speed up or slow down: equation (30).
Covariates are constant within a *period*. If they vary, a new period begins at each row.

A state whose hazards depend on the age has a clock of constant speed. Each of its transitions has a
row in the tables, after the rows of the N states. Equation (1a) gives q_ij and S_i from those rows.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner, integer
from hasmm_ppl._simd import WIDTH, Vector, every, exp, floor, log, look_up, maximum, minimum
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.exact.mesh import power_rule, rule_blocks

POWER, DECAY, CONSTANT = 0, 1, 2
RISING, FALLING, OF_SURVIVAL = 0, 1, 2
VALUE, BY_LOG_AGE, BY_LAW = 0, 1, 2
STENCIL = 6
# Beyond its table a density underflows any double, so its logarithm just falls steeply.
_FALL_A_KNOT = 1e8
# A monitor cannot know its later covariates, so pruning allows them to shift a logit this much.
_LEAST_SWING = 10.0


class SojournTable(NamedTuple):
    """The sojourn distributions as tables. Equation (16) writes each density as

        log v(s) = (a - 1) log s - b s + c + rho(s)

    Axes of length 2 + P hold the VALUE, its derivative BY_LOG_AGE, and those in the parameters.
    """

    instant: Bools
    """(N,) whether the episode ends on entering the state, whose other fields are then unused."""
    first_hazard: Ints
    """(N,) the row of the state's first transition if it has hazards, or else 0."""
    factor: Floats
    """(R, 2 + P, 3) the POWER a, the DECAY b and the CONSTANT c."""
    curved: Bools
    """(R,) whether rho differs from 0 anywhere. If it does not, it is never looked up."""
    first_log_age: Floats
    knots_an_e_fold: Floats
    size: Ints
    """(R,) the knots, which are evenly spaced in log age."""
    remainder: Floats
    """(R, 2 + P, knots) rho."""
    survival: Floats
    """(R, 2 + P, knots) log S + b s, then the derivatives of log S."""
    envelope: Floats
    """(R, 2 or 4, knots) integrals of the greatest and of the least slope that rho has at later
    ages. A transition has those of its log hazard, and then those OF_SURVIVAL."""


class RiskTable(NamedTuple):
    """A sojourn's risk at the ages `offset * (exp(k * step) - 1)`. If empty, risk is skipped."""

    offset: float
    step: float
    values: Floats
    """(N, K)"""


class Dynamics(NamedTuple):
    """The hidden process of one episode, in each of its K periods."""

    sojourns: SojournTable
    power: Floats
    decay: Floats
    log_constant: Floats
    """(R,) a, b and c of equation (16). A transition's c includes the log of its ratio."""
    ratio: Floats
    """(R,) the factor on a transition's hazard."""
    begins: Floats
    """(K,) the time at which each period begins."""
    speed: Floats
    clock: Floats
    """(K, N) each clock's speed in the period, and its value when the period begins."""
    eta: Floats
    """(K, N, N)"""
    swing: float
    """The most by which the eta of any period, known or still to come, differs from the first."""
    beta: Floats
    excess_rate: Floats
    """(N,) rate of non-empty observations, less its mean over states; zero unless informative."""
    exits: Ints
    """(N, N) row i starts with the states that can follow i. An absorbing state lists itself."""
    n_exits: Ints
    leads_to: Bools
    """(N, N) whether j can be entered, in one transition or several, after i."""
    power_rule: Floats
    """(R, 2, nodes) weights, then their derivatives, for integrals that start at age 0."""


@compiled
def new_dynamics(
    allowed: Bools,
    sojourns: SojournTable,
    begins: Floats,
    log_stretch: Floats,
    eta: Floats,
    beta: Floats,
    excess_rate: Floats,
    order: int,
) -> Dynamics:
    n, speed, clock = len(beta), np.empty(log_stretch.shape), np.zeros(log_stretch.shape)
    rows = len(sojourns.factor)
    a, b, c, ratio = np.empty(rows), np.empty(rows), np.empty(rows), np.empty(rows)
    exits, n_exits = np.empty((n, n), np.int64), np.empty(n, np.int64)
    leads_to, rule = np.empty((n, n), np.bool_), np.empty((rows, 2, WIDTH * rule_blocks(order)))
    swing = _LEAST_SWING if len(begins) > 1 else 0.0
    for row in range(rows):
        factor = sojourns.factor[row, VALUE]
        a[row], b[row], c[row] = factor[POWER], factor[DECAY], factor[CONSTANT]
        power_rule(a[row], rule[row, 0], rule[row, 1])
    for i in range(n):
        for k in range(len(begins)):
            speed[k, i] = np.exp(-log_stretch[k, i])
            if k > 0:
                clock[k, i] = clock[k - 1, i] + speed[k - 1, i] * (begins[k] - begins[k - 1])
        exits[i, 0], count = i, 0
        for j in range(n):
            leads_to[i, j] = allowed[i, j]
            if allowed[i, j]:
                exits[i, count] = j
                if sojourns.first_hazard[i]:
                    row = sojourns.first_hazard[i] + count
                    c[row], ratio[row] = c[row] + eta[0, i, j], np.exp(eta[0, i, j])
                count += 1
                for k in range(len(begins)):
                    swing = max(swing, abs(eta[k, i, j] - eta[0, i, j]))
        n_exits[i] = max(count, 1)
    for via in range(n):
        for i in range(n):
            for j in range(n):
                leads_to[i, j] |= leads_to[i, via] and leads_to[via, j]
    return Dynamics(
        sojourns,
        a,
        b,
        c,
        ratio,
        begins,
        speed,
        clock,
        eta,
        swing,
        beta,
        excess_rate,
        exits,
        n_exits,
        leads_to,
        rule,
    )


@inlined
def period_after(dynamics: Dynamics, rows: int) -> int:
    return min(rows, len(dynamics.begins) - 1)


@inlined
def clock_age(dynamics: Dynamics, i: int, first: int, last: int, age: float, into: float) -> float:
    """Equation (30): the age of a sojourn from the period `first`, `into` the period `last`."""
    if first == last:
        return dynamics.speed[last, i] * age
    between = dynamics.begins[last] - dynamics.begins[first + 1]
    ends = (
        dynamics.speed[first, i] * max(age - between - into, 0.0) + dynamics.speed[last, i] * into
    )
    return ends + (dynamics.clock[last, i] - dynamics.clock[first + 1, i])


@inlined
def stencil(position: Vector, size: int) -> tuple[Vector, tuple[Vector, ...]]:
    """The first of six table entries around a position, and their Lagrange weights."""
    position = minimum(maximum(position, 0.0), size - 1)
    first = minimum(maximum(floor(position) - 2, 0.0), size - STENCIL)
    x = position - first
    left, middle, right = x * (x - 1), (x - 2) * (x - 3), (x - 4) * (x - 5)
    return first, (
        (x - 1) * middle * right * (-1 / 120),
        x * middle * right * (1 / 24),
        left * (x - 3) * right * (-1 / 12),
        left * (x - 2) * right * (1 / 12),
        left * middle * (x - 5) * (-1 / 24),
        left * middle * (x - 4) * (1 / 120),
    )


@inlined
def interpolate(row: Floats, first: Vector, weights: tuple[Vector, ...]) -> Vector:
    result = every(0.0)
    for k in range(STENCIL):
        result += weights[k] * look_up(row, first, k)
    return result


@inlined
def knot_of(dynamics: Dynamics, i: int, age: Vector) -> Vector:
    """Where an age on state i's clock falls among the knots of its table."""
    sojourns = dynamics.sojourns
    return (log(maximum(age, 1e-300)) - sojourns.first_log_age[i]) * sojourns.knots_an_e_fold[i]


@inlined
def _tabulated(dynamics: Dynamics, i: int, row: Floats, age: Vector) -> Vector:
    knot, size = knot_of(dynamics, i, age), dynamics.sojourns.size[i]
    first, weights = stencil(knot, size)
    return interpolate(row, first, weights) - _FALL_A_KNOT * maximum(knot - (size - 1), 0.0)


@inlined
def log_remainder(dynamics: Dynamics, i: int, age: Vector) -> Vector:
    """rho of equation (16), for a distribution that is `curved`."""
    return _tabulated(dynamics, i, dynamics.sojourns.remainder[i, VALUE], age)


@inlined
def log_survival(dynamics: Dynamics, i: int, age: Vector) -> Vector:
    """log S_i."""
    if dynamics.sojourns.first_hazard[i]:
        return log_flow(dynamics, i, integer(-1), age)
    return (
        _tabulated(dynamics, i, dynamics.sojourns.survival[i, VALUE], age) - dynamics.decay[i] * age
    )


@inner
def hazard_at(dynamics: Dynamics, row: int, age: Vector) -> tuple[Vector, Vector]:
    """A transition's log hazard without its power of the age, and its part of log S_i."""
    sojourns, knot = dynamics.sojourns, knot_of(dynamics, row, age)
    first, weights = stencil(knot, sojourns.size[row])
    survival = interpolate(sojourns.survival[row, VALUE], first, weights)
    log_hazard = dynamics.log_constant[row] - survival
    if sojourns.curved[row]:
        log_hazard += interpolate(sojourns.remainder[row, VALUE], first, weights)
    survival -= _FALL_A_KNOT * maximum(knot - (sojourns.size[row] - 1), 0.0)
    return log_hazard, dynamics.ratio[row] * (survival - dynamics.decay[row] * age)


@inner
def log_flow(dynamics: Dynamics, i: int, j: int, age: Vector) -> Vector:
    """Equation (1a), for a state with hazards: log q_ij, or log S_i if j is negative."""
    result = every(0.0)
    for k in range(dynamics.n_exits[i]):
        row = dynamics.sojourns.first_hazard[i] + k
        log_hazard, survival = hazard_at(dynamics, row, age)
        result += survival
        if dynamics.exits[i, k] == j:
            result += log_hazard + (dynamics.power[row] - 1) * log(age)
    return result


@inlined
def largest_logit(dynamics: Dynamics, period: int, i: int, age: float) -> float:
    largest = -math.inf
    for j in dynamics.exits[i, : dynamics.n_exits[i]]:
        largest = max(largest, dynamics.eta[period, i, j] + dynamics.beta[i, j] * age)
    return largest


@inlined
def transition_odds(dynamics: Dynamics, period: int, i: int, age: Vector, odds: Vector) -> Vector:
    """Fill in g_ij(age) by exit, up to the factor that is returned."""
    if dynamics.n_exits[i] == 1:
        odds[0] = every(1.0)
        return odds[0]
    largest, whole = every(-math.inf), every(0.0)
    for k in range(dynamics.n_exits[i]):
        j = dynamics.exits[i, k]
        odds[k] = dynamics.eta[period, i, j] + dynamics.beta[i, j] * age
        largest = maximum(odds[k], largest)
    for k in range(dynamics.n_exits[i]):
        odds[k] = exp(odds[k] - largest)
        whole += odds[k]
    return 1 / whole
