"""The backward sampler: a path stay by stay from its end, with its exact importance weight.

Each step chooses a piece by equation (24), then the stay's length from a power law fitted to v_i on
that piece (25). The weight (26) is the complete-data density over the density of those choices, so
the mesh affects only efficiency.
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
def _power_law(pieces: Pieces, k: int, dynamics: Dynamics, period: int) -> tuple[float, float]:
    """The piece's width in log length, and how far the log density of log length rises on it."""
    i, low, high = pieces.label[k, STATE], pieces.value[SHORTEST, k], pieces.value[LONGEST, k]
    span = min(np.log1p((high - low) / low), LOG_RANGE)
    offset, speed = every(pieces.value[OFFSET, k]), every(pieces.value[SPEED, k])
    rise = greatest(power_law(dynamics, period, i, every(low), every(high), offset, speed)[2])
    return span, rise if abs(rise) > 1e-9 else 1e-9


@inlined
def _draw_stay(
    pieces: Pieces,
    k: int,
    proposal: Proposal,
    dynamics: Dynamics,
    period: int,
    u: float,
    flat: bool,
    x: float,
) -> tuple[float, float]:
    """Equation (25): entry and length from the uniform x. The smaller is drawn in its own right."""
    i, c, kind = pieces.label[k, STATE], pieces.label[k, CELL], pieces.label[k, KIND]
    low, high = pieces.value[SHORTEST, k], pieces.value[LONGEST, k]
    if kind == ATOM:
        return 0.0, u
    if kind == FROM_ZERO:
        entry = max(min(proposal.end[c], u) / 2 * x ** (1 / proposal.entry_power[i]), _TINY)
        return entry, max(u - entry, _TINY)
    if flat:
        stay = low + x * (high - low)
    else:
        span, rise = _power_law(pieces, k, dynamics, period)
        from_peak = np.log1p(x * np.expm1(-abs(rise))) / -abs(rise)
        stay = high * np.exp(-span * (from_peak if rise > 0 else 1 - from_peak))
    # Rounding must not carry the entry over an observation.
    earliest = max(np.nextafter(proposal.start[c], math.inf), _TINY)
    return min(max(u - stay, earliest), proposal.end[c], u), max(stay, _TINY)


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
    stay: float,
) -> float:
    """Equation (26): one stay's factor in the complete-data density, over that of its draw."""
    i, c, kind = pieces.label[k, STATE], pieces.label[k, CELL], pieces.label[k, KIND]
    low, high, censored = (
        pieces.value[SHORTEST, k],
        pieces.value[LONGEST, k],
        proposal.ending.outcome < 0,
    )
    period = period_after(dynamics, proposal.seen[cell])
    result = log_exit(pieces, k, dynamics, period, j, stay, censored)
    result += log_evidence(proposal, dynamics, i, c, rows_before(proposal, cell, j), entry, u)
    result -= np.log(pieces.value[WEIGHT, k] / pieces.total[0])
    if kind == ATOM:
        return result + proposal.log_entry[i, 0]
    if kind == FROM_ZERO:
        power, half = proposal.entry_power[i], min(proposal.end[c], u) / 2
        return result - np.log(power / entry) - power * np.log(entry / half)
    if j < 0 and censored:
        return result + np.log(high - low)
    span, rise = _power_law(pieces, k, dynamics, period)
    log_peak = np.log(-abs(rise) / np.expm1(-abs(rise)) / span) + min(rise, 0.0)
    return result - log_peak - rise * np.log(stay / high) / span + np.log(stay)


@compiled
def _ending_chances(pieces: Pieces, proposal: Proposal, dynamics: Dynamics) -> Floats:
    """(C,) the chance of proposing each cell for an ending that is known only to an interval."""
    chance, top, whole = np.full(proposal.log_entry.shape[1], -math.inf), -math.inf, 0.0
    for c in range(1, len(chance)):
        low, high = proposal.start[c], proposal.end[c]
        if low >= proposal.ending.after:
            list_and_weigh(pieces, proposal, dynamics, c, (low + high) / 2, proposal.last_move)
            if pieces.total[0] > 0:
                chance[c] = pieces.total[2] + np.log(pieces.total[0] * (high - low))
                top = max(top, chance[c])
    for c in range(len(chance)):
        chance[c] = np.exp(chance[c] - top)
        whole += chance[c]
    for c in range(len(chance)):
        chance[c] /= whole
    return chance


