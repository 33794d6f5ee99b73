"""The compiled loops of `flows`, which split a sojourn density among a state's transitions."""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.model.effects import ChainParameters


class Knots(NamedTuple):
    """The K knots and the L lanes at which some `states` are tabulated."""

    states: Ints
    first: Ints
    """(N + 1,) each state's first lane."""
    target: Ints
    """(L,) the state that each lane enters."""
    leader: Ints
    """(K,) the episode whose chain applies at each knot."""
    ages: Floats


@compiled
def clocks(knots: Knots, log_stretch: Floats) -> Floats:
    """(N, K) the ages on each state's own clock."""
    clock, speed = np.empty((log_stretch.shape[1], len(knots.ages))), 1.0
    for i in knots.states:
        for k, e in enumerate(knots.leader):
            if k == 0 or e != knots.leader[k - 1]:
                speed = np.exp(-log_stretch[e, i])
            clock[i, k] = speed * knots.ages[k]
    return clock


@compiled
def split(knots: Knots, chain: ChainParameters, beta: Floats, logs: Floats, out: Floats) -> Floats:
    """Fill in q_ij and S_i from the (1 or 2, N, K) `logs` of v_i and S_i. Returns (K, L) g_ij."""
    probability = np.empty(out.shape[1:])
    for i in knots.states:
        lanes = range(knots.first[i], knots.first[i + 1])
        for k, e in enumerate(knots.leader):
            odds, top, total = probability[k], -math.inf, 0.0
            for lane in lanes:
                j = knots.target[lane]
                odds[lane] = chain.eta[e, i, j] + beta[i, j] * knots.ages[k] if j != i else 0.0
                top = max(top, odds[lane])
            for lane in lanes:
                odds[lane] = 1.0 if odds[lane] == top else np.exp(odds[lane] - top)
                total += odds[lane]
            density = np.exp(logs[0, i, k] - chain.log_stretch[e, i])
            for lane in lanes:
                odds[lane] /= total
                out[0, k, lane] = density * odds[lane]
            if len(logs) > 1:
                out[1, k, knots.first[i]] = np.exp(logs[1, i, k])
    return probability


@compiled
def pull_back(
    knots: Knots,
    probability: Floats,
    scores: Floats,
    stretching: Floats,
    by_log: Floats,
    by_law: Floats,
    by_stretch: Floats,
    by_eta: Floats,
    by_beta: Floats,
) -> None:
    """The adjoint of `split`, given the gradient in the logarithm of its table.

    `scores` are the (1 or 2, N, P, K) derivatives of `logs` in the distributions' parameters, and
    `stretching` the (N, P) derivatives of those parameters in the log stretch.
    """
    for i in knots.states:
        lanes = range(knots.first[i], knots.first[i + 1])
        for k, e in enumerate(knots.leader):
            by_density = 0.0
            for lane in lanes:
                by_density += by_log[0, k, lane]
            for lane in lanes:
                by_logit = by_log[0, k, lane] - by_density * probability[k, lane]
                by_eta[e, i, knots.target[lane]] += by_logit
                by_beta[e, i, knots.target[lane]] += by_logit * knots.ages[k]
            for kind in range(len(scores)):
                weight = by_log[1, k, knots.first[i]] if kind else by_density
                # Where a density has underflowed, its score may be anything.
                for x in range(scores.shape[2] if weight != 0 else 0):
                    by_law[e, i, x] += weight * scores[kind, i, x, k]
                    by_stretch[e, i] += weight * scores[kind, i, x, k] * stretching[i, x]
