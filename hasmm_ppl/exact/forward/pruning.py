"""Pruning (17) and coarsening (17a) of old entries, which keep the cost linear in time.

An entry is pruned once a bound shows that it will always be negligible beside one of its peers.

Under a heavy tail many old entries still matter. But at a large distance, q_ij(u - r) is exp(b r)
times nearly a polynomial in r. So, as in the fast multipole method, the masses of a run of entries
can be moved to a few nodes by the transpose of interpolation. The first cells of the run become
the *hosts* of those nodes, and the rest are dropped.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import inlined, inner, integer
from hasmm_ppl._simd import every, greatest
from hasmm_ppl.exact.forward.chain import OBSERVATIONS, Chain, drop, peers_end, sweep
from hasmm_ppl.exact.forward.dynamics import (
    FALLING,
    OF_SURVIVAL,
    RISING,
    Dynamics,
    clock_age,
    knot_of,
    largest_logit,
    log_flow,
    log_remainder,
    period_after,
)
from hasmm_ppl.exact.forward.terms import Workspace
from hasmm_ppl.exact.mesh import NODES, RECENT_ROWS, SHORTEST_REACH, Resolution, is_near

# A pruned entry is this much smaller again than the influence at which starts merge.
MARGIN = 1e-3
_FEWEST_PEERS = 4
_FEWEST_NODES = 8
_WIDEST = 0.75  # In ages of the run's youngest sojourn, so that no cell of it is near.
_MOST_E_FOLDS = 200.0  # Of exp(b r) across a run, so that it cannot overflow.
# Columns of Chain.replaced, which are followed by the masses.
START, END, LOG_WEIGHT, MASS = range(4)


@inner
def prune(
    chain: Chain, dynamics: Dynamics, work: Workspace, i: int, now: float, negligible: float
) -> None:
    """Drop each entry into i that, for every exit, is negligible beside that exit's leading one.

    Only peers are compared, so later data weight both equally, and no state is dropped entirely.
    """
    first, bound = 0, np.log(negligible * MARGIN)
    while first < chain.n_live[i]:
        stop = peers_end(chain, i, first)
        if stop - first >= _FEWEST_PEERS:
            _find_leaders(chain, dynamics, work, i, first, stop, now)
            for k in range(first, stop):
                c, outdone = chain.live[k, i], True
                for e in range(dynamics.n_exits[i]):
                    leader = work.leader[e]
                    outdone = outdone and _most_gain(chain, dynamics, i, e, c, leader, now) < bound
                if outdone:
                    drop(chain, c, i)
        first = stop
    sweep(chain, i)


@inlined
def _find_leaders(
    chain: Chain, dynamics: Dynamics, work: Workspace, i: int, first: int, stop: int, now: float
) -> None:
    """For each exit, find the entry that has about the largest flow through it at present."""
    period, best = period_after(dynamics, chain.counts[OBSERVATIONS]), work.log_scale
    for e in range(dynamics.n_exits[i]):
        work.leader[e], best[e] = chain.live[first, i], -math.inf
    for k in range(first, stop):
        c = chain.live[k, i]
        oldest, age = _ages(chain, dynamics, i, c, now)[0], now - chain.span[c, i, 0]
        score = chain.log_weight[c, i] - largest_logit(dynamics, period, i, age)
        score += (dynamics.power[i] - 1) * np.log(oldest) - dynamics.decay[i] * oldest
        if dynamics.sojourns.curved[i]:
            score += greatest(log_remainder(dynamics, i, every(oldest)))
        for e in range(dynamics.n_exits[i]):
            j = dynamics.exits[i, e]
            exit_score = score + dynamics.beta[i, j] * age
            if dynamics.sojourns.first_hazard[i]:
                exit_score = chain.log_weight[c, i] + greatest(log_flow(dynamics, i, j, every(age)))
            if exit_score > best[e]:
                work.leader[e], best[e] = c, exit_score


@inner
def _most_gain(
    chain: Chain, dynamics: Dynamics, i: int, e: int, c: int, leader: int, now: float
) -> float:
    """An upper bound at all later times on the log ratio of c's flow by exit e to the leader's.

    The ratio of their factors s^(a - 1) exp(-b s) moves monotonically from its present value
    to its limit. The bounds for rho and for g_ij are added to the larger of those. Under hazards,
    the bound is the sum of those for the exit's hazard and for each transition's survival term.
    """
    if c == leader:
        return 0.0
    oldest, youngest = _ages(chain, dynamics, i, c, now)
    age, newest = _ages(chain, dynamics, i, leader, now)
    gain = chain.log_weight[c, i] - chain.log_weight[leader, i]
    side, ages = RISING if c < leader else FALLING, (youngest, oldest, newest, age)
    first = dynamics.sojourns.first_hazard[i]
    if first > 0:
        for row in range(first, first + dynamics.n_exits[i]):
            gain += dynamics.ratio[row] * _most_rise(dynamics, row, OF_SURVIVAL + side, ages)
        return gain + _most_rise(dynamics, first + e, side, ages)
    j = dynamics.exits[i, e]
    gain += dynamics.decay[i] * (age - youngest) + _odds_gain(chain, dynamics, i, j, c, leader, now)
    if not (gain < 0 or dynamics.sojourns.curved[i]):
        return gain
    power = dynamics.power[i] - 1
    gain += max(power * np.log(oldest / newest if power > 0 else youngest / age), 0.0)
    return gain + _most_rise(dynamics, i, side, ages) if dynamics.sojourns.curved[i] else gain


@inlined
def _most_rise(
    dynamics: Dynamics, row: int, side: int, ages: tuple[float, float, float, float]
) -> float:
    """How much an envelope can be higher between the first two ages than between the last two."""
    most = _envelope(dynamics, row, side, ages[0], ages[1])[1]
    return most - _envelope(dynamics, row, side, ages[2], ages[3])[0]


@inlined
def _odds_gain(
    chain: Chain, dynamics: Dynamics, i: int, j: int, c: int, leader: int, now: float
) -> float:
    """The part of `_most_gain` that is due to g_ij, whose log is concave with a bounded slope."""
    rising = falling = 0.0
    for k in dynamics.exits[i, : dynamics.n_exits[i]]:
        difference = dynamics.beta[i, j] - dynamics.beta[i, k]
        rising, falling = max(rising, difference), max(falling, -difference)
    if c > leader:
        return falling * (chain.span[c, i, 1] - chain.span[leader, i, 0])
    gain = rising * (chain.span[leader, i, 1] - chain.span[c, i, 0])
    # With fixed odds, an older entry leads by most now. Covariates shift each side by `swing`.
    old, young = now - chain.span[c, i, 1], now - chain.span[leader, i, 0]
    lead = dynamics.beta[i, j] * (old - young) + np.log(dynamics.n_exits[i]) + 2 * dynamics.swing
    lead += largest_logit(dynamics, 0, i, young) - largest_logit(dynamics, 0, i, old)
    for cell in (c, leader):
        lead += rising * (chain.span[cell, i, 1] - chain.span[cell, i, 0])
    return min(gain, lead)


@inlined
def _ages(chain: Chain, dynamics: Dynamics, i: int, c: int, now: float) -> tuple[float, float]:
    """On state i's clock, the ages of the oldest and the youngest sojourn begun in cell c."""
    first = period_after(dynamics, chain.seen[c])
    last = period_after(dynamics, chain.counts[OBSERVATIONS])
    into = now - dynamics.begins[last]
    oldest = clock_age(dynamics, i, first, last, now - chain.span[c, i, 0], into)
    return oldest, clock_age(dynamics, i, first, last, now - chain.span[c, i, 1], into)


