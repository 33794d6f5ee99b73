"""The backward sampler, which draws a path from its end and computes its exact importance weight.

Each step chooses a piece by equation (24), and then draws the sojourn's length from a power law
fitted to v_i on that piece (25). The weight (26) is the complete-data density divided by the
density of those choices, so the mesh affects only efficiency.
"""

import math

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner
from hasmm_ppl._simd import every, greatest
from hasmm_ppl._types import CENSORED, Floats, Ints
from hasmm_ppl.exact.forward.dynamics import Dynamics, period_after
from hasmm_ppl.exact.sampling.proposal import (
    ATOM,
    CELL,
    FROM_ZERO,
    KIND,
    LOG_RANGE,
    LONGEST,
    OFFSET,
    PLAIN,
    SHORTEST,
    SPEED,
    STATE,
    WEIGHT,
    Pieces,
    Proposal,
    choose,
    list_and_weigh,
    log_evidence,
    log_exit,
    new_pieces,
    power_law,
    rows_before,
)

_TINY = 1e-290


@inner
def _power_law(
    pieces: Pieces, k: int, dynamics: Dynamics, period: int, j: int
) -> tuple[float, float]:
    """The piece's width in log length, and how far the log density of log length rises on it."""
    i, low, high = pieces.label[k, STATE], pieces.value[SHORTEST, k], pieces.value[LONGEST, k]
    span = min(np.log1p((high - low) / low), LOG_RANGE)
    offset, speed = every(pieces.value[OFFSET, k]), every(pieces.value[SPEED, k])
    rise = greatest(power_law(dynamics, period, i, j, every(low), every(high), offset, speed)[2])
    return span, rise if abs(rise) > 1e-9 else 1e-9


@inlined
def _draw_sojourn(
    pieces: Pieces,
    k: int,
    proposal: Proposal,
    dynamics: Dynamics,
    period: int,
    u: float,
    j: int,
    x: float,
) -> tuple[float, float]:
    """Equation (25): the entry time and the length, from the uniform x.

    The smaller of the two is drawn directly, which keeps its relative accuracy.
    """
    i, c, kind = pieces.label[k, STATE], pieces.label[k, CELL], pieces.label[k, KIND]
    low, high = pieces.value[SHORTEST, k], pieces.value[LONGEST, k]
    if kind == ATOM:
        return 0.0, u
    if kind == FROM_ZERO:
        entry = max(min(proposal.end[c], u) / 2 * x ** (1 / proposal.entry_power[i]), _TINY)
        return entry, max(u - entry, _TINY)
    if j < 0 and proposal.ending.outcome == CENSORED:
        sojourn = low + x * (high - low)
    else:
        span, rise = _power_law(pieces, k, dynamics, period, j)
        from_peak = np.log1p(x * np.expm1(-abs(rise))) / -abs(rise)
        sojourn = high * np.exp(-span * (from_peak if rise > 0 else 1 - from_peak))
    # Rounding must not carry the entry over an observation.
    earliest = max(np.nextafter(proposal.start[c], math.inf), _TINY)
    return min(max(u - sojourn, earliest), proposal.end[c], u), max(sojourn, _TINY)


@inner
def _log_weight(
    pieces: Pieces,
    k: int,
    proposal: Proposal,
    dynamics: Dynamics,
    cell: int,
    u: float,
    j: int,
    entry: float,
    sojourn: float,
) -> float:
    """Equation (26): one sojourn's factor in the complete-data density, over that of its draw."""
    i, c, kind = pieces.label[k, STATE], pieces.label[k, CELL], pieces.label[k, KIND]
    low, high = pieces.value[SHORTEST, k], pieces.value[LONGEST, k]
    censored = proposal.ending.outcome < 0
    period = period_after(dynamics, proposal.seen[cell])
    result = log_exit(pieces, k, dynamics, period, j, sojourn, censored)
    result += log_evidence(proposal, dynamics, i, c, rows_before(proposal, cell, j), entry, u)
    result -= np.log(pieces.value[WEIGHT, k] / pieces.total[0])
    if kind == ATOM:
        return result + proposal.log_entry[i, 0]
    if kind == FROM_ZERO:
        power, half = proposal.entry_power[i], min(proposal.end[c], u) / 2
        return result - np.log(power / entry) - power * np.log(entry / half)
    if j < 0 and censored:
        return result + np.log(high - low)
    span, rise = _power_law(pieces, k, dynamics, period, j)
    log_peak = np.log(-abs(rise) / np.expm1(-abs(rise)) / span) + min(rise, 0.0)
    return result - log_peak - rise * np.log(sojourn / high) / span + np.log(sojourn)


@compiled
def _ending_probabilities(pieces: Pieces, proposal: Proposal, dynamics: Dynamics) -> Floats:
    """(C,) the probability of proposing each cell for an interval-censored ending."""
    probability, top, whole = np.full(proposal.log_entry.shape[1], -math.inf), -math.inf, 0.0
    for c in range(1, len(probability)):
        low, high = proposal.start[c], proposal.end[c]
        if low >= proposal.ending.after:
            list_and_weigh(
                pieces, proposal, dynamics, c, (low + high) / 2, proposal.instant_outcome
            )
            if pieces.total[0] > 0:
                probability[c] = pieces.total[2] + np.log(pieces.total[0] * (high - low))
                top = max(top, probability[c])
    for c in range(len(probability)):
        probability[c] = np.exp(probability[c] - top)
        whole += probability[c]
    for c in range(len(probability)):
        probability[c] /= whole
    return probability


