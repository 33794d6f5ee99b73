"""The backward sampler: a path stay by stay from its end, with its exact importance weight.

Each step chooses a piece from the menu, then the stay's length from a power law fitted to v_i on
that piece. The weight is the complete-data density over the density of those choices, so the mesh
affects only efficiency.
"""

import math

import numpy as np

from hasmm_ppl._compile import compiled, inlined, inner, integer
from hasmm_ppl._types import Floats, Ints
from hasmm_ppl.data.records import CENSORED
from hasmm_ppl.exact.dynamics import Dynamics
from hasmm_ppl.exact.menu import (
    ATOM,
    CELL,
    FROM_ZERO,
    KIND,
    LOG_RANGE,
    LONGEST,
    PLAIN,
    SHORTEST,
    STATE,
    WEIGHT,
    Menu,
    choose,
    log_evidence,
    log_exit,
    new_menu,
    offer,
    rows_before,
)
from hasmm_ppl.exact.proposal import Proposal

_TINY = 1e-290


@inlined
def _power_law(menu: Menu, k: int, dynamics: Dynamics) -> tuple[float, float]:
    """The piece's width in log length, and how far the log density of log length rises on it."""
    i, low, high = menu.label[k, STATE], menu.value[SHORTEST, k], menu.value[LONGEST, k]
    span = min(math.log1p((high - low) / low), LOG_RANGE)
    rise = dynamics.shape[i] * span - dynamics.rate[i] * (high - low)
    return span, rise if abs(rise) > 1e-9 else 1e-9


@inlined
def _draw_stay(
    menu: Menu, k: int, proposal: Proposal, dynamics: Dynamics, u: float, flat: bool, x: float
) -> tuple[float, float]:
    """Entry time and length from the uniform x. Whichever is small is drawn in its own right."""
    i, c, kind = menu.label[k, STATE], menu.label[k, CELL], menu.label[k, KIND]
    low, high = menu.value[SHORTEST, k], menu.value[LONGEST, k]
    if kind == ATOM:
        return 0.0, u
    if kind == FROM_ZERO:
        entry = max(min(proposal.end[c], u) / 2 * x ** (1 / proposal.entry_power[i]), _TINY)
        return entry, max(u - entry, _TINY)
    if flat:
        stay = low + x * (high - low)
    else:
        span, rise = _power_law(menu, k, dynamics)
        from_peak = math.log1p(x * math.expm1(-abs(rise))) / -abs(rise)
        stay = high * math.exp(-span * (from_peak if rise > 0 else 1 - from_peak))
    # Rounding must not carry the entry over an observation.
    earliest = max(np.nextafter(proposal.start[c], math.inf), _TINY)
    return min(max(u - stay, earliest), proposal.end[c], u), max(stay, _TINY)


@inner
def _log_weight(
    menu: Menu,
    k: int,
    proposal: Proposal,
    dynamics: Dynamics,
    cell: int,
    u: float,
    j: int,
    entry: float,
    stay: float,
) -> float:
    """One stay's factor in the complete-data density, over the density of having drawn it."""
    i, c, kind = menu.label[k, STATE], menu.label[k, CELL], menu.label[k, KIND]
    low, high, censored = menu.value[SHORTEST, k], menu.value[LONGEST, k], proposal.outcome < 0
    result = log_exit(dynamics, i, j, stay, censored)
    result += log_evidence(proposal, dynamics, i, c, rows_before(proposal, cell, j), entry, u)
    result -= math.log(menu.value[WEIGHT, k] / menu.total[0])
    if kind == ATOM:
        return result + proposal.log_entry[i, 0]
    if kind == FROM_ZERO:
        power, half = proposal.entry_power[i], min(proposal.end[c], u) / 2
        return result - math.log(power / entry) - power * math.log(entry / half)
    if j < 0 and censored:
        return result + math.log(high - low)
    span, rise = _power_law(menu, k, dynamics)
    log_peak = math.log(-abs(rise) / math.expm1(-abs(rise)) / span) + min(rise, 0.0)
    return result - log_peak - rise * math.log(stay / high) / span + math.log(stay)


@compiled
def draw_paths(
    proposal: Proposal, dynamics: Dynamics, draws: int, rng: np.random.Generator
) -> tuple[Ints, Floats, Floats]:
    """Offsets, a row (state, start, duration) for each stay, last stay first, and log weights."""
    last_menu, menu = new_menu(proposal), new_menu(proposal)
    last_cell, nothing = proposal.log_entry.shape[1] - 1, integer(-1)
    offer(last_menu, proposal, dynamics, last_cell, proposal.end_time, nothing)
    offsets = np.zeros(draws + 1, np.int64)
    stays: Floats = np.empty((4 * draws + 16, 3))
    log_weight, count = np.zeros(draws), 0
    for draw in range(draws):
        cell, u, j = last_cell, proposal.end_time, nothing
        while cell > 0 or j < 0:
            if j >= 0:
                offer(menu, proposal, dynamics, cell, u, j)
            offered = menu if j >= 0 else last_menu
            k = choose(offered, rng.random())
            if k < 0:
                log_weight[draw] = -math.inf
                break
            flat = j < 0 and proposal.outcome == CENSORED
            entry, stay = _draw_stay(offered, k, proposal, dynamics, u, flat, rng.random())
            log_weight[draw] += _log_weight(offered, k, proposal, dynamics, cell, u, j, entry, stay)
            cell, u, j = offered.label[k, CELL], entry, offered.label[k, STATE]
            stays = _with_room(stays, count)
            stays[count, 0], stays[count, 1], stays[count, 2] = j, entry, stay
            count += 1
        if log_weight[draw] == -math.inf:  # A placeholder, so that every path has a stay.
            count = offsets[draw] + 1
            stays = _with_room(stays, count)
            stays[count - 1, 0], stays[count - 1, 1] = max(proposal.outcome, 0), 0.0
            stays[count - 1, 2] = proposal.end_time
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
    menu, result = new_menu(proposal), 0.0
    cell, u, j = proposal.log_entry.shape[1] - 1, proposal.end_time, integer(-1)
    for n in range(len(state) - 1, -1, -1):
        offer(menu, proposal, dynamics, cell, u, j)
        c = cell if n > 0 else 0
        while c > 1 and proposal.start[c] >= start[n]:
            c -= 1
        near_zero = c == 1 and start[n] <= min(proposal.end[c], u) / 2
        kind, found = ATOM if n == 0 else FROM_ZERO if near_zero else PLAIN, -1
        for k in range(int(menu.total[1])):
            label = menu.label[k]
            if label[STATE] == state[n] and label[CELL] == c and label[KIND] == kind:
                found = k
        if found < 0 or not menu.value[WEIGHT, found] > 0:
            return math.nan
        result += _log_weight(menu, found, proposal, dynamics, cell, u, j, start[n], duration[n])
        cell, u, j = c, start[n], state[n]
    return result
