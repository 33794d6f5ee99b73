"""The backward sampler's piecewise proposal, equation (24), built from a forward pass.

Given a transition into state j at the time u, a piece is a state i and a range of sojourn lengths.
Its weight is the entry density, times L_i, times the integral of q_ij over the range.
"""

import math
from typing import NamedTuple

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner
from hasmm_ppl._simd import (
    WIDTH,
    Vector,
    blocks,
    every,
    exp,
    greatest,
    log,
    maximum,
    scratch,
    total,
    vectors,
)
from hasmm_ppl._types import CENSORED, Floats, Ints
from hasmm_ppl.exact.forward.chain import CELLS, Chain, Ending, Evidence
from hasmm_ppl.exact.forward.dynamics import (
    Dynamics,
    clock_age,
    log_flow,
    log_remainder,
    log_survival,
    period_after,
    transition_odds,
)


class Segments(NamedTuple):
    """log L_i of any run of rows, as a running total plus a correction for the run's start."""

    running: Floats
    """(N, M + 1) sum of the deepest conditionals."""
    departure: Floats
    """(N, M, lags) the correction so far, for a start that has not merged."""
    final_departure: Floats
    """(N, M) the correction for each start, once that start has merged."""
    depth: Ints


class Proposal(NamedTuple):
    """A chain of order 1, whose entry density is flat within each cell. Cell 0 is the atom."""

    start: Floats
    end: Floats
    seen: Ints
    dropped: Ints
    log_entry: Floats
    """(N, C) log density of entering, with the data so far; for the atom, its log probability."""
    oldest: Ints
    """(N, C + M) the first cell, the atom aside, that is still live after each step."""
    entry_power: Floats
    """(N,) near time 0 the entry density grows as time^(entry_power - 1)."""
    segments: Segments
    ending: Ending
    instant_outcome: int
    """The state that follows the last sojourn of positive length: an instant outcome, N + j where
    a piece of an episode ends in a transition to j, or else -1."""


@inlined
def log_segment(segments: Segments, i: int, first: int, stop: int) -> float:
    """log L_i of the rows from `first` up to `stop`."""
    if first >= stop:
        return 0.0
    lag, shared = stop - 1 - first, segments.running[i, stop] - segments.running[i, first]
    if lag <= segments.depth[i, stop - 1]:
        return shared + segments.departure[i, stop - 1, lag]
    return shared + segments.final_departure[i, first]


@compiled
def _segments(evidence: Evidence) -> Segments:
    table, depth = evidence.table, evidence.depth
    n, rows = depth.shape
    running, departure, final = np.zeros((n, rows + 1)), np.empty(table.shape), np.empty((n, rows))
    for i in range(n):
        for m in range(rows):
            deepest, factor = table[i, m, depth[i, m]], evidence.log_factor[m, i]
            # A row that rules the state out has dropped every earlier cell already.
            running[i, m + 1] = running[i, m] + deepest + (factor if factor > -math.inf else 0.0)
            for lag in range(depth[i, m] + 1):
                before = departure[i, m - 1, lag - 1] if lag else 0.0
                final[i, m - lag] = departure[i, m, lag] = before + table[i, m, lag] - deepest
    return Segments(running, departure, final, depth)


@compiled
def new_proposal(
    chain: Chain,
    dynamics: Dynamics,
    evidence: Evidence,
    ending: Ending,
    shifts: Floats,
    initial: Floats,
) -> Proposal:
    n, cells, rows = len(initial), chain.counts[CELLS], len(shifts)
    log_entry, oldest = np.empty((n, cells)), np.empty((n, cells + rows), np.int64)
    power, shifted = np.empty(n), np.zeros(rows + 1)
    for m in range(rows):
        shifted[m + 1] = shifted[m] + shifts[m]
    for j in range(n):
        log_entry[j, 0], power[j] = np.log(initial[j]), math.inf
        for c in range(1, cells):
            scale = -math.inf
            for i in range(n):
                scale = max(scale, chain.log_inflow[c, i]) if dynamics.leads_to[i, j] else scale
            flat = np.log(chain.norm[c, j]) - np.log(chain.end[c] - chain.start[c])
            log_entry[j, c] = scale + flat + shifted[chain.seen[c]]
        first = 1
        for step in range(cells + rows):
            while first < cells and chain.dropped[first, j] <= step:
                first += 1
            oldest[j, step] = first
    # The power is the least total power over the routes from a starting state.
    for _ in range(n):
        for i in range(n):
            before, first = 0.0 if initial[i] > 0 else power[i], dynamics.sojourns.first_hazard[i]
            for k in range(dynamics.n_exits[i]):
                j = dynamics.exits[i, k]
                through = dynamics.power[first + k if first else i] + before
                power[j] = power[j] if j == i else min(power[j], through)
    on_entry = ending.outcome >= n or (
        ending.outcome >= 0 and dynamics.sojourns.instant[ending.outcome]
    )
    return Proposal(
        chain.start,
        chain.end,
        chain.seen,
        chain.dropped,
        log_entry,
        oldest,
        power,
        _segments(evidence),
        ending,
        ending.outcome if on_entry else -1,
    )