@inner
def _envelope(
    dynamics: Dynamics, i: int, side: int, young: float, old: float
) -> tuple[float, float]:
    """The least and the greatest of an envelope of rho over the knots around these ages."""
    last, envelope = dynamics.sojourns.size[i] - 1, dynamics.sojourns.envelope[i, side]
    low = min(max(int(greatest(knot_of(dynamics, i, every(young)))), 0), last)
    high = min(max(int(greatest(knot_of(dynamics, i, every(old)))) + 1, 0), last)
    least = most = envelope[high]
    for knot in range(low, high):
        least, most = min(least, envelope[knot]), max(most, envelope[knot])
    return least, most


class Run(NamedTuple):
    """Live cells of one state that are coarsened together."""

    first: int
    stop: int
    """Positions among the live."""
    low: float
    high: float
    decay: float


@inlined
def count_hosts(order: int) -> int:
    return -(-_FEWEST_NODES // order)


@inner
def coarsen(
    chain: Chain, dynamics: Dynamics, work: Workspace, mesh: Resolution, i: int, now: float
) -> None:
    """Coarsen each run of peers that is narrow enough, and would lose half its cells or more."""
    fewest, span = 2 * count_hosts(mesh.order), chain.span[:, i]
    ratio = min(2.3 * mesh.negligible ** (1 / _FEWEST_NODES), _WIDEST)
    first = 0
    while first < chain.n_live[i]:
        peers, stop = peers_end(chain, i, first), first + fewest - 1
        while first + fewest <= peers:
            stop, low = first + fewest - 1, span[chain.live[first, i], 0]
            while stop < peers and _remains_far(chain, mesh, chain.live[stop, i], i, now):
                high = span[chain.live[stop, i], 1]
                if (high - low) * _sharpness(dynamics, i, now - high, mesh.negligible) > ratio:
                    break
                stop += 1
            if stop - first < fewest:
                first += 1
                continue
            _replace(chain, work, i, run_of(chain, dynamics, i, first, stop))
            first = stop
        first = peers
    sweep(chain, i)


@inlined
def _remains_far(chain: Chain, mesh: Resolution, c: int, i: int, now: float) -> bool:
    """Whether this cell will be far from every later cell, whose widths `cut` limits."""
    gap = now - chain.span[c, i, 1]
    recent = chain.counts[OBSERVATIONS] - chain.seen[c] < RECENT_ROWS
    return not is_near(gap, 0.0, mesh.width * (1.01 if recent else SHORTEST_REACH))


@inner
def _sharpness(dynamics: Dynamics, i: int, age: float, negligible: float) -> float:
    """One over the time in which q_ij exp(b s) changes, from this age on."""
    speed, sojourns = dynamics.speed[0, i], dynamics.sojourns
    first = sojourns.first_hazard[i]
    if first > 0:
        result = 1 / age
        for row in range(first, first + dynamics.n_exits[i]):
            result += (
                dynamics.ratio[row] * _slope(dynamics, row, integer(OF_SURVIVAL), age) / (3 * age)
            )
            result += _slope(dynamics, row, integer(0), age) / (3 * age)
        return result
    result = (1 + abs(dynamics.power[i] - 1) / 3) / age + dynamics.decay[i] * speed / _MOST_E_FOLDS
    # A transition that has become negligible, and grows no likelier, no longer affects the others.
    steepest, flattest = -math.inf, math.inf
    least = largest_logit(dynamics, 0, i, age) + np.log(negligible)
    for j in dynamics.exits[i, : dynamics.n_exits[i]]:
        steepest = max(steepest, dynamics.beta[i, j])
        if dynamics.eta[0, i, j] + dynamics.beta[i, j] * age > least:
            flattest = min(flattest, dynamics.beta[i, j])
    result += (steepest - flattest) / 2
    if sojourns.curved[i]:
        result += _slope(dynamics, i, integer(0), speed * age) / (3 * age)
    return result


@inlined
def _slope(dynamics: Dynamics, row: int, pair: int, age: float) -> float:
    """The steeper of a pair of envelopes at this age, in the log age."""
    sojourns, envelope = dynamics.sojourns, dynamics.sojourns.envelope[row, pair:]
    knot = min(max(int(greatest(knot_of(dynamics, row, every(age)))), 0), sojourns.size[row] - 2)
    rise = envelope[RISING, knot + 1] - envelope[RISING, knot]
    fall = envelope[FALLING, knot] - envelope[FALLING, knot + 1]
    return max(rise, fall) * sojourns.knots_an_e_fold[row]


@inlined
def run_of(chain: Chain, dynamics: Dynamics, i: int, first: int, stop: int) -> Run:
    low, high = chain.span[chain.live[first, i], i, 0], chain.span[chain.live[stop - 1, i], i, 1]
    return Run(first, stop, low, high, dynamics.decay[i] * dynamics.speed[0, i])


@inner
def _replace(chain: Chain, work: Workspace, i: int, run: Run) -> None:
    order = chain.mass.shape[2]
    hosts, scale, moments = count_hosts(order), -math.inf, work.moments
    for k in range(run.first, run.stop):
        c = chain.live[k, i]
        scale = max(scale, chain.log_weight[c, i] - run.decay * (run.high - chain.span[c, i, 1]))
    for p in range(hosts * order):
        moments[p] = 0.0
    for k in range(run.first, run.stop):
        c = chain.live[k, i]
        for q in range(order):
            x, weight = carried(chain, run, c, i, q, scale)
            for p in range(hosts * order):
                moments[p] += weight * chain.mass[c, i, q] * basis(order, p, x)
        if k >= run.first + hosts:
            drop(chain, c, i)

    for h in range(hosts):
        c, width = chain.live[run.first + h, i], (run.high - run.low) / hosts
        before = chain.replaced[chain.live[run.first + hosts + h, i], i]
        before[START], before[END] = chain.span[c, i, 0], chain.span[c, i, 1]
        before[LOG_WEIGHT] = chain.log_weight[c, i]
        chain.span[c, i, 0] = run.low + h * width
        chain.span[c, i, 1] = run.high - (hosts - 1 - h) * width
        chain.log_weight[c, i], norm = scale, 1e-300
        for q in range(order):
            before[MASS + q] = chain.mass[c, i, q]
            chain.mass[c, i, q] = moments[h * order + q] / carried(chain, run, c, i, q, scale)[1]
            norm += abs(chain.mass[c, i, q])
        for q in range(order):
            chain.mass[c, i, q] /= norm
        chain.log_weight[c, i] += np.log(norm)


@inner
def carried(chain: Chain, run: Run, c: int, i: int, q: int, scale: float) -> tuple[float, float]:
    """A node's position in the run, from 0 to 1, and its weight after decay to the run's end."""
    low, high = chain.span[c, i, 0], chain.span[c, i, 1]
    before_end = run.high - high + (high - low) * (1 - NODES[chain.mass.shape[2], q])
    weight = np.exp(chain.log_weight[c, i] - run.decay * before_end - scale)
    return 1 - before_end / (run.high - run.low), weight


@inner
def basis(order: int, p: int, x: float) -> float:
    """The polynomial that is 1 at the hosts' node p, and 0 at their others."""
    hosts, above, below = count_hosts(order), 1.0, 1.0
    position = p // order + NODES[order, p % order]
    for h in range(hosts):
        for q in range(order):
            if h * order + q != p:
                above *= x * hosts - h - NODES[order, q]
                below *= position - h - NODES[order, q]
    return above / below
