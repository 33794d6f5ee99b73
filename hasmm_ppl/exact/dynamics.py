"""The hidden process as the chain uses it. It knows nothing of emissions."""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled
from hasmm_ppl._lanes import WIDTH
from hasmm_ppl._types import Bools, Floats, Ints
from hasmm_ppl.exact.quadrature import power_rule, rule_blocks


class Dynamics(NamedTuple):
    shape: Floats
    rate: Floats
    eta: Floats
    beta: Floats
    excess_rate: Floats
    """(N,) rate of non-empty observations, less its mean over states; zero unless informative."""
    log_constant: Floats
    """(N,) log(rate^shape / Gamma(shape))."""
    exits: Ints
    """(N, N) row i starts with the states that can follow i. An absorbing state lists itself."""
    n_exits: Ints
    leads_to: Bools
    """(N, N) whether j can be entered, in one move or several, after i."""
    power_rule: Floats
    """(N, 2, nodes) weights, then their derivatives, for integrals that start at age 0."""


@compiled
def new_dynamics(
    allowed: Bools,
    shape: Floats,
    rate: Floats,
    eta: Floats,
    beta: Floats,
    excess_rate: Floats,
    order: int,
) -> Dynamics:
    n = len(shape)
    log_constant, rule = np.empty(n), np.empty((n, 2, WIDTH * rule_blocks(order)))
    exits, n_exits = np.empty((n, n), np.int64), np.empty(n, np.int64)
    leads_to = np.empty((n, n), np.bool_)
    for i in range(n):
        log_constant[i] = shape[i] * math.log(rate[i]) - math.lgamma(shape[i])
        power_rule(shape[i], rule[i, 0], rule[i, 1])
        exits[i, 0], count = i, 0
        for j in range(n):
            leads_to[i, j] = allowed[i, j]
            if allowed[i, j]:
                exits[i, count] = j
                count += 1
        n_exits[i] = max(count, 1)
    for via in range(n):
        for i in range(n):
            for j in range(n):
                leads_to[i, j] |= leads_to[i, via] and leads_to[via, j]
    return Dynamics(
        shape, rate, eta, beta, excess_rate, log_constant, exits, n_exits, leads_to, rule
    )
