"""The reverse pass through the chain: one sweep, for weights on any of its readings."""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined
from hasmm_ppl._lanes import WIDTH, lanes, total
from hasmm_ppl._types import Floats
from hasmm_ppl.data.records import CENSORED
from hasmm_ppl.exact.cells import leave
from hasmm_ppl.exact.chain import CELLS, OBSERVATIONS, Chain
from hasmm_ppl.exact.dynamics import Dynamics
from hasmm_ppl.exact.flows import BY_AGE, BY_EXIT, BY_SHAPE, FLOW
from hasmm_ppl.exact.forward import UNFINISHED
from hasmm_ppl.exact.gamma import digamma
from hasmm_ppl.exact.observations import Evidence, unobserve
from hasmm_ppl.exact.readout import AgeTable, reverse_ending, reverse_read
from hasmm_ppl.exact.resolution import Resolution
from hasmm_ppl.exact.workspace import new_workspace


class ChainGradient(NamedTuple):
    gamma: Floats
    """(N, 2) shape and rate."""
    eta: Floats
    beta: Floats
    excess_rate: Floats
    table: Floats
    """With respect to the powered table. Under the likelihood, the posterior of each stay."""
    ages: Floats


@compiled
def retreat(
    chain: Chain,
    dynamics: Dynamics,
    resolution: Resolution,
    until: float,
    evidence: Evidence,
    ages: AgeTable,
    outcome: int,
    shifts: Floats,
    readings: Floats,
    readings_bar: Floats,
    mass_bar: Floats,
) -> ChainGradient:
    """Unwind a chain that one call of `advance` built, down to its atoms.

    `mass_bar`, shaped like the masses, brings any direct weights on them, and leaves with the
    atoms' adjoint.
    """
    n, widest = len(chain.n_live), resolution.width
    work = new_workspace(chain, chain.counts[CELLS])
    running = np.zeros((n, WIDTH * (BY_EXIT + 2 * n)))
    gradient = ChainGradient(
        np.zeros((n, 2)),
        np.zeros((n, n)),
        np.zeros((n, n)),
        np.zeros(n),
        np.zeros(evidence.table.shape),
        np.zeros(ages.values.shape),
    )
    for m in range(len(shifts), -1, -1):
        out, out_bar, last = readings[m], readings_bar[m], m == len(shifts)
        if last and outcome not in (CENSORED, UNFINISHED):
            reverse_ending(
                chain,
                dynamics,
                work,
                widest,
                outcome,
                out[n + 1],
                out_bar[n + 1],
                mass_bar,
                running,
            )
        elif outcome == CENSORED if last else ages.values.shape[1] > 0:
            gamma_bar, ages_bar = gradient.gamma, gradient.ages
            reverse_read(
                chain, dynamics, work, widest, ages, out, out_bar, mass_bar, gamma_bar, ages_bar
            )
        if not last:
            unobserve(chain, evidence, m, shifts[m], mass_bar, gradient.table)
        while _cell_comes_last(chain):
            leave(chain, dynamics, work, widest, until, mass_bar, running, gradient.excess_rate)

    sums = lanes(running)
    for i in range(n):
        shape, rate, flow = dynamics.shape[i], dynamics.rate[i], total(sums[i, FLOW])
        gradient.gamma[i, 0] += total(sums[i, BY_SHAPE]) + flow * (math.log(rate) - digamma(shape))
        gradient.gamma[i, 1] += flow * shape / rate - total(sums[i, BY_AGE])
        for k in range(dynamics.n_exits[i]):
            gradient.eta[i, dynamics.exits[i, k]] = total(sums[i, BY_EXIT + 2 * k])
            gradient.beta[i, dynamics.exits[i, k]] = total(sums[i, BY_EXIT + 2 * k + 1])
    return gradient


@inlined
def _cell_comes_last(chain: Chain) -> bool:
    """Whether the latest thing in the chain is a cell, rather than an observation or an atom."""
    c = chain.counts[CELLS] - 1
    return chain.end[c] > chain.start[c] and chain.seen[c] == chain.counts[OBSERVATIONS]