# The kinds of piece: the atom, the half of the first cell next to time 0, and any other.
ATOM, FROM_ZERO, PLAIN = 0, 1, 2
SHORTEST, LONGEST, OFFSET, SPEED, _LOG_WEIGHT, WEIGHT = range(6)
STATE, CELL, KIND = 0, 1, 2
LOG_RANGE = 600.0
_NARROWEST = math.exp(-LOG_RANGE)
_MOST_HALVINGS = 48


class Pieces(NamedTuple):
    """The candidate pieces at one exit."""

    value: Floats
    """(6, pieces) the SHORTEST and LONGEST sojourn of each; the OFFSET and SPEED that turn length
    into an age on the clock; its log weight and its WEIGHT."""
    label: Ints
    """(pieces, 3) its STATE, CELL and KIND."""
    odds: Floats
    """(N,) vectors of scratch for `transition_odds`."""
    total: Floats
    """(3,) the sum of the weights, the number of pieces, and the log of the weights' divisor."""


@compiled
def new_pieces(proposal: Proposal) -> Pieces:
    n, cells = proposal.log_entry.shape
    size = n * blocks(cells + 1 + _MOST_HALVINGS)
    return Pieces(
        scratch(6, size), np.empty((size * WIDTH, 3), np.int64), scratch(1, n)[0], np.empty(3)
    )


@inlined
def _add(
    pieces: Pieces, k: int, i: int, c: int, kind: int, low: float, high: float, weight: float
) -> int:
    pieces.label[k, STATE], pieces.label[k, CELL], pieces.label[k, KIND] = i, c, kind
    pieces.value[SHORTEST, k], pieces.value[LONGEST, k] = low, high
    pieces.value[_LOG_WEIGHT, k] = weight
    return k + 1


@inlined
def rows_before(proposal: Proposal, cell: int, j: int) -> int:
    """The number of rows before an exit. The last sojourn includes a row at the very end."""
    return (
        proposal.seen[cell] if j != proposal.instant_outcome else proposal.segments.depth.shape[1]
    )


@inlined
def log_evidence(
    proposal: Proposal, dynamics: Dynamics, i: int, c: int, rows: int, entry: float, u: float
) -> float:
    observed = min(u, proposal.ending.until) - min(entry, proposal.ending.until)
    fit = log_segment(proposal.segments, i, proposal.seen[c], rows)
    return fit - dynamics.excess_rate[i] * observed


@inlined
def _log_density(dynamics: Dynamics, period: int, i: int, j: int, age: Vector) -> Vector:
    """log v_i at an age on its clock, times the clock's speed. Under hazards it is log q_ij."""
    if dynamics.sojourns.first_hazard[i]:
        return log_flow(dynamics, i, j % len(dynamics.n_exits), age)
    result = (dynamics.power[i] - 1) * log(age) - dynamics.decay[i] * age
    result += dynamics.log_constant[i] + np.log(dynamics.speed[period, i])
    return result + log_remainder(dynamics, i, age) if dynamics.sojourns.curved[i] else result