@compiled
def draw_paths(
    proposal: Proposal, dynamics: Dynamics, draws: int, rng: np.random.Generator
) -> tuple[Ints, Floats, Floats]:
    """Offsets, a row (state, start, duration) for each sojourn in reverse order, log weights."""
    last_pieces, pieces = new_pieces(proposal), new_pieces(proposal)
    last_cell, instant_outcome = proposal.log_entry.shape[1] - 1, proposal.instant_outcome
    end_time, outcome = proposal.end[last_cell], proposal.ending.outcome
    exact = proposal.ending.after == math.inf
    probability = np.empty(0) if exact else _ending_probabilities(pieces, proposal, dynamics)
    list_and_weigh(last_pieces, proposal, dynamics, last_cell, end_time, instant_outcome)
    offsets = np.zeros(draws + 1, np.int64)
    sojourns: Floats = np.empty((4 * draws + 16, 3))
    log_weight, count = np.zeros(draws), 0
    for draw in range(draws):
        cell, u, j = last_cell, end_time, instant_outcome
        if not exact:
            left = rng.random() - probability[cell]
            while left > 0 and proposal.start[cell] > proposal.ending.after:
                cell, left = cell - 1, left - probability[cell - 1]
            width = proposal.end[cell] - proposal.start[cell]
            u = proposal.end[cell] - width * rng.random()
            log_weight[draw] = np.log(width / probability[cell])
        if instant_outcome >= 0:
            sojourns = _with_room(sojourns, count)
            sojourns[count, 0], sojourns[count, 1], sojourns[count, 2], count = j, u, 0.0, count + 1
        while cell > 0 or j == instant_outcome:
            offered = last_pieces if exact and j == instant_outcome else pieces
            if not (exact and j == instant_outcome):
                list_and_weigh(pieces, proposal, dynamics, cell, u, j)
            k = choose(offered, rng.random())
            if k < 0:
                log_weight[draw] = -math.inf
                break
            period = period_after(dynamics, proposal.seen[cell])
            entry, sojourn = _draw_sojourn(
                offered, k, proposal, dynamics, period, u, j, rng.random()
            )
            log_weight[draw] += _log_weight(
                offered, k, proposal, dynamics, cell, u, j, entry, sojourn
            )
            cell, u, j = offered.label[k, CELL], entry, offered.label[k, STATE]
            sojourns = _with_room(sojourns, count)
            sojourns[count, 0], sojourns[count, 1], sojourns[count, 2] = j, entry, sojourn
            count += 1
        if not log_weight[draw] > -math.inf:  # A placeholder, so that every path has a sojourn.
            count = offsets[draw] + 1
            sojourns = _with_room(sojourns, count)
            sojourns[count - 1, 0], sojourns[count - 1, 1] = max(outcome, 0), 0.0
            sojourns[count - 1, 2] = end_time
        offsets[draw + 1] = count
    return offsets, sojourns[:count], log_weight


@compiled
def _with_room(sojourns: Floats, count: int) -> Floats:
    if count < len(sojourns):
        return sojourns
    larger = np.empty((2 * count, 3))
    for k in range(len(sojourns)):
        larger[k, 0], larger[k, 1], larger[k, 2] = sojourns[k, 0], sojourns[k, 1], sojourns[k, 2]
    return larger


@compiled
def weigh_path(
    proposal: Proposal, dynamics: Dynamics, state: Ints, start: Floats, duration: Floats
) -> float:
    """The log weight that `draw_paths` would give this path, or NaN if it could not draw it."""
    pieces, result = new_pieces(proposal), 0.0
    cell, j = proposal.log_entry.shape[1] - 1, proposal.instant_outcome
    u = proposal.end[cell]
    if proposal.ending.after != math.inf:
        u = min(start[-1] + duration[-1], u)
        probability = _ending_probabilities(pieces, proposal, dynamics)
        while cell > 1 and proposal.start[cell] >= u:
            cell -= 1
        result = np.log((proposal.end[cell] - proposal.start[cell]) / probability[cell])
    for n in range(len(state) - 1 - (j >= 0), -1, -1):
        list_and_weigh(pieces, proposal, dynamics, cell, u, j)
        c = cell if n > 0 else 0
        while c > 1 and proposal.start[c] >= start[n]:
            c -= 1
        near_zero = c == 1 and start[n] <= min(proposal.end[c], u) / 2
        kind, piece = ATOM if n == 0 else FROM_ZERO if near_zero else PLAIN, -1
        for k in range(int(pieces.total[1])):
            label = pieces.label[k]
            if label[STATE] == state[n] and label[CELL] == c and label[KIND] == kind:
                # A cell's pieces run from its longest sojourns to its shortest.
                piece = k if piece < 0 or duration[n] <= pieces.value[LONGEST, k] else piece
        if piece < 0 or not pieces.value[WEIGHT, piece] > 0:
            return math.nan
        result += _log_weight(pieces, piece, proposal, dynamics, cell, u, j, start[n], duration[n])
        cell, u, j = c, start[n], state[n]
    return result