@compiled
def draw_paths(
    proposal: Proposal, dynamics: Dynamics, draws: int, rng: np.random.Generator
) -> tuple[Ints, Floats, Floats]:
    """Offsets, a row (state, start, duration) for each stay, last stay first, and log weights."""
    last_pieces, pieces = new_pieces(proposal), new_pieces(proposal)
    last_cell, last_move = proposal.log_entry.shape[1] - 1, proposal.last_move
    end_time, outcome, exact = (
        proposal.end[last_cell],
        proposal.ending.outcome,
        proposal.ending.after == math.inf,
    )
    chance = np.empty(0) if exact else _ending_chances(pieces, proposal, dynamics)
    list_and_weigh(last_pieces, proposal, dynamics, last_cell, end_time, last_move)
    offsets = np.zeros(draws + 1, np.int64)
    stays: Floats = np.empty((4 * draws + 16, 3))
    log_weight, count = np.zeros(draws), 0
    for draw in range(draws):
        cell, u, j = last_cell, end_time, last_move
        if not exact:
            left = rng.random() - chance[cell]
            while left > 0 and proposal.start[cell] > proposal.ending.after:
                cell, left = cell - 1, left - chance[cell - 1]
            width = proposal.end[cell] - proposal.start[cell]
            u, log_weight[draw] = (
                proposal.end[cell] - width * rng.random(),
                np.log(width / chance[cell]),
            )
        if last_move >= 0:
            stays = _with_room(stays, count)
            stays[count, 0], stays[count, 1], stays[count, 2], count = j, u, 0.0, count + 1
        while cell > 0 or j == last_move:
            offered = last_pieces if exact and j == last_move else pieces
            if not (exact and j == last_move):
                list_and_weigh(pieces, proposal, dynamics, cell, u, j)
            k = choose(offered, rng.random())
            if k < 0:
                log_weight[draw] = -math.inf
                break
            flat, period = (
                j < 0 and outcome == CENSORED,
                period_after(dynamics, proposal.seen[cell]),
            )
            entry, stay = _draw_stay(offered, k, proposal, dynamics, period, u, flat, rng.random())
            log_weight[draw] += _log_weight(offered, k, proposal, dynamics, cell, u, j, entry, stay)
            cell, u, j = offered.label[k, CELL], entry, offered.label[k, STATE]
            stays = _with_room(stays, count)
            stays[count, 0], stays[count, 1], stays[count, 2] = j, entry, stay
            count += 1
        if not log_weight[draw] > -math.inf:  # A placeholder, so that every path has a stay.
            count = offsets[draw] + 1
            stays = _with_room(stays, count)
            stays[count - 1, 0], stays[count - 1, 1] = max(outcome, 0), 0.0
            stays[count - 1, 2] = end_time
        offsets[draw + 1] = count
    return offsets, stays[:count], log_weight


@compiled
def _with_room(stays: Floats, count: int) -> Floats:
    if count < len(stays):
        return stays
    larger = np.empty((2 * count, 3))
    for k in range(len(stays)):
        larger[k, 0], larger[k, 1], larger[k, 2] = stays[k, 0], stays[k, 1], stays[k, 2]
    return larger


@compiled
def weigh_path(
    proposal: Proposal, dynamics: Dynamics, state: Ints, start: Floats, duration: Floats
) -> float:
    """The log weight that `draw_paths` would give this path; NaN if it could not draw it."""
    pieces, result = new_pieces(proposal), 0.0
    cell, j = proposal.log_entry.shape[1] - 1, proposal.last_move
    u = proposal.end[cell]
    if proposal.ending.after != math.inf:
        u, chance = min(start[-1] + duration[-1], u), _ending_chances(pieces, proposal, dynamics)
        while cell > 1 and proposal.start[cell] >= u:
            cell -= 1
        result = np.log((proposal.end[cell] - proposal.start[cell]) / chance[cell])
    for n in range(len(state) - 1 - (j >= 0), -1, -1):
        list_and_weigh(pieces, proposal, dynamics, cell, u, j)
        c = cell if n > 0 else 0
        while c > 1 and proposal.start[c] >= start[n]:
            c -= 1
        near_zero = c == 1 and start[n] <= min(proposal.end[c], u) / 2
        kind, found = ATOM if n == 0 else FROM_ZERO if near_zero else PLAIN, -1
        for k in range(int(pieces.total[1])):
            label = pieces.label[k]
            if label[STATE] == state[n] and label[CELL] == c and label[KIND] == kind:
                # A cell's pieces run from its longest stays to its shortest.
                found = k if found < 0 or duration[n] <= pieces.value[LONGEST, k] else found
        if found < 0 or not pieces.value[WEIGHT, found] > 0:
            return math.nan
        result += _log_weight(pieces, found, proposal, dynamics, cell, u, j, start[n], duration[n])
        cell, u, j = c, start[n], state[n]
    return result