@inlined
def _log_transition(
    pieces: Pieces, dynamics: Dynamics, period: int, i: int, j: int, sojourn: Vector
) -> Vector:
    """log g_ij, computed from the most probable transition, since g_ij itself can underflow."""
    if dynamics.sojourns.first_hazard[i]:
        return every(0.0)
    largest, exits = every(-math.inf), dynamics.exits[i, : dynamics.n_exits[i]]
    to = j % len(dynamics.n_exits)
    for k in exits:
        largest = maximum(dynamics.eta[period, i, k] + dynamics.beta[i, k] * sojourn, largest)
    likeliest = transition_odds(dynamics, period, i, sojourn, vectors(pieces.odds))
    return dynamics.eta[period, i, to] + dynamics.beta[i, to] * sojourn - largest + log(likeliest)


@inner
def log_exit(
    pieces: Pieces, k: int, dynamics: Dynamics, period: int, j: int, sojourn: float, censored: bool
) -> float:
    """log q_ij(sojourn) in piece k; for the last sojourn log v_i, or log S_i if it is censored."""
    i = pieces.label[k, STATE]
    age = every(pieces.value[OFFSET, k] + pieces.value[SPEED, k] * sojourn)
    if j < 0 and censored:
        return greatest(log_survival(dynamics, i, age))
    result = _log_density(dynamics, period, i, j, age)
    if j >= 0:
        result += _log_transition(pieces, dynamics, period, i, j, every(sojourn))
    return greatest(result)


@inlined
def _can_precede(proposal: Proposal, dynamics: Dynamics, i: int, j: int) -> bool:
    if j < 0:
        return proposal.ending.outcome in (CENSORED, i) and not dynamics.sojourns.instant[i]
    allowed = False
    for k in dynamics.exits[i, : dynamics.n_exits[i]]:
        allowed |= k == j % len(dynamics.n_exits) and k != i
    return allowed


@inner
def list_and_weigh(
    pieces: Pieces, proposal: Proposal, dynamics: Dynamics, cell: int, u: float, j: int
) -> None:
    """Equation (24): list and weigh the pieces for an exit into j at the time u, in `cell`."""
    rows, count, censored = rows_before(proposal, cell, j), 0, proposal.ending.outcome == CENSORED
    period = period_after(dynamics, proposal.seen[cell])
    for i in range(len(dynamics.n_exits)):
        if not _can_precede(proposal, dynamics, i, j):
            continue
        # A power law follows a curved density only over a short range of lengths.
        first, split, halvings = count, u / 2, _MOST_HALVINGS if dynamics.sojourns.curved[i] else 0
        if proposal.dropped[0, i] > cell + rows:
            weight = proposal.log_entry[i, 0] + log_evidence(proposal, dynamics, i, 0, rows, 0.0, u)
            count = _add(pieces, count, i, 0, ATOM, u, u, weight)
        for c in range(proposal.oldest[i, cell + rows], cell + 1):
            low, high = proposal.start[c], min(proposal.end[c], u)
            if proposal.dropped[c, i] <= cell + rows or high <= low:
                continue
            weight = proposal.log_entry[i, c] + log_evidence(proposal, dynamics, i, c, rows, low, u)
            if c == 1:
                power, low = proposal.entry_power[i], high / 2
                weight += (power - 1) * np.log(high / proposal.end[c]) + np.log(2.0)
                count = _add(pieces, count, i, c, FROM_ZERO, u - low, u, weight - power * np.log(2))
                weight += np.log1p(-(0.5**power))
            longest = u - low
            while halvings > 0 and split > max(u - high, 1e-4 * (high - low)):
                if split < longest:
                    count, longest = _add(pieces, count, i, c, PLAIN, split, longest, weight), split
                split, halvings = split / 2, halvings - 1
            count = _add(pieces, count, i, c, PLAIN, u - high, longest, weight)
        while count % WIDTH:
            count = _add(pieces, count, i, -1, PLAIN, 1.0, 2.0, -math.inf)
        for k in range(first, count):
            c = pieces.label[k, CELL]
            began = period_after(dynamics, proposal.seen[c]) if c >= 0 else period
            speed, gap = dynamics.speed[began, i], u - proposal.end[c]
            into = u - dynamics.begins[period]
            pieces.value[OFFSET, k] = (
                clock_age(dynamics, i, began, period, gap, into) - speed * gap
                if began < period
                else 0.0
            )
            pieces.value[SPEED, k] = speed
        _weigh(pieces, first, count, dynamics, period, i, j, censored)

    value, largest, whole = vectors(pieces.value), every(-math.inf), every(0.0)
    for b in range(blocks(count)):
        largest = maximum(value[_LOG_WEIGHT, b], largest)
    top = greatest(largest)
    for b in range(blocks(count)):
        value[WEIGHT, b] *= exp(value[_LOG_WEIGHT, b] - top)
        whole += value[WEIGHT, b]
    pieces.total[0], pieces.total[1], pieces.total[2] = total(whole), count, top


