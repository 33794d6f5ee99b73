"""Absorbing an observation into the live stays' weights, pruning them, and the reverse."""

import math
from typing import NamedTuple

from hasmm_ppl._compile import inlined, inner
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.exact.cells import occupancy
from hasmm_ppl.exact.chain import CELLS, LIVE, OBSERVATIONS, Chain
from hasmm_ppl.exact.dynamics import Dynamics

_PRUNE_EVERY = 8
# A pruned entry is this much smaller again than the influence at which starts merge.
_PRUNING_MARGIN = 1e-3


class Evidence(NamedTuple):
    """All that the chain sees of M observations."""

    times: Floats
    table: Floats
    """(N, M, lags) conditional log densities."""
    depth: Ints
    """(N, M) the greatest lag to use."""
    power: float
    log_factor: Floats
    """(M, N) from informative measurement; -inf where a known state rules a state out."""


@inlined
def _lag(chain: Chain, evidence: Evidence, c: int, i: int, m: int) -> int:
    return min(chain.counts[OBSERVATIONS] - chain.seen[c], evidence.depth[i, m])


@inlined
def _log_density(chain: Chain, evidence: Evidence, c: int, i: int, m: int) -> float:
    value = evidence.table[i, m, _lag(chain, evidence, c, i, m)]
    return evidence.power * value + evidence.log_factor[m, i]


@inner
def observe(
    chain: Chain, dynamics: Dynamics, evidence: Evidence, m: int, negligible: float
) -> float:
    """Absorb row m. Weights are then shifted to a maximum of 0, and the shift is returned."""
    row, shift = chain.counts[OBSERVATIONS], -math.inf
    for i in range(len(chain.n_live)):
        ruled_out = evidence.log_factor[m, i] == -math.inf
        if row % _PRUNE_EVERY == 0:
            merged = row - evidence.depth[i, m]
            _prune(chain, dynamics, i, evidence.times[m], merged, negligible * _PRUNING_MARGIN)
        kept = 0
        for k in range(chain.n_live[i]):
            c = chain.live[k, i]
            if ruled_out or chain.dropped[c, i] != LIVE:
                chain.dropped[c, i] = row
            else:
                chain.live[kept, i], kept = c, kept + 1
                weight = chain.log_weight[c, i] + _log_density(chain, evidence, c, i, m)
                shift = weight if weight > shift or math.isnan(weight) else shift
        chain.n_live[i] = kept
    for i in range(len(chain.n_live)):
        for k in range(chain.n_live[i]):
            c = chain.live[k, i]
            chain.log_weight[c, i] += _log_density(chain, evidence, c, i, m) - shift
    chain.counts[OBSERVATIONS] += 1
    return shift


@inlined
def _prune(
    chain: Chain, dynamics: Dynamics, i: int, now: float, merged: int, negligible: float
) -> None:
    """Drop the entries into state i that can never again matter beside its leading one.

    Only merged starts are compared, so later data weigh on both alike. The ratio of their exit
    densities then moves monotonically from its present value to its limit, and both must be
    negligible, toward every next state. A whole state is never dropped.
    """
    power, rate = dynamics.shape[i] - 1, dynamics.rate[i]
    count, leader, best = 0, -1, -math.inf
    while count < chain.n_live[i] and chain.seen[chain.live[count, i]] <= merged:
        c = chain.live[count, i]
        oldest, youngest = now - chain.start[c], now - chain.end[c]
        score = chain.log_weight[c, i] - rate * oldest
        score += power * math.log(youngest if power > 0 else oldest)
        if score > best:
            leader, best = c, score
        count += 1
    if leader < 0:
        return
    age = now - chain.start[leader]
    spread, rarest = _exit_bounds(dynamics, i, age)
    limit = chain.log_weight[leader, i] - rate * age
    for k in range(count):
        c = chain.live[k, i]
        oldest, youngest = now - chain.start[c], now - chain.end[c]
        score = chain.log_weight[c, i] - rate * youngest
        present = score + power * math.log(oldest if power > 0 else youngest) - best
        allowance = rarest if c < leader else spread * (age - youngest)
        bound = math.log(negligible) - allowance
        if present < bound and score - limit < bound:
            chain.dropped[c, i] = chain.counts[OBSERVATIONS]


@inlined
def _exit_bounds(dynamics: Dynamics, i: int, age: float) -> tuple[float, float]:
    """How fast log g_ij can change with age, and an upper bound on -log g_ij(age)."""
    spread = rarest = 0.0
    for j in dynamics.exits[i, : dynamics.n_exits[i]]:
        for k in dynamics.exits[i, : dynamics.n_exits[i]]:
            slope = dynamics.beta[i, j] - dynamics.beta[i, k]
            spread = max(spread, slope)
            rarest = max(rarest, dynamics.eta[i, j] - dynamics.eta[i, k] + slope * age)
    return spread, rarest + math.log(dynamics.n_exits[i])


@inner
def unobserve(
    chain: Chain, evidence: Evidence, m: int, shift: float, mass_bar: Floats, table_bar: Floats
) -> None:
    """Undo `observe`, and record the adjoint of the powered conditional densities."""
    chain.counts[OBSERVATIONS] -= 1
    row = chain.counts[OBSERVATIONS]
    for i in range(len(chain.n_live)):
        for k in range(chain.n_live[i]):
            c = chain.live[k, i]
            chain.log_weight[c, i] -= _log_density(chain, evidence, c, i, m) - shift
            table_bar[i, m, _lag(chain, evidence, c, i, m)] += occupancy(chain, mass_bar, c, i)
        if row % _PRUNE_EVERY == 0 or evidence.log_factor[m, i] == -math.inf:
            chain.n_live[i] = 0
            for c in range(chain.counts[CELLS]):
                if chain.dropped[c, i] >= row:
                    chain.live[chain.n_live[i], i], chain.dropped[c, i] = c, LIVE
                    chain.n_live[i] += 1
