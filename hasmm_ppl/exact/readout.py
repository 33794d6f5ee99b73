"""Reading the chain at its present time t, and the reverse of each reading.

P(data, in j at t, not ended) = integral a_j(dr) S_j(t - r) L_j(r, t]
P(data, ends at t in j)       = integral a_j(dr) v_j(t - r) L_j(r, t]
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import flag, inlined, inner
from hasmm_ppl._lanes import (
    WIDTH,
    Lanes,
    every,
    exp,
    floor,
    greatest,
    lanes,
    log,
    look_up,
    maximum,
    minimum,
    total,
)
from hasmm_ppl._types import Floats
from hasmm_ppl.exact.chain import CELLS, Chain
from hasmm_ppl.exact.dynamics import Dynamics
from hasmm_ppl.exact.flows import add_log_density, reverse_flows, sum_flows
from hasmm_ppl.exact.gamma import log_survival
from hasmm_ppl.exact.neighbours import find_neighbours
from hasmm_ppl.exact.terms import (
    AGE,
    EXPONENT,
    EXTRA,
    LOAD,
    LOAD_BAR,
    POWERED,
    Terms,
    gather,
    scatter,
)
from hasmm_ppl.exact.workspace import Workspace

SURVIVAL, RISK = 0, 1
STENCIL = 6


class AgeTable(NamedTuple):
    """Functions of the age of a stay, at the ages `offset * (exp(k * step) - 1)`.

    With no entries it stands for the survival function itself, evaluated directly, and no risk.
    """

    offset: float
    step: float
    values: Floats
    """(N, K, 2): log S_i(age) + rate_i * age, and the risk of a stay that has reached that age."""


@inlined
def _near_now(chain: Chain, work: Workspace, widest: float, bounded: bool) -> tuple[float, int]:
    cells = chain.counts[CELLS]
    now = chain.end[cells - 1]
    return now, find_neighbours(
        work.near, chain.start, chain.end, cells, now, now, widest, flag(bounded)
    )


@inner
def read(
    chain: Chain, dynamics: Dynamics, work: Workspace, widest: float, ages: AgeTable, out: Floats
) -> None:
    """Fill `out` with the N state probabilities, the risk, and the log of their normaliser."""
    n, terms = len(chain.n_live), work.terms
    value, load = lanes(terms.value), lanes(terms.load)
    now, n_near = _near_now(chain, work, widest, True)
    scale, at_risk, largest = work.by_state[0], work.by_state[1], -math.inf
    for i in range(n):
        count = gather(terms, chain, work.near, n_near, i, now, now)
        scale[i] = _add_log_survival(terms, count, dynamics, i, ages)
        largest = max(largest, scale[i])
        staying = risked = every(0.0)
        for b in range(count):
            share = exp(value[b, EXPONENT] - scale[i]) * load[b, LOAD]
            staying += share
            risked += share * value[b, EXTRA]
        out[i], at_risk[i] = total(staying), total(risked)
    whole = out[n] = 0.0
    for i in range(n):
        factor = math.exp(scale[i] - largest) if scale[i] != -math.inf else 0.0
        out[i] *= factor
        out[n] += at_risk[i] * factor
        whole += out[i]
    for i in range(n + 1):
        out[i] /= whole
    out[n + 1] = largest + math.log(whole)


@inlined
def _stencil(position: Lanes, size: int) -> tuple[Lanes, tuple[Lanes, ...]]:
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


@inner
def _add_log_survival(
    terms: Terms, count: int, dynamics: Dynamics, i: int, ages: AgeTable
) -> float:
    """Add log S_i(age) to the exponents, and return the largest.

    From a table, EXTRA becomes the risk and POWERED the position in the table. Without one, they
    become the derivative of log S in the shape, and log S.
    """
    table, rate, largest = ages.values[i], dynamics.rate[i], every(-math.inf)
    for b in range(count):
        term, value = terms.value[b], lanes(terms.value[b])
        if len(table):
            value[POWERED] = log(1 + value[AGE] * (1 / ages.offset)) * (1 / ages.step)
            first, weights = _stencil(value[POWERED], len(table))
            survival, risk = -rate * value[AGE], every(0.0)
            for k in range(STENCIL):
                survival += weights[k] * look_up(table, 2 * first, 2 * k + SURVIVAL)
                risk += weights[k] * look_up(table, 2 * first, 2 * k + RISK)
            value[EXTRA] = risk
        else:
            for lane in range(WIDTH):
                both = log_survival(dynamics.shape[i], rate * term[AGE * WIDTH + lane])
                term[POWERED * WIDTH + lane], term[EXTRA * WIDTH + lane] = both
            survival = value[POWERED]
        value[EXPONENT] += survival
        largest = maximum(value[EXPONENT], largest)
    return greatest(largest)


@inner
def reverse_read(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    widest: float,
    ages: AgeTable,
    out: Floats,
    out_bar: Floats,
    mass_bar: Floats,
    gamma_bar: Floats,
    ages_bar: Floats,
) -> None:
    """Reverse `read`. `gamma_bar` is (N, 2): the derivatives in shape and rate."""
    n, terms = len(chain.n_live), work.terms
    value, load = lanes(terms.value), lanes(terms.load)
    now, n_near = _near_now(chain, work, widest, True)
    common = out_bar[n + 1]
    for i in range(n + 1):
        common -= out_bar[i] * out[i]
    for i in range(n):
        count = gather(terms, chain, work.near, n_near, i, now, now)
        _add_log_survival(terms, count, dynamics, i, ages)
        for b in range(count):
            share = exp(value[b, EXPONENT] - out[n + 1])
            load[b, LOAD_BAR] = share * (common + out_bar[i] + out_bar[n] * value[b, EXTRA])
            value[b, EXPONENT] = load[b, LOAD_BAR] * load[b, LOAD]
            if ages.values.shape[1]:
                value[b, EXTRA] = share * out_bar[n] * load[b, LOAD]
                _reverse_lookup(terms.value[b], ages_bar[i], gamma_bar[i])
            else:
                _reverse_survival(terms.value[b], dynamics.shape[i], dynamics.rate[i], gamma_bar[i])
        scatter(terms, count, work.near, i, 0.0, mass_bar)


@inlined
def _reverse_lookup(term: Floats, table_bar: Floats, gamma_bar: Floats) -> None:
    """EXPONENT and EXTRA hold the adjoints of log S and of the risk. The rest is overwritten."""
    value = lanes(term)
    gamma_bar[1] -= total(value[EXPONENT] * value[AGE])
    first, weights = _stencil(value[POWERED], len(table_bar))
    value[POWERED] = first
    for k in range(STENCIL):
        value[AGE] = weights[k]
        for lane in range(WIDTH):
            entry, weight = np.uint64(term[POWERED * WIDTH + lane] + k), term[AGE * WIDTH + lane]
            table_bar[entry, SURVIVAL] += weight * term[EXPONENT * WIDTH + lane]
            table_bar[entry, RISK] += weight * term[EXTRA * WIDTH + lane]


@inlined
def _reverse_survival(term: Floats, shape: float, rate: float, gamma_bar: Floats) -> None:
    """EXPONENT holds the adjoint of log S, whose derivative in the rate is -age v / (rate S)."""
    value = lanes(term)
    x = rate * value[AGE] + 1e-300
    hazard = exp(shape * log(x) - x - math.lgamma(shape) - value[POWERED])
    gamma_bar[0] += total(value[EXPONENT] * value[EXTRA])
    gamma_bar[1] -= total(value[EXPONENT] * hazard) / rate


@inlined
def _ending_terms(
    chain: Chain, dynamics: Dynamics, work: Workspace, widest: float, outcome: int
) -> tuple[int, float]:
    now, n_near = _near_now(chain, work, widest, False)
    count = gather(work.terms, chain, work.near, n_near, outcome, now, now)
    return count, add_log_density(work.terms, count, dynamics, outcome)


@inner
def read_ending(
    chain: Chain, dynamics: Dynamics, work: Workspace, widest: float, outcome: int
) -> float:
    """Log density of ending now with this outcome."""
    count, scale = _ending_terms(chain, dynamics, work, widest, outcome)
    if scale == -math.inf:
        return scale
    sum_flows(work.terms, count, dynamics, outcome, scale, work.room, work.ending)
    return scale + math.log(work.ending[0, 0])


@inner
def reverse_ending(
    chain: Chain,
    dynamics: Dynamics,
    work: Workspace,
    widest: float,
    outcome: int,
    log_density: float,
    weight: float,
    mass_bar: Floats,
    running: Floats,
) -> None:
    count, scale = _ending_terms(chain, dynamics, work, widest, outcome)
    work.ending[0, 0] = weight * math.exp(scale - log_density)
    reverse_flows(work.terms, count, dynamics, outcome, scale, work.room, work.ending, running)
    scatter(work.terms, count, work.near, outcome, 0.0, mass_bar)