@inlined
def _weigh(
    pieces: Pieces,
    first: int,
    stop: int,
    dynamics: Dynamics,
    period: int,
    i: int,
    j: int,
    censored: bool,
) -> None:
    """Multiply in the integral of the exit density over each piece, as exp(log weight) * weight."""
    value, has_atom = vectors(pieces.value), stop > first and pieces.label[first, KIND] == ATOM
    atom = pieces.value[_LOG_WEIGHT, first] if has_atom else 0.0
    for b in range(blocks(first), blocks(stop)):
        low, high = value[SHORTEST, b], value[LONGEST, b]
        offset, speed = value[OFFSET, b], value[SPEED, b]
        if j < 0 and censored:
            value[_LOG_WEIGHT, b] += log_survival(dynamics, i, offset + speed * 0.5 * (low + high))
            value[WEIGHT, b] = high - low
            continue
        span, at_high, rise = power_law(dynamics, period, i, j, low, high, offset, speed)
        steepness = maximum(maximum(rise, 0 - rise), 1e-6)
        value[_LOG_WEIGHT, b] += at_high + maximum(0 - rise, 0.0)
        value[WEIGHT, b] = span * (1 - exp(0 - steepness)) / steepness
        if j >= 0:
            value[_LOG_WEIGHT, b] += _log_transition(
                pieces, dynamics, period, i, j, 0.5 * (low + high)
            )
    if has_atom:
        exit_density = log_exit(
            pieces, first, dynamics, period, j, pieces.value[LONGEST, first], censored
        )
        pieces.value[_LOG_WEIGHT, first], pieces.value[WEIGHT, first] = atom + exit_density, 1.0


@inlined
def power_law(
    dynamics: Dynamics,
    period: int,
    i: int,
    j: int,
    low: Vector,
    high: Vector,
    offset: Vector,
    speed: Vector,
) -> tuple[Vector, Vector, Vector]:
    """Equation (25): a range's width in log s, log(s v(s)) at its end, and the rise in that."""
    low, log_high = maximum(low, maximum(high * _NARROWEST, 1e-300)), log(high)
    span, at_high = log_high - log(low), _log_density(dynamics, period, i, j, offset + speed * high)
    rise = span + at_high - _log_density(dynamics, period, i, j, offset + speed * low)
    return span, at_high + log_high, rise


@inlined
def choose(pieces: Pieces, uniform: float) -> int:
    """Draw a piece, or return -1 if there is none. The newest weigh most, so they come first."""
    left, chosen = uniform * pieces.total[0], -1
    for k in range(int(pieces.total[1]) - 1, -1, -1):
        if pieces.value[WEIGHT, k] > 0:
            left, chosen = left - pieces.value[WEIGHT, k], k
            if left <= 0:
                break
    return chosen


@compiled
def first_sojourn_probability(
    proposal: Proposal, dynamics: Dynamics, exit_time: Floats, following: Ints
) -> Floats:
    """(K, N) the probability that a sojourn with this exit (-1: the end) was the first, in i."""
    n_states, cells = proposal.log_entry.shape
    pieces, probability = new_pieces(proposal), np.zeros((len(exit_time), n_states))
    for row in range(len(exit_time)):
        cell = cells - 1
        while cell > 1 and proposal.start[cell] >= exit_time[row]:
            cell -= 1
        list_and_weigh(pieces, proposal, dynamics, cell, exit_time[row], following[row])
        for k in range(int(pieces.total[1]) if pieces.total[0] > 0 else 0):
            if pieces.label[k, KIND] == ATOM:
                probability[row, pieces.label[k, STATE]] = pieces.value[WEIGHT, k] / pieces.total[0]
    return probability
